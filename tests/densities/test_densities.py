from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from pymc_raking.graphs.compat import inference_data
from pymc_raking.survey.sources import Newcomers, Stayers
from tests.densities.models import (
    custom,
    hierarchical,
    multivariate_normal,
    normal,
    normal_given_wave_1,
    two_classes,
)
from tests.helpers import (
    COV,
    assert_same_fit,
    draws_of,
    gaussian_data,
    lose,
    model,
    samples,
    survey,
)
from tests.raking.helpers import PYTHON


def lognormal(n=20_000):
    logs = np.random.default_rng(1).multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.5]], n)
    people = {"y_1": np.exp(logs[:, 0]), "y_2": np.exp(logs[:, 1])}
    return lose(people, np.exp(-0.15 * (logs[:, 1] + 0.5) ** 2), ["y"]), np.exp(0.5) * np.expm1(0.3)


def normal_pair(data):
    with pm.Model() as built:
        b, sd = pm.Normal("b", 0, 10, shape=3), pm.HalfNormal("sd", 5, shape=2)
        first = pm.Normal("first", b[0], sd[0], observed=data["y_1"])
        pm.Normal("second", b[1] + b[2] * first, sd[1], observed=data["y_2"])
    return built


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize(
    "options",
    [
        {"variables": ["c", "d"], "invariant": "g"},
        {"variables": ["c", "d", "y"], "invariant": ["g", "age"], "density": pr.Chain(log="age")},
        {"density": pr.GaussianMixture(2), "invariant": "g"},
        {"density": custom(normal, normal_pair)},
    ],
)
def test_shortcuts_equal_the_pymc_models_own_logp_and_gradient(options):
    data = (
        two_classes(1200)[0].assign(g=lambda x: x["id"] % 2, w=lambda x: 1 + x["id"] % 3)
        if "variables" not in options
        else survey(900)
    )
    own = model(data, weight="w", **options)
    built, factors = own.density_model("stayers"), own._correction.densities.by_source[Stayers(2)]
    rng = np.random.default_rng(0)
    gammas = {x: x.estimate + 0.02 * rng.random(len(x.estimate)) for x in factors}
    named = {
        name: x[0]
        for factor, gamma in gammas.items()
        for name, x in factor.to_named(gamma[None]).items()
    }
    for name, value in named.items():
        built.set_initval(built[name], value)
    logp = built.compile_fn(
        built.datalogp, inputs=built.value_vars, mode=PYTHON, on_unused_input="ignore"
    )

    def total(factor, gamma):
        return factor.rows.weight @ factor.log_density(gamma[None], factor.at_rows)[0]

    assert logp(built.initial_point()) == pytest.approx(
        sum(total(*pair) for pair in gammas.items())
    )
    for factor in factors:
        step, gamma = (
            1e-6 * rng.normal(size=len(factor.estimate)) * (factor.estimate != 0),
            factor.estimate,
        )
        moved = factor.log_density(np.array([gamma + step, gamma - step]), factor.at_rows)
        assert_allclose(
            factor.forward(gamma, step[None], factor.at_rows)[0],
            (moved[0] - moved[1]) / 2,
            atol=1e-12,
        )
        assert_allclose(
            factor.backward(gamma, factor.rows.weight[None], factor.at_rows), 0, atol=1e-4
        )


@pytest.mark.parametrize("stayers", [normal_pair, normal_given_wave_1, multivariate_normal])
@pytest.mark.slow
def test_a_custom_gaussian_equals_the_built_in_one(stayers):
    data, target = survey(), [COV, pr.Mean("y_2 - y_1")]
    ours, theirs = (
        model(data, density=x, weight="w", cluster="psu").fit(target)
        for x in (None, custom(normal, stayers))
    )
    assert_allclose(theirs.params, ours.params, atol=1e-5, rtol=0)
    assert_allclose(theirs.std_errors, ours.std_errors, rtol=1e-5)
    assert_allclose(theirs.weights, ours.weights, rtol=1e-3)


def test_custom_copes_with_dollars():
    data = gaussian_data(0.5).assign(y=lambda x: 50_000 + 20_000 * x["y"])
    assert_same_fit(
        model(data, density={"wave2": pr.Custom(normal)}).fit(COV), model(data).fit(COV), 1e-6
    )


