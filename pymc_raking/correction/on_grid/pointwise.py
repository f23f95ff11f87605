"""Each respondent's log-likelihood and predictive draws, for ArviZ."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pymc_raking.common.arrays import Array
from pymc_raking.correction.interface import SamplerOptions
from pymc_raking.correction.on_grid.densities import Densities
from pymc_raking.densities.draws import Gammas
from pymc_raking.densities.factor import Factor, observed_name
from pymc_raking.errors import DataError
from pymc_raking.graphs.draws import Variable, draws_dataset
from pymc_raking.survey.sample import Sample

MAX_POINTWISE_VALUES = 200_000_000


def require_room(units: Sample, options: SamplerOptions) -> None:
    per_respondent = options.log_likelihood + options.predictive * len(units.columns)
    size = options.chains * options.draws * len(units) * per_respondent
    if size > MAX_POINTWISE_VALUES:
        raise DataError(
            f"The log-likelihood and predictive groups would hold {size:,} values, and the limit "
            f"is {MAX_POINTWISE_VALUES:,}. Ask for fewer draws."
        )


def _name(factor: Factor, key: str) -> str:
    """A factor's results go by column, and a Custom one's also by its own variables."""
    return key if "::" in key else observed_name(factor.source, key)


def log_likelihoods(factors: Iterable[Factor], units: Sample, gammas: Gammas) -> dict[str, Array]:
    """By observed variable, and each factor's whole under its own name."""
    found = {}
    for factor in factors:
        terms = factor.log_densities(gammas[factor], units.sources[factor.source].values)
        # The columns of a Custom model's multivariate variable each hold the whole of its term.
        distinct = [x for key, x in terms.items() if "::" in key] or list(terms.values())
        found[factor.name] = sum(distinct[1:], distinct[0])
        found |= {_name(factor, key): x for key, x in terms.items()}
    return found


def predictions(
    factors: list[Factor], units: Sample, gammas: Gammas, rng: np.random.Generator
) -> dict[str, Array]:
    """Of one sample's factors, each given the draws of those before it."""
    values, found = units.sources[factors[0].source].values, dict[str, Array]()
    copies = [dict(values) for _ in gammas[factors[0]]]
    for factor in factors:
        for gamma, copy in zip(gammas[factor], copies, strict=True):
            copy |= (drawn := factor.simulate(gamma, copy, rng))
        found |= {_name(factor, key): np.array([copy[key] for copy in copies]) for key in drawn}
    return found


def pointwise_groups(
    densities: Densities, units: Sample, gammas: Gammas, options: SamplerOptions
) -> dict[str, Any]:
    """Of the time-varying answers, given the invariants. Respondents are numbered, not named."""
    logs, simulated, observed = dict[str, Variable](), dict[str, Variable](), dict[str, Any]()
    for source in densities.by_source:
        factors, dims = densities.varying(source), {f"{source}_unit": None}
        columns = {observed_name(source, x.name): x.name for own in factors for x in own.responses}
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
