"""Column types, the spellings of R and Stata, offsets, and the marginal effects of any term."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import pymc_raking as pr
from pymc_raking.formulas.functions import natural_spline
from tests.helpers import assert_same_fit, model, samples, survey


@pytest.fixture(scope="module")
def data():
    people, rng = survey(900), np.random.default_rng(0)
    own = {"kids": rng.integers(4, size=900), "years": rng.uniform(0.5, 3, 900)}
    own["income"] = np.exp(rng.normal(size=900)) * (rng.random(900) > 0.1)
    people = people.assign(**{name: x[people["id"]] for name, x in own.items()})
    return people.assign(x=rng.poisson(people["years"] * np.exp(0.3 * people["g"])))


def of_stayers(data, variables=("y", "d"), invariant=("age", "g", "kids"), **options):
    """Nothing is corrected, so that any library's answer on the stayers is the right one."""
    options |= {"density": pr.Empirical(), "assumption": "mcar"}
    return model(data, list(variables), invariant=list(invariant), **options)


def coefficients(own, formula, **options):
    return own.fit(pr.Regression(formula, **options), check=False).params


COLUMN_TYPES = {
    "int": lambda x, order: x,
    "float32": lambda x, order: (x / 10).astype("float32"),
    "nullable": lambda x, order: x.astype("Int64"),
    "text": lambda x, order: x.map(dict(enumerate("abcd"))),
    "codes": lambda x, order: x.astype("category"),
    "codes in an order": lambda x, order: pd.Categorical(x, order),
    "fractions": lambda x, order: pd.Categorical(x / 4, [k / 4 for k in order], ordered=True),
    "labels": lambda x, order: pd.Categorical.from_codes(x, ["abcd"[k] for k in order]),
    "bands": lambda x, order: pd.cut(x, [-1, 0, 2, 10]),
}


@pytest.mark.parametrize("kind", COLUMN_TYPES)
@settings(max_examples=6)
@given(st.permutations(range(4)), st.sampled_from(["z", "C(z)", "z * y_1", "0 + z", "g + z:y_1"]))
def test_a_formula_gives_formulaics_columns_for_each_column_type(data, kind, order, terms):
    typed = data.assign(z=COLUMN_TYPES[kind](data["kids"], order))
    stayers = samples(typed)[2].assign(z=lambda x: x["z_1"]).drop(columns="z_1")
    columns = model_matrix(terms, stayers).astype(float)
    found = coefficients(of_stayers(typed, invariant=["z", "g"]), f"y_2 ~ {terms}")
    assert_allclose(found, np.linalg.lstsq(columns, stayers["y_2"])[0], rtol=1e-5)
    if kind in ("text", "codes", "codes in an order", "labels", "bands"):
        assert list(found.index) == list(columns)


def test_a_categorical_of_numbers_is_a_number_in_arithmetic_and_as_an_outcome(data):
    plain, typed = (of_stayers(x) for x in (data, data.astype({"kids": "category"})))
    for target in (pr.Regression("kids ~ y_1"), pr.Regression("y_2 ~ I(kids)"), pr.Mean("kids")):
        assert_same_fit(typed.fit(target, check=False), plain.fit(target, check=False))


