"""From a plan to a posterior of theta, in the form that ArviZ reads.

For each imputation, a `PosteriorRun` draws gamma or reads the user's draws, adjusts them to the
design, pushes them through raking, and checks the result. The draws of theta are then widened to
the plug-in's intervals, and `packed` joins the imputations.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.checks.draws import draw_checks, pooling_checks
from pymc_raking.checks.samples import (
    cluster_checks,
    pooled_row_checks,
    sample_checks,
    standard_error_checks,
)
from pymc_raking.checks.stayers import concentration_checks
from pymc_raking.common.arrays import Array, RandomSeed, random_generator
from pymc_raking.common.display import Check, as_table, failure, note, warn_of_failures, worst_of
from pymc_raking.correction.attrition import DELTA
from pymc_raking.correction.draws import Drawn, Reference, SamplerOptions, Spread, count_draws
from pymc_raking.correction.empirical_posterior import holds_masses
from pymc_raking.correction.family import FamilyCorrection
from pymc_raking.correction.interface import Correction
from pymc_raking.errors import DataError, listing, require_choice, require_count, warn
from pymc_raking.estimands.estimand import Target
from pymc_raking.graphs.compat import inference_data
from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable, draws_dataset
from pymc_raking.inference.imputed_draws import interleaved, options_per_imputation, separated
from pymc_raking.inference.plan import Answer, Plan, make_plan, plan_for_posterior
from pymc_raking.inference.resampling import warn_if_constant
from pymc_raking.inference.scope import Scope
from pymc_raking.inference.widening import SEED, Widening, can_widen, needs_replicates
from pymc_raking.inference.widening_shares import SEEDS
from pymc_raking.results.groups import merged, posterior_groups, with_theta
from pymc_raking.survey.data import SurveyData


class Outcome(NamedTuple):
    """The posterior under one imputation, or under the only copy of the data."""

    groups: dict[str, Any]
    attrs: dict[str, Any]
    checks: list[Check]

    @property
    def size(self) -> int:
        sizes = self.groups["posterior"].sizes
        return sizes["chain"] * sizes["draw"]


def packed(
    outcomes: Sequence[Outcome], attrs: Mapping[str, Any], check: bool, draws: int | None = None
) -> Any:
    """The object that ArviZ reads, after warnings of what is wrong with it."""
    groups, attrs = outcomes[0].groups, {**attrs, **outcomes[0].attrs}
    if len(outcomes) > 1:
        groups = interleaved([outcome.groups for outcome in outcomes], draws)
    posteriors = (with_theta(x.groups["posterior"]) for x in outcomes)
    is_widened = SEED in groups["sample_stats"]
    by_imputation = [x["theta"].stack(all=SAMPLE_DIMS).values.T for x in posteriors]
    draw_verdicts = [
        *draw_checks(
            groups, chains_matter=check and attrs["sampler"] != "exact", link=attrs["link"]
        ),
        *(pooling_checks(by_imputation) if check and not is_widened else ()),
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


class PosteriorRun:
    """Takes one imputation from draws of gamma, new or `given`, to draws of theta."""

    def __init__(
        self,
        answer: Answer,
        units: SurveyData,
        adjust: bool | None,
        check: bool,
        progressbar: bool,
        given: Mapping[str, Any] | None = None,
    ) -> None:
        self._answer, self._units, self._given = answer, units, dict(given or {})
        self._posterior = answer.posterior(units, given)
        self._asked_to_adjust = adjust
        self._adjust = bool(answer.correction.survey.is_complex if adjust is None else adjust)
        self._check, self._progressbar = check, bool(progressbar)

    @property
    def ignores_design(self) -> bool:
        """Whether the user asked for a family's draws without their adjustment to the design."""
        correction = self._answer.correction
        is_family = isinstance(correction, FamilyCorrection)
        return is_family and correction.survey.is_complex and not self._adjust

    def reference(self) -> Reference | None:
        return self._posterior.reference(self._answer.target, self._answer.estimate)

    def sample(self, options: SamplerOptions) -> Outcome:
        drawn = self._posterior.draw(options)
        if not options.nuts.get("return_inferencedata", True):  # NUTS would have refused it
            warn("return_inferencedata=False is ignored: sample always returns ArviZ's groups.")
        return self._finish(drawn, options.chains, options)

    def sample_beside(self, family: Correction, options: SamplerOptions) -> Outcome:
        """Theta as without any option, and beside it all that the options ask of a `family`."""
        masses = self._posterior.draw(options._replace(sampler="auto"))
        posterior = family.posterior(self._units)
        gamma = posterior.adjust(posterior.draw(options), self._adjust)
        variables = draws_dataset(posterior.variables(gamma), options.chains)
        groups = merged({"posterior": variables, **masses.groups}, gamma.groups)
        groups |= posterior.pointwise(gamma.draws, options)
        return self._finish(Drawn(masses.draws, gamma.sampler, groups), options.chains, options)

    def push(self) -> Outcome:
        # That variable is about the grid of `to_pymc`, and these draws get a grid of their own.
        posterior = self._given["posterior"].drop_vars("mass_off_grid", errors="ignore")
        groups = self._given | {"posterior": posterior}
        sampler = posterior.attrs.get("sampler", "user")
        adjustment = posterior.attrs.get("design_adjustment", "none")
        drawn = Drawn(self._posterior.read(groups), sampler, groups, adjustment)
        return self._finish(drawn, posterior.sizes["chain"], None)

    def _finish(self, raw: Drawn, chains: int, options: SamplerOptions | None) -> Outcome:
        """Adjust the draws of gamma, push them to theta, and check the result."""
        target, staying = self._answer.target, self._answer.correction.staying
        drawn = self._posterior.adjust(raw, self._adjust)
        gamma, draws, given = self._posterior.variables(drawn), dict(drawn.draws), drawn.groups
        if staying.has_prior:
            draws[DELTA] = self._deltas(count_draws(draws), raw.groups, options)
            gamma[DELTA] = Variable({"interaction": list(staying.interactions)}, draws[DELTA])
        elif "posterior" in given:  # another model's deltas, which did not count
            given = {**given, "posterior": given["posterior"].drop_vars(DELTA, errors="ignore")}
        pushed = self._posterior.push(target, draws, self._progressbar)
        theta = pushed.theta
        if target.black_box:
            warn_if_constant(self._answer, theta[np.isfinite(theta).all(axis=1)])
        groups = posterior_groups(theta, target.names, gamma, chains, given)
        if options is not None and (options.log_likelihood or options.predictive):
            groups |= self._posterior.pointwise(drawn.draws, options)
        attrs = {"sampler": drawn.sampler, "design_adjustment": drawn.adjustment, **pushed.attrs}
        checks = list(pushed.checks)
        if self._check:
            checks += self._model_checks(theta, drawn)
        elif drawn.spread != Spread.LIKELIHOOD:
            self._answer.warn_of_missing_variance()
        if stale := [name for name in given if name not in raw.groups]:
            advice = f"What could not follow the design adjustment is in {listing(stale)}."
            checks.append(note("unadjusted variables", advice))
        return Outcome(groups, attrs, checks)

    def _deltas(
        self, count: int, groups: Mapping[str, Any], options: SamplerOptions | None
    ) -> Array:
        """Draws of the deltas from their prior, unless pushed draws came with their own."""
        staying = self._answer.correction.staying
        posterior: Any = groups.get("posterior")
        if options is None and DELTA in posterior and "interaction" in posterior[DELTA].coords:
            deltas = posterior[DELTA].transpose(*SAMPLE_DIMS, "interaction")
            # The user's own draws say nothing of their prior, and are taken at their word.
            drawn_by_us = "interaction" in posterior.attrs
            same_prior = not drawn_by_us or posterior.attrs.get("deltas") == staying.identify()
            if same_prior and list(deltas["interaction"].values) == list(staying.interactions):
                return deltas.values.reshape(count, -1)
        return staying.draw(count, options.rng if options else np.random.default_rng(0))

    def _model_checks(self, theta: Array, drawn: Drawn) -> Iterator[Check]:
        answer, survey = self._answer, self._answer.correction.survey
        checks, agreement, names = list(answer.checks), answer.agreement, answer.target.names
        if agreement and self._asked_to_adjust is None and drawn.adjustment == "none":
            checks.append(agreement.spread_check())
        yield from checks
        has_priors = "posterior" in self._given and "priors" in self._given["posterior"].attrs
        if agreement and not has_priors and all(check.ok for check in checks):
            remedy = "Check that the priors are what you mean, or use density=Empirical()."
            follow_design = self._adjust or not survey.is_complex
            yield failure("priors", agreement.draws(theta, follow_design), remedy)
        yield from self._posterior.checks(answer.agrees)
        yield from sample_checks(answer.correction.roles)
        yield from answer.lone_checks
        if answer.partially_pooled:
            yield from pooled_row_checks(answer.target.shares)
        if drawn.spread == Spread.BOOTSTRAP:  # nothing but the respondents stands behind it
            black_box = answer.target.is_black_box
            yield from standard_error_checks(survey, answer.estimate, names, black_box)
            yield from concentration_checks(answer.solution.weights)
        elif drawn.spread == Spread.RESCALED and answer.solved:
            yield from cluster_checks(survey, answer.estimate.influence.rows, names)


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

        if unknown := set(known) - set(signature(pm.sample).parameters) - _NUTS_EXTRAS:
            raise DataError(
                f"{listing(unknown)} is no option of model.sample or pm.sample. Check its spelling."
            )
    if known.get("nuts_sampler") not in (None, *_NUTS_SAMPLERS):
        warn(
            f"nuts_sampler={known.pop('nuts_sampler')!r} is not known, and is ignored. Use one of "
            f"{listing(_NUTS_SAMPLERS)}."
        )
    return known


