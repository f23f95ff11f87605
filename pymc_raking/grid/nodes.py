"""One grid of nodes, and densities integrated on it.

`Nodes` is the product of invariant nodes, histories and the last wave's nodes, and `GridMass`
evaluates a product of factors there. The rest of the module makes nodes for one variable:
quadrature rules on the line, the maps from there to a bounded support, and point masses.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri, roots_hermitenorm

from pymc_raking.common.arrays import Array, Points, Tensor, mean_and_sd
from pymc_raking.densities.draws import Gammas
from pymc_raking.densities.factor import Factor, Support
from pymc_raking.errors import DataError
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Cells

#: The two sides of a table that is raked: all earlier waves as rows, and the last as columns.
EARLIER, LATER = SIDES = 1, 2
OTHER_SIDE = {EARLIER: LATER, LATER: EARLIER}
#: In an array with axes (draw, invariant, earlier, later).
SIDE_AXES = {EARLIER: 2, LATER: 3}
BOTH_SIDES = tuple(SIDE_AXES.values())


@dataclass(frozen=True)
class Nodes:
    """A grid with an axis for each variable, so that a factor is evaluated only on its own."""

    columns: Mapping[str, Column]
    #: Each column's position among `SurveyData.groups`.
    group_of: Mapping[str, int]
    points: Points
    shifted: Points
    atoms: Points
    #: For each of `SurveyData.groups`: the lengths of its axes, and its log weights.
    axes: tuple[tuple[int, ...], ...]
    log_weights: tuple[Array, ...]
    description: str
    #: Whether the waves' nodes are Sobol or random points.
    scattered: bool

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """The axes of the invariants and of each side."""
        invariant, *history, last = self.axes
        return invariant, tuple(size for lengths in history for size in lengths), last

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(prod(lengths) for lengths in self.blocks)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def merge(self, batch: Array) -> Array:
        """A batch of arrays from one axis per variable to one per block."""
        fine, start = [], 1
        for lengths in self.blocks:
            varies = prod(batch.shape[start : start + len(lengths)]) > 1
            fine.append(lengths if varies else (1,) * len(lengths))
            start += len(lengths)
        full = np.broadcast_to(batch, (len(batch), *(size for group in fine for size in group)))
        return full.reshape(len(batch), *map(prod, fine))

    def split(self, batch: Array) -> Array:
        """The inverse of `merge`."""
        groups = zip(self.blocks, batch.shape[1:], strict=True)
        fine = [size if merged > 1 else 1 for lengths, merged in groups for size in lengths]
        return batch.reshape(len(batch), *fine)

    def without_last_group(self) -> "Nodes":
        """The grid of the step before, whose cells in order are this one's histories."""
        columns = {
            name: x for name, x in self.columns.items() if self.group_of[name] < len(self.axes) - 1
        }
        ndim = sum(map(len, self.axes[:-1]))

        def shortened(array: Array) -> Array:
            return array.reshape(array.shape[:ndim])

        points, shifted, atoms = (
            {name: shortened(x) for name, x in arrays.items() if name in columns}
            for arrays in (self.points, self.shifted, self.atoms)
        )
        log_weights = tuple(map(shortened, self.log_weights[:-1]))
        return replace(
            self,
            columns=columns,
            points=points,
            shifted=shifted,
            atoms=atoms,
            axes=self.axes[:-1],
            log_weights=log_weights,
        )

    @cached_property
    def cells(self) -> Cells:
        values, shifted, atoms = (
            {name: self.merge(array[None])[0] for name, array in arrays.items()}
            for arrays in (self.points, self.shifted, self.atoms)
        )
        return Cells(self.columns, values, shifted, self.shape, atoms=atoms)


