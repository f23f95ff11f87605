"""One grid: invariant nodes by histories by the last wave's nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from pymc_raking.common.arrays import Array, Points
from pymc_raking.survey.columns import Column
from pymc_raking.survey.sample import Cells

#: The two sides of a table that is raked: all earlier waves as rows, and the last as columns.
EARLIER, LATER = SIDES = 1, 2
OTHER_SIDE = {EARLIER: LATER, LATER: EARLIER}
#: In an array with axes (draw, invariant, earlier, later).
SIDE_AXES = {EARLIER: 2, LATER: 3}
BOTH_SIDES = tuple(SIDE_AXES.values())


@dataclass(frozen=True)
class Nodes:
    """Each variable has its own axis, so that a factor is evaluated only on those it uses."""

    columns: Mapping[str, Column]
    #: Each column's position among those groups.
    group_of: Mapping[str, int]
    points: Points
    shifted: Points
    atoms: Points
    #: For each of `Sample.groups`: the lengths of its axes, and its log weights.
    axes: tuple[tuple[int, ...], ...]
    log_weights: tuple[Array, ...]
    description: str
    #: Whether the waves' nodes are Sobol or random points.
    scattered: bool

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """The axes of the invariants and of each side."""
        invariant, *history, last = self.axes
        return invariant, tuple(size for lengths in history for size in lengths), last

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(prod(lengths) for lengths in self.blocks)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def merge(self, batch: Array) -> Array:
        """A batch of arrays from one axis per variable to one per block."""
        fine, start = [], 1
        for lengths in self.blocks:
            varies = prod(batch.shape[start : start + len(lengths)]) > 1
            fine.append(lengths if varies else (1,) * len(lengths))
            start += len(lengths)
        full = np.broadcast_to(batch, (len(batch), *(size for group in fine for size in group)))
        return full.reshape(len(batch), *map(prod, fine))

    def split(self, batch: Array) -> Array:
        """The inverse of `merge`."""
        groups = zip(self.blocks, batch.shape[1:], strict=True)
        fine = [size if merged > 1 else 1 for lengths, merged in groups for size in lengths]
        return batch.reshape(len(batch), *fine)

    def without_last_group(self) -> "Nodes":
        """The grid of the step before, whose cells in order are this one's histories."""
        columns = {
            name: x for name, x in self.columns.items() if self.group_of[name] < len(self.axes) - 1
        }
        ndim = sum(map(len, self.axes[:-1]))

        def shortened(array: Array) -> Array:
            return array.reshape(array.shape[:ndim])

        points, shifted, atoms = (
            {name: shortened(x) for name, x in arrays.items() if name in columns}
            for arrays in (self.points, self.shifted, self.atoms)
        )
        log_weights = tuple(map(shortened, self.log_weights[:-1]))
        return replace(
            self,
            columns=columns,
            points=points,
            shifted=shifted,
            atoms=atoms,
            axes=self.axes[:-1],
            log_weights=log_weights,
        )

    @cached_property
    def cells(self) -> Cells:
        values, shifted, atoms = (
            {name: self.merge(array[None])[0] for name, array in arrays.items()}
            for arrays in (self.points, self.shifted, self.atoms)
        )
        return Cells(self.columns, values, shifted, self.shape, atoms=atoms)
