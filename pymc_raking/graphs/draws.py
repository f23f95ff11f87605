"""Arrays of draws, chain after chain, as xarray datasets."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_raking.common.arrays import Array

SAMPLE_DIMS = ("chain", "draw")
#: In a posterior's attrs: which variables of a user's own model stand for theta.
OWN_PARAMETERS = "model_parameters"


class Variable(NamedTuple):
    """One variable's draws, chain after chain, with its dims and any labels."""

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


def as_one_vector(posterior: Any) -> Any:
    """A posterior's variables along one dim, ``parameter``, with labels such as ``beta[age]``."""
    names, parts = [], []
    for name, variable in posterior.data_vars.items():
        ordered = variable.transpose(*SAMPLE_DIMS, ...)
        places = product(*(map(str, ordered[dim].values) for dim in ordered.dims[2:]))
        names += [f"{name}[{', '.join(place)}]" if place else name for place in places]
        parts.append(ordered.values.reshape(*ordered.shape[:2], -1))
    coords = {dim: posterior[dim].values for dim in SAMPLE_DIMS} | {"parameter": names}
    return xr.DataArray(np.concatenate(parts, axis=2, dtype=float), coords, list(coords))
