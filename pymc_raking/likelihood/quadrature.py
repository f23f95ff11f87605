"""Adaptive Gauss-Hermite quadrature of all persons' effects at once.

For each person, and each state of their discrete effects, a normal distribution is fitted to the
joint density f of the data and the continuous effects b. With its centre m and root R,

    integral of f(b) = det(R) * sum(weight[q] * f(m + R @ z[q]) / phi(z[q])),

where z are the standard normal's nodes (Liu and Pierce, 1994; Pinheiro and Bates, 1995). That is
exact for a normal outcome, however precise. The fit takes values of f alone, an sd apart, so it
needs no derivative of the user's model.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_raking.common.arrays import Array

#: The log of f, from effects of shape (batch, persons, dims) and states that broadcast with
#: (batch, persons). The result has that shape.
LogJoint = Callable[[Array, Array], Array]

_ROUNDS = 60
#: In one round a centre moves by at most so many sds, and an sd grows by at most that factor.
_REACH = 4
#: Metropolis steps that take a draw from the fitted normal to the person's own posterior.
_METROPOLIS_STEPS = 3


class Normals(NamedTuple):
    """The fitted distributions. Each array's first axes are (states, persons)."""

    centres: Array
    roots: Array
    log_determinants: Array
    #: Laplace's approximation of the log integral.
    log_masses: Array

    @classmethod
    def standard(cls, states: int, persons: int, dims: int) -> "Normals":
        zeros = np.zeros((states, persons))
        roots = np.broadcast_to(np.eye(dims), (*zeros.shape, dims, dims))
        return cls(np.zeros((*zeros.shape, dims)), roots, zeros, zeros)

    def at(self, standard: Array) -> tuple[Array, Array]:
        """The effects and the states at some standard points, in one batch, state after state."""
        states, persons, dims = self.centres.shape
        moves = np.moveaxis(np.tensordot(self.roots, standard, (-1, -1)), -1, 1)
        effects = (self.centres[:, None] + moves).reshape(states * len(standard), persons, dims)
        return effects, np.arange(states).repeat(len(standard))[:, None]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...jk,...k->...j", matrices, vectors)


def adapted(log_joint: LogJoint, normals: Normals) -> Normals:
    """Newton's method from these `normals`, on quadratics through a few values of f."""
    states, persons, dims = normals.centres.shape
    axes, pairs = np.eye(dims), list(combinations(range(dims), 2))
    stencil = np.vstack([np.zeros(dims), axes, -axes, *(axes[j] + axes[k] for j, k in pairs)])
    for count in range(_ROUNDS if dims else 0):
        values = log_joint(*normals.at(stencil)).reshape(states, -1, persons).swapaxes(1, 2)
        possible, usable = np.isfinite(values[..., 0]), np.asarray(np.isfinite(values).all(axis=-1))
        falls = np.where(usable[..., None], values[..., :1] - values[..., 1:], 0)
        above, below = falls[..., :dims], falls[..., dims : 2 * dims]
        # Where f vanishes an sd away, the sd shrinks. Where it does at the centre, nothing moves.
        walls = np.where(usable, 0, np.where(possible, _REACH**2, 1))
        curvature = (above + below + walls[..., None])[..., None] * axes
        for position, (j, k) in enumerate(pairs, 2 * dims):
            mixed = falls[..., position] - above[..., j] - above[..., k]
            curvature[..., j, k] = curvature[..., k, j] = mixed
        sds, root = _inverse_root(curvature)
        slope = _times(root, (below - above) / 2)
        step = _times(root, slope)
        length = np.sqrt((step**2).sum(axis=-1))
        # Far from the mode the quadratic says little, so the sds are kept for the next round.
        far = length > _REACH
        step *= (_REACH / np.maximum(length, _REACH) * (1 if count < 8 else 0.5))[..., None]
        root[far], sds[far] = axes, 1
        log_determinants = normals.log_determinants + np.log(sds).sum(axis=-1)
        normals = Normals(
            normals.centres + _times(normals.roots, step),
            np.einsum("...ij,...jk->...ik", normals.roots, root),
            log_determinants,
            values[..., 0] + (slope**2).sum(axis=-1) / 2 + log_determinants,
        )
        if length.max() < 1 and np.abs(np.log(sds)).max() < 0.5:
            break
    return normals


def _inverse_root(curvature: Array) -> tuple[Array, Array]:
    """The symmetric roots of the inverses, and their eigenvalues, which are at most `_REACH`."""
    if curvature.shape[-1] == 1:  # a batch of `eigh` would take as long as f itself
        root = np.maximum(curvature, _REACH**-2) ** -0.5
        return root[..., 0].copy(), root
    values, vectors = np.linalg.eigh(curvature)
    sds = np.maximum(values, _REACH**-2) ** -0.5
    return sds, np.einsum("...ij,...j,...kj->...ik", vectors, sds, vectors)


@cache
def _rule(order: int, dims: int) -> tuple[Array, Array]:
    """The product rule's nodes, and the logs of their weights over the normal density."""
    nodes, weights = hermegauss(order)
    which = np.array(list(product(range(order), repeat=dims)), int)
    return nodes[which], (np.log(weights) + nodes**2 / 2)[which].sum(axis=1)


class Integral(NamedTuple):
    """Each person's log integral, and the nodes with their shares of it."""

    logs: Array
    effects: Array
    states: Array
    shares: Array


def integrate(log_joint: LogJoint, normals: Normals, order: int) -> Integral:
    """The integral on `order` nodes for each continuous effect, summed over the states."""
    nodes, log_weights = _rule(order, normals.centres.shape[-1])
    effects, states = normals.at(nodes)
    log_volumes = normals.log_determinants[:, None] + log_weights[:, None]
    terms = np.fmax(log_joint(effects, states), -np.inf) + np.concatenate(log_volumes)
    largest = terms.max(axis=0)
    shares = np.exp(terms - largest)
    totals = shares.sum(axis=0)
    logs = np.where(np.isfinite(largest), largest + np.log(totals), -np.inf)
    return Integral(logs, effects, states, shares / totals)


def draw_effects(
    log_joint: LogJoint, normals: Normals, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One draw of each person's effects and state, given their data.

    The fitted normals are the proposals of an independence sampler. They are exact for a normal
    outcome, and for states alone.
    """
    count, persons, dims = normals.centres.shape
    log_masses = normals.log_masses if dims else log_joint(*normals.at(np.zeros((1, 0))))
    log_masses = np.fmax(log_masses, -np.inf)
    steps, everyone = 1 + _METROPOLIS_STEPS if dims else 1, np.arange(persons)
    states = (log_masses + rng.gumbel(size=(steps, count, persons))).argmax(axis=1)
    noise = rng.standard_normal((steps, persons, dims))
    effects = normals.centres[states, everyone] + _times(normals.roots[states, everyone], noise)
    kept = np.zeros(persons, int)
    if dims:
        scales = (log_masses - normals.log_determinants)[states, everyone]
        ratios = np.fmax(log_joint(effects, states), -np.inf) - scales + (noise**2).sum(axis=2) / 2
        for step in range(1, steps):
            moves = ratios[step] + rng.exponential(size=persons) > ratios[kept, everyone]
            kept = np.where(moves, step, kept)
    return effects[kept, everyone], states[kept, everyone]
