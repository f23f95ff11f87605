"""The invariant variables' distribution as a table of the combinations that respondents have."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, common_shape, flat
from pymc_raking.densities.factor import Support
from pymc_raking.densities.observed import Observations
from pymc_raking.densities.priors import Priors
from pymc_raking.densities.table import Table
from pymc_raking.survey.columns import Column
from pymc_raking.survey.sample import Rows, group_rows
from pymc_raking.survey.sources import Source

#: Its one observed variable: which combination a respondent has.
_OBSERVED = "invariants"


def distinct_rows(columns: Sequence[Column], rows: Rows) -> Points:
    examples = group_rows(rows.values[column.name] for column in columns)[1]
    return {column.name: rows.values[column.name][examples] for column in columns}


class Patterns(Table):
    """It has no mass elsewhere, so those combinations must be the grid's nodes."""

    def __init__(
        self, source: Source, columns: Sequence[Column], rows: Rows, priors: Priors
    ) -> None:
        self.values = distinct_rows(columns, rows)
        self._size = len(self.values[columns[0].name])
        super().__init__(source, columns, [], rows, priors)

    def _cells(self) -> tuple[int, int]:
        return 1, self._size

    def prepare(self, points: Points) -> Array:
        shape = common_shape(points[name] for name in self.values)
        keys = (np.r_[known, flat(points[name], shape)] for name, known in self.values.items())
        return group_rows(keys)[0][self._size :].reshape(shape)

    def simulate(self, gamma: Array, points: Points, rng: np.random.Generator) -> Points:
        picks = rng.choice(
            self._size, self.prepare(points).shape, p=self._probabilities(gamma)[0, 0]
        )
        return {name: values[picks] for name, values in self.values.items()}

    def _observe(self, p: Tensor, observations: Observations) -> None:
        patterns = self.prepare(observations.rows.values)
        observations.observe_values(_OBSERVED, patterns, self._answers, table=p, row=0)

    def log_densities(self, gammas: Array, points: Points) -> dict[str, Array]:
        return {_OBSERVED: self.log_density(gammas, self.prepare(points))}

    def reweighted(self, weights: Array) -> Array:
        """Gamma under each of a batch of weights on its rows."""
        totals = np.array([np.bincount(self.at_rows, x) for x in weights])
        return np.sqrt(totals / totals.sum(axis=1, keepdims=True))

    @property
    def supports(self) -> dict[str, Support]:
        return {column.name: Support() for column in self.responses if not column.discrete}

    @cached_property
    def dims(self) -> dict[str, dict[str, list[str]]]:  # type: ignore[override]
        numbers = [str(k) for k in range(self._size)]
        return {self._variable: {f"{self.name}_given": ["all"], f"{self.name}_outcome": numbers}}
