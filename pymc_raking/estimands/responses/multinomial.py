"""The multinomial logit, with the first level as the reference."""

import numpy as np
from scipy.special import softmax

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.estimands.responses.levels import OfLevels


class MultinomialLogit(OfLevels):
    @property
    def names(self) -> list[str]:
        return [f"{term} ({level})" for level in self.levels[1:] for term in self.equations.names]

    def loadings(self) -> Array:
        design = self.equations.designs[0]
        return np.stack([np.kron(own, design) for own in np.eye(len(self.levels) - 1)], axis=1)

    def offsets(self) -> Array:
        if self.equations.has_offset:
            raise DataError(
                f"The offset in {self._formula!r} has no meaning in a multinomial regression, "
                "which has an equation for each level. Make it a regressor."
            )
        return super().offsets()

    def first_guess(self, outcome: Array) -> Array:
        counts = np.bincount(outcome)
        return np.log(counts[1:] / counts[0])

    def harmless_moves(self, outcome: Array) -> Array:
        levels = np.eye(len(self.levels))[:, 1:]
        return levels[outcome, None] - levels

    def means(self, index: Array) -> Array:
        return softmax(np.insert(index, 0, 0, axis=-1), axis=-1)

    def scores(self, index: Array, outcome: Array) -> Array:
        return (np.eye(len(self.levels))[outcome] - self.means(index))[:, 1:]
