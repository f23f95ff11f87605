"""The stayers' probability of staying in each step of `Empirical`, and its gradient.

A stayer's share of the population before the step, over their share after it, is that probability::

    staying = weight * (masses before / weight before) / masses
"""

from collections.abc import Sequence

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.correction.attrition import StayingModel
from pymc_raking.correction.empirical_steps import RakingChain, Step, StepGradients
from pymc_raking.estimands.retention import Retention, StepGradient
from pymc_raking.survey.data import exact_respondents
from pymc_raking.survey.sources import Stayers, panel_in


class RakedStayers:
    """The chain under a batch of `multipliers` on the design weights, or else as it was solved."""

    def __init__(
        self,
        chain: RakingChain,
        staying: StayingModel,
        multipliers: Array | None = None,
        deltas: Array | None = None,
    ) -> None:
        self._chain, self._staying, self._deltas = chain, staying, deltas
        if multipliers is None:
            self._weights = {x: rows.weight[None] for x, rows in chain.survey.sources.items()}
            self._masses = {step: step.masses[None] for step in chain.steps}
        else:
            self._weights = chain.survey.redrawn(multipliers)
            self._masses = chain.each_step(self._weights, deltas)

    @property
    def masses(self) -> Array:
        return self._masses[self._chain.steps[-1]][..., None, None]

    def retention(self, wave: int) -> Retention:
        survey, step, due = self._chain.survey, _step_to(self._chain, wave), panel_in(wave - 1)
        start = step.starting_weights(self._weights, self._masses)
        if not step.previous:  # those who were due are the population as they are
            scale = survey.sources[due].scale / survey.sources[step.source].scale
            start = start * scale / self._weights[due].sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(start / self._masses[step])
        cells = exact_respondents(survey, step.source)
        return self._staying.retention(survey, wave, cells, self._masses[step], logs, self._deltas)


def _step_to(chain: RakingChain, wave: int) -> Step:
    return next(step for step in chain.steps if step.source == Stayers(wave))


def backward_retention(
    chain: RakingChain, gradients: Sequence[StepGradient], size: int
) -> list[StepGradients]:
    """The gradients of `size` parameters in the samples' weights and the steps' log masses."""
    found = []
    for wave, positions, *in_retention in gradients:
        step, due = _step_to(chain, wave), panel_in(wave - 1)
        grad_masses, grad_logs = np.zeros((2, size, len(step.rows)))
        grad_masses[positions], grad_logs[positions] = in_retention
        through_start = step.backward_start(grad_logs)
        through_start.grad_log_masses.append((step, grad_masses * step.masses - grad_logs))
        if not step.previous:
            weight = chain.survey.sources[due].weight
            grad_total = -grad_logs.sum(axis=1, keepdims=True) / weight.sum()
            through_start.grad_weights[due] = np.broadcast_to(grad_total, (size, len(weight)))
        found.append(through_start)
    return found
