"""The paper's T-th iterate, and Theorem 3's recursion for exactly T steps.

Only the potentials of each step are kept; a step's table is rebuilt from them when needed.
"""

import math

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.raking import status
from pymc_raking.raking.derivative import gather, spread, to_seed
from pymc_raking.raking.kernels import (
    admit,
    entry_point,
    fill,
    kernel,
    potential,
    rescale,
    times,
    transposed_times,
    void,
)


@entry_point
def solve(
    seed: Array,
    margin1: Array,
    margin2: Array,
    log: bool,
    steps: int,
    joint: Array,
    f: Array,
    g: Array,
    report: Array,
) -> None:
    """Write each member's table after `steps` steps, with its potentials and report."""
    count, n, m = seed.shape
    a, b, work = np.empty(n), np.empty(m), np.empty((2, max(n, m)))
    fs, gs = np.empty((steps + 1, n)), np.empty((steps + 1, m))
    for k in range(count):
        table = joint[k]
        if not _run(seed[k], margin1[k], margin2[k], log, a, b, fs, gs, table, work, report[k]):
            void(table, f[k], g[k])
            continue
        error = 0.0
        for i in range(n):
            f[k, i] = fs[steps, i]
            row_sum = 0.0
            for j in range(m):
                row_sum += a[i] * table[i, j] * b[j]
                table[i, j] *= a[i] * b[j] * report[k, status.TOTAL2]
            error += abs(row_sum - a[i])
        for j in range(m):
            g[k, j] = gs[steps, j]
        report[k, status.PASSES], report[k, status.ERROR] = steps, error


@entry_point
def differentiate(
    seed: Array,
    margin1: Array,
    margin2: Array,
    _f: Array,
    _g: Array,
    d_table: Array,
    d_first: Array,
    d_second: Array,
    log: bool,
    steps: int,
    reverse: bool,
    out: Array,
    out1: Array,
    out2: Array,
    report: Array,
) -> None:
    """The T-th iterate's forward derivative in `out`, or its gradients in the three inputs."""
    count, n, m = seed.shape
    a, b, work = np.empty(n), np.empty(m), np.empty((4, max(n, m)))
    fs, gs = np.empty((steps + 1, n)), np.empty((steps + 1, m))
    ratio, push, ones = np.empty((n, m)), np.empty((n, m)), np.empty(m)
    rows, cols, x, y = work[0, :n], work[1, :m], work[2, :n], work[3, :m]
    fill(ones, 1.0)
    for k in range(count):
        member, given, result = seed[k], d_table[k], out[k]
        if not _run(member, margin1[k], margin2[k], log, a, b, fs, gs, ratio, work, report[k]):
            void(result, out1[k], out2[k])
            continue
        total1, total2 = report[k, status.TOTAL1], report[k, status.TOTAL2]
        if not reverse:
            fill(y, 0.0)
            for t in range(1, steps + 1):
                before = b if t > 1 else ones
                rescale(member, log, fs[t], gs[t - 1], a, before, cols, ratio)
                to_seed(given, ratio, log, fs[t], gs[t - 1], a, before, cols, result)
                times(ratio, y, x)
                times(result, before, rows)
                for i in range(n):
                    x[i] = d_first[k, i] / total1 - a[i] * (x[i] + rows[i])
                rescale(member, log, fs[t], gs[t], a, b, cols, ratio)
                to_seed(given, ratio, log, fs[t], gs[t], a, b, cols, result)
                transposed_times(ratio, x, y)
                transposed_times(result, a, cols)
                for j in range(m):
                    y[j] = d_second[k, j] / total2 - b[j] * (y[j] + cols[j])
            spread(ratio, a, b, x, y, total2, result)
            continue

        gather(ratio, given, a, b, x, y)
        fill(out1[k], 0.0)
        fill(out2[k], 0.0)
        for t in range(steps, 0, -1):
            rescale(member, log, fs[t], gs[t], a, b, cols, ratio)
            for i in range(n):
                for j in range(m):
                    direct = given[i, j] if t == steps else 0.0
                    push[i, j] = total2 * a[i] * b[j] * (direct - y[j])
            _accumulate(push, ratio, log, fs[t], gs[t], a, b, cols, t == steps, result)
            for j in range(m):
                out2[k, j] += y[j]
                cols[j] = b[j] * y[j]
            times(ratio, cols, rows)
            before = b if t > 1 else ones
            for i in range(n):
                pulled = x[i] - rows[i]
                out1[k, i] += pulled * total2 / total1
                x[i], rows[i] = 0.0, -a[i] * pulled
                for j in range(m):
                    push[i, j] = total2 * rows[i] * before[j]
            rescale(member, log, fs[t], gs[t - 1], a, before, cols, ratio)
            _accumulate(push, ratio, log, fs[t], gs[t - 1], a, before, cols, False, result)
            transposed_times(ratio, rows, y)


@kernel
def _accumulate(
    push: Array,
    ratio: Array,
    log: bool,
    f: Array,
    g: Array,
    a: Array,
    b: Array,
    spare: Array,
    first: bool,
    out: Array,
) -> None:
    to_seed(push, ratio, log, f, g, a, b, spare, push)
    for i in range(len(a)):
        for j in range(len(b)):
            out[i, j] = push[i, j] if first else out[i, j] + push[i, j]


@kernel
def _run(
    seed: Array,
    margin1: Array,
    margin2: Array,
    log: bool,
    a: Array,
    b: Array,
    fs: Array,
    gs: Array,
    ratio: Array,
    work: Array,
    report: Array,
) -> bool:
    """Record every step's potentials, and leave the last step's ratio."""
    n, m = seed.shape
    rows, cols = work[0, :n], work[1, :m]
    report[status.STATUS] = admit(seed, margin1, margin2, log, a, b, report)
    if report[status.STATUS] != status.OK:
        return False
    report[status.STATUS] = status.NO_SUPPORT
    fill(gs[0], 0.0)
    fill(cols, 1.0)
    for t in range(1, len(fs)):
        # The first two steps work in logs; after them no row or column sum can underflow.
        if t > 2:
            times(ratio, b, rows)
        for i in range(n):
            if t > 2:
                value = fs[t - 1, i] - math.log(rows[i])
            else:
                value = potential(seed, log, np.True_, i, gs[t - 1], b if t > 1 else cols)
            if a[i] > 0 and not value < math.inf:
                return False
            fs[t, i] = value if value < math.inf else 0.0
        if t > 2:
            rescale(seed, log, fs[t], gs[t - 1], a, b, cols, ratio)
            transposed_times(ratio, a, cols)
        for j in range(m):
            if t > 2:
                value = gs[t - 1, j] - math.log(cols[j])
            else:
                value = potential(seed, log, np.False_, j, fs[t], a)
            if b[j] > 0 and not value < math.inf:
                return False
            gs[t, j] = value if value < math.inf else 0.0
        rescale(seed, log, fs[t], gs[t], a, b, cols, ratio)
    report[status.STATUS] = status.OK
    return True
