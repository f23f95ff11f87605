"""The logit link and interactions, against their own equations, closed forms and refitting."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import expit

import pymc_raking as pr
from pymc_raking.graphs.compat import inference_data
from tests.correction.examples import (
    CHANGED,
    COUNTS,
    DROPOUTS,
    FORMULA,
    FRESH,
    GRID,
    QUIET,
    SMOOTH,
    STAYERS,
    TABLE,
    three_levels,
)
from tests.helpers import (
    COV,
    assert_same_fit,
    draws_of,
    errors_by_refitting,
    from_counts,
    lose,
    model,
    raked_cross_covariance,
    samples,
)
from tests.many_waves import gaussian_people, long_panel, skip_items

LOGIT = {"link": "logit"}
DENSITIES = pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical()], ids=repr)


@DENSITIES
@pytest.mark.parametrize(
    ("link", "delta", "assumption"),
    [
        ("logit", 0, "an"),
        ("logit", -0.7, "an"),
        ("exp", -0.2, "an"),
        ("logit", 0.5, "mar"),
        ("exp", -0.2, "mar"),
    ],
)
def test_tables_solve_the_margin_equations(density, link, delta, assumption):
    total = STAYERS.sum() + DROPOUTS.sum()

    def staying(k):
        index = k[:3, None] + k[3:] * (assumption == "an") + delta * (1 - np.eye(3))
        return expit(index) if link == "logit" else np.exp(index)

    def gaps(k):
        joint = STAYERS / total / staying(k)
        columns = (joint.sum(axis=0) - FRESH / FRESH.sum()) * (assumption == "an")
        return np.r_[joint.sum(axis=1) - (STAYERS.sum(axis=1) + DROPOUTS) / total, columns]

    expected = staying(least_squares(gaps, np.zeros(6), xtol=1e-15, gtol=1e-15).x)
    joint, interaction = STAYERS / expected, {CHANGED: delta} if delta else None
    own = model(COUNTS, density=density, link=link, interaction=interaction, assumption=assumption)
    fit = own.fit(pr.Transition("y"))
    assert_allclose(fit.params, (joint / joint.sum(axis=1, keepdims=True)).ravel(), atol=1e-8)
    assert_allclose(fit.attrition["stay_probability"], np.repeat(expected, STAYERS.ravel()), 1e-6)
    assert_same_fit(own.fit(pr.Transition("y"), method="weights"), fit, 1e-6)


def test_a_product_shifts_the_gaussian_cross_precision():
    data = long_panel(2).query("cohort == 1 or wave == cohort")
    first, fresh, wide = samples(data)
    precision = np.linalg.inv(wide[["y_1", "y_2"]].cov(ddof=0)) + 0.1 * (1 - np.eye(2))
    margins = (x[["y"]].cov(ddof=0) for x in (first, fresh))
    expected = raked_cross_covariance(np.linalg.inv(precision), *margins)
    fit = model(data, interaction={"y_1 * y_2": 0.1}).fit(COV, check=False)
    assert fit.attrs["density"] == "Gaussian()"
    assert_allclose(fit.params, expected.ravel(), atol=1e-7)
    absorbed = model(data, interaction={"y_1**2 + y_2": 0.1}).fit(COV)
    assert_same_fit(absorbed, model(data).fit(COV), 1e-5)


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()], ids=repr)
def test_the_logit_link_recovers_logit_attrition(density):
    people = gaussian_people(60_000, 2, np.random.default_rng(0))
    data = lose(people, expit(0.3 - 0.6 * people["y_1"] + 0.7 * people["y_2"]), ["y"])
    fit = model(data, density=density, **LOGIT).fit(COV, check=False)
    assert abs(fit.params.iloc[0] - (0.045 + 0.36 + 0.49 * 0.4)) < 2 * fit.std_errors.iloc[0]
    assert fit.attrition["stay_probability"].max() < 1
    plain = model(data, density=density).fit(COV, check=False)
    assert abs(plain.params - fit.params).iloc[0] > 2 * fit.std_errors.iloc[0]


@DENSITIES
def test_an_interaction_moves_on_with_each_step(density):
    data, target = long_panel(people=three_levels, n=4000), pr.Mean("y_3 != y_2")

    def estimate(**interaction):
        own = model(data, discrete="y", density=density, **interaction)
        return own.fit([pr.Mean(CHANGED), target], check=False).params.to_numpy()

    plain, each = estimate(), estimate(interaction={CHANGED: -0.2})
    last = estimate(interaction={"y_3 != y_2": -0.2})
    assert (each > plain + 0.03).all()
    assert_allclose(last, [plain[0], each[1]], atol=0.004)
    assert_allclose(estimate(interaction={CHANGED: -0.2, "y_3 != y_2": 0.2})[0], each[0], 1e-9)


PRODUCT = {"interaction": {"y_1 * y_2": 0.05}}


@pytest.mark.parametrize(
    ("options", "refreshed", "method"),
    [
        (TABLE | LOGIT | {"invariant": ()}, [2, 3], "integrate"),
        (TABLE | LOGIT | PRODUCT, [], "weights"),
        (TABLE | PRODUCT | {"assumption": "hw"}, [2, 3], "integrate"),
        (GRID | PRODUCT, [3], "integrate"),
        (GRID | LOGIT | PRODUCT, [3], "integrate"),
        (FORMULA | LOGIT | PRODUCT | {"item_nonresponse": "weight"}, [3], "integrate"),
        (FORMULA | PRODUCT, [2, 3], "weights"),
    ],
)
@pytest.mark.slow
@pytest.mark.other_stack
def test_standard_errors_equal_refitting(options, refreshed, method):
    people = three_levels if "discrete" in options else gaussian_people
    data = long_panel(3, 6000, 6000, refreshed=refreshed, people=people).eval("psu = psu % 3")
    data = skip_items(data) if "item_nonresponse" in options else data
    options = options if refreshed else options | {"assumption": "mar"}

    def fit(own):
        return model(own, weight="w", cluster="psu", **options).fit(
            SMOOTH, method=method, variance="linearized", check=False
        )

    assert_allclose(fit(data).std_errors, errors_by_refitting(data, fit), rtol=5e-3)


@DENSITIES
def test_margins_that_rule_out_the_logit_are_named(density):
    data = from_counts(STAYERS, DROPOUTS, [460, 360, 180])
    with pytest.raises(pr.SupportError, match=r"y_2='c' are 19.64%.*only 18.00%.*link='exp'"):
        model(data, density=density, **LOGIT).fit(pr.Transition("y"))


@DENSITIES
def test_the_posterior_reports_what_is_ruled_out(density):
    own = model(from_counts(STAYERS, DROPOUTS, [420, 370, 210]), density=density, **LOGIT)
    with pytest.warns(pr.RakingWarning, match="logit link is ruled out in"):
        idata = own.sample(pr.Mean(CHANGED), draws=500, **QUIET)
    rng = np.random.default_rng(0)
    stay = rng.dirichlet([*STAYERS.sum(axis=0), DROPOUTS.sum()], 20_000)[:, :3]
    expected = (stay > rng.dirichlet([420, 370, 210], 20_000)).any(axis=1).mean()
    assert idata.attrs["ruled_out"] == pytest.approx(expected, abs=0.03)
    assert idata.attrs["ruled_out"] == np.isnan(draws_of(idata)).mean()


def test_pushed_draws_take_the_new_prior_however_alike_the_two_read():
    normal, uniform = (
        model(COUNTS, interaction={CHANGED: prior})
        for prior in (pm.Normal.dist(0, 0.1), pm.Uniform.dist(-0.2063, 0.2063))
    )
    idata = normal.sample(pr.Mean(CHANGED), draws=250, **QUIET)
    pushed = uniform.push(idata, pr.Mean(CHANGED), progressbar=False)
    assert pushed.attrs["interaction"] == idata.attrs["interaction"]
    assert abs(pushed.posterior["delta"]).max() < 0.2063 < abs(idata.posterior["delta"]).max()


@DENSITIES
def test_a_prior_on_delta_widens_every_interval(density):
    target = pr.Mean(CHANGED)
    own = model(COUNTS, density=density, interaction={CHANGED: pm.Normal.dist(-0.1, 0.08)})
    below, centre, above = (
        model(COUNTS, interaction={CHANGED: x}).fit(target) for x in (-0.18, -0.1, -0.02)
    )
    slope = (above.params - below.params).iloc[0] / 0.16
    fit, idata = own.fit(target), own.sample(target, draws=500, **QUIET)
    assert_allclose(fit.params, centre.params)
    assert_allclose(fit.std_errors, np.hypot(centre.std_errors, 0.08 * slope), rtol=0.01)
    table = pr.compare(fit, idata, own.bootstrap(target, replications=100, **QUIET))
    assert_allclose(table["sd_ratio"], 1, atol=0.05)
    assert_allclose(table["bootstrap_ratio"], 1, atol=0.2)
    deltas = idata.posterior["delta"].values.ravel()
    assert np.polyfit(deltas, draws_of(idata)[:, 0], 1)[0] == pytest.approx(slope, rel=0.1)
    assert_allclose(draws_of(own.push(idata, target, progressbar=False)), draws_of(idata), 1e-6)
    plain = model(COUNTS, density=density).push(idata, target, progressbar=False)
    assert "delta" not in plain.posterior
    assert draws_of(plain).std() < 1.2 * centre.std_errors.iloc[0]


@pytest.mark.slow
def test_the_logits_graph_gives_the_pushed_theta_and_its_gradient():
    target = pr.Mean(CHANGED)
    own = model(COUNTS, **LOGIT, interaction={CHANGED: pm.Normal.dist(0, 0.5)})
    joint, rng = own.to_pymc(target), np.random.default_rng(0)
    names = [x.name for x in joint.free_RVs if x.name != "delta_0"] + ["delta"]
    theta, *variables = joint.replace_rvs_by_values([joint["theta"][0], *(joint[x] for x in names)])
    outputs = [theta, *variables, *pytensor.grad(theta, joint.value_vars)]
    evaluate = pytensor.function(joint.value_vars, outputs, mode="FAST_COMPILE")
    start = joint.initial_point()
    direction = {name: rng.normal(size=x.shape) for name, x in start.items()}
    below, (value, *rest), above = (
        evaluate(**{name: x + size * direction[name] for name, x in start.items()})
        for size in (0.009, 0.01, 0.011)
    )
    gradients = zip(joint.value_vars, rest[len(names) :], strict=True)
    slope = sum(np.vdot(gradient, direction[x.name]) for x, gradient in gradients)
    assert slope == pytest.approx((above[0] - below[0]) / 0.002, rel=1e-3)
    posterior = own.sample(target, draws=1, chains=1, check=False, **QUIET)["posterior"]
    posterior = getattr(posterior, "dataset", posterior)[names]
    posterior = posterior.copy(data={k: x[None, None] for k, x in zip(names, rest, strict=False)})
    pushed = own.push(inference_data({"posterior": posterior}, {}), target, progressbar=False)
    assert_allclose(draws_of(pushed), value, atol=1e-5)


def test_the_respondents_graph_gives_the_pushed_theta():
    prior = {"interaction": {"y_1 * y_2": pm.Normal.dist(0, 0.2)}}
    own = model(long_panel(), density=pr.Empirical("y"), **LOGIT, **prior)
    options = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with pytest.warns(UserWarning, match="Potentials"):
        drawn = pm.sample_prior_predictive(3, model=own.to_pymc(SMOOTH), **options)["prior"]
    with pytest.warns(pr.RakingWarning, match="too few draws"):
        pushed = own.push(
            inference_data({"posterior": getattr(drawn, "dataset", drawn)}, {}), SMOOTH
        )
    assert_allclose(draws_of(pushed), drawn["theta"].values[0], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probit"}, "'exp', 'logit'"),
        ({"link": "logit", "assumption": "hw"}, "Drop link="),
        ({"interaction": {CHANGED: 1}, "assumption": "mcar"}, "has no interaction"),
        ({"interaction": CHANGED}, "maps expressions"),
        ({"interaction": {CHANGED: "a"}}, "number, or a prior"),
        ({"interaction": {CHANGED: np.nan}}, "number, or a prior"),
        ({"interaction": {CHANGED: pm.Normal.dist(0, 1, shape=2)}}, "number, or a prior"),
        ({"interaction": {CHANGED: -pm.HalfNormal.dist(1)}}, "one distribution"),
        ({"interaction": {"y_3 != y_2": 1}}, "names wave 3"),
        ({"interaction": {"z_2 != z_1": 1}}, "'z_2' is not available"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(pr.DataError, match=message):
        model(COUNTS, **options).fit(pr.Mean(CHANGED))
