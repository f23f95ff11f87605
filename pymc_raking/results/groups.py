"""Draws of theta as ArviZ groups."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.graphs.compat import groups_of
from pymc_raking.graphs.draws import (
    OWN_PARAMETERS,
    SAMPLE_DIMS,
    Variable,
    as_one_vector,
    draws_dataset,
)


def with_theta(posterior: Any) -> Any:
    """A posterior with `theta`. A user's own model gets it, from its parameters, on demand."""
    attrs = dict(posterior.attrs)
    if not (names := json.loads(attrs.pop(OWN_PARAMETERS, "[]"))):
        return posterior
    theta = as_one_vector(posterior[[name for name in names if name in posterior]])
    joined = posterior.drop_dims("parameter", errors="ignore").assign(theta=theta)
    joined.attrs = attrs
    return joined


def posterior_of(idata: Any) -> Any:
    """The posterior group of something that has draws of theta."""
    posterior = groups_of(idata).get("posterior")
    if (
        posterior is None
        or "theta" not in (posterior := with_theta(posterior))
        or "parameter" not in posterior["theta"].dims
    ):
        raise DataError(
            f"Expected a fit, a bootstrap or draws of theta, not {type(idata).__name__}. "
            "Use model.sample."
        )
    return posterior


def posterior_groups(
    theta: Array,
    names: Sequence[str],
    gamma: Mapping[str, Variable],
    chains: int,
    given: Mapping[str, Any],
) -> dict[str, Any]:
    """Theta and gamma, added to the `given` groups of the sampler's trace."""
    variables = {"theta": Variable({"parameter": list(names)}, theta), **gamma}
    groups = {
        "posterior": draws_dataset(variables, chains),
        "sample_stats": draws_dataset({"failed": Variable({}, np.isnan(theta[:, 0]))}, chains),
    }
    return merged(groups, given)


def merged(ours: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The groups of both. The variables of `ours` win, and the chains and draws of `given`."""
    groups = {**ours, **{name: x for name, x in given.items() if name not in ours}}
    labelled = [dim for dim in ours["posterior"].coords if dim not in SAMPLE_DIMS]
    for name, dataset in ours.items():
        if name in given:
            other = given[name].drop_vars([*dataset.data_vars, *labelled], errors="ignore")
            positions = {dim: other[dim] for dim in SAMPLE_DIMS if dim in other.coords}
            parts = [dataset.assign_coords(positions), other]
            groups[name] = xr.merge(parts, join="exact", compat="override")
    return groups
