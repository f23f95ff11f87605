"""A regression whose outcome depends on the regressors through linear indices.

A family states each person's score in those indices, in NumPy, since a grid can have millions of
cells and a posterior thousands of draws.
"""

import re
from collections.abc import Callable, Iterator

import numpy as np

from pymc_raking.common.arrays import Array, flat
from pymc_raking.estimands.equations import Equations
from pymc_raking.estimands.groups import Groups
from pymc_raking.estimands.roots import Roots
from pymc_raking.formulas.syntax import outcome_of
from pymc_raking.survey.columns import Column
from pymc_raking.survey.sample import Cells, Sample, respondents

_STEP = 1e-5


def slopes_in_indices(function: Callable[[Array], Array], index: Array) -> Iterator[Array]:
    """Each person's derivative in each index. Indices lie along the last axis."""
    for step in _STEP * np.eye(index.shape[-1]):
        yield (function(index + step) - function(index - step)) / (2 * _STEP)


def outcome_column(formula: str, sample: Sample) -> Column | None:
    """The discrete column that is the outcome, bare or as a factor."""
    name = re.sub(r"^(?:C|(?:as\.)?factor|ordered)\((.*)\)$", r"\1", outcome_of(formula))
    column = sample.columns.get(name.strip("`"))
    return column if column and column.discrete else None


class Response:
    """As it stands, the linear regression. Other families replace `means` or `scores`."""

    #: As in `Conditions`.
    exact_ingredients = False

    def __init__(self, formula: str, sample: Sample, groups: Groups) -> None:
        self.equations, self._formula = Equations(formula, sample), formula
        self.equations.require_independent(self.equations.designs, self.equations.names, groups)

    @property
    def names(self) -> list[str]:
        return self.equations.names

    @property
    def mean_labels(self) -> list[str]:
        """What tells the entries of `means` apart in a name."""
        return [""]

    def loadings(self) -> Array:
        """With axes (feature, index, parameter), what takes theta to the indices."""
        return self.equations.designs[0][:, None]

    def offsets(self) -> Array:
        """With axes (feature, index), what the indices hold beside theta."""
        return self.equations.offsets[0][:, None]

    def outcome(self, cells: Cells) -> Array:
        return self.equations.columns(cells)[0]

    def lone(self, groups: Groups) -> list[str]:
        return self.equations.lone(self.equations.designs, self.equations.names, groups)

    def harmless_moves(self, outcome: Array) -> Array:
        """Rows ``a`` for each person, whose likelihood never falls if each ``a @ index`` rises.

        The axes are (person, row, index). Only no move at all is harmless to least squares.
        """
        return np.broadcast_to([[1.0], [-1.0]], (len(outcome), 2, 1))

    def first_guess(self, outcome: Array) -> Array:
        """Indices that would suit everyone if no regressor mattered."""
        return np.zeros(1)

    def means(self, index: Array) -> Array:
        """The outcome's expectation, or each level's probability, along the last axis."""
        return index

    def scores(self, index: Array, outcome: Array) -> Array:
        """The log-likelihood's derivative in each index, with a row a person."""
        return outcome[:, None] - self.means(index)


class FirstOrderConditions:
    """A response's likelihood equations, in parameters that are orthonormal."""

    def __init__(self, response: Response, sample: Sample, groups: Groups) -> None:
        self._response, loadings = response, response.loadings()
        self.conditions = loadings.shape[2]
        basis, triangle = np.linalg.qr(loadings.reshape(-1, self.conditions))
        self.basis, self.to_theta = basis.reshape(loadings.shape), np.linalg.inv(triangle)
        stayers = respondents(sample)
        outcome = flat(response.outcome(stayers), stayers.shape)
        guesses = (response.first_guess(outcome[members]) for members in groups.among_stayers())
        self._offsets = response.offsets()
        self._starts = [(guess - self._offsets[0]) @ self.basis[0] for guess in guesses]

    def coefficients(self, own: Array) -> Array:
        """Of the features, in each index."""
        return self.basis @ own + self._offsets

    def on(self, cells: Cells, members: Array, group: int, transform: Array | None) -> Roots:
        features, start = self._response.equations.feature_matrix(cells), self._starts[group]
        roots = Roots(self, [features, self._response.outcome(cells), members], start, transform)
        roots.exact_ingredients = self._response.exact_ingredients
        return roots

    def value(self, own: Array, mass: Array, x: Array, y: Array, member: Array) -> Array:
        scores = self._response.scores(x @ self.coefficients(own), y)
        return np.tensordot(x.T @ (scores * (mass * member)[:, None]), self.basis)

    residuals = value

    def residual_jacobian(
        self, own: Array, mass: Array, x: Array, y: Array, member: Array
    ) -> Array:
        index, weighted = x @ self.coefficients(own), x.T * (mass * member)
        slopes = slopes_in_indices(lambda at: self._response.scores(at, y), index)
        by_index = self.basis.swapaxes(0, 1)
        return sum(
            left.T @ (weighted * curvature) @ x @ right
            for right, of_scores in zip(by_index, slopes, strict=True)
            for left, curvature in zip(by_index, of_scores.T, strict=True)
        ) + np.zeros((self.conditions, 1))

    def derivatives(
        self, own: Array, mass: Array, x: Array, y: Array, member: Array
    ) -> tuple[Array, Array]:
        scores = self._response.scores(x @ self.coefficients(own), y) * member[:, None]
        by_mass = sum(self.basis[:, k].T @ x.T * score for k, score in enumerate(scores.T))
        return self.residual_jacobian(own, mass, x, y, member), np.asarray(by_mass)
