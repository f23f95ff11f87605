"""Where a distribution of all waves lives: on a grid's nodes, or on respondents."""

from collections import UserDict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, Points
from pymc_raking.data.column import Column
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import Source, Stayers


@dataclass(frozen=True)
class Cells:
    """The support of a distribution. Every array broadcasts to `shape`, which has three axes."""

    columns: Mapping[str, Column]
    values: Points
    #: Each continuous column moved by the distance between neighbouring cells.
    shifted: Points
    shape: tuple[int, ...]
    #: Whether the cells are respondents, rather than nodes that stand for a continuum.
    empirical: bool = False
    #: For each continuous column with point masses: which cells lie on one.
    atoms: Points = field(default_factory=dict)

    def frame(self, picks: Array) -> pd.DataFrame:
        """Some cells, one row each, in the user's labels."""
        index = np.unravel_index(picks, self.shape)
        decoded = {
            name: column.decode(np.broadcast_to(self.values[name], self.shape)[index])
            for name, column in self.columns.items()
        }
        return pd.DataFrame(decoded)


def exact_respondents(sample: Sample, source: Source) -> Cells:
    """One sample's respondents as cells, along the first axis."""
    rows = sample.sources[source]
    values = {name: vector[:, None, None] for name, vector in rows.values.items()}
    columns = {name: column for name, column in sample.columns.items() if name in values}
    return Cells(columns, values, {}, (len(rows.index), 1, 1), empirical=True)


def respondents(sample: Sample) -> Cells:
    """The last stayers as cells, with a spacing to smooth over."""
    cells = exact_respondents(sample, Stayers(sample.waves[-1]))
    continuous = {name: x for name, x in cells.values.items() if not sample.columns[name].discrete}
    return replace(cells, shifted=_Spaced(continuous))


class _Spaced(UserDict[str, Array]):
    """Columns that are moved when asked for, since that takes a sort and few targets ask."""

    def __init__(self, columns: Points) -> None:
        super().__init__(columns)
        self._spacings: dict[str, float] = {}

    def __getitem__(self, name: str) -> Array:
        values = self.data[name]
        if name not in self._spacings:
            spread = np.subtract(*np.percentile(values, [75, 25])) / 1.35 or values.std()
            # What a smoothed quantile needs: about that of a grid as informative as the sample.
            self._spacings[name] = 1.5 * len(values) ** -0.2 * spread
        return values + self._spacings[name]
