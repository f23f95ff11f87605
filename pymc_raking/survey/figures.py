"""Published figures as moment conditions, with their sampling error.

A `Figure` is one published mean or share, and its term is a function whose mean is zero in the
population. `Noise` writes the figures' sampling error as a function of independent standard
normals. Sources that publish the same figure are combined by generalised least squares.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, compress
from math import prod
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, mean_and_sd, slices_of
from pymc_raking.errors import warn
from pymc_raking.raking.calibration import calibrated
from pymc_raking.survey.columns import Column
from pymc_raking.survey.margins import PublishedTable, describe
from pymc_raking.survey.sources import Source

_RESCALINGS = 200


@dataclass(frozen=True)
class Noise:
    """The sampling error of all tables' figures, which stand in a row with a one at its end."""

    figures: Array
    parts: Mapping[PublishedTable, slice]
    #: A square root of the figures' covariance matrix; shape (normals, figures).
    root: Array
    #: The quadratic term, under which a share's square root is linear and so never turns negative.
    curvature: Array

    @classmethod
    def of(
        cls, tables: Sequence[PublishedTable], roots: Mapping[tuple[PublishedTable, ...], Array]
    ) -> "Noise":
        """Join the `roots` of independent sets of the tables."""
        parts = dict(zip(tables, slices_of(x.values.size for x in tables), strict=True))
        figures = np.concatenate([*(x.values.ravel() for x in tables), [1.0]])
        root, curvature = np.zeros((0, len(figures))), np.zeros(len(figures))
        for together, block in roots.items():
            placed = np.zeros((len(block), len(figures)))
            placed[:, np.r_[tuple(parts[table] for table in together)]] = block
            root = np.vstack([root, placed])
        return cls(figures, parts, root, curvature)

    def within_range(self) -> "Noise":
        """The noise limited so that a share of zero stays zero, and no other turns negative."""
        root, curvature, figures = self.root.copy(), self.curvature.copy(), self.figures
        for part in (part for table, part in self.parts.items() if not table.is_mean):
            root[:, part] *= figures[part] > 0
            curvature[part] = 0.25 / np.where(figures[part] > 0, figures[part], np.inf)
        return replace(self, root=root, curvature=curvature)

    @property
    def size(self) -> int:
        return len(self.root)

    def at(self, normals: Any) -> Any:
        """The figures, for an array of normals, a batch or a graph. Shares need not total one."""
        if not self.size:
            return self.figures
        move = normals @ self.root
        return self.figures + move + self.curvature * move**2


def root_of(tables: Sequence[PublishedTable], people: Mapping[str, Array], weight: Array) -> Array:
    """A covariance root of one source's figures, from `people` who are calibrated to them."""
    indicators = np.hstack([table.indicators(people) for table in tables]).astype(float)
    figures = np.concatenate([table.values.ravel() for table in tables])
    masses = calibrated(indicators, weight, figures, 1e-12 * indicators.var(axis=0))
    return root_among(
        tables, people, masses if np.isfinite(masses).all() else weight / weight.sum()
    )


def root_among(
    tables: Sequence[PublishedTable], people: Mapping[str, Array], masses: Array
) -> Array:
    """A covariance root of one source's figures, from `people` under `masses` that total one."""
    blocks = [table.indicators(people) for table in tables]
    indicators = np.hstack(blocks).astype(float)
    centred = indicators - masses @ indicators
    covariance = (centred.T * masses) @ centred
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-9] * sd
    for table, part in zip(tables, slices_of(x.shape[1] for x in blocks), strict=True):
        if table.errors is None:
            root[:, part] /= np.sqrt(table.given_in._size)
        else:
            root[:, part] = _with_errors(root[:, part], table)
    return root


def _with_errors(root: Array, table: PublishedTable) -> Array:
    """Rescale a root to a table's given standard errors, in turns, as shares must total one."""
    assert table.errors is not None
    wanted, shares = table.errors.ravel(), np.zeros(1) if table.is_mean else table.values.ravel()
    for _ in range(_RESCALINGS):
        errors = np.linalg.norm(root, axis=0)
        root = root * wanted / np.where(errors > 0, errors, 1)
        root = root - np.outer(root.sum(axis=1), shares)
    return root


def warn_of_unlikely_errors(
    table: PublishedTable, people: Mapping[str, Array], weight: Array
) -> None:
    """Warn of standard errors that no sample could have, as in percentage points beside shares."""
    if table.errors is None or not table.errors.any():
        return
    errors, shares = table.errors.ravel(), table.values.ravel()
    spread = np.sqrt(np.abs(shares * (1 - shares)))
    if table.is_mean:
        spread = mean_and_sd(table.indicators(people), weight)[1]
    if (size := (spread.sum() / errors.sum()) ** 2) < thresholds.FEWEST_BEHIND_A_FIGURE:
        warn(
            f"The standard error of {table}, {errors.max():.3g}, is that of a sample of "
            f"{size:.2g}. Give it in the units of the figures, and not a standard deviation."
        )
    elif len(errors) > 1 and errors.max() > thresholds.ERRORS_OF_SHARES_OFF * (
        others := errors.sum() - errors.max()
    ):
        warn(
            f"One share of {table} has a standard error of {errors.max():.3g}, and the others' "
            f"total {others:.3g}. Shares that total one cannot have those, so they are not kept. "
            "Correct them, or give the sample's size in their place."
        )


