"""Draw people from the raked distribution."""

import numpy as np
import pandas as pd

from pymc_raking.correction.on_grid.densities import Densities
from pymc_raking.correction.on_grid.logit import raker_of
from pymc_raking.grid.placement import Level, Placement

_MOST_GRIDS = 100
_MOST_CELLS = 20_000_000


def resample(
    densities: Densities, placement: Placement, level: Level, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Rake on shifted copies of the grid, so that continuous values do not pile up on nodes."""
    continuous = [name for name, column in densities.sample.columns.items() if not column.discrete]
    affordable = max(4, _MOST_CELLS // placement.size(level))
    grids = min(size, _MOST_GRIDS if continuous else 1, affordable)
    offsets = {name: (rng.permutation(grids) + 0.5) / grids - 0.5 for name in continuous}
    parts = []
    for grid, people in enumerate(np.diff(np.arange(grids + 1) * size // grids)):
        shift = {name: offset[grid] for name, offset in offsets.items()}
        raker = raker_of(densities, placement.nodes(level, offsets=shift))
        raked = raker.rake()
        raked.require_solution()
        mass = raked.masses.ravel() / raked.masses.sum()
        parts.append(raker.cells.frame(rng.choice(len(mass), people, p=mass)))
    return pd.concat(parts).sample(frac=1, random_state=rng, ignore_index=True)
