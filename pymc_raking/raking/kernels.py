"""The compiled operations on one table that the solver and its derivatives share.

In all kernels the margins `a` and `b` total one, and the raked table is
``a[i] * ratio[i, j] * b[j]`` with ``ratio = seed * exp(f[i] + g[j])``. Unlike the usual scalings,
the potentials `f` and `g` stay finite where a margin is zero, and so do the derivatives.

The module begins with how kernels are compiled and cached. Over half of a cold compile is Numba's
own Python code, which no compiler setting shortens.
"""

import math
import sys
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from pymc_raking.common.arrays import Array
from pymc_raking.graphs import internals
from pymc_raking.raking import status

#: Numba's cache does not notice a change in a callee's file, and PyTensor's ignores an Op's source
#: altogether, so both are keyed on this.
_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(internals.__file__)]
VERSION = sha256(b"".join(x.read_bytes() for x in _SOURCES)).hexdigest()[:12]
COMPILING = "Compiling the raking kernels, once after installing"


def cached_njit(function: Any, **options: Any) -> Any:
    """Compile a function with Numba, and cache it under a name that holds the source's version."""
    if not function.__qualname__.endswith(VERSION):
        function.__qualname__ += f"_{VERSION}"
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to, so every process compiles for itself
        return njit(**options)(function)


def is_compiled(function: Any) -> bool:
    """Whether this process has compiled a kernel, or can load it from Numba's cache."""
    if function.signatures:
        return True
    index = f"*.{function.py_func.__qualname__}-*.py{sys.version_info[0]}{sys.version_info[1]}*.nbi"
    folder = function.stats.cache_path
    return folder is not None and any(Path(folder).glob(index))


