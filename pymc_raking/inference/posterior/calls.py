"""From a plan to a posterior, drawn or pushed, over any imputations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from inspect import signature
from typing import Any

from pymc_raking.common.arrays import RandomSeed, random_generator
from pymc_raking.correction.empirical import holds_masses
from pymc_raking.correction.interface import SamplerOptions
from pymc_raking.errors import DataError, listing, require_choice, require_count, warn
from pymc_raking.estimands.estimand import Target
from pymc_raking.graphs.compat import groups_of
from pymc_raking.inference.plan import Plan, make_plan, plan_for_posterior
from pymc_raking.inference.posterior.imputed import separated, share_of_each
from pymc_raking.inference.posterior.run import PosteriorRun, packed
from pymc_raking.inference.scope import Scope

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
    require_count("With these imputations, draws", draws, len(scope.copies))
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
        PosteriorRun(answer, copy.units, adjust, check, progressbar)
        for answer, copy in zip(plan.answers, plan.scope.copies, strict=True)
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
