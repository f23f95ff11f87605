"""Published margins, from the user's figures to tables of the panel's columns.

Figures are first read as they were printed: tidy or crossed, as text, and with totals. `Margins`
checks them as far as it can without a panel. `tables_of` then matches their labels to a panel's
levels, and refuses tables that contradict each other.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Configured
from pymc_raking.errors import DataError, is_real, listing, require_count, warn
from pymc_raking.files.frames import as_mapping, fold, without_midnight
from pymc_raking.files.text import readings
from pymc_raking.refusals import as_written, require_compatible
from pymc_raking.survey.columns import Column

#: The labels of one figure, one for each variable. A mean has none.
Cell = tuple[Any, ...]

DASHES = re.compile("[\u2010-\u2015\u2212]")
#: The usual names of a tidy table's column of figures, and of standard errors.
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
        candidates = [cell for cell in rest if _TOTAL.fullmatch(fold(cell[axis]))]
        claimed, whole = sum(rest[cell] for cell in candidates), sum(rest.values())
        # In shares that already total one, "All" is an answer.
        is_answer = np.isclose(whole, [1, 100]).any()
        if candidates and not is_answer and abs(whole - 2 * claimed) <= 1.01 * len(rest) * rounding:
            totals.update(candidates)
            rest = {cell: x for cell, x in rest.items() if cell not in totals}
    return totals


def _as_series(table: pd.DataFrame, variables: Sequence[str], column: re.Pattern[str]) -> Any:
    """A tidy or a crossed frame as one Series of figures, indexed by their labels."""
    labels = [name for name in table if fold(name) in map(fold, variables)]
    if not labels and table.shape[1] == len(variables) + 1:
        first = table.iloc[:, :-1]
        has_text = any(_numbers(list(x)) is None for _, x in first.items())
        if has_text or len(variables) == 1 or fold(first.columns[0]) == "var1":  # as in R's tables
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
    """A table with its axes in the variables' order: by their names, or else by position."""
    if not (isinstance(figures, pd.Series) and figures.index.nlevels == len(variables) > 1):
        return figures
    names = [fold(name) for name in figures.index.names]
    unnamed = (k for k, name in enumerate(names) if name not in map(fold, variables))
    order = [names.index(fold(x)) if fold(x) in names else next(unnamed, 0) for x in variables]
    return figures.reorder_levels(order) if len(set(order)) == len(order) else figures


def _entries(figures: Any, cell: Cell = ()) -> Iterator[tuple[Cell, Any]]:
    """Each cell and its figure. Labels may come as tuples, or as one dict within another."""
    if not isinstance(figures, Mapping | pd.Series):
        yield cell, figures
        return
    for label, inner in figures.items():
        yield from _entries(inner, (*cell, *(label if isinstance(label, tuple) else (label,))))


def _numbers(figures: Sequence[Any]) -> list[float] | None:
    """The values of numbers, or of text such as "20%", "2,000" or a dash for nil; else `None`."""
    if not all(isinstance(x, str) or (is_real(x) and np.isfinite(x)) for x in figures):
        return None
    cells = [_bare(x) if isinstance(x, str) else x for x in figures]
    if not (found := [np.array(x, float) for x in readings(cells).values()]):
        return None

    def plausibility(values: Any) -> tuple[bool, bool]:
        """A rank for one reading of "2.000": whether the figures total 1 or 100, or are whole."""
        return bool(np.isclose(values.sum(), [1, 100], 0.02).any()), not (values % 1).any()

    values = max(found, key=plausibility) if len(figures) > 1 else found[0]
    # A table may print the sign on its first figure only.
    return (values / (100 if any("%" in str(x) for x in figures) else 1)).tolist()


def _bare(text: str) -> str:
    text = DASHES.sub("-", text).replace("%", "").strip()
    return "0" if text == "-" else text


#: From counts in thousands to where figures differ only by floating point, which may be float32.
_DECIMALS = range(-3, 6)
_WEIGH_GROUPS = "Multiply each by its group's share of the population."


class Given(NamedTuple):
    """One entry of the user's `targets`, as numbers. A mean has a single cell without labels."""

    variables: tuple[str, ...]
    cells: list[tuple[Any, ...]]
    #: Shares that total one, or the mean; and how far printing may have moved each.
    values: Array
    rounding: float
    errors: Array | None


