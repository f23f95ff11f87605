"""Published tables as they come: tidy or crossed, with figures as text and with totals."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.data.formats.numbers import readings
from pymc_raking.data.reading.frames import fold
from pymc_raking.errors import DataError, is_real, listing

#: The labels of one figure, one for each variable. A mean has none.
Cell = tuple[Any, ...]

DASHES = re.compile("[\u2010-\u2015\u2212]")
#: What the column of a tidy table is called, where it has several of numbers.
FIGURES = re.compile(r"n|freq\w*|count|value|total|pop\w*|share|prop\w*|percent\w*|pct|estimate|%")
ERRORS = re.compile(r"s\.?e\.?|(std|standard)[\W_]*err\w*")
_TOTAL = re.compile(r"((grand )?total|sum|all)")


def by_cell(variables: Sequence[str], table: Any, column: re.Pattern[str]) -> dict[Cell, float]:
    """The figures in a number, a dict, a Series or a DataFrame, whose `column` may hold them."""
    if isinstance(table, pd.DataFrame):
        table = _as_series(table, variables, column)
    entries = list(_entries(_in_order(table, variables)))
    cells, numbers = [cell for cell, _ in entries], _numbers([x for _, x in entries])
    shapes = [{0}, {1}] if len(variables) == 1 else [{len(variables)}]
    if numbers is None or len(set(cells)) < len(cells) or set(map(len, cells)) not in shapes:
        raise DataError(
            f"The figures for {listing(variables)} cannot be read. Give one number for a mean, or "
            "else one for each level or combination of levels, by its label: as a dict, a Series, "
            "or a frame with a column named for each variable and one of figures."
        )
    return dict(zip(cells, numbers, strict=True))


def totals_in(figures: Mapping[Cell, float], rounding: float) -> set[Cell]:
    """The cells labelled "Total" or the like, if they are the sums of the others."""
    totals, rest = set[Cell](), dict(figures)
    for axis in range(len(next(iter(figures)))):
        own = [cell for cell in rest if _TOTAL.fullmatch(fold(cell[axis]))]
        claimed, whole = sum(rest[cell] for cell in own), sum(rest.values())
        # In shares that already total one, "All" is an answer.
        is_answer = np.isclose(whole, [1, 100]).any()
        if own and not is_answer and abs(whole - 2 * claimed) <= 1.01 * len(rest) * rounding:
            totals.update(own)
            rest = {cell: x for cell, x in rest.items() if cell not in totals}
    return totals


def _as_series(table: pd.DataFrame, variables: Sequence[str], column: re.Pattern[str]) -> Any:
    labels = [name for name in table if fold(name) in map(fold, variables)]
    if not labels and table.shape[1] == len(variables) + 1:
        first = table.iloc[:, :-1]
        of_text = any(_numbers(list(x)) is None for _, x in first.items())
        if of_text or len(variables) == 1 or fold(first.columns[0]) == "var1":  # as in R's tables
            labels = list(first) if isinstance(table.index, pd.RangeIndex) else []
    if labels and table.shape[1] > 1:
        table = table.set_index(labels)
    if table.index.nlevels == len(variables) and table.shape[1] > 1:
        numeric = [name for name, x in table.items() if _numbers(list(x)) is not None]
        named = [name for name in numeric if column.fullmatch(fold(name))]
        table = table[named[:1] or numeric]
    if table.shape[1] == 1:
        return table.iloc[:, 0]
    return table.stack(list(range(table.columns.nlevels)), future_stack=True)


def _in_order(figures: Any, variables: Sequence[str]) -> Any:
    """A table's axes go by any names that they have, and the others by position."""
    if not (isinstance(figures, pd.Series) and figures.index.nlevels == len(variables) > 1):
        return figures
    names = [fold(name) for name in figures.index.names]
    unnamed = (k for k, name in enumerate(names) if name not in map(fold, variables))
    order = [names.index(fold(x)) if fold(x) in names else next(unnamed, 0) for x in variables]
    return figures.reorder_levels(order) if len(set(order)) == len(order) else figures


def _entries(figures: Any, cell: Cell = ()) -> Iterator[tuple[Cell, Any]]:
    """Labels may come as tuples, or as one dict within another."""
    if not isinstance(figures, Mapping | pd.Series):
        yield cell, figures
        return
    for label, inner in figures.items():
        yield from _entries(inner, (*cell, *(label if isinstance(label, tuple) else (label,))))


def _numbers(figures: Sequence[Any]) -> list[float] | None:
    """Of numbers, or of text such as "20%", "2,000" or a dash for nil; else `None`."""
    if not all(isinstance(x, str) or (is_real(x) and np.isfinite(x)) for x in figures):
        return None
    cells = [_bare(x) if isinstance(x, str) else x for x in figures]
    if not (found := [np.array(x, float) for x in readings(cells).values()]):
        return None

    def plausibility(values: Any) -> tuple[bool, bool]:
        """Whether "2.000" is two or two thousand shows in the table's other figures."""
        return bool(np.isclose(values.sum(), [1, 100], 0.02).any()), not (values % 1).any()

    values = max(found, key=plausibility) if len(figures) > 1 else found[0]
    # A table may print the sign on its first figure only.
    return (values / (100 if any("%" in str(x) for x in figures) else 1)).tolist()


def _bare(text: str) -> str:
    text = DASHES.sub("-", text).replace("%", "").strip()
    return "0" if text == "-" else text
