import json

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.helpers import draws_of

DESIGNS = {"unweighted": {}, "weight_and_psu": {"weight": "weight", "cluster": "psu"}}
TARGETS = {
    "happy": pr.Transition("happy"),
    "wordsum": [pr.Mean("wordsum_2 - wordsum_1"), pr.Covariance("wordsum_1", "wordsum_2")],
}
STUDY = {"variables": ["wordsum", "college", "working", "unhappy"], "invariant": ["age", "white"]}
FORMULA = "wordsum ~ college + working + unhappy + age + white"


def gss_panel(gss, **options):
    return pr.Panel.from_long(gss, unit="id", wave="year", **options)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("variable", TARGETS)
def test_expected_figures_and_posterior_spread(gss, gss_folder, variable, design):
    expected = json.loads((gss_folder / "expected.json").read_text())[variable]
    panel = gss_panel(gss, variables=[variable], **DESIGNS[design])
    model = pr.AttritionModel(panel)
    fit = model.fit(TARGETS[variable])
    assert panel.counts.drop("excluded").to_dict() == expected["units"]
    assert_allclose(fit.params, np.ravel(expected[design]["estimate"]), atol=1e-6, rtol=0)
    assert_allclose(fit.std_errors, np.ravel(expected[design]["std_error"]), rtol=0.02)
    idata = model.sample(TARGETS[variable], random_seed=1, progressbar=False)
    assert_allclose(pr.compare(fit, idata)["sd_ratio"], 1, atol=0.15 if DESIGNS[design] else 0.1)
    assert (idata.posterior.attrs["design_adjustment"] != "none") == bool(DESIGNS[design])


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("variable", TARGETS)
def test_exact_draws_agree_with_nuts(gss, variable, design):
    model = pr.AttritionModel(gss_panel(gss, variables=[variable], **DESIGNS[design]))
    options = {"random_seed": 1, "progressbar": False}
    exact = draws_of(model.sample(TARGETS[variable], draws=10_000, **options))
    nuts = model.sample(TARGETS[variable], sampler="nuts", chains=2, cores=1, **options)
    assert nuts.posterior.attrs["sampler"] == "nuts"
    # The mean and the variance, each as an average whose Monte Carlo error ArviZ can give.
    for power in (1, 2):
        own = (nuts.posterior["theta"] - exact.mean(axis=0)) ** power
        gap = own.mean(["chain", "draw"]) - ((exact - exact.mean(axis=0)) ** power).mean(axis=0)
        assert (abs(gap) < 4 * az.mcse(own.to_dataset(), method="mean")["theta"]).all()


def test_wave_2_regression_is_the_refreshment_samples_own(gss):
    formula = "wordsum_2 ~ college_2 + working_2 + unhappy_2 + white + I(age - 47)"
    fit = pr.AttritionModel(gss_panel(gss, **STUDY)).fit(pr.Regression(formula))
    assert_allclose(fit.params, [4.5664, 1.2449, 0.2685, -0.4317, 1.1999, 0.0084], atol=5e-5)


@pytest.mark.slow
def test_the_papers_study(gss):
    panel, target = gss_panel(gss, **STUDY, **DESIGNS["weight_and_psu"]), pr.RandomEffects(FORMULA)
    models = [pr.AttritionModel(panel, assumption=name) for name in ("mcar", "an")]
    fits = [model.fit(target) for model in models]
    posteriors = [
        x.sample(target, draws=400, chains=2, cores=1, random_seed=1, progressbar=False)
        for x in models
    ]
    table = pr.compare(*fits, *posteriors)
    for name, fit in zip(("mcar", "an"), fits, strict=True):
        assert_allclose(table[name]["sd_ratio"], 1, atol=0.15)
        assert (abs(table[name]["posterior_mean"] - fit.params) < 0.5 * fit.std_errors).all()
        assert fit.test_equal_waves().df == 6


def test_gaussian_income_warns_and_suggests_a_remedy(gss):
    model = pr.AttritionModel(gss_panel(gss, variables="income"), density=pr.Gaussian())
    with pytest.warns(pr.RakingWarning, match=r"does not fit 'income.*Chain\(log=\['income'\]\)"):
        model.fit(pr.Mean("income_2 - income_1"))
