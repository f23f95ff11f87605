"""Find the row that names the columns, below any title."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from pymc_raking.data.formats.delimited import Row
from pymc_raking.data.formats.numbers import is_number
from pymc_raking.data.reading.missing import ALWAYS_MISSING
from pymc_raking.errors import DataError, listing, warn

_ROWS_TO_SEARCH = 200
_YEAR = re.compile(r"(19|20)\d\d")

Cells = Sequence[str | float]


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


def _fills_most(cells: Cells, used: Sequence[int]) -> bool:
    """The first column may be an unnamed index."""
    filled = [k < len(cells) and bool(cells[k]) for k in used]
    gap_after_first = len(used) > 2 and not all(filled[1:])
    return 2 * sum(filled) > len(used) + gap_after_first or filled == [False, True]


def _is_blank(cell: str | float) -> bool:
    return isinstance(cell, str) and bool(ALWAYS_MISSING.fullmatch(cell))


def _is_numeric(cell: str | float) -> bool:
    return is_number(cell) or str(cell).isdigit()


def _looks_like_data(cells: Cells, below: Sequence[Cells]) -> bool:
    """No word stands above a column of numbers, and some cell is like those under it."""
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


def _could_be_names(cells: Cells) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and not any(map(_is_numeric, filled))


def _is_surely_names(cells: Cells, below: Sequence[Cells]) -> bool:
    """It has no numbers but those of waves, while the rows under it have some."""
    numbers = [str(cell) for cell in cells if _is_numeric(cell)]
    return _name_waves(numbers) and any(_is_numeric(cell) for row in below for cell in row)


def _name_waves(numbers: Sequence[str]) -> bool:
    """Years, or 1, 2, 3, as a wide file's columns may be called."""
    if all(_YEAR.fullmatch(number) for number in numbers):
        return all(earlier < later for earlier, later in pairwise(numbers))
    return len(numbers) > 1 and list(numbers) == [str(k + 1) for k in range(len(numbers))]
