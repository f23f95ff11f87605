"""Poisson regression. Its standard errors do not assume that the variance equals the mean."""

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.estimands.responses.response import Response


class Poisson(Response):
    def first_guess(self, outcome: Array) -> Array:
        if outcome.min() < 0 or not outcome.any():
            raise DataError(
                f"The outcome of {self._formula!r} is negative for some stayers, or zero in a "
                "whole group. For a change or a score, use family='linear'."
            )
        return np.log(outcome.mean(keepdims=True))

    def harmless_moves(self, outcome: Array) -> Array:
        return np.column_stack([outcome > 0, -np.ones(len(outcome))])[..., None]

    def means(self, index: Array) -> Array:
        return np.exp(index)
