"""A place to start from for a user's moment conditions, when the given one is poor."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.estimands.roots import Roots

_RANDOM_STARTS, _TRIED = 200, 6
#: The conditions' spread changes on the way to the root, so they are whitened this many times.
_ROUNDS, _STEPS = 5, 30
#: Conditions whose means are within this share of their spread are near a root.
_NEAR = 0.01


class StartSearch:
    """On one set of respondents. `by_row` gives the conditions at a theta, a row for each."""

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
        """Plain values, then the most promising of many orders of magnitude."""
        rng, ones = np.random.default_rng(0), np.ones(len(start))
        yield from (x for x in (0 * ones, ones, ones / 10) if not np.array_equal(x, start))
        shape = _RANDOM_STARTS, len(start)
        spread = rng.choice([-1, 0, 1], shape, p=[0.2, 0.1, 0.7]) * 10 ** rng.uniform(-6, 6, shape)
        yield from sorted(spread, key=self._distance)[:_TRIED]

    def _whitening(self, values: Array) -> Array | None:
        """Makes the conditions uncorrelated and of one size, whatever the data's units."""
        size = np.sqrt(self._mass @ values**2)
        if not (np.isfinite(size).all() and size.all()):
            return None
        values = values / size
        products = (values.T * self._mass) @ values
        return matrix_power(products + 1e-8 * np.eye(len(size)), -0.5) / size

    def _distance(self, theta: Array) -> float:
        """From zero at a root to one, where every row fails the conditions alike."""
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
