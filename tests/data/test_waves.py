"""Panels of many waves in each layout: cohorts, selection, those who left and those who return."""

import numpy as np
import pandas as pd
import pytest

import pymc_raking as pr
from tests.helpers import assert_same_fit, model, panel
from tests.many_waves import long_panel

TARGET = [pr.Covariance("y_1", "y_3"), pr.Mean("y_3 - y_2")]
DESIGN = {"invariant": "x", "weight": "w", "cluster": "psu"}
DATA = long_panel(n=600, fresh=300)
YEARS = {1: 2006, 2: 2008, 3: 2010}


def fitted(own, target=TARGET):
    return pr.AttritionModel(own, density=pr.Empirical("y + x")).fit(target, check=False)


def assert_same_panel(own, data=DATA, **options):
    expected = panel(data, **DESIGN, **options)
    assert own.counts.equals(expected.counts)
    assert_same_fit(fitted(own), fitted(expected))


def widened(names, data=DATA):
    answers = data.pivot(index="id", columns="wave", values="y").set_axis(names, axis=1)
    return data.drop(columns=["y", "wave"]).groupby("id").first().join(answers).reset_index()


@pytest.mark.parametrize(
    "labels",
    [
        (2006, 2008, 2010),
        ("W2", "W9", "W10"),
        ("baseline", "midline", "endline"),
        ("Baseline", "Follow-up 1", "Follow-up 2"),
        ("March 2020", "October 2020", "January 2021"),
        tuple(pd.to_datetime(["2020-05-01", "2020-09-01", "2021-01-01"])),
    ],
)
def test_waves_and_cohorts_go_by_their_labels(labels):
    by_position = dict(enumerate(labels, 1))
    data = DATA.assign(**DATA[["wave", "cohort"]].apply(lambda x: x.map(by_position)))[::-1]
    assert_same_panel(panel(data, **DESIGN))
    assert_same_panel(panel(data.assign(id=data["id"] % 10_000), cohort="cohort", **DESIGN))
    assert list(panel(data).flow["label"]) == list(labels)


def test_cohorts_may_have_names_or_a_flag_and_the_file_may_be_padded():
    every = pd.MultiIndex.from_product([DATA["id"].unique(), [1, 2, 3]], names=["id", "wave"])
    padded = DATA.set_index(["id", "wave"]).reindex(every).reset_index()
    for data in (DATA, padded):
        named = data.assign(cohort=data["cohort"].map({1: "main", 2: "boost", 3: "top-up"}))
        assert_same_panel(panel(named, cohort="cohort", **DESIGN))
    assert_same_panel(panel(DATA.assign(new=DATA["cohort"] > 1), refreshment="new", **DESIGN))
    with pytest.warns(pr.RakingWarning, match="pass cohort="):
        panel(padded.assign(new=padded["id"] >= 2_000_000), refreshment="new")
    assert panel(padded, cohort="cohort").item_nonresponse["missing"].sum() == 0


@pytest.mark.parametrize(
    ("names", "waves"),
    [
        (["y_1", "y_2", "y_3"], None),
        (["y2006", "y2008", "y2010"], None),
        (["Y98", "Y00", "Y02"], None),
        (["y.w9", "y.w10", "y.w11"], None),
        (["r1y", "r2y", "r3y"], None),
        (["a_y", "b_y", "c_y"], None),
        (["y_pre", "y_mid", "y_post"], ["pre", "mid", "post"]),
    ],
)
def test_wide_files_have_the_wave_before_or_after_the_name(names, waves):
    data = widened(names)
    data = data.assign(cohort=data["cohort"].map({1: "p", 2: "q", 3: "r"}))[data.columns[::-1]]
    options = {"cohort": "cohort", **DESIGN}
    assert_same_panel(pr.Panel.from_wide(data, variables="y", waves=waves, **options))
    assert_same_panel(pr.Panel.from_wide(data, variables={"y": names}, **options))


def test_a_wide_call_written_for_two_waves_keeps_its_results():
    data = widened(["y_1", "y_2", "y_3"], DATA[DATA["cohort"] < 3]).eval("new = cohort > 1")
    with_third, without = (
        pr.Panel.from_wide(x, variables="y", refreshment="new", invariant="x")
        for x in (data, data.drop(columns="y_3"))
    )
    assert with_third.counts.equals(without.counts)
    with pytest.warns(pr.RakingWarning, match="use waves 1 and 2 of the data's 3"):
        assert_same_fit(*(fitted(x, pr.RandomEffects("y ~ x")) for x in (with_third, without)))
    assert fitted(with_third).attrs["steps"] == "an, mar"


def test_one_frame_for_each_wave():
    frames = {YEARS[wave]: rows.drop(columns="wave") for wave, rows in DATA.groupby("wave")}
    assert_same_panel(panel(frames, **DESIGN))
    assert_same_panel(panel(list(frames.values()), cohort="cohort", **DESIGN))
    assert_same_panel(panel([rows for _, rows in DATA.groupby("wave")][::-1], **DESIGN))
    first, *later = (x[x["cohort"] == 1] for x in frames.values())
    fresh = [x[x["cohort"] == wave].drop(columns="id") for wave, x in enumerate(frames.values(), 1)]
    later, options = [x[["id", "y"]] for x in later], {"unit": "id", "variables": "y", **DESIGN}
    assert_same_panel(pr.Panel.from_samples(first, later, fresh[1:], **options))
    own = pr.Panel.from_samples(first, later, [None, fresh[2]], **options)
    assert_same_panel(own, DATA[DATA["cohort"] != 2])


