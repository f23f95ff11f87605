"""A user's subclass of `Estimand`: its numbers, and its mistakes."""

import numpy as np
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.estimands.examples import Poisson, Ratio
from tests.helpers import SKIPPING, assert_same_fit, model, survey
from tests.many_waves import long_panel


@SKIPPING
def test_poisson_on_the_gss_equals_statsmodels_under_the_same_weights(gss3):
    roles = {"variables": "tvhours", "invariant": ["age", "female"], "weight": "weight"}
    panel = pr.Panel.from_long(gss3.query("year < 2010"), unit="id", wave="year", **roles)
    formula = "tvhours_2 ~ tvhours_1 + age + I(age**2)"
    fit = pr.AttritionModel(panel, density=pr.Empirical()).fit(
        Poisson(formula, by="female"), check=False
    )
    wide = gss3.pivot(index="id", columns="year", values="tvhours").loc[fit.weights.index]
    stayers = gss3.groupby("id").first().loc[wide.index]
    stayers = stayers.assign(tvhours_1=wide[2006], tvhours_2=wide[2008], w=fit.weights)
    for female, rows in stayers.groupby("female"):
        expected = smf.glm(formula, rows, family=sm.families.Poisson(), var_weights=rows["w"]).fit()
        assert_allclose(fit.params.filter(like=f"female={female:.0f}"), expected.params, rtol=1e-6)


class LocationAndScale(pr.Estimand):
    def names(self, terms):
        return [*terms, "sd"]

    def start(self, y, x):
        return [*np.linalg.lstsq(x, y)[0], y.std()]

    def conditions(self, theta, y, x):
        error = y - x @ theta[:-1]
        return [x * error[:, None], error**2 - theta[-1] ** 2]


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()])
def test_own_names_and_start_give_our_regression(density):
    own = model(survey(), density=density)
    fit = own.fit([LocationAndScale("y_2 ~ 1"), pr.Mean("y_2"), pr.Covariance("y_2", "y_2")])
    assert list(fit.params.index[:2]) == ["Intercept", "sd"]
    assert_allclose(fit.params.iloc[:2] ** [1, 2], fit.params.iloc[2:], rtol=1e-6)
    assert fit.std_errors.iloc[0] == pytest.approx(fit.std_errors.iloc[2])


def test_it_takes_only_the_waves_that_it_names():
    own = model(long_panel(), cohort="cohort")
    for wave in (2, 3):
        fit = own.fit(Ratio(f"y_{wave}", "1"))
        assert fit.attrs["waves"] == wave
        assert_same_fit(fit, own.fit(pr.Mean(f"y_{wave}")), rtol=1e-5)


@pytest.mark.parametrize("text", ["~(d_1 == 1)", "d_2 == 1 and ~(d_1 == 1)", "c_1 == 'low' | ~d_1"])
def test_a_tilde_that_negates_makes_no_formula(text):
    own = model(survey(), ["c", "d"], assumption="mcar")
    assert_same_fit(own.fit(Ratio(text, "1"), check=False), own.fit(pr.Mean(text), check=False))


def subclass(**members):
    return type("Mine", (pr.Estimand,), {"conditions": lambda _, theta, y: y - theta[0]} | members)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (pr.Estimand("y_2"), "states no conditions"),
        (subclass(__init__=lambda *_: None)("y_2"), r"super\(\).__init__"),
        (subclass()("y_2", "y_1"), "then 2 more arguments"),
        (subclass(conditions=lambda _, theta, y: y - theta[1])("y_2"), "with an entry for each"),
        (subclass(conditions=lambda _, theta, y: y - y.mean() - theta[0])("y_2"), "row by row"),
        (subclass(conditions=lambda _, theta, y: [y, y - theta[0]])("y_2"), "2 conditions"),
        (subclass(conditions=lambda _, theta, y: None)("y_2"), "conditions of Mine"),
        (subclass(names=["a"])("y_2"), "a method names"),
        (subclass(start=lambda _, y: [1, 2])("y_2"), "a method start"),
        (subclass()("z_2"), "z_2"),
        (Poisson("y_2 ~ y_1 + I(2 * y_1)"), "collinear"),
        (subclass(conditions=lambda _, theta, y: y**2 + pt.exp(theta[0]))("y_2"), "no unique root"),
    ],
)
def test_mistakes_are_named(target, message):
    with pytest.raises(pr.RakingError, match=message):
        model(survey(500)).fit(target)


@pytest.mark.slow
def test_worker_processes_get_the_class():
    own, options = model(survey(500), "d"), {"replications": 4, "random_seed": 1, "check": False}
    results = (
        own.bootstrap(Poisson("d_2 ~ d_1"), n_jobs=x, progressbar=False, **options) for x in (1, 2)
    )
    assert_same_fit(*results)


class Share(pr.Estimand):
    def conditions(self, theta, y):
        return 1.0 * (y == 1) - theta[0]


@pytest.mark.parametrize(
    "target",
    [
        Share("d_2"),
        pr.Moments(lambda z, theta: [1.0 * (z["d_2"] == 1) - theta[0]], names="share"),
        pr.Moments(lambda z, theta: [z["d_2"] * (z["d_1"] != z["d_2"]) - theta[0]], names="share"),
        pr.Moments(lambda z, theta: [1.0 * (pt.abs(z["d_2"]) == 1) - theta[0]], names="share"),
    ],
)
def test_pythons_equality_on_tensors_is_refused(target):
    with pytest.raises(pr.DataError, match=r"pt\.eq"):
        model(survey(300), "d").fit(target)


def test_equality_of_other_things_and_of_pytensor_works():
    def share(z, theta, kind="ones"):
        return [pt.eq(z["d_2"], 1 if kind == "ones" else 0) - theta[0]]

    own = model(survey(300), "d")
    assert_same_fit(own.fit(pr.Moments(share, names="share")), own.fit(pr.Mean("d_2")))
