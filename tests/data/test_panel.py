import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import pymc_raking as pr
from tests.helpers import COV, assert_same_fit, from_counts, model, panel, samples, survey

DESIGN = {"weight": "w", "cluster": "psu", "stratum": "stratum"}
MIXED = {"variables": ["y", "c"], "invariant": "g", **DESIGN}
TARGET = [COV, pr.Mean("c_2 == 'high'")]


@pytest.fixture
def data():
    return survey(900)


def test_counts_follow_what_is_missing():
    data = survey(300)
    first, fresh, wide = samples(data)
    before = panel(data).counts
    assert before.tolist() == [len(wide), len(first) - len(wide), len(fresh), 0]
    for unit, wave in ((wide.index[0], 2), (wide.index[1], 1), (fresh.index[0], 2)):
        data.loc[(data["id"] == unit) & (data["wave"] == wave), "y"] = np.nan
    assert (panel(data).counts - before).tolist() == [-2, 1, -1, 2]


def test_three_layouts_agree(data):
    expected = model(data, **MIXED).fit(TARGET)
    first, fresh, wide = samples(data)
    second = data[(data["wave"] == 2) & data["id"].isin(wide.index)][["id", "y", "c"]]
    separate = pr.Panel.from_samples(
        first, second, fresh.reset_index(drop=True), unit="id", **MIXED
    )
    assert_same_fit(pr.AttritionModel(separate).fit(TARGET), expected)

    table = data.pivot(index=["id", "g", *DESIGN.values()], columns="wave", values=["y", "c"])
    table = table.set_axis([f"{x}_{wave}" for x, wave in table.columns], axis=1).reset_index()
    flagged = pr.Panel.from_wide(table.assign(new=table["y_1"].isna()), refreshment="new", **MIXED)
    assert_same_fit(pr.AttritionModel(flagged).fit(TARGET), expected)
    with pytest.warns(pr.RakingWarning, match="refreshment="):
        guessed = pr.Panel.from_wide(table, variables={"z": ("y_1", "y_2")})
    assert guessed.counts.equals(flagged.counts)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.sample(frac=1, random_state=0),
        lambda x: x.set_axis([0] * len(x)),
        lambda x: x.set_index(["id", "wave"]),
        lambda x: x.convert_dtypes(),
        lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
        lambda x: x.astype(object),
        lambda x: x.astype(
            {"id": str, "psu": "category", "wave": "category", "c": "category", "g": bool}
        ),
        lambda x: x.rename(columns=str.upper),
        lambda x: x.assign(w=x["w"] * 1000),
        lambda x: pd.concat([x, x[x["id"] < 9].assign(id=lambda z: -1 - z["id"], w=0, y=50.0)]),
    ],
)
def test_forms_of_the_same_data(data, change):
    changed = change(data)
    untouched = changed.copy(deep=True)
    assert_same_fit(model(changed, **MIXED).fit(TARGET), model(data, **MIXED).fit(TARGET))
    assert_frame_equal(changed, untouched)


def test_polars(data):
    frame = pl.from_pandas(data).with_columns(pl.col("c").cast(pl.Enum(["low", "mid", "high"])))
    assert panel(frame, "c").levels == {"c": ["low", "mid", "high"]}
    assert_same_fit(model(frame, **MIXED).fit(TARGET), model(data, **MIXED).fit(TARGET))


def test_categories_are_matched_by_label(data):
    first, fresh, wide = samples(data)
    second = data[(data["wave"] == 2) & data["id"].isin(wide.index)]
    orders = ["low", "mid", "high"], ["high", "low", "unused", "mid"], ["mid", "high", "low"]
    frames = [
        x.assign(c=pd.Categorical(x["c"], own))
        for x, own in zip((first, second, fresh), orders, strict=True)
    ]
    ordered = pr.Panel.from_samples(*frames, unit="id", variables="c")
    assert ordered.levels["c"] == orders[0]
    fit, expected = (
        pr.AttritionModel(ordered).fit(pr.Transition("c")),
        model(data, "c").fit(pr.Transition("c")),
    )
    np.testing.assert_allclose(fit.params[expected.params.index], expected.params)


