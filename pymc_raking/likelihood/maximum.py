"""The maximum of the weighted likelihood, under any weights.

Every search starts from the posterior's mode under the first weights. The priors are then dropped,
unless the likelihood leaves some direction flat, as in a hierarchy. A parameter may run to a limit
of its range, such as an sd to zero. It is then held there.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from pymc_raking.common.arrays import Array
from pymc_raking.errors import ConvergenceError
from pymc_raking.likelihood.expansion import Expansion, Objective, curvature, slopes
from pymc_raking.likelihood.user_model import UserModel
from pymc_raking.survey.leverage import EstimandLeverage

_ROUNDS, _ITERATIONS, _POLISHING_STEPS = 8, 200, 20
#: How far a constrained parameter may move in the first rounds, on its unconstrained scale. From a
#: poor start it would else slide to a correlation of one, where persons' integrals fail.
_REACHES = (1, 1, 2, 4)
#: Latent classes have local maxima.
_STARTS_FOR_CLASSES = 4
#: A score below this, in its sds, counts as zero. At a kink it gets no smaller.
_AT_REST = 0.3
#: At a limit, the likelihood keeps less than this share of its information at the mode.
_VANISHED = 1e-4


def _climbed(objective: Objective, point: Array, root: Array, tolerance: float) -> Array:
    """Quasi-Newton steps along the rows of `root`, until the score there is within `tolerance`."""
    first = objective(point[None])[0][0]

    def loss(move: Array) -> tuple[float, Array]:
        values, gradients = objective((point + move @ root)[None])
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            return 1 + move @ move, 2 * move  # worse than the start, so the line search backs off
        return first - values[0], -root @ gradients[0]

    coarse = max(tolerance, 0.01)
    options = {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 0, "gtol": coarse, "maxls": 10}
    found = minimize(loss, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options)
    # Values are too coarse for the last digits, so Broyden's method finishes on the score alone.
    move, slope, inverse = found.x, found.jac, found.hess_inv.todense()
    best = np.abs(slope).max(), move
    for _ in range(_POLISHING_STEPS):
        if best[0] < tolerance:
            break
        step, before = -inverse @ slope, slope
        value, slope = loss(move := move + step)
        implied = inverse @ (slope - before)
        if not (value < found.fun + 0.1 and step @ implied):
            break
        inverse = inverse + np.outer(step - implied, step @ inverse) / (step @ implied)
        best = min(best, (np.abs(slope).max(), move), key=lambda x: x[0])
    return point + best[1] @ root


def _posterior_root(expansion: Expansion) -> Array:
    """Rows about a posterior sd long and uncorrelated, from the scores and the prior."""
    point, root = expansion.point, expansion.directions
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature(expansion.model.prior, point, root)))
    vague = root / (10 + 10 * np.abs(point))
    precision = expansion.outer_product + (vectors * np.abs(values)) @ vectors.T + vague @ vague.T
    scale = np.sqrt(np.diag(precision))
    values, vectors = np.linalg.eigh(precision / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1e-12))).T / scale @ root


def _within(
    objective: Objective, centre: Array, limits: Array, stiffness: float, points: Array
) -> tuple[Array, Array]:
    """An objective that falls quickly where an entry is beyond its limit from the `centre`."""
    values, gradients = objective(points)
    beyond = points - np.clip(points, centre - limits, centre + limits)
    return values - stiffness * (beyond**2).sum(axis=1) / 2, gradients - stiffness * beyond


def _keeping_scales(model: UserModel, weights: Array, point: Array, root: Array) -> Array:
    """The combinations of `root` that leave the sds of a centred hierarchy where they are.

    Its density rises without bound as an sd and its effects shrink together.
    """
    held = model.is_transformed & (model.likelihood.total(point[None], weights)[1][0] == 0)
    return null_space(root[:, held].T).T @ root if 0 < held.sum() < len(held) else root


def _mode(model: UserModel, weights: Array, seed: int) -> Expansion:
    """The posterior's mode, or the highest point found, with a root of the variance there."""
    objective = partial(model.objective, weights=weights, with_priors=True)
    point = model.space.start.astype(float)
    root = _posterior_root(Expansion.along(model, weights, point, np.diag(1e-3 * (1 + abs(point)))))
    # Classes that start alike would stay so.
    noise = np.random.default_rng(seed).normal(0, 0.3 if seed else 0.1, len(root))
    if np.isfinite(objective((point + noise @ root)[None])[0]).all():
        point = point + noise @ root
    for reach in [*(_REACHES if model.effects else ()), *[np.inf] * _ROUNDS]:
        before, limits = point, np.where(model.is_transformed, reach, np.inf)
        nearby = partial(_within, objective, before, limits, weights.sum())
        point = _climbed(nearby, point, _keeping_scales(model, weights, point, root), 0.02)
        here = Expansion.along(model, weights, point, root)
        root = _posterior_root(here)
        here = here.combined(np.linalg.solve(here.directions.T, root.T))
        if (np.abs(point - before) > limits).any():
            continue
        changed = model.likelihood.settle(point, here.informed().directions, weights)
        if np.linalg.norm(np.linalg.solve(root.T, point - before)) < 1 and not changed:
            break
    return here


