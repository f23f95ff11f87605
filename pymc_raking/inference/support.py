"""Say, in the user's variables, why the stayers cannot be raked to the margins."""

from collections.abc import Iterator, Mapping

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.sample import INVARIANT, SOURCE_LABELS, Column, Sample
from pymc_raking.errors import SupportError, listing
from pymc_raking.grid.nodes import Cells

_REMEDIES = (
    "Merge levels, use a smoother density such as Chain(), or use model.sample, where the prior "
    "fills the gap."
)


def unseen_levels(sample: Sample, waves: tuple[int, ...]) -> Iterator[str]:
    """Levels that the population has, but a sample needed for raking lacks."""
    sources = [f"wave{wave}" for wave in waves]
    for column in (column for column in sample.columns.values() if column.discrete and sources):
        if column.wave == INVARIANT:
            having, lacking = sources[0], [*sources[1:], "stayers"]
        elif column.wave in waves:
            having, lacking = f"wave{column.wave}", ["stayers"]
        else:
            continue
        for source in lacking:
            has, other = (
                np.bincount(sample.sources[x].values[column.name], minlength=column.size)
                for x in (having, source)
            )
            levels = [column.labels[k] for k in np.flatnonzero((has > 0) & (other == 0))]
            if levels:
                yield (
                    f"Level {listing(levels)} of {column.variable!r} occurs in "
                    f"{SOURCE_LABELS[having]}, but in none of {SOURCE_LABELS[source]}"
                    + (f" in wave {column.wave}." if column.wave else ".")
                )


def require_levels(sample: Sample, waves: tuple[int, ...]) -> None:
    for cause in unseen_levels(sample, waves):
        raise SupportError(
            f"{cause} Merge it with another level, drop those units, or use model.sample, where "
            "the prior fills the gap."
        )


def explain_failure(
    cells: Cells, population: Array, log_seed: Array, margins: Mapping[int, Array]
) -> SupportError:
    """The error for a failed raking, given the masses that the margins ask for."""
    if np.isnan(log_seed).any() or any(np.isnan(margin).any() for margin in margins.values()):
        return SupportError(
            "A density is undefined (NaN) on part of the grid. Check its parameters' ranges."
        )
    occupied = log_seed > -np.inf
    for wave, margin in margins.items():
        source = SOURCE_LABELS[f"wave{wave}"]
        blank = (margin.sum(axis=(1, 2), keepdims=True) == 0) & (population > 0)
        if blank.any():
            return SupportError(
                f"Nobody in {source} has {_describe(cells, blank, INVARIANT)}. {_REMEDIES}"
            )
        stranded = (margin > 0) & ~occupied.any(axis=3 - wave, keepdims=True)
        if stranded.any():
            where = _describe(cells, stranded, INVARIANT, wave)
            return SupportError(f"No stayer has {where}, which occurs in {source}. {_REMEDIES}")
    if len(margins) == 2:
        for part in np.flatnonzero(population.ravel()).tolist():
            for column in (x for x in cells.columns.values() if x.wave == 1 and x.discrete):
                if cause := _absorbing_state(cells, column, part, occupied[part], margins):
                    return SupportError(cause)
    return SupportError(f"No table with the stayers' empty cells has both margins. {_REMEDIES}")


def _describe(cells: Cells, where: Array, *groups: int) -> str:
    """The discrete values at the first cell that `where` marks."""
    index = np.argwhere(where)[0]
    return ", ".join(
        f"{name}={column.labels[np.broadcast_to(cells.values[name], cells.shape)[tuple(index)]]!r}"
        for name, column in cells.columns.items()
        if column.discrete and column.wave in groups
    )


def _absorbing_state(
    cells: Cells, column: Column, part: int, occupied: Array, margins: Mapping[int, Array]
) -> str | None:
    """Levels that hold more mass in one wave than all those they lead to, or come from."""
    members, shares = [], []
    for wave, margin in margins.items():
        codes = cells.values[f"{column.variable}_{wave}"].ravel()
        members.append(codes[:, None] == np.arange(column.size))
        shares.append(margin[part].ravel() @ members[-1] / margin[part].sum())
    moves = members[0].T.astype(float) @ occupied @ members[1] > 0
    candidates = []
    for wave, links in ((1, moves), (2, moves.T)):
        for reached in links:
            confined = ~(links & ~reached).any(axis=1)
            own, other = shares[wave - 1] @ confined, shares[2 - wave] @ reached
            if own > other + 1e-10:
                candidates.append(
                    (wave, confined.sum(), confined.tolist(), reached.tolist(), own, other)
                )
    if not candidates:
        return None
    wave, _, confined, reached, own, other = min(candidates)
    start, end = (listing(np.array(column.labels, object)[x]) for x in (confined, reached))
    group = _describe(cells, (np.arange(cells.shape[0]) == part)[:, None, None], INVARIANT)
    return (
        f"Every stayer{f' with {group}' if group else ''} whose {column.variable!r} is {start} in "
        f"wave {wave} has {end} in wave {3 - wave}. Yet that is {own:.1%} of "
        f"{SOURCE_LABELS[f'wave{wave}']} and only {other:.1%} of "
        f"{SOURCE_LABELS[f'wave{3 - wave}']}, "
        "so no table has both margins. If the state is absorbing, list it in invariant= or use "
        "assumption='mar'; or use model.sample, where the prior fills the empty cells."
    )
