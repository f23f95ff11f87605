"""Let the Bayesian bootstrap vary as the delete-one variance says, where that matters."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.data.design.freedom import degrees_of_freedom
from pymc_raking.data.sample import Sample


class Shortfall(NamedTuple):
    """Each sampling unit's share of each parameter's plain variance, and what it should be."""

    plain: Array
    wanted: Array

    @classmethod
    def of(cls, sample: Sample, influence: Array, deleted: Array) -> "Shortfall":
        design, scale = sample.design, np.maximum(np.abs(influence).max(axis=0), 1e-300)
        # A parameter that rests on few clusters also needs Student's longer tails.
        tails = stdtrit(degrees_of_freedom(sample, influence), 0.975)
        plain, wanted = (
            design.squared_totals(x / scale, sample.weight, sample.squared_weight)
            for x in (influence, deleted * tails / stdtrit(design.degrees_of_freedom, 0.975))
        )
        variance = np.maximum(plain.sum(axis=0), 1e-300)
        return cls(plain / variance, wanted / variance)

    @property
    def inflation(self) -> Array:
        """Of the variance of each unit's mass, over the parameters that the unit has a part in."""
        matters = np.interp(self.wanted.sum(axis=0), thresholds.SHORT_POSTERIOR, (0, 1))
        added = (self.wanted - self.plain) @ matters / np.maximum(self.plain.sum(axis=1), 1e-300)
        return np.clip(1 + added, 1, thresholds.LARGEST_INFLATION)

    def left_by(self, inflation: Array) -> float:
        """The most that any parameter's variance would gain from its own inflation over this."""
        ours, theirs = (x @ self.plain + 1e-300 for x in (self.inflation, inflation))
        return float((ours / theirs).max())