def test_restarting_ids(data):
    fresh = data["id"] >= 540
    data = data.assign(id=data["id"] - 540 * fresh, origin=np.where(fresh, "Refreshment", "panel"))
    with pytest.raises(pr.DataError, match=r"Units 0, .*more than one row.*refreshment="):
        panel(data)
    assert_same_fit(model(data, refreshment="origin").fit(COV), model(survey(900)).fit(COV))


def test_a_panel_unit_without_wave_1_never_joins_the_refreshment_sample(data):
    unit = samples(data)[2].index[0]
    data = data[(data["id"] != unit) | (data["wave"] == 2)].assign(new=lambda x: x["id"] >= 540)
    with pytest.warns(pr.RakingWarning, match="no wave-1 row"):
        assert panel(data, refreshment="new").counts[["refreshment", "excluded"]].tolist() == [
            360,
            1,
        ]


@pytest.mark.parametrize(
    "labels",
    [
        (2006, 2008),
        ("W2", "W10"),
        ("pre", "post"),
        ("9", "10"),
        ("2006-12-01", "2008-01-02"),
        ("March 2020", "October 2020"),
        ("31/01/2020", "15/06/2020"),
        tuple(pd.to_datetime(["2020-05-01", "2021-01-01"])),
    ],
)
def test_waves_are_ordered_by_meaning(data, labels):
    relabelled = data.assign(wave=data["wave"].map(dict(enumerate(labels, 1))))[::-1]
    assert panel(relabelled).counts.equals(panel(data).counts)


@pytest.mark.parametrize("labels", [("spring", "autumn"), ("01/02/2020", "02/01/2020")])
def test_ambiguous_waves_are_asked_for(data, labels):
    relabelled = data.assign(wave=data["wave"].map(dict(enumerate(labels, 1))))
    with pytest.raises(pr.DataError, match="waves="):
        panel(relabelled)
    assert panel(relabelled, waves=labels).counts.equals(panel(data).counts)


def first_row(column, value):
    return lambda x: x.assign(**{column: [value, *x[column][1:]]})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.assign(y=x["age"] + 2 * x["wave"]), {}, "invariant="),
        (lambda x: x.assign(y=x["g"]), {}, "invariant="),
        (lambda x: x.assign(y=3.5), {}, "invariant="),
        (lambda x: pd.concat([x, x[:1]]), {}, "Units 0 have more than one row in wave 1"),
        (lambda x: x[(x["wave"] == 1) | (x["id"] >= 540)], {}, "no stayers"),
        (lambda x: x[x["id"] < 540], {}, "no refreshment sample"),
        (lambda x: x.assign(wave=1), {}, "1 waves"),
        (first_row("wave", 3), {}, "no stayers.*waves="),
        (first_row("wave", np.nan), {}, "no value in the wave column"),
        (first_row("id", np.nan), {}, "no 'id'"),
        (first_row("w", -1), {"weight": "w"}, "negative"),
        (first_row("w", np.nan), {"weight": "w"}, "missing"),
        (
            lambda x: x.assign(psu=x["psu"].mask(x["id"] == 0)),
            {"cluster": "psu"},
            "'psu' is missing",
        ),
        (lambda x: x.assign(psu=1), {"cluster": "psu"}, "one cluster"),
        (
            lambda x: x.assign(stratum=x["stratum"].mask(x["psu"] == 4, 77)),
            DESIGN,
            "77.*lonely_stratum=",
        ),
        (first_row("y", np.inf), {}, "infinite"),
        (first_row("y", "89 or Older"), {}, "'y' has '89 or Older' among numbers"),
        (lambda x: x.astype({"y": str}), {}, "stored as text"),
        (first_row("c", "LOW"), {"variables": "c"}, "'c'.*only in case.*'LOW'"),
        (lambda x: x.assign(key=x["id"]), {"invariant": "key", "discrete": "key"}, "900 levels"),
        (lambda x: x.assign(y_1=x["g"]), {"invariant": "y_1"}, "'y_1' clashes"),
        (lambda x: x, {"invariant": "aeg"}, "Did you mean 'age'"),
        (lambda x: x, {"discrete": "c"}, "must also be in variables"),
        (lambda x: x, {"refreshment": "c"}, "refreshment column"),
        (lambda x: x.assign(y=pd.Timestamp("2020")), {}, "Timestamp"),
        (lambda x: "file.csv", {}, "read_table"),
    ],
)
def test_bad_panels_name_their_cause(data, change, options, message):
    with pytest.raises(pr.DataError, match=message):
        model(change(data), **options)


