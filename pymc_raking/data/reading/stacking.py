"""One variable's columns from several frames as one, with its levels in an order that suits all."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import pandas as pd
from pandas.api import types

from pymc_raking.data.reading.labels import (
    Label,
    code_order,
    distinct_values,
    labels_in,
    with_one_naming,
)


def stack(name: str, parts: Sequence[pd.Series]) -> pd.Series:
    """Categories are matched by label. The result is `ordered` if the parts settle an order."""
    parts = with_one_naming(name, parts)
    if not any(_is_categorical(part) or labels_in(part) for part in parts):
        return _stack_plain(parts)
    used = dict.fromkeys(value for part in parts for value in distinct_values(part))
    levels, settled = _level_order(parts, list(used))
    joined = pd.concat([part.astype(object) for part in parts], ignore_index=True)
    return joined.astype(pd.CategoricalDtype(pd.Index(levels, dtype=object), settled))


def _is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _stack_plain(parts: Sequence[pd.Series]) -> pd.Series:
    filled = [part.dtype for part in parts if part.notna().any()]
    if len(set(filled)) == 1 and all(part.dtype == filled[0] for part in parts):
        return pd.concat(parts, ignore_index=True)
    numeric = all(types.is_numeric_dtype(x) and not types.is_bool_dtype(x) for x in filled)
    return pd.concat([x.astype(float if numeric else object) for x in parts], ignore_index=True)


def _level_order(parts: Sequence[pd.Series], used: list[Any]) -> tuple[list[Any], bool]:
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
    return [code_order(Label(x.strip(), code, {}) for code, x in own.items()) for own in codebooks]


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
