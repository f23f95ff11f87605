"""Those who were interviewed and skipped a question: reported, weighted for, or imputed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.helpers import (
    SKIPPING,
    assert_same_fit,
    draws_of,
    errors_by_refitting,
    model,
    panel,
    survey,
)
from tests.many_waves import impute, long_panel, skip_items, targets

DATA = skip_items(long_panel(n=1500, fresh=800))
IMPUTED = impute(DATA, 5)
TARGET = targets(3)[:3]
QUIET = {"random_seed": 1, "progressbar": False}
WEIGHTED = {"invariant": "x", "item_nonresponse": "weight"}


def test_skipped_questions_are_reported_by_sample_and_variable():
    with pytest.warns(
        pr.RakingWarning, match=r"of wave 1 \('y'\).*of the panel in wave 3.*'weight'"
    ):
        own = panel(DATA, invariant="x")
    table, entry = own.item_nonresponse, DATA[DATA["wave"] == DATA["cohort"]]
    for wave, rows in entry.groupby("wave"):
        assert list(table.loc[f"wave{wave}", "y"])[:2] == [rows["y"].isna().sum(), len(rows)]
    second = DATA[(DATA["wave"] == 2) & DATA["id"].isin(entry.query("wave == 1").dropna()["id"])]
    assert table.loc[("stayers", "y"), "missing"] == second["y"].isna().sum()
    assert own.flow.loc[2, "skipped a question"] == second["y"].isna().sum()
    assert table.xs("x", level="variable")["missing"].sum() == 0
    assert "Skipped a question" in str(own)


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()], ids=repr)
def test_weighting_on_one_factor_is_poststratification(density):
    data = DATA[DATA["wave"] < 3].assign(x=lambda own: own["x"] > 0)
    fit = model(data, density=density, **WEIGHTED).fit(
        pr.Mean("y_1"), variance="linearized", check=False
    )
    first = data[data["wave"] == 1]
    means = first.groupby("x")["y"].transform("mean")
    seen = first["y"].notna().groupby(first["x"]).transform("mean")
    scores = means - means.mean() + ((first["y"] - means) / seen).fillna(0)
    assert fit.params.iloc[0] == pytest.approx(means.mean(), abs=1e-8)
    assert fit.std_errors.iloc[0] == pytest.approx(scores.std(ddof=0) / np.sqrt(len(first)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()], ids=repr)
def test_every_method_counts_the_weighting(density):
    own, target = model(DATA, density=density, **WEIGHTED), [pr.Mean("y_1"), pr.Mean("y_2 - y_1")]
    fit = own.fit(target)
    drawn = own.sample(target, draws=250, **QUIET), own.bootstrap(target, replications=80, **QUIET)
    table = pr.compare(fit, *drawn)
    assert_allclose(table["sd_ratio"], 1, atol=0.08)
    assert_allclose(table["bootstrap_ratio"], 1, atol=0.2)
    assert "weighted up to them" in " ".join(str(fit).split())


def test_weighting_says_when_it_cannot_help():
    with pytest.warns(pr.RakingWarning, match="weighting does nothing"):
        panel(DATA, item_nonresponse="weight")
    routed = DATA.assign(x=DATA["x"] > 1, y=DATA["y"].mask(DATA["x"] > 1))
    with pytest.raises(pr.SupportError, match="not put to some group"):
        panel(routed, **WEIGHTED)


def test_a_control_that_a_few_lack_still_counts():
    gaps = DATA.assign(x=DATA["x"].mask(DATA["id"] % 200 == 0))
    whole, nearly = (model(x, **WEIGHTED).fit(pr.Mean("y_1")) for x in (DATA, gaps))
    assert abs(whole.params - nearly.params).iloc[0] < 0.2 * whole.std_errors.iloc[0]


def two_items(share):
    """y is skipped at random, and z by those with a low y."""
    data, rng = survey(3000, clusters=12), np.random.default_rng(1)
    skips_z = rng.random(len(data)) < 1 / (1 + np.exp(data["y"]))
    z = (0.5 * data["y"] + rng.normal(size=len(data))).mask(skips_z)
    return data.assign(z=z, y=data["y"].mask(rng.random(len(data)) < share))


@pytest.mark.parametrize("share", [0.01, 0.03, 0.25])
def test_everyone_who_answered_counts(share):
    data = two_items(share)
    own = model(data, ["y", "z"], invariant="g", item_nonresponse="weight", density=pr.Empirical())
    fit, answers = own.fit(pr.Mean("y_1"), check=False), data.query("wave == 1")["y"]
    assert fit.params.iloc[0] == pytest.approx(answers.mean(), abs=0.2 * answers.sem())
    assert fit.std_errors.iloc[0] == pytest.approx(answers.sem(), rel=0.05)


@pytest.mark.slow
def test_the_variance_counts_the_predictions_of_blanks():
    def fit(data):
        options = {"invariant": "g", "weight": "w", "cluster": "psu", "item_nonresponse": "weight"}
        own = model(data, ["y", "z"], density=pr.Empirical("y + z"), **options)
        return own.fit([pr.Mean("y_1"), pr.Mean("z_1")], variance="linearized", check=False)

    data = two_items(0.15)
    assert_allclose(fit(data).std_errors, errors_by_refitting(data, fit), rtol=0.03)


@pytest.mark.parametrize(
    "design", [{}, {"weight": "w", "cluster": "psu"}], ids=["simple", "clusters"]
)
@pytest.mark.slow
@pytest.mark.other_stack
def test_rubins_rules(design, tmp_path):
    fit = model(IMPUTED, imputation="copy", **design).fit(TARGET)
    each = [model(rows, **design).fit(TARGET) for _, rows in IMPUTED.groupby("copy")]
    estimates = np.array([x.params for x in each])
    between = 1.2 * np.cov(estimates.T)
    assert_allclose(fit.params, estimates.mean(axis=0))
    assert_allclose(fit.cov, np.mean([x.cov for x in each], axis=0) + between)
    share = np.diag(between) / np.diag(fit.cov)
    df = 4 / share**2
    if design:
        df = 1 / (1 / df + 1 / (39 * 40 / 42 * (1 - share)))
    assert_allclose(fit.conf_int()["upper"], fit.params + stats.t.ppf(0.975, df) * fit.std_errors)
    z = 0.02 / fit.std_errors.iloc[0]
    test = fit.wald_test([1, 0, 0], fit.params.iloc[0] + 0.02)
    assert test.p_value == pytest.approx(2 * stats.t.sf(z, df[0]))
    assert_allclose(fit.weights.loc[3], each[2].weights)
    fit.save(tmp_path / "fit.nc", include_units=True)
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.conf_int().equals(fit.conf_int())
    assert loaded.weights.equals(fit.weights)
    assert len(fit.resample(7)) == len(loaded.resample(7)) == 7


@pytest.mark.slow
@pytest.mark.other_stack
@pytest.mark.parametrize("options", [{"weight": "w"}, {"density": pr.Empirical()}], ids=str)
def test_draws_are_pooled(options):
    data, target = impute(DATA[DATA["wave"] < 3], 10), [pr.Mean("y_2 - y_1"), pr.Mean("y_1")]
    own = model(data, imputation="copy", **options)
    idata = own.sample(target, draws=255, **QUIET)
    assert idata.posterior["theta"].shape == (4, 255, 2)
    assert list(idata.sample_stats["imputation"][0, :11]) == [*range(10), 0]
    table = pr.compare(own.fit(target), idata, own.bootstrap(target, replications=100, **QUIET))
    assert_allclose(table["sd_ratio"], 1, atol=0.1)
    assert_allclose(table["bootstrap_ratio"], 1, atol=0.2)
    assert pr.diagnose(idata)["ok"].all()
    assert_allclose(
        draws_of(own.push(idata, target, progressbar=False)), draws_of(idata), atol=1e-6
    )


def test_too_few_imputations_to_pool_draws():
    shifted = IMPUTED.assign(y=IMPUTED["y"] + 0.05 * IMPUTED["copy"]).query("copy < 4")
    with pytest.warns(pr.RakingWarning, match="With 3 imputations"):
        # Without a prior of the user's, the draws would be widened to Rubin's rules.
        own = model(shifted, imputation="copy", density=pr.Gaussian(prior_weight=0.1))
        own.sample(pr.Mean("y_1"), draws=200, **QUIET)


def test_imputations_in_other_layouts():
    options = {"imputation": "copy", "invariant": "x"}
    expected = panel(IMPUTED, **options)
    with_original = pd.concat([DATA.assign(copy=0), IMPUTED]).sample(frac=1, random_state=0)
    wide = IMPUTED.pivot(index=["copy", "id", "cohort", "x"], columns="wave", values="y")
    wide = wide.add_prefix("y_").reset_index()
    for own in (
        panel(with_original, **options),
        pr.Panel.from_wide(wide, variables="y", cohort="cohort", **options),
    ):
        fits = (
            pr.AttritionModel(x, density=pr.Empirical("y")).fit(TARGET) for x in (own, expected)
        )
        assert_same_fit(*fits)
    table = pr.differences(expected)["refreshment in wave 2"]
    single = pr.differences(panel(IMPUTED.query("copy == 1"), invariant="x"))[
        "refreshment in wave 2"
    ]
    assert table.loc["y", "std_error"] > 1.02 * single.loc["y", "std_error"]


def test_imputations_that_agree_give_the_complete_datas_test():
    data = long_panel()
    copies = pd.concat([data.assign(copy=x) for x in "abc"])
    tests = [x.test_ignorability() for x in (model(copies, imputation="copy"), model(data))]
    assert tests[0].p_value == pytest.approx(tests[1].p_value, rel=1e-6)


@SKIPPING
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: panel(IMPUTED), "pass imputation="),
        (lambda: panel(IMPUTED.query("copy == 1"), imputation="copy"), "two or more"),
        (lambda: panel(IMPUTED.iloc[1:], imputation="copy"), "different units"),
        (
            lambda: panel(pd.concat([IMPUTED, DATA.assign(copy=9)]), imputation="copy"),
            "blanks in 'y'",
        ),
        (lambda: model(IMPUTED, imputation="copy").to_pymc(TARGET), "rows of one"),
        (lambda: model(IMPUTED, imputation="copy").sample(TARGET, draws=3), "at least 5"),
        (lambda: panel(DATA, item_nonresponse="impute"), "'exclude', 'weight'"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(pr.DataError, match=message):
        make()
