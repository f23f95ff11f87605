"""The delete-one jackknife, without refitting: how estimates move without one sampling unit.

A unit is a cluster, or else a person. Its influence understates that move, since it has pulled the
fit towards itself. So the influence is divided by one less the unit's leverage, in each calibration
and then in the estimand. For a linear regression alone, the variance of these moves is HC3, or with
clusters the jackknife's.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.survey.design import Design

#: A unit whose leverage is this near to one decides something alone, and cannot be left out.
_ALONE = 1e-6
#: A person with more leverage than this, summed over the parameters, gets an exact solution.
_HIGH = 0.2
#: People at a time, so that temporary arrays stay in cache.
_BLOCK = 2048
#: Yields two things for each direction in theta: the vector that gives a move's part along it, and
#: each stayer's leverage matrix times that direction, with shape (parameters, stayers).
Columns = Callable[[], Iterator[tuple[Array, Array]]]


def _inflation(leverage: Array) -> Array:
    """``1 / (1 - leverage)``, or one for a unit that cannot be left out."""
    return 1 / np.where(leverage < 1 - _ALONE, 1 - leverage, 1)


def _inverses(leverages: Array) -> Array:
    """``inv(I - leverage)`` for matrices, and the identity along what a unit decides alone."""
    identity = np.eye(leverages.shape[-1])
    # Nearly a projection on those directions, and its square more nearly.
    alone = _ALONE * np.linalg.inv((1 + _ALONE) * identity - leverages)
    return np.linalg.inv(identity - leverages + alone @ alone)


class Weighted(NamedTuple):
    """Some of a sample's rows, with their masses and some of a calibration's terms."""

    rows: Array
    masses: Array
    terms: Array
    columns: Array | slice = slice(None)


class Jackknife:
    """Gathers what leverage in the calibrations adds to each row's influence on some quantities.

    A row may stand for several people, of whom only one is left out.
    """

    def __init__(self, design: Design, weight: Array, squared_weight: Array, size: int) -> None:
        self.clustered, self._weight = design.cluster is not None, weight
        self.unit = np.arange(len(weight)) if design.cluster is None else design.cluster
        self._one_unit = np.ones(len(weight)) if self.clustered else squared_weight / weight**2
        self.added = np.zeros((len(weight), size))

    def masses_by_unit(self, rows: Array, masses: Array) -> sparse.csr_array:
        """The masses that leave with each sampling unit; shape (units, rows)."""
        entries = masses * self._one_unit[rows], (self.unit[rows], np.arange(len(rows)))
        return sparse.csr_array(entries, (self.unit.max() + 1, len(rows)))

    def add_calibration(
        self,
        residuals: Array,
        sample: Weighted,
        inverse_hessian: Array,
        control_samples: Iterable[Weighted] = (),
    ) -> None:
        """Add one calibration's part, given the quantities' weighted `residuals` on its terms.

        Without a unit, the regression's slopes change by its residual over one less its leverage.
        They act on the imbalance that its absence leaves. That is smaller if the unit is also in
        the `control_samples`, whose means are the target.
        """
        if not sample.terms.size:
            return
        scale = np.sqrt(np.maximum(np.diag(inverse_hessian), 1e-300))
        root = matrix_power(inverse_hessian / np.outer(scale, scale), 0.5) * scale
        parts = [
            sample,
            *(
                control_sample._replace(masses=-control_sample.masses)
                for control_sample in control_samples
            ),
        ]
        without = self._without_cluster if self.clustered else self._without_person
        residuals, reach = without(residuals, root, parts)
        self.added[sample.rows] += residuals * (reach / self._weight[sample.rows])[:, None]

    def _without_person(
        self, residuals: Array, root: Array, parts: Sequence[Weighted]
    ) -> tuple[Array, Array]:
        """Each row's residuals in the fit without it, and the imbalance's effect at that row.

        The first of `parts` is the calibrated sample. A person has the same terms in all of them.
        """
        sample = parts[0]
        centre, has_term = sample.masses @ sample.terms, np.zeros((len(root), len(parts)))
        masses = np.zeros((len(self.unit), len(parts)))
        for k, part in enumerate(parts):
            masses[part.rows, k], has_term[part.columns, k] = part.masses, 1
        leverages, inverse = masses[sample.rows] * self._one_unit[sample.rows, None], root.T @ root
        for block in (slice(k, k + _BLOCK) for k in range(0, len(sample.rows), _BLOCK)):
            centred = sample.terms[block] - centre
            leverages[block] *= ((inverse @ centred.T).T * centred) @ has_term
        return residuals * _inflation(leverages[:, :1]), leverages.sum(axis=1)

    def _without_cluster(
        self, residuals: Array, root: Array, parts: Sequence[Weighted]
    ) -> tuple[Array, Array]:
        """As `_without_person`, with each cluster's block of the hat matrix."""
        sample, residuals = parts[0], residuals.copy()
        centre, cluster = sample.masses @ sample.terms, self.unit[sample.rows]
        basis = (sample.terms - centre) @ root.T
        imbalance = np.zeros((self.unit.max() + 1, len(centre)))
        for part in parts:
            by_unit = self.masses_by_unit(part.rows, part.masses)
            means = np.outer(by_unit.sum(axis=1), centre[part.columns])
            imbalance[:, part.columns] += by_unit @ part.terms - means
        order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
        roots = np.sqrt(np.maximum(sample.masses, 1e-300))[:, None]
        for size in np.unique(sizes[sizes > 0]):  # clusters of one size are solved together
            members = order[sizes[cluster[order]] == size].reshape(-1, size)
            vectors, values, _ = np.linalg.svd(roots[members] * basis[members], full_matrices=False)
            along = vectors.mT @ (residuals[members] / roots[members])
            along *= _inflation(values**2)[..., None] - 1
            residuals[members] += roots[members] * (vectors @ along)
        return residuals, np.einsum("ik,ik->i", (imbalance @ root.T)[cluster], basis)


