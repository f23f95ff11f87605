"""Rake one large table on all cores, reading it once a step and writing it once.

Plain steps are combined by Anderson's method. Nothing depends on its success: where it stalls,
or the problem is unusual, the solver goes on from the best start so far.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import thread_count
from pymc_raking.raking.kernels import status
from pymc_raking.raking.kernels.jit import bare_entry_point
from pymc_raking.raking.kernels.tables import NEGLIGIBLE, TOTALS_TOLERANCE, sweep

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
    """Returns the number of negative cells, which no sum has shown."""
    negative = 0
    for i in range(len(u)):
        row, own, factor = out[i], table[i], u[i]
        for j in range(len(v)):
            negative += own[j] < 0
            row[j] = own[j] * factor * v[j]
    return negative


def head_start(
    problem: Sequence[Array], tol: float, max_passes: int, outputs: Sequence[Array]
) -> tuple[Array | None, int]:
    """Scalings of the columns and the passes spent; no scalings if it has written the outputs."""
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
    """This thread takes a share too, which saves waking one."""

    def share(thread: int) -> list[Any]:
        return [work(k) for k in range(thread, _PARTS, threads)]

    others = [pool.submit(share, thread) for thread in range(1, threads)]
    return share(0) + [x for other in others for x in other.result()]


class _Anderson:
    """The mean of recent steps, under the weights that make the same mean of their gaps least."""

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
