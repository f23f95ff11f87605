"""Average slopes and contrasts of a regression, on its outcome's scale."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.data.cells import Cells, respondents
from pymc_raking.data.column import Column
from pymc_raking.data.reading.frames import as_names
from pymc_raking.data.sample import Sample
from pymc_raking.errors import DataError, require_among
from pymc_raking.estimands.averaged import Averaged
from pymc_raking.estimands.conditions import BoundTarget, Conditions
from pymc_raking.estimands.equations import Equations
from pymc_raking.estimands.estimand import Estimand
from pymc_raking.estimands.groups import Groups
from pymc_raking.estimands.regression import Regression
from pymc_raking.estimands.responses.response import (
    FirstOrderConditions,
    Response,
    slopes_in_indices,
)

#: In sds of the variable.
_STEP = 1e-6


class MarginalEffects(Estimand):
    r"""How much a regression's prediction moves with each variable, on average in the population.

    A continuous variable gets its average slope, through every term that it is in. A discrete one
    gets each level's contrast with the first. An ordinal or multinomial regression has these for
    the probability of each level of its outcome.

    Parameters
    ----------
    regression : Regression
        With ``by=``, each group has its own regression and its own average.
    variables : str or list of str, optional
        By default all that the regressors are made from.

    Notes
    -----
    For the prediction :math:`\mu(x)`, these are :math:`E[\partial \mu(x) / \partial x_j]` and
    :math:`E[\mu(x_j = l) - \mu(x_j = l_1)]`.

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> effects = pr.MarginalEffects(pr.Regression("y_2 ~ y_1 + I(y_1**2)"))
    >>> list(model.fit(effects).params.index)
    ['effect(y_1)']
    """

    def __init__(
        self, regression: Regression, variables: str | Sequence[str] | None = None
    ) -> None:
        if not isinstance(regression, Regression):
            raise DataError(
                "MarginalEffects takes a Regression, such as Regression('y_2 ~ y_1', "
                f"family='logistic'), not {regression!r}."
            )
        super().__init__(*regression._expressions, by=regression._by)
        self._regression, self._variables = regression, as_names(variables)

    def _bind(self, sample: Sample) -> BoundTarget:
        groups = Groups(self._by, sample)
        response = self._regression._response(sample, groups)
        equations = response.equations
        if not equations.variables:
            raise DataError(f"{self._regression!r} has no regressor. Add one, or use Mean.")
        require_among(
            "variables", variables := self._variables or equations.variables, equations.variables
        )
        changes = [
            change
            for name in dict.fromkeys(variables)
            for change in _changes(sample.columns[name], equations, sample)
        ]
        names = [f"effect({x.label}{level})" for x in changes for level in response.mean_labels]
        system = FirstOrderConditions(response, sample, groups)

        def in_group(cells: Cells, members: Array, position: int) -> Conditions:
            effects = [change.on(cells, response) for change in changes]

            def function(own: Array) -> Array:
                found = np.broadcast_arrays(*(effect(system.basis @ own) for effect in effects))
                return np.moveaxis(np.concatenate(found, axis=-1), -1, 0)

            roots = system.on(cells, members, position, None)
            return Averaged(roots, function, len(names), members)

        return groups.target(names, in_group)


#: Takes the features' coefficients in each index to each cell's change in the outcome's means.
_Effect = Callable[[Array], Array]


def _features_at(equations: Equations, cells: Cells, column: Column, values: Array) -> Array:
    return equations.feature_matrix(replace(cells, values={**cells.values, column.name: values}))


class _Contrast(NamedTuple):
    column: Column
    level: int

    @property
    def label(self) -> str:
        return f"{self.column.name}={self.column.labels[self.level]}"

    def on(self, cells: Cells, response: Response) -> _Effect:
        before, after = (
            _features_at(response.equations, cells, self.column, np.full((1, 1, 1), level))
            for level in (0, self.level)
        )
        return lambda own: response.means(after @ own) - response.means(before @ own)


class _Slope(NamedTuple):
    column: Column
    step: float

    @property
    def label(self) -> str:
        return self.column.name

    def of_features(self, cells: Cells, equations: Equations) -> Array:
        below, above = (cells.values[self.column.name] + x for x in (-self.step, self.step))
        lower, upper = (_features_at(equations, cells, self.column, x) for x in (below, above))
        return (upper - lower) / (above - below)[..., None]

    def on(self, cells: Cells, response: Response) -> _Effect:
        features = response.equations.feature_matrix(cells)
        moves = self.of_features(cells, response.equations)

        def effect(own: Array) -> Array:
            slopes = slopes_in_indices(response.means, features @ own)
            return np.sum([x * (moves @ own[:, [k]]) for k, x in enumerate(slopes)], axis=0)

        return effect


def _changes(column: Column, equations: Equations, sample: Sample) -> list[_Contrast | _Slope]:
    if column.discrete:
        return [_Contrast(column, level) for level in range(1, column.size)]
    stayers, spread = respondents(sample), sample.stayers.values[column.name].std()
    fine, coarse = (
        _Slope(column, x * spread).of_features(stayers, equations) for x in (_STEP, 2 * _STEP)
    )
    shuffled = _features_at(equations, stayers, column, stayers.values[column.name][::-1])
    moves, has_slope = (
        x.any(axis=(0, 1, 2)) for x in (shuffled != equations.feature_matrix(stayers), fine)
    )
    jumps = ~np.isclose(fine, coarse, rtol=0.1, atol=1e-3 / spread).all(axis=(0, 1, 2))
    if np.any((jumps | (moves & ~has_slope)) & equations.designs[0].any(axis=1)):
        raise DataError(
            f"{column.name!r} enters the regression by a step, so it has no slope. Make that "
            "step a column of the data, or leave the variable out of variables=."
        )
    return [_Slope(column, _STEP * spread)]
