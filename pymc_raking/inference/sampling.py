"""The way into a new posterior: which sampler draws it, and under which priors on the estimand."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

from pymc_raking.correction.draws import SamplerOptions
from pymc_raking.estimands.estimand import Target, as_estimands
from pymc_raking.estimands.likelihood import Likelihood
from pymc_raking.graphs.compat import groups_of
from pymc_raking.inference.plan import Plan, plan_for_posterior
from pymc_raking.inference.posterior import PlanSampler, pushed
from pymc_raking.inference.scope import Scope


def sampled(scope: Scope, target: Target, options: SamplerOptions, priors: Any, check: bool) -> Any:
    """The posterior of a target, under the user's `priors` on it if there are any."""
    sampler: Callable[[SamplerOptions, bool], Any]
    plan: Plan | None = None
    if isinstance(first := as_estimands(target)[0], Likelihood):
        from pymc_raking.inference.user_posterior import sampled_likelihood

        sampler = partial(sampled_likelihood, scope, first)
    else:
        scope.require_compatible(*options.pointwise)
        plan = plan_for_posterior(scope, target, check)
        sampler = PlanSampler(plan, scope if plan.reason and options.need_gamma else None)
    if _are_none(priors):
        return sampler(options, check)
    from pymc_raking.inference.importance import under_priors  # these import PyMC
    from pymc_raking.inference.priors import EstimandPriors

    checked = EstimandPriors(priors)
    if plan:  # a wrong name is refused before anything is drawn
        checked.resolve(plan.names, plan.attrs("posterior"))
    return under_priors(sampler, checked, options, check)


def _are_none(priors: Any) -> bool:
    return priors is None or (isinstance(priors, dict) and not priors)


def redrawing(options: SamplerOptions, priors: Any) -> Callable[[Scope, Target, bool], Any]:
    """A function that gives posteriors for several scopes, with the same Monte Carlo noise.

    Gamma is drawn once, and pushed again. Priors on theta resample it anew in each scope.
    """
    first: list[Any] = []

    def posterior(scope: Scope, target: Target, check: bool) -> Any:
        if not _are_none(priors):
            return sampled(
                scope, target, options._replace(rng=deepcopy(options.rng)), priors, check
            )
        plan = plan_for_posterior(scope, target, check)
        if first:
            return pushed(plan, groups_of(first[0]), False, check, progressbar=False)
        first.append(PlanSampler(plan)(options, check))
        return first[0]

    return posterior
