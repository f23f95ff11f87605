"""Published margins, in place of a refreshment sample or beside one."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog

import pymc_raking as pr
from pymc_raking.cli import main
from tests.helpers import ON_PYMC_6, assert_same_fit, draws_of, from_counts, panel, survey
from tests.many_waves import long_panel
from tests.twins import as_wide, assert_matches, cells, matrix, means, people, tilted, with_errors

pytestmark = pytest.mark.filterwarnings("ignore:The design has")
DATA = survey(2500, clusters=8)
DATA = DATA[~(DATA.duplicated("id") & (DATA["id"] % 3 == 0))]
PANEL, FRESH = DATA[DATA["id"] < 1500], DATA[DATA["id"] >= 1500]
WIDE, DESIGN = as_wide(DATA, "ydc"), {"weight": "w", "cluster": "psu"}
SHARES = {"high": 0.3, "low": 0.33, "mid": 0.37}
LEVELS = ["c_2 == 'high'", "c_2 == 'low'"]
MULTINOMIAL = np.diag([0.3, 0.33]) - np.outer([0.3, 0.33], [0.3, 0.33])
TARGET = ["(c_1 == 'low') & (c_2 == 'high')", "c_2 == c_1"]
QUIET = {"random_seed": 1, "progressbar": False}


def model(margins, variables="c", data=PANEL, invariant=(), design=DESIGN, **options):
    own = panel(data, list(variables), invariant=invariant, **design)
    return pr.AttritionModel(own, margins=margins, **options)


def fitted(*arguments, target=TARGET, **options):
    return model(*arguments, **options).fit(
        [pr.Mean(x) for x in target], variance="linearized", check=False
    )


def to_figures(frame, guide, history, terms, figures):
    return tilted(frame, [*history, *terms], np.r_[means(guide, history), figures])


@pytest.mark.parametrize("density", [None, pr.Empirical("c")])
@pytest.mark.parametrize("size", [None, 700])
def test_shares_agree_with_numpy(density, size):
    def estimate(wide, *shares):
        first = people(wide, 1)
        return means(
            to_figures(people(wide, 1, 2), first, cells(first, "c_1"), LEVELS, shares), TARGET
        )

    twin = with_errors(estimate, WIDE, [0.3, 0.33], size and MULTINOMIAL / size)
    assert_matches(fitted(pr.Margins(2, {"c": SHARES}, size=size), density=density), twin)


def test_a_mean_with_its_error_agrees_with_numpy():
    def estimate(wide, mean):
        weighted = to_figures(people(wide, 1, 2), people(wide, 1), ["y_1", "age"], ["y_2"], mean)
        return means(weighted, ["y_1 * y_2", "y_2"])

    margins = pr.Margins(2, {"y": 1.05}, std_errors={"y": 0.04})
    options = {"invariant": "age", "density": pr.Empirical("y + age")}
    fit = fitted(margins, "y", target=["y_1 * y_2", "y_2"], **options)
    assert_matches(fit, with_errors(estimate, WIDE, [1.05], np.array([[0.04**2]])))


def test_a_normal_family_is_shifted_to_a_published_mean():
    def estimate(wide, mean):
        stayers, first = people(wide, 1, 2), people(wide, 1)
        cov = np.cov(stayers[["y_1", "y_2"]].T, aweights=stayers["w"], ddof=0)
        centre, square = means(first, ["y_1", "y_1**2"])
        return np.array([cov[0, 1] / cov[0, 0] * (square - centre**2) + centre * mean])

    margins = pr.Margins(2, {"y": 1.05}, std_errors={"y": 0.04})
    fit = fitted(margins, "y", target=["y_1 * y_2"], density=pr.Gaussian())
    assert_matches(fit, with_errors(estimate, WIDE, [1.05], np.array([[0.04**2]])))


@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical("c * d")])
def test_margins_calibrate_their_waves_own_samples(density):
    def estimate(wide, *shares):
        first = tilted(people(wide, 1), ["d_1"], [0.47])
        fresh = tilted(people(wide, 2), LEVELS, shares)
        later = cells(fresh, "c_2", "d_2")
        history = cells(first, "c_1", "d_1")
        return means(
            to_figures(people(first, 1, 2), first, history, later, means(fresh, later)), target
        )

    target = [*TARGET, "d_2 - d_1"]
    margins = [pr.Margins(1, {"d": 0.47}), pr.Margins(2, {"c": SHARES})]
    fit = fitted(margins, "cd", DATA, density=density, target=target)
    assert_matches(fit, with_errors(estimate, WIDE, [0.3, 0.33]))


@pytest.mark.parametrize("density", [None, pr.Categorical(), pr.Empirical("c * g")])
def test_an_exact_table_with_an_invariant_variable_is_met(density):
    table = pd.DataFrame([[14, 17, 16], [17, 16, 20]], [0, 1], ["high", "low", "mid"])
    terms = cells(people(WIDE, 2), "g", "c_2")

    def estimate(wide):
        first = tilted(people(wide, 1), ["g"], [0.53])
        history, published = cells(first, "g", "c_1"), table.to_numpy().ravel()[1:] / 100
        own = [0, 1, 3, 4]  # wave 1 has settled the last
        stayers = to_figures(
            people(wide, 1, 2), first, history, np.take(terms, own), published[own]
        )
        return means(stayers, [*TARGET, *terms])

    margins = pr.Margins(2, {("g", "c"): table})
    fit = fitted(margins, invariant="g", density=density, target=[*TARGET, *terms])
    assert_matches(fit, with_errors(estimate, WIDE))
    assert (fit.std_errors.iloc[2:] == 0).all()


def test_an_exact_margin_holds_beside_a_sample_with_controls():
    own = model(pr.Margins(2, {"c": SHARES, "y": 1.1}), "cy", DATA, invariant=["age", "g"])
    fit = own.fit([pr.Mean(x) for x in (*LEVELS, "y_2")])
    np.testing.assert_allclose(fit.params, [0.3, 0.33, 1.1])
    assert (fit.std_errors == 0).all()


def test_a_margin_serves_for_what_the_refreshment_sample_lacks():
    def estimate(wide):
        first, fresh = people(wide, 1), people(wide, 2)
        figures = np.r_[means(fresh, LEVELS), 0.4]
        history = [*cells(first, "c_1"), "d_1"]
        return means(
            to_figures(people(wide, 1, 2), first, history, [*LEVELS, "d_2"], figures), target
        )

    target, data = [*TARGET, "d_1 * d_2"], DATA.assign(d=DATA["d"].mask(DATA["id"] >= 1500))
    margins = pr.Margins(2, {"d": {0: 60, 1: 40}})
    fit = fitted(margins, "cd", data, density=pr.Empirical("c + d"), target=target)
    assert_matches(fit, with_errors(estimate, WIDE))
    assert fitted(margins, "cd", data, target=target).attrs["density"] == "Empirical()"


@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical("a")])
def test_three_waves_agree_with_numpy(density):
    data = long_panel(n=2500, fresh=1200, refreshed=[3]).eval("a = 1 * (y > 0.2)\npsu = psu % 6")

    def estimate(wide, share):
        before = to_figures(people(wide, 1, 2), people(wide, 1), ["a_1"], ["a_2"], share)
        history, last = cells(before, "a_1", "a_2"), means(people(wide, 3), ["a_3"])
        return means(to_figures(people(before, 1, 3), before, history, ["a_3"], last), target)

    target, margins = ["a_1 * a_3", "a_2 * a_3"], pr.Margins(2, {"a": 0.5}, size=400)
    fit = fitted(margins, "a", data, density=density, target=target)
    assert_matches(fit, with_errors(estimate, as_wide(data, "a"), [0.5], np.array([[0.25 / 400]])))
    assert fit.attrs["steps"] == "an, an"


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("c", {}),
        ("c", {"density": pr.Empirical("c")}),
        ("c", {"link": "logit"}),
        ("c", {"link": "logit", "density": pr.Empirical("c")}),
        ("c", {"assumption": "hw"}),
        ("c", {"interaction": {"c_1 != c_2": -0.3}}),
        ("cd", {}),
        ("gc", {}),
        ("gc", {"density": pr.Empirical("c * g")}),
        ("gc", {"assumption": "hw", "density": pr.Empirical("c * g")}),
    ],
    ids=str,
)
def test_a_samples_counts_give_what_its_records_give(names, options):
    counts = pr.Margins(2, {tuple(names): FRESH.groupby(list(names)).size()}, size=len(FRESH))
    variables = [x for x in names if x != "g"]
    options = options | {"invariant": [x for x in names if x == "g"], "design": {}}
    by_records = model(None, variables, DATA, **options)
    by_counts = model(counts, variables, **options)
    target = pr.Transition("c", by=options["invariant"])
    for variance, rtol in (("linearized", 1e-6), ("sandwich", 1e-3)):
        fits = (x.fit(target, variance=variance, check=False) for x in (by_counts, by_records))
        assert_same_fit(*fits, rtol=rtol)
    if len(names) == 1:
        tests = [x.test_ignorability().statistic for x in (by_counts, by_records)]
        assert tests[0] == pytest.approx(tests[1], rel=1e-3)


def replicated(data):
    """Jackknife replicates of the clusters."""
    columns = {f"rep{k}": data["w"] * (data["psu"] != k) * 8 / 7 for k in range(8)}
    return data.assign(**columns), {"weight": "w", "replicates": pr.Replicates("^rep", type="JK1")}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["simple", "clusters", "replicates"])
@pytest.mark.parametrize("beside", [False, True])
@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical()])
def test_every_kind_of_inference_carries_the_margins_noise(design, beside, density):
    data = DATA if beside else PANEL
    data, own = replicated(data) if design == "replicates" else (data, DESIGN)
    options = {"design": {} if design == "simple" else own, "density": density}
    shares = pr.Margins(2, {"c": SHARES}, size=300)
    own, target = model(shares, "c", data, **options), [pr.Mean(x) for x in (LEVELS[0], *TARGET)]
    fit = own.fit(target, check=False)
    if beside:  # the refreshment sample is a second source
        assert fit.std_errors.iloc[0] < 0.7 * np.sqrt(0.21 / 300)
    else:
        assert fit.std_errors.iloc[0] == pytest.approx(np.sqrt(0.21 / 300), rel=2e-3)
    draws = draws_of(own.sample(target, draws=300, chains=2, check=False, **QUIET))
    students = stats.t.ppf(0.975, fit.degrees_of_freedom) / stats.norm.ppf(0.975)
    np.testing.assert_allclose(draws.std(axis=0), students * fit.std_errors, rtol=0.15)
    if design != "simple" or not beside:
        bootstrap = own.bootstrap(target, replications=120, check=False, **QUIET)
        np.testing.assert_allclose(bootstrap.std_errors, fit.std_errors, rtol=0.2)
    if isinstance(density, pr.Empirical):
        weights = own.weights(replicates=400, random_seed=1)
        high = WIDE.loc[weights.table.index, "c_2"] == "high"
        full, *others = high @ weights.table / weights.table.sum()
        variance = weights.scale * weights.rscales @ (np.array(others) - full) ** 2
        assert np.sqrt(variance) == pytest.approx(fit.std_errors.iloc[0], rel=0.1)


@pytest.mark.slow
def test_a_users_own_code_carries_it_too():
    def build(data):
        with pm.Model() as own:
            pm.Normal("y", pm.Flat("mean"), 1, observed=data["y_2"].to_numpy())
        return own

    own = model(pr.Margins(2, {"y": 1.05}, std_errors={"y": 0.1}), "y")
    fit = own.fit(
        [pr.Likelihood(build), pr.Statistic(lambda x, w: np.average(x["y_2"], weights=w))]
    )
    np.testing.assert_allclose(fit.params, 1.05, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, 0.1, rtol=0.1)
    draws = own.sample(pr.Likelihood(build), draws=400, chains=2, **QUIET).posterior["mean"]
    assert float(draws.std()) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical()])
def test_pushed_draws_keep_the_noise_that_they_had(density):
    own = model(pr.Margins(2, {"c": SHARES}, size=300), density=density)
    idata = own.sample(pr.Transition("c"), draws=60, chains=2, **QUIET)
    again = own.push(idata, pr.Transition("c"), progressbar=False)
    np.testing.assert_allclose(draws_of(again), draws_of(idata), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The interval of .* is too short")  # with 8 clusters
@pytest.mark.parametrize("data", [pytest.param(x, marks=ON_PYMC_6) for x in (PANEL, DATA)])
def test_the_pymc_model_rakes_to_the_margins(data):
    margins = pr.Margins(2, {"c": SHARES}, size=300)
    with model(margins, data=data, density=pr.Empirical()).to_pymc(pr.Mean(LEVELS[0])):
        prior = pm.sample_prior_predictive(400, var_names=["theta"], random_seed=1).prior["theta"]
    fit = fitted(margins, data=data, density=pr.Empirical(), target=LEVELS[:1])
    assert float(prior.mean()) == pytest.approx(fit.params.iloc[0], abs=0.005)
    assert float(prior.std()) == pytest.approx(fit.std_errors.iloc[0], rel=0.12)
    with pytest.raises(pr.DataError, match=r"Use density=Empirical\(\)"):
        model(margins).to_pymc(pr.Mean(LEVELS[0]))


def test_figures_of_one_sample_vary_together():
    """The stayers stand in for the covariance, which the figures do not give."""
    published = {"d": FRESH["d"].value_counts(), "y": FRESH["y"].mean()}
    fit = fitted(pr.Margins(2, published, size=len(FRESH)), "dy", target=["d_2", "y_2"])
    np.testing.assert_allclose(fit.cov, FRESH[["d", "y"]].cov() / len(FRESH), rtol=0.3)


def test_given_standard_errors_come_back():
    errors = {"high": 0.01, "low": 0.02, "mid": 0.015}
    for scale in (1, 5000):
        shares, own = (pd.Series(x) * scale for x in (SHARES, errors))
        margins = pr.Margins(2, {"c": shares}, std_errors={"c": own[::-1]})
        fit = fitted(margins, target=[f"c_2 == {x!r}" for x in errors])
        np.testing.assert_allclose(fit.std_errors, list(errors.values()), rtol=1e-6)


def test_every_spelling_of_a_table_is_the_same():
    table = pd.crosstab(FRESH["d"], FRESH["c"])
    expected = fitted(pr.Margins(2, {("d", "c"): table}), "cd")
    tidy = FRESH.value_counts(["d", "c"]).reset_index()
    spellings = [
        {("c", "d"): table.T.iloc[::-1]},
        {("c", "d"): table},
        {("c", "d"): table.rename_axis(index="D", columns=None)},
        {("c", "d"): table.to_dict()},
        {("d", "c"): (table / table.to_numpy().sum()).stack().to_dict()},
        {("d", "c"): {(str(bool(d)), f" {c.upper()}"): x for (d, c), x in table.stack().items()}},
        {("d", "c"): table, "c": table.sum(), "d": FRESH["d"].mean()},
        {("d", "c"): table.assign(other=0)},
        {("d", "c"): table.reset_index()},
        {("d", "c"): pd.crosstab(FRESH["d"], FRESH["c"], margins=True)},
        {("c", "d"): tidy.assign(source="census", year=2008)},
        {("d", "c"): tidy.set_axis(["Var1", "Var2", "Freq"], axis=1)},
        {("d", "c"): table.map(lambda x: f"{7 * x:,}")},
        {("d", "c"): table.map(lambda x: f"{7 * x:,}".replace(",", "."))},
        {("d", "c"): table.map(lambda x: f"{100 * x / len(FRESH):.9f} %")},
    ]
    for targets in spellings:
        assert_same_fit(fitted(pr.Margins(2, targets), "cd"), expected)
    rounded = (table / table.to_numpy().sum()).round(2)
    printed = {("d", "c"): rounded, "c": (100 * FRESH["c"].value_counts(normalize=True)).round()}
    assert_same_fit(fitted(pr.Margins(2, printed), "cd"), expected, rtol=0.03)


def test_bands_match_whatever_their_dash_and_a_dash_is_nil():
    data = PANEL.assign(age=np.where(PANEL["age"] < 40, "20-39", "40-69"))
    table = pd.DataFrame({"Band": ["0\N{EN DASH}19", "20\N{EN DASH}39", "40 - 69", "Total"]})
    table["Percent"] = ["\N{EN DASH}", "45%", "55%", "100%"]
    fit = fitted(
        pr.Margins(1, {"age": table}),
        data=data,
        invariant="age",
        assumption="mar",
        target=["age == '20-39'"],
    )
    assert fit.params.iloc[0] == pytest.approx(0.45)


def counts_of(rows, *names):
    return pr.Margins(2, {names: rows.groupby(list(names)).size()}, size=len(rows))


@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical()])
def test_two_sources_give_their_pooled_counts(density):
    parts = [counts_of(FRESH[:800], "c"), counts_of(FRESH[800:], "c")]
    assert_same_fit(*(fitted(x, density=density) for x in (parts, counts_of(FRESH, "c"))), 1e-6)


@settings(max_examples=10)
@given(st.permutations(range(4)))
def test_the_order_of_margins_does_not_matter(order):
    margins = [
        counts_of(FRESH[:300], "c"),
        counts_of(FRESH[300:600], "c"),
        counts_of(FRESH[600:], "c", "d"),
        pr.Margins(2, {"d": 0.4}, std_errors={"d": 0.02}),
    ]
    target = [*LEVELS, "d_2", *TARGET]
    fit = fitted([margins[k] for k in order], "cd", target=target)
    assert_same_fit(fit, fitted(margins, "cd", target=target), 1e-10)
    share = (FRESH["c"] == "high").mean()
    assert fit.params.iloc[0] == pytest.approx(share, abs=0.005)
    assert fit.std_errors.iloc[0] == pytest.approx(np.sqrt(share * (1 - share) / 1000), rel=0.02)


@pytest.mark.parametrize("wave", [1, 2])
@pytest.mark.parametrize("error", [0.002, 0.05, 1 / 3])
@pytest.mark.parametrize("invariant", [(), "g"])
def test_a_sample_and_a_figure_are_combined_by_their_precision(wave, error, invariant):
    own = (FRESH if wave == 2 else PANEL.query("wave == 1"))["y"]
    figure, precision = own.mean() + 0.08, np.array([own.sem() ** -2, error**-2])
    margins = pr.Margins(wave, {"y": figure}, std_errors={"y": error})
    fit = fitted(margins, "y", DATA, invariant, {}, target=[f"y_{wave}"])
    combined = np.average([own.mean(), figure], weights=precision)
    assert fit.params.iloc[0] == pytest.approx(combined, abs=2e-3)
    assert fit.std_errors.iloc[0] == pytest.approx(precision.sum() ** -0.5, rel=0.03)


def test_tables_of_two_waves_may_differ_in_an_invariant_variable():
    table = pd.crosstab(FRESH["g"], FRESH["c"])
    margins = [pr.Margins(1, {"g": 0.55}), pr.Margins(2, {("g", "c"): table})]
    fit = model(margins, invariant="g").fit([pr.Mean("g"), pr.Mean(LEVELS[0], by="g")])
    np.testing.assert_allclose(fit.params, [0.55, *(table["high"] / table.sum(axis=1))])


@pytest.mark.parametrize(
    ("wave", "assumption", "data"), [(1, "mar", PANEL), (2, "hw", PANEL), (2, "an", DATA)]
)
def test_overlapping_tables_are_all_met(wave, assumption, data):
    tables = {x: FRESH.groupby(list(x)).size() for x in (("g", "c"), ("d", "c"), ("d", "g"))}
    cells = {
        f"({a} == {x!r}) & ({b} == {y!r})".replace("(c", f"(c_{wave}").replace(
            "(d", f"(d_{wave}"
        ): n
        for (a, b), table in tables.items()
        for (x, y), n in table.items()
    }
    margins = pr.Margins(wave, tables)
    fit = fitted(margins, "cd", data, invariant="g", assumption=assumption, target=cells)
    np.testing.assert_allclose(fit.params * len(FRESH), list(cells.values()))


def test_an_absorbing_state_is_named():
    data = from_counts(np.array([[60, 20], [0, 70]]), [20, 30], [])
    with pytest.raises(
        pr.SupportError, match=r"'y' is 'b'.*50.0% of wave 1.*40.0% of the published"
    ):
        model(pr.Margins(2, {"y": {"a": 0.6, "b": 0.4}}), "y", data, design={}).fit(
            pr.Transition("y")
        )


def test_a_margin_that_leaves_no_room_for_the_stayers_warns():
    own = model(pr.Margins(2, {"c": {"high": 0.1, "low": 0.45, "mid": 0.45}}))
    with pytest.warns(pr.RakingWarning) as caught:
        fit = own.fit(pr.Transition("c"))
    assert any("only 10.0% of the published margin" in str(x.message) for x in caught)
    assert fit.diagnostics().balance.loc["c_2=high", "target"] == pytest.approx(0.1)


@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical()])
def test_a_count_of_zero_stays_zero_in_every_draw(density):
    table = pd.crosstab(FRESH["d"], FRESH["c"])
    table.iloc[0, 0] = 0
    with pytest.warns(pr.RakingWarning, match="count for nothing"):
        own = model(pr.Margins(2, {("d", "c"): table}, size=500), "cd", density=density)
    target = pr.Mean("(d_2 == 0) & (c_2 == 'high')")
    assert draws_of(own.sample(target, draws=20, check=False, **QUIET)).max() < 1e-6


def test_results_say_what_was_published_and_are_saved(tmp_path):
    margins = pr.Margins(2, {"c": SHARES}, size=300)
    model(margins).fit(pr.Transition("c")).save(tmp_path / "fit.nc")
    said = "Published for wave 2, from 300 people: 'c_2'. They weight the stayers."
    assert said in pr.load(tmp_path / "fit.nc").attrs["data_notes"]
    ignoring = fitted(margins, assumption="mar")
    assert "They are not raked to" in ignoring.attrs["data_notes"]
    assert_same_fit(ignoring, fitted(None, assumption="mar"))


@pytest.mark.parametrize("targets", [None, {"c": SHARES}])
def test_bounds_agree_with_a_linear_program(targets):
    value = "1 * (c_2 == c_1) + d_1 * d_2 * (c_2 == 'low')"
    first = people(WIDE, 1)
    stayers, dropouts = people(first, 1, 2), first[first["last"] == 1]
    rows = dropouts.groupby(["c_1", "d_1"])["w"].sum() / first["w"].sum()
    grid = rows.index.to_frame(index=False).merge(
        WIDE[["c_2", "d_2"]].dropna().drop_duplicates(), how="cross"
    )
    left = [(grid["c_1"] == c) & (grid["d_1"] == d) for c, d in rows.index]
    right, staying = list(rows), 1 - rows.sum()
    if targets:
        left += list(matrix(grid, LEVELS).T)
        right += list([0.3, 0.33] - staying * means(stayers, LEVELS))
    cost = matrix(grid, [value])[:, 0]
    ends = [sign * linprog(sign * cost, A_eq=left, b_eq=right).fun for sign in (1, -1)]
    own = model(targets and pr.Margins(2, targets), "cd", assumption="mar")
    bounds = own.bounds(pr.Mean(value), progressbar=False)
    expected = staying * means(stayers, [value]) + ends
    np.testing.assert_allclose([*bounds.lower, *bounds.upper], expected)
    assert "may have any answer" in bounds.attrs["notes"]


def test_with_nothing_known_of_wave_two():
    own = model(None, "dy", assumption="mar", design={})
    first = people(WIDE, 1)
    ends = [first["d_2"].fillna(x) for x in (0, 1)]
    bounds = own.bounds([pr.Mean("d_2"), pr.Covariance("y_1", "y_2")], progressbar=False)
    np.testing.assert_allclose([bounds.lower.iloc[0], bounds.upper.iloc[0]], np.mean(ends, axis=1))
    reach = np.abs(bounds.conf_int().iloc[0] - np.mean(ends, axis=1))
    np.testing.assert_allclose(reach, [1.96 * x.sem() for x in ends], rtol=0.15)
    low, high = (x(PANEL["y"]) for x in (np.min, np.max))
    worst = first["y_2"].fillna(
        pd.Series(np.where(first["y_1"] > first["y_1"].mean(), high, low), first.index)
    )
    assert bounds.upper.iloc[1] == pytest.approx(
        np.cov(first["y_1"], worst, ddof=0)[0, 1], rel=0.01
    )
    with pytest.raises(pr.DataError, match="no bounds without the margin of 'y_2'"):
        own.bounds(pr.Correlation("y_1", "y_2"), progressbar=False)
    curve = own.sensitivity(pr.Mean("d_2"), "d_2", deltas=[-0.3, 0.3], progressbar=False)
    assert curve.table["estimate"].is_monotonic_decreasing
    with pytest.raises(pr.DataError, match=r"needs one or else.*margins="):
        model(None)


def test_bounds_from_counts_are_those_from_records():
    counts = pr.Margins(2, {("g", "c"): pd.crosstab(FRESH["g"], FRESH["c"])}, size=len(FRESH))
    options, target = {"invariant": "g", "design": {}}, pr.Mean("c_2 == c_1", by="g")
    ours, theirs = (
        own.bounds(target, progressbar=False)
        for own in (model(counts, **options), model(None, data=DATA, **options))
    )
    np.testing.assert_allclose([ours.lower, ours.upper], [theirs.lower, theirs.upper])
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), atol=0.01)


def test_the_command_reads_margins_from_a_file(tmp_path, capsys):
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    table = pd.crosstab(FRESH["c"], FRESH["d"])
    rows = [f"2,c,{c},d,{d},{x},1000," for (c, d), x in table.stack().items()]
    header = "Wave,variable,level,variable2,level2,value,size,std_error"
    (tmp_path / "margins.csv").write_text("\n".join([header, *rows, "2,y,,,,1.05,,0.04"]))
    command = f"fit {tmp_path}/panel.csv --unit id --wave wave --variables c d y --transition c"
    assert main([*command.split(), "--margins", f"{tmp_path}/margins.csv"]) == 0
    margins = [
        pr.Margins(2, {("c", "d"): table}, size=1000),
        pr.Margins(2, {"y": 1.05}, std_errors={"y": 0.04}),
    ]
    assert str(model(margins, "cdy", design={}).fit(pr.Transition("c"))) in capsys.readouterr().out
    noted = pd.read_csv(tmp_path / "margins.csv").assign(source="census")
    for frame, status, said in [
        (noted, 0, "'source', which is not used"),
        (noted.rename(columns={"std_error": "SE"}), 1, "has the column 'SE'"),
    ]:
        frame.to_csv(tmp_path / "noted.csv", index=False)
        assert main([*command.split(), "--margins", f"{tmp_path}/noted.csv"]) == status
        assert said in " ".join(capsys.readouterr().err.split())
    assert main(command.split()) == 1
    assert "--margins" in capsys.readouterr().err
