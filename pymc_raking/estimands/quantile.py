"""Quantiles: exact on respondents and heaps, and smoothed between a grid's nodes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor, flat, sum_to
from pymc_raking.errors import DataError, require_probability
from pymc_raking.estimands.conditions import BoundTarget, By, Conditions, Groups, Stacked
from pymc_raking.estimands.estimand import Estimand
from pymc_raking.estimands.roots import Roots
from pymc_raking.estimands.traced import MomentGraph
from pymc_raking.formulas.expression import Expression, smooth_step
from pymc_raking.survey.data import Cells, SurveyData

#: The standard error is the one whose normal interval is right at this level.
_LEVEL = 0.95
#: A share that should equal `q` exactly may be this short of it after raking.
_ROUNDING = 1e-9


class StepQuantile(Conditions):
    """The least value at which the `members`' distribution function reaches `q`. Ties are exact.

    It has no derivative. `influence` is the influence function of the share above it, and
    `rescaling` carries that share's standard error through the staircase, as Woodruff's interval
    does.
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
        """The members above the step whose share is nearest to `q`."""
        # On a heap, only the edge that is nearer to q can move the quantile.
        edge = np.abs(self._shares_below(joint[None])[0] - self._q).argmin()
        return self._members * (self._values > self._distinct[edge])

    def influence(self, joint: Array, theta: Array) -> Array:
        above = self._above_edge(joint)
        size, mass_above = (np.sum(joint * x) for x in (self._members, above))
        return (above - self._members * mass_above / size)[None] / size

    def balance_terms(self, joint: Array) -> list[Array]:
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

    def attainable(self, theta: Array) -> Array:
        nearest = np.searchsorted((self._distinct[1:] + self._distinct[:-1]) / 2, theta)
        return np.where(np.isnan(theta), np.nan, self._distinct[nearest])

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        import pytensor.tensor as pt

        unused = [axis for axis, size in enumerate(self._values.shape) if size == 1]
        masses = joint.sum(axis=unused).ravel() * self._members.ravel()
        below = masses[self._order].cumsum()[self._last]
        passed = below[:-1] / below[-1] < self._q - _ROUNDING
        value = self._distinct[0] + (passed * np.diff(self._distinct)).sum(keepdims=True)
        return pt.switch(pt.isnan(below[-1]), np.nan, value)


class Quantile(Estimand):
    r"""A quantile of an expression.

    Parameters
    ----------
    expr : str
        As in `Mean`.
    q : float or list of float
        Strictly between 0 and 1. Each gets a parameter.
    by : str or list of str, optional
        Subgroups, as in `Mean`.

    Notes
    -----
    It is the smallest :math:`\theta` with :math:`\Pr(g(Z) \le \theta) \ge q`. Under `Empirical`,
    its standard error comes from that of the share, as in Woodruff's interval.

    References
    ----------
    Woodruff (1952). Journal of the American Statistical Association 47, 635-646.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> pr.AttritionModel(panel).fit(pr.Quantile("y_2", 0.9)).params.round(2).to_dict()
    {'quantile(y_2, 0.9)': 1.17}
    """

    _may_have_bounds = False

    def __init__(self, expr: str, q: float | Sequence[float], *, by: By = None) -> None:
        levels: list[Any] = list(np.ravel(q)) if np.ndim(q) else [q]
        for level in levels or [q]:
            require_probability("q", level)
        #: A float32 counts as it was written.
        self._expr, self._levels = expr, list(dict.fromkeys(float(str(x)) for x in levels))
        super().__init__(expr, by=by)

    def _bind(self, survey: SurveyData) -> BoundTarget:
        expression, groups = Expression(self._expr, survey.columns), Groups(self._by, survey)
        observed = expression.on_stayers(survey)
        starts = [
            np.quantile(observed[members], self._levels) for members in groups.among_stayers()
        ]

        def on(cells: Cells) -> Conditions:
            values, steps = expression(cells), expression.resolution(cells)
            parts = [
                self._in_group(q, members, values, steps, np.array([start]), bool(cells.atoms))
                for members, in_group in zip(groups.indicators(cells), starts, strict=True)
                for q, start in zip(self._levels, in_group, strict=True)
            ]
            return Stacked(parts, [1] * len(parts))

        names = [f"quantile({self._expr}, {q}{x})" for x in groups.labels for q in self._levels]
        return BoundTarget(names, on, lone=groups.lone)

    def _in_group(
        self, q: float, members: Array, values: Array, steps: Array, start: Array, has_atoms: bool
    ) -> Conditions:
        steps = flat(steps, values.shape)
        on_atom = has_atoms and ((values.ravel() == start) & (steps == 0)).any()
        if on_atom or not steps.any():
            return StepQuantile(values, q, members)
        distance = np.abs(values.ravel() - start)
        width = thresholds.BANDWIDTH * np.median(
            steps[distance <= np.maximum(steps, distance.min())]
        )
        if not width > 0:  # flat here, as a censored expression is
            raise DataError(
                f"{self._expr!r} has a heap at this quantile, which a grid cannot resolve. "
                "Use density=Empirical()."
            )
        data = [values, np.full((1, 1, 1), width), members]
        return Roots(_smooth_quantile(q), data, start)


@lru_cache(maxsize=32)
def _smooth_quantile(q: float) -> MomentGraph:
    """The condition ``E[K((theta - value) / bandwidth) - q] = 0``, with K a smoothed step."""
    value, bandwidth, member, theta = pt.dvectors("value", "bandwidth", "member", "theta")
    u = pt.clip((theta[0] - value) / bandwidth, -40, 40)
    below = smooth_step(u, lambda x: pt.erfc(-x / np.sqrt(2)) / 2, pt.exp)
    return MomentGraph([value, bandwidth, member], theta, (member * (below - q))[:, None], 1)
