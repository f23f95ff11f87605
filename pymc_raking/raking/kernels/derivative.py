"""The limit of Theorem 3's recursion, forward and transposed, at a converged table.

With ``push = d(seed) * exp(f + g)``, the change in the table is
``ratio * (x[i] * b[j] + a[i] * y[j]) + a[i] * b[j] * push``, and one step of the recursion is::

    x = da - a * (ratio @ y + push @ b)
    y = db - b * (x @ ratio + a @ push)

The value can converge long before this does, so the recursion has its own stopping rule.
"""

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.raking.kernels import linearised, status
from pymc_raking.raking.kernels.jit import entry_point, inlined, kernel
from pymc_raking.raking.kernels.tables import (
    admit,
    fill,
    rescale,
    sweep,
    times,
    transposed_times,
    void,
)

_VECTORS = 8


@entry_point
def differentiate(
    seed: Array,
    margin1: Array,
    margin2: Array,
    f: Array,
    g: Array,
    d_table: Array,
    d_first: Array,
    d_second: Array,
    log: bool,
    tol: float,
    max_iter: int,
    forward: bool | None,
    implicit: bool | None,
    out: Array,
    out1: Array,
    out2: Array,
    report: Array,
) -> None:
    """Push tangents of the three inputs to `out`, or pull a cotangent of the table back to them.

    In reverse, `d_first` and `d_second` are cotangents of the log scalings of rows and columns.
    `forward` and `implicit` are `None` rather than false, so that Numba compiles one branch only.
    """
    count, n, m = seed.shape
    a, b = np.empty(n), np.empty(m)
    ratio = np.empty((n, m))
    system = None if implicit is None else np.empty((m + 1, m))
    work = np.empty((_VECTORS + linearised.SCRATCH, max(n, m)))
    spare = work[0, :m]
    for k in range(count):
        outcome = admit(seed[k], margin1[k], margin2[k], log, a, b, report[k])
        if outcome == status.OK and np.isnan(f[k, 0]):
            outcome = status.NOT_CONVERGED
        if outcome == status.OK:
            x, y, result = out1[k], out2[k], out[k]
            total1, total2 = report[k, status.TOTAL1], report[k, status.TOTAL2]
            rescale(seed[k], log, f[k], g[k], a, b, spare, ratio)
            if forward is None:
                gather(ratio, d_table[k], a, b, x, y)
                for i in range(n):
                    x[i] += d_first[k, i] / total2 / a[i] if a[i] > 0 else 0.0
                for j in range(m):
                    y[j] += d_second[k, j] / total2 / b[j] if b[j] > 0 else 0.0
                settled = _reverse(ratio, a, b, tol, max_iter, x, y, system, work)
                for i in range(n):
                    for j in range(m):
                        result[i, j] = total2 * a[i] * b[j] * (d_table[k, i, j] - x[i] - y[j])
                    x[i] *= total2 / total1
                to_seed(result, ratio, log, f[k], g[k], a, b, spare, result)
            else:
                to_seed(d_table[k], ratio, log, f[k], g[k], a, b, spare, result)
                times(result, b, x)
                transposed_times(result, a, y)
                for i in range(n):
                    x[i] = d_first[k, i] / total1 - a[i] * x[i]
                for j in range(m):
                    y[j] = d_second[k, j] / total2 - b[j] * y[j]
                settled = _forward(ratio, a, b, tol, max_iter, x, y, system, work)
                spread(ratio, a, b, x, y, total2, result)
            outcome = status.OK if settled else status.DERIVATIVE_NOT_CONVERGED
        report[k, status.STATUS] = outcome
        if outcome != status.OK:
            void(out[k], out1[k], out2[k])


@kernel
def to_seed(
    table: Array,
    ratio: Array,
    log: bool,
    f: Array,
    g: Array,
    a: Array,
    b: Array,
    spare: Array,
    out: Array,
) -> None:
    """Multiply `table` by the derivative of the ratio with respect to the seed."""
    if not log:
        rescale(table, log, f, g, a, b, spare, out)
        return
    for i in range(len(a)):
        for j in range(len(b)):
            out[i, j] = ratio[i, j] * table[i, j] if ratio[i, j] > 0 else 0.0


@kernel
def gather(ratio: Array, cotangent: Array, a: Array, b: Array, x: Array, y: Array) -> None:
    """The transpose of `spread`: a cotangent's mean in each row and each column."""
    fill(y, 0.0)
    for i in range(len(a)):
        total, weight = 0.0, a[i]
        for j in range(len(b)):
            cell = ratio[i, j] * cotangent[i, j] if ratio[i, j] > 0 else 0.0
            total += cell * b[j]
            y[j] += cell * weight
        x[i] = total


