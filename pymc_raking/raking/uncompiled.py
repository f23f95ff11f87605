"""Plain raking steps in NumPy, so that a first answer need not wait for the kernels to compile.

It only takes ordinary problems, and says whether it finished. Anything else is left to the kernels,
which also explain failures. The notation is that of `kernels.tables`.
"""

import time
from collections.abc import Sequence

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.raking.kernels import status
from pymc_raking.raking.kernels.tables import NEGLIGIBLE, TOTALS_TOLERANCE

#: About half of what compiling takes. Once this process has spent so long here, it compiles.
PATIENCE = 4.0
_MOST_STEPS = 2000
#: Cells at a time, so that the steps stay in cache and the temporary arrays small.
_BLOCK = 250_000
_SETTLED = 1e-14
#: Beyond it, a cell that has underflowed might have mattered.
_LARGEST_SCALING = 1e130

_seconds_spent = 0.0


def finished(
    inputs: Sequence[Array], outputs: Sequence[Array], log: bool, tol: float, max_iter: int
) -> bool:
    """Write what the solver would for three inputs, and the reverse derivative for eight."""
    global _seconds_spent
    start, size = time.perf_counter(), max(1, _BLOCK // inputs[0][0].size)
    steps = _Steps(min(max_iter, _MOST_STEPS), start + PATIENCE - _seconds_spent)
    try:
        with np.errstate(all="ignore"):
            for part in (slice(k, k + size) for k in range(0, len(inputs[0]), size)):
                given, results = [x[part] for x in inputs], [x[part] for x in outputs]
                if not steps.allow(0) or not _solved(given, results, log, tol, steps):
                    return False
        return True
    finally:
        _seconds_spent += time.perf_counter() - start


class _Steps:
    def __init__(self, most: int, deadline: float) -> None:
        self._most, self._deadline = most, deadline

    def allow(self, taken: int) -> bool:
        return taken < self._most and time.perf_counter() < self._deadline


def _solved(
    inputs: Sequence[Array], outputs: Sequence[Array], log: bool, tol: float, steps: _Steps
) -> bool:
    seed, margin1, margin2, *rest = inputs
    report, total1, total2 = outputs[-1], margin1.sum(axis=1), margin2.sum(axis=1)
    report[:, status.TOTAL1], report[:, status.TOTAL2] = total1, total2
    agree = np.abs(total1 - total2) <= TOTALS_TOLERANCE * total2
    if not (agree.all() and margin1.min() >= 0 and margin2.min() >= 0):
        return False
    a, b = (x / total[:, None] for x, total in ((margin1, total1), (margin2, total2)))
    a, b = a * (a > NEGLIGIBLE), b * (b > NEGLIGIBLE)
    logs = seed if log else np.log(seed)
    if rest:
        done = _reverse(logs, a, b, *rest, log=log, outputs=outputs, steps=steps)
    else:
        done = _value(logs, a, b, tol, outputs, steps)
    return done and all(np.isfinite(x).all() for x in outputs)


def _times(tables: Array, columns: Array) -> Array:
    return (tables @ columns[:, :, None])[:, :, 0]


def _transposed_times(tables: Array, rows: Array) -> Array:
    return (rows[:, None] @ tables)[:, 0]


def _value(
    logs: Array, a: Array, b: Array, tol: float, outputs: Sequence[Array], steps: _Steps
) -> bool:
    table, f, g, report = outputs
    # With a largest cell of one in each row and each column, no sum starts at zero.
    f[:] = -logs.max(axis=2)
    g[:] = -np.add(logs, f[:, :, None], out=table).max(axis=1)
    np.exp(np.add(table, g[:, None], out=table), out=table)
    v, taken = np.ones(b.shape), np.ones(len(b), int)
    while True:
        u = 1 / _times(table, b * v)
        sums = _transposed_times(table, a * u)
        error = np.abs(b * (v * sums - 1)).sum(axis=1)
        if not (unsettled := error > tol).any():
            break
        if not steps.allow(taken.max()):
            return False
        # Each member stops by itself, so that it does not depend on the others.
        v, taken = np.where(unsettled[:, None], 1 / sums, v), taken + unsettled
    v = 1 / sums
    f += np.log(u)
    g += np.log(v)
    table *= (a * u)[:, :, None]
    table *= (b * v * report[:, status.TOTAL2, None])[:, None]
    report[:, status.PASSES], report[:, status.ERROR] = taken, error
    return bool(max(u.max(), v.max()) < _LARGEST_SCALING)


def _reverse(
    logs: Array,
    a: Array,
    b: Array,
    *given: Array,
    log: bool,
    outputs: Sequence[Array],
    steps: _Steps,
) -> bool:
    """Theorem 3's recursion, transposed."""
    (f, g, cotangent, of_rows, of_columns), (out, x, y, report) = given, outputs
    total1, total2 = report[:, status.TOTAL1, None], report[:, status.TOTAL2, None]
    ratio = np.exp(logs + f[:, :, None] + g[:, None])
    # Means under the table as it is, since its margins' own error would add up over the steps.
    per_row = 1 / _times(ratio, b)
    per_column = 1 / _transposed_times(ratio, a * per_row)
    np.multiply(ratio, cotangent, out=out)
    by_row = per_row * _times(out, b) + of_rows / total2 / np.where(a > 0, a, np.inf)
    by_column = _transposed_times(out, a * per_row)
    by_column = per_column * (by_column + of_columns / total2 / np.where(b > 0, b, np.inf))
    y[:], taken = by_column, 0
    while True:
        x[:] = by_row - per_row * _times(ratio, b * y)
        change = by_column - per_column * _transposed_times(ratio, a * per_row * x) - y
        y += change
        size = (a * np.abs(x)).sum(axis=1) + (b * np.abs(y)).sum(axis=1)
        if not ((b * np.abs(change)).sum(axis=1) > _SETTLED * size).any():
            break
        if not steps.allow(taken := taken + 1):
            return False
    np.subtract(cotangent, x[:, :, None] + y[:, None], out=out)
    out *= (total2 * a)[:, :, None] * b[:, None]
    out *= ratio if log else np.exp(f[:, :, None] + g[:, None])
    x *= total2 / total1
    return True
