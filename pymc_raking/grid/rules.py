"""Integration rules in standard units, and the maps from those to a variable's support."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri, roots_hermitenorm

from pymc_raking.common.arrays import Array
from pymc_raking.densities.factor import Support

#: Gauss-Hermite nodes are best when few; beyond this they waste themselves on the tails.
_MOST_HERMITE_NODES = 24
_PROPOSAL_SD = 1.25


class Rule(NamedTuple):
    nodes: Array
    log_weight: Array
    #: The distance between neighbouring nodes near the centre.
    spacing: float


@cache
def quadrature(size: int, heavy: bool, stretch: bool) -> Rule:
    """A rule on the line. Its range grows with its size, so refining reveals truncation too."""
    if size <= _MOST_HERMITE_NODES:
        nodes, weights = roots_hermitenorm(size)
        return Rule(nodes, np.log(weights) + nodes**2 / 2, np.pi / np.sqrt(size))
    reach = 2 * size**0.3 if stretch else 5 + np.log2(size) * (1 if heavy else 0.5)
    even, spacing = np.linspace(-reach, reach, size, retstep=True)
    if stretch:
        return Rule(
            3 * np.sinh(even / 3), np.log(spacing * np.cosh(even / 3)), 1.2 * float(spacing)
        )
    return Rule(even, np.full(size, np.log(spacing)), float(spacing))


def scattered(size: int, dimensions: int, sobol: bool, rng: np.random.Generator) -> Rule:
    """Importance points from a slightly wide normal; `nodes` has shape (dimensions, size)."""
    if sobol:
        from scipy.stats import qmc

        engine = qmc.Sobol(dimensions, rng=rng)
        normal = ndtri(engine.random_base2(int(np.ceil(np.log2(size))))[:size].T + 2.0**-32)
    else:
        normal = rng.standard_normal((dimensions, size))
    log_proposal = -(normal**2).sum(axis=0) / 2 - dimensions * np.log(
        _PROPOSAL_SD * np.sqrt(2 * np.pi)
    )
    return Rule(_PROPOSAL_SD * normal, -log_proposal - np.log(size), 3 / size ** (1 / 3))


def reaching_bounds(standard: Array, support: Support) -> tuple[Array, Array | float]:
    """Stretch the nodes towards abrupt bounds; also returns the log of the stretch's derivative.

    On the line, such a density has a tail that falls only exponentially.
    """
    two_sided = np.isfinite(support.lower) and np.isfinite(support.upper)
    ways = [1 if two_sided and bound == support.upper else -1 for bound in support.abrupt]
    pulls = {way: np.exp(way * standard / 2 - 1) for way in ways}
    stretched = standard + sum(way * pull for way, pull in pulls.items())
    return stretched, np.log1p(sum(pulls.values()) / 2)


def to_line(values: Array, support: Support) -> Array:
    """Map a support onto the whole line."""
    lower, upper = support.lower, support.upper
    if np.isinf(lower) and np.isinf(upper):
        return values
    if np.isfinite(lower) and np.isfinite(upper):
        return logit(np.clip((values - lower) / (upper - lower), 1e-6, 1 - 1e-6))
    distance = values - lower if np.isfinite(lower) else upper - values
    return np.log(np.where(distance > 0, distance, distance[distance > 0].min(initial=1.0)))


def from_line(line: Array, support: Support) -> tuple[Array, Array | float]:
    """The inverse of `to_line`, and the logarithm of its derivative."""
    lower, upper = support.lower, support.upper
    if np.isinf(lower) and np.isinf(upper):
        return line, 0.0
    if np.isfinite(lower) and np.isfinite(upper):
        share = expit(np.clip(line, -30, 30))
        slope = np.log(upper - lower) - np.logaddexp(0, line) - np.logaddexp(0, -line)
        return lower + (upper - lower) * share, slope
    # A node must not round to the bound, where the density may be a point mass or infinite.
    least = 4 * np.spacing(abs(lower if np.isfinite(lower) else upper))
    distance = np.maximum(np.exp(np.clip(line, -150, 150)), least)
    return (lower + distance if np.isfinite(lower) else upper - distance), line
