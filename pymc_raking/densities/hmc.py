"""Hamiltonian Monte Carlo for a posterior that is nearly normal.

Under a normal posterior the motion is a rotation, and a quarter turn gives an independent draw. So
each step rotates exactly and is kicked only by what is not normal (split HMC: Shahbaba, Lan,
Johnson and Neal, 2014), and Metropolis's rule keeps the exact posterior. The normal starts as
Laplace's approximation. Many short chains move together, so that NumPy works on whole arrays and
nothing is compiled.
"""

from collections.abc import Callable, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.densities.factor import LogPosterior

_NEWTON_STEPS = 30
#: The step of a finite difference, in sds so that rounding cannot hide the curvature.
_DIFFERENCE = 0.01
#: The most that refitting may multiply or divide a variance by.
_LARGEST_CHANGE = 1e4


class Normal(NamedTuple):
    """The distribution of ``centre + noise @ root``."""

    centre: Array
    root: Array

    def standardised(self, points: Array) -> Array:
        return np.linalg.solve(self.root.T, (points - self.centre).T).T

    def refitted(self, points: Array, gradients: Array) -> "Normal":
        """The normal whose gradients at these draws are nearest; exact if the posterior is one."""
        noise, slopes = self.standardised(points), gradients @ self.root.T
        noise_cov, slope_cov = (np.atleast_2d(np.cov(x.T)) for x in (noise, slopes))
        half, inverse_half = matrix_power(slope_cov, 0.5), matrix_power(slope_cov, -0.5)
        cov = inverse_half @ matrix_power(half @ noise_cov @ half, 0.5) @ inverse_half
        variances = np.linalg.eigvalsh(cov)
        if not (variances[0] > 1 / _LARGEST_CHANGE and variances[-1] < _LARGEST_CHANGE):
            return self  # or a chain could never move along some direction again
        centre = noise.mean(axis=0) + slopes.mean(axis=0) @ cov
        return Normal(self.centre + centre @ self.root, matrix_power(cov, 0.5) @ self.root)


def laplace(log_posterior: LogPosterior, start: Array, steps: int = _NEWTON_STEPS) -> Normal | None:
    """Laplace's approximation at the mode that Newton's method finds, or `None`."""
    centre, root = start, np.diag(1e-4 * (1 + np.abs(start)))
    lengths = 0.5 ** np.arange(12)[:, None]
    for _ in range(steps):
        shifts = np.vstack([0 * centre, _DIFFERENCE * root, -_DIFFERENCE * root])
        gradients = log_posterior(centre + shifts)[1]
        above, below = np.split(gradients[1:] @ root.T, 2)
        curvature = (below - above) / (2 * _DIFFERENCE)
        if not (np.isfinite(curvature).all() and (diagonal := np.diag(curvature)).all()):
            return None
        scale = np.sqrt(np.abs(diagonal))
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(scale, scale))
        root = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-10))).T / scale @ root
        slope = root @ gradients[0]
        if values[0] > 0.5 and slope @ slope < 0.01:
            return Normal(centre, root)
        trials = centre + lengths * (slope @ root)
        centre = trials[np.nan_to_num(log_posterior(trials)[0], nan=-np.inf).argmax()]
    return None


_CHAINS = 32
#: Draws in each chain that the diagnostics need, however few are asked for.
_SHORTEST = 40
#: Steps in a quarter turn. Tuning climbs these until enough proposals are accepted.
_STEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_ACCEPTANCE = 0.85
#: How far draws may be thinned to reach the wanted efficiency, and the efficiency below which that
#: is hopeless.
_MOST_THINNING, _HOPELESS = 5, 0.05
#: PyMC's limit on the error in energy.
_DIVERGENCE = 1000


class Run(NamedTuple):
    """Draws, with statistics under PyMC's names."""

    points: Array
    gradients: Array
    lp: Array
    energy: Array
    acceptance_rate: Array
    diverging: Array
    n_steps: Array


def sample_nearly_normal(
    log_posterior: LogPosterior,
    start: Array,
    count: int,
    rng: np.random.Generator,
    advance: Callable[[float], None] = lambda share: None,
) -> Run | None:
    """`count` draws, chain after chain, or `None` if the diagnostics are poor.

    `advance` is told of each share of the work that is done.
    """
    with np.errstate(all="ignore"):
        normal = (
            laplace(log_posterior, start) if len(start) <= thresholds.MOST_HMC_PARAMETERS else None
        )
        if normal is None:
            return None
        chains, length = _Chains(log_posterior, normal, rng), max(ceil(count / _CHAINS), _SHORTEST)
        for report in (advance, lambda share: None):  # after a divergence, once more in finer steps
            if not chains.tune():
                return None
            runs = [chains.run(length, report)]
            # An empty cell leaves a coefficient a long tail, which takes several turns to cross.
            while not runs[-1].diverging.any():
                run = _thinned(runs)
                efficiency = _efficiency(run.points)
                if efficiency >= thresholds.HMC_EFFICIENCY:
                    return Run(*(x.reshape(-1, *x.shape[2:])[:count] for x in run))
                if len(runs) == _MOST_THINNING or not efficiency >= _HOPELESS:
                    if run.n_steps.max() > 1:
                        return None
                    break  # single steps can leave one chain stuck in a tail
                runs.append(chains.run(length))
            chains.refine()
    return None


