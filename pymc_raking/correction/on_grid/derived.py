"""After the design adjustment, compute again all that a trace derived from gamma."""

from collections.abc import Mapping
from typing import Any
from zlib import crc32

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.correction.on_grid import pointwise
from pymc_raking.correction.on_grid.densities import Densities
from pymc_raking.densities.draws import Gammas, declare_all, named_draws
from pymc_raking.graphs.draws import SAMPLE_DIMS
from pymc_raking.graphs.evaluate import OverDraws
from pymc_raking.survey.sample import Sample

#: Begins the name of a group that holds what could not be computed again.
UNADJUSTED = "unadjusted_"


@building_graphs()
def brought_along(
    densities: Densities, gammas: Gammas, groups: Mapping[str, Any], units: Sample
) -> dict[str, Any]:
    """Gamma's own variables and theta are left to the caller."""
    posterior, own = groups["posterior"], named_draws(gammas)
    others = [name for name in posterior.data_vars if name not in own and name != "theta"]
    new: dict[str, Mapping[str, Array]] = {"predictions": {}}
    if others or "log_prior" in groups:
        model = declare_all(list(gammas), units)[0]
        free = [rv for rv in model.free_RVs if rv.name in others]
        values = {rv.name: _flat(posterior[rv.name]) for rv in free} | own
        wanted = {x.name: x for x in model.deterministics if x.name in others}
        new["posterior"] = values | _evaluated(model, wanted, values, len(units))
        priors = [rv for rv in model.free_RVs if rv.name in groups.get("log_prior", ())]
        new["log_prior"] = _evaluated(model, {rv.name: pm.logp(rv, rv) for rv in priors}, values, 1)
    if "log_likelihood" in groups:
        new["log_likelihood"] = _log_likelihoods(densities, gammas, units)
    if "posterior_predictive" in groups:
        new["posterior_predictive"] = _predictions(densities, gammas, units)
    result = dict(groups)
    for name in (name for name in new if name in groups):
        group = groups[name]
        names = others if name == "posterior" else list(group.data_vars)
        updated = {x: _like(group[x], new[name].get(x), posterior) for x in names}
        stale = [x for x in names if updated[x] is None]
        result[name] = group.drop_vars(stale).assign(
            {x: updated[x] for x in names if x not in stale}
        )
        if stale:
            result[UNADJUSTED + name] = group[stale]
    return {name: group for name, group in result.items() if group.data_vars or name not in new}


def _flat(variable: Any) -> Array:
    values = variable.transpose(*SAMPLE_DIMS, ...).values
    return values.reshape(-1, *values.shape[2:])


def _like(old: Any, draws: Array | None, posterior: Any) -> Any:
    """New draws under the labels of the old, which may be of a thinned posterior."""
    if draws is None or not set(SAMPLE_DIMS) <= set(old.dims):
        return None
    old = old.transpose(*SAMPLE_DIMS, ...)
    chain, draw = (posterior.get_index(x).get_indexer(old.get_index(x)) for x in SAMPLE_DIMS)
    if draws.shape[1:] != old.shape[2:] or min(chain.min(), draw.min()) < 0:
        return None
    return old.copy(data=draws[chain[:, None] * posterior.sizes["draw"] + draw])


def _evaluated(
    model: Any, outputs: Mapping[str, Tensor], values: Mapping[str, Array], rows: int
) -> dict[str, Array]:
    """Those of the outputs that `values` of the model's variables determine, in each draw."""
    inputs = {model[name]: model[name].type() for name in values if name in model.named_vars}
    swaps = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    lacking = set(model.free_RVs) - set(inputs)
    known = {k: x for k, x in outputs.items() if lacking.isdisjoint(ancestors([x], list(swaps)))}
    if not known:
        return {}
    function = OverDraws(list(inputs.values()), [], clone_replace(list(known.values()), swaps))
    vectors = [values[variable.name].astype(variable.dtype) for variable in inputs]
    return dict(zip(known, function(*vectors, rows=rows), strict=True))


def _log_likelihoods(densities: Densities, gammas: Gammas, units: Sample) -> dict[str, Array]:
    found = pointwise.log_likelihoods(gammas, units, gammas)
    for source in densities.by_source:
        if all(factor in gammas for factor in densities.varying(source)):
            found[source.label] = np.sum([found[x.name] for x in densities.varying(source)], axis=0)
    return found


def _predictions(densities: Densities, gammas: Gammas, units: Sample) -> dict[str, Array]:
    # Seeded by the draws, so that the same draws always give the same result.
    rng = np.random.default_rng(crc32(next(iter(gammas.values())).tobytes()))
    found: dict[str, Array] = {}
    for source in densities.by_source:
        for factors in (densities.invariant(source), densities.varying(source)):
            if drawn := [factor for factor in factors if factor in gammas]:
                found |= pointwise.predictions(drawn, units, gammas, rng)
    return found
