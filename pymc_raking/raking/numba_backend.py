"""The Op under Numba, in nopython mode."""

from collections.abc import Callable
from hashlib import sha256
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import njit, typeof, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_raking._types import Array
from pymc_raking.raking import status
from pymc_raking.raking.batches import CORE_NDIM
from pymc_raking.raking.jit import VERSION
from pymc_raking.raking.op import RakingOp

raise_member = njit(cache=True)(status.raise_member)


def _by_symbol(kernel: Any, inputs: int, options: tuple[Any, ...]) -> Any:
    """Call a compiled kernel through the linker, with its arguments in a tuple.

    An ordinary call would copy the kernel into each of PyTensor's wrappers and optimise it again,
    which takes most of a minute.
    """
    arrays = [
        types.Array(types.float64, ndim + 1, "C") for ndim in (*CORE_NDIM[:inputs], 2, 1, 1, 1)
    ]
    signature = (*arrays[:inputs], *map(typeof, options), *arrays[inputs:])
    compiled = types.CompileResultWAP(kernel.get_compile_result(types.void(*signature)))
    # The options' types choose among a kernel's compiled versions, so each needs its own symbol.
    symbol = ".".join([kernel.__module__, kernel.__name__, *(str(typeof(x)) for x in options)])
    binding.add_symbol(symbol, compiled.__wrapper_address__())

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            kinds = [context.get_value_type(own) for own in signature]
            prototype = ir.FunctionType(context.get_value_type(types.void), kinds)
            function = get_or_insert_function(builder.module, prototype, symbol)
            builder.call(function, [builder.extract_value(values[0], k) for k in range(len(kinds))])

        return types.void(arguments), generate

    return call


@njit(cache=True)
def _tables(value: Array) -> Array:
    return np.ascontiguousarray(value).reshape((-1, value.shape[-2], value.shape[-1]))


@njit(cache=True)
def _vectors(value: Array) -> Array:
    return np.ascontiguousarray(value).reshape((-1, value.shape[-1]))


@register_funcify_and_cache_key(RakingOp)
def _numba_funcify(op: RakingOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    kernel, options = op.settings.kernel(op.task)
    call, strict = _by_symbol(kernel, len(node.inputs), options), op.strict

    def none(rest: Any, problem: Any) -> Any:
        return ()

    def changes(rest: Any, problem: Any) -> Any:
        f, g, table, first, second = rest
        flat = _tables(table), _vectors(first), _vectors(second)
        if (flat[0].shape, flat[1].shape, flat[2].shape) != (
            problem[0].shape,
            problem[1].shape,
            problem[2].shape,
        ):
            raise status.TableDataError(status.BAD_SHAPE, 0, 0, 0, 0, 0, table.shape)
        return _vectors(f), _vectors(g), flat[0], flat[1], flat[2]

    further_inputs = numba_njit(none if op.task == "value" else changes)

    @numba_njit
    def rake(seed: Array, margin1: Array, margin2: Array, *rest: Array) -> tuple[Array, ...]:
        shape = seed.shape
        if seed.size == 0 or margin1.shape != shape[:-1] or margin2.shape[-1] != shape[-1]:
            raise status.TableDataError(status.BAD_SHAPE, 0, 0, 0, 0, 0, shape)
        problem = (_tables(seed), _vectors(margin1), _vectors(margin2))
        table = np.empty(problem[0].shape)
        first, second = np.empty(problem[1].shape), np.empty(problem[2].shape)
        report = np.zeros((len(table), status.REPORT_SIZE))
        call(problem + further_inputs(rest, problem) + options + (table, first, second, report))
        for k in range(len(report)):
            if strict and report[k, status.STATUS] != status.OK:
                raise_member(report, k, shape)
        return table.reshape(shape), first.reshape(margin1.shape), second.reshape(margin2.shape)

    return rake, sha256(repr((op.task, op.settings, op.strict, VERSION)).encode()).hexdigest()
