"""Read the likelihood of one row off a user's PyMC model, as a function of parameters and data.

The user's function is run on shared tensors, one for each column. `LikelihoodGraph` then finds
which columns it observes and which it conditions on, and swaps them for inputs, so that the density
can be evaluated on a grid.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors

from pymc_raking.common.arrays import Array, Points, Tensor, slices_of
from pymc_raking.common.running import built_once
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.formulas.expression import (
    StandIn,
    Symbols,
    refuse_lost_inputs,
    refuse_python_equality,
    used_as_number,
)
from pymc_raking.graphs.evaluate import OverDraws, interpret, shared_in
from pymc_raking.graphs.internals import data_from_tensors, generators_of, namespace, resized
from pymc_raking.survey.columns import Column

Build = Callable[[Mapping[str, Tensor]], Any]


class UserData(Symbols):
    """The argument of a `Custom` function: a continuous column's values, or level positions."""

    def numbers(self, name: str) -> Tensor:
        """A numeric variable's own values, discrete or not."""
        stored, column = self[name], self._scope[name]
        if not column.numeric:
            raise DataError(
                f"{name!r} holds labels, not numbers. Use data[{name!r}], its positions."
            )
        return pt.constant(np.array(column.labels) * 1)[stored] if column.discrete else stored


class Built(NamedTuple):
    """What running the user's function showed of how its model holds the data."""

    data: UserData
    #: What each `pm.Data` container was given, if that was a tensor.
    contained: list[tuple[Tensor, Array]]


def value_of(tensor: Tensor) -> Array:
    return np.asarray(interpret([], tensor)())


def build_model(build: Build, prefix: str, scope: Mapping[str, Column], values: Points) -> Built:
    """Run the user's function inside the current model, with `prefix` on its variables' names."""
    data = UserData(scope, lambda x: pytensor.shared(values[x.name], name=f"{prefix}::{x.name}_"))
    contained = []

    def evaluate(tensor: Tensor) -> Array:
        contained.append((tensor, value := value_of(tensor)))
        return value

    with data_from_tensors(evaluate), namespace(prefix) as outer:
        inner = build(data)
    if not isinstance(inner, pm.Model) or inner.root is not outer.root:
        raise DataError("The function given to Custom must create a pm.Model and return it.")
    return Built(data, contained)


def containers(model: Any, built: Built) -> dict[Tensor, Tensor]:
    """Each `pm.Data` that holds data of the rows, with that data as a graph of the columns."""
    columns = [(tensor, tensor.get_value()) for tensor in built.data.tensors.values()]
    rows = len(columns[0][1]) if columns else 0
    found: dict[Tensor, Tensor] = {}
    for container in model.data_vars:
        for tensor, value in [*built.contained, *columns]:
            if value.shape[:1] == (rows,) and np.array_equal(container.get_value(), value):
                found.setdefault(container, tensor.astype(container.dtype))
    return found


def row_lengths(model: Any, like: Tensor) -> dict[Tensor, Tensor]:
    """The length of each dim that labels the rows, with the length of `like` for it."""
    dims = [model.named_vars_to_dims.get(rv.name, [None])[0] for rv in model.observed_RVs]
    lengths = [model.dim_lengths[dim] for dim in dims if dim is not None]
    return {x: like.shape[0].astype(x.dtype) for x in lengths if isinstance(x, SharedVariable)}


class Response(NamedTuple):
    """A column that the user's model observes."""

    column: Column
    #: Whether the model observes a discrete column's values, and not its positions.
    as_numbers: bool = False

    def stored(self, drawn: Array) -> Array:
        """Simulated values as the sample holds them. Beyond the levels, the nearest is taken."""
        if not self.column.discrete:
            return drawn.astype(float)
        levels = np.arange(self.column.size)
        known = self.column.numbers(levels) if self.as_numbers else levels
        return np.abs(drawn[:, None] - known).argmin(axis=1)


