"""A saturated table: any distribution of some discrete columns for each value of others.

`Patterns` is such a table for the invariant variables, on the combinations that respondents have.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, common_shape, flat, sum_to
from pymc_raking.densities.factor import Factor, Observations, Support
from pymc_raking.densities.regressors import Priors
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Rows, group_rows
from pymc_raking.survey.sources import Source


class Table(Factor):
    """A free table of probabilities. Gamma is their square roots.

    On that scale the information is a constant, an empty cell is an ordinary point, and the
    posterior is close to normal even for small counts.
    """

    def __init__(
        self,
        source: Source,
        responses: Sequence[Column],
        parents: Sequence[Column],
        rows: Rows,
        priors: Priors,
    ) -> None:
        super().__init__(source, responses, parents, rows)
        self._priors, self._variable = priors, f"{self.name}_p"
        self._shape = self._cells()
        # Split over older waves' histories, the prior is as weak with more waves as with two.
        older = [x.size for x in parents if not x.timeless and x.wave < responses[0].wave - 1]
        self._row_prior = priors.table_weight / prod(older)
        counts = np.bincount(self.at_rows, rows.weight, prod(self._shape))
        self._counts = counts.reshape(self._shape)
        self._totals = np.repeat(self._counts.sum(axis=1), self._shape[1])
        self.estimate = np.sqrt(_ratio(counts, self._totals))
        self.conjugate = priors.key_for(self._variable) is None

    def _cells(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return prod(x.size for x in self.parents), prod(x.size for x in self.responses)

    def prepare(self, points: Points) -> Array:
        cell = np.zeros((), int)
        for column in (*self.parents, *self.responses):
            cell = cell * column.size + points[column.name]
        return cell

    def _probabilities(self, gammas: Array) -> Array:
        squares = gammas.reshape(-1, *self._shape) ** 2
        return _ratio(squares, squares.sum(axis=2, keepdims=True))

    def log_density(self, gammas: Array, at: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._probabilities(gammas)).reshape(len(gammas), -1)[:, at]

    def backward(self, gamma: Array, cotangents: Array, at: Array) -> Array:
        weights = sum_to(cotangents, at.shape).reshape(len(cotangents), -1)
        cells = np.stack([np.bincount(at.ravel(), row, len(gamma)) for row in weights])
        return 2 * (_ratio(cells, gamma) - gamma * self._row_sums(cells))

    def forward(self, gamma: Array, directions: Array, at: Array) -> Array:
        return 2 * (_ratio(directions, gamma) - self._row_sums(directions * gamma))[:, at]

    def _row_sums(self, cells: Array) -> Array:
        return np.repeat(cells.reshape(-1, *self._shape).sum(axis=2), self._shape[1], axis=1)

    def information(self, gamma: Array) -> Array:
        return np.diag(4 * self._totals[self.informed()])

    def solve_information(self, gradients: Array) -> Array:
        return _ratio(gradients, 4 * self._totals)

    def informed(self) -> Array:
        return np.flatnonzero(self._counts)

    def curvatures(self, gamma: Array, draws: Array) -> tuple[Array, Array]:
        information = self.information(gamma)
        if self.conjugate:
            return information, information + 4 * self._row_prior * np.eye(len(information))
        # A row's length never varies, and has no bearing on the density.
        row = self.informed() // self._shape[1]
        length = np.outer(gamma[self.informed()], gamma[self.informed()]) * (row[:, None] == row)
        return information, np.linalg.inv(np.cov(draws.T) + length / np.diag(information))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        shape = self._counts + self._row_prior / self._shape[1]
        return dirichlet_roots(np.broadcast_to(shape, (size, *self._shape)), rng)

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        row = self.prepare(points) // self._shape[1]
        cumulative = (
            self._probabilities(gamma)[0].cumsum(axis=1) + np.arange(self._shape[0])[:, None]
        )
        cell = np.searchsorted(cumulative.ravel(), row + rng.random(len(row))) % self._shape[1]
        codes = np.unravel_index(cell, [column.size for column in self.responses])
        return {column.name: code for column, code in zip(self.responses, codes, strict=True)}

    def declare(self, observations: Observations) -> Tensor:
        from pymc_raking.densities.table_variables import dirichlet_rows

        mass = np.full(self._shape, self._row_prior / self._shape[1])
        p = self._priors.declare(
            self._variable, self.dims[self._variable], partial(dirichlet_rows, a=mass)
        )
        self._observe(p, observations)
        return p

    def _observe(self, p: Tensor, observations: Observations) -> None:
        """Declare each response given the parents and the responses before it."""
        row: Any = 0
        for column in self.parents:
            row = row * column.size + observations.answer(column, self.responses)
        later = self._shape[1]
        for position, column in enumerate(self.responses):
            later //= column.size
            # Each step that is left out saves seconds of compiling.
            shares = (
                p.reshape((-1, column.size, later)).sum(axis=2) if len(self.responses) > 1 else p
            )
            if position:
                shares = shares / shares.sum(axis=-1, keepdims=True)
            observations.observe(column, self._answers, table=shares, row=row)
            row = row * column.size + observations.answer(column, self.responses)

    def _answers(self, name: str, *, table: Tensor, row: Any, **options: Any) -> Tensor:
        import pymc as pm

        from pymc_raking.densities.table_variables import categorical_by_row

        if self._priors.key_for(self._variable):  # PyMC checks that a user's rows total one
            return pm.Categorical(name, p=table[row], **options)
        return categorical_by_row(name, table=table, row=row, **options)

    def log_densities(self, gammas: Array, points: Points) -> dict[str, Array]:
        probabilities, cell = self._probabilities(gammas), self.prepare(points)
        later, so_far, terms = self._shape[1], np.zeros(1), {}
        for column in self.responses:
            later //= column.size
            joint = np.log(
                probabilities.reshape(len(gammas), -1, later).sum(axis=2)[:, cell // later]
            )
            terms[column.name], so_far = joint - so_far, joint
        return terms

    def symbolic_log_density(self, parameters: Tensor, at: Array) -> Tensor:
        return parameters.log().ravel()[at.ravel()].reshape(at.shape)

    def to_named(self, gammas: Array) -> dict[str, Array]:
        return {self._variable: self._probabilities(gammas)}

    def from_named(self, draws: Mapping[str, Array]) -> Array:
        return np.sqrt(draws[self._variable]).reshape(-1, len(self.estimate))

    @cached_property
    def dims(self) -> dict[str, dict[str, list[str]]]:  # type: ignore[override]
        return self._table_dims()

    def _table_dims(self) -> dict[str, dict[str, list[str]]]:
        given, outcome = _cell_labels(self.parents), _cell_labels(self.responses)
        return {self._variable: {f"{self.name}_given": given, f"{self.name}_outcome": outcome}}


def dirichlet_roots(shape: Array, rng: np.random.Generator) -> Array:
    """For a batch of tables, the square roots of a draw of each row."""
    # Gamma(a) is Gamma(a + 1) * U ** (1 / a), whose logarithm survives a tiny `a`.
    logs = np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape
    masses = np.exp(np.maximum(logs - logs.max(axis=2, keepdims=True), -100))
    return np.sqrt(masses / masses.sum(axis=2, keepdims=True)).reshape(len(shape), -1)


def _cell_labels(columns: Sequence[Column]) -> list[str]:
    levels = ([f"{column.name}={label}" for label in column.labels] for column in columns)
    return [", ".join(cell) or "all" for cell in product(*levels)]


def _ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, but zero where `bottom` is, so that an empty cell stays empty."""
    return top / np.where(bottom == 0, np.inf, bottom)


