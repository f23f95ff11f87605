"""Priors and starts that PyMC allows either work or are refused."""

import pymc as pm
import pytest

import pymc_raking as pr
from tests.helpers import gaussian_data, model

DATA = gaussian_data(0.5, 500)
VARIANCE = "stayers_y_2_variance"


def given(prior):
    yield lambda: model(DATA, interaction={"y_1 * y_2": prior})
    yield lambda: model(DATA, density=pr.Gaussian(priors={"coef": prior})).density_model()


def test_a_random_parameter_of_a_dist_is_refused():
    for call in given(pm.Normal.dist(pm.Normal.dist(0, 0.1), 0.01)):
        with pytest.raises(pr.DataError, match="itself random"):
            call()


@pytest.mark.parametrize(
    "make",
    [
        lambda part: pm.Mixture.dist([0.5, 0.5], [part(-0.1, 0.1), part(0.1, 0.1)]),
        lambda part: pm.Truncated.dist(part(0, 0.1), -0.2, 0.2),
        lambda part: pm.Censored.dist(part(0, 0.1), -0.2, 0.2),
    ],
    ids=["mixture", "truncated", "censored"],
)
def test_a_distribution_made_of_others_is_no_hierarchy(make):
    density = pr.Gaussian(priors={"coef": make(pm.Normal.dist)})
    assert "stayers_y_2_coef" in model(DATA, density=density).density_model().named_vars


@pytest.mark.slow
def test_bounds_that_exclude_the_estimate():
    density = pr.Gaussian(priors={VARIANCE: pm.Uniform.dist(0.95, 2)})
    options = {"draws": 100, "chains": 1, "random_seed": 0, "check": False, "progressbar": False}
    draws = model(DATA, density=density).sample(pr.Mean("y_2"), **options).posterior[VARIANCE]
    assert 0.95 < draws.min() < draws.mean() < 1.05


def test_a_users_own_start_is_not_dropped_by_a_copy():
    built = model(DATA, density=pr.Gaussian()).density_model()
    assert VARIANCE in built.copy().named_vars
    built.set_initval(built[VARIANCE], 3.0)
    with pytest.raises(NotImplementedError, match="initial_values"):
        built.copy()
