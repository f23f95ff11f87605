"""Raking a table to published figures, which restrict k2 to their own terms."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from pymc_raking.common.arrays import Array, sum_to
from pymc_raking.survey.data import Cells, Rows
from pymc_raking.survey.figures import Figures

_STEPS = 100
#: The gap at which a figure is met: as a share, or in sds of a mean.
_SETTLED = 1e-12
#: Where a rare cell is far from its target, Newton's step would leap past it.
_LONGEST_STEP = 3.0


class Tilted(Protocol):
    @property
    def masses(self) -> Array: ...

    @property
    def movable(self) -> Array:
        """The part of the masses that follows the seed. Each of its rows has a fixed total."""


T = TypeVar("T", bound=Tilted)


class Tilt:
    """Rakes a table to published figures, by Newton's method on ``k2 = coefficients @ terms``.

    Arrays have the axes (draw or term, invariant, earlier waves, last wave).
    """

    def __init__(self, figures: Figures, cells: Cells, stayers: Rows) -> None:
        self.figures = figures
        self._scale = np.array(
            [x.term(stayers.values).std() if x.mean_of else 1 for x in figures.members]
        )
        terms = np.array(np.broadcast_arrays(*figures.terms(cells.values)))
        self._terms = terms / self._scale[:, None, None, None]
        self._flat = self._terms.reshape(len(terms), -1)
        self._on_cells = np.broadcast_to(self._terms, (len(terms), *cells.shape))

    def _totals(self, masses: Array) -> Array:
        """The masses summed over the cells that have the same terms."""
        return sum_to(masses, self._terms.shape[1:]).reshape(len(masses), -1)

    def _by_row(self, movable: Array) -> tuple[Array, Array]:
        """Each row's total of the terms, and their mean."""
        totals = np.einsum("dgij,kgij->dkgi", movable, self._on_cells)
        return totals, totals / np.maximum(movable.sum(axis=-1), 1e-300)[:, None]

    def _inverse_curvature(self, movable: Array) -> Array:
        """The inverse of the Hessian, which is the terms' covariance within rows."""
        movable = np.nan_to_num(movable)
        squares = self._totals(movable)[:, None] * self._flat @ self._flat.T
        between = np.einsum("dkgi,dlgi->dkl", *self._by_row(movable))
        return np.linalg.pinv(squares - between, 1e-14, hermitian=True)

    def solved(self, tilted: Callable[[Array], T], normals: Array) -> T:
        """The tables that meet the figures, or NaN. `tilted` adds to the log seed and rakes."""
        targets = self.figures.targets(normals) / self._scale

        def at(coefficients: Array) -> tuple[T, Array]:
            tables = tilted(np.tensordot(coefficients, self._terms, 1))
            return tables, self._totals(tables.masses) @ self._flat.T - targets

        tables, gaps = at(np.zeros((1, len(self._flat))))
        coefficients, length = np.zeros(gaps.shape), np.ones((len(gaps), 1))
        step, best = np.zeros(gaps.shape), np.full((len(gaps), 1), np.inf)
        for _ in range(_STEPS):
            gap = np.linalg.norm(gaps, axis=1, keepdims=True)
            if not ((gap > _SETTLED) & (length > 1e-6)).any():
                break
            # A draw whose last step did not help tries half of it.
            better = gap < best
            coefficients = coefficients + better * length * step
            newton = -np.einsum("dkl,dl->dk", self._inverse_curvature(tables.movable), gaps)
            newton /= np.maximum(np.abs(newton).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
            step, length = np.where(better, newton, step), np.where(better, 1, length / 2)
            best = np.where(better, gap, best)
            tables, gaps = at(coefficients + length * step)
        tables.masses[~(np.abs(gaps).max(axis=1) < 1e3 * _SETTLED)] = np.nan
        return tables

    def backward(self, tables: Tilted, cotangents: Array) -> tuple[Array, Array]:
        """Gradients in the masses with the coefficients held fixed, and in the figures' error.

        By the implicit function theorem the first is the residual of the cotangents' regression on
        the terms within rows, and the second follows from its slopes.
        """
        movable = tables.movable
        weighted, means = cotangents * movable, self._by_row(movable)[1][0]
        within = self._totals(weighted) @ self._flat.T
        within -= np.einsum("qgi,kgi->qk", weighted.sum(axis=-1), means)
        grad_targets = within @ self._inverse_curvature(movable)[0]
        held = cotangents - np.tensordot(grad_targets, self._terms, 1)
        return held, grad_targets / self._scale @ self.figures.slopes.T