class GridMass:
    """Log density times integration weight, over the groups whose columns the factors model.

    A response that is not on the grid has its level in `fixed`.
    """

    def __init__(
        self, factors: Sequence[Factor], nodes: Nodes, fixed: Mapping[str, int] | None = None
    ) -> None:
        self._nodes, ones = nodes, np.ones((1,) * sum(map(len, nodes.axes)), int)
        points = {**nodes.points, **{name: level * ones for name, level in (fixed or {}).items()}}
        self._prepared = {factor: factor.prepare(points) for factor in factors}
        responses = [column for factor in factors for column in factor.responses]
        self.groups = {
            nodes.group_of[column.name] for column in responses if column.name in nodes.points
        }
        self._log_weights = [nodes.log_weights[group][None] for group in sorted(self.groups)]
        self._unit = np.zeros((1,) * (1 + sum(map(len, nodes.axes))))

    def __call__(self, gammas: Gammas) -> Array:
        """The log masses, which broadcast to (draws, invariant, earlier, later)."""
        terms = (factor.log_density(gammas[factor], at) for factor, at in self._prepared.items())
        # Small terms first, so that few additions run over the whole grid.
        total, *rest = sorted([self._unit, *self._log_weights, *terms], key=np.size)
        for term in rest:
            total = total + term
        return self._nodes.merge(total)

    def backward(self, cotangents: Array) -> dict[Factor, Array]:
        """Gradients in each factor's gamma at the estimates, from those in the log masses."""
        fine = self._nodes.split(cotangents)
        return {x: x.backward(x.estimate, fine, at) for x, at in self._prepared.items()}

    def symbolic(self, parameters: Mapping[Factor, Tensor]) -> Tensor:
        """The log masses as a PyTensor graph, without the axis of draws."""
        import pytensor.tensor as pt

        estimates = {factor: factor.estimate[None] for factor in self._prepared}
        shape = self(estimates).shape[1:]
        fine = self._nodes.split(np.empty((1, *shape), bool)).shape[1:]
        total = pt.constant(np.broadcast_to(sum(self._log_weights, self._unit)[0], fine).copy())
        for factor, at in self._prepared.items():
            term_shape = factor.log_density(estimates[factor], at).shape[1:]
            term = factor.symbolic_log_density(parameters[factor], at)
            total = total + pt.specify_shape(term, term_shape)
        return total.reshape(shape)


#: Gauss-Hermite nodes are best when few; beyond this they waste themselves on the tails.
_MOST_HERMITE_NODES = 24
_PROPOSAL_SD = 1.25


class Rule(NamedTuple):
    """An integration rule in standard units."""

    nodes: Array
    log_weight: Array
    #: The distance between neighbouring nodes near the centre.
    spacing: float


@cache
def quadrature(size: int, heavy: bool, stretch: bool) -> Rule:
    """A rule on the line. Its range grows with its size, so refining reveals truncation too."""
    if size <= _MOST_HERMITE_NODES:
        nodes, weights = roots_hermitenorm(size)
        return Rule(nodes, np.log(weights) + nodes**2 / 2, np.pi / np.sqrt(size))
    reach = 2 * size**0.3 if stretch else 5 + np.log2(size) * (1 if heavy else 0.5)
    even, spacing = np.linspace(-reach, reach, size, retstep=True)
    if stretch:
        return Rule(
            3 * np.sinh(even / 3), np.log(spacing * np.cosh(even / 3)), 1.2 * float(spacing)
        )
    return Rule(even, np.full(size, np.log(spacing)), float(spacing))


def scattered(size: int, dimensions: int, sobol: bool, rng: np.random.Generator) -> Rule:
    """Importance points from a slightly wide normal; `nodes` has shape (dimensions, size)."""
    if sobol:
        from scipy.stats import qmc

        engine = qmc.Sobol(dimensions, rng=rng)
        normal = ndtri(engine.random_base2(int(np.ceil(np.log2(size))))[:size].T + 2.0**-32)
    else:
        normal = rng.standard_normal((dimensions, size))
    log_proposal = -(normal**2).sum(axis=0) / 2 - dimensions * np.log(
        _PROPOSAL_SD * np.sqrt(2 * np.pi)
    )
    return Rule(_PROPOSAL_SD * normal, -log_proposal - np.log(size), 3 / size ** (1 / 3))


def reaching_bounds(standard: Array, support: Support) -> tuple[Array, Array | float]:
    """Stretch the nodes towards abrupt bounds; also returns the log of the stretch's derivative.

    On the line, such a density has a tail that falls only exponentially.
    """
    two_sided = np.isfinite(support.lower) and np.isfinite(support.upper)
    ways = [1 if two_sided and bound == support.upper else -1 for bound in support.abrupt]
    pulls = {way: np.exp(way * standard / 2 - 1) for way in ways}
    stretched = standard + sum(way * pull for way, pull in pulls.items())
    return stretched, np.log1p(sum(pulls.values()) / 2)


