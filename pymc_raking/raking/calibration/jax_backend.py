"""The calibration Op under JAX: the same solver through a callback. Failures are NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_raking.raking.calibration import derivative
from pymc_raking.raking.calibration.arrays import solve_calibration
from pymc_raking.raking.calibration.op import CalibrationOp


@jax_funcify.register(CalibrationOp)
def _jax_funcify(op: CalibrationOp, **_: Any) -> Callable[..., Any]:
    def on_host(*arrays: Any) -> Any:
        solution = solve_calibration([np.asarray(x) for x in arrays], op.stopping, strict=False)
        return solution.coefficients, solution.inverse_hessian

    @jax.custom_jvp
    def calibrate(terms: Any, weights: Any, target: Any, penalty: Any) -> Any:
        shapes = target.shape, (*target.shape, target.shape[-1])
        results = tuple(jax.ShapeDtypeStruct(shape, target.dtype) for shape in shapes)
        inputs = terms, weights, target, penalty
        return jax.pure_callback(on_host, results, *inputs, vmap_method="broadcast_all")

    @calibrate.defjvp
    def with_tangents(inputs: Any, tangents: Any) -> Any:
        outputs = calibrate(*inputs)
        change = derivative.forward(jnp, inputs, outputs, tangents)
        return outputs, (change, jnp.zeros_like(outputs[1]))

    return calibrate
