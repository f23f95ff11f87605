"""One sample's answers as the observed variables of a PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.sample import Rows
from pymc_raking.survey.sources import Source


def observed_name(source: Source, column: str) -> str:
    """netCDF and PyMC take no slash in a name."""
    return f"{source}_{column}".replace("/", "|")


class Observations:
    """Declares them in the current model. Weights enter as a Potential beside each variable.

    If `chained`, an answer depends on the variables of earlier answers, so that predictive draws
    are joint. Time-varying answers are always drawn given the respondent's own invariants.
    """

    def __init__(self, source: Source, rows: Rows, chained: bool) -> None:
        self.source, self.rows, self._chained = source, rows, chained
        self._variables: dict[Column, Tensor] = {}

    @property
    def weighted(self) -> bool:
        return bool(np.abs(self.rows.weight - 1).max() > 1e-12)

    def drawn_before(self, responses: Sequence[Column]) -> dict[str, Tensor]:
        """The observed variables that `responses` may depend on, by column."""
        invariant = responses[0].wave == INVARIANT
        earlier = self._variables.items() if self._chained else ()
        return {x.name: variable for x, variable in earlier if (x.wave == INVARIANT) == invariant}

    def answer(self, column: Column, responses: Sequence[Column]) -> Any:
        """A column as `responses` depend on it."""
        return self.drawn_before(responses).get(column.name, self.rows.values[column.name])

    def observe(self, column: Column, distribution: Any, **parameters: Any) -> Tensor:
        values = self.rows.values[column.name]
        self._variables[column] = self.observe_values(
            column.name, values, distribution, **parameters
        )
        return self._variables[column]

    def observe_values(
        self, label: str, values: Array, distribution: Any, **parameters: Any
    ) -> Tensor:
        import pymc as pm

        model, dim = pm.modelcontext(None), f"{self.source}_unit"
        if dim not in model.coords:
            model.add_coord(dim, np.arange(len(values)))
        name = observed_name(self.source, label)
        while name in model.coords or name in model.named_vars or name.endswith(":"):
            name += "_"
        variable = distribution(name, **parameters, observed=values, dims=dim, shape=len(values))
        if self.weighted:
            self.weigh(name, pm.logp(variable, variable))
        return variable

    def weigh(self, name: str, log_likelihood: Tensor, as_data: bool = False) -> None:
        """The observed variable counts each row once, and this adds the rest of its weight.

        `as_data` keeps the weights out of the graph, which another sample can then share.
        """
        import pymc as pm
        import pytensor

        rest = self.rows.weight - 1
        rest = pytensor.shared(rest, name=f"{name}_weights_") if as_data else rest
        pm.Potential(f"{name}_weights", (rest * log_likelihood).sum())
