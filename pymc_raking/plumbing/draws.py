"""Arrays of draws, chain after chain, as xarray datasets."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_raking.common.types import Array

SAMPLE_DIMS = ("chain", "draw")


class Variable(NamedTuple):
    #: The dimensions after chain and draw, each with its labels or `None`.
    dims: Mapping[str, Sequence[Any] | None]
    draws: Array


def draws_dataset(variables: Mapping[str, Variable], chains: int) -> Any:
    shaped, coords = {}, dict[str, Any]()
    for name, (dims, draws) in variables.items():
        shaped[name] = (*SAMPLE_DIMS, *dims), draws.reshape(chains, -1, *draws.shape[1:])
        coords |= {dim: labels for dim, labels in dims.items() if labels is not None}
    positions = {"chain": np.arange(chains), "draw": np.arange(len(draws) // chains)}
    return xr.Dataset(shaped, positions | coords)
