"""What `Statistic` and `Likelihood` share."""

import numpy as np
import pandas as pd

from pymc_raking.common.types import Array, Tensor
from pymc_raking.data.cells import Cells, respondents
from pymc_raking.data.sample import Sample
from pymc_raking.estimands.conditions import Conditions


class OutsideGraphs(Conditions):
    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        raise NotImplementedError("to_pymc refuses these before it asks")


def stayers_frame(sample: Sample) -> pd.DataFrame:
    assert sample.ids is not None
    return frame_of(respondents(sample)).set_axis(sample.ids[sample.stayers.index])


def frame_of(cells: Cells) -> pd.DataFrame:
    """In the user's labels, which keep any order that they have."""
    frame = cells.frame(np.arange(cells.shape[0]))
    ranked = [x.name for x in cells.columns.values() if x.ordered and not x.numeric]
    return frame.assign(**{name: frame[name].cat.as_ordered() for name in ranked})
