"""A `Column` is one variable in one wave. `Frequencies` finds the heaps among its values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, warn

INVARIANT = 0


@dataclass(frozen=True)
class Column:
    """One variable in one wave, or an invariant variable."""

    variable: str
    wave: int
    #: `None` if continuous.
    levels: tuple[Any, ...] | None
    #: Whether the order of the levels means something.
    ordered: bool = True
    #: The numeric codes of labels that came from a Stata, SPSS or SAS file.
    codes: tuple[float, ...] | None = field(default=None, compare=False)
    #: Numbers that the user made a `pd.Categorical`. As a term of a formula they are a factor.
    categorical: bool = field(default=False, compare=False)
    #: Whether it is an invariant variable that some sample lacks. It then counts among the answers
    #: of one wave.
    trait: bool = False
    #: Whether the stayers were asked it, but not the refreshment sample of its wave.
    carried: bool = False

    @property
    def timeless(self) -> bool:
        """Whether the variable has one value for all waves, so that its name has no suffix."""
        return self.wave == INVARIANT or self.trait

    @property
    def name(self) -> str:
        return self.variable if self.timeless else f"{self.variable}_{self.wave}"

    @property
    def discrete(self) -> bool:
        return self.levels is not None

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.levels or ()

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def numeric(self) -> bool:
        return not any(isinstance(level, str) for level in self.labels)

    def numbers(self, values: Array) -> Array:
        """Stored values as numbers: a numeric level's own value, a text level's position."""
        if self.discrete and self.numeric:
            return np.array(self.levels, float)[values]
        return values

    def file_codes(self) -> tuple[float, ...]:
        """What ``code()`` gives for each of a text column's levels."""
        if self.codes is None:
            raise DataError(
                f"The labels of {self.variable!r} have no numeric codes, or the files give two of "
                "them one code. Use a Stata, SPSS or SAS file that has them, or put numbers in "
                "place of the labels."
            )
        return self.codes

    def decode(self, values: Array) -> Any:
        """A vector of stored values as the user wrote them."""
        if not self.discrete:
            return values
        if self.numeric:
            return np.array(self.levels)[values]
        return pd.Categorical.from_codes(values, categories=list(self.labels))

    def warn_if_unordered(self, use: str) -> None:
        """Warn that a result depends on the order of the levels, if that order was a guess."""
        if not self.ordered:
            name = self.variable
            warn(
                f"{use} relies on the order of {name!r}, which the data do not settle. The order "
                f"used is {' < '.join(map(repr, self.labels))}. Set it with data[{name!r}] = "
                f"pd.Categorical(data[{name!r}], [lowest, ..., highest], ordered=True), or "
                "compare with == alone."
            )


class Frequencies(NamedTuple):
    """A variable's distinct values in order, with the total weight at each."""

    values: Array
    totals: Array

    @classmethod
    def of(cls, values: Array, weight: Array) -> "Frequencies":
        totals: Array
        if weight.min() == weight.max():  # sorting alone is several times quicker
            distinct, totals = np.unique(values, return_counts=True)
        else:
            distinct, position = np.unique(values, return_inverse=True)
            totals = np.bincount(position, weight)
        return cls(distinct, totals)

    @property
    def shares(self) -> Array:
        return self.totals / self.totals.sum()

    @property
    def is_heap(self) -> Array:
        """Which values hold enough people to be treated as levels of their own."""
        return (self.shares > thresholds.HEAP_SHARE) | (len(self.values) <= thresholds.FEW_VALUES)

    def take(self, which: Array | slice) -> "Frequencies":
        return Frequencies(self.values[which], self.totals[which])


def moved_on(
    named: Mapping[str, Column], columns: Mapping[str, Column], waves: int
) -> dict[str, Column]:
    """Under each name, the same variable so many waves later, if that is among the `columns`."""
    moved = {
        name: x if x.timeless else columns.get(f"{x.variable}_{x.wave + waves}")
        for name, x in named.items()
    }
    return {name: x for name, x in moved.items() if x}
