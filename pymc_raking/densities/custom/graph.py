"""Read the likelihood of one row, as a function of parameters and data, off a user's PyMC model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors

from pymc_raking._graphs import interpret
from pymc_raking._internals import generators_of, namespace, resized
from pymc_raking._types import Array, Points, Tensor
from pymc_raking.data.sample import Column
from pymc_raking.data.symbols import Symbols
from pymc_raking.errors import DataError

Build = Callable[[Mapping[str, Tensor]], Any]


def build_model(
    build: Build, prefix: str, scope: Mapping[str, Column], values: Points
) -> tuple[Any, Symbols]:
    """Run the user's function inside the current model, with `prefix` on its variables' names."""
    data = Symbols(scope, lambda column: pytensor.shared(values[column.name], name=column.name))
    with namespace(prefix) as outer:
        inner = build(data)
    if not isinstance(inner, pm.Model) or inner.root is not outer.root:
        raise DataError("The function given to Custom must create a pm.Model and return it.")
    return inner, data


def row_log_likelihood(terms: Sequence[Tensor]) -> Tensor:
    """Sum the observed variables' log densities within each row."""
    return sum(term.sum(axis=tuple(range(1, term.ndim))) for term in terms)


class LikelihoodGraph:
    """Functions of `gamma`, the unconstrained values of the variables that the likelihood uses."""

    def __init__(
        self, build: Build, prefix: str, scope: Mapping[str, Column], values: Points
    ) -> None:
        with pm.Model(model=None) as self._model:
            symbols = build_model(build, prefix, scope, values)[1]
        model, data = self._model, symbols.tensors
        if not model.observed_RVs or _reads(model.potentials, data):
            raise DataError(
                "A Custom model must state its likelihood as observed=data[name]. In place of a "
                "Potential on the data, use pm.CustomDist with a logp."
            )
        self.observed = {rv: _reads([model.rvs_to_values[rv]], data) for rv in model.observed_RVs}
        if not all(self.observed.values()):
            raise DataError("In a Custom model, pass observed=data[name] itself, not its values.")
        ranked = [-model.rvs_to_values[rv] for rv in self.observed if _takes_order(rv, model)]
        symbols.warn_of_unordered([*self.observed, *ranked], "The Custom model", least_levels=3)
        logp = row_log_likelihood(model.logp(vars=model.observed_RVs, sum=False))
        self.columns = _reads([logp], data)
        self._data = [data[column] for column in self.columns]
        used = set(ancestors([logp]))
        self._free = [rv for rv in model.free_RVs if model.rvs_to_values[rv] in used]
        if not self._free or any(rv.dtype.startswith("int") for rv in self._free):
            raise DataError("A Custom model needs continuous parameters. Sum out discrete ones.")

        point = model.initial_point(random_seed=0)
        starts = [point[model.rvs_to_values[rv].name] for rv in self._free]
        self.start = np.concatenate([start.ravel() for start in starts]).astype(float)
        self.names = [rv.name for rv in self._free]
        self.labels = np.repeat(self.names, [start.size for start in starts]).tolist()
        self._gamma = pt.dvector("gamma")
        bounds = pairwise(np.cumsum([0, *(start.size for start in starts)]))
        self._pieces = {
            model.rvs_to_values[rv]: self._gamma[slice(*own)]
            .reshape(start.shape)
            .astype(start.dtype)
            for rv, start, own in zip(self._free, starts, bounds, strict=True)
        }
        self._inputs = [tensor.type() for tensor in self._data]
        self._logp = clone_replace(
            logp, self._pieces | dict(zip(self._data, self._inputs, strict=True))
        )

        weight, direction = pt.dvector("weight"), pt.dvector("direction")
        gradient = pt.grad((weight * self._logp).sum(), self._gamma)
        along = pt.grad((gradient * direction).sum(), weight)
        self.log_density = interpret([self._gamma, *self._inputs], self._logp, logp=True)
        self.gradient = interpret([self._gamma, weight, *self._inputs], gradient, logp=True)
        self.along = interpret([self._gamma, direction, weight, *self._inputs], along, logp=True)

    def symbolic(self, gamma: Tensor, vectors: Sequence[Array]) -> Tensor:
        """The log density of the given rows, without cloning the graph that leads to `gamma`."""
        swaps = zip([self._gamma, *self._inputs], [gamma, *map(pt.constant, vectors)], strict=True)
        return graph_replace(self._logp, dict(swaps), strict=False)

    def gamma_of(self, model: Any) -> Tensor:
        """`gamma` from the variables of the same names in `model`."""
        pieces = []
        for rv in (model.named_vars[name] for name in self.names):
            transform = model.rvs_to_transforms[rv]
            pieces.append((transform.forward(rv, *rv.owner.inputs) if transform else rv).ravel())
        return pt.concatenate(pieces).astype("float64")

    @cached_property
    def constrain(self) -> Callable[..., Any]:
        """`gamma` to the variables' values."""
        values = self._model.replace_rvs_by_values(self._free)
        return interpret([self._gamma], clone_replace(values, self._pieces))

    @cached_property
    def unconstrain(self) -> Callable[..., Any]:
        """The variables' values to `gamma`."""
        values = {rv: rv.type() for rv in self._free}
        return interpret(list(values.values()), clone_replace(self.gamma_of(self._model), values))

    def simulate(self, gamma: Array, vectors: Sequence[Array], rng: np.random.Generator) -> Points:
        function, generators = self._simulator
        for generator, stream in zip(generators, rng.spawn(len(generators)), strict=True):
            generator.set_value(stream)
        drawn, current = {}, dict(zip(self.columns, vectors, strict=True))
        # One observed variable at a time, because later ones take earlier ones as data.
        for k, columns in enumerate(self.observed.values()):
            draws = function[k](*self.constrain(gamma), *current.values()).reshape(
                len(vectors[0]), -1
            )
            for column, values in zip(columns, draws.T, strict=True):
                drawn[column.name] = current[column] = values.astype(current[column].dtype)
        return drawn

    @cached_property
    def _simulator(self) -> tuple[list[Callable[..., Any]], list[Any]]:
        values = {rv: rv.type() for rv in self._free} | dict(
            zip(self._data, self._inputs, strict=True)
        )
        draws = []
        for rv in self.observed:
            observed = self._model.rvs_to_values[rv]
            size = tuple(observed.shape)[: observed.ndim - getattr(rv.owner.op, "ndim_supp", 0)]
            earlier = {x: self._model.rvs_to_values[x] for x in self.observed if x is not rv}
            draw = clone_replace(resized(rv, size), earlier | values)
            draws.append(clone_replace(draw, values))
        return [interpret(list(values.values()), draw) for draw in draws], generators_of(draws)


def _takes_order(observed: Tensor, model: Any) -> bool:
    """All but a plain Categorical. An ordered logit is one too, so look for its cutpoints."""
    transforms = [type(model.rvs_to_transforms.get(x)).__name__ for x in ancestors([observed])]
    has_cutpoints = "Ordered" in transforms or f"{observed.name}_probs" in model.named_vars
    return has_cutpoints or not isinstance(observed.owner.op, pm.Categorical)


def _reads(graphs: Sequence[Tensor], data: Mapping[Column, Tensor]) -> list[Column]:
    """The columns that some graphs use, from left to right."""
    column_of = {tensor: column for column, tensor in data.items()}
    return [column_of[variable] for variable in ancestors(graphs) if variable in column_of]
