"""The families of `Regression`, whose outcome depends on the regressors through linear indices.

A `Response` states each person's score in those indices. It does so in NumPy, since a grid can have
millions of cells and a posterior thousands of draws. `FirstOrderConditions` turns the scores into
the equations ``E[x * score(x @ theta, y)] = 0``. Where those have no root, `separation` names the
terms that predict the outcome perfectly.
"""

import re
from collections.abc import Callable, Iterator
from itertools import compress, pairwise
from typing import Any

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtr, softmax

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, flat, merging_decimals, rounded
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.estimands.conditions import Groups
from pymc_raking.estimands.equations import Equations
from pymc_raking.estimands.roots import Roots
from pymc_raking.formulas.syntax import outcome_of
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Cells, SurveyData, respondents

_STEP = 1e-5


def slopes_in_indices(function: Callable[[Array], Array], index: Array) -> Iterator[Array]:
    """Each person's derivative in each index. Indices lie along the last axis."""
    for step in _STEP * np.eye(index.shape[-1]):
        yield (function(index + step) - function(index - step)) / (2 * _STEP)


def outcome_column(formula: str, survey: SurveyData) -> Column | None:
    """The discrete column that is the outcome, bare or as a factor."""
    name = re.sub(r"^(?:C|(?:as\.)?factor|ordered)\((.*)\)$", r"\1", outcome_of(formula))
    column = survey.columns.get(name.strip("`"))
    return column if column and column.discrete else None


class Response:
    """A regression's family. This base is the linear one; others replace `means` or `scores`."""

    #: As in `Conditions`.
    balances_exactly = False

    def __init__(self, formula: str, survey: SurveyData, groups: Groups) -> None:
        self.equations, self._formula = Equations(formula, survey), formula
        self.equations.require_independent(self.equations.designs, self.equations.names, groups)

    @property
    def names(self) -> list[str]:
        return self.equations.names

    @property
    def mean_labels(self) -> list[str]:
        """What tells the entries of `means` apart in a name."""
        return [""]

    def loadings(self) -> Array:
        """The matrix that takes theta to the indices, with axes (feature, index, parameter)."""
        return self.equations.designs[0][:, None]

    def offsets(self) -> Array:
        """The indices' fixed part, with axes (feature, index)."""
        return self.equations.offsets[0][:, None]

    def outcome(self, cells: Cells) -> Array:
        return self.equations.columns(cells)[0]

    def lone(self, groups: Groups) -> list[str]:
        return self.equations.lone(self.equations.designs, self.equations.names, groups)

    def harmless_moves(self, outcome: Array) -> Array:
        """The moves of the indices under which a person's likelihood never falls.

        Those raise ``a @ index`` for each of the person's rows a. The axes are (person, row,
        index). Only no move at all is harmless to least squares.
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

    def __init__(self, response: Response, survey: SurveyData, groups: Groups) -> None:
        self._response, loadings = response, response.loadings()
        self.conditions = loadings.shape[2]
        basis, triangle = np.linalg.qr(loadings.reshape(-1, self.conditions))
        self.basis, self.to_theta = basis.reshape(loadings.shape), np.linalg.inv(triangle)
        stayers = respondents(survey)
        outcome = flat(response.outcome(stayers), stayers.shape)
        guesses = (response.first_guess(outcome[members]) for members in groups.among_stayers())
        self._offsets = response.offsets()
        self._starts = [(guess - self._offsets[0]) @ self.basis[0] for guess in guesses]

    def coefficients(self, beta: Array) -> Array:
        """The features' coefficients in each index."""
        return self.basis @ beta + self._offsets

    def on(self, cells: Cells, members: Array, group: int, transform: Array | None) -> Roots:
        features, start = self._response.equations.feature_matrix(cells), self._starts[group]
        roots = Roots(self, [features, self._response.outcome(cells), members], start, transform)
        roots.balances_exactly = self._response.balances_exactly
        return roots

    def value(self, beta: Array, mass: Array, x: Array, y: Array, member: Array) -> Array:
        scores = self._response.scores(x @ self.coefficients(beta), y)
        return np.tensordot(x.T @ (scores * (mass * member)[:, None]), self.basis)

    residuals = value

    def residual_jacobian(
        self, beta: Array, mass: Array, x: Array, y: Array, member: Array
    ) -> Array:
        index, weighted = x @ self.coefficients(beta), x.T * (mass * member)
        slopes = slopes_in_indices(lambda at: self._response.scores(at, y), index)
        by_index = self.basis.swapaxes(0, 1)
        return sum(
            left.T @ (weighted * curvature) @ x @ right
            for right, score_slopes in zip(by_index, slopes, strict=True)
            for left, curvature in zip(by_index, score_slopes.T, strict=True)
        ) + np.zeros((self.conditions, 1))

    def derivatives(
        self, beta: Array, mass: Array, x: Array, y: Array, member: Array
    ) -> tuple[Array, Array]:
        scores = self._response.scores(x @ self.coefficients(beta), y) * member[:, None]
        by_mass = sum(self.basis[:, k].T @ x.T * score for k, score in enumerate(scores.T))
        return self.residual_jacobian(beta, mass, x, y, member), np.asarray(by_mass)


