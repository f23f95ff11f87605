"""Decide which of two wave labels comes first."""

import operator
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from dateutil.parser import parse

from pymc_raking.data.frames import as_names
from pymc_raking.data.labels import Label, code_order
from pymc_raking.data.missing import spellings
from pymc_raking.errors import DataError, listing

_WORDS = [
    ("pre", "post"),
    ("before", "after"),
    ("first", "second"),
    ("one", "two"),
    ("baseline", "followup"),
    ("baseline", "endline"),
]
_NUMBER = re.compile(r"\d+")


def order_waves(values: pd.Series, given: Sequence[Any] | None) -> tuple[Any, Any]:
    """The two labels of a wave column, earlier first."""
    labels = list(values.unique())
    if len(labels) != 2:
        remedy = "Keep the rows of two waves" if len(labels) > 2 else "Add the other wave's rows"
        raise DataError(
            f"Column {values.name!r} has {len(labels)} waves ({listing(labels)}), but two are "
            f"needed. {remedy}, with one label for each wave."
        )
    keys = _given_order(labels, given) if given is not None else _sort_keys(values, labels)
    if keys is None or keys[0] == keys[1]:
        raise DataError(
            f"The order of the waves {listing(labels)} in column {values.name!r} is ambiguous. "
            f"Pass waves=(earlier, later)."
        )
    first, second = labels
    return (first, second) if keys[0] < keys[1] else (second, first)


def _given_order(labels: list[Any], given: Sequence[Any]) -> list[int]:
    wanted = as_names(given)
    for same in (
        operator.eq,
        lambda x, y: str(x) == str(y),
        lambda x, y: spellings(x) & spellings(y),
    ):
        places = [[k for k, x in enumerate(wanted) if same(label, x)] for label in labels]
        if len(wanted) == 2 and sorted(places) == [[0], [1]]:
            return [place[0] for place in places]
    raise DataError(f"waves={given!r} must list the two waves of the data, {listing(labels)}.")


def _sort_keys(values: pd.Series, labels: list[Any]) -> list[Any] | None:
    order = None
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        order = [x for x in values.cat.categories if x in labels]
    from_file = all(isinstance(label, Label) for label in labels)
    if from_file and order in (None, code_order(labels)):
        return _keys_of_file_labels(labels)
    return [order.index(label) for label in labels] if order else _keys_by_meaning(labels)


def _keys_of_file_labels(labels: list[Label]) -> list[Any] | None:
    """Their codes, unless the labels say otherwise: Stata's `encode` puts "post" before "pre"."""
    by_meaning, codes = _keys_by_meaning(labels), [label.code for label in labels]
    if codes[0] == codes[1] or isinstance(codes[0], str):
        return by_meaning or codes
    if by_meaning is None or by_meaning[0] == by_meaning[1]:
        return codes
    return codes if (by_meaning[0] > by_meaning[1]) == (codes[0] > codes[1]) else None


def _keys_by_meaning(labels: list[Any]) -> list[Any] | None:
    if not any(isinstance(label, str) for label in labels):
        try:
            return [labels[1] < labels[0], labels[0] < labels[1]]
        except TypeError:
            return None
    texts = [str(label).strip().casefold() for label in labels]
    try:
        return [float(text) for text in texts]
    except ValueError:
        pass
    numbers = [_NUMBER.findall(text) for text in texts]
    same_pattern = _NUMBER.sub("#", texts[0]) == _NUMBER.sub("#", texts[1])
    if same_pattern and len(numbers[0]) == 1:
        return [int(found[0]) for found in numbers]
    words = [re.sub(r"[\W_]|test|wave", "", text) for text in texts]
    for pair in _WORDS:
        if set(words) == set(pair):
            return [pair.index(word) for word in words]
    return _dates(texts) if all(numbers) else None


def _dates(texts: list[str]) -> list[Any] | None:
    """Dates whose order is the same whether the day or the month comes first."""
    if not all(re.search(r"\d{4}", text) for text in texts):
        return None
    years = [re.findall(r"\d{4}", text)[0] for text in texts]
    if years[0] != years[1]:
        return years
    day_first = (False,) if texts[0].startswith(years[0]) else (False, True)
    try:
        orders = {parse(texts[0], dayfirst=x) < parse(texts[1], dayfirst=x) for x in day_first}
    except (ValueError, OverflowError, TypeError):
        return None
    return None if len(orders) > 1 else [0, 1] if orders.pop() else [1, 0]
