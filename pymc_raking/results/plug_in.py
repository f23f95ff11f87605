"""A point estimate with all that its checks need, before it becomes a `Fit`."""

from dataclasses import dataclass

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.correction.interface import Influence, Quality


def standard_errors(cov: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(cov), 0))


@dataclass(frozen=True)
class PlugIn:
    theta: Array
    cov: Array
    influence: Influence
    quality: Quality
    #: Parameters that the family fixes whatever the data, as `Gaussian` does an interaction.
    forced: Array

    @property
    def scale(self) -> Array:
        return standard_errors(self.cov)

    @property
    def values(self) -> Array:
        return np.where(self.forced, np.nan, [self.theta, self.scale])
