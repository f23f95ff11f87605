"""Turn one variable's values, from several frames, into numbers or level codes.

`stack` joins the frames' columns, with the levels in an order that suits all. `encode` decides
whether the variable is discrete. The rest notices where two samples spell one id or one level in
different ways.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from decimal import Decimal
from difflib import SequenceMatcher
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking import thresholds
from pymc_raking.common.arrays import (
    Array,
    merging_decimals,
    rounded,
    slices_of,
    without_float32_noise,
)
from pymc_raking.errors import DataError, is_real, listing, warn
from pymc_raking.files.frames import without_midnight
from pymc_raking.files.labels import (
    Label,
    code_order,
    distinct_values,
    labels_in,
    replaced,
    with_one_naming,
)
from pymc_raking.files.missing import warn_of_far_numbers, warn_of_nonresponse_labels
from pymc_raking.files.text import could_be_lists, readings

_LARGEST = 1e70  # fourth powers must not overflow
_NUMBER = re.compile(r"[-+]?[$€£]?\s?[\d.,']*\d[\d.,']*(e[-+]?\d+)?\s?[%€]?", re.IGNORECASE)


class Encoded(NamedTuple):
    """A variable as numbers, with the fields of its `Column`."""

    #: Numbers, or positions among the levels.
    values: Array
    levels: tuple[Any, ...] | None = None
    #: Whether the data gave the levels' order. If not, it is alphabetical or one file's alone.
    ordered: bool = True
    codes: tuple[float, ...] | None = None
    #: Whether they are numbers, other than 0 and 1, that were declared to be categories.
    categorical: bool = False


def as_numbers(name: str, values: pd.Series) -> pd.Series:
    """A column as numbers, if only its codes for "missing" had made it text."""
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


def encode(name: str, values: pd.Series, discrete: bool, sizes: Array) -> Encoded:
    """Code `values` that have nothing missing. They come in `sizes`, by imputation and wave."""
    values = _with_spans_as_labels(values)
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    is_number = types.is_numeric_dtype(values.dtype) and not types.is_complex_dtype(values.dtype)
    if is_number and not discrete:
        numbers = _finite(name, values.to_numpy(float))
        if ((numbers != 0) & (numbers != 1)).any():
            numbers = without_float32_noise(numbers)
            warn_of_far_numbers(name, _tallies(numbers, sizes))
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
        warn_of_far_numbers(name, _tallies_of_levels(numbers, codes, sizes))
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
        ordered, all_numbers = values.cat.ordered or not text, not (text or set(labels) <= {0, 1})
        return Encoded(codes, tuple(labels), ordered, _file_codes(found), all_numbers)
    numeric_order = all(_is_number(label) for label in labels)
    order = np.argsort([float(x) for x in labels] if numeric_order else labels, kind="stable")
    return Encoded(np.argsort(order).take(codes), tuple(labels[k] for k in order), numeric_order)


def _by_wave(values: Array, sizes: Array) -> list[list[Array]]:
    """Each wave's values, in a piece for each imputation."""
    pieces, waves = [values[part] for part in slices_of(sizes.ravel())], sizes.shape[1]
    return [pieces[wave::waves] for wave in range(waves)]


def _tallies(numbers: Array, sizes: Array) -> list[tuple[Array, Array]]:
    """The sorted values with their counts: in all waves, and then in each if there are several."""
    by_wave = map(np.concatenate, _by_wave(numbers, sizes)) if sizes.shape[1] > 1 else ()
    return [np.unique(x, return_counts=True) for x in (numbers, *by_wave) if len(x)]


def _tallies_of_levels(levels: Array, codes: Array, sizes: Array) -> list[tuple[Array, Array]]:
    """As `_tallies` of ``levels[codes]``, without sorting everyone's answers."""
    distinct, position = np.unique(levels, return_inverse=True)
    by_wave = [
        np.bincount(position, sum(np.bincount(x, minlength=len(levels)) for x in pieces))
        for pieces in _by_wave(codes, sizes)
    ]
    rows = np.array([sum(by_wave), *(by_wave if len(by_wave) > 1 else ())], int)
    return [(distinct[row > 0], row[row > 0]) for row in rows if row.any()]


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
    return values.cat.rename_categories(without_midnight)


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


