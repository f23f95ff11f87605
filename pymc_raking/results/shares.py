"""Intervals for shares, which stay within zero and one, and have a width where nobody was seen."""

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from pymc_raking.common.arrays import Array

#: Nearer to zero or one, a share is rounding.
_NOBODY = 1e-9


def share_limits(share: Array, error: Array, size: Array, freedom: Array, prob: float) -> Array:
    """Korn and Graubard's: Clopper and Pearson's for the sample that would have this `error`.

    Where the count is zero there is no error, and the stayers' own effective `size` serves.
    """
    share, tail = np.clip(share, 0, 1), (1 - prob) / 2
    spread = share * (1 - share)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(spread < _NOBODY, size, spread / error**2)
        size = size * (ndtri(tail) / stdtrit(freedom, tail)) ** 2
        count = size * share
        lower = np.where(share < _NOBODY, 0, betaincinv(count, size - count + 1, tail))
        upper = np.where(share > 1 - _NOBODY, 1, betaincinv(count + 1, size - count, 1 - tail))
    limits = np.where(
        size < 1 / _NOBODY, [lower, upper], share + np.outer([1, -1], error * ndtri(tail))
    )
    return np.where(np.isnan(error), np.nan, limits).T
