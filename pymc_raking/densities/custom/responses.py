"""Which columns an observed variable of the user's model holds, and in what form."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.densities.custom.building import UserData, value_of
from pymc_raking.errors import listing, warn
from pymc_raking.formulas.expression import used_as_number
from pymc_raking.survey.columns import Column


class Response(NamedTuple):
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
    column_of = {tensor: column for column, tensor in data.items()}
    return [column_of[variable] for variable in ancestors(graphs) if variable in column_of]


def responses_in(observed: Tensor, data: Mapping[Column, Tensor]) -> list[Response]:
    """In the order of the observed matrix's columns, which a graph's own order does not tell."""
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
    """Where positions are taken for quantities. `means` are the observed variables' parameters."""
    counted = {
        column: rv
        for rv, own in responses.items()
        for column, as_numbers in own
        if column.discrete and not as_numbers and not _is_categorical(rv)
    }
    ranked = [x.column for rv, own in responses.items() if _has_cutpoints(rv, model) for x in own]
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
    """An ordered logit is a Categorical too."""
    transforms = [type(model.rvs_to_transforms.get(x)).__name__ for x in ancestors([observed])]
    return "Ordered" in transforms or f"{observed.name}_probs" in model.named_vars
