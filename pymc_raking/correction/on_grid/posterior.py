"""The posterior of the densities' parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_raking._arrays import matrix_power, scaled_inverse
from pymc_raking.correction.interface import (
    Correction,
    Drawn,
    Draws,
    GammaPosterior,
    SamplerOptions,
)
from pymc_raking.correction.on_grid.densities import Densities, require_estimates
from pymc_raking.data.sample import Sample
from pymc_raking.densities.draws import declare_all, interior, read_draws, run_nuts, starting_values
from pymc_raking.errors import DataError, listing, require_choice


class FactorPosterior(GammaPosterior):
    """Each factor is drawn exactly where its prior is conjugate, and by NUTS otherwise."""

    def __init__(self, correction: Correction, densities: Densities) -> None:
        self.correction, self._densities = correction, densities

    def draw(self, options: SamplerOptions, units: Sample) -> Drawn:
        from pymc_raking._compat import groups_of
        from pymc_raking.correction.on_grid.pointwise import pointwise_groups

        factors = self._densities.factors
        if options.log_likelihood or options.predictive:
            factors += [x for x in self._densities.varying("stayers") if x not in factors]
        by_nuts = [x for x in factors if options.sampler == "nuts" or not x.conjugate]
        if by_nuts and options.sampler == "exact":
            raise DataError(
                f"The prior of {listing(by_nuts, 1)} is not conjugate. Use sampler='auto'."
            )
        total = options.chains * options.draws
        gammas = {x: x.draw(total, options.rng) for x in factors if x not in by_nuts}
        sampler, groups = "exact", {}
        if by_nuts:
            sampler = "exact and nuts" if gammas else "nuts"
            sizes = {"draws": options.draws, "chains": options.chains}
            trace = run_nuts(by_nuts, **sizes, random_seed=options.rng, **options.nuts)
            gammas |= read_draws(by_nuts, trace.posterior)
            groups = {
                x: y for x, y in groups_of(trace).items() if x in ("posterior", "sample_stats")
            }
        gammas = {factor: gammas[factor] for factor in factors}
        groups |= pointwise_groups(self._densities, units, gammas, options)
        return Drawn(gammas, sampler, groups)

    def read(self, groups: Mapping[str, Any]) -> Draws:
        return read_draws(self._densities.factors, groups["posterior"])

    def adjusted(self, draws: Draws) -> Draws:
        from pymc_raking.densities.adjustment import adjust_to_design

        return adjust_to_design(draws, self.correction.sample)

    def variables(self, draws: Draws, given: Mapping[str, Any]) -> dict[str, Any]:
        from pymc_raking._draws import SAMPLE_DIMS, Variable

        variables = {}
        for factor, gammas in draws.items():
            for name, values in factor.to_named(gammas).items():
                dims = factor.dims.get(name)
                if dims is None:  # a user's variable keeps its own dimensions
                    original = given["posterior"][name]
                    dims = {dim: None for dim in original.dims if dim not in SAMPLE_DIMS}
                variables[name] = Variable(dims, values)
        return variables

    def density_model(self, source: str | None) -> Any:
        if source is None:
            return declare_all(self._densities.all_factors)[0]
        require_choice("density", source, self._densities.by_source)
        return declare_all(self._densities.by_source[source])[0]

    def declare(self) -> tuple[Any, Any]:
        model, parameters = declare_all(self._densities.factors)
        for name, value in starting_values(self._densities.factors, model).items():
            model.set_initval(model[name], value)
        return model, parameters

    def rough_draws(self, count: int) -> Draws:
        require_estimates(self._densities.factors)
        rng, gammas = np.random.default_rng(0), {}
        for factor in self._densities.factors:
            gammas[factor] = np.repeat(interior(factor), 1 + count, axis=0)
            informed = factor.informed()
            root = matrix_power(scaled_inverse(factor.information(factor.estimate)), 0.5)
            gammas[factor][1:, informed] += rng.standard_normal((count, len(informed))) @ root
        return gammas
