"""Put wave labels in order, and select some of them."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pandas as pd
from dateutil.parser import parse

from pymc_raking.data.reading.frames import as_names
from pymc_raking.data.reading.labels import Label, code_order
from pymc_raking.data.reading.missing import spellings
from pymc_raking.errors import DataError, listing

_WORDS = [
    ("pre", "mid", "post"),
    ("before", "during", "after"),
    ("first", "second", "third", "fourth", "fifth", "sixth"),
    ("one", "two", "three", "four", "five", "six"),
    ("baseline", "followup"),
    ("baseline", *(f"followup{number}" for number in range(1, 20))),
    ("baseline", "midline", "endline"),
]
_NUMBER = re.compile(r"\d+")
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
        labels, where = list(values.unique()), f"Column {values.name!r}"
        if len(labels) < 2:
            raise DataError(
                f"{where} has {len(labels)} waves ({listing(labels)}), but two are needed. Add "
                "the other wave's rows, with one label for each wave."
            )
        wanted = _places(labels, given)
        if given is None or len(wanted) < len(labels):
            keys = _sort_keys(values, labels)
            if keys is None or len(set(keys)) < len(keys):
                remedy = "Pass waves= with all of them, earliest first."
                if given is not None:
                    remedy = "To select some, make it an ordered categorical."
                raise DataError(
                    f"The order of the waves {listing(labels)} in column {values.name!r} is "
                    f"ambiguous. {remedy}"
                )
            labels = [labels[k] for k in sorted(range(len(labels)), key=keys.__getitem__)]
        return cls.in_order(labels, given)

    @classmethod
    def in_order(cls, labels: list[Any], given: Sequence[Any] | None) -> "Waves":
        """The labels have this order, unless all of them are given in another."""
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
        keys = _keys_by_meaning([*self.labels, value])
        if keys is None or any(later <= earlier for earlier, later in pairwise(keys[:-1])):
            return None
        return sum(key < keys[-1] for key in keys[:-1])


def _place(labels: list[Any], value: Any) -> int | None:
    for same in _SAMENESS:
        if len(places := [k for k, label in enumerate(labels) if same(label, value)]) == 1:
            return places[0]
    return None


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


def _sort_keys(values: pd.Series, labels: list[Any]) -> list[Any] | None:
    order = None
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        order = [x for x in values.cat.categories if x in labels]
    from_file = all(isinstance(label, Label) for label in labels)
    if from_file and order in (None, code_order(labels)):
        return _keys_of_file_labels(labels)
    return [order.index(label) for label in labels] if order else _keys_by_meaning(labels)


def _ranks(keys: Sequence[Any]) -> list[int]:
    return [sum(bool(other < key) for other in keys) for key in keys]


def _keys_of_file_labels(labels: list[Label]) -> list[Any] | None:
    """Their codes, unless the labels say otherwise: Stata's `encode` puts "post" before "pre"."""
    by_meaning, codes = _keys_by_meaning(labels), [label.code for label in labels]
    if len(set(codes)) < len(codes) or isinstance(codes[0], str):
        return by_meaning or codes
    if by_meaning is None or len(set(by_meaning)) < len(by_meaning):
        return codes
    return codes if _ranks(by_meaning) == _ranks(codes) else None


def _keys_by_meaning(labels: list[Any]) -> list[Any] | None:
    if not any(isinstance(label, str) for label in labels):
        try:
            return _ranks(labels)
        except TypeError:
            return None
    texts = [str(label).strip().casefold() for label in labels]
    try:
        return [float(text) for text in texts]
    except ValueError:
        pass
    numbers = [_NUMBER.findall(text) for text in texts]
    if len({_NUMBER.sub("#", text) for text in texts}) == 1 and len(numbers[0]) == 1:
        return [int(found[0]) for found in numbers]
    words = [re.sub(r"[\W_]|test|wave", "", text) for text in texts]
    for sequence in _WORDS:
        if set(words) <= set(sequence):
            return [sequence.index(word) for word in words]
    return _dates(texts) if all(numbers) else None


def _dates(texts: list[str]) -> list[Any] | None:
    """Dates whose order is the same whether the day or the month comes first."""
    if not all(re.search(r"\d{4}", text) for text in texts):
        return None
    years = [re.findall(r"\d{4}", text)[0] for text in texts]
    if len(set(years)) == len(years):
        return years
    day_first = (False,) if texts[0].startswith(years[0]) else (False, True)
    try:
        orders = [_ranks([parse(text, dayfirst=x) for text in texts]) for x in day_first]
    except (ValueError, OverflowError, TypeError):
        return None
    return orders[0] if orders[0] == orders[-1] else None
