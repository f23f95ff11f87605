import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from pymc_raking.inference.variance import VARIANCES
from tests.helpers import COV, assert_same_fit, from_counts, model, panel, samples, survey
from tests.pages import ROOT, markdown

MIXED = {"variables": ["y", "d"], "invariant": ["g", "age"]}
LINEAR = [COV, pr.Mean("d_2 - d_1"), pr.Mean("y_2", by="g")]
CHANGE = pr.Transition("y")


def ratio(data, theta):
    return [
        data["y_2"] - theta[0] * data["y_1"],
        data["d_2"] * (data["y_2"] - theta[0] * data["y_1"]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "target", "method"),
    [
        *(
            ({**MIXED, "assumption": x}, LINEAR, y)
            for x in ("an", "mar", "hw", "mcar")
            for y in ("integrate", "weights")
        ),
        *(
            ({"variables": "c", "invariant": "g"}, pr.Transition("c"), x)
            for x in ("integrate", "weights")
        ),
        ({"variables": ["c", "y"]}, [pr.Transition("c"), pr.RandomEffects("y ~ c")], "integrate"),
        *(
            pytest.param({"variables": ["d", "y"]}, x, "integrate", marks=pytest.mark.slow)
            for x in (
                pr.Regression("d_2 ~ y_1", family="logistic"),
                pr.Moments(ratio, names="b", weight_matrix=np.diag([1, 3])),
            )
        ),
        pytest.param(
            {},
            [pr.Quantile("y_2 - y_1", 0.3), pr.Mean("y_2 > 1")],
            "integrate",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_variance_equals_that_from_refitting_with_each_cluster_nudged(options, target, method):
    """Finite differences through the whole estimator know nothing of scores or the recursion."""
    data = survey(700, clusters=4)
    data["age"] = data["age"] // 10 * 10

    def fit(weight):
        own = model(
            data.assign(w=weight),
            weight="w",
            cluster="psu",
            grid=pr.Grid(nodes=16 if options else 64),
            **options,
        )
        return own.fit(target, method=method, check=False)

    nudges = [data["w"] * 1e-3 * (data["psu"] == k) for k in range(4)]
    totals = np.array(
        [(fit(data["w"] + x).params - fit(data["w"] - x).params) / 2e-3 for x in nudges]
    )
    expected = totals.T @ totals * 4 / 3
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(fit(data["w"]).cov / scale, expected / scale, atol=2e-3)


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_stratified_variance_of_a_mean_is_the_textbooks(cluster):
    data = survey()
    fresh = samples(data)[1]
    own = model(data, weight="w", stratum="stratum", cluster=cluster)
    mean = np.average(fresh["y"], weights=fresh["w"])
    units = data.drop_duplicates("id").set_index("id", drop=False)
    units["z"] = (fresh["w"] * (fresh["y"] - mean) / fresh["w"].sum()).reindex(
        units.index, fill_value=0
    )
    totals = (
        units.reset_index(drop=True)
        .groupby(["stratum", cluster or "id"])["z"]
        .sum()
        .groupby("stratum")
    )
    fit = own.fit(pr.Mean("y_2"))
    assert fit.cov.iloc[0, 0] == pytest.approx((totals.var() * totals.size()).sum())
    quantile = stats.t(27) if cluster else stats.norm
    assert fit.conf_int(0.9)["upper"].iloc[0] == pytest.approx(
        mean + quantile.ppf(0.95) * fit.std_errors.iloc[0]
    )


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize("variance", ["sandwich", "information"])
def test_wave_2_share_has_the_refreshment_samples_error(size, variance):
    data = from_counts(
        size * np.array([[30, 10], [8, 22]]), [9 * size, 14 * size], [50, 50], labels=[0, 1]
    )
    fit = model(data).fit(pr.Mean("y_2"), variance=variance)
    assert fit.params.iloc[0] == pytest.approx(0.5)
    assert fit.std_errors.iloc[0] == pytest.approx(0.05)


def test_each_assumption_rakes_to_its_margins():
    stayers, first, second = (
        np.array([[60, 20], [30, 90]]),
        np.array([110, 190]),
        np.array([70, 130]),
    )
    data = from_counts(stayers, first - stayers.sum(1), second)
    cells = [pr.Mean(f"y_1 == '{a}' and y_2 == '{b}'") for a in "ab" for b in "ab"]
    joint = {
        x: model(data, assumption=x).fit(cells).params.to_numpy().reshape(2, 2)
        for x in ("mcar", "mar", "hw", "an")
    }
    assert_allclose(joint["mcar"], stayers / 200)
    assert_allclose(joint["mar"], stayers / stayers.sum(1, keepdims=True) * first[:, None] / 300)
    assert_allclose(joint["hw"], stayers / stayers.sum(0) * second / 200)
    assert_allclose([joint["an"].sum(1), joint["an"].sum(0)], [first / 300, second / 200])
    assert stats.contingency.odds_ratio(stayers, kind="sample").statistic == pytest.approx(
        joint["an"][0, 0] * joint["an"][1, 1] / joint["an"][0, 1] / joint["an"][1, 0]
    )


def test_invariants_are_raked_within_and_averaged_over():
    data = survey()
    fit = model(data, "c", invariant="g").fit(pr.Mean("c_1 == c_2"))
    within = [
        model(own, "c").fit(pr.Mean("c_1 == c_2")).params.iloc[0] for _, own in data.groupby("g")
    ]
    share = samples(data)[0]["g"].mean()
    assert fit.params.iloc[0] == pytest.approx(np.dot([1 - share, share], within))


def test_mar_and_mcar_need_no_refreshment_and_nobody_need_drop_out():
    data = survey()
    for assumption in ("mar", "mcar"):
        assert_same_fit(
            model(data[data["id"] < 900], assumption=assumption).fit(COV),
            model(data, assumption=assumption).fit(COV),
        )
    complete = data[data["id"].isin(samples(data)[2].index) | (data["id"] >= 900)]
    fit = model(complete).fit(pr.Mean("y_1"))
    assert fit.params.iloc[0] == pytest.approx(samples(data)[2]["y_1"].mean())


@pytest.mark.parametrize(("scale", "shift"), [(1000, 0), (1e-6, 0), (1, 1e6)])
@pytest.mark.slow
@pytest.mark.other_stack
def test_units_of_measurement(scale, shift):
    data = survey()
    target = [
        COV,
        pr.Mean("y_2"),
        pr.Quantile("y_2", 0.4),
        pr.Regression("y_2 ~ y_1 + d_2"),
        pr.RandomEffects("y ~ d", pooled=True),
    ]
    plain, moved = (
        model(x, ["y", "d"]).fit(target) for x in (data, data.assign(y=data["y"] * scale + shift))
    )
    powers = np.array([2, 1, 1, 1, 0, 1, 1, 1, 2, 2])
    shifts = shift * np.array([0, 1, 1, 1 - plain.params["y_1"], 0, 0, 1, 0, 0, 0])
    others = np.arange(10) != 3 if shift else slice(None)  # an intercept far from the data
    assert_allclose(
        ((moved.params - shifts) / scale**powers)[others], plain.params[others], atol=1e-5
    )
    assert_allclose((moved.std_errors / scale**powers)[others], plain.std_errors[others], rtol=1e-4)


@pytest.mark.parametrize(
    ("dropouts", "fresh", "where"),
    [([9, 9, 0], [60, 60, 5], "the refreshment sample"), ([9, 9, 4], [60, 60, 0], "wave 1")],
)
def test_a_level_that_no_stayer_has(dropouts, fresh, where):
    own = model(from_counts([[60, 20, 0], [20, 60, 0], [0, 0, 0]], dropouts, fresh))
    with pytest.raises(pr.SupportError, match=f"Level 'c' of 'y' occurs in {where}.*Merge"):
        own.fit(CHANGE)
    with pytest.warns(pr.RakingWarning, match="Level 'c'.*prior decides"):
        idata = own.sample(CHANGE, draws=100, random_seed=1, progressbar=False)
    assert np.isfinite(idata.posterior["theta"]).all()


def test_an_absorbing_state():
    stayers = [[100, 20], [0, 80]]
    impossible = model(from_counts(stayers, [30, 20], [140, 60], ["none", "some"]))
    with pytest.raises(
        pr.SupportError, match=r"'y' is 'some'.*40.0% of wave 1.*30.0% of the refreshment"
    ):
        impossible.fit(CHANGE)
    with pytest.warns(pr.RakingWarning, match=r"40.0%.*prior decides"):
        impossible.sample(CHANGE, draws=100, random_seed=1, progressbar=False)
    fit = model(from_counts(stayers, [30, 20], [100, 100])).fit(CHANGE)
    assert_allclose(fit.params, [5 / 6, 1 / 6, 0, 1], atol=1e-9)
    assert "empty cell" in repr(fit)


def test_a_group_missing_from_the_refreshment_sample():
    data = survey().assign(h=lambda x: x["id"] % 2)
    data = data[(data["id"] < 900) | (data["g"] + data["h"] < 2)]
    with pytest.raises(pr.SupportError, match="refreshment sample has g=1, h=1"):
        model(data, "d", invariant=["g", "h"]).fit(pr.Mean("d_2"))


def test_absorbing_state_in_a_logit_is_a_structural_zero():
    data = survey()
    data["d"] = data.groupby("id")["d"].cummax().mask(data["id"] >= 900, (data["id"] % 10 < 7) * 1)
    fit = model(data, ["d", "y"]).fit([pr.Transition("d"), COV], check=False)
    assert fit.params["d: 1 -> 0"] == 0
    assert 0.01 < fit.std_errors["d: 0 -> 1"] < 0.1


def test_separation_and_collinearity_give_no_standard_error():
    data = survey()
    with pytest.raises(pr.ConvergenceError, match=r"separation.*formulas="):
        model(data.assign(d=(data["y"] > 1) * 1), ["d", "y"], density=pr.Chain(order=["y"])).fit(
            COV
        )
    with pytest.raises(pr.DataError, match=r"collinear.*months"):
        model(
            data.assign(months=1 - data["g"]), invariant=["g", "months"], density=pr.Gaussian()
        ).fit(COV)


def test_weights_reproduce_the_margins_and_the_estimate():
    data = survey()
    first, fresh, wide = samples(data)
    own = model(data, "c", weight="w")
    fit = own.fit(pr.Transition("c"))
    assert fit.weights.index.equals(wide.index)
    for wave, target in ((1, first), (2, fresh)):
        shares = fit.weights.groupby(wide[f"c_{wave}"]).sum() / len(wide)
        assert_allclose(shares, target.groupby("c")["w"].sum() / target["w"].sum())
    table = fit.attrition
    assert_allclose(
        table["weight"], wide["w"] / wide["w"].mean() * np.exp(table["k1"] + table["k2"])
    )
    assert table["k2"].groupby(wide["c_2"]).std().max() < 1e-12
    assert_same_fit(own.fit(pr.Transition("c"), method="weights"), fit)


def test_weights_and_staying_probability_approach_the_truth():
    process = pr.simulate.discrete()
    fit = pr.AttritionModel(process.draw(400_000, random_seed=1)).fit(process.target)
    answers = fit._evidence.table("answers").astype(int)
    assert_allclose(fit.attrition["stay_probability"], process.stay_probability(answers), rtol=0.04)


def test_gaussian_weights_are_the_ratio_of_two_normal_densities():
    data = survey()
    wide = samples(data)[2][["y_1", "y_2"]]
    fit = model(data, density=pr.Gaussian()).fit(
        [
            pr.Mean("y_1"),
            pr.Mean("y_2"),
            *(pr.Covariance(f"y_{a}", f"y_{b}") for a in (1, 2) for b in (1, 2)),
        ]
    )
    raked = stats.multivariate_normal(fit.params[:2], fit.params[2:].to_numpy().reshape(2, 2))
    assert_allclose(
        fit.weights,
        raked.pdf(wide) / stats.multivariate_normal(wide.mean(), wide.cov(ddof=0)).pdf(wide),
        rtol=1e-6,
    )


def test_trimming_reports_what_it_costs():
    data = survey()
    fit, wide = model(data, ["y", "c"], weight="w").fit(COV), samples(data)[2]
    trimmed = fit.trim_weights(1.3)
    assert trimmed.weights.max() == pytest.approx(1.3 * fit.weights.mean())
    assert trimmed.weights.sum() == pytest.approx(fit.weights.sum())
    before, after = (sm.stats.DescrStatsW(wide["y_2"], x) for x in (fit.weights, trimmed.weights))
    assert trimmed.shifts["y_2"] == pytest.approx((after.mean - before.mean) / before.std)
    assert fit.trim_weights(100).margin_error == 0


def test_resample_follows_the_raked_distribution():
    fit = model(survey(), ["y", "c"], invariant="g", density=pr.Chain()).fit(
        [COV, pr.Mean("c_2 == 'low'"), pr.Quantile("y_2", 0.2)]
    )
    people = fit.resample(200_000, random_seed=1)
    observed = [
        people["y_1"].cov(people["y_2"]),
        (people["c_2"] == "low").mean(),
        people["y_2"].quantile(0.2),
    ]
    assert (abs(observed - fit.params) < 0.25 * fit.std_errors).all()
    assert people["y_2"].nunique() > 1000
    assert people.equals(fit.resample(200_000, random_seed=1))


def test_wald_tests():
    fit = model(survey(), ["y", "d"]).fit(pr.RandomEffects("y ~ d"))
    matrix = np.hstack([np.eye(2), -np.eye(2), np.zeros((2, 2))])
    gap = matrix @ fit.params
    statistic = gap @ np.linalg.solve(matrix @ fit.cov @ matrix.T, gap)
    written = ["`Intercept (wave 1)` = `Intercept (wave 2)`", {"d (wave 1)": 1, "d (wave 2)": -1}]
    for test in (fit.test_equal_waves(), fit.wald_test(matrix), fit.wald_test(written)):
        assert (test.statistic, test.df, test.p_value) == pytest.approx(
            (statistic, 2, stats.chi2(2).sf(statistic))
        )
    assert fit.test_equal_waves(intercept=False).df == 1
    z = (fit.params["sigma2_u"] - 1) / fit.std_errors["sigma2_u"]
    assert fit.wald_test("sigma2_u", 1).statistic == pytest.approx(z**2)
    with pytest.raises(pr.DataError, match="sigma2_u"):
        fit.wald_test("nothing = 0")
    rows = model(survey(), "d").fit(pr.Transition("d"))
    assert rows.wald_test(np.eye(4), [0.7, 0.3, 0.4, 0.6]).df == 2
    with pytest.raises(pr.DataError, match="no sampling variance"):
        rows.wald_test(np.eye(4))


@pytest.mark.slow
def test_ignorability_test_has_its_size_and_power():
    nonignorable = pr.simulate.discrete()
    ignorable = replace(nonignorable, stay_probability=lambda x: 0.9 - 0.1 * x["y_1"])
    models = [pr.AttritionModel(ignorable.draw(3000, random_seed=k)) for k in range(100)]
    assert (
        stats.kstest([own.test_ignorability().p_value for own in models], "uniform").pvalue > 0.01
    )
    assert models[0].test_ignorability("mcar").p_value < 1e-4
    assert (
        pr.AttritionModel(nonignorable.draw(20_000, random_seed=1)).test_ignorability().p_value
        < 1e-4
    )


def test_differences_equal_least_squares():
    data = survey()
    table = pr.differences(panel(data, ["y", "d"], invariant="age", weight="w"), adjust="y")
    stayers = samples(data)[2].index
    for group, wave in (("dropouts", 1), ("refreshment", 2)):
        rows = data[data["wave"] == wave].assign(other=lambda x: ~x["id"].isin(stayers) * 1)
        for name, formula in (
            ("y", "y ~ other"),
            ("age", "age ~ other"),
            ("y, adjusted", "y ~ other + d + age"),
        ):
            expected = sm.WLS.from_formula(formula, rows, weights=rows["w"]).fit(cov_type="HC0")
            assert_allclose(
                table.loc[name, group][1:], [expected.params["other"], expected.bse["other"]]
            )


def test_a_fit_pickles():
    fit = model(survey(), ["y", "d"]).fit(pr.Regression("y_2 ~ d_1"))
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).weights, fit.weights)


def variance_table():
    rows = [{"when": x.when, "the variance": x.how, "label": f"`{x.label}`"} for x in VARIANCES]
    return markdown(rows)


def test_the_manual_shows_which_variance_answers():
    assert variance_table() in (ROOT / "docs" / "inference.md").read_text(), variance_table()
