"""Allow for the few respondents who carry much of an estimate's variance.

With heavy tails the sandwich is too small in just those samples whose estimate is furthest off.
Inflating each one's part by its own share widens an interval much as Student's t would on
Satterthwaite's degrees of freedom, and unlike t it can be done to a posterior's masses too.
"""

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.types import Array
from pymc_raking.data.sample import Sample


def variance_inflation(sample: Sample, influence: Array) -> Array:
    """For each row and each parameter: one for an ordinary respondent."""
    count = sample.count
    squares = influence**2 * (sample.squared_weight / count)[:, None]
    shares = squares / np.maximum(count @ squares, 1e-300)
    ordinary = max(thresholds.ORDINARY_SHARE, thresholds.ORDINARY_MULTIPLE / count.sum())
    return 1 + thresholds.OUTLIER_STRENGTH * np.maximum(shares - ordinary, 0)