def test_lonely_strata_options(data):
    data["stratum"] = data["stratum"].mask(data["psu"] == 4, 77)
    center, certain = (
        model(data, **DESIGN, lonely_stratum=x).fit(COV) for x in ("center", "certainty")
    )
    assert (center.std_errors > certain.std_errors).all()


def test_a_changing_invariant_keeps_its_first_value(data):
    changed = data.copy()
    changed.loc[(data["wave"] == 2) & data["id"].isin(samples(data)[2].index[:3]), "age"] += 1
    with pytest.warns(pr.RakingWarning, match="'age' differs between the rows of 3 units"):
        fit = model(changed, invariant="age").fit(COV)
    assert_same_fit(fit, model(data, invariant="age").fit(COV))


def test_a_level_of_one_respondent_is_kept():
    data = from_counts([[90, 30, 0], [30, 90, 0], [1, 0, 0]], [9, 9, 0], [80, 80, 0])
    with pytest.warns(pr.RakingWarning, match="'c' of 'y' has one respondent"):
        assert panel(data).levels == {"y": ["a", "b", "c"]}


@pytest.mark.parametrize("code", [-9, 999])
def test_missing_codes(data, code):
    coded = data.assign(y=data["y"].mask(data.index % 40 == 0, code))
    with pytest.warns(pr.RakingWarning, match=rf"missing=\{{'y': \[{code}\]"):
        panel(coded)
    blank = data.assign(y=data["y"].mask(data.index % 40 == 0))
    for missing in ([code], {"y": [code]}):
        assert_same_fit(model(coded, missing=missing).fit(COV), model(blank).fit(COV))
    worded = data.assign(y=data["y"].astype(str).mask(data.index % 40 == 0, "refused"))
    assert_same_fit(model(worded, missing=["refused"]).fit(COV), model(blank).fit(COV))


@pytest.mark.parametrize("name", ["net income", "année", "a.b", "score_1", "a/b", "class"])
def test_awkward_column_names(data, name):
    own = model(data.rename(columns={"y": name}), [name, "d"])
    target = [
        pr.Mean(f"{name}_2"),
        pr.Mean(f"`{name}_2` - `{name}`_1"),
        pr.FixedEffects(f"`{name}` ~ d"),
    ]
    expected = model(data, ["y", "d"]).fit(
        [pr.Mean("y_2"), pr.Mean("y_2 - y_1"), pr.FixedEffects("y ~ d")]
    )
    assert_same_fit(own.fit(target), expected)


def test_labels_stay_text(data):
    data["c"] = data["c"].map({"low": "<b>x</b>", "mid": "[red]", "high": "=1+1"})
    own = model(data, "c")
    fit = own.fit(pr.Transition("c"))
    for shown in (panel(data, "c"), own, fit, fit.summary(), fit.diagnostics()):
        assert "&lt;b&gt;x" in shown._repr_html_()
        assert "<b>x" not in shown._repr_html_()
        assert "[red]" in repr(shown)


def test_a_grid_past_the_limit_is_refused_before_fitting(data):
    rng = np.random.default_rng(0)
    data = data.assign(**{name: rng.integers(40, size=len(data)) for name in "uvx"})
    with pytest.raises(pr.DataError, match=r"4,096,000,000 cells.*max_cells"):
        model(data, list("uvx"), discrete=list("uvx"), density=pr.Categorical())
