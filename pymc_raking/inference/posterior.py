"""One posterior run: draw or read gamma, adjust it, push it, check it and pack it for ArviZ.

From a plan to a posterior, drawn or pushed, over any imputations.

Posterior draws of several imputations as one posterior, and back.

Choose the cells for some draws of gamma, and rake each draw on them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import signature
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_raking import thresholds
from pymc_raking.checks.draws import draw_checks, pooling_checks
from pymc_raking.checks.samples import (
    cluster_checks,
    grid_checks,
    pooled_row_checks,
    sample_checks,
    standard_error_checks,
)
from pymc_raking.checks.stayers import concentration_checks
from pymc_raking.common.arrays import Array, RandomSeed, random_generator
from pymc_raking.common.display import Check, as_table, failure, note, warn_of_failures, worst_of
from pymc_raking.common.running import map_threads, progress
from pymc_raking.correction.attrition import DELTA
from pymc_raking.correction.empirical import CONSTANTS, INFLATION, holds_masses
from pymc_raking.correction.interface import (
    Correction,
    Drawn,
    Draws,
    Posterior,
    Quality,
    Raker,
    SamplerOptions,
    count_draws,
    take_draws,
)
from pymc_raking.correction.support import unseen_levels
from pymc_raking.errors import DataError, listing, require_choice, require_count, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.estimand import Target
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable, draws_dataset
from pymc_raking.grid.placement import Refined, Resolution
from pymc_raking.inference.plan import Answer, Plan, make_plan, plan_for_posterior
from pymc_raking.inference.plugin import require_fine_enough, require_root
from pymc_raking.inference.resampling import BATCH, spread_as_the_replicates
from pymc_raking.inference.scope import Scope
from pymc_raking.results.groups import merged, posterior_groups, with_theta
from pymc_raking.survey.data import SurveyData

#: In `sample_stats`: the position of each draw's imputation.
IMPUTATION = "imputation"


def share_of_each(options: SamplerOptions, imputations: int, in_chains: bool) -> SamplerOptions:
    """The options for one imputation. Markov chains need enough draws to be checked."""
    least = thresholds.ENOUGH_DRAWS if imputations > 1 and in_chains else 0
    return options._replace(draws=max(-(-options.draws // imputations), least))


def interleaved(by_imputation: Sequence[Mapping[str, Any]], draws: int | None) -> dict[str, Any]:
    """Every chain goes through the imputations in turn, so that any part of it has them all."""
    lengths = [groups["posterior"].sizes["draw"] for groups in by_imputation]
    order = np.argsort(np.concatenate([np.arange(x) for x in lengths]), kind="stable")[:draws]
    pooled = {}
    for name, first in by_imputation[0].items():
        pooled[name] = first
        if "draw" in first.dims:
            parts = [groups[name] for groups in by_imputation]
            joined = xr.concat(
                parts,
                "draw",
                data_vars="minimal",
                coords="minimal",
                compat="override",
                join="outer",
            )
            pooled[name] = joined.isel(draw=order).assign_coords(draw=np.arange(len(order)))
    own = {
        k: x[CONSTANTS][INFLATION]
        for k, x in enumerate(by_imputation)
        if INFLATION in x.get(CONSTANTS, ())
    }
    if own:
        pooled[CONSTANTS] = xr.Dataset(
            {f"{INFLATION}_{k}": (f"sampling_unit_{k}", x.values) for k, x in own.items()}
        )
    imputations = np.repeat(np.arange(len(by_imputation)), lengths)[order]
    by_draw = np.tile(imputations, (pooled["posterior"].sizes["chain"], 1))
    pooled["sample_stats"] = pooled["sample_stats"].assign({IMPUTATION: (SAMPLE_DIMS, by_draw)})
    return pooled


def separated(groups: Mapping[str, Any], imputations: int) -> list[dict[str, Any]]:
    """Each imputation's own draws."""
    if imputations == 1:
        return [dict(groups)]
    if IMPUTATION not in groups.get("sample_stats", ()):
        raise DataError(
            "These draws do not say which imputation each belongs to. Pass the whole result of "
            "model.sample, or push each imputation's draws through a Panel of its own."
        )
    draws = groups["posterior"]["draw"]
    which = groups["sample_stats"][IMPUTATION].sel(draw=draws).isel(chain=0).values
    if set(which) != set(range(imputations)):
        raise DataError(
            f"The draws are from {len(set(which))} of the {imputations} imputations. Do not "
            "thin them."
        )
    return [
        {
            name: _own(group, draws.values[which == imputation], imputation)
            for name, group in groups.items()
        }
        for imputation in range(imputations)
    ]


