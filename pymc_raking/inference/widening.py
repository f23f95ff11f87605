"""Widen draws of theta to what the plug-in's intervals allow for.

Draws that have no prior behind them vary as the linearized variance says, or a little less. The
plug-in's intervals also allow for leverage, for few clusters or imputations, and for cells that are
nearly empty. So each draw is moved away from the estimate, until the draws' covariance is the one
whose normal 95% intervals are the plug-in's. A share stays within zero and one, and also gets an
imaginary respondent.

The move depends on the data, the target and the draw's own seed, but not on the other draws. So a
draw keeps its theta when the draws are thinned, resampled under a prior, or pushed again.
"""

from collections.abc import Sequence
from zlib import crc32

import numpy as np
from scipy.special import betainc, expit, logit, ndtri, stdtrit

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, standard_errors
from pymc_raking.common.display import Check, failure
from pymc_raking.correction.draws import Reference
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
#: A standard error under this share of its estimate is the solver's noise.
_ROUNDING = 1e-10


def can_widen(plan: Plan) -> bool:
    """Whether the plug-in exists, and no prior of the user's sets the posterior apart from it."""
    return plan.scope.has_vague_priors and all(answer.solved for answer in plan.answers)


def needs_replicates(answer: Answer) -> bool:
    """Whether the target is a user's function, whose draws cannot follow replicate weights."""
    request = Request.of(answer, "integrate", "sandwich")
    return request.has_black_box and request.has_replicates


