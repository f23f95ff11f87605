"""Put wave labels in order, and select some of them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.data.reading.frames import as_names
from pymc_raking.data.reading.labels import Label, code_order
from pymc_raking.data.reading.missing import spellings
from pymc_raking.data.reading.times import number_in, readings
from pymc_raking.errors import DataError, listing, warn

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
        """The one rule of every layout. `None` if the labels have no order and none is given."""
        if given is not None and len(_places(labels, given)) == len(labels):
            return cls.in_order(labels, given)
        orders = [stated] if stated else _orders(labels)
        if given is not None:
            suiting = [x for x in orders if (own := _places(x, given)) == sorted(own)]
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
        """Of waves without labels. `given` labels them if it has one for each, or else selects."""
        positions, names = list(range(1, count + 1)), as_names(given)
        relabels = len(names) == count and any(_place(positions, x) is None for x in names)
        return cls.in_order(names if relabels else positions, given)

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
        for keys in readings([*self.labels, value]):
            if all(earlier < later for earlier, later in pairwise(keys[:-1])):
                return sum(key < keys[-1] for key in keys[:-1])
        return None

    def is_remote(self, value: Any) -> bool:
        """Whether a number lies so far after the last wave that it must be on another scale."""
        first, last, own = map(number_in, (self.labels[0], self.labels[-1], value))
        if first is None or last is None or own is None:
            return False
        spacing = abs(last - first) / (len(self.labels) - 1)
        return own - last > thresholds.REMOTE_WAVES * spacing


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
    """That of an ordered categorical, unless it merely follows a file's codes."""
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
