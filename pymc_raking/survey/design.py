"""The sampling design: the variance of a weighted total, replicates, and degrees of freedom.

A `Design` has clusters and strata, and a `ReplicateDesign` has replicate weights that came with the
data. Either also owns the sampling error of published margins. It keeps each independent part of
that as an extra row, so that every variance and every kind of resampling includes it.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.display import Configured
from pymc_raking.errors import DataError, is_real, listing, require_choice, warn
from pymc_raking.files.frames import as_names
from pymc_raking.raking.arrays import aligned

#: A noise row has a weight of one. Every kind of resampling multiplies that by something with this
#: sd, which is small enough to be close to normal.
NOISE_SD = 0.05


@dataclass(frozen=True)
class Design:
    """Where each row stands in the sampling design. Clusters are nested in strata."""

    stratum: Array
    cluster: Array | None
    #: Stratum of each cluster, including clusters none of whose units could be used.
    cluster_stratum: Array
    #: Primary sampling units (clusters, or else units) in each stratum.
    sizes: Array
    stratified: bool
    lonely_stratum: str
    #: The share of each stratum's sampling units that were drawn; zero without a correction.
    fraction: Array
    #: How many of the last rows stand for the margins' error, outside all clusters and strata.
    noise_rows: int = field(default=0, kw_only=True)

    @classmethod
    def from_labels(
        cls,
        rows: int,
        cluster: pd.Series | None,
        stratum: pd.Series | None,
        lonely_stratum: str,
        row_fractions: Array | None = None,
    ) -> "Design":
        require_choice("lonely_stratum", lonely_stratum, ("error", "center", "certainty"))
        strata, labels = (np.zeros(rows, int), [None]) if stratum is None else _codes(stratum)
        clusters, cluster_stratum = None, strata[:0]
        if cluster is not None:
            pairs, clusters = np.unique(strata * rows + _codes(cluster)[0], return_inverse=True)
            cluster_stratum = pairs // rows
            if len(pairs) < 2:
                raise DataError(
                    "All units are in one cluster, so no variance can be estimated. Drop cluster=."
                )
        sizes = np.bincount(strata if cluster is None else cluster_stratum)
        fraction = np.zeros(len(sizes))
        if row_fractions is not None:
            fraction[strata] = row_fractions
        lonely = np.flatnonzero((sizes == 1) & (fraction < 1))
        if stratum is not None and len(lonely) == len(sizes):
            raise DataError("Every stratum has a single cluster. Merge strata, or drop stratum=.")
        if stratum is not None and len(lonely) and lonely_stratum == "error":
            raise DataError(
                f"Stratum {listing(labels[k] for k in lonely)} has a single cluster, so its "
                "variance cannot be estimated. Merge it with a neighbour, or pass "
                "lonely_stratum='center' (conservative) or 'certainty' (it adds no variance)."
            )
        return cls(
            strata, clusters, cluster_stratum, sizes, stratum is not None, lonely_stratum, fraction
        )

    @property
    def is_simple(self) -> bool:
        """Whether it is a simple random sample, apart from any weights."""
        return self.cluster is None and not self.stratified

    @property
    def has_sampling_units(self) -> bool:
        """Whether the sampling units are known, so that one can be left out or drawn again."""
        return True

    @property
    def degrees_of_freedom(self) -> float:
        """Clusters minus strata; infinite without clusters."""
        return np.inf if self.cluster is None else float((self.sizes - 1).sum())

    @property
    def freedom_of_a_cluster(self) -> float:
        """The degrees of freedom that each cluster adds: less than one where strata take some."""
        return 1.0 if self.cluster is None else self.degrees_of_freedom / (self.sizes.sum() - 1)

    @property
    def apparent_clusters(self) -> Array | None:
        """Each row's cluster, as far as the design shows it."""
        return self.cluster

    @property
    def groups(self) -> Array:
        """A label for each row, such that only rows with the same label may be merged."""
        return self.stratum if self.cluster is None else self.cluster

    def take(self, rows: Array) -> "Design":
        cluster = None if self.cluster is None else self.cluster[rows]
        return replace(self, stratum=self.stratum[rows], cluster=cluster)

    @property
    def people(self) -> slice:
        """The rows of the respondents."""
        return slice(len(self.stratum) - self.noise_rows)

    @property
    def noise(self) -> slice:
        """The rows that stand for the sampling error of published margins."""
        return slice(self.people.stop, None)

    def normals(self, weights: Tensor) -> Tensor:
        """The margins' error as standard normals, from all rows' weights: an array or a graph."""
        return (weights[..., self.noise] - 1) / NOISE_SD if self.noise_rows else np.zeros(0)

    def noise_weights(self, normals: Array) -> Array:
        """The weights of the `noise` rows that stand for these standard normals."""
        return 1 + NOISE_SD * normals

    def with_noise_rows(self, count: int) -> "Design":
        rows = np.r_[np.arange(len(self.stratum)), np.zeros(count, int)]
        return replace(self.take(rows), noise_rows=count)

    def without_noise_rows(self) -> "Design":
        return replace(self.take(np.arange(self.people.stop)), noise_rows=0)

    def covariance(self, scores: Array, weight: Array, squared_weight: Array) -> Array:
        """The variance of ``weight @ scores``, a total that is zero at the estimate.

        With t the weighted total of a sampling unit, and n of them in a stratum of sampling
        fraction f, that is the sum over strata of::

            (1 - f) * n / (n - 1) * sum((t - mean(t)) @ (t - mean(t)).T)
        """
        if self.noise_rows:
            rows, rest = self.people, scores[-self.noise_rows :] * NOISE_SD
            people = self.without_noise_rows()
            return (
                people.covariance(scores[rows], weight[rows], squared_weight[rows]) + rest.T @ rest
            )
        if self.is_simple:
            return (scores.T * squared_weight) @ scores
        factor = self.sizes / np.maximum(self.sizes - 1, 1)
        factor[self.sizes == 1] = self.lonely_stratum == "center"
        factor *= 1 - self.fraction
        centring = np.where(self.sizes > 1, factor / self.sizes, 0)
        strata = _totals(self.stratum, len(self.sizes), weight, scores)
        if self.cluster is None:
            squares = (scores.T * (squared_weight * factor[self.stratum])) @ scores
        else:
            clusters = _totals(self.cluster, len(self.cluster_stratum), weight, scores)
            squares = (clusters.T * factor[self.cluster_stratum]) @ clusters
        return squares - (strata.T * centring) @ strata

    def resample(self, cohort: Array, rng: np.random.Generator) -> Array:
        """Rao and Wu's bootstrap multiplier for each row, which must be one unit.

        In a simple design each `cohort` is its own stratum, so that both keep their size.
        """
        if self.noise_rows:
            multipliers = self.without_noise_rows().resample(cohort[self.people], rng)
            return np.r_[multipliers, rng.normal(1, NOISE_SD, self.noise_rows)]
        group = cohort if self.is_simple else self.stratum
        if self.cluster is not None:
            group = self.cluster_stratum
        multiplier = np.ones(len(group))
        order = np.argsort(group, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            size = len(members)
            if size > 1:
                drawn = np.bincount(rng.integers(size, size=size - 1), minlength=size)
                multiplier[members] = drawn * size / (size - 1)
            elif self.lonely_stratum == "center":
                multiplier[members] = 2 * rng.integers(2)
        by_row = multiplier if self.cluster is None else multiplier[self.cluster]
        if self.fraction.any():
            by_row = 1 + np.sqrt(1 - self.fraction[self.stratum]) * (by_row - 1)
        return by_row

    def replicate_coefficients(self, count: int) -> Array:
        """What each replicate's squared deviation is multiplied by, if `count` are asked for."""
        return np.full(count, 1 / count)

    def replicates(self, which: Array, cohort: Array, rng: np.random.Generator) -> Array:
        """Some replicates' multipliers on the weights, a row each. Here they are a bootstrap's."""
        return np.array([self.resample(cohort, rng) for _ in which])


def _codes(labels: pd.Series) -> tuple[Array, list[object]]:
    codes, values = pd.factorize(labels.astype(object), sort=True)
    return codes, list(values)


def _totals(group: Array, groups: int, weight: Array, scores: Array) -> Array:
    """The weighted total of the scores in each group."""
    rows = len(group)
    return sparse.csc_array((weight, group, np.arange(rows + 1)), shape=(groups, rows)) @ scores


_TYPES = ("BRR", "Fay", "JK1", "JK2", "JKn", "bootstrap", "successive-difference", "ACS", "other")
#: The types that fix `scale`, and those that fix `rscales` too.
_OWN_RSCALES = ("JK2", "successive-difference", "ACS")
_OWN_SCALE = ("BRR", "Fay", *_OWN_RSCALES)


class Replicates(Configured):
    """Supplied replicate weights, with the types and meanings of R survey's ``svrepdesign``.

    The variance is ``scale * sum(rscales * (estimate in a replicate - centre) ** 2)``.

    Parameters
    ----------
    columns : list of str, or str
        The replicates of the base weight, as whole weights or as multipliers of it. A single text
        is a regular expression, which is searched for in the names of the columns.
    type : str
        ``"BRR"``, ``"Fay"``, ``"JK1"``, ``"JK2"``, ``"JKn"``, ``"bootstrap"``,
        ``"successive-difference"`` (or ``"ACS"``), or ``"other"``.
    rho : float, optional
        Fay's coefficient, which that type needs.
    scale : float, optional
        For R replicates it is ``(R - 1) / R`` under ``"JK1"``, ``1 / (R - 1)`` under
        ``"bootstrap"`` and 1 under ``"JKn"``, unless given. ``"other"`` needs it or `rscales`.
    rscales : float or array_like, optional
        A factor for each replicate. ``"JKn"`` needs it: ``(n - 1) / n`` in a stratum of n clusters.
        A Series or a dict goes by the names of the columns.
    mse : bool
        Whether the centre is the full sample's estimate, or the mean of the replicates'. For
        ``"ACS"`` it is true unless given.

    References
    ----------
    Lumley (2004). Analysis of complex survey samples. Journal of Statistical Software 9(8).

    McCarthy (1969). Pseudo-replication: half samples. Review of the International Statistical
    Institute 37, 239-264.

    Judkins (1990). Fay's method for variance estimation. Journal of Official Statistics 6, 223-239.

    Rust and Rao (1996). Variance estimation for complex surveys using replication techniques.
    Statistical Methods in Medical Research 5, 283-310.

    Fay and Train (1995). Aspects of survey and model-based postcensal estimation of income and
    poverty characteristics for states and counties. Proceedings of the Section on Government
    Statistics, American Statistical Association, 154-159.

    Examples
    --------
    >>> pr.Replicates("^repwt", type="Fay", rho=0.5)
    Replicates('^repwt', type='Fay', rho=0.5)
    """

    def __init__(
        self,
        columns: str | Sequence[str],
        *,
        type: str,
        rho: float | None = None,
        scale: float | None = None,
        rscales: ArrayLike | None = None,
        mse: bool = False,
    ) -> None:
        type = {name.casefold(): name for name in _TYPES}.get(str(type).casefold(), type)
        require_choice("type", type, _TYPES)
        if type == "Fay" and not (is_real(rho) and 0 <= rho < 1):
            raise DataError("type='Fay' needs the survey's own rho=, at least 0 and below 1.")
        if type != "Fay" and rho is not None:
            raise DataError(
                f"rho= belongs to type='Fay', not {type!r}. Change the type, or drop it."
            )
        if rscales is None and (type == "JKn" or (type == "other" and scale is None)):
            raise DataError(
                f"type={type!r} needs rscales=, a factor for each replicate. Take them from the "
                "survey's guide; for a jackknife they are (n - 1) / n in a stratum of n clusters."
            )
        if not (scale is None or (is_real(scale) and 0 < scale < np.inf)):
            raise DataError(f"scale must be a positive number, not {scale!r}.")
        if (scale is not None and type in _OWN_SCALE) or (
            rscales is not None and type in _OWN_RSCALES
        ):
            warn(f"type={type!r} has its own scale, and ignores the one given. Use type='other'.")
        self._columns = columns if isinstance(columns, str) else as_names(columns)
        self._type, self._rho, self._scale = type, rho or 0.0, scale
        self._mse = bool(self._call[1].get("mse", mse or type == "ACS"))
        self._rscales = 1.0 if rscales is None or type in _OWN_RSCALES else rscales

    def _among(self, available: Iterable[Any]) -> list[str]:
        """The names of the replicate weights' columns, among those `available`."""
        columns = self._columns
        if isinstance(columns, str):
            try:
                pattern = re.compile(columns, re.IGNORECASE)
            except re.error as error:
                raise DataError(
                    f"{columns!r} is no regular expression ({error}). List the columns."
                ) from None
            columns = [name for name in available if pattern.search(str(name))]
        if len(set(columns)) < max(len(columns), 2):
            raise DataError(
                f"Replicates needs two or more different columns, and {self._columns!r} gives "
                f"{listing(columns) or 'none'}. List their names."
            )
        self._coefficients(columns)
        return columns

    def _coefficients(self, columns: Sequence[str]) -> Array:
        """What each replicate's squared deviation is multiplied by."""
        count = len(columns)
        given = aligned("rscales", self._rscales, pd.Index(columns), "the replicates")
        usual = {
            **dict.fromkeys(("BRR", "Fay"), 1 / count / (1 - self._rho) ** 2),
            **dict.fromkeys(("successive-difference", "ACS"), 4 / count),
            "JK1": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
        }.get(self._type, 1.0)
        try:
            rscales = np.broadcast_to(np.asarray(given, float), count)
        except (TypeError, ValueError):
            rscales = np.zeros(count)
        if not (np.isfinite(rscales).all() and rscales.min() >= 0 and rscales.any()):
            raise DataError(
                f"rscales must be one positive number, or one for each of {count} replicates."
            )
        return rscales * (usual if self._scale is None or self._type in _OWN_SCALE else self._scale)


@dataclass(frozen=True)
class ReplicateDesign(Design):
    """A design given by replicate weights. Its rows are one stratum without clusters."""

    #: Each replicate's weights over the base weights; shape (rows, replicates).
    factors: Array
    coefficients: Array
    mse: bool
    rank: int

    @classmethod
    def from_factors(
        cls, factors: Array, cohort: Array, replicates: Replicates, columns: Sequence[str]
    ) -> "ReplicateDesign":
        for members in (cohort == first for first in np.unique(cohort)):
            factors[members] /= factors[members].mean()  # each sample may have its own scale
        plain = Design.from_labels(len(factors), None, None, "error")
        rank = int(np.linalg.matrix_rank(factors.T @ factors, rtol=1e-10, hermitian=True))
        if rank < 2:
            raise DataError(
                "The replicate weights are all alike. Check the names of their columns."
            )
        coefficients = replicates._coefficients(columns)
        return cls(
            **vars(plain),
            factors=factors,
            coefficients=coefficients,
            mse=replicates._mse,
            rank=rank,
        )

    @property
    def is_simple(self) -> bool:
        return False

    @property
    def has_sampling_units(self) -> bool:
        return False

    @property
    def degrees_of_freedom(self) -> float:
        return self.rank - 1.0

    @property
    def groups(self) -> Array:
        return np.arange(len(self.factors))

    @property
    def apparent_clusters(self) -> Array:
        """A label for each row, shared by rows that every replicate raises or lowers together."""
        factors = self.factors[:, : len(self.coefficients) - 2 * self.noise_rows]
        raised = np.packbits(factors > factors.mean(axis=1, keepdims=True), axis=1)
        return np.unique(raised, axis=0, return_inverse=True)[1].ravel()

    def take(self, rows: Array) -> "ReplicateDesign":
        return replace(self, stratum=self.stratum[rows], factors=self.factors[rows])

    def with_noise_rows(self, count: int) -> "ReplicateDesign":
        """The design with noise rows, each moved up by one replicate and down by another."""
        factors = np.pad(self.factors, [(0, count), (0, 2 * count)], constant_values=1)
        factors[len(self.factors) :, len(self.coefficients) :] += np.kron(
            np.eye(count), [NOISE_SD, -NOISE_SD]
        )
        return replace(
            self,
            stratum=np.zeros(len(factors), int),
            factors=factors,
            coefficients=np.r_[self.coefficients, np.full(2 * count, 0.5)],
            noise_rows=count,
        )

    def replicate_coefficients(self, count: int) -> Array:
        return self.coefficients

    def replicates(self, which: Array, cohort: Array, rng: np.random.Generator) -> Array:
        return self.factors.T[which]

    def deviations(self, scores: Array, weight: Array) -> Array:
        """To first order, how far each replicate moves the estimates that have these scores."""
        return self.factors.T @ (scores * weight[:, None]) - weight @ scores

    def variance(self, deviations: Array) -> Array:
        """``sum(coefficient * deviation**2)``, about the replicates' mean unless `mse`."""
        if not self.mse:
            deviations = deviations - deviations[self.coefficients > 0].mean(axis=0)
        return (deviations.T * self.coefficients) @ deviations

    def covariance(self, scores: Array, weight: Array, squared_weight: Array) -> Array:
        return self.variance(self.deviations(scores, weight))
