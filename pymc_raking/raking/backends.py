"""Tell PyTensor how to run the Op under Numba, inside PyMC and under JAX."""

from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_raking._types import Array, Tensor
from pymc_raking.raking import status
from pymc_raking.raking.op import RakingOp
from pymc_raking.raking.tables import entry_point

_raise_member = njit(cache=True)(status.raise_member)


@cache
def _kernel_version() -> bytes:
    """PyTensor's cache key ignores an Op's source, so the source goes into ours."""
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


@entry_point
def _tables(value: Array) -> Array:
    return np.ascontiguousarray(value).reshape((-1, value.shape[-2], value.shape[-1]))


@entry_point
def _vectors(value: Array) -> Array:
    return np.ascontiguousarray(value).reshape((-1, value.shape[-1]))


@register_funcify_and_cache_key(RakingOp)
def _numba_funcify(op: RakingOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    kernel, options = op.settings.kernel(op.task)
    strict = op.strict

    def value(arguments: Any, rest: Any, outputs: Any) -> None:
        kernel(*(arguments + options + outputs))

    def derivative(arguments: Any, rest: Any, outputs: Any) -> None:
        f, g, table, first, second = rest
        extra = (_vectors(f), _vectors(g), _tables(table), _vectors(first), _vectors(second))
        kernel(*(arguments + extra + options + outputs))

    call = numba_njit(value if op.task == "value" else derivative)

    @numba_njit
    def rake(seed: Array, margin1: Array, margin2: Array, *rest: Array) -> tuple[Array, ...]:
        shape = seed.shape
        if seed.size == 0 or margin1.shape != shape[:-1] or margin2.shape[-1] != shape[-1]:
            raise status.TableDataError(status.BAD_SHAPE, 0, 0, 0, 0, 0, shape)
        arguments = (_tables(seed), _vectors(margin1), _vectors(margin2))
        table = np.empty(arguments[0].shape)
        first, second = np.empty(arguments[1].shape), np.empty(arguments[2].shape)
        report = np.zeros((len(table), status.REPORT_SIZE))
        call(arguments, rest, (table, first, second, report))
        for k in range(len(report)):
            if strict and report[k, status.STATUS] != status.OK:
                _raise_member(report, k, shape)
        return table.reshape(shape), first.reshape(margin1.shape), second.reshape(margin2.shape)

    identity = repr((op.task, op.settings, op.strict, len(node.inputs))).encode()
    return rake, sha256(identity + _kernel_version()).hexdigest()


@node_rewriter([RakingOp])
def _reject_instead_of_raising(fgraph: Any, node: Apply) -> list[Tensor] | None:
    op = node.op
    return RakingOp(op.task, op.settings, strict=False)(*node.inputs) if op.strict else None


@node_rewriter([RakingOp])
def _load_jax_backend(fgraph: Any, node: Apply) -> None:
    import pymc_raking.raking.jax_backend  # noqa: F401  (JAX is optional, and slow to import)


# PyMC asks for one of these two tags whenever it compiles, to turn its own parameter checks into
# rejections.
optdb.register(
    "rake_reject_instead_of_raising",
    in2out(_reject_instead_of_raising),
    "local_check_parameter_to_ninf_switch",
    "local_remove_check_parameter",
    position=0.5,
)
optdb.register("rake_load_jax_backend", in2out(_load_jax_backend), "jax", position=0.5)
