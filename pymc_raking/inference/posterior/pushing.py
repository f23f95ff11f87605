"""Choose the cells for some draws of gamma, and rake each draw on them."""

from dataclasses import dataclass
from math import prod

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.running import map_threads, progress
from pymc_raking.correction.interface import (
    Correction,
    Draws,
    Quality,
    Raker,
    count_draws,
    take_draws,
)
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Level, Refined
from pymc_raking.inference.plugin import require_fine_enough, require_root
from pymc_raking.inference.reweighting import BATCH

#: Cells raked at a time: enough to outweigh the calls, and few enough to keep memory flat.
_CHUNK_CELLS = 800_000
_PILOT_CELLS = 4_000_000
PILOT_DRAWS = 12


@dataclass(frozen=True)
class Pilot:
    """A few draws of theta on one set of cells."""

    values: Array
    scale: Array
    quality: Quality


def choose_cells(correction: Correction, target: BoundTarget, draws: Draws) -> Refined[Pilot]:
    """Refine on a few draws, since draws reach further than the estimates do."""
    picks = np.unique(np.linspace(0, count_draws(draws) - 1, PILOT_DRAWS).astype(int))

    def evaluate(level: Level, insist: bool) -> Pilot:
        raker, parts = correction.raker(level), []
        size = max(1, _PILOT_CELLS // prod(raker.cells.shape))
        for start in range(0, len(picks), size):
            raked = raker.rake(take_draws(draws, picks[start : start + size]))
            if not start:
                if not insist:
                    require_fine_enough(raked)
                quality, conditions = raked.quality, target.on(raker.cells)
            parts.append(conditions.solve(raked.masses))
        theta = np.vstack(parts)
        solved = np.isfinite(theta).all(axis=1)
        if not solved.any():
            raked.require_solution()
            require_root(theta[-1], target)
        scale = theta[solved].std(axis=0) if solved.sum() > 1 else np.full(theta.shape[1], np.inf)
        return Pilot(theta, scale, quality)

    return correction.refine(evaluate, thresholds.POSTERIOR_AIM)


def push_draws(raker: Raker, target: BoundTarget, draws: Draws, progressbar: bool) -> Array:
    """Theta for every draw; NaN where raking or the conditions have no solution."""
    conditions = target.on(raker.cells)
    theta = np.empty((count_draws(draws), len(target.names)))
    # A user's function may be slow, and its bar should move all the same.
    size = int(
        np.clip(_CHUNK_CELLS // prod(raker.cells.shape), 1, BATCH if target.opaque else 1000)
    )

    def push(start: int) -> int:
        part = slice(start, start + size)
        theta[part] = conditions.solve(raker.rake(take_draws(draws, part)).masses)
        return len(theta[part])

    with progress("Raking draws", len(theta), progressbar) as advance:
        for count in map_threads(push, range(0, len(theta), size)):
            advance(count)
    theta[~np.isfinite(theta).all(axis=1)] = np.nan
    return theta
