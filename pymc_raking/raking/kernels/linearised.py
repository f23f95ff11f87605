"""The fixed point of one raking step, linearised around a table.

A step maps a change `eta` in the column potentials to ``M @ eta``: its mean within each row, then
the mean of that within each column. Theorem 3's recursion iterates ``eta = M @ eta + rhs``, and a
Newton step for raking itself solves the same equation.

The table is ``a[i] / s[i] * table[i, j] * v[j]``, with `s` and `col` as `sweep` left them.
"""

import math

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.raking.kernels.jit import kernel
from pymc_raking.raking.kernels.tables import fill, sweep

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
    """The same fixed point by a Cholesky solve, with mean zero in each connected `block`."""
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
