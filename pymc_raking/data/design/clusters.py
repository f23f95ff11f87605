"""Clusters and strata: the variance of a weighted total, and resampling that respects them."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, listing, require_choice

#: Each independent part of the noise in published margins is a row, whose weight is one. Every
#: kind of resampling multiplies that by something of this sd, which is then close to normal.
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
    #: How many of the last rows stand for that noise, outside all clusters and strata.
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
        return self.cluster is None and not self.stratified

    @property
    def degrees_of_freedom(self) -> float:
        """Clusters minus strata; infinite without clusters."""
        return np.inf if self.cluster is None else float((self.sizes - 1).sum())

    @property
    def freedom_of_a_cluster(self) -> float:
        """Less than one where strata take some."""
        return 1.0 if self.cluster is None else self.degrees_of_freedom / (self.sizes.sum() - 1)

    @property
    def apparent_clusters(self) -> Array | None:
        return self.cluster

    @property
    def groups(self) -> Array:
        """Rows may be merged only within these."""
        return self.stratum if self.cluster is None else self.cluster

    def take(self, rows: Array) -> "Design":
        cluster = None if self.cluster is None else self.cluster[rows]
        return replace(self, stratum=self.stratum[rows], cluster=cluster)

    @property
    def people(self) -> slice:
        """The rows of the respondents."""
        return slice(len(self.stratum) - self.noise_rows)

    def with_noise_rows(self, count: int) -> "Design":
        rows = np.r_[np.arange(len(self.stratum)), np.zeros(count, int)]
        return replace(self.take(rows), noise_rows=count)

    def without_noise_rows(self) -> "Design":
        return replace(self.take(np.arange(self.people.stop)), noise_rows=0)

    def covariance(self, scores: Array, weight: Array, squared_weight: Array) -> Array:
        """Variance of ``weight @ scores``, a total that is zero at the estimate."""
        if self.noise_rows:
            own, rest = self.people, scores[-self.noise_rows :] * NOISE_SD
            people = self.without_noise_rows()
            return people.covariance(scores[own], weight[own], squared_weight[own]) + rest.T @ rest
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

    def squared_totals(self, scores: Array, weight: Array, squared_weight: Array) -> Array:
        """Of the weighted scores, for each cluster or else each row of respondents."""
        own = self.people
        if self.cluster is None:
            return scores[own] ** 2 * squared_weight[own, None]
        return _totals(self.cluster[own], len(self.cluster_stratum), weight[own], scores[own]) ** 2

    def resample(self, sample: Array, rng: np.random.Generator) -> Array:
        """Rao and Wu's bootstrap multiplier for each row, which must be one unit.

        In a simple design each `sample` is its own stratum, so that both keep their size.
        """
        if self.noise_rows:
            of_people = self.without_noise_rows().resample(sample[self.people], rng)
            return np.r_[of_people, rng.normal(1, NOISE_SD, self.noise_rows)]
        group = sample if self.is_simple else self.stratum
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


def _codes(labels: pd.Series) -> tuple[Array, list[object]]:
    codes, values = pd.factorize(labels.astype(object), sort=True)
    return codes, list(values)


def _totals(group: Array, groups: int, weight: Array, scores: Array) -> Array:
    rows = len(group)
    return sparse.csc_array((weight, group, np.arange(rows + 1)), shape=(groups, rows)) @ scores
