"""A table of ordered levels, whose rows are Dirichlet about those of a smooth table."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln, softmax

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.densities.factor import LogPosterior, Observations
from pymc_raking.densities.regressors import Priors
from pymc_raking.densities.table import Table, dirichlet_roots
from pymc_raking.errors import DataError
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Rows
from pymc_raking.survey.sources import Source

#: The prior sd of a coefficient, whose term runs over about half of the scale.
_COEF_SD = 3.0
#: The concentration is in respondents a row. Its prior is lognormal, and mostly from 2 to 1000.
_LOG_CONCENTRATION, _CONCENTRATION_SD = np.log(40), 1.5


def ranks(column: Column) -> Array:
    """Each level's place on its scale."""
    if column.codes is not None:
        return np.argsort(np.argsort(column.codes))
    if not column.ordered and column.size > 2:
        name = column.variable
        raise DataError(
            f"Ordinal needs the order of {name!r}, whose labels have no codes. Set it with "
            f"data[{name!r}] = pd.Categorical(data[{name!r}], [lowest, ..., highest], "
            "ordered=True), or use density=Categorical()."
        )
    return np.arange(column.size)


def _terms(column: Column, parents: Sequence[Column]) -> dict[str, Array]:
    """The terms of the smooth table's log-linear model, on its rows and columns."""
    half, place = max(column.size - 1, 1) / 2, ranks(column)
    terms = {
        f"{column.name}={label}": place == k for k, label in zip(place, column.labels, strict=True)
    }
    earlier = [x for x in parents if x.variable == column.variable][-1:]
    sizes = [parent.size for parent in parents]
    for parent, level in zip(parents, np.indices(sizes).reshape(len(sizes), -1, 1), strict=True):
        if parent in earlier:
            distance = np.abs(place - place[level]) / half
            terms |= {"same": distance == 0, "distance": distance, "distance squared": distance**2}
        else:  # anything else can move the answer up or down the scale
            shift = {x: ((level == k) - 1 / parent.size) for k, x in enumerate(parent.labels)}
            terms |= {
                f"{parent.name}={x}": centred * (place / half - 1) for x, centred in shift.items()
            }
    return terms


class _Unfunnelled(NamedTuple):
    """The coefficients over their sds given the concentration, which a sampler finds far easier.

    A row of n people counts for ``n (1 + concentration) / (n + concentration)`` of them.
    """

    centre: Array
    #: The eigenvectors and eigenvalues of the coefficients' information, if all counted in full.
    axes: Array
    information: Array
    row_size: float

    def _sds(self, points: Array) -> tuple[Array, Array]:
        """The coefficients' sds, and the slopes of their logs in the log concentration."""
        concentration = np.exp(points[:, -1:])
        from_data = self.information * (1 + concentration) / (self.row_size + concentration)
        growth = 1 / (1 + 1 / concentration) - 1 / (1 + self.row_size / concentration)
        precision = from_data + _COEF_SD**-2
        return precision**-0.5, -from_data * growth / precision / 2

    def natural(self, points: Array) -> Array:
        return np.c_[
            self.centre + points[:, :-1] * self._sds(points)[0] @ self.axes.T, points[:, -1]
        ]

    def of(self, log_posterior: LogPosterior) -> LogPosterior:
        def transformed(points: Array) -> tuple[Array, Array]:
            sds, slopes = self._sds(points)
            value, gradient = log_posterior(self.natural(points))
            grad_coefficients = gradient[:, :-1] @ self.axes * sds
            grad_log = gradient[:, -1] + ((grad_coefficients * points[:, :-1] + 1) * slopes).sum(
                axis=1
            )
            return value + np.log(sds).sum(axis=1), np.c_[grad_coefficients, grad_log]

        return transformed


