"""Average slopes and contrasts of a regression, on its outcome's scale."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, common_shape, sum_to
from pymc_raking.errors import DataError, require_among, warn
from pymc_raking.estimands.conditions import BoundTarget, Conditions, Groups
from pymc_raking.estimands.equations import Equations
from pymc_raking.estimands.estimand import Estimand
from pymc_raking.estimands.glm import FirstOrderConditions, Response, separation, slopes_in_indices
from pymc_raking.estimands.regression import Regression
from pymc_raking.files.frames import as_names
from pymc_raking.formulas.terms import StepTerm, undefined_somewhere
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Cells, SurveyData, respondents

_STEP = 1e-4


class Averaged(Conditions):
    """Theta as the mean, among some `members`, of a `function` of another root.

    The function takes the `inner` root, which must be well scaled, to `size` arrays on the cells.
    """

    balances_exactly = False

    def __init__(
        self, inner: Conditions, function: Callable[[Array], Array], size: int, members: Array
    ) -> None:
        self._inner, self._function, self._size, self._members = inner, function, size, members

    def _mean(self, root: Array, joint: Array) -> Array:
        values = self._function(root)
        shape = common_shape([values[0], self._members])
        mass = sum_to(joint[None], shape)[0] * self._members
        return (values * mass).sum(axis=(1, 2, 3)) / mass.sum()

    def solve(self, joints: Array) -> Array:
        theta, roots = np.full((len(joints), self._size), np.nan), self._inner.solve(joints)
        for k in np.flatnonzero(np.isfinite(roots).all(axis=1)):
            theta[k] = self._mean(roots[k], joints[k])
        return theta

    def influence(self, joint: Array, theta: Array) -> Array:
        """``function - theta``, plus the mean's slope times the inner root's influence."""
        root = self._inner.solve(joint[None])[0]
        slopes = [
            (self._mean(root + step, joint) - self._mean(root - step, joint)) / (2 * step.sum())
            for step in np.diag(_STEP * (1 + np.abs(root)))
        ]
        direct = self._function(root) - theta[:, None, None, None]
        through_root = np.tensordot(np.transpose(slopes), self._inner.influence(joint, root), 1)
        return through_root + direct * self._members / np.sum(joint * self._members)

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        from pymc_raking.graphs.ops import implicit_root  # it imports PyTensor

        def jacobian(mass: Array, value: Array) -> Array:
            influence = self.influence(mass.reshape(reference.shape), value)
            return np.broadcast_to(influence, (self._size, *reference.shape)).reshape(
                self._size, -1
            )

        return implicit_root(
            lambda mass: self.solve(mass.reshape(1, *reference.shape))[0],
            jacobian,
            joint,
            reference.size,
            theta,
        )


#: The steps of a numerical derivative, in sds of the variable. Each cell takes the first that
#: agrees with the one before it, since log(x + 1) bends sharply at zero if x is in small units.
_STEPS = 10.0 ** -np.arange(3, 17)
_AGREEMENT = 1e-5


class MarginalEffects(Estimand):
    r"""How much a regression's prediction moves with each variable, on average in the population.

    A continuous variable gets its average slope, through every term that it is in. A discrete one
    gets each level's contrast with the first, and so do ``C(kids)`` and a step such as
    ``I(age >= 65)``. An ordinal or multinomial regression has these for the probability of each
    level of its outcome.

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

    def _bind(self, survey: SurveyData) -> BoundTarget:
        groups = Groups(self._by, survey)
        response = self._regression._response(survey, groups)
        equations = response.equations
        if not equations.variables:
            raise DataError(f"{self._regression!r} has no regressor. Add one, or use Mean.")
        require_among(
            "variables", variables := self._variables or equations.variables, equations.variables
        )
        changes = [
            change
            for name in dict.fromkeys(variables)
            for change in _changes(survey.columns[name], equations, survey)
        ]
        for step in equations.steps:
            if any(x in variables and not survey.columns[x].discrete for x in step.variables):
                changes += _contrasts_of_step(step)
        names = [f"effect({x.label}{level})" for x in changes for level in response.mean_labels]
        system = FirstOrderConditions(response, survey, groups)

        def in_group(cells: Cells, members: Array, position: int) -> Conditions:
            effects = [change.on(cells, response) for change in changes]

            def function(beta: Array) -> Array:
                coefficients = system.coefficients(beta)
                found = np.broadcast_arrays(*(effect(coefficients) for effect in effects))
                return np.moveaxis(np.concatenate(found, axis=-1), -1, 0)

            roots = system.on(cells, members, position, None)
            return Averaged(roots, function, len(names), members)

        diagnosis = partial(separation, response, survey, groups)
        return groups.target(names, in_group, response.lone(groups), [diagnosis])


#: Takes the features' coefficients in each index to each cell's change in the outcome's means.
_Effect = Callable[[Array], Array]


class _Setting(NamedTuple):
    """What is set for everyone: some variables' stored values, or some steps' levels."""

    values: Points
    steps: Mapping[int, Any]


