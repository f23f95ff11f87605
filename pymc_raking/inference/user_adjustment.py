"""Move a user's draws from one design effect to each parameter's own, with the priors honoured.

Take coordinates x in which the sampled likelihood has the precision one, and the draws the mean
zero. Let the prior have the precision P and the slope g there, and let the data's real variance be
V. Then the draws have the variance ``inv(I + P)``, and Bayes' rule gives::

    variance = V @ inv(I + P @ V)
    mean = inv(I + V @ P) @ (V - I) @ g

That is exact for normal priors. For flat ones it is the sandwich. P and g come from the prior's
gradient at the draws, by Stein's identity, so a flat prior adds no Monte Carlo noise to them.
"""

from functools import partial

import numpy as np

from pymc_raking.common.arrays import Array, matrix_power
from pymc_raking.inference.user_design_effects import DesignEffects
from pymc_raking.likelihood.expansion import slopes, totals
from pymc_raking.likelihood.user_model import UserModel

#: A transform counts as half bent if the parameter's sd is this, as on the scale of logs.
_BENT = 0.3


def adjusted(
    model: UserModel, effects: DesignEffects, points: Array, own: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The moved points, and each one's change of the weights along `effects.weight_basis`.

    `own` are the totals under `effects.columns` at the `points`.
    """
    size, unit = own.shape[1], np.sqrt(effects.mean)
    x, identity = (own - own.mean(axis=0)) / unit, np.eye(size)
    gradients = model.prior(points)[1]
    directions = _directions(model, effects, points, gradients)
    along = gradients @ directions.T
    slope, precision = along.mean(axis=0), -np.linalg.lstsq(x, along)[0]
    precision = matrix_power((precision + precision.T) / 2, 1)
    centred = own.mean(axis=0) - effects.maximum
    slope, precision = _at_bounds(
        x, centred / unit, directions[:, model.is_transformed], slope, precision
    )

    variance = effects.variance[:size, :size] / effects.mean
    shrinkage = np.linalg.inv(identity + variance @ precision)
    root, inverse_root = (matrix_power(identity + precision, k) for k in (0.5, -0.5))
    stretch = root @ matrix_power(root @ shrinkage @ variance @ root, 0.5) @ inverse_root
    moved = x @ stretch + shrinkage @ (variance - identity) @ slope
    errors = unit * (-slope - moved)
    return points + (moved - x) @ directions, -_given(effects.variance, errors, rng)


def _at_bounds(
    x: Array, pull: Array, bounded: Array, slope: Array, precision: Array
) -> tuple[Array, Array]:
    """g and P, taken from the draws' own mean and variance along the ways in which a bound acts.

    There the transform bends x, and Stein's identity fails. `pull` is the draws' distance from the
    maximum, and `bounded` has the moves of the transformed entries for a unit of each x.
    """
    axes, widths, _ = np.linalg.svd(bounded, full_matrices=False)
    trusted = axes * widths / np.hypot(widths, _BENT)
    observed = (x @ axes).T @ (x @ axes) / len(x)
    implied = axes.T @ np.linalg.solve(np.eye(len(slope)) + precision, axes)
    lacking = matrix_power(observed, -1) - matrix_power(implied, -1)
    return (
        slope + trusted @ trusted.T @ (pull - slope),
        matrix_power(precision + trusted @ lacking @ trusted.T, 1),
    )


def _directions(model: UserModel, effects: DesignEffects, points: Array, gradients: Array) -> Array:
    """For each x, the way to move a point by one unit of it that disturbs the prior least.

    In a centred hierarchy, that moves the groups' mean together with their effects.
    """
    spread = points.std(axis=0)
    allowed = (
        effects.directions / np.linalg.norm(effects.directions / (spread + 1e-300), axis=1)[:, None]
    )
    along = gradients @ allowed.T
    cost = along.T @ along / len(points) + 1e-4 * np.eye(len(allowed))
    allowed = matrix_power(cost, -0.5, cutoff=0) @ allowed
    x = partial(totals, model, columns=effects.columns / np.sqrt(effects.mean))
    return np.linalg.pinv(slopes(x, points.mean(axis=0), allowed / 100) * 100, 1e-9).T @ allowed


def _given(variance: Array, first: Array, rng: np.random.Generator) -> Array:
    """Draws of the last entries of a centred normal vector, given draws of the `first`."""
    size = first.shape[1]
    regression = matrix_power(variance[:size, :size], -1, 1e-8) @ variance[:size, size:]
    left = variance[size:, size:] - variance[size:, :size] @ regression
    noise = rng.standard_normal((len(first), len(left)))
    return first @ regression + noise @ matrix_power(left, 0.5)