def test_a_users_function_gets_the_declared_categorical(data):
    own = of_stayers(data.assign(kids=pd.Categorical(data["kids"], [3, 0, 1, 2])))

    def slopes(frame, weights):
        return smf.wls("y_2 ~ kids", frame, weights=weights).fit().params

    options = {"check": False, "progressbar": False}
    assert_allclose(
        own.fit(pr.Statistic(slopes), **options).params, coefficients(own, "y_2 ~ kids")
    )
    with pytest.warns(pr.RakingWarning, match=r"failed with 'kids' as categoricals.*astype"):
        fit = own.fit(pr.Statistic(lambda x, w: (x["kids"] * w).mean()), **options)
    assert fit.params.iloc[0] == pytest.approx(samples(data)[2]["kids"].mean())


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(kids)", "C(kids)"),
        ("as.factor(kids) * g", "C(kids) * g"),
        ("factor(kids, levels = c(3, 2, 1, 0))", "C(kids, levels=[3, 2, 1, 0])"),
        ("relevel(factor(kids), ref = '2')", "C(kids, contr.treatment(2))"),
        ("i.kids + c.age", "C(kids) + age"),
        ("ib2.kids", "C(kids, contr.treatment(2))"),
        ("i.g##c.age", "C(g) * age"),
        ("g##kids", "C(g) * C(kids)"),
        ("c.age##c.age", "age + I(age ** 2)"),
        ("age + c.age#c.y_1", "age + age:y_1"),
        ("ifelse(age > 40, y_1, 0)", "I((age > 40) * y_1)"),
        ("cond(kids > 0, ln(kids), 0)", "np.log(np.maximum(kids, 1))"),
        ("ifelse(age > 40, 'old', 'young')", "I(age <= 40)"),
        ("poly(age, 2, raw = TRUE)", "age + I(age ** 2)"),
        ("poly(age, 2, raw = T)", "age + I(age ** 2)"),
        ("pmin(age, 50) + max(y_1, 0)", "np.minimum(age, 50) + np.maximum(y_1, 0)"),
        ("sqrt(age) + log1p(kids) + abs(y_1)", "np.sqrt(age) + np.log(kids + 1) + np.abs(y_1)"),
        ("I((age - mean(age)) / sd(age))", "scale(age)"),
        ("Q('age') + C(Q('kids'))", "age + C(kids)"),
        ("exp10(g)", "I(10 ** g)"),
        (". - d_2 - d_1", "age + g + kids + y_1"),
    ],
)
def test_terms_of_r_and_stata_equal_ours(data, theirs, ours):
    own = of_stayers(data)
    assert_allclose(*(coefficients(own, f"y_2 ~ {x}") for x in (theirs, ours)), rtol=1e-7)


def test_the_natural_spline_is_that_of_r(data):
    state = {}
    natural_spline([1, 2, 3, 5, 8, 13, 21, 34], df=3, _state=state)
    # predict(splines::ns(x, df = 3), c(0, 4, 20, 40))
    expected = [
        [0.07866557, -0.18393862, 0.10527304],
        [-0.17420882, 0.47662162, -0.27278044],
        [0.43695651, 0.37238148, 0.06972413],
        [-0.51558163, 0.41143351, 1.10414812],
    ]
    found = natural_spline([0, 4, 20, 40], _state=state)
    assert_allclose(np.column_stack(list(found.values())), expected, atol=1e-8)
    stayers = samples(data)[2]
    basis = natural_spline(stayers["age"], df=3, _state={}).values()
    by_hand = np.linalg.lstsq(np.column_stack([stayers["age"] ** 0, *basis]), stayers["y_2"])[0]
    assert_allclose(coefficients(of_stayers(data), "y_2 ~ splines::ns(age, 3)"), by_hand)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y_2 ~ cut(age, 3)", {}, "pd.cut"),
        ("y_2 ~ as.numeric(g)", {}, r"as.numeric\(\). Write I"),
        ("y_2 ~ g##(c.age c.y_1)", {}, r"a \* \(b \+ c\)"),
        ("y_2 ~ lowess(age)", {}, r"no function lowess\(\). It has C, I"),
        ("y_2 ~ I(age * T)", {}, "'T' is not available"),
        ("y_2 ~ g:offset(age)", {}, "term by itself"),
        ("d_2 ~ offset(g)", {"family": "multinomial"}, "Make it a regressor"),
    ],
)
def test_other_functions_are_refused_with_our_spelling(data, formula, options, message):
    with pytest.raises(pr.DataError, match=message):
        coefficients(of_stayers(data), formula, **options)


