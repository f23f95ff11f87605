"""Logistic and probit regressions."""

import re
from typing import Any

import numpy as np
from scipy.special import expit, log_ndtr, ndtr

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, warn
from pymc_raking.estimands.groups import Groups
from pymc_raking.estimands.responses.response import Response, outcome_column
from pymc_raking.formulas.syntax import outcome_of
from pymc_raking.survey.columns import Column
from pymc_raking.survey.sample import Cells, Sample

_NO = re.compile(r"(no|not|non|none|never|false|nein)\b", re.IGNORECASE)


class _Binary(Response):
    def __init__(self, formula: str, sample: Sample, groups: Groups) -> None:
        column = outcome_column(formula, sample)
        if column and column.size == 2 and (column.categorical or not column.numeric):
            event = f"I(`{column.name}` == {_event(column)!r})"
            formula = formula.replace(outcome_of(formula), event, 1)
        super().__init__(formula, sample, groups)

    def outcome(self, cells: Cells) -> Array:
        outcome = super().outcome(cells)
        if outcome.min() < -1e-9 or outcome.max() > 1 + 1e-9:
            raise DataError(
                f"A {type(self).__name__.lower()} regression needs an outcome of 0 and 1. Write "
                "I(y == ...)."
            )
        return outcome

    def harmless_moves(self, outcome: Array) -> Array:
        return np.column_stack([outcome > 0, -1.0 * (outcome < 1)])[..., None]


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


def _event(column: Column) -> Any:
    """The second of two levels, as in R's glm; with a warning where that may surprise."""
    other, event = column.labels
    negative = [bool(_NO.match(str(level))) for level in column.labels]
    if negative[1] or not (column.ordered or negative[0]):
        warn(
            f"The regression models the chance that {column.name} is {event!r}, its second level, "
            f"and not {other!r}. Write the outcome as {column.name} == {other!r} or "
            f"{column.name} == {event!r} to say which you mean."
        )
    return event
