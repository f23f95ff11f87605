"""One grid: invariant nodes by wave-1 nodes by wave-2 nodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from pymc_raking._types import Array, Points
from pymc_raking.data.sample import INVARIANT, WAVES, Column, Sample

GROUPS = (INVARIANT, *WAVES)


@dataclass(frozen=True)
class Cells:
    """The support of a distribution. Every array broadcasts to `shape`, which has three axes."""

    columns: Mapping[str, Column]
    values: Points
    #: Each continuous column moved by the distance between neighbouring cells.
    shifted: Points
    shape: tuple[int, ...]
    #: Whether the cells are respondents, rather than nodes that stand for a continuum.
    empirical: bool = False


@dataclass(frozen=True)
class Nodes:
    """Each variable has its own axis, so that a factor is evaluated only on those it uses."""

    columns: Mapping[str, Column]
    points: Points
    shifted: Points
    #: For each of `GROUPS`: the lengths of its axes, and the log integration weights.
    axes: tuple[tuple[int, ...], ...]
    log_weights: tuple[Array, ...]
    description: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(prod(lengths) for lengths in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def merge(self, batch: Array) -> Array:
        """A batch of arrays from one axis per variable to one per group."""
        fine, start = [], 1
        for lengths in self.axes:
            varies = prod(batch.shape[start : start + len(lengths)]) > 1
            fine.append(lengths if varies else (1,) * len(lengths))
            start += len(lengths)
        full = np.broadcast_to(batch, (len(batch), *(size for group in fine for size in group)))
        return full.reshape(len(batch), *map(prod, fine))

    def split(self, batch: Array) -> Array:
        """The inverse of `merge`."""
        groups = zip(self.axes, batch.shape[1:], strict=True)
        fine = [size if merged > 1 else 1 for lengths, merged in groups for size in lengths]
        return batch.reshape(len(batch), *fine)

    @cached_property
    def cells(self) -> Cells:
        values, shifted = (
            {name: self.merge(array[None])[0] for name, array in arrays.items()}
            for arrays in (self.points, self.shifted)
        )
        return Cells(self.columns, values, shifted, self.shape)


def respondents(sample: Sample) -> Cells:
    """The stayers themselves as cells, along the first axis."""
    rows = sample.sources["stayers"]
    values = {name: vector[:, None, None] for name, vector in rows.values.items()}
    # What a smoothed quantile needs: about the spacing of a grid as informative as the sample.
    share = 1.5 * len(rows.index) ** -0.2
    shifted = {
        name: x + share * (np.subtract(*np.percentile(x, [75, 25])) / 1.35 or x.std())
        for name, x in values.items()
        if not sample.columns[name].discrete
    }
    return Cells(sample.columns, values, shifted, (len(rows.index), 1, 1), empirical=True)
