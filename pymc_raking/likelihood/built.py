"""One call of the user's function: the model that it returns, and the parts that hold data."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.math import Sum

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs, built_once
from pymc_raking.errors import DataError, first_line, listing
from pymc_raking.graphs.evaluate import interpret
from pymc_raking.graphs.unconstrained import Unconstrained

Build = Callable[[pd.DataFrame], Any]
#: Away from the start, where a coefficient of zero would hide the data that it multiplies.
_NUDGE = 1e-4


class Built:
    """The PyMC `model` that `build` makes of some data, and any `bambi` model around it."""

    @building_graphs()
    def __init__(self, build: Build, data: pd.DataFrame) -> None:
        self.rows, self.bambi = len(data), None
        try:
            self.model = build(data.copy())
            if any(x.__module__.startswith("bambi.") for x in type(self.model).__mro__):
                self.model.build()
                self.model, self.bambi = self.model.backend.model, self.model
        except Exception as error:
            is_wide = any(str(name).endswith("_1") for name in data)
            hint = " For a row for each stayer and wave, pass long=True." if is_wide else ""
            raise DataError(
                f"The function given to Likelihood failed ({type(error).__name__}: "
                f"{first_line(error)}). It gets a DataFrame with the columns {listing(data, 12)}."
                + hint
            ) from error
        if not isinstance(self.model, pm.Model):
            raise DataError(
                f"The function given to Likelihood returned {type(self.model).__name__}. Return "
                "the pm.Model or the bambi Model, without sampling or fitting it."
            )

    @built_once
    def space(self) -> Unconstrained:
        return Unconstrained(self.model, self.rows)

    @property
    def observations(self) -> list[Tensor]:
        return [self.model.rvs_to_values[x] for x in self.model.observed_RVs]

    @built_once
    def summands(self) -> list[tuple[str, Tensor]]:
        """The arrays that the Potentials add up, each with its Potential's name."""
        return [(x.name, part) for x in self.model.potentials for part in _summands(x)]

    @building_graphs()
    def evaluate(self, graphs: Sequence[Tensor]) -> list[Array]:
        """Graphs at a point that is the same in every build, however it numbers its groups."""
        if all(isinstance(x, Constant) for x in graphs):
            return [x.data for x in graphs]
        starts = self.space.starts
        point = [x + _NUDGE if x.dtype.kind == "f" else x for x in starts.values()]
        return interpret(list(starts), self.space.in_values(graphs), logp=True)(*point)

    def shapes(self, graphs: Sequence[Tensor]) -> list[tuple[int, ...]]:
        if any(None in x.type.shape for x in graphs):
            return [np.shape(x) for x in self.evaluate(graphs)]
        return [x.type.shape for x in graphs]


def _summands(total: Tensor) -> Iterator[Tensor]:
    """Undo the sums in a Potential, so that each person's part of it can be weighted."""
    op = total.owner and total.owner.op
    inputs = total.owner.inputs if op else []
    arithmetic = getattr(op, "scalar_op", None) if total.ndim == 0 else None
    constants = [x for x in inputs if all(isinstance(y, Constant) for y in graph_inputs([x]))]
    if isinstance(op, Sum):
        yield from _summands(inputs[0])
    elif isinstance(arithmetic, scalar.Add):
        yield from (part for x in inputs for part in _summands(x))
    elif isinstance(arithmetic, scalar.Sub):
        yield from (*_summands(inputs[0]), *(-x for x in _summands(inputs[1])))
    elif isinstance(arithmetic, scalar.Neg):
        yield from (-x for x in _summands(inputs[0]))
    elif isinstance(arithmetic, scalar.Mul) and len(constants) == len(inputs) - 1:
        (varying,) = (x for x in inputs if x not in constants)
        yield from (pt.mul(*constants, x) for x in _summands(varying))
    elif isinstance(arithmetic, scalar.TrueDiv) and inputs[1] in constants:
        yield from (x / inputs[1] for x in _summands(inputs[0]))
    else:
        yield total
