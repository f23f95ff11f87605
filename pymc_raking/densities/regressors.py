"""The right-hand side of one regression in a chain."""

from collections.abc import Collection, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, dependent_columns, flat, mean_and_sd
from pymc_raking.errors import DataError, listing
from pymc_raking.formulas.syntax import parse
from pymc_raking.formulas.terms import Terms
from pymc_raking.survey.columns import Column
from pymc_raking.survey.sample import Rows


class Regressors:
    """A constant, the main effects of some columns, and a formula's terms; standardised.

    A variable in `logged` enters a main effect as its logarithm. `scope` names the columns that
    the formula may use.
    """

    def __init__(
        self,
        main_effects: Sequence[Column],
        rows: Rows,
        *,
        logged: Collection[str] = (),
        standardize: bool = True,
        formula: str | None = None,
        scope: Mapping[str, Column] | None = None,
    ) -> None:
        self._logged, self._scope = logged, scope or {}
        self._effects: list[tuple[Column, int | None]] = []
        for column in main_effects:
            seen = np.unique(rows.values[column.name])[1:] if column.discrete else [None]
            self._effects += [(column, level) for level in seen]
        names = ["Intercept", *(self._label(*effect) for effect in self._effects)]
        self.parents = list(main_effects)
        self._terms = None
        if formula is not None:
            reference = {name: rows.values[column.name] for name, column in self._scope.items()}
            self._terms = Terms(parse(formula, self._scope), self._scope, reference, rows.count)
            self.parents += [self._scope[name] for name in self._terms.used]
            names += self._terms.names
        self.parents = list(dict.fromkeys(self.parents))

        raw = np.broadcast_to(self._raw(rows.values), (len(rows.weight), len(names)))
        self._centre, self._scale = np.zeros(len(names)), np.ones(len(names))
        varies = np.ptp(raw, axis=0) > 0
        if standardize:
            self._centre[varies], self._scale[varies] = mean_and_sd(raw[:, varies], rows.weight)
        # Main effects must be estimable; a formula may repeat them or name an empty cell.
        dependent = dependent_columns((raw - self._centre) / self._scale)
        self.collinear = [names[k] for k in dependent if k <= len(self._effects)]
        self._kept = [k for k in range(len(names)) if k not in dependent]
        self.names = [names[k] for k in self._kept]

    @property
    def saturated(self) -> bool:
        """Whether every combination of the parents' levels has its own coefficient."""
        if not all(column.discrete for column in self.parents):
            return False
        return (len(self.parents) <= 1 and not self._terms) or len(self.names) == prod(
            column.size for column in self.parents
        )

    def require_independent(self, what: object) -> None:
        if self.collinear:
            raise DataError(
                f"The regressors of {what} are collinear: {listing(self.collinear)} follows from "
                "the others there. Drop one of the variables, or merge rare levels."
            )

    def __call__(self, points: Points) -> Array:
        """Shape (*points, regressors)."""
        return ((self._raw(points) - self._centre) / self._scale)[..., self._kept]

    @property
    def unscaling(self) -> Array:
        """``coef @ unscaling`` are the coefficients of the regressors as they are in the data."""
        matrix = np.diag(1 / self._scale[self._kept])
        matrix[:, 0] -= (self._centre / self._scale)[self._kept]
        return matrix

    def symbolic(self, values: Points, variables: Mapping[str, Tensor]) -> Any:
        """The design of some rows, with `variables` in place of those columns' values."""
        import pytensor.tensor as pt

        changing: dict[int, Tensor] = {}
        for position, (column, level) in enumerate(self._effects, 1):
            if (variable := variables.get(column.name)) is not None:
                number = pt.log(variable) if column.variable in self._logged else variable
                changing[position] = number if level is None else pt.eq(variable, level)
        terms = self._symbolic_terms(values, variables)
        changing |= dict(enumerate(terms, 1 + len(self._effects)))
        design = self(values)
        moving = [k for k, position in enumerate(self._kept) if position in changing]
        if not moving:
            return design
        positions = [self._kept[k] for k in moving]
        raw = pt.stack([changing[position].astype("float64") for position in positions], axis=1)
        places = np.eye(len(self._kept))[moving]
        standardised = (raw - self._centre[positions]) / self._scale[positions]
        return design * (1 - places.sum(axis=0)) + standardised @ places

    def _symbolic_terms(self, values: Points, variables: Mapping[str, Tensor]) -> list[Tensor]:
        import pytensor.tensor as pt

        from pymc_raking.graphs.ops import Callback

        terms = self._terms
        used = {name: self._scope[name] for name in terms.used} if terms else {}
        drawn = [column.name for column in used.values() if column.name in variables]
        if terms is None or not drawn:
            return []
        rows = len(values[drawn[0]])

        def evaluate(stacked: Array) -> Array:
            vectors = zip(drawn, np.split(stacked, len(drawn)), strict=True)
            points = {**values, **{name: x.astype(values[name].dtype) for name, x in vectors}}
            return np.concatenate([flat(x, (rows,)) for x in terms.evaluate(used, points)])

        stacked = pt.concatenate([variables[name].astype("float64") for name in drawn])
        example = evaluate(np.concatenate([values[name] for name in drawn]))
        matrix = Callback.like(example, evaluate)(stacked).reshape((-1, rows))
        return [matrix[k] for k in range(len(terms.names))]

    def _raw(self, points: Points) -> Array:
        columns = [np.ones((1,) * next(iter(points.values())).ndim)]
        for column, level in self._effects:
            values = points[column.name]
            if level is not None:
                columns.append(values == level)
            else:
                columns.append(np.log(values) if column.variable in self._logged else values)
        if self._terms is not None:
            used = {name: self._scope[name] for name in self._terms.used}
            columns += self._terms.evaluate(used, points)
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def _label(self, column: Column, level: int | None) -> str:
        if level is not None:
            return f"{column.name}={column.labels[level]}"
        return f"log({column.name})" if column.variable in self._logged else column.name
