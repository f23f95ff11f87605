"""The plug-in estimate's variances, and the one table that chooses among them.

There are two ideas here. To *linearize* is to take the design-based variance of the weighted total
of the influence function. To *replicate* is to change the weights and solve again. Posteriors have
a third, which is to widen their draws to one of these variances.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, with_covariance
from pymc_raking.common.running import progress, progress_is_wanted
from pymc_raking.errors import warn
from pymc_raking.inference.plan import Answer
from pymc_raking.inference.resampling import (
    resampled_deviations,
    supplied_deviations,
)
from pymc_raking.survey.design import ReplicateDesign


class Request(NamedTuple):
    """All that decides which variance answers."""

    #: The user's ``variance=``.
    option: str
    #: Whether ``method="weights"`` gave an estimate that replicates would not refit.
    by_family_weights: bool
    has_replicates: bool
    #: Whether a parameter is a user's function, whose influence function is unknown.
    has_black_box: bool
    has_jackknife: bool

    @classmethod
    def of(cls, answer: Answer, method: str, option: str) -> "Request":
        return cls(
            option,
            method == "weights" and not answer.solution.attrs["cells_are_respondents"],
            supplied_design(answer) is not None,
            bool(answer.target.black_box),
            answer.estimate.influence.jackknife is not None,
        )


def supplied_design(answer: Answer) -> ReplicateDesign | None:
    """The answer's design, if the data came with replicate weights."""
    design = answer.correction.survey.design
    return design if isinstance(design, ReplicateDesign) else None


def _information(answer: Answer, request: Request) -> Array:
    """``A inv(H) A'``, with A the derivative of theta in gamma and H the information."""
    return answer.estimate.influence.model_cov


def _linearized(answer: Answer, request: Request) -> Array:
    """The design-based variance of ``sum(weight * influence)``: the sandwich."""
    return answer.estimate.influence.covariance(answer.correction.survey, linearized=True)


def _as_solved(answer: Answer, request: Request) -> Array:
    """The sandwich that the solution came with, on the jackknife's influence if it has that."""
    return answer.estimate.cov


def _by_supplied_replicates(answer: Answer, request: Request) -> Array:
    """``sum(coefficient * (replicate's theta - theta)**2)``, as in R survey."""
    design = supplied_design(answer)
    assert design is not None
    deviations = replicate_deviations(answer, design)
    return design.variance(deviations) + answer.estimate.influence.prior_cov


def _by_bootstrap(answer: Answer, request: Request) -> Array:
    """The covariance of bootstrap replicates. Ordinary parameters keep their own variance."""
    count, known = thresholds.STATISTIC_REPLICATES, ~answer.target.is_black_box
    with progress("Replicates", count, progress_is_wanted()) as advance:
        deviations = resampled_deviations(answer, count, 0, advance)
    if known.any():
        alone = request._replace(has_black_box=False)
        cov = chosen_variance(alone).covariance(answer, alone)[np.ix_(known, known)]
        deviations[:, known] = with_covariance(np.nan_to_num(deviations[:, known]), cov)
    return np.atleast_2d(np.cov(deviations.T))


class Variance(NamedTuple):
    """One row of the table: when it applies, what it computes, and what a result calls it."""

    when: str
    applies: Callable[[Request], bool]
    how: str
    covariance: Callable[[Answer, Request], Array]
    label: str
    delete_one: bool = False


#: The first row that applies answers. The manual shows this table.
VARIANCES = (
    Variance(
        "a `Statistic`, with replicate weights",
        lambda x: x.has_black_box and x.has_replicates,
        "everything is solved again under each replicate",
        _by_supplied_replicates,
        "replicate weights",
    ),
    Variance(
        "a `Statistic`",
        lambda x: x.has_black_box,
        "everything is solved again under a bootstrap of the design",
        _by_bootstrap,
        f"{thresholds.STATISTIC_REPLICATES} bootstrap replicates",
    ),
    Variance(
        '`variance="information"`',
        lambda x: x.option == "information",
        "the delta method, with the inverse information",
        _information,
        "information",
    ),
    Variance(
        '`variance="linearized"`, or a family\'s `method="weights"` with replicate weights',
        lambda x: x.option == "linearized" or (x.by_family_weights and x.has_replicates),
        "the design-based variance of the influence function",
        _linearized,
        "linearized",
    ),
    Variance(
        "replicate weights",
        lambda x: x.has_replicates,
        "everything is solved again under each replicate",
        _by_supplied_replicates,
        "replicate weights",
    ),
    Variance(
        "`Empirical` answers",
        lambda x: x.has_jackknife,
        "as linearized, but allowing for each sampling unit's leverage",
        _as_solved,
        "sandwich",
        delete_one=True,
    ),
    Variance("a family answers", lambda _: True, "as linearized", _as_solved, "sandwich"),
)


def chosen_variance(request: Request) -> Variance:
    return next(row for row in VARIANCES if row.applies(request))


def variance_attrs(answer: Answer, request: Request) -> dict[str, Any]:
    """How a result describes its variance. ``delete_one`` is about the ordinary parameters."""
    ordinary = chosen_variance(request._replace(has_black_box=False))
    return {
        "variance": chosen_variance(request).label,
        "delete_one": ordinary.delete_one and not answer.target.is_black_box.all(),
    }


def replicate_deviations(answer: Answer, design: ReplicateDesign) -> Array:
    """How far each of the data's own replicates moves theta."""
    target, solution = answer.target, answer.solution
    influence, weight = answer.estimate.influence.rows, answer.correction.survey.weight
    if target.black_box:
        deviations = supplied_deviations(answer, design)
    else:
        # Nothing can be raked with negative weights, so those few enter through their influence.
        negative = np.minimum(design.factors, 0).T
        multipliers = np.vstack([np.ones(len(design.factors)), design.factors.T - negative])
        full, *replicates = solution.reweighted_theta(target, multipliers)
        deviations = np.array(replicates) - full + (negative * weight) @ influence
    if failed := np.isnan(deviations).any(axis=1).sum():
        warn(
            f"{failed} of {len(deviations)} replicates could not be raked or solved, and their "
            "estimates are linear approximations. Some level or group is too small: merge it."
        )
    # A jackknife cannot measure the spread of a quantile, which moves in steps.
    linear = design.deviations(influence, weight)
    return np.where(np.isnan(deviations) | answer.is_stepwise, linear, deviations)


def delta_prior_covariance(answers: Sequence[Answer]) -> Array:
    """The variance that priors on the deltas add, averaged over the imputations.

    For each delta it is ``slope**2 * sd**2``, with the slope taken over one prior sd either way.
    """
    total = np.zeros(answers[0].estimate.cov.shape)
    for answer in answers:
        survey, staying = answer.correction.survey, answer.correction.staying
        estimator = answer.solution.estimator(answer.target)
        for text, delta in staying.interactions.items():
            if delta.spread:
                below = estimator(survey, staying.at({text: delta.value - delta.spread}))
                above = estimator(survey, staying.at({text: delta.value + delta.spread}))
                total += np.outer(above - below, above - below) / 4
    return total / len(answers)
