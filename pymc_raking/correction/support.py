"""Errors that say, in the user's variables, why the stayers cannot be raked to the margins.

Raking can only reweight what the stayers have. It fails where they lack a level or a cell, or where
a state is absorbing.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.correction.attrition import control_samples
from pymc_raking.errors import SupportError, listing
from pymc_raking.grid.nodes import EARLIER, LATER, OTHER_SIDE, SIDE_AXES
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.figures import Figures
from pymc_raking.survey.sources import Newcomers, Source, Stayers

PRIOR_REMEDY = "use model.sample with density=Categorical() or Chain(), whose prior fills the gap."


def takes_a_family(survey: SurveyData) -> bool:
    """Whether a family's prior is a remedy. A user's code and exported weights need the stayers."""
    return survey.ids is None


class UnseenLevels(NamedTuple):
    """Levels that the population has, but a sample needed for raking lacks."""

    column: Column
    codes: Array
    having: Source
    lacking: Source

    def __str__(self) -> str:
        column = self.column
        when = f" in wave {column.wave}" if column.wave else ""
        return (
            f"Level {listing(column.labels[k] for k in self.codes)} of {column.variable!r} occurs "
            f"in {self.having.description}, but in none of {self.lacking.description}{when}."
        )

    def error(self, survey: SurveyData) -> SupportError:
        remedy = f"; or {PRIOR_REMEDY}" if takes_a_family(survey) else "."
        return SupportError(f"{self} Merge it with another level or drop those units{remedy}")


def unseen_levels(survey: SurveyData, waves: tuple[int, ...]) -> Iterator[UnseenLevels]:
    """The levels that a sample lacks. The last stayers are in every step, so they need them all."""
    sources: list[Source] = [Newcomers(wave) for wave in waves]
    stayers: Source = Stayers(survey.waves[-1])
    for column in (column for column in survey.columns.values() if column.discrete and sources):
        if column.wave == INVARIANT:
            pairs = [(sources[0], lacking) for lacking in [*sources[1:], stayers]]
        else:
            steps = (column.wave, column.wave + 1)
            having = [
                control_samples(waves, x).get(column.wave) for x in steps if x in survey.waves[1:]
            ]
            pairs = [(source, stayers) for source in having if source and source.has(column)]
        for source, lacking in pairs:
            present, kept = (survey.sources[x].values[column.name] for x in (source, lacking))
            if len(codes := np.setdiff1d(present, kept)):
                yield UnseenLevels(column, codes, source, lacking)


def require_levels(survey: SurveyData, waves: tuple[int, ...]) -> None:
    for cause in unseen_levels(survey, waves):
        raise cause.error(survey)


def logit_ruled_out(where: str, wave: int, stayers: float, population: float) -> SupportError:
    return SupportError(
        f"The margins rule out the logit link: stayers with {where} are {stayers:.2%} of the "
        f"population, but only {population:.2%} of {Newcomers(wave).description} has that, which "
        "leaves the dropouts less than nothing. In a small cell that is often noise: merge levels, "
        "or use link='exp'. For a built-in estimand, model.sample with density=Categorical() keeps "
        "the draws that are possible."
    )


def unreachable(figures: Figures, source: Source) -> SupportError:
    return SupportError(
        f"No weights on {source.description} match both the earlier waves and the published "
        f"{listing(figures.names, 8)}. Check that both measure them alike and are of one "
        "population, merge levels, or give fewer margins."
    )


def margin_label(wave: int, step: int) -> str:
    """What a step rakes a wave's answers to, as a message names it."""
    if wave < step > 2:
        return f"the population as recovered in wave {step - 1}"
    return Newcomers(wave).description


class _Bottleneck(NamedTuple):
    """Levels of one wave that hold more mass than all those they are linked to in the other."""

    wave: int
    other_wave: int
    size: int
    levels: list[bool]
    linked: list[bool]
    share: float
    linked_share: float


def absorbing_state(
    column: Column,
    moves: Array,
    shares: Mapping[int, Array],
    group: str = "",
    published: bool = False,
    family: bool = True,
) -> SupportError | None:
    """The error for levels whose stayers cannot carry the margins, if there are any.

    `moves` marks the pairs of levels that stayers have, and `shares` is each wave's margin.
    """
    earlier, later = shares
    found = []
    for wave, other_wave, links in ((earlier, later, moves), (later, earlier, moves.T)):
        for linked in links:
            confined = ~(links & ~linked).any(axis=1)
            share, linked_share = shares[wave] @ confined, shares[other_wave] @ linked
            if share > linked_share + 1e-10:
                marks = confined.sum(), confined.tolist(), linked.tolist()
                found.append(_Bottleneck(wave, other_wave, *marks, share, linked_share))
    if not found:
        return None
    cause, labels = min(found), np.array(column.labels, object)
    where = {earlier: margin_label(earlier, later), later: margin_label(later, later)}
    where[later] = "the published margin" if published else where[later]
    remedy = f"; or {PRIOR_REMEDY}" if family and not published else "."
    return SupportError(
        f"Every stayer{f' with {group}' if group else ''} whose {column.variable!r} is "
        f"{listing(labels[cause.levels])} in wave {cause.wave} has {listing(labels[cause.linked])} "
        f"in wave {cause.other_wave}. Yet that is {cause.share:.1%} of "
        f"{where[cause.wave]} and only {cause.linked_share:.1%} of "
        f"{where[cause.other_wave]}, so no table has both margins. If the state "
        f"is absorbing, list it in invariant= or use assumption='mar'{remedy}"
    )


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
