"""The PyMC model is the definition of a density, and every NumPy shortcut is held to it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytensor.graph.replace import clone_replace

import pymc_raking as pr
from pymc_raking.densities.draws import declare_all
from pymc_raking.graphs.evaluate import interpret
from pymc_raking.survey.sources import Stayers
from tests.densities.models import custom, multivariate_normal, normal, two_classes
from tests.helpers import COV, gaussian_data, model, samples, survey

QUIET = {"random_seed": 1, "progressbar": False, "check": False}
MIXED = {"variables": ["c", "d", "y"], "invariant": ["g", "age"]}
FAMILIES = {
    "categorical": {"variables": ["c", "d"], "invariant": "g"},
    "gaussian": {"invariant": "age", "density": pr.Gaussian(standardize=False)},
    "chain": MIXED | {"density": pr.Chain(log="age", formulas={"y": "d * age + c"})},
    "rows": {
        "variables": ["y", "c"],
        "invariant": ["age", "psu"],
        "discrete": ["age", "psu"],
        "density": pr.Chain(),
    },
    "mixture": {"density": pr.GaussianMixture(2), "invariant": "g"},
    "custom": {"density": custom(normal, multivariate_normal)},
}


def build(family):
    data = survey(900)
    if family == "mixture":
        data = two_classes(1200)[0].assign(g=lambda x: x["id"] % 2, w=lambda x: 1 + x["id"] % 3)
    return model(data, weight="w", **FAMILIES[family])


def from_the_model(factor, units):
    """Functions of gamma: each row's log density, the whole likelihood, and weighted scores."""
    built = declare_all([factor], units)[0]
    names = list(factor.to_named(factor.estimate[None]))
    inputs = {built[name]: built[name].type() for name in names}
    swaps = inputs | {rv: built.rvs_to_values[rv] for rv in built.observed_RVs}
    rows = sum(pm.logp(rv, built.rvs_to_values[rv]) for rv in built.observed_RVs)
    rows, whole = clone_replace([rows, rows.sum() + sum(built.potentials)], swaps)
    weight = pt.dvector()
    gradients = pt.grad((weight * rows).sum(), list(inputs.values()))
    function = interpret([weight, *inputs.values()], [rows, whole, *gradients])

    def evaluate(gamma, weights):
        steps = 1e-6 * np.eye(len(gamma))
        up, down = factor.to_named(gamma + steps), factor.to_named(gamma - steps)
        rows, whole, *by_name = function(
            weights, *(x[0] for x in factor.to_named(gamma[None]).values())
        )
        slopes = [(up[name] - down[name]).reshape(len(gamma), -1) / 2e-6 for name in names]
        return rows, whole, sum(x @ g.ravel() for x, g in zip(slopes, by_name, strict=True))

    return evaluate


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_density_scores_and_information_equal_the_models(family):
    own, rng = build(family), np.random.default_rng(0)
    densities = own._correction.densities.for_posterior()
    assert (densities.patterns is not None) == (family == "rows")
    for factor in densities.population if family == "rows" else densities.by_source[Stayers(2)]:
        evaluate, rows = (
            from_the_model(factor, own._up_to(2).imputations[0].units),
            own._up_to(2).imputations[0].units.sources[factor.source],
        )
        at, weights = factor.prepare(rows.values), rng.normal(size=len(rows.weight))
        gamma = factor.estimate
        by_row, whole, scores = evaluate(gamma, weights)
        assert_allclose(factor.log_density(gamma[None], at)[0], by_row, atol=1e-9)
        assert whole == pytest.approx(rows.weight @ by_row)
        assert_allclose(factor.backward(gamma, weights[None], at)[0], scores, rtol=1e-6, atol=1e-5)
        (direction,) = factor.solve_information(scores[None])
        assert weights @ factor.forward(gamma, direction[None], at)[0] == pytest.approx(
            scores @ direction, rel=1e-6
        )
        up, down = (evaluate(gamma + x * direction, rows.weight)[2] for x in (1e-3, -1e-3))
        informed = factor.informed()
        expected = factor.information(gamma) @ direction[informed]
        assert_allclose((down - up)[informed] / 2e-3, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("options", "sample"),
    [
        ({"variables": ["c", "d"]}, "wave2"),
        ({"invariant": "age", "density": pr.Chain(log="age")}, "wave2"),
        ({"density": pr.Gaussian(prior_weight=20)}, "stayers"),
    ],
)
@pytest.mark.study
def test_exact_draws_equal_nuts_on_the_model(options, sample):
    own = model(survey(150), weight="w", **options)  # so small that the prior shows
    target = pr.Mean("d_2" if "variables" in options else "y_2")
    exact = own.sample(target, sampler="exact", adjust=False, **QUIET).posterior
    nuts = pm.sample(
        1500, tune=500, chains=2, cores=1, model=own.density_model(sample), nuts_sampler="pymc",
        random_seed=1, progressbar=False, compute_convergence_checks=False,
    ).posterior  # fmt: skip
    for name in nuts.data_vars:
        ours, theirs = (x[name].stack(sample=("chain", "draw")) for x in (exact, nuts))
        assert (abs(ours.mean("sample") - theirs.mean("sample")) < 0.12 * ours.std("sample")).all()
        assert_allclose(theirs.std("sample"), ours.std("sample"), rtol=0.1)


def test_parameters_in_the_datas_units_equal_statsmodels():
    data = survey(3000).assign(y=lambda x: 100 + 20 * x["y"])
    fresh, own = samples(data)[1], model(data, ["d", "y"], invariant="age")
    factors = {x.name: x for x in own._correction.densities.all_factors}
    fits = {
        "wave2_y_2": smf.ols("y ~ age + d", fresh).fit(),
        "wave2_d_2": smf.logit("d ~ age", fresh).fit(disp=0),
    }
    for name, fit in fits.items():
        unscaled = factors[name].unscaled(factors[name].to_named(factors[name].estimate[None]))
        assert_allclose(unscaled[f"{name}_coef"].ravel(), fit.params, rtol=1e-6)
    posterior = model(data, invariant="age", density=pr.Gaussian()).sample(COV, **QUIET).posterior
    fit, coef = smf.ols("y ~ age", fresh).fit(), posterior["wave2_y_2_coef_unscaled"]
    assert list(coef["wave2_y_2_term"]) == ["Intercept", "age"]
    assert (
        abs(coef.mean(("chain", "draw")) - fit.params.to_numpy()) < 0.06 * fit.bse.to_numpy()
    ).all()
    assert_allclose(coef.std(("chain", "draw")), fit.bse, rtol=0.04)
    assert float(posterior["wave2_y_2_variance_unscaled"].mean()) == pytest.approx(fit.scale, 0.004)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("correlation", [0.1, 0.9, 0.999])
def test_the_default_prior_leaves_least_squares_alone_however_good_the_fit(
    correlation, standardize
):
    data = gaussian_data(correlation, 700).assign(y=lambda x: 5e4 + 2e3 * x["y"])
    fit = smf.ols("y_2 ~ y_1", samples(data)[2]).fit()
    own = model(data, density=pr.Gaussian(standardize=standardize))
    factor = own._correction.densities.seed[0]
    drawn = factor.unscaled(factor.to_named(factor.draw(100_000, np.random.default_rng(0))))
    coef, variance = drawn.values()
    assert (abs(coef.mean(axis=0) - fit.params) < 0.06 * fit.bse).all()
    assert_allclose(coef.std(axis=0), fit.bse, rtol=0.015)
    assert abs(variance.mean() - fit.scale) < 0.15 * variance.std()
