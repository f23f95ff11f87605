"""The posterior's intervals are the plug-in's, for rare cells, leverage and few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import beta

import pymc_raking as pr
from pymc_raking.graphs.compat import groups_of, inference_data
from tests.contract import QUIET
from tests.designs import DESIGNS, TERMS
from tests.helpers import draws_of, from_counts, lose, model, survey

SPARSE = from_counts(np.array([[120, 3, 0], [10, 60, 1], [0, 0, 15]]), [30, 20, 5], [200, 100, 30])
SKEWED = survey(500).eval("y = exp(y / 1.5)")
CURVE = pr.Regression("y_2 ~ y_1 + I(y_1**2)")
each_engine = pytest.mark.parametrize("density", [None, pr.Empirical()], ids=repr)


def widths(fit, idata):
    table = pr.compare(fit, idata)
    return table.eval("(posterior_upper - posterior_lower) / (ci_upper - ci_lower)")


@each_engine
@pytest.mark.parametrize("count", [0, 1, 4])
def test_a_rare_share_has_nearly_the_exact_binomial_interval(density, count):
    """Nobody drops out, so the share is a binomial count among 300."""
    data = from_counts(np.array([[150 - count, count], [50, 100]]), [0, 0], [1, 1], labels=(0, 1))
    own = model(data, density=density, assumption="mcar")
    draws = draws_of(own.sample(pr.Mean("y_2 > y_1"), draws=1500, **QUIET))
    lower, upper = np.quantile(draws, [0.025, 0.975])
    assert upper == pytest.approx(beta.ppf(0.975, count + 1, 300 - count), rel=0.2)
    exact = beta.ppf(0.025, count, 301 - count) if count else 0
    assert exact / 2 <= lower < exact + 0.45 / 300


@each_engine
def test_rows_sum_to_one_and_empty_cells_have_mass(density):
    own, target = model(SPARSE, density=density, assumption="mar"), pr.Transition("y")
    idata = own.sample(target, **QUIET)
    draws = draws_of(idata)
    assert ((draws > 0) & (draws < 1)).all()
    assert_allclose(draws.reshape(-1, 3, 3).sum(axis=2), 1)
    assert widths(own.fit(target, check=False), idata).between(0.7, 1.25).all()


def test_a_long_row_keeps_its_commonest_cell():
    counts = np.diag(np.full(12, 40)) + np.eye(12, k=1, dtype=int) * 10
    data = from_counts(counts, [5] * 12, [1] * 12, labels="abcdefghijkl")
    own = model(data, density=pr.Empirical(), assumption="mcar")
    staying_put = draws_of(own.sample(pr.Transition("y"), draws=250, **QUIET))[:, 0]
    assert 0.8 - staying_put.mean() < (0.8 - 40.5 / 56) * 2 / 3  # against Jeffreys' half counts


def test_slopes_and_their_contrasts_have_the_delete_one_variance():
    own = model(SKEWED, density=pr.Empirical())
    fit, idata = own.fit(CURVE, check=False), own.sample(CURVE, **QUIET)
    assert (
        fit.std_errors > 1.2 * own.fit(CURVE, variance="linearized", check=False).std_errors
    ).all()
    fitted = {f"at {x}": f"Intercept + {x} * y_1 + {x * x} * `I(y_1 ** 2)`" for x in (1, 3, 10)}
    for pair in ((fit, idata), (pr.derive(fit, fitted), pr.derive(idata, fitted))):
        table = pr.compare(*pair)
        assert_allclose(table["sd_ratio"], 1, atol=0.15)
        assert (abs(table["posterior_mean"] - table["estimate"]) < 0.15 * table["std_error"]).all()


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (SKEWED, {"density": pr.Empirical()}),
        (DESIGNS["imputed"][0], {"density": pr.Gaussian(), "imputation": "copy"}),
    ],
    ids=["leverage", "imputations"],
)
def test_nearly_collinear_estimands_do_not_widen_each_other(data, options):
    target = [pr.Mean("y_2 - y_1"), pr.Mean("y_1"), pr.Covariance("y_1", "y_2"), CURVE]
    target += [pr.Correlation("y_1", "y_2"), pr.Regression("y_2 ~ y_1"), pr.Regression("y_1 ~ y_2")]
    own = model(data, **options)
    found = widths(own.fit(target, check=False), own.sample(target, draws=500, **QUIET))
    assert found.isna().sum() <= 1  # a Gaussian's squared term is exactly zero
    assert_allclose(found.dropna(), 1, atol=0.2)


def test_the_draws_that_are_left_when_many_fail_have_the_plug_ins_centre_and_spread():
    """The waves are so alike that many draws' margins have no weights that match both."""
    rng = np.random.default_rng(5)
    first = rng.normal(size=800)
    data = lose({"y_1": first, "y_2": first + rng.uniform(-0.1, 0.1, 800)}, 0.8, ["y"])
    own, target = model(data, density=TERMS), pr.Regression("y_2 ~ y_1")
    with pytest.warns(pr.RakingWarning, match="draws"):
        idata = own.sample(target, draws=250, **QUIET)
        table = pr.compare(own.fit(target, check=False), idata)
    assert idata.attrs["failed_draws"] > 100
    assert_allclose(table["sd_ratio"], 1, atol=0.15)
    assert (abs(table["posterior_mean"] - table["estimate"]) < 0.3 * table["std_error"]).all()


