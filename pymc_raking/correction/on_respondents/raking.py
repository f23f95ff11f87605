"""The stayers as cells, with masses from a chain of steps, and the derivative back to each unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.correction.interface import (
    Correction,
    Draws,
    InEstimand,
    Influence,
    Quality,
    Raked,
    Raker,
    StayerWeights,
)
from pymc_raking.correction.on_respondents.posterior import row_multipliers
from pymc_raking.correction.on_respondents.steps import Step
from pymc_raking.correction.staying import DELTA
from pymc_raking.errors import SupportError
from pymc_raking.raking import status
from pymc_raking.survey.bayesian_bootstrap import Multipliers
from pymc_raking.survey.design import ReplicateDesign
from pymc_raking.survey.leverage import Deletion, EstimandDeletion
from pymc_raking.survey.sample import Sample, exact_respondents
from pymc_raking.survey.sources import panel_in


def row_influence(
    sample: Sample, steps: Sequence[Step], cotangents: Array, deletion: Deletion | None = None
) -> Array:
    """What a unit of weight on each row adds to `cotangents` times the last step's log masses."""
    pending = {steps[-1]: cotangents}
    influence = np.zeros((len(sample), len(cotangents)))
    for step in reversed(steps):
        if step in pending:
            pulled = step.pull(pending.pop(step), deletion)
            for source, of_weights in pulled.of_weights.items():
                sample.add_influence(influence, source, of_weights.T, deletion)
            for guide, of_logs in pulled.of_log_masses:
                pending[guide] = pending.get(guide, 0) + of_logs
    return influence


class RespondentRaker(Raker):
    def __init__(self, sample: Sample, steps: Sequence[Step], multipliers: Multipliers) -> None:
        self.sample, self.steps, self._multipliers = sample, steps, multipliers
        self.cells = exact_respondents(sample, steps[-1].source)
        exact = steps[-1].exact
        self.description = (
            f"the stayers themselves, with {exact.sum()} terms balanced exactly and "
            f"{(~exact).sum()} shrunk"
        )

    def rake(self, draws: Draws | None = None) -> "RakedStayers":
        if draws is None:
            return RakedStayers(self, self.steps[-1].masses[None, :, None, None])
        return self.under(row_multipliers(self._multipliers, draws), draws.get(DELTA))

    def under(self, multipliers: Array, deltas: Array | None = None) -> "RakedStayers":
        """For each of a batch of multipliers on the rows' weights."""
        weights = self.sample.redrawn(multipliers)
        masses: dict[Step, Array] = {}
        for step in self.steps:
            masses[step] = step.redraw(weights, masses, deltas)
        return RakedStayers(self, masses[self.steps[-1]][..., None, None])

    def symbolic(self, parameters: Tensor, deltas: Tensor = None) -> Tensor:
        weights, masses = self.sample.redrawn(parameters), dict[Step, Tensor]()
        for step in self.steps:
            masses[step] = step.symbolic(weights, masses, deltas)
        return masses[self.steps[-1]][:, None, None]


@dataclass(frozen=True)
class RakedStayers(Raked):
    raker: RespondentRaker
    masses: Array

    @property
    def quality(self) -> Quality:
        worst = np.max([step.solution.report for step in self.raker.steps], axis=0)
        return Quality(
            self.raker.description, float(worst[status.ERROR]), int(worst[status.PASSES])
        )

    def require_solution(self) -> None:
        if np.isnan(self.masses[0]).any():
            raise SupportError(
                "Under these draws of the masses, no weights on the stayers match the other "
                "samples. Balance fewer terms with Empirical(formula), or use model.fit."
            )

    def influence(self, cotangents: Array, in_estimand: InEstimand | None = None) -> Influence:
        sample, masses, steps = self.raker.sample, self.masses[0], self.raker.steps
        design, deletion, deleted = sample.design, None, None
        if in_estimand and not isinstance(design, ReplicateDesign):  # those are refitted instead
            deletion = Deletion(design, sample.weight, sample.squared_weight, len(cotangents))
        of_logs = (cotangents * masses).reshape(len(cotangents), -1)
        rows = row_influence(sample, steps, of_logs, deletion)
        if in_estimand and deletion:
            units = EstimandDeletion(deletion, steps[-1].rows, masses.ravel())
            deleted = in_estimand(rows + deletion.added, units)
            if not design.is_simple:  # its variance has a factor of its own for a mean's leverage
                deleted *= 1 - 1 / design.sizes.sum()
            deleted[design.people.stop :] = rows[design.people.stop :]
        # Free masses cannot be misspecified, so their information gives the sandwich.
        found = Influence(rows, (rows.T * sample.squared_weight) @ rows, deleted)
        if deleted is None:
            return found
        return found._replace(widening=self._widening(cotangents, deleted))

    def _widening(self, cotangents: Array, deleted: Array) -> Array | float:
        """Noise can rake away the very stayers who make a quantity vary, and its error with them.

        So that error is at least what it would be if they kept a weight that is possible.
        """
        sample, (*earlier, last) = self.raker.sample, self.raker.steps
        raised = last.with_least_ratio(sample.stay_rate / thresholds.IMPOSSIBLE_STAYING)
        if raised is None:
            return 1.0
        of_logs = (cotangents * raised.masses[:, None, None]).reshape(len(cotangents), -1)
        rows = row_influence(sample, [*earlier, raised], of_logs)
        least, own = (np.diag(sample.covariance(x)) for x in (rows, deleted))
        return np.sqrt(np.maximum(np.divide(least, own, out=np.ones(len(own)), where=own > 0), 1))


class CalibratedWeights(StayerWeights):
    def __init__(self, correction: Correction, steps: Sequence[Step]) -> None:
        self.correction, self._steps = correction, steps
        self.stayers = correction.sample.stayers
        self.balanced_terms = len(steps[-1].names)

    @cached_property
    def potentials(self) -> Array:
        """Each later wave's has a population mean of zero; the first takes all that is left."""
        if not self.correction.specification.staying.is_plain:
            return self._steps[-1].log_ratio[None]
        by_wave = {wave: np.zeros(len(self.stayers.index)) for wave in self.correction.sample.waves}
        for step in self._steps:
            wave = step.source.wave
            if wave > 1 and step.source == panel_in(wave):
                effect = step.terms @ (step.solution.coefficients * (step.waves == wave))
                own = np.searchsorted(step.rows, self.stayers.index)
                by_wave[wave] = effect[own] - step.masses @ effect
        by_wave[1] = self._steps[-1].log_ratio - sum(by_wave.values())
        return np.array(list(by_wave.values()))

    def row_influence(self, cotangents: Array) -> Array:
        # The ratio is the raked mass over the stayer's share of the design weight.
        influence = row_influence(self.correction.sample, self._steps, cotangents)
        step = self._steps[-1]
        of_shares = cotangents - cotangents.sum(axis=1, keepdims=True) * step.design_shares
        self.correction.sample.add_influence(influence, step.source, -(of_shares / step.weight).T)
        return influence
