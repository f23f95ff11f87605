"""A binary or multinomial logistic regression of one discrete column."""

from collections.abc import Mapping
from copy import copy
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, by_few_rows, normalised
from pymc_raking.densities.factor import Factor, LogPosterior, Observations
from pymc_raking.densities.regressors import Priors, Regressors
from pymc_raking.errors import ConvergenceError
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Rows, group_rows
from pymc_raking.survey.sources import Source

_PRIOR_SD = 2.5
# Newton's method needs about eight steps. Under separation each step adds one to a logit for ever.
_NEWTON_STEPS = 25
#: Rows times levels at a time, so that a batch of draws stays in cache.
_BLOCK = 2000


class Prepared(NamedTuple):
    design: Array
    code: Array
    #: Shape (levels, *points): zero, or -inf for a structural zero.
    offset: Array


class Logit(Factor):
    """A logistic regression. Gamma is the coefficients of each level against the first."""

    def __init__(
        self, source: Source, response: Column, regressors: Regressors, rows: Rows, priors: Priors
    ) -> None:
        super().__init__(source, [response], regressors.parents, rows)
        self._regressors, self._priors, self._coef = regressors, priors, f"{self.name}_coef"
        self._shape = response.size - 1, len(regressors.names)
        #: For a discrete parent (or `None`, for all rows): which levels occur with each of its own.
        self._seen: dict[Column | None, Array] = {}
        regressors.require_independent(self)
        if self._maximise():
            return
        for parent in [None, *(column for column in self.parents if column.discrete)]:
            self._seen[parent] = np.zeros((response.size, parent.size if parent else 1), bool)
            given = rows.values[parent.name] if parent else 0
            self._seen[parent][rows.values[response.name], given] = True
        if not self._maximise():
            self.problem = ConvergenceError(
                f"The other variables predict {self} perfectly (separation), so its likelihood has "
                f"no maximum. Give it fewer regressors with Chain(formulas=...), merge rare "
                "levels, or use model.sample, whose prior keeps the coefficients finite."
            )

    def _maximise(self, ridge: float = 0.0) -> bool:
        """Set `estimate` by Newton's method, and return whether that converged."""
        self.at_rows = self.prepare(self.rows.values)
        weight = self.rows.weight

        def objective(gamma: Array) -> float:
            return (
                weight @ self.log_density(gamma[None], self.at_rows)[0] - ridge * gamma @ gamma / 2
            )

        gamma = np.zeros(np.prod(self._shape))
        # Directions that structural zeros leave without information stay at zero.
        values, vectors = np.linalg.eigh(self.information(gamma) + ridge * np.eye(len(gamma)))
        free = vectors[:, values > 1e-10 * values.max(initial=0)]
        for _ in range(_NEWTON_STEPS):
            gradient = self.scores(gamma, self.at_rows) @ weight - ridge * gamma
            curvature = free.T @ self.information(gamma) @ free + ridge * np.eye(free.shape[1])
            try:
                step = free @ np.linalg.solve(curvature, free.T @ gradient)
            except np.linalg.LinAlgError:
                return False
            converged, floor = np.abs(step).max(initial=0) < 1e-8, objective(gamma) - 1e-7
            for _ in range(30):
                if objective(gamma + step) >= floor:
                    break
                step /= 2
            self.estimate = gamma = gamma + step
            if converged:
                return True
        return False

    def for_posterior(self) -> "Logit":
        if not self._seen:
            return self
        free = copy(self)
        free._seen, free.problem = {}, None
        free._maximise(ridge=_PRIOR_SD**-2)
        return free

    def prepare(self, points: Points) -> Prepared:
        code = points[self.responses[0].name]
        design = self._regressors(points)
        if code.ndim == 1:
            design = np.broadcast_to(design, (len(code), design.shape[-1]))
        allowed = np.ones((self._shape[0] + 1, *[1] * code.ndim), bool)
        for parent, seen in self._seen.items():
            allowed = (
                allowed & seen[:, points[parent.name] if parent else np.zeros_like(allowed[0], int)]
            )
        return Prepared(design, code, np.where(allowed | ~allowed.any(axis=0), 0.0, -np.inf))

    def _logits(self, gammas: Array, at: Prepared) -> Array:
        """Each level's log odds against the first; shape (draws, levels, *points)."""
        logits = np.zeros((len(gammas), self._shape[0] + 1, *at.design.shape[:-1]))
        terms = self._shape[1]
        free = by_few_rows(gammas.reshape(-1, terms), at.design.reshape(-1, terms).T)
        logits[:, 1:] = free.reshape(logits[:, 1:].shape)
        return logits + at.offset if self._seen else logits

    def log_density(self, gammas: Array, at: Prepared) -> Array:
        logits = self._logits(gammas, at)
        logits -= logits.max(axis=1, keepdims=True)
        logits -= np.log(np.exp(logits).sum(axis=1, keepdims=True))
        result = logits[:, 0]
        for level in range(1, logits.shape[1]):
            result = np.where(at.code == level, logits[:, level], result)
        return result

    def _probabilities(self, gamma: Array, at: Prepared) -> Array:
        return normalised(self._logits(gamma[None], at)[0], 0)

    def scores(self, gamma: Array, at: Prepared) -> Array:
        levels = np.arange(1, self._shape[0] + 1).reshape(-1, *[1] * at.code.ndim)
        residual = (at.code == levels) - self._probabilities(gamma, at)[1:]
        scores = residual[:, None] * np.moveaxis(at.design, -1, 0)
        return scores.reshape(len(gamma), *scores.shape[2:])

    def information(self, gamma: Array) -> Array:
        design, weight = self.at_rows.design, self.rows.weight
        p = self._probabilities(gamma, self.at_rows)[1:]
        levels = range(len(p))
        return np.block(
            [
                [(design.T * (weight * p[k] * ((k == j) - p[j]))) @ design for j in levels]
                for k in levels
            ]
        )

    def curvatures(self, gamma: Array, draws: Array) -> tuple[Array, Array]:
        if self._priors.key_for(self._coef):
            return super().curvatures(gamma, draws)
        information = self.information(gamma)
        return information, information + np.eye(len(gamma)) / _PRIOR_SD**2

    def log_posterior(self) -> LogPosterior | None:
        if self._priors.key_for(self._coef):
            return None
        (design, code, _), weight, (levels, terms) = self.at_rows, self.rows.weight, self._shape
        observed = ((code == np.arange(1, levels + 1)[:, None]) * weight @ design).ravel()
        group, example = group_rows(design.T)
        parts = ceil(len(example) * levels / _BLOCK)
        patterns = np.array_split(design[example], parts)
        blocks = list(zip(patterns, np.array_split(np.bincount(group, weight), parts), strict=True))

        def evaluate(gammas: Array) -> tuple[Array, Array]:
            gradient = observed - gammas / _PRIOR_SD**2
            value = gammas @ observed - (gammas**2).sum(axis=1) / (2 * _PRIOR_SD**2)
            for rows, totals in blocks:
                odds = np.exp(gammas.reshape(-1, terms) @ rows.T).reshape(len(gammas), levels, -1)
                all_odds = 1 + odds.sum(axis=1)
                value -= np.log(all_odds) @ totals
                odds *= (totals / all_odds)[:, None]
                gradient -= (odds.reshape(-1, len(rows)) @ rows).reshape(gammas.shape)
            return value, gradient

        return evaluate

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        cumulative = self._probabilities(gamma, self.prepare(points)).cumsum(axis=0)[:-1]
        return {self.responses[0].name: (rng.random(cumulative.shape[1]) > cumulative).sum(axis=0)}

    def declare(self, observations: Observations) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        default = partial(pm.Normal, sigma=_PRIOR_SD)
        coef = self._priors.declare(self._coef, self.dims[self._coef], default)
        self._declare_unscaled({self._coef: coef})
        earlier = observations.drawn_before(self.responses)
        design = self._regressors.symbolic(observations.rows.values, earlier)
        if self._shape[0] == 1:
            observations.observe(self.responses[0], pm.Bernoulli, logit_p=design @ coef[0])
        else:
            with_first_level = pt.concatenate([np.zeros((1, self._shape[1])), coef])
            logits = design @ with_first_level.T
            observations.observe(self.responses[0], pm.Categorical, logit_p=logits)
        return coef

    def unscaled(self, named: Mapping[str, Any]) -> dict[str, Any]:
        return {self._coef: named[self._coef] @ self._regressors.unscaling}

    def symbolic_log_density(self, parameters: Tensor, at: Prepared) -> Tensor:
        import pytensor.tensor as pt

        design, shape = at.design.reshape(-1, self._shape[1]), at.design.shape[:-1]
        logits = [(design @ parameters[k]).reshape(shape) for k in range(self._shape[0])]
        if len(logits) == 1:
            return -pt.softplus((1.0 - 2 * at.code) * logits[0])
        chosen = sum((at.code == k) * 1.0 * logit for k, logit in enumerate(logits, 1))
        return chosen - pt.logsumexp(pt.stack([pt.zeros(shape), *logits]), axis=0)

    def to_named(self, gammas: Array) -> dict[str, Array]:
        return {self._coef: gammas.reshape(-1, *self._shape)}

    def from_named(self, draws: Mapping[str, Array]) -> Array:
        return draws[self._coef].reshape(-1, len(self.estimate))

    @property
    def dims(self) -> dict[str, dict[str, list[str]]]:
        levels = [str(label) for label in self.responses[0].labels[1:]]
        return {
            self._coef: {f"{self.name}_level": levels, f"{self.name}_term": self._regressors.names}
        }
