"""Calibration on NumPy arrays with any leading dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.raking.batches import require_broadcast, require_stopping_rule
from pymc_raking.raking.calibration import newton
from pymc_raking.raking.kernels import status

#: Axes of each argument after its batch axes: terms, weights, target and penalty.
CORE_NDIM = (2, 1, 1, 1)


@dataclass(frozen=True)
class Stopping:
    tol: float = 1e-10
    max_iter: int = 100

    def __post_init__(self) -> None:
        require_stopping_rule(self.tol, self.max_iter)


class Solution(NamedTuple):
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
    """The Op's own inputs, which are broadcast already."""
    check_shapes(*shapes)
    terms = shapes[0]
    by_term = (*terms[:-2], terms[-1])
    if list(shapes) != [terms, terms[:-1], by_term, by_term]:
        raise status.TableDataError(status.BAD_TERM_SHAPES, 0, 0, 0, 0, 0, terms)


def solve_calibration(inputs: Sequence[Array], stopping: Stopping, *, strict: bool) -> Solution:
    """`inputs` are terms, weights, target and penalty. A failure is NaN, or raises if `strict`."""
    check_shapes(*(value.shape for value in inputs))
    cores = list(zip(inputs, CORE_NDIM, strict=True))
    batch = np.broadcast_shapes(*(value.shape[:-ndim] for value, ndim in cores))
    members = [np.broadcast_to(value, batch + value.shape[-ndim:]) for value, ndim in cores]
    size = inputs[0].shape[-1]
    coefficients, inverse = np.empty((*batch, size)), np.empty((*batch, size, size))
    report = np.zeros((*batch, status.REPORT_SIZE))
    for member in np.ndindex(batch):
        terms, weights, target, penalty = (np.asarray(x[member], float) for x in members)
        coefficients[member], inverse[member] = newton.solve(
            terms, weights, target, penalty, stopping.tol, stopping.max_iter, report[member]
        )
    flat = report.reshape(-1, status.REPORT_SIZE)
    failed = np.flatnonzero(flat[:, status.STATUS])
    if strict and len(failed):
        status.raise_member(flat, int(failed[0]), members[0].shape)
    return Solution(coefficients, inverse, report)


def calibrated(terms: Array, weights: Array, target: Array, penalty: Array) -> Array:
    """The masses, or NaN where there are none."""
    solution = solve_calibration((terms, weights, target, penalty), Stopping(), strict=False)
    with np.errstate(divide="ignore", invalid="ignore"):  # in logs, a weight of zero stays zero
        return softmax(np.log(weights) + (terms - target) @ solution.coefficients)
