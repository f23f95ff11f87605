"""Each family, marginal effects and interactions with the wave, against other software."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import root
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.helpers import SKIPPING, assert_same_fit, model, samples, survey
from tests.many_waves import long_panel

TERMS = "tvhours_1 + age + I(age**2) + female * working_1"
GLMS = {
    "linear": ("tvhours_2", sm.families.Gaussian()),
    "logistic": ("working_2", sm.families.Binomial()),
    "probit": ("working_2", sm.families.Binomial(sm.families.links.Probit())),
    "poisson": ("tvhours_2", sm.families.Poisson()),
}


@pytest.fixture(scope="module")
def on_gss(gss3):
    """Fits a target, and gives the stayers with its weights too."""
    data = gss3.query("year < 2010").dropna(subset=["polviews"])
    roles = {"variables": ["tvhours", "working", "polviews"], "invariant": ["age", "female"]}
    panel = pr.Panel.from_long(
        data, unit="id", wave="year", weight="weight", ballot="tvhours", **roles
    )
    own = pr.AttritionModel(panel, density=pr.Empirical("tvhours + working + polviews + age"))
    waves = [data[data["year"] == x].set_index("id")[roles["variables"]] for x in (2006, 2008)]
    stayers = waves[0].add_suffix("_1").join(waves[1].add_suffix("_2"))
    stayers = stayers.join(data.groupby("id")[roles["invariant"]].first())

    def fitted(target):
        fit = own.fit(target, check=False)
        return fit.params, stayers.loc[fit.weights.index].assign(w=fit.weights)

    return fitted


def effects(predict, rows):
    """Of age and of being a woman, by moving the data."""
    slope = predict(rows.assign(age=rows.age + 1e-3)) - predict(rows.assign(age=rows.age - 1e-3))
    contrast = predict(rows.assign(female=1)) - predict(rows.assign(female=0))
    return np.ravel([np.average(x, axis=0, weights=rows["w"]) for x in (slope / 2e-3, contrast)])


@pytest.mark.parametrize("family", GLMS)
def test_generalised_linear_models_equal_statsmodels(on_gss, family):
    formula = f"{GLMS[family][0]} ~ {TERMS}"
    regression = pr.Regression(formula, family=family)
    found, rows = on_gss(regression)
    theirs = smf.glm(formula, rows, family=GLMS[family][1], var_weights=rows["w"]).fit(tol=1e-13)
    assert_allclose(found, theirs.params[found.index], rtol=1e-6)
    average = on_gss(pr.MarginalEffects(regression, ["age", "female"]))[0]
    assert list(average.index) == ["effect(age)", "effect(female=1)"]
    assert_allclose(average, effects(theirs.predict, rows), rtol=1e-6)


def regressors(rows):
    return np.column_stack([rows.age / 50, (rows.age / 50) ** 2, rows.female])


LEVELS = "polviews_2 ~ I(age / 50) + I((age / 50)**2) + female"


def test_the_ordinal_logit_equals_statsmodels(on_gss):
    regression = pr.Regression(LEVELS, family="ordinal")
    found, rows = on_gss(regression)
    theirs = OrderedModel(rows["polviews_2"].to_numpy(), regressors(rows), distr="logit")

    def score(params):
        steps = 1e-5 * np.eye(len(params))
        return [
            rows["w"] @ (theirs.loglikeobs(params + x) - theirs.loglikeobs(params - x))
            for x in steps
        ]

    params = root(score, theirs.start_params, tol=1e-12).x
    cuts = theirs.transform_threshold_params(params)[1:-1]
    assert_allclose(found, [*params[:3], *cuts], atol=1e-6)
    assert found.index[3] == "cut 1 / 2"
    expected = effects(lambda x: theirs.predict(params, regressors(x)), rows)
    assert_allclose(on_gss(pr.MarginalEffects(regression))[0], expected, atol=1e-8)


def test_the_multinomial_logit_equals_statsmodels(on_gss):
    regression = pr.Regression(LEVELS, family="multinomial")
    found, rows = on_gss(regression)

    def design(own):
        return np.column_stack([np.ones(len(own)), regressors(own)])

    theirs = sm.MNLogit(rows["polviews_2"].to_numpy(), design(rows))
    params = root(lambda x: rows["w"] @ theirs.score_obs(x), np.zeros(24), tol=1e-12).x
    assert_allclose(found, params, atol=1e-6)
    assert found.index[4] == "Intercept (3)"
    expected = effects(lambda x: theirs.predict(params.reshape(6, 4).T, design(x)), rows)
    assert_allclose(on_gss(pr.MarginalEffects(regression))[0], expected, atol=1e-8)


def test_with_two_levels_all_logits_agree():
    own = model(survey(), ["y", "d"], density=pr.Empirical("y + d"))
    logistic, ordinal, multinomial = (
        own.fit(pr.Regression("d_2 ~ y_1", family=x), check=False)
        for x in ("logistic", "ordinal", "multinomial")
    )
    assert_same_fit(multinomial, logistic)
    assert_allclose(ordinal.params.iloc[::-1] * [-1, 1], logistic.params)
    assert_allclose(ordinal.std_errors.iloc[::-1], logistic.std_errors, rtol=1e-6)


@pytest.mark.parametrize(
    "formula", ["y ~ g * C(wave)", "y ~ g:C(wave)", "y ~ g:I(wave == 2) + g:I(wave == 3)"]
)
def test_an_interaction_with_the_wave_is_a_difference_in_differences(formula):
    data = long_panel(n=500, fresh=300).assign(g=lambda x: 1 * (x["x"] > 0))
    own = model(data, invariant="g", density=pr.Empirical("y + g"))
    plain = {"variance": "linearized", "check": False}
    means = own.fit([pr.Mean(f"y_{wave} - y_1", by="g") for wave in (2, 3)], **plain)
    a, b, c, d = (f"`{name}`" for name in means.params.index)
    expected = pr.derive(means, {"2": a, "3": c, "g2": f"{b} - {a}", "g3": f"{d} - {c}"})
    assert_same_fit(own.fit(pr.FixedEffects(formula), **plain), expected)


@SKIPPING
def test_code_is_the_files_number_for_a_label(tmp_path):
    data = survey(600)
    numbered = data.assign(c=data["c"].map({"low": 1.0, "mid": 2.0, "high": 7.0}))
    labels = {"c": {1: "low", 2: "mid", 7: "high"}}
    pyreadstat.write_sav(numbered, str(tmp_path / "a.sav"), variable_value_labels=labels)

    def fitted(frame, first, second, **roles):
        target = [pr.Mean(f"{second} - {first}"), pr.Regression(f"{second} ~ I({first}^2)")]
        return model(frame, "c", density=pr.Categorical(), **roles).fit(target)

    expected = fitted(numbered, "c_1", "c_2", discrete="c")
    assert_same_fit(fitted(pr.read_table(tmp_path / "a.sav"), "code(c_1)", "code(c_2)"), expected)
    assert_same_fit(fitted(numbered, "code(c_1)", "code(c_2)", discrete="c"), expected)


def test_an_ordinal_outcome_takes_the_order_of_its_labels():
    data, target = survey(600), pr.Regression("c_2 ~ c_1", family="ordinal")
    with pytest.warns(pr.RakingWarning, match="An ordinal regression relies on the order"):
        model(data, "c").fit(target)
    ordered = data.assign(c=pd.Categorical(data["c"], ["low", "mid", "high"], ordered=True))
    assert list(model(ordered, "c").fit(target).params.index[2:]) == [
        "cut low / mid",
        "cut mid / high",
    ]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pr.Regression("y_2 ~ y_1", family="poisson"), "negative for some"),
        (lambda: pr.Regression("y_2 ~ y_1", family="probit"), "outcome of 0 and 1"),
        (lambda: pr.Regression("y_2 ~ y_1", family="ordinal"), "needs from 2 to 30"),
        (lambda: pr.Regression("c_2 ~ y_1", family="multinomial", by="c_2 == 'low'"), "No stayer"),
        (lambda: pr.Regression("y_2 ~ g", by="g"), "among the stayers with g=0"),
        (lambda: pr.FixedEffects("y ~ g"), "unless it is interacted with wave"),
        (lambda: pr.MarginalEffects(pr.Mean("y_2")), "takes a Regression"),
        (lambda: pr.MarginalEffects(pr.Regression("y_2 ~ 1")), "no regressor"),
        (lambda: pr.MarginalEffects(pr.Regression("y_2 ~ y_1"), "age"), "'age'"),
        (lambda: pr.MarginalEffects(pr.Regression("y_2 ~ floor(age / 10)")), r"inside C\("),
        (lambda: pr.Mean("code(c_2)"), "no numeric codes"),
        (lambda: pr.Regression("y_2 ~ code(y_1 + 1)"), "must name one variable"),
    ],
)
def test_mistakes_name_their_cause(make, message):
    own = model(survey(300), ["y", "c"], invariant=["g", "age"], density=pr.Empirical("y"))
    with pytest.raises(pr.DataError, match=message):
        own.fit(make())


@pytest.mark.parametrize("family", ["logistic", "probit", "poisson", "ordinal", "multinomial"])
def test_the_term_that_separates_is_named(family):
    data = survey(600).assign(rare=lambda x: 1 * (x["id"] % 20 == 0))
    data["d"] *= 1 - data["rare"]
    own = model(data, ["y", "d"], invariant=["g", "rare"], assumption="mcar")
    regression = pr.Regression("d_2 ~ y_1 + rare + g", family=family)
    for target in (regression, pr.MarginalEffects(regression)):
        with pytest.raises(pr.ConvergenceError, match=r"\. 'rare( \(1\))?' predicts the outcome"):
            own.fit(target)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda cut: pr.Mean("y_2", by=cut), "the group y_1 >"),
        (lambda cut: pr.Quantile("y_2", 0.5, by=cut), "the group y_1 >"),
        (lambda cut: pr.Regression(f"y_2 ~ y_1 + I({cut})"), r"'I\(y_1 > [\d.]+\)'\. "),
    ],
)
def test_a_variance_that_rests_on_one_stayer_is_never_silent(make, named):
    data = survey(600)
    target = make(f"y_1 > {samples(data)[2]['y_1'].nlargest(2).mean():.4f}")
    own, quiet = model(data), {"random_seed": 1, "progressbar": False, "check": False}
    for call in (
        lambda: own.fit(target),
        lambda: own.fit(target, check=False),
        lambda: own.sample(target, draws=5, **quiet),
        lambda: own.sample(target, draws=5, progressbar=False),
    ):
        with collecting_warnings() as messages:
            call()
        assert re.search(f"One stayer alone decides {named}", " ".join(messages))