#: The name of the one observed variable of `Patterns`: which combination a respondent has.
_OBSERVED = "invariants"


def distinct_rows(columns: Sequence[Column], rows: Rows) -> Points:
    examples = group_rows(rows.values[column.name] for column in columns)[1]
    return {column.name: rows.values[column.name][examples] for column in columns}


class Patterns(Table):
    """A table of the respondents' own combinations, which must then be the grid's nodes."""

    def __init__(
        self, source: Source, columns: Sequence[Column], rows: Rows, priors: Priors
    ) -> None:
        self.values = distinct_rows(columns, rows)
        self._size = len(self.values[columns[0].name])
        super().__init__(source, columns, [], rows, priors)

    def _cells(self) -> tuple[int, int]:
        return 1, self._size

    def prepare(self, points: Points) -> Array:
        shape = common_shape(points[name] for name in self.values)
        keys = (np.r_[known, flat(points[name], shape)] for name, known in self.values.items())
        return group_rows(keys)[0][self._size :].reshape(shape)

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        picks = rng.choice(
            self._size, self.prepare(points).shape, p=self._probabilities(gamma)[0, 0]
        )
        return {name: values[picks] for name, values in self.values.items()}

    def _observe(self, p: Tensor, observations: Observations) -> None:
        patterns = self.prepare(observations.rows.values)
        observations.observe_values(_OBSERVED, patterns, self._answers, table=p, row=0)

    def log_densities(self, gammas: Array, points: Points) -> dict[str, Array]:
        return {_OBSERVED: self.log_density(gammas, self.prepare(points))}

    def reweighted(self, weights: Array) -> Array:
        """Gamma under each of a batch of weights on its rows."""
        totals = np.array([np.bincount(self.at_rows, x) for x in weights])
        return np.sqrt(totals / totals.sum(axis=1, keepdims=True))

    @property
    def supports(self) -> dict[str, Support]:
        return {column.name: Support() for column in self.responses if not column.discrete}

    @cached_property
    def dims(self) -> dict[str, dict[str, list[str]]]:  # type: ignore[override]
        numbers = [str(k) for k in range(self._size)]
        return {self._variable: {f"{self.name}_given": ["all"], f"{self.name}_outcome": numbers}}
