"""The posterior of the densities' parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, matrix_power, scaled_inverse
from pymc_raking.correction.family_densities import Densities, require_estimates
from pymc_raking.correction.interface import (
    Correction,
    Drawn,
    Draws,
    Posterior,
    SamplerOptions,
    count_draws,
)
from pymc_raking.densities.draws import declare_all, has_draws, interior, named_draws, read_draws
from pymc_raking.densities.factor import UNSCALED, Factor
from pymc_raking.errors import listing, require_choice
from pymc_raking.refusals import as_written, refuse, require_compatible
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.sources import PUBLISHED


def _gammas(draws: Draws) -> dict[Factor, Array]:
    return {factor: own for factor, own in draws.items() if isinstance(factor, Factor)}


class FamilyPosterior(Posterior):
    """Each factor is drawn exactly where its prior is conjugate, and else by HMC or NUTS."""

    def __init__(
        self, correction: Correction, densities: Densities, influence: Array | None
    ) -> None:
        self.correction, self._densities, self._influence = correction, densities, influence

    def draw(self, options: SamplerOptions, units: SurveyData) -> Drawn:
        from pymc_raking.correction.family_groups import require_room
        from pymc_raking.densities.sampling import draw_by_hmc, draw_by_nuts

        require_room(units, options)
        factors = self._to_draw(options)
        left = [x for x in factors if options.sampler == "nuts" or not x.conjugate]
        if left:
            in_use = *as_written(sampler=options.sampler), "a prior that is not conjugate"
            require_compatible(*in_use, factor=listing(left, 1))
        total = options.chains * options.draws
        gammas = {x: x.draw(total, options.rng) for x in factors if x not in left}
        samplers, groups = ["exact"] * bool(gammas), dict[str, Any]()
        rows = self.correction.survey if all(x.takes_counts for x in left) else units
        attempts = {"hmc": draw_by_hmc} if options.sampler == "auto" else {}
        for name, draw in (attempts | {"nuts": draw_by_nuts}).items():
            if left := [x for x in left if x not in gammas]:
                drawn, groups = draw(
                    left, rows, options.chains, options.draws, options.rng, options.nuts
                )
                gammas |= drawn
                samplers += [name] * bool(drawn)
        draws = {x: gammas[x] for x in factors} | self._noise(total, options.rng)
        return Drawn(draws, " and ".join(samplers), groups)

    def _noise(self, count: int, rng: np.random.Generator) -> dict[Any, Array]:
        """That of published margins, which the respondents say nothing about."""
        size = self.correction.survey.design.noise_rows
        return {PUBLISHED: rng.standard_normal((count, size))} if size else {}

    def _to_draw(self, options: SamplerOptions) -> list[Factor]:
        """Also what theta does not need: PyMC's predictive would take that from the prior."""
        needed = self._densities.factors
        if options.log_likelihood or options.predictive:
            needed += [x for step in self._densities.steps for x in step.joint if x not in needed]
        runs_sampler = options.sampler == "nuts" or not all(x.conjugate for x in needed)
        others = [x for x in self._densities.other_factors if x not in needed]
        return needed + [x for x in others if x.conjugate or runs_sampler]

    def pointwise(self, draws: Draws, options: SamplerOptions, units: SurveyData) -> dict[str, Any]:
        from pymc_raking.correction.family_groups import pointwise_groups

        return pointwise_groups(self._densities, units, draws, options)

    def read(self, groups: Mapping[str, Any]) -> Draws:
        posterior = groups["posterior"]
        others = [x for x in self._densities.other_factors if has_draws(x, posterior)]
        draws = dict(read_draws(self._densities.factors + others, posterior))
        noise = self._noise(count_draws(draws), np.random.default_rng(0))
        if noise and PUBLISHED.label in posterior:
            own = posterior[PUBLISHED.label].transpose("chain", "draw", ...).values
            if own.size == noise[PUBLISHED].size:
                noise[PUBLISHED] = own.reshape(noise[PUBLISHED].shape)
        return draws | noise

    def adjusted(self, draws: Draws) -> Draws:
        """Theta's factors together, and each other one alone, so that those cannot move theta."""
        from pymc_raking.densities.adjustment import adjust_to_design

        needed, adjusted = self._densities.factors, dict[Factor, Any]()
        survey, normals = self.correction.survey, draws.get(PUBLISHED)
        for factors in (needed, *([x] for x in _gammas(draws) if x not in needed)):
            own = {factor: draws[factor] for factor in factors}
            adjusted |= adjust_to_design(own, survey, self._influence, normals)
        return adjusted | {x: own for x, own in draws.items() if x not in adjusted}

    def brought_along(
        self, draws: Draws, groups: Mapping[str, Any], units: SurveyData
    ) -> dict[str, Any]:
        from pymc_raking.correction.family_groups import brought_along

        posterior = groups["posterior"].drop_vars(PUBLISHED.label, errors="ignore")
        groups = {**groups, "posterior": posterior}
        return brought_along(self._densities, _gammas(draws), groups, units)

    def variables(self, draws: Draws, given: Mapping[str, Any]) -> dict[str, Any]:
        from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable

        variables = {}
        dims: Mapping[str, Any] | None
        if PUBLISHED in draws:
            variables[PUBLISHED.label] = Variable({"margin_normal": None}, draws[PUBLISHED])
        for factor, gammas in _gammas(draws).items():
            for name, values in named_draws({factor: gammas}).items():
                dims = factor.dims.get(name.removesuffix(UNSCALED))
                if dims is None:  # a user's variable keeps its own dimensions
                    original = given["posterior"][name]
                    dims = {dim: None for dim in original.dims if dim not in SAMPLE_DIMS}
                variables[name] = Variable(dims, values)
        return variables

    def density_model(self, label: str | None, units: SurveyData) -> Any:
        if label is None:
            return declare_all(self._densities.all_factors, units)[0]
        by_label = {x.label: factors for x, factors in self._densities.by_source.items()}
        if label not in by_label and label in (x.label for x in units.sources):
            refuse(
                "density_model(name)",
                "a sample that the assumption does not use",
                label=label,
                assumption=self.correction.specification.assumption,
                used=listing(by_label),
            )
        require_choice("density", label, by_label)
        return declare_all(by_label[label], units)[0]

    def declare(self, units: SurveyData) -> tuple[Any, Any]:
        return declare_all(self._densities.factors, units)

    def rough_draws(self, count: int) -> Draws:
        require_estimates(self._densities.factors)
        rng, gammas = np.random.default_rng(0), {}
        for factor in self._densities.factors:
            gammas[factor] = np.repeat(interior(factor), 1 + count, axis=0)
            informed = factor.informed()
            root = matrix_power(scaled_inverse(factor.information(factor.estimate)), 0.5)
            gammas[factor][1:, informed] += rng.standard_normal((count, len(informed))) @ root
        return gammas
