"""PyMC's Dirichlet and Categorical for the rows of a table, in a smaller graph.

Compiling costs about the same for each node. These have the same densities and the same
unconstrained values, but leave whatever depends on the answers alone to constant folding.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, logpow
from pymc.logprob.transforms import SimplexTransform
from pytensor.tensor.random.basic import DirichletRV

from pymc_raking.common.arrays import Tensor

#: A longer row would spend more time in the product with a square matrix than it saves.
_LONGEST_ROW = 100


class _RowSimplex(SimplexTransform):
    def __init__(self, length: int) -> None:
        self._length = length

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        with_last = np.c_[np.eye(self._length - 1), -np.ones(self._length - 1)]
        # These logs total zero, so none overflows before a share would underflow.
        masses = pt.exp(value @ with_last)
        return masses / masses.sum(axis=-1, keepdims=True)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self.backward(value)).sum(axis=-1) + np.log(self._length)


class _RowsRV(DirichletRV):
    pass


class _Rows(pm.Dirichlet):
    rv_op = _RowsRV()

    def logp(value: Tensor, a: Tensor) -> Tensor:
        terms = pt.switch((value >= 0) & (value <= 1), logpow(value, a - 1), -np.inf)
        constant = pt.gammaln(a.sum(axis=-1)) - pt.gammaln(a).sum(axis=-1)
        return check_parameters(terms.sum(axis=-1) + constant, a > 0, msg="a > 0")


def dirichlet_rows(name: str, *, a: Any, shape: tuple[int, int], **options: Any) -> Tensor:
    short = 1 < shape[1] <= _LONGEST_ROW
    transform = _RowSimplex(shape[1]) if short else SimplexTransform()
    return _Rows(name, a=a, shape=shape, default_transform=transform, **options)


def categorical_by_row(name: str, *, table: Tensor, row: Any, **options: Any) -> Tensor:
    """``pm.Categorical(name, p=table[row])``, for rows that are sure to total one."""
    return pm.CustomDist(
        name,
        table,
        row,
        dist=_draw,
        logp=_logp,
        logcdf=lambda value, table, row: pm.logcdf(_draw(table, row, None), value),
        signature="(r,k),()->()",
        class_name="Categorical",
        **options,
    )


def _draw(table: Tensor, row: Tensor, size: Any) -> Tensor:
    return pm.Categorical.dist(p=table[row], size=size)


def _logp(value: Tensor, table: Tensor, row: Tensor) -> Tensor:
    levels = table.shape[1]
    cell = row * levels + pt.clip(value, 0, levels - 1).astype("int64")
    logs = pt.log(pt.switch(table > 0, table, 0))  # or an empty cell would make the gradient NaN
    return logs.ravel()[cell] + pt.switch((value >= 0) & (value < levels), 0, -np.inf)
