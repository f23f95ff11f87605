"""What `Statistic` and `Likelihood` share."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.estimands.conditions import Conditions
from pymc_raking.survey.sample import Cells, Sample, respondents

Result = TypeVar("Result")


class OutsideGraphs(Conditions):
    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        raise NotImplementedError("to_pymc refuses these before it asks")


def on_stayers(sample: Sample, use: Callable[[pd.DataFrame], Result]) -> Result:
    """Run a user's code on the stayers, whose columns have the types that were declared."""
    assert sample.ids is not None
    plain = frame_of(respondents(sample)).set_axis(sample.ids[sample.stayers.index])
    declared = {
        name: pd.CategoricalDtype(list(column.labels), ordered=True)
        for name, column in sample.columns.items()
        if column.categorical
    }
    try:
        return use(plain.astype(declared))
    except DataError as error:
        if not declared:
            raise
        found = use(plain)
        warn(
            f"Your function failed with {listing(declared)} as categoricals "
            f"({error.__cause__ or error}), so it got numbers, which a formula takes as slopes. "
            "Where you mean numbers, write .astype(float) in the function."
        )
        return found


def frame_of(cells: Cells) -> pd.DataFrame:
    """In the user's labels, which keep any order that they have."""
    frame = cells.frame(np.arange(cells.shape[0]))
    ranked = [x.name for x in cells.columns.values() if x.ordered and not x.numeric]
    return frame.assign(**{name: frame[name].cat.as_ordered() for name in ranked})
