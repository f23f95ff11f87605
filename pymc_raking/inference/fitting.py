"""From a plan to a `Fit`, pooled over any imputations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.types import Array
from pymc_raking.common.verdicts import warn_of_failures
from pymc_raking.data.design.replicates import ReplicateDesign
from pymc_raking.inference.evidence import evidence_of
from pymc_raking.inference.plan import Answer, Plan
from pymc_raking.inference.plugin import point_estimate
from pymc_raking.inference.replication import design_covariance
from pymc_raking.results.estimates import Fit
from pymc_raking.results.pooling import pooled


def fitted(
    plan: Plan, *, method: str = "integrate", variance: str = "sandwich", check: bool
) -> Fit:
    answers, first = plan.answers, plan.answers[0]
    results = [answer.estimate.result for answer in answers]
    if variance == "information" and plan.scope.specification.has_family:
        covariances = [result.influence.model_cov for result in results]
    elif method == "weights" and not first.target.opaque:
        covariances = [result.cov for result in results]
    else:
        covariances = [design_covariance(answer) for answer in answers]
    estimates = [result.theta for result in results]
    replicated = isinstance(plan.scope.sample.design, ReplicateDesign)
    if first.target.opaque:
        variance = f"{thresholds.STATISTIC_REPLICATES} bootstrap replicates"
    attrs = plan.attrs("plug-in" if method == "integrate" else "weighted GMM") | {
        "variance": "replicate weights" if replicated else variance,
        "grid": results[0].quality.cells,
        "grid_error": max(float(answer.estimate.error) for answer in answers),
        "forced": plan.forced,
        "cells_are_respondents": first.correction.on_respondents,
        **imputation_attrs(estimates),
    }
    evidence = evidence_of(plan, uses_weights=method == "weights")
    if check:
        warn_of_failures(evidence.table("checks"))
    else:
        first.warn_of_single_clusters()
    theta, cov = pooled(estimates, covariances)
    return Fit(plan.names, theta, cov + doubt_about_deltas(plan), attrs, evidence)


def doubt_about_deltas(plan: Plan) -> Array:
    """The variance that priors on the deltas add, from the estimate's slope in each."""
    return np.mean([_doubt(answer) for answer in plan.answers], axis=0)


def _doubt(answer: Answer) -> Array:
    target, refined, sample = answer.target, answer.estimate, answer.correction.sample
    specification, doubt = answer.correction.specification, np.zeros(refined.result.cov.shape)

    def estimate_at(text: str, delta: float) -> Array:
        moved = specification.under(staying=specification.staying.at({text: delta}))
        return point_estimate(moved.correct(sample, target), target, refined.adequate)

    for text, delta in specification.staying.interactions.items():
        if delta.spread:
            below, above = (estimate_at(text, delta.value + x * delta.spread) for x in (-1, 1))
            doubt += np.outer(above - below, above - below) / 4
    return doubt


def imputation_attrs(estimates: Sequence[Array]) -> dict[str, Any]:
    """What a result needs for its degrees of freedom, if it pools imputations."""
    return {"imputation_estimates": np.array(estimates).tolist()} if len(estimates) > 1 else {}
