import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import pymc_raking as pr
from tests.data.helpers import read
from tests.helpers import SKIPPING, panel, survey

CLEAN = "id,year,score,état\n007,2006,1.5,None\n008,2006,NA,très bien\n009,2008,-1250.25,=1+1\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "008", "009"],
        "year": [2006, 2006, 2008],
        "score": [1.5, np.nan, -1250.25],
        "état": ["None", "très bien", "=1+1"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("NA", "."),
        CLEAN.replace("NA", ".a"),
        CLEAN.replace("NA", '""'),
        CLEAN.replace("-1250.25", '"-1,250.25"'),
        "Panel survey, waves 1 and 2\n\n" + CLEAN,
        "Panel survey,,,\nExported,2026,,\n" + CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1250", "1.250"),
        "sep=;\n" + EUROPEAN,
    ],
    ids=lambda content: "",
)
def test_a_file_as_people_save_it(tmp_path, content):
    assert_frame_equal(read(tmp_path, content), EXPECTED)


def test_a_code_page_is_a_stated_guess(tmp_path):
    with pytest.warns(pr.RakingWarning, match="Windows-1252"):
        assert_frame_equal(read(tmp_path, CLEAN.encode("cp1252")), EXPECTED)
    assert_frame_equal(read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "no table"),
        ("1,2\n3,4\n", "a.csv", "header"),
        ("a;b\n1;1.250\n2;3.500\n", "a.csv", "'b'.*decimal="),
        (CLEAN + "010,2008\n", "a.csv", "Line 5 has 2 cells"),
        (CLEAN + "010,2008,1,5,good\n", "a.csv", "Line 5 has 5 cells"),
        (CLEAN + '010,2008,1,"good\n011,2008,1,bad\n', "a.csv", "Line 5.*quote"),
        (CLEAN + CLEAN, "a.csv", "repeats the header"),
        ("a,a\n1,2\n", "a.csv", "Two columns"),
        (b"PK\x03\x04\x00\x00", "a.csv", "not a text file"),
        *((CLEAN, f"a.{x}", "extension") for x in ("xlsx", "dta", "sav", "sas7bdat", "parquet")),
    ],
)
def test_ambiguous_and_broken_files_name_their_cause(tmp_path, content, name, message):
    with pytest.raises(pr.DataError, match=message):
        read(tmp_path, content, name)


def test_options_settle_ambiguity(tmp_path):
    text = "a;b;c\n1;1.250;-9\n2;3.500;4\n"
    assert read(tmp_path, text, decimal=",")["b"].tolist() == [1250, 3500]
    assert read(tmp_path, text, decimal=".", missing=[-9])["c"].isna().tolist() == [True, False]


def test_excel_and_parquet(tmp_path):
    frame = EXPECTED.replace("=1+1", "bien")
    frame.to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(pr.read_table(tmp_path / "a.parquet"), frame)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        frame.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "A title"
        frame.to_excel(book, sheet_name="notes")
    with pytest.raises(pr.DataError, match=r"'data', 'notes'.*sheet="):
        pr.read_table(tmp_path / "a.xlsx")
    assert_frame_equal(pr.read_table(tmp_path / "a.xlsx", sheet="data"), frame)


def test_stata_labels_and_missing_codes(tmp_path):
    frame = pd.DataFrame(
        {"mood": [3, 1, "a", 2, 4], "score": [1.5, "b", 2.0, 3.0, 4.0]}, dtype=object
    )
    labels = {"mood": {1: "low", 2: "other", 3: "high", 4: "other", "a": "refused"}}
    pyreadstat.write_dta(
        frame,
        str(tmp_path / "a.dta"),
        variable_value_labels=labels,
        missing_user_values={"mood": ["a"], "score": ["b"]},
    )
    data = pr.read_table(tmp_path / "a.dta")
    assert list(data["mood"].cat.categories) == ["low", "other (2)", "high", "other (4)"]
    assert data["mood"].cat.codes.tolist() == [2, 0, -1, 1, 3]
    assert data["score"].isna().tolist() == [False, True, False, False, False]
    assert pr.read_table(tmp_path / "a.dta", labels=False)["mood"][0] == 3


@SKIPPING
def test_spss_missing_codes_are_counted_and_stray_labels_are_named(tmp_path):
    data = survey(300)
    blank = data.assign(y=data["y"].mask(data.index % 9 == 0))
    labels = {"y": {-9: "refused"}, "wave": {1: "spring", 2: "autumn"}, "age": {69: "69 or Older"}}
    pyreadstat.write_sav(
        blank.fillna(-9),
        str(tmp_path / "a.sav"),
        variable_value_labels=labels,
        missing_ranges={"y": [-9]},
    )
    read_back = pr.read_table(tmp_path / "a.sav")
    assert panel(read_back).counts.equals(panel(blank).counts)
    with pytest.raises(pr.DataError, match=r"'age' has '69 or Older'.*labels=False"):
        panel(read_back, invariant="age")


def test_sas_transport(tmp_path):
    frame = pd.DataFrame({"score": [1.5, np.nan], "mood": ["", "low"]})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"))
    assert_frame_equal(pr.read_table(tmp_path / "a.xpt"), frame.replace("", np.nan))
