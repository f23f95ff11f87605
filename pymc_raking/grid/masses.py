"""A product of factors evaluated on a grid."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.densities.draws import Gammas
from pymc_raking.densities.factor import Factor
from pymc_raking.grid.nodes import Nodes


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
        """Shape (draws, invariant, earlier, later), of length one where it does not vary."""
        terms = (factor.log_density(gammas[factor], at) for factor, at in self._prepared.items())
        # Small terms first, so that few additions run over the whole grid.
        total, *rest = sorted([self._unit, *self._log_weights, *terms], key=np.size)
        for term in rest:
            total = total + term
        return self._nodes.merge(total)

    def pull(self, cotangents: Array) -> dict[Factor, Array]:
        """Cotangents of the log mass at the estimates, as gradients in each factor's gamma."""
        fine = self._nodes.split(cotangents)
        return {x: x.pull(x.estimate, fine, at) for x, at in self._prepared.items()}

    def symbolic(self, parameters: Mapping[Factor, Tensor]) -> Tensor:
        """As a PyTensor graph, without the axis of draws."""
        import pytensor.tensor as pt

        estimates = {factor: factor.estimate[None] for factor in self._prepared}
        shape = self(estimates).shape[1:]
        fine = self._nodes.split(np.empty((1, *shape), bool)).shape[1:]
        total = pt.constant(np.broadcast_to(sum(self._log_weights, self._unit)[0], fine).copy())
        for factor, at in self._prepared.items():
            own = factor.log_density(estimates[factor], at).shape[1:]
            term = factor.symbolic_log_density(parameters[factor], at)
            total = total + pt.specify_shape(term, own)
        return total.reshape(shape)
