"""The quantile of a distribution whose function is a staircase: respondents, or discrete cells."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_raking.common.arrays import Array, Tensor, sum_to
from pymc_raking.estimands.conditions import Conditions

#: The standard error is the one whose normal interval is right at this level.
_LEVEL = 0.95
#: A share that should equal `q` exactly may be this short of it after raking.
_ROUNDING = 1e-9


class StepQuantile(Conditions):
    """The least value at which the `members`' distribution function reaches `q`. Ties are exact.

    It has no derivative. `influence` is that of the share at or below it, and `rescaling` carries
    that share's uncertainty through the staircase, as Woodruff's interval does.
    """

    def __init__(self, values: Array, q: float, members: Array) -> None:
        values, self._members = np.broadcast_arrays(values, members)
        self._values, self._q = values, q
        # A replicate can lack the whole group. Any cell will then do, to give NaN.
        inside = np.flatnonzero(self._members) if self._members.any() else np.zeros(1, int)
        self._order = inside[np.argsort(values.ravel()[inside], kind="stable")]
        ordered = values.ravel()[self._order]
        self._last = np.flatnonzero(np.r_[np.diff(ordered) > 0, True])
        self._distinct = ordered[self._last]

    def _shares_below(self, joints: Array) -> Array:
        masses = (sum_to(joints, self._values.shape) * self._members).reshape(len(joints), -1)
        below = masses[:, self._order].cumsum(axis=1)[:, self._last]
        with np.errstate(invalid="ignore"):
            return below / below[:, -1:]

    def solve(self, joints: Array) -> Array:
        below = self._shares_below(joints)
        position = (below[:, :-1] < self._q - _ROUNDING).sum(axis=1)
        return np.where(np.isnan(below[:, -1]), np.nan, self._distinct[position])[:, None]

    def _above_edge(self, joint: Array) -> Array:
        # On a heap, only the edge that is nearer to q can move the quantile.
        edge = np.abs(self._shares_below(joint[None])[0] - self._q).argmin()
        return self._members * (self._values > self._distinct[edge])

    def influence(self, joint: Array, theta: Array) -> Array:
        above = self._above_edge(joint)
        size, mass_above = (np.sum(joint * x) for x in (self._members, above))
        return (above - self._members * mass_above / size)[None] / size

    def ingredients(self, joint: Array) -> list[Array]:
        return [self._members, self._above_edge(joint)]

    def rescaling(self, joint: Array, theta: Array, errors: Array) -> Array:
        if not errors[0] > 0:
            return np.zeros(1)
        below = self._shares_below(joint[None])[0, :-1]
        chance = np.diff(ndtr((below - self._q) / errors[0]), prepend=0, append=1)
        distance = np.abs(self._distinct - theta[0])
        order = np.argsort(distance)
        reach = distance[order][np.searchsorted(chance[order].cumsum(), _LEVEL)]
        # Rounded up, so that an interval that should end on a heap includes it.
        error = reach * (1 + 1e-9) / ndtri((1 + _LEVEL) / 2)
        return (error or np.sqrt(chance @ distance**2)) / errors

    def stepwise(self, size: int) -> Array:
        return np.ones(size, bool)

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        import pytensor.tensor as pt

        unused = [axis for axis, size in enumerate(self._values.shape) if size == 1]
        masses = joint.sum(axis=unused).ravel() * self._members.ravel()
        below = masses[self._order].cumsum()[self._last]
        passed = below[:-1] / below[-1] < self._q - _ROUNDING
        value = self._distinct[0] + (passed * np.diff(self._distinct)).sum(keepdims=True)
        return pt.switch(pt.isnan(below[-1]), np.nan, value)
