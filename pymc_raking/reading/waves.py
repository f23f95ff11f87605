"""Put the waves in order, and find the wave in which each unit's cohort began.

`readings` says what labels mean in time: numbers, years, dates, or words such as "baseline".
`Waves` orders and selects them. `Cohorts` gives each unit its first wave, which is the only one in
which it is a fresh sample.
"""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise, product, takewhile
from typing import Any

import numpy as np
import pandas as pd
from dateutil.parser import parse

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, ordered_codes, slices_of
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.files.frames import as_flags, as_names, shared_ids
from pymc_raking.files.labels import Label, code_order
from pymc_raking.files.missing import spellings
from pymc_raking.reading.roles import Roles
from pymc_raking.reading.variables import check_spelling_of_units, stack

_FOLLOW_UPS = [f"followup{number}" for number in range(1, 20)]
_WORDS = [
    ("pre", "mid", "post"),
    ("before", "during", "after"),
    ("first", "second", "third", "fourth", "fifth", "sixth"),
    ("one", "two", "three", "four", "five", "six"),
    ("baseline", "followup"),
    ("baseline", *_FOLLOW_UPS),
    ("baseline", "midline", "endline"),
]
_NUMBER = re.compile(r"\d+")
_CENTURY = 100
#: Both ends of what a date may leave unsaid.
_EARLY_AND_LATE = datetime(2000, 1, 1), datetime(2000, 12, 28)


def readings(labels: Sequence[Any]) -> list[list[int]]:
    """Each label's rank in time, under each reading that is plausible; the likeliest first."""
    texts = [str(label).strip().casefold() for label in labels]
    if (numbers := _numbers(texts)) is not None:
        written = all(isinstance(x, str) for x in labels)
        return _number_readings(numbers, written and all(_has_two_digits(x) for x in texts))
    if not any(isinstance(label, str) for label in labels):
        try:
            return [_ranks(labels)]
        except TypeError:
            return []
    words = [re.sub(r"[\W_]|test|wave", "", text) for text in texts]
    for sequence in _WORDS:
        if set(words) <= set(sequence):
            return [_ranks([sequence.index(word) for word in words])]
    return _date_readings(texts)


def distinctive_parts(names: Sequence[str]) -> list[str]:
    """The names without the words and numbers with which all of them begin, or end."""
    pieces = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]

    def shared(step: int) -> int:
        by_place = zip(*(tokens[::step] for tokens in pieces), strict=False)
        return len(list(takewhile(lambda place: len(set(place)) == 1, by_place)))

    start, end = shared(1), shared(-1)
    return ["".join(tokens[start : len(tokens) - end]) for tokens in pieces]


def number_in(label: Any) -> float | None:
    """A label's one number, such as the 2 of ``W2``."""
    numbers = _numbers([str(label)])
    return None if numbers is None else numbers[0]


def _ranks(keys: Sequence[Any]) -> list[int]:
    return [sum(bool(other < key) for other in keys) for key in keys]


def _has_two_digits(text: str) -> bool:
    return [len(digits) for digits in _NUMBER.findall(text)] == [2]


def _numbers(texts: list[str]) -> list[float] | None:
    """The numbers that the texts are, or that stand in one place of texts otherwise alike."""
    try:
        return [float(text) for text in texts]
    except ValueError:
        found = [_NUMBER.findall(text) for text in texts]
    if len({_NUMBER.sub("#", text) for text in texts}) == 1 and len(found[0]) == 1:
        return [int(digits) for (digits,) in found]
    return None


def _number_readings(numbers: list[float], two_digits: bool) -> list[list[int]]:
    """The ranks of numbers. One wide gap, as from 2 to 96, may be the turn of a century."""
    plain, ordered = _ranks(numbers), np.unique(numbers)
    if ordered[0] < 0 or ordered[-1] >= _CENTURY or (ordered % 1).any():
        return [plain]
    *gaps, around = np.diff(ordered, append=ordered[0] + _CENTURY)
    widest, *others = sorted(gaps or [0], reverse=True)
    if widest <= min(_CENTURY / 2, 2 * max([*others, around])):
        return [plain]
    last = ordered[np.argmax(gaps)]
    years = _ranks([x + _CENTURY * (x <= last) for x in numbers])
    if not two_digits:
        return [plain, years]
    return [years] if _CENTURY - widest <= thresholds.SPAN_OF_SURE_YEARS else [years, plain]


