"""The calibration Op under JAX: the same solver through a callback. Failures are NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pymc_raking.raking.calibration import derivative
from pymc_raking.raking.calibration.arrays import require_calibration_shapes, solve_calibration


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
        change = derivative.forward(jnp, inputs, outputs, tangents)
        # There is no second derivative, and zero would pass for one.
        return outputs, (change, change[..., None] * jnp.full_like(outputs[1], jnp.nan))

    return calibrate
