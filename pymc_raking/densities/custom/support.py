"""Read a continuous column's bounds and point masses off its log density."""

from collections.abc import Callable

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.densities.factor import Support

#: Takes values of the column. Returns a row for each of some respondents and parameters.
LogDensity = Callable[[Array], Array]

_MOST_HEAPS = 20
_BISECTIONS = 70


def probe_support(values: Array, log_density: LogDensity) -> Support:
    """`values` are those in the data."""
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
    """Small, but beyond what `isclose` takes for equal."""
    return max(min(2e-8, 1e-3 * width), 1e-9 * width, min(3e-5 * abs(value), 1e-3 * width))


def _jumps_at(value: float, width: float, log_density: LogDensity) -> bool:
    """At a point mass PyMC returns a probability, which the density on neither side approaches."""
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
