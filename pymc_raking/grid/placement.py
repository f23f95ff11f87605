"""Where a grid's nodes go, and how fine the grid must be.

The invariant variables and the waves each have a ladder of node counts, and a `Resolution` is a
rung on both. `Placement` makes the grid at any resolution, and `refine` climbs the ladders until
the answer stops moving.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, Points, mean_and_sd
from pymc_raking.densities.factor import Factor
from pymc_raking.errors import ConvergenceError, SupportError
from pymc_raking.grid.nodes import (
    AxisWithAtoms,
    Nodes,
    from_line,
    joint_supports,
    quadrature,
    reaching_bounds,
    scattered,
    to_line,
)
from pymc_raking.grid.settings import Grid, require_room
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import Rows, SurveyData

_QUADRATURE = (
    4, 6, 8, 10, 12, 16, 20, 24, 40, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048,
)  # fmt: skip
_INVARIANT_QUADRATURE = (2, 3, *_QUADRATURE)
_SCATTERED = tuple(2**k for k in range(6, 16))
_INVARIANT_SCATTERED = (16, 32, *_SCATTERED)


class Ladders(NamedTuple):
    """The numbers of nodes to try, for the invariant variables and for those of each wave."""

    invariant: Sequence[int]
    waves: Sequence[int]


class Resolution(NamedTuple):
    """How fine a grid is: a rung on each of the `Ladders`."""

    invariant: int = 0
    waves: int = 0

    def of(self, group: int) -> int:
        return self.invariant if group == INVARIANT else self.waves


class Placement:
    """Centres each group's continuous nodes on their regression on the columns before them.

    `rows` has a sample for each of `SurveyData.groups`, that shows where its values lie.
    `invariant_nodes` are vectors to take in place of a product grid of the invariant variables.
    """

    def __init__(
        self,
        survey: SurveyData,
        factors: Iterable[Factor],
        rows: Sequence[Rows],
        grid: Grid,
        invariant_nodes: Points | None = None,
    ) -> None:
        self._invariant_nodes = invariant_nodes or {}
        self.settings, self._survey, self._rows = grid, survey, rows
        self.columns, self._groups = survey.columns, range(len(survey.groups))
        self.group_of = {x.name: k for k, group in enumerate(survey.groups) for x in group}
        self._supports = joint_supports(factors)
        self._discrete, self._counts, self._with_atoms, self._smooth = (
            [[x for x in group if self._kind(x) == kind] for group in survey.groups]
            for kind in ("discrete", "count", "with atoms", "smooth")
        )
        self._methods = [self._method(group) for group in self._groups]
        self._moments = {
            x.name: mean_and_sd(
                to_line(rows[INVARIANT].values[x.name], self._supports[x.name]),
                rows[INVARIANT].weight,
            )
            for x in self._smooth[INVARIANT]
        }
        self._regressions = [self._regress(group) for group in self._groups]
        wave_ladders = [x for x in map(self._ladder, self._groups[1:]) if len(x) > 1]
        self.ladders = Ladders(self._ladder(INVARIANT), min(wave_ladders, key=len, default=(0,)))

    def _kind(self, column: Column) -> str:
        if column.discrete:
            return "discrete"
        support = self._supports[column.name]
        return "count" if support.count else "with atoms" if support.atoms else "smooth"

    def _method(self, group: int) -> str:
        if self._with_atoms[group] and not self._smooth[group]:
            return "quadrature"
        if self.settings.method == "auto" or group == INVARIANT:
            return "quadrature" if len(self._smooth[group]) <= 3 else "sobol"
        return self.settings.method

    def _ladder(self, group: int) -> Sequence[int]:
        quadrature = self._methods[group] == "quadrature"
        given = group == INVARIANT and self._invariant_nodes
        if given or not (self._smooth[group] or self._counts[group] or self._with_atoms[group]):
            return (0,)
        if group == INVARIANT:
            return _INVARIANT_QUADRATURE if quadrature else _INVARIANT_SCATTERED
        if self.settings.nodes is not None:  # the coarser grid only measures the error
            return self.settings.nodes * (3 if quadrature else 2) // 4, self.settings.nodes
        return _QUADRATURE if quadrature else _SCATTERED

    def _predictors(self, group: int, points: Points, ndim: int) -> Array:
        """The design matrix of the regression that centres a group's nodes."""
        columns = [np.ones((1,) * ndim)]
        earlier = self._survey.in_waves(INVARIANT) if group != INVARIANT else []
        for column in [*earlier, *self._discrete[group]]:
            values = points[column.name]
            if column.discrete:
                columns += [values == level for level in range(1, column.size)]
            else:
                support = self._supports[column.name]
                centre, scale = self._moments[column.name]
                columns.append((to_line(values, support) - centre) / scale)
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def _regress(self, group: int) -> tuple[Array, Array]:
        """Coefficients of the mean, and the Cholesky factor of the residual covariance."""
        rows, columns = self._rows[group], self._smooth[group]
        if not columns or (group == INVARIANT and self._invariant_nodes):
            return np.empty(0), np.empty(0)
        line = np.column_stack(
            [to_line(rows.values[x.name], self._supports[x.name]) for x in columns]
        )
        design = self._predictors(group, rows.values, 1)
        design = np.broadcast_to(design, (len(line), design.shape[-1]))
        weighted = design.T * rows.weight / rows.weight.sum()
        coef = np.linalg.lstsq(weighted @ design, weighted @ line, rcond=1e-12)[0]
        covariance = np.atleast_2d(np.cov((line - design @ coef).T, aweights=rows.weight, ddof=0))
        return coef, np.linalg.cholesky(covariance + 1e-12 * np.diag(line.var(axis=0)))

    def _count_range(self, column: Column, rung: int) -> range:
        """The whole numbers that are nodes of a count: those seen, and more on each rung."""
        values = self._rows[self.group_of[column.name]].values[column.name]
        margin = int(np.ceil(np.ptp(values) * (1.5**rung - 1) / 2)) + rung
        lowest = int(values.min()) - margin
        return range(
            max(lowest, 0) if values.min() >= 0 else lowest, int(values.max()) + margin + 1
        )

    def _axis_with_atoms(self, column: Column, rung: int) -> AxisWithAtoms:
        """The axis of a column with point masses, even if the other nodes are scattered."""
        group = self.group_of[column.name]
        quadrature = self._methods[group] == "quadrature"
        size = self._ladder(group)[rung] if quadrature else _QUADRATURE[rung + 4]
        rows = self._rows[group]
        return AxisWithAtoms(
            self._supports[column.name], rows.values[column.name], rows.weight, size
        )

    def _axes(self, group: int, resolution: Resolution) -> list[int]:
        """The lengths of one group's axes."""
        if group == INVARIANT and self._invariant_nodes:
            return [max(map(len, self._invariant_nodes.values()))]
        rung = resolution.of(group)
        smooth = len(self._smooth[group])
        size = self._ladder(group)[rung] if smooth else 0
        lengths = [column.size for column in self._discrete[group]]
        lengths += [len(self._count_range(column, rung)) for column in self._counts[group]]
        lengths += [len(self._axis_with_atoms(column, rung)) for column in self._with_atoms[group]]
        return lengths + [size] * (
            smooth if self._methods[group] == "quadrature" else min(smooth, 1)
        )

    def lengths(self, resolution: Resolution) -> list[int]:
        """The number of nodes of each group."""
        return [prod(self._axes(group, resolution)) for group in self._groups]

    def shape(self, resolution: Resolution) -> tuple[int, ...]:
        invariant, *history, last = self.lengths(resolution)
        return invariant, prod(history), last

    def size(self, resolution: Resolution) -> int:
        return prod(self.shape(resolution))

    def require_room(self, resolution: Resolution) -> None:
        require_room(self._survey, self.settings, self.size(resolution))

    def nodes(
        self,
        resolution: Resolution,
        pinned: Points | None = None,
        offsets: Mapping[str, float] | None = None,
        last: int | None = None,
    ) -> Nodes:
        """The grid at a resolution, for all groups or for those up to `last`.

        Vectors in `pinned` replace the nodes of whole groups, and share the first axis. `offsets`
        moves a column's nodes by that share of their spacing.
        """
        pinned = pinned or self._invariant_nodes
        groups = self._groups if last is None else self._groups[: last + 1]
        fixed = {self.group_of[name] for name in pinned}
        axes = [[] if group in fixed else self._axes(group, resolution) for group in groups]
        axes[INVARIANT] = axes[INVARIANT] or [max(map(len, pinned.values()), default=1)]
        ndim = sum(map(len, axes))
        points = {name: _along(values, 0, ndim) for name, values in pinned.items()}
        shifted: dict[str, Array] = {}
        atoms: dict[str, Array] = {}
        log_weights = [np.zeros((1,) * ndim) for _ in groups]
        for group in (group for group in groups if group not in fixed):
            axis, rung = sum(map(len, axes[:group])), resolution.of(group)
            listed = {x.name: np.arange(x.size) for x in self._discrete[group]}
            listed |= {
                x.name: np.array(self._count_range(x, rung), float) for x in self._counts[group]
            }
            points |= {
                name: _along(x, axis + k, ndim) for k, (name, x) in enumerate(listed.items())
            }
            axis += len(listed)
            for column in self._with_atoms[group]:
                along = self._axis_with_atoms(column, rung).nodes(
                    (offsets or {}).get(column.name, 0)
                )
                points[column.name], shifted[column.name], atoms[column.name], log_weight = (
                    _along(x, axis, ndim) for x in along
                )
                log_weights[group], axis = log_weights[group] + log_weight, axis + 1
            if self._smooth[group]:
                rule = self._rule(group, axes[group][-1], axis, ndim)
                own_points, own_shifted, log_weight = self._placed(
                    group, rule, points, offsets or {}
                )
                points, shifted = points | own_points, shifted | own_shifted
                log_weights[group] = log_weights[group] + log_weight
        methods = [
            self._methods[x] for x in self._groups[1:] if self._smooth[x] or self._with_atoms[x]
        ]
        method = min(methods, key="quadrature".__eq__, default="enumerated")
        shape = " x ".join(str(prod(lengths)) for lengths in axes if prod(lengths) > 1)
        description = f"{shape} cells, {method}"
        return Nodes(
            {name: x for name, x in self.columns.items() if self.group_of[name] in groups},
            self.group_of,
            points,
            shifted,
            atoms,
            tuple(map(tuple, axes)),
            tuple(log_weights),
            description,
            method not in ("quadrature", "enumerated"),
        )

    def _placed(
        self,
        group: int,
        rule: tuple[list[Array], Array, float],
        points: Points,
        offsets: Mapping[str, float],
    ) -> tuple[dict[str, Array], dict[str, Array], Array]:
        """A rule's standard nodes as values, those moved by one spacing, and their log weights."""
        standard, log_weight, spacing = rule
        coef, root = self._regressions[group]
        means = self._predictors(group, points, log_weight.ndim) @ coef
        placed, shifted, stretched = {}, {}, list[Array]()
        for k, column in enumerate(self._smooth[group]):
            support, nodes = self._supports[column.name], standard[k]
            nodes = nodes + spacing * offsets.get(column.name, 0)
            centre = means[..., k] + sum(root[k, j] * x for j, x in enumerate(stretched))
            standardised, log_stretch = reaching_bounds(nodes, support)
            following = reaching_bounds(nodes + spacing, support)[0]
            placed[column.name], slope = from_line(centre + root[k, k] * standardised, support)
            shifted[column.name] = from_line(centre + root[k, k] * following, support)[0]
            log_weight = log_weight + slope + log_stretch + np.log(root[k, k])
            stretched.append(standardised)
        return placed, shifted, log_weight

    def _rule(
        self, group: int, size: int, axis: int, ndim: int
    ) -> tuple[list[Array], Array, float]:
        """Standard nodes for each continuous column of a group, their log weights and spacing."""
        supports = [self._supports[column.name] for column in self._smooth[group]]
        if self._methods[group] != "quadrature":
            rng = np.random.default_rng([self.settings.random_seed, group, size])
            rule = scattered(size, len(supports), self._methods[group] == "sobol", rng)
            standard = [_along(nodes, axis, ndim) for nodes in rule.nodes]
            return standard, _along(rule.log_weight, axis, ndim), rule.spacing
        # Stretching a logarithm's tails would reach values that overflow.
        stretch = all(x.heavy and np.isinf(x.lower) and np.isinf(x.upper) for x in supports)
        rule = quadrature(size, any(x.heavy for x in supports), stretch)
        axes = range(axis, axis + len(supports))
        log_weight = np.asarray(sum(_along(rule.log_weight, k, ndim) for k in axes))
        return [_along(rule.nodes, k, ndim) for k in axes], log_weight, rule.spacing


