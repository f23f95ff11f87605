"""A user's own PyMC or bambi model, against our regressions and against refitting."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.contract import QUIET
from tests.designs import DESIGNS, TERMS, TWO
from tests.helpers import assert_same_fit, model

#: bambi's own use of xarray.
pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
FORMULA = "tvhours_2 ~ tvhours_1 + age"


def poisson(data):
    with pm.Model(coords={"term": ["Intercept", "tvhours_1", "age"]}) as own:
        theta = pm.Normal("theta", 0, 10, dims="term")
        design = np.column_stack([np.ones(len(data)), data["tvhours_1"], data["age"]])
        pm.Poisson("hours", pm.math.exp(design @ theta), observed=data["tvhours_2"])
    return own


def in_bambi(data):
    return pytest.importorskip("bambi").Model(FORMULA, data, family="poisson")


@pytest.mark.parametrize(
    "build", [poisson, pytest.param(in_bambi, marks=[pytest.mark.slow, pytest.mark.both_stacks])]
)
def test_one_poisson_model_gives_one_answer(gss3, build, tmp_path):
    roles = {"invariant": "age", "weight": "weight", "cluster": "psu", "ballot": "tvhours"}
    own = model(gss3.query("year < 2010").rename(columns={"year": "wave"}), "tvhours", **roles)
    target, expected = pr.Likelihood(build), own.fit(pr.Regression(FORMULA, family="poisson"))
    fit, idata = own.fit(target), own.sample(target, random_seed=1, progressbar=False)
    assert_same_fit(fit, expected, rtol=1e-5)
    table = pr.compare(fit, idata)
    assert_allclose(table["sd_ratio"], 1, atol=0.08)
    assert (abs(table["posterior_mean"] - fit.params) < 0.1 * fit.std_errors).all()
    assert list(az.summary(idata).index) == list(fit.params.index)
    assert pr.diagnose(idata)["ok"].all()
    idata.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    fit.save(tmp_path / "fit.nc")
    loaded = [pr.load(tmp_path / name) for name in ("fit.nc", "posterior.nc")]
    assert pr.compare(*loaded).equals(table)
    doubled = pr.compare(*(pr.derive(x, {"x": f"2 * `{fit.params.index[1]}`"}) for x in loaded))
    assert_allclose(doubled.iloc[0, :-1], 2 * table.iloc[1, :-1], rtol=1e-6)
    assert pr.plot_compare(fit, idata).axes


def normal(data):
    """With a constrained parameter and a Deterministic of it."""
    with pm.Model() as own:
        sd = pm.HalfNormal("sd", 5)
        last = pm.Data("last", data.filter(like="y_").iloc[:, -1].to_numpy())
        pm.Normal("y", pm.Normal("mean", 0, 10), sd, observed=last)
        pm.Deterministic("variance", sd**2)
    return own


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_fit_and_posterior_have_the_spread_of_our_own_estimands(design):
    data, options = DESIGNS[design]
    own, y = model(data, weight="w", density=TERMS, **options), f"y_{data['wave'].max()}"
    with collecting_warnings():
        expected = own.fit([pr.Mean(y), pr.Covariance(y, y)], variance="linearized")
        fit = own.fit(pr.Likelihood(normal), variance="linearized")
        idata = own.sample(pr.Likelihood(normal), draws=600, chains=2, **QUIET)
    table = pr.compare(fit, idata).loc[["mean", "variance"]]
    assert_allclose(table["estimate"], expected.params, rtol=1e-5)
    assert_allclose(table["std_error"], expected.std_errors, rtol=0.01)
    assert_allclose(table["sd_ratio"], 1, atol=0.15)
    assert_allclose(idata.posterior["variance"], idata.posterior["sd"] ** 2)


def test_fixed_weights_claim_less_and_the_bootstrap_agrees():
    own, target = model(TWO, density=TERMS), pr.Likelihood(normal)
    fit, fixed = own.fit(target), own.sample(target, adjust=False, draws=300, **QUIET)
    table = pr.compare(fit, fixed, own.bootstrap(target, replications=100, **QUIET))
    claimed = fit.params["sd"] / np.sqrt(fit.attrs["stayers"])
    assert table.loc["mean", "posterior_sd"] == pytest.approx(claimed, rel=0.07)
    assert_allclose(table["bootstrap_ratio"], 1, atol=0.2)


def by_area(data):
    area, labels = pd.factorize(data["area"], sort=True)
    with pm.Model(coords={"area": labels}) as own:
        effect = pm.HalfNormal("tau", 1) * pm.Normal("z", dims="area")
        mean = pm.Normal("level", 0, 5) + pm.Deterministic("effect", effect, dims="area")[area]
        pm.Deterministic("overall", mean.mean())
        pm.Normal("y", mean, 1, observed=data["y_2"])
    return own


@pytest.mark.slow
@pytest.mark.other_stack
def test_effects_of_the_designs_own_clusters_keep_their_spread():
    data = TWO.assign(area=TWO["psu"] % 20, y=TWO["y"] + 0.5 * np.cos(TWO["psu"] % 20))
    own = model(data, invariant="area", discrete="area", cluster="area", density=TERMS)
    target, options = pr.Likelihood(by_area), {"draws": 500, "chains": 1, "tune": 300, **QUIET}
    adjusted = own.sample(target, log_likelihood=True, **options)
    fixed = own.sample(target, adjust=False, **options)
    assert adjusted.log_likelihood["y"].shape == (1, 500, adjusted.attrs["stayers"])
    after, before = (x.posterior["effect"].std(("chain", "draw")) for x in (adjusted, fixed))
    # The model fixes the residual sd at one, which is a little more than the data's.
    design_effect = adjusted.posterior.attrs["design_effect"]
    assert design_effect == pytest.approx(TWO["y"].var(), abs=0.1)
    # Two runs of 500 draws give the mean ratio a Monte Carlo error of about 0.04.
    assert (after / before).mean() == pytest.approx(design_effect**0.5, abs=0.15)
    assert 0.7 < (after / before).min() < (after / before).max() < 1.5
    with collecting_warnings() as told:
        assert list(own.fit(target, check=False).params.index) == ["overall"]
    assert "posterior's mode" in told[0]


def observing(observe):
    def build(data):
        with pm.Model() as own:
            observe(pm.Normal("mean"), data)
        return own

    return build


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda data: data["z_2"], "KeyError.*'y_1', 'y_2'.*long=True"),
        pytest.param(
            observing(lambda m, x: pm.Normal("y", m, observed=x["y_2"].where(x["y_1"] > 0))),
            "'y' are missing.*dropna",
            marks=pytest.mark.filterwarnings("ignore:Data in y contains missing"),
        ),
        (lambda data: None, "returned NoneType"),
        (observing(lambda m, x: None), "needs an observed variable"),
        (observing(lambda m, x: pm.Normal("y", m, observed=x["y_2"][:9])), "of shape .9,."),
        (observing(lambda m, x: pm.Normal("y", m, observed=x["y_2"].mean())), "of shape"),
        (observing(lambda m, x: pm.Normal("y", m, observed=np.sort(x["y_2"]))), "do not follow"),
        (observing(lambda m, x: pm.Poisson("y", m**2, observed=x["y_2"].round())), "impossible"),
        (
            observing(
                lambda m, x: [
                    pm.Normal("y", m, observed=x["y_2"]),
                    pm.Potential("more", -len(x) * (x["y_1"].mean() - m) ** 2),
                ]
            ),
            "'more' uses the data.*one term for each row",
        ),
    ],
)
def test_a_model_that_cannot_be_weighted_is_refused(build, message):
    with pytest.raises(pr.DataError, match=message):
        model(TWO).sample(pr.Likelihood(build))


def test_what_does_not_go_with_its_posterior_says_so():
    own, target = model(TWO), pr.Likelihood(normal)
    for call in (
        lambda: own.sample([target, pr.Mean("y_2")]),
        lambda: own.push(None, target),
        lambda: own.sensitivity(target, "y_2 > y_1", method="posterior"),
    ):
        with pytest.raises(pr.DataError, match="a posterior of its own"):
            call()


def with_potential(observe):
    return observing(lambda m, x: [pm.Normal("y", m, observed=x["y_2"]), observe(m, x)])


def ratio(parts):
    return pr.Moments(lambda x, theta: [parts(x)[0] - theta[0] * parts(x)[1]], names=["ratio"])


def in_dims(data):
    named = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"unit": data.index}) as own:
        y = named.Data("answer", data["y_2"].to_numpy(), dims=("unit",))
        named.Normal("y", named.Normal("mean"), 1, observed=y)
    return own


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (in_dims, pr.Mean("y_2")),
        (
            observing(lambda m, x: pm.Normal("y", m, observed=x.T.to_numpy())),
            pr.Mean("(y_1 + y_2) / 2"),
        ),
        (
            with_potential(lambda m, x: pm.Potential("p", -((x.y_1.values - m) ** 2).sum() / 2)),
            pr.Mean("(y_1 + y_2) / 2"),
        ),
        (
            with_potential(
                lambda m, x: pm.Potential("p", -((x.y_1[x.y_1 > 0].values - m) ** 2) / 2)
            ),
            ratio(lambda x: (x["y_2"] + x["y_1"] * (x["y_1"] > 0), 1 + (x["y_1"] > 0))),
        ),
        (
            observing(lambda m, x: pm.Normal("y", m, observed=x["y_2"][x["y_1"] > 0])),
            ratio(lambda x: (x["y_2"] * (x["y_1"] > 0), x["y_1"] > 0)),
        ),
    ],
    ids=["pymc.dims", "transposed", "Potential", "Potential on a subset", "subset"],
)
def test_all_terms_of_the_data_are_weighted(build, expected):
    own, options = model(TWO, weight="w", density=TERMS), {"variance": "linearized"}
    assert_same_fit(own.fit(pr.Likelihood(build), **options), own.fit(expected, **options), 1e-5)


def test_an_average_over_the_rows_is_the_populations_and_other_summaries_warn():
    def build(data):
        with pm.Model() as own:
            mean = pm.Normal("level") + pm.Normal("slope") * data["y_1"].to_numpy()
            pm.Normal("y", mean, observed=data["y_2"])
            pm.Deterministic("average", mean.mean())
            pm.Deterministic("highest", mean.max())
        return own

    own, target = model(TWO, weight="w", density=TERMS), pr.Likelihood(build)
    with pytest.warns(pr.RakingWarning, match="^'highest' sums up the stayers"):
        fit = own.fit(target, variance="linearized")
        row = pr.compare(fit, own.sample(target, **QUIET)).loc["average"]
    expected = pr.compare(own.fit(pr.Mean("y_2"), variance="linearized")).iloc[0]
    assert_allclose(row[["estimate", "std_error"]], expected[["estimate", "std_error"]], rtol=1e-4)
    assert row["sd_ratio"] == pytest.approx(1, abs=0.07)


def test_a_kink_has_the_spread_of_a_median():
    own = model(TWO, density=TERMS)
    laplace = pr.Likelihood(observing(lambda m, x: pm.Laplace("y", m, 1, observed=x["y_2"])))
    fit, median = own.fit(laplace), own.fit(pr.Quantile("y_2", 0.5))
    assert fit.params.iloc[0] == pytest.approx(median.params.iloc[0], abs=0.01)
    assert fit.std_errors.iloc[0] == pytest.approx(median.std_errors.iloc[0], rel=0.25)


def test_a_perfect_prediction_is_named_and_leaves_the_rest():
    def build(data):
        high = data["y_2"].to_numpy() > 1.5
        with pm.Model() as own:
            index = pm.Normal("level") + pm.Normal("sure", 0, 5) * high
            pm.Bernoulli("y", logit_p=index, observed=data["y_2"] > 0)
        return own

    own = model(TWO, density=TERMS)
    with pytest.warns(pr.RakingWarning, match="highest at a limit of 'sure', as"):
        fit = own.fit(pr.Likelihood(build))
    below = ratio(lambda x: ((x["y_2"] > 0) & (x["y_2"] <= 1.5), x["y_2"] <= 1.5))
    share = own.fit(below).params.iloc[0]
    assert fit.params["level"] == pytest.approx(np.log(share / (1 - share)), abs=1e-4)


@pytest.mark.slow
def test_an_outcome_that_nobody_has_gets_the_beta_posterior():
    def build(data):
        with pm.Model() as own:
            pm.Bernoulli("y", pm.Beta("share", 1, 1), observed=data["y_2"] > 99)
        return own

    own, target = model(TWO, density=TERMS), pr.Likelihood(build)
    with pytest.warns(pr.RakingWarning, match="highest at a limit of 'share'"):
        assert own.fit(target).params["share"] < 1e-6
    idata = own.sample(target, chains=2, log_likelihood=True, **QUIET)
    assert idata.posterior["share"].mean() == pytest.approx(1 / idata.attrs["stayers"], rel=0.15)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_bambi_without_a_predictor():
    own = model(TWO, density=TERMS)
    fit = own.fit(pr.Likelihood(lambda x: pytest.importorskip("bambi").Model("y_2 ~ 1", x)))
    assert fit.params["Intercept"] == pytest.approx(own.fit(pr.Mean("y_2")).params.iloc[0], 1e-5)


def test_too_many_parameters_to_adjust_are_refused_before_any_sampling():
    def build(data):
        with pm.Model() as own:
            pm.Normal("y", pm.Normal("effects", shape=3001).sum(), observed=data["y_2"])
        return own

    with pytest.raises(pr.DataError, match=r"3,001 parameters.*adjust=False"):
        pr.AttritionModel(pr.simulate.continuous().draw(300, random_seed=1)).sample(
            pr.Likelihood(build)
        )
