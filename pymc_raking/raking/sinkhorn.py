"""Raking to convergence: Sinkhorn's plain steps while they are quick, then damped Newton steps.

A Newton step that neither halves the margin error nor improves the dual objective is undone and
replaced by a plain one, so the acceleration cannot lead the solver astray. The notation is that of
`kernels.py`.

Small tables are raked one by one. Over-relaxed steps across a batch need more passes, and save too
little to pay for a second solver. Fewer divisions, or a start from a nearby solution, save nothing.

One large table gets a `head_start` on all cores, from plain steps combined by Anderson's method.
Where that stalls, or the problem is unusual, the solver goes on from the best start so far.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import thread_count
from pymc_raking.raking import derivative, status
from pymc_raking.raking.kernels import (
    NEGLIGIBLE,
    TOTALS_TOLERANCE,
    admit,
    bare_entry_point,
    fill,
    inlined,
    kernel,
    log_cell,
    potential,
    rescale,
    sweep,
    void,
)

_RANGE = 1e130  # scalings beyond this are absorbed into the table
_LONGEST_STEP = 20.0
_LARGEST_GAP = 3.0
_ROUNDING = 1e-15
_QUICK_RATE = 0.2
_FIRST_SUPPORT_CHECK = 40
_VECTORS = 8
WORK_ROWS = _VECTORS + derivative.SCRATCH + 3


@bare_entry_point
def solve(
    seed: Array,
    margin1: Array,
    margin2: Array,
    log: bool,
    tol: float,
    max_iter: int,
    joint: Array,
    f: Array,
    g: Array,
    report: Array,
    work: Array,
) -> None:
    """Rake each member of a batch, writing its table, potentials and report.

    `work` has `WORK_ROWS` rows as long as a table's longer side. The last holds the scalings of the
    columns to start from.
    """
    count, n, m = seed.shape
    a, b = work[-3, :n], work[-2, :m]
    for k in range(count):
        outcome = admit(seed[k], margin1[k], margin2[k], log, a, b, report[k])
        if outcome == status.OK:
            outcome = _converge(
                seed[k], a, b, log, tol, max_iter, joint[k], f[k], g[k], report[k], work
            )
        report[k, status.STATUS] = outcome
        if outcome != status.OK:
            void(joint[k], f[k], g[k])


@inlined
def _converge(
    seed: Array,
    a: Array,
    b: Array,
    log: bool,
    tol: float,
    max_iter: int,
    joint: Array,
    f: Array,
    g: Array,
    report: Array,
    work: Array,
) -> int:
    n, m = seed.shape
    s, old_s = work[0, :n], work[1, :n]
    v, col, step, plain, spare = work[2, :m], work[3, :m], work[4, :m], work[5, :m], work[6, :m]
    fill(f, 0.0)
    fill(g, 0.0)
    for j in range(m):
        v[j] = plain[j] = work[-1, j] if b[j] > 0 else 0.0
    table, in_range, on_trial = joint if log else seed, True, False
    fresh = log
    passes, next_check = 0, _FIRST_SUPPORT_CHECK
    previous, caution = math.inf, 0.3

    while True:
        if not in_range:
            if not _absorb(seed, log, a, b, v, f, g, spare):
                return status.NO_SUPPORT
            table, fresh, on_trial = joint, True, False
            for j in range(m):
                plain[j] = v[j]
        if fresh:
            rescale(seed, log, f, g, a, b, spare, joint)
            fresh = False
        sweep(table, v, a, np.True_, s, col)
        passes += 1
        error, usable = 0.0, True
        for i in range(n):
            usable &= (a[i] == 0) | (1e-140 < s[i] < 1e140)
        for j in range(m):
            error += abs(v[j] * col[j] - b[j]) if b[j] > 0 else 0.0
            usable &= (b[j] == 0) | (1e-280 < col[j] < 1e280)
        report[status.PASSES], report[status.ERROR] = passes, error

        if usable and error <= tol:
            report[status.ERROR] = _form(table, a, b, v, s, report[status.TOTAL2], spare, joint)
            _potentials(seed, log, a, b, v, s, f, g)
            verified = report[status.ERROR] <= tol + 1e-16 * (n + m)
            return status.OK if verified else status.NOT_CONVERGED
        if usable and (passes >= next_check or passes >= max_iter):
            next_check = 2 * passes
            if _shortfall(seed, log, a, b, v, g, spare, work[7, :n]) > tol:
                return status.NO_SUPPORT
        if passes >= max_iter:
            return status.NOT_CONVERGED

        accepted = usable and (
            not on_trial or error < previous / 2 or _gain(a, b, step, s, old_s) > -_ROUNDING
        )
        if on_trial:
            caution = max(caution / 4, 1e-9) if accepted else min(caution * 16, 1e9)
        on_trial = accepted and error > _QUICK_RATE * previous
        if accepted:
            previous = error
            for j in range(m):
                plain[j] = b[j] / col[j] if b[j] > 0 else 0.0
        if on_trial:
            accuracy = max(min(0.1, math.sqrt(error)), 0.3 * tol / error)
            budget = min(max_iter - passes - 1, 2 * m + 10)
            passes += _newton(table, a, b, v, s, col, caution * error, accuracy, budget, step, work)
            for i in range(n):
                old_s[i] = s[i]
        in_range = usable
        for j in range(m):
            v[j] = v[j] * math.exp(step[j]) if on_trial else plain[j]
            in_range &= (b[j] == 0) | (1 / _RANGE < v[j] < _RANGE)


@inlined
def _newton(
    table: Array,
    a: Array,
    b: Array,
    v: Array,
    s: Array,
    col: Array,
    damping: float,
    accuracy: float,
    budget: int,
    step: Array,
    work: Array,
) -> int:
    """Write the change in ``log(v)`` to `step`; return the passes spent."""
    m = len(b)
    mean = 0.0
    for j in range(m):
        step[j] = min(b[j] / col[j] / v[j] - 1, _LARGEST_GAP) if b[j] > 0 else 0.0
        mean += step[j] * v[j] * col[j] if b[j] > 0 else 0.0
    for j in range(m):
        step[j] -= mean
    spent = derivative.iterate(
        table, a, v, s, col, damping, accuracy, budget, step, work[_VECTORS:]
    )
    for j in range(m):
        if b[j] > 0:
            # A column's own gap closes by its logarithm, as in a plain step.
            ratio = b[j] / col[j] / v[j]
            step[j] = min(max(step[j], -_LONGEST_STEP), _LONGEST_STEP)
            step[j] += math.log(ratio) - min(ratio - 1, _LARGEST_GAP)
    return abs(spent)


@kernel
def _gain(a: Array, b: Array, step: Array, s: Array, old_s: Array) -> float:
    """How far a step raised the dual objective."""
    gain = 0.0
    for j in range(len(b)):
        gain += b[j] * step[j]
    for i in range(len(a)):
        if a[i] > 0:
            gain -= a[i] * math.log(s[i] / old_s[i])
    return gain


@kernel
def _absorb(
    seed: Array,
    log: bool,
    a: Array,
    b: Array,
    v: Array,
    f: Array,
    g: Array,
    peak: Array,
) -> bool:
    """Move `v` into the potentials, so that each row and column has a largest cell of one."""
    n, m = seed.shape
    for j in range(m):
        g[j] = g[j] + math.log(min(max(v[j], 1e-300), 1e300)) if b[j] > 0 else -math.inf
    fill(peak, -math.inf)
    for i in range(n):
        f[i] = -math.inf
        if a[i] > 0:
            largest = -math.inf
            for j in range(m):
                largest = max(largest, log_cell(seed[i, j], log) + g[j])
            if largest == -math.inf:
                return False
            f[i] = -largest
            for j in range(m):
                peak[j] = max(peak[j], log_cell(seed[i, j], log) + g[j] - largest)
    for j in range(m):
        v[j] = 0.0
        if b[j] > 0:
            if peak[j] == -math.inf:
                return False
            g[j] -= peak[j]
            v[j] = math.exp(max(peak[j], -250.0))
    return True


@kernel
def _shortfall(
    seed: Array, log: bool, a: Array, b: Array, v: Array, g: Array, level: Array, reach: Array
) -> float:
    """Mass that some columns need beyond what their rows hold: a proof that no table exists.

    Starved columns are scaled up without end, so the candidates are the highest potentials.
    """
    n, m = seed.shape
    empty = -math.inf if log else 0.0
    for j in range(m):
        level[j] = g[j] + math.log(v[j]) if b[j] > 0 else -math.inf
    for i in range(n):
        reach[i] = -math.inf
        for j in range(m):
            if seed[i, j] > empty:
                reach[i] = max(reach[i], level[j])
    worst = 0.0
    for k in range(m):
        excess = 0.0
        for j in range(m):
            excess += b[j] if level[j] >= level[k] else 0.0
        for i in range(n):
            excess -= a[i] if reach[i] >= level[k] else 0.0
        worst = max(worst, excess)
    return 2 * worst - 1e-15 * (n + m)


@kernel
def _form(
    table: Array, a: Array, b: Array, v: Array, s: Array, total: float, sums: Array, joint: Array
) -> float:
    """Write the raked table, and measure the L1 error of both margins on what was written."""
    n, m = table.shape
    fill(sums, 0.0)
    error = 0.0
    for i in range(n):
        row, u = joint[i], a[i] / s[i] if a[i] > 0 else 0.0
        for j in range(m):
            row[j] = table[i, j] * u * v[j]
        row_sum = 0.0
        for j in range(m):
            row_sum += row[j]
            sums[j] += row[j]
            row[j] *= total
        error += abs(row_sum - a[i])
    for j in range(m):
        error += abs(sums[j] - b[j])
    return error


@kernel
def _potentials(
    seed: Array, log: bool, a: Array, b: Array, v: Array, s: Array, f: Array, g: Array
) -> None:
    n, m = seed.shape
    for j in range(m):
        if b[j] > 0:
            g[j] += math.log(v[j] / b[j])
    for i in range(n):
        value = f[i] - math.log(s[i]) if a[i] > 0 else potential(seed, log, np.True_, i, g, b)
        f[i] = value if value < math.inf else 0.0
    for j in range(m):
        if b[j] == 0:
            value = potential(seed, log, np.False_, j, f, a)
            g[j] = value if value < math.inf else 0.0


#: Below this many cells a pass is too short to share out.
LARGE = 1_000_000
#: Fixed, so that sums have one order whatever the number of threads.
_PARTS = 4
_MOST_PASSES, _MEMORY, _PATIENCE = 60, 15, 4
_LARGEST_LOG = 200


@bare_entry_point
def _sweep(table: Array, v: Array, a: Array, s: Array, col: Array) -> None:
    sweep(table, v, a, np.True_, s, col)


@bare_entry_point
def _write(table: Array, u: Array, v: Array, out: Array) -> int:
    """Write ``u[i] * table[i, j] * v[j]``, and count the negative cells, which no sum has shown."""
    negative = 0
    for i in range(len(u)):
        row, source_row, factor = out[i], table[i], u[i]
        for j in range(len(v)):
            negative += source_row[j] < 0
            row[j] = source_row[j] * factor * v[j]
    return negative


def head_start(
    problem: Sequence[Array], tol: float, max_passes: int, outputs: Sequence[Array]
) -> tuple[Array | None, int]:
    """The columns' scalings and the passes spent; no scalings if it has written the outputs."""
    (seed, margin1, margin2), (table, f, g, report) = problem, outputs
    parts = [slice(*x) for x in pairwise(np.linspace(0, len(seed), _PARTS + 1).astype(int))]
    s, columns = np.empty(len(seed)), np.empty((_PARTS, len(margin2)))
    best, logs, errors = np.ones(len(margin2)), np.zeros(len(margin2)), [np.inf]
    threads = min(thread_count(), _PARTS)

    def sweep_part(k: int) -> None:
        _sweep(seed[parts[k]], v, a[parts[k]], s[parts[k]], columns[k])

    def write_part(k: int) -> int:
        return _write(seed[parts[k]], u[parts[k]], v, table[parts[k]])

    with ThreadPoolExecutor(threads) as pool, np.errstate(all="ignore"):
        on_parts = partial(_on_parts, pool, threads)
        total1, total2 = margin1.sum(), margin2.sum()
        a, b = margin1 / total1, margin2 / total2
        anderson = _Anderson(np.sqrt(b))
        for _ in range(min(max_passes, _MOST_PASSES)):
            v = np.exp(logs)
            on_parts(sweep_part)
            reached = v * columns.sum(axis=0)
            error, gap = np.abs(reached - b).sum(), np.log(np.where(b > 0, b / reached, 1))
            best = v if error < min(errors) else best
            errors.append(error)
            stalled = errors.index(min(errors)) < len(errors) - _PATIENCE
            if error <= tol / 2 or stalled or not (np.isfinite(gap @ b) and b.min() >= 0):
                break
            logs = np.clip(anderson.next(logs + gap, gap), -_LARGEST_LOG, _LARGEST_LOG)
        agree = abs(total1 - total2) <= TOTALS_TOLERANCE * total2
        if errors[-1] <= tol / 2 and agree and _are_moderate(a, b, s, np.array([total1, total2])):
            u = total2 * a / s
            if not sum(on_parts(write_part)):
                f[:], g[:] = -np.log(s), np.log(v / b)
                report[[status.ERROR, status.TOTAL1, status.TOTAL2]] = error, total1, total2
                return None, len(errors) - 1
    return best, len(errors) - 1