class PooledTable(Table):
    """A partially pooled table. Gamma adds the smooth table's coefficients and log concentration.

    The rows integrate out, so only those last are sampled. The estimate is the rows' posterior mean
    at their mode, under the default priors.
    """

    def __init__(
        self, source: Source, column: Column, parents: Sequence[Column], rows: Rows, priors: Priors
    ) -> None:
        super().__init__(source, [column], parents, rows, priors)
        terms = _terms(column, parents)
        self._labels, self._size = list(terms), self._counts.size
        self._terms = np.array([np.broadcast_to(x, self._shape) for x in terms.values()], float)
        self._coef, self._concentration = f"{self.name}_coef", f"{self.name}_concentration"
        self._centre = np.r_[np.zeros(len(terms)), _LOG_CONCENTRATION]
        self._spread = np.r_[np.full(len(terms), _COEF_SD), _CONCENTRATION_SD]
        self.conjugate = False

        def objective(point: Array) -> tuple[Array, Array]:
            value, gradient = self._marginal_posterior(point[None])
            return -value[0], -gradient[0]

        self._mode = minimize(objective, self._centre, jac=True, options={"gtol": 1e-8}).x
        shape = self._counts + self._prior_counts(self._mode[None])[0]
        self.estimate = np.r_[np.sqrt(shape / shape.sum(axis=1, keepdims=True)).ravel(), self._mode]

    def _smooth(self, points: Array) -> Array:
        return np.maximum(softmax(np.tensordot(points[:, :-1], self._terms, 1), axis=2), 1e-100)

    def _prior_counts(self, points: Array) -> Array:
        return np.exp(points[:, -1, None, None]) * self._smooth(points)

    def _marginal_posterior(self, points: Array) -> tuple[Array, Array]:
        """The log posterior of the coefficients and log concentration, and its gradient.

        With the rows integrated out, each row's counts are Dirichlet-multinomial.
        """
        prior, counts = self._prior_counts(points), self._counts
        total, sizes = prior.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True)
        cells = (gammaln(counts + prior) - gammaln(prior)).sum(axis=(1, 2))
        value = cells - (gammaln(sizes + total) - gammaln(total)).sum(axis=(1, 2))
        slopes = digamma(counts + prior) - digamma(prior) - digamma(sizes + total) + digamma(total)
        grad_logs = slopes * prior
        grad_smooth = grad_logs - prior / total * grad_logs.sum(axis=2, keepdims=True)
        gradient = np.c_[
            np.tensordot(grad_smooth, self._terms, ((1, 2), (1, 2))), grad_logs.sum(axis=(1, 2))
        ]
        standard = (points - self._centre) / self._spread
        return value - (standard**2).sum(axis=1) / 2, gradient - standard / self._spread

    def log_posterior(self) -> LogPosterior | None:
        replaced = any(map(self._priors.key_for, self.dims))
        return None if replaced else self._unfunnelled.of(self._marginal_posterior)

    @cached_property
    def _smooth_slopes(self) -> Array:
        """The derivatives of the smooth table's square roots in its coefficients, at the mode."""
        smooth = self._smooth(self._mode[None])[0]
        centred = self._terms - (self._terms * smooth).sum(axis=2, keepdims=True)
        return (centred * np.sqrt(smooth) / 2).reshape(len(centred), -1)

    @cached_property
    def _unfunnelled(self) -> "_Unfunnelled":
        information = (4 * self._totals * self._smooth_slopes) @ self._smooth_slopes.T
        values, axes = np.linalg.eigh(information)
        return _Unfunnelled(self._mode[:-1], axes, np.maximum(values, 0), self._totals.mean())

    @property
    def sampled_estimate(self) -> Array:
        return np.r_[0 * self._mode[:-1], self._mode[-1]]

    def completed(self, points: Array, rng: np.random.Generator) -> Array:
        points = self._unfunnelled.natural(points)
        return np.c_[dirichlet_roots(self._counts + self._prior_counts(points), rng), points]

    def _probabilities(self, gammas: Array) -> Array:
        return super()._probabilities(gammas[..., : self._size])

    def _padded(self, on_cells: Array) -> Array:
        return np.pad(on_cells, [(0, 0), (0, len(self._mode))])

    def backward(self, gamma: Array, cotangents: Array, at: Array) -> Array:
        return self._padded(super().backward(gamma[: self._size], cotangents, at))

    def forward(self, gamma: Array, directions: Array, at: Array) -> Array:
        return super().forward(gamma[: self._size], directions[:, : self._size], at)

    def solve_information(self, gradients: Array) -> Array:
        """Solve with the prior's information too, taking the cells' roots to be normal."""
        slopes, prior, data = self._smooth_slopes, 4 * np.exp(self._mode[-1]), 4 * self._totals
        pooled = slopes * prior / (prior + data)
        coef_information = (pooled * data) @ slopes.T + np.eye(len(slopes)) / _COEF_SD**2
        on_cells = gradients[:, : self._size]
        return self._padded(
            on_cells / (prior + data)
            + on_cells @ pooled.T @ np.linalg.solve(coef_information, pooled)
        )

    def prior_variance(self, gradients: Array) -> Array:
        solved = self.solve_information(gradients)
        on_cells = solved[:, : self._size]
        return solved @ gradients.T - (4 * self._totals * on_cells) @ on_cells.T

    def curvatures(self, gamma: Array, draws: Array) -> tuple[Array, Array]:
        if self.log_posterior() is None:
            return super().curvatures(gamma, draws)
        cells = np.eye(len(self.estimate))[self.informed()]
        return self.information(gamma), np.linalg.inv(self.solve_information(cells) @ cells.T)

    def declare(self, observations: Observations) -> Tensor:
        import pymc as pm

        from pymc_raking.densities.table_variables import dirichlet_rows

        def declared(name: str, distribution: Any, **parameters: Any) -> Tensor:
            return self._priors.declare(name, self.dims[name], partial(distribution, **parameters))

        coef = declared(self._coef, pm.Normal, mu=0, sigma=_COEF_SD)
        concentration = declared(
            self._concentration, pm.LogNormal, mu=_LOG_CONCENTRATION, sigma=_CONCENTRATION_SD
        )
        logs = (coef @ self._terms.reshape(len(self._terms), -1)).reshape(self._shape)
        p = declared(
            self._variable, dirichlet_rows, a=concentration * pm.math.softmax(logs, axis=1)
        )
        self._observe(p, observations)
        return p

    def to_named(self, gammas: Array) -> dict[str, Array]:
        smooth = {
            self._coef: gammas[:, self._size : -1],
            self._concentration: np.exp(gammas[:, -1]),
        }
        return super().to_named(gammas) | smooth

    def from_named(self, draws: Mapping[str, Array]) -> Array:
        roots = np.sqrt(draws[self._variable]).reshape(-1, self._size)
        return np.c_[roots, draws[self._coef], np.log(draws[self._concentration])]

    @cached_property
    def dims(self) -> dict[str, dict[str, list[str]]]:  # type: ignore[override]
        smooth = {self._coef: {f"{self.name}_term": self._labels}, self._concentration: {}}
        return self._table_dims() | smooth
