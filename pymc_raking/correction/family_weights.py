"""Each stayer's raking factor ``exp(k1 + k2)`` under fitted densities, and its influence function.

At any point, with fw the stayers' density and f1 that of wave 1::

    k1 = log(f1) - log(integral over wave 2 of fw * exp(k2))

and likewise k2. So raking on a grid at the stayer's own invariant values gives both at the stayer's
own answers. Each later step multiplies the factor by one of the same form, with the history in
place of wave 1.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import compress, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, flat, log_sum_exp
from pymc_raking.correction.attrition import SampleRoles
from pymc_raking.correction.empirical import CalibratedWeights
from pymc_raking.correction.empirical_steps import RakingChain, Step
from pymc_raking.correction.empirical_support import explain_failure
from pymc_raking.correction.empirical_terms import terms_by_type
from pymc_raking.correction.family_densities import Densities, GridStep, require_estimates, summed
from pymc_raking.correction.family_logit import raker_of
from pymc_raking.correction.family_tables import (
    GridRaker,
    Tables,
    as_vectors,
    on_axes,
    raking_gradient,
)
from pymc_raking.correction.plug_in import StayerWeights
from pymc_raking.densities.factor import Factor
from pymc_raking.grid.nodes import (
    BOTH_SIDES,
    EARLIER,
    LATER,
    OTHER_SIDE,
    SIDE_AXES,
    SIDES,
    GridMass,
)
from pymc_raking.grid.placement import Placement, Resolution
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.data import group_rows
from pymc_raking.survey.sources import Stayers

_CHUNK_CELLS = 300_000
_AFFORDABLE_CELLS = 3_000_000
_FINE_RUNG = 7
#: Beyond this many cells of work, diagnostics weigh an even subsample of the stayers.
_DIAGNOSTIC_WORK = 10_000_000


class _Block(NamedTuple):
    """Some distinct values of the invariants, raked, and the stayers who have them."""

    step: GridStep
    stayers: Array
    #: Each stayer's position among those values.
    slot: Array
    #: `None` where the stage is a single rescaling of the stayers' own density.
    tables: Tables | None = None


class _Integral(NamedTuple):
    """For some stayers and one side's potential: the log terms of the integral over the other."""

    side: int
    stayers: Array
    slot: Array
    mass: GridMass
    log_terms: Array


class _OwnDensity(NamedTuple):
    """A factor whose log density at the stayer's own row adds to a wave's potential."""

    wave: int
    factor: Factor
    sign: int


