"""Each respondent's log-likelihood and predictive draws, for ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_raking._draws import Variable, draws_dataset
from pymc_raking.correction.interface import SamplerOptions
from pymc_raking.correction.on_grid.densities import Densities
from pymc_raking.data.sample import Sample
from pymc_raking.densities.draws import Gammas
from pymc_raking.errors import DataError

MAX_POINTWISE_VALUES = 200_000_000


def pointwise_groups(
    densities: Densities, units: Sample, gammas: Gammas, options: SamplerOptions
) -> dict[str, Any]:
    """Per respondent and density, given the invariants. Respondents are numbered, not named."""
    total = options.chains * options.draws
    per_respondent = options.log_likelihood + options.predictive * len(units.columns)
    size = total * len(units.role) * per_respondent
    if size > MAX_POINTWISE_VALUES:
        raise DataError(
            f"The log-likelihood and predictive groups would hold {size:,} values, and the limit "
            f"is {MAX_POINTWISE_VALUES:,}. Ask for fewer draws."
        )
    logs, simulated, observed = {}, {}, {}
    for source in densities.by_source:
        factors, values = densities.varying(source), units.sources[source].values
        dims = {f"{source}_unit": None}
        if options.log_likelihood:
            by_factor = [x.log_density(gammas[x], x.prepare(values)) for x in factors]
            logs[source] = Variable(dims, np.sum(by_factor, axis=0))
        if options.predictive:
            copies = [dict(values) for _ in range(total)]
            for factor in factors:
                for gamma, copy in zip(gammas[factor], copies, strict=True):
                    copy |= factor.simulate(gamma, copy, options.rng)
            for name in (column.name for factor in factors for column in factor.responses):
                label = f"{source}_{name}".replace("/", "|")
                simulated[label] = Variable(dims, np.array([copy[name] for copy in copies]))
                observed[label] = list(dims), values[name]
    groups = {"log_likelihood": logs, "posterior_predictive": simulated}
    datasets = {name: draws_dataset(x, options.chains) for name, x in groups.items() if x}
    return datasets | ({"observed_data": xr.Dataset(observed)} if observed else {})
