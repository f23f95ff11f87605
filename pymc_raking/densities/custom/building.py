"""Run the user's function, and find where its model holds the data."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pymc_raking.common.arrays import Array, Points, Tensor
from pymc_raking.errors import DataError
from pymc_raking.formulas.expression import Symbols
from pymc_raking.graphs.evaluate import interpret
from pymc_raking.graphs.internals import data_from_tensors, namespace
from pymc_raking.survey.columns import Column

Build = Callable[[Mapping[str, Tensor]], Any]


class UserData(Symbols):
    """``data[name]`` is a continuous variable's values, or a discrete one's level positions."""

    def numbers(self, name: str) -> Tensor:
        """A numeric variable's own values, discrete or not."""
        stored, column = self[name], self._scope[name]
        if not column.numeric:
            raise DataError(
                f"{name!r} holds labels, not numbers. Use data[{name!r}], its positions."
            )
        return pt.constant(np.array(column.labels) * 1)[stored] if column.discrete else stored


class Built(NamedTuple):
    data: UserData
    #: What each `pm.Data` container was given, if that was a tensor.
    contained: list[tuple[Tensor, Array]]


def value_of(tensor: Tensor) -> Array:
    return np.asarray(interpret([], tensor)())


def build_model(build: Build, prefix: str, scope: Mapping[str, Column], values: Points) -> Built:
    """Run the function inside the current model, with `prefix` on its variables' names."""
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
