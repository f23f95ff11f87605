"""Decide whether a variable is discrete, and turn its values into numbers or level codes."""

import re
from collections import defaultdict
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import merging_decimals, rounded, without_float32_noise
from pymc_raking.data.formats.numbers import could_be_lists, readings
from pymc_raking.data.reading.far_codes import warn_of_far_numbers, warn_of_nonresponse_labels
from pymc_raking.data.reading.labels import distinct_values, replaced
from pymc_raking.errors import DataError, is_real, listing, warn

_LARGEST = 1e70  # fourth powers must not overflow
_NUMBER = re.compile(r"[-+]?[$€£]?\s?[\d.,']*\d[\d.,']*(e[-+]?\d+)?\s?[%€]?", re.IGNORECASE)


class Encoded(NamedTuple):
    #: Numbers, or positions among the levels.
    values: Array
    levels: tuple[Any, ...] | None = None
    #: Whether the data gave the levels' order. If not, it is alphabetical or one file's alone.
    ordered: bool = True
    codes: tuple[float, ...] | None = None
    #: Whether they are numbers, other than 0 and 1, that were declared to be categories.
    categorical: bool = False


def as_numbers(name: str, values: pd.Series) -> pd.Series:
    """A column that only its codes for "missing" had made text. Any other stays as it is."""
    texts = [x for x in distinct_values(values) if isinstance(x, str)]
    by_mark = readings(texts)
    if len(by_mark) == 2 and by_mark["."] != by_mark[","]:
        warn(
            f"{name!r} is text, and {listing(texts, 2)} could hold a decimal mark or a thousands "
            "separator. Declare its missing codes in read_table, which can tell."
        )
    elif list(by_mark) == [","] and not could_be_lists(texts):
        values = replaced(values, dict(zip(texts, by_mark[","], strict=True)))
    try:
        return pd.to_numeric(values.astype(object)) if texts else values
    except (ValueError, TypeError):
        return values


def encode(name: str, values: pd.Series, discrete: bool, waves: Array) -> Encoded:
    """`values` has nothing missing, and `waves` says in which wave each was given."""
    values = _with_spans_as_labels(values)
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if types.is_numeric_dtype(values.dtype) and not types.is_complex_dtype(values.dtype):
        numbers = without_float32_noise(_finite(name, values.to_numpy(float)))
        if not discrete and ((numbers != 0) & (numbers != 1)).any():
            warn_of_far_numbers(name, numbers, waves)
            return Encoded(numbers)
    codes, found = pd.factorize(values, sort=is_categorical)
    labels = [_label(name, label) for label in found]
    text = [label for label in labels if isinstance(label, str)]
    if text:
        if not discrete:
            _refuse_numbers_as_text(name, list(found))
            warn_of_nonresponse_labels(name, list(found))
        labels = [str(label) for label in labels]
    else:
        numbers = without_float32_noise(_finite(name, np.array(labels, float)))
        warn_of_far_numbers(name, numbers[codes], waves)
        if not (discrete or is_categorical or set(labels) <= {0, 1}):
            return Encoded(numbers[codes])
        if any(isinstance(label, float) for label in labels):
            merged, found = pd.factorize(rounded(numbers, merging_decimals(numbers)))
            codes, labels = merged[codes], [_label(name, label) for label in found]
    if len(labels) > thresholds.MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(labels):,} levels, and the limit is {thresholds.MOST_LEVELS}. "
            "If it is an id, leave it out; if it is a quantity, make it continuous; otherwise "
            "merge levels."
        )
    if text:
        _refuse_near_duplicates(name, labels)
    if is_categorical:
        ordered, of_numbers = values.cat.ordered or not text, not (text or set(labels) <= {0, 1})
        return Encoded(codes, tuple(labels), ordered, _file_codes(found), of_numbers)
    numeric_order = all(_is_number(label) for label in labels)
    order = np.argsort([float(x) for x in labels] if numeric_order else labels, kind="stable")
    return Encoded(np.argsort(order)[codes], tuple(labels[k] for k in order), numeric_order)


def _with_spans_as_labels(values: pd.Series) -> pd.Series:
    """The intervals of ``pd.cut``, and dates that are categories, as text in their own order."""
    if isinstance(values.iloc[0], pd.Interval):
        values = values.astype("category")
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    levels = list(values.cat.categories)
    spans = pd.Interval | pd.Period | date | timedelta
    if not any(isinstance(level, spans) for level in levels):
        return values
    if not values.cat.ordered and len(set(map(type, levels))) == 1:
        values = values.cat.reorder_categories(sorted(levels), ordered=True)
    return values.cat.rename_categories(lambda x: str(x).removesuffix(" 00:00:00"))


def _file_codes(levels: Any) -> tuple[float, ...] | None:
    codes: list[Any] = [getattr(level, "code", None) for level in levels]
    usable = all(map(is_real, codes)) and len(set(codes)) == len(codes)
    return tuple(map(float, codes)) if usable else None


def _label(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if is_real(value) or isinstance(value, Decimal):
        return int(value) if float(value).is_integer() else float(value)
    raise DataError(
        f"{name!r} holds {type(value).__name__} values, such as {value!r}. "
        "Convert it to numbers or text."
    )


def _is_number(label: Any) -> bool:
    try:
        return bool(np.isfinite(float(label)))
    except ValueError:
        return False


def _finite(name: str, numbers: Array) -> Array:
    if not (np.abs(numbers) < _LARGEST).all():
        raise DataError(
            f"{name!r} has infinite or huge values. Recode them as missing, or rescale."
        )
    return numbers


def _refuse_numbers_as_text(name: str, labels: list[Any]) -> None:
    words = [x for x in labels if isinstance(x, str) and not _NUMBER.fullmatch(x.strip())]
    numbers = len(labels) - len(words)
    if words and numbers > len(words):
        raise DataError(
            f"{name!r} has {listing(words)} among numbers. Recode those values "
            "(read_table(labels=False) keeps a file's codes), declare them with "
            f"missing=, or pass discrete=[{name!r}] to make every value a level."
        )
    if numbers > thresholds.MOST_NUMBERS_AS_TEXT:
        odd = [x for x in labels if not _is_number(x)] or labels
        raise DataError(
            f"{name!r} holds numbers stored as text, such as {listing(odd, 3)}. Convert it with "
            f"pd.to_numeric, or pass discrete=[{name!r}] to make every value a level."
        )


def _refuse_near_duplicates(name: str, labels: list[str]) -> None:
    spellings = defaultdict(list)
    for label in labels:
        spellings[" ".join(label.casefold().split())].append(label)
    clashes = [label for group in spellings.values() if len(group) > 1 for label in group]
    if clashes:
        raise DataError(
            f"{name!r} has labels that differ only in case, spacing or type: {listing(clashes)}. "
            "Spell each level one way."
        )
