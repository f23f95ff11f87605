"""Line up the frames' rows by unit, wave and imputation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, slices_of
from pymc_raking.errors import DataError, collecting_warnings, listing, warn
from pymc_raking.files.frames import SeveralColumns, as_ids, shared_ids, sorted_positions
from pymc_raking.files.labels import as_codes
from pymc_raking.reading.layouts import Interviews
from pymc_raking.reading.roles import Roles
from pymc_raking.reading.variables import as_numbers, check_spelling_of_units, stack
from pymc_raking.survey.sources import Newcomers

#: One imputation's rows in each frame.
Members = list[Array]


def imputation_rows(
    frames: Sequence[pd.DataFrame], units: Sequence[pd.Index], roles: Roles
) -> dict[object, Members]:
    """Each imputation's rows, by its label. A frame without that column is in all of them."""
    name = roles.imputation
    if name is None:
        return {None: [np.arange(len(frame)) for frame in frames]}
    having = [k for k, frame in enumerate(frames) if name in frame]
    numbers = dict(
        zip(having, shared_ids([as_codes(frames[k][name]) for k in having]), strict=True)
    )
    labels = pd.Index(np.concatenate(list(numbers.values()))).unique()
    by_imputation: dict[object, Members] = {
        label: [
            np.flatnonzero(numbers[k] == label) if k in numbers else np.arange(len(frame))
            for k, frame in enumerate(frames)
        ]
        for label in labels[sorted_positions(labels)]
    }
    zero = next((label for label in by_imputation if str(label) in ("0", "0.0")), None)
    if zero is not None and len(by_imputation) > 1:
        by_imputation = _without_original(by_imputation, zero, frames, units)
    if labels.hasnans or len(by_imputation) < 2:
        raise DataError(
            f"The imputation column {name!r} holds {listing(labels)}. Stack two or more completed "
            "copies of the data, with each one's number in all of its rows."
        )
    return by_imputation


def _without_original(
    by_imputation: dict[object, Members],
    zero: object,
    frames: Sequence[pd.DataFrame],
    units: Sequence[pd.Index],
) -> dict[object, Members]:
    """The imputations without the unimputed data, which Stata, SPSS and mice number zero.

    In Stata's mlong layout, the others hold only the rows that were incomplete.
    """
    original = by_imputation[zero]
    others = {
        label: [
            np.r_[rows, first[~ids[first].isin(ids[rows])]]
            for rows, first, ids in zip(members, original, units, strict=True)
        ]
        for label, members in by_imputation.items()
        if label != zero
    }
    blanks = [frame.isna().sum(axis=1).to_numpy() for frame in frames]

    def gaps(members: Members) -> int:
        return sum(x[rows].sum() for x, rows in zip(blanks, members, strict=True))

    partial = all(sum(map(len, by_imputation[x])) < sum(map(len, original)) for x in others)
    return others if partial or gaps(original) > max(map(gaps, others.values())) else by_imputation


NO_ROW = -1
GROWS_WITH_TIME = (
    "If it grows with time, as age does, the refreshment samples have it at a later date: subtract "
    "the time since the first wave in every row, and list that in invariant=."
)


