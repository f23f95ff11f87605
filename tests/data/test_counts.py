"""Discrete data are held as counts, which must not show in any statistic of the respondents."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.helpers import COV, draws_of, lose, model, samples


@pytest.fixture(scope="module")
def data():
    """Skewed, so that the distinct answers have another mean and median than the people."""
    rng, n = np.random.default_rng(0), 1500
    first = rng.choice(5, n, p=[0.55, 0.2, 0.1, 0.08, 0.07])
    second = np.where(rng.random(n) < 0.5, first, rng.permutation(first))
    people = {
        "y_1": first,
        "y_2": second,
    }
    people |= {f"d_{t}": rng.random(n) < 0.3 + 0.1 * people[f"y_{t}"] for t in (1, 2)}
    people["kids"] = np.minimum(first * rng.integers(2, size=n) + rng.poisson(0.3, n), 3)
    return lose(people, 0.9 - 0.08 * second, ["y", "d"])


def as_counts_and_as_people(data, target, **options):
    """A cluster of one's own keeps everyone in a separate row."""
    return (
        model(data.assign(own=data["id"]), discrete=["y", "kids"], **options, **design)
        .fit(target, check=False)
        .params
        for design in ({}, {"cluster": "own"})
    )


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("center(y_1)", lambda x: x - x.mean()),
        ("scale(y_1)", lambda x: (x - x.mean()) / x.std()),
        ("I(y_1 / y_1.std())", lambda x: x / x.std()),
        ("I(y_1 > np.median(y_1))", lambda x: 1.0 * (x > x.median())),
    ],
)
def test_a_statistic_in_a_regression_is_the_stayers(data, term, by_hand):
    stayers, target = samples(data)[2], pr.Regression(f"y_2 ~ {term}")
    own = model(data, discrete="y", assumption="mcar")
    expected = np.polyfit(by_hand(stayers["y_1"]), stayers["y_2"], 1)[::-1]
    assert_allclose(own.fit(target).params, expected)
    again = own.bootstrap(target, replications=20, random_seed=0, progressbar=False)
    assert (abs(again.replicates.mean() - expected) < again.std_errors).all()


@pytest.mark.parametrize(
    ("target", "density"),
    [
        (pr.FixedEffects("d ~ scale(y)"), pr.Empirical("y")),
        (COV, pr.Empirical("I(y > np.median(y))")),
        (COV, pr.Chain(formulas={"y_2": "I(y_1 > np.median(y_1)):d_1"})),
    ],
)
def test_counts_give_what_people_give(data, target, density):
    options = {"variables": ["d", "y"], "invariant": "kids"}
    assert_allclose(*as_counts_and_as_people(data, target, density=density, **options), atol=1e-7)


def test_a_custom_model_sees_every_respondent(data):
    def build(columns):
        with pm.Model() as built:
            centred = columns["kids"] - columns["kids"].get_value().mean()
            odds = pm.Normal("level") + pm.Normal("slope") * centred
            pm.Bernoulli("d", logit_p=odds, observed=columns["d"])
        return built

    own = model(data, "d", invariant="kids", discrete="kids", density={"wave2": pr.Custom(build)})
    fit = own.fit(pr.Mean("d_2"), check=False)
    idata = own.sample(pr.Mean("d_2"), draws=200, check=False, random_seed=0, progressbar=False)
    assert abs(draws_of(idata).mean() - fit.params.iloc[0]) < 0.5 * fit.std_errors.iloc[0]


def test_the_scale_of_a_sensitivity_is_that_of_the_people(data):
    shifted = data.assign(y=data["y"] + 20)
    curve = model(shifted, discrete="y").sensitivity(
        COV, "y_1 * y_2", deltas=[0.01], progressbar=False
    )
    stayers = samples(shifted)[2]
    margins = pd.get_dummies(stayers[["y_1", "y_2"]].astype("category"), dtype=float).to_numpy()
    product = stayers["y_1"] * stayers["y_2"]
    left = product - margins @ np.linalg.lstsq(margins, product)[0]
    expected = np.ptp(np.quantile(left, [0.1, 0.9], method="inverted_cdf"))
    assert curve.attrs["contrast_size"] == pytest.approx(expected)


def test_an_error_counts_people(data):
    size = (samples(data)[2]["y_1"] == 0).sum()
    with pytest.raises(pr.DataError, match=f"the same for all {size} stayers"):
        model(data, discrete="y").fit(pr.Correlation("y_1", "y_2", by="y_1"))
