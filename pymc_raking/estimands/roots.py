"""Moment conditions that have no closed form, and are solved numerically.

`Roots` solves a `System` of equations ``g(theta, masses) = 0``. By the implicit function theorem,
the root's derivative in the masses is ``-inv(dg / d theta) @ (dg / d masses)``. `StartSearch` finds
a place to start from for a user's conditions, when the given one is poor.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Protocol

import numpy as np

from pymc_raking.common.arrays import Array, Tensor, common_shape, flat, matrix_power, sum_to
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import Conditions
from pymc_raking.survey.leverage import EstimandLeverage

_NEWTON_STEPS = 30
#: The step of a numerical derivative, in sds of one person's influence.
_NUDGE = 1e-7


class System(Protocol):
    """Equations in theta. Each function takes theta, the cells' masses, and the cells' data."""

    @property
    def conditions(self) -> int: ...

    @property
    def value(self) -> Callable[..., Array]:
        """What is zero at the root, with one entry for each parameter."""

    @property
    def derivatives(self) -> Callable[..., tuple[Array, Array]]:
        """The derivatives of `value`, in theta and in the masses."""

    @property
    def residuals(self) -> Callable[..., Array]:
        """The conditions, whose sum of squares the root makes least."""

    @property
    def residual_jacobian(self) -> Callable[..., Array]: ...


class Roots(Conditions):
    """A `System` on cells. `data` has one array per input, with any columns on a last axis.

    The system's parameters are `transform`ed into theta, which keeps them well scaled.
    """

    def __init__(
        self,
        system: System,
        data: Sequence[Array],
        start: Array,
        transform: Array | None = None,
    ) -> None:
        self._system, self._start = system, start
        self._transform = np.eye(len(start)) if transform is None else transform
        self._shape = common_shape(x if x.ndim == 3 else x[..., 0] for x in data)
        self._data = [
            flat(x, self._shape)
            if x.ndim == 3
            else flat(x, (*self._shape, x.shape[3])).reshape(-1, x.shape[3])
            for x in data
        ]

    def _masses(self, joints: Array) -> Array:
        return sum_to(joints, self._shape).reshape(len(joints), -1)

    def _linearise(self, point: Array, mass: Array) -> tuple[Array, Array]:
        """The inverse Jacobian, and the root's derivative in the masses."""
        jacobian, by_mass = self._system.derivatives(point, mass, *self._data)
        balanced = jacobian / np.abs(jacobian).max(axis=0)
        balanced /= np.abs(balanced).max(axis=1, keepdims=True)
        if not np.linalg.cond(balanced) < 1e12:
            raise np.linalg.LinAlgError
        inverse = np.linalg.inv(jacobian)
        return inverse, -inverse @ by_mass

    def _polish(self, point: Array, mass: Array, inverse: Array, spread: Array) -> Array | None:
        """Newton steps with a fixed Jacobian; `None` unless they shrink to nothing."""
        previous = np.inf
        for _ in range(_NEWTON_STEPS):
            step = inverse @ self._system.value(point, mass, *self._data)
            point = point - step
            size = np.max(
                np.abs(step)
                / (1e-9 * np.minimum(spread, 1 + np.abs(point)) + 1e-14 * np.abs(point) + 1e-300)
            )
            if size <= 1:
                return point
            if not size < previous / 2:
                return None
            previous = size
        return None

    def _approach(self, point: Array, mass: Array, inverse: Array, spread: Array) -> Array:
        """Get near the root by Broyden's method, which is far cheaper than a new search."""
        value = self._system.value(point, mass, *self._data)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                step = -inverse @ value
                if not np.max(np.abs(step) / spread) > 1e-11:
                    break
                point, previous = point + step, value
                value = self._system.value(point, mass, *self._data)
                implied = inverse @ (value - previous)
                inverse = inverse + np.outer(step - implied, step @ inverse) / (step @ implied)
        return point

    def misfit(self, point: Array, mass: Array) -> float:
        return float(np.sum(self._system.residuals(point, mass, *self._data) ** 2))

    def descend(self, start: Array, mass: Array, combinations: Array, steps: int = 200) -> Array:
        """Minimise the squares of some combinations of the conditions, by Levenberg-Marquardt."""
        from scipy.optimize import least_squares

        system, arguments = self._system, (mass, *self._data)
        return least_squares(
            lambda point: combinations @ system.residuals(point, *arguments),
            start,
            lambda point: combinations @ system.residual_jacobian(point, *arguments),
            method="lm",
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-13,
            gtol=1e-13,
            max_nfev=steps,
        ).x

    def search(self, start: Array, mass: Array) -> tuple[Array, Array, Array] | None:
        """The root, with the inverse Jacobian and the influence's spread there."""
        if not np.isfinite(self._system.residuals(start, mass, *self._data)).all():
            raise DataError(
                "The moment conditions are not finite at the starting value. Pass start=, and if "
                "they need a variable to be positive, say so with density=Chain(log=[...])."
            )
        try:
            with np.errstate(all="ignore"):
                near = self.descend(start, mass, np.eye(self._system.conditions))
                inverse, influence = self._linearise(near, mass)
                spread = np.sqrt(influence**2 @ mass)
                root = self._polish(near, mass, inverse, spread)
        except (np.linalg.LinAlgError, ValueError):
            return None
        return None if root is None else (root, inverse, spread)

    def solve(self, joints: Array) -> Array:
        masses = self._masses(joints)
        roots = np.full((len(masses), len(self._start)), np.nan)
        usable = np.flatnonzero(np.isfinite(masses).all(axis=1))
        centre = self.search(self._start, masses[usable].mean(axis=0)) if len(usable) else None
        if centre:
            for k in usable:
                roots[k] = self._root_near(*centre, masses[k])
        return roots @ self._transform.T

    def _root_near(self, start: Array, inverse: Array, spread: Array, mass: Array) -> Array:
        """The root by the cheapest method that works, from that of other masses; or NaN."""
        root = self._polish(start, mass, inverse, spread)
        if root is None:
            near = self._approach(start, mass, inverse, spread)
            root = self._polish(near, mass, inverse, spread)
        if root is None and (found := self.search(start, mass)):
            root = found[0]
        return np.full(len(start), np.nan) if root is None else root

    @cached_property
    def _untransform(self) -> Array:
        return np.linalg.inv(self._transform)

    def influence(self, joint: Array, theta: Array) -> Array:
        slopes = self._linearise(self._untransform @ theta, self._masses(joint[None])[0])[1]
        return (self._transform @ slopes).reshape(-1, *self._shape)

    def jackknife(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandLeverage
    ) -> Array:
        point, mass = self._untransform @ theta, self._masses(joint[None])[0]
        inverse, at_root = self._linearise(point, mass)
        steps = _NUDGE * (np.sqrt(at_root**2 @ mass) + 0.01 * np.abs(point)) + 1e-100

        def columns() -> Iterator[tuple[Array, Array]]:
            """Each stayer's leverage, which is how fast its influence falls as the root moves."""
            for direction, step in zip(np.eye(len(point)), steps, strict=True):
                by_mass = self._system.derivatives(point + step * direction, mass, *self._data)[1]
                column = (at_root + inverse @ by_mass) / step
                yield direction, np.broadcast_to(column, (len(point), joint.size))

        return units.of_roots(moves @ self._untransform.T, columns) @ self._transform.T

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        from pymc_raking.graphs.ops import implicit_root  # it imports PyTensor

        start, masses = self._untransform @ theta, self._masses(reference[None])[0]
        inverse, influence = self._linearise(start, masses)
        spread = np.sqrt(influence**2 @ masses)
        return implicit_root(
            lambda mass: self._transform @ self._root_near(start, inverse, spread, mass),
            lambda mass, root: self._transform @ self._linearise(self._untransform @ root, mass)[1],
            joint.sum(axis=[k for k, size in enumerate(self._shape) if size == 1]),
            len(masses),
            theta,
        )