def columns_in(graphs: Sequence[Tensor], data: Mapping[Column, Tensor]) -> list[Column]:
    """The columns that some graphs depend on."""
    column_of = {tensor: column for column, tensor in data.items()}
    return [column_of[variable] for variable in ancestors(graphs) if variable in column_of]


def responses_in(observed: Tensor, data: Mapping[Column, Tensor]) -> list[Response]:
    """The columns in an observed value, in the order of its own columns, found by their values."""
    columns = columns_in([observed], data)
    if not columns:
        return []
    stored = {column: data[column].get_value() for column in columns}
    forms = {Response(x): values for x, values in stored.items()}
    forms |= {Response(x, True): x.numbers(values) for x, values in stored.items()}
    matrix, found = value_of(observed), list[Response]()
    for vector in matrix.reshape(len(matrix), -1).T:
        unused = [form for form in forms if all(form.column != x.column for x in found)]
        found += [form for form in unused if np.array_equal(forms[form], vector)][:1]
    return found if len(found) == len(columns) else [Response(column) for column in columns]


def warn_of_positions(
    model: Any, data: UserData, responses: Mapping[Tensor, list[Response]], means: Sequence[Tensor]
) -> None:
    """Warn where level positions are taken for quantities. `means` are the observed variables."""
    counted = {
        column: rv
        for rv, held in responses.items()
        for column, as_numbers in held
        if column.discrete and not as_numbers and not _is_categorical(rv)
    }
    ranked = [x.column for rv, held in responses.items() if _has_cutpoints(rv, model) for x in held]
    regressors = [x for x, tensor in data.tensors.items() if used_as_number(tensor, means)]
    for column in {x.variable: x for x in [*counted, *ranked, *regressors] if x.size > 2}.values():
        column.warn_if_unordered("The Custom model")
    for column in (x for x in data.tensors if x.discrete and x.numeric):
        shifted = column in counted and list(column.labels) != list(range(column.size))
        uneven = column in regressors and len(set(np.diff(np.array(column.labels) * 1))) > 1
        if shifted or uneven:
            name = column.name
            warn(
                f"The Custom model takes data[{name!r}] for a quantity, but it holds the positions "
                f"0 to {column.size - 1} of the values {listing(column.labels, 12)}. Use "
                f"data.numbers({name!r}), or leave {column.variable!r} out of discrete=."
            )


def _is_categorical(observed: Tensor) -> bool:
    return isinstance(observed.owner.op, pm.Categorical | pm.Bernoulli)


def _has_cutpoints(observed: Tensor, model: Any) -> bool:
    """Whether a Categorical is an ordered logit or probit, which uses the order of the levels."""
    transforms = [type(model.rvs_to_transforms.get(x)).__name__ for x in ancestors([observed])]
    return "Ordered" in transforms or f"{observed.name}_probs" in model.named_vars


def row_log_likelihood(terms: Sequence[Tensor]) -> Tensor:
    """Sum the observed variables' log densities within each row."""
    return sum(term.sum(axis=tuple(range(1, term.ndim))) for term in terms)