class Margins(Configured):
    r"""Published figures for one wave, in place of a refreshment sample or beside one.

    Parameters
    ----------
    wave : int
        The wave's position, as in ``y_2``.
    targets : dict
        A discrete variable with its counts or shares by label, as a dict, a Series or a tidy
        DataFrame. A tuple of variables with their cross-table, as a DataFrame or by tuples of
        labels. A numeric variable with its mean.
    size : float, optional
        The effective size of the sample that the figures come from.
    std_errors : dict, optional
        In place of `size`, their standard errors, in the form and the units of `targets`. With
        neither, the figures are exact.

    Notes
    -----
    The stayers' weights :math:`w_i` are calibrated so that :math:`\sum_i w_i b(z_{i2}) = m`, where
    :math:`m` holds the published figures and :math:`b` the matching indicators and variables.
    Staying may then depend on the later wave only through :math:`b`. With `size` or `std_errors`,
    the variance of :math:`m` enters every standard error, and a figure that another source has
    too is combined with it by their precision.

    References
    ----------
    Deville and Särndal (1992). Journal of the American Statistical Association 87, 376-382.

    Frazis, Robison, Evans and Duff (2005). Monthly Labor Review 128(9), 3-9.

    Examples
    --------
    >>> pr.Margins(2, {"working": {0: 0.38, 1: 0.62}, "hours": 24.1}, size=60_000)
    Margins(2, {'working': {0: 0.38, 1: 0.62}, 'hours': 24.1}, size=60000)
    """

    def __init__(
        self,
        wave: int,
        targets: Mapping[Any, Any],
        *,
        size: float | None = None,
        std_errors: Mapping[Any, Any] | None = None,
    ) -> None:
        require_count("A wave's position", wave)
        require_compatible(*as_written(size=size, std_errors=std_errors))
        targets, errors = as_mapping(targets), as_mapping(std_errors)
        if not (isinstance(targets, Mapping) and targets):
            raise DataError(
                "Margins takes each variable's name with its figures, as in "
                "{'working': {0: 0.38, 1: 0.62}}."
            )
        if not (size is None or (is_real(size) and size >= 1)):
            raise DataError(f"size is a number of respondents, at least 1; got {size!r}.")
        if errors is not None and (not isinstance(errors, Mapping) or set(errors) != set(targets)):
            raise _lacking_errors(listing(targets))
        self._wave, self._size = int(wave), np.inf if size is None else float(size)
        self._targets = [_given(key, x, errors and errors[key]) for key, x in targets.items()]


def _given(key: Any, table: Any, errors: Any) -> Given:
    variables = key if isinstance(key, tuple) else (key,)
    figures, name = by_cell(variables, table, FIGURES), listing(variables)
    totals = totals_in(figures, _rounding(np.array(list(figures.values()))))
    cells = [cell for cell in figures if cell not in totals]
    values = np.array([figures[cell] for cell in cells])
    rounding, total = _rounding(values), 1.0
    if cells != [()]:
        total = _total(name, cells, values, rounding)
    if errors is None:
        return Given(variables, cells, values / total, rounding / total, None)
    given_errors = (
        dict.fromkeys(cells, errors) if is_real(errors) else by_cell(variables, errors, ERRORS)
    )
    if set(given_errors) - totals != set(cells) or not all(
        0 <= x < np.inf for x in given_errors.values()
    ):
        raise _lacking_errors(name)
    errors = np.array([given_errors[cell] for cell in cells]) / total
    return Given(variables, cells, values / total, rounding / total, errors)


def _rounding(values: Array) -> float:
    """Half of the last digit that was printed, on average. A round figure is seldom that rough."""
    halves = [
        next(
            (0.5 * 10.0**-k for k in _DECIMALS if np.isclose(x, round(x, k), 1e-7, 0)),
            1e-6 * abs(x),
        )
        for x in values
    ]
    roughest = thresholds.ROUGHEST_SHARE * values.sum()
    if len(values) == 1:
        roughest = max(thresholds.ROUGHEST_SHARE, thresholds.ROUGHEST_MEAN * abs(values[0]))
    return float(np.minimum(halves, roughest).mean())


