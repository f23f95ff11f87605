"""Raking on one grid: from gamma to the raked table, and its gradient back again.

Within each value of the invariant variables, the stayers' density fw is raked to the margins f1 and
f2::

    masses = population * fw * exp(k1(earlier waves) + k2(last wave))

The raking Op solves for k1 and k2, and its gradient is the paper's Theorem 3. Where figures are
published in place of f2, `Tilt` restricts k2 to their terms. Tables have the axes (draw, invariant,
earlier waves, last wave).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Tensor, log_sum_exp, normalised
from pymc_raking.correction.attrition import DELTA
from pymc_raking.correction.draws import Draws
from pymc_raking.correction.family_densities import Densities, GridStep, summed
from pymc_raking.correction.family_tilt import Tilt
from pymc_raking.correction.plug_in import Influence
from pymc_raking.correction.support import explain_failure, unreachable
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import ConvergenceError
from pymc_raking.estimands.retention import Retention, StepGradient
from pymc_raking.grid.nodes import BOTH_SIDES, EARLIER, LATER, SIDE_AXES, GridMass, Nodes
from pymc_raking.raking import status
from pymc_raking.raking.batches import Settings, run
from pymc_raking.survey.sources import PUBLISHED, panel_in

SETTINGS = Settings(log=True)
EMPTY = 1e-200


class SolverOutput(NamedTuple):
    row_potentials: Array
    column_potentials: Array
    report: Array


def solved(
    log_seed: Array, population: Array, margins: Mapping[int, Array], free_axes: tuple[int, ...]
) -> tuple[Array, SolverOutput | None]:
    """The population times the seed raked to margins that total one; NaN where that fails."""
    if free_axes:
        masses = population * next(iter(margins.values()), 1) * normalised(log_seed, free_axes)
        masses[np.abs(masses.sum(axis=(1, 2, 3)) - 1) > 1e-9] = np.nan
        return masses, None
    masses, *rest = run(
        "value", SETTINGS, (log_seed, *solver_targets(population, margins)), strict=False
    )
    return masses, SolverOutput(*rest)


def on_axes(rows: Array, columns: Array) -> dict[int, Array]:
    """The solver's two vectors, each along its side's axis of a table."""
    return {EARLIER: rows[..., None], LATER: columns[..., None, :]}


def as_vectors(by_side: Mapping[int, Array]) -> tuple[Array, Array]:
    """The inverse of `on_axes`."""
    return by_side[EARLIER][..., 0], by_side[LATER][..., 0, :]


def solver_targets(population: Array, margins: Mapping[int, Array]) -> tuple[Array, Array]:
    """The margins as the solver takes them: masses in the population, as vectors."""
    total = np.maximum(population, EMPTY)
    return as_vectors({side: total * margin for side, margin in margins.items()})


def raking_gradient(
    log_seed: Array, targets: tuple[Array, Array], solver: SolverOutput, cotangents: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The Op's gradients in its three inputs.

    The cotangents are the gradients in the table, and in the log scalings of its rows and columns.
    """
    inputs = log_seed, *targets, solver.row_potentials, solver.column_potentials, *cotangents
    return run("reverse", SETTINGS, inputs, strict=True)[:3]


_CELLS_PER_PASS = 4_000_000


@dataclass(frozen=True)
class Quality:
    """How well one raking on a grid went."""

    cells: str
    margin_error: float
    iterations: int
    #: How far the densities are from integrating to one on the grid, and how far they may be.
    mass_error: float
    mass_tolerance: float

    @property
    def too_coarse(self) -> bool:
        return self.mass_error > self.mass_tolerance


