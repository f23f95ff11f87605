"""`derive` against calculus, other estimands, and draws transformed by hand."""

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.helpers import SKIPPING, assert_same_fit, draws_of, model, survey
from tests.many_waves import impute, long_panel, skip_items

QUIET = {"random_seed": 1, "progressbar": False}
MEANS = [pr.Mean("y_2"), pr.Mean("y_1")]
RATIO = {"ratio": "`mean(y_2)` / `mean(y_1)`"}


def parts_of_a_correlation(y):
    target = [pr.Covariance(f"{y}_{a}", f"{y}_{b}") for a, b in ((1, 2), (1, 1), (2, 2))]
    return target, {"r": f"`cov({y}_1, {y}_2)` / sqrt(`cov({y}_1, {y}_1)` * `cov({y}_2, {y}_2)`)"}


@pytest.fixture(scope="module")
def own():
    return model(survey(), weight="w", cluster="psu", density=pr.Gaussian())


@pytest.fixture(scope="module")
def fit(own):
    return own.fit([*MEANS, pr.Mean("y_2 - y_1")], check=False)


def test_a_ratio_has_the_textbook_error_and_is_a_whole_fit(fit, tmp_path):
    (a, b), cov = fit.params.iloc[:2], fit.cov.to_numpy()[:2, :2]
    slope = np.array([1 / b, -a / b**2])
    pr.derive(fit, RATIO).save(tmp_path / "ratio.nc", include_units=True)
    ratio = pr.load(tmp_path / "ratio.nc")
    assert_allclose(ratio.summary().table.iloc[0, :2], [a / b, np.sqrt(slope @ cov @ slope)])
    assert ratio.weights.equals(fit.weights)


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()], ids=repr)
def test_a_correlation_equals_the_one_derived_from_its_parts(density):
    own = model(survey(), weight="w", cluster="psu", density=density)
    (parts, formula), direct = parts_of_a_correlation("y"), pr.Correlation("y_1", "y_2")
    fits = [own.fit(x, check=False) for x in (parts, direct)]
    assert_same_fit(pr.derive(fits[0], formula), fits[1], 1e-6)
    idata = own.sample(parts, draws=50, chains=2, check=False, **QUIET)
    pushed = own.push(idata, direct, progressbar=False)
    assert_allclose(draws_of(pr.derive(idata, formula)), draws_of(pushed), atol=1e-4)


@SKIPPING
@pytest.mark.slow
@pytest.mark.other_stack
def test_the_delta_method_agrees_with_the_bootstrap_on_the_gss(gss3):
    data = gss3.rename(columns={"year": "wave"})
    own = model(data, "polviews", cohort="cohort", weight="weight", cluster="psu")
    parts, formula = parts_of_a_correlation("polviews")
    target = [*parts, pr.Correlation("polviews_1", "polviews_2")]
    fit, boot = own.fit(target), own.bootstrap(target, replications=400, **QUIET)
    derived = pr.derive(boot, formula)
    assert_allclose(derived.replicates["r"], boot.replicates.iloc[:, -1])
    assert derived.params["r"] == pytest.approx(fit.params.iloc[-1])
    assert derived.std_errors["r"] == pytest.approx(fit.std_errors.iloc[-1], rel=0.1)


def test_a_posterior_keeps_its_groups_and_gives_probabilities(own):
    idata = own.sample(MEANS, draws=100, chains=2, check=False, **QUIET)
    before = draws_of(idata).copy()
    derived = pr.derive(idata, RATIO | {"rose": "`mean(y_2)` > `mean(y_1)`"})
    assert_allclose(draws_of(derived).T, [np.divide(*before.T), np.greater(*before.T)])
    assert (type(derived), set(derived.posterior)) == (type(idata), set(idata.posterior))
    assert list(az.summary(derived, var_names="theta", kind="stats").index) == [
        "theta[ratio]",
        "theta[rose]",
    ]
    assert_allclose(draws_of(idata), before)
    centred = f"(`mean(y_2)` - {np.median(before[:, 0])})"
    with pytest.warns(pr.RakingWarning, match="'x' is undefined in 100 of 200 draws"):
        assert pr.derive(idata, {"x": f"log({centred})"}).attrs["failed_draws"] == 100
    with pytest.warns(pr.RakingWarning, match="wild tails"):
        wild = pr.derive(idata, {"x": f"1 / {centred}"})
    assert_allclose(draws_of(pr.derive(wild, {"kept": "`x`"})), draws_of(wild))


def test_supplied_replicates_go_through_their_own_formula():
    data = survey(600)
    data = data.assign(**{f"rep{k}": data["w"] * (data["psu"] % 10 != k) for k in range(10)})
    design = pr.Replicates("^rep", type="other", scale=0.9, mse=True)
    boot = model(data, weight="w", replicates=design).bootstrap(MEANS, check=False, **QUIET)
    deviations = np.divide(*boot.replicates.to_numpy().T) - np.divide(*boot.params)
    assert_allclose(pr.derive(boot, RATIO).std_errors, np.sqrt(0.9 * deviations @ deviations))


