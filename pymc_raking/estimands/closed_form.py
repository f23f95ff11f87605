"""Conditions whose root is an explicit function of a table of cross moments."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor, by_few_rows, common_shape, sum_to
from pymc_raking.estimands.conditions import Conditions

#: Takes the moments and an array namespace to theta. It runs on a NumPy batch, real or complex, and
#: on one PyTensor table.
Root = Callable[[Any, Any], Any]
_STEP = 1e-30
#: The most numbers in a temporary array.
_CHUNK = 2_000_000


class ClosedForm(Conditions):
    """Theta is ``root(E[left[i] * right[j]])``.

    Columns are grouped by the waves they vary in, so that a product of a wave-1 column and a
    wave-2 column is never formed on the grid. An `iterative` root runs in NumPy alone. Theta lies
    within its `limits`.
    """

    def __init__(
        self,
        left: Sequence[Array],
        right: Sequence[Array],
        root: Root,
        iterative: bool = False,
        limits: tuple[Any, Any] = (-np.inf, np.inf),
    ) -> None:
        self._limits = limits
        self._shape, self._root, self._iterative = (len(left), len(right)), root, iterative
        self._symmetric = left is right
        lefts = _groups(left)
        rights = lefts if self._symmetric else _groups(right)
        self._blocks = [
            (rows, columns, a, b)
            for k, (rows, a) in enumerate(lefts)
            for columns, b in rights[k if self._symmetric else 0 :]
        ]

    def _moments(self, joints: Array) -> Array:
        moments = np.empty((len(joints), *self._shape))
        for rows, columns, a, b in self._blocks:
            size = max(1, _CHUNK // a.size)
            parts = [joints[start : start + size] for start in range(0, len(joints), size)]
            block = np.concatenate([_cross_moments(part, a, b) for part in parts])
            moments[:, rows[:, None], columns] = block
            if self._symmetric:
                moments[:, columns[:, None], rows] = block.swapaxes(1, 2)
        return moments

    def solve(self, joints: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._root(self._moments(joints), np)

    def attainable(self, theta: Array) -> Array:
        return np.clip(theta, *self._limits)

    def _along(self, moments: Array, steps: Array) -> Array:
        """Derivatives of theta along each step, exact to rounding by the complex-step method."""
        return self._root(moments + 1j * _STEP * steps, np).imag.T / _STEP

    def _slopes(self, joint: Array) -> Array:
        """Derivatives of theta in the moments."""
        position = np.arange(np.prod(self._shape)).reshape(self._shape)
        if self._symmetric:  # a moment and its mirror image move together, which halves the steps
            position = np.minimum(position, position.T)
        distinct, index, count = np.unique(position, return_inverse=True, return_counts=True)
        steps = (position == distinct[:, None, None]) / count[:, None, None]
        return self._along(self._moments(joint[None]), steps)[:, index.reshape(self._shape)]

    def influence(self, joint: Array, theta: Array) -> Array:
        slopes = self._slopes(joint)
        shape = common_shape(x[0] for _, _, a, b in self._blocks for x in (a, b))
        influence = np.zeros((len(slopes), *shape))
        for rows, columns, a, b in self._blocks:
            block = slopes[:, rows[:, None], columns]
            if self._symmetric and rows[0] != columns[0]:
                block = block + slopes[:, columns[:, None], rows].swapaxes(1, 2)
            size = max(1, _CHUNK // (len(a) * b[0].size))
            for part in (slice(start, start + size) for start in range(0, len(block), size)):
                influence[part] += np.einsum("pacij,acij->pcij", np.tensordot(block[part], b, 1), a)
        return influence

    def balance_terms(self, joint: Array) -> list[Array]:
        if self._symmetric and self._shape[0] * (self._shape[0] + 1) // 2 > thresholds.FEW_PRODUCTS:
            return super().balance_terms(joint)
        return [
            first * second
            for _, _, a, b in self._blocks
            for k, first in enumerate(a)
            for second in b[k if a is b else 0 :]
        ]

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        import pytensor.tensor as pt

        pieces, position = [], np.empty(self._shape, int)
        start = 0
        for rows, columns, a, b in self._blocks:
            products = (a[:, None] * b).reshape(len(a) * len(b), *common_shape([a[0], b[0]]))
            unused = [k for k, size in enumerate(products.shape[1:]) if size == 1]
            pieces.append(products.reshape(len(products), -1) @ joint.sum(axis=unused).ravel())
            index = start + np.arange(len(products)).reshape(len(a), len(b))
            if self._symmetric:
                position[columns[:, None], rows] = index.T
            position[rows[:, None], columns] = index
            start += len(products)
        if not self._iterative:
            return self._root(pt.concatenate(pieces)[position], pt)
        from pymc_raking.graphs.ops import implicit_root

        used = np.unique(position)
        steps = np.eye(start)[used][:, position]

        def jacobian(distinct: Array, _: Array) -> Array:
            slopes = np.zeros((len(theta), len(distinct)))
            slopes[:, used] = self._along(distinct[position], steps)
            return slopes

        def solve(distinct: Array) -> Array:
            return self._root(distinct[position][None], np)

        return implicit_root(solve, jacobian, pt.concatenate(pieces), start, theta)


def _groups(columns: Sequence[Array]) -> list[tuple[Array, Array]]:
    """Positions and stacked values of the columns that vary along one side, or along both."""
    members = defaultdict(list)
    for k, column in enumerate(columns):
        members[column.shape[2] > 1, column.shape[2] > 1 and column.shape[1] > 1].append(k)
    return [
        (
            np.array(positions),
            np.stack(np.broadcast_arrays(*(columns[k] for k in positions)), dtype=float),
        )
        for _, positions in sorted(members.items())
    ]


def _cross_moments(joints: Array, a: Array, b: Array) -> Array:
    """``E[a[i] * b[j]]`` under each of a batch of distributions."""
    draws, slices, n, _ = joints.shape
    if a.shape[3] == 1 and b.shape[2] == 1 and b.shape[3] > 1:
        means = joints @ b[:, :, 0].transpose(1, 2, 0)
        rows = np.broadcast_to(a[..., 0], (len(a), slices, n)).reshape(len(a), -1)
        return rows @ means.reshape(draws, slices * n, len(b))
    shape = common_shape([a[0], b[0]])
    # Matrix products sum along an axis several times faster than `sum` does.
    if shape[2] == 1:
        joints = joints @ np.ones((joints.shape[3], 1))
    elif shape[1] == 1:
        joints = np.ones((1, n)) @ joints
    weighted = (sum_to(joints, shape)[:, None] * a).reshape(draws * len(a), -1)
    columns = np.broadcast_to(b, (len(b), *shape)).reshape(len(b), -1)
    return by_few_rows(weighted, columns.T).reshape(draws, len(a), len(b))
