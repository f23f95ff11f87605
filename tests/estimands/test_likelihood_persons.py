"""Effects of persons, against the same models integrated by hand, and against lme4."""

import shutil
import subprocess
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking import thresholds
from pymc_raking.errors import collecting_warnings
from tests.contract import QUIET
from tests.designs import DESIGNS, TERMS, TWO
from tests.helpers import assert_same_fit, model
from tests.many_waves import long_panel
from tests.person_models import CASES, panel_of
from tests.validation.own_models import beside_lme4

SLOW_DESIGNS = [pytest.param(x, marks=pytest.mark.slow) for x in ("imputed", "three waves")]
LINEARIZED = {"variance": "linearized", "check": False}


def shared():
    return pm.Normal("level"), pm.Normal("rise"), pm.HalfNormal("sd"), pm.HalfNormal("sigma")


def intercepts(data, centred=False):
    person, ids = pd.factorize(data["id"])
    with pm.Model(coords={"id": ids}) as own:
        level, rise, sd, sigma = shared()
        if centred:
            effect = pm.Normal("effect", level, sd, dims="id")
        else:
            effect = pm.Deterministic("effect", level + sd * pm.Normal("z", dims="id"), dims="id")
        pm.Normal("y", effect[person] + rise * data["wave"].to_numpy(), sigma, observed=data["y"])
    return own


def marginal(data):
    y = data.filter(like="y_").to_numpy()
    with pm.Model() as own:
        (level, rise, sd, sigma), waves = shared(), y.shape[1]
        cov = sd**2 + sigma**2 * np.eye(waves)
        pm.MvNormal("y", level + rise * np.arange(1, waves + 1), cov, observed=y)
    return own


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clusters in strata", "jackknife", *SLOW_DESIGNS])
def test_a_random_intercept_is_the_marginal_model_in_any_design(design):
    data, options = DESIGNS[design]
    own = model(data, weight="w", density=TERMS, **options)
    target = pr.Likelihood(partial(intercepts, centred=design == "jackknife"), long=True)
    with collecting_warnings():
        fit, idata = own.fit(target, **LINEARIZED), own.sample(target, draws=300, **QUIET)
        assert_same_fit(fit, own.fit(pr.Likelihood(marginal), **LINEARIZED), rtol=1e-4)
    table = pr.compare(fit, idata)
    assert_allclose(table["sd_ratio"], 1, atol=0.17)
    assert (abs(table["posterior_mean"] - fit.params) < 0.3 * fit.std_errors).all()


def chain_parameters():
    first, move = pm.Uniform("first"), pm.Uniform("move", shape=2, initval=[0.3, 0.7])
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
    return first, move, pm.Normal("mean", shape=2, **ordered)


def hidden_chain(data):
    with pm.Model() as own:
        chance, move, mean = chain_parameters()
        for wave in (1, 2):
            state = pm.Bernoulli(f"state_{wave}", chance, shape=len(data))
            pm.Normal(f"y_{wave}", mean[state], 0.5, observed=data[f"y_{wave}"])
            chance = move[state]
    return own


def summed_chain(data):
    with pm.Model() as own:
        first, move, mean = chain_parameters()
        paths = list(product((0, 1), repeat=2))
        shares = [abs(1 - j - first) * abs(1 - k - move[j]) for j, k in paths]
        parts = [pm.MvNormal.dist(mean[list(x)], 0.25 * np.eye(2)) for x in paths]
        pm.Mixture("y", pt.stack(shares), parts, observed=data[["y_1", "y_2"]])
    return own


def frailty(data):
    """A gamma effect, which PyMC samples on the scale of logs, on a subset of the people."""
    counts = (3 * data.loc[data["y_1"] > -0.5, "y_2"] ** 2).round()
    with pm.Model() as own:
        shape, mean = pm.HalfNormal("shape", 3), pm.HalfNormal("mean", 5)
        pm.Poisson("y", pm.Gamma("rate", shape, shape / mean, shape=len(counts)), observed=counts)
    return own


def negative_binomial(data):
    counts = (3 * data.loc[data["y_1"] > -0.5, "y_2"] ** 2).round()
    with pm.Model() as own:
        shape, mean = pm.HalfNormal("shape", 3), pm.HalfNormal("mean", 5)
        pm.NegativeBinomial("y", mean, shape, observed=counts)
    return own


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("builds", [(hidden_chain, summed_chain), (frailty, negative_binomial)])
def test_other_effects_are_their_sums_and_integrals(builds):
    own = model(TWO, weight="w", density=TERMS)
    found, right = (own.fit(pr.Likelihood(x), **LINEARIZED) for x in builds)
    assert_allclose((found.params - right.params) / right.std_errors, 0, atol=0.05)
    assert_allclose(found.std_errors, right.std_errors, rtol=0.02)