@pytest.mark.parametrize(
    ("outcome", "family", "theirs"),
    [
        ("x_2", "poisson", sm.families.Poisson()),
        ("d_2", "logistic", sm.families.Binomial()),
        ("d_2", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("y_2", "linear", sm.families.Gaussian()),
    ],
)
def test_an_offset_equals_statsmodels(data, outcome, family, theirs):
    own, stayers = of_stayers(data, "ydx", ["g", "years"]), samples(data)[2]
    other = smf.glm(f"{outcome} ~ g", stayers, family=theirs, offset=np.log(stayers["years"])).fit()
    regression = pr.Regression(f"{outcome} ~ g + offset(log(years))", family=family)
    assert_allclose(own.fit(regression, check=False).params, other.params, rtol=1e-5)
    means = [other.predict(stayers.assign(g=g), offset=np.log(stayers["years"])) for g in (0, 1)]
    effects = own.fit(pr.MarginalEffects(regression), check=False).params
    assert effects.to_dict() == pytest.approx({"effect(g=1)": np.mean(means[1] - means[0])}, 1e-5)


def test_an_offset_in_ordinal_and_panel_regressions(data):
    own = of_stayers(data)
    plain, shifted = (
        coefficients(own, f"kids ~ g{x}", family="ordinal") for x in ("", " + offset(2 * g)")
    )
    assert_allclose(shifted, plain - [2, 0, 0, 0])
    for kind in (pr.FixedEffects, pr.RandomEffects):
        fits = (own.fit(kind(x), check=False) for x in ("y ~ offset(2 * d)", "I(y - 2 * d) ~ 1"))
        assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("levels", "warns"),
    [(["No", "Yes"], False), ([1, 2], False), (["Yes", "No"], True), (["man", "woman"], True)],
)
def test_a_logit_of_two_levels_models_the_second(data, levels, warns, recwarn):
    typed = data.assign(d=pd.Categorical.from_codes(data["d"], levels))
    found = coefficients(of_stayers(typed), "d_2 ~ age", family="logistic")
    assert_allclose(found, coefficients(of_stayers(data), "d_2 ~ age", family="logistic"))
    assert any(f"d_2 is {levels[1]!r}" in str(x.message) for x in recwarn) == warns


@pytest.mark.parametrize("stored", ["float64", "float32"])
@pytest.mark.parametrize("discrete", [[], ["y"]])
def test_numbers_are_equal_as_written(data, stored, discrete):
    item = np.digitize(data["y"], [0, 1, 2]) + 1

    def answers(unit):
        own = of_stayers(data.assign(y=(item * unit).astype(stored)), discrete=discrete)
        targets = [
            pr.Regression("y_2 - y_1 ~ g", family="ordinal"),
            pr.Regression("d_2 ~ C(y_2 - y_1)"),
            pr.Regression(f"d_2 ~ I(y_2 - y_1 >= {unit})"),
            pr.Mean(f"y_2 - y_1 == {unit}"),
            pr.Mean(f"y_2 - y_1 - {unit} < 0"),
            pr.Mean(f"y_2 == {3 * unit:g}"),
        ]
        return np.concatenate([own.fit(x, check=False).params for x in targets])

    assert_allclose(answers(0.1), answers(1), atol=1e-9)


#: Terms in z, which is in units of u, with each column's derivative in z.
SMOOTH_TERMS = {
    "z": lambda z, g, u: [(z, 1)],
    "z + I(z ** 2)": lambda z, g, u: [(z, 1), (z**2, 2 * z)],
    "log(z + 1)": lambda z, g, u: [(np.log1p(z), 1 / (z + 1))],
    "sqrt(z + {u})": lambda z, g, u: [(np.sqrt(z + u), 0.5 / np.sqrt(z + u))],
    "I(z ** 2.5)": lambda z, g, u: [(z**2.5, 2.5 * z**1.5)],
    "z + z:g": lambda z, g, u: [(z, 1), (z * g, g)],
    "bs(z, df=3)": lambda z, g, u: [(z, 1), (z**2, 2 * z), (z**3, 3 * z**2)],
}


