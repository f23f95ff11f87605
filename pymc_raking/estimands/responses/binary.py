"""Logistic and probit regressions."""

import numpy as np
from scipy.special import expit, log_ndtr, ndtr

from pymc_raking.common.types import Array
from pymc_raking.data.cells import Cells
from pymc_raking.errors import DataError
from pymc_raking.estimands.responses.response import Response


class _Binary(Response):
    def outcome(self, cells: Cells) -> Array:
        outcome = super().outcome(cells)
        if outcome.min() < -1e-9 or outcome.max() > 1 + 1e-9:
            raise DataError(
                f"A {type(self).__name__.lower()} regression needs an outcome of 0 and 1. Write "
                "I(y == ...)."
            )
        return outcome


class Logistic(_Binary):
    #: Its one index has a bounded score, so no outlier can stand out in them.
    exact_ingredients = True

    def means(self, index: Array) -> Array:
        return expit(index)


class Probit(_Binary):
    def means(self, index: Array) -> Array:
        return ndtr(index)

    def scores(self, index: Array, outcome: Array) -> Array:
        log_density, y = -(index**2 + np.log(2 * np.pi)) / 2, outcome[:, None]
        if_one, if_zero = (np.exp(log_density - log_ndtr(x)) for x in (index, -index))
        return y * if_one - (1 - y) * if_zero