@cache
def small():
    return model(long_panel(2, 250, 200), density=TERMS)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_persons_own_effects_are_their_best_linear_predictions(capsys):
    options = {"posterior_predictive": True, "log_likelihood": True, "check": False}
    target = pr.Likelihood(intercepts, long=True)
    idata = small().sample(target, draws=200, chains=1, random_seed=1, **options)
    assert "Drawing the persons' effects" in capsys.readouterr().err
    draws = idata.posterior.isel(chain=0)
    level, rise, sd, sigma = (draws[x].values[:, None] for x in ("level", "rise", "sd", "sigma"))
    answers = idata.observed_data["y"].values.reshape(-1, 2).mean(axis=1)
    variance = 1 / (sd**-2 + 2 * sigma**-2)
    best = level + 2 * variance / sigma**2 * (answers - level - 1.5 * rise)
    errors = (draws["effect"].values - best) / np.sqrt(variance)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.02)
    assert idata.log_likelihood["y"].sizes["stayer"] == len(answers)
    assert list(pr.compare(idata).index) == ["level", "rise", "sd", "sigma"]


@pytest.mark.study
def test_where_no_surrogate_serves_the_integrals_are_sampled(monkeypatch):
    monkeypatch.setattr(thresholds, "SURROGATE_IS_EXACT", 2)
    monkeypatch.setattr(thresholds, "SURROGATE_EFFICIENCY", 2)
    target = pr.Likelihood(intercepts, long=True)
    idata = small().sample(target, draws=120, tune=60, chains=1, **QUIET)
    table = pr.compare(small().fit(target, check=False), idata)
    assert_allclose(table["sd_ratio"], 1, atol=0.25)
    assert (abs(table["posterior_mean"] - table["estimate"]) < 0.4 * table["std_error"]).all()


@pytest.mark.slow
@pytest.mark.other_stack
def test_bambi_has_persons_beside_regions():
    bambi = pytest.importorskip("bambi")
    own = model(TWO.eval("region = psu % 12"), invariant="region", discrete="region", density=TERMS)

    def target(formula):
        return pr.Likelihood(lambda data: bambi.Model(f"y ~ wave + {formula}", data), long=True)

    alone, right = (own.fit(x, **LINEARIZED) for x in (target("(1 | id)"), pr.Likelihood(marginal)))
    names = ["Intercept", "wave", "1|id_sigma", "sigma"]
    assert_allclose(alone.params[names], right.params, rtol=1e-4)
    options = {"draws": 300, "tune": 300, "chains": 1, **QUIET}
    table = pr.compare(own.sample(target("(1 | id) + (1 | region)"), **options))
    errors = (table.loc[names, "posterior_mean"] - alone.params[names]) / alone.std_errors[names]
    assert_allclose(errors, 0, atol=0.4)
    assert table.loc["1|region_sigma", "posterior_lower"] < 0.03


@pytest.mark.slow
def test_without_attrition_the_estimates_are_lme4s():
    command = ["Rscript", "-e", "library(lme4)"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("R with lme4 is not installed")
    assert_allclose(beside_lme4()["gap"], 0, atol=0.1)


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("case", ["item response", "latent classes"])
def test_measurement_models_find_the_truth_under_nonignorable_attrition(case):
    people, target, truth = CASES[case]
    fit = pr.AttritionModel(panel_of(people, 1500, 1500, 1)).fit(target)
    assert_allclose(((fit.params - pd.Series(truth)) / fit.std_errors).values, 0, atol=3)


@pytest.mark.slow
def test_wide_priors_do_not_lead_the_search_to_a_correlation_of_one():
    people, target, truth = CASES["linear with random slopes"]
    panel = panel_of(people, 1000, 700, np.random.default_rng([2026, 37, 1]))
    fit = pr.AttritionModel(panel).fit(target)
    assert_allclose(((fit.params - pd.Series(truth)) / fit.std_errors).values, 0, atol=3)


@pytest.mark.slow
def test_an_inaccurate_integral_says_so():
    def build(data):
        """Each answer puts a kink in the density of its person's effect."""
        with pm.Model() as own:
            effect = pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("sd"), shape=(len(data), 1))
            pm.Laplace("y", effect, 0.3, observed=data[["y_1", "y_2"]])
        return own

    # The integral's own bumps can pass for a limit too, depending on the machine's rounding.
    with collecting_warnings() as told:
        small().fit(pr.Likelihood(build), check=False)
    assert "integral over the persons' effects is not accurate" in told[0]


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (lambda n: pm.Normal("u", shape=(n, 5)).sum(axis=1), "5 continuous .* limits are 4"),
        (lambda n: pm.Bernoulli("u", 0.5, shape=(n, 10)).sum(axis=1), "1,024 combinations.* 729"),
        (lambda n: pm.ZeroSumNormal("u", shape=n), "'u' .* tied to other stayers'"),
        (lambda n: (u := pm.Normal("u", shape=n)) - u.mean(), "'u' .* tied to other stayers'"),
        (lambda n: pm.Poisson("u", 1, shape=n), "'u' is discrete, with values outside"),
        (lambda n: pm.Bernoulli("u", 0.5), "'u' is discrete, and is no effect of single"),
    ],
)
def test_effects_that_cannot_be_integrated_are_refused(effect, message):
    def build(data):
        with pm.Model() as own:
            pm.Normal("y", pm.Normal("mean") + effect(len(data)), observed=data["y_2"])
        return own

    with pytest.raises(pr.DataError, match=message):
        small().fit(pr.Likelihood(build))