@pytest.mark.slow
@pytest.mark.parametrize("terms", SMOOTH_TERMS)
@settings(max_examples=6)
@given(st.sampled_from([1e-4, 1, 1e3, 1e8]), st.sampled_from(["linear", "logistic", "poisson"]))
def test_marginal_effects_equal_their_closed_form_in_any_units(data, terms, unit, family):
    data = data.assign(z=data["income"] * unit)
    stayers = samples(data)[2]
    columns, slopes = zip(*SMOOTH_TERMS[terms](stayers["z_1"], stayers["g"], unit), strict=True)
    scales = np.std(columns, axis=1)
    theirs = {"linear": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}[family]
    design = sm.add_constant(np.transpose(columns) / scales)
    other = sm.GLM(stayers["d_2"].to_numpy(), design, getattr(sm.families, theirs)()).fit()
    of_index = sum(b * x for b, x in zip(other.params[1:] / scales, slopes, strict=True))
    expected = np.mean(of_index * other.family.link.inverse_deriv(design @ other.params))
    regression = pr.Regression(f"d_2 ~ {terms.format(u=unit)}", family=family)
    fit = of_stayers(data, invariant="zg").fit(pr.MarginalEffects(regression, "z"), check=False)
    assert fit.params.iloc[0] == pytest.approx(expected, rel=1e-4)


def test_steps_in_a_continuous_variable_get_contrasts(data):
    stayers, own = samples(data)[2], of_stayers(data)
    regression = pr.Regression("d_2 ~ age + I(age >= 50) + C(kids)", family="logistic")
    rows = stayers.assign(old=1 * (stayers["age"] >= 50))
    other = smf.logit("d_2 ~ age + old + C(kids)", rows).fit(disp=False)

    def contrast(name, level):
        return np.mean(np.subtract(*(other.predict(rows.assign(**{name: x})) for x in (level, 0))))

    chance = expit(other.fittedvalues)
    expected = {"effect(age)": np.mean(chance * (1 - chance)) * other.params["age"]}
    expected |= {f"effect(kids={k})": contrast("kids", k) for k in (1, 2, 3)}
    expected["effect(I(age >= 50))"] = contrast("old", 1)
    found = own.fit(pr.MarginalEffects(regression), check=False).params
    assert found.to_dict() == pytest.approx(expected, rel=1e-5)
    decades = pr.Regression("y_2 ~ C(floor(age / 10))")
    assert_allclose(own.fit(pr.MarginalEffects(decades)).params, own.fit(decades).params[1:])


def test_a_slope_that_is_infinite_or_jumps_is_said_to(data):
    own = of_stayers(data, invariant=["age", "income"])
    with pytest.raises(pr.DataError, match="'income' is infinite for some people"):
        own.fit(pr.MarginalEffects(pr.Regression("y_2 ~ sqrt(income)")))
    regression = pr.Regression("y_2 ~ I(age * (age >= 50))")
    with pytest.warns(pr.RakingWarning, match="slope between its jumps"):
        found = own.fit(pr.MarginalEffects(regression)).params.iloc[0]
    share = (samples(data)[2]["age"] >= 50).mean()
    assert found == pytest.approx(own.fit(regression).params.iloc[1] * share)


def test_a_factor_that_fails_on_the_grid_alone_is_a_data_error():
    """The table has an entry for each stayer's answer, but the normal's nodes go further."""
    target = pr.Regression("y_2 ~ C(np.take([0, 1, 1, 0, 1, 1, 0, 0], y_1.astype(int)))")
    with pytest.raises(pr.DataError, match=r"Cannot evaluate the formula.*Empirical\(\)"):
        model(survey(), density=pr.Gaussian()).fit(target)
