"""A factor defined by a PyMC model that the user wrote.

The grid needs each continuous column's bounds and point masses, which a PyMC model does not state.
`probe_support` reads them off the log density.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor

from pymc_raking.common.arrays import Array, Points, Tensor, common_shape, flat, sum_to
from pymc_raking.common.running import building_graphs, built_once
from pymc_raking.densities.custom_graph import (
    Build,
    LikelihoodGraph,
    build_model,
    row_log_likelihood,
)
from pymc_raking.densities.factor import Observations, Support
from pymc_raking.densities.likelihood import NumericalFactor
from pymc_raking.errors import DataError
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Rows, each_unit
from pymc_raking.survey.sources import Source

#: Takes values of the column. Returns a row for each of some respondents and parameters.
LogDensity = Callable[[Array], Array]

_MOST_HEAPS = 20
_BISECTIONS = 70


def probe_support(values: Array, log_density: LogDensity) -> Support:
    """A column's support, found by probing its log density around the `values` in the data."""
    width = float(np.ptp(values))
    lower, upper = _edge(values.min(), -width, log_density), _edge(values.max(), width, log_density)
    distinct, counts = np.unique(values, return_counts=True)
    heaps = distinct[np.argsort(-counts)[:_MOST_HEAPS]]
    candidates = np.unique([*heaps, lower, upper, 0.0, distinct[0], distinct[-1]])
    atoms = [x for x in candidates[np.isfinite(candidates)] if _jumps_at(x, width, log_density)]
    # pm.DiracDelta also covers what is merely close to its value.
    seen = [x for x in atoms if x in distinct or x == 0]
    lower, upper = (
        next((x for x in seen if abs(x - edge) <= _step(x, width)), edge) for edge in (lower, upper)
    )
    atoms = [float(x) for x in atoms if x in seen or x in (lower, upper)]
    sides = ((lower, 1), (upper, -1))
    abrupt = [x for x, way in sides if np.isfinite(x) and _persists(x, way, width, log_density)]
    return Support(lower, upper, heavy=True, atoms=tuple(atoms), abrupt=tuple(abrupt))


def _edge(inside: float, outwards: float, log_density: LogDensity) -> float:
    """Where the density ends beyond the data, by bisection; infinite if it does not."""

    def possible(value: float) -> bool:
        return bool(np.isfinite(log_density(np.array([value]))).any())

    outside = inside + np.sign(outwards) * (5 * abs(outwards) + abs(inside))
    if possible(outside):
        return float(np.sign(outwards) * np.inf)
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if possible(middle) else (inside, middle)
    return 0.0 if abs(inside) < 1e-12 * abs(outwards) else float(inside)


def _step(value: float, width: float) -> float:
    """A step from a value that is small, but beyond what `isclose` takes for equal."""
    return max(min(2e-8, 1e-3 * width), 1e-9 * width, min(3e-5 * abs(value), 1e-3 * width))


def _jumps_at(value: float, width: float, log_density: LogDensity) -> bool:
    """Whether a value is a point mass: the log density on neither side approaches PyMC's there."""
    logs = log_density(value + _step(value, width) * np.array([0, -1, -2, 1, 2]))
    at, near, far = logs[:, :1], logs[:, 1::2], logs[:, 2::2]
    with np.errstate(invalid="ignore"):
        approaches = np.abs(at - near) <= 1e-3 + 2 * np.abs(near - far)
    approaches &= np.isfinite(near)
    return bool((np.isfinite(at[:, 0]) & ~approaches.any(axis=1)).any())


def _persists(edge: float, inwards: int, width: float, log_density: LogDensity) -> bool:
    """Whether the density falls more slowly than the root of the distance from a bound."""
    near, far = log_density(edge + inwards * _step(edge, width) * np.array([2, 8])).T
    with np.errstate(invalid="ignore"):
        return bool((far - near < np.log(2)).any())


_PROBED_ROWS = 5


@contextmanager
def _in_float64() -> Iterator[None]:
    """Build graphs in double precision, which maximum likelihood always needs.

    PyMC reads the precision from PyTensor's flags alone. Under the default they are not touched.
    """
    with building_graphs():
        usual = pytensor.config.floatX == "float64"
        with nullcontext() if usual else pytensor.config.change_flags(floatX="float64"):
            yield


class Prepared(NamedTuple):
    vectors: list[Array]
    shape: tuple[int, ...]


