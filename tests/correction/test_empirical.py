import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.genmod.families import Binomial

import pymc_raking as pr
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.evaluate import interpret
from tests.helpers import COV, assert_same_fit, draws_of, from_counts, lose, model, samples, survey

QUIET = {"random_seed": 1, "progressbar": False}
ASSUMPTIONS = ["an", "mar", "hw", "mcar"]
DESIGN = {"weight": "w", "cluster": "psu", "stratum": "stratum"}
MIXED = {"variables": ["y", "d"], "invariant": ["g", "age"]}


def empirical(data, variables="y", formula=None, **options):
    return model(data, variables, density=pr.Empirical(formula), **options)


def likert(n=3000):
    data = survey(n)
    return data.assign(y=data["y"].round().clip(-1, 4))


@pytest.mark.parametrize("formula", ["c * g", "c + c:g"])
@pytest.mark.parametrize("assumption", ASSUMPTIONS)
def test_saturated_terms_equal_categorical(assumption, formula):
    options = {"invariant": "g", "assumption": assumption, **DESIGN}
    target = [pr.Transition("c"), pr.Mean("c_1 == c_2", by="g")]
    ours = empirical(survey(), "c", formula, **options).fit(target, variance="linearized")
    table = model(survey(), "c", density=pr.Categorical(), **options).fit(target)
    assert_same_fit(ours, table, 1e-8)
    assert_allclose(ours.weights, table.weights, rtol=1e-8)


@pytest.mark.parametrize(
    ("assumption", "formula"), [*((x, None) for x in ASSUMPTIONS[:3]), ("an", "y * g + d + age")]
)
@pytest.mark.slow
@pytest.mark.other_stack
def test_variance_equals_that_from_refitting_with_each_cluster_nudged(assumption, formula):
    data, target = survey(900, clusters=4), [COV, pr.Mean("y_2 > y_1"), pr.Mean("d_2", by="g")]

    def fit(weight):
        options = {"weight": "w", "cluster": "psu", "assumption": assumption, **MIXED}
        return empirical(data.assign(w=weight), formula=formula, **options).fit(
            target, variance="linearized", check=False
        )

    nudges = [data["w"] * 1e-3 * (data["psu"] == k) for k in range(4)]
    totals = np.array(
        [(fit(data["w"] + x).params - fit(data["w"] - x).params) / 2e-3 for x in nudges]
    )
    expected = totals.T @ totals * 4 / 3
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    # The shrunk terms' penalty moves with the weights too, which the variance leaves out.
    assert_allclose(fit(data["w"]).cov / scale, expected / scale, atol=1e-4 if formula else 0.015)


def test_the_targets_own_terms_are_balanced_exactly():
    data = survey()
    first, fresh, _ = samples(data)
    target = [pr.Regression("y_2 ~ d_2 + I(1 * (y_2 > 1)):d_2")]
    target += [pr.Mean("y_2 > 2.5"), pr.Covariance("y_1", "y_1")]
    expected = smf.ols("y ~ d + I(1 * (y > 1)):d", fresh).fit().params
    assert_allclose(
        empirical(data, ["y", "d"]).fit(target).params,
        [*expected, (fresh["y"] > 2.5).mean(), first["y"].var(ddof=0)],
    )


def test_a_long_regression_balances_each_controls_product_with_the_outcome():
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(10)]
    people = dict(zip([*names, "y_1", "y_2"], rng.normal(size=(12, 8000)), strict=True))
    data = lose(people, 0.6 * np.exp(0.3 * np.tanh(people["x0"] * people["y_2"])), ["y"])
    target = pr.Regression(f"y_2 ~ {' + '.join(names)}")
    fit, stayers = (
        empirical(data, invariant=names, assumption=x).fit(target) for x in ("an", "mcar")
    )
    fresh = smf.ols(f"y ~ {' + '.join(names)}", samples(data)[1]).fit().params
    assert (abs(fit.params - fresh) < 0.3 * fit.std_errors).all()
    assert stayers.params["x0"] > 5 * stayers.std_errors["x0"]