@pytest.mark.parametrize("waves", [(1, 2), (2, 3), (1, 3)])
@pytest.mark.parametrize("cohort", [None, "cohort"])
def test_selected_waves_take_only_the_cohorts_that_began_in_them(waves, cohort):
    own = panel(DATA, waves=waves, cohort=cohort, **DESIGN)
    expected = panel(DATA[DATA["wave"].isin(waves) & DATA["cohort"].isin(waves)], **DESIGN)
    assert own.counts.equals(expected.counts)
    assert_same_fit(*(fitted(x, pr.Covariance("y_1", "y_2")) for x in (own, expected)))


def test_a_cohort_from_before_the_data_takes_no_part():
    with pytest.warns(pr.RakingWarning, match="Cohort 1 began in none of the waves"):
        own = panel(DATA[DATA["wave"] > 1], cohort="cohort")
    assert own.counts.equals(panel(DATA, waves=[2, 3]).counts)


def test_those_who_return_are_dropouts_and_never_fresh():
    back = DATA["id"].isin(DATA.loc[(DATA["wave"] == 3) & (DATA["cohort"] == 1), "id"][:25])
    data = DATA[~(back & (DATA["wave"] == 2))]
    own, without = panel(data, **DESIGN), panel(DATA[~(back & (DATA["wave"] > 1))], **DESIGN)
    assert own.counts["returned"] == own.flow.loc[3, "returned"] == 25
    assert_same_fit(fitted(own), fitted(without))
    assert "25 units came back" in str(fitted(own))
    assert panel(data, waves=[1, 3]).counts["stayers"] == own.counts["stayers"] + 25
    outcomes = own.flow[["stayed", "dropped out"]].sum(axis=1)
    assert list(outcomes[1:]) == [600, own.flow.loc[2, "stayed"]]


def with_deaths():
    last = DATA.groupby("id")["wave"].transform("max")
    data = DATA.assign(left=(last + 1).where((last < 3) & (DATA["id"] % 3 == 0)))
    return data.assign(**data[["wave", "cohort", "left"]].apply(lambda x: x.map(YEARS)))


def test_those_who_left_are_in_no_margin_of_the_waves_by_which_they_had():
    data = with_deaths()
    own = panel(data, ineligible="left", **DESIGN)
    assert own.counts["ineligible"] == data.dropna(subset="left")["id"].nunique()
    assert "still in it in wave 2010" in " ".join(str(fitted(own)).split())
    assert_same_fit(fitted(own), fitted(panel(data[data["left"].isna()], **DESIGN)))
    earlier, alive = pr.Mean("y_2 - y_1"), panel(data[data["left"] != 2008], **DESIGN)
    assert_same_fit(fitted(own, earlier), fitted(alive, earlier))
    between = data.assign(left=(data["left"] - 1).where(data["wave"] == data["left"] - 2))
    assert_same_panel(panel(between, ineligible="left", **DESIGN), data, ineligible="left")
    wide = widened(["a", "b", "c"], data)
    options = {"waves": list(YEARS.values()), "cohort": "cohort", "ineligible": "left", **DESIGN}
    own = pr.Panel.from_wide(wide, variables={"y": list("abc")}, **options)
    assert_same_panel(own, data, ineligible="left")


def test_differences_cover_each_step():
    table, two = pr.differences(panel(DATA)), pr.differences(panel(DATA, waves=[1, 2]))
    pd.testing.assert_frame_equal(table["dropouts in wave 2"], two["dropouts"])
    third = DATA[DATA["wave"] == 3].groupby("cohort")["y"].mean()
    assert table.loc["y", ("refreshment in wave 3", "difference")] == pytest.approx(
        third[3] - third[1]
    )


WIDE = widened(["y2006", "y2008", "y2010"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: panel(DATA, waves=[1, 4]), "two or more of the waves"),
        (lambda: panel(DATA, waves=[3, 1]), "earliest first"),
        (lambda: panel(DATA[DATA["cohort"] == 1], waves=[2, 3]), "No cohort begins in wave 2"),
        (lambda: panel(DATA.replace({"wave": {1: "a", 2: "c", 3: "b"}})), "all of them"),
        (lambda: panel(DATA, cohort="cohort", refreshment="x"), "Keep cohort="),
        (
            lambda: panel(
                DATA.assign(cohort=DATA["cohort"].mask(DATA.index == 0, 2)), cohort="cohort"
            ),
            "later cohort but have wave-1 answers",
        ),
        (
            lambda: panel(
                DATA.assign(c=DATA["cohort"][5:]).drop(index=range(600, 700)), cohort="c"
            ),
            "no value in the cohort",
        ),
        (lambda: panel(with_deaths().fillna({"left": 0}), ineligible="left"), "leave it empty"),
        (lambda: panel(DATA.assign(left=DATA["x"] > 2), ineligible="left"), "Give the wave"),
        (
            lambda: panel(DATA.assign(left=np.where(DATA["x"] > 1, 2, np.nan)), ineligible="left"),
            "have answers",
        ),
        (
            lambda: pr.Panel.from_wide(WIDE.assign(y2006=np.nan), variables="y", cohort="cohort"),
            "Nobody has answers in the first wave",
        ),
        (lambda: panel([DATA, DATA]), "one wave of its own"),
        (lambda: panel([x for _, x in DATA.groupby("wave")], weight="ww"), "Did you mean 'w'"),
        (lambda: pr.Panel.from_wide(WIDE, variables="z"), "no column 'z_1'"),
        (lambda: pr.Panel.from_wide(WIDE.assign(y1=1, y_a=1, y_b=2), variables="y"), "Map each"),
        (lambda: model(DATA).fit(pr.Mean("y_4")), "position"),
        (lambda: model(DATA).fit(pr.Transition("y", waves=(2006, 2010))), "not labels"),
        (lambda: pr.Transition("y", waves=(1, 1)), "two positions"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(pr.DataError, match=message):
        make()
