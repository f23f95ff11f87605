"""Test a simpler assumption about attrition against the margins that it ignores."""

from dataclasses import replace

import numpy as np

from pymc_raking._types import Array
from pymc_raking.data.sample import WAVES, Sample
from pymc_raking.estimands.closed_form import ONE, ClosedForm
from pymc_raking.estimands.conditions import Bound, Conditions, Estimand, bind
from pymc_raking.grid.nodes import Cells
from pymc_raking.inference.correction import RAKED_WAVES, Correction, Specification
from pymc_raking.inference.plugin import plug_in
from pymc_raking.inference.wald import WaldTest, wald

_HYPOTHESES = {
    "mar": "attrition is ignorable (MAR)",
    "mcar": "attrition is completely at random (MCAR)",
    "hw": "attrition depends on wave 2 alone (HW)",
}


class _Margins(Estimand):
    """Shares of each level, and the first two moments of each continuous variable."""

    def __init__(self, waves: list[int]) -> None:
        self._waves = waves

    def _bind(self, sample: Sample) -> Bound:
        columns, stayers = sample.in_waves(*self._waves), sample.sources["stayers"].values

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

        return Bound(
            [f"{x.name} #{k}" for x in columns for k in range(x.size - 1 if x.discrete else 2)], on
        )


def test_assumption(sample: Sample, specification: Specification, null: str) -> WaldTest:
    """Under `null`, raking to the other margins too changes nothing but noise."""
    bound = bind(_Margins([wave for wave in WAVES if wave not in RAKED_WAVES[null]]), sample)
    general, simple = (
        plug_in(Correction(sample, replace(specification, assumption=x)), bound).result
        for x in ("an", null)
    )
    cov = sample.covariance(general.influence - simple.influence)
    size = np.hypot(general.scale, simple.scale)
    return wald(
        _HYPOTHESES[null], general.theta - simple.theta, cov, size, sample.design.degrees_of_freedom
    )
