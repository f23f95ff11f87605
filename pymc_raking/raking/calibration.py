"""The solvers of calibration, and its derivatives, on plain arrays.

The masses are ``weights * exp(terms @ b)`` over their total. The coefficients b minimise the convex
function::

    log(E[exp((terms - target) @ b)]) + penalty @ b**2 / 2

`solve` is Newton's method, in NumPy and under Numba alike. `calibrate_nearby` solves many problems
near a known one, by conjugate gradients in large matrix products. `forward` and `reverse` take the
namespace `xp` of their arrays: NumPy, PyTensor or JAX.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.special import softmax

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.raking import status
from pymc_raking.raking.batches import require_broadcast, require_stopping_rule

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
    """The status code for inputs that are not valid, or else OK."""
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


#: Axes of each argument after its batch axes: terms, weights, target and penalty.
CORE_NDIM = (2, 1, 1, 1)


@dataclass(frozen=True)
class Stopping:
    """When Newton's method stops."""

    tol: float = 1e-10
    max_iter: int = 100

    def __post_init__(self) -> None:
        require_stopping_rule(self.tol, self.max_iter)


class Coefficients(NamedTuple):
    """The solution of a calibration, and the solver's report."""

    coefficients: Array
    #: The derivative of the coefficients in the target.
    inverse_hessian: Array
    report: Array


def check_shapes(terms: Sequence[int | None], *vectors: Sequence[int | None]) -> None:
    """Refuse shapes that cannot fit; `None` is an unknown length."""
    if len(terms) < 2 or 0 in terms:
        raise DataError(
            f"terms must be a non-empty matrix or a batch of them, not of shape {terms}."
        )
    rows, columns = (terms[-2], "rows"), (terms[-1], "columns")
    needs = {"weights": rows, "target": columns, "penalty": columns}
    for (name, (length, side)), shape in zip(needs.items(), vectors, strict=False):
        if not shape or (None not in (length, shape[-1]) and length != shape[-1]):
            raise DataError(
                f"{name} has shape {shape}, but terms has {length} {side}. Give one number for "
                "each, along the last axis."
            )
    require_broadcast("terms, weights and target", [terms[:-2], *(x[:-1] for x in vectors)])


def require_calibration_shapes(shapes: Sequence[tuple[int, ...]]) -> None:
    """Refuse inputs of the Op that do not share one batch shape, as they must by then."""
    check_shapes(*shapes)
    terms = shapes[0]
    by_term = (*terms[:-2], terms[-1])
    if list(shapes) != [terms, terms[:-1], by_term, by_term]:
        raise status.TableDataError(status.BAD_TERM_SHAPES, 0, 0, 0, 0, 0, terms)


def solve_calibration(inputs: Sequence[Array], stopping: Stopping, *, strict: bool) -> Coefficients:
    """Solve batches of terms, weights, target and penalty. Failures are NaN unless `strict`."""
    check_shapes(*(value.shape for value in inputs))
    cores = list(zip(inputs, CORE_NDIM, strict=True))
    batch = np.broadcast_shapes(*(value.shape[:-ndim] for value, ndim in cores))
    members = [np.broadcast_to(value, batch + value.shape[-ndim:]) for value, ndim in cores]
    size = inputs[0].shape[-1]
    coefficients, inverse = np.empty((*batch, size)), np.empty((*batch, size, size))
    report = np.zeros((*batch, status.REPORT_SIZE))
    for member in np.ndindex(batch):
        terms, weights, target, penalty = (np.asarray(x[member], float) for x in members)
        coefficients[member], inverse[member] = solve(
            terms, weights, target, penalty, stopping.tol, stopping.max_iter, report[member]
        )
    flat = report.reshape(-1, status.REPORT_SIZE)
    failed = np.flatnonzero(flat[:, status.STATUS])
    if strict and len(failed):
        status.raise_member(flat, int(failed[0]), members[0].shape)
    return Coefficients(coefficients, inverse, report)


def calibrated(terms: Array, weights: Array, target: Array, penalty: Array) -> Array:
    """The masses, or NaN where there are none."""
    solution = solve_calibration((terms, weights, target, penalty), Stopping(), strict=False)
    with np.errstate(divide="ignore", invalid="ignore"):  # in logs, a weight of zero stays zero
        return softmax(np.log(weights) + (terms - target) @ solution.coefficients)


