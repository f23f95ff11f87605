"""Test a simpler assumption about attrition against the margins that it ignores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_raking.common.types import Array
from pymc_raking.common.verdicts import as_table, warn_of_failures
from pymc_raking.correction.assumptions import raked_waves
from pymc_raking.correction.on_respondents.correction import RespondentSpecification
from pymc_raking.data.cells import Cells
from pymc_raking.data.sample import Sample
from pymc_raking.densities.empirical import Empirical
from pymc_raking.estimands.closed_form import ONE, ClosedForm
from pymc_raking.estimands.conditions import BoundTarget, Conditions, Estimand
from pymc_raking.inference.plan import Chooser, Request
from pymc_raking.results.pooling import pooled
from pymc_raking.results.wald import WaldTest, wald

_HYPOTHESES = {
    "mar": "attrition is ignorable (MAR)",
    "mcar": "attrition is completely at random (MCAR)",
    "hw": "attrition depends on {} alone (HW)",
}


class _Margins(Estimand):
    """Shares of each level, and the first two moments of each continuous variable."""

    def __init__(self, waves: list[int]) -> None:
        self._waves = waves

    def _bind(self, sample: Sample) -> BoundTarget:
        columns, stayers = sample.in_waves(*self._waves), sample.stayers.values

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
            return found

        def on(cells: Cells) -> Conditions:
            return ClosedForm([ONE], features(cells), lambda m, _: m[..., 0, :])

        names = []
        for column in columns:
            levels = [f"share of {column.name}={label}" for label in column.labels[1:]]
            moments = [f"{x} of {column.name}, standardised" for x in ("mean", "mean square")]
            names += levels if column.discrete else moments
        return BoundTarget(names, on)


def test_assumption(choosers: Sequence[Chooser], null: str) -> WaldTest:
    """Under `null`, raking to the other margins too changes nothing but noise.

    There is a chooser for each imputation.
    """
    sample = choosers[0].sample
    raked = raked_waves(null, sample)
    target = _Margins([wave for wave in raked_waves("an", sample) if wave not in raked])
    gaps, covariances, sizes, reasons = zip(*(_gap(x, null, target) for x in choosers), strict=True)
    hypothesis = _HYPOTHESES[null].format(
        "wave 2" if len(sample.waves) == 2 else "the current wave"
    )
    gap, cov = pooled(gaps, covariances)
    test = wald(hypothesis, gap, cov, sizes[0], sample.design.degrees_of_freedom, np.array(gaps))
    return replace(test, note=next(filter(None, reasons), ""))


def _gap(chooser: Chooser, null: str, target: _Margins) -> tuple[Array, Array, Array, str]:
    """The two answers' difference, its covariance, their joint scale, and any change of density."""
    sample = chooser.sample
    choosers = [chooser.under(assumption) for assumption in ("an", null)]
    choices = [x.choose(Request(target)) for x in choosers]
    reason = next((choice.reason for choice in choices if choice.reason), "")
    if reason:
        choices = [x.by_empirical(target) for x in choosers]
    if not chooser.specification.has_family:
        # A formula's terms need not move every margin that is compared.
        complete = RespondentSpecification(Empirical(), "an")
        choices[0] = Chooser(sample, complete, default=False).by_empirical(target)
    warn_of_failures(as_table(check for choice in choices for check in choice.checks))
    general, simple = (choice.estimate.result for choice in choices)
    cov = sample.covariance(general.influence.rows - simple.influence.rows)
    return general.theta - simple.theta, cov, np.hypot(general.scale, simple.scale), reason