def _date_readings(texts: list[str]) -> list[list[int]]:
    """The ranks of dates, if those are the same whether the day or the month comes first."""
    if not all(re.search(r"\d{4}", text) for text in texts):
        return []
    years = [re.findall(r"\d{4}", text)[0] for text in texts]
    if len(set(years)) == len(years):
        return [_ranks(years)]
    alike = len({_NUMBER.sub("#", text) for text in texts}) == 1
    if alike and all(_NUMBER.findall(x)[0] == year for x, year in zip(texts, years, strict=True)):
        return [_ranks([[*map(int, _NUMBER.findall(text))] for text in texts])]  # as 2020q3 is
    day_first = (False,) if texts[0].startswith(years[0]) else (False, True)
    try:
        orders = [
            _ranks([parse(text.replace("_", " "), dayfirst=x, default=unsaid) for text in texts])
            for x, unsaid in product(day_first, _EARLY_AND_LATE)
        ]
    except (ValueError, OverflowError, TypeError):
        return []
    return orders[:1] if all(order == orders[0] for order in orders) else []


_SAMENESS = (
    operator.eq,
    lambda x, y: str(x) == str(y),
    lambda x, y: spellings(x) & spellings(y),
)


@dataclass(frozen=True)
class Waves:
    """All of the data's wave labels in order, and the places of those that the panel is to have."""

    labels: list[Any]
    selected: list[int]

    @classmethod
    def of_column(cls, values: pd.Series, given: Sequence[Any] | None) -> "Waves":
        labels = list(values.unique())
        if len(labels) < 2:
            raise DataError(
                f"Column {values.name!r} has {len(labels)} waves ({listing(labels)}), but two are "
                "needed. Add the other wave's rows, with one label for each wave."
            )
        if (waves := cls.by_meaning(labels, given, _stated_order(values, labels))) is None:
            remedy = "Pass waves= with all of them, earliest first."
            if given is not None:
                remedy = "To select some, number them from the earliest."
            raise DataError(
                f"The order of the waves {listing(labels)} in column {values.name!r} is "
                f"ambiguous. {remedy}"
            )
        return waves

    @classmethod
    def by_meaning(
        cls, labels: list[Any], given: Sequence[Any] | None, stated: list[Any] | None = None
    ) -> "Waves | None":
        """Order labels by what they mean; `None` if they have no order and none is given."""
        if given is not None and len(_places(labels, given)) == len(labels):
            return cls.in_order(labels, given)
        orders = [stated] if stated else _orders(labels)
        if given is not None:
            suiting = [x for x in orders if (places := _places(x, given)) == sorted(places)]
            orders = suiting or orders[:1]
        if len(orders) > 1:
            first, other = (", ".join(map(str, order)) for order in orders)
            warn(
                f"The waves are taken in the order {first}, but could be in the order {other}, "
                "since two digits may be a year. Pass waves= with all of them, earliest first."
            )
        return cls.in_order(orders[0], given) if orders else None

    @classmethod
    def by_position(cls, count: int, given: Sequence[Any] | None) -> "Waves":
        """Waves without labels. `given` labels them if it has one for each, or else selects."""
        positions, names = list(range(1, count + 1)), as_names(given)
        relabels = len(names) == count and any(_place(positions, x) is None for x in names)
        return cls.in_order(names if relabels else positions, given)

    @classmethod
    def in_order(cls, labels: list[Any], given: Sequence[Any] | None) -> "Waves":
        """Waves in the order of these labels, unless all of them are `given` in another."""
        wanted = _places(labels, given)
        if len(wanted) == len(labels):
            return cls([labels[k] for k in wanted], sorted(wanted))
        if wanted != sorted(wanted):
            raise DataError(
                f"waves={given!r} goes against the data's order, {listing(labels, 20)}. List them "
                "earliest first."
            )
        return cls(labels, wanted)

    def place(self, value: Any) -> int | None:
        return _place(self.labels, value)

    def first_from(self, value: Any) -> int | None:
        """The place of the first wave at or after a label, year or date; `None` if unknown."""
        if (place := self.place(value)) is not None:
            return place
        for keys in readings([*self.labels, value]):
            if all(earlier < later for earlier, later in pairwise(keys[:-1])):
                return sum(key < keys[-1] for key in keys[:-1])
        return None

    def is_remote(self, value: Any) -> bool:
        """Whether a number lies so far after the last wave that it must be on another scale."""
        first, last, number = map(number_in, (self.labels[0], self.labels[-1], value))
        if first is None or last is None or number is None:
            return False
        spacing = abs(last - first) / (len(self.labels) - 1)
        return number - last > thresholds.REMOTE_WAVES * spacing


