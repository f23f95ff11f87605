"""Variables that some sample was not asked."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_raking as pr
from pymc_raking.cli import main
from tests.helpers import (
    ON_PYMC_6,
    assert_same_fit,
    draws_of,
    model,
    panel,
    raked_cross_covariance,
    survey,
)
from tests.many_waves import long_panel, three_variables
from tests.twins import as_wide, assert_matches, cells, means, people, raked, with_errors

pytestmark = pytest.mark.filterwarnings("ignore:The design has")
DATA = survey(2500, clusters=8)
FRESH, LATER = DATA["id"] >= 1500, DATA["wave"] == 2
DESIGN = {"weight": "w", "cluster": "psu"}
#: Where `d` is blank, its columns in the stayers' history, and those in the refreshment sample.
SHAPES = {
    "wave 1 only": (LATER, ["d_1"], []),
    "wave 2 only": (~LATER, [], ["d_2"]),
    "stayers only": (~LATER | FRESH, [], []),
    "panel only": (FRESH, ["d_1"], []),
    "not the stayers": (LATER & ~FRESH, ["d_1"], []),
}


def blank(name, rows, data=DATA):
    return data.assign(**{name: data[name].mask(rows)})


def products(shape, other):
    asked = {"wave 1 only": [1], "not the stayers": [1], "panel only": [1, 2]}.get(shape, [2])
    return [f"d_{wave} * {other}" for wave in asked]


def fitted(data, variables, expressions, **options):
    own = model(data, variables, **DESIGN, **options)
    return own.fit([pr.Mean(x) for x in expressions], variance="linearized", check=False)


@pytest.mark.parametrize("shape", SHAPES)
def test_free_tables_agree_with_numpy(shape):
    rows, earlier, later = SHAPES[shape]
    target = products(shape, "(c_2 == 'high')")

    def estimate(wide):
        first, fresh = people(wide, 1), people(wide, 2)
        guides = (first, cells(first, "c_1", *earlier)), (fresh, cells(fresh, "c_2", *later))
        return means(raked(people(wide, 1, 2), *guides), target)

    fit = fitted(blank("d", rows), ["c", "d"], target, density=pr.Categorical())
    assert_matches(fit, with_errors(estimate, as_wide(DATA, "ydc")))


@pytest.mark.parametrize("shape", SHAPES)
def test_empirical_agrees_with_numpy(shape):
    rows, earlier, later = SHAPES[shape]
    target = products(shape, "y_2")

    def estimate(wide):
        first = people(wide, 1)
        fresh = raked(people(wide, 2), (first, ["age"]))
        history = ["age", "y_1", *earlier, *(f"y_1 * {x}" for x in earlier)]
        margin = ["y_2", *later, *(f"y_2 * {x}" for x in later)]
        return means(raked(people(wide, 1, 2), (first, history), (fresh, margin)), target)

    density = pr.Empirical("age + y * d")
    fit = fitted(blank("d", rows), ["y", "d"], target, invariant="age", density=density)
    assert_matches(fit, with_errors(estimate, as_wide(DATA, "ydc")))


def test_normal_densities_agree_with_the_closed_form():
    """Age is a trait that the refreshment sample lacks, and x_2 is carried along."""
    data = DATA.assign(x=DATA["y"] + np.random.default_rng(0).normal(size=len(DATA)))

    def estimate(wide):
        def cov(frame, names):
            return np.atleast_2d(np.cov(frame[names].T, aweights=frame["w"], ddof=0))

        names = ["age", "y_1", "y_2", "x_2"]
        stayers, first = cov(people(wide, 1, 2), names), cov(people(wide, 1), names[:2])
        fresh = cov(people(wide, 2), ["y_2"])
        cross = raked_cross_covariance(stayers[:3, :3], first, fresh)
        of_carried = np.linalg.solve(stayers[:3, :3], stayers[:3, 3])
        return np.r_[cross[:, 0], of_carried @ np.r_[cross[:, 0], fresh[0]]]

    lacking = blank("age", FRESH, blank("x", ~LATER | FRESH, data))
    own = model(lacking, ["y", "x"], invariant="age", density=pr.Gaussian(), **DESIGN)
    fit = own.fit([pr.Covariance(x, "y_2") for x in ("age", "y_1", "x_2")], check=False)
    assert_matches(fit, with_errors(estimate, as_wide(data, "yx")), rtol=1e-3)


THREE = long_panel(n=2500, fresh=1200, people=three_variables)
THREE = THREE.assign(a=1 * (THREE["y"] > 0.2), b=1 * (THREE["item"] > 2), psu=THREE["psu"] % 6)


@pytest.mark.parametrize("assumption", ["an", "hw"])
def test_a_carried_variable_is_history_for_the_next_wave(assumption):
    target = ["b_2 * a_3", "a_1 * a_3"]

    def estimate(wide):
        first, second, third = (people(wide, wave) for wave in (1, 2, 3))
        stayers = people(wide, 1, 2)
        if assumption == "hw":
            before = raked(stayers, (second, ["a_2"]))
            return means(raked(people(before, 1, 3), (third, ["a_3"])), target)
        before = raked(stayers, (first, ["a_1"]), (second, ["a_2"]))
        history = before, cells(before, "a_1", "a_2", "b_2")
        return means(raked(people(wide, 1, 3), history, (third, ["a_3"])), target)

    data = blank("b", (THREE["wave"] != 2) | (THREE["cohort"] > 1), THREE)
    fit = fitted(data, ["a", "b"], target, density=pr.Categorical(), assumption=assumption)
    assert_matches(fit, with_errors(estimate, as_wide(THREE, "ab")))


def test_empirical_over_three_waves_agrees_with_numpy():
    def estimate(wide):
        first, second, third = (people(wide, wave) for wave in (1, 2, 3))
        before = raked(people(wide, 1, 2), (first, ["y_1", "x"]), (second, ["y_2"]))
        history = ["y_1", "x", "y_2", "b_2"]
        history += [f"{a} * {b}" for a in history[:2] for b in history[2:]]
        return means(
            raked(people(before, 1, 3), (before, history), (third, ["y_3"])), ["b_2 * y_3"]
        )

    data = blank("b", (THREE["wave"] != 2) | (THREE["cohort"] > 1), THREE)
    data = blank("x", data["cohort"] == 3, data)
    fit = fitted(data, ["y", "b"], ["b_2 * y_3"], invariant="x", density=pr.Empirical("y + b + x"))
    assert_matches(fit, with_errors(estimate, as_wide(THREE, "yb")))
    # The later sample's gap changes nothing about the waves before it.
    earlier = (fitted(x, "y", ["x * y_2"], invariant="x") for x in (data, THREE))
    assert_same_fit(*earlier)


@pytest.mark.parametrize(("rows", "name"), [(FRESH, "g_1"), (~LATER, "g_2")])
@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical("c * g")])
def test_a_trait_is_an_answer_of_the_wave_that_asked_it(rows, name, density):
    trait = fitted(blank("g", rows), "c", ["g * (c_2 == 'low')"], invariant="g", density=density)
    once = blank("g", LATER if name == "g_1" else ~LATER)
    assert_same_fit(trait, fitted(once, ["c", "g"], [f"{name} * (c_2 == 'low')"], density=density))


def test_every_layout_says_the_same(tmp_path, capsys):
    data = blank("g", FRESH, blank("d", LATER))
    wide = as_wide(data, "ydc").drop(columns="d_2").eval("new = first == 2").reset_index()
    first, second = DATA[~LATER], DATA[LATER].drop(columns=["d", "g"])
    roles, mapping = {"unit": "id", "invariant": "g"}, {"y": ("y_1", "y_2"), "d": ("d_1", None)}
    years = wide.rename(columns=lambda x: x.replace("_1", "2006").replace("_2", "2008"))
    panels = [
        panel(data, ["y", "d"], invariant="g"),
        panel([first, second], ["y", "d"], invariant="g"),
        pr.Panel.from_wide(wide, variables=["y", "d"], refreshment="new", **roles),
        pr.Panel.from_wide(years, variables=["d", "y"], refreshment="new", **roles),
        pr.Panel.from_wide(wide, variables=mapping, refreshment="new", **roles),
        pr.Panel.from_samples(
            first, second[second["id"] < 1500], second[second["id"] >= 1500],
            variables=["y", "d"], **roles,
        ),
    ]  # fmt: skip
    target = pr.Regression("y_2 ~ d_1 + g")
    expected, *fits = (pr.AttritionModel(x, density=pr.Empirical()).fit(target) for x in panels)
    for fit in fits:
        assert_same_fit(fit, expected)
    wide.to_csv(path := tmp_path / "wide.csv", index=False)
    command = "--unit id --wide --variables y=y_1,y_2 d=d_1, --invariant g --refreshment new"
    estimand = ["--density", "empirical", "--regression", "y_2 ~ d_1 + g"]
    assert main(["fit", str(path), *command.split(), *estimand]) == 0
    assert str(expected) in capsys.readouterr().out


def test_the_summary_says_who_has_what_and_what_is_assumed():
    own = panel(blank("g", FRESH, blank("c", LATER, blank("d", FRESH))), [*"ydc"], invariant="g")
    lines = [line.split() for line in str(own).splitlines()]
    assert ["role", "values", "wave1", "wave2", "stayers"] in lines
    has = {line[0]: line[-3:] for line in lines if line and line[-1] in ("yes", "no")}
    assert has == {
        "y": ["yes", "yes", "yes"],
        "d": ["yes", "no", "yes"],
        "c": ["yes", "no", "no"],
        "g": ["yes", "no", "yes"],
    }
    notes = pr.AttritionModel(own).fit(pr.Mean("d_2")).attrs["data_notes"]
    for words in ("'d_2' is carried along", "asked 'c' in wave 1 only", "Not every sample has 'g'"):
        assert words in notes
    assert own.counts["excluded"] == own.item_nonresponse["missing"].sum() == 0
    with pytest.raises(pr.DataError, match="asked it, as in c_1;"):
        pr.AttritionModel(own).fit(pr.Mean("c_2 == 'low'"))
    with pytest.raises(pr.DataError, match="both waves have"):
        pr.AttritionModel(own).fit(pr.Transition("c"))


def normal(data):
    with pm.Model() as own:
        mean, name = pm.Normal("mean", 0, 10), "y" if "y" in data else "y_2"
        if name == "y_2":
            mean += pm.Normal("slope") * data["y_1"] + pm.Normal("of_trait") * data["g"]
        pm.Normal("answer", mean, pm.HalfNormal("sd", 5), observed=data[name])
    return own


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"density": pr.Empirical()},
        {"density": pr.Chain(), "link": "logit"},
        {"density": pr.Chain(), "assumption": "mcar"},
        {"density": pr.Chain(), "assumption": "mar"},
        {"item_nonresponse": "weight"},
        pytest.param(
            {"density": {"wave1": pr.Custom(normal), "stayers": pr.Custom(normal)}}, marks=ON_PYMC_6
        ),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::pymc_raking.RakingWarning")
def test_every_method_takes_such_a_panel(options):
    data = blank("y", DATA["id"] % 40 == 0, blank("g", FRESH, blank("d", ~LATER | FRESH)))
    data = data[~(data.duplicated("id") & (data["id"] % 2 == 0))]
    own, target = model(data, ["y", "d"], invariant="g", **options), pr.Mean("d_2 * y_1", by="g")
    fit = own.fit(target)
    draws = draws_of(own.sample(target, draws=150, chains=2, random_seed=1, progressbar=False))
    assert (np.abs(np.nanmean(draws, axis=0) - fit.params) < 0.5 * fit.std_errors).all()
    np.testing.assert_allclose(np.nanstd(draws, axis=0), fit.std_errors, rtol=0.2)
    balance = fit.diagnostics().balance
    assert balance["target"].isna().to_dict() == {x: x == "d_2" for x in balance.index}
    assert fit.weights.notna().all()
    assert list(fit.resample(5, random_seed=1)) == ["g", "y_1", "y_2", "d_2"]
    assert np.isfinite(own.test_ignorability().p_value)
    assert "g" in pr.differences(own._panel)["dropouts"].dropna().index


@pytest.mark.slow
def test_a_mixture_leaves_traits_and_carried_variables_to_the_chain():
    data, target = blank("g", FRESH, blank("d", ~LATER | FRESH)), ["g * y_2", "d_2 * y_1"]
    mixture, free = (
        fitted(data, ["y", "d"], target, invariant="g", density=x)
        for x in (pr.GaussianMixture(2), pr.Empirical())
    )
    assert (abs(mixture.params - free.params) < free.std_errors).all()


def test_an_interaction_in_a_carried_variable_is_raked_on_the_respondents():
    data, options = blank("d", FRESH), {"interaction": {"d_2": -0.5}}
    plain, moved = (model(data, ["c", "d"], **x).fit(pr.Mean("d_2")) for x in ({}, options))
    assert moved.attrs["density"] == "Empirical()"
    assert moved.params.iloc[0] > plain.params.iloc[0] + 0.05
    with pytest.raises(pr.DataError, match=r"Use density=Empirical\(\)"):
        model(data, ["c", "d"], density=pr.Chain(), **options).fit(pr.Mean("d_2"))


def test_without_a_refreshment_sample_skippers_stay_in_the_panel():
    wide = as_wide(DATA[~FRESH], "ydc")
    wide.loc[wide.index % 50 == 0, "y_1"] = np.nan
    with pytest.warns(pr.RakingWarning, match="skipped.*refreshment=False"):
        pr.Panel.from_wide(wide, variables="y")
    own = pr.Panel.from_wide(wide, variables="y", refreshment=False)
    flagged = pr.Panel.from_wide(wide.assign(new=False), variables="y", refreshment="new")
    pd.testing.assert_series_equal(own.counts, flagged.counts)
    assert own.counts[["refreshment", "excluded"]].tolist() == [0, 30]
    with pytest.raises(pr.DataError, match="no refreshment sample"):
        pr.AttritionModel(own)
    with pytest.warns(pr.RakingWarning, match="have no wave-1 row"):
        assert panel(DATA, refreshment=False).counts["refreshment"] == 0