class _Contrast(NamedTuple):
    label: str
    before: _Setting
    after: _Setting

    def on(self, cells: Cells, response: Response) -> _Effect:
        before, after = (
            response.equations.counterfactual(cells, *x) for x in (self.before, self.after)
        )
        if not (np.isfinite(before).all() and np.isfinite(after).all()):
            raise undefined_somewhere(f"effect({self.label})")
        return lambda coef: response.means(after @ coef) - response.means(before @ coef)


class _Slope(NamedTuple):
    column: Column
    spread: float

    @property
    def label(self) -> str:
        return self.column.name

    def feature_slopes(self, cells: Cells, equations: Equations) -> tuple[Array, Array]:
        """The features' derivatives in the variable, NaN where there is none; and where they jump.

        At a jump, and at the edge of a term's domain, the derivative is that on one side.
        """
        values, features = cells.values[self.column.name], equations.feature_matrix(cells)
        found, jumps = np.full(features.shape, np.nan), np.zeros(features.shape, bool)
        previous = np.full((3, *features.shape), np.nan)
        for step in _STEPS * self.spread:
            with np.errstate(all="ignore"):
                above, below = (
                    (equations.counterfactual(cells, {self.label: side}, {}) - features)
                    / (side - values)[..., None]
                    for side in (values + step, values - step)
                )
                current = np.stack([(above + below) / 2, above, below])
                agrees = abs(current - previous) < _AGREEMENT * (abs(current) + 1 / self.spread)
            settles = np.isnan(found) & agrees.any(axis=0)
            found[settles] = np.choose(agrees.argmax(axis=0), current)[settles]
            # Across a jump, a step that is ten times shorter gives ten times the slope.
            jumps |= settles & ~agrees[0] & (abs(current[0]) > 5 * abs(previous[0]))
            previous = current
            if not np.isnan(found).any():
                break
        return found, jumps

    def on(self, cells: Cells, response: Response) -> _Effect:
        features = response.equations.feature_matrix(cells)
        moves = self.feature_slopes(cells, response.equations)[0]
        if np.isnan(moves).any():
            raise DataError(
                f"The regression's slope in {self.label!r} is infinite for some people, as that of "
                "sqrt(x) is at zero, so it has no average. Shift the term, as in sqrt(x + 1), or "
                "leave the variable out of variables=."
            )

        def effect(coef: Array) -> Array:
            slopes = slopes_in_indices(response.means, features @ coef)
            return np.sum([x * (moves @ coef[:, [k]]) for k, x in enumerate(slopes)], axis=0)

        return effect


def _changes(column: Column, equations: Equations, survey: SurveyData) -> list[_Contrast | _Slope]:
    if column.discrete or column in equations.factored:
        return [*_contrasts_of_levels(column, equations, survey)]
    stayers = respondents(survey)
    values = stayers.values[column.name]
    slope = _Slope(column, float(values.std()))
    feature_slopes, at_a_jump = slope.feature_slopes(stayers, equations)
    # Steps have contrasts of their own, so they are held still to see what else the variable moves.
    held = {step.number: step.levels[-1] for step in equations.steps}
    observed, shuffled = (
        equations.counterfactual(stayers, {column.name: x}, held) for x in (values, values[::-1])
    )
    regressors = equations.designs[0].any(axis=1)
    moves, has_slope, jumps = (
        x.any(axis=(0, 1, 2)) & regressors
        for x in (shuffled != observed, feature_slopes != 0, at_a_jump)
    )
    if (moves & ~has_slope).any():
        raise DataError(
            f"{column.name!r} enters the regression by steps, so it has no slope. Put that term "
            "inside C(...) to get the contrast of each step, or leave the variable out of "
            "variables=."
        )
    if (moves & jumps).any():
        warn(
            f"A term jumps as {column.name!r} moves, and effect({column.name}) is the slope "
            "between its jumps. To get their contrasts too, write each as a factor of its own, as "
            f"in {column.name}:I({column.name} > 0)."
        )
    in_steps = any(column.name in step.variables for step in equations.steps)
    return [slope] if has_slope.any() or not in_steps else []


def _contrasts_of_levels(
    column: Column, equations: Equations, survey: SurveyData
) -> list[_Contrast]:
    """Of each level with the first, among those for which the regression predicts anything."""
    stayers, settings = respondents(survey), {}
    seen = np.unique(stayers.values[column.name])
    levels = enumerate(column.labels) if column.discrete else ((x, f"{x:.10g}") for x in seen)
    for stored, label in levels:
        setting = _Setting({column.name: np.full((1, 1, 1), stored)}, {})
        if stored in seen or np.isfinite(equations.counterfactual(stayers, *setting)).all():
            settings[f"{column.name}={label}"] = setting
    (_, first), *others = settings.items()
    return [_Contrast(label, first, setting) for label, setting in others]


def _contrasts_of_step(step: StepTerm) -> list[_Contrast]:
    first, *others = (_Setting({}, {step.number: level}) for level in step.levels)
    is_condition = step.levels == [False, True]
    labels = [step.text if is_condition else f"{step.text}={x}" for x in step.levels[1:]]
    return [_Contrast(label, first, setting) for label, setting in zip(labels, others, strict=True)]
