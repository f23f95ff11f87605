"""The cumulative logit: ``P(y <= level) = expit(cut[level] - x @ beta)``."""

from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from pymc_raking.common.arrays import Array
from pymc_raking.estimands.groups import Groups
from pymc_raking.estimands.responses.levels import OfLevels
from pymc_raking.survey.sample import Sample


class CumulativeLogit(OfLevels):
    def __init__(self, formula: str, sample: Sample, groups: Groups) -> None:
        super().__init__(formula, sample, groups)
        if self._column:
            self._column.warn_if_unordered("An ordinal regression")
        equations = self.equations
        kept = [k for k, name in enumerate(equations.names) if name != "Intercept"]
        self._terms, self._design = (
            [equations.names[k] for k in kept],
            equations.designs[0][:, kept],
        )
        self._constant = np.eye(len(self._design), 1)
        equations.require_independent(
            [np.hstack([self._constant, self._design])], ["the cuts", *self._terms], groups
        )

    @property
    def names(self) -> list[str]:
        return [*self._terms, *(f"cut {low} / {high}" for low, high in pairwise(self.levels))]

    def loadings(self) -> Array:
        cuts = np.eye(len(self.levels) - 1)
        return np.stack([np.hstack([-self._design, self._constant * own]) for own in cuts], axis=1)

    def offsets(self) -> Array:
        return -super().offsets()

    def first_guess(self, outcome: Array) -> Array:
        return logit(np.bincount(outcome).cumsum()[:-1] / len(outcome))

    def harmless_moves(self, outcome: Array) -> Array:
        cuts = np.eye(len(self.levels) + 1)[:, 1:-1]
        return np.stack([-cuts[outcome], cuts[outcome + 1]], axis=1)

    def means(self, index: Array) -> Array:
        return np.diff(expit(index), prepend=0, append=1)

    def scores(self, index: Array, outcome: Array) -> Array:
        people, edge = np.arange(len(index)), np.full((len(index), 1), np.inf)
        edges = np.hstack([-edge, index, edge])
        lower, upper = edges[people, outcome], edges[people, outcome + 1]
        # In this form no probability can underflow. Cuts that cross have no likelihood.
        narrowness = 1 / np.expm1(np.where(upper > lower, upper - lower, np.nan))
        scores = np.zeros(edges.shape)
        scores[people, outcome] = -expit(lower) - narrowness
        scores[people, outcome + 1] = expit(-upper) + narrowness
        return scores[:, 1:-1]
