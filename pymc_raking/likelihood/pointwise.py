"""Each person's log-likelihood as a function of the parameters that all persons share.

A weight must multiply a person's marginal likelihood. So where the model has effects of persons,
they are integrated out first, and the weights come after.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, built_once
from pymc_raking.graphs.evaluate import OverDraws
from pymc_raking.graphs.unconstrained import Unconstrained
from pymc_raking.likelihood.effects import PersonEffects
from pymc_raking.likelihood.owners import person_totals
from pymc_raking.likelihood.quadrature import (
    Integral,
    LogJoint,
    Normals,
    adapted,
    draw_effects,
    integrate,
)
from pymc_raking.likelihood.terms import Term

#: Nodes for each continuous effect. Two are exact for a normal outcome.
_ORDERS = (2, 3, 5, 7, 9, 12, 16, 22, 30, 45, 70)


class Pointwise:
    """The log-likelihood of a model without effects of persons. Points come in batches."""

    #: What the integral's error may move the estimates by, in their standard errors.
    error = 0.0

    @building_graphs()
    def __init__(self, space: Unconstrained, terms: Sequence[Term], persons: int) -> None:
        self.space, self.persons = space, persons
        #: Each person's total of the terms.
        self.graph = pt.add(*(person_totals(x.graph, x.persons, persons) for x in terms), 0.0)
        self.entries = sum(len(x.persons) for x in terms)

    @built_once
    def _values(self) -> Callable[[Array], list[Array]]:
        return self.space.function([self.graph])

    @built_once
    def _total(self) -> Callable[..., Any]:
        weights = pt.dvector()
        return self.space.with_gradient((weights * self.graph).sum(), weights)[0]

    def __call__(self, points: Array) -> Array:
        """A row for each point, and a column for each person."""
        return self._values(points)[0]

    def total(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """The weighted total, and its gradient."""
        return self._total(points, weights)

    def settle(self, point: Array, directions: Array, weights: Array) -> bool:
        """Prepare for points near this one, and tell whether that changed the function."""
        return False

    def draw_effects(self, point: Array, rng: np.random.Generator) -> dict[Tensor, Array]:
        """One draw of the unconstrained values of the persons' effects, given their data."""
        return {}


class Integrated(Pointwise):
    """The marginal log-likelihood. Its `graph` is the joint density of data and effects."""

    def __init__(
        self, space: Unconstrained, terms: Sequence[Term], persons: int, effects: PersonEffects
    ) -> None:
        super().__init__(space, terms, persons)
        self.effects, self._effect_values = effects, [x.value for x in effects.variables]
        states, dims, most = len(effects.states), effects.dims, thresholds.MOST_PERSON_NODES
        self._orders = [x for x in _ORDERS if states * x**dims <= most]
        self.order = 5 if dims == 1 else 3
        #: Where each point's adaptation starts.
        self._normals = Normals.standard(states, persons, dims)

    @built_once
    def _joint(self) -> OverDraws:
        return OverDraws(self._effect_values, list(self.space.starts), [self.graph])

    @built_once
    def _joint_gradient(self) -> OverDraws:
        shared, weights = list(self.space.starts), pt.dvector()
        varying, total = [*shared, *self._effect_values, weights], (weights * self.graph).sum()
        return OverDraws(varying, [], [total], gradients=len(shared))

    def _log_joint(self, point: Array) -> LogJoint:
        shared = [np.asarray(x[0]) for x in self.space.split(point[None])]

        def log_joint(continuous: Array, states: Array) -> Array:
            effects = self.effects.values(continuous, states)
            (values,) = self._joint(*effects, *shared, rows=self.entries)
            return values + self.effects.padding(continuous)

        return log_joint

    @np.errstate(all="ignore")
    def _integral(self, point: Array, order: int) -> Integral:
        log_joint = self._log_joint(point)
        return integrate(log_joint, adapted(log_joint, self._normals), order)

    def __call__(self, points: Array) -> Array:
        return np.array([self._integral(x, self.order).logs for x in points])

    def _total_at(self, order: int, weights: Array, point: Array) -> tuple[float, Array]:
        """By Fisher's identity, a person's score is the posterior mean of the joint density's."""
        logs, effects, states, shares = self._integral(point, order)
        if not np.isfinite(logs).all():
            return -np.inf, np.full(len(point), np.nan)
        # A node of no weight may have no gradient, so the person's best stands in for it.
        stand_ins = np.where(shares > 0, np.arange(len(shares))[:, None], shares.argmax(axis=0))
        values = self.effects.values(
            effects[stand_ins, np.arange(self.persons)], states[stand_ins, 0]
        )
        shared = self.space.split(np.tile(point, (len(shares), 1)))
        _, *gradients = self._joint_gradient(*shared, *values, weights * shares, rows=self.entries)
        return float(weights @ logs), np.concatenate([x.sum(axis=0).ravel() for x in gradients])

    def total(self, points: Array, weights: Array) -> tuple[Array, Array]:
        values, gradients = zip(
            *(self._total_at(self.order, weights, x) for x in points), strict=True
        )
        return np.array(values), np.array(gradients)

    def settle(self, point: Array, directions: Array, weights: Array) -> bool:
        """Take the fewest nodes from which more would hardly move the score along `directions`."""
        with np.errstate(all="ignore"):
            self._normals = adapted(self._log_joint(point), self._normals)
        if not (self.effects.dims and len(directions)):
            return False
        score, orders = partial(self._scores, point, directions, weights), self._orders
        coarse, chosen = score(orders[0]), len(orders) - 1
        for position, finer in enumerate(orders[1:]):
            fine = score(finer)
            gap = np.linalg.norm(coarse - fine[0], axis=1).max()
            self.error, coarse = float(np.nan_to_num(gap, nan=np.inf)), fine
            if self.error < thresholds.QUADRATURE_AIM:
                chosen = position
                break
        # Later calls only add nodes, so that earlier points stay as accurate as they were.
        self._orders = orders[min(chosen, len(orders) - 2) :]
        before, self.order = self.order, orders[chosen]
        return self.order != before

    def _scores(self, point: Array, directions: Array, weights: Array, order: int) -> Array:
        """The score by Fisher's identity, and with one part of it from the integral's own slope.

        The maximum rests on the first and the posterior on the second, so both must be accurate.
        """
        scores = directions @ self._total_at(order, weights, point)[1]
        way = np.full(len(directions), len(directions) ** -0.5)
        step = 1e-3 * way @ directions
        above, below = (weights @ self._integral(point + x, order).logs for x in (step, -step))
        return np.array([scores, scores + way * ((above - below) / 2e-3 - way @ scores)])

    @np.errstate(all="ignore")
    def draw_effects(self, point: Array, rng: np.random.Generator) -> dict[Tensor, Array]:
        log_joint = self._log_joint(point)
        effects, states = draw_effects(log_joint, adapted(log_joint, self._normals), rng)
        values = self.effects.values(effects[None], states[None])
        return dict(zip(self._effect_values, values, strict=True))
