"""Numbers as they were written, where floating-point arithmetic has left them a little off."""

from functools import reduce
from typing import Any

import numpy as np

from pymc_raking.common.types import Array

#: Values that agree to so many digits of the largest one are the same level.
_DIGITS = 10
#: Every decimal of so many digits survives being stored as a float32.
_FLOAT32_DIGITS = 6


def difference_as_written(left: Any, right: Any, *summands: Any) -> Any:
    """``left - right``, but zero if it is only the rounding of those or of what they add up."""
    difference = left * 1.0 - right * 1.0
    largest = reduce(np.fmax, (abs(x * 1.0) for x in (left, right, *summands)))
    return difference * (abs(difference) > np.minimum(1e-12 * largest, 1e-6))


def merging_decimals(values: Array) -> int | None:
    """The decimals to round to, if some values differ by noise alone, as 0.3 - 0.2 and 0.1 do."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 2:
        return None
    decimals = max(_DIGITS - int(np.ceil(np.log10(np.abs(distinct).max()))), 1)
    return decimals if len(np.unique(distinct.round(decimals))) < len(distinct) else None


def rounded(values: Any, decimals: int | None) -> Any:
    """Adding zero turns -0.0 into 0.0, which labels would tell apart."""
    return values if decimals is None else np.round(values, decimals) + 0.0


def without_float32_noise(values: Array) -> Array:
    """Stata's default storage holds 0.1 as 0.10000000149. Other columns stay as they are."""
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        if (single != values).any() or not (values % 1).any():
            return values
        digits = np.floor(np.log10(np.abs(np.where(values == 0, 1, values)))) + 1
        scale = 10.0 ** np.maximum(_FLOAT32_DIGITS - digits, 0)
        written = np.round(values * scale) / scale
        return written if (written.astype(np.float32) == single).all() else values
