"""Normal approximations to a posterior, from its gradient."""

from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.densities.factor import LogPosterior

_NEWTON_STEPS = 30
#: In sds, so that rounding cannot hide the curvature.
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
        of_noise, of_slopes = (np.atleast_2d(np.cov(x.T)) for x in (noise, slopes))
        half, inverse_half = matrix_power(of_slopes, 0.5), matrix_power(of_slopes, -0.5)
        cov = inverse_half @ matrix_power(half @ of_noise @ half, 0.5) @ inverse_half
        variances = np.linalg.eigvalsh(cov)
        if not (variances[0] > 1 / _LARGEST_CHANGE and variances[-1] < _LARGEST_CHANGE):
            return self  # or a chain could never move along some direction again
        centre = noise.mean(axis=0) + slopes.mean(axis=0) @ cov
        return Normal(self.centre + centre @ self.root, matrix_power(cov, 0.5) @ self.root)


def laplace(log_posterior: LogPosterior, start: Array, steps: int = _NEWTON_STEPS) -> Normal | None:
    """At the mode that Newton's method finds, if it does."""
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
