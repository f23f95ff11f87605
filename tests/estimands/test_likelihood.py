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


def test_a_strong_prior_keeps_its_share():
    """A normal mean has a closed form: S (J + P) S, with S one over the posterior's precision."""

    def build(data):
        with pm.Model() as own:
            pm.Normal("y", pm.Normal("mean", 0, 0.04), 1, observed=data["y_2"])
        return own

    own = model(TWO[TWO["id"] < 2_000_100], density=TERMS)
    plain, idata = own.fit(pr.Mean("y_2")), own.sample(pr.Likelihood(build), **QUIET)
    n, prior = plain.attrs["stayers"], 0.04**-2
    draws = idata.posterior["mean"]
    assert draws.mean() == pytest.approx(plain.params.iloc[0] * n / (n + prior), abs=0.005)
    assert draws.std() == pytest.approx(
        np.sqrt(n**2 * plain.cov.iloc[0, 0] + prior) / (n + prior), rel=0.06
    )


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
    assert 0.95 < (after / before).min() < (after / before).max() < 1.5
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
        (lambda data: data["z_2"], "KeyError.*'y_1', 'y_2'"),
        (lambda data: None, "returned NoneType"),
        (observing(lambda m, x: None), "needs an observed variable"),
        (observing(lambda m, x: pm.Normal("y", m, observed=x["y_2"][:9])), "of shape .9,."),
        (observing(lambda m, x: pm.Normal("y", m, observed=x.T.to_numpy())), "of shape .2, "),
        (observing(lambda m, x: pm.Normal("y", m, observed=x["y_2"].mean())), "of shape"),
        (observing(lambda m, x: pm.Normal("y", m, observed=np.sort(x["y_2"]))), "do not follow"),
        (observing(lambda m, x: pm.Poisson("y", m**2, observed=x["y_2"].round())), "impossible"),
        (
            observing(lambda m, x: pm.Normal("y", pm.Normal("u", m, shape=len(x)), observed=x.y_2)),
            "a parameter for each stayer",
        ),
        (
            observing(
                lambda m, x: [
                    pm.Normal("y", m, observed=x["y_2"]),
                    pm.Potential("more", -((x["y_1"].to_numpy() - m) ** 2).sum()),
                ]
            ),
            "cannot be weighted",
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


@pytest.mark.slow
@pytest.mark.other_stack
def test_pointwise_groups_follow_the_adjusted_draws():
    def build(data):
        with pm.Model() as own:
            pm.Normal("y", pm.Normal("mean", initval=0.5), observed=data["y_2"])
        return own

    options = {"log_likelihood": True, "posterior_predictive": True, "draws": 50, **QUIET}
    idata = model(TWO, density=TERMS).sample(pr.Likelihood(build), **options)
    errors = idata.posterior["mean"] - idata.observed_data["y"]
    assert_allclose(idata.log_likelihood["y"], -(errors**2 + np.log(2 * np.pi)) / 2)
    noise = idata.posterior_predictive["y"] - idata.posterior["mean"]
    assert noise.std() == pytest.approx(1, abs=0.02)


def test_too_many_parameters_to_adjust_are_refused_before_any_sampling():
    def build(data):
        with pm.Model() as own:
            pm.Normal("y", pm.Normal("effects", shape=3001).sum(), observed=data["y_2"])
        return own

    with pytest.raises(pr.DataError, match=r"3,001 parameters.*adjust=False"):
        pr.AttritionModel(pr.simulate.continuous().draw(300, random_seed=1)).sample(
            pr.Likelihood(build)
        )
