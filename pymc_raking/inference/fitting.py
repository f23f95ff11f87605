"""From a plan to a `Fit`, pooled over any imputations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import warn_of_failures
from pymc_raking.inference.evidence import evidence_of
from pymc_raking.inference.plan import Answer, Plan
from pymc_raking.inference.plugin import point_estimate
from pymc_raking.inference.resampling import design_covariance, with_black_box
from pymc_raking.refusals import refuse
from pymc_raking.results.estimates import Fit
from pymc_raking.results.intervals import rubins_rules
from pymc_raking.survey.design import ReplicateDesign


def fitted(
    plan: Plan, *, method: str = "integrate", variance: str = "sandwich", check: bool
) -> Fit:
    answers, first = plan.answers, plan.answers[0]
    if first.correction.pools and method == "weights":
        refuse("density=Ordinal()", "method='weights'")
    results = [answer.estimate.result for answer in answers]
    influences = list(zip(answers, (result.influence for result in results), strict=True))
    replicated = isinstance(plan.scope.survey.design, ReplicateDesign)
    if variance == "information":
        covariances = [with_black_box(answer, x.model_cov) for answer, x in influences]
    elif variance == "linearized":
        covariances = [
            with_black_box(answer, x.covariance(answer.correction.survey, linearized=True))
            for answer, x in influences
        ]
    elif method == "weights" and not first.correction.on_respondents:
        covariances = [result.cov for result in results]
        variance = "linearized" if replicated else variance  # a family's weights are not refitted
    else:
        covariances = [design_covariance(answer) for answer in answers]
    estimates = [result.theta for result in results]
    replicated &= variance != "linearized"
    jackknife = variance == "sandwich" and results[0].influence.jackknife is not None
    if first.target.black_box:
        variance = f"{thresholds.STATISTIC_REPLICATES} bootstrap replicates"
    attrs = plan.attrs("plug-in" if method == "integrate" else "weighted GMM") | {
        "variance": "replicate weights" if replicated else variance,
        "delete_one": jackknife and not first.target.is_black_box.all(),
        "grid": results[0].quality.cells,
        "grid_error": max(float(answer.estimate.error) for answer in answers),
        **plan.forced_attrs(),
        "cells_are_respondents": first.correction.on_respondents,
        **imputation_attrs(estimates),
        **plan.interval_attrs(),
    }
    evidence = evidence_of(plan, uses_weights=method == "weights")
    if check:
        warn_of_failures(evidence.table("checks"))
    else:
        first.warn_of_lone_stayers()
        first.warn_of_single_clusters()
    theta, cov = rubins_rules(estimates, covariances)
    return Fit(plan.names, theta, cov + delta_prior_covariance(plan), attrs, evidence)


def delta_prior_covariance(plan: Plan) -> Array:
    """The variance that priors on the deltas add, from the estimate's slope in each."""
    return np.mean([_doubt(answer) for answer in plan.answers], axis=0)


def _doubt(answer: Answer) -> Array:
    target, refined, survey = answer.target, answer.estimate, answer.correction.survey
    specification, doubt = answer.correction.specification, np.zeros(refined.result.cov.shape)

    def estimate_at(text: str, delta: float) -> Array:
        moved = specification.under(staying=specification.staying.at({text: delta}))
        return point_estimate(moved.correct(survey, target), target, refined.adequate)

    for text, delta in specification.staying.interactions.items():
        if delta.spread:
            below, above = (estimate_at(text, delta.value + x * delta.spread) for x in (-1, 1))
            doubt += np.outer(above - below, above - below) / 4
    return doubt


def imputation_attrs(estimates: Sequence[Array]) -> dict[str, Any]:
    """What a result needs for its degrees of freedom, if it pools imputations."""
    return {"imputation_estimates": np.array(estimates).tolist()} if len(estimates) > 1 else {}
