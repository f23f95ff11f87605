"""What labels of waves say about time: numbers, years, dates, and words such as "baseline"."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import product, takewhile
from typing import Any

import numpy as np
from dateutil.parser import parse

from pymc_raking import thresholds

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
        return _of_numbers(numbers, written and all(_has_two_digits(x) for x in texts))
    if not any(isinstance(label, str) for label in labels):
        try:
            return [_ranks(labels)]
        except TypeError:
            return []
    words = [re.sub(r"[\W_]|test|wave", "", text) for text in texts]
    for sequence in _WORDS:
        if set(words) <= set(sequence):
            return [_ranks([sequence.index(word) for word in words])]
    return _of_dates(texts)


def distinctive_parts(names: Sequence[str]) -> list[str]:
    """The names without the words and numbers with which all of them begin, or end."""
    pieces = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]

    def shared(step: int) -> int:
        by_place = zip(*(own[::step] for own in pieces), strict=False)
        return len(list(takewhile(lambda place: len(set(place)) == 1, by_place)))

    start, end = shared(1), shared(-1)
    return ["".join(own[start : len(own) - end]) for own in pieces]


def number_in(label: Any) -> float | None:
    """A label's one number, such as the 2 of ``W2``."""
    numbers = _numbers([str(label)])
    return None if numbers is None else numbers[0]


def _ranks(keys: Sequence[Any]) -> list[int]:
    return [sum(bool(other < key) for other in keys) for key in keys]


def _has_two_digits(text: str) -> bool:
    return [len(digits) for digits in _NUMBER.findall(text)] == [2]


def _numbers(texts: list[str]) -> list[float] | None:
    """Those that the texts are, or that stand in one place of texts that are otherwise alike."""
    try:
        return [float(text) for text in texts]
    except ValueError:
        found = [_NUMBER.findall(text) for text in texts]
    if len({_NUMBER.sub("#", text) for text in texts}) == 1 and len(found[0]) == 1:
        return [int(digits) for (digits,) in found]
    return None


def _of_numbers(numbers: list[float], two_digits: bool) -> list[list[int]]:
    """One wide gap, as from 2 to 96, may mean that they are years across the turn of a century."""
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


def _of_dates(texts: list[str]) -> list[list[int]]:
    """Dates whose order is the same whether the day or the month comes first."""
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
