"""Columns of replicate weights as factors on the base weight, if they are what they claim to be."""

from collections.abc import Mapping

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.data.sources import Newcomers
from pymc_raking.errors import DataError, listing, warn

#: A Hadamard matrix has one constant column. A jackknife, or a blend of designs, may have many.
_MAY_BE_IDLE = {"BRR": 0, "Fay": 0, "bootstrap": 0, "successive-difference": 1, "ACS": 1}


def as_factors(columns: Mapping[str, Array], weight: Array, cohort: Array, kind: str) -> Array:
    """A column for each replicate; NaN for a unit without a weight. Each sample is read alone."""
    names, given = np.array(list(columns), object), np.column_stack(list(columns.values()))
    factors = np.full(given.shape, np.nan)
    for wave in np.unique(cohort[weight > 0]):
        members, where = (cohort == wave) & (weight > 0), Newcomers(wave).description
        own, base = given[members], weight[members]
        _require_like_the_others(own, names, where)
        factors[members] = own = own if _are_multipliers(own, base) else own / base[:, None]
        _require_in_proportion(own, where)
        _warn_of_idle(own, names, where, kind)
    return factors


def _variation(values: Array) -> float:
    return float(values.std() / (abs(values.mean()) or 1))


def _are_multipliers(given: Array, weight: Array) -> bool:
    """They average about one, and do not follow the weight as whole replicate weights would."""
    least, most = thresholds.MEAN_MULTIPLIER
    means = given.mean(axis=1)
    if not least < means.mean() < most or _variation(means) >= _variation(means / weight):
        return False
    # Weights that hardly vary can seem not to be followed, but dividing by them leaves few values.
    as_given, divided = (np.unique(x[:, 0].round(5)) for x in (given, given / weight[:, None]))
    return len(as_given) <= len(divided)


def _require_like_the_others(given: Array, names: Array, where: str) -> None:
    """A pattern easily catches a flag, an id or another weight too."""
    totals = given.sum(axis=0)
    usual, reach = np.median(totals), thresholds.REPLICATE_TOTALS
    if (odd := (totals < usual / reach) | (totals > usual * reach) | (totals <= 0)).any():
        raise DataError(
            f"{listing(names[odd])} cannot be a replicate weight: its total in {where} is "
            f"{totals[odd][0]:.4g}, and a usual one is {usual:.4g}. Leave it out of the replicates."
        )


def _require_in_proportion(factors: Array, where: str) -> None:
    means = factors.mean(axis=1)
    if (negative := (means < 0).sum()) or (factors < 0).mean() > thresholds.NEGATIVE_REPLICATES:
        raise DataError(
            f"{(factors < 0).sum()} replicate weights of {where} are negative, and for {negative} "
            "units so is their mean. If those are codes for 'missing', fill in the real weights."
        )
    noise = np.sqrt(factors.var(axis=1).mean() / factors.shape[1])
    if not means.std() < thresholds.REPLICATE_MISMATCH * means.mean() + 1.5 * noise:
        raise DataError(
            f"On average the replicate weights of {where} are neither in proportion to the weight, "
            "nor multipliers of it. Pass the weight= that they replicate."
        )


def _warn_of_idle(factors: Array, names: Array, where: str, kind: str) -> None:
    """Of columns that merely repeat a sample's weight."""
    idle = factors.std(axis=0) <= thresholds.IDLE_REPLICATE * np.abs(factors.mean(axis=0))
    if idle.all():
        warn(
            f"The replicate weights of {where} only repeat its weight, so its sampling variance "
            "is left out and standard errors are too small. Give it replicates of its own, or "
            "pass cluster= and stratum= in place of replicates=."
        )
    elif idle.sum() > _MAY_BE_IDLE.get(kind, np.inf):
        warn(
            f"{listing(names[idle])} only repeats the weight of {where}, and makes standard errors "
            "too small. Leave it out of the replicates, or give that sample its own there."
        )
