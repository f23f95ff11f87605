"""Draw people from the raked distribution."""

import numpy as np
import pandas as pd

from pymc_raking._types import Array
from pymc_raking.grid.nodes import Cells
from pymc_raking.grid.placement import Level
from pymc_raking.inference.correction import Correction
from pymc_raking.inference.raked import Raked

_MOST_GRIDS = 100
_MOST_CELLS = 20_000_000


def resample(
    correction: Correction, level: Level, n: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Rake on shifted copies of the grid, so that continuous values do not pile up on nodes."""
    continuous = [name for name, column in correction.sample.columns.items() if not column.discrete]
    grids = min(
        n, _MOST_GRIDS if continuous else 1, max(4, _MOST_CELLS // correction.placement.size(level))
    )
    offsets = {name: (rng.permutation(grids) + 0.5) / grids - 0.5 for name in continuous}
    parts = []
    for k, size in enumerate(np.diff(np.arange(grids + 1) * n // grids)):
        cells, mass = raked_cells(correction, level, {name: x[k] for name, x in offsets.items()})
        parts.append(cell_frame(cells, rng.choice(len(mass), size, p=mass)))
    return pd.concat(parts).sample(frac=1, random_state=rng, ignore_index=True)


def raked_cells(
    correction: Correction, level: Level, offsets: dict[str, float]
) -> tuple[Cells, Array]:
    """A grid's cells and their masses, as a vector."""
    raked = Raked(correction, correction.placement.nodes(level, offsets=offsets))
    tables = raked.tables(correction.estimates)
    raked.require_solution(tables)
    return raked.nodes.cells, tables.joint.ravel() / tables.joint.sum()


def cell_frame(cells: Cells, picks: Array) -> pd.DataFrame:
    """Some cells, one row each, in the user's labels."""
    index = np.unravel_index(picks, cells.shape)
    values = {name: np.broadcast_to(x, cells.shape)[index] for name, x in cells.values.items()}
    return pd.DataFrame(
        {name: column.decode(values[name]) for name, column in cells.columns.items()}
    )
