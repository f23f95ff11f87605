"""Both Ops and their broadcasting under Numba, in nopython mode. Nothing here checks an index.

Each ``..._in_numba`` returns the function that PyTensor compiles for an Op, with a key for its
cache. The function checks shapes, flattens the batch, and calls the same kernel as NumPy's path.
"""

from hashlib import sha256
from typing import Any

import numpy as np
from numba import typeof, types
from pytensor.graph.basic import Apply

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import waiting
from pymc_raking.graphs.internals import call_by_symbol, graph_njit
from pymc_raking.graphs.ops import NumbaFunction
from pymc_raking.raking import calibration, sinkhorn, status
from pymc_raking.raking.batches import CORE_NDIM, MOST_STEPS
from pymc_raking.raking.kernels import COMPILING, VERSION, cached_njit

raise_member = cached_njit(status.raise_member)


def _key(op: Any) -> str:
    properties = [getattr(op, name) for name in op.__props__]
    return sha256(repr((type(op).__name__, properties, VERSION)).encode()).hexdigest()


@cached_njit
def _tables(value: Array) -> Array:
    return np.ascontiguousarray(value).reshape((-1, value.shape[-2], value.shape[-1]))


@cached_njit
def _vectors(value: Array) -> Array:
    return np.ascontiguousarray(value).reshape((-1, value.shape[-1]))


@cached_njit
def _require_fit(shape: tuple[int, ...], rows: tuple[int, ...], columns: tuple[int, ...]) -> None:
    if 0 in shape or rows != shape[:-1] or columns[:-1] != shape[:-2] or columns[-1] != shape[-1]:
        raise status.TableDataError(status.BAD_SHAPE, 0, 0, 0, 0, 0, shape)


def rake_in_numba(op: Any, node: Apply) -> NumbaFunction:
    (kernel, options), strict = op.settings.kernel(op.task), op.strict
    inputs, outputs = (
        [types.Array(types.float64, ndim + 1, "C") for ndim in core_ndim]
        for core_ndim in (CORE_NDIM[: len(node.inputs)], (2, 1, 1, 1))
    )
    needs_work = op.settings.needs_scratch(op.task)
    if needs_work:
        outputs.append(types.Array(types.float64, 2, "C"))
    with waiting(COMPILING):
        call = call_by_symbol(kernel, (*inputs, *map(typeof, options), *outputs))

    def nothing(rest: Any, shape: Any) -> Any:
        return ()

    def derivative_inputs(rest: Any, shape: Any) -> Any:
        f, g, table, first, second = rest
        _require_fit(shape, f.shape, g.shape)
        _require_fit(shape, first.shape, second.shape)
        _require_fit(table.shape, first.shape, second.shape)
        return _vectors(f), _vectors(g), _tables(table), _vectors(first), _vectors(second)

    def scratch(rest: Any, shape: Any) -> Any:
        return (np.ones((sinkhorn.WORK_ROWS, max(shape[-2], shape[-1]))),)

    # Nopython code cannot branch on the task, so the optional arguments are chosen here.
    further_inputs = graph_njit(nothing if op.task == "value" else derivative_inputs)
    work = graph_njit(scratch) if needs_work else graph_njit(nothing)

    @graph_njit
    def rake(seed: Array, margin1: Array, margin2: Array, *rest: Array) -> tuple[Array, ...]:
        shape = seed.shape
        _require_fit(shape, margin1.shape, margin2.shape)
        problem = (_tables(seed), _vectors(margin1), _vectors(margin2))
        table = np.empty(problem[0].shape)
        first, second = np.empty(problem[1].shape), np.empty(problem[2].shape)
        report = np.zeros((len(table), status.REPORT_SIZE))
        results = (table, first, second, report)
        call(problem + further_inputs(rest, shape) + options + results + work(rest, shape))
        for k in range(len(report)):
            if strict and report[k, status.STATUS] != status.OK:
                raise_member(report, k, shape)
        return table.reshape(shape), first.reshape(margin1.shape), second.reshape(margin2.shape)

    return rake, _key(op)


@cached_njit
def _resized(flat: Array, batch: Array, wanted: Array, size: int) -> Array:
    """Members of `size` numbers, repeated or summed from the shape `batch` to `wanted`."""
    count = members = 1
    for k in range(len(batch)):
        count *= wanted[k]
        members *= wanted[k] if batch[k] == 1 else batch[k]
    out = np.zeros(count * size)
    for member in range(members):
        rest, source, target, source_step, target_step = member, 0, 0, size, size
        for k in range(len(batch) - 1, -1, -1):
            rest, index = divmod(rest, wanted[k] if batch[k] == 1 else batch[k])
            source, source_step = source + index % batch[k] * source_step, source_step * batch[k]
            target, target_step = target + index % wanted[k] * target_step, target_step * wanted[k]
        for j in range(size):
            out[target + j] += flat[source + j]
    return out


def resize_in_numba(op: Any) -> NumbaFunction:
    axes, summed = op.axes, op.summed

    @graph_njit
    def resize(value: Array, like: Array) -> Array:
        batch, other, core = value.shape[:axes], like.shape[:axes], value.shape[axes:]
        for k in range(axes):
            if batch[k] != other[k] and batch[k] != 1 and other[k] != 1:
                raise status.TableDataError(status.BAD_BATCH, 0, 0, 0, 0, 0, batch)
        wanted = other if summed else np.broadcast_shapes(batch, other)
        size = 1
        for length in core:
            size *= length
        flat = _resized(value.flatten(), np.array(batch), np.array(wanted), size)
        return flat.reshape(wanted + core)

    return resize, _key(op)


_solve = cached_njit(calibration.solve, error_model="numpy")


def calibrate_in_numba(op: Any) -> NumbaFunction:
    tol, strict = float(op.stopping.tol), op.strict
    max_iter = min(int(op.stopping.max_iter), MOST_STEPS)

    @graph_njit
    def calibrate(terms: Array, weights: Array, target: Array, penalty: Array) -> Any:
        shape, size = terms.shape, terms.shape[-1]
        fits = weights.shape == shape[:-1] and target.shape[:-1] == shape[:-2]
        if terms.size == 0 or not fits or target.shape[-1] != size or penalty.shape != target.shape:
            raise status.TableDataError(status.BAD_TERM_SHAPES, 0, 0, 0, 0, 0, shape)
        # Copies have one memory layout, so the solver compiles once.
        matrices = terms.copy().reshape((-1, shape[-2], size))
        rows = weights.copy().reshape((-1, shape[-2]))
        targets, penalties = target.copy().reshape((-1, size)), penalty.copy().reshape((-1, size))
        coefficients, inverse = np.empty((len(rows), size)), np.empty((len(rows), size, size))
        report = np.zeros((len(rows), status.REPORT_SIZE))
        for k in range(len(rows)):
            solution = _solve(
                matrices[k], rows[k], targets[k], penalties[k], tol, max_iter, report[k]
            )
            if strict and report[k, status.STATUS] != status.OK:
                raise_member(report, k, shape)
            for i in range(size):
                coefficients[k, i] = solution[0][i]
                for j in range(size):
                    inverse[k, i, j] = solution[1][i, j]
        return coefficients.reshape(target.shape), inverse.reshape(target.shape + (size,))  # noqa: RUF005

    key = repr((op.stopping, strict, VERSION))
    return calibrate, sha256(key.encode()).hexdigest()
