"""Logistic regression. Its derivatives are written out, since a grid can have millions of cells."""

import numpy as np
from scipy.special import expit

from pymc_raking.common.types import Array
from pymc_raking.data.cells import Cells
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import BoundTarget, Conditions
from pymc_raking.estimands.equations import Equations
from pymc_raking.estimands.roots import Roots


class _Scores:
    """The likelihood's first-order conditions, for regressors `x` and an outcome `y`."""

    def __init__(self, size: int) -> None:
        self.conditions = size

    def value(self, theta: Array, mass: Array, x: Array, y: Array) -> Array:
        return (mass * (y - expit(x @ theta))) @ x

    residuals = value

    def residual_jacobian(self, theta: Array, mass: Array, x: Array, y: Array) -> Array:
        return _hessian(expit(x @ theta), mass, x)

    def derivatives(self, theta: Array, mass: Array, x: Array, y: Array) -> tuple[Array, Array]:
        chance = expit(x @ theta)
        return _hessian(chance, mass, x), x.T * (y - chance)


def _hessian(chance: Array, mass: Array, x: Array) -> Array:
    return -(x.T * (mass * chance * (1 - chance))) @ x


def logistic(equations: Equations) -> BoundTarget:
    basis, triangle = np.linalg.qr(equations.designs[0])
    size = len(triangle)

    def on(cells: Cells) -> Conditions:
        features = np.stack(np.broadcast_arrays(*equations.features(cells)), axis=-1)
        outcome = features @ equations.outcomes[0]
        if outcome.min() < -1e-9 or outcome.max() > 1 + 1e-9:
            raise DataError("A logistic regression needs an outcome of 0 and 1. Write I(y == ...).")
        data = [features @ basis, outcome]
        return Roots(_Scores(size), data, np.zeros(size), np.linalg.inv(triangle))

    return BoundTarget(equations.names, on)