_NEWTON_STEPS = 20
_CONJUGATE_STEPS = 12
#: The squared Newton decrement at which to stop: means are then within 1e-6 of their spread.
_SETTLED = 1e-12
#: No step multiplies a weight by more than the exponential of this.
_LONGEST_STEP = 3.0


def calibrate_nearby(
    terms: Array, weights: Array, targets: Array, penalty: Array, known: Coefficients
) -> Array:
    """The masses for each row of `weights` and `targets`, starting from a `known` solution.

    They are NaN where there is none. `terms` must be centred and of moderate scale.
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
    """Each draw's Newton step by preconditioned conjugate gradients, finer nearer the solution."""

    def dot(first: Array, second: Array) -> Array:
        return (first * second).sum(axis=1, keepdims=True)

    step, residual = np.zeros(gradient.shape), -gradient
    direction = residual @ inverse
    size = dot(residual, direction)
    enough = np.maximum(size * np.clip(size, 1e-8, 0.01), _SETTLED / 10)
    active = np.arange(len(step))
    for _ in range(_CONJUGATE_STEPS):
        if not (going := (size > enough).ravel()).all():
            state = (x[going] for x in (active, masses, means, residual, direction, size, enough))
            active, masses, means, residual, direction, size, enough = state
        if not len(active):
            break
        logs = direction.astype(terms.dtype) @ terms.T
        logs *= masses
        curved = logs @ terms - means * dot(means, direction) + penalty * direction
        length = size / dot(direction, curved)
        step[active] += length * direction
        residual = residual - length * curved
        previous, preconditioned = size, residual @ inverse
        size = dot(residual, preconditioned)
        direction = preconditioned + size / previous * direction
    return step


#: Only a row without weight can pass this, and zero times infinity would be NaN.
_LARGEST_LOG = 600.0


# PyTensor's batched matrix product has no forward derivative, hence these two.
def _combine(terms: Any, coefficients: Any) -> Any:
    return (terms * coefficients[..., None, :]).sum(axis=-1)


def _total(masses: Any, terms: Any) -> Any:
    return (masses[..., None] * terms).sum(axis=-2)


def factors(xp: Any, terms: Any, weights: Any, target: Any, coefficients: Any) -> Any:
    """What each weight is multiplied by, so that the products total one."""
    logs = _combine(terms - target[..., None, :], coefficients)
    tilt = xp.exp(xp.minimum(logs, _LARGEST_LOG))
    return tilt / (weights * tilt).sum(axis=-1, keepdims=True)


def _at_solution(xp: Any, inputs: Sequence[Any], coefficients: Any) -> tuple[Any, Any, Any]:
    """The factors on the weights, the masses, and the terms less their means."""
    terms, weights, target, _ = inputs
    factor = factors(xp, terms, weights, target, coefficients)
    masses = weights * factor
    return factor, masses, terms - _total(masses, terms)[..., None, :]


def forward(xp: Any, inputs: Sequence[Any], outputs: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The change in the coefficients b for changes in the terms, weights, target and penalty.

    By the implicit function theorem, with the means' change taken at fixed b::

        d_b = inv(Hessian) @ (d_target - d_means - d_penalty * b)
    """
    (coefficients, inverse), (d_terms, d_weights, d_target, d_penalty) = outputs, tangents
    factor, masses, centred = _at_solution(xp, inputs, coefficients)
    d_masses = factor * d_weights + masses * _combine(d_terms, coefficients)
    d_means = _total(d_masses, centred) + _total(masses, d_terms)
    return _combine(inverse, d_target - d_means - d_penalty * coefficients)


def reverse(xp: Any, inputs: Sequence[Any], outputs: Sequence[Any], cotangent: Any) -> list[Any]:
    """The gradients in the terms, weights, target and penalty: the transpose of `forward`."""
    coefficients, inverse = outputs
    factor, masses, centred = _at_solution(xp, inputs, coefficients)
    grad_target = _combine(inverse, cotangent)
    by_row = _combine(centred, grad_target)
    by_entry = grad_target[..., None, :] + by_row[..., None] * coefficients[..., None, :]
    return [
        -masses[..., None] * by_entry,
        -factor * by_row,
        grad_target,
        -grad_target * coefficients,
    ]
