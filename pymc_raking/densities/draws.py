"""The factors as one PyMC model, and their gamma as draws of its variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.densities.factor import UNSCALED, Factor, Observations
from pymc_raking.errors import DataError
from pymc_raking.graphs.evaluate import interpret
from pymc_raking.graphs.internals import suggest_starts
from pymc_raking.survey.data import SurveyData

#: Draws of each factor's gamma, chain after chain.
Gammas = Mapping[Factor, Array]


@building_graphs()
def declare_all(
    factors: Sequence[Factor], survey: SurveyData, *, chained: bool = True, into: Any = None
) -> tuple[Any, dict[Factor, Tensor]]:
    """One PyMC model of the factors on their samples' rows, and each factor's parameters.

    It starts at the estimates. It is a new plain model, unless an empty one is given.
    """
    import pymc as pm

    by_source = {x: Observations(x, rows, chained) for x, rows in survey.sources.items()}
    with into or pm.Model(model=None) as model:
        parameters = {factor: factor.declare(by_source[factor.source]) for factor in factors}
    suggest_starts(model, _starting_values(factors, model))
    return model, parameters


def _starting_values(factors: Sequence[Factor], model: Any) -> dict[str, Array]:
    """The estimates as values of the model's free variables."""
    free = {rv.name for rv in model.free_RVs}
    start: dict[str, Array] = {}
    for factor in (factor for factor in factors if factor.problem is None):
        start |= {
            name: x[0].astype(model[name].dtype)
            for name, x in factor.to_named(interior(factor)).items()
            if name in free
        }
    return {name: x for name, x in start.items() if _is_allowed(model[name], x, model)}


def _is_allowed(variable: Tensor, value: Array, model: Any) -> bool:
    """Whether a start lies within the bounds of a user's prior. If not, PyMC chooses one."""
    if (transform := model.rvs_to_transforms[variable]) is None:
        return True
    given = variable.type()
    unconstrained = transform.forward(given, *variable.owner.inputs)
    with np.errstate(all="ignore"):
        return bool(np.isfinite(interpret([given], unconstrained)(value)).all())


def interior(factor: Factor) -> Array:
    """The estimate as a batch of one draw, with a little mass in a table's empty cells."""
    return np.where(factor.estimate == 0, 0.01, factor.estimate)[None]


def named_draws(gammas: Gammas) -> dict[str, Array]:
    """The factors' variables, each beside its version in the data's own units."""
    found: dict[str, Array] = {}
    for factor, draws in gammas.items():
        named = factor.to_named(draws)
        found |= named | {name + UNSCALED: x for name, x in factor.unscaled(named).items()}
    return found


def has_draws(factor: Factor, posterior: Any) -> bool:
    return all(name in posterior for name in factor.to_named(factor.estimate[None]))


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
