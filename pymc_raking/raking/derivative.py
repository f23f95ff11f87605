"""The derivative of raking: the limit of Theorem 3's recursion, at a converged table.

In the notation of `kernels.py`, and with ``push = d(seed) * exp(f + g)``, the change in the table
is ``ratio * (x[i] * b[j] + a[i] * y[j]) + a[i] * b[j] * push``. One step of the recursion is::

    x = da - a * (ratio @ y + push @ b)
    y = db - b * (x @ ratio + a @ push)

For a change `eta` in the column potentials that is ``eta = M @ eta + rhs``, where M takes the mean
within each row and then the mean of that within each column. A Newton step for raking itself solves
the same equation, on the table ``a[i] / s[i] * table[i, j] * v[j]`` with `s` and `col` as `sweep`
left them. The value can converge long before the recursion does, so that has its own stopping rule.
"""

import math

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.raking import status
from pymc_raking.raking.kernels import (
    admit,
    entry_point,
    fill,
    inlined,
    kernel,
    rescale,
    sweep,
    times,
    transposed_times,
    void,
)

#: Rows of scratch space that `iterate` needs.
SCRATCH = 6


@kernel
def iterate(
    table: Array,
    a: Array,
    v: Array,
    s: Array,
    col: Array,
    damping: float,
    accuracy: float,
    max_steps: int,
    eta: Array,
    scratch: Array,
) -> int:
    """Replace the right-hand side in `eta` by the fixed point; return the steps, or their negative.

    Each step is the recursion's. `M` is self-adjoint under the column masses, so conjugate
    gradients can combine the steps, which needs about the square root of their number.
    """
    n, m = table.shape
    weight, rows = scratch[0, :n], scratch[1, :n]
    residual, direction = scratch[2, :m], scratch[3, :m]
    scaled, image = scratch[4, :m], scratch[5, :m]
    for i in range(n):
        weight[i] = a[i] / s[i] / s[i] if a[i] > 0 else 0.0
    size = 0.0
    for j in range(m):
        residual[j] = direction[j] = eta[j] if v[j] * col[j] > 0 else 0.0
        size += v[j] * col[j] * residual[j] ** 2
    fill(eta, 0.0)
    goal = accuracy**2 * size
    steps = 0
    while size > goal and steps < max_steps:
        steps += 1
        for j in range(m):
            scaled[j] = v[j] * direction[j]
        sweep(table, scaled, weight, np.False_, rows, image)
        curvature = 0.0
        for j in range(m):
            image[j] = (1 + damping) * direction[j] - image[j] / col[j] if v[j] > 0 else 0.0
            curvature += scaled[j] * col[j] * image[j]
        if not curvature > 0:
            break
        length, previous, size = size / curvature, size, 0.0
        for j in range(m):
            eta[j] += length * direction[j]
            residual[j] -= length * image[j]
            size += v[j] * col[j] * residual[j] ** 2
        for j in range(m):
            direction[j] = residual[j] + size / previous * direction[j]
    for j in range(m):
        eta[j] += residual[j]  # one plain step, which also serves columns of little mass
    return steps if size <= goal else -steps


@kernel
def factorise(
    table: Array, a: Array, v: Array, s: Array, col: Array, block: Array, eta: Array, system: Array
) -> bool:
    """Find the fixed point by a Cholesky solve, with mean zero in each connected `block`."""
    n, m = table.shape
    root = system[m]
    for j in range(m):
        root[j] = math.sqrt(v[j] / col[j]) if v[j] > 0 else 0.0
        fill(system[j], 0.0)
    for i in range(n):
        if a[i] > 0:
            for j in range(m):
                weight = a[i] / s[i] * table[i, j] / s[i] * root[j]
                for k in range(j + 1):
                    system[j, k] -= weight * (table[i, k] * root[k])
    for j in range(m):
        root[j] *= col[j]
    for j in range(m):
        mass = 0.0
        for k in range(m):
            mass += root[k] ** 2 if block[k] == block[j] else 0.0
        for k in range(j + 1):
            value = system[j, k] + (k == j)
            if block[k] == block[j] and mass > 0:
                value += root[j] * root[k] / mass
            for inner in range(k):
                value -= system[j, inner] * system[k, inner]
            if k == j and not value > 1e-14:
                return False
            system[j, k] = math.sqrt(value) if k == j else value / system[k, k]
    for j in range(m):
        value = eta[j] * root[j]
        for k in range(j):
            value -= system[j, k] * eta[k]
        eta[j] = value / system[j, j]
    for j in range(m - 1, -1, -1):
        eta[j] /= system[j, j]
        for k in range(j):
            eta[k] -= system[j, k] * eta[j]
    for j in range(m):
        eta[j] = eta[j] / root[j] if root[j] > 0 else 0.0
    return True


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
    """The forward derivative of the table in `out`, or the gradients in the three inputs.

    In reverse, `d_first` and `d_second` are gradients in the log scalings of rows and columns.
    `forward` and `implicit` are `None` rather than false, so that Numba compiles one branch only.
    """
    count, n, m = seed.shape
    a, b = np.empty(n), np.empty(m)
    ratio = np.empty((n, m))
    system = None if implicit is None else np.empty((m + 1, m))
    work = np.empty((_VECTORS + SCRATCH, max(n, m)))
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
    """Replace the recursion's constant terms in `x` and `y` by its limit."""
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
    """Replace the last step's gradients in `x` and `y` by their sums over all steps."""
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
        return factorise(ratio, a, b, s, col, block, eta, system)
    accuracy = max(tol / 10, 1e-13)
    steps = iterate(ratio, a, b, s, col, 0.0, accuracy, max_iter, eta, work[_VECTORS:])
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
