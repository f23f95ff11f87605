"""A step on a grid under the logit link, where raking gives the dropouts' table.

The stayers' masses are the history's, times the probability of staying given it, times their own
density of this wave given it. Those have separate likelihoods, so their posteriors are separate.
The stayers' table is then raked to what the two margins leave for the dropouts, and the two are
added.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor, normalised
from pymc_raking.correction.family_densities import Densities, GridStep, summed
from pymc_raking.correction.family_tables import GridRaker, Tables, solved
from pymc_raking.correction.support import describe, logit_ruled_out
from pymc_raking.densities.factor import Factor
from pymc_raking.grid.nodes import (
    BOTH_SIDES,
    EARLIER,
    LATER,
    OTHER_SIDE,
    SIDE_AXES,
    Nodes,
)
from pymc_raking.survey.columns import INVARIANT

_ROUNDING = 1e-12
_ALONG_ROWS, _ALONG_COLUMNS = SIDE_AXES[LATER], SIDE_AXES[EARLIER]


class LogitRaker(GridRaker):
    """The step to the nodes' last group under the logit link."""

    def __init__(
        self,
        densities: Densities,
        nodes: Nodes,
        step: GridStep,
        earlier: GridRaker | None,
        weights: bool,
    ) -> None:
        super().__init__(densities, nodes, step, earlier, weights)
        self.dropping = self._retention(0)
        discrete = all(
            x.discrete for x in nodes.columns.values() if x.wave in (INVARIANT, self.step.wave)
        )
        self.tolerance = _ROUNDING if discrete else thresholds.CROSSING_TAILS

    def _finished(self, tables: Tables, gammas: Mapping[Factor, Array]) -> "LogitTables":
        history, population = tables.margins[EARLIER], tables.population
        given_history = normalised(tables.log_density, _ALONG_ROWS)
        stayers = history * np.exp(self.staying(gammas)) * given_history
        left = {EARLIER: history * np.exp(self.dropping(gammas))}
        share, negative = left[EARLIER].sum(BOTH_SIDES, keepdims=True), np.zeros(population.shape)
        if LATER in tables.margins:
            gap = tables.margins[LATER] - stayers.sum(_ALONG_COLUMNS, keepdims=True)
            left[LATER], negative = np.maximum(gap, 0), population * np.maximum(-gap, 0)
        # Where nobody drops out any margins will do, and the stayers' own are easy.
        stayers_margins = {
            side: stayers.sum(SIDE_AXES[OTHER_SIDE[side]], keepdims=True) for side in left
        }
        margins = {
            side: _shares(np.where(share > _ROUNDING, x, stayers_margins[side]))
            for side, x in left.items()
        }
        dropouts, solver = solved(tables.log_seed, population, margins, self.free_axes)
        masses = population * stayers + share * dropouts
        lost = np.abs(masses.sum(axis=(1, 2, 3)) - 1) > 1e-9
        masses[lost | (negative.sum(axis=(1, 2, 3)) > self.tolerance)] = np.nan
        fields: dict[str, Any] = vars(tables) | {"masses": masses, "solver": solver}
        return LogitTables(
            **fields,
            given_history=given_history,
            stayers=stayers,
            share=share,
            left=margins,
            negative=negative,
        )

    def _symbolic_finished(
        self,
        parameters: Mapping[Factor, Tensor],
        log_density: Tensor,
        log_seed: Tensor,
        margins: Mapping[int, Tensor],
    ) -> Tensor:
        import pytensor.tensor as pt

        history = margins[EARLIER]
        given_history = pt.special.softmax(log_density, axis=_ALONG_ROWS - 1)
        stayers = history * pt.exp(self.staying.symbolic(parameters)) * given_history
        left = {EARLIER: history * pt.exp(self.dropping.symbolic(parameters))}
        feasible = np.array(True)
        if LATER in margins:
            gap = margins[LATER] - stayers.sum(axis=_ALONG_COLUMNS - 1, keepdims=True)
            left[LATER] = pt.maximum(gap, 0)
            feasible = (
                self._symbolic_population(parameters) * pt.maximum(-gap, 0)
            ).sum() <= self.tolerance
        totals = {side: x.sum(axis=(1, 2), keepdims=True) for side, x in left.items()}
        shares = {side: x / totals[side] for side, x in left.items()}
        dropouts = super()._symbolic_finished(parameters, log_density, log_seed, shares)
        return pt.switch(feasible, stayers + totals[EARLIER] * dropouts, np.nan)


