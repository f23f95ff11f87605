"""Run a kernel over NumPy arrays with any leading dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import map_threads, thread_count, waiting
from pymc_raking.errors import DataError, is_real, require_choice, require_count
from pymc_raking.raking import uncompiled
from pymc_raking.raking.kernels import derivative, iterates, solver, status
from pymc_raking.raking.kernels.head_start import LARGE, head_start
from pymc_raking.raking.kernels.jit import COMPILING, is_compiled
from pymc_raking.refusals import as_written, require_compatible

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
            return solver.solve, stopping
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
    """The Op's own inputs, which are broadcast already."""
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
    return uncompiled.finished(inputs, outputs, settings.log, settings.tol, settings.max_iter)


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
            work = [np.empty((solver.WORK_ROWS, max(n, m)))]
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
