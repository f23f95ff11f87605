"""`panel.stayers`, against the rows of the data that the panel was read from."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pymc_raking as pr
from tests.many_waves import long_panel

DATA = long_panel(3, 200, 100)[["id", "wave", "y", "x"]].sample(frac=1, random_state=0)
STAYERS = DATA[DATA.groupby("id")["wave"].transform("size") == 3].sort_values(["id", "wave"])
ROLES = {"variables": "y", "invariant": "x"}


def test_the_long_frame_has_the_stayers_own_rows_and_names():
    names = {"id": "person", "wave": "year"}
    data, expected = (
        x.assign(wave=2004 + 2 * x["wave"]).rename(columns=names) for x in (DATA, STAYERS)
    )
    panel = pr.Panel.from_long(data, unit="person", wave="year", **ROLES)
    long, wide = panel.stayers(long=True), panel.stayers()
    assert long["person"].tolist() == wide.index.repeat(3).tolist()
    assert long["year"].tolist() == [2006, 2008, 2010] * len(wide)
    ordered = long.sort_values(["person", "year"], ignore_index=True)
    assert_frame_equal(ordered, expected.reset_index(drop=True), check_like=True, check_dtype=False)


def test_a_key_of_several_columns_keeps_them_and_text_keeps_its_order():
    seasons, answers = ["spring", "fall", "winter"], ["low", "high"]
    data = DATA.assign(home=DATA["id"] // 2, member=DATA["id"] % 2)
    data["wave"] = data["wave"].map(dict(enumerate(seasons, 1)))
    data["y"] = pd.Categorical.from_codes(1 * (data["y"] > 0), answers, ordered=True)
    panel = pr.Panel.from_long(data, unit=["home", "member"], wave="wave", waves=seasons, **ROLES)
    long = panel.stayers(long=True)
    assert [list(long[name].cat.categories) for name in ("wave", "y")] == [seasons, answers]
    assert len(long.merge(data, on=["home", "member", "wave", "y"])) == len(STAYERS)


@pytest.mark.parametrize(("name", "keys"), [("x", ["unit", "wave"]), ("unit", ["unit_", "wave"])])
def test_keys_without_a_name_get_one_that_no_variable_has(name, keys):
    wide = DATA.pivot(index="id", columns="wave", values="y").add_prefix("y_")
    wide[name] = DATA.groupby("id")["x"].first()
    wide["cohort"] = DATA.groupby("id")["wave"].min()
    panel = pr.Panel.from_wide(wide, variables="y", invariant=name, cohort="cohort")
    assert list(panel.stayers(long=True))[:2] == keys


def test_a_variable_that_a_wave_did_not_ask_is_missing_there():
    data = DATA.assign(z=(DATA["y"] ** 2).where(DATA["wave"] != 2))
    long = pr.Panel.from_long(data, unit="id", wave="wave", variables=["y", "z"]).stayers(long=True)
    assert long["z"].isna().tolist() == (long["wave"] == 2).tolist()