def _own(group: Any, draws: Any, imputation: int) -> Any:
    """Without the labels that only other imputations have."""
    if (inflation := f"{INFLATION}_{imputation}") in group:
        return group.rename({inflation: INFLATION})
    if "draw" not in group.dims:
        return group
    group = group.sel(draw=draws)
    for dim in set(group.coords) - {*SAMPLE_DIMS, "parameter"}:
        group = group.dropna(dim, how="all")
    return group


#: Cells raked at a time: enough to outweigh the calls, and few enough to keep memory flat.
_CHUNK_CELLS = 800_000
_PILOT_CELLS = 4_000_000
PILOT_DRAWS = 12


@dataclass(frozen=True)
class Pilot:
    """A few draws of theta on one set of cells."""

    values: Array
    scale: Array
    quality: Quality


def choose_cells(correction: Correction, target: BoundTarget, draws: Draws) -> Refined[Pilot]:
    """Refine on a few draws, since draws reach further than the estimates do."""
    picks = np.unique(np.linspace(0, count_draws(draws) - 1, PILOT_DRAWS).astype(int))

    def evaluate(resolution: Resolution, insist: bool) -> Pilot:
        raker, parts = correction.raker(resolution), []
        size = max(1, _PILOT_CELLS // prod(raker.cells.shape))
        for start in range(0, len(picks), size):
            raked = raker.rake(take_draws(draws, picks[start : start + size]))
            if not start:
                if not insist:
                    require_fine_enough(raked)
                quality, conditions = raked.quality, target.on(raker.cells)
            parts.append(conditions.solve(raked.masses))
        theta = np.vstack(parts)
        solved = np.isfinite(theta).all(axis=1)
        if not solved.any():
            raked.require_solution()
            require_root(theta[-1], target)
        scale = theta[solved].std(axis=0) if solved.sum() > 1 else np.full(theta.shape[1], np.inf)
        return Pilot(theta, scale, quality)

    return correction.refine(evaluate, thresholds.POSTERIOR_AIM)


def push_draws(raker: Raker, target: BoundTarget, draws: Draws, progressbar: bool) -> Array:
    """Theta for every draw; NaN where raking or the conditions have no solution."""
    conditions = target.on(raker.cells)
    theta = np.empty((count_draws(draws), len(target.names)))
    # A user's function may be slow, and its bar should move all the same.
    size = int(
        np.clip(_CHUNK_CELLS // prod(raker.cells.shape), 1, BATCH if target.black_box else 1000)
    )

    def push(start: int) -> int:
        part = slice(start, start + size)
        theta[part] = conditions.solve(raker.rake(take_draws(draws, part)).masses)
        return len(theta[part])

    with progress("Raking draws", len(theta), progressbar) as advance:
        for count in map_threads(push, range(0, len(theta), size)):
            advance(count)
    theta[~np.isfinite(theta).all(axis=1)] = np.nan
    return theta


_ADJUSTED = "weighted pseudo-posterior, rescaled to the design-based sandwich variance"
_BOOTSTRAPPED = "Bayesian bootstrap over the design's sampling units"


class Outcome(NamedTuple):
    """The posterior under one imputation, or under the only copy of the data."""

    groups: dict[str, Any]
    attrs: dict[str, Any]
    checks: list[Check]


def packed(
    outcomes: Sequence[Outcome], attrs: Mapping[str, Any], check: bool, draws: int | None = None
) -> Any:
    """The object that ArviZ reads, with warnings of what is wrong with it."""
    groups, attrs = outcomes[0].groups, {**attrs, **outcomes[0].attrs}
    if len(outcomes) > 1:
        groups = interleaved([outcome.groups for outcome in outcomes], draws)
    posteriors = (with_theta(x.groups["posterior"]) for x in outcomes)
    by_imputation = [x["theta"].stack(all=SAMPLE_DIMS).values.T for x in posteriors]
    draw_verdicts = [
        *draw_checks(
            groups, chains_matter=check and attrs["sampler"] != "exact", link=attrs["link"]
        ),
        *(pooling_checks(by_imputation) if check else ()),
    ]
    checks = worst_of([as_table([*outcome.checks, *draw_verdicts]) for outcome in outcomes])
    attrs["grid_error"] = max(outcome.attrs["grid_error"] for outcome in outcomes)
    attrs["failed_draws"] = int(groups["sample_stats"]["failed"].sum())
    if attrs["link"] == "logit":
        attrs["ruled_out"] = float(groups["sample_stats"]["failed"].mean())
    attrs["notes"] = " ".join(filter(None, checks.loc[checks["ok"].astype(bool), "advice"]))
    groups["posterior"].attrs = attrs
    warn_of_failures(checks)
    return inference_data(groups, attrs)


def _adjusted(
    posterior: Posterior, draws: Draws, groups: Mapping[str, Any], units: SurveyData
) -> tuple[Draws, Mapping[str, Any]]:
    draws = posterior.adjusted(draws)
    return draws, posterior.brought_along(draws, groups, units) if "posterior" in groups else groups


class PosteriorRun:
    """Takes one target from draws of gamma, new or the user's, to draws of theta."""

    def __init__(
        self,
        answer: Answer,
        units: SurveyData,
        adjust: bool | None,
        check: bool,
        progressbar: bool,
    ) -> None:
        correction, self._answer = answer.correction, answer
        self._posterior, self._units = answer.posterior(), units
        self._asked_to_adjust = adjust
        self._adjust = correction.survey.is_complex if adjust is None else adjust
        self._check, self._progressbar = check, bool(progressbar)
        left_to_prior = correction.waves if self._posterior.has_prior else ()
        for cause in unseen_levels(correction.survey, left_to_prior):
            warn(
                f"{cause} The prior decides the result there. Consider merging that level "
                "with another."
            )

    def sample(self, options: SamplerOptions) -> Outcome:
        drawn = self._posterior.draw(options, self._units)
        if not options.nuts.get("return_inferencedata", True):  # NUTS would have refused it
            warn("return_inferencedata=False is ignored: sample always returns ArviZ's groups.")
        return self._finish(drawn, options.chains, "none", options)

    def sample_beside(self, family: Correction, options: SamplerOptions) -> Outcome:
        """Theta as without any option, and with it all that the options ask of a `family`."""
        masses = self._posterior.draw(options._replace(sampler="auto"), self._units)
        posterior = family.posterior()
        draws, sampler, groups = posterior.draw(options, self._units)
        if self._adjust:
            draws, groups = _adjusted(posterior, draws, groups, self._units)
        gamma = posterior.variables(draws, groups)
        own = {"posterior": draws_dataset(gamma, options.chains), **masses.groups}
        groups = merged(own, groups) | posterior.pointwise(draws, options, self._units)
        return self._finish(Drawn(masses.draws, sampler, groups), options.chains, "none", options)

    def push(self, groups: dict[str, Any]) -> Outcome:
        posterior, self._posterior = groups["posterior"], self._posterior.as_drawn(groups)
        from_joint_model = "theta" in posterior and "design_adjustment" not in posterior.attrs
        if from_joint_model and self._adjust and self._posterior.has_prior:
            warn("The design adjustment ignores any prior on theta. Pass adjust=False to keep it.")
        # That is about the grid of `to_pymc`, and these draws get their own.
        groups["posterior"] = posterior.drop_vars("mass_off_grid", errors="ignore")
        drawn = Drawn(self._posterior.read(groups), posterior.attrs.get("sampler", "user"), groups)
        adjustment = posterior.attrs.get("design_adjustment", "none")
        return self._finish(drawn, posterior.sizes["chain"], adjustment, None)

    def _finish(
        self, drawn: Drawn, chains: int, adjustment: str, options: SamplerOptions | None
    ) -> Outcome:
        correction, target = self._posterior.correction, self._answer.target
        draws, given = drawn.draws, drawn.groups
        if not self._posterior.has_prior:
            adjustment = _BOOTSTRAPPED if correction.survey.is_complex else "none"
        elif self._adjust and adjustment == "none":
            draws, given = _adjusted(self._posterior, draws, given, self._units)
            adjustment = _ADJUSTED
        gamma, staying = self._posterior.variables(draws, given), correction.specification.staying
        pushed = dict(draws)
        if staying.has_prior:
            pushed[DELTA] = self._deltas(count_draws(draws), drawn.groups, options)
            gamma[DELTA] = Variable({"interaction": list(staying.interactions)}, pushed[DELTA])
        refined = choose_cells(correction, target, pushed)
        raker = correction.raker(refined.adequate)
        theta = push_draws(raker, target, pushed, self._progressbar)
        theta = spread_as_the_replicates(self._answer, theta)
        if not staying.has_prior and "posterior" in given:  # another model's, which did not count
            given = {**given, "posterior": given["posterior"].drop_vars(DELTA, errors="ignore")}
        groups = posterior_groups(theta, target.names, gamma, chains, given)
        if options is not None and (options.log_likelihood or options.predictive):
            groups |= self._posterior.pointwise(draws, options, self._units)
        attrs = {
            "sampler": drawn.sampler,
            "design_adjustment": adjustment,
            "grid": raker.description,
            "grid_error": refined.adequate_error,
        }
        checks = list(grid_checks(refined.result.quality, refined.error, refined.tolerance))
        if self._check:
            checks += self._model_checks(theta, adjustment)
        elif self._adjust or not self._posterior.has_prior:
            self._answer.warn_of_lone_stayers()
            self._answer.warn_of_single_clusters()
        if stale := [name for name in given if name not in drawn.groups]:
            advice = f"What could not follow the design adjustment is in {listing(stale)}."
            checks.append(note("unadjusted variables", advice))
        return Outcome(groups, attrs, checks)

    def _deltas(
        self, count: int, groups: Mapping[str, Any], options: SamplerOptions | None
    ) -> Array:
        """New draws of the prior, unless pushed draws came with their own for this model."""
        staying = self._posterior.correction.specification.staying
        posterior: Any = groups.get("posterior")
        if options is None and DELTA in posterior and "interaction" in posterior[DELTA].coords:
            own = posterior[DELTA].transpose(*SAMPLE_DIMS, "interaction")
            # The user's own draws say nothing of their prior, and are taken at their word.
            drawn_by_us = "interaction" in posterior.attrs
            same_prior = not drawn_by_us or posterior.attrs.get("deltas") == staying.identify()
            if same_prior and list(own["interaction"].values) == list(staying.interactions):
                return own.values.reshape(count, -1)
        return staying.draw(count, options.rng if options else np.random.default_rng(0))

    def _model_checks(self, theta: Array, adjustment: str) -> Iterator[Check]:
        correction, answer = self._posterior.correction, self._answer
        checks, agreement = list(answer.checks), answer.agreement
        if agreement and self._asked_to_adjust is None and adjustment == "none":
            checks.append(agreement.spread_check())
        yield from checks
        if agreement and all(check.ok for check in checks):
            remedy = "Check that the priors are what you mean, or use density=Empirical()."
            follow_design = bool(self._adjust or not correction.survey.is_complex)
            yield failure("priors", agreement.draws(theta, follow_design), remedy)
        yield from correction.checks(correction.density_fit(), answer.agrees)
        yield from sample_checks(correction)
        yield from answer.lone_checks
        yield from correction.prior_checks()
        yield from pooled_row_checks(answer.target.shares) if correction.pools else ()
        names = answer.target.names
        if not self._posterior.has_prior:  # nothing but the respondents stands behind the spread
            yield from standard_error_checks(
                correction.survey, answer.estimate.result, names, answer.target.is_black_box
            )
            yield from concentration_checks(correction.weights(answer.estimate.adequate))
        elif self._adjust and answer.influence is not None:  # the spread is the design's
            yield from cluster_checks(correction.survey, answer.influence, names)


_NUTS_EXTRAS = {"target_accept", "max_treedepth", "nuts"}
_NUTS_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")


def sampler_options(
    scope: Scope,
    *,
    draws: int = 1000,
    chains: int = 4,
    sampler: str = "auto",
    adjust: bool | None = None,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    random_seed: RandomSeed = None,
    progressbar: bool,
    **nuts_options: Any,
) -> SamplerOptions:
    """The arguments of `AttritionModel.sample`, checked before anything is fitted."""
    require_choice("sampler", sampler, ("auto", "exact", "nuts"))
    require_count("draws", draws)
    require_count("chains", chains)
    require_count("With these imputations, draws", draws, len(scope.imputations))
    nuts = {"progressbar": bool(progressbar), "quiet": not progressbar}
    nuts |= _known_nuts_options(nuts_options)
    rng = random_generator(random_seed)
    return SamplerOptions(
        sampler, draws, chains, rng, nuts, adjust, log_likelihood, posterior_predictive
    )


def _known_nuts_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for `pm.sample`, checked even where exact draws leave them unused."""
    known = dict(options)
    if known:
        import pymc as pm

        if unknown := set(known) - set(signature(pm.survey).parameters) - _NUTS_EXTRAS:
            raise DataError(
                f"{listing(unknown)} is no option of model.sample or pm.sample. Check its spelling."
            )
    if known.get("nuts_sampler") not in (None, *_NUTS_SAMPLERS):
        warn(
            f"nuts_sampler={known.pop('nuts_sampler')!r} is not known, and is ignored. Use one of "
            f"{listing(_NUTS_SAMPLERS)}."
        )
    return known


def sampled(plan: Plan, options: SamplerOptions, check: bool, beside: Scope | None = None) -> Any:
    """`beside` is a family that does not answer, and whose gamma is wanted all the same."""
    own = share_of_each(options, len(plan.answers), (beside or plan.scope).specification.has_family)
    runs = _runs(plan, options.adjust, check, options.nuts["progressbar"])
    if beside is None:
        outcomes = [run.sample(own) for run in runs]
    else:
        outcomes = [run.sample_beside(beside.correction(k), own) for k, run in enumerate(runs)]
        warn(
            f"{plan.reason} Gamma and the groups made from it are the family's, and theta does not "
            "follow from them. To push them, name the family in density=. To do without them, "
            "pass density=Empirical()."
        )
    return packed(outcomes, plan.attrs("posterior"), check, options.draws)


def plan_of_draws(scope: Scope, target: Target, groups: Mapping[str, Any]) -> Plan:
    """Draws of gamma belong to one correction, so they choose it."""
    if scope.default and holds_masses(groups):
        plan = make_plan(scope.on_respondents(), target)
        return replace(plan, reason="Empirical() answers, because the draws are its masses.")
    return plan_for_posterior(scope.named(), target, check=True)


def pushed(
    plan: Plan, groups: Mapping[str, Any], adjust: bool | None, check: bool, progressbar: bool
) -> Any:
    runs = _runs(plan, adjust, check, progressbar)
    outcomes = [run.push(own) for run, own in zip(runs, separated(groups, len(runs)), strict=True)]
    return packed(outcomes, plan.attrs("posterior"), check)


def _runs(plan: Plan, adjust: bool | None, check: bool, progressbar: bool) -> list[PosteriorRun]:
    return [
        PosteriorRun(answer, imputation.units, adjust, check, progressbar)
        for answer, imputation in zip(plan.answers, plan.scope.imputations, strict=True)
    ]


def redrawing(options: SamplerOptions) -> Callable[[Scope, Target, bool], Any]:
    """Posteriors for scopes that share their gamma. All but the first push the first's draws."""
    first: list[Any] = []

    def posterior(scope: Scope, target: Target, check: bool) -> Any:
        plan = plan_for_posterior(scope, target, check)
        if first:
            return pushed(plan, groups_of(first[0]), False, check, progressbar=False)
        first.append(sampled(plan, options, check))
        return first[0]

    return posterior
