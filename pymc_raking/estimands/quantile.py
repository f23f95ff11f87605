"""Quantiles: exact on respondents and heaps, and smoothed between a grid's nodes."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt

from pymc_raking._arrays import flat
from pymc_raking.data.cells import Cells, respondents
from pymc_raking.data.code import last_wave_named
from pymc_raking.data.sample import Column, Sample
from pymc_raking.errors import DataError, require_probability
from pymc_raking.estimands.conditions import BoundTarget, Conditions, Estimand
from pymc_raking.estimands.expression import BANDWIDTH, Expression, smooth_step
from pymc_raking.estimands.roots import MomentGraph, Roots
from pymc_raking.estimands.steps import StepQuantile


class Quantile(Estimand):
    """A quantile of an expression.

    Parameters
    ----------
    expr : str
        As in `Mean`.
    q : float
        Strictly between 0 and 1.

    Examples
    --------
    >>> pr.Quantile("y_2 - y_1", 0.5)
    Quantile('y_2 - y_1', 0.5)
    """

    def __init__(self, expr: str, q: float) -> None:
        require_probability("q", q)
        self._expr, self._q = expr, float(str(q))  # a float32 as it was written

    def _last_wave(self, columns: Mapping[str, Column]) -> int:
        return last_wave_named([self._expr], columns)

    def _bind(self, sample: Sample) -> BoundTarget:
        expression = Expression(self._expr, sample.columns)
        start = np.quantile(expression(respondents(sample)), [self._q])

        def on(cells: Cells) -> Conditions:
            values = expression(cells)
            steps = flat(expression.resolution(cells), values.shape)
            on_atom = cells.atoms and ((values.ravel() == start) & (steps == 0)).any()
            if on_atom or not steps.any():
                return StepQuantile(values, self._q)
            distance = np.abs(values.ravel() - start)
            width = BANDWIDTH * np.median(steps[distance <= np.maximum(steps, distance.min())])
            if not width > 0:  # flat here, as a censored expression is
                raise DataError(
                    f"{self._expr!r} has a heap at this quantile, which a grid cannot resolve. "
                    "Use density=Empirical()."
                )
            graph = _smooth_quantile(self._q)
            return Roots(graph, [values, np.full((1, 1, 1), width)], start)

        return BoundTarget([f"quantile({self._expr}, {self._q})"], on)


@lru_cache(maxsize=32)
def _smooth_quantile(q: float) -> MomentGraph:
    value, bandwidth, theta = pt.dvector("value"), pt.dvector("bandwidth"), pt.dvector("theta")
    u = pt.clip((theta[0] - value) / bandwidth, -40, 40)
    below = smooth_step(u, lambda x: pt.erfc(-x / np.sqrt(2)) / 2, pt.exp)
    return MomentGraph([value, bandwidth], theta, (below - q)[:, None], 1)
