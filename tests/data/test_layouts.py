"""One panel gives one result, written long, wide or as a file a wave, whatever names its waves."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.cli import main
from tests.helpers import assert_same_fit, panel
from tests.many_waves import long_panel

DATA = long_panel(n=150, fresh=80)[["id", "wave", "y", "cohort"]]
NAMINGS = [
    (1, 2, 3),
    (0, 1, 2),
    (2, 9, 10),
    (1998, 2000, 2002),
    ("96", "98", "02"),
    ("W8", "W9", "W10"),
    ("t0", "t1", "t2"),
    ("pre", "mid", "post"),
    ("baseline", "midline", "endline"),
    ("2019q4", "2020q1", "2020q3"),
    ("2019-12-01", "2020-03-01", "2020-11-01"),
    ("nov2019", "feb2020", "aug2020"),
]
TARGET = ["y_2 - y_1", "y_3 - y_2"]


def fitted(own):
    model = pr.AttritionModel(own, density=pr.Empirical())
    return model.fit([pr.Mean(x) for x in TARGET], check=False)


RIGHT = fitted(panel(DATA))


def layouts(labels, order):
    named = dict(enumerate(labels, 1))
    files = {labels[k]: DATA.loc[DATA["wave"] == k + 1, ["id", "y"]] for k in order}
    long = pd.concat([x.assign(wave=label) for label, x in files.items()])
    wide = DATA.pivot(index=["id", "cohort"], columns="wave", values="y").iloc[:, list(order)]
    wide = wide.rename(columns=lambda wave: f"y_{named[wave]}").reset_index()
    return long, wide.assign(cohort=wide["cohort"].map(named)), files


@pytest.mark.parametrize("labels", NAMINGS, ids=str)
@settings(max_examples=2)
@given(st.permutations(range(3)).filter(lambda order: order != [0, 1, 2]))
def test_in_python(labels, order):
    long, wide, files = layouts(labels, order)
    from_wide = pr.Panel.from_wide(wide, unit="id", variables="y", cohort="cohort")
    for own in (panel(long), from_wide, panel(files)):
        assert_same_fit(fitted(own), RIGHT)


def commanded(capsys, *arguments):
    flags = ["--unit", "id", "--variables", "y", "--density", "empirical", "--json"]
    flags += [word for x in TARGET for word in ("--mean", x)]
    assert main(["fit", *arguments, *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    return [row["estimate"] for row in report["parameters"]], " ".join(report["warnings"])


@pytest.mark.parametrize("labels", NAMINGS, ids=str)
def test_in_the_command_with_files_as_a_shell_sorts_them(labels, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    long, wide, files = layouts(labels, (2, 0, 1))
    by_name = {f"panel_{label}.csv": frame for label, frame in files.items()}
    for name, frame in {"long.csv": long, "wide.csv": wide, **by_name}.items():
        frame.to_csv(name, index=False)
    for arguments in (
        ["long.csv", "--wave", "wave"],
        ["wide.csv", "--wide", "--cohort", "cohort"],
        sorted(by_name),
    ):
        assert_allclose(commanded(capsys, *arguments)[0], RIGHT.params)


def test_files_whose_names_tell_no_order_ask_for_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["spring", "summer", "autumn"]
    for name, frame in layouts(names, range(3))[2].items():
        frame.to_csv(f"{name}.csv", index=False)
    files = sorted(f"{name}.csv" for name in names)
    main(["fit", *files, "--unit", "id", "--variables", "y", "--mean", "y_1"])
    assert "--waves autumn spring summer" in capsys.readouterr().err
    estimates, told = commanded(capsys, *files, "--waves", *names)
    assert_allclose(estimates, RIGHT.params)
    assert "order" not in told


def test_numbers_that_could_be_years_across_a_century_ask():
    long = layouts((96, 98, 2), range(3))[0]
    with pytest.warns(pr.RakingWarning, match="could be in the order 96, 98, 2"):
        panel(long[long["id"] < 2_000_000])
    assert_same_fit(fitted(panel(long, waves=[96, 98, 2])), RIGHT)


@pytest.mark.parametrize("baseline", ["y_0", "y", "y_bl"])
def test_a_baseline_column_is_not_left_out_in_silence(baseline):
    wide = layouts((0, 1, 2), range(3))[1].rename(columns={"y_0": baseline})
    later = wide[wide["y_1"].notna() | wide["y_2"].notna()].assign(new=wide["cohort"] == 2)
    with pytest.warns(pr.RakingWarning, match=f"'{baseline}' is left out"):
        pr.Panel.from_wide(later, variables="y", refreshment="new")
    named = pr.Panel.from_wide(wide, variables={"y": (baseline, "y_1", "y_2")}, cohort="cohort")
    assert_same_fit(fitted(named), RIGHT)


def test_years_of_leaving_need_waves_that_are_years():
    gone = (DATA.groupby("id")["wave"].transform("max") == 1) & (DATA["id"] % 2 == 0)
    data = DATA.assign(died=np.where(gone, 2007, np.nan))
    with pytest.raises(pr.DataError, match="ineligible column 'died' holds 2007"):
        panel(data, ineligible="died")
    in_years = panel(data.assign(wave=2004 + 2 * data["wave"]), ineligible="died")
    assert_same_fit(fitted(in_years), fitted(panel(DATA[~gone])))
