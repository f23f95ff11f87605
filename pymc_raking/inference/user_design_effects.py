"""The real precision of a user's model: the variance of its score, through design and raking.

The pseudo-posterior takes the score's variance to be the information H. It is really J, and the
eigenvalues of ``inv(H) @ J`` are the design effects. Most directions get their own. A small group's
is too noisy, and a hierarchy would take that noise for differences between groups. So the effects
of groups share their mean design effect, and the weights are divided by it before sampling.
"""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag, orth

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.common.display import Check, at_least, at_most
from pymc_raking.correction.empirical import EmpiricalCorrection
from pymc_raking.inference.resampling import Reweighting
from pymc_raking.likelihood.expansion import Expansion, curvature
from pymc_raking.likelihood.group_effects import GroupEffects, Groups
from pymc_raking.survey.data import clusters_behind, respondents_behind
from pymc_raking.survey.leverage import EstimandLeverage

#: What a design effect of one counts for in their mean, beside a prior that decides a direction.
_NO_PRIOR = 0.1


class DesignEffects:
    """The design effects of a model at its `centre`, in coordinates whose information is one.

    The directions that keep their own are the columns of `own`. Along them the score, and then the
    totals that move any weighted averages, have the design-based `variance`.
    """

    def __init__(
        self, centre: Expansion, correction: EmpiricalCorrection, is_hierarchical: bool
    ) -> None:
        self._centre, self._correction, self._survey = centre, correction, correction.survey
        self._is_hierarchical, informed = is_hierarchical, centre.informed()
        whitening = informed.whitening()
        self._local = informed.combined(whitening)
        #: The changes of the weights that move a weighted average by themselves.
        self.weight_basis = centre.model.weight_basis(centre.point, centre.weights)
        to_local = block_diag(whitening, np.eye(len(self.weight_basis)))
        rows, variances = self._score_variance(informed)
        self._rows = rows[:, : len(whitening)] @ whitening
        self._variance, self._linearized = to_local.T @ variances @ to_local
        self._effects = GroupEffects(centre)
        #: How far each entry of a point moves these coordinates.
        self._slopes = np.linalg.solve(
            self._local.outer_product,
            (self._local.scores.T * centre.weights) @ self._effects.by_entry,
        )
        self._groups = self._effects.groups
        self.directions, self.own = self._own_directions()
        to_own = block_diag(self.own, np.eye(len(self.weight_basis)))
        self.variance = to_own.T @ self._variance @ to_own

    def _score_variance(self, informed: Expansion) -> tuple[Array, Array]:
        """The influence function of the score and of the averages' totals, and their variance J.

        J comes twice: by the delete-one jackknife, and linearized.
        """
        survey, size = self._survey, len(informed.directions)
        totals = len(informed.scores) * np.vstack([informed.scores.T, self.weight_basis])

        def correct_leverage(moves: Array, units: EstimandLeverage) -> Array:
            found = units.of_means(moves, np.ones(totals.shape))
            if not self._is_hierarchical:
                found[:, :size] = informed.without_leverage(moves[:, :size], units)
            return found

        influence = self._correction.chain.influence(totals[..., None, None], correct_leverage)
        variance = np.array([influence.covariance(survey, linearized=x) for x in (False, True)])
        for move in Reweighting(self._correction).delta_perturbations():
            variance = variance + np.outer(totals @ move, totals @ move)
        # The design sees no variance in an effect that one cluster decides, so its people give it.
        seen = block_diag(self._leverage(informed), np.zeros((len(totals) - size,) * 2))
        variance = variance + seen @ survey.unclustered().covariance(influence.rows) @ seen
        if self._is_hierarchical:  # a group's residuals lack what its own effect has taken
            lost = matrix_power(np.eye(len(seen)) - seen + seen @ seen, -0.5)
            variance = lost @ variance @ lost
        return influence.rows, variance

    def _leverage(self, informed: Expansion) -> Array:
        """The share of the score's variance that fitting takes: 1/m where m equal units inform."""
        if (cluster := self._survey.design.apparent_clusters) is None:
            return _leverage_of_persons(informed.scores, informed.weights)
        scaled = informed.scores * np.sqrt(informed.weights)[:, None]
        cluster = cluster[self._survey.stayers.index]
        parts = np.split(scaled[cluster.argsort()], np.flatnonzero(np.diff(np.sort(cluster))) + 1)
        return np.asarray(sum(np.linalg.multi_dot([x.T, x, x.T, x]) for x in parts))

    def _span(self, directions: Array) -> Array:
        """An orthonormal basis of what some directions of a point do to the likelihood."""
        columns = self._slopes @ directions.T
        return orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), 1e-6)

    def _own_directions(self) -> tuple[Array, Array]:
        """The directions of a point that draws may move along, and `own`."""
        every = np.eye(len(self._centre.point))
        if not (self._is_hierarchical and self._groups):
            return every, np.eye(len(self._slopes))
        large = np.concatenate([self._large(x) for x in self._groups])
        directions = np.vstack([self._effects.common_directions, every[large]])
        return np.vstack([directions, every[~self._effects.in_likelihood]]), self._span(directions)

    def _large(self, groups: Groups) -> Array:
        """The entries whose own variance rests on enough sampling units.

        Most of their kind must too. A lone one is more often a group whose few fresh people agree.
        """
        influence = self._rows @ self._slopes[:, groups.entries]
        units = np.minimum(
            *(x(self._survey, influence) for x in (respondents_behind, clusters_behind))
        )
        enough = np.minimum(units, np.median(units)) >= thresholds.UNITS_FOR_OWN_VARIANCE
        return groups.entries[enough]

    @property
    def columns(self) -> Array:
        """The log-likelihood's totals under these are the coordinates along `own`."""
        own = self._local.combined(self.own)
        return np.linalg.solve(own.outer_product, own.scores.T * own.weights).T

    @property
    def maximum(self) -> Array:
        """The coordinates along `own` at which the likelihood would peak, without any bounds."""
        centre = self._centre
        here = centre.model.likelihood(centre.point[None])[0] @ self.columns
        return here + centre.weights @ self._local.scores @ self.own

    def _contrasts(self, groups: Groups) -> Array:
        """What a unit of each group's effect does that no other parameter could, in columns."""
        common = self._span(self._effects.common_directions)
        own = self._span(np.eye(len(self._centre.point))[groups.entries])
        vectors, values, _ = np.linalg.svd(own - common @ (common.T @ own), full_matrices=False)
        basis = vectors[:, values > 0.5]
        return basis @ basis.T @ self._slopes[:, groups.entries]

    @cached_property
    def mean(self) -> float:
        """The mean design effect where the priors matter: of the groups, if there are any."""
        size = len(self._slopes)
        variance = self._variance[:size, :size]
        # A hierarchy subtracts the noise from the groups' spread, so it needs no bias either way.
        # The jackknife errs upwards as much as linearization errs downwards, as HC3 and HC0 do.
        unbiased = (variance + self._linearized[:size, :size]) / 2
        contrasts = [self._contrasts(x) for x in self._groups if self._is_hierarchical]
        if means := [(unbiased @ x * x).sum() / (x**2).sum() for x in contrasts if x.any()]:
            return float(max(means))
        # A prior matters by its precision and by its pull, each beside the data's real precision.
        prior, point = self._centre.model.prior, self._centre.point
        directions = self._local.directions
        pull, root = directions @ prior(point[None])[1][0], matrix_power(variance, 0.5)
        weight = np.nan_to_num(curvature(prior, point, directions) + np.outer(pull, pull))
        values, vectors = np.linalg.eigh(root @ weight @ root)
        shares = np.abs(values) / (1 + np.abs(values))
        # Each is the real variance of what a prior bears on, over its variance in the model.
        effects = 1 / np.maximum(((matrix_power(variance, -0.5) @ vectors) ** 2).sum(axis=0), 1e-6)
        return float((shares @ effects + _NO_PRIOR) / (shares.sum() + _NO_PRIOR))

    def checks(self) -> list[Check]:
        """The verdicts on the groups, each for the variable that does worst."""
        contrasts = {x.name: self._contrasts(x) for x in self._groups}
        contrasts = {name: x for name, x in contrasts.items() if x.any()}
        raking = [self._raking_check(*x) for x in contrasts.items()]
        sizes = [self._size_check(*x) for x in contrasts.items() if self._is_hierarchical]
        by_value = partial(sorted, key=lambda x: x.value)
        return [*by_value(raking)[-1:], *by_value(sizes)[:1]]

    def _raking_check(self, name: str, contrasts: Array) -> Check:
        """Whether raking within the groups has multiplied their variance."""
        survey = self._survey
        stayers, others = survey.stayers, survey.squared_weight.copy()
        others[stayers.index] = 0
        variables = dict.fromkeys(x.variable for x in survey.columns.values() if not x.timeless)
        squares = ((self._rows @ contrasts) ** 2).sum(axis=1)
        alone = stayers.squared_weight @ ((self._local.scores @ contrasts) ** 2).sum(axis=1)
        advice = (
            f"Raking within the groups of {name!r} makes their effects "
            f"{survey.squared_weight @ squares / alone:.1f} times as variable as the stayers' "
            "own, since few fresh people are in each. The posterior allows for that. If "
            "dropping out depends on the answers alike in all groups, "
            f"density=pr.Empirical({' + '.join(variables)!r}) rakes overall, more precisely."
        )
        limit = thresholds.RAKING_WITHIN_GROUPS
        return at_most("raking within groups", others @ squares / alone, limit, advice)

    def _size_check(self, name: str, contrasts: Array) -> Check:
        """Whether the median group has enough people, by Kish's count, for one design effect."""
        scores = self._local.scores @ orth(contrasts, 1e-6)
        _, solved = _ways(scores, weights := self._centre.weights)
        size = 1 / np.median(np.linalg.eigvalsh(solved.T * weights**2 @ solved))
        advice = (
            f"The groups of {name!r} have about {size:.0f} effective stayers each. With so few, "
            "weights bias the groups' sd, either way. Merge them into larger groups. For "
            "households, make the household the panel's unit, so that its effect is integrated out."
        )
        return at_least("size of groups", size, thresholds.PEOPLE_IN_GROUPS, advice)


def _ways(scores: Array, weights: Array) -> tuple[Array, Array]:
    """Scores of length one, and those over their weighted outer product."""
    ways = scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-300)
    return ways, ways @ matrix_power(ways.T * weights @ ways, -1)


def _leverage_of_persons(scores: Array, weights: Array) -> Array:
    """`DesignEffects._leverage` without clusters. It takes only the direction of each score.

    A person with the share h of a group's weight keeps ``1 - 2 h + sum(h**2)`` of their variance.
    """
    ways, solved = _ways(scores, weights)
    squares = ways.T * weights**2 @ ways
    lost = ((2 * weights[:, None] * ways - solved @ squares) * solved).sum(axis=1)
    scaled = weights[:, None] * ways @ matrix_power(squares, -0.5)
    return (scaled.T * lost) @ scaled
