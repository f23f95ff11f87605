"""Match the three frames unit by unit, and sort units into stayers, dropouts and refreshment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_raking._types import Array
from pymc_raking.data.design import Design
from pymc_raking.data.frames import SeveralColumns, as_ids
from pymc_raking.data.labels import as_codes
from pymc_raking.data.roles import Roles
from pymc_raking.data.sample import INVARIANT, Column, Sample
from pymc_raking.data.spellings import respelled_ids, warn_of_respelled_levels
from pymc_raking.data.stacking import stack
from pymc_raking.data.variables import as_numbers, encode
from pymc_raking.errors import DataError, listing, warn

STAYER, DROPOUT, REFRESHMENT = range(3)
WAVES = (1, 2)


@dataclass(frozen=True)
class Units:
    """The usable units, their ids, and how many were left out."""

    sample: Sample
    ids: pd.Index
    excluded: int


def assemble(frames: Sequence[pd.DataFrame], roles: Roles) -> Units:
    """Build the sample from wave 1, the panel's wave 2 and the refreshment sample."""
    ids, own_row, later_row = _match(frames, roles.unit)
    fresh = own_row >= len(frames[0]) + len(frames[1])

    def both_rows(name: str) -> tuple[pd.Series, pd.Series]:
        blank = [pd.Series(np.nan, frame.index) for frame in frames]
        parts = [frame.get(name, empty) for frame, empty in zip(frames, blank, strict=True)]
        column = stack(name, [as_codes(x) for x in parts] if name == roles.weight else parts)
        if name in roles.measured and roles.missing.has_words(name):
            column = as_numbers(name, column)
        return _taken(column, own_row), _taken(column, later_row)

    answers = {name: both_rows(name) for name in roles.variables}
    fixed = {name: _first_value(name, *both_rows(name)) for name in roles.invariant}
    complete = _all_present([own for own, _ in answers.values()])
    complete &= _all_present([fixed[name] for name in roles.invariant])
    returned = _all_present([later for _, later in answers.values()])
    weight = np.ones(len(ids))
    if roles.weight is not None:
        own, later = both_rows(roles.weight)
        if roles.weight in frames[1]:
            _weights(roles.weight, later, complete & returned, ids)
        weight = _weights(roles.weight, own, complete, ids)
    fixed |= {x: _first_value(x, *both_rows(x)) for x in roles.design if x not in fixed}
    keep = complete & (weight > 0)
    role = np.where(fresh, REFRESHMENT, np.where(returned, STAYER, DROPOUT))[keep]
    own_values = {name: own for name, (own, _) in answers.items()} | fixed
    if not (role == STAYER).any():
        later_values = {name: later for name, (_, later) in answers.items()}
        causes = _empty_variables(own_values, ~fresh, "wave 1")
        causes += _empty_variables(later_values, later_row >= 0, "the panel's wave 2")
        if (complete & returned).any():
            causes.append(f"{roles.weight!r} is zero for all who answered twice.")
        ids_hint = f"Check that {roles.unit!r} is written the same way in both."
        raise DataError(
            f"There are no stayers: none of the {len(ids)} units has a weight and every variable "
            f"in both waves. {' '.join(causes) or ids_hint}"
        )
    if fresh.any() and not (role == REFRESHMENT).any():
        causes = _empty_variables(own_values, fresh, "that sample")
        hint = " ".join(causes) or "Each lacks a value, or has a weight of zero."
        warn(f"All {fresh.sum()} units of the refreshment sample are excluded. {hint}")

    columns, values = _encoded(roles, fixed, answers, keep, role)
    weight = weight[keep] / weight[keep].max()
    design = _design(fixed, roles, keep, fresh, ids)
    first, last = 1 + (role == REFRESHMENT), 1 + (role != DROPOUT)
    sample = Sample(
        columns,
        values,
        first,
        last,
        np.ones(len(role)),
        weight,
        weight**2,
        design,
        (2,) * bool((first > 1).any()),
        WAVES,
    )
    return Units(sample, _index(ids[keep], roles.unit), int((~keep).sum()))


def _taken(column: pd.Series, rows: Array) -> pd.Series:
    """Missing where a row is -1. Left to itself, pandas would turn labels into plain text."""
    dtype = object if column.dtype == object else None
    return pd.Series(column.array.take(rows, allow_fill=True), dtype=dtype)


def _encoded(
    roles: Roles,
    fixed: Mapping[str, pd.Series],
    answers: Mapping[str, tuple[pd.Series, pd.Series]],
    keep: Array,
    role: Array,
) -> tuple[dict[str, Column], dict[str, Array]]:
    """The columns, and their values for the units that are kept."""
    columns, values, in_panel = {}, {}, role != REFRESHMENT
    for name in roles.invariant:
        values[name], levels, ordered = encode(name, fixed[name][keep], name in roles.discrete)
        columns[name] = Column(name, INVARIANT, levels, ordered)
        _check_levels(columns[name], [values[name][in_panel], values[name][~in_panel]])
    for name, (own, later) in answers.items():
        observed = pd.concat([own[keep], later[keep][role == STAYER]], ignore_index=True)
        coded, levels, ordered = encode(name, observed, name in roles.discrete)
        first_answer, second_answer = np.split(coded, [len(role)])
        by_wave = [first_answer.copy() for _ in WAVES]
        by_wave[1][role == STAYER] = second_answer
        for wave, wave_values in zip(WAVES, by_wave, strict=True):
            column = Column(name, wave, levels, ordered)
            columns[column.name], values[column.name] = column, wave_values
        _check_levels(column, [first_answer[in_panel], second_answer, first_answer[~in_panel]])
    return columns, values


