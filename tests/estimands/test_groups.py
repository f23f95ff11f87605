"""`Correlation`, and `by=` for every descriptive estimand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.helpers import (
    assert_same_fit,
    errors_by_refitting,
    gaussian_covariance,
    gaussian_data,
    model,
    samples,
    survey,
)

EMPIRICAL = {"density": pr.Empirical()}


@pytest.fixture(scope="module")
def data():
    return survey(2500, clusters=12)


@pytest.mark.parametrize(("by", "key"), [("g", "g"), ("d_2", "d_2"), ("age > 40", "old")])
def test_stayers_alone_give_the_groups_own_statistics(data, by, key):
    own = model(data, ["y", "d", "c"], invariant=["g", "age"], assumption="mcar", **EMPIRICAL)
    groups = samples(data)[2].assign(old=lambda x: x["age"] > 40).groupby(key)
    expected = {
        pr.Covariance("y_1", "y_2", by=by): lambda x: x["y_1"].cov(x["y_2"], ddof=0),
        pr.Correlation("y_1", "y_2", by=by): lambda x: x["y_1"].corr(x["y_2"]),
        pr.Quantile("y_2", 0.3, by=by): lambda x: np.quantile(x["y_2"], 0.3, method="inverted_cdf"),
        pr.Transition("c", by=by): lambda x: pd.crosstab(x["c_1"], x["c_2"], normalize="index"),
    }
    for target, statistic in expected.items():
        found = own.fit(target, check=False).params
        assert_allclose(found, np.ravel([statistic(x) for _, x in groups]), rtol=1e-9)


def test_a_saturated_group_equals_a_panel_of_its_own(data):
    def targets(**by):
        return [
            pr.Transition("d", **by),
            pr.Correlation("d_1", "d_2", **by),
            pr.Covariance("d_1", "d_2", **by),
        ]

    together = model(data, "d", invariant="g").fit(targets(by="g"), check=False)
    alone = model(data[data["g"] == 1], "d").fit(targets(), check=False)
    own = together.params.index.str.contains("g=1")
    assert list(together.params.index[own][[1, 4]]) == ["d: 0 -> 1 | g=1", "corr(d_1, d_2 | g=1)"]
    assert_allclose(together.params[own], alone.params, rtol=1e-7)
    assert_allclose(together.std_errors[own], alone.std_errors, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.other_stack
def test_standard_errors_equal_refitting(data):
    target = [pr.Correlation("y_1", "y_2", by="g"), pr.Transition("d", by="g")]

    def fit(frame):
        options = {"invariant": "g", "weight": "w", "cluster": "psu", "density": pr.Chain()}
        return model(frame, ["y", "d"], **options).fit(target, check=False)

    assert_allclose(fit(data).std_errors, errors_by_refitting(data, fit), rtol=1e-3)


def test_gaussian_correlations_have_closed_forms():
    data = gaussian_data(0.6)
    first, fresh, _ = samples(data)
    rho = gaussian_covariance(data)[0, 0] / first["y"].std(ddof=0) / fresh["y"].std(ddof=0)
    above = f"y_1 > {first['y'].mean()}", f"y_2 > {fresh['y'].mean()}"
    target = [pr.Correlation("y_1", "y_2"), pr.Correlation(*above), pr.Covariance(*above[:1] * 2)]
    fit = model(data, density=pr.Gaussian()).fit(target, check=False)
    assert_allclose(fit.params, [rho, 2 / np.pi * np.arcsin(rho), 0.25], atol=1e-4)


def test_quantiles_of_groups_on_a_grid_are_normal_quantiles(data):
    own = model(data, invariant="g", density=pr.Gaussian())
    means, variances, found = (
        own.fit(x, check=False).params.to_numpy()
        for x in (
            pr.Mean("y_2", by="g"),
            pr.Covariance("y_2", "y_2", by="g"),
            pr.Quantile("y_2", 0.8, by="g"),
        )
    )
    assert_allclose(found, stats.norm(means, np.sqrt(variances)).ppf(0.8), atol=1e-3)


def test_the_error_of_a_groups_quantile_is_that_of_the_group_alone(data):
    options = {"assumption": "mcar", **EMPIRICAL}
    together = model(data, invariant="g", **options).fit(pr.Quantile("y_2", 0.5, by="g"))
    alone = model(data[data["g"] == 1], **options).fit(pr.Quantile("y_2", 0.5))
    assert together.params.iloc[1] == alone.params.iloc[0]
    assert together.std_errors.iloc[1] == pytest.approx(alone.std_errors.iloc[0], rel=0.02)


def test_a_correlation_ignores_units_and_origin(data):
    own = model(data, density=pr.Gaussian())
    targets = pr.Correlation("y_1", "y_2"), pr.Correlation("1e6 + y_1", "y_2 / 1e9")
    assert_same_fit(*(own.fit(x, check=False) for x in targets), 1e-6)


def test_bounds_of_a_correlation_are_those_of_the_covariance_rescaled(data):
    own = model(data, "d")
    first, fresh, _ = samples(data)
    bounds = own.bounds([pr.Correlation("d_1", "d_2"), pr.Covariance("d_1", "d_2")])
    spread = first["d"].std(ddof=0) * fresh["d"].std(ddof=0)
    for end in (bounds.lower, bounds.upper):
        assert end.iloc[0] == pytest.approx(end.iloc[1] / spread)


def test_what_does_not_vary_in_a_group_has_no_correlation(data):
    with pytest.raises(pr.DataError, match=r"'d_1' is the same for all \d+ stayers with d_1=0"):
        model(data, "d").fit(pr.Correlation("d_1", "d_2", by="d_1"))


@pytest.mark.parametrize(
    "target",
    [pr.Quantile("y_2", 0.5, by="psu == 0"), pr.Correlation("y_1", "y_2", by="psu == 0")],
    ids=repr,
)
def test_a_replicate_that_lacks_a_group_fails_and_says_so(data, target):
    own = model(data.assign(area=data["psu"]), invariant="psu", cluster="area", **EMPIRICAL)
    with pytest.warns(pr.RakingWarning, match="replicates failed.*empty subgroup"):
        own.bootstrap(target, replications=8, check=False, random_seed=0, progressbar=False)


@pytest.mark.slow
@pytest.mark.other_stack
def test_bounds_within_a_group_are_those_of_the_group_alone(data):
    def bounds(frame, target, variables="d", **options):
        found = model(frame, variables, **options).bounds(target, progressbar=False)
        return np.array([found.lower, found.upper])

    by_group = [pr.Covariance("d_1", "d_2", by="g"), pr.Transition("d", by="g")]
    alone = bounds(data[data["g"] == 1], [pr.Covariance("d_1", "d_2"), pr.Transition("d")])
    assert_allclose(bounds(data, by_group, invariant="g")[:, [1, 6, 7, 8, 9]], alone, atol=1e-9)
    # Within a group of wave 1, the margins no longer fix the spread of wave 2.
    with pytest.raises(pr.DataError, match="depends on both waves"):
        bounds(data, pr.Correlation("y_1", "y_2", by="y_1 > 1"), variables="y")
