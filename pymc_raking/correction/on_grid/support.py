"""Find the cells to blame when a table cannot be raked."""

from collections.abc import Mapping

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.correction.support import PRIOR_REMEDY, absorbing_state, margin_label
from pymc_raking.errors import SupportError
from pymc_raking.grid.nodes import EARLIER, LATER, OTHER_SIDE, SIDE_AXES
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.sample import Cells

_REMEDIES = f"Merge levels, or {PRIOR_REMEDY}"


def explain_failure(
    cells: Cells, population: Array, log_seed: Array, margins: Mapping[int, Array]
) -> SupportError:
    """The error for one failed draw, given the masses that the margins ask for."""
    if np.isnan(log_seed).any() or any(np.isnan(margin).any() for margin in margins.values()):
        return SupportError(
            "A density is undefined (NaN) on part of the grid. Check its parameters' ranges."
        )
    occupied = log_seed > -np.inf
    last = max(column.wave for column in cells.columns.values())
    waves = {EARLIER: range(1, last), LATER: [last]}
    for side, margin in margins.items():
        source = margin_label(waves[side][-1], last)
        blank = (margin.sum(axis=(1, 2), keepdims=True) == 0) & (population > 0)
        if blank.any():
            where = describe(cells, blank, INVARIANT)
            return SupportError(f"Nobody in {source} has {where}. {_REMEDIES}")
        other_axis = SIDE_AXES[OTHER_SIDE[side]] - 1
        stranded = (margin > 0) & ~occupied.any(axis=other_axis, keepdims=True)
        if stranded.any():
            where = describe(cells, stranded, INVARIANT, *waves[side])
            return SupportError(f"No stayer has {where}, which occurs in {source}. {_REMEDIES}")
    if len(margins) == len(SIDE_AXES):
        for group in np.flatnonzero(population.ravel()).tolist():
            if error := _absorbing_in_group(cells, group, occupied[group], margins, last):
                return error
    return SupportError(f"No table with the stayers' empty cells has both margins. {_REMEDIES}")


def describe(cells: Cells, where: Array, *groups: int, continuous: bool = False) -> str:
    """The discrete values, or all, at the first cell that `where` marks."""
    index, parts = tuple(np.argwhere(where)[0]), []
    for name, column in cells.columns.items():
        value = np.broadcast_to(cells.values[name], cells.shape)[index]
        if column.wave in groups and (column.discrete or continuous):
            parts.append(
                f"{name}={column.labels[value]!r}"
                if column.discrete
                else f"{name} near {value:.3g}"
            )
    return ", ".join(parts)


def _absorbing_in_group(
    cells: Cells, group: int, occupied: Array, margins: Mapping[int, Array], last: int
) -> SupportError | None:
    label = describe(cells, (np.arange(cells.shape[0]) == group)[:, None, None], INVARIANT)
    for column in (x for x in cells.columns.values() if x.wave == last and x.discrete):
        if column.carried or f"{column.variable}_{last - 1}" not in cells.values:
            continue
        members, shares = {}, {}
        for wave, margin in ((last - 1, margins[EARLIER]), (last, margins[LATER])):
            codes = cells.values[f"{column.variable}_{wave}"].ravel()
            members[wave] = codes[:, None] == np.arange(column.size)
            shares[wave] = margin[group].ravel() @ members[wave] / margin[group].sum()
        moves = members[last - 1].T.astype(float) @ occupied @ members[last] > 0
        if error := absorbing_state(column, moves, shares, label):
            return error
    return None
