"""Decide which terms one sample can balance exactly."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.correction.on_respondents.terms import Priority

#: The share of a term's variance that must be left by the earlier ones.
_NEW_VARIANCE = 1e-9


def screen(
    terms: Array, priorities: Sequence[Priority], shares: Array, units: Array
) -> tuple[Array, Array]:
    """Mark the terms to balance exactly, and those to shrink. The rest add nothing to the first.

    `terms` are standardised under `shares` and in order of priority. A row stands for `units`
    effective respondents.
    """
    exact = np.array([priority == Priority.ALWAYS for priority in priorities], bool)
    if exact.all():
        return exact, ~exact
    scaled = terms * np.sqrt(shares)[:, None]
    gram, basis = scaled.T @ scaled, _Basis(scaled, units)
    for k, priority in enumerate(priorities):
        if exact[k] or (
            priority != Priority.NEVER and len(basis.members) < thresholds.MOST_EXACT_TERMS
        ):
            exact[k] |= basis.add(k, gram, np.inf if exact[k] else thresholds.MOST_LEVERAGE)
    explained = (basis.project(gram) ** 2).sum(axis=0)
    return exact, ~exact & (1 - explained > _NEW_VARIANCE)


class _Basis:
    """An orthonormal basis of the exact terms, and the leverage that it gives each respondent."""

    def __init__(self, scaled: Array, units: Array) -> None:
        self._scaled, self._units = scaled, units
        self.members: list[int] = []
        size = scaled.shape[1]
        # Pages that are never written take no memory.
        self._vectors, self._triangle = np.empty((size, len(scaled))), np.zeros((size, size))
        self._leverage = np.zeros(len(scaled))

    def project(self, products: Array) -> Array:
        """Coordinates in the basis, from inner products with all the terms."""
        size = len(self.members)
        triangle = self._triangle[:size, :size]
        return solve_triangular(triangle, products[self.members], lower=True, check_finite=False)

    def add(self, term: int, gram: Array, most_leverage: float) -> bool:
        coordinates, size = self.project(gram[term]), len(self.members)
        variance = 1 - coordinates @ coordinates
        if variance <= _NEW_VARIANCE:
            return False
        vector = (self._scaled[:, term] - coordinates @ self._vectors[:size]) / np.sqrt(variance)
        leverage = self._leverage + vector**2 / self._units
        if vector**2 @ leverage > most_leverage:
            return False
        self._vectors[size], self._leverage = vector, leverage
        self._triangle[size, : size + 1] = *coordinates, np.sqrt(variance)
        self.members.append(term)
        return True
