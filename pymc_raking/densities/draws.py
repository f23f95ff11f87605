"""Posterior draws of gamma: exact where the prior is conjugate, by NUTS otherwise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_raking._types import Array, Tensor
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import DataError

#: Draws of each factor's gamma, chain after chain.
Gammas = Mapping[Factor, Array]


def declare_all(factors: Sequence[Factor]) -> tuple[Any, dict[Factor, Tensor]]:
    """One PyMC model of the factors, and their parameters."""
    import pymc as pm

    with pm.Model(model=None) as model:
        parameters = {factor: factor.declare() for factor in factors}
    return model, parameters


def starting_values(factors: Sequence[Factor], model: Any) -> dict[str, Array]:
    """The estimates as values of the model's free variables."""
    free = {rv.name for rv in model.free_RVs}
    start: dict[str, Array] = {}
    for factor in (factor for factor in factors if factor.problem is None):
        start |= {
            name: x[0] for name, x in factor.to_named(interior(factor)).items() if name in free
        }
    return start


def interior(factor: Factor) -> Array:
    """The estimate as a batch of one draw, with a little mass in a table's empty cells."""
    return np.where(factor.estimate == 0, 0.01, factor.estimate)[None]


def run_nuts(factors: Sequence[Factor], **options: Any) -> Any:
    """Sample the factors' joint model with `pm.sample`."""
    model, _ = declare_all(factors)
    return sample_model(model, starting_values(factors, model), **options)


def sample_model(model: Any, start: Mapping[str, Array], **options: Any) -> Any:
    import pymc as pm

    if not options.get("return_inferencedata", True):
        raise DataError(
            "sample always returns ArviZ's groups. Drop return_inferencedata=False, or call "
            "pm.sample on model.density_model() yourself."
        )
    defaults = {"nuts_sampler": "pymc", "tune": 500, "compute_convergence_checks": False}
    if options.get("nuts_sampler", "pymc") == "pymc":
        defaults["init"] = "adapt_diag"  # jitter would swap a mixture's components
    return pm.sample(model=model, **(defaults | {"initvals": start} | options))


def read_draws(factors: Sequence[Factor], posterior: Any) -> dict[Factor, Array]:
    """Each factor's gamma from a dataset of the PyMC model's variables."""
    gammas = {}
    for factor in factors:
        named = {}
        for name, example in factor.to_named(factor.estimate[None]).items():
            if name not in posterior:
                raise DataError(
                    f"The draws have no variable {name!r}. Sample model.density_model()."
                )
            variable = posterior[name].transpose("chain", "draw", ...)
            if variable.shape[2:] != example.shape[1:]:
                raise DataError(
                    f"{name!r} has shape {variable.shape[2:]} in the draws, but "
                    f"{example.shape[1:]} in this model. Sample model.density_model()."
                )
            labels = {
                dim: x for dim, x in factor.dims.get(name, {}).items() if dim in variable.coords
            }
            if any(sorted(variable[dim].values) != sorted(x) for dim, x in labels.items()):
                raise DataError(
                    f"{name!r} has other labels in the draws. Sample model.density_model()."
                )
            named[name] = variable.sel(labels).values.reshape(-1, *example.shape[1:])
        gammas[factor] = factor.from_named(named)
    return gammas