class FamilyWeights(StayerWeights):
    """The factors by integration.

    `resolution` is the coarsest grid to accept. With a `stride`, only every so many stayers count.
    """

    def __init__(
        self,
        densities: Densities,
        placement: Placement,
        resolution: Resolution,
        stride: int = 1,
    ) -> None:
        super().__init__(densities.roles, densities.survey.stayers.every(stride))
        self._densities, self._placement = densities, placement
        self._invariants = [column.name for column in self.survey.in_waves(INVARIANT)]
        keys = [0 * self.stayers.index, *(self.stayers.values[name] for name in self._invariants)]
        self._group, self._examples = group_rows(keys)
        # Outlying stayers need a finer grid than an average does, so take one while it is cheap.
        self._coarsest = self._level = resolution
        for rung in range(resolution.waves + 1, min(_FINE_RUNG + 1, len(placement.ladders.waves))):
            if self._work(Resolution(0, rung)) <= _AFFORDABLE_CELLS:
                self._level = Resolution(0, rung)
        self._stride, self._own_densities = stride, []
        if not densities.patterns:
            stayers_density = densities.invariant(Stayers(self.survey.waves[-1]))
            for factors, sign in ((densities.population, 1), (stayers_density, -1)):
                self._own_densities += [_OwnDensity(1, factor, sign) for factor in factors]
        for step in densities.steps:
            for side, margin in step.margins.items():
                self._own_densities += [_OwnDensity(_wave(step, side), x, 1) for x in margin]
        for earlier, step in pairwise(densities.steps):
            if step.to_history:  # to the earlier stayers' density, times their factor
                self._own_densities += [_OwnDensity(1, factor, 1) for factor in earlier.joint]
        self._joints = [factor for step in densities.steps for factor in step.joint]

    @cached_property
    def _invariants_weights(self) -> CalibratedWeights | None:
        """The factor for the invariants where their nodes are rows, which have no density ratio."""
        roles, survey = self.roles, self.survey
        if not (self._densities.patterns and roles.waves):
            return None
        terms = terms_by_type(survey, (), roles.smallest[1])
        anchor = Step(survey, roles.anchor, terms, {})
        step = Step(survey, Stayers(survey.waves[-1]), terms, {INVARIANT: anchor})
        if not step.calibration.solved:
            raise explain_failure(survey, step)
        return CalibratedWeights(roles, RakingChain(survey, [anchor, step]), is_additive=True)

    def _work(self, resolution: Resolution) -> int:
        """Grid cells that computing the weights visits."""
        _, rows, columns = self._placement.shape(resolution)
        return len(self._examples) * rows * columns + len(self.stayers.index) * (rows + columns)

    def affordable(self) -> "FamilyWeights":
        needed = ceil(self._work(self._level) / _DIAGNOSTIC_WORK)
        stride = min(needed, max(1, len(self.stayers.index) // 200))
        if stride == 1:
            return self
        return FamilyWeights(self._densities, self._placement, self._coarsest, stride)

    def _blocks(self) -> Iterator[_Block]:
        steps = self._densities.steps
        _, rows, columns = self._placement.shape(self._level)
        size = max(1, _CHUNK_CELLS // (rows * columns))
        for step in steps:
            if not (LATER in step.margins and (step.to_history or step is not steps[0])):
                yield _Block(step, np.arange(len(self._group)), 0 * self._group)
                continue
            for start in range(0, len(self._examples), size):
                examples = self._examples[start : start + size]
                pinned = {name: self.stayers.values[name][examples] for name in self._invariants}
                nodes = self._placement.nodes(self._level, pinned, last=step.wave)
                tables = raker_of(self._densities, nodes, weights=True).rake()
                tables.require_solution()
                stayers = np.flatnonzero((self._group >= start) & (self._group < start + size))
                yield _Block(step, stayers, self._group[stayers] - start, tables)

    def _integrals(self, block: _Block) -> Iterator[_Integral]:
        size = max(1, _CHUNK_CELLS // max(self._placement.shape(self._level)[1:]))
        scalings, step = _log_scalings(block.tables) if block.tables else {}, block.step
        waves = {EARLIER: range(1, step.wave), LATER: [step.wave]}
        raked = step.to_history, LATER in step.margins
        for start in range(0, len(block.stayers), size):
            stayers, slot = block.stayers[start : start + size], block.slot[start : start + size]
            for side in compress(SIDES, raked):
                known = self.survey.in_waves(INVARIANT, *waves[side])
                pinned = {x.name: self.stayers.values[x.name][stayers] for x in known}
                nodes = self._placement.nodes(self._level, pinned, last=step.wave)
                mass = GridMass(step.joint, nodes)
                log_terms = mass(self._densities.estimates)
                if scalings:
                    log_terms = log_terms + scalings[OTHER_SIDE[side]][:, slot]
                yield _Integral(side, stayers, slot, mass, log_terms)

    @cached_property
    def potentials(self) -> Array:
        """The potentials. Given the invariants, each after k1 has a population mean of zero."""
        require_estimates([*self._joints, *(term.factor for term in self._own_densities)])
        by_wave = {wave: np.zeros(len(self._group)) for wave in self.survey.waves}
        for wave, factor, sign in self._own_densities:
            prepared = factor.prepare(self.stayers.values)
            by_wave[wave] += sign * factor.log_density(factor.estimate[None], prepared)[0]
        if self._invariants_weights:
            by_wave[1] += np.log(self._invariants_weights.ratio[:: self._stride])
        for block in self._blocks():
            for integral in self._integrals(block):
                log_total = log_sum_exp(integral.log_terms, BOTH_SIDES)
                by_wave[_wave(block.step, integral.side)][integral.stayers] -= log_total.ravel()
        return np.array(list(by_wave.values()))

    def row_influence(self, cotangents: Array) -> Array:
        gradients = {x: np.zeros((len(cotangents), len(x.estimate))) for x in self._joints}

        def add(more: Mapping[Factor, Array]) -> None:
            gradients.update(summed(gradients, more))

        for _, factor, sign in self._own_densities:
            prepared = factor.prepare(self.stayers.values)
            add({factor: sign * factor.backward(factor.estimate, cotangents, prepared)})
        for block in self._blocks():
            slices, *lengths = block.tables.masses.shape[1:] if block.tables else (0, 0, 0)
            grad_scalings = {
                side: np.zeros((slices, len(cotangents), length))
                for side, length in zip(SIDES, lengths, strict=True)
            }
            for side, stayers, slot, mass, log_terms in self._integrals(block):
                log_total = log_sum_exp(log_terms, BOTH_SIDES)
                shares = np.exp(log_terms - np.where(np.isfinite(log_total), log_total, 0))
                grad_terms = -cotangents[:, stayers, None, None] * shares
                add(mass.backward(grad_terms))
                if block.tables:
                    by_stayer = grad_terms.reshape(*grad_terms.shape[:2], -1).swapaxes(0, 1)
                    np.add.at(grad_scalings[OTHER_SIDE[side]], slot, by_stayer)
            if block.tables:
                add(
                    _backward_scalings(
                        block.tables, *(x.swapaxes(0, 1) for x in grad_scalings.values())
                    )
                )
        influence = self._densities.row_influence(gradients)
        if self._invariants_weights:
            on_all = np.zeros((len(cotangents), len(self._invariants_weights.ratio)))
            on_all[:, :: self._stride] = cotangents
            influence += self._invariants_weights.row_influence(on_all)
        return influence


def _wave(step: GridStep, side: int) -> int:
    """The potential that a side's part counts towards. All that is history counts as k1."""
    return step.wave if side == LATER else 1


def _log_scalings(tables: Tables) -> dict[int, Array]:
    """Each side's potential on the grid, such that each slice of the raked table totals one."""
    if tables.solver is None:
        assert tables.earlier is not None
        return {EARLIER: tables.earlier.log_factors}
    potentials = on_axes(tables.solver.row_potentials, tables.solver.column_potentials)
    with np.errstate(divide="ignore"):
        scalings = {side: x + np.log(tables.margins[side]) for side, x in potentials.items()}
    margin = tables.margins[LATER]
    mean = (margin * np.where(margin > 0, scalings[LATER], 0)).sum(SIDE_AXES[LATER], keepdims=True)
    return {EARLIER: scalings[EARLIER] + mean, LATER: scalings[LATER] - mean}


def _backward_scalings(
    tables: Tables, grad_rows: Array, grad_columns: Array
) -> dict[Factor, Array]:
    """Gradients in gamma, from those in `_log_scalings`."""
    if tables.solver is None:
        assert tables.earlier is not None
        return tables.earlier.backward_factors(grad_rows)
    rows, columns = as_vectors(tables.margins)
    cotangents = np.zeros(tables.masses.shape), grad_rows, grad_columns
    grad_seed, grad_rows, grad_columns = raking_gradient(
        tables.log_seed, (rows, columns), tables.solver, cotangents
    )
    return tables.backward_logs(grad_seed, on_axes(grad_rows * rows, grad_columns * columns))


class CellWeights(StayerWeights):
    """The stayers' factors under free tables: a cell's raked mass over its share of the stayers."""

    def __init__(self, roles: SampleRoles, raker: GridRaker) -> None:
        super().__init__(roles, roles.survey.stayers)
        self._raked, cells = raker.rake(), raker.cells
        keys = (
            np.r_[flat(cells.values[name], cells.shape), values]
            for name, values in self.stayers.values.items()
        )
        size = self._raked.masses.size
        cell_codes, stayer_codes = np.split(group_rows(keys)[0], [size])
        self._cell = np.argsort(cell_codes)[stayer_codes]
        self._totals = np.bincount(self._cell, self.stayers.weight, size)

    @cached_property
    def potentials(self) -> Array:
        shares = self._totals[self._cell] / self._totals.sum()
        with np.errstate(divide="ignore"):
            return np.log(self._raked.masses.ravel()[self._cell] / shares)[None]

    def row_influence(self, cotangents: Array) -> Array:
        masses = self._raked.masses[0]
        by_cell = np.array([np.bincount(self._cell, row, masses.size) for row in cotangents])
        grad_masses = by_cell.reshape(-1, *masses.shape) / np.where(masses > 0, masses, np.inf)
        influence = self._raked.influence(grad_masses).rows
        grad_cell = by_cell[:, self._cell] / self._totals[self._cell]
        self.add_own_influence(influence, by_cell.sum(axis=1) / self._totals.sum() - grad_cell.T)
        return influence
