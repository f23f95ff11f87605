"""Published figures as tables of a panel's columns: matched by label, and consistent."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import combinations
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.data.column import Column
from pymc_raking.data.published.margins import Given, Margins
from pymc_raking.data.published.printed import DASHES
from pymc_raking.data.reading.frames import fold
from pymc_raking.errors import DataError, listing


@dataclass(frozen=True, eq=False)
class Table:
    """Shares with an axis for each column, or else one column's mean."""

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
        """What puts tables of the same columns in an order that the user's list has no say in."""
        errors = () if self.errors is None else self.errors.flat
        return -self.given_in._size, *self.values.flat, *errors

    def is_combined_with(self, other: "Table") -> bool:
        """Whether they are independent sources, which may differ by their sampling error."""
        independent = self.given_in is not other.given_in and not (self.exact and other.exact)
        return independent and self.wave == other.wave

    def __str__(self) -> str:
        return "the mean of " * self.is_mean + " by ".join(map(repr, self.names))

    def summed(self, values: Array, names: Sequence[str]) -> Array:
        """Something with this table's axes last, over all but some columns, in their order."""
        axes = [self.names.index(name) for name in names]
        return np.einsum(values, [..., *range(len(self.names))], [..., *axes])

    def indicators(self, points: Mapping[str, Array]) -> Array:
        """For each person, what its figures are the means of."""
        if self.is_mean:
            return self.columns[0].numbers(points[self.names[0]])[:, None]
        return self.cell_of(points)[:, None] == np.arange(self.values.size)

    def cell_of(self, points: Mapping[str, Array]) -> Array:
        return np.ravel_multi_index([points[name] for name in self.names], self.values.shape)

    def on(self, columns: Mapping[str, Column]) -> "Table":
        """With the columns as one sample has them."""
        return replace(self, columns=tuple(columns[name] for name in self.names))


def describe(columns: Sequence[Column], cell: Sequence[int]) -> str:
    return ", ".join(f"{x.name}={x.labels[k]!r}" for x, k in zip(columns, cell, strict=True))


def tables_of(margins: Any, columns: Mapping[str, Column], waves: int) -> tuple[Table, ...]:
    """From the argument of `AttritionModel`. Where two overlap, the one that decides is first."""
    given = [] if margins is None else margins if isinstance(margins, list | tuple) else [margins]
    tables = []
    for own in given:
        if not isinstance(own, Margins):
            raise DataError(
                f"margins= takes Margins(wave, targets) or a list of them, not {own!r:.40}."
            )
        if own._wave > waves:
            raise DataError(
                f"The panel has {waves} waves, so there are no margins for wave {own._wave}. Give "
                "the wave's position, and not its label."
            )
        tables += [_table(own, target, columns) for target in own._targets]
    tables.sort(key=lambda x: (x.wave, not x.exact, -x.values.ndim, x.names, x.contents))
    for first, second in combinations(tables, 2):
        if first.wave == second.wave and not first.is_combined_with(second):
            _require_agreement(first, second)
    return tuple(tables)


def _table(margins: Margins, target: Given, columns: Mapping[str, Column]) -> Table:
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
    own = tuple(asked[name] for name in target.variables)
    is_mean = target.cells == [()]
    if is_mean and not own[0].numeric:
        raise DataError(
            f"{own[0].variable!r} has labels, and no mean. Give a figure for each of "
            f"{listing(own[0].labels, 20)}."
        )
    if not is_mean and (continuous := [x.variable for x in own if not x.discrete]):
        raise DataError(
            f"{listing(continuous)} is continuous, so its margin is one number, the mean. For a "
            "table, group its values as they were published, and list it in discrete=."
        )
    shape = () if is_mean else tuple(column.size for column in own)
    values, errors, listed = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    for k, labels in enumerate(target.cells):
        found = [_level(*pair) for pair in zip(own, labels, strict=False)]
        if None in found and not target.values[k]:
            continue
        cell: Any = tuple(found)
        if None in found or listed[cell]:
            column = own[found.index(None) if None in found else 0]
            raise DataError(
                f"The margins give {listing(labels)} for {listing(target.variables)}, which is "
                f"{'no level' if None in found else 'there twice'}: respondents have "
                f"{listing(column.labels, 20)}. Spell it as they do, merge it with one of those, "
                "or leave out a total."
            )
        values[cell], listed[cell] = target.values[k], True
        errors[cell] = 0 if target.errors is None else target.errors[k]
    known = None if target.errors is None else errors
    return Table(margins, own, values, listed, target.rounding, known)


def _level(column: Column, label: Any) -> int | None:
    """By the label as it is, or whatever its case and type, or by its code in a labelled file."""
    label = str(label).removesuffix(" 00:00:00") if isinstance(label, date) else label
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


def _require_agreement(first: Table, second: Table) -> None:
    """On what they share, up to rounding."""
    if not (shared := [x for x in first.columns if x in second.columns]):
        return
    figures, slack, names = [], np.zeros(()), [x.name for x in shared]
    as_mean = first.is_mean or second.is_mean
    for table in (first, second):
        values, rounding = table.values, np.array(table.rounding)
        if not table.is_mean:
            values = table.summed(values, names)
            # That of the cells in a sum, and of the total that they were divided by.
            size = table.values.size
            rounding = rounding * (size / values.size + values * np.sqrt(size))
            if as_mean:
                numbers = shared[0].numbers(np.arange(len(values)))
                values, rounding = values @ numbers, (rounding * np.abs(numbers)).sum()
        figures.append(values)
        slack = slack + rounding
    excess = np.abs(figures[0] - figures[1]) - slack
    if excess.max() > 0:
        cell = np.unravel_index(excess.argmax(), np.shape(excess))
        what = f"the mean of {names[0]!r}" if as_mean else describe(shared, cell)
        raise DataError(
            f"The margins of wave {first.wave} contradict each other: {what} is "
            f"{figures[0][cell]:.4g} by {first}, and {figures[1][cell]:.4g} by {second}. Correct "
            "one of them, or keep only the better."
        )
