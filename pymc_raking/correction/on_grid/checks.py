"""Checks that only fitted densities need: that each totals one, and that no table is sparse."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.display import Check, at_most
from pymc_raking.correction.on_grid.densities import Densities
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.table import Table
from pymc_raking.grid.nodes import GridMass
from pymc_raking.grid.placement import Level, Placement
from pymc_raking.grid.settings import Grid

_RESPONDENTS = 9
_MOST_CELLS = 400_000


def total_checks(densities: Densities, place: Callable[[Grid], Placement]) -> Iterator[Check]:
    """Raking would rescale a Custom density that does not total one."""
    unproven = [x for x in densities.all_factors if not x.normalised and not x.problem]
    if not unproven:
        return
    placement = place(Grid())
    for factor in unproven:
        gap, limit = _total_error(factor, densities, placement)
        advice = (
            f"The density of {factor} totals {1 + gap:.4g} instead of one, and was rescaled, which "
            "can bias the estimates. Observe the data untransformed, keep bounds and point masses "
            "the same for everyone, and leave a count out of discrete=."
        )
        ok = not abs(gap) > limit
        yield Check(f"total of {factor.name}", abs(gap), limit, ok, "" if ok else advice)


def _total_error(factor: Factor, densities: Densities, placement: Placement) -> tuple[float, float]:
    """The worst total among a few respondents less one, and how much of that a grid explains."""
    group_of, rows = placement.group_of, factor.rows
    groups = {group_of[column.name] for column in factor.responses}
    # A group has nodes for all of its columns or for none, so any traits in it are summed over.
    factors = [
        x for x in densities.by_source[factor.source] if group_of[x.responses[0].name] in groups
    ]
    given = [name for name in rows.values if group_of[name] not in groups]
    order = np.lexsort([rows.weight, *(rows.values[name] for name in given)])
    picks = order[np.linspace(0, len(order) - 1, _RESPONDENTS).astype(int)]
    pinned = {name: rows.values[name][picks] for name in given}

    def cells(step: int) -> int:
        shape = placement.lengths(Level(0, step))
        return int(np.prod([float(shape[group]) for group in groups])) * (
            len(picks) if given else 1
        )

    steps = [x for x in range(len(placement.ladders.waves)) if cells(x) <= _MOST_CELLS or x == 0]
    gaps = []
    for step in steps[-2:]:
        nodes = placement.nodes(Level(0, step), pinned, last=max(*groups, 2))
        log_mass = GridMass(factors, nodes)(densities.estimates)
        with np.errstate(over="ignore"):
            gaps.append(np.exp(log_mass[0]).sum(axis=(1, 2)) - 1)
    noise = 4 * np.abs(gaps[-1] - gaps[0])
    limits = np.maximum(
        noise, thresholds.SCATTERED_TOTAL_GAP if nodes.scattered else thresholds.TOTAL_GAP
    )
    worst = np.argmax(np.abs(gaps[-1]) / limits)
    return float(gaps[-1][worst]), float(limits[worst])


def sparsity_checks(densities: Densities) -> Iterator[Check]:
    """Good and Turing: the share alone in a cell estimates the mass of the empty cells."""
    tables = [x for x in densities.seed if isinstance(x, Table) and x.responses[0].wave > 1]
    if tables:
        share = max(
            (np.bincount(x.at_rows, x.rows.count) == 1).sum() / x.rows.count.sum() for x in tables
        )
        yield at_most(
            "stayers alone in their cell",
            share,
            thresholds.ALONE_IN_A_CELL,
            f"The stayers' table is sparse: {share:.0%} of them are alone in their cell. Intervals "
            "for single cells will be too short. Merge levels, or use "
            f"density={'Ordinal()' if densities.sample.is_ordinal else 'Empirical()'}.",
        )
