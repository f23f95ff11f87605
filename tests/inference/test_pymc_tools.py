"""PyMC's and ArviZ's own tools, on our models and our results."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.survey.sources import Stayers
from tests.densities.models import two_classes
from tests.helpers import COV, draws_of, gaussian_data, model, samples, survey

QUIET = {"random_seed": 1, "progressbar": False}
DRAWS = ("chain", "draw")
pytestmark = pytest.mark.filterwarnings("ignore:The effect of Potentials", "ignore:`find_MAP` will")


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def scores(n=600):
    return gaussian_data(0.6, n).assign(y=lambda x: 100 + 15 * x["y"], w=lambda x: 1 + x["id"] % 3)


def check_every_tool(joint):
    data, close = scores(), {"rtol": 1e-4}
    own, (_, fresh, stayers) = model(data), samples(data)
    built = own.to_pymc(pr.Mean("y_2")) if joint else own.density_model()
    idata = own.sample(pr.Mean("y_2"), draws=200, chains=1, **QUIET, check=False)
    assert built.named_vars_to_dims["wave2_y_2"] == ("wave2_unit",)

    prior = pm.sample_prior_predictive(100, model=built, random_seed=1)
    drawn = prior["prior_predictive"]["wave2_y_2"].values
    assert_allclose(prior["observed_data"]["wave2_y_2"], fresh["y"], **close)
    assert np.isfinite(drawn).all()
    assert 1 < np.subtract(*np.quantile(drawn, [0.84, 0.16])) / 2 / fresh["y"].std() < 3

    predicted = pm.sample_posterior_predictive(idata, built, **QUIET)["posterior_predictive"]
    assert float(predicted["wave2_y_2"].mean()) == pytest.approx(fresh["y"].mean(), abs=0.5)
    first = (
        stayers["y_1"].to_numpy() + 0 * predicted["stayers_y_2"]
        if joint
        else predicted["stayers_y_1"]
    )
    correlation = float(xr.corr(first, predicted["stayers_y_2"]))
    assert correlation == pytest.approx(stayers["y_1"].corr(stayers["y_2"]), abs=0.02)

    options = {"model": built, "extend_inferencedata": False, "progressbar": False}
    mean, variance = (
        idata["posterior"][f"wave2_y_2_{x}_unscaled"].values[0] for x in ("coef", "variance")
    )
    expected = stats.norm(mean, np.sqrt(variance)[:, None]).logpdf(fresh["y"])
    assert_allclose(pm.compute_log_likelihood(idata, **options)["wave2_y_2"][0], expected, **close)
    expected = stats.invgamma(1.5, scale=2).logpdf(idata["posterior"]["wave2_y_2_variance"])
    found = pm.stats.compute_log_prior(idata, **options)["wave2_y_2_variance"]
    assert_allclose(found, expected, atol=1e-4)

    best = pm.find_MAP(model=built.copy(), progressbar=False)
    assert best["wave2_y_2_coef_unscaled"] == pytest.approx([fresh["y"].mean()], abs=0.02)
    assert not joint or best["theta"] == pytest.approx([fresh["y"].mean()], abs=0.02)
    for change in (pm.do, pm.observe):
        changed = change(built, {"wave2_y_2_coef": np.ones(1, pytensor.config.floatX)})
        best = pm.find_MAP(model=changed, progressbar=False)
        one_sd_up = fresh["y"].mean() + fresh["y"].std(ddof=0)
        assert best["theta" if joint else "wave2_y_2_coef_unscaled"] == pytest.approx(
            [one_sd_up], 1e-3
        )
    if joint:  # theta is right wherever the model says that its grid holds the densities
        held = prior["prior"]["mass_off_grid"].values[0] < 1e-4
        theta, mean = (prior["prior"][x].values[0] for x in ("theta", "wave2_y_2_coef_unscaled"))
        assert 0.3 < held.mean() < 1
        assert_allclose(theta[held], mean[held], atol=0.05)
    assert "wave2_y_2_variance -> wave2_y_2" in pm.model_to_graphviz(built).source


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.both_stacks
def test_every_tool_gives_the_right_answer(joint, precision, uncompiled):
    with pytensor.config.change_flags(floatX=precision):
        check_every_tool(joint)


def test_weights_count(uncompiled):
    data = scores(300)
    data["y"] += 5 * data["w"]
    best = pm.find_MAP(
        model=model(data, weight="w").density_model("wave2").copy(), progressbar=False
    )
    fresh = samples(data)[1]
    expected = np.average(fresh["y"], weights=fresh["w"])
    assert best["wave2_y_2_coef_unscaled"] == pytest.approx([expected], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "options",
    [
        {"variables": ["c", "d"], "invariant": "g"},
        {"variables": ["c", "y"], "density": pr.Chain(formulas={"y_2": "I(y_1 ** 2) + y_1 * c_2"})},
        {"density": pr.GaussianMixture(2)},
    ],
    ids=["tables", "chain", "mixture"],
)
@pytest.mark.both_stacks
def test_predictive_draws_and_likelihoods_equal_the_shortcuts(options, precision, uncompiled):
    own = model(survey(600) if "variables" in options else two_classes(900)[0], **options)
    factors = own._correction.densities.by_source[Stayers(2)]
    values, rng = (
        own._up_to(2).imputations[0].units.sources[Stayers(2)].values,
        np.random.default_rng(0),
    )
    named, logs, simulated = {}, {}, {name: np.tile(x, 100) for name, x in values.items()}
    for factor in factors:
        for name, x in factor.to_named(np.tile(factor.estimate, (100, 1))).items():
            named[name] = (*DRAWS, *factor.dims[name]), x[None]
        logs |= factor.log_densities(factor.estimate[None], values)
        simulated |= (
            factor.simulate(factor.estimate, simulated, rng) if factor.responses[0].wave else {}
        )
    coords = {k: x for own in factors for dims in own.dims.values() for k, x in dims.items()}
    posterior = xr.Dataset(named, {"chain": [0], "draw": range(100), **coords})
    idata = inference_data({"posterior": posterior}, {})
    with pytensor.config.change_flags(floatX=precision):
        built = own.density_model("stayers")
        found = pm.compute_log_likelihood(
            idata, model=built, extend_inferencedata=False, progressbar=False
        )
        predicted = pm.sample_posterior_predictive(idata, built, **QUIET)["posterior_predictive"]
        prior = pm.sample_prior_predictive(50, model=built, random_seed=1)["prior_predictive"]
    for name, expected in logs.items():
        assert_allclose(found[f"stayers_{name}"][0, 0], expected[0], atol=1e-4)
        assert np.isfinite(prior[f"stayers_{name}"]).all()
    names = [name for name in logs if name != "g"]
    theirs = np.array([predicted[f"stayers_{name}"].values.ravel() for name in names])
    ours = np.array([simulated[name] for name in names])
    assert_allclose(np.corrcoef(theirs), np.corrcoef(ours), atol=0.03)
    assert_allclose(theirs.mean(axis=1), ours.mean(axis=1), atol=0.05)


def test_loo_pit_finds_the_family_that_fits():
    data = gaussian_data(0.5, 1500).assign(y=lambda x: np.exp(x["y"]))
    options = {"log_likelihood": True, "posterior_predictive": True, "check": False, **QUIET}

    def p_value(family):
        idata = model(data, density=family).sample(COV, draws=200, chains=2, **options)
        logs = idata["log_likelihood"]
        assert_allclose(logs["stayers"], logs["stayers_y_1"] + logs["stayers_y_2"])
        if az.__version__.startswith("0."):
            return stats.kstest(az.loo_pit(idata, y="wave2_y_2"), "uniform").pvalue
        return stats.kstest(
            az.loo_pit(idata, var_names=["wave2_y_2"])["wave2_y_2"], "uniform"
        ).pvalue

    assert p_value(pr.Chain(log="y")) > 0.05
    with np.errstate(all="ignore"):
        assert p_value(pr.Gaussian()) < 1e-6


def clustered():
    data = survey(600)
    return data.assign(y=data["y"] + np.sin(3 * data["psu"]))


def test_pointwise_groups_belong_to_the_adjusted_draws():
    own, fresh = model(clustered(), cluster="psu"), samples(clustered())[1]["y"]
    options = {"log_likelihood": True, "posterior_predictive": True, "draws": 300, "chains": 1}
    options |= {"check": False, **QUIET}
    adjusted, raw = own.sample(COV, **options), own.sample(COV, adjust=False, **options)
    for idata in (adjusted, own.push(raw, COV, progressbar=False)):
        mean, variance = (
            idata["posterior"][f"wave2_y_2_{x}_unscaled"].values[0] for x in ("coef", "variance")
        )
        assert mean.std() > 1.3 * raw["posterior"]["wave2_y_2_coef_unscaled"].std()
        expected = stats.norm(mean, np.sqrt(variance)[:, None]).logpdf(fresh)
        assert_allclose(idata["log_likelihood"]["wave2"][0], expected)
        predicted = idata["posterior_predictive"]["wave2_y_2"][0].mean("wave2_unit")
        assert np.polyfit(mean.ravel(), predicted, 1)[0] == pytest.approx(1, abs=0.1)


def with_deterministics(data):
    with pm.Model() as built:
        mean, sd = pm.Normal("mean", pm.Normal("hyper"), 5), pm.HalfNormal("sd", 3)
        pm.Deterministic("shrunk", mean - built["hyper"])
        pm.Deterministic("residual", (pm.Normal("y", mean, sd, observed=data["y"]) - mean) / sd)
    return built


@pytest.mark.slow
@pytest.mark.both_stacks
def test_push_keeps_its_groups_and_brings_them_along(uncompiled):
    own = model(clustered(), cluster="psu", density={"wave2": pr.Custom(with_deterministics)})
    plain = model(clustered()).sample(COV, draws=200, chains=1, check=False, **QUIET)
    posterior, fresh = groups_of(plain)["posterior"], samples(clustered())[1]["y"].to_numpy()
    mean, hyper = posterior["theta"][..., 0].drop_vars("parameter"), posterior["wave1_y_1_variance"]
    mean = fresh.mean() + 0.1 * (mean - mean.mean()) / mean.std()
    mine = {"mean": mean, "hyper": hyper, "sd": np.sqrt(posterior["wave2_y_2_variance_unscaled"])}
    mine |= {
        "shrunk": mean - hyper,
        "residual": (xr.DataArray(fresh, dims="row") - mean) / mine["sd"],
    }
    posterior = posterior.drop_vars([x for x in posterior if x.startswith("wave2")])
    posterior = posterior.assign({f"wave2::{x}": y for x, y in mine.items()} | {"extra": 2 * mean})
    idata, built = inference_data({"posterior": posterior}, {}), own.density_model()
    thinned = inference_data({"posterior": posterior.isel(draw=slice(0, None, 4))}, {})
    options = {"model": built, "extend_inferencedata": False, "progressbar": False}

    def derived(draws):
        return {
            "log_likelihood": pm.compute_log_likelihood(draws, **options),
            "log_prior": pm.stats.compute_log_prior(draws, **options),
        }

    given = groups_of(pm.sample_prior_predictive(10, model=built, random_seed=1))
    given |= groups_of(pm.sample_posterior_predictive(thinned, built, **QUIET))
    given |= {"posterior": posterior, "warmup_posterior": posterior.isel(draw=[0])} | derived(idata)
    assert set(groups_of(inference_data(given, {}))) == set(given)
    as_given = groups_of(own.push(inference_data(given, {}), COV, adjust=False, progressbar=False))
    for name in set(given) - {"posterior"}:
        assert as_given[name].equals(given[name])

    pushed = own.push(inference_data(given, {}), COV, progressbar=False)
    after = groups_of(pushed)
    new = {name: after["posterior"][f"wave2::{name}"] for name in mine}
    assert new["mean"].std() > 1.3 * mean.std()
    assert_allclose(new["shrunk"], new["mean"] - hyper)
    assert_allclose(new["residual"][..., 0], (fresh[0] - new["mean"]) / new["sd"])
    for name, expected in derived(pushed).items():
        xr.testing.assert_allclose(after[name], expected)
    predicted = after["posterior_predictive"]["wave2::y"][0]
    assert np.corrcoef(predicted.mean(predicted.dims[1]), new["mean"][0, ::4])[0, 1] > 0.6
    assert after["prior"].equals(given["prior"])
    assert list(after["unadjusted_posterior"]) == ["extra"]
    assert "unadjusted_posterior" in after["posterior"].attrs["notes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [pytest.param("pymc", marks=pytest.mark.study), "nutpie", "numpyro"]
)
def test_nuts_through_an_implicit_root(sampler):
    pytest.importorskip(sampler)
    own = model(survey(600), "d")
    target = pr.Regression("d_2 ~ d_1", family="logistic")
    workers = {"cores": 2, "mp_ctx": "spawn"} if sampler == "pymc" else {"cores": 1}
    with own.to_pymc(target) as joint:
        pm.Potential("belief", pm.logp(pm.Normal.dist(1, 0.2), joint["theta"][1]))
        idata = pm.sample(200, tune=150, chains=2, nuts_sampler=sampler, **workers, **QUIET)
    exact = draws_of(own.sample(target, draws=1000, **QUIET))[:, 1]
    expected = np.average(exact, weights=stats.norm(1, 0.2).pdf(exact))
    assert abs(exact.mean() - expected) > 0.1
    assert draws_of(idata)[:, 1].mean() == pytest.approx(expected, abs=0.045)
