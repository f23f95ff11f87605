"""Priors on an estimand, against the normal update and other closed forms."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.contract import QUIET
from tests.designs import DESIGNS, TERMS
from tests.helpers import draws_of, from_counts, model, survey

STAYERS = np.array([[400, 100], [150, 250]])
TABLE = from_counts(STAYERS, [200, 300], [440, 360], labels=(0, 1))
MEAN, CHANGE = pr.Mean("y_2"), pr.Mean("y_2 - y_1")
TARGET = [pr.Staying("y_1 + y_2"), CHANGE]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def normal_update(fit, priors):
    """The mean and the covariance under normal priors, each a mean and an sd by name."""
    names, (means, sds) = list(priors), np.transpose(list(priors.values()))
    gain = fit.cov[names].values @ np.linalg.inv(fit.cov.loc[names, names] + np.diag(sds**2))
    return fit.params + gain @ (means - fit.params[names]), fit.cov - gain @ fit.cov.loc[
        names
    ].values


def assert_normal_update(own, target, priors, **options):
    dists = {name: pm.Normal.dist(*x) for name, x in priors.items()}
    idata = own.sample(target, priors=dists, **QUIET, **options)
    mean, cov = normal_update(own.fit(target, check=False), priors)
    table, sd = pr.compare(idata), np.sqrt(np.diag(cov))
    assert (abs(table["posterior_mean"] - mean) < 0.2 * sd).all()
    assert_allclose(table["posterior_sd"], sd, rtol=0.14)
    return idata


@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical()], ids=repr)
def test_normal_priors_give_the_normal_update(density):
    own = model(TABLE, density=density)
    idata = assert_normal_update(own, TARGET, {"y_2": (0.1, 0.08), "Intercept": (-0.35, 0.03)})
    assert idata.posterior["theta"].shape[:2] == (4, 1000)
    assert idata.attrs["priors"] == "y_2 ~ Normal(0.1, 0.08); Intercept ~ Normal(-0.35, 0.03)"
    assert 700 < idata.attrs["effective_draws"] < 4000
    by_arviz = az.ess(idata, var_names=["theta"])["theta"].values
    assert_allclose(by_arviz, idata.attrs["effective_draws"], rtol=0.4)
    assert "y_2 ~ Normal(0.1, 0.08)" in str(pr.table(idata))


@pytest.mark.parametrize(
    ("prior", "family", "known"),
    [
        (pm.Gamma.dist(2, 3), "Gamma", stats.gamma(2, scale=1 / 3)),
        (pm.Exponential.dist(4), "Exponential", stats.expon(scale=1 / 4)),
        (pm.NormalMixture.dist([0.3, 0.7], [1, 1], [0.4, 0.4]), "Mixture", stats.norm(1, 0.4)),
    ],
    ids=["gamma", "exponential", "mixture"],
)
def test_a_prior_whose_parameters_pymc_does_not_print_is_named_by_its_quantiles(
    prior, family, known
):
    idata = model(TABLE).sample(MEAN, priors={"mean(y_2)": prior}, draws=100, **QUIET)
    found = re.fullmatch(r"mean\(y_2\) ~ (\w+)\(95% from (.+) to (.+)\)", idata.attrs["priors"])
    assert found[1] == family
    assert_allclose([float(found[2]), float(found[3])], known.interval(0.95), rtol=0.1)


@pytest.mark.parametrize("design", ["clusters in strata", "jackknife", "imputed"])
def test_with_any_design_the_draws_stay_whole(design):
    data, options = DESIGNS[design]
    own = model(data, density=TERMS, weight="w", **options)
    idata = assert_normal_update(own, TARGET, {"y_2": (0.1, 0.1)}, draws=300)
    pushed = own.push(idata, [CHANGE, TARGET[0]], progressbar=False)
    assert_allclose(
        draws_of(pushed)[:, 0], draws_of(idata)[:, -1], atol=0.1 * draws_of(idata)[:, -1].std()
    )
    assert pushed.attrs["priors"] == idata.attrs["priors"]
    assert pr.derive(idata, {"twice": "2 * y_2"}).attrs["priors"] == idata.attrs["priors"]


def test_a_narrow_prior_on_nonignorability_gives_mar_pooled_with_the_fresh_sample():
    """If MAR is certain, both samples estimate wave 2. So a small fresh one leaves MAR's answer."""
    for fresh, gap in (([33, 27], 0.25), ([480, 320], 1.0)):
        data = from_counts(STAYERS, [200, 300], fresh, labels=(0, 1))
        mar, an = (model(data, assumption=x).fit(MEAN, check=False) for x in ("mar", "an"))
        idata = model(data).sample(
            [MEAN, TARGET[0]], priors={"y_2": pm.Normal.dist(0, 0.01)}, **QUIET
        )
        estimates, errors = np.transpose(
            [[x.params.iloc[0], x.std_errors.iloc[0]] for x in (mar, an)]
        )
        draws, precision = draws_of(idata)[:, 0], errors**-2
        assert abs(draws.mean() - np.average(estimates, weights=precision)) < 0.15 * draws.std()
        assert draws.std() == pytest.approx(precision.sum() ** -0.5, rel=0.1)
        assert abs(draws.mean() - estimates[0]) < gap * errors[0]