#: What an intercept or a cut costs beside a slope, so that it is named only if it is alone.
_COST_OF_A_CONSTANT = 1e-4


def separation(response: Response, survey: SurveyData, groups: Groups) -> str:
    """A message about the first group of stayers that has separation, if any has."""
    stayers, loadings = respondents(survey), response.loadings()
    moves = response.harmless_moves(flat(response.outcome(stayers), stayers.shape))
    spread = np.linalg.norm(loadings[1:], axis=(0, 1))
    is_slope = spread > 0
    by_parameter = np.tensordot(response.equations.observed, loadings, 1)
    rows = moves @ by_parameter / np.where(is_slope, spread, 1)
    for label, members in zip(groups.labels, groups.among_stayers(), strict=True):
        used = _separating(np.unique(np.concatenate(rows[members]), axis=0), is_slope)
        if used.any():
            terms = compress(response.names, used & is_slope if (used & is_slope).any() else used)
            return (
                f"{listing(terms)} predicts the outcome perfectly for some stayers"
                f"{label.replace(' | ', ' with ', 1)} (separation), so its coefficient is "
                "infinite. Drop that term, or merge its level or group with another."
            )
    return ""


def _separating(rows: Array, is_slope: Array) -> Array:
    """The parameters in the sparsest direction that lowers no ``row @ theta`` and raises some."""
    from scipy.optimize import linprog

    both = np.hstack([rows, -rows])  # theta's positive and negative parts
    costs = np.tile(np.where(is_slope, 1, _COST_OF_A_CONSTANT), 2)
    found = linprog(costs, -both, np.zeros(len(both)), both.sum(axis=0)[None], [len(both)])
    if not found.success:
        return np.zeros(len(is_slope), bool)
    sizes = found.x.reshape(2, -1).sum(axis=0)
    return sizes > 1e-6 * sizes.max()


_NO = re.compile(r"(no|not|non|none|never|false|nein)\b", re.IGNORECASE)


class _Binary(Response):
    """A regression of an outcome of 0 and 1."""

    def __init__(self, formula: str, survey: SurveyData, groups: Groups) -> None:
        column = outcome_column(formula, survey)
        if column and column.size == 2 and (column.categorical or not column.numeric):
            event = f"I(`{column.name}` == {_event(column)!r})"
            formula = formula.replace(outcome_of(formula), event, 1)
        super().__init__(formula, survey, groups)

    def outcome(self, cells: Cells) -> Array:
        outcome = super().outcome(cells)
        if outcome.min() < -1e-9 or outcome.max() > 1 + 1e-9:
            raise DataError(
                f"A {type(self).__name__.lower()} regression needs an outcome of 0 and 1. Write "
                "I(y == ...)."
            )
        return outcome

    def harmless_moves(self, outcome: Array) -> Array:
        return np.column_stack([outcome > 0, -1.0 * (outcome < 1)])[..., None]


class Logistic(_Binary):
    #: Its one index has a bounded score, so no outlier can stand out in them.
    balances_exactly = True

    def means(self, index: Array) -> Array:
        return expit(index)


class Probit(_Binary):
    def means(self, index: Array) -> Array:
        return ndtr(index)

    def scores(self, index: Array, outcome: Array) -> Array:
        log_density, y = -(index**2 + np.log(2 * np.pi)) / 2, outcome[:, None]
        if_one, if_zero = (np.exp(log_density - log_ndtr(x)) for x in (index, -index))
        return y * if_one - (1 - y) * if_zero


def _event(column: Column) -> Any:
    """The second of two levels, as in R's glm; with a warning where that may surprise."""
    other, event = column.labels
    negative = [bool(_NO.match(str(level))) for level in column.labels]
    if negative[1] or not (column.ordered or negative[0]):
        warn(
            f"The regression models the chance that {column.name} is {event!r}, its second level, "
            f"and not {other!r}. Write the outcome as {column.name} == {other!r} or "
            f"{column.name} == {event!r} to say which you mean."
        )
    return event


class _OfLevels(Response):
    """A regression whose `outcome` is a position among the `levels` that stayers have."""

    def __init__(self, formula: str, survey: SurveyData, groups: Groups) -> None:
        #: A formula's own outcome must be a number, so a discrete column is read beside it.
        self._column = outcome_column(formula, survey)
        super().__init__(
            formula.replace(outcome_of(formula), "1", 1) if self._column else formula,
            survey,
            groups,
        )
        self._formula, stayers = formula, respondents(survey)
        stored = flat(self._stored(stayers), stayers.shape)
        self._decimals = merging_decimals(stored)
        observed = rounded(stored, self._decimals)
        self._seen = np.unique(observed)
        if not 1 < len(self._seen) <= thresholds.MOST_OUTCOME_LEVELS:
            raise DataError(
                f"The outcome of {formula!r} has {len(self._seen)} values among the stayers, and "
                f"needs from 2 to {thresholds.MOST_OUTCOME_LEVELS}. Merge levels, or use "
                "family='linear'."
            )
        self.levels = [
            str(self._column.labels[x]) if self._column else f"{x:.12g}" for x in self._seen
        ]
        for label, members in zip(groups.labels, groups.among_stayers(), strict=True):
            if absent := np.array(self.levels)[~np.isin(self._seen, observed[members])].tolist():
                raise DataError(
                    f"No stayer with {label.removeprefix(' | ')} has {listing(absent)} as the "
                    f"outcome of {formula!r}. Merge levels or groups."
                )

    @property
    def mean_labels(self) -> list[str]:
        return [f" on {level}" for level in self.levels]

    def _stored(self, cells: Cells) -> Array:
        return cells.values[self._column.name] if self._column else super().outcome(cells)

    def outcome(self, cells: Cells) -> Array:
        stored = rounded(self._stored(cells), self._decimals)
        if not np.isin(stored, self._seen).all():
            raise DataError(
                f"The densities give the outcome of {self._formula!r} values that no stayer has. "
                "List its variable in discrete=, or merge levels."
            )
        return np.searchsorted(self._seen, stored)


