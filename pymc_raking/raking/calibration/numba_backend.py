"""The calibration Op under Numba, in nopython mode."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_raking._types import Array
from pymc_raking.raking import status
from pymc_raking.raking.calibration import newton
from pymc_raking.raking.calibration.op import CalibrationOp
from pymc_raking.raking.jit import VERSION
from pymc_raking.raking.numba_backend import raise_member

_solve = njit(cache=True, error_model="numpy")(newton.solve)
_SOURCES = Path(newton.__file__), Path(__file__)


@register_funcify_and_cache_key(CalibrationOp)
def _numba_funcify(op: CalibrationOp, **_: Any) -> tuple[Callable[..., Any], str]:
    tol, max_iter, strict = float(op.stopping.tol), int(op.stopping.max_iter), op.strict

    @numba_njit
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

    key = repr((op.stopping, strict, VERSION, [x.read_bytes() for x in _SOURCES]))
    return calibrate, sha256(key.encode()).hexdigest()