def _decorator(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        # No "nnan" or "ninf" among the flags: the kernels rely on seeing NaN and infinity.
        return cached_njit(
            function, error_model="numpy", fastmath={"reassoc", "contract"}, **options
        )

    return decorate


#: Called from Python or PyTensor; may allocate.
entry_point = _decorator(nogil=True)
#: The same, but it may not. Counting no references is quicker, to compile and to run.
bare_entry_point = _decorator(nogil=True, **internals.NO_REFERENCES)
#: Called from compiled code only, and keeps no reference counts. Pass flags as `np.True_` and
#: `np.False_`: a kernel is compiled again for each Python literal.
kernel = _decorator(**internals.BARE_KERNEL)
#: Part of a kernel. Numba optimises a callee again in every caller, so flat code compiles sooner.
inlined = _decorator(inline="always")


#: Shares of a margin below this count as zero, which bounds every intermediate value.
NEGLIGIBLE = 1e-100
#: Relative gap between the totals that float32 rounding can explain.
TOTALS_TOLERANCE = 1e-6
_SAFE_EXPONENT = 300.0


@kernel
def _normalise(margin: Array, out: Array) -> float:
    total = 0.0
    for i in range(len(margin)):
        if not margin[i] >= 0:
            return math.nan
        total += margin[i]
    for i in range(len(margin)):
        share = margin[i] / total
        out[i] = share if share > NEGLIGIBLE else 0.0
    return total


@kernel
def admit(
    seed: Array, margin1: Array, margin2: Array, log: bool, a: Array, b: Array, report: Array
) -> int:
    """Validate one problem, and write its normalised margins to `a` and `b`."""
    total1, total2 = _normalise(margin1, a), _normalise(margin2, b)
    report[status.TOTAL1], report[status.TOTAL2] = total1, total2
    lowest = -math.inf if log else 0.0
    valid = 0
    for i in range(seed.shape[0]):
        for j in range(seed.shape[1]):
            valid += (seed[i, j] >= lowest) & (seed[i, j] < math.inf)
    if valid < seed.size:
        return status.BAD_SEED
    if not 0 < total1 < math.inf:
        return status.BAD_MARGIN1
    if not 0 < total2 < math.inf:
        return status.BAD_MARGIN2
    if abs(total1 - total2) > TOTALS_TOLERANCE * total2:
        return status.UNEQUAL_TOTALS
    return status.OK


@kernel
def log_cell(value: float, log: bool) -> float:
    """The logarithm of a seed's cell."""
    return value if log else math.log(value)


@kernel
def sweep(table: Array, v: Array, weight: Array, divide: bool, s: Array, col: Array) -> None:
    """Both half-steps in one pass: ``s = table @ v``, then ``col = (weight / s) @ table``.

    Multiplies by `s` instead unless `divide`. Four rows at a time share their loads and stores.
    """
    n, m = table.shape
    for j in range(m):
        col[j] = 0.0
    for block in range(n // 4):
        i = 4 * block
        r0, r1, r2, r3 = table[i], table[i + 1], table[i + 2], table[i + 3]
        s0 = s1 = s2 = s3 = 0.0
        for j in range(m):
            s0 += r0[j] * v[j]
            s1 += r1[j] * v[j]
            s2 += r2[j] * v[j]
            s3 += r3[j] * v[j]
        s[i], s[i + 1], s[i + 2], s[i + 3] = s0, s1, s2, s3
        s0, s1 = _scaled(weight[i], s0, divide), _scaled(weight[i + 1], s1, divide)
        s2, s3 = _scaled(weight[i + 2], s2, divide), _scaled(weight[i + 3], s3, divide)
        for j in range(m):
            col[j] += s0 * r0[j] + s1 * r1[j] + s2 * r2[j] + s3 * r3[j]
    for i in range(n - n % 4, n):
        row = table[i]
        s0 = 0.0
        for j in range(m):
            s0 += row[j] * v[j]
        s[i] = s0
        s0 = _scaled(weight[i], s0, divide)
        for j in range(m):
            col[j] += s0 * row[j]


@inlined
def _scaled(weight: float, total: float, divide: bool) -> float:
    if weight == 0:
        return 0.0
    return weight / total if divide else weight * total


@kernel
def times(table: Array, v: Array, out: Array) -> None:
    """``out = table @ v``."""
    for i in range(table.shape[0]):
        total = 0.0
        for j in range(table.shape[1]):
            total += table[i, j] * v[j]
        out[i] = total


@kernel
def transposed_times(table: Array, u: Array, out: Array) -> None:
    """``out = u @ table``."""
    for j in range(table.shape[1]):
        out[j] = 0.0
    for i in range(table.shape[0]):
        weight = u[i]
        for j in range(table.shape[1]):
            out[j] += weight * table[i, j]


@kernel
def rescale(
    table: Array, log: bool, f: Array, g: Array, a: Array, b: Array, spare: Array, out: Array
) -> None:
    """``out = table * exp(f[i] + g[j])`` without overflow; zero where both margins are."""
    n, m = table.shape
    moderate = not log
    for j in range(0 if log else m):
        moderate &= abs(g[j]) < _SAFE_EXPONENT
        spare[j] = math.exp(g[j])
    for i in range(n):
        row, source_row, shift = out[i], table[i], f[i]
        if log:
            for j in range(m):
                row[j] = math.exp(source_row[j] + shift + g[j])
        elif moderate and abs(shift) < _SAFE_EXPONENT:
            factor = math.exp(shift)
            for j in range(m):
                row[j] = source_row[j] * (factor * spare[j])
        else:
            for j in range(m):
                row[j] = math.copysign(
                    math.exp(math.log(abs(source_row[j])) + shift + g[j]), source_row[j]
                )
        if a[i] == 0:
            for j in range(m):
                if b[j] == 0:
                    out[i, j] = 0.0


@kernel
def potential(
    seed: Array, log: bool, by_row: bool, line: int, other: Array, margin: Array
) -> float:
    """The potential that makes one row or column of the ratio average to one; inf if empty."""
    largest, total = -math.inf, 0.0
    for k in range(len(other)):
        if margin[k] > 0:
            term = log_cell(seed[line, k] if by_row else seed[k, line], log) + other[k]
            if term > largest:
                total = total * math.exp(largest - term) + margin[k]
                largest = term
            elif term > -math.inf:
                total += margin[k] * math.exp(term - largest)
    return -(largest + math.log(total))


@kernel
def fill(values: Array, value: float) -> None:
    """``values[:] = value``, which compiles slowly in that form."""
    for i in range(len(values)):
        values[i] = value


@kernel
def void(table: Array, first: Array, second: Array) -> None:
    """Mark a failed member's outputs."""
    for i in range(len(table)):
        fill(table[i], np.nan)
    fill(first, np.nan)
    fill(second, np.nan)
