"""The delete-one variance, degrees of freedom by parameter, and intervals for shares."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import pymc_raking as pr
from pymc_raking.inference.plan import make_plan
from tests.helpers import draws_of, from_counts, lose, model, samples, survey
from tests.many_waves import long_panel, skip_items

pytestmark = pytest.mark.filterwarnings("ignore::pymc_raking.RakingWarning")
DATA = survey(400, clusters=15).assign(y=lambda x: np.exp(x["y"] / 2))
STAYERS = samples(DATA)[2]
FORMULA = "y_2 ~ y_1 * age + I(y_1 ** 2)"
AS_THEY_ARE = {"invariant": ["age", "g"], "assumption": "mcar", "density": pr.Empirical()}


class Linear(pr.Estimand):
    def conditions(self, theta, y, x):
        return x * (y - pt.dot(x, theta))[:, None]


def jackknife(data, estimate, unit):
    moved = np.array([estimate(data[data[unit] != x]) for x in data[unit].unique()])
    return moved.std(axis=0) * np.sqrt(len(moved) - 1)


@pytest.mark.parametrize("estimand", [pr.Regression, Linear])
def test_without_raking_it_is_hc3_and_the_plain_one_is_hc0(estimand):
    own = model(DATA, **AS_THEY_ARE)
    for variance, kind in (("sandwich", "HC3"), ("linearized", "HC0")):
        expected = smf.ols(FORMULA, STAYERS).fit(cov_type=kind).bse
        fit = own.fit(estimand(FORMULA), variance=variance)
        assert_allclose(fit.std_errors[expected.index], expected, rtol=1e-4)
        assert ("delete-one" in str(fit)) == (kind == "HC3")


@pytest.mark.parametrize(
    "target",
    [
        pr.Regression(FORMULA),
        pr.Mean("y_2", by="g"),
        pr.FixedEffects("y ~ age:wave"),
        Linear(FORMULA),
    ],
    ids=repr,
)
def test_without_raking_it_is_the_jackknife_of_the_clusters(target):
    def fit(data):
        return model(data, weight="w", cluster="psu", **AS_THEY_ARE).fit(target, check=False)

    assert_allclose(
        fit(DATA).std_errors, jackknife(DATA, lambda x: fit(x).params, "psu"), rtol=1e-4
    )


THREE = skip_items(long_panel(n=900, fresh=500)).eval("psu = psu % 20")
LARGER = survey(900, clusters=20).assign(y=lambda x: np.exp(x["y"] / 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "target", "options"),
    [
        (LARGER, pr.Regression("y_2 ~ y_1 * age"), {"invariant": "age"}),
        (LARGER, pr.Regression("I(y_2 > 2) ~ y_1", family="logistic"), {"invariant": "age"}),
        (
            LARGER[LARGER["id"] % 3 < LARGER["wave"] % 2 + 2],
            pr.Regression("y_2 ~ y_1"),
            {"invariant": "age", "link": "logit", "assumption": "mar"},
        ),
        (
            THREE.eval("age = x"),
            pr.Regression("y_3 ~ y_1"),
            {"invariant": "age", "item_nonresponse": "weight"},
        ),
    ],
)
def test_with_raking_it_is_nearer_to_the_jackknife_than_the_plain_one(data, target, options):
    def fit(own, **more):
        density = pr.Empirical("y * age + np.abs(y - 1)")
        return model(own, cluster="psu", density=density, **options).fit(
            target, check=False, **more
        )

    exact = jackknife(data, lambda own: fit(own).params, "psu")
    ours, plain = (fit(data, variance=x).std_errors for x in ("sandwich", "linearized"))
    assert_allclose(ours, exact, rtol=0.03)
    assert abs(ours / exact - 1).sum() < abs(plain / exact - 1).sum() / 2


def test_counts_give_what_single_rows_give():
    own, target = model(survey(300), "c", density=pr.Empirical()), pr.Transition("c")
    by_row = make_plan(own._scope(target).on_stayers("this test"), target).answers[0]
    assert_allclose(own.fit(target).std_errors, by_row.estimate.std_errors, rtol=1e-6)


@pytest.mark.parametrize("design", [{}, {"cluster": "psu"}])
def test_a_level_of_one_person_has_a_finite_error(design):
    data = DATA.assign(g=1 * (DATA["id"] == STAYERS.index[0]))
    fit = model(data, **AS_THEY_ARE, **design).fit(pr.Regression("y_2 ~ y_1 + g"))
    rest = model(data[data["g"] == 0], assumption="mcar", density=pr.Empirical(), **design)
    expected = rest.fit(pr.Regression("y_2 ~ y_1")).std_errors
    assert_allclose(fit.std_errors[expected.index], expected, rtol=1e-3)
    assert fit.std_errors["g"] < 1


def test_the_posterior_follows_where_leverage_matters():
    own, target = model(DATA, density=pr.Empirical()), pr.Regression("y_2 ~ y_1 + I(y_1 ** 2)")
    idata = own.sample(target, draws=500, random_seed=1, progressbar=False)
    assert_allclose(draws_of(own.push(idata, target, progressbar=False)), draws_of(idata))
    other = own.sample(pr.Mean("y_2"), draws=500, random_seed=1, progressbar=False)
    pushed = own.push(other, target, progressbar=False)
    plain = own.fit(target, variance="linearized").std_errors
    assert draws_of(pushed).std(axis=0)[-1] > 1.05 * plain.iloc[-1]
    assert_allclose(draws_of(pushed).std(axis=0), draws_of(idata).std(axis=0), rtol=0.02)


def test_a_median_in_a_heap_leaves_the_other_posteriors_alone():
    data = survey(1500).assign(y=lambda x: x["y"].mask(abs(x["y"] - 1.1) < 1.5, 1.1))
    own, mean = model(data, density=pr.Empirical("y")), pr.Mean("y_2")
    alone, beside = (
        own.sample(x, draws=100, chains=1, random_seed=1, progressbar=False)
        for x in (mean, [mean, pr.Quantile("y_2", 0.5)])
    )
    assert_allclose(draws_of(beside)[:, 0], draws_of(alone)[:, 0], atol=1e-5)
    own.push(alone, pr.Quantile("y_2", 0.5), progressbar=False)


@pytest.fixture(scope="module")
def regions():
    rng, size = np.random.default_rng(0), 12_000
    psu, first = rng.integers(60, size=size), rng.normal(size=size)
    people = {
        "psu": psu,
        "small": 1 * (psu < 6),
        "y_1": first,
        "y_2": first + rng.normal(size=size),
    }
    return model(lose(people, 0.8, ["y"]), invariant="small", cluster="psu", density=pr.Empirical())


def test_a_subgroup_in_few_clusters_has_their_degrees_of_freedom(regions, tmp_path):
    fit = regions.fit(pr.Mean("y_2 - y_1", by="small"))
    assert_allclose(fit.degrees_of_freedom, [59, 5], atol=0.2)
    (_, name), freedom = fit.params.index, fit.degrees_of_freedom.iloc[1]
    table, t = fit.summary().table.loc[name], stats.t(freedom)
    assert table["upper 95%"] == pytest.approx(
        table["estimate"] + t.ppf(0.975) * table["std_error"]
    )
    assert table["p_value"] == pytest.approx(2 * t.sf(abs(table["statistic"])))
    assert fit.wald_test(name).p_value == pytest.approx(table["p_value"])
    assert "Few degrees of freedom widen 1 of" in str(fit)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pr.load(tmp_path / "fit.nc").summary().table, fit.summary().table)
    gap = pr.derive(fit, {"same": name, "gap": "`{}` - `{}`".format(*fit.params.index)})
    assert gap.degrees_of_freedom["same"] == pytest.approx(freedom)
    assert freedom < gap.degrees_of_freedom["gap"] < 1.5 * freedom
    assert pr.compare(fit).loc[name, "ci_upper"] == table["upper 95%"]


def test_the_posterior_of_such_a_subgroup_is_as_wide(regions):
    target, quiet = pr.Mean("y_2 - y_1", by="small"), {"random_seed": 1, "progressbar": False}
    idata = regions.sample(target, draws=500, chains=1, **quiet)
    row = pr.compare(regions.fit(target), idata).iloc[1]
    widths = [row[f"{x}_upper"] - row[f"{x}_lower"] for x in ("ci", "posterior")]
    assert widths[1] == pytest.approx(widths[0], rel=0.25)


def test_a_share_of_a_simple_sample_has_clopper_and_pearsons_interval():
    counts = np.array([[47, 3, 0], [10, 20, 10], [0, 0, 30]])
    fit = model(from_counts(counts, [5, 5, 5], []), assumption="mcar").fit(pr.Transition("y"))
    expected = proportion_confint(counts, counts.sum(axis=1, keepdims=True), 0.1, "beta")
    assert_allclose(fit.conf_int(0.9).T, np.reshape(expected, (2, -1)), atol=1e-9)


def test_only_what_must_lie_between_zero_and_one_is_a_share():
    data = from_counts(np.array([[60, 4], [0, 30]]), [5, 5], [], labels=[0, 1])
    expressions = ["y_2", "y_1 * (1 - y_2)", "y_2 > y_1", "y_2 - y_1", "2 * y_2"]
    own = model(data, assumption="mcar")
    for result in (own.fit, lambda x: own.bootstrap(x, replications=20, progressbar=False)):
        fit = result([pr.Mean(x) for x in expressions])
        assert list(fit.attrs["shares"]) == [f"mean({x})" for x in expressions[:3]]
        assert_allclose(fit.conf_int().iloc[1], [0, 1 - 0.025 ** (1 / 94)])
    kept = pr.derive(own.fit(pr.Mean("y_2 > y_1")), {"rose": "`mean(y_2 > y_1)`"})
    assert_allclose(kept.conf_int().iloc[0], proportion_confint(4, 94, method="beta"))


def tenure(seed, n=1000):
    """Most keep their job for two more years, and a fifth start anew."""
    rng = np.random.default_rng(seed)
    first = rng.exponential(4, n)
    second = np.where(rng.random(n) < 0.8, first + 2 + rng.normal(0, 0.2, n), rng.uniform(0, 2, n))
    return lose({"y_1": first, "y_2": second}, np.full(n, 0.7), ["y"], seed)


@pytest.mark.slow
def test_a_slope_that_noise_rakes_to_its_ceiling_keeps_its_standard_error():
    covered, noted = [], 0
    for seed in range(60):
        fit = model(tenure(seed), density=pr.Empirical()).fit(
            [pr.Regression("y_2 ~ y_1"), pr.Mean("y_2")], check=False
        )
        lower, upper = fit.conf_int().iloc[1]
        covered.append(lower < 0.8 < upper)
        advice = fit.diagnostics().checks["advice"].get("standard errors near a ceiling", "")
        noted += "y_1" in advice
        assert "mean(y_2)" not in advice
    assert np.mean(covered) > 0.9
    assert 0 < noted < 40
