"""Line up the frames' rows by unit, wave and imputation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_raking.common.types import Array
from pymc_raking.data.reading.frames import SeveralColumns, as_ids
from pymc_raking.data.reading.labels import as_codes
from pymc_raking.data.reading.layouts import Interviews
from pymc_raking.data.reading.roles import Roles
from pymc_raking.data.reading.spellings import respelled_ids
from pymc_raking.data.reading.stacking import stack
from pymc_raking.data.reading.variables import as_numbers
from pymc_raking.data.sources import Newcomers
from pymc_raking.errors import DataError, collecting_warnings, listing, warn

NO_ROW = -1


class Matched:
    """`rows` has axes (imputation, wave, unit), and points into each stacked `column`.

    The units are the panel's and then each refreshment sample's, sorted by id so that nothing
    depends on the order of the rows.
    """

    def __init__(self, interviews: Interviews, roles: Roles) -> None:
        self._interviews, self._roles, self._columns = interviews, roles, dict[str, pd.Series]()
        self.imputations, (first, *others) = self._by_imputation()
        self._ids, self.first, rows = self._match(first)
        self.rows = np.array([rows] * len(self.imputations))
        with collecting_warnings():  # they would only repeat those of the first
            for k, members in enumerate(others, 1):
                ids, _, rows = self._match(members)
                if not ids.equals(self._ids):
                    raise self._unlike(k, "units")
                self.rows[k] = rows

    @property
    def ids(self) -> pd.Index:
        unit = self._roles.unit
        if not isinstance(unit, SeveralColumns):
            return self._ids.rename(unit)
        # A refreshment sample without ids has row numbers.
        keys = [x if isinstance(x, tuple) else (x,) * len(unit.parts) for x in self._ids]
        return pd.MultiIndex.from_tuples(keys, names=unit.parts)

    def column(self, name: str) -> pd.Series:
        roles = self._roles
        if name not in self._columns:
            parts = [x.get(name, pd.Series(np.nan, x.index)) for x in self._interviews.frames]
            numeric = name in (roles.weight, roles.fpc, *roles.replicate_columns)
            column = stack(name, [as_codes(x) for x in parts] if numeric else parts)
            if name in roles.measured and roles.missing.has_words(name):
                column = as_numbers(name, column)
            self._columns[name] = column
        return self._columns[name]

    def values(self, name: str, rows: Array) -> pd.Series:
        """Missing where there is no row. Left to itself, pandas would turn labels into text."""
        column = self.column(name)
        dtype = object if column.dtype == object else None
        return pd.Series(column.array.take(rows, allow_fill=True), dtype=dtype)

    def known(self, name: str) -> Array:
        """By wave and unit, whether a column has a value. All imputations must agree on that."""
        known = np.r_[self.column(name).notna(), False][self.rows]
        if name in self._roles.invariant:
            known = known.any(axis=1, keepdims=True)
        for k in np.flatnonzero((known != known[0]).any(axis=(1, 2))).tolist():
            raise self._unlike(k, f"blanks in {name!r}")
        return known[0]

    @property
    def entry_rows(self) -> Array:
        """Each unit's row in its cohort's first wave."""
        return self.rows[0, self.first - 1, np.arange(len(self.first))]

    def first_filled(self, name: str, *, quiet: bool = False) -> Array:
        """By imputation and unit, the first row with a value of what should never change."""
        codes = np.r_[pd.factorize(self.column(name))[0], -1][self.rows]
        first = (codes >= 0).argmax(axis=1, keepdims=True)
        differing = (codes >= 0) & (codes != np.take_along_axis(codes, first, axis=1))
        if not quiet and (count := differing[0].any(axis=0).sum()):
            remedy = "If it is an answer that really changes, list it in variables=."
            if name == self._roles.weight:
                remedy = "That should be the base weight, not one adjusted for attrition."
            warn(
                f"{name!r} differs between the rows of {count} units; the first value is used. "
                f"{remedy}"
            )
        return np.take_along_axis(self.rows, first, axis=1)[:, 0]

    def _unlike(self, position: int, what: str) -> DataError:
        first, other = self.imputations[0], self.imputations[position]
        return DataError(
            f"Imputations {first} and {other} have different {what}. Each must be a whole copy of "
            "the data with the same cells filled in; in Stata, use mi convert flong."
        )

    def _by_imputation(self) -> tuple[list[object], list[list[Array]]]:
        """The labels, and each one's rows in each frame. A frame without the column is in all."""
        name, frames = self._roles.imputation, self._interviews.frames
        if name is None:
            return [None], [[np.arange(len(frame)) for frame in frames]]
        having = [frame for frame in frames if name in frame]
        numbers = as_ids(pd.concat([frame[name].astype(object) for frame in having]))
        labels = list(numbers.unique()[_sorted_rows(numbers.unique())])
        if not numbers.hasnans and len(labels) > 1 and str(labels[0]) in ("0", "0.0"):
            gaps = np.concatenate(
                [x.filter(self._roles.measured).isna().sum(axis=1) for x in having]
            )
            if gaps[numbers == labels[0]].sum() > gaps[numbers == labels[1]].sum():
                labels = labels[1:]  # mice and Stata number the data before imputing as zero
        if numbers.hasnans or len(labels) < 2:
            raise DataError(
                f"The imputation column {name!r} holds {listing(numbers.unique())}. Stack two or "
                "more completed copies of the data, with each one's number in all of its rows."
            )
        own = [as_ids(x[name]) if name in x else None for x in frames]
        return labels, [
            [
                np.arange(len(frame)) if copy is None else np.flatnonzero(copy == label)
                for frame, copy in zip(frames, own, strict=True)
            ]
            for label in labels
        ]

    def _match(self, members: Sequence[Array]) -> tuple[pd.Index, Array, Array]:
        """For one imputation: the ids, each one's first wave, and its row in each wave."""
        interviews, waves = self._interviews, len(self._interviews.panel)
        places = [f"wave {wave}" for wave in range(1, waves + 1)]
        places += [Newcomers(wave).description for wave in interviews.fresh]
        starts = np.cumsum([0, *map(len, interviews.frames)])
        indexes, positions = [], []
        for frame, own, place, start in zip(
            interviews.frames, members, places, starts, strict=False
        ):
            indexes.append(self._checked(as_ids(frame[self._roles.unit])[own], place))
            positions.append(np.r_[start + own, NO_ROW])
        panel = indexes[0][_sorted_rows(indexes[0])]
        for later in indexes[1:waves]:
            panel = panel.append(self._strays(panel, later))
        cohorts = {1: panel} | {
            wave: index[_sorted_rows(index)]
            for wave, index in zip(interviews.fresh, indexes[waves:], strict=True)
        }
        first = np.repeat(list(cohorts), [len(ids) for ids in cohorts.values()])
        rows = np.full((waves, len(first)), NO_ROW)
        wave_and_cohort = [(x, 1) for x in range(1, waves + 1)] + [(x, x) for x in interviews.fresh]
        for (wave, cohort), index, own in zip(wave_and_cohort, indexes, positions, strict=True):
            rows[wave - 1, first == cohort] = own[index.get_indexer(cohorts[cohort])]
        return panel.append(list(cohorts.values())[1:]), first, rows

    def _checked(self, ids: pd.Index, place: str) -> pd.Index:
        if ids.hasnans:
            raise DataError(
                f"{ids.isna().sum()} rows in {place} have no {self._roles.unit!r}. Fill or drop "
                "them."
            )
        if ids.has_duplicates:
            raise DataError(
                f"Units {listing(ids[ids.duplicated()].unique())} have more than one row in "
                f"{place}. Drop the repeats. If ids restart in a refreshment sample, pass "
                "refreshment= or cohort=; if the rows are imputations, pass imputation=."
            )
        return ids

    def _strays(self, panel: pd.Index, later: pd.Index) -> pd.Index:
        """Those in a later wave of the panel who are in none before it."""
        strays, effect = later[~later.isin(panel)], "such stayers are taken for dropouts"
        if message := respelled_ids(self._roles.unit, panel, later, effect):
            if len(strays) == len(later):
                raise DataError(f"There are no stayers. {message}")
            warn(message)
        elif 0 < len(strays) < len(later):
            warn(
                f"{len(strays)} panel units, such as {listing(strays, 3)}, have no wave-1 row "
                "and are excluded. If they belong to the refreshment sample, mark them so."
            )
        return strays[_sorted_rows(strays)]


def _sorted_rows(ids: pd.Index) -> Array:
    try:
        return ids.argsort()
    except TypeError:
        return ids.astype(str).argsort()
