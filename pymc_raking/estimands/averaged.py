"""Parameters that are the mean of a function of another root, as marginal effects are."""

from collections.abc import Callable

import numpy as np

from pymc_raking.common.arrays import Array, Tensor, common_shape, sum_to
from pymc_raking.estimands.conditions import Conditions

_STEP = 1e-4


class Averaged(Conditions):
    """`function` takes the `inner` root, which must be well scaled, to `size` arrays on the cells.

    Theta is their mean among the `members`.
    """

    exact_ingredients = False

    def __init__(
        self, inner: Conditions, function: Callable[[Array], Array], size: int, members: Array
    ) -> None:
        self._inner, self._function, self._size, self._members = inner, function, size, members

    def _mean(self, root: Array, joint: Array) -> Array:
        values = self._function(root)
        shape = common_shape([values[0], self._members])
        mass = sum_to(joint[None], shape)[0] * self._members
        return (values * mass).sum(axis=(1, 2, 3)) / mass.sum()

    def solve(self, joints: Array) -> Array:
        theta, roots = np.full((len(joints), self._size), np.nan), self._inner.solve(joints)
        for k in np.flatnonzero(np.isfinite(roots).all(axis=1)):
            theta[k] = self._mean(roots[k], joints[k])
        return theta

    def influence(self, joint: Array, theta: Array) -> Array:
        root = self._inner.solve(joint[None])[0]
        slopes = [
            (self._mean(root + step, joint) - self._mean(root - step, joint)) / (2 * step.sum())
            for step in np.diag(_STEP * (1 + np.abs(root)))
        ]
        own = self._function(root) - theta[:, None, None, None]
        through_root = np.tensordot(np.transpose(slopes), self._inner.influence(joint, root), 1)
        return through_root + own * self._members / np.sum(joint * self._members)

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        from pymc_raking.graphs.ops import implicit_root  # it imports PyTensor

        def jacobian(mass: Array, value: Array) -> Array:
            influence = self.influence(mass.reshape(reference.shape), value)
            return np.broadcast_to(influence, (self._size, *reference.shape)).reshape(
                self._size, -1
            )

        return implicit_root(
            lambda mass: self.solve(mass.reshape(1, *reference.shape))[0],
            jacobian,
            joint,
            reference.size,
            theta,
        )
