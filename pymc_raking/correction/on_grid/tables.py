"""From gamma to the raked table on one grid, and derivatives back again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_raking._arrays import log_sum_exp, normalised
from pymc_raking._types import Array, Tensor
from pymc_raking.correction.interface import Draws, Influence, Quality, Raked, Raker
from pymc_raking.correction.on_grid.densities import Densities
from pymc_raking.correction.on_grid.support import explain_failure
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import ConvergenceError
from pymc_raking.grid.masses import GridMass
from pymc_raking.grid.nodes import BOTH_WAVES, EARLIER, LATER, WAVE_AXES, Nodes
from pymc_raking.raking import status
from pymc_raking.raking.batches import Settings, run

SETTINGS = Settings(log=True)
#: Grids on which the densities miss a total of one by more than this are not trusted.
_MASS_TOLERANCE, _SCATTERED_MASS_TOLERANCE = 0.02, 0.3
_CELLS_PER_PULL = 4_000_000
_EMPTY = 1e-200


class SolverOutput(NamedTuple):
    row_potentials: Array
    column_potentials: Array
    report: Array


class GridRaker(Raker):
    """Under fewer than two margins raking is a single rescaling, along the axes left free.

    Given a `seed`, it rakes that within each value of the invariants, all of equal mass.
    """

    def __init__(
        self, densities: Densities, nodes: Nodes, seed: Sequence[Factor] | None = None
    ) -> None:
        self.densities, self.nodes = densities, nodes
        self.cells, self.description = nodes.cells, nodes.description
        self.population = GridMass(densities.population if seed is None else [], nodes)
        self.margins = {wave: GridMass(x, nodes) for wave, x in densities.margins.items()}
        self.seed = GridMass(densities.seed if seed is None else seed, nodes)
        self.free_axes = tuple(axis for wave, axis in WAVE_AXES.items() if wave not in self.margins)

    def rake(self, draws: Draws | None = None) -> "Tables":
        gammas = self.densities.estimates if draws is None else draws
        log_seed = self.seed(gammas)
        log_seed = np.broadcast_to(log_seed, (len(log_seed), *self.nodes.shape))
        log_population = np.broadcast_to(self.population(gammas), (*log_seed.shape[:2], 1, 1))
        population = normalised(log_population, 1)
        log_margins = {wave: mass(gammas) for wave, mass in self.margins.items()}
        empty = population < _EMPTY
        if empty.any():  # values of the invariants that nobody has: give the solver something easy
            log_seed = np.where(empty, 0.0, log_seed)
            log_margins = {wave: np.where(empty, 0.0, x) for wave, x in log_margins.items()}
        margins = {wave: normalised(x, WAVE_AXES[wave]) for wave, x in log_margins.items()}
        solver = None
        if self.free_axes:
            target = population * next(iter(margins.values()), 1)
            masses = target * normalised(log_seed, self.free_axes)
            masses[np.abs(masses.sum(axis=(1, 2, 3)) - 1) > 1e-9] = np.nan
        else:
            problem = (log_seed, *_targets(population, margins))
            masses, *rest = run("value", SETTINGS, problem, strict=False)
            solver = SolverOutput(*rest)
        return Tables(self, log_seed, log_margins, population, margins, masses, solver)

    def symbolic(self, parameters: Mapping[Factor, Tensor]) -> Tensor:
        import pytensor.tensor as pt

        from pymc_raking.raking.op import rake

        log_seed = self.seed.symbolic(parameters) + np.zeros(self.nodes.shape)
        log_population = self.population.symbolic(parameters) + np.zeros(
            (self.nodes.shape[0], 1, 1)
        )
        population = pt.special.softmax(log_population, axis=0)
        # A graph has no axis of draws.
        margins = {
            wave: pt.special.softmax(mass.symbolic(parameters), axis=WAVE_AXES[wave] - 1)
            for wave, mass in self.margins.items()
        }
        if not self.free_axes:
            rows, columns = margins[EARLIER][:, :, 0], margins[LATER][:, 0, :]
            # With the batch's length known, the Op needs no broadcasting when it runs.
            batch = np.zeros((self.nodes.shape[0], 1))
            inputs = log_seed, rows + batch, columns + batch
            known = [pt.specify_shape(x, (len(batch), *x.type.shape[1:])) for x in inputs]
            return population * rake(*known, log=True)
        total = pt.logsumexp(log_seed, axis=[axis - 1 for axis in self.free_axes], keepdims=True)
        return population * next(iter(margins.values()), 1) * pt.exp(log_seed - total)

    def symbolic_mass_error(self, parameters: Mapping[Factor, Tensor]) -> Tensor | None:
        import pytensor.tensor as pt

        if not self.nodes.shifted:
            return None
        population = pt.exp(self.population.symbolic(parameters)).ravel()
        error = abs(population.sum() - 1)
        for mass in list(self.margins.values()) or [self.seed]:
            totals = pt.exp(mass.symbolic(parameters)).sum(axis=(1, 2))
            error = pt.maximum(error, (population * abs(totals - 1)).sum())
        return error


@dataclass(frozen=True)
class Tables(Raked):
    """Arrays with axes (draw, invariant, earlier wave, later wave)."""

    raker: GridRaker
    log_seed: Array
    log_margins: Mapping[int, Array]
    #: The distribution of the invariant variables, and each wave's given them.
    population: Array
    margins: Mapping[int, Array]
    masses: Array
    #: `None` unless there are two margins.
    solver: SolverOutput | None

    @cached_property
    def quality(self) -> Quality:
        nodes, margin_error, passes = self.raker.nodes, 0.0, 1
        if self.solver:
            margin_error = float(self.solver.report[..., status.ERROR].max())
            passes = int(self.solver.report[..., status.PASSES].max())
        tolerance = _SCATTERED_MASS_TOLERANCE if nodes.scattered else _MASS_TOLERANCE
        return Quality(nodes.description, margin_error, passes, self._mass_error(), tolerance)

    def _mass_error(self) -> float:
        """How far the densities are from integrating to one on this grid."""
        densities = [(self.population, x, BOTH_WAVES) for x in self.log_margins.values()]
        if self.raker.seed.groups == {LATER}:
            given = self.population * self.margins[EARLIER]
            densities.append((given, self.log_seed, (WAVE_AXES[LATER],)))
        else:
            densities.append((self.population, self.log_seed, BOTH_WAVES))
        worst = 0.0
        for given, log_mass, axes in densities:
            log_total = np.minimum(log_sum_exp(log_mass, axes), 50)
            gap = np.where(np.isfinite(log_total), np.abs(np.expm1(log_total)), 0)
            worst = max(worst, float((given * gap).sum() / len(log_mass)))
        return worst

    def require_solution(self) -> None:
        if np.isfinite(self.masses[0].sum()):
            return
        unfinished = (status.OK, status.NOT_CONVERGED)
        if self.solver and np.isin(self.solver.report[0, :, status.STATUS], unfinished).all():
            raise ConvergenceError(
                "Raking did not converge: the stayers barely overlap the two margins, or a "
                "variable hardly changes between waves. Merge levels, or list that variable in "
                "invariant=."
            )
        margins = {wave: (self.population * x)[0] for wave, x in self.margins.items()}
        raise explain_failure(self.raker.cells, self.population[0], self.log_seed[0], margins)

    def influence(self, cotangents: Array) -> Influence:
        size = max(1, _CELLS_PER_PULL // self.raker.nodes.size)
        parts = [self._pull(cotangents[k : k + size]) for k in range(0, len(cotangents), size)]
        gradients = {factor: np.vstack([part[factor] for part in parts]) for factor in parts[0]}
        by_factor = [factor.solve_information(x) @ x.T for factor, x in gradients.items()]
        return Influence(self.raker.densities.row_influence(gradients), np.sum(by_factor, axis=0))

    def _pull(self, cotangents: Array) -> dict[Factor, Array]:
        """Gradients in gamma of ``(cotangent * masses).sum()``, at the estimates."""
        raker, weighted = self.raker, cotangents * self.masses
        by_slice = weighted.sum(axis=BOTH_WAVES, keepdims=True)
        of_population = by_slice - self.population * by_slice.sum(axis=1, keepdims=True)
        gradients = raker.population.pull(of_population)
        if raker.free_axes:
            totals = weighted.sum(axis=raker.free_axes, keepdims=True)
            of_seed = weighted - normalised(self.log_seed, raker.free_axes) * totals
            return gradients | self.pull_logs(of_seed, dict.fromkeys(self.margins, totals))
        rows, columns = _targets(self.population, self.margins)
        try:
            of_seed, of_rows, of_columns = _through_op()(
                self.log_seed[0], rows[0], columns[0], cotangents
            )
        except ConvergenceError:
            raise ConvergenceError(
                "Raking has no derivative here, so there is no standard error. Either the margins "
                "lie on the boundary of what the stayers' empty cells allow (merge levels, or use "
                "model.sample), or the grid is far too coarse (give Grid more nodes)."
            ) from None
        return gradients | self.pull_logs(of_seed, on_axes(of_rows * rows, of_columns * columns))

    def pull_logs(self, of_seed: Array, of_margins: Mapping[int, Array]) -> dict[Factor, Array]:
        """Gradients in gamma, from cotangents of the log seed and of the log normalised margins."""
        gradients = self.raker.seed.pull(of_seed)
        for wave, cotangent in of_margins.items():
            total = cotangent.sum(axis=WAVE_AXES[wave], keepdims=True)
            gradients |= self.raker.margins[wave].pull(cotangent - self.margins[wave] * total)
        return gradients


def on_axes(rows: Array, columns: Array) -> dict[int, Array]:
    """The solver's two vectors, each along its wave's axis of a table."""
    return {EARLIER: rows[..., None], LATER: columns[..., None, :]}


def as_vectors(by_wave: Mapping[int, Array]) -> tuple[Array, Array]:
    """The inverse of `on_axes`."""
    return by_wave[EARLIER][..., 0], by_wave[LATER][..., 0, :]


def _targets(population: Array, margins: Mapping[int, Array]) -> tuple[Array, Array]:
    total = np.maximum(population, _EMPTY)
    return as_vectors({wave: total * margin for wave, margin in margins.items()})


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
