"""Quantiles: exact on respondents and heaps, and smoothed between a grid's nodes."""

from functools import lru_cache

import numpy as np
import pytensor.tensor as pt

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, flat
from pymc_raking.errors import DataError, require_probability
from pymc_raking.estimands.conditions import BoundTarget, Conditions, Stacked
from pymc_raking.estimands.estimand import Estimand
from pymc_raking.estimands.groups import By, Groups
from pymc_raking.estimands.moment_graph import MomentGraph
from pymc_raking.estimands.roots import Roots
from pymc_raking.estimands.steps import StepQuantile
from pymc_raking.formulas.expression import Expression, smooth_step
from pymc_raking.survey.sample import Cells, Sample


class Quantile(Estimand):
    r"""A quantile of an expression.

    Parameters
    ----------
    expr : str
        As in `Mean`.
    q : float
        Strictly between 0 and 1.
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

    def __init__(self, expr: str, q: float, *, by: By = None) -> None:
        require_probability("q", q)
        self._expr, self._q = expr, float(str(q))  # a float32 as it was written
        super().__init__(expr, by=by)

    def _bind(self, sample: Sample) -> BoundTarget:
        expression, groups = Expression(self._expr, sample.columns), Groups(self._by, sample)
        observed = expression.on_stayers(sample)
        starts = [np.quantile(observed[own], [self._q]) for own in groups.among_stayers()]

        def on(cells: Cells) -> Conditions:
            values, steps = expression(cells), expression.resolution(cells)
            parts = [
                self._in_group(members, values, steps, start, bool(cells.atoms))
                for members, start in zip(groups.indicators(cells), starts, strict=True)
            ]
            return Stacked(parts, [1] * len(parts))

        names = [f"quantile({self._expr}, {self._q}{x})" for x in groups.labels]
        return BoundTarget(names, on, lone=groups.lone)

    def _in_group(
        self, members: Array, values: Array, steps: Array, start: Array, has_atoms: bool
    ) -> Conditions:
        steps = flat(steps, values.shape)
        on_atom = has_atoms and ((values.ravel() == start) & (steps == 0)).any()
        if on_atom or not steps.any():
            return StepQuantile(values, self._q, members)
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
        return Roots(_smooth_quantile(self._q), data, start)


@lru_cache(maxsize=32)
def _smooth_quantile(q: float) -> MomentGraph:
    value, bandwidth, member, theta = pt.dvectors("value", "bandwidth", "member", "theta")
    u = pt.clip((theta[0] - value) / bandwidth, -40, 40)
    below = smooth_step(u, lambda x: pt.erfc(-x / np.sqrt(2)) / 2, pt.exp)
    return MomentGraph([value, bandwidth, member], theta, (member * (below - q))[:, None], 1)
