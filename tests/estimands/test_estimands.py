import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf
from linearmodels import IVGMM, PanelOLS, RandomEffects
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.helpers import COV, assert_same_fit, model, samples, survey

ALL = {"variables": ["y", "d", "c"], "invariant": ["g", "age"]}


@pytest.fixture(scope="module")
def data():
    return survey()


@pytest.fixture(scope="module")
def stayers(data):
    return samples(data)[2]


def on_stayers(data, target, **options):
    return model(data, assumption="mcar", **(options or ALL)).fit(
        target, method="weights", variance="linearized", check=False
    )


def assert_matches(fit, params, errors, rtol=1e-6):
    assert_allclose(fit.params[params.index], params, rtol=rtol)
    assert_allclose(fit.std_errors[params.index], errors, rtol=rtol)


def test_regression_equals_statsmodels(data, stayers):
    formula = "y_2 ~ y_1 * d_2 + c_1 + age + I(age ** 2)"
    expected = smf.wls(formula, stayers, weights=stayers["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": stayers["psu"], "use_correction": False}
    )
    fit = on_stayers(data, pr.Regression(formula), **ALL, weight="w", cluster="psu")
    assert_matches(fit, expected.params, expected.bse * np.sqrt(30 / 29))


def test_integrated_gaussian_regression_equals_statsmodels(data, stayers):
    expected = smf.ols("y_2 ~ y_1 + age + g", stayers).fit(cov_type="HC0")
    fit = model(data, invariant=["age", "g"], assumption="mcar", density=pr.Gaussian()).fit(
        pr.Regression("y_2 ~ y_1 + age + g")
    )
    assert_matches(fit, expected.params, expected.bse)


def test_logistic_regression_equals_statsmodels(data, stayers):
    expected = smf.logit("d_2 ~ d_1 + y_2 + age", stayers).fit(cov_type="HC0", disp=False)
    assert_matches(
        on_stayers(data, pr.Regression("d_2 ~ d_1 + y_2 + age", family="logistic")),
        expected.params,
        expected.bse,
    )
    own = smf.logit("d ~ age + g", samples(data)[1]).fit(cov_type="HC0", disp=False)
    fit = model(data, "d", invariant=["age", "g"], density=pr.Chain()).fit(
        pr.Regression("d_2 ~ age + g", family="logistic")
    )
    assert_matches(fit, own.params, own.bse)


