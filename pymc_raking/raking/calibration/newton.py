"""Newton's method for one calibration. The same code runs in NumPy and, in the Op, under Numba.

The masses are ``weights * exp(terms @ coefficients)`` over their total. The coefficients minimise
the convex ``log E[exp((terms - target) @ coefficients)] + penalty @ coefficients**2 / 2``.
"""

import numpy as np
from numba.extending import register_jitable

from pymc_raking.common.arrays import Array
from pymc_raking.raking.kernels import status

#: Curvature below this, for standardised terms, marks a combination of them that is constant.
_FLAT = 1e-13
_FLOAT32_ROUNDING = 2e-7
_HALVINGS = 60
#: Respondents at a time, so that temporary arrays stay in cache.
_BLOCK = 8192


@register_jitable
def _tilt(gaps: Array, log_weight: Array, ridge: Array, point: Array) -> tuple[Array, float]:
    """The masses and the objective at a point."""
    logs = log_weight + point @ gaps
    peak = logs.max()
    masses = np.exp(logs - peak)
    total = masses.sum()
    return masses / total, peak + np.log(total) + (ridge * point**2).sum() / 2


@register_jitable
def _curvature(gaps: Array, masses: Array, ridge: Array) -> tuple[Array, Array]:
    """The Hessian's eigenvalues and eigenvectors."""
    means, roots, hessian = (gaps @ masses).reshape((-1, 1)), np.sqrt(masses), np.diag(ridge)
    for start in range(0, len(masses), _BLOCK):
        centred = gaps[:, start : start + _BLOCK] - means
        centred *= roots[start : start + _BLOCK]
        hessian += centred @ centred.T
    values, vectors = np.linalg.eigh(hessian)
    return values, vectors


@register_jitable
def _fault(terms: Array, weights: Array, target: Array, penalty: Array) -> int:
    if not np.isfinite(terms).all():
        return status.BAD_TERMS
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        return status.BAD_WEIGHTS
    if not np.isfinite(target).all():
        return status.BAD_TARGET
    if not (np.isfinite(penalty).all() and penalty.min() >= 0):
        return status.BAD_PENALTY
    return status.OK


def solve(
    terms: Array,
    weights: Array,
    target: Array,
    penalty: Array,
    tol: float,
    max_iter: int,
    report: Array,
) -> tuple[Array, Array]:
    """The coefficients and the Hessian's generalised inverse. Both are NaN after a failure."""
    size = len(target)
    failed = np.full(size, np.nan), np.full((size, size), np.nan)
    report[status.STATUS] = _fault(terms, weights, target, penalty)
    if report[status.STATUS] != status.OK:
        return failed
    used = np.flatnonzero(weights)
    if len(used) < len(weights):
        terms = terms[used]
    shares = weights[used] / weights.max()
    shares /= shares.sum()
    log_weight, gaps, per_unit = np.log(shares), np.empty((size, len(used))), np.empty(size)
    for term in range(size):  # a row for each, since long loops are the quickest
        gap = terms[:, term] - target[term]
        scale = np.sqrt(shares @ gap**2)
        # A constant term that meets its target up to rounding takes no part.
        per_unit[term] = 1 / max(scale, 1e-300) if scale > 1e-14 * abs(target[term]) else 0.0
        gaps[term] = gap * per_unit[term]
    ridge, point = penalty * per_unit**2, np.zeros(size)
    rounding = _FLOAT32_ROUNDING * np.abs(target) * per_unit
    masses, objective = _tilt(gaps, log_weight, ridge, point)
    report[status.STATUS] = status.MOMENTS_NOT_CONVERGED
    for iteration in range(max_iter + 1):
        gradient = gaps @ masses + ridge * point
        values, vectors = _curvature(gaps, masses, ridge)
        # A combination that is constant, as the total of shares is, may be off by rounding.
        slopes, allowed = gradient @ vectors, rounding @ np.abs(vectors)
        slopes *= (values > _FLAT) | (np.abs(slopes) > allowed)
        report[status.PASSES], report[status.ERROR] = iteration, np.abs(vectors @ slopes).max()
        if report[status.ERROR] <= tol:
            report[status.STATUS] = status.OK
            root = vectors * np.sqrt((values > _FLAT) / np.maximum(values, _FLAT))
            return point * per_unit, root @ root.T * np.outer(per_unit, per_unit)
        step = vectors @ (slopes * (np.abs(slopes) > 1e-3 * tol) / np.maximum(values, _FLAT))
        for _ in range(_HALVINGS):
            masses, lowered = _tilt(gaps, log_weight, ridge, point - step)
            if lowered <= objective - 0.1 * (gradient @ step) + 1e-13:
                break
            step /= 2
        point, objective = point - step, lowered
        # If a combination of the exact terms is below its target in every row, so is any mean.
        exact = point * (ridge == 0)
        if (exact @ gaps).max() < -np.abs(exact) @ (rounding + tol):
            report[status.STATUS] = status.OUT_OF_REACH
            break
    return failed
