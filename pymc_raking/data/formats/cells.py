"""Rows of text as a typed frame: find the header, then decide what each column holds."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.data.formats.delimited import Row
from pymc_raking.errors import DataError, listing

_MISSING = re.compile(r"|\.[a-z]?|NA|N/A|n/a|#N/A|<NA>|NaN|nan|NULL")
_BOOLEANS = {"true": True, "false": False}
_OTHER_MARK = {".": ",", ",": "."}
_NUMBERS = {
    # No leading zeros: those are ids, which must stay as written.
    mark: re.compile(
        rf"[-+\u2212]?(?=\D?\d)(0|[1-9]\d*|[1-9]\d{{0,2}}([{other} \u00a0\u202f']\d{{3}})+)?"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}
_ROWS_TO_SEARCH = 200


def frame_from_rows(
    rows: Sequence[Row], missing: Sequence[Any], decimal: str | None, usual_decimal: str | None
) -> pd.DataFrame:
    """`usual_decimal` settles a number such as 1.234 when nothing else in the file does."""
    rows = [row for row in rows if any(row[1])]
    if len(rows) < 2:
        raise DataError("There is no table here. It needs a header row, and data below it.")
    start = _header_position(rows)
    (header_line, header), body = rows[start], rows[start + 1 :]
    named = max(k for k, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < named or any(cells[len(header) :]) or cells[:named] == header[:named]:
            fault = (
                "repeats the header"
                if cells[:named] == header[:named]
                else f"has {len(cells)} cells"
            )
            raise DataError(
                f"Line {line} {fault}, and the header on line {header_line} has {named}. "
                "Remove notes "
                "and cut-off rows, quote cells that contain the delimiter, or pass delimiter=."
            )
    columns = {}
    for k, name in enumerate(header):
        codes, texts = pd.factorize(
            np.array([row[k] if k < len(row) else "" for _, row in body], object)
        )
        if name in columns:
            raise DataError(f"Two columns are named {name!r}. Rename one.")
        if name or any(texts):
            declared = set(map(str, missing))
            kept = [
                None if _MISSING.fullmatch(text) or text in declared else text for text in texts
            ]
            columns[name or f"column {k + 1}"] = codes, kept

    readings = {name: _readings(texts, decimal) for name, (_, texts) in columns.items()}
    evidence = {mark for own in readings.values() if len(own) == 1 for mark in own}
    typed = {}
    for name, (codes, texts) in columns.items():
        values = _choose(name, texts, readings[name], evidence, usual_decimal)
        typed[name] = (
            pd.Series(values)
            .mask(pd.Series(values).isin(missing))
            .take(codes)
            .reset_index(drop=True)
        )
    return pd.DataFrame(typed)


def _header_position(rows: Sequence[Row]) -> int:
    """The first row that names every column; the first column may be an unnamed index."""
    head = [cells for _, cells in rows[:_ROWS_TO_SEARCH]]
    length = Counter(map(len, head)).most_common(1)[0][0]
    used = sorted(
        {k for cells in head if len(cells) == length for k, cell in enumerate(cells) if cell}
    )
    for position, cells in enumerate(head):
        filled = [k < len(cells) and bool(cells[k]) for k in used]
        if sum(filled) > len(used) / 2 + (len(used) > 2 and not all(filled[1:])) / 2 or filled == [
            False,
            True,
        ]:
            if all(_NUMBERS["."].fullmatch(cell) for cell in cells if cell):
                break
            return position
    raise DataError("No row names the columns. Put a header row above the data.")


def _readings(texts: Sequence[str | None], decimal: str | None) -> dict[str, list[Any]]:
    """The column as numbers, under each decimal mark that it allows."""
    readings = {}
    for mark in [decimal] if decimal else _NUMBERS:
        if all(text is None or _NUMBERS[mark].fullmatch(text) for text in texts):
            plain = str.maketrans(
                {mark: ".", "\u2212": "-"} | dict.fromkeys(f"{_OTHER_MARK[mark]} \u00a0\u202f'")
            )
            readings[mark] = [
                None if text is None else _number(text.translate(plain)) for text in texts
            ]
    return readings


def _number(text: str) -> float:
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def _choose(
    name: str,
    texts: list[str | None],
    readings: dict[str, list[Any]],
    evidence: set[str],
    usual: str | None,
) -> Any:
    if not readings:
        if all(text is None or text.lower() in _BOOLEANS for text in texts):
            return pd.array(
                [None if text is None else _BOOLEANS[text.lower()] for text in texts], "boolean"
            )
        return texts
    mark = next(iter(readings))
    if len(readings) == 2 and readings["."] != readings[","]:
        odd = [x for x, a, b in zip(texts, readings["."], readings[","], strict=True) if a != b]
        if len(evidence) != 1 and (usual is None or any("," in str(text) for text in odd)):
            raise DataError(
                f"In column {name!r}, {listing(odd, 2)} could hold a decimal mark or a thousands "
                "separator. Pass decimal='.' or decimal=','."
            )
        mark = next(iter(evidence)) if len(evidence) == 1 else "."
    numbers = readings[mark]
    if any(isinstance(x, int) and abs(x) >= 2**53 for x in numbers):
        return texts  # an id too long to survive as a float
    return np.array(numbers, int if all(isinstance(x, int) for x in numbers) else float)