class Matched:
    """Each unit's rows. `rows` has axes (imputation, wave, unit), and points into any `column`.

    The units are the panel's and then each refreshment sample's, sorted by id so that nothing
    depends on the order of the rows.
    """

    def __init__(self, interviews: Interviews, roles: Roles) -> None:
        self._interviews, self._roles, self._columns = interviews, roles, dict[str, pd.Series]()
        self._known = dict[str, Array]()
        self._units = shared_ids([frame[roles.unit] for frame in interviews.panel])
        self._units += [as_ids(frame[roles.unit]) for frame in interviews.fresh.values()]
        by_imputation = imputation_rows(interviews.frames, self._units, roles)
        self.imputations, (first, *others) = list(by_imputation), by_imputation.values()
        self._ids, self.first, rows = self._match(first)
        self.rows = np.array([rows] * len(self.imputations))
        with collecting_warnings():  # they would only repeat those of the first
            for k, members in enumerate(others, 1):
                ids, cohorts, rows = self._match(members)
                if not (ids.equals(self._ids) and np.array_equal(cohorts, self.first)):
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
        """One column of all frames, stacked."""
        roles = self._roles
        if name not in self._columns:
            parts = [x.get(name, pd.Series(np.nan, x.index)) for x in self._interviews.frames]
            numeric = name in (roles.weight, roles.fpc, *roles.replicate_columns)
            column = stack(name, [as_codes(x) for x in parts] if numeric else parts)
            if name in roles.measured and roles.missing.has_words(name):
                column = as_numbers(name, column)
            elif name in (roles.cluster, roles.stratum) and name not in roles.measured:
                ids = as_ids(column)
                column = pd.Series(ids, dtype=ids.dtype)
            self._columns[name] = column
        return self._columns[name]

    def values(self, name: str, rows: Array) -> pd.Series:
        """A column at some rows, missing where there is no row, and with its labels kept."""
        column = self.column(name)
        dtype = object if column.dtype == object else None
        return pd.Series(column.array.take(rows, allow_fill=bool((rows < 0).any())), dtype=dtype)

    def known(self, name: str) -> Array:
        """By wave and unit, whether a column has a value. All imputations must agree on that."""
        if name in self._known:
            return self._known[name]
        known = np.r_[self.column(name).notna(), False].take(self.rows)
        if name in self._roles.invariant:
            known = known.any(axis=1, keepdims=True)
        for k in np.flatnonzero((known != known[0]).any(axis=(1, 2))).tolist():
            raise self._unlike(k, f"blanks in {name!r}")
        return self._known.setdefault(name, known[0])

    def entry_rows(self, imputation: int) -> Array:
        """Each unit's row in its cohort's first wave."""
        return self.rows[imputation, self.first - 1, np.arange(len(self.first))]

    def first_filled(self, name: str, imputation: int, quiet: bool = False) -> Array:
        """By unit, the first row with a value of what should never change."""
        rows = self.rows[imputation]
        codes = np.where(rows == NO_ROW, -1, 0)
        codes[rows != NO_ROW] = pd.factorize(self.values(name, rows[rows != NO_ROW]))[0]
        first = (codes >= 0).argmax(axis=0, keepdims=True)
        differing = (codes >= 0) & (codes != np.take_along_axis(codes, first, axis=0))
        filled = np.take_along_axis(rows, first, axis=0)
        if not quiet and (count := differing.any(axis=0).sum()):
            pairs = np.broadcast_to(filled, rows.shape)[differing], rows[differing]
            warn(
                f"{name!r} differs between the rows of {count} units; the first value is used. "
                f"{self._remedy(name, *(self.values(name, x) for x in pairs))}"
            )
        return filled[0]

    def _remedy(self, name: str, earlier: pd.Series, later: pd.Series) -> str:
        """The advice for a column that changes from these values to those, and should not."""
        if name == self._roles.weight:
            return "That should be the base weight, not one adjusted for attrition."
        if name not in self._roles.invariant:
            return "Give each unit the value that it had when it was sampled."
        if types.is_numeric_dtype(later) and (later > earlier).mean() > thresholds.NEARLY_ALL_GROW:
            return GROWS_WITH_TIME
        return "If it is an answer that really changes, list it in variables=."

    def _unlike(self, position: int, what: str) -> DataError:
        first, other = self.imputations[0], self.imputations[position]
        return DataError(
            f"Imputations {first} and {other} have different {what}. Each must be a whole copy of "
            "the data with the same cells filled in, or else number the original data 0 and keep "
            "the same rows of each copy beside them, as Stata's mlong does."
        )

    def _match(self, members: Sequence[Array]) -> tuple[pd.Index, Array, Array]:
        """For one imputation: the ids, each one's first wave, and its row in each wave."""
        interviews, waves = self._interviews, len(self._interviews.panel)
        places = [f"wave {wave}" for wave in range(1, waves + 1)]
        places += [Newcomers(wave).description for wave in interviews.fresh]
        starts = np.cumsum([0, *map(len, interviews.frames)])
        indexes, positions = [], []
        for units, used, place, start in zip(self._units, members, places, starts, strict=False):
            indexes.append(self._checked(units[used], place))
            positions.append(np.r_[start + used, NO_ROW])
        panel = indexes[0][sorted_positions(indexes[0])]
        for later in indexes[1:waves]:
            panel = panel.append(self._strays(panel, later))
        cohorts = {1: panel} | {
            wave: index[sorted_positions(index)]
            for wave, index in zip(interviews.fresh, indexes[waves:], strict=True)
        }
        first = np.repeat(list(cohorts), [len(ids) for ids in cohorts.values()])
        rows = np.full((waves, len(first)), NO_ROW)
        spans = dict(zip(cohorts, slices_of(map(len, cohorts.values())), strict=True))
        wave_and_cohort = [(x, 1) for x in range(1, waves + 1)] + [(x, x) for x in interviews.fresh]
        for (wave, cohort), index, position in zip(
            wave_and_cohort, indexes, positions, strict=True
        ):
            rows[wave - 1, spans[cohort]] = position[index.get_indexer(cohorts[cohort])]
        ids = list(cohorts.values())
        if len({x.dtype for x in ids}) > 1:
            ids = [x.astype(object) for x in ids]
        joined = np.concatenate(ids)
        return pd.Index(joined, tupleize_cols=False), first, rows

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
        """The ids in a later wave of the panel that are in none before it."""
        strays, effect = later[~later.isin(panel)], "such stayers are taken for dropouts"
        respelled = check_spelling_of_units(self._roles.unit, panel, later, effect)
        if not respelled and 0 < len(strays) < len(later):
            warn(
                f"{len(strays)} panel units, such as {listing(strays, 3)}, have no wave-1 row "
                "and are excluded. If they belong to the refreshment sample, mark them so."
            )
        return strays[sorted_positions(strays)]