def _are_moderate(*vectors: Array) -> bool:
    return all(x.min() > NEGLIGIBLE and x.max() < 1 / NEGLIGIBLE for x in vectors)


def _on_parts(pool: ThreadPoolExecutor, threads: int, work: Callable[[int], Any]) -> list[Any]:
    """Run `work` on each part. This thread takes a share too, which saves waking another."""

    def share(thread: int) -> list[Any]:
        return [work(k) for k in range(thread, _PARTS, threads)]

    others = [pool.submit(share, thread) for thread in range(1, threads)]
    return share(0) + [x for other in others for x in other.result()]


class _Anderson:
    """Anderson's acceleration: the mean of recent steps whose mean gap is least."""

    def __init__(self, importance: Array) -> None:
        self._importance, self._count = importance, 0
        self._steps, self._gaps = np.empty((2, _MEMORY, len(importance)))
        self._last: tuple[Array, Array] | None = None

    def next(self, step: Array, gap: Array) -> Array:
        gap = gap * self._importance
        last, self._last = self._last, (step, gap)
        if last is None:
            return step
        change, slot = gap - last[1], self._count % _MEMORY
        scale = max(np.sqrt(change @ change), 1e-300)
        self._steps[slot], self._gaps[slot] = (step - last[0]) / scale, change / scale
        self._count += 1
        steps, gaps = self._steps[: self._count], self._gaps[: self._count]
        return step - np.linalg.solve(gaps @ gaps.T + 1e-12 * np.eye(len(gaps)), gaps @ gap) @ steps