def test_a_familys_pointwise_groups_follow_their_draws():
    own = model(survey(500), density=pr.Gaussian(), cluster="psu")
    prior = {"mean(y_2)": pm.Normal.dist(1.2, 0.05)}
    idata = own.sample(MEAN, priors=prior, draws=50, log_likelihood=True, **QUIET)
    assert_allclose(draws_of(own.push(idata, MEAN, progressbar=False)), draws_of(idata), atol=1e-3)
    copies = np.diff(draws_of(idata)[:, 0]) == 0
    pointwise = idata.log_likelihood["wave2_y_2"].values.reshape(200, -1)
    assert ((np.diff(pointwise, axis=0) == 0).all(axis=1) == copies).all()


def test_a_bound_is_kept_and_a_flat_prior_changes_nothing():
    own = model(TABLE)
    plain = draws_of(own.sample(TARGET, **QUIET))[:, 1]
    flat, positive = (
        draws_of(own.sample(TARGET, priors={"staying ~ y_1": x}, **QUIET))[:, 1]
        for x in (pm.Flat.dist(), pm.Truncated.dist(pm.Normal.dist(0, 100), lower=-0.3))
    )
    assert_allclose(flat, plain)
    assert positive.min() > -0.3 > plain.min()
    assert positive.mean() == pytest.approx(plain[plain > -0.3].mean(), abs=0.1 * plain.std())


def test_a_uniform_prior_does_not_contradict_a_rare_share():
    own, target = model(survey(1500), density=TERMS), pr.Mean("y_2 > 4.5")
    idata = own.sample(target, priors={"mean(y_2 > 4.5)": pm.Beta.dist(1, 1)}, draws=100, **QUIET)
    assert 0 < draws_of(idata).mean() < 0.02


def test_a_beta_prior_on_an_empty_cell():
    own = model(
        from_counts(np.array([[60, 0], [20, 40]]), [9, 9], [1, 1]),
        assumption="mar",
        density=pr.Empirical(),
    )
    idata = own.sample(pr.Transition("y"), priors={"y: a -> b": pm.Beta.dist(2, 40)}, **QUIET)
    assert draws_of(idata)[:, 1].mean() == pytest.approx(2 / 102, abs=0.5 / 102)
    assert_allclose(draws_of(idata)[:, :2].sum(axis=1), 1)


def test_a_users_function_takes_a_prior():
    mean = pr.Statistic(
        lambda data, weights: data["y_2"].to_numpy() @ weights / len(data), names="m"
    )
    assert_normal_update(model(TABLE), mean, {"m": (0.47, 0.03)}, draws=150)


@pytest.mark.slow
def test_a_users_model_takes_one_too():
    def build(stayers):
        with pm.Model() as own:
            pm.Bernoulli("y", logit_p=pm.Normal("level", 0, 10), observed=stayers["y_2"])
        return own

    assert_normal_update(model(TABLE), pr.Likelihood(build), {"level": (-0.1, 0.1)}, draws=400)


def test_sensitivity_weighs_the_prior_at_each_delta():
    options = {"priors": {"mean(y_2 - y_1)": pm.Normal.dist(-0.04, 0.01)}, "draws": 100}
    found = model(TABLE).sensitivity(
        CHANGE,
        "y_2 != y_1",
        deltas=[0.2],
        method="posterior",
        random_seed=1,
        progressbar=False,
        **options,
    )
    assert (found.table["std_error"] < 0.0105).all()


def test_a_prior_that_the_data_contradict_warns():
    with pytest.warns(pr.RakingWarning, match=r"contradict the prior StudentT.* of 'y_2'"):
        idata = model(TABLE).sample(
            TARGET, priors={"y_2": pm.StudentT.dist(3, mu=1, sigma=0.05)}, draws=100, **QUIET
        )
    assert "contradict" in idata.attrs["notes"]


@pytest.mark.parametrize(
    ("prior", "message"),
    [(pm.Normal.dist(5, 0.1), "contradict"), (pm.Normal.dist(0, 1e-6), "far narrower")],
    ids=["far", "narrow"],
)
def test_too_few_effective_draws_are_an_error(prior, message):
    with pytest.raises(pr.ConvergenceError, match=f"effective draws of .*{message}"):
        model(TABLE).sample(TARGET, priors={"y_2": prior}, **QUIET)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"y_3": pm.Normal.dist()}, r"'Intercept', 'y_1', 'y_2', 'mean\(y_2 - y_1\)'"),
        ({"y_2": pm.Normal.dist()}, "'y_2' is assumed"),
        ({"y_1": 0.1}, "must be a distribution"),
        ({"y_1": pm.Normal.dist(shape=2)}, "of one number"),
        ({"y_1": pm.Normal.dist(0, pm.HalfNormal.dist())}, "itself random"),
        ({"y_1": pm.Poisson.dist(1)}, "whole numbers"),
        (pm.Normal.dist(), "maps the target's parameters"),
    ],
)
def test_refusals(priors, message):
    with pytest.raises(pr.DataError, match=message):
        model(TABLE, assumption="mar").sample(TARGET, priors=priors, draws=5, **QUIET)
