"""Whether a result's stated uncertainty can be believed."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.sample import Sample
from pymc_raking.densities.table import Table
from pymc_raking.errors import RakingError, listing
from pymc_raking.estimands.conditions import Bound
from pymc_raking.grid.placement import Level
from pymc_raking.inference.correction import Correction
from pymc_raking.inference.plugin import PlugIn, plug_in_at
from pymc_raking.checks.samples import Check, at_least, at_most

_FEW_BEHIND_AN_ERROR = 3
#: A posterior this much too narrow makes a 95% interval cover about 91%.
_TOLERATED_RATIO = 1.15


def _varies(scale: Array) -> Array:
    return scale > 1e-14 * scale.max()


def standard_error_checks(sample: Sample, result: PlugIn, names: Sequence[str]) -> Iterator[Check]:
    """Standard errors that rest on nobody, or on a handful of respondents."""
    varies, labels = _varies(result.scale), np.array(names, object)
    if not varies.all():
        note = (
            f"{listing(labels[~varies])} has no standard error, because an empty cell is taken as "
            "impossible."
        )
        yield Check("estimates fixed by empty cells", (~varies).sum(), np.nan, True, note)
    if varies.any():
        # Kish's effective number, with each respondent's share of the variance as the weight.
        shares = (result.influence[:, varies] / result.scale[varies]) ** 2
        total = sample.squared_weight @ shares
        behind = total**2 / (sample.squared_weight**2 / sample.count @ shares**2)
        yield at_least(
            "respondents behind a standard error",
            behind.min(),
            _FEW_BEHIND_AN_ERROR,
            f"The standard error of {listing(labels[varies][behind < _FEW_BEHIND_AN_ERROR])} rests "
            "on one or two respondents, so its interval is unreliable. For a rare level, use "
            "model.sample or merge levels; otherwise look for outliers.",
        )


def posterior_spread_checks(correction: Correction, bound: Bound, level: Level) -> Iterator[Check]:
    """An unadjusted posterior has the inverse information's spread, which trusts the families."""
    if all(isinstance(factor, Table) for factor in correction.factors):
        return
    try:
        result = plug_in_at(correction, bound, level, True, "information")
    except RakingError:
        return  # without a plug-in there is no sandwich to compare with
    sample, varies = correction.sample, _varies(result.scale)
    sandwich = np.sqrt(np.diag(sample.covariance(result.influence)))
    ratios = np.divide(sandwich, result.scale, out=np.ones(len(varies)), where=varies)
    smallest = min(sample.effective_size(sample.sources[x].index) for x in correction.densities)
    yield at_most(
        "sandwich over posterior spread",
        ratios.max(),
        _TOLERATED_RATIO + 2 / np.sqrt(smallest),
        f"The posterior of {bound.names[ratios.argmax()]!r} is too narrow: the data vary "
        f"{ratios.max():.1f} times as much as the densities allow. Pass adjust=True, or use a "
        "family with heavier tails.",
    )
