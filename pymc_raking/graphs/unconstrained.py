"""A PyMC model as functions of one unconstrained vector, for batches of such points."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_raking.common.arrays import Array, Tensor, slices_of
from pymc_raking.common.running import building_graphs
from pymc_raking.graphs.draws import Variable
from pymc_raking.graphs.evaluate import OverDraws


def _has_dims(variable: Tensor) -> bool:
    """Whether it is one of the labelled tensors of ``pymc.dims``."""
    return hasattr(variable.type, "dims")


class Unconstrained:
    """A model on its unconstrained scale. `rows` is about the size of its largest array."""

    @building_graphs()
    def __init__(self, model: Any, rows: int) -> None:
        self.model, self._rows = model, rows
        start = model.initial_point(0)
        self._plain = {
            x: pt.tensor(x.name, dtype=x.dtype, shape=x.type.shape) if _has_dims(x) else x
            for x in model.value_vars
        }
        #: Each free variable's unconstrained value, as a plain tensor, and where it starts.
        self.starts = {self._plain[x]: start[x.name] for x in model.value_vars}

    @property
    def start(self) -> Array:
        return np.concatenate([x.ravel() for x in self.starts.values()])

    @property
    def is_double(self) -> bool:
        return all(x.dtype == float for x in self.starts.values())

    @property
    def spans(self) -> dict[Tensor, slice]:
        """Where each value is in a point."""
        return dict(zip(self.starts, slices_of(x.size for x in self.starts.values()), strict=True))

    def variable_of(self, value: Tensor) -> Tensor:
        """The free variable that has this unconstrained value."""
        return next(self.model.values_to_rvs[x] for x, own in self._plain.items() if own is value)

    def without(self, values: Collection[Tensor]) -> "Unconstrained":
        """The space of the other values."""
        rest = copy(self)
        rest.starts = {x: start for x, start in self.starts.items() if x not in values}
        return rest

    def split(self, points: Array) -> list[Array]:
        """A batch of points as a batch of each value."""
        return [
            points[:, span].reshape(-1, *start.shape).astype(start.dtype, copy=False)
            for span, start in zip(self.spans.values(), self.starts.values(), strict=True)
        ]

    @building_graphs()
    def plain(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Graphs in the model's value variables, without the labelled tensors of ``pymc.dims``."""
        if not any(map(_has_dims, ancestors(graphs))):
            return list(graphs)
        from pytensor.xtensor import as_xtensor

        swaps = {x: as_xtensor(own, x.dims) for x, own in self._plain.items() if _has_dims(x)}
        unlabelled = clone_replace([x.values if _has_dims(x) else x for x in graphs], swaps)
        return list(rewrite_graph(unlabelled, include=("lower_xtensor",)))

    @building_graphs()
    def in_values(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Graphs in the model's random variables, as plain graphs in their values."""
        return self.plain(self.model.replace_rvs_by_values(list(graphs)))

    @building_graphs()
    def function(self, outputs: Sequence[Tensor]) -> Callable[[Array], list[Array]]:
        """Plain graphs in the values, as a function of a batch of points."""
        function = OverDraws(list(self.starts), [], outputs)
        return lambda points: function(*self.split(points), rows=self._rows)

    @building_graphs()
    def with_gradient(self, total: Tensor, *fixed: Tensor) -> tuple[Callable[..., Any], OverDraws]:
        """A scalar and its gradient as a function of points and `fixed`; and what runs it."""
        function = OverDraws(list(self.starts), fixed, [total], gradients=len(self.starts))

        def call(points: Array, *values: Array) -> tuple[Array, Array]:
            found, *gradients = function(*self.split(points), *values, rows=self._rows)
            return found, np.hstack([x.reshape(len(points), -1) for x in gradients])

        return call, function

    @building_graphs()
    def variables(self, wanted: Sequence[Tensor]) -> Callable[[Array], dict[str, Variable]]:
        """Free variables and Deterministics at some points, as `pm.sample` would give them."""
        function = self.function(self.in_values(wanted))
        return lambda points: {
            variable.name: Variable(self.dims_of(variable.name, draws.shape[1:]), draws)
            for variable, draws in zip(wanted, function(points), strict=True)
        }

    def dims_of(self, name: str, shape: tuple[int, ...]) -> dict[str, list[Any]]:
        """A variable's dims with their labels, under ArviZ's names where the model has none."""
        given = self.model.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(given)]
        pairs = zip(dims, shape, strict=False)  # a vector's log density lacks its last dim
        return {dim: list(self.model.coords.get(dim) or range(size)) for dim, size in pairs}