class UserFactor(NumericalFactor):
    """The user's density of the observed columns, given the others that the model reads."""

    normalised = False
    takes_counts = False  # it may keep a value for each respondent

    def __init__(
        self, source: Source, prefix: str, build: Build, scope: Mapping[str, Column], rows: Rows
    ) -> None:
        self._prefix, self._build, self._scope = prefix, build, scope
        # A constant that it takes from the data must be the same here as when it is sampled.
        units = each_unit(rows.count)
        values = {name: x[units] for name, x in rows.values.items()}
        with _in_float64():
            self._graph = graph = LikelihoodGraph(build, prefix, scope, values)
        responses = [response.column for held in graph.observed.values() for response in held]
        super().__init__(source, responses, [x for x in graph.columns if x not in responses], rows)
        self.estimate = graph.start
        self._require_independent_rows()
        self.maximise_from_any_start(graph.start, graph.labels)

    def _require_independent_rows(self) -> None:
        vectors, gamma = self.at_rows.vectors, self._graph.start[None] + 0.1
        whole = self._graph.log_density(gamma, *vectors)[0][0]
        some = np.argsort(vectors[0])[: len(vectors[0]) // 2 + 1]
        try:
            part = self._graph.log_density(gamma, *(vector[some] for vector in vectors))[0][0]
            independent = np.allclose(part, whole[some], equal_nan=True)
        except (ValueError, IndexError, AssertionError):
            independent = False
        if not independent:
            raise DataError(
                f"In the Custom model of {self}, a row's density depends on other rows, so it "
                "cannot be evaluated on a grid. Take every vector from `data`, and use constants "
                "in place of means or sds of the data, such as data['x'].eval().mean()."
            )

    def prepare(self, points: Points) -> Prepared:
        arrays = [points[column.name] for column in self._graph.columns]
        shape = common_shape(arrays)
        return Prepared([flat(array, shape) for array in arrays], shape)

    def log_density(self, gammas: Array, at: Prepared) -> Array:
        (values,) = self._graph.log_density(gammas, *at.vectors, rows=len(at.vectors[0]))
        return values.reshape(-1, *at.shape)

    def log_densities(self, gammas: Array, points: Points) -> dict[str, Array]:
        """Also by observed variable. Each column of a multivariate one gets the joint term."""
        vectors, found = self.prepare(points).vectors, {}
        by_variable = self._graph.log_densities(gammas, *vectors, rows=len(vectors[0]))
        for terms, (rv, responses) in zip(by_variable, self._graph.observed.items(), strict=True):
            found[rv.name] = terms
            by_row = terms.reshape(*terms.shape[:2], -1)
            by_column = np.broadcast_to(by_row, (*terms.shape[:2], len(responses)))
            found |= {x.column.name: by_column[..., j] for j, x in enumerate(responses)}
        return found

    def backward(self, gamma: Array, cotangents: Array, at: Prepared) -> Array:
        weights = sum_to(cotangents, at.shape).reshape(len(cotangents), -1)
        # Points outside the support carry no weight, and their gradient may be NaN.
        used = weights.any(axis=0)
        vectors = [vector[used] for vector in at.vectors]
        return np.array([self._graph.gradient(gamma, row[used], *vectors) for row in weights])

    def forward(self, gamma: Array, directions: Array, at: Prepared) -> Array:
        ones = np.ones(len(at.vectors[0]))
        values = [
            self._graph.along(gamma, direction, ones, *at.vectors) for direction in directions
        ]
        return np.reshape(values, (-1, *at.shape))

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        return self._graph.simulate(gamma, self.prepare(points).vectors, rng)

    def declare(self, observations: Observations) -> Tensor:
        root = pm.modelcontext(None).root
        before = len(root.observed_RVs)
        build_model(self._build, self._prefix, self._scope, observations.rows.values)
        if observations.weighted:
            terms = [pm.logp(rv, root.rvs_to_values[rv]) for rv in root.observed_RVs[before:]]
            observations.weigh(self.name, row_log_likelihood(terms), as_data=True)
        return self._graph.gamma_of(root)

    def symbolic_log_density(self, parameters: Tensor, at: Prepared) -> Tensor:
        return self._graph.symbolic(parameters, at.vectors).reshape(at.shape)

    def to_named(self, gammas: Array) -> dict[str, Array]:
        return dict(zip(self._graph.names, self._graph.constrain(gammas), strict=True))

    def from_named(self, draws: Mapping[str, Array]) -> Array:
        return self._graph.unconstrain(*(draws[name] for name in self._graph.names))[0]

    @built_once
    def supports(self) -> dict[str, Support]:  # type: ignore[override]
        found = {}
        for rv, responses in self._graph.observed.items():
            for column in (x.column for x in responses if not x.column.discrete):
                counts = rv.dtype.startswith("int")
                found[column.name] = (self._count_support if counts else self._probed)(column)
        return found

    def _count_support(self, column: Column) -> Support:
        values = self.rows.values[column.name]
        if (values != np.round(values)).any():
            raise DataError(f"{self} has fractions, but a count distribution. Choose another.")
        return Support(count=True)

    def _probed(self, column: Column) -> Support:
        values = self.rows.values[column.name]
        rows = np.argsort(values)[np.linspace(0, len(values) - 1, _PROBED_ROWS).astype(int)]
        points = {name: vector[rows, None] for name, vector in self.rows.values.items()}
        # Under one gamma a probability could equal the density beside it by chance.
        gammas = self.estimate + np.outer([0, 1], self.basis(self.estimate).sum(axis=1))

        def log_density(trial: Array) -> Array:
            at = self.prepare(points | {column.name: np.tile(trial, (len(rows), 1))})
            return self.log_density(gammas, at).reshape(-1, len(trial))

        return probe_support(values, log_density)
