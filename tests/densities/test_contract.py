"""Every family, and `Empirical`, works with every method."""

import numpy as np
import pytest

import pymc_raking as pr
from pymc_raking.densities.families import Family
from pymc_raking.errors import collecting_warnings
from tests import contract
from tests.densities.models import custom, normal, normal_given_wave_1, two_classes
from tests.helpers import COV, gaussian_data, model, survey
from tests.many_waves import long_panel
from tests.pages import walk_through

Autoregressive = walk_through("Autoregressive")


def normal_data():
    return gaussian_data(0.5, 1500)


#: A density, data that it fits, their variables and a target.
CASES = {
    "Categorical": (pr.Categorical(), survey, "d", pr.Covariance("d_1", "d_2")),
    "Gaussian": (pr.Gaussian(), normal_data, "y", COV),
    "Chain": (pr.Chain(), survey, ["y", "d"], pr.Covariance("d_1", "y_2")),
    "GaussianMixture": (pr.GaussianMixture(2), lambda: two_classes(1200)[0], "y", COV),
    "Custom": (custom(normal, normal_given_wave_1), normal_data, "y", COV),
    "Empirical": (pr.Empirical("y + I(y**2)"), normal_data, "y", COV),
    "Autoregressive": (Autoregressive(), long_panel, "y", pr.Covariance("y_2", "y_3")),
}
SLOW = ("GaussianMixture", "Custom", "Autoregressive")
each_family = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in CASES]
)


def test_every_public_family_has_a_case():
    """`Ordinal` has no bootstrap, and its variance includes the prior's: see test_ordinal.py."""
    assert {x.__name__ for x in contract.public_subclasses(Family)} <= {*CASES, "Ordinal"}


@each_family
def test_variance_is_that_of_refitting(name):
    density, make, variables, target = CASES[name]
    data = make().assign(w=lambda x: 1.0 + x["id"] % 2, psu=lambda x: x["id"] % 3)
    options = {"density": density, "weight": "w", "cluster": "psu"}
    contract.assert_variance_is_that_of_refitting(
        data, lambda own: model(own, variables, **options), target, rtol=0.01
    )


@each_family
def test_methods_agree_and_results_are_saved(name, tmp_path):
    density, make, variables, target = CASES[name]
    own = model(make(), variables, density=density)
    with collecting_warnings():
        fit = contract.assert_methods_agree(own, target, tmp_path, replications=8)
        contract.assert_graph_gives_the_estimate(own, target, fit)
        assert np.isfinite(fit.weights).all()
    assert own.density_model().free_RVs
    assert len(fit.resample(5, random_seed=0)) == 5