def test_every_estimand_equals_its_weighted_computation_with_exact_ties():
    data = likert()
    wide = samples(data)[2]
    target = [
        pr.Mean("y_2 > y_1"),
        pr.Mean("y_2 == 2"),
        pr.Quantile("y_2 - y_1", 0.9),
        pr.Moments(lambda z, t: z["y_2"] - t[0] * z["y_1"], names="ratio"),
        pr.Regression("d_2 ~ y_1", family="logistic"),
        pr.FixedEffects("y ~ d"),
    ]
    own = empirical(data, **MIXED, weight="w")
    fit = own.fit(target)
    share, change = fit.weights / fit.weights.sum(), wide["y_2"] - wide["y_1"]
    logit = smf.glm("d_2 ~ y_1", wide, family=Binomial(), var_weights=fit.weights).fit()
    expected = [
        share @ (change > 0),
        share @ (wide["y_2"] == 2),
        np.quantile(change, 0.9, weights=share, method="inverted_cdf"),
        (share @ wide["y_2"]) / (share @ wide["y_1"]),
        *logit.params,
        *np.polyfit(wide["d_2"] - wide["d_1"], change, 1, w=np.sqrt(share))[::-1],
    ]
    assert_allclose(fit.params, expected, rtol=1e-6)
    assert_same_fit(own.fit(target, method="weights"), fit)


