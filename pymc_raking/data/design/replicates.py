"""Replicate weights that came with the data, and the design that they stand for."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Configured
from pymc_raking.data.design.clusters import NOISE_SD, Design
from pymc_raking.data.reading.frames import as_names
from pymc_raking.errors import DataError, is_real, listing, require_choice, warn
from pymc_raking.raking.arrays import aligned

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
        """The names of the columns."""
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
        count, given = (
            len(columns),
            aligned("rscales", self._rscales, pd.Index(columns), "the replicates"),
        )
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
    """The rows are one stratum without clusters; all else about the design is in `factors`."""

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
    def degrees_of_freedom(self) -> float:
        return self.rank - 1.0

    @property
    def groups(self) -> Array:
        return np.arange(len(self.factors))

    @property
    def apparent_clusters(self) -> Array:
        """Rows that every replicate raises or lowers together."""
        factors = self.factors[:, : len(self.coefficients) - 2 * self.noise_rows]
        raised = np.packbits(factors > factors.mean(axis=1, keepdims=True), axis=1)
        return np.unique(raised, axis=0, return_inverse=True)[1].ravel()

    def take(self, rows: Array) -> "ReplicateDesign":
        return replace(self, stratum=self.stratum[rows], factors=self.factors[rows])

    def with_noise_rows(self, count: int) -> "ReplicateDesign":
        """Each gets two replicates of its own, which move it either way."""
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

    def deviations(self, scores: Array, weight: Array) -> Array:
        """To first order, how far each replicate moves the estimates that have these scores."""
        return self.factors.T @ (scores * weight[:, None]) - weight @ scores

    def variance(self, deviations: Array) -> Array:
        if not self.mse:
            deviations = deviations - deviations[self.coefficients > 0].mean(axis=0)
        return (deviations.T * self.coefficients) @ deviations

    def covariance(self, scores: Array, weight: Array, squared_weight: Array) -> Array:
        return self.variance(self.deviations(scores, weight))
