"""Run a raking kernel over NumPy arrays with any leading dimensions.

Until the kernels are compiled, `finished` tries plain raking steps in NumPy, so that a first answer
need not wait. It takes only ordinary problems, and leaves the rest to the kernels, which also
explain failures. The notation is that of `kernels.py`.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import map_threads, thread_count, waiting
from pymc_raking.errors import DataError, is_real, require_choice, require_count
from pymc_raking.raking import derivative, iterates, sinkhorn, status
from pymc_raking.raking.kernels import COMPILING, NEGLIGIBLE, TOTALS_TOLERANCE, is_compiled
from pymc_raking.raking.sinkhorn import LARGE, head_start
from pymc_raking.refusals import as_written, require_compatible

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
    """Try to write the value in NumPy, or for eight inputs the gradient; say if that worked."""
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
    """Plain raking steps on a batch of tables, in NumPy."""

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
    """Write the gradient, by the transpose of Theorem 3's recursion; say whether it converged."""
    (f, g, cotangent, grad_rows, grad_columns), (out, x, y, report) = given, outputs
    total1, total2 = report[:, status.TOTAL1, None], report[:, status.TOTAL2, None]
    ratio = np.exp(logs + f[:, :, None] + g[:, None])
    # Means under the table as it is, since its margins' own error would add up over the steps.
    per_row = 1 / _times(ratio, b)
    per_column = 1 / _transposed_times(ratio, a * per_row)
    np.multiply(ratio, cotangent, out=out)
    by_row = per_row * _times(out, b) + grad_rows / total2 / np.where(a > 0, a, np.inf)
    by_column = _transposed_times(out, a * per_row)
    by_column = per_column * (by_column + grad_columns / total2 / np.where(b > 0, b, np.inf))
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


NO_POTENTIAL_GRADIENT = "rake's potentials have no derivative. Differentiate the table instead."
Task = Literal["value", "forward", "reverse"]

#: Axes of each argument after its batch axes: seed, margins, potentials, then (co)tangents.
CORE_NDIM = (2, 1, 1, 1, 1, 2, 1, 1)
_CELLS_PER_THREAD = 50_000
#: More steps than anyone can wait for, and few enough that a count of them cannot overflow.
MOST_STEPS = 2**48


def require_stopping_rule(tol: float, max_iter: int) -> None:
    require_count("max_iter", max_iter)
    if not (is_real(tol) and 0 < tol < 1):
        raise DataError(f"tol must lie between 0 and 1, such as 1e-10; got {tol!r}.")


@dataclass(frozen=True)
class Settings:
    """The options of `rake`."""

    log: bool = False
    tol: float = 1e-10
    max_iter: int = 10_000
    iterations: int | None = None
    gradient: str = "recursion"

    def __post_init__(self) -> None:
        require_choice("gradient", self.gradient, ("recursion", "implicit"))
        require_stopping_rule(self.tol, self.max_iter)
        if self.iterations is not None:
            require_count("iterations", self.iterations)
            if self.iterations > MOST_STEPS:
                raise DataError("iterations is too large. Leave it out to rake to convergence.")
        require_compatible(*as_written(gradient=self.gradient, iterations=self.iterations))

    @property
    def can_start_ahead(self) -> bool:
        return not self.log and self.iterations is None

    def needs_scratch(self, task: Task) -> bool:
        """Whether the task's kernel takes an array to work in, after its outputs."""
        return task == "value" and self.iterations is None

    def kernel(self, task: Task) -> tuple[Any, tuple[Any, ...]]:
        """The compiled function for a task, and the options that follow its inputs."""
        log, reverse = bool(self.log), task == "reverse"
        if self.iterations is not None:
            if task == "value":
                return iterates.solve, (log, int(self.iterations))
            return iterates.differentiate, (log, int(self.iterations), reverse)
        stopping = (log, float(self.tol), min(int(self.max_iter), MOST_STEPS))
        if task == "value":
            return sinkhorn.solve, stopping
        branches = (not reverse or None, self.gradient == "implicit" or None)
        return derivative.differentiate, (*stopping, *branches)


def check_shapes(*shapes: Sequence[int | None]) -> None:
    """Refuse shapes of the seed and margins that cannot fit; `None` is an unknown length."""
    seed, *margins = shapes
    if len(seed) < 2 or 0 in seed:
        raise DataError(f"seed must be a non-empty table or a batch of them, not of shape {seed}.")
    for wave, (margin, side) in enumerate(zip(margins, ("rows", "columns"), strict=True), 1):
        length = seed[wave - 3]
        if not margin or (None not in (length, margin[-1]) and length != margin[-1]):
            raise DataError(
                f"margin{wave} has shape {margin}, but seed has {length} {side}. "
                f"Give one mass for each, along the last axis."
            )
        if 0 in margin:
            raise DataError(f"margin{wave} is an empty batch, of shape {margin}. Give it a member.")
    require_broadcast("seed, margin1 and margin2", [seed[:-2], *(x[:-1] for x in margins)])


