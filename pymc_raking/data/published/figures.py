"""What published margins ask of each sample: terms whose means are zero, but for their noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from math import prod
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Points
from pymc_raking.data.column import Column
from pymc_raking.data.published.noise import Noise
from pymc_raking.data.published.tables import Table, describe
from pymc_raking.data.sources import Source


@dataclass(frozen=True, eq=False)
class Figure:
    """A published mean, or the share of a cell among all or within a group."""

    #: The level of each column that makes the cell, and of each that makes the group.
    cell: Mapping[Column, int]
    group: Mapping[Column, int]
    mean_of: Column | None
    #: It is a ratio of two sums of `Noise.figures`.
    top: Array
    bottom: Array
    value: float
    #: The share of the population in the group.
    reach: float = 1.0

    @property
    def columns(self) -> list[Column]:
        return [self.mean_of] if self.mean_of else [*self.group, *self.cell]

    @property
    def wave(self) -> int:
        return max(column.wave for column in self.columns)

    @property
    def name(self) -> str:
        levels = {**self.group, **self.cell}
        return self.mean_of.name if self.mean_of else describe(list(levels), list(levels.values()))

    def in_group(self, points: Points) -> Any:
        return members(self.group, points)

    def term(self, points: Points) -> Array:
        column = self.mean_of
        own = column.numbers(points[column.name]) if column else members(self.cell, points)
        return self.in_group(points) * (own - self.value)


def members(levels: Mapping[Column, int], points: Points) -> Any:
    """One for those who have all of these levels, and else zero."""
    return prod((points[x.name] == level for x, level in levels.items()), start=1.0)


@dataclass(frozen=True)
class Figures:
    """Those that one sample is to meet. None follows from the others."""

    members: Sequence[Figure]
    noise: Noise
    #: The effective size of a fresh sample, whose own means are a second source for them.
    sample_size: float = 0.0

    def __len__(self) -> int:
        return len(self.members)

    @property
    def names(self) -> list[str]:
        return [figure.name for figure in self.members]

    def take(self, which: Sequence[bool]) -> "Figures":
        return replace(self, members=list(compress(self.members, which)))

    def terms(self, points: Points) -> list[Array]:
        return [figure.term(points) for figure in self.members]

    @cached_property
    def _ratios(self) -> list[Array]:
        names = "top", "bottom", "value", "reach"
        return [np.array([getattr(x, name) for x in self.members]).T for name in names]

    def targets(self, normals: Any) -> Any:
        """The terms' means, for an array of the noise's normals, a batch or a graph."""
        (top, bottom, value, reach), figures = self._ratios, self.noise.at(normals)
        return reach * ((figures @ top) / (figures @ bottom) - value)

    @cached_property
    def slopes(self) -> Array:
        """Of the targets in the normals; shape (normals, terms)."""
        top, bottom, value, reach = self._ratios
        return reach * (self.noise.root @ (top - value * bottom)) / (self.noise.figures @ bottom)


@dataclass(frozen=True)
class Published:
    """A sample's published margins."""

    tables: Sequence[Table]
    noise: Noise
    #: A fresh sample is calibrated to its own. The stayers meet theirs in their step of raking.
    figures: Mapping[Source, Figures]

    def shares(self, wave: int, names: Sequence[str], normals: Array | None = None) -> Array | None:
        """The distribution of some discrete columns, if a table has them all."""
        for table in self.tables:
            relevant = table.wave == wave or all(
                x.timeless for x in table.columns if x.name in names
            )
            if relevant and not table.is_mean and set(names) <= set(table.names):
                figures = self.noise.figures if normals is None else self.noise.at(normals)
                own = figures[self.noise.parts[table]].reshape(table.values.shape)
                return table.summed(own, names) / own.sum()
        return None

    def mean(self, column: Column) -> float:
        found = (x for x in self.tables if x.is_mean and x.names == (column.name,))
        return next((float(table.values) for table in found), np.nan)