_RANDOM_STARTS, _TRIED = 200, 6
#: The conditions' spread changes on the way to the root, so they are whitened this many times.
_ROUNDS, _STEPS = 5, 30
#: Conditions whose means are within this share of their spread are near a root.
_NEAR = 0.01


class StartSearch:
    """Finds starting values on some respondents. `by_row` gives their conditions at a theta."""

    def __init__(self, roots: Roots, by_row: Callable[[Array], Array], mass: Array) -> None:
        self._roots, self._by_row, self._mass = roots, by_row, mass

    def solutions(self, start: Array, is_gmm: bool) -> list[Array]:
        """The root that `start` leads to. Failing that, those from others, the most positive first.

        A GMM objective can have a local minimum, so there the others are always tried.
        """
        with np.errstate(all="ignore"):
            first = self._root_from(start)
            if first is not None and not is_gmm:
                return [first]
            root_from = self._root_from if is_gmm else self._root_from_afar
            from_start = first if is_gmm else self._root_from_afar(start)
            tried = from_start, *map(root_from, self._other_starts(start))
            found = [x for x in tried if x is not None]
            # A root's mirror image may be one too, as where an sd enters squared.
            mirrors = (np.abs(x) for x in found[:1] if self._distance(np.abs(x)) < _NEAR)
            found += [x for x in map(self._root_from, mirrors) if x is not None]
        if is_gmm and found:
            misfit = np.array([self._roots.misfit(x, self._mass) for x in found])
            found = [found[k] for k in np.flatnonzero(misfit <= misfit.min() * (1 + 1e-6) + 1e-20)]
            if found[0] is first:
                return [first]
        distinct: list[Array] = []
        for root in found:
            if not any(np.allclose(root, x, rtol=1e-4, atol=1e-9) for x in distinct):
                distinct.append(root)
        return sorted(distinct, key=lambda root: np.sum(root < 0))

    def _other_starts(self, start: Array) -> Iterator[Array]:
        """Starts to try: plain values, then the most promising of many orders of magnitude."""
        rng, ones = np.random.default_rng(0), np.ones(len(start))
        yield from (x for x in (0 * ones, ones, ones / 10) if not np.array_equal(x, start))
        shape = _RANDOM_STARTS, len(start)
        spread = rng.choice([-1, 0, 1], shape, p=[0.2, 0.1, 0.7]) * 10 ** rng.uniform(-6, 6, shape)
        yield from sorted(spread, key=self._distance)[:_TRIED]

    def _whitening(self, values: Array) -> Array | None:
        """A matrix that makes the conditions uncorrelated and of one size, whatever the units."""
        size = np.sqrt(self._mass @ values**2)
        if not (np.isfinite(size).all() and size.all()):
            return None
        values = values / size
        products = (values.T * self._mass) @ values
        return matrix_power(products + 1e-8 * np.eye(len(size)), -0.5) / size

    def _distance(self, theta: Array) -> float:
        """How far theta is from a root: zero there, and one where all rows fail alike."""
        values = self._by_row(theta)
        if (whitening := self._whitening(values)) is None:
            return np.inf
        return float(np.linalg.norm(whitening @ (self._mass @ values)))

    def _root_from(self, start: Array) -> Array | None:
        found = np.isfinite(self._by_row(start)).all() and self._roots.search(start, self._mass)
        return found[0] if found else None

    def _root_from_afar(self, theta: Array) -> Array | None:
        with suppress(np.linalg.LinAlgError, ValueError):
            for _ in range(_ROUNDS):
                if (whitening := self._whitening(self._by_row(theta))) is None:
                    break
                theta = self._roots.descend(theta, self._mass, whitening, _STEPS)
                if self._distance(theta) < _NEAR:
                    return self._root_from(theta)
        return None
