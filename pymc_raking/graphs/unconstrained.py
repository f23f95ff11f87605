"""A PyMC model as functions of one unconstrained vector, for batches of such points."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.replace import graph_replace

from pymc_raking.common.arrays import Array, Tensor, slices_of
from pymc_raking.common.running import building_graphs
from pymc_raking.graphs.draws import SAMPLE_DIMS, Variable
from pymc_raking.graphs.evaluate import OverDraws


class Unconstrained:
    """A model on its unconstrained scale. `rows` is about the size of its largest array."""

    @building_graphs()
    def __init__(self, model: Any, rows: int) -> None:
        self.model, self._rows = model, rows
        start = model.initial_point(0)
        self._starts = [start[x.name] for x in model.value_vars]
        self.start = np.concatenate([x.ravel() for x in self._starts])
        self.is_double = all(x.dtype == float for x in self._starts)

    def _split(self, points: Array) -> list[Array]:
        ends = slices_of(x.size for x in self._starts)
        return [
            points[:, span].reshape(-1, *start.shape).astype(start.dtype, copy=False)
            for span, start in zip(ends, self._starts, strict=True)
        ]

    @building_graphs()
    def function(self, outputs: Sequence[Tensor]) -> Callable[[Array], list[Array]]:
        """Graphs in the model's value variables, as a function of a batch of points."""
        function = OverDraws(self.model.value_vars, [], outputs)
        return lambda points: function(*self._split(points), rows=self._rows)

    @building_graphs()
    def with_gradient(self, total: Tensor, *fixed: Tensor) -> tuple[Callable[..., Any], OverDraws]:
        """A scalar and its gradient as a function of points and `fixed`; and what runs it."""
        function = OverDraws(self.model.value_vars, fixed, [total], gradient=True)

        def call(points: Array, *values: Array) -> tuple[Array, Array]:
            found, *gradients = function(*self._split(points), *values, rows=self._rows)
            return found, np.hstack([x.reshape(len(points), -1) for x in gradients])

        return call, function

    @building_graphs()
    def variables(self, wanted: Sequence[Tensor]) -> Callable[[Array], dict[str, Variable]]:
        """Free variables and Deterministics at some points, as `pm.sample` would give them."""
        function = self.function(self.model.replace_rvs_by_values(list(wanted)))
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

    @building_graphs()
    def points_of(self, posterior: Any) -> Array:
        """The unconstrained points of a sampler's draws of the free variables."""
        free = [self.model.values_to_rvs[x] for x in self.model.value_vars]
        given, transforms = {x: x.type() for x in free}, self.model.rvs_to_transforms
        graphs = [
            1 * (transforms[x].forward(x, *x.owner.inputs) if transforms[x] else x) for x in free
        ]
        function = OverDraws(list(given.values()), [], graph_replace(graphs, given, strict=False))
        draws = (posterior[x.name].transpose(*SAMPLE_DIMS, ...).values for x in free)
        found = function(*(x.reshape(-1, *x.shape[2:]) for x in draws))
        return np.hstack([x.reshape(len(x), -1) for x in found])