def test_a_quantiles_standard_error_is_the_textbooks():
    rng = np.random.default_rng(0)
    data = lose({f"y_{wave}": rng.normal(size=60_000) for wave in (1, 2)}, 0.9, ["y"])
    fit = empirical(data, assumption="mcar").fit(pr.Quantile("y_2", 0.25))
    expected = np.sqrt(0.25 * 0.75 / len(fit.weights)) / stats.norm.pdf(stats.norm.ppf(0.25))
    assert fit.std_errors.iloc[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("density", [pr.Empirical(), pr.Categorical()])
def test_a_quantile_between_two_heaps_has_an_interval_with_both(density):
    data = from_counts(
        [[200, 50, 20], [50, 200, 50], [20, 50, 200]], [200, 200, 200], [255, 145, 100], [1, 2, 5]
    )
    own = model(data, discrete="y", density=density)
    target = [pr.Quantile("y_2", 0.5), pr.Quantile("y_2", 0.65)]
    fit, draws = own.fit(target), draws_of(own.sample(target, draws=250, **QUIET))
    assert fit.params.tolist() == [1, 2]
    assert 2 <= fit.conf_int()["upper"].iloc[0] < 2.01
    assert fit.std_errors.iloc[1] < 1e-4
    assert (draws[:, 0] == 1).mean() == pytest.approx(stats.beta(255, 245).sf(0.5), abs=0.05)


def test_a_share_has_its_beta_posterior():
    data = from_counts([[60, 20], [20, 60]], [9, 9], [50, 12], labels=[0, 1])
    with pytest.warns(pr.RakingWarning, match="No attrition can explain it"):
        draws = draws_of(empirical(data, formula="y").sample(pr.Mean("y_2"), **QUIET)).ravel()
    assert stats.kstest(draws, stats.beta(12, 50).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": "w", "stratum": "stratum", "assumption": "hw"},
        {**DESIGN, "assumption": "mar"},
        {"cluster": "psu", "stratum": "pair"},
    ],
)
@pytest.mark.slow
def test_posterior_is_near_the_plug_in_under_each_design(options):
    data = survey(3000, clusters=60).assign(pair=lambda x: x["psu"] // 2)
    data["y"] += 0.3 * np.sin(data["psu"] * data["wave"])
    own, target = (
        empirical(data, **MIXED, **options),
        [pr.Mean("y_2 - y_1"), pr.RandomEffects("y ~ d")],
    )
    table = pr.compare(own.fit(target), own.sample(target, draws=125, **QUIET))
    assert_allclose(table["sd_ratio"], 1, atol=0.12)
    assert (abs(table["posterior_mean"] - table["estimate"]) < 0.3 * table["std_error"]).all()


@pytest.mark.slow
def test_bootstrap_is_near_the_plug_in():
    own, target = empirical(likert(1500), invariant="g", weight="w"), pr.Mean("y_2 > y_1")
    table = pr.compare(own.fit(target), own.bootstrap(target, replications=150, **QUIET))
    assert_allclose(table["bootstrap_ratio"], 1, atol=0.15)


def test_push_reuses_the_masses_of_saved_or_thinned_draws(tmp_path):
    own = empirical(survey(), weight="w", cluster="psu")
    idata = own.sample([COV, pr.Mean("y_2")], draws=20, **QUIET)
    idata.to_netcdf(str(tmp_path / "posterior.nc"))
    thinned = pr.load(tmp_path / "posterior.nc").isel(draw=slice(None, None, 2))
    pushed = own.push(thinned, pr.Mean("y_2"), progressbar=False)
    assert_allclose(draws_of(pushed)[:, 0], draws_of(thinned)[:, 1], atol=1e-5)
    with pytest.raises(pr.DataError, match="whole result"):
        own.push(inference_data({"posterior": groups_of(idata)["posterior"]}, {}), COV)


@pytest.mark.parametrize("assumption", ["an", "mcar"])
@pytest.mark.slow
def test_theta_in_the_graph_equals_the_pushed_draw_and_has_its_gradient(assumption):
    own = empirical(survey(600), invariant="age", assumption=assumption, **DESIGN)
    target = [pr.Quantile("y_2", 0.3), COV]
    joint = own.to_pymc(target)
    (theta,) = joint.replace_rvs_by_values([joint["theta"]])
    function = interpret(joint.value_vars, [theta, *pt.grad(theta[-1], joint.value_vars)])
    assert_allclose(function(np.zeros(30))[0], own.fit(target, check=False).params)
    point, step = np.random.default_rng(0).normal(size=(2, 30)) * [[0.5], [1e-4]]
    value, gradient = function(point)
    difference = function(point + step)[0] - function(point - step)[0]
    assert gradient @ step == pytest.approx(difference[-1] / 2, rel=1e-4)
    posterior = groups_of(own.sample(COV, draws=1, chains=1, check=False, **QUIET))["posterior"]
    masses = posterior.assign(mass=(("chain", "draw", "sampling_unit"), np.exp(point)[None, None]))
    pushed = own.push(inference_data({"posterior": masses}, {}), target, progressbar=False)
    assert_allclose(draws_of(pushed)[0], value, atol=1e-5)


@pytest.mark.study
def test_nuts_through_the_op_agrees_with_exact_draws():
    own = empirical(survey(), formula="y", weight="w", cluster="psu")
    with own.to_pymc(COV) as joint:
        pm.Potential("flat", 1e-6 * joint["theta"][0])
        nuts = pm.sample(400, tune=200, chains=2, cores=1, nuts_sampler="pymc", **QUIET)
    assert_allclose(draws_of(own.push(nuts, COV, progressbar=False)), draws_of(nuts), atol=1e-5)
    exact = draws_of(own.sample(COV, **QUIET))
    assert (
        "mass"
        in own.sample(
            COV, sampler="nuts", draws=5, tune=5, chains=1, check=False, **QUIET
        ).posterior
    )
    assert draws_of(nuts).std() == pytest.approx(exact.std(), rel=0.1)
    assert abs(draws_of(nuts).mean() - exact.mean()) < 0.15 * exact.std()


@pytest.mark.slow
def test_ignorability_test_has_its_size_and_power():
    def test(seed, slope):
        rng = np.random.default_rng(seed)
        first = rng.poisson(2, 2500)
        second = rng.poisson(0.5 + first**2 / 4)
        stay = 0.9 ** np.minimum(first, 4) * np.exp(-slope * second)
        return empirical(lose({"y_1": first, "y_2": second}, stay, ["y"], seed)).test_ignorability()

    assert stats.kstest([test(seed, 0).p_value for seed in range(30)], "uniform").pvalue > 0.01
    assert test(0, 0.3).p_value < 1e-3


def test_weights_split_into_each_waves_part_and_give_the_staying_rate():
    data = survey()
    first, _, wide = samples(data)
    fit = empirical(data, "c").fit(pr.Transition("c"))
    table = model(data, "c").fit(pr.Transition("c"))
    pd.testing.assert_frame_equal(fit.attrition, table.attrition, atol=1e-8)
    staying = fit._evidence.table("staying").loc["c_1"]
    rate = wide["c_1"].value_counts() / first["c"].value_counts()
    assert_allclose(staying["probability"], rate[staying.index])
    assert_allclose(staying["upper"], table._evidence.table("staying").loc["c_1", "upper"])


@pytest.mark.slow
def test_plots_pickling_and_resampling():
    own, target = (
        empirical(likert(), invariant="age"),
        [pr.Quantile("y_2", 0.4), pr.Mean("y_2 > y_1")],
    )
    fit = pickle.loads(pickle.dumps(own.fit(target)))
    idata = own.sample(target, draws=25, **QUIET)
    figures = [plot(fit) for plot in (pr.plot_margins, pr.plot_staying, pr.plot_weights)]
    figures += [pr.plot_joint(fit, "y"), pr.plot_compare(fit, idata), pr.plot_forest(fit, idata)]
    assert all(figure.axes[0].has_data() for figure in figures)
    plt.close("all")
    people = fit.resample(100_000, random_seed=1)
    assert (people["y_2"] > people["y_1"]).mean() == pytest.approx(fit.params.iloc[1], abs=0.005)


def test_a_saved_fit_holds_no_answers_unless_asked(tmp_path):
    data, path = survey(), tmp_path / "fit.nc"
    fit, answer = empirical(data).fit(COV), samples(data)[2]["y_2"].to_numpy()[5].tobytes()
    fit.save(path, include_units=True)
    assert answer in path.read_bytes()
    assert_array_equal(pr.load(path).weights, fit.weights)
    assert len(pr.load(path).resample(10)) == 10
    pr.load(path).save(path)
    assert answer not in path.read_bytes()
    assert repr(pr.load(path)) == repr(fit)
    with pytest.raises(pr.DataError, match="include_units=True"):
        pr.load(path).resample(10)


def test_invariance_to_row_order_labels_weight_scale_and_units():
    data = survey()
    labels = {"low": "z", "mid": "a", "high": "m"}
    changed = data.assign(c=data["c"].map(labels), w=1e3 * data["w"], y=1e4 * (data["y"] + 1e3))
    options = {"variables": ["c", "y"], "invariant": ["g", "age"], "weight": "w"}
    assert_same_fit(
        empirical(changed.sample(frac=1, random_state=0), **options).fit(
            [pr.Covariance("y_1 / 1e4", "y_2 / 1e4"), pr.Mean("c_2 == 'z' and c_1 == 'a'")]
        ),
        empirical(data, **options).fit([COV, pr.Mean("c_2 == 'low' and c_1 == 'mid'")]),
        1e-6,
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pr.Empirical(["y"]), pr.DataError, "must be text"),
        (lambda: empirical(survey(), formula="y_2").fit(COV), pr.DataError, "not available"),
        (lambda: empirical(survey(), formula="y ~ y").fit(COV), pr.DataError, "right-hand side"),
        (lambda: empirical(survey(), grid=pr.Grid()), pr.DataError, "no grid"),
        (lambda: model(survey(), density={"wave2": pr.Empirical()}), pr.DataError, "all three"),
        (lambda: empirical(survey()).sample(COV, log_likelihood=True), pr.DataError, "Chain"),
        (lambda: empirical(survey()).density_model("wave1"), pr.DataError, "without an argument"),
        (
            lambda: empirical(survey().assign(y=lambda x: x["y"] + 20 * (x["id"] >= 900))).fit(COV),
            pr.SupportError,
            "'y_2' lies beyond every value in the stayers",
        ),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_posterior_that_leans_on_a_few_stayers_warns():
    data = survey().assign(y=lambda x: x["y"] + 2.5 * (x["id"] >= 900))
    with pytest.warns(pr.RakingWarning) as caught:
        empirical(data).sample(COV, draws=5, **QUIET)
    assert any("lean on a few stayers" in str(warning.message) for warning in caught)