def _total(name: str, cells: list[tuple[Any, ...]], values: Array, rounding: float) -> float:
    """The total of a table's figures, with checks on shares and percentages that miss theirs."""
    total, slack = values.sum(), 1.01 * len(values) * rounding
    if values.min() < 0 or (total < 2 and abs(total - 1) > slack):
        raise DataError(
            f"The figures for {name} total {total:.4g}, and the least is {values.min():.4g}. Give "
            "counts, or shares of all levels that total one."
        )
    if slack < abs(total - 100) <= thresholds.NEAR_A_HUNDRED and (values % 1).any():
        warn(
            f"The figures for {name} look like percentages, but total {total:.4g}. They were "
            "rescaled, which moves every one. Look for a mistyped figure or a level left out; if "
            "they are counts, divide them by their total."
        )
    if len(cells[0]) > 1:
        for axis in range(len(cells[0])):
            sums = np.bincount(pd.factorize(pd.Series([x[axis] for x in cells]))[0], values)
            within = len(values) / len(sums) * rounding
            if len(sums) > 1 and np.allclose(sums, 1, 0, within):
                raise DataError(f"The table of {name} holds shares within groups. {_WEIGH_GROUPS}")
            if len(sums) > 1 and np.allclose(sums, 100, 0, within):
                warn(f"The table of {name} may hold percentages within groups. {_WEIGH_GROUPS}")
    return float(total)


def _lacking_errors(name: str) -> DataError:
    return DataError(
        f"Each figure for {name} needs a standard error of at least zero, under the same name and "
        "label. Give zero for one that is exact."
    )


@dataclass(frozen=True, eq=False)
class PublishedTable:
    """Published shares with an axis for each of a panel's columns, or else one column's mean."""

    #: Figures that were given together come from the same sample.
    given_in: Margins
    columns: tuple[Column, ...]
    values: Array
    #: The cells that were given. Any other is zero.
    listed: Array
    rounding: float
    errors: Array | None

    @property
    def wave(self) -> int:
        return self.given_in._wave

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def is_mean(self) -> bool:
        return self.values.ndim == 0

    @property
    def exact(self) -> bool:
        return self.given_in._size == np.inf and (self.errors is None or not self.errors.any())

    @property
    def contents(self) -> tuple[float, ...]:
        """A sort key for tables of the same columns, so that the user's order does not matter."""
        errors = () if self.errors is None else self.errors.flat
        return -self.given_in._size, *self.values.flat, *errors

    def is_combined_with(self, other: "PublishedTable") -> bool:
        """Whether the two tables are independent sources, which may differ by sampling error."""
        independent = self.given_in is not other.given_in and not (self.exact and other.exact)
        return independent and self.wave == other.wave

    def __str__(self) -> str:
        return ("the mean of " if self.is_mean else "") + " by ".join(map(repr, self.names))

    def summed(self, values: Array, names: Sequence[str]) -> Array:
        """Sum an array that has this table's axes last over all but the named columns."""
        axes = [self.names.index(name) for name in names]
        return np.einsum(values, [..., *range(len(self.names))], [..., *axes])

    def indicators(self, points: Mapping[str, Array]) -> Array:
        """The values whose means are this table's figures, with a row for each person."""
        if self.is_mean:
            return self.columns[0].numbers(points[self.names[0]])[:, None]
        return self.cell_of(points)[:, None] == np.arange(self.values.size)

    def cell_of(self, points: Mapping[str, Array]) -> Array:
        return np.ravel_multi_index([points[name] for name in self.names], self.values.shape)

    def on(self, columns: Mapping[str, Column]) -> "PublishedTable":
        """The table with its columns as one set of survey data has them."""
        return replace(self, columns=tuple(columns[name] for name in self.names))


def describe(columns: Sequence[Column], cell: Sequence[int]) -> str:
    return ", ".join(f"{x.name}={x.labels[k]!r}" for x, k in zip(columns, cell, strict=True))


def tables_of(
    margins: Any, columns: Mapping[str, Column], waves: int
) -> tuple[PublishedTable, ...]:
    """The tables in `AttritionModel`'s ``margins=``. Of two that overlap, the first decides."""
    given = [] if margins is None else margins if isinstance(margins, list | tuple) else [margins]
    tables = []
    for source in given:
        if not isinstance(source, Margins):
            raise DataError(
                f"margins= takes Margins(wave, targets) or a list of them, not {source!r:.40}."
            )
        if source._wave > waves:
            raise DataError(
                f"The panel has {waves} waves, so there are no margins for wave {source._wave}. "
                "Give the wave's position, and not its label."
            )
        tables += [_table(source, target, columns) for target in source._targets]
    tables.sort(key=lambda x: (x.wave, not x.exact, -x.values.ndim, x.names, x.contents))
    for first, second in combinations(tables, 2):
        if first.wave == second.wave and not first.is_combined_with(second):
            _require_agreement(first, second)
    return tuple(tables)


