import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.graphs.evaluate import interpret
from tests.densities.models import custom, normal, normal_given_wave_1, two_classes
from tests.helpers import COV, model, survey

MIXED = {"variables": ["d", "y"], "invariant": ["g", "age"], "density": pr.Chain()}


@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({"variables": "c"}, pr.Transition("c")),
        (MIXED, [pr.RandomEffects("y ~ d + age"), pr.Mean("y_2 - y_1", by="g")]),
        ({"variables": ["c", "y"], "assumption": "mar"}, pr.FixedEffects("y ~ c")),
        ({"assumption": "hw", "density": pr.Gaussian()}, pr.Quantile("y_2", 0.3)),
        (
            {"variables": "d", "invariant": "g"},
            [pr.Quantile("d_2", 0.9, by="g"), pr.Correlation("d_1", "d_2", by="g")],
        ),
        ({**MIXED, "assumption": "mcar"}, pr.Regression("d_2 ~ y_1", family="logistic")),
        ({"density": custom(normal, normal_given_wave_1)}, COV),
        ({"density": pr.GaussianMixture(2)}, COV),
    ],
)
@pytest.mark.slow
def test_theta_in_the_graph_equals_the_fit_and_has_its_gradient(options, target):
    own = model(
        two_classes(1200)[0]
        if isinstance(options.get("density"), pr.GaussianMixture)
        else survey(900),
        **options,
    )
    joint, fit = own.to_pymc(target), own.fit(target, check=False)
    (theta,) = joint.replace_rvs_by_values([joint["theta"]])
    gradients = pt.grad(theta[-1], joint.value_vars)
    function = interpret(joint.value_vars, [theta, *gradients])
    start, rng = list(joint.initial_point().values()), np.random.default_rng(0)
    assert (abs(function(*start)[0] - fit.params) <= 0.03 * fit.std_errors).all()

    point = [x + 0.02 * rng.normal(size=x.shape) for x in start]
    step = [1e-5 * rng.normal(size=x.shape) for x in start]
    up, down = (
        function(*(x + sign * dx for x, dx in zip(point, step, strict=True)))[0] for sign in (1, -1)
    )
    along = sum((g * dx).sum() for g, dx in zip(function(*point)[1:], step, strict=True))
    assert_allclose(along, (up - down)[-1] / 2, rtol=1e-3)


def test_a_design_is_flagged():
    with pytest.warns(pr.RakingWarning, match="ignores the survey design"):
        model(survey(), weight="w").to_pymc(COV)
