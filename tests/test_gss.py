import json
import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.helpers import SKIPPING, draws_of
from tests.selection_model import selection_model
from tests.validation import one_answer

pytestmark = SKIPPING
DESIGNS = {"unweighted": {}, "weight_and_psu": {"weight": "weight", "cluster": "psu"}}
TARGETS = {
    "happy": pr.Transition("happy"),
    "wordsum": [pr.Mean("wordsum_2 - wordsum_1"), pr.Covariance("wordsum_1", "wordsum_2")],
}
FAMILIES = {"happy": None, "wordsum": pr.Gaussian()}
STUDY = {"variables": ["wordsum", "college", "working", "unhappy"], "invariant": ["age", "white"]}
FORMULA = "wordsum ~ college + working + unhappy + age + white"


def gss_panel(gss, **options):
    return pr.Panel.from_long(gss, unit="id", wave="year", **options)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("variable", TARGETS)
def test_expected_figures_and_posterior_spread(gss, gss_folder, variable, design):
    expected = json.loads((gss_folder / "expected.json").read_text())[variable]
    panel = gss_panel(gss, variables=[variable], **DESIGNS[design])
    model = pr.AttritionModel(panel, density=FAMILIES[variable])
    fit = model.fit(TARGETS[variable])
    assert panel.counts.drop("excluded").to_dict() == expected["units"]
    assert_allclose(fit.params, np.ravel(expected[design]["estimate"]), atol=1e-6, rtol=0)
    assert_allclose(fit.std_errors, np.ravel(expected[design]["std_error"]), rtol=0.02)
    idata = model.sample(TARGETS[variable], random_seed=1, progressbar=False)
    assert_allclose(pr.compare(fit, idata)["sd_ratio"], 1, atol=0.15 if DESIGNS[design] else 0.1)
    assert (idata.posterior.attrs["design_adjustment"] != "none") == bool(DESIGNS[design])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("variable", TARGETS)
@pytest.mark.study
def test_exact_draws_agree_with_nuts(gss, variable, design):
    panel = gss_panel(gss, variables=[variable], **DESIGNS[design])
    model = pr.AttritionModel(panel, density=FAMILIES[variable])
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
    fit = pr.AttritionModel(gss_panel(gss, **STUDY), density=pr.Chain()).fit(pr.Regression(formula))
    assert_allclose(fit.params, [4.5664, 1.2449, 0.2685, -0.4317, 1.1999, 0.0084], atol=5e-5)


@pytest.mark.slow
@pytest.mark.other_stack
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
    with pytest.warns(pr.RakingWarning) as caught:
        model.fit(pr.Mean("income_2 > income_1"))
    remedy = r"does not fit 'income.*Chain\(log=\['income'\]\)"
    assert any(re.search(remedy, str(warning.message)) for warning in caught)
    assert "does not move these estimates" in " ".join(
        model.fit(pr.Mean("income_2 - income_1")).summary().notes
    )


def test_empirical_equals_r_surveys_calibration(gss3, expected3):
    expected = expected3["empirical"]
    columns = {"variables": ["hours", "polviews"], "invariant": ["age", "female"]}
    panel = gss_panel(gss3.query("year <= 2008"), **columns, **DESIGNS["weight_and_psu"])
    formula = "hours + I(hours == 0) + polviews + I(polviews**2) + age + female + female:hours"
    target = [pr.Mean("hours_2 - hours_1"), pr.Mean("hours_2 > hours_1")]
    fit = pr.AttritionModel(panel, density=pr.Empirical(formula)).fit(
        [*target, pr.Covariance("polviews_1", "polviews_2")]
    )
    assert_allclose(fit.params, expected["estimate"], atol=1e-6, rtol=0)
    assert_allclose(fit.std_errors, expected["std_error"], rtol=0.02)


def slope_within(data, race):
    panel = gss_panel(data[data["race"] == race], variables="polviews")
    model = pr.AttritionModel(panel, density=pr.Gaussian())
    return model.fit(pr.Regression("polviews_2 ~ polviews_1"), check=False).params.iloc[1]


def fresh_mean(data, values, where=True):
    return values[(data["cohort"] == 2010) & where].mean()


