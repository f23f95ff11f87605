"""Deterministics that average over the rows, such as a marginal effect, under the weights.

A mean over the stayers would describe them, and not the population. So each such mean in a
Deterministic's graph is weighted. What uses the rows in any other way is named in `unweighted`.
"""

from collections.abc import Collection, Mapping, Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.math import Sum
from scipy.linalg import orth

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.graphs.evaluate import interpret
from pymc_raking.likelihood.built import Built
from pymc_raking.likelihood.owners import Owners, Rebuilds


def descendants(inputs: Collection[Tensor], graphs: Sequence[Tensor]) -> list[Tensor]:
    """The variables within `graphs` that depend on these inputs, each after its own inputs."""
    found = dict.fromkeys(inputs)
    for node in toposort(graphs, inputs):
        if any(x in found for x in node.inputs):
            found |= dict.fromkeys(node.outputs)
    return list(found)[len(inputs) :]


def _steps(built: Built, graphs: Sequence[Tensor]) -> list[Tensor]:
    """The arrays on the way from the parameters to some graphs."""
    return [x for x in descendants(built.space.starts, graphs) if getattr(x, "ndim", 0)]


class Averages:
    """Some named variables of the model as `graphs` in its values and in the persons' `weights`."""

    @building_graphs()
    def __init__(
        self, rebuilds: Rebuilds, names: Sequence[str], effects: Collection[Tensor]
    ) -> None:
        built, self._persons, self.weights = rebuilds.original, rebuilds.persons, pt.dvector()
        self.graphs = built.space.in_values([built.model[name] for name in names])
        self._shared = [x for x in built.space.starts if x not in effects]
        self._averaged: dict[Tensor, Owners] = {}
        self.unweighted: list[str] = []
        steps = _steps(built, self.graphs)
        shared = (built.space.starts[x].shape for x in self._shared)
        longest = max(max(x, default=0) for x in (*built.shapes(self.graphs), *shared))
        if all(max(x) <= longest for x in built.shapes(steps)):
            return

        def steps_of(other: Built) -> list[Tensor]:
            graphs = other.space.in_values([other.model[name] for name in names])
            return steps if other is built else _steps(other, graphs)

        axes = dict(zip(steps, rebuilds.growing_axes(steps_of), strict=True))
        by_row = {x: axis for x, axis in axes.items() if axis is not None}
        means = _means(built, self.graphs, by_row)
        picked = [steps.index(x) for x in means.values()]
        found = rebuilds.owners(lambda other: [steps_of(other)[k] for k in picked])
        owners = {mean: x for mean, x in zip(means, found, strict=True) if x}
        self.unweighted = [
            name
            for name, graph in zip(names, self.graphs, strict=True)
            if by_row.keys() & set(ancestors([graph], blockers=owners))
        ]
        self.graphs = self._weighted(owners)

    def _weighted(self, means: Mapping[Tensor, Owners]) -> list[Tensor]:
        new: dict[Tensor, Tensor] = {}
        for node in toposort(self.graphs):
            inputs = [new.get(x, x) for x in node.inputs]
            if owners := means.get(node.outputs[0]):
                (values,) = inputs[0].owner.inputs
                self._averaged[values] = owners
                weights = self.weights[owners.along(values.ndim)]
                inputs[0] = inputs[0].owner.op(values * weights / weights.mean())
            if inputs != node.inputs:
                new |= zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True)
        return [new.get(x, x) for x in self.graphs]

    def __len__(self) -> int:
        return len(self._averaged)

    def basis(self, values: Sequence[Array], weights: Array) -> Array:
        """Orthonormal rows that span every change of the weights that moves an average."""
        if not self._averaged:
            return np.zeros((0, self._persons))
        function = interpret([*self._shared, self.weights], list(self._averaged), logp=True)
        columns = []
        for x, owners in zip(function(*values, weights), self._averaged.values(), strict=True):
            by_row = np.moveaxis(x, owners.axis, 0).reshape(len(owners.persons), -1)
            centred = by_row - np.average(by_row, 0, weights[owners.persons])
            columns += [np.bincount(owners.persons, x, self._persons) for x in centred.T]
        return orth(np.array([x / (np.linalg.norm(x) or 1) for x in columns]).T, 1e-8).T


def _means(
    built: Built, graphs: Sequence[Tensor], by_row: Mapping[Tensor, int]
) -> dict[Tensor, Tensor]:
    """Each sum over the rows that is divided by its number of terms, and the array that it sums."""
    found = {}
    for node in toposort(graphs):
        if not isinstance(getattr(node.op, "scalar_op", None), scalar.TrueDiv):
            continue
        total, divisor = node.inputs
        if not (total.owner and isinstance(total.owner.op, Sum)):
            continue
        (values,), axes = total.owner.inputs, total.owner.op.axis
        if values in by_row and (axes is None or by_row[values] in axes):
            summed, left, count = built.evaluate([values, total, divisor])
            if (count == prod(summed.shape) / prod(left.shape)).all():
                found[node.outputs[0]] = values
    return found
