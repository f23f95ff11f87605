from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_raking as pr
from pymc_raking.graphs.compat import groups_of, inference_data
from tests.densities.models import hierarchical, two_classes
from tests.helpers import COV, draws_of, from_counts, gaussian_data, model, samples, survey
from tests.validation import calibration

QUIET = {"random_seed": 1, "progressbar": False}
NUTS = {"chains": 2, "cores": 1, "draws": 500, **QUIET}


def test_a_share_has_its_beta_posterior():
    data = from_counts([[60, 20], [20, 60]], [9, 9], [50, 12], labels=[0, 1])
    with pytest.warns(pr.RakingWarning, match="No attrition can explain it"):
        draws = draws_of(model(data).sample(pr.Mean("y_2"), **QUIET)).ravel()
    assert stats.kstest(draws, stats.beta(12.5, 50.5).cdf).pvalue > 0.01


def test_a_mean_has_its_student_posterior():
    data = gaussian_data(0.5, n=200)
    fresh = samples(data)[1]["y"]
    draws = draws_of(model(data).sample(pr.Mean("y_2"), **QUIET)).ravel()
    assert (
        stats.kstest(draws, stats.t(80, fresh.mean(), fresh.std(ddof=0) / np.sqrt(80)).cdf).pvalue
        > 0.01
    )


