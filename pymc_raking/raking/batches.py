"""Run a kernel over NumPy arrays with any leading dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from pymc_raking._threads import map_threads, thread_count
from pymc_raking._types import Array
from pymc_raking.errors import DataError, require_choice, require_count
from pymc_raking.raking import derivative, iterates, solver, status

Task = Literal["value", "forward", "reverse"]

#: Axes of each argument after its batch axes: seed, margins, potentials, then (co)tangents.
CORE_NDIM = (2, 1, 1, 1, 1, 2, 1, 1)
_CELLS_PER_THREAD = 50_000


def require_stopping_rule(tol: float, max_iter: int) -> None:
    require_count("max_iter", max_iter)
    if not (isinstance(tol, float | np.floating) and 0 < tol < 1):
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
            if self.gradient == "implicit":
                raise DataError(
                    "gradient='implicit' holds at convergence only. Drop it or iterations=."
                )

    def kernel(self, task: Task) -> tuple[Any, tuple[Any, ...]]:
        """The compiled function for a task, and the options that follow its inputs."""
        log, reverse = bool(self.log), task == "reverse"
        if self.iterations is not None:
            if task == "value":
                return iterates.solve, (log, int(self.iterations))
            return iterates.differentiate, (log, int(self.iterations), reverse)
        stopping = (log, float(self.tol), int(self.max_iter))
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
    require_broadcast("seed, margin1 and margin2", [seed[:-2], *(x[:-1] for x in margins)])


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
    if any(
        x.shape[-ndim:] != like.shape[-ndim:]
        for (x, ndim), like in zip(cores[5:], inputs, strict=False)
    ):
        raise DataError("Each tangent must have the shape of the input that it belongs to.")
    batch = np.broadcast_shapes(*(value.shape[:-ndim] for value, ndim in cores))
    flat = [_flatten(value, batch, ndim) for value, ndim in cores]
    count, n, m = flat[0].shape
    outputs = [np.empty((count, n, m)), np.empty((count, n)), np.empty((count, m))]
    report = np.zeros((count, status.REPORT_SIZE))
    kernel, options = settings.kernel(task)

    def run_part(bounds: tuple[int, int]) -> None:
        part = slice(*bounds)
        kernel(*(x[part] for x in flat), *options, *(x[part] for x in outputs), report[part])

    parts = max(1, min(thread_count(), count, count * n * m // _CELLS_PER_THREAD))
    list(map_threads(run_part, list(pairwise(count * k // parts for k in range(parts + 1)))))
    if strict and report[:, status.STATUS].any():
        status.raise_member(
            report, int(np.flatnonzero(report[:, status.STATUS])[0]), (*batch, n, m)
        )
    table, first, second, report = (x.reshape(batch + x.shape[1:]) for x in (*outputs, report))
    return table, first, second, report


def _flatten(value: Array, batch: tuple[int, ...], ndim: int) -> Array:
    core = value.shape[-ndim:]
    if value.shape != batch + core:
        value = np.broadcast_to(value, batch + core)
    # One memory layout means that each kernel compiles once.
    return np.require(value, np.float64, ["C", "W", "A"]).reshape(-1, *core)
