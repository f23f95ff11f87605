"""Widen draws of theta to what the plug-in's intervals allow for.

Draws that have no prior behind them vary as the linearized variance says, or a little less. The
plug-in's intervals also allow for leverage, for few clusters or imputations, and for cells that are
nearly empty. So each draw is moved away from the estimate, until the draws' covariance is the one
whose normal 95% intervals are the plug-in's. A share is moved on the logit scale, and then gets an
imaginary respondent.

The move depends on the data, the target and the draw's own seed, but not on the other draws. So a
draw keeps its theta when the draws are thinned, resampled under a prior, or pushed again.
"""

from collections.abc import Sequence
from zlib import crc32

import numpy as np
from scipy.special import expit, logit, ndtri, stdtrit

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, standard_errors
from pymc_raking.common.display import Check, failure
from pymc_raking.correction.draws import Curvature
from pymc_raking.errors import collecting_warnings, listing
from pymc_raking.inference.plan import Answer, Plan
from pymc_raking.inference.variance import Request, chosen_variance, delta_prior_covariance
from pymc_raking.results.contrasts import error_ratios
from pymc_raking.results.intervals import (
    NOBODY,
    between_variance,
    missing_information,
    pooled_degrees_of_freedom,
)

#: In `sample_stats`: each draw's seed for its imaginary respondents. Draws without one are those of
#: an earlier release or of the user's own sampler, and stay as they are.
SEED = "widening_seed"
#: Seeds are positions in a table of random numbers, so their count is part of the file format.
SEEDS = 2**14
#: What is left of an imaginary respondent who is absent, so that a share's logarithm exists.
_ABSENT = 1e-3


def can_widen(plan: Plan) -> bool:
    """Whether the plug-in exists, and no prior of the user's sets the posterior apart from it."""
    return plan.scope.has_vague_priors and all(answer.solved for answer in plan.answers)


def needs_replicates(answer: Answer) -> bool:
    """Whether the target is a user's function, whose draws cannot follow replicate weights."""
    request = Request.of(answer, "integrate", "sandwich")
    return request.has_black_box and request.has_replicates


