"""The units' answers as numbers or level codes, and whether they are what they were declared."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.data.column import INVARIANT, Column
from pymc_raking.data.people.matching import GROWS_WITH_TIME, Matched
from pymc_raking.data.people.participation import Participation
from pymc_raking.data.reading.roles import Roles
from pymc_raking.data.reading.spellings import warn_of_respelled_levels
from pymc_raking.data.reading.variables import encode
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import Newcomers, Stayers
from pymc_raking.errors import DataError, listing, warn

_STAYS_PUT = "List it in invariant= in place of variables=."


def encode_answers(
    matched: Matched, by_copy: Sequence[Participation], roles: Roles
) -> tuple[dict[str, Column], dict[str, Array]]:
    """The columns, and their values by imputation and unit. Only answers that are used count."""
    who, used = by_copy[0], np.array([x.used(roles.weights_for_skipping) for x in by_copy])
    cohorts, asked = [who.first == wave for wave in who.waves], who.questionnaire
    columns, values = {}, {}
    for name in roles.invariant:
        cells = (used & who.needed(name)).any(axis=1, keepdims=True) & who.invariant[name]
        rows = np.array([[matched.first_filled(name, copy)] for copy in range(len(used))])
        coded, *scale = _encoded(matched, name, rows, cells, roles)
        column, wave = Column(name, INVARIANT, *scale), asked.waves_of(name)[0]
        if wave > 1:
            column = replace(column, wave=wave, trait=True, carried=asked.lacks(name, wave))
        columns[name], values[name] = column, coded[:, 0]
        _check_levels(columns[name], [coded[0][cells[0] & members] for members in cohorts])
    for name in roles.variables:
        cells = used & who.needed(name) & who.answered[name]
        coded, *scale = _encoded(matched, name, matched.rows, cells, roles)
        for wave in asked.waves_of(name):
            column = replace(Column(name, wave, *scale), carried=asked.lacks(name, wave))
            columns[column.name], values[column.name] = column, coded[:, wave - 1]
        by_wave = [(coded[0, k], cells[0, k]) for k in range(len(who.waves))]
        _check_levels(column, [x[own & members] for members in cohorts for x, own in by_wave])
    return columns, values


def _encoded(
    matched: Matched, name: str, rows: Array, cells: Array, roles: Roles
) -> tuple[Any, ...]:
    """Any other cell gets the unit's first answer, so that it does not set equal units apart."""
    answers, waves = matched.values(name, rows[cells]), np.nonzero(cells)[1]
    found = encode(name, answers, name in roles.discrete, waves)
    coded = np.full(rows.shape, found.values[0])
    coded[cells] = found.values
    first = np.take_along_axis(coded, cells.argmax(axis=1, keepdims=True), axis=1)
    return found._replace(values=np.where(cells, coded, first))


def _check_levels(column: Column, samples: Sequence[Array]) -> None:
    if not column.numeric:
        warn_of_respelled_levels(column.variable, column.labels, samples)


def check_variables(sample: Sample) -> None:
    """Refuse constant and deterministic variables, and warn about levels of one respondent."""
    complete = sample.last >= sample.first
    for variable in dict.fromkeys(x.variable for x in sample.columns.values()):
        columns = [x for x in sample.columns.values() if x.variable == variable]
        answers = [sample.values[x.name][complete & _first_to_answer(sample, x)] for x in columns]
        if columns[0].wave > 1:
            answers.append(sample.sources[Stayers(columns[0].wave)].values[columns[0].name])
        everyone = [sample.values[variable]] if columns[0].wave == INVARIANT else answers
        if len(columns) == 1 and np.ptp(np.concatenate(everyone)) == 0:
            option = "invariant=" if columns[0].timeless else "variables="
            raise DataError(f"{variable!r} is the same for everyone. Leave it out of {option}.")
        for earlier, later in pairwise(columns):
            stayers = sample.sources[Stayers(later.wave)].values
            before, after = stayers[earlier.name], stayers[later.name]
            if _is_determined(earlier, before, after):
                raise DataError(
                    f"{later.variable!r} does not vary freely over time: among the {len(after)} "
                    f"stayers its wave-{later.wave} value is constant or follows from wave "
                    f"{earlier.wave}. {_STAYS_PUT if (before == after).all() else GROWS_WITH_TIME} "
                    "Or leave it out."
                )
            answers.append(after[before != after])
        _warn_of_lone_levels(columns[0], np.concatenate(answers))


def _first_to_answer(sample: Sample, column: Column) -> Array:
    """The rows that have it from their first interview."""
    return np.isin(sample.first, [x for x in sample.waves if Newcomers(x).has(column)])


def _is_determined(column: Column, before: Array, after: Array) -> bool:
    if np.ptp(after) == 0:
        return not column.discrete or bool((before == after).all())
    if column.discrete:
        pairs = np.count_nonzero(np.bincount(before * column.size + after))
        return pairs == len(np.unique(before)) == len(np.unique(after))
    if np.ptp(before) == 0:
        return True
    before, after = ((x - x.mean()) / np.ptp(x) for x in (before, after))
    residual = after - before * (before @ after) / (before @ before)
    return bool(residual.std() < 1e-6 * after.std())


def _warn_of_lone_levels(column: Column, codes: Array) -> None:
    if column.discrete:
        lone = [column.labels[k] for k in np.flatnonzero(np.bincount(codes) == 1)]
        if lone:
            warn(
                f"Level {listing(lone)} of {column.variable!r} has one respondent. It is kept, but "
                "estimates about it are unreliable: consider merging it with another level."
            )
