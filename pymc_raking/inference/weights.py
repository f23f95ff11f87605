"""Each stayer's raking factor ``exp(k1 + k2)``, and its derivative in gamma.

At any point, ``k1 = log f1 - log of the integral over wave 2 of fw * exp(k2)``, and likewise k2.
So raking on a grid at the stayer's own invariant values gives both at the stayer's own answers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_raking._arrays import log_sum_exp
from pymc_raking._types import Array
from pymc_raking.data.sample import INVARIANT, WAVES, group_rows
from pymc_raking.densities.factor import Factor
from pymc_raking.grid.masses import GridMass
from pymc_raking.grid.placement import Level
from pymc_raking.inference.correction import Correction, require_estimates
from pymc_raking.inference.raked import SETTINGS, Raked, Tables
from pymc_raking.raking.batches import run

_CHUNK_CELLS = 300_000
_AFFORDABLE_CELLS = 3_000_000
_FINE_STEP = 7


@dataclass(frozen=True)
class _Block:
    """Some distinct values of the invariants, raked, and the stayers who have them."""

    stayers: Array
    slot: Array
    raked: Raked | None = None
    tables: Tables | None = None


class StayerWeights:
    """`subset` picks among the stayers' rows; `level` is the coarsest grid to accept."""

    def __init__(self, correction: Correction, level: Level, subset: Array | None = None) -> None:
        sample, placement = correction.sample, correction.placement
        rows = sample.sources["stayers"]
        subset = np.arange(len(rows.index)) if subset is None else subset
        self.correction, self.rows = correction, rows.index[subset]
        self.values = {name: values[subset] for name, values in rows.values.items()}
        self._invariants = [column.name for column in sample.in_waves(INVARIANT)]
        self._group, self._examples = group_rows(
            [0 * subset, *(self.values[x] for x in self._invariants)]
        )
        # Outlying stayers need a finer grid than an average does, so take one while it is cheap.
        self._level = level
        for step in range(level[1] + 1, min(_FINE_STEP + 1, len(placement.ladders[1]))):
            if self._work((0, step)) <= _AFFORDABLE_CELLS:
                self._level = (0, step)
        self._joint = correction.varying("stayers")
        #: Factors whose log density at the stayer's own row adds to k1 or k2, and the sign.
        self._own = [(1, x, 1) for x in correction.population] + [
            (1, x, -1) for x in correction.invariant("stayers")
        ]
        self._own += [(wave, x, 1) for wave, own in correction.margins.items() for x in own]

    def _work(self, level: Level) -> int:
        _, n, m = self.correction.placement.shape(level)
        return len(self._examples) * n * m + len(self.rows) * (n + m)

    @property
    def work(self) -> int:
        """Grid cells that computing the weights visits."""
        return self._work(self._level)

    def _blocks(self) -> Iterator[_Block]:
        correction = self.correction
        if len(correction.waves) < 2:
            yield _Block(np.arange(len(self.rows)), 0 * self._group)
            return
        _, n, m = correction.placement.shape(self._level)
        size = max(1, _CHUNK_CELLS // (n * m))
        for start in range(0, len(self._examples), size):
            pinned = {
                x: self.values[x][self._examples[start : start + size]] for x in self._invariants
            }
            raked = Raked(correction, correction.placement.nodes(self._level, pinned), self._joint)
            tables = raked.tables(correction.estimates)
            raked.require_solution(tables)
            stayers = np.flatnonzero((self._group >= start) & (self._group < start + size))
            yield _Block(stayers, self._group[stayers] - start, raked, tables)

    def _integrals(self, block: _Block) -> Iterator[tuple[int, Array, Array, GridMass, Array]]:
        """For some stayers and a wave: the log terms of the integral over the other wave."""
        correction = self.correction
        size = max(1, _CHUNK_CELLS // max(correction.placement.shape(self._level)[1:]))
        scalings = _log_scalings(block.tables)
        for start in range(0, len(block.stayers), size):
            stayers, slot = block.stayers[start : start + size], block.slot[start : start + size]
            for wave in correction.waves:
                pinned = {
                    x.name: self.values[x.name][stayers]
                    for x in correction.sample.in_waves(INVARIANT, wave)
                }
                mass = GridMass(self._joint, correction.placement.nodes(self._level, pinned))
                terms = mass(correction.estimates)
                yield (
                    wave,
                    stayers,
                    slot,
                    mass,
                    terms + scalings[3 - wave][:, slot] if scalings else terms,
                )

    @cached_property
    def potentials(self) -> Array:
        """k1 and k2, one row each. Given the invariants, k2 has a population mean of zero."""
        require_estimates([*self._joint, *(factor for _, factor, _ in self._own)])
        k = np.zeros((len(WAVES), len(self.rows)))
        for wave, factor, sign in self._own:
            k[wave - 1] += (
                sign * factor.log_density(factor.estimate[None], factor.prepare(self.values))[0]
            )
        for block in self._blocks():
            for wave, stayers, _, _, terms in self._integrals(block):
                k[wave - 1, stayers] -= log_sum_exp(terms, (2, 3)).ravel()
        return k

    @cached_property
    def ratio(self) -> Array:
        """The population's density over the stayers', at each stayer."""
        return np.exp(self.potentials.sum(axis=0))

    def row_influence(self, cotangents: Array) -> Array:
        """What a unit of weight on each row adds to ``cotangents @ log(ratio)``."""
        gradients = {x: np.zeros((len(cotangents), len(x.estimate))) for x in self._joint}

        def add(more: Mapping[Factor, Array]) -> None:
            gradients.update({factor: gradients.get(factor, 0) + x for factor, x in more.items()})

        for _, factor, sign in self._own:
            add(
                {
                    factor: sign
                    * factor.pull(factor.estimate, cotangents, factor.prepare(self.values))
                }
            )
        for block in self._blocks():
            slices, n, m = (
                block.raked.nodes.shape
                if block.raked
                else (1, *self.correction.placement.shape(self._level)[1:])
            )
            of_scalings = {
                1: np.zeros((slices, len(cotangents), n)),
                2: np.zeros((slices, len(cotangents), m)),
            }
            for wave, stayers, slot, mass, terms in self._integrals(block):
                total = log_sum_exp(terms, (2, 3))
                of_terms = -cotangents[:, stayers, None, None] * np.exp(
                    terms - np.where(np.isfinite(total), total, 0)
                )
                add(mass.pull(of_terms))
                np.add.at(
                    of_scalings[3 - wave],
                    slot,
                    of_terms.reshape(*of_terms.shape[:2], -1).swapaxes(0, 1),
                )
            if block.raked and block.tables:
                add(
                    _pull_scalings(
                        block.raked, block.tables, *(x.swapaxes(0, 1) for x in of_scalings.values())
                    )
                )
        return self.correction.row_influence(gradients)


def _log_scalings(tables: Tables | None) -> dict[int, Array]:
    """k1 and k2 on the grid, such that each slice of the raked table totals one."""
    if tables is None or tables.solution is None:
        return {}
    f, g, _ = tables.solution
    with np.errstate(divide="ignore"):
        first, second = (
            f[..., None] + np.log(tables.margins[1]),
            g[..., None, :] + np.log(tables.margins[2]),
        )
    mean = (tables.margins[2] * np.where(tables.margins[2] > 0, second, 0)).sum(
        axis=3, keepdims=True
    )
    return {1: first + mean, 2: second - mean}


def _pull_scalings(
    raked: Raked, tables: Tables, of_first: Array, of_second: Array
) -> dict[Factor, Array]:
    assert tables.solution is not None
    first, second = tables.margins[1][..., 0], tables.margins[2][..., 0, :]
    inputs = (
        tables.log_seed,
        first,
        second,
        *tables.solution[:2],
        np.zeros(tables.joint.shape),
        of_first,
        of_second,
    )
    of_seed, of_first, of_second, _ = run("reverse", SETTINGS, inputs, strict=True)
    return raked.pull_logs(
        tables, of_seed, {1: (of_first * first)[..., None], 2: (of_second * second)[..., None, :]}
    )