class Widening:
    """The map of one plan's draws. There is one of the `references` for each imputation."""

    def __init__(self, plan: Plan, references: Sequence[Reference | None]) -> None:
        answers, first = plan.answers, plan.answers[0]
        self._target, self._has_empty_cells = first.target, not first.borrows_strength
        self._is_share = np.isin(first.target.names, list(first.target.shares))
        estimates = np.array([answer.estimate.theta for answer in answers])
        self._centre = estimates.mean(axis=0)
        # Shares and quantiles are far from normal, so they move alone. The rest move together,
        # which widens every contrast of them rightly.
        varies = first.estimate.std_errors > _ROUNDING * np.abs(self._centre)
        varies = (varies & ~first.estimate.forced) | first.target.is_black_box
        together = varies & ~self._is_share & ~first.is_stepwise

        pairs = list(zip(answers, references, strict=True))
        self._shift = together * np.mean([_shift(*pair) for pair in pairs], axis=0)
        drawn = [_covariance_of_draws(*pair, together) for pair in pairs]
        with collecting_warnings():  # they are about the plug-in, and `fit` gives them
            wanted = list(map(_covariance_of_plug_in, answers, drawn))
            have, want = np.mean([drawn, wanted], axis=1) + delta_prior_covariance(answers)
        between, count = between_variance(estimates), len(answers)
        have, want = have + between * (count - 1) / (count + 1), want + between
        freedom = pooled_degrees_of_freedom(
            missing_information(estimates, want), count, plan.degrees_of_freedom
        )
        self._tails = stdtrit(freedom, 0.975) / ndtri(0.975)
        want = want * np.outer(self._tails, self._tails)
        self._variances = np.diag(want)

        #: The factor on each parameter's spread. It narrows none, unless free masses would miss
        #: what replicate weights know, such as their strata.
        self._ratios = np.where(varies, _error_ratios(have, want), 1)
        if not needs_replicates(first):
            raised = 1 / np.clip(self._ratios, _ROUNDING, 1)
            self._ratios, want = np.maximum(self._ratios, 1), want * np.outer(raised, raised)
        self._stretch = _stretch(have, want, self._ratios, together)

    def moved(self, answer: Answer, theta: Array, seeds: Array) -> Array:
        """The draws of one imputation's `answer`, a row each."""
        moved = self._centre + (theta - self._centre - self._shift) @ self._stretch
        moved = answer.target.on(answer.solution.cells).attainable(moved)
        moved[:, self._is_share] = self._as_shares(theta)[:, self._is_share]
        if self._has_empty_cells:
            for cells in self._partitions():
                moved[:, cells] = self._with_imaginary_respondents(moved[:, cells], cells, seeds)
        return moved

    def _as_shares(self, shares: Array) -> Array:
        """The draws stretched, but no further than on the logit scale, which keeps them shares."""
        centre = logit(np.clip(self._centre, NOBODY, 1 - NOBODY))
        on_logits = expit(centre + self._ratios * (logit(np.clip(shares, 0, 1)) - centre))
        straight = self._centre + self._ratios * (shares - self._centre)
        return np.where(abs(on_logits - shares) < abs(straight - shares), on_logits, straight)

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

        For a count of x among n, the exact binomial interval has its upper limit from
        Beta(x + 1, n - x), and its lower from Beta(x, n - x + 1). So the higher a cell's draw, the
        likelier it is to get the person. On average, half of the draws do.
        """
        names, weights = [self._target.names[k] for k in cells], self._weights_of_a_person(cells)
        centre, size = self._centre[cells], 1 / np.maximum(weights, NOBODY)
        ranks = betainc(size * centre, size * (1 - centre), np.clip(shares, 0, 1))
        ranks = np.where(centre * (1 - centre) < NOBODY, 1 / 2, ranks)
        if len(cells) == 1:
            names = [*names, f"not {names[0]}"]
            shares, ranks = (np.hstack([x, 1 - x]) for x in (shares, ranks))
        chances = ranks * min(1, 2 * thresholds.IMAGINARY_RESPONDENTS / len(names))
        masses, uniforms = np.stack([_random_numbers(name)[:, seeds] for name in names], axis=-1)
        people = masses * np.where(uniforms < chances, 1, _ABSENT)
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


def _shift(answer: Answer, reference: Reference | None) -> Array:
    """How far the mean of the draws lies from the estimate.

    Left in, that would double the estimate's own bias, and the stretch would magnify it.
    """
    if reference is None:
        return np.zeros(len(answer.target.names))
    return (reference.exact - reference.linear).mean(axis=0) * ~answer.target.is_black_box


def _covariance_of_draws(answer: Answer, reference: Reference | None, together: Array) -> Array:
    """The covariance of one imputation's draws as they come.

    The reference draws are few. The map that gives their linear parts the covariance that those are
    known to have takes nearly all of the noise out of them.
    """
    linearized = answer.estimate.influence.covariance(answer.correction.survey, linearized=True)
    if reference is None:
        return linearized
    noisy = np.atleast_2d(np.cov(reference.linear.T))
    exact = reference.exact @ _stretch(
        noisy, linearized, _error_ratios(noisy, linearized), together
    )
    return np.where(answer.is_stepwise, linearized, np.cov(exact.T))


def _covariance_of_plug_in(answer: Answer, drawn: Array) -> Array:
    """The covariance of one imputation's estimate, as `fit` finds it."""
    survey, influence = answer.correction.survey, answer.estimate.influence
    request = Request.of(answer, "integrate", "sandwich")
    request = request._replace(has_black_box=needs_replicates(answer))
    cov = chosen_variance(request).covariance(answer, request)
    if not request.has_replicates:  # a user's function has only another bootstrap to go by
        black_box = answer.target.is_black_box
        cov = np.where(black_box | black_box[:, None], drawn, cov)
    # A quantile's standard error jumps at a heap. That of the share below it does not.
    if influence.jackknife is None or not (stepwise := answer.is_stepwise).any():
        return cov
    return np.where(
        stepwise, survey.covariance(influence.jackknife * influence.to_scale_of_rows), cov
    )


def _error_ratios(have: Array, want: Array) -> Array:
    """Each parameter's factor from one standard error to the other; one if it has none."""
    top, bottom = standard_errors(want), standard_errors(have)
    return np.divide(top, bottom, out=np.ones(len(top)), where=bottom > 0)


def _stretch(have: Array, want: Array, ratios: Array, together: Array) -> Array:
    """The matrix that takes rows with one covariance to the other, whatever their units.

    Among the parameters that move `together`, it multiplies each principal contrast by its ratio of
    standard errors. The others are multiplied by their own `ratios`.
    """
    matrix, block = np.diag(ratios), np.ix_(together, together)
    by_contrast, contrasts = error_ratios(want[block], have[block])
    matrix[block] = (
        np.eye(together.sum()) + contrasts.T * (by_contrast - 1) @ contrasts @ have[block]
    )
    return matrix


def _random_numbers(name: str) -> Array:
    """For each seed, a person's mass in the Bayesian bootstrap, and a uniform number.

    They go by the share's name, so that it gets the same ones beside any other estimand.
    """
    rng = np.random.default_rng(crc32(name.encode()))
    return np.array([rng.standard_exponential(SEEDS), rng.random(SEEDS)])
