"""Numbers written as text, under either decimal mark."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pymc_raking.errors import DataError, listing, warn

#: Text, a workbook's own number, or nothing.
Cell = str | float | None
#: A column as numbers, under each decimal mark that it allows.
Readings = dict[str, list[Any]]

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
_CHOICES = re.compile(r"[1-9]\d?(,[1-9]\d?)*")


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or any(x.fullmatch(cell or "") for x in _NUMBERS.values())


def readings(cells: Sequence[Cell], decimal: str | None = None) -> Readings:
    found = {}
    for mark in [decimal] if decimal else _NUMBERS:
        if all(not isinstance(cell, str) or _NUMBERS[mark].fullmatch(cell) for cell in cells):
            plain = str.maketrans(
                {mark: ".", "\u2212": "-"} | dict.fromkeys(f"{_OTHER_MARK[mark]} \u00a0\u202f'")
            )
            found[mark] = [_number(x.translate(plain)) if isinstance(x, str) else x for x in cells]
    return found


def _number(text: str) -> float:
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def could_be_lists(cells: Sequence[Cell]) -> bool:
    """Whether every cell reads as the ticked boxes of a multiple choice, as ``1,3`` does."""
    lists = [str(cell) for cell in cells if cell is not None]
    return all(_CHOICES.fullmatch(x) and len(set(x.split(","))) > x.count(",") for x in lists)


class DecimalMarks:
    """Settles each column's mark: by its own cells, or else by the other columns and the format.

    `usual` is the mark that goes with the delimiter, if any does.
    """

    def __init__(
        self, columns: Mapping[str, Sequence[Cell]], decimal: str | None, usual: str | None
    ) -> None:
        self._columns, self._usual = columns, usual
        self._readings = {name: readings(cells, decimal) for name, cells in columns.items()}
        settled = {x: next(iter(own)) for x, own in self._readings.items() if len(own) == 1}
        #: Columns whose commas may be decimal marks, but prove nothing.
        self._doubtful = [
            name
            for name, mark in settled.items()
            if mark == "," and decimal is None and could_be_lists(columns[name])
        ]
        #: Each mark that some column proves, with such a column.
        self._proven = {mark: name for name, mark in settled.items() if name not in self._doubtful}

    def numbers(self, name: str) -> list[Any] | None:
        """The column as numbers, or `None` if it is text."""
        own = self._readings[name]
        if name in self._doubtful and "," not in self._proven:
            return None if self._usual == "." or "." in self._proven else own[","]
        if len(own) == 2 and own["."] != own[","]:
            return own[self._mark_from_elsewhere(name)]
        return next(iter(own.values()), None)

    def _mark_from_elsewhere(self, name: str) -> str:
        own = self._readings[name]
        cells = zip(self._columns[name], own["."], own[","], strict=True)
        odd = [str(cell) for cell, by_point, by_comma in cells if by_point != by_comma]
        written = "," if "," in odd[0] else "."
        doubt = (
            f"In column {name!r}, {listing(odd, 2)} could hold a decimal mark or a thousands "
            "separator"
        )
        remedy = "Pass decimal='.' or decimal=','."
        if len(self._proven) == 1:
            (mark,) = self._proven
            sure = mark == written or self._usual in (mark, None)
        elif written == "." and self._usual != ",":
            mark, sure = ".", self._usual == "." or not self._doubtful
        elif self._doubtful and not self._proven and self._usual != ".":
            mark, sure = ",", written == ","
        else:
            raise DataError(f"{doubt}. {remedy}")
        if not sure:
            warn(
                f"{doubt}, and the rest of the file does not settle it. It was read with "
                f"decimal={mark!r}. {remedy}"
            )
        return mark
