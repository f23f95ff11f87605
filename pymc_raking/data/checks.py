"""Catch variables that are not what they were declared to be."""

from itertools import pairwise

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.data.sample import INVARIANT, Column, Sample
from pymc_raking.data.sources import stayers_to
from pymc_raking.errors import DataError, listing, warn


def check_variables(sample: Sample) -> None:
    """Refuse constant and deterministic variables, and warn about levels of one respondent."""
    complete = sample.last >= sample.first
    for column in sample.in_waves(INVARIANT):
        values = sample.values[column.name]
        if np.ptp(values) == 0:
            raise DataError(
                f"{column.name!r} is the same for everyone. Leave it out of invariant=."
            )
        _warn_of_lone_levels(column, values[complete])
    for columns in zip(*map(sample.in_waves, sample.waves), strict=True):
        answers = [sample.values[x.name][complete & (sample.first == x.wave)] for x in columns]
        for earlier, later in pairwise(columns):
            stayers = sample.sources[stayers_to(later.wave)].values
            before, after = stayers[earlier.name], stayers[later.name]
            if _is_determined(earlier, before, after):
                raise DataError(
                    f"{later.variable!r} does not vary freely over time: among the {len(after)} "
                    f"stayers its wave-{later.wave} value is constant or follows from wave "
                    f"{earlier.wave}. List it in invariant=, measured at one date in all samples, "
                    "or leave it out."
                )
            answers.append(after[before != after])
        _warn_of_lone_levels(columns[0], np.concatenate(answers))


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
