"""Where a distribution of all waves lives: on a grid's nodes, or on respondents."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_raking._types import Array, Points
from pymc_raking.data.sample import Column, Sample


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


def respondents(sample: Sample) -> Cells:
    """The stayers themselves as cells, along the first axis."""
    rows = sample.stayers
    values = {name: vector[:, None, None] for name, vector in rows.values.items()}
    # What a smoothed quantile needs: about the spacing of a grid as informative as the sample.
    share = 1.5 * len(rows.index) ** -0.2
    shifted = {
        name: x + share * (np.subtract(*np.percentile(x, [75, 25])) / 1.35 or x.std())
        for name, x in values.items()
        if not sample.columns[name].discrete
    }
    return Cells(sample.columns, values, shifted, (len(rows.index), 1, 1), empirical=True)