def to_line(values: Array, support: Support) -> Array:
    """Map a support onto the whole line."""
    lower, upper = support.lower, support.upper
    if np.isinf(lower) and np.isinf(upper):
        return values
    if np.isfinite(lower) and np.isfinite(upper):
        return logit(np.clip((values - lower) / (upper - lower), 1e-6, 1 - 1e-6))
    distance = values - lower if np.isfinite(lower) else upper - values
    return np.log(np.where(distance > 0, distance, distance[distance > 0].min(initial=1.0)))


def from_line(line: Array, support: Support) -> tuple[Array, Array | float]:
    """The inverse of `to_line`, and the logarithm of its derivative."""
    lower, upper = support.lower, support.upper
    if np.isinf(lower) and np.isinf(upper):
        return line, 0.0
    if np.isfinite(lower) and np.isfinite(upper):
        share = expit(np.clip(line, -30, 30))
        slope = np.log(upper - lower) - np.logaddexp(0, line) - np.logaddexp(0, -line)
        return lower + (upper - lower) * share, slope
    # A node must not round to the bound, where the density may be a point mass or infinite.
    least = 4 * np.spacing(abs(lower if np.isfinite(lower) else upper))
    distance = np.maximum(np.exp(np.clip(line, -150, 150)), least)
    return (lower + distance if np.isfinite(lower) else upper - distance), line


def joint_supports(factors: Iterable[Factor]) -> Mapping[str, Support]:
    """Each continuous column's support, which all of its densities must share."""
    by_column: dict[str, dict[Factor, Support]] = defaultdict(dict)
    for factor in factors:
        for name, support in factor.supports.items():
            by_column[name][factor] = support
    return {name: _joint(name, by_factor) for name, by_factor in by_column.items()}


def _joint(name: str, by_factor: Mapping[Factor, Support]) -> Support:
    supports = list(by_factor.values())
    if len({x.count for x in supports}) > 1:
        raise DataError(
            f"{name!r} is a count in one density and continuous in another. Give it a count "
            "distribution in all of them."
        )
    atoms = sorted({atom for support in supports for atom in support.atoms})
    shared = [atom for atom in atoms if all(atom in support.atoms for support in supports)]
    for atom in (atom for atom in atoms if atom not in shared):
        if any(atom in factor.rows.values[name] for factor in by_factor):
            sources = {
                atom in support.atoms: x.source.description for x, support in by_factor.items()
            }
            raise DataError(
                f"{name!r} has a point mass at {atom:g} in the density of {sources[True]}, but "
                f"none in that of {sources[False]}, so one cannot be raked to the other. Give "
                "both a Custom model with that point mass, or use density=Empirical()."
            )
    lower, upper = max(x.lower for x in supports), min(x.upper for x in supports)
    abrupt = {bound for x in supports for bound in x.abrupt} & {lower, upper}
    heavy = any(x.heavy for x in supports)
    return Support(lower, upper, supports[0].count, heavy, tuple(shared), tuple(sorted(abrupt)))


@dataclass(frozen=True)
class AxisWithAtoms:
    """`size` nodes for the continuous part, placed by the data there, and one for each atom."""

    support: Support
    values: Array
    weight: Array
    size: int

    def __len__(self) -> int:
        return self.size + len(self.support.atoms)

    def nodes(self, offset: float) -> tuple[Array, Array, Array, Array]:
        """The nodes, those moved by one spacing, which are atoms, and their log weights."""
        support, atoms = self.support, np.array(self.support.atoms)
        between = ~np.isin(self.values, atoms)
        if len(np.unique(self.values[between])) < 2:
            raise DataError(
                f"A variable has hardly any values but {atoms.tolist()}. List it in discrete=."
            )
        centre, sd = mean_and_sd(to_line(self.values[between], support), self.weight[between])
        unbounded = bool(np.isinf(support.lower) and np.isinf(support.upper))
        rule = quadrature(self.size, True, unbounded)

        def placed(spacings: float) -> tuple[Array, Array]:
            stretched, log_stretch = reaching_bounds(rule.nodes + spacings * rule.spacing, support)
            points, slope = from_line(centre + sd * stretched, support)
            return np.r_[points, atoms], rule.log_weight + slope + log_stretch + np.log(sd)

        points, log_weight = placed(offset)
        on_atom = np.arange(len(self)) >= self.size
        return points, placed(offset + 1)[0], on_atom, np.r_[log_weight, np.zeros(len(atoms))]
