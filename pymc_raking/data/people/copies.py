"""Which rows make each completed copy of multiply imputed data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array
from pymc_raking.data.reading.ids import shared_ids, sorted_positions
from pymc_raking.data.reading.labels import as_codes
from pymc_raking.data.reading.roles import Roles
from pymc_raking.errors import DataError, listing

#: One copy's rows in each frame.
Members = list[Array]


def completed_copies(
    frames: Sequence[pd.DataFrame], units: Sequence[pd.Index], roles: Roles
) -> dict[object, Members]:
    """By label. A frame without the imputation column is in all of them."""
    name = roles.imputation
    if name is None:
        return {None: [np.arange(len(frame)) for frame in frames]}
    having = [k for k, frame in enumerate(frames) if name in frame]
    numbers = dict(
        zip(having, shared_ids([as_codes(frames[k][name]) for k in having]), strict=True)
    )
    labels = pd.Index(np.concatenate(list(numbers.values()))).unique()
    copies: dict[object, Members] = {
        label: [
            np.flatnonzero(numbers[k] == label) if k in numbers else np.arange(len(frame))
            for k, frame in enumerate(frames)
        ]
        for label in labels[sorted_positions(labels)]
    }
    zero = next((label for label in copies if str(label) in ("0", "0.0")), None)
    if zero is not None and len(copies) > 1:
        copies = _without_original(copies, zero, frames, units)
    if labels.hasnans or len(copies) < 2:
        raise DataError(
            f"The imputation column {name!r} holds {listing(labels)}. Stack two or more completed "
            "copies of the data, with each one's number in all of its rows."
        )
    return copies


def _without_original(
    copies: dict[object, Members],
    zero: object,
    frames: Sequence[pd.DataFrame],
    units: Sequence[pd.Index],
) -> dict[object, Members]:
    """Stata, SPSS and mice number the data before imputing as zero. In Stata's mlong layout, the
    other copies then hold only the rows that were incomplete."""
    original = copies[zero]
    others = {
        label: [
            np.r_[own, first[~ids[first].isin(ids[own])]]
            for own, first, ids in zip(members, original, units, strict=True)
        ]
        for label, members in copies.items()
        if label != zero
    }
    blanks = [frame.isna().sum(axis=1).to_numpy() for frame in frames]

    def gaps(members: Members) -> int:
        return sum(x[rows].sum() for x, rows in zip(blanks, members, strict=True))

    partial = all(sum(map(len, copies[x])) < sum(map(len, original)) for x in others)
    return others if partial or gaps(original) > max(map(gaps, others.values())) else copies