@pytest.mark.parametrize(
    ("make", "family"), [(lognormal, pr.Chain(log="y")), (two_classes, pr.GaussianMixture(2))]
)
def test_the_right_family_recovers_what_gaussian_misses(make, family):
    data, truth = make()
    right = model(data, density=family).fit(COV)
    with pytest.warns(pr.RakingWarning) as caught:
        wrong = model(data, density=pr.Gaussian()).fit(COV)
    assert any("does not fit" in str(warning.message) for warning in caught)
    assert abs(right.params.iloc[0] - truth) < 2 * right.std_errors.iloc[0]
    assert abs(wrong.params.iloc[0] - truth) > 3 * right.std_errors.iloc[0]


def test_a_mixture_ignores_row_order():
    data = two_classes(1500)[0]
    own = model(data, density=pr.GaussianMixture(2))
    fit = own.fit(COV, check=False)
    assert_same_fit(
        model(data.assign(id=-data["id"]), density=pr.GaussianMixture(2)).fit(COV, check=False),
        fit,
        1e-6,
    )


def test_switching_a_mixtures_labels_leaves_theta_alone():
    own = model(two_classes(6000)[0], density=pr.GaussianMixture(2))
    named = {}
    for factor in own._correction.densities.factors:
        for name, value in factor.to_named(factor.estimate[None]).items():
            named[name] = ["chain", "draw", *factor.dims[name]], np.stack([value, value[:, ::-1]])
    with pytest.warns(pr.RakingWarning, match="too few draws"):
        pushed = own.push(
            inference_data({"posterior": xr.Dataset(named)}, {}), COV, progressbar=False
        )
    assert_allclose(draws_of(pushed), own.fit(COV, check=False).params.iloc[0], rtol=1e-6)


def test_chain_formulas_and_multinomial_logit_equal_statsmodels():
    data = survey()
    fresh = samples(data)[1]
    chain = pr.Chain(formulas={"y": "d * age + I(age ** 2)", "y_2": "y_1 + d_2"})
    fit = model(data, ["y", "d"], invariant="age", density=chain).fit(
        pr.Regression("y_2 ~ d_2 * age + I(age ** 2)")
    )
    assert_allclose(
        np.sort(fit.params),
        np.sort(smf.ols("y ~ d * age + I(age ** 2)", fresh).fit().params),
        rtol=1e-6,
    )
    factor = model(data, "c", invariant="age")._correction.densities.varying(Newcomers(2))[0]
    expected = smf.mnlogit(
        "code ~ age", fresh.assign(code=fresh["c"].astype("category").cat.codes)
    ).fit(disp=False)
    assert factor.log_density(factor.estimate[None], factor.at_rows).sum() == pytest.approx(
        expected.llf
    )


def student(data):
    with pm.Model() as built:
        mu = pm.Normal("mu", 0, 5) + (pm.Normal("slope") * data["y_1"] if "y" not in data else 0)
        pm.StudentT(
            "y",
            nu=pm.Gamma("nu", 2, 0.1),
            mu=mu,
            sigma=pm.HalfNormal("sigma", 2),
            observed=data["y" if "y" in data else "y_2"],
        )
    return built


@pytest.mark.slow
def test_student_t_equals_scipy():
    rng = np.random.default_rng(0)
    first = rng.standard_t(5, 5000)
    data = lose({"y_1": first, "y_2": 0.5 * first + rng.standard_t(5, 5000)}, 0.8, ["y"])
    fit = model(data, density=pr.Custom(student)).fit(
        [pr.Covariance("y_2", "y_2"), pr.Quantile("y_2", 0.9)]
    )
    expected = stats.t(*stats.t.fit(samples(data)[1]["y"]))
    assert_allclose(fit.params, [expected.var(), expected.ppf(0.9)], rtol=1e-3)


def negative_binomial(data):
    with pm.Model() as built:
        first = data["y" if "y" in data else "y_1"]
        pm.NegativeBinomial(
            "first", mu=pm.HalfNormal("mu", 10), alpha=pm.HalfNormal("alpha", 5), observed=first
        )
        if "y" not in data:
            b = pm.HalfNormal("b", 2, shape=4)
            pm.NegativeBinomial(
                "second", mu=b[0] + b[1] * first, alpha=b[2] + b[3] * first, observed=data["y_2"]
            )
    return built


@pytest.mark.slow
def test_counts_get_integer_nodes():
    rng = np.random.default_rng(0)
    rate = rng.gamma(2, 2, 6000)
    people = {f"y_{wave}": rng.poisson(rate) for wave in (1, 2)}
    data = lose(people, 0.95 ** people["y_2"], ["y"])
    fit = model(data, density=pr.Custom(negative_binomial)).fit(
        [COV, pr.Mean("y_2"), pr.Mean("y_2 == 0")]
    )
    assert (abs(fit.params - [8, 4, 1 / 9]) < 2.5 * fit.std_errors).all()
    assert fit.params.iloc[1] == pytest.approx(samples(data)[1]["y"].mean(), rel=1e-6)


