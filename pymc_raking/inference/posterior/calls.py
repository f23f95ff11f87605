"""From a scope and a target to a posterior, drawn or pushed, over any imputations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_raking.common.types import RandomSeed
from pymc_raking.correction.interface import SamplerOptions
from pymc_raking.correction.on_respondents.posterior import holds_masses
from pymc_raking.errors import require_choice, require_count
from pymc_raking.estimands.conditions import Target
from pymc_raking.inference.plan import Chooser
from pymc_raking.inference.posterior.imputed import separated
from pymc_raking.inference.posterior.run import PosteriorRun, known_nuts_options, packed
from pymc_raking.inference.scope import Scope
from pymc_raking.plumbing.compat import groups_of

#: The fewest draws of a family in a chain of one imputation, enough to adjust them to the design.
_LEAST_DRAWS = 100


def sampled(
    scope: Scope,
    target: Target,
    *,
    draws: int = 1000,
    chains: int = 4,
    sampler: str = "auto",
    adjust: bool | None = None,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    check: bool,
    random_seed: RandomSeed = None,
    progressbar: bool,
    **nuts_options: Any,
) -> Any:
    require_choice("sampler", sampler, ("auto", "exact", "nuts"))
    require_count("draws", draws)
    require_count("chains", chains)
    nuts_options = known_nuts_options(nuts_options)
    nuts = {"progressbar": bool(progressbar), "quiet": not progressbar, **nuts_options}
    rng = np.random.default_rng(random_seed)
    copies = len(scope.copies)
    require_count("With these imputations, draws", draws, copies)
    if log_likelihood or posterior_predictive:
        scope.only_copy("A log-likelihood or a predictive draw")
    pinned = sampler != "auto" or adjust is not None or log_likelihood or posterior_predictive
    request = scope.request(target, pinned=pinned, unadjusted=adjust is None)
    choices = scope.choose(request, partial(Chooser.for_posterior, check=check))
    each = -(-draws // copies)
    if copies > 1 and choices[0].problem.correction.specification.has_family:
        each = max(each, _LEAST_DRAWS)
    options = SamplerOptions(sampler, each, chains, rng, nuts, log_likelihood, posterior_predictive)
    outcomes = [
        PosteriorRun(choice, copy.units, adjust, check, progressbar).sample(options)
        for choice, copy in zip(choices, scope.copies, strict=True)
    ]
    return packed(outcomes, scope.attrs("posterior", target, choices[0]), check, draws)


def pushed(
    scope: Scope,
    groups: Mapping[str, Any],
    target: Target,
    *,
    adjust: bool | None,
    check: bool,
    progressbar: bool,
) -> Any:
    given = groups["posterior"].attrs
    if scope.default and holds_masses(groups):
        reason = "Empirical() answers, because the draws are its masses."
        choices = [replace(x.by_empirical(target), reason=reason) for x in scope.choosers]
    else:
        unadjusted = adjust is None and given.get("design_adjustment", "none") == "none"
        request = scope.request(target, pinned=True, unadjusted=unadjusted)
        choices = scope.choose(request, partial(Chooser.for_posterior, check=check))
    outcomes = [
        PosteriorRun(choice, copy.units, adjust, check, progressbar).push(own)
        for choice, copy, own in zip(
            choices, scope.copies, separated(groups, len(choices)), strict=True
        )
    ]
    return packed(outcomes, scope.attrs("posterior", target, choices[0]), check)


def redrawing(target: Target, options: Mapping[str, Any]) -> Callable[[Scope, bool], Any]:
    """Posteriors for scopes that share their gamma. All but the first push the first's draws."""
    first: list[Any] = []

    def posterior(scope: Scope, check: bool) -> Any:
        if first:
            return pushed(
                scope, groups_of(first[0]), target, adjust=False, check=check, progressbar=False
            )
        first.append(sampled(scope, target, check=check, progressbar=False, **options))
        return first[0]

    return posterior
