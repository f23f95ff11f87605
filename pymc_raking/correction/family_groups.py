"""The ArviZ groups that follow from draws of a family's parameters.

These are each respondent's log-likelihood and predictive draws. After the design adjustment has
moved gamma, they and any Deterministics are computed again.
"""

from collections.abc import Iterable, Mapping
from typing import Any
from zlib import crc32

import numpy as np
import xarray as xr

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.correction.draws import SamplerOptions
from pymc_raking.correction.family_densities import Densities
from pymc_raking.densities.draws import Gammas, declare_all, named_draws
from pymc_raking.densities.factor import Factor, observed_name
from pymc_raking.errors import DataError
from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable, draws_dataset
from pymc_raking.survey.data import SurveyData

MAX_POINTWISE_VALUES = 200_000_000


def require_room(units: SurveyData, options: SamplerOptions) -> None:
    """Refuse groups that would be too large, before anything is drawn."""
    per_respondent = options.log_likelihood + options.predictive * len(units.columns)
    size = options.chains * options.draws * len(units) * per_respondent
    if size > MAX_POINTWISE_VALUES:
        raise DataError(
            f"The log-likelihood and predictive groups would hold {size:,} values, and the limit "
            f"is {MAX_POINTWISE_VALUES:,}. Ask for fewer draws."
        )


def _name(factor: Factor, key: str) -> str:
    """The name of a factor's result: by its column, or for a `Custom` one by its own variable."""
    return key if "::" in key else observed_name(factor.source, key)


def log_likelihoods(
    factors: Iterable[Factor], units: SurveyData, gammas: Gammas
) -> dict[str, Array]:
    """Each respondent's log-likelihood by observed variable, and by factor under its name."""
    found = {}
    for factor in factors:
        terms = factor.log_densities(gammas[factor], units.sources[factor.source].values)
        # The columns of a Custom model's multivariate variable each hold the whole of its term.
        distinct = [x for key, x in terms.items() if "::" in key] or list(terms.values())
        found[factor.name] = sum(distinct[1:], distinct[0])
        found |= {_name(factor, key): x for key, x in terms.items()}
    return found


def predictions(
    factors: list[Factor], units: SurveyData, gammas: Gammas, rng: np.random.Generator
) -> dict[str, Array]:
    """Predictive draws from one sample's factors, each given the draws of those before it."""
    values, found = units.sources[factors[0].source].values, dict[str, Array]()
    copies = [dict(values) for _ in gammas[factors[0]]]
    for factor in factors:
        for gamma, copy in zip(gammas[factor], copies, strict=True):
            copy |= (drawn := factor.simulate(gamma, copy, rng))
        found |= {_name(factor, key): np.array([copy[key] for copy in copies]) for key in drawn}
    return found


def pointwise_groups(
    densities: Densities, units: SurveyData, gammas: Gammas, options: SamplerOptions
) -> dict[str, Any]:
    """The groups for the time-varying answers given the invariants, by numbered respondent."""
    logs, simulated, observed = dict[str, Variable](), dict[str, Variable](), dict[str, Any]()
    for source in densities.by_source:
        factors, dims = densities.varying(source), {f"{source}_unit": None}
        columns = {
            observed_name(source, x.name): x.name for factor in factors for x in factor.responses
        }
        if options.log_likelihood:
            by_name = log_likelihoods(factors, units, gammas)
            logs[source.label] = Variable(dims, np.sum([by_name[x.name] for x in factors], axis=0))
            logs |= {name: Variable(dims, by_name[name]) for name in columns}
        if options.predictive:
            by_name = predictions(factors, units, gammas, options.rng)
            simulated |= {name: Variable(dims, by_name[name]) for name in columns}
        values = units.sources[source].values
        observed |= {name: (list(dims), values[column]) for name, column in columns.items()}
    groups = {"log_likelihood": logs, "posterior_predictive": simulated}
    datasets = {name: draws_dataset(x, options.chains) for name, x in groups.items() if x}
    if simulated:
        datasets["observed_data"] = xr.Dataset(observed)
    return datasets


#: Begins the name of a group that holds what could not be computed again.
UNADJUSTED = "unadjusted_"


@building_graphs()
def brought_along(
    densities: Densities, gammas: Gammas, groups: Mapping[str, Any], units: SurveyData
) -> dict[str, Any]:
    """The groups with all that follows from gamma computed again; not gamma itself, or theta."""
    posterior, gamma = groups["posterior"], named_draws(gammas)
    others = [name for name in posterior.data_vars if name not in gamma and name != "theta"]
    new: dict[str, Mapping[str, Array]] = {"predictions": {}}
    if others or "log_prior" in groups:
        import pymc as pm

        model = declare_all(list(gammas), units)[0]
        free = [rv for rv in model.free_RVs if rv.name in others]
        values = {rv.name: _flat(posterior[rv.name]) for rv in free} | gamma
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
    """In each draw, those of the outputs that these `values` of the model's variables determine."""
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import ancestors

    from pymc_raking.graphs.evaluate import OverDraws

    inputs = {model[name]: model[name].type() for name in values if name in model.named_vars}
    swaps = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    lacking = set(model.free_RVs) - set(inputs)
    known = {k: x for k, x in outputs.items() if lacking.isdisjoint(ancestors([x], list(swaps)))}
    if not known:
        return {}
    function = OverDraws(list(inputs.values()), [], clone_replace(list(known.values()), swaps))
    vectors = [values[variable.name].astype(variable.dtype) for variable in inputs]
    return dict(zip(known, function(*vectors, rows=rows), strict=True))


def _log_likelihoods(densities: Densities, gammas: Gammas, units: SurveyData) -> dict[str, Array]:
    found = log_likelihoods(gammas, units, gammas)
    for source in densities.by_source:
        if all(factor in gammas for factor in densities.varying(source)):
            found[source.label] = np.sum([found[x.name] for x in densities.varying(source)], axis=0)
    return found


def _predictions(densities: Densities, gammas: Gammas, units: SurveyData) -> dict[str, Array]:
    # Seeded by the draws, so that the same draws always give the same result.
    rng = np.random.default_rng(crc32(next(iter(gammas.values())).tobytes()))
    found: dict[str, Array] = {}
    for source in densities.by_source:
        for factors in (densities.invariant(source), densities.varying(source)):
            if drawn := [factor for factor in factors if factor in gammas]:
                found |= predictions(drawn, units, gammas, rng)
    return found