class PlanSampler:
    """Draws posteriors. `beside` is a family that does not answer, but whose gamma is wanted."""

    def __init__(self, plan: Plan, beside: Scope | None = None) -> None:
        self._plan, self._beside = plan, beside
        self._widening: Widening | None = None

    def __call__(self, options: SamplerOptions, check: bool) -> Any:
        plan, show = self._plan, options.nuts["progressbar"]
        runs = [
            PosteriorRun(answer, imputation.units, options.adjust, check, show)
            for answer, imputation in zip(plan.answers, plan.scope.imputations, strict=True)
        ]
        outcomes = self._outcomes(runs, options)
        if can_widen(plan) and not runs[0].ignores_design:
            self._widening = self._widening or Widening(plan, [run.reference() for run in runs])
            outcomes = [
                _widened(x, answer, self._widening, options.rng.integers(SEEDS, size=x.size))
                for x, answer in zip(outcomes, plan.answers, strict=True)
            ]
        return packed(outcomes, plan.attrs("posterior"), check, options.draws)

    def _outcomes(self, runs: Sequence[PosteriorRun], options: SamplerOptions) -> list[Outcome]:
        in_chains = bool((self._beside or self._plan.scope).families)
        per_imputation = options_per_imputation(options, len(runs), in_chains)
        if self._beside is None:
            return [run.sample(per_imputation) for run in runs]
        outcomes = [
            run.sample_beside(self._beside.family_correction(k), per_imputation)
            for k, run in enumerate(runs)
        ]
        warn(
            f"{self._plan.reason} Gamma and the groups made from it are the family's, and theta "
            "does not follow from them. To push them, name the family in density=. To do without "
            "them, pass density=Empirical()."
        )
        return outcomes


