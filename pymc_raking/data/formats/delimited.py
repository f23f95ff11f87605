"""A text file's bytes as rows of cells."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path

from pymc_raking.errors import DataError, warn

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
    """Two stray quotes make one cell of all that lies between them."""
    for (line, cells), (next_line, _) in pairwise([*rows, (0, ())]):
        for cell in map(str, cells) if next_line != line + 1 else ():
            lines = cell.splitlines()
            if len(lines) > 1 and cell.count(delimiter) >= (len(lines) - 1) * (len(cells) - 1) > 0:
                warn(
                    f"A quoted cell on line {line} runs over {len(lines)} lines that look like "
                    "rows of their own. If they are, remove the stray quotes."
                )
                return


def _decode(raw: bytes, encoding: str | None, name: str) -> str:
    head = raw[:4000]
    encoding = encoding or next((own for mark, own in _MARKS.items() if raw.startswith(mark)), None)
    for offset, own in enumerate(("utf-16-be", "utf-16-le")):
        if encoding is None and head[offset::2].count(0) > len(head) / 4:
            encoding = own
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