def _along(values: Array, axis: int, ndim: int) -> Array:
    return values.reshape([-1 if k == axis else 1 for k in range(ndim)])


#: The two ladders, as positions in a `Resolution`.
_INVARIANT, _WAVES = _AXES = (0, 1)


class Settling(Protocol):
    """An answer on one grid, which `refine` compares with the answer on the next."""

    @property
    def values(self) -> Array:
        """The numbers that must settle, with parameters along the last axis."""

    @property
    def scale(self) -> Array:
        """Each parameter's standard error."""


Result = TypeVar("Result", bound=Settling)


class TooCoarseError(Exception):
    """The densities do not integrate to one on a grid, so agreement there would prove nothing."""


@dataclass(frozen=True)
class Refined(Generic[Result]):
    """The answer on the finest grid that was tried, with its error."""

    result: Result
    resolution: Resolution
    #: The change on the last refinement in standard errors, which overstates the error left.
    error: float
    #: The coarsest resolution within the tolerance of `result`, and its error.
    adequate: Resolution
    adequate_error: float
    #: The error that the user accepts.
    tolerance: float


def refine(
    placement: Placement,
    evaluate: Callable[[Resolution, bool], Result],
    *,
    aim: float,
    most_cells: float = np.inf,
) -> Refined[Result]:
    """Refine the grid until its error is below `aim`, on the ladder that last mattered most.

    ``evaluate(resolution, insist)`` raises `TooCoarseError` for a hopeless grid unless `insist`.
    """
    settings, ladders = placement.settings, placement.ladders
    tolerance, most_cells = max(settings.tolerance, aim), min(settings.max_cells, most_cells)
    errors = [0.0 if len(ladder) == 1 else np.inf for ladder in ladders]

    def rung(resolution: Resolution, axis: int) -> Resolution | None:
        higher = Resolution(
            resolution.invariant + (axis == _INVARIANT), resolution.waves + (axis == _WAVES)
        )
        fits = higher[axis] < len(ladders[axis]) and placement.size(higher) <= most_cells
        return higher if fits else None

    placement.require_room(Resolution(0, 1 if settings.nodes and len(ladders.waves) > 1 else 0))
    resolution, failures = Resolution(), 0
    while True:
        higher = rung(resolution, _WAVES)
        try:
            last = higher is None or rung(higher, _WAVES) is None
            history = {resolution: evaluate(resolution, last)}
            break
        except TooCoarseError:
            pass
        except (ConvergenceError, SupportError):
            # A coarse grid can fail where a finer one does not: two nodes cannot carry a parabola.
            failures += 1
            higher = higher or resolution
            for _ in range(failures):
                higher = rung(higher, _INVARIANT) or higher
            if higher == resolution or failures == 4:
                raise
        assert higher is not None
        resolution = higher

    while True:
        options = {axis: x for axis in _AXES if errors[axis] > 0 and (x := rung(resolution, axis))}
        wanted = [
            axis
            for axis, candidate in options.items()
            if (axis == _WAVES and settings.nodes)
            or (sum(errors) > tolerance and errors[axis] > tolerance / 2)
            or (errors[axis] > aim and placement.size(candidate) <= thresholds.CHEAP_CELLS)
        ]
        if not wanted:
            break
        axis = max(wanted, key=errors.__getitem__)
        history[options[axis]] = evaluate(options[axis], True)
        errors[axis] = _distance(history[resolution], history[options[axis]])
        resolution = options[axis]

    distances = {
        x: _distance(result, history[resolution])
        for x, result in history.items()
        if x != resolution
    }
    close = [x for x in distances if distances[x] <= tolerance and not settings.nodes]
    adequate, adequate_error = resolution, sum(errors)
    if close and sum(errors) <= tolerance:
        adequate, adequate_error = close[0], distances[close[0]]
    return Refined(
        history[resolution], resolution, sum(errors), adequate, adequate_error, tolerance
    )


def _distance(coarse: Settling, fine: Settling) -> float:
    """The largest change between two answers, in standard errors."""
    floor = 1e-9 * np.abs(fine.values).max(axis=0) + 1e-12  # for what has no sampling error
    change = np.abs(coarse.values - fine.values) / np.maximum(fine.scale, floor)
    return float(change[np.isfinite(change)].max(initial=0))