@pytest.mark.parametrize(
    ("columns", "target", "expected", "tolerance"),
    [
        ({"variables": "polviews"}, pr.Mean("polviews_2 > polviews_1"), lambda x: 0.26, 0.01),
        *(
            (
                {"variables": "polviews"},
                pr.Mean(f"polviews_2 {condition}"),
                lambda x: fresh_mean(x, x["polviews"] > 4, x["polviews"].notna()),
                1e-9,
            )
            for condition in ("> 4", ">= 5")
        ),
        (
            {"variables": "working", "invariant": "age"},
            pr.Mean("working_2", by="age > 64.5"),
            lambda x: fresh_mean(x, x["working"], x["age"] > 64.5),
            0.01,
        ),
        (
            {"variables": "polviews", "invariant": "race"},
            pr.Regression("polviews_2 ~ polviews_1 * race"),
            lambda x: slope_within(x, "White") - slope_within(x, "Black"),
            0.03,
        ),
        (
            {"variables": "hours", "invariant": "age"},
            pr.Regression("hours_2 ~ age + I(age ** 2)"),
            lambda x: np.polyfit(*x.query("cohort == 2010")[["age", "hours"]].dropna().T.values, 2)[
                0
            ],
            0.001,
        ),
    ],
)
def test_hard_cases_are_right_by_default_and_warn_under_a_family(
    gss3, columns, target, expected, tolerance
):
    data = gss3.query("cohort >= 2008")
    panel = gss_panel(data, **columns)
    fit = pr.AttritionModel(panel).fit(target)
    assert fit.params.iloc[-1] == pytest.approx(expected(data), abs=tolerance)
    with pytest.warns(pr.RakingWarning) as caught:
        pr.AttritionModel(panel, density=pr.Chain()).fit(target)
    assert any("Empirical: " in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:Level:pymc_raking.errors.RakingWarning")
@pytest.mark.parametrize(
    "columns",
    [
        {"variables": "polviews", "invariant": "educ", "discrete": "educ"},
        {"variables": ["polviews", "partyid"], "discrete": "polviews"},
    ],
)
def test_sparse_tables_that_no_family_fits_get_an_answer(gss3, columns):
    data = gss3.query("year <= 2008")
    fit = pr.AttritionModel(gss_panel(data, **columns)).fit(pr.Mean("polviews_2"))
    fresh = data.query("cohort == 2008")["polviews"]
    assert fit.params.iloc[0] == pytest.approx(fresh.mean(), abs=0.5 * fresh.sem())


CHANGED = "happy_2 != happy_1"
STAYING = {"logit": {"link": "logit"}, "interaction": {"interaction": {CHANGED: -0.2}}}
ALWAYS_UNHAPPY = " and ".join(f"happy_{wave} == 'Not Too Happy'" for wave in (1, 2, 3))


@pytest.mark.parametrize("density", [None, pr.Empirical()], ids=repr)
@pytest.mark.parametrize(
    ("case", "options", "target"),
    [
        ("three_waves", {}, [pr.Transition("happy", waves=(1, 3)), pr.Mean(ALWAYS_UNHAPPY)]),
        ("later_cohort", {"cohort": "cohort"}, TARGETS["happy"]),
        ("ineligible", {"ineligible": "left"}, TARGETS["happy"]),
        ("logit", {}, TARGETS["happy"]),
        ("interaction", {}, pr.Mean(CHANGED)),
    ],
)
def test_expected_figures_of_three_cohorts(gss3, expected3, case, options, target, density):
    expected, design = expected3[case], DESIGNS["weight_and_psu"]
    panel = gss_panel(gss3, variables="happy", waves=expected["waves"], **design, **options)
    model = pr.AttritionModel(panel, density=density, **STAYING.get(case, {}))
    fit = model.fit(target, variance="linearized")
    for group in {"stayers", "ineligible"} & set(expected):
        assert panel.counts[group] == expected[group]
    assert_allclose(fit.params, expected["estimate"], atol=1e-6, rtol=0)
    assert_allclose(fit.std_errors, expected["std_error"], rtol=0.02)
    idata = model.sample(target, draws=250, random_seed=1, progressbar=False)
    widths = pr.compare(fit, idata).eval(
        "(posterior_upper - posterior_lower) / (ci_upper - ci_lower)"
    )
    assert_allclose(widths, 1, atol=0.15)


def test_expected_bounds(gss3, expected3):
    expected = expected3["bounds"]
    panel = gss_panel(gss3, variables="happy", waves=expected["waves"], **DESIGNS["weight_and_psu"])
    bounds = pr.AttritionModel(panel).bounds(pr.Mean(CHANGED))
    assert_allclose([*bounds.lower, *bounds.upper], expected["estimate"], atol=1e-6, rtol=0)


@pytest.mark.study
def test_the_logit_posterior_is_the_selection_models(gss):
    options = {"random_seed": 1, "progressbar": False}
    model = pr.AttritionModel(gss_panel(gss, variables="happy"), link="logit")
    with collecting_warnings():  # a draw or two may be ruled out
        ours = draws_of(model.sample(TARGETS["happy"], draws=10_000, **options))
    idata = pm.sample(
        2000, model=selection_model(gss), chains=2, cores=1, nuts_sampler="pymc", **options
    )
    theirs = idata.posterior["theta"].values.reshape(-1, 9)
    gaps = (np.nanmean(ours, axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
    assert np.abs(gaps).max() < 0.2
    assert_allclose(np.nanstd(ours, axis=0), theirs.std(axis=0), rtol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(one_answer.QUESTIONS)))
def test_nothing_but_the_question_moves_the_defaults_estimate(gss, gss3, number):
    data, weight = one_answer.prepared(gss3, gss), "weight" if number % 2 else None
    moves = one_answer.moves(data, *one_answer.QUESTIONS[number], weight, draws=100 * (number < 4))
    del moves["answers"]
    assert max(moves.values()) < 0.3
