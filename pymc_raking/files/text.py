"""Read a delimited text file, or a workbook's cells, as a typed frame.

The stages come in order. `read_rows` decodes the bytes and splits them into cells. `DecimalMarks`
reads numbers under either decimal mark. `header_position` finds the row of names below any title,
and `frame_from_rows` puts those together.
"""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.errors import DataError, listing, warn
from pymc_raking.files.frames import LARGEST_EXACT
from pymc_raking.files.missing import ALWAYS_MISSING, MissingCodes

#: A row's line number and its cells. Only a workbook has cells that are numbers already.
Row = tuple[int, Sequence[str | float]]

_DELIMITERS = ("\t", ";", ",", "|")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ROWS_TO_SNIFF = 200
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"


def read_rows(file: Path, encoding: str | None, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that have any content, and the delimiter."""
    raw = file.read_bytes()
    text = _decode(
        gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, encoding, file.name
    )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    _refuse_nul(text)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _regularity(text, candidate))
    rows = list(_rows(text, delimiter))
    _warn_of_swallowed_rows(rows, delimiter)
    return rows, delimiter


def trimmed(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.strip().strip(_INVISIBLE).strip()


def _refuse_nul(text: str) -> None:
    if (position := text.find("\0")) >= 0:
        line = len(re.findall(r"\r\n?|\n", text[:position])) + 1
        raise DataError(
            f"Line {line} has a NUL byte, so this is damaged or not a text file. Remove the byte, "
            "or give the file the extension of its format, such as .xlsx or .dta."
        )


def _warn_of_swallowed_rows(rows: Sequence[Row], delimiter: str) -> None:
    """Warn where two stray quotes seem to have made one cell of the rows between them."""
    for (line, cells), (next_line, _) in pairwise([*rows, (0, ())]):
        if next_line != line + 1:
            for cell in map(str, cells):
                lines = cell.splitlines()
                if (
                    len(lines) > 1
                    and cell.count(delimiter) >= (len(lines) - 1) * (len(cells) - 1) > 0
                ):
                    warn(
                        f"A quoted cell on line {line} runs over {len(lines)} lines that look like "
                        "rows of their own. If they are, remove the stray quotes."
                    )
                    return


def _decode(raw: bytes, encoding: str | None, name: str) -> str:
    """A file's text: by the given encoding, a byte order mark, UTF-8, or else Windows-1252."""
    head = raw[:4000]
    encoding = encoding or next(
        (codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None
    )
    for offset, codec in enumerate(("utf-16-be", "utf-16-le")):
        if encoding is None and head[offset::2].count(0) > len(head) / 4:
            encoding = codec
    if encoding is None:
        _refuse_nul(head.decode("latin-1"))
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        mixed = not raw.decode("utf-8", "ignore").isascii()
        if encoding or mixed or set(raw) & set(b"\x81\x8d\x8f\x90\x9d"):
            raise DataError(
                f"Line {line} is not valid {encoding or 'UTF-8'}, at byte {raw[error.start]:#04x}. "
                "Name the right encoding=."
            ) from None
        example = raw[max(error.start - 8, 0) : error.start + 8].decode("cp1252")
        warn(
            f"{name} is not UTF-8, and was read as Windows-1252 (line {line}: {example!r}). "
            "Pass encoding='cp1252' to confirm that, or name another."
        )
        return raw.decode("cp1252")


def _rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    if strict and '" ' in text:  # spaces after a closing quote are padding, not a fault
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for row in reader:
            cells = [trimmed(cell) for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"Line {line} has a stray or unclosed quote ({error}). Mend it."
            ) from None


def _regularity(text: str, delimiter: str) -> int:
    """How many rows share the commonest number of cells, if that is more than one."""
    rows = islice(_rows(text[:500_000], delimiter, strict=False), _ROWS_TO_SNIFF)
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(widths.values(), default=0)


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
    """The cells as numbers, under each decimal mark that suits them all."""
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
        settled = {
            x: next(iter(by_mark)) for x, by_mark in self._readings.items() if len(by_mark) == 1
        }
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
        by_mark = self._readings[name]
        if name in self._doubtful and "," not in self._proven:
            return None if self._usual == "." or "." in self._proven else by_mark[","]
        if len(by_mark) == 2 and by_mark["."] != by_mark[","]:
            return by_mark[self._mark_from_elsewhere(name)]
        return next(iter(by_mark.values()), None)

    def _mark_from_elsewhere(self, name: str) -> str:
        """The decimal mark of a column that suits both, from the rest of the file."""
        by_mark = self._readings[name]
        cells = zip(self._columns[name], by_mark["."], by_mark[","], strict=True)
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


_ROWS_TO_SEARCH = 200
_YEAR = re.compile(r"(19|20)\d\d")

SheetCells = Sequence[str | float]


def header_position(rows: Sequence[Row]) -> int:
    """The first row that names most columns or, if that holds data, the names above it."""
    head = [cells for _, cells in rows[:_ROWS_TO_SEARCH]]
    width = Counter(map(len, head)).most_common(1)[0][0]
    body = [cells for cells in head if len(cells) == width]
    used = sorted({k for cells in body for k, cell in enumerate(cells) if cell})
    full = next((k for k, cells in enumerate(head) if _fills_most(cells, used)), None)
    if full is not None:
        below = [cells for cells in head[full + 1 :] if len(cells) == width]
        if not _looks_like_data(head[full], below):
            above = [cells for cells in head[:full] if len(cells) == width]
            if any(map(_could_be_names, above)) and not _is_surely_names(head[full], below):
                _warn_of_doubt(rows[full], "the names may be in a line above it")
            return full
        for position in range(full - 1, -1, -1):
            if len(head[position]) == width and not _looks_like_data(head[position], below):
                if sum(map(bool, head[position])) == 1:
                    _warn_of_doubt(rows[position], "it may be a title")
                return position
        if not all(is_number(cell) for cell in head[full] if cell):
            _warn_of_doubt(rows[full], "it looks like a row of data")
            return full
    raise DataError("No row names the columns. Put a header row above the data.")


def _warn_of_doubt(row: Row, doubt: str) -> None:
    line, cells = row
    warn(
        f"Line {line} ({listing(filter(None, cells), 4)}) was taken as the header, but {doubt}. "
        "Give every column a name in the row above the data."
    )


def _fills_most(cells: SheetCells, used: Sequence[int]) -> bool:
    """Whether a row fills most of the columns in use. The first may be an unnamed index."""
    filled = [k < len(cells) and bool(cells[k]) for k in used]
    gap_after_first = len(used) > 2 and not all(filled[1:])
    return 2 * sum(filled) > len(used) + gap_after_first or filled == [False, True]


def _is_blank(cell: str | float) -> bool:
    return isinstance(cell, str) and bool(ALWAYS_MISSING.fullmatch(cell))


def _is_numeric(cell: str | float) -> bool:
    return is_number(cell) or str(cell).isdigit()


def _looks_like_data(cells: SheetCells, below: Sequence[SheetCells]) -> bool:
    """Whether no word stands above a column of numbers, and some cell is like those below."""
    numbers, recurs = [], False
    for cell, column in zip(cells, zip(*below, strict=True), strict=False):
        values = [value for value in column if not _is_blank(value)]
        if _is_blank(cell):
            continue
        if _is_numeric(cell):
            numbers.append(str(cell))
        elif 2 * sum(map(_is_numeric, values)) > len(values):
            return False
        recurs |= cell in values
    if len(numbers) == sum(not _is_blank(cell) for cell in cells):
        return True
    return recurs or (bool(numbers) and not _name_waves(numbers))


def _could_be_names(cells: SheetCells) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and not any(map(_is_numeric, filled))


def _is_surely_names(cells: SheetCells, below: Sequence[SheetCells]) -> bool:
    """Whether a row has no numbers but those of waves, while the rows under it have some."""
    numbers = [str(cell) for cell in cells if _is_numeric(cell)]
    return _name_waves(numbers) and any(_is_numeric(cell) for row in below for cell in row)


def _name_waves(numbers: Sequence[str]) -> bool:
    """Whether these numbers are years, or 1, 2, 3, as a wide file's columns may be called."""
    if all(_YEAR.fullmatch(number) for number in numbers):
        return all(earlier < later for earlier, later in pairwise(numbers))
    return len(numbers) > 1 and list(numbers) == [str(k + 1) for k in range(len(numbers))]


_DOTTED = re.compile(r"\d+\.[1-9]\d*")
_NAME_OF_ID = re.compile(r"(?i:(^|[\W_]|^p|hh|case|person|resp|unit)id($|[\W_]))|[a-z]I[dD]$")
_BOOLEANS = {"true": True, "false": False}


def frame_from_rows(
    rows: Sequence[Row], missing: MissingCodes, decimal: str | None, usual_decimal: str | None
) -> pd.DataFrame:
    """Rows of cells as a typed frame. `usual_decimal` is the format's own mark, if it has one."""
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
    for name, column_cells in distinct.items():
        numbers = None if _are_dotted_ids(name, column_cells) else marks.numbers(name)
        values = pd.Series(_typed(column_cells, numbers))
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
    """The cells with missing codes removed before typing, since one word would make text."""
    kept = missing.mask(name, pd.Series(cells, dtype=object), maybe_id=True)
    return [None if pd.isna(x) or ALWAYS_MISSING.fullmatch(str(x)) else x for x in kept]


def _are_dotted_ids(name: str, cells: Sequence[Cell]) -> bool:
    """Whether the cells read household.person, in which person 10 is not person 1."""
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