def _place(labels: list[Any], value: Any) -> int | None:
    for same in _SAMENESS:
        if len(places := [k for k, label in enumerate(labels) if same(label, value)]) == 1:
            return places[0]
    return None


def names_all(labels: list[Any], given: Sequence[Any]) -> bool:
    return all(_place(labels, x) is not None for x in as_names(given))


def _places(labels: list[Any], given: Sequence[Any] | None) -> list[int]:
    if given is None:
        return list(range(len(labels)))
    places = [place for x in as_names(given) if (place := _place(labels, x)) is not None]
    if not len(set(places)) == len(as_names(given)) >= 2:
        raise DataError(
            f"waves={given!r} must list two or more of the waves of the data, "
            f"{listing(labels, 20)}."
        )
    return places


def _stated_order(values: pd.Series, labels: list[Any]) -> list[Any] | None:
    """The order of an ordered categorical, unless it merely follows a file's codes."""
    if not (isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered):
        return None
    order = [x for x in values.cat.categories if x in labels]
    return None if _from_file(labels) and order == code_order(labels) else order


def _from_file(labels: list[Any]) -> bool:
    return all(isinstance(label, Label) for label in labels)


def _orders(labels: list[Any]) -> list[list[Any]]:
    """The orders that the labels could have, with the likeliest first."""
    by_meaning = [keys for keys in readings(labels) if len(set(keys)) == len(keys)]
    orders = [[labels[k] for k in np.argsort(keys)] for keys in by_meaning]
    if _from_file(labels) and len({label.code for label in labels}) == len(labels):
        by_code = code_order(labels)
        if not orders or by_code in orders:
            return [by_code]
        if not isinstance(by_code[0].code, str):
            return []  # Stata's `encode` puts "post" before "pre"
    return orders


#: Stands for the first wave of a cohort that began in none of the data's waves.
OUTSIDE = -1


