"""HMC against quadrature, closed forms and NUTS, and when it gives way."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_raking as pr
from pymc_raking.densities.draws import declare_all
from pymc_raking.densities.hmc import sample_nearly_normal
from pymc_raking.graphs import evaluate
from pymc_raking.graphs.evaluate import OverDraws, reused
from pymc_raking.survey.sources import Newcomers
from tests.densities.models import hierarchical, normal
from tests.helpers import COV, draws_of, gaussian_data, model, samples, survey

QUIET = {"random_seed": 1, "progressbar": False, "check": False}
LEVELS = np.array([0.005, 0.025, 0.25, 0.5, 0.75, 0.975, 0.995])
SHARE = pr.Mean("d_2")


def draw(log_posterior, start, count=32_000):
    return sample_nearly_normal(log_posterior, np.array(start), count, np.random.default_rng(0))


def assert_follows(draws, cdf):
    """Within four standard errors at each level, for a quarter of the draws' number."""
    errors = np.sqrt(LEVELS * (1 - LEVELS) * 4 / len(draws))
    assert (np.abs(cdf(np.quantile(draws, LEVELS)) - LEVELS) < 4 * errors).all()


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_skewed_and_correlated_in_any_units(unit):
    shapes, mixing = np.array([1.5, 4, 50]), np.array([[1, 3, 0], [0, 1, 0], [2, -5, 1]]) / unit

    def log_gammas(points):
        logs = points @ mixing
        return (shapes * logs - np.exp(logs)).sum(axis=1), (shapes - np.exp(logs)) @ mixing.T

    for logs, shape in zip((draw(log_gammas, [0.0] * 3).points @ mixing).T, shapes, strict=True):
        assert_follows(logs, stats.loggamma(shape).cdf)


def test_a_funnel_and_a_hard_edge_are_refused():
    def funnel(points):
        scale, x = points.T
        ratio = x * np.exp(-2 * scale)
        logp = -(scale**2) / 18 - scale - x * ratio / 2
        return logp, np.column_stack([-scale / 9 - 1 + x * ratio, -ratio])

    def truncated(points):
        return np.where(points[:, 0] > -1, -(points[:, 0] ** 2) / 2, -np.inf), -points

    assert draw(funnel, [0.0, 0.1], 4000) is None
    assert draw(truncated, [0.0], 4000) is None


def test_a_separated_logit_equals_quadrature():
    data = survey(120)
    data = data.assign(d=data["d"].where((data["id"] < 72), 1 * (data["age"] > 45)))
    own = model(data, "d", invariant="age", weight="w", density=pr.Chain())
    coef = own.sample(SHARE, draws=4000, adjust=False, **QUIET).posterior["wave2_d_2_coef"]
    fresh = samples(data)[1]
    weight = (fresh["w"] / fresh["w"].mean()).to_numpy()
    age = fresh["age"].to_numpy() - np.average(fresh["age"], weights=weight)
    age /= np.sqrt(np.average(age**2, weights=weight))
    axis = np.linspace(-8, 18, 260)
    a, b = np.meshgrid(axis, axis, indexing="ij")
    logits = (a[..., None] + b[..., None] * age) * (2 * fresh["d"].to_numpy() - 1)
    mass = special.softmax(special.log_expit(logits) @ weight - (a**2 + b**2) / (2 * 2.5**2))
    for draws, margin in zip(coef.values.reshape(-1, 2).T, (mass.sum(1), mass.sum(0)), strict=True):
        assert_follows(draws, lambda x, own=margin: np.interp(x, axis, own.cumsum() - own / 2))


@pytest.mark.parametrize("name", ["stayers_c_2", "wave2_d_2"])
def test_the_logits_shortcut_is_the_pymc_models_density(name):
    own = model(survey(400), ["d", "c"], invariant="age", weight="w", density=pr.Chain())
    correction = own._correction
    (factor,) = (x for x in correction.densities.for_posterior().all_factors if x.name == name)
    built = declare_all([factor], correction.survey, chained=False)[0]
    gammas = np.random.default_rng(0).normal(size=(2, len(factor.estimate)))
    function = OverDraws(built.value_vars, [], [built.logp()], gradients=len(built.value_vars))
    logp, gradient = function(*factor.to_named(gammas).values())
    value, slope = factor.log_posterior()(gammas)
    assert_allclose(np.diff(value), np.diff(logp))
    assert_allclose(slope, gradient.reshape(2, -1))


def test_the_same_seed_gives_the_same_draws_on_any_number_of_threads(monkeypatch):
    own = model(survey(600), "d", invariant="age", density=pr.Chain())
    first = own.sample(SHARE, draws=50, chains=3, **QUIET)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert_array_equal(
        draws_of(own.sample(SHARE, draws=50, chains=3, cores=1, **QUIET)), draws_of(first)
    )
    assert first.attrs["sampler"] == "exact and hmc"
    assert first.sample_stats["diverging"].shape == first.sample_stats["energy"].shape == (3, 50)


def test_one_draws_bad_parameter_leaves_the_others_alone():
    sd, y = pt.dscalar(), pt.dvector()
    function = OverDraws([sd], [y], [pm.logp(pm.Normal.dist(0, sd), y)])
    for _ in range(2):  # the first call alone is checked against a single draw
        (logp,) = function(np.array([1.0, -1, 2, 3]), np.array([0.5]))
        assert_allclose(
            logp[:, 0], np.nan_to_num(stats.norm(0, [1, -1, 2, 3]).logpdf(0.5), nan=-np.inf)
        )