class GridRaker:
    """Takes gamma to the raked table of the step to the nodes' last group, after the steps before.

    With fewer than two margins, raking is a single rescaling along the axes left free. For
    `weights`, it rakes the stayers' whole density within values of the invariants of equal mass.
    """

    def __init__(
        self,
        densities: Densities,
        nodes: Nodes,
        step: GridStep,
        earlier: "GridRaker | None",
        weights: bool,
    ) -> None:
        self.densities, self.nodes, self.step, self.earlier = densities, nodes, step, earlier
        self.cells, self.description = nodes.cells, nodes.description
        self.population = GridMass([] if weights else densities.population, nodes)
        self.margins = {side: GridMass(x, nodes) for side, x in self.step.margins.items()}
        self.seed = GridMass(self.step.joint if weights else self.step.seed, nodes)
        self._interactions = np.empty((0, *nodes.shape))
        if not densities.survey.groups[step.group][0].carried:
            self._interactions = densities.staying.terms(self.cells, step.wave)
        stayers = densities.survey.sources[panel_in(step.wave)]
        self.tilt = Tilt(step.figures, self.cells, stayers) if step.figures else None
        raked = {*self.margins, EARLIER} if self.step.to_history else set(self.margins)
        self.free_axes = tuple(axis for side, axis in SIDE_AXES.items() if side not in raked)

    def _retention(self, outcome: int) -> GridMass:
        name = self.step.retention[0].responses[0].name
        return GridMass(self.step.retention, self.nodes, {name: outcome})

    @cached_property
    def staying(self) -> GridMass:
        """The log probability of staying given the history."""
        return self._retention(1)

    def rake(self, draws: Draws | None = None) -> "Tables":
        """The raked tables under each of the draws, or else under the estimate."""
        gammas: Draws = self.densities.estimates if draws is None else draws
        log_density = self.seed(gammas)
        log_density = np.broadcast_to(log_density, (len(log_density), *self.nodes.shape))
        log_population = np.broadcast_to(self.population(gammas), (*log_density.shape[:2], 1, 1))
        population = normalised(log_population, 1)
        log_margins = {side: mass(gammas) for side, mass in self.margins.items()}
        earlier, log_seed = self.earlier.rake(draws) if self.earlier else None, log_density
        if earlier and self.step.to_history:
            log_margins = {EARLIER: _as_rows(earlier.log_conditional)} | log_margins
        elif earlier:  # nothing undoes the earlier steps' factors, so the rows keep them
            log_seed = log_seed + earlier.log_factors
        if len(self._interactions):
            deltas = gammas.get(DELTA, self.densities.staying.deltas[None])
            log_seed = log_seed - np.tensordot(deltas, self._interactions, 1)
        empty = population < EMPTY
        if empty.any():  # values of the invariants that nobody has: give the solver something easy
            log_seed = np.where(empty, 0.0, log_seed)
            log_margins = {side: np.where(empty, 0.0, x) for side, x in log_margins.items()}
        margins = {side: normalised(x, SIDE_AXES[side]) for side, x in log_margins.items()}
        inputs = earlier, log_density, log_seed, log_margins, population, margins
        tables = Tables(self, gammas, *inputs, np.empty(0), None)
        if self.tilt is None:
            return self._finished(tables, gammas)
        return self.tilt.solved(
            lambda logs: self._finished(replace(tables, log_seed=log_seed + logs), gammas),
            gammas.get(PUBLISHED, self.densities.survey.normals),
        )

    def _finished(self, tables: "Tables", gammas: Mapping[Factor, Array]) -> "Tables":
        """The tables with their masses."""
        masses, solver = solved(tables.log_seed, tables.population, tables.margins, self.free_axes)
        return replace(tables, masses=masses, solver=solver)

    def symbolic(self, parameters: Mapping[Factor, Tensor], deltas: Tensor = None) -> Tensor:
        """The masses as a graph of the factors' parameters, through the Op."""
        return self._symbolic_population(parameters) * self._conditional(parameters, deltas)

    def _symbolic_population(self, parameters: Mapping[Factor, Tensor]) -> Tensor:
        logs = self.population.symbolic(parameters) + np.zeros((self.nodes.shape[0], 1, 1))
        return _symbolic_shares(logs, 0)

    def _conditional(self, parameters: Mapping[Factor, Tensor], deltas: Tensor) -> Tensor:
        """The masses given the invariants, as a graph. It has no axis of draws."""
        import pytensor.tensor as pt

        log_seed = log_density = self.seed.symbolic(parameters) + np.zeros(self.nodes.shape)
        for k, term in enumerate(self._interactions):
            log_seed = (
                log_seed - (self.densities.staying.deltas if deltas is None else deltas)[k] * term
            )
        margins = {
            side: _symbolic_shares(mass.symbolic(parameters), SIDE_AXES[side] - 1)
            for side, mass in self.margins.items()
        }
        if self.earlier:
            history = self.earlier._conditional(parameters, deltas)
            as_rows = (*self.nodes.shape[:2], 1)
            if self.step.to_history:
                margins[EARLIER] = history.reshape(as_rows)
            else:
                log_factors = pt.log(history + EMPTY) - self.earlier.seed.symbolic(parameters)
                log_seed = log_seed + log_factors.reshape(as_rows)
        return self._symbolic_finished(parameters, log_density, log_seed, margins)

    def _symbolic_finished(
        self,
        parameters: Mapping[Factor, Tensor],
        log_density: Tensor,
        log_seed: Tensor,
        margins: Mapping[int, Tensor],
    ) -> Tensor:
        import pytensor.tensor as pt

        from pymc_raking.raking.op import rake

        if not self.free_axes:
            rows, columns = margins[EARLIER][:, :, 0], margins[LATER][:, 0, :]
            # With the batch's length known, the Op needs no broadcasting when it runs.
            batch = np.zeros((self.nodes.shape[0], 1))
            inputs = log_seed, rows + batch, columns + batch
            known = [pt.specify_shape(x, (len(batch), *x.type.shape[1:])) for x in inputs]
            return rake(*known, log=True)
        total = pt.logsumexp(log_seed, axis=[axis - 1 for axis in self.free_axes], keepdims=True)
        return next(iter(margins.values()), 1) * pt.exp(log_seed - total)

    def symbolic_mass_error(self, parameters: Mapping[Factor, Tensor]) -> Tensor | None:
        """A graph of how far the densities are from integrating to one, if they are continuous."""
        import pytensor.tensor as pt

        if not self.nodes.shifted:
            return None
        population = pt.exp(self.population.symbolic(parameters)).ravel()
        error = abs(population.sum() - 1)
        densities = list(self.margins.values())
        if not (densities or self.step.to_history):
            densities = [self.seed]
        for mass in densities:
            totals = pt.exp(mass.symbolic(parameters)).sum(axis=(1, 2))
            error = pt.maximum(error, (population * abs(totals - 1)).sum())
        if self.earlier:
            error = pt.maximum(error, self.earlier.symbolic_mass_error(parameters))
        return error