@dataclass(frozen=True)
class Peak:
    """A maximum under some weights, with the `expansion` along the directions that are free."""

    expansion: Expansion
    #: The directions in which the likelihood rises for ever.
    limits: Array


class Maximum:
    """Maximises a model's likelihood under weights that are not far from the `first`."""

    @np.errstate(all="ignore")
    def __init__(self, model: UserModel, first: Array) -> None:
        self.model, self._first = model, first
        has_classes = any(x.dtype.startswith("int") for x in model.effects)
        modes = []
        for seed in range(_STARTS_FOR_CLASSES if has_classes else 1):
            with suppress(np.linalg.LinAlgError):  # the search ran to where no score is finite
                modes.append(_mode(model, first, seed))
        if not modes:
            raise self.not_found()
        heights = [model.objective(x.point[None], first, True)[0][0] for x in modes]
        # Of modes that differ by their labels alone, the first.
        self.mode = modes[int(np.argmax(np.greater(heights, max(heights) - 0.5)))]
        self._informed = self.mode.informed()
        if has_classes:
            self._settle(self.mode)
        #: Whether the likelihood alone leaves a direction flat.
        self.with_priors = len(self._informed.directions) < len(self.mode.point)
        self._root = (self.mode if self.with_priors else self._informed).directions
        self._last: Peak | None = None

    @np.errstate(all="ignore")
    def point(self, weights: Array, with_priors: bool = False) -> Array:
        """The highest point that a search finds."""
        with_priors |= self.with_priors
        objective = partial(self.model.objective, weights=weights, with_priors=with_priors)
        root = self.mode.directions if with_priors else self._root
        return _climbed(objective, self.mode.point, root, 1e-7)

    def is_at_rest(self, point: Array, weights: Array) -> bool:
        gradient = self.model.objective(point[None], weights, self.with_priors)[1][0]
        return bool(np.abs(self._root @ gradient).max() < _AT_REST)

    @np.errstate(all="ignore")
    def peak(self, weights: Array) -> Peak:
        """The maximum with its derivatives. The last is kept, since a fit asks several times."""
        last = self._last
        if last is None or not np.allclose(last.expansion.weights, weights, 1e-12, 0):
            last = self._peak(weights)
            if not len(last.limits) and self._settle(last.expansion):
                last = self._peak(weights)
            self._last = last
        return last

    def _settle(self, here: Expansion) -> bool:
        return self.model.likelihood.settle(here.point, here.informed().directions, here.weights)

    def _peak(self, weights: Array) -> Peak:
        here = Expansion.along(self.model, weights, self.point(weights), self._root)
        return Peak(here, self._root[:0]) if self.with_priors else self._held(here)

    @np.errstate(all="ignore")
    def centre(self, weights: Array) -> Expansion:
        """An expansion in all directions: at the maximum, or near the mode if there is none."""
        if not self.with_priors and not len((peak := self.peak(weights)).limits):
            return peak.expansion
        objective = partial(self.model.objective, weights=weights, with_priors=True)
        start, root = self.mode.point, self.mode.directions
        point = _climbed(objective, start, _keeping_scales(self.model, weights, start, root), 1e-7)
        return Expansion.along(self.model, weights, point, root)

    def _held(self, here: Expansion) -> Peak:
        values, vectors = np.linalg.eigh(here.outer_product)
        vanished = values < _VANISHED
        limits = vectors[:, vanished].T @ self._root
        if vanished.any():
            run = vectors[:, vanished].T @ np.linalg.solve(
                self._root.T, here.point - self.mode.point
            )
            further = here.point + run @ limits / 4
            heights = self.model.likelihood(np.array([here.point, further])) @ here.weights
            vanished &= not heights[1] < heights[0] - 0.01
        free = here.combined(vectors[:, ~vanished])
        return Peak(free if vanished.all() else free.informed(), limits[: vanished.sum()])

    @staticmethod
    def not_found() -> ConvergenceError:
        return ConvergenceError(
            "The model has no maximum that could be found, as when the sd of some group effects "
            "runs to zero. Use model.sample, or set initval= near the answer."
        )

    def _slopes(self, here: Expansion) -> tuple[Array, Array]:
        """The reported parameters' derivatives along the directions, and in each weight alone."""
        point, weights, estimates = here.point, here.weights, self.model.estimates
        by_direction = slopes(partial(estimates, weights=weights), point, here.directions)
        direct = np.zeros((len(by_direction), len(weights)))
        if len(basis := self.model.weight_basis(point, weights)):
            points = np.tile(point, (2 * len(basis), 1))
            direct = slopes(partial(estimates, points), weights, basis) @ basis
        return by_direction, direct

    def influence(self, weights: Array) -> Array:
        """The derivative of each reported parameter in each person's weight."""
        here = self.peak(weights).expansion
        by_direction, direct = self._slopes(here)
        if not len(here.directions):
            return direct
        objective = partial(self.model.objective, weights=weights, with_priors=True)
        information = (
            curvature(objective, here.point, here.directions)
            if self.with_priors
            else here.information
        )
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
            raise self.not_found()
        return by_direction @ np.linalg.solve(information, here.scores.T) + direct

    def without_leverage(self, weights: Array, moves: Array, units: EstimandLeverage) -> Array:
        """Each row's `moves` of the reported parameters, as deleting its sampling unit gives."""
        here = self.peak(weights).expansion
        if not len(here.directions):
            return moves
        by_direction, direct = self._slopes(here)
        by_score = by_direction @ np.linalg.inv(here.information)
        # The moves of the score are read from the parameters that follow from it alone.
        scale = np.where(direct.any(axis=1), np.inf, np.linalg.norm(by_score, axis=1) + 1e-300)
        of_score = (moves / scale) @ np.linalg.pinv(by_score / scale[:, None], 1e-8).T
        return moves + (here.without_leverage(of_score, units) - of_score) @ by_score.T

    def moved_by(self, directions: Array, least: float) -> Array:
        """Which parameters change along some directions, by this share of what they can at most."""
        root = self.mode.directions
        found = slopes(partial(self.model.estimates, weights=self._first), self.mode.point, root)
        basis = np.linalg.qr(np.linalg.solve(root.T, directions.T))[0]
        return np.linalg.norm(found @ basis, axis=1) > least * np.linalg.norm(found, axis=1)

    @property
    def flat_directions(self) -> Array:
        root = self.mode.directions
        return null_space(np.linalg.solve(root.T, self._informed.directions.T).T).T @ root
