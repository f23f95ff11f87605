import pytest

import pymc_raking as pr
from tests.helpers import (
    COV,
    GAUSSIAN_NAMES,
    draws_of,
    gaussian_covariance,
    gaussian_data,
    model,
    several_gaussians,
)


@pytest.mark.parametrize("correlation", [-0.6, 0.4, 0.9, 0.99, 0.999])
def test_default_grid_matches_the_gaussian_closed_form(correlation):
    data = gaussian_data(correlation)
    fit = model(data).fit(COV)
    assert fit.params.iloc[0] == pytest.approx(gaussian_covariance(data)[0, 0], abs=1e-5)
    assert fit.attrs["grid_error"] < 0.01


def test_posterior_refines_too():
    data = gaussian_data(0.99)
    draws = draws_of(model(data).sample(COV, draws=250, random_seed=1, progressbar=False))
    assert abs(draws.mean() - gaussian_covariance(data)[0, 0]) < 0.15 * draws.std()


@pytest.mark.parametrize("size", [2, 3])
def test_several_continuous_variables(size):
    data = several_gaussians(size)
    own = model(data, GAUSSIAN_NAMES[:size], density=pr.Gaussian())
    fit = own.fit([COV, pr.Covariance("x_1", "y_2")])
    assert (
        abs(fit.params - gaussian_covariance(data, GAUSSIAN_NAMES[:size])[:2, 0])
        < 0.01 * fit.std_errors
    ).all()


@pytest.mark.slow
@pytest.mark.other_stack
def test_sobol_points_serve_four_variables_and_report_their_error():
    data = several_gaussians(4)
    fit = model(data, GAUSSIAN_NAMES[:4], density=pr.Gaussian()).fit(COV, check=False)
    error = (
        abs(fit.params.iloc[0] - gaussian_covariance(data, GAUSSIAN_NAMES[:4])[0, 0])
        / fit.std_errors.iloc[0]
    )
    assert "sobol" in fit.attrs["grid"]
    assert error < 0.5
    assert not fit.diagnostics().checks.loc["grid error", "ok"]


def test_the_papers_random_grid_is_near_but_warns():
    data = gaussian_data(0.4)
    with pytest.warns(pr.RakingWarning, match="grid's error"):
        fit = model(data, grid=pr.Grid("random", nodes=1000)).fit(COV)
    assert fit.params.iloc[0] == pytest.approx(gaussian_covariance(data)[0, 0], abs=0.06)
    assert fit.attrs["grid"] == "1000 x 1000 cells, random"


def test_a_grid_too_coarse_to_see_the_ridge_warns():
    with pytest.warns(pr.RakingWarning) as caught:
        model(gaussian_data(0.95), grid=pr.Grid(nodes=12)).fit(COV)
    assert any("total on the grid" in str(warning.message) for warning in caught)