@dataclass(frozen=True)
class Tables:
    """One step's raked tables for a batch of gamma, with all that their gradient needs."""

    raker: GridRaker
    gammas: Draws
    earlier: "Tables | None"
    #: The stayers' density, and that times any factors that are carried from the earlier steps.
    log_density: Array
    log_seed: Array
    log_margins: Mapping[int, Array]
    #: The distribution of the invariant variables, and each side's given them.
    population: Array
    margins: Mapping[int, Array]
    masses: Array
    #: `None` unless there are two margins.
    solver: SolverOutput | None

    @property
    def movable(self) -> Array:
        """The part of the masses that follows the seed, which here is all."""
        return self.masses

    @cached_property
    def log_conditional(self) -> Array:
        """The log masses given the invariants."""
        with np.errstate(divide="ignore"):
            return np.log(self.masses / np.maximum(self.population, EMPTY))

    @property
    def log_factors(self) -> Array:
        """The log of the masses over the stayers' density, as the next step's rows."""
        return _as_rows(self.log_conditional - np.where(self.masses > 0, self.log_density, 0))

    @cached_property
    def quality(self) -> Quality:
        nodes, margin_error, passes = self.raker.nodes, 0.0, 1
        if self.solver:
            margin_error = float(self.solver.report[..., status.ERROR].max())
            passes = int(self.solver.report[..., status.PASSES].max())
        tolerance = (
            thresholds.SCATTERED_MASS_TOLERANCE if nodes.scattered else thresholds.MASS_TOLERANCE
        )
        mass_error = self._mass_error()
        if self.earlier:
            before = self.earlier.quality
            margin_error = max(margin_error, before.margin_error)
            passes = max(passes, before.iterations)
            mass_error = max(mass_error, before.mass_error)
        return Quality(nodes.description, margin_error, passes, mass_error, tolerance)

    def _mass_error(self) -> float:
        """How far the densities are from integrating to one on this grid."""
        densities = [(self.population, x, BOTH_SIDES) for x in self.log_margins.values()]
        if self.raker.seed.groups == {self.raker.step.group}:
            given = self.population * self.margins[EARLIER]
            densities.append((given, self.log_density, (SIDE_AXES[LATER],)))
        else:
            densities.append((self.population, self.log_density, BOTH_SIDES))
        worst = 0.0
        for given, log_mass, axes in densities:
            log_total = np.minimum(log_sum_exp(log_mass, axes), 50)
            gap = np.where(np.isfinite(log_total), np.abs(np.expm1(log_total)), 0)
            worst = max(worst, float((given * gap).sum() / len(log_mass)))
        return worst

    def require_solution(self) -> None:
        """Raise an error that names the cause, if the first draw could not be raked."""
        if np.isfinite(self.masses[0].sum()):
            return
        if self.earlier:
            self.earlier.require_solution()
        if self.raker.tilt:
            raise unreachable(self.raker.tilt.figures, panel_in(self.raker.step.wave))
        unfinished = (status.OK, status.NOT_CONVERGED)
        if self.solver and np.isin(self.solver.report[0, :, status.STATUS], unfinished).all():
            raise ConvergenceError(
                "Raking did not converge: the stayers barely overlap the two margins, or a "
                "variable hardly changes between waves. Merge levels, or list that variable in "
                "invariant=."
            )
        margins = {side: (self.population * x)[0] for side, x in self.margins.items()}
        raise explain_failure(self.raker.cells, self.population[0], self.log_seed[0], margins)

    def _step_to(self, wave: int) -> "Tables":
        if self.raker.step.wave == wave and self.raker.step.retention:
            return self
        assert self.earlier is not None
        return self.earlier._step_to(wave)

    def retention(self, wave: int) -> Retention:
        """The step to a wave. With h the history and z that wave's answers, Bayes' rule gives::

        P(stay | h, z) = P(stay | h) * fw(z | h) / f(z | h)
        """
        tables, densities, axis = self._step_to(wave), self.raker.densities, SIDE_AXES[LATER]
        masses, log_density = tables.masses, tables.log_density
        with np.errstate(all="ignore"):
            log_ratio = (
                log_density
                - log_sum_exp(log_density, axis)
                - np.log(masses / masses.sum(axis, keepdims=True))
            )
        logs, deltas = tables.raker.staying(self.gammas) + log_ratio, self.gammas.get(DELTA)
        return densities.staying.retention(
            densities.survey, wave, tables.raker.cells, masses, logs, deltas
        )

    def _backward_retention(self, gradient: StepGradient, size: int) -> dict[Any, Array]:
        """Gradients of `size` parameters in gamma, from those of some in a step's `retention`."""
        tables, axis = self._step_to(gradient.wave), SIDE_AXES[LATER]
        grad_masses, grad_logs = (
            x.reshape(-1, *tables.masses.shape[1:])
            for x in (gradient.grad_masses, gradient.grad_log_staying)
        )
        by_history = grad_logs.sum(axis, keepdims=True)
        grad_masses = grad_masses - grad_logs / np.maximum(tables.masses, EMPTY)
        grad_masses += by_history / np.maximum(tables.masses.sum(axis, keepdims=True), EMPTY)
        grad_density = grad_logs - normalised(tables.log_density, axis) * by_history
        gradients = summed(
            tables._backward(grad_masses),
            tables.raker.seed.backward(grad_density),
            tables.raker.staying.backward(by_history),
        )
        return {part: np.eye(size)[:, gradient.positions] @ x for part, x in gradients.items()}

    def influence(self, cotangents: Array, grad_steps: Sequence[StepGradient] = ()) -> Influence:
        """The influence function of each ``(cotangent * masses).sum()``, at the estimate of gamma.

        A row's influence is ``gradient @ inv(information) @ score``, summed over the factors.
        """
        size = max(1, _CELLS_PER_PASS // self.raker.nodes.size)
        parts = [self._backward(cotangents[k : k + size]) for k in range(0, len(cotangents), size)]
        gradients = {factor: np.vstack([part[factor] for part in parts]) for factor in parts[0]}
        gradients = summed(
            gradients, *(self._backward_retention(x, len(cotangents)) for x in grad_steps)
        )
        densities, grad_noise = self.raker.densities, gradients.pop(PUBLISHED, None)
        by_factor = [factor.solve_information(x) @ x.T for factor, x in gradients.items()]
        rows = densities.row_influence(gradients)
        if grad_noise is not None:
            densities.survey.add_influence(rows, PUBLISHED, grad_noise.T)
            by_factor.append(grad_noise @ grad_noise.T)
        prior_cov = sum(factor.prior_variance(x) for factor, x in gradients.items())
        return Influence(rows, np.sum(by_factor, axis=0), prior_cov=prior_cov)

    def _backward(self, cotangents: Array) -> dict[Any, Array]:
        """Gradients of ``(cotangent * masses).sum()`` in gamma, and in any published figures."""
        grad_noise: dict[Any, Array] = {}
        if self.raker.tilt:
            cotangents, grad_noise[PUBLISHED] = self.raker.tilt.backward(self, cotangents)
        raker, weighted = self.raker, cotangents * self.masses
        by_slice = weighted.sum(axis=BOTH_SIDES, keepdims=True)
        grad_population = by_slice - self.population * by_slice.sum(axis=1, keepdims=True)
        return summed(
            raker.population.backward(grad_population),
            self._backward_within(cotangents),
            grad_noise,
        )

    def _backward_within(self, cotangents: Array) -> dict[Factor, Array]:
        """The part of `_backward` that goes through the masses given the invariants."""
        if free_axes := self.raker.free_axes:
            weighted = cotangents * self.masses
            totals = weighted.sum(axis=free_axes, keepdims=True)
            grad_seed = weighted - normalised(self.log_seed, free_axes) * totals
            return self.backward_logs(grad_seed, dict.fromkeys(self.margins, totals))
        grad_seed, grad_margins = self.through_op(self.margins, cotangents)
        total = np.maximum(self.population, EMPTY)
        return self.backward_logs(
            grad_seed, {x: grad_margins[x] * total * self.margins[x] for x in grad_margins}
        )

    def through_op(
        self, margins: Mapping[int, Array], cotangents: Array
    ) -> tuple[Array, dict[int, Array]]:
        """Gradients in the log seed, and in the population's masses on these margins."""
        assert self.solver is not None
        targets = solver_targets(self.population, margins)
        given = [cotangents, *map(np.zeros_like, targets)]
        try:
            grad_seed, grad_rows, grad_columns = raking_gradient(
                self.log_seed, targets, self.solver, given
            )
        except ConvergenceError:
            raise ConvergenceError(
                "Raking has no derivative here, so there is no standard error. Either the margins "
                "lie on the boundary of what the stayers' empty cells allow (merge levels, or use "
                "model.sample), or the grid is far too coarse (give Grid more nodes)."
            ) from None
        return grad_seed, on_axes(grad_rows, grad_columns)

    def backward_logs(
        self, grad_seed: Array, grad_margins: Mapping[int, Array]
    ) -> dict[Factor, Array]:
        """Gradients in gamma, from those in the log seed and in the log normalised margins."""
        parts = [self.raker.seed.backward(grad_seed)]
        for side, cotangent in grad_margins.items():
            grad_log = cotangent - self.margins[side] * cotangent.sum(
                SIDE_AXES[side], keepdims=True
            )
            if side in self.raker.margins:
                parts.append(self.raker.margins[side].backward(grad_log))
            elif self.earlier:
                parts.append(self.earlier._backward_conditional(grad_log))
        if self.earlier and not self.raker.step.to_history:
            parts.append(self.earlier.backward_factors(grad_seed.sum(axis=SIDE_AXES[LATER])))
        return summed(*parts)

    def _backward_conditional(self, grad_rows: Array) -> dict[Factor, Array]:
        """Gradients in gamma, from those in `log_conditional` as the next step's rows."""
        grad_logs = grad_rows.reshape(-1, *self.masses.shape[1:])
        grad_logs = grad_logs - np.exp(self.log_conditional) * grad_logs.sum(
            BOTH_SIDES, keepdims=True
        )
        return self._backward(grad_logs / np.where(self.masses > EMPTY, self.masses, np.inf))

    def backward_factors(self, grad_rows: Array) -> dict[Factor, Array]:
        """Gradients in gamma, from those in `log_factors`."""
        grad_density = -grad_rows.reshape(-1, *self.masses.shape[1:])
        return summed(self._backward_conditional(grad_rows), self.raker.seed.backward(grad_density))


def _symbolic_shares(logs: Tensor, axis: int) -> Tensor:
    """A softmax over `axis`, after which all lengths are one. As a matrix it compiles only once."""
    import pytensor.tensor as pt

    shape = logs.type.shape
    return pt.special.softmax(logs.reshape((prod(shape[:axis]), shape[axis])), axis=1).reshape(
        shape
    )


def _as_rows(tables: Array) -> Array:
    return tables.reshape(*tables.shape[:2], -1, 1)
