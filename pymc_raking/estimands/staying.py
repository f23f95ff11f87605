"""`Staying`: who drops out, as a regression in each step from a wave to the next."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Points, Tensor, dependent_columns, flat
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.conditions import BoundTarget, Conditions
from pymc_raking.estimands.estimand import OverAllWaves
from pymc_raking.estimands.regression import wave_name
from pymc_raking.estimands.retention import StepRegression
from pymc_raking.formulas.syntax import last_wave_named, parse
from pymc_raking.formulas.terms import Terms, variables_of
from pymc_raking.refusals import refuse
from pymc_raking.survey.columns import INVARIANT, Column, moved_on
from pymc_raking.survey.data import Cells, SurveyData, exact_respondents
from pymc_raking.survey.sources import Stayers

#: How many stayers' answers are exchanged, to see whether a term is additive in the waves.
_EXCHANGED = 20_000


class Staying(OverAllWaves):
    r"""Who stays in the panel: the coefficients of the log probability of staying.

    Under ``link="logit"``, they are those of the log odds.

    Parameters
    ----------
    formula : str
        The terms alone, such as ``"y_1 + y_2 + female"``. With more waves there is a set of
        coefficients for each step, and the waves in the formula move with it: the step to wave 3
        has ``y_2`` and ``y_3``. A step leaves out the terms that it has no answers for.

    Notes
    -----
    A stayer's probability of staying is :math:`\pi = p\, d / w`. Here :math:`p` is the share who
    stay, :math:`d` is the design weight and :math:`w` the corrected one, each as a share of its
    total. For the terms :math:`x`, the coefficients solve

    .. math::

        E[x (\log \pi - x' \theta)] = 0

    in the corrected population. A coefficient on a later answer, beside the earlier one, measures
    nonignorability.

    Some coefficients are assumed, and have no standard error. ``"mar"`` assumes that those of the
    later wave are zero. Every assumption does so for a product of two waves' answers, unless
    ``interaction=`` gives its value.

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables="depressed")
    >>> fit = pr.AttritionModel(panel).fit(pr.Staying("depressed_1 + depressed_2"))
    >>> list(fit.params.index)
    ['Intercept', 'depressed_1', 'depressed_2']
    """

    _outcome = "staying"

    def __init__(self, formula: str) -> None:
        if not isinstance(formula, str) or "~" in formula.strip().removeprefix("~").split("(")[0]:
            raise DataError(
                f"Staying takes the terms alone, such as 'y_1 + y_2 + female'; got {formula!r}."
            )
        super().__init__(formula)
        self._formula = formula

    def _bind(self, survey: SurveyData) -> BoundTarget:
        last = max(last_wave_named([self._formula], survey.columns), 2)
        written = {name: x for name, x in survey.columns.items() if x.timeless or x.wave <= last}
        parsed = parse(self._formula, written)
        steps = [_step(parsed, written, last, wave, survey) for wave in survey.waves[1:]]
        names = [name for step in steps for name in step.names]
        return BoundTarget(names, partial(_Placeholder, steps), steps=steps)


def _step(
    formula: Any, written: Mapping[str, Column], last: int, wave: int, survey: SurveyData
) -> StepRegression:
    """The regression of the step to a wave, for a formula that was `written` for that to `last`."""
    from formulaic import SimpleFormula

    source = Stayers(wave)
    rows, moved = survey.sources[source], moved_on(written, survey.columns, wave - last)
    scope = {name: column for name, column in moved.items() if source.has(column)}
    answered = [term for term in formula if set(variables_of(term, written)) <= scope.keys()]
    reference = {name: rows.values[column.name] for name, column in scope.items()}
    terms = Terms(SimpleFormula(answered), scope, reference, rows.count)
    names = [_moved_name(name, scope) for name in terms.names]
    if len(survey.waves) > 2:
        names = [wave_name(name, wave) for name in names]
    stand_ins = {name: values[:1, None, None] for name, values in rows.values.items()}
    design = partial(_design, terms, scope, stand_ins)
    stayers = exact_respondents(survey, source)
    if (dependent := dependent_columns(design(stayers))) or not names:
        raise DataError(
            f"The terms of Staying are collinear: {listing(names[k] for k in dependent) or 'each'} "
            f"follows from the others among {source.description}. Drop it from the formula."
        )
    made_from = [[scope[name] for name in variables] for variables in terms.made_from]
    additive = _is_additive(terms, scope, rows.values, made_from, wave)
    columns = [frozenset(column.name for column in x) for x in made_from]
    return StepRegression(wave, names, design, columns, additive)


def _moved_name(name: str, scope: Mapping[str, Column]) -> str:
    variables = "|".join(map(re.escape, sorted(scope, key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])({variables})(?!\w)", lambda x: scope[x[0]].name, name)


def _design(terms: Terms, scope: Mapping[str, Column], stand_ins: Points, cells: Cells) -> Array:
    """The terms on some cells. A step's grid lacks its carried variables, so they stand still."""
    columns = terms.evaluate(scope, {**stand_ins, **cells.values})
    return np.column_stack([flat(x, cells.shape) for x in columns])


def _is_additive(
    terms: Terms,
    scope: Mapping[str, Column],
    stayers: Points,
    made_from: Sequence[Sequence[Column]],
    wave: int,
) -> Array:
    """Which terms are a function of the history plus one of this wave, given the invariants.

    For those, exchanging this wave's answers between two histories leaves their sum unchanged.
    """
    spans = [{x.wave == wave for x in columns if x.wave != INVARIANT} for columns in made_from]
    in_one_part = np.array([len(parts) < 2 for parts in spans])
    if in_one_part.all():
        return in_one_part
    count = len(next(iter(stayers.values())))
    one, other = np.random.default_rng(0).integers(count, size=(2, _EXCHANGED))

    def combined(history: Array, current: Array) -> Array:
        rows = {INVARIANT: one, wave: current}
        points = {x.name: stayers[x.name][rows.get(x.wave, history)] for x in scope.values()}
        return np.array([flat(x, one.shape) for x in terms.counterfactual(scope, points, {})])

    together = combined(one, one) + combined(other, other)
    gaps = np.nan_to_num(together - combined(one, other) - combined(other, one))
    return in_one_part | (np.abs(gaps).max(axis=1) <= 1e-9 * np.nanstd(together, axis=1))


class _Placeholder(Conditions):
    """Holds the coefficients' place in theta, since the masses alone do not decide them."""

    def __init__(self, steps: Sequence[StepRegression], cells: Cells) -> None:
        self._steps, self._cells = steps, cells
        self._size = sum(len(step.names) for step in steps)

    def solve(self, joints: Array) -> Array:
        return np.zeros((len(joints), self._size))

    def influence(self, joint: Array, theta: Array) -> Array:
        return np.zeros((self._size, 1, 1, 1))

    def jackknife(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: Any
    ) -> Array:
        return units.of_means(moves, np.ones((self._size, joint.size), bool))

    def balance_terms(self, joint: Array) -> list[Array]:
        """The terms themselves, since a term that is shrunk has too small a coefficient."""
        return [
            term.reshape(self._cells.shape)
            for step in self._steps
            for term in step.design(self._cells).T[step.is_additive]
        ]

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        refuse("Staying", "to_pymc")
