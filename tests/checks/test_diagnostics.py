import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.helpers import COV, draws_of, from_counts, gaussian_data, model, samples, survey
from tests.validation import processes


@pytest.mark.parametrize("name", ["discrete", "continuous", "clustered", "mixed"])
def test_a_healthy_fit_is_silent(name):
    process = getattr(pr.simulate, name)()
    fit = pr.AttritionModel(process.draw(5000, random_seed=2)).fit(process.target)
    assert fit.diagnostics().checks["ok"].all()
    assert "checks pass" in str(fit.summary())


def test_balance_and_weights_equal_direct_computation():
    data = survey()
    first, fresh, wide = samples(data)
    fit = model(data, ["y", "c"], weight="w").fit(COV)
    diagnostics, weights = fit.diagnostics(), fit.weights
    for name, target, own in (("y_1", first, wide["y_1"]), ("y_2", fresh, wide["y_2"])):
        expected = [
            np.average(target["y"], weights=target["w"]),
            np.average(own, weights=wide["w"]),
            np.average(own, weights=weights),
        ]
        assert_allclose(diagnostics.balance.loc[name][:3], expected)
    assert diagnostics.balance.loc["c_2=low", "corrected"] == pytest.approx(
        np.average(wide["c_2"] == "low", weights=weights)
    )
    size = weights.sum() ** 2 / (weights**2).sum()
    values = diagnostics.checks["value"][
        ["effective stayers", "design effect of the weights", "largest weight's share"]
    ]
    assert_allclose(values, [size, len(wide) / size, weights.max() / weights.sum()])


def test_respondents_behind_a_mean_are_the_sample_size_over_its_kurtosis():
    data = gaussian_data(0.5)
    fresh = samples(data)[1]["y"]
    checks = model(data).fit(pr.Mean("y_2")).diagnostics().checks
    assert checks.loc["respondents behind a standard error", "value"] == pytest.approx(
        len(fresh) / stats.kurtosis(fresh, fisher=False), rel=1e-4
    )


def test_a_posterior_that_heavy_tails_make_too_narrow_warns_until_adjusted():
    own = pr.AttritionModel(
        processes.heavy_tails().draw(5000, random_seed=2), density=pr.Gaussian()
    )
    options = {"random_seed": 1, "progressbar": False}
    with pytest.warns(pr.RakingWarning, match="too narrow.*adjust=True"):
        plain = own.sample(COV, **options)
    error = own.fit(COV).std_errors.iloc[0]
    assert draws_of(plain).std() < 0.8 * error
    assert draws_of(own.sample(COV, adjust=True, **options)).std() == pytest.approx(error, rel=0.05)


def shifted(by):
    data = gaussian_data(0.5)
    return data.assign(y=data["y"] + by * (data["id"] >= 2400))


@pytest.mark.parametrize(
    ("own", "target", "message"),
    [
        (lambda: model(shifted(0.6)), COV, "well above 1"),
        (lambda: model(shifted(2.5)), COV, "extrapolating"),
        (lambda: model(shifted(2.5)), COV, "lean on a few stayers"),
        (lambda: model(survey(100)), COV, "effectively 40 respondents in the refreshment"),
        (lambda: model(survey(clusters=6), cluster="psu"), COV, "5 degrees of freedom"),
        (
            lambda: model(from_counts(1 + 20 * np.eye(7, dtype=int), [5] * 7, [30] * 7)),
            pr.Transition("y"),
            "sparse",
        ),
        (
            lambda: model(from_counts([[200, 1], [30, 200]], [50, 50], [150, 130])),
            pr.Transition("y"),
            "one or two respondents",
        ),
    ],
)
def test_trouble_warns_at_the_callers_line_and_shows_in_the_summary(own, target, message):
    with pytest.warns(pr.RakingWarning) as caught:
        fit = own().fit(target)
    assert any(
        message in str(warning.message) and warning.filename == __file__ for warning in caught
    )
    assert any(message in note for note in fit.summary().notes)


def with_a_region(clusters):
    data = survey(3000, clusters=40).assign(north=lambda x: 1 * (x["psu"] < clusters))
    return model(data, "d", invariant=["north", "g"], cluster="psu")


@pytest.mark.parametrize("method", ["sample", "bounds"])
def test_a_familys_posterior_and_bounds_warn_of_a_few_clusters_too(method):
    call = getattr(with_a_region(3), method)
    call(pr.Mean("d_2", by="g"), progressbar=False)
    with pytest.warns(pr.RakingWarning, match=r"error of '[^']*north=1\)' rests on a few clusters"):
        call(pr.Mean("d_2", by="north"), progressbar=False)


@pytest.mark.parametrize("clusters", [3, 7])
def test_a_subgroup_in_a_few_clusters_warns(clusters):
    own = with_a_region(clusters)
    assert own.fit(pr.Mean("d_2", by="g")).diagnostics().checks["ok"].all()
    with pytest.warns(
        pr.RakingWarning, match=r"of 'mean\(d_2 \| north=1\)' rests on a few clusters"
    ):
        checks = own.fit(pr.Mean("d_2", by="north")).diagnostics().checks
    assert checks["value"]["clusters behind a standard error"] == pytest.approx(clusters, rel=0.1)
