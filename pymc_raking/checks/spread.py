"""Whether a result's standard errors can be believed."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_raking._types import Array
from pymc_raking.checks.verdicts import Check, at_least, note
from pymc_raking.data.sample import Sample
from pymc_raking.errors import listing
from pymc_raking.results.plug_in import PlugIn

_FEW_BEHIND_AN_ERROR = 3


def respondents_behind(sample: Sample, influence: Array) -> Array:
    """Kish's effective number, with each respondent's share of a variance as the weight."""
    squares = (influence / np.maximum(np.abs(influence).max(axis=0), 1e-300)) ** 2
    fourth_powers = sample.squared_weight**2 / sample.count @ squares**2
    return np.maximum((sample.squared_weight @ squares) ** 2 / np.maximum(fourth_powers, 1e-300), 1)


def standard_error_checks(sample: Sample, result: PlugIn, names: Sequence[str]) -> Iterator[Check]:
    """Standard errors that rest on nobody, or on a handful of respondents."""
    labels, floor = np.array(names, object), np.maximum(result.scale.max(), np.abs(result.theta))
    fixed = (result.scale <= 1e-14 * floor) & ~result.forced
    if fixed.any():
        advice = (
            f"{listing(labels[fixed])} has no standard error, because an empty cell is taken as "
            "impossible or a quantile lies deep within a heap."
        )
        yield note("estimates fixed by empty cells", advice, fixed.sum())
    varies = ~fixed & ~result.forced
    if varies.any():
        behind = respondents_behind(sample, result.influence.rows[:, varies])
        yield at_least(
            "respondents behind a standard error",
            behind.min(),
            _FEW_BEHIND_AN_ERROR,
            f"The standard error of {listing(labels[varies][behind < _FEW_BEHIND_AN_ERROR])} rests "
            "on one or two respondents, so its interval is unreliable. For a rare level, merge "
            "levels or take the posterior of a family; otherwise look for outliers.",
        )
