"""Draws as ArviZ groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_raking._types import Array
from pymc_raking.data.sample import Sample
from pymc_raking.densities.draws import Gammas
from pymc_raking.errors import DataError
from pymc_raking.inference.correction import Correction

MAX_POINTWISE_VALUES = 200_000_000
_SAMPLE_DIMS = ("chain", "draw")


def _dataset(
    variables: Mapping[str, tuple[Sequence[str], Array]], chains: int, coords: Mapping[str, Any]
) -> Any:
    shaped = {
        name: ((*_SAMPLE_DIMS, *dims), values.reshape(chains, -1, *values.shape[1:]))
        for name, (dims, values) in variables.items()
    }
    draws = next(iter(shaped.values()))[1].shape[1]
    return xr.Dataset(shaped, {"chain": np.arange(chains), "draw": np.arange(draws), **coords})


def posterior_groups(
    theta: Array, names: Sequence[str], gammas: Gammas, chains: int, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Theta and gamma, added to the `given` groups of the sampler's trace."""
    variables: dict[str, tuple[Sequence[str], Array]] = {"theta": (["parameter"], theta)}
    coords: dict[str, Any] = {"parameter": list(names)}
    for factor, draws in gammas.items():
        for name, values in factor.to_named(draws).items():
            if name in factor.dims:
                variables[name] = list(factor.dims[name]), values
                coords |= factor.dims[name]
            else:  # a user's variable keeps its own dimensions
                variables[name] = (
                    given["posterior"][name].transpose(*_SAMPLE_DIMS, ...).dims[2:],
                    values,
                )
    own = {
        "posterior": _dataset(variables, chains, coords),
        "sample_stats": _dataset({"failed": ([], np.isnan(theta[:, 0]))}, chains, {}),
    }
    for name, dataset in own.items():
        if name in given:
            other = given[name].drop_vars([*dataset.data_vars, *coords], errors="ignore")
            dataset = dataset.assign_coords(
                {x: other[x] for x in _SAMPLE_DIMS if x in other.coords}
            )
            own[name] = xr.merge([dataset, other], join="exact", compat="override")
    return own


def pointwise_groups(
    correction: Correction,
    units: Sample,
    gammas: Gammas,
    chains: int,
    rng: np.random.Generator,
    *,
    log_likelihood: bool,
    predictive: bool,
) -> dict[str, Any]:
    """Per respondent and density, given the invariants. Respondents are numbered, not named."""
    total = len(next(iter(gammas.values())))
    size = total * len(units.role) * (log_likelihood + predictive * len(units.columns))
    if size > MAX_POINTWISE_VALUES:
        raise DataError(
            f"The log-likelihood and predictive groups would hold {size:,} values, and "
            "the limit is "
            f"{MAX_POINTWISE_VALUES:,}. Ask for fewer draws."
        )
    logs, simulated, observed = {}, {}, {}
    for source in correction.densities:
        factors, values, dims = (
            correction.varying(source),
            units.sources[source].values,
            [f"{source}_unit"],
        )
        if log_likelihood:
            logs[source] = (
                dims,
                np.sum([x.log_density(gammas[x], x.prepare(values)) for x in factors], axis=0),
            )
        if predictive:
            copies = [dict(values) for _ in range(total)]
            for factor in factors:
                for gamma, copy in zip(gammas[factor], copies, strict=True):
                    copy |= factor.simulate(gamma, copy, rng)
            for name in (column.name for factor in factors for column in factor.responses):
                label = f"{source}_{name}".replace("/", "|")
                simulated[label] = dims, np.array([copy[name] for copy in copies])
                observed[label] = dims, values[name]
    groups = {"log_likelihood": logs, "posterior_predictive": simulated}
    datasets = {
        name: _dataset(variables, chains, {}) for name, variables in groups.items() if variables
    }
    return datasets | ({"observed_data": xr.Dataset(observed)} if observed else {})
