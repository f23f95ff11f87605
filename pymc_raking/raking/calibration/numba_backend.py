"""The calibration Op under Numba, in nopython mode."""

from hashlib import sha256
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.graphs.internals import graph_njit
from pymc_raking.graphs.ops import NumbaFunction
from pymc_raking.raking.batches import MOST_STEPS
from pymc_raking.raking.calibration import newton
from pymc_raking.raking.kernels import status
from pymc_raking.raking.kernels.jit import VERSION, cached_njit
from pymc_raking.raking.numba_backend import raise_member

_solve = cached_njit(newton.solve, error_model="numpy")


def calibrate_in_numba(op: Any) -> NumbaFunction:
    tol, strict = float(op.stopping.tol), op.strict
    max_iter = min(int(op.stopping.max_iter), MOST_STEPS)

    @graph_njit
    def calibrate(terms: Array, weights: Array, target: Array, penalty: Array) -> Any:
        shape, size = terms.shape, terms.shape[-1]
        fits = weights.shape == shape[:-1] and target.shape[:-1] == shape[:-2]
        if terms.size == 0 or not fits or target.shape[-1] != size or penalty.shape != target.shape:
            raise status.TableDataError(status.BAD_TERM_SHAPES, 0, 0, 0, 0, 0, shape)
        # Copies have one memory layout, so the solver compiles once.
        matrices = terms.copy().reshape((-1, shape[-2], size))
        rows = weights.copy().reshape((-1, shape[-2]))
        targets, penalties = target.copy().reshape((-1, size)), penalty.copy().reshape((-1, size))
        coefficients, inverse = np.empty((len(rows), size)), np.empty((len(rows), size, size))
        report = np.zeros((len(rows), status.REPORT_SIZE))
        for k in range(len(rows)):
            solution = _solve(
                matrices[k], rows[k], targets[k], penalties[k], tol, max_iter, report[k]
            )
            if strict and report[k, status.STATUS] != status.OK:
                raise_member(report, k, shape)
            for i in range(size):
                coefficients[k, i] = solution[0][i]
                for j in range(size):
                    inverse[k, i, j] = solution[1][i, j]
        return coefficients.reshape(target.shape), inverse.reshape(target.shape + (size,))  # noqa: RUF005

    key = repr((op.stopping, strict, VERSION))
    return calibrate, sha256(key.encode()).hexdigest()
