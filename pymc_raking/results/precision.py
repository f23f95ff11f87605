"""`Precision`, the result of `AttritionModel.precision`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Displayed, Section

PANEL, REFRESHMENT = "panel", "refreshment"


@dataclass(frozen=True, repr=False, eq=False)
class Precision(Displayed):
    """Standard errors at other sample sizes, from `AttritionModel.precision`.

    Attributes
    ----------
    std_errors : DataFrame
        A row for each size of the `panel` and of the `refreshment` sample, and a column for each
        parameter.
    floor : DataFrame
        For each size of the panel, the standard errors under an endless refreshment sample.
    shares : DataFrame
        Each parameter's variance by its source, as shares that sum to one down a column. They are
        for the present sizes or, before there is a refreshment sample, for the first in the table.
    attrs : dict
        How the result was computed, with what it assumes in ``notes``.

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> model.precision(pr.Mean("y_2"), refreshment=[500, 2000]).shares.round(2).to_dict()
    {'mean(y_2)': {'panel': 0.0, 'refreshment': 1.0}}
    """

    #: Each source's variance at the `_reference` sizes of the panel and the refreshment sample.
    _variances: pd.DataFrame
    _reference: tuple[int, int]
    #: The sizes that were asked for, and those that `shares` are for.
    _sizes: pd.MultiIndex
    _shown: tuple[int, int]
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def _by_source(self, panel: float, refreshment: float) -> pd.DataFrame:
        factors = pd.Series(1.0, self._variances.index)
        factors[[PANEL, REFRESHMENT]] = np.divide(self._reference, [panel, refreshment])
        return self._variances.mul(factors, axis=0)

    def _at(self, panel: float, refreshment: float) -> Array:
        return np.sqrt(self._by_source(panel, refreshment).to_numpy().sum(axis=0))

    @property
    def std_errors(self) -> pd.DataFrame:
        rows = [self._at(*sizes) for sizes in self._sizes]
        return pd.DataFrame(rows, self._sizes, self._variances.columns)

    @property
    def floor(self) -> pd.DataFrame:
        panels = self._sizes.unique(PANEL)
        return pd.DataFrame([self._at(x, np.inf) for x in panels], panels, self._variances.columns)

    @property
    def shares(self) -> pd.DataFrame:
        variances = self._by_source(*self._shown)
        return variances / variances.sum().replace(0, np.nan)

    def _sections(self) -> list[Section]:
        floors = {(x, "endless"): row for x, row in self.floor.iterrows()}
        table = pd.concat([self.std_errors, pd.DataFrame(floors).T]).rename_axis(self._sizes.names)
        table = table.sort_index(level=PANEL, sort_remaining=False, kind="stable")
        shares = self.shares
        if table.shape[1] > len(table):  # many parameters read better down the page
            table, shares = table.T, shares.T
        return [
            f"Standard errors by sample size, under {self.attrs['assumption'].upper()}",
            table,
            "Shares of the variance, with {:,} people in the panel and {:,} fresh ones:".format(
                *self._shown
            ),
            shares,
            *filter(None, [self.attrs["notes"]]),
        ]