@pytest.mark.parametrize("time_effect", [True, False])
def test_fixed_effects_equal_linearmodels(data, stayers, time_effect):
    long = data[data["id"].isin(stayers.index)].set_index(["id", "wave"])
    expected = PanelOLS(long["y"], long[["d"]], entity_effects=True, time_effects=time_effect).fit(
        cov_type="clustered",
        cluster_entity=True,
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    assert_matches(
        on_stayers(data, pr.FixedEffects("y ~ d", time_effect=time_effect)),
        expected.params,
        expected.std_errors,
    )


@pytest.mark.parametrize("pooled", [True, False])
def test_random_effects_equal_maximum_likelihood(data, stayers, pooled):
    long = data[data["id"].isin(stayers.index)]
    formula = "y ~ d + age" if pooled else "y ~ 0 + C(wave) + C(wave):d + C(wave):age"
    expected = smf.mixedlm(formula, long, groups=long["id"]).fit(
        reml=False, method="bfgs", gtol=1e-7
    )
    coefficients = (
        expected.fe_params.to_numpy()
        if pooled
        else expected.fe_params.to_numpy().reshape(3, 2).T.ravel()
    )
    fit = on_stayers(data, pr.RandomEffects("y ~ d + age", pooled=pooled))
    assert_allclose(
        fit.params, [*coefficients, expected.scale, expected.cov_re.iloc[0, 0]], rtol=1e-5
    )


def test_random_effects_equal_linearmodels_where_the_variances_do_not_matter(data, stayers):
    long = data[data["id"].isin(stayers.index)].set_index(["id", "wave"])
    expected = RandomEffects.from_formula("y ~ 1 + age + g", long).fit(
        cov_type="clustered", cluster_entity=True, debiased=False
    )
    fit = model(data, invariant=["age", "g"], assumption="mcar", density=pr.Gaussian()).fit(
        pr.RandomEffects("y ~ age + g", pooled=True)
    )
    assert_matches(fit, expected.params, expected.std_errors)


def test_overidentified_gmm_equals_linearmodels(data, stayers):
    def instruments(data, theta):
        residual = data["y_2"] - theta[0] - theta[1] * data["y_1"]
        return [residual, residual * data["age"], residual * data["d_1"]]

    weight = np.array([[3.0, 0, 1], [0, 0.01, 0], [1, 0, 5]])
    frame = stayers.assign(const=1.0)
    expected = IVGMM(frame["y_2"], frame[["const"]], frame[["y_1"]], frame[["age", "d_1"]]).fit(
        iter_limit=1, initial_weight=weight
    )
    fit = on_stayers(data, pr.Moments(instruments, names=["const", "y_1"], weight_matrix=weight))
    assert_allclose(fit.params, expected.params, rtol=1e-7)


def test_nonlinear_moments_equal_the_closed_form(data):
    def log_mean_exp(data, theta):
        return pt.exp(0.3 * data["y_2"] - theta[0]) - 1

    fresh = samples(data)[1]["y"]
    fit = model(data).fit(pr.Moments(log_mean_exp, names="cumulant"))
    assert fit.params.iloc[0] == pytest.approx(0.3 * fresh.mean() + 0.045 * fresh.var(ddof=0))


def test_covariance_is_a_moment_condition(data):
    def conditions(data, theta):
        first, second = data["y_1"] - theta[0], data["y_2"] - theta[1]
        return [first, second, first * second - theta[2]]

    own = model(data, ["y", "d"])
    assert_same_fit(
        own.fit(pr.Moments(conditions, names=list("abc"))),
        own.fit([pr.Mean("y_1"), pr.Mean("y_2"), COV]),
        1e-6,
    )


@pytest.mark.parametrize("expr", ["y_2", "y_2 - y_1"])
def test_quantiles_and_shares_of_a_gaussian(data, expr):
    fit = model(data, density=pr.Gaussian()).fit(
        [
            pr.Mean(expr),
            pr.Covariance(expr, expr),
            pr.Quantile(expr, 0.9),
            pr.Mean(f"{expr} <= 0.7"),
        ],
        check=False,  # which would say that the shape ties these together
    )
    mean, variance, quantile, share = fit.params
    normal = stats.norm(mean, np.sqrt(variance))
    assert (quantile, share) == pytest.approx((normal.ppf(0.9), normal.cdf(0.7)), abs=2e-5)
    slope = np.array([1, stats.norm.ppf(0.9) / (2 * np.sqrt(variance)), 0, 0])
    assert fit.std_errors.iloc[2] == pytest.approx(np.sqrt(slope @ fit.cov @ slope), rel=1e-3)


def test_subgroup_means_equal_pandas(data, stayers):
    fit = on_stayers(data, pr.Mean("y_2 - y_1", by=["c_1", "age >= 45"]))
    expected = (
        (stayers["y_2"] - stayers["y_1"]).groupby([stayers["c_1"], stayers["age"] >= 45]).mean()
    )
    assert_allclose(fit.params, expected)
    assert fit.params.index[1] == "mean(y_2 - y_1 | c_1=high, age >= 45)"


def test_transition_equals_a_crosstab_and_shared_names_are_numbered(data, stayers):
    fit = model(data, "c", assumption="mcar").fit(
        [pr.Transition("c"), pr.Mean("c_2 != 'low'"), pr.Mean("c_2 != 'low'")]
    )
    assert_allclose(
        fit.params[:9],
        pd.crosstab(stayers["c_1"], stayers["c_2"], normalize="index").to_numpy().ravel(),
    )
    assert list(fit.params.index[[1, 10]]) == ["c: high -> low", "mean(c_2 != 'low') #3"]


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (pr.Mean("y"), "y_1 or y_2"),
        (pr.Mean("z_2"), "not available"),
        (pr.Mean("y_2 -"), "Cannot read"),
        (pr.Mean("c_2"), "holds labels"),
        (pr.Mean("c_2 == 'Low'"), "no level 'Low'"),
        (pr.Mean("y_2 == 1"), "probability zero"),
        (pr.Mean("log(y_2)"), "undefined"),
        (pr.Mean("open('x')"), "not allowed"),
        (pr.Mean("y_2", by="y_1"), "continuous"),
        (pr.Transition("y"), "discrete"),
        (pr.Regression("y_2"), "outcome ~ terms"),
        (pr.Regression("y ~ d"), "y_1 or y_2"),
        (pr.Regression("c_2 ~ y_1"), "one number"),
        (pr.Regression("y_2 ~ d_1 + I(2 * d_1)"), "collinear"),
        (pr.Regression("y_2 ~ d_1", family="logistic"), "0 and 1"),
        (pr.FixedEffects("y ~ d + g"), "'g'.*never changes"),
        (pr.RandomEffects("y_2 ~ d_2"), "not available"),
        (pr.Moments(lambda z, t: [z["y_1"] - t[0]], names=["a", "b"]), "cannot identify"),
        (pr.Moments(lambda z, t: [z["y_1"] - t[0], z["y_2"] - t[0]], names="a"), "weight_matrix"),
        (pr.Moments(lambda z, t: z["y_1"] - z["y_1"].mean() - t[0], names="a"), "row by row"),
        (pr.Moments(lambda z, t: pt.log(z["y_1"] - 99) - t[0], names="a"), "start="),
        ("y_2", "must be an estimand"),
    ],
)
def test_bad_targets_name_their_cause(data, target, message):
    with pytest.raises(pr.DataError, match=message):
        model(data, ["y", "d", "c"], invariant="g").fit(target)


@pytest.mark.parametrize(
    "target",
    [
        pr.Moments(lambda z, t: z["y_1"] ** 2 + t[0] ** 2, names="a", start=[1]),
        pr.Moments(lambda z, t: pt.exp(t[0]) + 0 * z["y_1"], names="a"),
        pr.Moments(lambda z, t: [z["y_1"] - t.sum(), 2 * z["y_1"] - 2 * t.sum()], names=["a", "b"]),
        pr.Regression("d_2 ~ I(d_2 * (1 + d_1))", family="logistic"),
    ],
)
def test_no_root_gives_no_estimate(data, target):
    with pytest.raises(pr.ConvergenceError, match="no unique root"):
        model(data, ["y", "d"]).fit(target)
