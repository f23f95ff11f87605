"""Many calibrations of the same terms at once, each near one whose solution is known.

Newton's steps come from conjugate gradients, preconditioned by the known solution's Hessian, so
all the work is in products of large matrices.
"""

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.raking.calibration.arrays import Solution, calibrated

_NEWTON_STEPS = 20
_CONJUGATE_STEPS = 12
#: The squared Newton decrement at which to stop: means are then within 1e-6 of their spread.
_SETTLED = 1e-12
#: No step multiplies a weight by more than the exponential of this.
_LONGEST_STEP = 3.0


def calibrate_nearby(
    terms: Array, weights: Array, targets: Array, penalty: Array, known: Solution
) -> Array:
    """Masses for each row of `weights` and `targets`; NaN without a solution.

    `terms` must be centred and of moderate scale.
    """
    results, unsettled = np.full(weights.shape, np.nan), np.isfinite(targets.sum(axis=1))
    active = np.flatnonzero(unsettled)
    coefficients = np.tile(known.coefficients, (len(active), 1))
    logs = terms @ known.coefficients
    masses = weights[active] * np.exp(logs - logs.max())
    rough = terms.astype(np.float32)  # a step need not be exact, and this halves its cost
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            masses /= masses.sum(axis=1, keepdims=True)
            means = masses @ terms
            gradient = means - targets[active] + penalty * coefficients
            decrement = ((gradient @ known.inverse_hessian) * gradient).sum(axis=1)
            done = decrement <= _SETTLED
            if done.any():
                # The decrement is blind to a target that the terms cannot move towards.
                met = done & (np.abs(gradient).max(axis=1) < 1e-4)
                results[active[met]], unsettled[active[met]] = masses[met], False
                state = (x[~done] for x in (active, coefficients, masses, means, gradient))
                active, coefficients, masses, means, gradient = state
            if not len(active):
                break
            step = _newton_step(
                rough, masses.astype(np.float32), means, penalty, gradient, known.inverse_hessian
            )
            logs = step @ terms.T
            length = _LONGEST_STEP / np.maximum(logs.max(axis=1, keepdims=True), _LONGEST_STEP)
            if length.min() < 1:
                logs *= length
            coefficients += length * step
            masses *= np.exp(logs, out=logs)
    for draw in np.flatnonzero(unsettled):
        results[draw] = calibrated(terms, weights[draw], targets[draw], penalty)
    return results


def _newton_step(
    terms: Array, masses: Array, means: Array, penalty: Array, gradient: Array, inverse: Array
) -> Array:
    """Each draw's step, solved more finely the nearer the draw is to its solution."""

    def dot(first: Array, second: Array) -> Array:
        return (first * second).sum(axis=1, keepdims=True)

    step, residual = np.zeros(gradient.shape), -gradient
    direction = residual @ inverse
    size = dot(residual, direction)
    enough = np.maximum(size * np.clip(size, 1e-8, 0.01), _SETTLED / 10)
    for _ in range(_CONJUGATE_STEPS):
        logs = direction.astype(terms.dtype) @ terms.T
        logs *= masses
        curved = logs @ terms - means * dot(means, direction) + penalty * direction
        length = np.where(size > enough, size / dot(direction, curved), 0)
        step, residual = step + length * direction, residual - length * curved
        previous, preconditioned = size, residual @ inverse
        size = dot(residual, preconditioned)
        if not (size > enough).any():
            break
        direction = preconditioned + size / previous * direction
    return step
