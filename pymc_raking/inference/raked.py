"""From gamma to the raked distribution on one grid, and derivatives back again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pymc_raking._arrays import log_sum_exp, normalised
from pymc_raking._types import Array, Tensor
from pymc_raking.data.sample import WAVES
from pymc_raking.densities.draws import Gammas
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import ConvergenceError
from pymc_raking.grid.masses import GridMass
from pymc_raking.grid.nodes import Nodes
from pymc_raking.inference.correction import Correction
from pymc_raking.inference.support import explain_failure
from pymc_raking.raking import status
from pymc_raking.raking.batches import Settings, run

SETTINGS = Settings(log=True)
_CELLS_PER_PULL = 4_000_000
_EMPTY = 1e-200


@dataclass(frozen=True)
class Tables:
    """Arrays with axes (draw, invariant, wave 1, wave 2). `joint` is NaN where raking failed."""

    log_seed: Array
    log_margins: Mapping[int, Array]
    #: The distribution of the invariant variables, and each wave's given them.
    population: Array
    margins: Mapping[int, Array]
    joint: Array
    #: The solver's potentials and report, if there are two margins.
    solution: tuple[Array, Array, Array] | None = None


class Raked:
    """Under fewer than two margins raking is a single rescaling, along the axes left free."""

    def __init__(
        self, correction: Correction, nodes: Nodes, seed: Sequence[Factor] | None = None
    ) -> None:
        self.correction, self.nodes = correction, nodes
        self._population = GridMass(correction.population if seed is None else [], nodes)
        self._margins = {wave: GridMass(own, nodes) for wave, own in correction.margins.items()}
        self._seed = GridMass(correction.seed if seed is None else seed, nodes)
        self._free = tuple(1 + wave for wave in WAVES if wave not in self._margins)

    def tables(self, gammas: Gammas) -> Tables:
        log_seed = self._seed(gammas)
        log_seed = np.broadcast_to(log_seed, (len(log_seed), *self.nodes.shape))
        population = normalised(
            np.broadcast_to(self._population(gammas), (*log_seed.shape[:2], 1, 1)), 1
        )
        log_margins = {wave: mass(gammas) for wave, mass in self._margins.items()}
        empty = population < _EMPTY
        if empty.any():  # values of the invariants that nobody has: give the solver something easy
            log_seed = np.where(empty, 0.0, log_seed)
            log_margins = {wave: np.where(empty, 0.0, x) for wave, x in log_margins.items()}
        margins = {wave: normalised(x, 1 + wave) for wave, x in log_margins.items()}
        if self._free:
            target = population * next(iter(margins.values()), 1)
            joint = target * normalised(log_seed, self._free)
            joint[np.abs(joint.sum(axis=(1, 2, 3)) - 1) > 1e-9] = np.nan
            return Tables(log_seed, log_margins, population, margins, joint)
        joint, *solution = run(
            "value", SETTINGS, (log_seed, *_targets(population, margins)), strict=False
        )
        return Tables(
            log_seed,
            log_margins,
            population,
            margins,
            joint,
            (solution[0], solution[1], solution[2]),
        )

    def require_solution(self, tables: Tables) -> None:
        """Raise an error that names the cause, if the first draw could not be raked."""
        if np.isfinite(tables.joint[0].sum()):
            return
        outcomes = tables.solution[2][0, :, status.STATUS] if tables.solution else np.zeros(1)
        if not np.isin(outcomes, (status.OK, status.NOT_CONVERGED)).all() or not tables.solution:
            margins = {wave: (tables.population * x)[0] for wave, x in tables.margins.items()}
            raise explain_failure(
                self.nodes.cells, tables.population[0], tables.log_seed[0], margins
            )
        raise ConvergenceError(
            "Raking did not converge: the stayers barely overlap the two margins, or a variable "
            "hardly changes between waves. Merge levels, or list that variable in invariant=."
        )

    def mass_error(self, tables: Tables) -> float:
        """How far the densities are from integrating to one on this grid."""
        errors = [(tables.population, x, (2, 3)) for x in tables.log_margins.values()]
        if self._seed.groups == {2}:
            errors.append((tables.population * tables.margins[1], tables.log_seed, (3, 3)))
        else:
            errors.append((tables.population, tables.log_seed, (2, 3)))
        worst = 0.0
        for weight, log_mass, axes in errors:
            total = np.minimum(log_sum_exp(log_mass, tuple(set(axes))), 50)
            gap = np.where(np.isfinite(total), np.abs(np.expm1(total)), 0)
            worst = max(worst, float((weight * gap).sum() / len(log_mass)))
        return worst

    def pull(self, tables: Tables, cotangents: Array) -> dict[Factor, Array]:
        """Gradients in gamma of ``(cotangent * joint).sum()``, at the estimates."""
        size = max(1, _CELLS_PER_PULL // self.nodes.size)
        parts = [
            self._pull(tables, cotangents[k : k + size]) for k in range(0, len(cotangents), size)
        ]
        return {factor: np.vstack([part[factor] for part in parts]) for factor in parts[0]}

    def _pull(self, tables: Tables, cotangents: Array) -> dict[Factor, Array]:
        weighted = cotangents * tables.joint
        by_slice = weighted.sum(axis=(2, 3), keepdims=True)
        gradients = self._population.pull(
            by_slice - tables.population * by_slice.sum(axis=1, keepdims=True)
        )
        if self._free:
            totals = weighted.sum(axis=self._free, keepdims=True)
            of_seed = weighted - normalised(tables.log_seed, self._free) * totals
            return gradients | self.pull_logs(tables, of_seed, dict.fromkeys(self._margins, totals))
        first, second = _targets(tables.population, tables.margins)
        try:
            of_seed, of_first, of_second = _through_op()(
                tables.log_seed[0], first[0], second[0], cotangents
            )
        except ConvergenceError:
            raise ConvergenceError(
                "Raking has no derivative here, so there is no standard error. Either the margins "
                "lie on the boundary of what the stayers' empty cells allow (merge levels, or use "
                "model.sample), or the grid is far too coarse (give Grid more nodes)."
            ) from None
        logs = {1: (of_first * first)[..., None], 2: (of_second * second)[..., None, :]}
        return gradients | self.pull_logs(tables, of_seed, logs)

    def pull_logs(
        self, tables: Tables, of_seed: Array, of_margins: Mapping[int, Array]
    ) -> dict[Factor, Array]:
        """Gradients in gamma, from cotangents of the log seed and of the log normalised margins."""
        gradients = self._seed.pull(of_seed)
        for wave, own in of_margins.items():
            centred = own - tables.margins[wave] * own.sum(axis=1 + wave, keepdims=True)
            gradients |= self._margins[wave].pull(centred)
        return gradients

    def symbolic(self, parameters: Mapping[Factor, Tensor]) -> Tensor:
        """The joint distribution as a graph, through the Op."""
        import pytensor.tensor as pt

        from pymc_raking.raking.op import rake

        log_seed = self._seed.symbolic(parameters) + np.zeros(self.nodes.shape)
        log_population = self._population.symbolic(parameters) + np.zeros(
            (self.nodes.shape[0], 1, 1)
        )
        population = pt.special.softmax(log_population, axis=0)
        margins = {
            w: pt.special.softmax(x.symbolic(parameters), axis=w) for w, x in self._margins.items()
        }
        if not self._free:
            return population * rake(log_seed, margins[1][:, :, 0], margins[2][:, 0, :], log=True)
        total = pt.logsumexp(log_seed, axis=[axis - 1 for axis in self._free], keepdims=True)
        return population * next(iter(margins.values()), 1) * pt.exp(log_seed - total)


def _targets(population: Array, margins: Mapping[int, Array]) -> tuple[Array, Array]:
    total = np.maximum(population, _EMPTY)
    return (total * margins[1])[..., 0], (total * margins[2])[..., 0, :]


@cache
def _through_op() -> Callable[..., Any]:
    """The Op's gradient in its three inputs, for a batch of cotangents."""
    import pytensor.tensor as pt
    from pytensor.graph.replace import vectorize_graph

    from pymc_raking._graphs import interpret
    from pymc_raking.raking.op import RakingOp

    inputs = [pt.dtensor3("log_seed"), pt.dmatrix("margin1"), pt.dmatrix("margin2")]
    cotangent, cotangents = pt.dtensor3("cotangent"), pt.dtensor4("cotangents")
    joint = RakingOp("value", SETTINGS)(*inputs)[0]
    gradients = pt.grad(None, inputs, known_grads={joint: cotangent})
    return interpret([*inputs, cotangents], vectorize_graph(gradients, {cotangent: cotangents}))
