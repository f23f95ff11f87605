"""Cap exported weights, and measure the price."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import mean_and_sd
from pymc_raking.common.display import Displayed, Section
from pymc_raking.errors import DataError, is_real


@dataclass(frozen=True, repr=False, eq=False)
class TrimmedWeights(Displayed):
    """Capped weights, which no longer quite reproduce the margins.

    Attributes
    ----------
    weights : Series
    trimmed : int
        How many were capped.
    shifts : Series
        How far each mean or share moves, in standard deviations.
    margin_error : float
        The largest of those shifts.
    """

    weights: pd.Series
    trimmed: int
    shifts: pd.Series
    margin_error: float

    def _sections(self) -> list[Section]:
        title = (
            f"{self.trimmed} of {len(self.weights)} weights trimmed; margins move by up to "
            f"{self.margin_error:.3f} sd"
        )
        return [title, self.shifts.to_frame()]


def trim(weights: pd.Series, answers: pd.DataFrame, limit: float) -> TrimmedWeights:
    values = weights.to_numpy()
    if not (is_real(limit) and limit > len(values) / np.count_nonzero(values)):
        raise DataError(f"limit is a multiple of the mean weight and must exceed 1, not {limit!r}.")
    cap, result = limit * values.mean(), values
    capped = np.zeros(len(values), bool)
    while (result[~capped] > cap).any():  # what is cut goes to the others, which may pass the cap
        capped |= result > cap
        result = np.where(
            capped, cap, values * (values.sum() - cap * capped.sum()) / values[~capped].sum()
        )
    features = pd.get_dummies(answers, prefix_sep="=").astype(float)
    before, sd = mean_and_sd(features.to_numpy(), values)
    after = mean_and_sd(features.to_numpy(), result)[0]
    shifts = pd.Series((after - before) / np.where(sd > 0, sd, 1), features.columns, name="shift")
    return TrimmedWeights(
        pd.Series(result, weights.index, name="weight"),
        int(capped.sum()),
        shifts,
        float(shifts.abs().max()),
    )
