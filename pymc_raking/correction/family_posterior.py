"""The posterior of the densities' parameters, and the grid on which its draws are raked."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power, scaled_inverse
from pymc_raking.common.display import Check, as_table, failure, warn_of_failures
from pymc_raking.common.running import building_graphs
from pymc_raking.correction.draws import (
    PILOT_DRAWS,
    Drawn,
    Draws,
    Pushed,
    SamplerOptions,
    Spread,
    count_draws,
    declare_theta,
    in_batches,
    pilot_batches,
    take_draws,
)
from pymc_raking.correction.family_checks import (
    density_checks,
    density_fit,
    grid_checks,
    total_checks,
)
from pymc_raking.correction.family_densities import Densities, require_estimates
from pymc_raking.correction.family_logit import raker_of
from pymc_raking.correction.family_tables import GridRaker, Quality
from pymc_raking.correction.interface import Posterior
from pymc_raking.correction.plug_in import require_root
from pymc_raking.correction.support import unseen_levels
from pymc_raking.densities.draws import declare_all, has_draws, interior, named_draws, read_draws
from pymc_raking.densities.factor import UNSCALED, Factor
from pymc_raking.errors import RakingError, listing, require_choice, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.grid.placement import Placement, Refined, Resolution, TooCoarseError, refine
from pymc_raking.refusals import NAMED_FAMILY, as_written, refuse, require_compatible
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.sources import PUBLISHED

_RESCALED = "weighted pseudo-posterior, rescaled to the design-based sandwich variance"


def _gammas(draws: Draws) -> dict[Factor, Array]:
    return {factor: gamma for factor, gamma in draws.items() if isinstance(factor, Factor)}


@dataclass(frozen=True)
class _Pilot:
    """A few draws of theta on one grid, in the form that `refine` compares."""

    values: Array
    scale: Array
    quality: Quality


class FamilyPosterior(Posterior):
    """Each factor is drawn exactly where its prior is conjugate, and else by HMC or NUTS.

    `units` is the survey data with a row for each respondent, and `influence` the target's
    influence function, if it has one.
    """

    def __init__(
        self, densities: Densities, placement: Placement, units: SurveyData, influence: Array | None
    ) -> None:
        self._densities, self._placement, self._survey = densities, placement, densities.survey
        self._units, self._influence = units, influence

    def draw(self, options: SamplerOptions) -> Drawn:
        from pymc_raking.correction.family_groups import require_room
        from pymc_raking.densities.sampling import draw_by_hmc, draw_by_nuts

        require_room(self._units, options)
        factors = self._to_draw(options)
        left = [x for x in factors if options.sampler == "nuts" or not x.conjugate]
        if left:
            in_use = *as_written(sampler=options.sampler), "a prior that is not conjugate"
            require_compatible(*in_use, factor=listing(left, 1))
        total = options.chains * options.draws
        gammas = {x: x.draw(total, options.rng) for x in factors if x not in left}
        samplers = ["exact"] if gammas else []
        groups: dict[str, Any] = {}
        rows = self._survey if all(x.takes_counts for x in left) else self._units
        attempts = {"hmc": draw_by_hmc} if options.sampler == "auto" else {}
        for name, draw in (attempts | {"nuts": draw_by_nuts}).items():
            if left := [x for x in left if x not in gammas]:
                drawn, groups = draw(
                    left, rows, options.chains, options.draws, options.rng, options.nuts
                )
                gammas |= drawn
                if drawn:
                    samplers.append(name)
        draws = {x: gammas[x] for x in factors} | self._noise(total, options.rng)
        return Drawn(draws, " and ".join(samplers), groups)

    def _noise(self, count: int, rng: np.random.Generator) -> dict[Any, Array]:
        """Draws of the published margins' error, which the respondents say nothing about."""
        size = len(self._survey.normals)
        return {PUBLISHED: rng.standard_normal((count, size))} if size else {}

    def _to_draw(self, options: SamplerOptions) -> list[Factor]:
        """The factors to draw: those that theta needs, and others for predictive draws."""
        needed = self._densities.factors
        if options.log_likelihood or options.predictive:
            needed += [x for step in self._densities.steps for x in step.joint if x not in needed]
        runs_sampler = options.sampler == "nuts" or not all(x.conjugate for x in needed)
        others = [x for x in self._densities.other_factors if x not in needed]
        return needed + [x for x in others if x.conjugate or runs_sampler]

    def pointwise(self, draws: Draws, options: SamplerOptions) -> dict[str, Any]:
        from pymc_raking.correction.family_groups import pointwise_groups

        return pointwise_groups(self._densities, self._units, draws, options)

    def read(self, groups: Mapping[str, Any]) -> Draws:
        posterior = groups["posterior"]
        has_retention = all(has_draws(x, posterior) for x in self._densities.retention.values())
        if self._densities.staying.link == "exp" and not has_retention:
            refuse("Staying", "a family's draws for another target")
        others = [x for x in self._densities.other_factors if has_draws(x, posterior)]
        draws = dict(read_draws(self._densities.factors + others, posterior))
        noise = self._noise(count_draws(draws), np.random.default_rng(0))
        if noise and PUBLISHED.label in posterior:
            normals = posterior[PUBLISHED.label].transpose("chain", "draw", ...).values
            if normals.size == noise[PUBLISHED].size:
                noise[PUBLISHED] = normals.reshape(noise[PUBLISHED].shape)
        return draws | noise

    def adjust(self, drawn: Drawn, wanted: bool) -> Drawn:
        if not wanted:
            return drawn
        drawn, given = drawn._replace(spread=Spread.RESCALED), drawn.groups.get("posterior")
        if drawn.adjustment != "none":
            return drawn
        attrs = {} if given is None else given.attrs
        may_have_prior = "priors" in attrs or "design_adjustment" not in attrs
        if given is not None and "theta" in given and may_have_prior:
            warn("The design adjustment ignores any prior on theta. Pass adjust=False to keep it.")
        draws, groups = self._rescaled(drawn.draws), drawn.groups
        if given is not None:
            from pymc_raking.correction.family_groups import brought_along

            groups = {**groups, "posterior": given.drop_vars(PUBLISHED.label, errors="ignore")}
            groups = brought_along(self._densities, _gammas(draws), groups, self._units)
        return drawn._replace(draws=draws, groups=groups, adjustment=_RESCALED)

    def _rescaled(self, draws: Draws) -> Draws:
        """Theta's factors are adjusted together, and each other alone, lest it move theta."""
        from pymc_raking.densities.adjustment import adjust_to_design

        needed, adjusted = self._densities.factors, dict[Factor, Any]()
        for factors in (needed, *([x] for x in _gammas(draws) if x not in needed)):
            gammas = {factor: draws[factor] for factor in factors}
            adjusted |= adjust_to_design(
                gammas, self._survey, self._influence, draws.get(PUBLISHED)
            )
        return adjusted | {part: x for part, x in draws.items() if part not in adjusted}

    def _raker(self, resolution: Resolution) -> GridRaker:
        return raker_of(self._densities, self._placement.nodes(resolution))

    def _refine(self, target: BoundTarget, draws: Draws) -> Refined[_Pilot]:
        """Choose the grid on a few draws, since draws reach further than the estimate does."""

        def evaluate(resolution: Resolution, insist: bool) -> _Pilot:
            raker, parts = self._raker(resolution), list[Array]()
            for batch in pilot_batches(draws, raker.cells):
                tables = raker.rake(batch)
                if not parts:
                    if not insist and tables.quality.too_coarse:
                        raise TooCoarseError
                    quality, solve = tables.quality, target.solver(raker.cells)
                parts.append(solve(tables))
            theta = np.vstack(parts)
            solved = theta[np.isfinite(theta).all(axis=1)]
            if not len(solved):
                tables.require_solution()
                require_root(theta[-1], target)
            scale = solved.std(axis=0) if len(solved) > 1 else np.full(theta.shape[1], np.inf)
            return _Pilot(theta, scale, quality)

        return refine(self._placement, evaluate, aim=thresholds.POSTERIOR_AIM)

    def push(self, target: BoundTarget, draws: Draws, progressbar: bool) -> Pushed:
        for cause in unseen_levels(self._survey, self._densities.waves):
            warn(
                f"{cause} The prior decides the result there. Consider merging that level "
                "with another."
            )
        refined = self._refine(target, draws)
        raker = self._raker(refined.adequate)
        solve = target.solver(raker.cells)
        theta = in_batches(lambda x: solve(raker.rake(x)), draws, target, raker.cells, progressbar)
        attrs = {"grid": raker.description, "grid_error": refined.adequate_error}
        checks = grid_checks(refined.result.quality, refined.error, refined.tolerance)
        return Pushed(theta, attrs, list(checks))

    def checks(self, agrees: bool) -> Iterator[Check]:
        """Also whether a table can be raked only through cells that no stayer is in."""
        yield from density_checks(self._densities, density_fit(self._densities), agrees)
        is_table = self._placement.ladders == ((0,), (0,))
        if is_table and not any(unseen_levels(self._survey, self._densities.waves)):
            try:
                self._raker(Resolution()).rake().require_solution()
            except RakingError as error:
                cause = " ".join(f"{part}." for part in str(error).split(". ")[:-1])
                yield failure("support", cause, "The prior decides the result there.")

    def variables(self, drawn: Drawn) -> dict[str, Any]:
        from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable

        draws, variables = drawn.draws, {}
        dims: Mapping[str, Any] | None
        if PUBLISHED in draws:
            variables[PUBLISHED.label] = Variable({"margin_normal": None}, draws[PUBLISHED])
        for factor, gammas in _gammas(draws).items():
            for name, values in named_draws({factor: gammas}).items():
                dims = factor.dims.get(name.removesuffix(UNSCALED))
                if dims is None:  # a user's variable keeps its own dimensions
                    original = drawn.groups["posterior"][name]
                    dims = {dim: None for dim in original.dims if dim not in SAMPLE_DIMS}
                variables[name] = Variable(dims, values)
        return variables

    def density_model(self, label: str | None) -> Any:
        units = self._units
        if label is None:
            return declare_all(self._densities.all_factors, units)[0]
        by_label = {x.label: factors for x, factors in self._densities.by_source.items()}
        if label not in by_label and label in (x.label for x in units.sources):
            refuse(
                "density_model(name)",
                "a sample that the assumption does not use",
                label=label,
                assumption=self._densities.staying.assumption,
                used=listing(by_label),
            )
        require_choice("density", label, by_label)
        return declare_all(by_label[label], units)[0]

    def joint_model(self, target: BoundTarget) -> Any:
        import pymc as pm

        if self._survey.published_waves:
            refuse(NAMED_FAMILY, "margins in to_pymc")
        warn_of_failures(as_table(total_checks(self._densities)))
        if self._survey.is_complex:
            warn(
                "This model's likelihood is weighted but treats units as independent, so its "
                "spread ignores the survey design. For design-based uncertainty, use model.sample."
            )
        rough = self._rough_draws(PILOT_DRAWS)
        refined = self._refine(target, take_draws(rough, slice(1, None)))
        if refined.error > refined.tolerance:
            warn(
                f"The grid's error may be {refined.error:.0%} of a posterior sd. Pass a finer "
                "grid=Grid(...)."
            )
        raker = self._raker(self._finer_if_cheap(refined.adequate))
        start = raker.rake(take_draws(rough, slice(1)))
        start.require_solution()
        model, parameters = declare_all(self._densities.factors, self._units)
        with building_graphs(), model:
            rake = partial(raker.symbolic, parameters)
            declare_theta(target, raker.cells, start.masses[0], self._densities.staying, rake)
            if (mass_error := raker.symbolic_mass_error(parameters)) is not None:
                pm.Deterministic("mass_off_grid", mass_error)
        return model

    def _finer_if_cheap(self, resolution: Resolution) -> Resolution:
        """A finer grid, so that draws far from the estimate still integrate accurately."""
        for rung in reversed(range(resolution.waves, len(self._placement.ladders.waves))):
            finer = resolution._replace(waves=rung)
            if self._placement.size(finer) <= thresholds.CHEAP_CELLS_IN_A_GRAPH:
                return finer
        return resolution

    def _rough_draws(self, count: int) -> Draws:
        """The model's starting point, and then draws from a normal approximation about it."""
        require_estimates(self._densities.factors)
        rng, gammas = np.random.default_rng(0), {}
        for factor in self._densities.factors:
            gammas[factor] = np.repeat(interior(factor), 1 + count, axis=0)
            informed = factor.informed()
            root = matrix_power(scaled_inverse(factor.information(factor.estimate)), 0.5)
            gammas[factor][1:, informed] += rng.standard_normal((count, len(informed))) @ root
        return gammas
