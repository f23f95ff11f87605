"""Catch variables that are not what they were declared to be."""

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.sample import DROPOUT, INVARIANT, STAYER, Column, Sample
from pymc_raking.errors import DataError, listing, warn


def check_variables(sample: Sample) -> None:
    """Refuse constant and deterministic variables, and warn about levels of one respondent."""
    for column in sample.in_waves(INVARIANT):
        if np.ptp(sample.values[column.name]) == 0:
            raise DataError(
                f"{column.name!r} is the same for everyone. Leave it out of invariant=."
            )
        _warn_of_lone_levels(column, sample.values[column.name])
    stayer = sample.role == STAYER
    for first, second in zip(sample.in_waves(1), sample.in_waves(2), strict=True):
        before, after = sample.values[first.name], sample.values[second.name]
        if _is_determined(first, before[stayer], after[stayer]):
            raise DataError(
                f"{first.variable!r} does not vary freely over time: among the {stayer.sum()} "
                "stayers its wave-2 value is constant or follows from wave 1. List it in "
                "invariant=, measured at one date in both samples, or leave it out."
            )
        changed = stayer & (before != after)
        own = np.where(sample.role <= DROPOUT, before, after)
        _warn_of_lone_levels(first, np.r_[own, after[changed]])


def _is_determined(column: Column, before: Array, after: Array) -> bool:
    if np.ptp(after) == 0:
        return not column.discrete or bool((before == after).all())
    if column.discrete:
        pairs = np.count_nonzero(np.bincount(before * column.size + after))
        return pairs == len(np.unique(before)) == len(np.unique(after))
    if np.ptp(before) == 0:
        return True
    before, after = ((x - x.mean()) / np.ptp(x) for x in (before, after))
    residual = after - before * (before @ after) / (before @ before)
    return bool(residual.std() < 1e-6 * after.std())


def _warn_of_lone_levels(column: Column, codes: Array) -> None:
    if column.discrete:
        lone = [column.labels[k] for k in np.flatnonzero(np.bincount(codes) == 1)]
        if lone:
            warn(
                f"Level {listing(lone)} of {column.variable!r} has one respondent. It is kept, but "
                "estimates about it are unreliable: consider merging it with another level."
            )
