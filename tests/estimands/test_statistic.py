"""A user's function of the stayers, against our own estimands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.contract import QUIET, assert_methods_agree
from tests.designs import DESIGNS, TERMS, TWO
from tests.helpers import assert_same_fit, model, samples, survey


def rose(data, weights):
    last = data.filter(like="y_").iloc[:, -1]
    return np.average([last, last > data["y_1"]], axis=1, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_every_method_has_the_spread_of_our_own_mean(design):
    data, options = DESIGNS[design]
    own, last = model(data, weight="w", density=TERMS, **options), data["wave"].max()
    ours, target = [pr.Mean(f"y_{last}"), pr.Mean(f"y_{last} > y_1")], pr.Statistic(rose)
    with collecting_warnings():
        expected, fit = own.fit(ours), own.fit(target, progressbar=False)
        idata = own.sample(target, draws=300, chains=1, **QUIET)
        bootstrap = own.bootstrap(target, replications=200, **QUIET)
    assert list(fit.params.index) == ["rose[0]", "rose[1]"]
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.std_errors, expected.std_errors, rtol=0.1)
    spreads = pr.compare(idata, bootstrap).filter(like="_sd").to_numpy()
    assert_allclose(spreads / expected.std_errors.to_numpy()[:, None], 1, atol=0.2)


def test_methods_agree_and_results_are_saved(tmp_path):
    fit = assert_methods_agree(model(TWO), pr.Statistic(rose, names=["level", "rose"]), tmp_path)
    assert fit.attrs["density"] == "Empirical()"


def test_it_sees_each_stayer_by_id_and_label():
    data, seen = survey(500), {}
    data["c"] = pd.Categorical(data["c"], ["low", "mid", "high"], ordered=True)

    def shares(frame, weights):
        seen.setdefault("frame", frame.copy())
        frame["w"] = weights
        totals = frame.groupby("c_2", observed=True)["w"].sum()
        return totals.sort_values() / len(frame)

    own = model(data, "c", invariant="g")
    fit = own.fit(pr.Statistic(shares), progressbar=False)
    expected = own.fit([pr.Mean(f"c_2 == {level!r}") for level in fit.params.index])
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.std_errors, expected.std_errors, rtol=0.1)
    assert seen["frame"].equals(samples(data)[2][["g", "c_1", "c_2"]])


def test_in_a_list_the_others_keep_their_errors_and_covary():
    own, mean = model(TWO, density=TERMS), pr.Mean("y_2")
    fit = own.fit([pr.Statistic(rose), mean], progressbar=False)
    assert fit.std_errors.iloc[2] == pytest.approx(own.fit(mean).std_errors.iloc[0])
    assert fit.cov.iloc[0, 2] == pytest.approx(fit.std_errors.iloc[[0, 2]].prod())


def test_the_options_of_fit_change_nothing():
    own, target = model(TWO, density=TERMS), pr.Statistic(rose)
    usual = own.fit(target, progressbar=False)
    for options in ({"method": "weights"}, {"variance": "information"}):
        assert_same_fit(own.fit(target, progressbar=False, **options), usual)


def test_a_bar_counts_the_replicates(capsys):
    model(TWO).fit(pr.Statistic(rose))
    assert "500/500" in capsys.readouterr().err


def first_stayer(data, weights):
    return np.average(data["y_2"][:1], weights=weights[:1]) + weights[1]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda data: 1, "failed on the stayers .TypeError"),
        (lambda data, weights: data["z_2"], "KeyError"),
        (lambda data, weights: "text", "could not convert"),
        (lambda data, weights: None, "no finite number"),
        (first_stayer, "'first_stayer' failed on a replicate that gives .* a weight of zero"),
        (lambda data, weights: np.nan if weights[0] == 0 else 1, "no finite number .* a replicate"),
        (lambda data, weights: data["y_1"][:50][weights[:50] > 0], "gains or loses"),
    ],
)
@pytest.mark.parametrize("method", ["fit", "bootstrap"])
def test_a_failure_is_an_error_that_says_where(function, message, method):
    with pytest.raises(pr.DataError, match=message):
        getattr(model(TWO), method)(pr.Statistic(function), progressbar=False)


def test_a_function_that_ignores_the_weights_warns():
    with pytest.warns(pr.RakingWarning, match="same under all weights"):
        model(TWO).fit(pr.Statistic(lambda data, _: data["y_2"].mean()), progressbar=False)


def test_what_cannot_run_it_says_so():
    own, target = model(TWO), pr.Statistic(rose)
    for call, message in (
        (lambda: own.fit(pr.Statistic(rose, names="one")), "returns 2 values"),
        (lambda: own.to_pymc(target), "your own code"),
        (lambda: own.bounds(target), "Bounds are for"),
        (lambda: model(TWO, density=pr.Gaussian()).fit(target), "Leave out density="),
    ):
        with pytest.raises(pr.DataError, match=message):
            call()


def test_sensitivity():
    own, options = model(TWO, density=TERMS), {"deltas": [0.3], "progressbar": False}
    found, expected = (
        own.sensitivity(target, "y_2 > y_1", **options).table
        for target in (pr.Statistic(rose), [pr.Mean("y_2"), pr.Mean("y_2 > y_1")])
    )
    assert_allclose(found["estimate"], expected["estimate"])
