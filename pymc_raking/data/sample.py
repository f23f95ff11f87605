"""A panel as numbers: what every later layer works on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking._types import Array, Tensor
from pymc_raking.data.design import Design
from pymc_raking.data.sources import all_sources, stayers_to, waves_of
from pymc_raking.errors import warn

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

    @property
    def name(self) -> str:
        return self.variable if self.wave == INVARIANT else f"{self.variable}_{self.wave}"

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

    def decode(self, values: Array) -> Any:
        """A vector of stored values as the user wrote them."""
        if not self.discrete:
            return values
        if self.numeric:
            return np.array(self.levels)[values]
        return pd.Categorical.from_codes(values, categories=list(self.labels))

    def warn_if_unordered(self, use: str) -> None:
        """Call this where a result depends on the order of the levels."""
        if not self.ordered:
            name = self.variable
            warn(
                f"{use} relies on the order of {name!r}, which the data do not settle. The order "
                f"used is {' < '.join(map(repr, self.labels))}. Set it with data[{name!r}] = "
                f"pd.Categorical(data[{name!r}], [lowest, ..., highest], ordered=True), or "
                "compare with == alone."
            )


@dataclass(frozen=True)
class Rows:
    """The part of a sample that one density is fitted to. Weights average one per unit."""

    index: Array
    values: Mapping[str, Array]
    weight: Array
    squared_weight: Array
    #: How many units each row stands for.
    count: Array
    #: What the sample's weights were multiplied by.
    scale: float

    @property
    def effective_size(self) -> float:
        """Kish's effective number of units."""
        return float(self.weight.sum() ** 2 / self.squared_weight.sum())

    def every(self, stride: int) -> "Rows":
        """An even subsample."""
        values = {name: x[::stride] for name, x in self.values.items()}
        weight, squared = self.weight[::stride], self.squared_weight[::stride]
        return Rows(self.index[::stride], values, weight, squared, self.count[::stride], self.scale)


@dataclass(frozen=True)
class Sample:
    """One row per unit or, once collapsed, per group of units that nothing tells apart."""

    columns: Mapping[str, Column]
    #: Level codes or numbers; meaningless for a wave in which the row was not observed.
    values: Mapping[str, Array]
    #: The first and the last of the waves in which a row was observed without a break.
    first: Array
    last: Array
    count: Array
    weight: Array
    squared_weight: Array
    design: Design
    #: The waves that have a refreshment sample.
    refreshed: tuple[int, ...]
    #: The user's label of each of the panel's waves, also of any later than this sample's.
    wave_labels: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def waves(self) -> tuple[int, ...]:
        """The panel's waves, in order."""
        return tuple(sorted({column.wave for column in self.columns.values()} - {INVARIANT}))

    def in_waves(self, *waves: int) -> list[Column]:
        return [column for wave in waves for column in self.columns.values() if column.wave == wave]

    @cached_property
    def is_complex(self) -> bool:
        """Whether weights, clusters or strata make the likelihood's own variance wrong."""
        return not self.design.is_simple or bool(np.ptp(self.weight / self.count) > 1e-12)

    @cached_property
    def sources(self) -> dict[str, Rows]:
        """The rows behind each density that has any."""
        found = {}
        for source in all_sources(self.waves[-1]):
            waves = waves_of(source)
            index = np.flatnonzero((self.first == waves[0]) & (self.last >= waves[-1]))
            if len(index):
                names = [column.name for column in self.in_waves(INVARIANT, *waves)]
                values = {name: self.values[name][index] for name in names}
                count, weight = self.count[index], self.weight[index]
                scale = count.sum() / weight.sum()
                squared = self.squared_weight[index] * scale**2
                found[source] = Rows(index, values, weight * scale, squared, count, scale)
        return found

    @property
    def stayers(self) -> Rows:
        """Those who answered in every wave."""
        return self.sources[stayers_to(self.waves[-1])]

    def redrawn(self, multipliers: Tensor) -> dict[str, Tensor]:
        """Each source's weights under multipliers on the rows: a batch of them, or a graph."""
        return {name: multipliers[..., x.index] * x.weight for name, x in self.sources.items()}

    def add_influence(self, influence: Array, source: str, of_weights: Array) -> None:
        """Add to each row's influence, given that of a unit of `Rows.weight` in one source."""
        rows = self.sources[source]
        influence[rows.index] += rows.scale * of_weights

    def covariance(self, scores: Array) -> Array:
        """Design-based variance of the weighted total of per-row scores."""
        return self.design.covariance(scores, self.weight, self.squared_weight)

    def take(self, rows: Array) -> "Sample":
        values = {name: column[rows] for name, column in self.values.items()}
        per_row = {
            name: getattr(self, name)[rows]
            for name in ("first", "last", "count", "weight", "squared_weight")
        }
        return replace(self, values=values, design=self.design.take(rows), **per_row)

    def resample(self, rng: np.random.Generator) -> "Sample":
        """A bootstrap replicate of a sample that is not collapsed."""
        weight = self.weight * self.design.resample(self.first, rng)
        return replace(self, weight=weight, squared_weight=weight**2).take(np.flatnonzero(weight))

    def collapse(self) -> tuple["Sample", Array]:
        """Discrete data as counts; also returns the new row of each old one."""
        if not all(column.discrete for column in self.columns.values()):
            return self, np.arange(len(self))
        design = self.design.stratum if self.design.cluster is None else self.design.cluster
        group, example = group_rows([self.first, -self.last, design, *self.values.values()])
        sums = (np.bincount(group, x) for x in (self.count, self.weight, self.squared_weight))
        count, weight, squared = sums
        return replace(
            self.take(example), count=count, weight=weight, squared_weight=squared
        ), group


def group_rows(keys: Iterable[Array]) -> tuple[Array, Array]:
    """Number the distinct combinations of `keys` in sorted order, and give one row of each."""
    group = np.zeros(1, np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, sort=True)
        group = pd.factorize(group * len(distinct) + codes, sort=True)[0]
    example = np.empty(group.max() + 1, int)
    example[group] = np.arange(len(group))
    return group, example