def require_exact_shapes(shapes: Sequence[tuple[int, ...]]) -> None:
    """Refuse inputs of the Op that do not share one batch shape, as they must by then."""
    check_shapes(*shapes[:3])
    seed = shapes[0]
    rows, columns = seed[:-1], (*seed[:-2], seed[-1])
    if list(shapes) != [seed, rows, columns, rows, columns, seed, rows, columns][: len(shapes)]:
        raise DataError(
            f"The shapes {list(shapes)} do not fit: margins must have the seed's leading "
            "dimensions, and each tangent the shape of the input that it belongs to."
        )


def require_broadcast(names: str, batches: Sequence[Sequence[int | None]]) -> None:
    try:
        np.broadcast_shapes(*([1 if k is None else k for k in batch] for batch in batches))
    except ValueError:
        raise DataError(f"The leading dimensions of {names} do not broadcast: {batches}.") from None


def run(
    task: Task, settings: Settings, inputs: Sequence[Array], *, strict: bool
) -> tuple[Array, Array, Array, Array]:
    """Return a table, two vectors and the report. A failed member is NaN, or raises if `strict`."""
    check_shapes(*(np.shape(value) for value in inputs[:3]))
    cores = list(zip(inputs, CORE_NDIM, strict=False))
    require_exact_shapes([value.shape[-ndim:] for value, ndim in cores])
    batch = np.broadcast_shapes(*(value.shape[:-ndim] for value, ndim in cores))
    flat = [_flatten(value, batch, ndim) for value, ndim in cores]
    count, n, m = flat[0].shape
    outputs = [np.empty((count, n, m)), np.empty((count, n)), np.empty((count, m))]
    report = np.zeros((count, status.REPORT_SIZE))
    if not _finished_uncompiled(task, settings, flat, [*outputs, report]):
        _run_kernel(task, settings, flat, [*outputs, report])
    if strict and report[:, status.STATUS].any():
        status.raise_member(
            report, int(np.flatnonzero(report[:, status.STATUS])[0]), (*batch, n, m)
        )
    table, first, second, report = (x.reshape(batch + x.shape[1:]) for x in (*outputs, report))
    return table, first, second, report


def _finished_uncompiled(
    task: Task, settings: Settings, inputs: Sequence[Array], outputs: Sequence[Array]
) -> bool:
    if task == "forward" or settings.iterations or is_compiled(settings.kernel(task)[0]):
        return False
    return finished(inputs, outputs, settings.log, settings.tol, settings.max_iter)


def _run_kernel(
    task: Task, settings: Settings, inputs: Sequence[Array], outputs: Sequence[Array]
) -> None:
    count, n, m = inputs[0].shape
    start: Array | None = np.ones(m)
    passes = 0
    if task == "value" and count == 1 and n * m >= LARGE and settings.can_start_ahead:
        problem, results = [x[0] for x in inputs], [x[0] for x in outputs]
        with waiting("Raking"):
            start, passes = head_start(problem, settings.tol, settings.max_iter - 1, results)
        if start is None:
            results[-1][status.PASSES] = passes
            return
    kernel, options = replace(settings, max_iter=settings.max_iter - passes).kernel(task)

    def run_part(bounds: tuple[int, int]) -> None:
        part, work = slice(*bounds), []
        if settings.needs_scratch(task):
            work = [np.empty((sinkhorn.WORK_ROWS, max(n, m)))]
            work[0][-1, :m] = start
        kernel(*(x[part] for x in inputs), *options, *(x[part] for x in outputs), *work)

    if not kernel.signatures:
        with waiting(COMPILING):
            run_part((0, 0))

    parts = max(1, min(thread_count(), count, count * n * m // _CELLS_PER_THREAD))
    list(map_threads(run_part, list(pairwise(count * k // parts for k in range(parts + 1)))))
    outputs[-1][:, status.PASSES] += passes


def _flatten(value: Array, batch: tuple[int, ...], ndim: int) -> Array:
    core = value.shape[-ndim:]
    if value.shape != batch + core:
        value = np.broadcast_to(value, batch + core)
    # One memory layout means that each kernel compiles once.
    return np.require(value, np.float64, ["C", "W", "A"]).reshape(-1, *core)
