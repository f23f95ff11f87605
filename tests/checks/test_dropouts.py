"""The check that needs no assumption."""

import numpy as np
import pytest
from scipy import stats

import pymc_raking as pr
from tests.correction.examples import DROPOUTS, STAYERS
from tests.helpers import from_counts, model
from tests.many_waves import long_panel

CHECK = "room for the dropouts, p"


def test_its_p_value_is_that_of_two_shares():
    data = from_counts(STAYERS, DROPOUTS, [480, 380, 140])
    with pytest.warns(pr.RakingWarning) as caught:
        fit = model(data).fit(pr.Transition("y"))
    assert any("y_2='c' are 19.6% of wave 1, but only 14.0%" in str(x.message) for x in caught)
    share = 275 / 1400
    z = (share - 0.14) / np.sqrt(share * (1 - share) * (1 / 1400 + 1 / 1000))
    assert fit.diagnostics().checks["value"][CHECK] == pytest.approx(3 * stats.norm.sf(z), rel=0.01)
    assert (
        CHECK
        not in model(data, assumption="mar").fit(pr.Transition("y")).diagnostics().checks.index
    )


@pytest.mark.parametrize("wave", [2, 3])
def test_it_finds_a_practice_effect_in_any_wave(wave):
    data, options = long_panel(), {"density": pr.Empirical(), "weight": "w", "cluster": "psu"}
    assert model(data, **options).fit(pr.Mean("y_3")).diagnostics().checks["value"][CHECK] > 0.5
    data.loc[(data["cohort"] == 1) & (data["wave"] == wave), "y"] += 0.8
    own = model(data, **options)
    for call in (own.fit, lambda x: own.sample(x, draws=50, progressbar=False)):
        with pytest.warns(pr.RakingWarning) as caught:
            call(pr.Mean("y_3"))
        assert any(f"Stayers with y_{wave} >=" in str(x.message) for x in caught)
