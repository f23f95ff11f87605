"""Sequential raking, against closed forms, other libraries and refitting."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.graphs.compat import inference_data
from tests.correction.examples import FORMULA, GRID, QUIET, SMOOTH, TABLE, three_levels
from tests.helpers import (
    assert_same_fit,
    draws_of,
    errors_by_refitting,
    model,
    raked_cross_covariance,
)
from tests.many_waves import gaussian_people, likert_people, long_panel, skip_items, targets, truth


def wide(data, last):
    """The stayers to a wave, with a column for each."""
    own = data[(data["cohort"] == 1) & (data["wave"] <= last)]
    return own.pivot(index="id", columns="wave", values="y").dropna()


def newcomers(data, wave):
    return data.loc[(data["cohort"] == wave) & (data["wave"] == wave), "y"]


def test_three_gaussian_waves_match_the_closed_form():
    data = long_panel()
    joint = np.array([[newcomers(data, 1).var(ddof=0)]])
    for wave in (2, 3):
        own = np.array([[newcomers(data, wave).var(ddof=0)]])
        cross = raked_cross_covariance(wide(data, wave).cov(ddof=0), joint, own)
        joint = np.block([[joint, cross], [cross.T, own]])
    pairs = list(zip(*np.triu_indices(3), strict=True))
    fit = model(data).fit(
        [pr.Covariance(f"y_{a + 1}", f"y_{b + 1}") for a, b in pairs] + SMOOTH[:1]
    )
    change = newcomers(data, 3).mean() - newcomers(data, 1).mean()
    assert fit.attrs["density"] == "Gaussian()"
    assert_allclose(fit.params, [*(joint[pair] for pair in pairs), change], atol=1e-7)


@pytest.mark.parametrize(
    ("assumption", "refreshed", "steps"),
    [
        ("an", [2, 3], "an, an"),
        ("an", [3], "mar, an"),
        ("an", [2], "an, mar"),
        ("mar", [2, 3], "mar, mar"),
        ("hw", [2, 3], "hw, hw"),
        ("mcar", [], "mcar, mcar"),
    ],
)
@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical("C(y)")], ids=repr)
@pytest.mark.slow
@pytest.mark.other_stack
def test_tables_equal_reweighting_by_hand(density, assumption, refreshed, steps):
    data = long_panel(refreshed=refreshed, people=three_levels, n=4000)
    stayers = wide(data, 1).assign(mass=1.0)
    for wave, step in enumerate(steps.split(", "), 2):
        history, before = list(range(1, wave)), stayers
        stayers = wide(data, wave).assign(mass=before["mass"])
        margins = [before.groupby(history)["mass"].sum()] * (step in ("an", "mar"))
        margins += [newcomers(data, wave).value_counts().rename_axis(wave)] * (step in ("an", "hw"))
        for margin in margins * 40:
            now = stayers.groupby(list(margin.index.names))["mass"]
            factors = (margin / margin.sum()).reindex(now.sum().index) / now.sum()
            stayers["mass"] *= factors.to_numpy()[now.ngroup()]
    expected = pd.crosstab(
        stayers[1], stayers[3], stayers["mass"], aggfunc="sum", normalize="index"
    )
    fit = model(data, discrete="y", density=density, assumption=assumption).fit(
        pr.Transition("y", waves=(1, 3))
    )
    assert_allclose(fit.params, expected.to_numpy().ravel(), atol=1e-8)
    assert_allclose(fit.weights / fit.weights.sum(), stayers["mass"] / stayers["mass"].sum(), 1e-6)
    assert fit.attrs["steps"] == steps
    assert ("no refreshment sample" in str(fit)) == ("an" in steps and "mar" in steps)


def given_history(data):
    with pm.Model() as own:
        b, sigma = pm.Normal("b", shape=3), pm.HalfNormal("sigma")
        pm.Normal("y", b[0] + b[1] * data["y_1"] + b[2] * data["y_2"], sigma, observed=data["y_3"])
    return own


def test_a_custom_model_of_the_last_wave_given_the_history():
    data = long_panel(n=800, fresh=500)
    fit = model(data, density={"stayers3": pr.Custom(given_history)}).fit(SMOOTH, check=False)
    assert_same_fit(fit, model(data).fit(SMOOTH), 1e-5)


@pytest.mark.slow
@pytest.mark.other_stack
@pytest.mark.parametrize(
    ("options", "refreshed", "method"),
    [
        (GRID, [2, 3], "integrate"),
        (GRID, [2, 3], "weights"),
        (GRID, [2], "weights"),
        (GRID | {"assumption": "hw"}, [2, 3], "integrate"),
        (GRID | {"assumption": "hw"}, [2, 3], "weights"),
        (TABLE, [3], "integrate"),
        (TABLE | {"item_nonresponse": "weight"}, [2, 3], "weights"),
        (FORMULA, [3], "integrate"),
        (FORMULA | {"assumption": "hw"}, [2, 3], "weights"),
        (FORMULA | {"item_nonresponse": "weight"}, [2, 3], "integrate"),
        (FORMULA | {"item_nonresponse": "weight", "assumption": "mcar"}, [], "integrate"),
        ({"density": pr.Empirical(), "invariant": "x", "fpc": 1e-9}, [2, 3], "integrate"),
    ],
)
def test_standard_errors_equal_refitting(options, refreshed, method):
    people = three_levels if "discrete" in options else gaussian_people
    data = long_panel(refreshed=refreshed, people=people, n=3000).eval("psu = psu % 3")
    data = skip_items(data) if "item_nonresponse" in options else data

    def fit(own):
        return model(own, weight="w", cluster="psu", **options).fit(
            SMOOTH, method=method, variance="linearized", check=False
        )

    # The default terms' shrinkage follows the effective size, which the derivative holds fixed.
    tolerance = 0.03 if "fpc" in options else 1e-3
    assert_allclose(fit(data).std_errors, errors_by_refitting(data, fit), rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, FORMULA, TABLE | {"assumption": "hw"}], ids=str)
def test_posterior_and_bootstrap_agree_with_the_plug_in(options):
    people = three_levels if "discrete" in options else gaussian_people
    own = model(long_panel(people=people, n=4000), weight="w", **options)
    idata = own.sample(SMOOTH, draws=200, **QUIET)
    table = pr.compare(own.fit(SMOOTH), idata, own.bootstrap(SMOOTH, replications=60, **QUIET))
    assert_allclose(table["sd_ratio"], 1, atol=0.1)
    assert_allclose(table["bootstrap_ratio"], 1, atol=0.25)
    assert ((table["posterior_mean"] - table["estimate"]).abs() < 0.3 * table["std_error"]).all()
    earlier = own.push(idata, pr.Mean("y_2 - y_1"), progressbar=False)
    assert_allclose(draws_of(earlier)[:, 0], draws_of(idata) @ [1, -1, 0], atol=2e-4)


@pytest.mark.parametrize("density", [None, pr.Empirical()], ids=repr)
def test_a_question_about_two_waves_keeps_those_who_left_later(density):
    data, target = long_panel(4), [pr.Covariance("y_1", "y_2"), pr.Quantile("y_2", 0.5)]
    options = {"density": density, "weight": "w", "cluster": "psu", "invariant": "x"}
    whole, two = model(data, **options), model(data[data["wave"] <= 2], **options)
    assert_same_fit(whole.fit(target), two.fit(target), 1e-12)
    assert "Uses 2 of 4 waves" in str(whole.fit(target))
    third = pr.Moments(lambda data, theta: [data["y_3"] - theta[0]], names="mean")
    assert whole.fit(third, check=False).attrs["stayers"] == len(wide(data, 3))


def test_fixed_and_random_effects_equal_statsmodels():
    data = long_panel(4, n=500, refreshed=[]).assign(z=lambda x: np.cos(np.arange(len(x))) + x["x"])
    own = model(data, ["y", "z"], assumption="mcar", density=pr.Empirical())
    balanced = data[data["id"].isin(wide(data, 4).index)]
    within = smf.ols("y ~ C(wave) + z + C(id)", balanced).fit().params
    assert_allclose(own.fit(pr.FixedEffects("y ~ z")).params, within.filter(regex="wave|z"))
    for pooled, formula in ((True, "y ~ z"), (False, "y ~ 0 + C(wave) + C(wave):z")):
        fit = own.fit(pr.RandomEffects("y ~ z", pooled=pooled))
        mixed = smf.mixedlm(formula, balanced, groups="id").fit(reml=False, gtol=1e-9)
        coefficients = mixed.fe_params.to_numpy().reshape(2, -1).T.ravel()
        assert_allclose(
            fit.params, [*coefficients, mixed.scale, mixed.cov_re.iloc[0, 0]], atol=1e-4
        )
    assert (fit.test_equal_waves().df, fit.test_equal_waves(intercept=False).df) == (6, 3)


def test_five_waves_recover_the_truth_where_the_stayers_do_not():
    data = long_panel(5, 8000, 4000, refreshed=[2, 4, 5], people=likert_people)
    true = truth(5, likert_people, 500_000)
    own = model(data, invariant="x")
    fit, naive = own.fit(targets(5)), model(data, assumption="mcar").fit(targets(5))
    assert fit.wald_test(np.eye(4), true).p_value > 0.01
    assert naive.wald_test(np.eye(4), true).p_value < 1e-10
    assert own.test_ignorability().p_value < 1e-4
    assert own.test_ignorability().df == 6
    attrition = fit.attrition
    ratio = attrition["weight"] / attrition["design_weight"]
    assert_allclose(attrition.filter(regex=r"k\d").sum(axis=1), np.log(ratio), atol=1e-12)
    assert (attrition["k3"] == 0).all()
    # Not zero, since the refreshment samples are first raked to wave 1 on x.
    assert fit.diagnostics().balance.loc[["y_1", "y_2", "y_4", "y_5"], "after"].abs().max() < 0.01
    with pytest.raises(pr.DataError, match="no refreshment sample in wave 3"):
        own.test_ignorability("hw")


def test_a_history_without_stayers_is_named_and_the_default_gives_way():
    data = long_panel(people=three_levels)
    both = wide(data, 2)
    data = data[
        ~(data["id"].isin(both[(both[1] == 2) & (both[2] == 0)].index) & (data["wave"] == 3))
    ]
    with pytest.raises(pr.SupportError, match=r"y_1=2, y_2=0.*recovered in wave 2"):
        model(data, discrete="y", density=pr.Categorical()).fit(SMOOTH)
    assert "No stayer has" in model(data, discrete="y").fit(SMOOTH).attrs["density_choice"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [TABLE, TABLE | {"assumption": "hw"}, FORMULA | {"item_nonresponse": "weight"}],
    ids=["table", "hw", "respondents"],
)
def test_the_pymc_graph_gives_the_pushed_theta(options):
    people = three_levels if "discrete" in options else gaussian_people
    data = long_panel(people=people, n=4000)
    own = model(skip_items(data) if "item_nonresponse" in options else data, **options)
    built = own.to_pymc(SMOOTH)
    idata = pm.sample_prior_predictive(
        3,
        model=built,
        var_names=[x.name for x in [*built.free_RVs, built["theta"]]],
        random_seed=1,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    prior = getattr(idata["prior"], "dataset", idata["prior"])
    with pytest.warns(pr.RakingWarning, match="too few draws"):
        pushed = own.push(inference_data({"posterior": prior}, {}), SMOOTH, progressbar=False)
    assert_allclose(draws_of(pushed), prior["theta"].values[0], atol=1e-5)


def test_the_summary_tells_how_to_use_those_who_came_back():
    data = long_panel(3, 800, 400).assign(wave=lambda x: 2004 + 2 * x["wave"])
    whole = data[(data["cohort"] == 1) & (data["wave"] == 2010)]["id"].iloc[:60]
    data = data[~(data["id"].isin(whole) & (data["wave"] == 2008))].drop(columns="cohort")
    fit = model(data).fit(pr.Mean("y_3 - y_1"))
    assert "60 dropouts came back" in fit.attrs["data_notes"]
    assert "waves=[2006, 2010], and write wave 3 as _2" in fit.attrs["data_notes"]
    advised = model(data, waves=[2006, 2010]).fit(pr.Mean("y_2 - y_1"))
    assert advised.attrs["stayers"] == fit.attrs["stayers"] + 60
    for target in (pr.Mean("y_3 - y_2"), pr.Regression("y_3 ~ ."), pr.FixedEffects("y ~ 1")):
        assert "waves=" not in model(data).fit(target).attrs["data_notes"]
