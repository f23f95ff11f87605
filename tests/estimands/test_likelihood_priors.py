"""A user's priors, bounds and hierarchies, against Bayes' rule on the design's own variance."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.contract import QUIET
from tests.designs import DESIGNS, TERMS, TWO
from tests.helpers import model
from tests.person_models import panel_of
from tests.validation.own_models import grouped_people, hierarchy

#: So few fresh people that wave 2's design effect is about six, where wave 1's is under one.
FEW_FRESH = TWO[TWO["id"] < 2_000_100]


def means(first, last, data):
    with pm.Model() as own:
        both = pm.math.stack([first("first"), last("last")])
        pm.Normal("y", both, observed=data.filter(like="y_").iloc[:, [0, -1]])
    return own


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(
    ("design", "centres", "sds"),
    [
        (None, (0, 0), (10, 0.04)),
        (None, (0.2, -0.1), (0.03, 0.2)),
        *((x, (0, 0.1), (10, 0.05)) for x in ("jackknife", "imputed", "three waves")),
    ],
)
def test_a_normal_prior_gives_the_normal_update_of_fit(design, centres, sds):
    data, options = DESIGNS.get(design, (FEW_FRESH, {}))
    own = model(data, weight="w", density=TERMS, **options)
    priors = (partial(pm.Normal, mu=x, sigma=y) for x, y in zip(centres, sds, strict=True))
    target = pr.Likelihood(partial(means, *priors))
    with collecting_warnings():
        fit, posterior = own.fit(target), own.sample(target, draws=600, **QUIET).posterior
    precision = np.linalg.inv(fit.cov)
    cov = np.linalg.inv(precision + np.diag(np.power(sds, -2.0)))
    mean = cov @ (precision @ fit.params + np.divide(centres, np.square(sds)))
    contrasts = np.array([[1, 0], [0, 1], [-1, 1]])
    draws = contrasts @ [posterior[name].values.ravel() for name in ("first", "last")]
    sd = np.sqrt(np.diag(contrasts @ cov @ contrasts.T))
    assert_allclose((draws.mean(axis=1) - contrasts @ mean) / sd, 0, atol=0.2)
    assert_allclose(draws.std(axis=1), sd, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [1, 3])
def test_a_bound_truncates_the_data_and_moves_the_others_by_their_correlation(distance):
    own = model(FEW_FRESH, weight="w", density=TERMS)
    fit = own.fit(pr.Likelihood(partial(means, pm.Flat, pm.Flat)))
    bound = fit.params["last"] + distance * fit.std_errors["last"]
    bounded = partial(pm.Uniform, lower=bound, upper=bound + 2)

    def build(data):
        """The likelihood ties the two parameters more closely than the design does."""
        with pm.Model() as own:
            both = pm.math.stack([pm.Flat("first"), bounded("last")])
            pm.MvNormal("y", both, np.array([[1, 0.8], [0.8, 1]]), observed=data[["y_1", "y_2"]])
        return own

    posterior = own.sample(pr.Likelihood(build), chains=2, target_accept=0.95, **QUIET).posterior
    right = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov, 1_000_000)
    right = right[right[:, 1] > bound]
    draws = np.column_stack([posterior[name].values.ravel() for name in ("first", "last")])
    assert_allclose((draws.mean(axis=0) - right.mean(axis=0)) / right.std(axis=0), 0, atol=0.25)
    assert_allclose(draws.std(axis=0), right.std(axis=0), rtol=0.2)


@pytest.mark.slow
@pytest.mark.other_stack
def test_groups_dealt_at_random_get_no_sd_from_the_rakings_noise():
    """Fay and Herriot's model of the groups' own estimates gives the posterior of their sd."""

    def people(size, rng):
        return {"y": rng.normal(size=(size, 2)), "state": rng.integers(30, size=size)}

    def build(data):
        with pm.Model() as own:
            effect = pm.HalfNormal("sd") * pm.Normal("z", shape=30)
            mean = pm.Normal("level") + effect[data["state"].to_numpy(int)]
            pm.Normal("y", mean, observed=data["y_2"])
        return own

    panel = panel_of(people, 1800, 320, 1, discrete="state")
    options = QUIET | {"chains": 1, "check": True}
    with collecting_warnings() as told:
        sds = pr.AttritionModel(panel).sample(pr.Likelihood(build), **options).posterior["sd"]
        direct = pr.AttritionModel(panel).fit(pr.Mean("y_2", by="state"), variance="linearized")
    assert any("within the groups of 'z'" in x and "pr.Empirical('y')" in x for x in told)
    grid, errors = np.linspace(0, 1, 400), direct.params - direct.params.mean()
    spread = np.sqrt(grid**2 + np.mean(direct.std_errors**2))
    mass = norm.pdf(grid) * spread * np.prod([norm.pdf(x, 0, spread) for x in errors], axis=0)
    assert sds.mean() == pytest.approx(grid @ mass / mass.sum(), abs=0.04)

    with collecting_warnings() as told:
        overall = pr.AttritionModel(panel, density=pr.Empirical("y"))
        assert overall.sample(pr.Likelihood(build), **options).posterior["sd"].mean() < sds.mean()
    assert not any("within the groups" in x for x in told)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "is_small"), [(150, True), (900, False)])
def test_uneven_weights_give_groups_kishs_effect_and_small_groups_warn(size, is_small):
    people = partial(grouped_people, np.zeros(30), True, True)
    panel = panel_of(people, size, 0, 1, discrete="group", weight="w", drift=0)
    target = pr.Likelihood(partial(hierarchy, 30, True))
    with collecting_warnings() as told:
        own = pr.AttritionModel(panel, assumption="mar")
        idata = own.sample(target, draws=100, tune=100, chains=1, **QUIET | {"check": True})
    assert any("effective stayers each" in x for x in told) == is_small
    assert idata.posterior.attrs["design_effect"] == pytest.approx(np.exp(0.8**2), rel=0.25)


@pytest.mark.slow
def test_a_centred_hierarchy_of_the_designs_clusters_finds_their_sd():
    effects = np.random.default_rng(0).normal(0, 0.5, 30)

    def build(data):
        with pm.Model() as own:
            means = pm.Normal("means", pm.Normal("level"), pm.HalfNormal("sd"), shape=30)
            pm.Normal("y", means[data["group"].to_numpy(int)], observed=data["y_2"])
        return own

    people = partial(grouped_people, effects, False, True)
    roles = {"cluster": "group", "invariant": "group", "discrete": "group", "drift": 0}
    own = pr.AttritionModel(panel_of(people, 900, 0, 1, **roles), assumption="mar")
    posterior = own.sample(pr.Likelihood(build), draws=300, tune=200, chains=1, **QUIET).posterior
    assert posterior.attrs["design_effect"] == pytest.approx(1, abs=0.15)
    assert posterior["sd"].mean() == pytest.approx(effects.std(), abs=0.08)
