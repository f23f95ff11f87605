"""A normal regression of one continuous column, or of its logarithm."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_raking._arrays import mean_and_sd, sum_to
from pymc_raking._types import Array, Points, Tensor
from pymc_raking.data.sample import Column, Rows
from pymc_raking.densities.factor import Factor, Support
from pymc_raking.densities.priors import Priors
from pymc_raking.densities.regressors import Regressors
from pymc_raking.errors import DataError


class Prepared(NamedTuple):
    design: Array
    outcome: Array
    #: The normal's constant, and the Jacobian from the column to `outcome`.
    constant: Array


class Linear(Factor):
    """Gamma is the coefficients and the log residual sd, for the standardised outcome."""

    def __init__(
        self,
        source: str,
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
        mean = gammas[:, :-1] @ at.design.reshape(-1, at.design.shape[-1]).T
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

    def pull(self, gamma: Array, cotangents: Array, at: Prepared) -> Array:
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
        prior = np.append(np.full(len(gamma) - 1, np.exp(-2 * gamma[-1])), 2)
        return information, information + np.diag(self._priors.linear_weight * prior)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        (design, outcome, _), weight = self.at_rows, self.rows.weight
        prior = self._priors.linear_weight
        precision = (design.T * weight) @ design + prior * np.eye(design.shape[1])
        mean = np.linalg.solve(precision, (design.T * weight) @ outcome)
        squares = prior + weight @ (outcome - design @ mean) ** 2 + prior * mean @ mean
        sd = np.sqrt(squares / rng.chisquare(prior + weight.sum(), (size, 1)))
        noise = rng.standard_normal((size, len(mean))) @ np.linalg.inv(
            np.linalg.cholesky(precision)
        )
        return np.hstack([mean + sd * noise, np.log(sd)])

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        name = self.responses[0].name
        noise = np.exp(gamma[-1]) * rng.standard_normal(len(points[name]))
        values = self._centre + self._scale * (self.regressors(points) @ gamma[:-1] + noise)
        return {name: np.exp(values) if self._log else values}

    def declare(self) -> Tensor:
        import pymc as pm

        prior, dims = self._priors.linear_weight, self.dims
        default = partial(pm.InverseGamma, alpha=prior / 2, beta=prior / 2)
        variance = self._priors.declare(self._variance, dims[self._variance], default)
        default = partial(pm.Normal, sigma=(variance / prior) ** 0.5)
        parameters = self._priors.declare(self._coef, dims[self._coef], default), variance
        self._declare_likelihood(parameters)
        return parameters

    def symbolic_log_density(self, parameters: Tensor, at: Prepared) -> Tensor:
        import pymc as pm

        coef, variance = parameters
        mean = (at.design.reshape(-1, at.design.shape[-1]) @ coef).reshape(at.design.shape[:-1])
        logp = pm.logp(pm.Normal.dist(mean, variance**0.5), at.outcome)
        return logp + at.constant + np.log(2 * np.pi) / 2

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