@kernel
def spread(ratio: Array, a: Array, b: Array, x: Array, y: Array, total: float, push: Array) -> None:
    """Turn `push` into the change in the table."""
    for i in range(len(a)):
        for j in range(len(b)):
            change = ratio[i, j] * (x[i] * b[j] + a[i] * y[j]) + a[i] * b[j] * push[i, j]
            push[i, j] = total * change


@inlined
def _forward(
    ratio: Array,
    a: Array,
    b: Array,
    tol: float,
    max_iter: int,
    x: Array,
    y: Array,
    system: Array | None,
    work: Array,
) -> bool:
    """`x` and `y` hold the recursion's constant terms, and receive its limit."""
    n, m = ratio.shape
    first, eta, rows = work[0, :m], work[1, :m], work[2, :n]
    transposed_times(ratio, x, first)
    for j in range(m):
        first[j] = y[j] - b[j] * first[j]
    sweep(ratio, first, a, np.False_, rows, eta)
    settled = _fixed_point(ratio, a, b, tol, max_iter, eta, system, work)
    for j in range(m):
        first[j] += b[j] * eta[j]
    times(ratio, first, rows)
    for i in range(n):
        x[i] -= a[i] * rows[i]
    transposed_times(ratio, x, eta)
    for j in range(m):
        y[j] -= b[j] * eta[j]
    return settled


@inlined
def _reverse(
    ratio: Array,
    a: Array,
    b: Array,
    tol: float,
    max_iter: int,
    x: Array,
    y: Array,
    system: Array | None,
    work: Array,
) -> bool:
    """`x` and `y` hold the last step's cotangents, and receive their sums over all steps."""
    n, m = ratio.shape
    spare, eta, rows = work[0, :m], work[1, :m], work[2, :n]
    for i in range(n):
        rows[i] = a[i] * x[i]
    transposed_times(ratio, rows, eta)
    for j in range(m):
        eta[j] = y[j] - eta[j]
    settled = _fixed_point(ratio, a, b, tol, max_iter, eta, system, work)
    # Columns are scaled last, so margin2 alone sets each block's total.
    for j in range(m):
        spare[j] = y[j] - eta[j]
    _centre(spare, b, work[5, :m], work[6, :m], work[7, :m])
    for j in range(m):
        spare[j] = b[j] * (y[j] - spare[j])
    times(ratio, spare, rows)
    for i in range(n):
        x[i] -= rows[i]
        rows[i] = a[i] * x[i]
    transposed_times(ratio, rows, eta)
    for j in range(m):
        y[j] -= eta[j]
    return settled


@kernel
def _fixed_point(
    ratio: Array,
    a: Array,
    b: Array,
    tol: float,
    max_iter: int,
    eta: Array,
    system: Array | None,
    work: Array,
) -> bool:
    """Solve ``eta = M @ eta + rhs`` in place, leaving the blocks' labels in ``work[5]``."""
    n, m = ratio.shape
    mass, s, col, block = work[2, :m], work[3, :n], work[4, :m], work[5, :m]
    sweep(ratio, b, a, np.True_, s, col)
    _label_blocks(ratio, a, b, block)
    for j in range(m):
        mass[j] = b[j] * col[j]
    # A constant per block moves mass between x and y and leaves the table alone. Centring twice
    # removes the rounding error of the first pass too.
    for _ in range(2):
        _centre(eta, mass, block, work[6, :m], work[7, :m])
    if system is not None:
        return linearised.factorise(ratio, a, b, s, col, block, eta, system)
    accuracy = max(tol / 10, 1e-13)
    steps = linearised.iterate(ratio, a, b, s, col, 0.0, accuracy, max_iter, eta, work[_VECTORS:])
    return steps >= 0


@kernel
def _label_blocks(ratio: Array, a: Array, b: Array, block: Array) -> None:
    """Give columns that some chain of occupied cells connects the same label."""
    n, m = ratio.shape
    remaining = 0
    for j in range(m):
        block[j] = j
        remaining += b[j] > 0
    for i in range(n):
        if remaining == 1:
            return
        label = -1.0
        for j in range(m):
            if a[i] > 0 and b[j] > 0 and ratio[i, j] > 0 and block[j] != label:
                if label < 0:
                    label = block[j]
                    continue
                merged = block[j]
                remaining -= 1
                for k in range(m):
                    block[k] = label if block[k] == merged else block[k]


@kernel
def _centre(values: Array, mass: Array, block: Array, sums: Array, masses: Array) -> None:
    fill(sums, 0.0)
    fill(masses, 0.0)
    for j in range(len(values)):
        sums[int(block[j])] += mass[j] * values[j]
        masses[int(block[j])] += mass[j]
    for j in range(len(values)):
        if mass[j] > 0:
            values[j] -= sums[int(block[j])] / masses[int(block[j])]
