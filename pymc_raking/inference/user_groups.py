"""The ArviZ groups of a user's model that are about the data: observed, constant and predicted.

The log-likelihood is the population's. Each stayer's is multiplied by their weight, and its spread
over the draws is scaled so that LOO's penalty is the design-based number of parameters,
``trace(H @ V)`` for a posterior variance V (Lumley and Scott, 2015). Unscaled, the weights would
count in that penalty once more.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, progress
from pymc_raking.correction.draws import BATCH, SamplerOptions
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable, draws_dataset
from pymc_raking.likelihood.expansion import Expansion
from pymc_raking.likelihood.user_model import UserModel


def _dataset(model: UserModel, graphs: Mapping[str, Tensor]) -> Any:
    found = {}
    for name, values in zip(graphs, model.built.evaluate(list(graphs.values())), strict=True):
        dims = model.space.dims_of(name, np.shape(values))
        found[name] = xr.DataArray(values, dims, list(dims))
    return xr.Dataset(found)


def data_groups(model: UserModel, weights: Array) -> dict[str, Any]:
    """The observed data, and the model's `pm.Data` beside the weight of each row of the frame."""
    built = model.built
    names = (x.name for x in built.model.observed_RVs)
    observed = _dataset(model, dict(zip(names, built.observations, strict=True)))
    data = {x.name: x for x in built.model.data_vars if x not in built.observations}
    name = "weights"
    while name in built.model.named_vars:
        name = f"raked_{name}"
    # On the dim of the observations, if one follows the rows, so that xarray lines the two up.
    by_row = np.arange(model.persons).repeat(built.rows // model.persons)
    dims = (
        observed[x.name].dims[x.owners.axis]
        for x in model.data_terms
        if x.name in observed and x.owners and np.array_equal(x.owners.persons, by_row)
    )
    dim = next(dims, "row")
    labels = observed[dim].values if dim in observed.dims else np.arange(built.rows)
    constants = _dataset(model, data).assign({name: xr.DataArray(weights[by_row], {dim: labels})})
    return {"observed_data": observed, "constant_data": constants}


def log_likelihood(
    centre: Expansion, weights: Array, points: Array, long: bool, options: SamplerOptions
) -> Any:
    """The weighted log-likelihood, by person. A plain wide model keeps its variables apart."""
    model, parts = centre.model, []
    with progress("Log-likelihood", len(points), options.nuts["progressbar"]) as advance:
        for start in range(0, len(points), BATCH):
            parts.append(model.likelihood(points[start : start + BATCH]))
            advance(len(parts[-1]))
    by_person, informed = np.vstack(parts), centre.informed()
    local = informed.combined(informed.whitening())
    columns = np.linalg.solve(local.outer_product, local.scores.T * local.weights).T
    parameters = (by_person @ columns).var(axis=0).sum()
    scale = np.sqrt(parameters / max(weights**2 @ by_person.var(axis=0), 1e-300))

    def weighted(values: Array, weight: Array) -> Array:
        mean = values.mean(axis=0)
        return weight * (mean + scale * (values - mean))

    terms = model.data_terms
    if long or model.effects or not model.uses_all_rows:
        name = "_".join(dict.fromkeys(x.name for x in terms))
        found = {name: Variable({"stayer": None}, weighted(by_person, weights))}
        return draws_dataset(found, options.chains)
    found = {}
    for term, values in zip(
        terms, model.space.function([x.graph for x in terms])(points), strict=True
    ):
        name = term.name if term.name not in found else f"{term.name}_{len(found)}"
        own = weighted(values, weights[term.persons].reshape(term.shape))
        found[name] = Variable(model.space.dims_of(name, term.shape), own)
    return draws_dataset(found, options.chains)


@building_graphs()
def posterior_predictive(
    model: UserModel, whole_points: Array, groups: Mapping[str, Any], options: SamplerOptions
) -> Any:
    """New answers for the stayers' own rows, given their own effects."""
    built = model.built
    free = draws_dataset(built.space.variables(built.model.free_RVs)(whole_points), options.chains)
    # From the constant data, PyMC tells that no parameter's prior has changed.
    trace = inference_data({"posterior": free, "constant_data": groups["constant_data"]}, {})
    drawn = pm.sample_posterior_predictive(
        trace, built.model, random_seed=options.rng, progressbar=False
    )
    return groups_of(drawn)["posterior_predictive"]


def across_imputations(by_imputation: Sequence[dict[str, Any]]) -> None:
    """Give the data a dim for the imputations, and each of them the mean log-likelihood of all.

    LOO then gives their mean elpd, and takes no difference between them for a parameter's doing.
    """
    first = by_imputation[0]
    for name in ("observed_data", "constant_data"):
        parts = [groups[name] for groups in by_imputation]
        first[name] = xr.concat(parts, "imputation", data_vars="all", join="outer")
    if "log_likelihood" in first:
        means = [groups["log_likelihood"].mean(SAMPLE_DIMS) for groups in by_imputation]
        for groups, own in zip(by_imputation, means, strict=True):
            groups["log_likelihood"] = groups["log_likelihood"] + (sum(means) / len(means) - own)
