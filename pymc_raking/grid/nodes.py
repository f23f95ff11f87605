"""One grid: invariant nodes by wave-1 nodes by wave-2 nodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from pymc_raking._types import Array, Points
from pymc_raking.data.cells import Cells
from pymc_raking.data.sample import INVARIANT, Column

#: A grid crosses two waves: the rows and the columns of the table that is raked.
EARLIER, LATER = 1, 2
OTHER_WAVE = {EARLIER: LATER, LATER: EARLIER}
GROUPS = (INVARIANT, EARLIER, LATER)
#: In an array with axes (draw, *GROUPS).
WAVE_AXES = {EARLIER: 2, LATER: 3}
BOTH_WAVES = tuple(WAVE_AXES.values())


@dataclass(frozen=True)
class Nodes:
    """Each variable has its own axis, so that a factor is evaluated only on those it uses."""

    columns: Mapping[str, Column]
    points: Points
    shifted: Points
    atoms: Points
    #: For each of `GROUPS`: the lengths of its axes, and the log integration weights.
    axes: tuple[tuple[int, ...], ...]
    log_weights: tuple[Array, ...]
    description: str
    #: Whether the waves' nodes are Sobol or random points.
    scattered: bool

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
        values, shifted, atoms = (
            {name: self.merge(array[None])[0] for name, array in arrays.items()}
            for arrays in (self.points, self.shifted, self.atoms)
        )
        return Cells(self.columns, values, shifted, self.shape, atoms=atoms)