@pytest.fixture(scope="module")
def regions():
    rng, size = np.random.default_rng(0), 3000
    psu, first = rng.integers(40, size=size), rng.normal(size=size)
    first += rng.normal(0, 0.5, 40)[psu]
    people = {"psu": psu, "small": 1 * (psu < 3), "y_1": first}
    return lose(people | {"y_2": first + rng.normal(0, 0.3, size)}, 0.8, ["y"])


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical("y * small")], ids=repr)
def test_a_subgroup_in_three_clusters_has_students_interval(regions, density):
    own = model(regions, invariant="small", cluster="psu", density=density)
    target = [pr.Mean("y_2", by="small"), pr.Mean("y_2 > 0", by="small")]
    fit = own.fit(target, check=False)
    assert fit.degrees_of_freedom.iloc[1] < 4
    assert_allclose(widths(fit, own.sample(target, draws=250, **QUIET)), 1, atol=0.2)


def test_widened_draws_stay_where_theta_can_be(regions):
    data = regions.assign(y=regions["y"].round())
    own = model(data, invariant="small", cluster="psu", density=pr.Empirical("y * small"))
    pairs = (
        pr.Correlation("y_1", "y_1 + y_2 / 9", by="small"),
        pr.Covariance("y_2", "y_2", by="small"),
    )
    draws = draws_of(own.sample([*pairs, pr.Quantile("y_2", 0.8, by="small")], draws=250, **QUIET))
    assert draws[:, :2].max() <= 1
    assert draws[:, 2:4].min() >= 0
    assert np.isin(draws[:, 4:], data["y"]).all()


def test_few_imputations_have_rubins_interval():
    copies = pd.concat(SKEWED.assign(copy=k, y=SKEWED["y"] + k / 4) for k in range(4))
    own, target = model(copies, imputation="copy", density=TERMS), pr.Mean("y_2")
    idata = own.sample(target, draws=500, random_seed=1, progressbar=False)
    fit = own.fit(target)
    assert fit.degrees_of_freedom.iloc[0] < 15
    assert widths(fit, idata).iloc[0] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("design", ["simple", "jackknife", "imputed"])
def test_a_draw_does_not_depend_on_the_others(design, tmp_path):
    data, options = DESIGNS[design]
    own, target = model(data, density=TERMS, weight="w", **options), [CURVE, pr.Mean("y_2 > 2")]
    own.sample(target, draws=30, chains=2, **QUIET).to_netcdf(str(tmp_path / "draws.nc"))
    groups = groups_of(pr.load(tmp_path / "draws.nc"))
    few = inference_data({name: x.isel(draw=range(3, 9)) for name, x in groups.items()}, {})
    assert_allclose(draws_of(own.push(few, target, progressbar=False)), draws_of(few), atol=1e-7)


def test_draws_without_a_seed_stay_as_they_are_and_warn():
    own = model(SKEWED, density=pr.Empirical())
    groups = groups_of(idata := own.sample(CURVE, draws=100, **QUIET))
    groups["sample_stats"] = groups["sample_stats"].drop_vars("widening_seed")
    with pytest.warns(pr.RakingWarning, match="too short in these draws.*model.sample"):
        plain = own.push(inference_data(groups, {}), CURVE, progressbar=False)
    assert (draws_of(plain).std(axis=0) < draws_of(idata).std(axis=0) / 1.2).all()


def test_a_users_own_prior_is_left_alone():
    own = model(SPARSE, density=pr.Categorical(prior_weight=3), assumption="mar")
    draws = draws_of(own.sample(pr.Transition("y"), **QUIET))
    assert_allclose(draws[:, :3].mean(axis=0), np.array([121, 4, 1]) / 126, rtol=0.05)
