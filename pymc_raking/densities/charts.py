"""Coordinates in which a factor's posterior draws can be moved by a linear map."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power, scaled_inverse
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.likelihood import NumericalFactor
from pymc_raking.errors import warn

#: How near a moved draw must come to its target, in posterior sds.
_ACCURACY = 0.02
_STEPS = 30
#: Enough draws to see a curve: at least so many, and so many for each parameter.
_PROBES, _PROBES_EACH = 500, 20


class Chart(ABC):
    #: The gamma at which scores are taken.
    centre: Array
    #: The draws' coordinates, and the likelihood's and the posterior's curvature in them.
    points: Array
    information: Array
    precision: Array

    @abstractmethod
    def directions(self, changes: Array) -> Array:
        """Small changes of the coordinates at `centre`, as changes of gamma."""

    @abstractmethod
    def moved_to(self, points: Array) -> Array:
        """The draws of gamma that have these coordinates."""


class GammaChart(Chart):
    """Gamma itself, which serves while the density follows it linearly across the posterior."""

    def __init__(self, factor: Factor, draws: Array) -> None:
        self._factor, self._draws, own = factor, draws, factor.informed()
        self.points = draws[:, own]
        self.centre = factor.estimate if factor.problem is None else draws.mean(axis=0)
        self.information, self.precision = factor.curvatures(self.centre, self.points)

    def directions(self, changes: Array) -> Array:
        directions = np.zeros((len(changes), len(self.centre)))
        directions[:, self._factor.informed()] = changes
        return directions

    def moved_to(self, points: Array) -> Array:
        draws = self._draws.copy()
        draws[:, self._factor.informed()] = points
        return draws


class DensityChart(Chart):
    """The rows' log densities, projected on their scores, which no reparameterisation changes.

    In a non-centred hierarchy the density depends on products of parameters that each range
    widely, so a linear map of gamma would tear it apart.
    """

    def __init__(self, factor: NumericalFactor, draws: Array) -> None:
        self._factor, self._draws = factor, draws
        self.centre = factor.estimate if factor.problem is None else max(draws, key=factor.total)
        self._basis = factor.basis(self.centre).T
        self._projection = factor.rows.weight * factor.push(
            self.centre, self._basis, factor.at_rows
        )
        self.points = np.array([self._locate(gamma) for gamma in draws])
        self.information = factor.curvature(self.centre, self._basis.T)
        self.precision = scaled_inverse(np.atleast_2d(np.cov(self.points.T)))
        self._whiten = matrix_power(self.precision, 0.5)

    @property
    def is_curved(self) -> bool:
        points = (self.points - self.points.mean(axis=0)) @ self._whiten
        draws = self._draws - self._draws.mean(axis=0)
        rest = points - draws @ np.linalg.lstsq(draws, points)[0]
        return bool(np.linalg.norm(rest, 2) ** 2 > thresholds.TOLERATED_CURVATURE * len(rest))

    def directions(self, changes: Array) -> Array:
        return changes @ self._basis

    def moved_to(self, points: Array) -> Array:
        spread = self._draws.std(axis=0)
        moves = [self._move(*x, spread) for x in zip(self._draws, points, strict=True)]
        missed = np.mean([miss > 10 * _ACCURACY for _, miss in moves])
        if missed > thresholds.UNADJUSTED_DRAWS:
            warn(
                f"{missed:.0%} of the draws for {self._factor} could not be adjusted to the "
                "design in full, so their spread may be wrong. Check it with model.bootstrap."
            )
        return np.array([gamma for gamma, _ in moves])

    def _locate(self, gamma: Array) -> Array:
        return self._projection @ self._factor.log_density(gamma[None], self._factor.at_rows)[0]

    def _move(self, gamma: Array, target: Array, spread: Array) -> tuple[Array, float]:
        """Gauss-Newton, by the shortest steps in units of `spread`; also returns the gap left."""
        factor, inverse, length = self._factor, None, 1.0
        gap = self._whiten @ (target - self._locate(gamma))
        for _ in range(_STEPS):
            if (size := np.linalg.norm(gap)) < _ACCURACY:
                break
            if inverse is None:
                slopes = self._whiten @ factor.pull(gamma, self._projection, factor.at_rows)
                inverse = np.linalg.pinv(np.nan_to_num(slopes) * spread)
            step = inverse @ gap
            trial = gamma + spread * step * length / max(1, np.abs(step).max())
            left = self._whiten @ (target - self._locate(trial))
            if not np.linalg.norm(left) < size:
                length /= 2
                continue
            # A Jacobian costs many evaluations, so keep it while it halves the gap.
            inverse = inverse if np.linalg.norm(left) < size / 2 and size < 1 else None
            gamma, gap, length = trial, left, 1.0
        return gamma, float(np.linalg.norm(gap))


def chart_of(factor: Factor, draws: Array) -> Chart:
    if isinstance(factor, NumericalFactor):
        step = max(1, len(draws) // max(_PROBES, _PROBES_EACH * draws.shape[1]))
        if (chart := DensityChart(factor, draws[::step])).is_curved:
            return chart if step == 1 else DensityChart(factor, draws)
    return GammaChart(factor, draws)
