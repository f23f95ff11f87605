"""A normal regression of one continuous column, or of its logarithm."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, by_few_rows, mean_and_sd, sum_to
from pymc_raking.densities.factor import Factor, Observations, Support
from pymc_raking.densities.regressors import DEFAULT_LINEAR_WEIGHT, Priors, Regressors
from pymc_raking.errors import DataError
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Rows
from pymc_raking.survey.sources import Source


class Prepared(NamedTuple):
    design: Array
    outcome: Array
    #: The normal's constant, and the Jacobian from the column to `outcome`.
    constant: Array


class ConjugatePrior(NamedTuple):
    """A normal-inverse-gamma prior.

    The variance is `squares` over a chi-squared, and a coefficient's is that over its `precision`.
    """

    degrees: float
    squares: float
    precision: Array


#: The variance's prior: the fewest degrees of freedom with a finite mean, and their sum of squares
#: in estimated variances. One more than the degrees keeps a small sample's upper tail.
_PRIOR_DEGREES, _PRIOR_SQUARES = 3.0, 4.0
#: A prior sd of this many standard errors, and twice the estimate, moves it by under 0.05 of one.
_PRIOR_STANDARD_ERRORS = 10


class Linear(Factor):
    """A normal regression. Gamma is the coefficients and the log residual sd, standardised."""

    def __init__(
        self,
        source: Source,
        response: Column,
        regressors: Regressors,
        rows: Rows,
        priors: Priors,
        log: bool = False,
    ) -> None:
        super().__init__(source, [response], regressors.parents, rows)
        self.regressors, self._priors, self._log = regressors, priors, log
        self._coef, self._variance = f"{self.name}_coef", f"{self.name}_variance"
        regressors.require_independent(self)
        values = rows.values[response.name]
        centre, scale = mean_and_sd(np.log(values) if log else values, rows.weight)
        self._centre = float(centre) if priors.standardize else 0.0
        self._scale = float(scale) if priors.standardize else 1.0
        if np.ptp(values) > 0:
            self.estimate = self.least_squares(rows.weight)
        if np.ptp(values) == 0 or np.exp(self.estimate[-1]) * self._scale < 1e-7 * scale:
            raise DataError(
                f"{self} is constant or follows exactly from the other variables "
                f"({len(values)} respondents). Leave it out, or use fewer variables."
            )
        self.conjugate = not any(map(priors.key_for, self.dims))

    @cached_property
    def _prior(self) -> ConjugatePrior:
        (design, outcome, _), weight = self.at_rows, self.rows.weight
        if (prior_weight := self._priors.linear_weight) != DEFAULT_LINEAR_WEIGHT:
            return ConjugatePrior(
                prior_weight, prior_weight, np.full(design.shape[1], prior_weight)
            )
        # Its scales come from the data, so that it is plausible however well the regression fits.
        variance, sds = np.exp(2 * self.estimate[-1]), mean_and_sd(design, weight)[1]
        sds[0] = 1
        explains_all = mean_and_sd(outcome, weight)[1] / sds / np.sqrt(len(sds))
        errors = np.sqrt(np.diag(self._inverse_information)[:-1])
        floors = _PRIOR_STANDARD_ERRORS * errors, 2 * np.abs(self.estimate[:-1])
        spread = np.max([explains_all, *floors], axis=0)
        return ConjugatePrior(_PRIOR_DEGREES, _PRIOR_SQUARES * variance, variance / spread**2)

    def least_squares(self, weight: Array) -> Array:
        design, outcome, _ = self.at_rows
        weighted = design.T * weight
        coef = np.linalg.lstsq(weighted @ design, weighted @ outcome, rcond=1e-15)[0]
        variance = weight @ (outcome - design @ coef) ** 2 / weight.sum()
        return np.append(coef, np.log(max(variance, 1e-300)) / 2)

    def prepare(self, points: Points) -> Prepared:
        values = points[self.responses[0].name]
        values = np.log(values) if self._log else values
        constant = np.full((1,) * values.ndim, -np.log(self._scale * np.sqrt(2 * np.pi)))
        design = self.regressors(points)
        if values.ndim == 1:
            design = np.broadcast_to(design, (len(values), design.shape[-1]))
        outcome = (values - self._centre) / self._scale
        return Prepared(design, outcome, constant - values if self._log else constant)

    def _residual(self, gammas: Array, at: Prepared) -> tuple[Array, Array]:
        mean = by_few_rows(gammas[:, :-1], at.design.reshape(-1, at.design.shape[-1]).T)
        log_sd = gammas[:, -1].reshape(-1, *[1] * at.outcome.ndim)
        return at.outcome - mean.reshape(-1, *at.design.shape[:-1]), log_sd

    def log_density(self, gammas: Array, at: Prepared) -> Array:
        result, log_sd = self._residual(gammas, at)
        result *= result
        result *= -0.5 * np.exp(-2 * log_sd)
        result += at.constant - log_sd
        return result

    def scores(self, gamma: Array, at: Prepared) -> Array:
        residual = self._residual(gamma[None], at)[0]
        slope = residual * np.exp(-2 * gamma[-1])
        return np.concatenate([np.moveaxis(at.design, -1, 0) * slope, residual * slope - 1])

    def backward(self, gamma: Array, cotangents: Array, at: Prepared) -> Array:
        residual = self._residual(gamma[None], at)[0]
        weights = sum_to(cotangents, residual.shape[1:])
        slope = residual * np.exp(-2 * gamma[-1])
        by_mean = sum_to(weights * slope, at.design.shape[:-1]).reshape(len(weights), -1)
        spread = weights.reshape(len(weights), -1) @ (residual * slope - 1).ravel()
        return np.column_stack([by_mean @ at.design.reshape(by_mean.shape[1], -1), spread])

    def information(self, gamma: Array) -> Array:
        design, weight = self.at_rows.design, self.rows.weight
        result = np.diag(np.full(len(gamma), 2 * weight.sum()))
        result[:-1, :-1] = (design.T * weight) @ design * np.exp(-2 * gamma[-1])
        return result

    def curvatures(self, gamma: Array, draws: Array) -> tuple[Array, Array]:
        if not self.conjugate:
            return super().curvatures(gamma, draws)
        information = self.information(gamma)
        prior = np.append(self._prior.precision * np.exp(-2 * gamma[-1]), 2 * self._prior.degrees)
        return information, information + np.diag(prior)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        (design, outcome, _), weight = self.at_rows, self.rows.weight
        prior = self._prior
        precision = (design.T * weight) @ design + np.diag(prior.precision)
        mean = np.linalg.solve(precision, (design.T * weight) @ outcome)
        squares = (
            prior.squares + weight @ (outcome - design @ mean) ** 2 + prior.precision @ mean**2
        )
        sd = np.sqrt(squares / rng.chisquare(prior.degrees + weight.sum(), (size, 1)))
        noise = rng.standard_normal((size, len(mean))) @ np.linalg.inv(
            np.linalg.cholesky(precision)
        )
        return np.hstack([mean + sd * noise, np.log(sd)])

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        name = self.responses[0].name
        noise = np.exp(gamma[-1]) * rng.standard_normal(len(points[name]))
        values = self._centre + self._scale * (self.regressors(points) @ gamma[:-1] + noise)
        return {name: np.exp(values) if self._log else values}

    def declare(self, observations: Observations) -> Tensor:
        import pymc as pm

        prior, dims = self._prior, self.dims
        default = partial(pm.InverseGamma, alpha=prior.degrees / 2, beta=prior.squares / 2)
        variance = self._priors.declare(self._variance, dims[self._variance], default)
        default = partial(pm.Normal, sigma=pm.math.sqrt(variance) * prior.precision**-0.5)
        coef = self._priors.declare(self._coef, dims[self._coef], default)
        self._declare_unscaled({self._coef: coef, self._variance: variance})
        distribution, parameters = self.distribution(coef, variance, observations)
        observations.observe(self.responses[0], distribution, **parameters)
        return coef, variance

    def distribution(
        self, coef: Tensor, variance: Tensor, observations: Observations
    ) -> tuple[Any, dict[str, Tensor]]:
        """Each row's distribution of the response, in its own units. Any components come last."""
        import pymc as pm

        earlier = observations.drawn_before(self.responses)
        design = self.regressors.symbolic(observations.rows.values, earlier)
        mean = self._centre + (self._scale * design) @ coef.T
        sd = self._scale * pm.math.sqrt(variance)
        return pm.LogNormal if self._log else pm.Normal, {"mu": mean, "sigma": sd}

    def unscaled(self, named: Mapping[str, Any]) -> dict[str, Any]:
        unscaling = self._scale * self.regressors.unscaling
        shift = self._centre * np.eye(len(unscaling))[0]
        return {
            self._coef: named[self._coef] @ unscaling + shift,
            self._variance: self._scale**2 * named[self._variance],
        }

    def symbolic_log_density(self, parameters: Tensor, at: Prepared) -> Tensor:
        coef, variance = parameters
        mean = (at.design.reshape(-1, at.design.shape[-1]) @ coef).reshape(at.design.shape[:-1])
        return at.constant - ((at.outcome - mean) ** 2 / variance + variance.log()) / 2

    def to_named(self, gammas: Array) -> dict[str, Array]:
        return {self._coef: gammas[:, :-1], self._variance: np.exp(2 * gammas[:, -1])}

    def from_named(self, draws: Mapping[str, Array]) -> Array:
        return np.column_stack([draws[self._coef], np.log(draws[self._variance]) / 2])

    @property
    def supports(self) -> dict[str, Support]:
        return {self.responses[0].name: Support(lower=0.0 if self._log else -np.inf)}

    @property
    def dims(self) -> dict[str, dict[str, list[str]]]:
        return {self._coef: {f"{self.name}_term": self.regressors.names}, self._variance: {}}
