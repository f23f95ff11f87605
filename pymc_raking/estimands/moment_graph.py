"""Moment conditions written in PyTensor, as equations whose root `Roots` can find."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_raking.common.arrays import Array, Tensor, matrix_power
from pymc_raking.graphs.evaluate import interpret


class MomentGraph:
    """`phi` has a row per cell and a column per condition, and depends on `data` and `theta`.

    With a weight matrix, the equations are the first-order conditions of the GMM objective.
    """

    def __init__(
        self,
        data: Sequence[Tensor],
        theta: Tensor,
        phi: Tensor,
        size: int,
        weight: Array | None = None,
    ) -> None:
        mass = pt.dvector("mass")
        inputs = [theta, mass, *data]
        equations = residuals = (mass[:, None] * phi).sum(axis=0)
        if weight is not None:
            residuals = residuals @ matrix_power(weight, 0.5, cutoff=0)
            equations = pt.grad((residuals**2).sum() / 2, theta, disconnected_inputs="ignore")
        direction = pt.dvector("direction")

        def pulled(outputs: Tensor, wrt: Sequence[Tensor]) -> list[Tensor]:
            return pt.grad((outputs * direction).sum(), wrt, disconnected_inputs="ignore")

        self.value = interpret(inputs, equations)
        self._pull = interpret([direction, *inputs], pulled(equations, [theta, mass]))
        self.residuals, self._pull_residuals = self.value, self._pull
        if weight is not None:
            self.residuals = interpret(inputs, residuals)
            self._pull_residuals = interpret([direction, *inputs], pulled(residuals, [theta]))
        self.conditions = size if weight is None else len(weight)

    def derivatives(self, theta: Array, *arguments: Array) -> tuple[Array, Array]:
        rows = [self._pull(x, theta, *arguments) for x in np.eye(len(theta))]
        by_theta, by_mass = (np.array(part) for part in zip(*rows, strict=True))
        return by_theta, by_mass

    def residual_jacobian(self, *arguments: Array) -> Array:
        return np.array([self._pull_residuals(x, *arguments)[0] for x in np.eye(self.conditions)])