@dataclass(frozen=True, eq=False)
class Figure:
    """A published mean, or the share of a cell among all or within a group."""

    #: The level of each column that makes the cell, and of each that makes the group.
    cell: Mapping[Column, int]
    group: Mapping[Column, int]
    mean_of: Column | None
    #: The figure is ``(figures @ top) / (figures @ bottom)``, for the vector `Noise.figures`.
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
        """The function of people's answers whose mean is zero if the figure holds."""
        column = self.mean_of
        answer = column.numbers(points[column.name]) if column else members(self.cell, points)
        return self.in_group(points) * (answer - self.value)


def members(levels: Mapping[Column, int], points: Points) -> Any:
    """One for the people who have all of these levels, and else zero."""
    return prod((points[x.name] == level for x, level in levels.items()), start=1.0)


@dataclass(frozen=True)
class Figures:
    """The figures that one sample is to meet, none of which follows from the others."""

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
        """The derivatives of the targets in the normals; shape (normals, terms)."""
        top, bottom, value, reach = self._ratios
        return reach * (self.noise.root @ (top - value * bottom)) / (self.noise.figures @ bottom)


@dataclass(frozen=True)
class Published:
    """All published margins of some survey data, and which sample meets which figures."""

    tables: Sequence[PublishedTable]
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
                cells = figures[self.noise.parts[table]].reshape(table.values.shape)
                return table.summed(cells, names) / cells.sum()
        return None

    def mean(self, column: Column) -> float:
        """A column's published mean, or NaN."""
        found = (x for x in self.tables if x.is_mean and x.names == (column.name,))
        return next((float(table.values) for table in found), np.nan)


#: Gives the answers and the weights of respondents who have all the columns of some tables.
People = Callable[[Sequence[PublishedTable]], tuple[Mapping[str, Array], Array]]


def combined_noise(tables: Sequence[PublishedTable], people: People) -> Noise:
    """The tables' figures and their errors, given that those of one quantity must be equal."""
    # The same people stand for every source, so that a sample's count of zero is not exact.
    noise = _independent(tables, people, lambda source, x, w: root_among(source, x, w / w.sum()))
    overlaps = list(_overlaps(noise))
    if not overlaps:
        return _independent(tables, people, root_of).within_range()
    for first, second, differences in overlaps:
        _warn_if_apart(first, second, noise.figures @ differences, noise.root @ differences)
    differences = np.hstack([pair for *_, pair in overlaps])
    figures = noise.figures - noise.figures @ differences @ _gain(noise, differences)
    pooled = [_with_figures(table, figures[part]) for table, part in noise.parts.items()]
    noise = _independent(pooled, people, root_of)
    root = noise.root - noise.root @ differences @ _gain(noise, differences)
    return replace(noise, root=root).within_range()


def _independent(
    tables: Sequence[PublishedTable], people: People, root: Callable[..., Array]
) -> Noise:
    """The noise of the tables, with each `Margins` taken as an independent source."""
    roots = {}
    for margins in dict.fromkeys(table.given_in for table in tables if not table.exact):
        together = tuple(table for table in tables if table.given_in is margins)
        roots[together] = root(together, *people(together))
    return Noise.of(tables, roots)


def _overlaps(noise: Noise) -> Iterator[tuple[PublishedTable, PublishedTable, Array]]:
    """Each pair of sources with figures in common, and a matrix that gives their differences."""
    picks = np.eye(len(noise.figures))
    for first, second in combinations(noise.parts, 2):
        shared = [column for column in first.columns if column in second.columns]
        if shared and first.is_combined_with(second):
            sides = []
            for table in (first, second):
                picked = picks[:, noise.parts[table]]
                if not table.is_mean:
                    picked = picked.reshape(-1, *table.values.shape)
                    picked = table.summed(picked, [x.name for x in shared]).reshape(len(picks), -1)
                    if first.is_mean or second.is_mean:
                        picked = picked @ shared[0].numbers(np.arange(shared[0].size))[:, None]
                sides.append(picked)
            yield first, second, sides[0] - sides[1]


def _gain(noise: Noise, differences: Array) -> Array:
    """The coefficients of the regression of all figures on the differences."""
    moves = noise.root @ differences
    scale = np.linalg.norm(moves, axis=0)
    scale[scale < 1e-12 * np.abs(noise.figures) @ np.abs(differences) + 1e-300] = np.inf
    return np.linalg.pinv(moves / scale, 1e-7) @ noise.root / scale[:, None]


def _with_figures(table: PublishedTable, figures: Array) -> PublishedTable:
    values = figures.reshape(table.values.shape)
    if table.exact:
        return table
    if not table.is_mean:
        values = np.maximum(values, 0) * table.listed
        values /= values.sum()
    return replace(table, values=values)


def _warn_if_apart(
    first: PublishedTable, second: PublishedTable, gaps: Array, moves: Array
) -> None:
    errors = np.hypot(np.linalg.norm(moves, axis=0), first.rounding + second.rounding)
    worst = np.argmax(np.abs(gaps) / errors)
    if (apart := abs(gaps[worst]) / errors[worst]) > thresholds.SOURCES_APART:
        warn(
            f"Two margins of wave {first.wave}, {first} and {second}, differ by "
            f"{abs(gaps[worst]):.3g}, which is {apart:.0f} standard errors. They were combined by "
            "their precision. If they measure different things, keep only the better."
        )