def _table(margins: Margins, target: Given, columns: Mapping[str, Column]) -> PublishedTable:
    wave = margins._wave
    asked = {
        x.variable: x for x in columns.values() if x.wave == wave or (x.timeless and not x.wave)
    }
    unknown = [name for name in target.variables if name not in asked]
    if unknown or len(set(target.variables)) < len(target.variables):
        raise DataError(
            f"The margins name {listing(unknown or target.variables)}, but the panel's variables "
            f"in wave {wave} are {listing(asked, 20)}. Name only those, and each once."
        )
    named = tuple(asked[name] for name in target.variables)
    is_mean = target.cells == [()]
    if is_mean and not named[0].numeric:
        raise DataError(
            f"{named[0].variable!r} has labels, and no mean. Give a figure for each of "
            f"{listing(named[0].labels, 20)}."
        )
    if not is_mean and (continuous := [x.variable for x in named if not x.discrete]):
        raise DataError(
            f"{listing(continuous)} is continuous, so its margin is one number, the mean. For a "
            "table, group its values as they were published, and list it in discrete=."
        )
    shape = () if is_mean else tuple(column.size for column in named)
    values, errors, listed = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    for k, labels in enumerate(target.cells):
        found = [_level(*pair) for pair in zip(named, labels, strict=False)]
        if None in found and not target.values[k]:
            continue
        cell: Any = tuple(found)
        if None in found or listed[cell]:
            column = named[found.index(None) if None in found else 0]
            raise DataError(
                f"The margins give {listing(labels)} for {listing(target.variables)}, which is "
                f"{'no level' if None in found else 'there twice'}: respondents have "
                f"{listing(column.labels, 20)}. Spell it as they do, merge it with one of those, "
                "or leave out a total."
            )
        values[cell], listed[cell] = target.values[k], True
        errors[cell] = 0 if target.errors is None else target.errors[k]
    known = None if target.errors is None else errors
    return PublishedTable(margins, named, values, listed, target.rounding, known)


def _level(column: Column, label: Any) -> int | None:
    """A label's position among a column's levels: as it is, in any case or type, or as a code."""
    label = without_midnight(label) if isinstance(label, date) else label
    if label in column.labels:
        return column.labels.index(label)
    for levels in (column.labels, column.codes or ()):
        if _plain(label) in (plain := [_plain(x) for x in levels]):
            return plain.index(_plain(label))
    return None


def _plain(label: Any) -> float | str:
    text = re.sub(" ?- ?", "-", DASHES.sub("-", " ".join(fold(label).split())))
    try:
        return float({"true": 1, "false": 0}.get(text, text))
    except ValueError:
        return text


def _require_agreement(first: PublishedTable, second: PublishedTable) -> None:
    """Refuse two tables that differ by more than rounding on the columns that they share."""
    if not (shared := [x for x in first.columns if x in second.columns]):
        return
    figures, slack, names = [], np.zeros(()), [x.name for x in shared]
    as_mean = first.is_mean or second.is_mean
    for table in (first, second):
        values, rounding = table.values, np.array(table.rounding)
        if not table.is_mean:
            values = table.summed(values, names)
            # The rounding of the cells in a sum, and of the total that they were divided by.
            size = table.values.size
            rounding = rounding * (size / values.size + values * np.sqrt(size))
            if as_mean:
                numbers = shared[0].numbers(np.arange(len(values)))
                values, rounding = values @ numbers, (rounding * np.abs(numbers)).sum()
        figures.append(values)
        slack = slack + rounding
    excess = np.abs(figures[0] - figures[1]) - slack
    if excess.max() > 0:
        cell = tuple(int(k) for k in np.unravel_index(excess.argmax(), np.shape(excess)))
        what = f"the mean of {names[0]!r}" if as_mean else describe(shared, cell)
        raise DataError(
            f"The margins of wave {first.wave} contradict each other: {what} is "
            f"{figures[0][cell]:.4g} by {first}, and {figures[1][cell]:.4g} by {second}. Correct "
            "one of them, or keep only the better."
        )