def _widened(outcome: Outcome, answer: Answer, widening: Widening, seeds: Array) -> Outcome:
    posterior, stats = outcome.groups["posterior"], outcome.groups["sample_stats"]
    theta = posterior["theta"]
    moved = widening.moved(answer, theta.values.reshape(len(seeds), -1), seeds)
    groups = {
        "posterior": posterior.assign(theta=theta.copy(data=moved.reshape(theta.shape))),
        "sample_stats": stats.assign({SEED: (SAMPLE_DIMS, seeds.reshape(theta.shape[:2]))}),
    }
    return outcome._replace(groups=outcome.groups | groups)


def plan_of_draws(scope: Scope, target: Target, groups: Mapping[str, Any]) -> Plan:
    """The plan for given draws. Those belong to one correction, so they choose it."""
    if scope.default and holds_masses(groups):
        plan = make_plan(scope.as_empirical(), target)
        return replace(plan, reason="Empirical() answers, because the draws are its masses.")
    return plan_for_posterior(scope.named(), target, check=True)


def pushed(
    plan: Plan, groups: Mapping[str, Any], adjust: bool | None, check: bool, progressbar: bool
) -> Any:
    """The posterior of theta from draws of gamma that were made earlier, or by the user."""
    by_imputation = separated(groups, len(plan.answers))
    runs = [
        PosteriorRun(answer, data.units, adjust, check, progressbar, given)
        for answer, data, given in zip(
            plan.answers, plan.scope.imputations, by_imputation, strict=True
        )
    ]
    outcomes, given = [run.push() for run in runs], groups["posterior"].attrs
    adjusted = outcomes[0].attrs["design_adjustment"] != given.get("design_adjustment", "none")
    is_bootstrap = holds_masses(groups)
    # Only the draws that we made, or have just given the design's spread, are ours to widen.
    is_ours = SEED in groups.get("sample_stats", ()) or (adjusted and not is_bootstrap)
    if can_widen(plan) and (is_ours or is_bootstrap):
        widening = Widening(plan, [run.reference() for run in runs])
        if is_ours or needs_replicates(plan.answers[0]):
            outcomes = [
                _widened(outcome, answer, widening, _seeds(outcome))
                for outcome, answer in zip(outcomes, plan.answers, strict=True)
            ]
        elif check and sum(outcome.size for outcome in outcomes) >= thresholds.ENOUGH_DRAWS:
            outcomes[0].checks.append(widening.check_unwidened("Give it to model.sample."))
    of_priors = {key: given[key] for key in ("priors", "effective_draws") if key in given}
    return packed(outcomes, plan.attrs("posterior") | of_priors, check)


def _seeds(outcome: Outcome) -> Array:
    """The widening's seeds that pushed draws came with, or else fixed ones."""
    stats = outcome.groups["sample_stats"]
    if SEED not in stats:
        return np.arange(outcome.size) % SEEDS
    return stats[SEED].transpose(*SAMPLE_DIMS).values.ravel().astype(int)


def joint_model(plan: Plan) -> Any:
    """One PyMC model from the data to theta, after any warnings about its family."""
    (answer,) = plan.answers
    posterior = answer.posterior(plan.scope.imputations[0].units)
    model, checks = posterior.joint_model(answer.target), list(answer.checks)
    if plan.scope.families is None:
        widening = Widening(plan, [posterior.reference(answer.target, answer.estimate)])
        checks.append(widening.check_unwidened("For a prior on it, give priors= to model.sample."))
    if answer.agreement and not answer.correction.survey.is_complex:
        checks.append(answer.agreement.spread_check())
    warn_of_failures(as_table(checks))
    return model