def stack(name: str, parts: Sequence[pd.Series]) -> pd.Series:
    """Several frames' columns as one, matched by label, and `ordered` if they settle an order."""
    parts = with_one_naming(name, parts)
    if not any(_is_categorical(part) or labels_in(part) for part in parts):
        return _stack_plain(parts)
    used = dict.fromkeys(value for part in parts for value in distinct_values(part))
    levels, settled = _level_order(parts, list(used))
    dtype = pd.CategoricalDtype(pd.Index(levels, dtype=object), settled)
    codes = []
    for part in parts:  # only each part's distinct values are looked up
        positions, distinct = pd.factorize(part)
        among_levels = dtype.categories.get_indexer(pd.Index(list(distinct), dtype=object))
        codes.append(np.r_[among_levels, -1].take(positions))
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), dtype=dtype))


def _is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _stack_plain(parts: Sequence[pd.Series]) -> pd.Series:
    filled = [part.dtype for part in parts if part.notna().any()]
    if len(set(filled)) == 1 and all(part.dtype == filled[0] for part in parts):
        return pd.concat(parts, ignore_index=True)
    numeric = all(types.is_numeric_dtype(x) and not types.is_bool_dtype(x) for x in filled)
    return pd.concat([x.astype(float if numeric else object) for x in parts], ignore_index=True)


def _level_order(parts: Sequence[pd.Series], used: list[Any]) -> tuple[list[Any], bool]:
    """An order of the levels, and whether the data settle it."""
    categoricals = [part.cat for part in parts if _is_categorical(part)]
    # ``astype("category")`` sorts its categories, which says nothing of their meaning.
    stated = [
        list(x.categories) for x in categoricals if x.ordered or not _is_sorted(list(x.categories))
    ]
    levels, settled = _merged(stated, used)
    labels = [label for part in parts for label in labels_in(part)]
    if labels and not settled:
        by_codes, settled = _merged([*stated, *_file_orders(labels)], used)
        levels = by_codes if settled else levels
    if not stated and not settled:
        levels = _merged([list(x.categories) for x in categoricals], used)[0]
    return levels, settled


def _is_sorted(levels: list[Any]) -> bool:
    return all(isinstance(x, str) for x in levels) and levels == sorted(levels)


def _file_orders(labels: Sequence[Label]) -> list[list[Any]]:
    """The order of the codes, if all files agree on them; otherwise each file's own."""
    code_of = {label: label.code for label in labels}
    if len(set(code_of.values())) == len(code_of) and all(code_of[x] == x.code for x in labels):
        return [code_order(code_of)]
    codebooks = {id(label.codebook): label.codebook for label in labels}.values()
    return [
        code_order(Label(x.strip(), code, {}) for code, x in book.items()) for book in codebooks
    ]


def _merged(orders: Sequence[list[Any]], used: list[Any]) -> tuple[list[Any], bool]:
    """An order of `used` that contradicts none of `orders`, and whether it is the only one."""
    original = {level: level for level in used}
    orders = [[original[x] for x in order if x in original] for order in orders]
    first_seen = list(dict.fromkeys([*(x for order in orders for x in order), *used]))
    neighbours = dict.fromkeys(pair for order in orders for pair in pairwise(order))
    sorter: TopologicalSorter[Any] = TopologicalSorter({x: () for order in orders for x in order})
    for lower, higher in neighbours:
        sorter.add(higher, lower)
    try:
        levels = list(dict.fromkeys([*sorter.static_order(), *used]))
    except CycleError:
        return first_seen, False
    return levels, all(pair in neighbours for pair in pairwise(levels))


_WHOLE_NUMBER = re.compile(r"(-?)0*(\d+)(\.0*)?")
_PIECES = re.compile(r"\d+|[^\W\d_]+")


def _essence(value: Any) -> tuple[Any, ...]:
    """The letters and numbers, without case, accents, punctuation or leading zeros."""
    if isinstance(value, tuple):
        return tuple(map(_essence, value))
    text = str(value).strip()
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return (whole[1] + whole[2],)
    if not text.isascii():
        text = "".join(
            x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x)
        )
    pieces = _PIECES.findall(text.casefold())
    return tuple(piece.lstrip("0") or "0" for piece in pieces)


