"""Test a simpler assumption about attrition against the margins that it ignores."""

from dataclasses import replace

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.display import as_table, warn_of_failures
from pymc_raking.correction.attrition import StayingModel, raked_waves
from pymc_raking.densities.families import Empirical
from pymc_raking.estimands.closed_form import ClosedForm
from pymc_raking.estimands.conditions import ONE, BoundTarget, Conditions
from pymc_raking.estimands.estimand import Estimand
from pymc_raking.inference.plan import Answer, make_plan
from pymc_raking.inference.scope import Scope
from pymc_raking.results.intervals import rubins_rules
from pymc_raking.results.wald import WaldTest, wald
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.figures import Figure
from pymc_raking.survey.sources import Stayers

_HYPOTHESES = {
    "mar": "attrition is ignorable (MAR)",
    "mcar": "attrition is completely at random (MCAR)",
    "hw": "attrition depends on {} alone (HW)",
}


class _Margins(Estimand):
    """The estimand that the test compares: the margins that the simpler assumption ignores.

    They are each level's share, each continuous variable's first two moments, and published
    figures.
    """

    def __init__(self, waves: list[int], published: list[Figure]) -> None:
        self._waves, self._published = waves, published

    def _bind(self, survey: SurveyData) -> BoundTarget:
        columns = [x for x in survey.in_waves(*self._waves) if not x.carried]
        stayers = survey.stayers.values

        def features(cells: Cells) -> list[Array]:
            found = []
            for column in columns:
                values, observed = cells.values[column.name], stayers[column.name]
                standard = (values - observed.mean()) / (observed.std() or 1)
                found += (
                    [values == k for k in range(1, column.size)]
                    if column.discrete
                    else [standard, standard**2]
                )
            return found + [figure.term(cells.values) for figure in self._published]

        def on(cells: Cells) -> Conditions:
            return ClosedForm([ONE], features(cells), lambda m, _: m[..., 0, :])

        names = []
        for column in columns:
            levels = [f"share of {column.name}={label}" for label in column.labels[1:]]
            moments = [f"{x} of {column.name}, standardised" for x in ("mean", "mean square")]
            names += levels if column.discrete else moments
        return BoundTarget(names + [f"published {x.name}" for x in self._published], on)


def test_assumption(scope: Scope, null: str) -> WaldTest:
    """Hausman's test: under `null`, raking to the other margins too changes nothing but noise."""
    survey = scope.survey
    raked = raked_waves(null, survey)
    general, simple = (scope.under(StayingModel(x)) for x in ("an", null))
    ignored = [x for x in general.survey.published_waves if x not in simple.informed_waves]
    figures = filter(None, (general.survey.figures_for(Stayers(wave)) for wave in ignored))
    target = _Margins(
        [wave for wave in raked_waves("an", survey) if wave not in raked],
        [figure for in_wave in figures for figure in in_wave.members],
    )
    # A formula need not move every margin that is compared.
    general = replace(general, empirical=Empirical())
    plans = [make_plan(x, target) for x in (general, simple)]
    if reason := plans[0].reason or plans[1].reason:
        plans = [x if x.reason else make_plan(x.scope.as_empirical(), target) for x in plans]
    pairs = zip(*(plan.answers for plan in plans), strict=True)
    gaps, covariances, sizes = zip(*(_gap(*pair) for pair in pairs), strict=True)
    hypothesis = _HYPOTHESES[null].format(
        "wave 2" if len(survey.waves) == 2 else "the current wave"
    )
    gap, cov = rubins_rules(gaps, covariances)
    test = wald(
        hypothesis, gap, cov, np.mean(sizes, axis=0), scope.degrees_of_freedom, np.array(gaps)
    )
    return replace(test, note=reason)


def _gap(general: Answer, simple: Answer) -> tuple[Array, Array, Array]:
    """The two answers' difference, its covariance, and their joint scale."""
    warn_of_failures(as_table([*general.checks, *simple.checks]))
    first, second = general.estimate, simple.estimate
    cov = general.correction.survey.covariance(first.influence.rows - second.influence.rows)
    return first.theta - second.theta, cov, np.hypot(first.std_errors, second.std_errors)
