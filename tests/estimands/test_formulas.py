"""Formulas and expressions mean what someone from R or Stata thinks, wherever they are taken."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.helpers import COV, assert_same_fit, model, samples, survey


@pytest.fixture(scope="module")
def data():
    people = survey(900)
    kids = np.random.default_rng(0).choice([0, 1, 2, 5], 900, p=[0.5, 0.3, 0.15, 0.05])
    return people.assign(kids=kids[people["id"]], y=people["y"] + 0.3 * kids[people["id"]])


def build(data, density=None, assumption="an"):
    roles = {"invariant": ["kids", "g"], "discrete": "kids"}
    return model(data, ["y", "d"], density=density, assumption=assumption, **roles)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(kids^2)", lambda x: x.kids**2),
        ("kids^2", lambda x: x.kids**2),
        ("`kids` ** 2", lambda x: x.kids**2),
        ("{(kids - 1)^2 + 2^g}", lambda x: (x.kids - 1) ** 2 + 2**x.g),
        ("log(kids + 1)^2", lambda x: np.log(x.kids + 1) ** 2),
        ("I((kids + 1)^-1)", lambda x: 1 / (x.kids + 1)),
        ("I((kids * 10000)^5)", lambda x: (x.kids * 1e4) ** 5),
        ("I((kids > 0) ^ (y_1 > 1))", lambda x: (x.kids > 0) != (x.y_1 > 1)),
        ("I(g ^ d_1)", lambda x: x.g != x.d_1),
        ("I(~g)", lambda x: 1 - x.g),
        ("I(g == 1 and not d_1)", lambda x: x.g * (1 - x.d_1)),
        ("I((kids > 0) + (kids > 1))", lambda x: np.minimum(x.kids, 2)),
        ("I(kids > np.median(kids))", lambda x: x.kids > x.kids.median()),
        (
            "np.digitize(y_1, np.quantile(y_1, [.3, .6]))",
            lambda x: x.y_1.rank(pct=True).map(lambda p: (p > 0.3) + (p > 0.6)),
        ),
        ("I((kids > 1).astype(int))", lambda x: x.kids > 1),
        ("I(kids.isin([1, 5]))", lambda x: x.kids.isin([1, 5])),
        ("I(kids not in (1, 5))", lambda x: ~x.kids.isin([1, 5])),
        ("I(kids %in% c(1, 5))", lambda x: x.kids.isin([1, 5])),
        ("I(0 < kids <= 2)", lambda x: x.kids.isin([1, 2])),
        ("I(g == 1 & kids > 1)", lambda x: x.g * (x.kids > 1)),
        ("kids.clip(0, 2)", lambda x: np.minimum(x.kids, 2)),
    ],
)
def test_a_term_equals_least_squares_by_hand(data, term, by_hand):
    stayers = samples(data)[2]
    fit = build(data, pr.Empirical(), "mcar").fit(pr.Regression(f"y_2 ~ {term}"), check=False)
    slope = np.polyfit(np.asarray(by_hand(stayers), float), stayers["y_2"], 1)[0]
    assert fit.params.iloc[1] == pytest.approx(slope, rel=1e-6 if "digit" not in term else 0.02)


def test_an_outcome_is_arithmetic(data):
    own = build(data)
    fits = [own.fit(pr.Regression(f"{x} ~ g"), check=False) for x in ("y_2 - y_1", "I(y_2 - y_1)")]
    assert_same_fit(*fits)
    change = own.fit(pr.Mean("y_2 - y_1", by="g"), check=False).params
    assert_allclose(fits[0].params.cumsum(), change, rtol=1e-5)


@pytest.mark.parametrize("estimand", [pr.Regression, pr.FixedEffects, pr.RandomEffects])
def test_a_statistic_is_that_of_the_data_and_not_of_the_grid(data, estimand):
    outcome, x = ("y_2", "kids") if estimand is pr.Regression else ("y", "d")
    written = f"I(({x} - np.mean({x})) / {x}.std())"
    own, scaled = (
        build(data, pr.Chain()).fit(estimand(f"{outcome} ~ {term}"), check=False)
        for term in (written, f"scale({x})")
    )
    assert_same_fit(own, scaled, rtol=1e-6)
    assert any(written in name for name in own.params.index)


@pytest.mark.parametrize("family", [pr.Empirical, lambda x: pr.Chain(formulas={"y": x})])
def test_the_formulas_of_densities(data, family):
    same = ["I(kids^2) + I(kids > kids.mean())", "I(kids * kids) + I(kids > 0)"]
    assert_same_fit(*(build(data, family(x)).fit(COV, check=False) for x in same))
    with pytest.raises(pr.DataError, match="other rows"):
        build(data, family("kids.rank()")).fit(COV)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y_2 ~ y_1.rank()", "other rows.*scale"),
        ("y_2 ~ lag(y_1)", "other rows"),
        ("y_2 ~ I(y_1.groupby(g).transform('mean'))", "other rows"),
        ("y_2 ~ I((g & kids) > 0)", "kids is not a condition"),
        ("I(c_2 == 'hihg') ~ g", "no level 'hihg'"),
        ("I(c_2.isin(['low', 2])) ~ g", "no level 2"),
        ("I(g == '1') ~ y_1", "holds numbers"),
    ],
)
def test_what_cannot_be_meant_is_refused(data, formula, message):
    with pytest.raises(pr.DataError, match=message):
        model(data, ["y", "c"], invariant=["kids", "g"]).fit(pr.Regression(formula))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("d_2 - d_1", "subtracts nothing"),
        ("kids * kids", "no power"),
        ("(kids)^2", "no power"),
        ("y_1 / kids", "does not divide"),
    ],
)
def test_an_operator_that_is_no_arithmetic_warns(data, terms, message):
    with pytest.warns(pr.RakingWarning, match=rf"{message}.*I\(\.\.\.\)"):
        build(data, pr.Empirical()).fit(pr.Regression(f"y_2 ~ {terms}"), check=False)


def test_the_formula_language_itself_is_unchanged(data):
    formula = "y_2 ~ (g + d_1 + kids)^2 - g:d_1 - 1 + g / y_1"
    names = build(data, pr.Empirical()).fit(pr.Regression(formula), check=False).params.index
    assert list(names) == ["g", "d_1", "kids", "g:kids", "d_1:kids", "g:y_1"]


def test_expressions(data):
    x, own = samples(data)[2], build(data, pr.Empirical(), "mcar")
    expected = {
        "kids^2 + 1": x.kids**2 + 1,
        "kids > 1 & g == 1": (x.kids > 1) & (x.g == 1),
        "d_2 > d_1 | ~g": (x.d_2 > x.d_1) | (x.g == 0),
    }
    fit = own.fit([pr.Mean(text) for text in expected], check=False)
    assert_allclose(fit.params, [values.mean() for values in expected.values()])
    with pytest.raises(pr.DataError, match="kids is not a condition"):
        own.fit(pr.Mean("not kids"))


@pytest.mark.parametrize(
    "text",
    [
        "kids in (1, 2)",
        "kids in [2, 1]",
        "kids not in {0, 5}",
        "kids %in% c(1, 2)",
        "inlist(kids, 1, 2)",
        "inrange(kids, 1, 2)",
        "0 < kids < 5",
        "kids ~= 0 && kids != 5",
        "!(kids == 0 || kids == 5)",
    ],
)
def test_membership_as_python_r_and_stata_write_it(data, text):
    own = build(data, pr.Empirical("y"), "mcar")
    stayers = samples(data)[2]
    among = stayers["kids"].isin([1, 2])
    fit = own.fit([pr.Mean(text), pr.Mean("y_2", by=text)], check=False)
    assert fit.params.iloc[0] == pytest.approx(among.mean())
    assert_allclose(fit.params.iloc[1:], stayers["y_2"].groupby(among).mean())


@pytest.mark.parametrize("text", ["g == 1 or kids > 0", "(g == 1) & (kids > 0)", "kids > 0"])
def test_the_label_of_a_complement_means_its_group(data, text):
    own = build(data, pr.Empirical("y"), "mcar")
    fit = own.fit(pr.Mean("y_2", by=text), check=False)
    label = fit.params.index[0].removeprefix("mean(y_2 | ")[:-1]
    shares = own.fit([pr.Mean(label), pr.Mean(text)], check=False).params
    assert shares.sum() == pytest.approx(1)


def test_several_regressions_show_each_terms_outcome(data, tmp_path):
    target = [pr.Regression("y_2 ~ g + y_1"), pr.Regression("d_2 ~ g")]
    fit = build(data, pr.Empirical("y")).fit(target, check=False)
    assert list(fit.params.index) == ["Intercept #1", "g #1", "y_1", "Intercept #2", "g #2"]
    fit.save(tmp_path / "fit.nc")
    for shown in (fit, pr.load(tmp_path / "fit.nc"), pr.table(fit)):
        assert all(x in str(shown) for x in ("y_2 ~ g #1", "y_2 ~ y_1", "d_2 ~ g #2"))
