"""The real precision of a user's model: the variance of its score, through design and raking.

The pseudo-posterior takes the score's variance to be the information H. It is really J, and the
eigenvalues of ``inv(H) @ J`` are the design effects. Most directions get their own. A small group's
is too noisy, and a hierarchy would take that noise for differences between groups. So the effects
of groups share their mean design effect, and the weights are divided by it before sampling.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.common.display import Check, at_most
from pymc_raking.correction.empirical import EmpiricalCorrection
from pymc_raking.inference.resampling import Reweighting
from pymc_raking.likelihood.expansion import Expansion, curvature
from pymc_raking.survey.data import clusters_behind, respondents_behind
from pymc_raking.survey.leverage import EstimandLeverage

#: An effect of a group rests on less than this share of those who inform the broadest parameter.
_LOCAL = 0.4
#: What a design effect of one counts for in their mean, beside a prior that decides a direction.
_NO_PRIOR = 0.1


class Groups(NamedTuple):
    """A variable whose entries are effects of groups."""

    name: str
    #: Its positions in a point.
    entries: Array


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
        #: Each person's score in each entry of a point.
        self._by_entry = np.linalg.solve(centre.directions, centre.scores.T).T
        #: How far each entry of a point moves these coordinates.
        self._slopes = np.linalg.solve(
            self._local.outer_product, (self._local.scores.T * centre.weights) @ self._by_entry
        )
        self._groups = self._find_groups()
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
        """The sum of the sampling units' squared leverages: 1/m along what m equal units inform."""
        scaled = informed.scores * np.sqrt(informed.weights)[:, None]
        if (cluster := self._survey.design.apparent_clusters) is None:
            return (scaled.T * (scaled**2).sum(axis=1)) @ scaled
        cluster = cluster[self._survey.stayers.index]
        parts = np.split(scaled[cluster.argsort()], np.flatnonzero(np.diff(np.sort(cluster))) + 1)
        return np.asarray(sum(np.linalg.multi_dot([x.T, x, x.T, x]) for x in parts))

    @cached_property
    def _in_likelihood(self) -> Array:
        """Which entries of a point have a score, unlike the mean and sd of a centred hierarchy."""
        scale = np.linalg.norm(self._centre.directions, axis=0)
        return np.linalg.norm(self._by_entry, axis=0) * scale > 1e-5

    def _find_groups(self) -> list[Groups]:
        weights, space = self._centre.weights, self._centre.model.space
        sizes = np.abs(self._by_entry[:, self._in_likelihood])
        people = np.full(len(self._in_likelihood), np.nan)
        people[self._in_likelihood] = (weights @ sizes) ** 2 / (weights @ sizes**2)
        is_local = people < _LOCAL * np.nanmax(people)
        return [
            Groups(space.variable_of(value).name, span.start + np.flatnonzero(is_local[span]))
            for value, span in space.spans.items()
            if is_local[span].sum() > max(2, self._in_likelihood[span].sum() / 2)
        ]

    def _span(self, directions: Array) -> Array:
        """An orthonormal basis of what some directions of a point do to the likelihood."""
        columns = self._slopes @ directions.T
        return orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), 1e-6)

    @cached_property
    def _common_directions(self) -> Array:
        """The parameters beside the groups and their sds, and each variable's groups together."""
        centre = self._centre
        members = np.zeros((len(self._groups), len(centre.point)))
        for row, groups in zip(members, self._groups, strict=True):
            row[groups.entries] = 1
        grouped = members.any(axis=0)
        # An sd that multiplies the effects has no score once they are zero.
        gradient = centre.model.likelihood.total((centre.point * ~grouped)[None], centre.weights)[1]
        common = self._in_likelihood & ~grouped & (gradient[0] != 0)
        return np.vstack([np.eye(len(common))[common], members])

    def _own_directions(self) -> tuple[Array, Array]:
        """The directions of a point that draws may move along, and `own`."""
        every = np.eye(len(self._centre.point))
        if not (self._is_hierarchical and self._groups):
            return every, np.eye(len(self._slopes))
        entries = np.concatenate([x.entries for x in self._groups])
        influence = self._rows @ self._slopes[:, entries]
        units = np.minimum(
            *(x(self._survey, influence) for x in (respondents_behind, clusters_behind))
        )
        large = entries[units >= thresholds.UNITS_FOR_OWN_VARIANCE]
        directions = np.vstack([self._common_directions, every[large]])
        return np.vstack([directions, every[~self._in_likelihood]]), self._span(directions)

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
        """An orthonormal basis of the differences between groups that no other parameter takes."""
        common = self._span(self._common_directions)
        own = self._span(np.eye(len(self._centre.point))[groups.entries])
        vectors, values, _ = np.linalg.svd(own - common @ (common.T @ own), full_matrices=False)
        return vectors[:, values > 0.5]

    @cached_property
    def mean(self) -> float:
        """The mean design effect where the priors matter: of the groups, if there are any."""
        size = len(self._slopes)
        # A hierarchy subtracts the noise from the groups' spread, so the jackknife's caution would
        # make their sd too small.
        variance, linearized = self._variance[:size, :size], self._linearized[:size, :size]
        bases = [self._contrasts(x) for x in self._groups if self._is_hierarchical]
        if means := [np.trace(x.T @ linearized @ x) / x.shape[1] for x in bases if x.size]:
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
        """Whether raking within a model's groups has multiplied their variance."""
        survey, found = self._survey, []
        stayers, others = survey.stayers, survey.squared_weight.copy()
        others[stayers.index] = 0
        variables = dict.fromkeys(x.variable for x in survey.columns.values() if not x.timeless)
        for groups in self._groups:
            if not (basis := self._contrasts(groups)).size:
                continue
            squares = ((self._rows @ basis) ** 2).sum(axis=1)
            alone = stayers.squared_weight @ ((self._local.scores @ basis) ** 2).sum(axis=1)
            advice = (
                f"Raking within the groups of {groups.name!r} makes their effects "
                f"{survey.squared_weight @ squares / alone:.1f} times as variable as the stayers' "
                "own, since few fresh people are in each. The posterior allows for that. If "
                "dropping out depends on the answers alike in all groups, "
                f"density=pr.Empirical({' + '.join(variables)!r}) rakes overall, more precisely."
            )
            limit = thresholds.RAKING_WITHIN_GROUPS
            found.append(at_most("raking within groups", others @ squares / alone, limit, advice))
        return sorted(found, key=lambda x: x.value)[-1:]
