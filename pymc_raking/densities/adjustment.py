"""Rescale a weighted pseudo-posterior's draws to the design-based variance.

The likelihood treats units as independent, so its posterior has covariance ``inv(H + prior)`` where
the design calls for ``inv(H + prior) (J + prior) inv(H + prior)``, with J the design-based variance
of the score. One linear map about the mean takes the draws from the first to the second, for all
factors at once, since they share clusters and people. A `Chart` gives the coordinates in which that
map acts.

Respondents' own rows as nodes have too many masses for that map. They take the design's Bayesian
bootstrap, and the other factors follow each of its draws along their scores.
"""

from abc import ABC, abstractmethod
from zlib import crc32

import numpy as np
from scipy.linalg import block_diag

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power, scaled_inverse, slices_of
from pymc_raking.densities.draws import Gammas
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.likelihood import NumericalFactor
from pymc_raking.densities.table import Patterns
from pymc_raking.errors import DataError, warn
from pymc_raking.survey.bayesian_bootstrap import Multipliers
from pymc_raking.survey.data import SurveyData

#: How near a moved draw must come to its target, in posterior sds.
_ACCURACY = 0.02
_STEPS = 30
#: Enough draws to see a curve: at least so many, and so many for each parameter.
_PROBES, _PROBES_EACH = 500, 20


class Chart(ABC):
    """Coordinates in which a factor's posterior draws can be moved by a linear map."""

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
    """Gamma itself as the coordinates, which serves while the density is nearly linear in it."""

    def __init__(self, factor: Factor, draws: Array) -> None:
        self._factor, self._draws, informed = factor, draws, factor.informed()
        self.points = draws[:, informed]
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
    """Coordinates that no reparameterisation changes: the log densities, projected on the scores.

    In a non-centred hierarchy the density depends on products of parameters that each range widely,
    so a linear map of gamma would tear it apart.
    """

    def __init__(self, factor: NumericalFactor, draws: Array) -> None:
        self._factor, self._draws = factor, draws
        self.centre = factor.estimate if factor.problem is None else max(draws, key=factor.total)
        self._basis = factor.basis(self.centre).T
        self._projection = factor.rows.weight * factor.forward(
            self.centre, self._basis, factor.at_rows
        )
        self.points = np.array([self._locate(gamma) for gamma in draws])
        self.information = factor.curvature(self.centre, self._basis.T)
        self.precision = scaled_inverse(np.atleast_2d(np.cov(self.points.T)))
        self._whiten = matrix_power(self.precision, 0.5)

    @property
    def is_curved(self) -> bool:
        """Whether these coordinates are too far from linear in gamma for a `GammaChart`."""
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
        """The gamma with these coordinates, by short Gauss-Newton steps; and the gap left."""
        factor, inverse, length = self._factor, None, 1.0
        gap = self._whiten @ (target - self._locate(gamma))
        for _ in range(_STEPS):
            if (size := np.linalg.norm(gap)) < _ACCURACY:
                break
            if inverse is None:
                slopes = self._whiten @ factor.backward(gamma, self._projection, factor.at_rows)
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


def adjust_to_design(
    gammas: Gammas, survey: SurveyData, influence: Array | None = None, normals: Array | None = None
) -> dict[Factor, Array]:
    """The factors' draws with the design-based variance.

    `influence` is the target's, for the Bayesian bootstrap of replicate weights. A sample that is
    calibrated to published margins follows the draws of their error, `normals`.
    """
    patterns = next((factor for factor in gammas if isinstance(factor, Patterns)), None)
    gammas = {factor: draws for factor, draws in gammas.items() if factor is not patterns}
    total = sum(len(factor.informed()) for factor in gammas)
    if total > thresholds.MOST_ADJUSTED_PARAMETERS:
        raise DataError(
            f"The densities have {total:,} parameters, and a posterior can be adjusted to the "
            f"design for {thresholds.MOST_ADJUSTED_PARAMETERS:,}. Use density=Empirical(), or "
            "model.bootstrap."
        )
    charts = {factor: chart_of(factor, draws) for factor, draws in gammas.items()}
    sizes = [len(chart.precision) for chart in charts.values()]
    parts = dict(zip(charts, slices_of(sizes), strict=True))
    scores = np.zeros((len(survey), sum(sizes)))
    roots, priors, noise = [], [], []
    for factor, chart in charts.items():
        scale = np.sqrt(np.diag(chart.precision))
        correlation = chart.precision / np.outer(scale, scale)
        # `root` takes standard normal noise to the posterior's spread.
        root = matrix_power(correlation, -0.5) / scale
        own_scores = factor.forward(chart.centre, chart.directions(root), factor.at_rows).T
        own_scores -= np.average(own_scores, axis=0, weights=factor.rows.weight)
        survey.add_influence(scores[:, parts[factor]], factor.source, own_scores)
        roots.append(root)
        priors.append(root @ (chart.precision - chart.information) @ root.T)
        centred = chart.points - chart.points.mean(axis=0)
        noise.append(centred * scale @ matrix_power(correlation, 0.5))

    adjusted: dict[Factor, Array] = {}
    published = survey.design.noise
    moves = (
        survey.design.noise_weights(np.empty((len(noise[0]), 0)) if normals is None else normals)
        - 1
    )
    from_margins, scores[published] = moves @ scores[published], 0
    if patterns is None:
        effect = matrix_power(survey.covariance(scores) + block_diag(*priors), 0.5)
        standard = np.hstack(noise) @ effect
    else:
        standard = np.hstack(noise) @ matrix_power(block_diag(*priors), 0.5)
        adjusted[patterns] = np.empty((len(standard), len(patterns.estimate)))
        # Seeded by the draws, so that the same draws are always adjusted alike.
        rng = np.random.default_rng(crc32(noise[0].tobytes()))
        multipliers = Multipliers(survey, influence=scores if influence is None else influence)
        for draw in range(len(standard)):
            by_row = multipliers.on_rows(multipliers.draw(rng)[None])
            by_row[0, published] = 1 + moves[draw]
            adjusted[patterns][draw] = patterns.reweighted(survey.redrawn(by_row)[patterns.source])[
                0
            ]
            standard[draw] += (by_row[0] * survey.weight) @ scores
    moved = (standard + from_margins) @ block_diag(*roots)
    for factor, chart in charts.items():
        adjusted[factor] = chart.moved_to(chart.points.mean(axis=0) + moved[:, parts[factor]])
    return adjusted
