"""Conditions that a user wrote in PyTensor: check them, and find their root among the stayers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.errors import DataError, warn
from pymc_raking.estimands.roots import Roots
from pymc_raking.estimands.starts import StartSearch
from pymc_raking.graphs.evaluate import interpret


def as_parts(returned: Any) -> list[Tensor]:
    return [
        pt.as_tensor(x) for x in (returned if isinstance(returned, list | tuple) else [returned])
    ]


class Traced:
    """`parts` are vectors or matrices with a row a person, and depend on `theta` and `inputs`."""

    def __init__(self, theta: Tensor, inputs: Sequence[Tensor], parts: Sequence[Tensor]) -> None:
        self.phi = pt.concatenate(
            [x if x.ndim == 2 else (x + 0 * inputs[0])[:, None] for x in parts], axis=1
        )
        self._evaluate = interpret([theta, *inputs], self.phi)

    def by_row(self, theta: Array, values: Sequence[Array]) -> Array:
        """The conditions of some people, once it is plain that each one's are their own."""
        whole, half = (self._evaluate(theta, *(x[::step] for x in values)) for step in (1, 2))
        if half.shape != whole[::2].shape or not np.allclose(half, whole[::2], equal_nan=True):
            raise DataError(
                "The moment function must return one column per condition and work row by row. "
                "In place of a mean of the data, add a parameter and its condition."
            )
        return whole

    def search(self, roots: Roots, values: Sequence[Array], mass: Array) -> StartSearch:
        return StartSearch(roots, lambda theta: self._evaluate(theta, *values), mass)


def first_root(solutions: Sequence[Array], start: Array, how_to_choose: str) -> Array:
    if len(solutions) > 1:
        first, second = (f"[{', '.join(f'{x:.4g}' for x in own)}]" for own in solutions[:2])
        warn(
            f"The moment conditions have several roots, such as near {first} and {second}. "
            f"The first is used. To choose, {how_to_choose}."
        )
    return solutions[0] if solutions else start