def raker_of(densities: Densities, nodes: Nodes, *, weights: bool = False) -> GridRaker:
    """The chain of steps up to the nodes' last group, each under its own link."""
    *before, step = (x for x in densities.steps if x.group < len(nodes.axes))
    earlier = raker_of(densities, nodes.without_last_group(), weights=weights) if before else None
    is_logit = densities.staying.link == "logit" and step.retention
    return (LogitRaker if is_logit else GridRaker)(densities, nodes, step, earlier, weights)


def _shares(masses: Array) -> Array:
    return masses / np.maximum(masses.sum(BOTH_SIDES, keepdims=True), 1e-300)


@dataclass(frozen=True)
class LogitTables(Tables):
    """The raked tables under the logit link, all but `negative` given the invariants."""

    raker: LogitRaker
    given_history: Array
    stayers: Array
    #: The dropouts' share, and their margins.
    share: Array
    left: Mapping[int, Array]
    #: The population's mass by which the stayers exceed the refreshment sample's margin.
    negative: Array

    @property
    def movable(self) -> Array:
        return self.masses - self.population * self.stayers

    def require_solution(self) -> None:
        if self.earlier:
            self.earlier.require_solution()
        if self.negative[0].sum() > self.raker.tolerance:
            worst, wave = self.negative[0] == self.negative[0].max(), self.raker.step.wave
            where = describe(self.raker.cells, worst, INVARIANT, wave, continuous=True)
            stay = (self.population * self.stayers.sum(_ALONG_COLUMNS, keepdims=True))[0][worst][0]
            raise logit_ruled_out(where, wave, stay, stay - self.negative[0].max())
        super().require_solution()

    def _backward_within(self, cotangents: Array) -> dict[Factor, Array]:
        raker, grad_cells = self.raker, cotangents * self.population
        grad_seed, grad_left = self._backward_dropouts(cotangents)
        grad_margins = {}
        if LATER in grad_left:
            grad_margins[LATER] = grad_left[LATER] * self.margins[LATER]
            grad_cells = grad_cells - grad_left[LATER]
        grad_stayers = grad_cells * self.stayers
        grad_staying = grad_stayers.sum(_ALONG_ROWS, keepdims=True)
        grad_dropping = grad_left[EARLIER] * self.share * self.left[EARLIER]
        grad_margins[EARLIER] = grad_staying + grad_dropping
        grad_seed = grad_seed + grad_stayers - self.given_history * grad_staying
        grad_retention = (
            raker.staying.backward(grad_staying),
            raker.dropping.backward(grad_dropping),
        )
        return summed(self.backward_logs(grad_seed, grad_margins), *grad_retention)

    def _backward_dropouts(self, cotangents: Array) -> tuple[Any, dict[int, Array]]:
        """Gradients in the log seed, and in the dropouts' margins given the invariants."""
        if LATER not in self.left:
            given = normalised(self.log_seed, _ALONG_ROWS)
            grad_cells = cotangents * self.population
            grad_rows = (grad_cells * given).sum(_ALONG_ROWS, keepdims=True)
            return (grad_cells - grad_rows) * given * self.share * self.left[EARLIER], {
                EARLIER: grad_rows
            }
        grad_seed, grad_left = self.through_op(self.left, cotangents)
        # The columns are rescaled to the rows' total, so only the rows can change that.
        mean = (grad_left[LATER] * self.left[LATER]).sum(_ALONG_ROWS, keepdims=True)
        grad_left = {
            EARLIER: grad_left[EARLIER] + mean,
            LATER: (grad_left[LATER] - mean) * (self.left[LATER] > 0),
        }
        return grad_seed * self.share, {side: x * self.population for side, x in grad_left.items()}
