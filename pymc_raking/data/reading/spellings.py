"""Notice that two samples write one id or one level in different ways."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, warn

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
    """Of clusters or strata."""
    if pairs := _respelled(in_panel, in_fresh):
        warn(_in_two_ways(name, pairs, "the samples do not share them"))


def check_spelling_of_units(name: str, earlier: pd.Index, later: pd.Index, effect: str) -> bool:
    """Whether some are respelled. It is an error if no unit is then on both sides."""
    if not (pairs := _respelled(earlier, later)):
        return False
    message = _in_two_ways(name, pairs, effect)
    if not later.isin(earlier).any():
        raise DataError(f"There are no stayers. {message}")
    warn(message)
    return True


def warn_of_respelled_levels(name: str, levels: Sequence[str], samples: Iterable[Array]) -> None:
    """`samples` holds the level codes that each sample has."""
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
        pairs += [(first, level)] * (first != level)
    return pairs


def _resemble(first: str, second: str) -> bool:
    essences = _essence(first), _essence(second)
    numbers = [[piece for piece in essence if piece.isdigit()] for essence in essences]
    short, long = sorted(map("".join, essences), key=len)
    abbreviated = bool(short) and long.startswith(short)
    return numbers[0] == numbers[1] and (
        abbreviated or SequenceMatcher(None, short, long).ratio() >= thresholds.SIMILAR_SPELLING
    )