def _examples(pairs: Sequence[tuple[Any, Any]]) -> str:
    plain = [[x.item() if isinstance(x, np.generic) else x for x in pair] for pair in pairs[:3]]
    return "; ".join(f"{first!r} and {second!r}" for first, second in plain)


def _respelled(earlier: pd.Index, later: pd.Index) -> list[tuple[Any, Any]]:
    """The ids of each side that the other has only in another spelling."""
    if types.is_numeric_dtype(earlier.dtype) and types.is_numeric_dtype(later.dtype):
        return []
    unmatched = {_essence(x): x for x in earlier[~earlier.isin(later)]}
    others = later[~later.isin(earlier)] if unmatched else ()
    return [(unmatched[key], x) for x in others if (key := _essence(x)) in unmatched]


def _in_two_ways(name: str, pairs: Sequence[tuple[Any, Any]], effect: str) -> str:
    return (
        f"{len(pairs)} values of {name!r} seem to be written in two ways, such as "
        f"{_examples(pairs)}. They count as different, so {effect}. If they are the same, write "
        "them alike."
    )


def warn_of_respelled_labels(name: str, in_panel: pd.Index, in_fresh: pd.Index) -> None:
    """Warn of clusters or strata that the samples spell differently."""
    if pairs := _respelled(in_panel, in_fresh):
        warn(_in_two_ways(name, pairs, "the samples do not share them"))


def check_spelling_of_units(name: str, earlier: pd.Index, later: pd.Index, effect: str) -> bool:
    """Whether some ids are spelled in two ways. If no unit then matches, that is an error."""
    if not (pairs := _respelled(earlier, later)):
        return False
    message = _in_two_ways(name, pairs, effect)
    if not later.isin(earlier).any():
        raise DataError(f"There are no stayers. {message}")
    warn(message)
    return True


def warn_of_respelled_levels(name: str, levels: Sequence[str], samples: Iterable[Array]) -> None:
    """Warn of levels that may be one, spelled two ways. `samples` has each one's codes."""
    counts = [np.bincount(codes, minlength=len(levels)) for codes in samples if len(codes)]
    pairs = _look_alikes(levels)
    for first, second in combinations(counts, 2):
        only_first = np.flatnonzero((first > 0) & (second == 0)).tolist()
        only_second = np.flatnonzero((second > 0) & (first == 0)).tolist()
        people = {
            (levels[i], levels[j]): min(first[i], second[j])
            for i, j in product(only_first, only_second)
        }
        similar = [pair for pair in people if _resemble(*pair)]
        pairs += similar or [
            pair for pair, count in people.items() if count >= thresholds.MANY_ON_A_LEVEL
        ]
    if pairs:
        distinct: Mapping[Any, tuple[str, str]] = {frozenset(pair): pair for pair in pairs}
        warn(
            f"{name!r} has levels that may be one level written in two ways: "
            f"{_examples(list(distinct.values()))}. They count as different, so people would seem "
            "to move between them. If they are the same, write them alike."
        )


def _look_alikes(levels: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs that differ only in how Unicode spells them, or by characters that do not show."""
    first_spelling: dict[str, str] = {}
    pairs = []
    for level in levels:
        shown = [
            x for x in unicodedata.normalize("NFKC", level) if unicodedata.category(x)[0] != "C"
        ]
        first = first_spelling.setdefault("".join(shown).replace("\u2019", "'"), level)
        if first != level:
            pairs.append((first, level))
    return pairs


def _resemble(first: str, second: str) -> bool:
    essences = _essence(first), _essence(second)
    numbers = [[piece for piece in essence if piece.isdigit()] for essence in essences]
    short, long = sorted(map("".join, essences), key=len)
    abbreviated = bool(short) and long.startswith(short)
    return numbers[0] == numbers[1] and (
        abbreviated or SequenceMatcher(None, short, long).ratio() >= thresholds.SIMILAR_SPELLING
    )
