"""Both Ops under JAX: the same solvers in a callback. Failures are NaN, as JAX cannot raise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from pymc_raking.raking import calibration
from pymc_raking.raking.batches import NO_POTENTIAL_GRADIENT, Task, require_exact_shapes, run
from pymc_raking.raking.calibration import require_calibration_shapes, solve_calibration


def rake_in_jax(op: Any) -> Callable[..., Any]:
    def call(task: Task, *inputs: Any) -> Any:
        def on_host(*arrays: Any) -> Any:
            return run(task, op.settings, [np.asarray(x) for x in arrays], strict=False)[:3]

        require_exact_shapes([x.shape for x in inputs])
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs[:3])
        return jax.pure_callback(on_host, shapes, *inputs, vmap_method="broadcast_all")

    if op.task != "value":
        return lambda *inputs: call(op.task, *inputs)

    def forward(*primals: Any) -> Any:
        inputs = [primal.value for primal in primals]
        outputs = call("value", *inputs)
        return outputs, (*inputs, *outputs[1:])

    def backward(saved: Any, cotangents: Any) -> Any:
        if not all(isinstance(x, SymbolicZero) for x in cotangents[1:]):
            raise NotImplementedError(NO_POTENTIAL_GRADIENT)
        filled = [
            jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in cotangents
        ]
        return call("reverse", *saved, *filled)

    rake = jax.custom_vjp(lambda seed, margin1, margin2: call("value", seed, margin1, margin2))
    rake.defvjp(forward, backward, symbolic_zeros=True)
    return rake


def calibrate_in_jax(op: Any) -> Callable[..., Any]:
    def on_host(*arrays: Any) -> Any:
        solution = solve_calibration([np.asarray(x) for x in arrays], op.stopping, strict=False)
        return solution.coefficients, solution.inverse_hessian

    @jax.custom_jvp
    def calibrate(terms: Any, weights: Any, target: Any, penalty: Any) -> Any:
        shapes = target.shape, (*target.shape, target.shape[-1])
        results = tuple(jax.ShapeDtypeStruct(shape, target.dtype) for shape in shapes)
        inputs = terms, weights, target, penalty
        require_calibration_shapes([x.shape for x in inputs])
        return jax.pure_callback(on_host, results, *inputs, vmap_method="broadcast_all")

    @calibrate.defjvp
    def with_tangents(inputs: Any, tangents: Any) -> Any:
        outputs = calibrate(*inputs)
        change = calibration.forward(jnp, inputs, outputs, tangents)
        # There is no second derivative, and zero would pass for one.
        return outputs, (change, change[..., None] * jnp.full_like(outputs[1], jnp.nan))

    return calibrate
