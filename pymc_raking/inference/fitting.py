"""From a scope and a target to a `Fit` or a `Bootstrap`, pooled over any imputations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking.checks.draws import pooling_checks
from pymc_raking.common.types import Array, RandomSeed
from pymc_raking.common.verdicts import as_table, warn_of_failures
from pymc_raking.correction.interface import Problem
from pymc_raking.data.design.replicates import ReplicateDesign
from pymc_raking.errors import require_count
from pymc_raking.estimands.conditions import Target
from pymc_raking.inference.bootstrap import Refit, run_bootstrap
from pymc_raking.inference.evidence import evidence_of
from pymc_raking.inference.plan import Choice
from pymc_raking.inference.plugin import point_estimate
from pymc_raking.inference.replication import design_covariance, replicate_deviations
from pymc_raking.inference.scope import Scope
from pymc_raking.results.estimates import Bootstrap, Fit
from pymc_raking.results.pooling import pooled
from pymc_raking.running.parallel import entropy


def fitted(
    scope: Scope,
    target: Target,
    *,
    method: str = "integrate",
    variance: str = "sandwich",
    check: bool,
) -> Fit:
    options = {"method": method, "variance": variance}
    request = scope.request(target, pinned=variance == "information", unadjusted=False, **options)
    choices = scope.choose(request)
    choice, evidence = choices[0], evidence_of(scope, choices, method == "weights")
    attrs = scope.attrs("plug-in" if method == "integrate" else "weighted GMM", target, choice)
    replicated = isinstance(scope.sample.design, ReplicateDesign)
    estimates = [x.estimate.result.theta for x in choices]
    covariances = [
        design_covariance(x) if method == "integrate" else x.estimate.result.cov for x in choices
    ]
    attrs |= {
        "variance": "replicate weights" if replicated else variance,
        "grid": choice.estimate.result.quality.cells,
        "grid_error": max(float(x.estimate.error) for x in choices),
        "forced": choice.forced,
        "cells_are_respondents": choice.problem.correction.on_respondents,
        **_by_copy(estimates),
    }
    if check:
        warn_of_failures(evidence.table("checks"))
    theta, cov = pooled(estimates, covariances)
    return Fit(
        choice.problem.target.names, theta, cov + _doubt_about_deltas(choice), attrs, evidence
    )


def bootstrapped(
    scope: Scope,
    target: Target,
    *,
    replications: int,
    check: bool,
    n_jobs: int | None,
    random_seed: RandomSeed,
    progressbar: bool,
) -> Bootstrap:
    require_count("With these imputations, replications", replications, len(scope.copies))
    choices = scope.choose(scope.request(target, pinned=False, unadjusted=False))
    if check:
        warn_of_failures(evidence_of(scope, choices).table("checks"))
    names, estimates = (
        choices[0].problem.target.names,
        [x.estimate.result.theta for x in choices],
    )
    attrs = scope.attrs("bootstrap", target, choices[0]) | {"forced": choices[0].forced}
    if isinstance(design := scope.sample.design, ReplicateDesign):
        deviations = [replicate_deviations(choice) for choice in choices]
        theta, cov = pooled(estimates, [design.variance(x) for x in deviations])
        cov = cov + _doubt_about_deltas(choices[0])
        replicates = theta + np.mean(deviations, axis=0)
        return Bootstrap(
            names, theta, replicates, {}, attrs | _by_copy(estimates), cov, design.variance
        )
    refits = [
        Refit(copy.units, x.problem.correction.specification, x.problem.target, x.estimate.adequate)
        for x, copy in zip(choices, scope.copies, strict=True)
    ]
    replicates, failures = run_bootstrap(
        refits,
        len(names),
        replications=replications,
        seed=entropy(random_seed),
        n_jobs=n_jobs,
        progressbar=progressbar,
    )
    if check:
        by_copy = [replicates[copy :: len(refits)] for copy in range(len(refits))]
        warn_of_failures(as_table(pooling_checks(by_copy)))
    return Bootstrap(names, np.mean(estimates, axis=0), replicates, failures, attrs)


def _doubt_about_deltas(choice: Choice) -> Array:
    """The variance that priors on the deltas add, from the estimate's slope in each.

    With imputations, the first copy's slopes stand for all.
    """
    (correction, target), refined = choice.problem, choice.estimate
    specification, doubt = correction.specification, np.zeros(refined.result.cov.shape)
    for text, delta in specification.staying.interactions.items():
        if delta.spread:
            forms = (
                specification.staying.at({text: delta.value + x})
                for x in (-delta.spread, delta.spread)
            )
            corrections = (
                specification.with_staying(x).correct(correction.sample, target) for x in forms
            )
            below, above = (
                point_estimate(Problem(x, target), refined.adequate) for x in corrections
            )
            doubt += np.outer(above - below, above - below) / 4
    return doubt


def _by_copy(estimates: Sequence[Array]) -> dict[str, Any]:
    """What a result needs for its degrees of freedom, if it pools imputations."""
    return {"imputation_estimates": np.array(estimates).tolist()} if len(estimates) > 1 else {}
