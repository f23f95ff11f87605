"""`Moments` finds its root from a poor start, in the units of a real income."""

import numpy as np
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.helpers import model, samples, survey


@pytest.fixture(scope="module")
def data():
    return survey(500).assign(y=lambda frame: 20_000 * np.exp(frame["y"] / 2))


def solved(data, conditions, size, **options):
    own = model(data, ["y", "d"], assumption="mcar", density=pr.Empirical())
    return own.fit(pr.Moments(conditions, names=list("abc"[:size]), **options), check=False).params


@pytest.mark.parametrize(
    ("outcome", "mean", "family", "start"),
    [
        ("y_2", pt.exp, sm.families.Poisson(), [0, 0]),
        ("y_2", pt.exp, sm.families.Poisson(), [1, 1]),
        ("d_2", pt.sigmoid, sm.families.Binomial(), [50, 50]),
    ],
)
@pytest.mark.slow
@pytest.mark.other_stack
def test_a_generalised_linear_model(data, outcome, mean, family, start):
    def conditions(z, theta):
        error = z[outcome] - mean(theta[0] + theta[1] * z["y_1"])
        return [error, error * z["y_1"]]

    stayers = samples(data)[2]
    expected = sm.GLM(stayers[outcome], sm.add_constant(stayers["y_1"]), family).fit()
    assert_allclose(solved(data, conditions, 2, start=start), expected.params, rtol=1e-6)


def test_conditions_that_are_not_finite_at_the_start(data):
    found = solved(data, lambda z, theta: pt.log(z["y_2"] / theta[0]), 1)
    assert_allclose(found, np.exp(np.log(samples(data)[2]["y_2"]).mean()))


def test_of_several_roots_the_positive_is_taken_unless_the_start_chooses(data):
    def conditions(z, theta):
        return [z["y_2"] - theta[0], (z["y_2"] - theta[0]) ** 2 - theta[1] ** 2]

    income = samples(data)[2]["y_2"]
    with pytest.warns(pr.RakingWarning, match="several roots.*start="):
        assert_allclose(solved(data, conditions, 2), [income.mean(), income.std(ddof=0)])
    assert_allclose(solved(data, conditions, 2, start=[4e4, -4e4])["b"], -income.std(ddof=0))


def test_gmm_does_not_stop_at_a_local_minimum(data):
    def conditions(z, theta):
        return [z["d_2"] - theta[0], 10 * (z["d_2"] - theta[0] ** 2)]

    share, grid = samples(data)[2]["d_2"].mean(), np.linspace(-2, 2, 400_001)
    best = grid[np.argmin((share - grid) ** 2 + 100 * (share - grid**2) ** 2)]
    found = solved(data, conditions, 1, start=[-1], weight_matrix=np.eye(2))
    assert_allclose(found, best, atol=1e-5)
