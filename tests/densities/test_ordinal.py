"""`Ordinal`, which pools a sparse table towards a smooth one."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests import contract
from tests.helpers import assert_same_fit, draws_of, lose, model
from tests.many_waves import likert_people, long_panel

TARGET, QUIET = pr.Transition("y"), {"random_seed": 1, "progressbar": False}
WORDS = ["never", "rarely", "at times", "half", "often", "mostly", "always"]
DISTANCE = np.abs(np.subtract.outer(range(7), range(7)))
TRUTH = softmax(
    0.7 * (DISTANCE == 0) - 0.8 * DISTANCE + 0.3 * np.sin(np.arange(49)).reshape(7, 7), 1
)


def scale(n, seed=0):
    rng = np.random.default_rng(seed)
    first = rng.integers(7, size=n)
    second = (rng.random((n, 1)) > TRUTH.cumsum(axis=1)[first]).sum(axis=1)
    people = {
        "y_1": first,
        "y_2": second,
        "g": rng.integers(2, size=n),
        "psu": rng.integers(40, size=n),
    }
    return lose(people, 0.55 + 0.05 * second, ["y"], seed)


def ordinal(data, density=None, **options):
    return model(data, discrete="y", density=density or pr.Ordinal(), **options)


def test_a_sparse_table_is_estimated_better_and_covered():
    errors, covered = [], []
    for seed in range(25):
        fits = [
            ordinal(scale(600, seed), x).fit(TARGET, check=False) for x in (None, pr.Categorical())
        ]
        errors.append([np.mean((x.params - TRUTH.ravel()) ** 2) for x in fits])
        lower, upper = fits[0].conf_int().to_numpy().T
        covered.append((lower <= TRUTH.ravel()) & (TRUTH.ravel() <= upper))
    pooled, free = np.sqrt(np.mean(errors, axis=0))
    assert pooled < 0.8 * free
    assert np.mean(covered) > 0.92


def test_a_large_sample_gets_the_free_table():
    pooled, free = (ordinal(scale(400_000), x).fit(TARGET) for x in (None, pr.Categorical()))
    assert (abs(pooled.params - free.params) < 0.3 * free.std_errors).all()
    assert_allclose(pooled.std_errors, free.std_errors, rtol=0.03)


def test_the_sampled_density_is_the_dirichlet_multinomial():
    factor = ordinal(scale(600))._correction.densities.seed[0]
    counts = factor._counts.round().astype(int)

    def expected(sampled):
        def natural(x):
            return factor._unfunnelled.natural(np.atleast_2d(x))

        point = natural(sampled)[0]
        stretch = np.linalg.slogdet((natural(sampled + np.eye(11)) - point)[:10, :10])[1]
        column, (same, linear, square) = point[:7], point[7:10]
        logs = column + same * (DISTANCE == 0) + linear * DISTANCE / 3 + square * DISTANCE**2 / 9
        rows = stats.dirichlet_multinomial(np.exp(point[-1]) * softmax(logs, 1), counts.sum(axis=1))
        prior = stats.norm.logpdf(point, [0] * 10 + [np.log(40)], [3] * 10 + [1.5])
        return rows.logpmf(counts).sum() + prior.sum() + stretch

    points = np.random.default_rng(0).normal(size=(3, 11))
    values, gradients = factor.log_posterior()(points)
    assert_allclose(np.diff(values), np.diff([expected(x) for x in points]))
    slopes = [(expected(points[0] + x) - expected(points[0] - x)) / 2e-5 for x in 1e-5 * np.eye(11)]
    assert_allclose(gradients[0], slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"invariant": "g"}, {"cluster": "psu"}, {"link": "logit", "assumption": "mar"}]
)
def test_the_posterior_and_the_plug_in_agree(options, tmp_path):
    own = ordinal(scale(1500), **options)
    with collecting_warnings() as told:
        fit, idata = own.fit(TARGET), own.sample(TARGET, draws=300, **QUIET)
    assert not told
    table = pr.compare(fit, idata)
    assert (abs(table["posterior_mean"] - fit.params) < 0.5 * fit.std_errors).all()
    assert table["sd_ratio"].median() == pytest.approx(1, abs=0.1)
    assert idata.posterior["stayers_y_2_concentration"].min() > 0
    assert_allclose(draws_of(own.push(idata, TARGET, progressbar=False)), draws_of(idata))
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(pr.load(tmp_path / "fit.nc"), fit)
    assert np.isfinite(fit.weights).all()


@pytest.mark.slow
@pytest.mark.study
def test_nuts_on_the_pymc_model_finds_the_same_posterior():
    own = ordinal(scale(2000))
    quick, nuts = (
        own.sample(TARGET, draws=400, chains=2, check=False, **x, **QUIET)
        for x in ({}, {"sampler": "nuts", "target_accept": 0.99})
    )
    sd = draws_of(quick).std(axis=0)
    assert (abs(draws_of(quick).mean(axis=0) - draws_of(nuts).mean(axis=0)) < 0.4 * sd).all()
    assert np.median(draws_of(nuts).std(axis=0) / sd) == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_the_pymc_model_gives_the_estimate_and_takes_priors():
    own = ordinal(scale(900))
    contract.assert_graph_gives_the_estimate(own, TARGET, own.fit(TARGET))
    loose = ordinal(scale(900), pr.Ordinal(priors={"concentration": pm.Gamma.dist(300, 100)}))
    prior = pm.draw(loose.density_model("stayers")["stayers_y_2_concentration"], 200, random_seed=1)
    assert prior.mean() == pytest.approx(3, abs=0.05)


def test_three_waves_and_predictive_draws():
    own = ordinal(long_panel(n=900, fresh=500, people=likert_people))
    target = pr.Transition("y", waves=(1, 3))
    idata = own.sample(
        target, draws=50, log_likelihood=True, posterior_predictive=True, check=False, **QUIET
    )
    fit = own.fit(target)
    assert (abs(draws_of(idata).mean(axis=0) - fit.params) < 0.6 * fit.std_errors).all()
    assert "stayers3_y_3" in idata.posterior_predictive


def test_the_order_comes_from_the_codes(tmp_path):
    data = scale(900)
    expected = ordinal(data).fit(TARGET).params.to_numpy().reshape(7, 7)
    data.to_stata(tmp_path / "scale.dta", value_labels={"y": dict(enumerate(WORDS))})
    words = data["y"].map(dict(enumerate(WORDS)))
    for own in (
        pr.read_table(tmp_path / "scale.dta"),
        data.assign(y=pd.Categorical(words, WORDS, True)),
    ):
        found = ordinal(own).fit(TARGET).params
        assert_allclose(
            [[found[f"y: {a} -> {b}"] for b in WORDS] for a in WORDS], expected, atol=1e-6
        )
    with pytest.raises(pr.DataError, match=r"Ordinal needs the order of 'y'.*pd\.Categorical"):
        ordinal(data.assign(y=words)).fit(TARGET)


def test_a_sparse_ordered_table_names_it_as_the_remedy():
    for data, named in (
        (scale(250), True),
        (scale(250).astype({"y": str}).replace({"y": {"0": "a"}}), False),
    ):
        with collecting_warnings() as told:
            model(data, discrete="y").fit(TARGET)
        assert told
        assert any("density=Ordinal()" in message for message in told) == named


def test_resampling_is_refused():
    own = ordinal(scale(600))
    for call in (lambda: own.bootstrap(TARGET), lambda: own.fit(TARGET, method="weights")):
        with pytest.raises(pr.DataError, match="would miss the doubt"):
            call()


def test_a_transition_that_no_stayer_made_may_be_impossible(tmp_path):
    data = scale(600)
    fit, free = (ordinal(data, x).fit(TARGET, check=False) for x in (None, pr.Categorical()))
    unseen = free.params < 1e-9
    assert unseen.any()
    assert (fit.params > 0).all()
    fit.save(tmp_path / "fit.nc")
    for result in (fit, pr.load(tmp_path / "fit.nc")):
        assert list(result.conf_int()["lower"] == 0) == list(unseen)
    assert pr.derive(fit, {"same": f"`{unseen.idxmax()}`"}).conf_int().loc["same", "lower"] == 0


def test_a_row_with_a_handful_of_stayers_warns():
    data = scale(600)
    lowest = data["id"][(data["wave"] == 1) & (data["y"] == 0)]
    own = ordinal(data[~data["id"].isin(lowest[5:])])
    for call in (own.fit, lambda x: own.sample(x, draws=100, chains=1, **QUIET)):
        with collecting_warnings() as found:
            call(TARGET)
        assert any("from the neighbouring levels" in str(x) for x in found)