class Cohorts:
    """The rows of one frame for each of `waves`, stacked. Waves are places among its labels.

    In a `wide` layout every unit has a row in every wave, so that only answers show an interview.
    """

    def __init__(
        self, frames: Sequence[pd.DataFrame], waves: Waves, roles: Roles, *, wide: bool
    ) -> None:
        self._frames, self._waves, self._roles, self._wide = frames, waves, roles, wide
        self.wave = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
        self._ids = shared_ids([frame[roles.unit] for frame in frames])
        ids = np.concatenate(self._ids)
        if ids.dtype.kind == "i":
            self.unit = ordered_codes(ids)[0]
        else:
            self.unit = pd.factorize(ids, use_na_sentinel=False)[0]
        answered = [frame.filter(roles.variables).notna().any(axis=1) for frame in frames]
        self._answered = np.concatenate(answered)

    def first_waves(self) -> Array:
        """For each row, the wave in which its unit's cohort began."""
        if self._roles.cohort is not None:
            return self._by_cohort(self._roles.cohort)
        if self._roles.all_in_panel:
            return np.zeros(len(self.wave), int)
        if self._roles.refreshment is not None:
            return self._by_flag(self._roles.refreshment)
        return self._by_answers() if self._wide else self._by_rows()

    def _earliest(self, rows: Array, otherwise: int, units: Array | None = None) -> Array:
        """For each row, the first wave in which its unit has one of `rows`."""
        units = self.unit if units is None else units
        first = np.full(units.max() + 1, otherwise)
        for wave, part in reversed(list(enumerate(slices_of(map(len, self._frames))))):
            first[units[part][rows[part]]] = wave
        return first.take(units)

    def _by_rows(self) -> Array:
        first = self._earliest(np.ones(len(self.wave), bool), 0)
        effect = "each such stayer is taken for a dropout and a refreshment unit"
        for earlier, later in pairwise(self._ids):
            check_spelling_of_units(self._roles.unit, earlier, later, effect)
        return first

    def _by_answers(self) -> Array:
        first = self._earliest(self._answered, 0)
        if late := len(np.unique(self.unit[first > 0])):
            option = "refreshment=" if len(self._frames) == 2 else "cohort="
            warn(
                f"{late} units without wave-1 values are taken as the refreshment sample. "
                f"Panel members who skipped those questions would be among them: pass {option} "
                "with a column that tells them apart, or refreshment=False if there is no such "
                "sample."
            )
        return first

    def _filled(self, name: str) -> pd.Series:
        """A column whose blanks take the unit's value, where it has just one."""
        parts = [x.get(name, pd.Series(np.nan, x.index)) for x in self._frames]
        values = stack(name, parts).rename(name)
        if values.notna().all():
            return values
        by_unit = values.groupby(self.unit)
        return values.fillna(by_unit.transform("first").where(by_unit.transform("nunique") == 1))

    def _interviews(self, units: Array) -> Array:
        """Which rows are interviews. A blank one is, unless it pads a later cohort to wave 1."""
        return self._answered | (self._earliest(self.wave == 0, 1, units) > 0)

    def _by_flag(self, name: str) -> Array:
        fresh = as_flags(self._filled(name)).to_numpy()
        self._refuse_early_answers(fresh & (self.wave == 0), "flagged as refreshment", "flag")
        if len(self._frames) == 2:  # there is only one later wave to begin in
            return fresh.astype(int)
        units = 2 * self.unit + fresh
        first = np.where(fresh, self._earliest(self._interviews(units), 1, units), 0)
        answering = fresh & self._answered
        if len(np.unique(first[answering])) > 1 and (fresh & (self.wave < first)).any():
            warn(
                "Each refreshment unit is taken to begin where it first has answers. One that "
                "skipped the questions would join a later sample: pass cohort= in place of "
                "refreshment=."
            )
        return first

    def _by_cohort(self, name: str) -> Array:
        cohort, labels = pd.factorize(self._filled(name))
        if lacking := len(np.unique(self.unit[cohort < 0])):
            raise DataError(
                f"{lacking} units have no value in the cohort column {name!r}. Give "
                "each unit the wave of its first interview."
            )
        interviews = self._interviews(pd.factorize(self.unit * len(labels) + cohort)[0])
        counts = np.zeros((len(labels), len(self._frames)), int)
        np.add.at(counts, (cohort[interviews], self.wave[interviews]), 1)
        first = np.array(self._beginnings(list(labels), counts))[cohort]
        self._refuse_early_answers(self.wave < first, "of a later cohort", "cohort")
        return first

    def _beginnings(self, cohorts: list[Any], interviews: Array) -> list[int]:
        """Each cohort's first wave: that of its name if that suits all, or the first seen."""
        named = [self._waves.place(cohort) for cohort in cohorts]
        seen = [int(np.argmax(counts > 0)) if counts.any() else OUTSIDE for counts in interviews]
        suits = {
            k: interviews[k, wave] > interviews[k, :wave].sum()
            for k, wave in enumerate(named)
            if wave is not None
        }
        if suits and all(suits.values()):
            if others := [x for x, wave in zip(cohorts, named, strict=True) if wave is None]:
                warn(
                    f"Cohort {listing(others)} began in none of the waves of the data, so it has "
                    "attrition of its own and takes no part. To use it, include its first wave."
                )
            return [OUTSIDE if wave is None else wave for wave in named]
        for k in (k for k in suits if any(suits.values()) and not suits[k] and seen[k] != OUTSIDE):
            warn(
                f"Cohort {listing([cohorts[k]])} is taken to begin in wave "
                f"{self._waves.labels[seen[k]]}, where it is first seen. If it began in another, "
                "drop it; if not, label it with that wave."
            )
        return seen

    def _refuse_early_answers(self, early: Array, kind: str, column: str) -> None:
        early = early & self._answered
        if early.any():
            wave = int(self.wave[early].min())
            rows = self._frames[wave][early[self.wave == wave]]
            answers = pd.unique(rows.filter(self._roles.variables).to_numpy(object).ravel())
            raise DataError(
                f"Units {listing(rows[self._roles.unit])} are {kind} but have wave-{wave + 1} "
                f"answers, such as {listing(answers[pd.notna(answers)], 3)}. Check the {column} "
                "and the order of the waves, or declare such codes with missing=."
            )