def _thinned(runs: Sequence[Run]) -> Run:
    """Consecutive runs as one of the same length."""
    return Run(*(np.hstack(field)[:, :: len(runs)] for field in zip(*runs, strict=True)))


def _efficiency(points: Array) -> float:
    """The least bulk or tail effective sample size, over the number of draws."""
    import arviz as az

    draws = xr.Dataset({"x": (("chain", "draw", "parameter"), points)})
    sizes = az.ess(draws, method="bulk"), az.ess(draws, method="tail", prob=(0.05, 0.95))
    return float(np.min([size["x"].values for size in sizes])) / points[..., 0].size


class _State(NamedTuple):
    #: The points, standardised by the normal.
    noise: Array
    points: Array
    logp: Array
    gradients: Array

    def energy(self, momentum: Array) -> Array:
        return (momentum**2).sum(axis=1) / 2 - self.logp

    def excess_force(self, root: Array) -> Array:
        """The posterior's gradient less the normal's, on the scale of `noise`."""
        return self.gradients @ root.T + self.noise


class _Chains:
    """The chains, which share one normal approximation and one number of steps."""

    def __init__(
        self, log_posterior: LogPosterior, normal: Normal, rng: np.random.Generator
    ) -> None:
        self._log_posterior, self._normal, self._rng = log_posterior, normal, rng
        self._points, self._steps = np.tile(normal.centre, (_CHAINS, 1)), _STEPS[0]

    def tune(self) -> bool:
        """Improve the normal and find a number of steps, if any serves. This is the burn-in too."""
        length = max(10, self._points.shape[1] // 4)
        run = self.run(length)
        for self._steps in [x for x in _STEPS if x >= self._steps]:
            if run.acceptance_rate.mean() > 0.3:  # or else the draws have hardly moved
                self._normal = self._normal.refitted(
                    np.concatenate(run.points), np.concatenate(run.gradients)
                )
            run = self.run(length)
            if run.acceptance_rate.mean() >= _ACCEPTANCE and not run.diverging.any():
                return True
        return False

    def refine(self) -> None:
        self._steps *= 2

    def run(self, length: int, advance: Callable[[float], None] = lambda share: None) -> Run:
        """Draws from every chain, with axes (chain, draw)."""
        points, records = self._points, []
        state = _State(self._normal.standardised(points), points, *self._log_posterior(points))
        for _ in range(length):
            momentum = self._rng.standard_normal(size=(_CHAINS, points.shape[1]))
            before = state.energy(momentum)
            proposal, after = self._turn(state, momentum)
            diverging = ~(np.abs(after - before) < _DIVERGENCE)
            chance = np.where(diverging, 0, np.exp(np.minimum(before - after, 0)))
            moves = self._rng.random(_CHAINS) < chance
            pairs = zip(proposal, state, strict=True)
            state = _State(*(np.where(moves, new.T, old.T).T for new, old in pairs))
            energy, steps = np.where(moves, after, before), np.full(_CHAINS, self._steps)
            records.append(
                Run(state.points, state.gradients, state.logp, energy, chance, diverging, steps)
            )
            advance(1 / length)
        self._points = state.points
        return Run(*(np.stack(field, axis=1) for field in zip(*records, strict=True)))

    def _turn(self, state: _State, momentum: Array) -> tuple[_State, Array]:
        """One proposal, of about a quarter turn: the state at its end, and the energy there."""
        centre, root = self._normal
        angle = np.pi / 2 * self._rng.uniform(0.8, 1.2, (_CHAINS, 1)) / self._steps
        cos, sin = np.cos(angle), np.sin(angle)
        for _ in range(self._steps):
            momentum = momentum + angle / 2 * state.excess_force(root)
            noise, momentum = cos * state.noise + sin * momentum, cos * momentum - sin * state.noise
            points = centre + noise @ root
            state = _State(noise, points, *self._log_posterior(points))
            momentum += angle / 2 * state.excess_force(root)
        return state, state.energy(momentum)