def test_result_is_what_pymc_returns_and_is_reproducible():
    own = model(survey(), ["c", "d"], invariant="g")
    idata = own.sample(pr.Transition("c"), draws=50, chains=3, check=False, **QUIET)
    assert type(idata) is type(az.from_dict({"posterior": {"x": np.zeros((1, 4))}}))
    assert idata.posterior["theta"].dims == ("chain", "draw", "parameter")
    assert idata.posterior["theta"].shape == (3, 50, 9)
    assert set(idata.posterior.data_vars) - {"theta"} <= set(own.density_model().named_vars)
    assert len(az.summary(idata, var_names=["theta"])) == 9
    assert_array_equal(
        draws_of(idata),
        draws_of(own.sample(pr.Transition("c"), draws=50, chains=3, check=False, **QUIET)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("assumption", ["an", "mar", "hw", "mcar"])
def test_posterior_is_near_the_plug_in_under_a_design(assumption):
    data = survey(4000)
    data["y"] += 0.1 * np.sin(data["psu"] * data["wave"])
    own = model(
        data,
        invariant=["g", "age"],
        weight="w",
        cluster="psu",
        stratum="stratum",
        assumption=assumption,
    )
    target = [pr.Mean("y_2"), pr.RandomEffects("y ~ age")]
    table = pr.compare(own.fit(target), own.sample(target, **QUIET))
    assert_allclose(table["sd_ratio"], 1, atol=0.06)
    assert (abs(table["posterior_mean"] - table["estimate"]) < 0.25 * table["std_error"]).all()


def test_numerical_roots_for_every_draw():
    own = model(gaussian_data(0.5), density=pr.Gaussian())
    target = [pr.Quantile("y_2", 0.5), pr.Mean("y_2")]
    with pytest.warns(pr.RakingWarning, match="fixes these contrasts"):
        median, mean = draws_of(own.sample(target, draws=50, **QUIET)).T
    assert_allclose(median, mean, atol=0.02 * mean.std())


def test_adjustment_follows_the_design_and_is_not_repeated():
    panel, target = pr.simulate.clustered(30).draw(6000, random_seed=1), pr.Mean("y_2 - y_1")
    own = pr.AttritionModel(panel)
    error = own.fit(target).std_errors.iloc[0]
    raw, adjusted = (own.sample(target, adjust=x, **QUIET) for x in (False, None))
    assert draws_of(raw).std() < 0.7 * error
    assert draws_of(adjusted).std() == pytest.approx(error, rel=0.05)
    for idata in (raw, adjusted):
        assert_allclose(
            draws_of(own.push(idata, target, progressbar=False)), draws_of(adjusted), atol=1e-8
        )


@pytest.mark.slow
@pytest.mark.other_stack
def test_adjustment_does_not_depend_on_how_a_hierarchy_is_written():
    data, rng = survey(), np.random.default_rng(0)
    options = {"invariant": "stratum", "discrete": "stratum", "weight": "w", "cluster": "psu"}
    target, shape = pr.Mean("y_2", by="stratum"), (1, 200)
    plain = model(data, **options)
    posterior = groups_of(plain.sample(target, draws=200, chains=1, adjust=False, **QUIET))
    means = posterior["posterior"]["theta"].values
    mu, tau = rng.normal(1, 0.5, (*shape, 1)), rng.lognormal(-1, 1, (*shape, 1))
    scalars = {"mu": mu[..., 0], "tau": tau[..., 0], "sigma": rng.normal(1.45, 0.04, shape)}
    draws = posterior["posterior"].assign(
        {f"wave2::{name}": (("chain", "draw"), x) for name, x in scalars.items()}
        | {
            "wave2::means": (("chain", "draw", "group"), means),
            "wave2::z": (("chain", "draw", "group"), (means - mu) / tau),
        }
    )
    centred, non_centred = (
        draws_of(
            model(
                data, density={"wave2": pr.Custom(partial(hierarchical, centred=x))}, **options
            ).push(inference_data({"posterior": draws}, {}), target, progressbar=False)
        )
        for x in (True, False)
    )
    assert_allclose(non_centred.std(axis=0), centred.std(axis=0), rtol=0.05)
    assert_allclose(non_centred.std(axis=0), plain.fit(target).std_errors, rtol=0.1)


def test_failed_draws_stay_as_nan_and_warn():
    own = model(gaussian_data(0.5, n=600))
    estimate = own.fit(pr.Mean("y_2")).params.iloc[0]
    target = pr.Moments(
        lambda z, t: z["y_2"] - estimate + 0.05 - t[0] ** 2, names="root", start=[1]
    )
    with pytest.warns(pr.RakingWarning, match=r"\d+ of 40 draws"):
        idata = own.sample(target, draws=20, chains=2, **QUIET)
    failed = np.isnan(draws_of(idata)).ravel()
    assert 0 < failed.sum() == idata.posterior.attrs["failed_draws"] < 40
    assert_array_equal(idata.sample_stats["failed"].values.ravel(), failed)
    with pytest.warns(pr.RakingWarning, match="without them"):
        assert np.isfinite(pr.compare(idata)).all(axis=None)


def test_diagnose_sees_chains_that_disagree():
    idata = model(survey()).sample(COV, **QUIET)
    assert pr.diagnose(idata)["ok"].all()
    groups = groups_of(idata)
    groups["posterior"]["theta"].values[0] += 1
    assert not pr.diagnose(inference_data(groups, {})).loc["R-hat", "ok"]


def test_loo_and_predictive_checks_choose_the_family():
    data = gaussian_data(0.5, n=800).assign(y=lambda x: np.exp(x["y"] / 2))
    options = {
        "log_likelihood": True,
        "posterior_predictive": True,
        "check": False,
        "draws": 100,
        **QUIET,
    }
    plain, logged = (
        model(data, density=x).sample(COV, **options) for x in (pr.Gaussian(), pr.Chain(log="y"))
    )
    fresh = samples(data)[1]["y"]
    expected = stats.lognorm(*stats.lognorm.fit(fresh, floc=0)).logpdf(fresh).sum()
    assert float(logged.log_likelihood["wave2"].sum("wave2_unit").mean()) == pytest.approx(
        expected - 1, abs=0.5
    )
    assert az.compare({"plain": plain, "logged": logged}, var_name="stayers").index[0] == "logged"
    assert (
        plain.posterior_predictive["wave2_y_2"].min()
        < 0
        < logged.posterior_predictive["wave2_y_2"].min()
    )
    assert_allclose(logged.observed_data["wave2_y_2"], fresh)


def test_compare_lays_assumptions_side_by_side():
    models = {name: model(survey(), assumption=name) for name in ("an", "mcar")}
    fits = [own.fit(COV) for own in models.values()]
    idata = models["an"].sample(COV, **QUIET)
    table = pr.compare(*fits, idata, prob=0.8)
    assert table["mcar"]["estimate"].equals(fits[1].params)
    assert_allclose(table["an"][["ci_lower", "ci_upper"]], fits[0].conf_int(0.8))
    assert_allclose(
        table["an"][["posterior_lower", "posterior_upper"]].iloc[0],
        np.quantile(draws_of(idata), [0.1, 0.9]),
    )
    assert list(pr.compare(fits[0], fits[0], mine=fits[1]).columns.unique(0)) == [
        "an",
        "an 2",
        "mine",
    ]
    with pytest.raises(pr.DataError, match="no parameter in common"):
        pr.compare(fits[0], models["an"].fit(pr.Mean("y_1")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "exact"}, "not conjugate"),
        ({"seed": 1}, "'seed' is no option"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pr.DataError, match=message):
        model(survey(), "d", invariant="age").sample(pr.Mean("d_2"), **options)


def assert_near_plug_in(own, target, idata, spread=0.15):
    table = pr.compare(own.fit(target, check=False), idata)
    assert_allclose(table["sd_ratio"], 1, atol=spread)
    assert (abs(table["posterior_mean"] - table["estimate"]) < 0.4 * table["std_error"]).all()


@pytest.mark.slow
def test_a_replaced_prior_is_used_and_survives_the_design_adjustment():
    family = pr.Gaussian(priors={"wave2_y_2_coef": pm.Normal.dist(3, 0.001)}, standardize=False)
    idata = model(survey(), density=family, weight="w", cluster="psu").sample(
        pr.Mean("y_2"), check=False, **NUTS
    )
    assert idata.posterior.attrs["sampler"] == "exact and nuts"
    assert draws_of(idata).mean() == pytest.approx(3, abs=0.002)
    assert draws_of(idata).std() == pytest.approx(0.001, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NUTS had:pymc_raking.errors.RakingWarning")  # a funnel
def test_custom_hierarchical_posterior_with_a_design():
    family = pr.Custom(lambda data: hierarchical(data, centred=False))
    own = model(
        survey(),
        density={"wave2": family},
        invariant="stratum",
        discrete="stratum",
        weight="w",
        cluster="psu",
    )
    target = pr.Mean("y_2", by="stratum")
    idata = own.sample(
        target,
        target_accept=0.9,
        log_likelihood=True,
        posterior_predictive=True,
        check=False,
        **NUTS,
    )
    assert "wave2::tau" in idata.posterior
    # Partial pooling draws the groups together.
    assert np.ptp(draws_of(idata).mean(axis=0)) < np.ptp(own.fit(target).params)
    assert_allclose(pr.compare(own.fit(target), idata)["sd_ratio"], 1, atol=0.2)
    assert float(idata.posterior_predictive["wave2_y_2"].std()) == pytest.approx(
        samples(survey())[1]["y"].std(), rel=0.05
    )


@pytest.mark.study
def test_mixture_posterior():
    own = model(two_classes(1200)[0], density=pr.GaussianMixture(2))
    assert_near_plug_in(own, COV, own.sample(COV, check=False, **NUTS))


@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
@pytest.mark.study
def test_a_potential_on_theta_through_the_ops_gradient(sampler):
    pytest.importorskip(sampler)
    own, target = (
        model(from_counts([[90, 30], [30, 90]], [20, 40], [110, 90])),
        pr.Mean("y_1 == y_2"),
    )
    with own.to_pymc(target) as joint:
        pm.Potential("belief", pm.logp(pm.Normal.dist(0.65, 0.03), joint["theta"][0]))
        idata = pm.sample(1000, tune=400, chains=2, cores=1, nuts_sampler=sampler, **QUIET)
    exact = draws_of(own.sample(target, draws=25_000, **QUIET)).ravel()
    expected = np.average(exact, weights=stats.norm(0.65, 0.03).pdf(exact))
    assert abs(exact.mean() - expected) > 0.03
    assert draws_of(idata).mean() == pytest.approx(expected, abs=0.003)
    assert_allclose(
        draws_of(own.push(idata, target, progressbar=False)), draws_of(idata), atol=1e-8
    )


@pytest.mark.parametrize("simulate", [calibration.discrete, calibration.continuous])
@pytest.mark.study
def test_simulation_based_calibration(simulate):
    assert stats.chisquare(calibration.rank_counts(simulate, 100)).pvalue > 0.01