def test_imputations_keep_their_degrees_of_freedom():
    data = impute(skip_items(long_panel(2, 800, 400)), 3)
    own = model(data, invariant="x", imputation="copy", density=pr.Gaussian())
    fit = own.fit([*MEANS, pr.Mean("y_2 - y_1")], check=False)
    derived = pr.derive(fit, {"change": "`mean(y_2)` - `mean(y_1)`"})
    assert_allclose(derived.summary().table.iloc[0], fit.summary().table.iloc[2], rtol=1e-6)


def test_a_denominator_near_zero_warns_and_says_so_in_the_summary(fit):
    shift = fit.params.iloc[1] - 2 * fit.std_errors.iloc[1]
    with pytest.warns(pr.RakingWarning, match="'x' is far from linear.*posterior or a bootstrap"):
        derived = pr.derive(fit, {"x": f"1 / (`mean(y_1)` - {shift})"})
    assert "far from linear" in str(derived)


def test_an_identity_has_no_error_and_no_test(fit):
    table = pr.derive(fit, {"x": "`mean(y_2)` - `mean(y_1)` - `mean(y_2 - y_1)`"}).summary().table
    assert table["std_error"].item() == 0 and np.isnan(table["p_value"].item())


def test_what_a_family_fixes_stays_without_an_error(own):
    fit = own.fit(pr.Regression("y_2 ~ y_1 + I(y_1**2)"), check=False)
    derived = pr.derive(fit, {"slope": "y_1", "at one": "y_1 + 2 * `I(y_1 ** 2)`"})
    assert derived.std_errors.isna().tolist() == [False, True]


def test_names_with_quotes_and_backticks():
    data = survey().rename(columns={"c": "my c"})
    fit = model(data, "my c").fit([pr.Mean("`my c_2` == 'low'"), pr.Transition("my c")])
    derived = pr.derive(fit, {"x": "`mean(`my c_2` == 'low')` + `my c: low -> mid`"})
    assert derived.params["x"] == fit.params.iloc[0] + fit.params["my c: low -> mid"]


@pytest.mark.parametrize(
    ("expressions", "message"),
    [
        ({"x": "mean(y_2) / mean(y_1)"}, "put backticks around"),
        ({"x": "`mean(y_3)`"}, r"'mean\(y_3\)' is not available.*'mean\(y_2\)'"),
        ({"x": "`mean(y_2)` > 0"}, "compares estimates"),
        ({"x": "log(-`mean(y_2)`)"}, "undefined at the estimate"),
        ({"x": "2"}, "uses no parameter"),
        ({"x": "__import__('os').getpid() + `mean(y_2)`"}, "not allowed"),
        ("`mean(y_2)`", "takes a dict"),
        ({"x": np.log}, "takes a dict"),
    ],
)
def test_mistakes_name_their_cause(fit, expressions, message):
    with pytest.raises(pr.DataError, match=message):
        pr.derive(fit, expressions)


@pytest.mark.parametrize(
    ("text", "back"),
    [
        ("{a} / {b}", lambda x: x),
        ("100 * ({a} / {b} - 1)", lambda x: x / 100 + 1),
        ("1 / ({b} / {a})", lambda x: x),
        ("exp(log({a}) - log({b}))", lambda x: x),
    ],
)
def test_a_ratio_is_tested_and_bounded_on_the_log_scale(fit, text, back, tmp_path):
    names = {"a": "`mean(y_2)`", "b": "`mean(y_1)`"}
    logged = pr.derive(fit, {"x": "log({a}) - log({b})".format(**names)})
    pr.derive(fit, {"x": text.format(**names)}).save(tmp_path / "ratio.nc")
    ratio = pr.load(tmp_path / "ratio.nc")
    assert_allclose(back(ratio.conf_int()), np.exp(logged.conf_int()), rtol=1e-6)
    assert_allclose(*(x.summary().table["p_value"] for x in (ratio, logged)), rtol=1e-5)
    assert "log scale" in str(ratio)
    assert "against equality" in str(pr.table(ratio, stars=True))


def test_a_share_or_a_difference_is_tested_against_zero(fit):
    texts = {"gap": "`mean(y_2)` - `mean(y_1)`", "half": "`mean(y_2)` / 2"}
    table = pr.derive(fit, texts).summary().table
    assert_allclose(table["statistic"], table["estimate"] / table["std_error"])


@pytest.mark.parametrize(
    "text",
    ["{0} = {1} = {2}", "{0} == {1} == {2}", "{0} = {1}, {1} = {2}", "{0} - {2} = {1} - {2} = 0"],
)
def test_a_chain_of_equalities_is_several_restrictions(own, text):
    fit = own.fit([*MEANS, pr.Covariance("y_1", "y_2")], check=False)
    by_hand = fit.wald_test([[1, -1, 0], [0, 1, -1]])
    for names in (fit.params.index, [f"`{name}`" for name in fit.params.index]):
        test = fit.wald_test(text.format(*names))
        assert (test.df, test.statistic) == (2, pytest.approx(by_hand.statistic))


@pytest.mark.parametrize("text", ["`mean(y_1)` >= `mean(y_2)`", "`mean(y_1)` / `mean(y_2)` = 1"])
def test_what_is_no_linear_equality_is_refused(fit, text):
    with pytest.raises(pr.DataError, match=r"of equalities|not linear"):
        fit.wald_test(text)