class LikelihoodGraph:
    """Functions of `gamma`, the unconstrained values of the variables that the likelihood uses."""

    def __init__(
        self, build: Build, prefix: str, scope: Mapping[str, Column], values: Points
    ) -> None:
        def on_arrays(stand_in: StandIn) -> None:
            with pm.Model(model=None):
                build(UserData(scope, lambda x: stand_in(values[x.name])))

        refuse_python_equality(build, on_arrays)
        with pm.Model(model=None) as self._model:
            built = build_model(build, prefix, scope, values)
        model, data = self._model, built.data.tensors
        self._stand_ins = containers(model, built)
        outputs = [*model.named_vars.values(), *model.rvs_to_values.values()]
        refuse_lost_inputs(build, data.values(), self._resolved(outputs))
        if not model.observed_RVs or columns_in(self._resolved(model.potentials), data):
            raise DataError(
                "A Custom model must state its likelihood as observed=data[name]. In place of a "
                "Potential on the data, use pm.CustomDist with a logp."
            )
        observed = self._resolved([model.rvs_to_values[rv] for rv in model.observed_RVs])
        self.observed = {
            rv: responses_in(value, data)
            for rv, value in zip(model.observed_RVs, observed, strict=True)
        }
        if not all(self.observed.values()):
            raise DataError("In a Custom model, pass observed=data[name] itself, not its values.")
        self._stand_ins |= row_lengths(model, observed[0])
        # As constants they let another sample's equal graph use the same functions.
        for fixed in shared_in([*model.data_vars, *model.dim_lengths.values()]):
            if fixed not in data.values():
                self._stand_ins.setdefault(fixed, pt.constant(fixed.get_value()))
        warn_of_positions(model, built.data, self.observed, self._resolved(model.observed_RVs))
        terms = self._resolved(model.logp(vars=model.observed_RVs, sum=False))
        logp = row_log_likelihood(terms)
        self.columns = columns_in([logp], data)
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
        bounds = slices_of(start.size for start in starts)
        self._pieces = {
            model.rvs_to_values[rv]: self._gamma[part].reshape(start.shape).astype(start.dtype)
            for rv, start, part in zip(self._free, starts, bounds, strict=True)
        }
        self._inputs = [tensor.type() for tensor in self._data]
        swaps = self._pieces | dict(zip(self._data, self._inputs, strict=True))
        self._logp, *self._terms = clone_replace([logp, *terms], swaps)

        weight, direction = pt.dvector("weight"), pt.dvector("direction")
        gradient = pt.grad((weight * self._logp).sum(), self._gamma)
        along = pt.grad((gradient * direction).sum(), weight)
        self.log_density = OverDraws([self._gamma], self._inputs, [self._logp])
        self.gradient = interpret([self._gamma, weight, *self._inputs], gradient, logp=True)
        self.along = interpret([self._gamma, direction, weight, *self._inputs], along, logp=True)

    def _resolved(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """The graphs with the columns in place of one sample's containers and lengths."""
        return clone_replace(list(graphs), self._stand_ins) if self._stand_ins else list(graphs)

    @built_once
    def log_densities(self) -> OverDraws:
        """Each observed variable's log density, in its own shape."""
        return OverDraws([self._gamma], self._inputs, self._terms)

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

    @built_once
    def constrain(self) -> OverDraws:
        """The function from `gamma` to the variables' values."""
        values = self._model.replace_rvs_by_values(self._free)
        return OverDraws([self._gamma], [], clone_replace(values, self._pieces))

    @built_once
    def unconstrain(self) -> OverDraws:
        """The function from the variables' values to `gamma`."""
        values = {rv: rv.type() for rv in self._free}
        return OverDraws(
            list(values.values()), [], clone_replace([self.gamma_of(self._model)], values)
        )

    def simulate(self, gamma: Array, vectors: Sequence[Array], rng: np.random.Generator) -> Points:
        """Draws by the name of each column, and by that of each observed variable."""
        functions, generators = self._simulator
        for generator, stream in zip(generators, rng.spawn(len(generators)), strict=True):
            generator.set_value(stream)
        drawn, current = {}, dict(zip(self.columns, vectors, strict=True))
        parameters = [np.asarray(x[0]) for x in self.constrain(gamma[None])]
        # One observed variable at a time, because later ones take earlier ones as data.
        for function, (rv, responses) in zip(functions, self.observed.items(), strict=True):
            drawn[rv.name] = function(*parameters, *current.values())
            by_column = drawn[rv.name].reshape(len(vectors[0]), -1).T
            for response, values in zip(responses, by_column, strict=True):
                drawn[response.column.name] = current[response.column] = response.stored(values)
        return drawn

    @built_once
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
            draws.append(clone_replace(self._resolved([draw])[0], values))
        return [interpret(list(values.values()), draw) for draw in draws], generators_of(draws)
