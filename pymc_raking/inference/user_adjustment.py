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
from pymc_raking.results.intervals import between_variance

#: A transform counts as half bent if the parameter's sd is this, as on the scale of logs.
_BENT = 0.3


def adjusted(
    model: UserModel,
    effects: DesignEffects,
    points: Array,
    own: Array,
    imputed: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The moved points, and each one's change of the weights along `effects.weight_basis`.

    `own` are the totals under `effects.columns` at the `points`. `imputed` has the maximum in each
    imputation: a prior must meet the variance between them too, which their pooled draws then add.
    """
    size, unit = own.shape[1], np.sqrt(effects.mean)
    x, identity = (own - own.mean(axis=0)) / unit, np.eye(size)
    gradients = model.prior(points)[1]
    directions = _directions(model, effects, points, gradients)
    along = gradients @ directions.T
    slope, precision = along.mean(axis=0), -np.linalg.lstsq(x, along)[0]
    precision = matrix_power((precision + precision.T) / 2, 1)
    bounded = np.linalg.svd(directions[:, model.is_transformed], full_matrices=False)[:2]
    pull = (own.mean(axis=0) - effects.maximum) / unit
    slope, precision = _at_bounds(x, pull, *bounded, slope, precision)

    variance = effects.variance[:size, :size] / effects.mean
    between = between_variance(totals(model, imputed, effects.columns) / unit)
    shrinkage = np.linalg.inv(identity + (variance + between) @ precision)
    within = shrinkage @ (variance + between - between @ shrinkage.T)
    stretch = _stretch(identity + precision, within, bounded[0])
    moved = x @ stretch + shrinkage @ (variance + between - identity) @ slope
    errors = unit * (-slope - moved)
    return points + (moved - x) @ directions, -_given(effects.variance, errors, rng)


def _stretch(precision: Array, variance: Array, first: Array) -> Array:
    """The matrix that gives rows of this `precision` that `variance`, with little change.

    It mixes nothing else into the directions that come `first`, so a shape at a bound survives.
    """
    root, inverse_root = (matrix_power(precision, k) for k in (0.5, -0.5))
    basis, count = np.linalg.qr(np.c_[inverse_root @ first, root])[0], first.shape[1]
    wanted = basis.T @ root @ variance @ root @ basis
    triangle = np.array(np.linalg.qr(matrix_power(wanted, 0.5), "r"))
    triangle *= np.where(np.diag(triangle) < 0, -1, 1)[:, None]
    rest = triangle[count:, count:]
    rest[:] = matrix_power(rest.T @ rest, 0.5)
    return root @ basis @ triangle @ basis.T @ inverse_root


def _at_bounds(
    x: Array, pull: Array, axes: Array, widths: Array, slope: Array, precision: Array
) -> tuple[Array, Array]:
    """g and P, taken from the draws' own mean and variance along the ways in which a bound acts.

    There the transform bends x, and Stein's identity fails. `pull` is the draws' distance from the
    maximum. A unit of x along the `axes` moves the transformed entries by the `widths`.
    """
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
