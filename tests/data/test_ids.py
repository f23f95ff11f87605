"""Ids and clusters of any type and length are matched exactly."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_raking as pr
from tests.helpers import assert_same_fit, panel, survey

DATA = survey(200, clusters=25)[["id", "wave", "y", "psu"]]
WAVES = [DATA[DATA["wave"] == wave].drop(columns="wave") for wave in (1, 2)]


def fitted(own):
    model = pr.AttritionModel(own, density=pr.Empirical("y"))
    return model.fit(pr.Mean("y_2 - y_1"), check=False)


RIGHT = fitted(panel(DATA, cluster="psu"))


def columns(frame, start):
    """Neighbouring ids, and a blank row, which is what turns whole numbers into floats."""
    keys = {name: [*(start + x for x in frame[name].tolist()), None] for name in ("id", "psu")}
    return keys | {"y": [*frame["y"], None]}


def in_pandas(dtype):
    return lambda own, _: pd.DataFrame(own, dtype=object).astype(
        {"id": dtype, "psu": dtype, "y": float}
    )


def as_text(own, _):
    keys = {name: [x and str(x) for x in own[name]] for name in ("id", "psu")}
    return pd.DataFrame(own | keys)


def from_csv(own, folder):
    pd.DataFrame(own, dtype=object).to_csv(folder / "a.csv", index=False)
    return pr.read_table(folder / "a.csv")


def from_parquet(own, folder):
    pq.write_table(pa.table(own), folder / "a.parquet")
    return pr.read_table(folder / "a.parquet")


FORMS = {
    **{x: in_pandas(x) for x in ("Int64", "UInt64", "int64[pyarrow]", "object", "category")},
    "text": as_text,
    "dict": lambda own, _: own,
    "arrow": lambda own, _: pa.table(own),
    "polars": lambda own, _: pl.DataFrame(own),
    "csv": from_csv,
    "parquet": from_parquet,
}


@settings(max_examples=40)
@given(
    st.one_of(st.integers(1, 1000), st.integers(2**53 - 100, 2**63 - 1000)),
    st.lists(st.sampled_from(list(FORMS)), min_size=2, max_size=2),
)
def test_each_wave_may_hold_its_ids_in_another_type(tmp_path_factory, start, forms):
    folder = tmp_path_factory.getbasetemp()
    frames = [FORMS[form](columns(x, start), folder) for form, x in zip(forms, WAVES, strict=True)]
    fit = fitted(panel(frames, cluster="psu"))
    assert_same_fit(fit, RIGHT)
    assert sorted(int(x) - start for x in fit.weights.index) == sorted(RIGHT.weights.index)


@pytest.mark.parametrize("form", ["object", "text", "dict", "csv"])
def test_ids_may_be_longer_than_any_machine_integer(form, tmp_path):
    frames = [FORMS[form](columns(x, 10**25), tmp_path) for x in WAVES]
    assert_same_fit(fitted(panel(frames, cluster="psu")), RIGHT)


def test_a_key_of_several_columns_is_matched_part_by_part():
    first, second = (x.assign(home=2**60 + x["id"] // 3, person=x["id"] % 3) for x in WAVES)
    frames = [first, second.astype({"home": str, "person": float})]
    own = pr.Panel.from_long(
        frames, unit=["home", "person"], wave="wave", variables="y", cluster="psu"
    )
    assert_same_fit(fitted(own), RIGHT)


@pytest.mark.parametrize(("dtype", "start"), [("float64", 2**54), ("float32", 2**25)])
def test_clusters_that_came_rounded_warn(dtype, start):
    with pytest.warns(pr.RakingWarning, match=f"'psu' is stored as {dtype}"):
        panel(DATA.assign(psu=(DATA["psu"] + start).astype(dtype)), cluster="psu")


def test_a_null_among_arrows_levels_is_missing():
    level = [None if k == 5 else "ab"[k % 3 == 0] for k in range(len(DATA))]
    coded = pa.array(level).dictionary_encode(null_encoding="encode")
    table = pa.table(DATA.to_dict("list") | {"level": coded})
    assert panel(table, "level").flow.equals(panel(DATA.assign(level=level), "level").flow)


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#VALUE!", "#REF!"])
def test_a_spreadsheets_error_is_missing(name, error, tmp_path):
    frame = pd.DataFrame({"x": [1.5, error, 2.5], "label": ["a", "b", error]})
    (frame.to_csv if "csv" in name else frame.to_excel)(tmp_path / name, index=False)
    read = pr.read_table(tmp_path / name)
    np.testing.assert_array_equal(read["x"], [1.5, np.nan, 2.5])
    assert read["label"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("name", ["id", "pid", "person_id", "CaseID"])
def test_person_ten_of_a_household_is_not_person_one(tmp_path, name):
    data = survey(400).assign(id=lambda x: [f"{k // 11}.{k % 11 + 1}" for k in x["id"]])
    # Only the first file has a tenth person, so the second is read as numbers.
    data = data[(data["wave"] == 1) | ~data["id"].str.endswith("0")]
    files = []
    for wave, rows in data.rename(columns={"id": name}).groupby("wave"):
        rows.to_csv(tmp_path / f"{wave}.csv", index=False)
        files.append(pr.read_table(tmp_path / f"{wave}.csv"))
    read = pr.Panel.from_long(files, unit=name, wave="wave", variables="y")
    assert read.counts.equals(panel(data).counts)