def beta(data):
    with pm.Model() as built:
        b = pm.HalfNormal("b", 5, shape=2)
        pm.Beta("y", b[0], b[1], observed=data["y"])
    return built


def test_bounded_supports_get_nodes_inside_them():
    data = gaussian_data(0.5).assign(y=lambda x: 1 / (1 + np.exp(-x["y"])))
    fit = model(data, density={"wave1": pr.Custom(beta), "wave2": pr.Custom(beta)}).fit(
        pr.Mean("log(y_2 / (1 - y_2))"), check=False
    )
    # A Beta's likelihood equations match this mean exactly.
    fresh = samples(data)[1]["y"]
    assert fit.params.iloc[0] == pytest.approx(np.log(fresh / (1 - fresh)).mean(), abs=1e-5)


@pytest.mark.parametrize("centred", [True, False])
def test_hierarchical_priors_leave_maximum_likelihood_alone(centred):
    options, target = {"invariant": "stratum", "discrete": "stratum"}, pr.Mean("y_2", by="stratum")
    family = pr.Custom(partial(hierarchical, centred=centred))
    assert_same_fit(
        model(survey(), density={"wave2": family}, **options).fit(target),
        model(survey(), **options).fit(target),
        1e-5,
    )


@pytest.mark.parametrize(("name", "expected"), [("", "wave2::mu"), ("own", "wave2::own::mu")])
def test_a_custom_models_variables_are_named_for_their_density(name, expected):
    def build(data):
        with pm.Model(name=name) as built:
            pm.Normal("mu", 0, 5)
            pm.Normal("y", built["mu"], 2, observed=data["y"])
        return built

    joint = model(survey(), density={"wave2": pr.Custom(build)}).density_model("wave2")
    assert [rv.name for rv in joint.free_RVs] == [expected]


def building(body):
    def build(data):
        with pm.Model() as built:
            body(data, pm.Normal("mu"))
        return built

    return {"wave2": pr.Custom(build)}


@pytest.mark.parametrize(
    ("density", "error", "message"),
    [
        (
            building(lambda z, mu: pm.Normal("y", pt.sqrt(mu**2), observed=z["y"])),
            pr.ConvergenceError,
            "gradient",
        ),
        (
            building(lambda z, mu: pm.LogNormal("y", mu, observed=z["y"])),
            pr.ConvergenceError,
            "support",
        ),
        (
            building(lambda z, mu: pm.Normal("y", mu + z["y"].mean(), observed=z["y"])),
            pr.DataError,
            "other rows",
        ),
        (
            building(lambda z, mu: pm.Normal("y", mu, observed=z["y"].eval())),
            pr.DataError,
            "not its values",
        ),
        (
            building(lambda z, mu: pm.Potential("y", -((z["y"] - mu) ** 2).sum())),
            pr.DataError,
            "CustomDist",
        ),
        (
            building(lambda z, mu: pm.Normal("y", mu, observed=z["x"])),
            pr.DataError,
            "not available",
        ),
        (
            building(lambda z, mu: pm.Normal("y", mu, observed=z["age"])),
            pr.DataError,
            "must observe",
        ),
        (
            building(lambda z, mu: pm.Normal("y", 1, 3 + pt.exp(mu), observed=z["y"])),
            pr.ConvergenceError,
            "edge",
        ),
        ({"wave2": pr.Custom(lambda data: None)}, pr.DataError, "return it"),
        (pr.Categorical(), pr.DataError, "Chain"),
        (pr.Chain(log="y"), pr.DataError, "zero or negative"),
        (pr.Chain(log="income"), pr.DataError, "log= names 'income'"),
        (pr.Chain(formulas={"y": "height"}), pr.DataError, "'height' is not available"),
        (pr.Gaussian(priors={"slope": pm.Normal.dist()}), pr.DataError, "'slope'"),
        (pr.Gaussian, pr.DataError, "must be a family"),
        ({"refreshment": pr.Gaussian()}, pr.DataError, "'wave2'"),
    ],
)
def test_bad_densities_name_their_cause(density, error, message):
    with pytest.raises(error, match=message):
        model(survey(400), invariant="age", density=density).fit(COV)


def test_a_custom_model_that_forgets_its_jacobian_warns():
    density = building(lambda z, mu: pm.Normal("y", mu, pm.HalfNormal("sd"), observed=2 * z["y"]))
    checks = model(survey(400), density=density).fit(COV, check=False).diagnostics().checks
    assert "untransformed" in checks.loc["mass off the grid", "advice"]
