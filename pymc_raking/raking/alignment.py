"""Match labelled arguments by their labels, as pandas and xarray users expect."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_raking.errors import DataError, listing, warn


def labels_of(value: Any, axis: int) -> pd.Index | None:
    """The labels along an axis of a pandas or xarray object."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.axes[axis] if value.ndim >= -axis else None
    if hasattr(value, "indexes") and len(value.dims) >= -axis:
        return value.indexes.get(value.dims[axis])
    return None


def aligned(name: str, value: Any, wanted: pd.Index | None, owner: str) -> Any:
    """`value` with its last axis in the order of `wanted`, which are the labels of `owner`."""
    value = pd.Series(value) if isinstance(value, Mapping) else value
    own = labels_of(value, -1)
    if own is None or (wanted is not None and list(own) == list(wanted)):
        return value
    if wanted is not None and own.is_unique and wanted.is_unique and set(own) == set(wanted):
        order = own.get_indexer(wanted)
        return (
            value[..., order]
            if hasattr(value, "indexes")
            else value.take(order, axis=value.ndim - 1)
        )
    if wanted is None or _is_positional(wanted) or _is_positional(own):
        by_frequency = getattr(value, "name", None) in ("count", "proportion")
        if by_frequency and not own.is_monotonic_increasing:
            warn(
                f"{name} comes from value_counts() in the order {listing(own)}, and {owner} have "
                "no such labels to match. Pass a DataFrame for those, or sort the counts."
            )
        return value
    if len(own) == len(wanted) and not own.isin(wanted).any():
        warn(
            f"{name} is labelled {listing(own)} and {owner} {listing(wanted)}, so they are matched "
            "by position. Give them the same labels, or pass arrays."
        )
        return value
    odd = [*own[~own.isin(wanted)], *wanted[~wanted.isin(own)]] or [
        *own[own.duplicated()],
        *wanted[wanted.duplicated()],
    ]
    raise DataError(
        f"{name} and {owner} must each have every label once, which fails for {listing(odd)}. "
        "Reindex one like the other, with fill_value=0, or pass arrays to match by position."
    )


def _is_positional(labels: pd.Index) -> bool:
    return labels.name is None and labels.equals(pd.RangeIndex(len(labels)))


def aligned_margins(seed: Any, margin1: Any, margin2: Any) -> tuple[Any, Any]:
    return (
        aligned("margin1", margin1, labels_of(seed, -2), "the seed's rows"),
        aligned("margin2", margin2, labels_of(seed, -1), "the seed's columns"),
    )
