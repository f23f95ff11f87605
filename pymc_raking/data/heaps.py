"""The distinct values of a variable, and which of them hold enough people to stand alone."""

from typing import NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array


class Frequencies(NamedTuple):
    values: Array
    #: The weight at each.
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
        return (self.shares > thresholds.HEAP_SHARE) | (len(self.values) <= thresholds.FEW_VALUES)

    def take(self, which: Array | slice) -> "Frequencies":
        return Frequencies(self.values[which], self.totals[which])
