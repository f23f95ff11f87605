"""The weighted log-likelihood to second order about a point: scores, information and leverage.

Derivatives are central differences along directions that are about a standard error long, so they
are accurate in any units.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.likelihood.user_model import UserModel
from pymc_raking.survey.leverage import EstimandLeverage

#: A function of a batch of points, which gives values and gradients.
Objective = Callable[[Array], tuple[Array, Array]]
_STEP = 1e-4
#: Points times persons in one array.
_CHUNK = 2_000_000


def slopes(function: Callable[[Array], Array], point: Array, directions: Array) -> Array:
    """The derivatives of a batched function, with a column for each row of `directions`."""
    if not len(directions):
        return function(point[None]).T[:, :0]
    above, below = np.split(function(point + _STEP * np.vstack([directions, -directions])), 2)
    return (above - below).T / (2 * _STEP)


def curvature(objective: Objective, point: Array, directions: Array) -> Array:
    """Minus an objective's second derivatives along `directions`."""
    found = -directions @ slopes(lambda points: objective(points)[1], point, directions)
    return (found + found.T) / 2


def totals(
    model: UserModel,
    points: Array,
    columns: Array,
    advance: Callable[[float], None] = lambda count: None,
) -> Array:
    """The log-likelihood's totals under some columns of numbers for the persons."""
    size, found = 25 if model.effects else max(1, _CHUNK // model.persons), []
    for start in range(0, len(points), size):
        found.append(model.likelihood(points[start : start + size]) @ columns)
        advance(len(found[-1]))
    return np.vstack(found)


@dataclass(frozen=True)
class Expansion:
    """Each person's `scores` along some `directions` from a `point`."""

    model: UserModel
    weights: Array
    point: Array
    directions: Array
    scores: Array

    @classmethod
    def along(
        cls, model: UserModel, weights: Array, point: Array, directions: Array
    ) -> "Expansion":
        scores = np.nan_to_num(slopes(model.likelihood, point, directions))
        return cls(model, weights, point, directions, scores)

    @property
    def outer_product(self) -> Array:
        return (self.scores.T * self.weights) @ self.scores

    @property
    def one_sided(self) -> Array:
        """Which directions have scores of one sign, as a group of one or without events has.

        Their scores say nothing of their variance.
        """
        return np.abs(self.weights @ self.scores) > 0.7 * self.weights @ np.abs(self.scores)

    def combined(self, columns: Array) -> "Expansion":
        """The expansion along these combinations of its directions."""
        directions, scores = columns.T @ self.directions, self.scores @ columns
        return Expansion(self.model, self.weights, self.point, directions, scores)

    def informed(self) -> "Expansion":
        """Along the combinations that move the likelihood, with an outer product of one each."""
        values, vectors = np.linalg.eigh(self.outer_product)
        kept = values > 1e-10 * values.max()
        return self.combined(vectors[:, kept] / np.sqrt(values[kept]))

    @cached_property
    def information(self) -> Array:
        """H, for an `informed` expansion. No parametrisation bends it, even at a bound."""
        # Under these weights the score is zero, so a bend of the coordinates adds no curvature.
        balanced = self.weights * (1 - self.scores @ (self.weights @ self.scores))
        balanced *= self.weights.sum() / balanced.sum()
        objective = partial(self.model.likelihood.total, weights=balanced)
        near = curvature(objective, self.point, self.directions)
        way = np.full(len(near), 0.01 / np.sqrt(len(near)))
        further = _changes(objective, self.point, (way @ self.directions)[None], self.directions)
        agrees = np.linalg.norm(further[0] / 2 - near @ way) < np.linalg.norm(near @ way) / 2
        if agrees and np.abs(np.linalg.eigvalsh(near)).min() > 1e-7:
            return near
        return _secant(objective, self.point, self.directions)

    def whitening(self) -> Array:
        """Combinations with an information of one each, of all directions that have a variance."""
        values, vectors = np.linalg.eigh(self.information)
        kept = (values > 0) & ~self.combined(vectors).one_sided
        return vectors[:, kept] / np.sqrt(values[kept])

    def without_leverage(self, moves: Array, units: EstimandLeverage) -> Array:
        """Each row's `moves` of the weighted score, as deleting its sampling unit would give."""
        count, step = len(self.scores), 10 * _STEP

        def columns() -> Iterator[tuple[Array, Array]]:
            inverse = np.linalg.pinv(self.information)
            for part, direction in zip(inverse, self.directions, strict=True):
                moved = slopes(
                    self.model.likelihood, self.point + step * direction, self.directions
                )
                yield part, count * (self.scores - moved).T / step

        def outer_products() -> Iterator[tuple[Array, Array]]:
            for part in np.eye(self.scores.shape[1]):
                yield part, count * self.scores.T * (self.scores @ part)

        # A person's Hessian would take an integral for each pair of parameters. And within an sd or
        # two of a bound, it would be mostly the bend of the transform.
        at_bound = (np.abs(self.directions[:, self.model.is_transformed]) > 0.5).any()
        return units.of_roots(moves, outer_products if self.model.effects or at_bound else columns)


def _changes(objective: Objective, point: Array, steps: Array, directions: Array) -> Array:
    """How much the score along `directions` falls across each of some steps, taken both ways."""
    below, above = np.split(objective(point + np.vstack([-steps, steps]))[1] @ directions.T, 2)
    return below - above


def _secant(objective: Objective, point: Array, directions: Array) -> Array:
    """The curvature of a likelihood with kinks, as a Laplace one has, across two sds each way."""
    lengths = np.full((len(directions), 1), 0.25)
    for _ in range(40):
        changes = _changes(objective, point, lengths * directions, directions)
        if not (short := np.abs(np.diag(changes)) < 3).any():
            break
        lengths[short] *= 2
    found = np.nan_to_num(changes / (2 * lengths))
    return (found + found.T) / 2
