"""Rows of cells as a typed frame."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.data.formats.delimited import Row
from pymc_raking.data.formats.header import header_position
from pymc_raking.data.formats.numbers import Cell, DecimalMarks
from pymc_raking.data.reading.foreign import LARGEST_EXACT
from pymc_raking.data.reading.missing import ALWAYS_MISSING, MissingCodes
from pymc_raking.errors import DataError, warn

_DOTTED = re.compile(r"\d+\.[1-9]\d*")
_NAME_OF_ID = re.compile(r"(?i:(^|[\W_]|^p|hh|case|person|resp|unit)id($|[\W_]))|[a-z]I[dD]$")
_BOOLEANS = {"true": True, "false": False}


def frame_from_rows(
    rows: Sequence[Row], missing: MissingCodes, decimal: str | None, usual_decimal: str | None
) -> pd.DataFrame:
    """`usual_decimal` is the mark that goes with the format, if any does."""
    rows = [row for row in rows if any(row[1])]
    if len(rows) < 2:
        raise DataError("There is no table here. It needs a header row, and data below it.")
    start = header_position(rows)
    header, body = rows[start][1], rows[start + 1 :]
    _require_even_rows(rows[start], body)
    positions, distinct = {}, {}
    for k, title in enumerate(header):
        column = np.array([cells[k] if k < len(cells) else "" for _, cells in body], object)
        name = str(title) or f"column {k + 1}"
        if name in distinct:
            raise DataError(f"Two columns are named {name!r}. Rename one.")
        if title or any(column):
            positions[name], cells = pd.factorize(column)
            distinct[name] = _without_missing(name, cells, missing)
    marks, typed = DecimalMarks(distinct, decimal, usual_decimal), {}
    for name, own in distinct.items():
        numbers = None if _are_dotted_ids(name, own) else marks.numbers(name)
        values = pd.Series(_typed(own, numbers))
        values = missing.mask(name, values, maybe_id=True)
        typed[name] = values.take(positions[name]).reset_index(drop=True)
    return pd.DataFrame(typed)


def _require_even_rows(header_row: Row, body: Sequence[Row]) -> None:
    header_line, header = header_row
    named = max(k for k, name in enumerate(header) if name) + 1
    for line, cells in body:
        repeated = cells[:named] == header[:named]
        if repeated or len(cells) < named or any(cells[len(header) :]):
            fault = "repeats the header" if repeated else f"has {len(cells)} cells"
            raise DataError(
                f"Line {line} {fault}, and the header on line {header_line} has {named}. Remove "
                "notes and cut-off rows, quote cells that contain the delimiter, or pass "
                "delimiter=."
            )


def _without_missing(name: str, cells: Sequence[Any], missing: MissingCodes) -> list[Cell]:
    """Before the column is typed, since one word would make it text."""
    kept = missing.mask(name, pd.Series(cells, dtype=object), maybe_id=True)
    return [None if pd.isna(x) or ALWAYS_MISSING.fullmatch(str(x)) else x for x in kept]


def _are_dotted_ids(name: str, cells: Sequence[Cell]) -> bool:
    """Whether they read household.person, so that as a number person 10 would be person 1."""
    texts = [cell for cell in cells if cell is not None]
    if not all(isinstance(x, str) and _DOTTED.fullmatch(x) for x in texts):
        return False
    written = set(map(str, texts))
    tens = sorted(x for x in written if x.endswith("0"))
    if _NAME_OF_ID.search(name):
        return bool(tens) and len({len(x.partition(".")[2]) for x in written}) > 1
    if clashing := [x for x in tens if x.rstrip("0") in written]:
        warn(
            f"{name!r} has both {clashing[0].rstrip('0')} and {clashing[0]}, so it was read as "
            "text, as an id would be. If it is a quantity, convert it with pd.to_numeric."
        )
    return bool(clashing)


def _typed(cells: Sequence[Cell], numbers: list[Any] | None) -> Any:
    # So long a whole number is an id, which would not survive as a float.
    long = any(isinstance(x, int) and abs(x) >= LARGEST_EXACT for x in numbers or ())
    if numbers is not None and not long:
        return np.array(numbers, int if all(isinstance(x, int) for x in numbers) else float)
    texts = [None if cell is None else str(cell) for cell in cells]
    if all(text is None or text.lower() in _BOOLEANS for text in texts):
        return pd.array([None if x is None else _BOOLEANS[x.lower()] for x in texts], "boolean")
    return texts
