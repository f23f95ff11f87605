"""Match the three frames unit by unit, and sort units into stayers, dropouts and refreshment."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking._types import Array
from pymc_raking.data.design import Design
from pymc_raking.data.frames import as_names, stack
from pymc_raking.data.sample import DROPOUT, INVARIANT, REFRESHMENT, STAYER, WAVES, Column, Sample
from pymc_raking.data.variables import encode
from pymc_raking.errors import DataError, listing, warn

Missing = Sequence[Any] | Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Roles:
    """What each named column is for."""

    unit: str
    variables: list[str]
    invariant: list[str]
    discrete: list[str]
    weight: str | None
    cluster: str | None
    stratum: str | None
    missing: Missing
    lonely_stratum: str

    def __post_init__(self) -> None:
        measured = [*self.variables, *self.invariant]
        if not self.variables or not all(isinstance(name, str) for name in measured):
            raise DataError("variables= needs the name of at least one column, as text.")
        by_wave = [f"{name}_{wave}" for name in self.variables for wave in WAVES]
        for names in ([self.unit, *measured], [*by_wave, *self.invariant]):
            clashes = [name for name, count in Counter(names).items() if count > 1]
            if clashes:
                raise DataError(
                    f"The name {listing(clashes)} clashes: it has two roles, or is also another "
                    "variable's name with a wave's suffix. List it once, or rename the column."
                )
        declared = [*self.discrete, *(self.missing if isinstance(self.missing, Mapping) else ())]
        unknown = [name for name in declared if name not in measured]
        if unknown:
            raise DataError(f"{listing(unknown)} must also be in variables= or invariant=.")

    @property
    def design(self) -> list[str]:
        return [name for name in (self.weight, self.cluster, self.stratum) if name is not None]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.unit, *self.variables, *self.invariant, *self.design]))

    def without_codes(self, name: str, values: pd.Series) -> pd.Series:
        codes = self.missing.get(name, ()) if isinstance(self.missing, Mapping) else self.missing
        if not len(as_names(codes)):
            return values
        values = values.mask(values.isin([*as_names(codes), *map(str, as_names(codes))]))
        if not any(isinstance(code, str) for code in as_names(codes)):
            return values
        try:  # a word among numbers made the whole column text
            return pd.to_numeric(values.astype(object))
        except (ValueError, TypeError):
            return values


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
        column = stack([frame.get(name, empty) for frame, empty in zip(frames, blank, strict=True)])
        if name in roles.variables or name in roles.invariant:
            column = roles.without_codes(name, column)
        own, later = (
            pd.Series(column.array.take(x, allow_fill=True)) for x in (own_row, later_row)
        )
        return own, later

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
    if not (role == STAYER).any():
        raise DataError(
            f"There are no stayers: none of the {len(ids)} units has every variable in both waves. "
            f"Check that {roles.unit!r} is written the same way in both, and look for a variable "
            "that one wave did not ask."
        )

    columns, values = {}, {}
    for name in roles.invariant:
        values[name], levels = encode(name, fixed[name][keep], name in roles.discrete)
        columns[name] = Column(name, INVARIANT, levels)
    for name, (own, later) in answers.items():
        observed = stack([own[keep], later[keep][role == STAYER]])
        coded, levels = encode(name, observed, name in roles.discrete)
        by_wave = [coded[: len(role)].copy() for _ in WAVES]
        by_wave[1][role == STAYER] = coded[len(role) :]
        for wave, wave_values in zip(WAVES, by_wave, strict=True):
            column = Column(name, wave, levels)
            columns[column.name], values[column.name] = column, wave_values

    weight = weight[keep] / weight[keep].max()
    design = _design(fixed, roles, keep, ids)
    sample = Sample(columns, values, role, np.ones(len(role)), weight, weight**2, design)
    return Units(sample, ids[keep], int((~keep).sum()))


def _match(frames: Sequence[pd.DataFrame], unit: str) -> tuple[pd.Index, Array, Array]:
    """Each unit's id, first row and second row among the stacked frames; -1 where it has none."""
    indexes = [pd.Index(frame[unit].to_numpy(), name=unit) for frame in frames]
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
    if len(strays) and len(strays) < len(second):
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


def _design(fixed: Mapping[str, pd.Series], roles: Roles, keep: Array, ids: pd.Index) -> Design:
    named = {name: fixed[name] for name in (roles.cluster, roles.stratum) if name is not None}
    for name, labels in named.items():
        lacking = keep & labels.isna().to_numpy()
        if lacking.any():
            raise DataError(
                f"{name!r} is missing for {lacking.sum()} units, such as "
                f"{listing(ids[lacking], 3)}. Fill it in, or drop those units."
            )
    # A cluster counts towards the variance even if none of its units is usable.
    placed = _all_present(list(named.values())) if roles.cluster is not None else keep
    cluster, stratum = (
        None if x is None else named[x][placed] for x in (roles.cluster, roles.stratum)
    )
    design = Design.from_labels(int(placed.sum()), cluster, stratum, roles.lonely_stratum)
    return design.take(keep[placed])