def _empty_variables(values: Mapping[str, pd.Series], rows: Array, where: str) -> list[str]:
    empty = [name for name, own in values.items() if rows.any() and own[rows].isna().all()]
    return [f"{name!r} has no values in {where}: fill it in or leave it out." for name in empty]


def _check_levels(column: Column, samples: Sequence[Array]) -> None:
    if not column.numeric:
        warn_of_respelled_levels(column.variable, column.labels, samples)


def _index(ids: pd.Index, unit: str) -> pd.Index:
    if not isinstance(unit, SeveralColumns):
        return ids
    # A refreshment sample without ids has row numbers.
    keys = [x if isinstance(x, tuple) else (x,) * len(unit.parts) for x in ids]
    return pd.MultiIndex.from_tuples(keys, names=unit.parts)


def _match(frames: Sequence[pd.DataFrame], unit: str) -> tuple[pd.Index, Array, Array]:
    """Each unit's id, first row and second row among the stacked frames; -1 where it has none."""
    indexes = [as_ids(frame[unit]) for frame in frames]
    for index, where in zip(indexes, ("wave 1", "wave 2", "the refreshment sample"), strict=True):
        if index.hasnans:
            raise DataError(
                f"{index.isna().sum()} rows in {where} have no {unit!r}. Fill or drop them."
            )
        if index.has_duplicates:
            raise DataError(
                f"Units {listing(index[index.duplicated()].unique())} have more than one row in "
                f"{where}. Drop the repeats or, if ids restart in the refreshment sample, pass "
                "refreshment= with a column that marks it."
            )
    first, second, fresh = indexes
    # Sorted by id, so that nothing depends on the order of the rows.
    panel_rows, fresh_rows = _sorted_rows(first), _sorted_rows(fresh)
    later = second.get_indexer(first[panel_rows])
    strays = np.flatnonzero(~second.isin(first))
    if message := respelled_ids(unit, first, second, "such stayers are taken for dropouts"):
        if len(strays) == len(second):
            raise DataError(f"There are no stayers. {message}")
        warn(message)
    elif len(strays) and len(strays) < len(second):
        warn(
            f"{len(strays)} panel units, such as {listing(second[strays], 3)}, have no wave-1 row "
            "and are excluded. If they belong to the refreshment sample, mark them so."
        )
    ids = first[panel_rows].append([second[strays], fresh[fresh_rows]])
    own_row = np.r_[panel_rows, np.full(len(strays), -1), len(first) + len(second) + fresh_rows]
    later_row = np.r_[
        np.where(later < 0, -1, len(first) + later), np.full(len(ids) - len(first), -1)
    ]
    return ids.rename(unit), own_row, later_row


def _sorted_rows(ids: pd.Index) -> Array:
    try:
        return ids.argsort()
    except TypeError:
        return ids.astype(str).argsort()


def _all_present(columns: Sequence[pd.Series]) -> Array:
    return np.all([column.notna().to_numpy() for column in columns], axis=0)


def _first_value(name: str, own: pd.Series, later: pd.Series) -> pd.Series:
    both = own.notna() & later.notna()
    differing = int((own[both] != later[both]).sum())
    if differing:
        warn(
            f"{name!r} differs between the rows of {differing} units; the first value is used. "
            "If it is an answer that really changes, list it in variables=."
        )
    return own.where(own.notna(), later)


def _weights(name: str, values: pd.Series, needed: Array, ids: pd.Index) -> Array:
    weight = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    bad = (needed | ~np.isnan(weight)) & ~((weight >= 0) & np.isfinite(weight))
    if bad.any():
        raise DataError(
            f"The weight {name!r} is negative, missing or not a number for {bad.sum()} units, such "
            f"as {listing(ids[bad], 3)}. Give every row its unit's base sampling weight."
        )
    return weight


def _design(
    fixed: Mapping[str, pd.Series], roles: Roles, keep: Array, fresh: Array, ids: pd.Index
) -> Design:
    named = {name: fixed[name] for name in (roles.cluster, roles.stratum) if name is not None}
    for name, labels in named.items():
        lacking = keep & labels.isna().to_numpy()
        if lacking.any():
            raise DataError(
                f"{name!r} is missing for {lacking.sum()} units, such as "
                f"{listing(ids[lacking], 3)}. Fill it in, or drop those units."
            )
        in_panel, in_fresh = (as_ids(labels[rows].dropna()).unique() for rows in (~fresh, fresh))
        if message := respelled_ids(name, in_panel, in_fresh, "the samples do not share them"):
            warn(message)
    # A cluster counts towards the variance even if none of its units is usable.
    placed = _all_present(list(named.values())) if roles.cluster is not None else keep
    cluster, stratum = (
        None if x is None else named[x][placed] for x in (roles.cluster, roles.stratum)
    )
    design = Design.from_labels(int(placed.sum()), cluster, stratum, roles.lonely_stratum)
    return design.take(keep[placed])
