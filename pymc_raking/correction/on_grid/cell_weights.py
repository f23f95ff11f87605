"""The stayers' factors under free tables: each cell's raked mass over its share of the stayers."""

from functools import cached_property

import numpy as np

from pymc_raking.common.arrays import Array, flat
from pymc_raking.correction.interface import Correction, Raker, StayerWeights
from pymc_raking.survey.sample import group_rows


class CellWeights(StayerWeights):
    def __init__(self, correction: Correction, raker: Raker) -> None:
        self.correction, self.stayers = correction, correction.sample.stayers
        self._raked, cells = raker.rake(), raker.cells
        keys = (
            np.r_[flat(cells.values[name], cells.shape), own]
            for name, own in self.stayers.values.items()
        )
        size = self._raked.masses.size
        of_cells, of_stayers = np.split(group_rows(keys)[0], [size])
        self._cell = np.argsort(of_cells)[of_stayers]
        self._totals = np.bincount(self._cell, self.stayers.weight, size)

    @cached_property
    def potentials(self) -> Array:
        shares = self._totals[self._cell] / self._totals.sum()
        with np.errstate(divide="ignore"):
            return np.log(self._raked.masses.ravel()[self._cell] / shares)[None]

    def row_influence(self, cotangents: Array) -> Array:
        masses = self._raked.masses[0]
        by_cell = np.array([np.bincount(self._cell, own, masses.size) for own in cotangents])
        of_masses = by_cell.reshape(-1, *masses.shape) / np.where(masses > 0, masses, np.inf)
        influence = self._raked.influence(of_masses).rows
        of_cell = by_cell[:, self._cell] / self._totals[self._cell]
        self.add_own_influence(influence, by_cell.sum(axis=1) / self._totals.sum() - of_cell.T)
        return influence