class Widening:
    """The map of one plan's draws. There is one of the `curvatures` for each imputation."""

    def __init__(self, plan: Plan, curvatures: Sequence[Curvature]) -> None:
        answers, first = plan.answers, plan.answers[0]
        self._target, self._has_empty_cells = first.target, not first.borrows_strength
        estimates = np.array([answer.estimate.theta for answer in answers])
        self._centre = estimates.mean(axis=0)
        self._shift = np.mean([curvature.shift for curvature in curvatures], axis=0)
        with collecting_warnings():  # they are about the plug-in, and `fit` gives them
            by_imputation = list(map(_covariances, answers, curvatures))
            have, want = np.mean(by_imputation, axis=0) + delta_prior_covariance(answers)
        between, count = between_variance(estimates), len(answers)
        have, want = have + between * (count - 1) / (count + 1), want + between
        freedom = pooled_degrees_of_freedom(
            missing_information(estimates, want), count, plan.degrees_of_freedom
        )
        self._tails = stdtrit(freedom, 0.975) / ndtri(0.975)
        want = want * np.outer(self._tails, self._tails)
        self._variances = np.diag(want)

        # Draws are never narrowed, except that replicate weights know more than free masses do.
        least = 0 if needs_replicates(first) else 1
        #: The factor on each parameter's spread.
        self._ratios = np.maximum(_ratio(standard_errors(want), standard_errors(have)), least)
        # Shares and quantiles are far from normal, so they move alone. The rest move together,
        # which widens every contrast of them rightly.
        self._is_share = np.isin(first.target.names, list(first.target.shares))
        together = ~self._is_share & ~first.is_stepwise
        block = np.ix_(together, together)
        self._stretch = np.diag(self._ratios)
        self._stretch[block] = _stretch(have[block], want[block], least)

    def moved(self, answer: Answer, theta: Array, seeds: Array) -> Array:
        """The draws of one imputation's `answer`, a row each."""
        moved = self._centre + (theta - self._centre - self._shift) @ self._stretch
        moved = answer.target.on(answer.solution.cells).attainable(moved)
        moved[:, self._is_share] = self._on_logit_scale(theta)[:, self._is_share]
        if self._has_empty_cells:
            for cells in self._partitions():
                moved[:, cells] = self._with_imaginary_respondents(moved[:, cells], cells, seeds)
        return moved

    def _on_logit_scale(self, shares: Array) -> Array:
        centre = logit(np.clip(self._centre, NOBODY, 1 - NOBODY))
        return expit(centre + self._ratios * (logit(np.clip(shares, 0, 1)) - centre))

    def _partitions(self) -> list[Array]:
        """The positions of each set of shares that sum to one, and of each other share alone."""
        target = self._target
        grouped = {name for names in target.partitions for name in names}
        sets = [*target.partitions, *([name] for name in target.shares if name not in grouped)]
        return list(map(target.positions, sets))

    def _weights_of_a_person(self, cells: Array) -> Array:
        """One over the effective sample size of each share, as in Korn and Graubard's interval."""
        spread = self._centre[cells] * (1 - self._centre[cells])
        stayers = np.array([self._target.shares[self._target.names[k]] for k in cells])
        when_empty = self._tails[cells] ** 2 / np.maximum(stayers, 1)
        by_variance = self._variances[cells] / np.maximum(spread, NOBODY)
        return np.where(spread < NOBODY, when_empty, by_variance)

    def _with_imaginary_respondents(self, shares: Array, cells: Array, seeds: Array) -> Array:
        """The shares, with one more person in each cell in some of the draws.

        For a count of x among n, half of the draws are then from Beta(x + 1, n - x), which gives
        the exact binomial interval its upper limit. That is the mid-p counterpart of that interval.
        """
        names, weights = [self._target.names[k] for k in cells], self._weights_of_a_person(cells)
        if len(cells) == 1:
            shares, names = np.hstack([shares, 1 - shares]), [*names, f"not {names[0]}"]
        chance = min(1 / 2, thresholds.IMAGINARY_RESPONDENTS / len(names))
        people = np.column_stack([_imaginary_respondents(name, chance)[seeds] for name in names])
        counted = shares + people * weights
        return (counted / counted.sum(axis=1, keepdims=True))[:, : len(cells)]

    def check_unwidened(self, remedy: str) -> Check:
        """Whether draws that stay as they are have intervals far shorter than the plug-in's."""
        ratios, shares = self._ratios.copy(), np.flatnonzero(self._is_share)
        nearer_end = np.minimum(self._centre[shares], 1 - self._centre[shares])
        ratios[shares[nearer_end < self._weights_of_a_person(shares) / 2]] = np.inf
        short = np.array(self._target.names, object)[ratios > thresholds.SHORT_POSTERIOR]
        cause = (
            f"The interval of {listing(short)} is too short in these draws, since it rests on few "
            "people, clusters or imputations."
        )
        return failure("draws that are not widened", cause if len(short) else "", remedy)


def _covariances(answer: Answer, curvature: Curvature) -> tuple[Array, Array]:
    """The covariance of one imputation's draws as they come, and that of its plug-in estimate."""
    survey, influence = answer.correction.survey, answer.estimate.influence
    have = influence.covariance(survey, linearized=True) + curvature.excess_cov
    request = Request.of(answer, "integrate", "sandwich")
    request = request._replace(has_black_box=needs_replicates(answer))
    want = chosen_variance(request).covariance(answer, request).copy()
    if not request.has_replicates:  # a user's function has only another bootstrap to go by
        black_box = answer.target.is_black_box
        want[black_box], want[:, black_box] = have[black_box], have[:, black_box]
    # A quantile's standard error jumps at a heap. That of the share below it does not.
    steps = np.flatnonzero(answer.is_stepwise)
    want[steps, steps] = have[steps, steps]
    if len(steps) and influence.jackknife is not None:
        of_shares = influence.jackknife * influence.to_scale_of_rows
        want[steps, steps] = np.diag(survey.covariance(of_shares[:, steps]))
    return have, want


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.ones(len(top)), where=bottom > 0)


def _stretch(have: Array, want: Array, least: float) -> Array:
    """The matrix that takes rows with one covariance to the other, whatever their units.

    It multiplies each principal contrast by its ratio of standard errors, or by `least`.
    """
    ratios, contrasts = error_ratios(want, have)
    return np.eye(len(have)) + contrasts.T * (np.maximum(ratios, least) - 1) @ contrasts @ have


def _imaginary_respondents(name: str, chance: float) -> Array:
    """For each seed, the Bayesian bootstrap's mass of a person who has this chance of being there.

    They go by the share's name, so that it gets the same ones beside any other estimand.
    """
    rng = np.random.default_rng(crc32(name.encode()))
    return rng.standard_exponential(SEEDS) * np.where(rng.random(SEEDS) < chance, 1, _ABSENT)