class EstimandLeverage:
    """The leverage of sampling units in an estimand on the stayers, who are these `rows`."""

    def __init__(self, leverage: Jackknife, rows: Array, masses: Array) -> None:
        self._unit, self._masses = leverage.unit, masses
        self._by_unit = leverage.masses_by_unit(rows, masses)
        self._least_exact = 0 if leverage.clustered else _HIGH

    def of_means(self, moves: Array, members: Array) -> Array:
        """Correct the `moves` of parameters that are like means over some `members`."""
        leverage = self._by_unit @ members.T / np.maximum(members @ self._masses, 1e-300)
        return moves * _inflation(leverage)[self._unit]

    def of_roots(self, moves: Array, columns: Columns) -> Array:
        """Correct the `moves` of parameters for which leverage is a matrix, as in a regression."""
        units, by_unit = self._unit, self._by_unit
        first, traces = np.zeros(moves.shape), np.zeros(by_unit.shape[0])
        for part, column in columns():
            leverage = by_unit @ column.T
            first += leverage[units] * (moves @ part)[:, None]
            traces += leverage @ part
        # That is exact if the matrix has rank one, and otherwise errs by the leverage's square.
        found = moves + first * _inflation(traces)[units, None]
        high = np.flatnonzero(traces > self._least_exact)
        if len(high):
            matrices = sum((by_unit[high] @ x.T)[..., None] * part for part, x in columns())
            inverses = _inverses(np.asarray(matrices))
            rows = np.flatnonzero(np.isin(units, high))
            for k, by_parameter in enumerate(inverses.swapaxes(0, 1)):
                by_row = by_parameter[np.searchsorted(high, units[rows])]
                found[rows, k] = np.einsum("ij,ij->i", by_row, moves[rows])
        return found
