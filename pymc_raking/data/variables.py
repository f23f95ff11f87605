"""Decide whether a variable is discrete, and turn its values into numbers or level codes."""

import re
from collections import defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking._types import Array
from pymc_raking.errors import DataError, listing, warn

MAX_LEVELS = 200
_MAX_NUMBERS_AS_TEXT = 20
_LARGEST = 1e70  # fourth powers must not overflow
_MISSING_CODE = re.compile(r"-[1-9]|-?9+[5-9]|-?(77+|88+)")
_NUMBER = re.compile(r"[-+]?[$€£]?\s?[\d.,']*\d[\d.,']*(e[-+]?\d+)?\s?[%€]?", re.IGNORECASE)


def encode(name: str, values: pd.Series, discrete: bool) -> tuple[Array, tuple[Any, ...] | None]:
    """Numbers and `None`, or level codes and the levels. `values` has nothing missing."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if types.is_numeric_dtype(values.dtype) and not types.is_complex_dtype(values.dtype):
        numbers = _finite(name, values.to_numpy(float))
        if not discrete and ((numbers != 0) & (numbers != 1)).any():
            return _continuous(name, numbers), None
    codes, found = pd.factorize(values, sort=is_categorical)
    labels = [_label(name, label) for label in found]
    text = [label for label in labels if isinstance(label, str)]
    if text:
        if not discrete:
            _refuse_numbers_as_text(name, labels)
        labels = [str(label) for label in labels]
    else:
        numbers = _finite(name, np.array(labels, float))
        if not (discrete or is_categorical or set(labels) <= {0, 1}):
            return _continuous(name, numbers[codes]), None
    if len(labels) > MAX_LEVELS:
        raise DataError(
            f"{name!r} has {len(labels):,} levels, and the limit is {MAX_LEVELS}. If it is an id, "
            "leave it out; if it is a quantity, make it continuous; otherwise merge levels."
        )
    if text:
        _refuse_near_duplicates(name, labels)
    if is_categorical:
        return codes, tuple(labels)
    numeric_order = all(_is_number(label) for label in labels)
    order = np.argsort([float(x) for x in labels] if numeric_order else labels, kind="stable")
    return np.argsort(order)[codes], tuple(labels[k] for k in order)


def _label(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        return int(float(value)) if float(value).is_integer() else float(value)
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


def _continuous(name: str, numbers: Array) -> Array:
    """Warn about extreme values that look like codes for 'missing'."""
    lowest, highest = numbers.min(), numbers.max()
    ends = [x for x in (lowest, highest) if _MISSING_CODE.fullmatch(f"{x:.12g}")]
    if ends:
        distinct = np.unique(numbers)
        ordinary = [k for k, x in enumerate(distinct) if not _MISSING_CODE.fullmatch(f"{x:.12g}")]
        if ordinary:
            low, high = distinct[ordinary[0]], distinct[ordinary[-1]]
            reach = 3 * numbers[(numbers >= low) & (numbers <= high)].std()
            below = distinct < (max(low - reach, min(low - 1.5, -1.5)) if low >= 0 else low - reach)
            suspects = [int(x) for x in distinct[below | (distinct > high + reach)]]
            if suspects and reach > 0:
                warn(
                    f"{name!r} has the values {listing(suspects)}, far from the rest ({low:g} to "
                    f"{high:g}). If they mean 'missing', pass missing={{{name!r}: {suspects}}}."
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
    if numbers > _MAX_NUMBERS_AS_TEXT:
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
