"""Combine sources that publish the same figure by their precision: generalised least squares."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.data.published.noise import Noise, root_among, root_of
from pymc_raking.data.published.tables import Table
from pymc_raking.errors import warn

#: Gives the answers and the weights of respondents who have all the columns of some tables.
People = Callable[[Sequence[Table]], tuple[Mapping[str, Array], Array]]


def combined_noise(tables: Sequence[Table], people: People) -> Noise:
    """The tables' figures and their errors, given that those of one quantity must be equal."""
    # The same people stand for every source, so that a sample's count of zero is not exact.
    noise = _independent(tables, people, lambda own, x, w: root_among(own, x, w / w.sum()))
    overlaps = list(_overlaps(noise))
    if not overlaps:
        return _independent(tables, people, root_of).within_range()
    for first, second, differences in overlaps:
        _warn_if_apart(first, second, noise.figures @ differences, noise.root @ differences)
    differences = np.hstack([own for *_, own in overlaps])
    figures = noise.figures - noise.figures @ differences @ _gain(noise, differences)
    pooled = [_with_figures(table, figures[part]) for table, part in noise.parts.items()]
    noise = _independent(pooled, people, root_of)
    root = noise.root - noise.root @ differences @ _gain(noise, differences)
    return replace(noise, root=root).within_range()


def _independent(tables: Sequence[Table], people: People, root: Callable[..., Array]) -> Noise:
    roots = {}
    for margins in dict.fromkeys(table.given_in for table in tables if not table.exact):
        together = tuple(table for table in tables if table.given_in is margins)
        roots[together] = root(together, *people(together))
    return Noise.of(tables, roots)


def _overlaps(noise: Noise) -> Iterator[tuple[Table, Table, Array]]:
    """Two sources, and columns that take all figures to their differences on what they share."""
    picks = np.eye(len(noise.figures))
    for first, second in combinations(noise.parts, 2):
        shared = [column for column in first.columns if column in second.columns]
        if shared and first.is_combined_with(second):
            sides = []
            for table in (first, second):
                own = picks[:, noise.parts[table]]
                if not table.is_mean:
                    own = own.reshape(-1, *table.values.shape)
                    own = table.summed(own, [x.name for x in shared]).reshape(len(picks), -1)
                    if first.is_mean or second.is_mean:
                        own = own @ shared[0].numbers(np.arange(shared[0].size))[:, None]
                sides.append(own)
            yield first, second, sides[0] - sides[1]


def _gain(noise: Noise, differences: Array) -> Array:
    """The regression of all figures on the differences."""
    moves = noise.root @ differences
    scale = np.linalg.norm(moves, axis=0)
    scale[scale < 1e-12 * np.abs(noise.figures) @ np.abs(differences) + 1e-300] = np.inf
    return np.linalg.pinv(moves / scale, 1e-7) @ noise.root / scale[:, None]


def _with_figures(table: Table, figures: Array) -> Table:
    values = figures.reshape(table.values.shape)
    if table.exact:
        return table
    if not table.is_mean:
        values = np.maximum(values, 0) * table.listed
        values /= values.sum()
    return replace(table, values=values)


def _warn_if_apart(first: Table, second: Table, gaps: Array, moves: Array) -> None:
    errors = np.hypot(np.linalg.norm(moves, axis=0), first.rounding + second.rounding)
    worst = np.argmax(np.abs(gaps) / errors)
    if (apart := abs(gaps[worst]) / errors[worst]) > thresholds.SOURCES_APART:
        warn(
            f"Two margins of wave {first.wave}, {first} and {second}, differ by "
            f"{abs(gaps[worst]):.3g}, which is {apart:.0f} standard errors. They were combined by "
            "their precision. If they measure different things, keep only the better."
        )