def test_a_function_that_would_keep_much_data_alive_is_not_kept():
    def twice(rows):
        data = pytensor.shared(np.zeros(rows))
        return [reused([data], [data.sum()], "kept?", object) for _ in range(2)]

    assert [first is second for first, second in map(twice, (10, 200_000))] == [True, False]


def test_a_graph_is_reused_only_if_it_is_equal():
    def build(constant):
        x = pt.dvector()
        return OverDraws([x], [], [pt.exp(x) * np.array(constant)])

    first, same, other = build([1.0, 2]), build([1.0, 2]), build([2.0, 1])
    assert first._functions is same._functions
    assert_array_equal(other(np.zeros((3, 2)))[0], [[2, 1]] * 3)


def known_spread(data):
    with pm.Model(coords={"term": ["level"]}) as built:
        mu = pm.Normal("mu", 1, 0.1, dims="term")
        pm.Deterministic("twice", 2 * pt.stack([mu[0], mu[0]]))
        pm.Normal("y", mu[0], 1.2, observed=data["y"])
    return built


def assert_has_its_closed_form(idata, data):
    fresh = samples(data)[1]
    precision = 100 + len(fresh) / 1.44
    mean = (100 + len(fresh) * np.average(fresh["y"], weights=fresh["w"]) / 1.44) / precision
    mu = idata.posterior["wave2::mu"].sel(term="level").values
    assert_follows(mu.ravel(), stats.norm(mean, precision**-0.5).cdf)
    assert_allclose(idata.posterior["wave2::twice"].isel({"wave2::twice_dim_0": 1}), 2 * mu)


def test_a_custom_model_has_its_closed_form_in_each_sample():
    for size in (300, 400):
        data = survey(size, seed=size)
        own = model(data, density={"wave2": pr.Custom(known_spread)}, weight="w")
        idata = own.sample(COV, adjust=False, **QUIET)
        assert idata.attrs["sampler"] == "exact and hmc"
        assert_has_its_closed_form(idata, data)


def test_the_next_sample_builds_no_function_again():
    def sample(seed):
        own = model(gaussian_data(0.5, 400, seed=seed), density={"wave2": pr.Custom(normal)})
        own.sample(COV, draws=100, chains=1, **QUIET)
        return set(evaluate._kept)

    assert sample(1) == sample(2)


def test_a_constant_from_the_data_is_not_carried_to_the_next_sample():
    def centred(data):
        with pm.Model() as built:
            mean = float(data["y"].eval(mode="FAST_COMPILE").mean()) + pm.Normal("mu")
            pm.Normal("y", mean, pm.HalfNormal("sd"), observed=data["y"])
        return built

    for shift in (0, 1):
        data = gaussian_data(0.5, 400).assign(y=lambda x, shift=shift: x["y"] + shift)
        own = model(data, density={"wave2": pr.Custom(centred)})
        (factor,) = own._correction.densities.varying(Newcomers(2))
        assert factor.to_named(factor.estimate[None])["wave2::mu"] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_nuts_compiles_once_and_reads_each_samples_own_data(monkeypatch):
    compiled, compile_own = [], pm.Model.logp_dlogp_function

    def counted(*arguments, **options):
        compiled.append(arguments)
        return compile_own(*arguments, **options)

    monkeypatch.setattr(pm.Model, "logp_dlogp_function", counted)
    for size, cores in ((300, 1), (400, 2)):
        data = survey(size, seed=size)
        own = model(data, density={"wave2": pr.Custom(known_spread)}, weight="w")
        idata = own.sample(COV, adjust=False, chains=2, tune=200, cores=cores, **QUIET)
        assert idata.attrs["sampler"] == "exact and nuts"
        assert_has_its_closed_form(idata, data)
    assert len(compiled) == 1


@pytest.mark.study
def test_hmc_agrees_with_nuts():
    own = model(survey(300), "c", invariant="age", assumption="mcar", density=pr.Chain())
    quick, nuts = (
        own.sample(pr.Mean("c_2 == c_1"), chains=2, **options, **QUIET)
        for options in ({}, {"tune": 300, "cores": 1})
    )
    assert (quick.attrs["sampler"], nuts.attrs["sampler"]) == ("exact and hmc", "exact and nuts")
    for name in ("theta", "stayers_c_1_coef", "stayers_c_2_coef"):
        ours, theirs = (
            x.posterior[name].stack(all=("chain", "draw")).values for x in (quick, nuts)
        )
        assert (abs(ours.mean(-1) - theirs.mean(-1)) < 0.15 * theirs.std(-1)).all()
        assert_allclose(ours.std(-1), theirs.std(-1), rtol=0.1)
        assert az.ess(quick, var_names=[name])[name].min() > 500


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NUTS had:pymc_raking.errors.RakingWarning")
def test_a_funnel_falls_back_to_nuts():
    family = {"wave2": pr.Custom(lambda data: hierarchical(data, centred=True))}
    own = model(survey(300), density=family, invariant="stratum", discrete="stratum")
    idata = own.sample(pr.Mean("y_2"), draws=100, chains=1, **QUIET)
    assert idata.attrs["sampler"] == "exact and nuts"
    assert draws_of(idata).mean() == pytest.approx(samples(survey(300))[1]["y"].mean(), abs=0.1)
