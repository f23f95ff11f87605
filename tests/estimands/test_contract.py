"""Every estimand, ours or a user's, works with every method."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests import contract
from tests.estimands.examples import Poisson, Ratio
from tests.helpers import model, survey


def slope(data, theta):
    return [data["y_1"] * (data["y_2"] - theta[0] * data["y_1"])]


#: Each class's arguments, and the variables of its panel.
CASES = {
    pr.Mean: (["y_2 - y_1"], {}, "y"),
    pr.Covariance: (["y_1", "y_2"], {}, "y"),
    pr.Correlation: (["y_1", "y_2"], {}, "y"),
    pr.Transition: (["d"], {}, "d"),
    pr.Quantile: (["y_2 - y_1", 0.5], {}, "y"),
    pr.Regression: (["y_2 ~ y_1 + g"], {}, "y"),
    pr.FixedEffects: (["y ~ d"], {}, ["y", "d"]),
    pr.RandomEffects: (["y ~ g"], {}, "y"),
    pr.Moments: ([slope], {"names": "slope"}, "y"),
    pr.MarginalEffects: ([pr.Regression("d_2 ~ y_1 + g", family="probit")], {}, ["y", "d"]),
    Poisson: (["d_2 ~ d_1"], {}, "d"),
    Ratio: (["y_1 * y_2", "y_1**2"], {}, "y"),
}
WITH_BOUNDS = {pr.Mean, pr.Covariance, pr.Correlation, pr.Transition, Ratio}
each_estimand = pytest.mark.parametrize("kind", CASES, ids=lambda x: x.__name__)


def case(kind, data, by=None, **options):
    arguments, keywords, variables = CASES[kind]
    target = kind(*arguments, **keywords, **({"by": by} if by else {}))
    return model(data, variables, **{"invariant": "g"} | options), target


def family(kind):
    return pr.Categorical() if CASES[kind][2] == "d" else pr.Chain()


def test_every_public_estimand_has_a_case():
    """A user's own code and `Staying` need more than the masses, and have files of their own."""
    assert contract.public_subclasses(pr.Estimand) <= {
        *CASES,
        pr.Statistic,
        pr.Likelihood,
        pr.Staying,
    }


@pytest.mark.slow
@each_estimand
def test_variance_is_that_of_refitting(kind):
    data, design = survey(700, clusters=3), {"weight": "w", "cluster": "psu"}
    options = {"density": family(kind), "grid": pr.Grid(nodes=24), **design}
    target = case(kind, data)[1]
    contract.assert_variance_is_that_of_refitting(
        data, lambda own: case(kind, own, **options)[0], target
    )


@pytest.mark.slow
@each_estimand
@pytest.mark.parametrize("on_grid", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_methods_agree_and_results_are_saved(kind, on_grid, tmp_path):
    own, target = case(kind, survey(), density=family(kind) if on_grid else pr.Empirical())
    with collecting_warnings():
        fit = contract.assert_methods_agree(own, target, tmp_path, 10 if on_grid else 40)
        contract.assert_graph_gives_the_estimate(own, target, fit)


@each_estimand
def test_lists_sensitivity_and_bounds(kind):
    own, target = case(kind, survey(500), density=pr.Empirical())
    y = np.ravel(CASES[kind][2])[0]
    with collecting_warnings():
        fit, listed = own.fit(target), own.fit([target, pr.Mean(f"{y}_2")])
        curve = own.sensitivity(target, f"abs({y}_2 - {y}_1)", deltas=[0.1], progressbar=False)
    assert (abs(listed.params.iloc[:-1] - fit.params) < 0.3 * fit.std_errors).all()
    assert_allclose(curve.table["estimate"].xs(0, level="delta"), fit.params)
    if kind in WITH_BOUNDS:
        data = survey(500).assign(y=lambda x: x["y"].round() + 10)
        own = case(kind, data, density=pr.Empirical())[0]
        with collecting_warnings():
            bounds, fit = own.bounds(target, progressbar=False), own.fit(target)
        assert (
            abs(fit.params.clip(bounds.lower, bounds.upper) - fit.params) < fit.std_errors
        ).all()
    else:
        with pytest.raises(pr.DataError, match="Bounds are for"):
            own.bounds(target)


@pytest.mark.parametrize("kind", [x for x in CASES if "by" in inspect.signature(x).parameters])
def test_a_subgroup_is_the_panel_of_its_members(kind):
    data, options = survey(), {"density": pr.Empirical(), "assumption": "mcar"}
    data["h"] = data["id"] % 2
    own, target = case(kind, data, by="h", invariant=["g", "h"], **options)
    alone, whole = case(kind, data[data["h"] == 1], **options)
    expected = alone.fit(whole, check=False)
    found = own.fit(target, check=False).params.filter(like="h=1")
    assert_allclose(found, expected.params)
