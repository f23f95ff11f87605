"""Widen draws of theta to what the plug-in's intervals allow for.

Draws that have no prior behind them vary as the linearized variance says, or a little less. The
plug-in's intervals also allow for leverage, for few clusters or imputations, and for cells that are
nearly empty. So each draw is moved away from the estimate, until the draws' covariance is the one
whose normal 95% intervals are the plug-in's. A share is moved on its own, to the shape of the
plug-in's exact binomial interval. Where the two differ little, as in large samples, nothing moves.

The move depends on the data, the target and the draw's own seed, but not on the other draws. So a
draw keeps its theta when the draws are thinned, resampled under a prior, or pushed again.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, standard_errors
from pymc_raking.common.display import Check, failure
from pymc_raking.correction.draws import Reference
from pymc_raking.errors import collecting_warnings, listing
from pymc_raking.inference.plan import Answer, Plan
from pymc_raking.inference.variance import Request, chosen_variance, delta_prior_covariance
from pymc_raking.inference.widening_shares import Share
from pymc_raking.results.contrasts import error_ratios
from pymc_raking.results.intervals import (
    NOBODY,
    between_variance,
    missing_information,
    pooled_degrees_of_freedom,
)

#: In `sample_stats`: each draw's seed, which ranks it in any empty cell. Draws without one are
#: those of an earlier release or of the user's own sampler, and stay as they are.
SEED = "widening_seed"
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
        self._target, self._may_be_unseen = first.target, _may_be_unseen(first)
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
        self._errors = standard_errors(have)

        #: The factor on each parameter's spread. It narrows none, unless free masses would miss
        #: what replicate weights know, such as their strata.
        self._ratios = np.where(varies, _error_ratios(have, want), 1)
        if not needs_replicates(first):
            raised = 1 / np.clip(self._ratios, _ROUNDING, 1)
            self._ratios, want = np.maximum(self._ratios, 1), want * np.outer(raised, raised)
        self._stretch = _stretch(have, want, self._ratios, together)
        off = np.maximum(self._ratios, 1 / np.maximum(self._ratios, _ROUNDING))
        off[together] = off[together].max(initial=1)
        #: How much of its move each parameter makes.
        self._strength = np.interp(off, thresholds.WORTH_WIDENING, (0, 1))

    def moved(self, answer: Answer, theta: Array, seeds: Array) -> Array:
        """The draws of one imputation's `answer`, a row each."""
        in_full = self._centre + (theta - self._centre - self._shift) @ self._stretch
        conditions = answer.target.on(answer.solution.cells)
        moved = conditions.attainable(theta + self._strength * (in_full - theta))
        moved = np.where(self._strength > 0, moved, theta)
        for cells in self._partitions():
            shares = np.column_stack(
                [self._share(k, len(cells)).widened(theta[:, k], seeds) for k in cells]
            )
            moved[:, cells] = shares / (shares.sum(axis=1, keepdims=True) if len(cells) > 1 else 1)
        return moved

    def _partitions(self) -> list[Array]:
        """The positions of each set of shares that sum to one, and of each other share alone."""
        target = self._target
        grouped = {name for names in target.partitions for name in names}
        sets = [*target.partitions, *([name] for name in target.shares if name not in grouped)]
        return list(map(target.positions, sets))

    def _share(self, k: int, levels: int) -> Share:
        """The share at position k, in a partition of so many `levels`."""
        estimate, name = self._centre[k], self._target.names[k]
        rivals = max(levels - 1, 1) if name in self._may_be_unseen else None
        spread, ratio = estimate * (1 - estimate), 1 + self._strength[k] * (self._ratios[k] - 1)
        if spread < NOBODY:  # it has no variance, so the stayers' own number serves
            size, ratio = max(self._target.shares[name], 1), self._tails[k]
        else:
            size = spread / max(self._errors[k], _ROUNDING) ** 2 - 1
        return Share(name, estimate, size, ratio, rivals)

    def check_unwidened(self, remedy: str) -> Check:
        """Whether draws that stay as they are have intervals far shorter than the plug-in's."""
        is_short = self._ratios > thresholds.SHORT_POSTERIOR
        for k in np.flatnonzero(self._is_share).tolist():
            is_short[k] |= self._share(k, 1).is_empty
        short = np.array(self._target.names, object)[is_short]
        cause = (
            f"The interval of {listing(short)} is too short in these draws, since it rests on few "
            "people, clusters or imputations."
        )
        return failure("draws that are not widened", cause if len(short) else "", remedy)


def _may_be_unseen(answer: Answer) -> set[str]:
    """The shares that only the samples' counts inform: no shape, prior or published zero does."""
    shares = {} if answer.borrows_strength else answer.target.shares
    if not (shares and answer.correction.survey.published):
        return set(shares)
    theta = dict(zip(answer.target.names, answer.estimate.theta, strict=True))
    among_stayers = answer.shares_at_an_end
    return {x for x in shares if x in among_stayers or theta[x] * (1 - theta[x]) >= NOBODY}


def _shift(answer: Answer, reference: Reference | None) -> Array:
    """How far the mean of the draws lies from the estimate.

    Left in, that would double the estimate's own bias, and the stretch would magnify it. It is
    large where the draws on one side fail. The linear parts have mean zero, and take out noise.
    """
    if reference is None:
        return np.zeros(len(answer.target.names))
    shift = reference.exact[reference.solved].mean(axis=0) - reference.linear.mean(axis=0)
    return shift * ~answer.target.is_black_box


def _covariance_of_draws(answer: Answer, reference: Reference | None, together: Array) -> Array:
    """The covariance of one imputation's draws as they come.

    The reference draws are few, so their linear parts serve as a control variate. Giving those the
    covariance that they are known to have takes out nearly all of the noise.
    """
    linearized = answer.estimate.influence.covariance(answer.correction.survey, linearized=True)
    if reference is None:
        return linearized
    exact, linear = reference
    noisy = np.atleast_2d(np.cov(linear.T))
    steady = linear @ _stretch(noisy, linearized, _error_ratios(noisy, linearized), together)
    drawn = (exact - linear + steady)[reference.solved]
    return np.where(answer.is_stepwise, linearized, np.cov(drawn.T))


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

    Only the parameters that move `together` are mixed. The others are multiplied by their `ratios`.
    """
    matrix, block = np.diag(ratios), np.ix_(together, together)
    matrix[block] = _optimal_transport(have[block], want[block])
    return matrix


def _optimal_transport(have: Array, want: Array) -> Array:
    """Of all linear maps between two covariances, the one that moves rows least, in their sds.

    Nearly collinear parameters have contrasts that are all remainder, and vary far more than `have`
    says. Any other map may spread that remainder, magnified, over every parameter.
    """
    ratios, contrasts = error_ratios(want, have)
    before = contrasts @ have  # each parameter's loading on each contrast
    after = ratios[:, None] * before
    # Any rotation of the new loadings gives the same covariance. Procrustes' is the nearest.
    variances = np.diag(have)
    standardised = np.divide(before, variances, out=np.zeros(before.shape), where=variances > 0)
    left, _, right = np.linalg.svd(standardised @ after.T)
    return np.eye(len(have)) + contrasts.T @ (left @ right @ after - before)
