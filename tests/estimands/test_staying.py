"""`Staying` against closed forms, refitting, and attrition whose coefficients are known."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import pymc_raking as pr
from tests import contract
from tests.contract import QUIET
from tests.designs import DESIGNS, TERMS
from tests.helpers import SKIPPING, draws_of, errors_by_refitting, from_counts, model, panel, survey
from tests.many_waves import long_panel
from tests.validation.staying import TRUTHS, drawn

STAYERS, DROPOUTS, FRESH = np.array([[400, 100], [150, 250]]), [200, 300], [440, 360]
TABLE = from_counts(STAYERS, DROPOUTS, FRESH, labels=(0, 1))
BOTH = pr.Staying("y_1 + y_2")
DATA = survey(1500)
each_engine = pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical()], ids=repr)
each_link = pytest.mark.parametrize("link", ["exp", "logit"])


def raked(table, rows, columns):
    for _ in range(500):
        table = table * (rows / table.sum(axis=1))[:, None]
        table = table * columns / table.sum(axis=0)
    return table


def by_hand(counts, link):
    """The coefficients from the counts of the four kinds of stayer, the dropouts and the fresh."""
    stayers, dropouts, fresh = np.split(counts, [4, 6])
    stay, leave = stayers.reshape(2, 2) / counts[:6].sum(), dropouts / counts[:6].sum()
    second = fresh / fresh.sum()
    if link == "exp":
        index = np.log(stay / raked(stay, stay.sum(axis=1) + leave, second))
    else:
        index = logit(stay / (stay + raked(stay, leave, second - stay.sum(axis=0))))
    return np.array([index[0, 0], index[1, 0] - index[0, 0], index[0, 1] - index[0, 0]])


@each_engine
@each_link
def test_a_saturated_table_has_the_closed_form(density, link):
    counts = np.r_[STAYERS.ravel(), DROPOUTS, FRESH].astype(float)
    steps = 1e-3 * np.eye(len(counts))
    slopes = np.array([by_hand(counts + x, link) - by_hand(counts - x, link) for x in steps]) / 2e-3
    own = model(TABLE, density=density, link=link)
    fit = own.fit(BOTH, variance="linearized")
    assert_allclose(fit.params, by_hand(counts, link), rtol=1e-7)
    assert_allclose(fit.cov, slopes.T * counts @ slopes, rtol=1e-5)
    assert_allclose(own.fit(BOTH).std_errors, fit.std_errors, rtol=0.01)


@each_engine
@each_link
def test_every_method_agrees(density, link, tmp_path):
    own = model(TABLE, density=density, link=link)
    fit = contract.assert_methods_agree(own, [BOTH, pr.Mean("y_2 - y_1")], tmp_path)
    assert "staying ~ y_2" in str(fit)
    assert_allclose(
        own.fit([BOTH, pr.Mean("y_2 - y_1")], method="weights").cov, fit.cov, 0.02, 1e-6
    )


@pytest.mark.parametrize(
    ("density", "options"),
    [
        (pr.Gaussian(), {}),
        (TERMS, {"link": "logit"}),
        (pr.Empirical("y + I(y**2)"), {"interaction": {"abs(y_2 - y_1)": -0.1}}),
        (TERMS, {"assumption": "hw"}),
        (TERMS, {"assumption": "mcar"}),
    ],
    ids=repr,
)
def test_the_variance_is_that_of_refitting_in_three_waves(density, options):
    data, design = (
        long_panel(3, 1200, 1200).eval("psu = psu % 3"),
        {"weight": "w", "cluster": "psu"},
    )
    data = data[(data["wave"] == data["cohort"]) | (data["id"] % 5 > data["wave"] - 1)]

    def build(own):
        return model(own, density=density, **design, **options)

    fit = build(data).fit(BOTH, variance="linearized", check=False)
    refitted = errors_by_refitting(data, lambda x: build(x).fit(BOTH, check=False))
    assert_allclose(fit.std_errors.fillna(0), refitted, rtol=2e-3, atol=1e-9)


@each_link
def test_each_step_finds_the_true_coefficients(link):
    own = drawn("normal", link, 3, False, np.random.default_rng(0))
    fit = pr.AttritionModel(own, link=link).fit(pr.Staying("y_1 + y_2 + female"), check=False)
    terms = {2: ["Intercept", "y_1", "y_2", "female"], 3: ["Intercept", "y_2", "y_3", "female"]}
    assert list(fit.params.index) == [f"{x} (wave {k})" for k, row in terms.items() for x in row]
    assert fit.wald_test(np.eye(8), np.tile(TRUTHS[link][0], 2)).p_value > 0.01
    assert fit.wald_test(np.eye(8)[[1, 2, 3, 5, 6, 7]]).p_value < 1e-6


def test_a_step_leaves_out_the_waves_that_it_lacks():
    data = long_panel(3, 800, 400)
    fit = model(data, density=TERMS).fit(pr.Staying("y_1 + y_2 + y_3"))
    first_step = model(data[data["wave"] < 3], density=TERMS).fit(BOTH)
    assert_allclose(fit.params[:3], first_step.params)
    assert list(fit.params.index[3:]) == [
        f"{x} (wave 3)" for x in ("Intercept", "y_1", "y_2", "y_3")
    ]


def test_it_is_the_regression_of_the_fitted_probabilities():
    fit = model(DATA, invariant="age", weight="w", density=pr.Empirical()).fit(BOTH)
    stayers = panel(DATA, invariant="age", weight="w").stayers().loc[fit.attrition.index]
    root = np.sqrt(fit.weights.to_numpy())
    design = np.c_[np.ones(len(root)), stayers[["y_1", "y_2"]]] * root[:, None]
    logs = np.log(fit.attrition["stay_probability"]) * root
    assert_allclose(fit.params, np.linalg.lstsq(design, logs)[0])


def test_units_do_not_matter():
    plain, shifted = (
        model(x, density=TERMS).fit(BOTH) for x in (DATA, DATA.eval("y = 1000 * y + 1e9"))
    )
    assert_allclose(1000 * shifted.params[1:], plain.params[1:], rtol=1e-6)
    assert_allclose(1000 * shifted.std_errors[1:], plain.std_errors[1:], rtol=1e-6)


@each_engine
def test_what_mar_fixes_is_shown_as_assumed(density, tmp_path):
    own = model(TABLE, density=density, assumption="mar")
    own.fit(BOTH).save(tmp_path / "fit.nc")
    fit, idata = pr.load(tmp_path / "fit.nc"), own.sample(BOTH, draws=100, progressbar=False)
    rates = np.log(STAYERS.sum(axis=1) / (STAYERS.sum(axis=1) + DROPOUTS))
    assert_allclose(fit.params, [rates[0], rates[1] - rates[0], 0])
    assert fit.std_errors.isna().tolist() == [False, False, True]
    assert not draws_of(idata)[:, 2].any()
    assert "Assumed, and not estimated: 'y_2'" in str(fit)
    assert str(pr.table(fit, idata)).count("(assumed)") == 2
    with pytest.raises(pr.DataError, match="'y_2' is assumed"):
        fit.wald_test("y_2")


@each_engine
def test_a_product_of_waves_has_the_interactions_value(density):
    target = pr.Staying("y_1 + I(y_2 - y_1) + I(y_1 != y_2)")
    fit = model(TABLE, density=density, interaction={"y_2 != y_1": -0.2}).fit(target)
    assert fit.params.iloc[3] == pytest.approx(-0.2)
    assert fit.std_errors.isna().tolist() == [False, False, False, True]


def test_only_what_was_published_is_estimated():
    stayers = panel(DATA.query("id < 900"), ["y", "d"], refreshment=False)
    own = pr.AttritionModel(stayers, margins=pr.Margins(2, {"d": 0.4}, size=2000))
    fit = own.fit(pr.Staying("d_1 + d_2 + y_2"))
    assert fit.std_errors.isna().tolist() == [False, False, False, True]


def test_a_term_that_the_formula_leaves_out_is_not_taken_for_no_effect():
    own = model(DATA, invariant="age", density=pr.Empirical("y + I(y**2)"))
    target = pr.Staying("y_1 + y_2 + age")
    with pytest.warns(pr.RakingWarning, match="not free to vary with 'age'"):
        assert np.isnan(own.fit(target).std_errors["age"])
    with pytest.warns(pr.RakingWarning, match="not free to vary with 'age'"):
        own.sample(target, draws=10, **QUIET)
    remedied = model(DATA, invariant="age", density=pr.Empirical("y + age")).fit(target)
    assert (remedied.std_errors > 0).all()


def test_its_own_terms_are_balanced_exactly():
    """By default a product with a control is shrunk, which would shrink its coefficient."""
    target = pr.Staying("(d_1 + d_2) * g")
    empirical, table = (
        model(DATA, "d", invariant="g", density=x).fit(target)
        for x in (pr.Empirical(), pr.Categorical())
    )
    assert_allclose(empirical.params, table.params, atol=1e-7)


@SKIPPING
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design(design):
    data, options = DESIGNS[design]
    own = model(data, density=TERMS, weight="w", **options)
    fit = own.fit(BOTH, check=False)
    idata = own.sample(BOTH, draws=300, chains=1, **QUIET)
    table = pr.compare(fit, idata, own.bootstrap(BOTH, replications=45, **QUIET))
    assert table["sd_ratio"].between(0.85, 1.25).all()
    assert table["bootstrap_ratio"].between(0.65, 1.35).all()


def test_beside_a_users_function():
    mean = pr.Statistic(lambda data, weights: np.average(data["y_2"], weights=weights), names="m")
    own = model(TABLE, density=TERMS)
    beside, plain = (own.fit([BOTH, x], progressbar=False) for x in (mean, pr.Mean("y_2")))
    assert_allclose(beside.cov, plain.cov, rtol=0.15)


@pytest.mark.slow
def test_a_normal_familys_posterior():
    own = model(DATA, density=pr.Gaussian(), weight="w")
    table = pr.compare(own.fit(BOTH), own.sample(BOTH, draws=200, **QUIET))
    assert_allclose(table["sd_ratio"], 1, atol=0.12)
    assert (abs(table["posterior_mean"] - table["estimate"]) < 0.25 * table["std_error"]).all()


def test_a_forest_shows_it():
    fits = {x: model(TABLE, assumption=x).fit(BOTH) for x in ("mar", "an")}
    axes = pr.plot_forest(**fits).axes
    assert {ax.get_title(): [x.get_text() for x in ax.texts] for ax in axes} == {
        "Intercept": [],
        "y_1": [],
        "y_2": ["assumed"],
    }


def family_draws():
    own = model(TABLE)
    return own.push(own.sample(pr.Mean("y_2"), draws=5, **QUIET), BOTH, progressbar=False)


EVERYONE_STAYS = from_counts(STAYERS, [200, 0], [500, 300], labels=(0, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pr.Staying("stay ~ y_1"), "terms alone"),
        (lambda: model(TABLE).fit(pr.Staying("y")), "y_1"),
        (lambda: model(TABLE).fit(pr.Staying("y_1 + y_3")), "y_3"),
        (lambda: model(TABLE).fit(pr.Staying("y_1 + I(2 * y_1)")), "collinear"),
        (lambda: model(TABLE).fit(pr.Staying("y_1 + offset(y_2)")), "offset"),
        (lambda: model(TABLE).to_pymc(BOTH), "priors="),
        (lambda: model(TABLE).bounds(BOTH), "sensitivity"),
        (lambda: model(TABLE, density=pr.Categorical(), assumption="hw").fit(BOTH), "Empirical"),
        (
            lambda: model(EVERYONE_STAYS, link="logit", assumption="mar").fit(BOTH),
            "certain to stay",
        ),
        (family_draws, "Give Staying to model.sample"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pr.DataError, match=message):
        call()


def test_a_prior_on_an_interaction_reaches_the_assumed_coefficient():
    own = model(TABLE, interaction={"y_2 != y_1": pm.Normal.dist(0, 0.1)})
    idata = own.sample(pr.Staying("y_1 + y_2 + I(y_2 != y_1)"), draws=20, **QUIET)
    assert_allclose(draws_of(idata)[:, 3], idata.posterior["delta"].values.ravel(), atol=1e-9)
