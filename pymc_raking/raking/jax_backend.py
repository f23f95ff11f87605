"""The Op under JAX: the same kernels through a callback. Failures are NaN, as JAX cannot raise."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_raking.raking.batches import Task, run
from pymc_raking.raking.op import RakingOp


@jax_funcify.register(RakingOp)
def _jax_funcify(op: RakingOp, **_: Any) -> Callable[..., Any]:
    def call(task: Task, *inputs: Any) -> Any:
        def on_host(*arrays: Any) -> Any:
            return run(task, op.settings, [np.asarray(x) for x in arrays], strict=False)[:3]

        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs[:3])
        return jax.pure_callback(on_host, shapes, *inputs, vmap_method="broadcast_all")

    if op.task != "value":
        return lambda *inputs: call(op.task, *inputs)

    def forward(*inputs: Any) -> Any:
        outputs = call("value", *inputs)
        return outputs, (*inputs, *outputs[1:])

    def backward(saved: Any, cotangents: Any) -> Any:
        return call("reverse", *saved, *cotangents)

    rake = jax.custom_vjp(lambda seed, margin1, margin2: call("value", seed, margin1, margin2))
    rake.defvjp(forward, backward)
    return rake
