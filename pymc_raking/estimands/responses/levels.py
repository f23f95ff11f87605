"""An outcome that is one of a few levels."""

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, flat
from pymc_raking.common.display import merging_decimals, rounded
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.groups import Groups
from pymc_raking.estimands.responses.response import Response, outcome_column
from pymc_raking.formulas.syntax import outcome_of
from pymc_raking.survey.sample import Cells, Sample, respondents


class OfLevels(Response):
    """Its `outcome` is a position among the `levels` that stayers have."""

    def __init__(self, formula: str, sample: Sample, groups: Groups) -> None:
        #: A formula's own outcome must be a number, so a discrete column is read beside it.
        self._column = outcome_column(formula, sample)
        super().__init__(
            formula.replace(outcome_of(formula), "1", 1) if self._column else formula,
            sample,
            groups,
        )
        self._formula, stayers = formula, respondents(sample)
        stored = flat(self._stored(stayers), stayers.shape)
        self._decimals = merging_decimals(stored)
        observed = rounded(stored, self._decimals)
        self._seen = np.unique(observed)
        if not 1 < len(self._seen) <= thresholds.MOST_OUTCOME_LEVELS:
            raise DataError(
                f"The outcome of {formula!r} has {len(self._seen)} values among the stayers, and "
                f"needs from 2 to {thresholds.MOST_OUTCOME_LEVELS}. Merge levels, or use "
                "family='linear'."
            )
        self.levels = [
            str(self._column.labels[x]) if self._column else f"{x:.12g}" for x in self._seen
        ]
        for label, members in zip(groups.labels, groups.among_stayers(), strict=True):
            if absent := np.array(self.levels)[~np.isin(self._seen, observed[members])].tolist():
                raise DataError(
                    f"No stayer with {label.removeprefix(' | ')} has {listing(absent)} as the "
                    f"outcome of {formula!r}. Merge levels or groups."
                )

    @property
    def mean_labels(self) -> list[str]:
        return [f" on {level}" for level in self.levels]

    def _stored(self, cells: Cells) -> Array:
        return cells.values[self._column.name] if self._column else super().outcome(cells)

    def outcome(self, cells: Cells) -> Array:
        stored = rounded(self._stored(cells), self._decimals)
        if not np.isin(stored, self._seen).all():
            raise DataError(
                f"The densities give the outcome of {self._formula!r} values that no stayer has. "
                "List its variable in discrete=, or merge levels."
            )
        return np.searchsorted(self._seen, stored)