class MultinomialLogit(_OfLevels):
    """The multinomial logit, with the first level as the reference."""

    @property
    def names(self) -> list[str]:
        return [f"{term} ({level})" for level in self.levels[1:] for term in self.equations.names]

    def loadings(self) -> Array:
        design = self.equations.designs[0]
        return np.stack([np.kron(level, design) for level in np.eye(len(self.levels) - 1)], axis=1)

    def offsets(self) -> Array:
        if self.equations.has_offset:
            raise DataError(
                f"The offset in {self._formula!r} has no meaning in a multinomial regression, "
                "which has an equation for each level. Make it a regressor."
            )
        return super().offsets()

    def first_guess(self, outcome: Array) -> Array:
        counts = np.bincount(outcome)
        return np.log(counts[1:] / counts[0])

    def harmless_moves(self, outcome: Array) -> Array:
        levels = np.eye(len(self.levels))[:, 1:]
        return levels[outcome, None] - levels

    def means(self, index: Array) -> Array:
        return softmax(np.insert(index, 0, 0, axis=-1), axis=-1)

    def scores(self, index: Array, outcome: Array) -> Array:
        return (np.eye(len(self.levels))[outcome] - self.means(index))[:, 1:]


class CumulativeLogit(_OfLevels):
    """The ordered logit: ``P(y <= level) = expit(cut[level] - x @ beta)``."""

    def __init__(self, formula: str, survey: SurveyData, groups: Groups) -> None:
        super().__init__(formula, survey, groups)
        if self._column:
            self._column.warn_if_unordered("An ordinal regression")
        equations = self.equations
        kept = [k for k, name in enumerate(equations.names) if name != "Intercept"]
        self._terms = [equations.names[k] for k in kept]
        self._design = equations.designs[0][:, kept]
        self._constant = np.eye(len(self._design), 1)
        equations.require_independent(
            [np.hstack([self._constant, self._design])], ["the cuts", *self._terms], groups
        )

    @property
    def names(self) -> list[str]:
        return [*self._terms, *(f"cut {low} / {high}" for low, high in pairwise(self.levels))]

    def loadings(self) -> Array:
        cuts = np.eye(len(self.levels) - 1)
        return np.stack([np.hstack([-self._design, self._constant * cut]) for cut in cuts], axis=1)

    def offsets(self) -> Array:
        return -super().offsets()

    def first_guess(self, outcome: Array) -> Array:
        return logit(np.bincount(outcome).cumsum()[:-1] / len(outcome))

    def harmless_moves(self, outcome: Array) -> Array:
        cuts = np.eye(len(self.levels) + 1)[:, 1:-1]
        return np.stack([-cuts[outcome], cuts[outcome + 1]], axis=1)

    def means(self, index: Array) -> Array:
        return np.diff(expit(index), prepend=0, append=1)

    def scores(self, index: Array, outcome: Array) -> Array:
        people, edge = np.arange(len(index)), np.full((len(index), 1), np.inf)
        edges = np.hstack([-edge, index, edge])
        lower, upper = edges[people, outcome], edges[people, outcome + 1]
        # In this form no probability can underflow. Cuts that cross have no likelihood.
        narrowness = 1 / np.expm1(np.where(upper > lower, upper - lower, np.nan))
        scores = np.zeros(edges.shape)
        scores[people, outcome] = -expit(lower) - narrowness
        scores[people, outcome + 1] = expit(-upper) + narrowness
        return scores[:, 1:-1]


class Poisson(Response):
    """Poisson regression. Its standard errors do not assume that the variance equals the mean."""

    def first_guess(self, outcome: Array) -> Array:
        if outcome.min() < 0 or not outcome.any():
            raise DataError(
                f"The outcome of {self._formula!r} is negative for some stayers, or zero in a "
                "whole group. For a change or a score, use family='linear'."
            )
        return np.log(outcome.mean(keepdims=True))

    def harmless_moves(self, outcome: Array) -> Array:
        return np.column_stack([outcome > 0, -np.ones(len(outcome))])[..., None]

    def means(self, index: Array) -> Array:
        return np.exp(index)
