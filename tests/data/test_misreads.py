"""Files in which one column, row or byte could mislead the reader about the rest."""

import datetime
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import pymc_raking as pr
from tests.data.helpers import read
from tests.helpers import SKIPPING, panel, survey
from tests.pages import ROOT

WAGES = [2.519, 3.104, 1.87]


def test_a_multiple_choice_is_no_decimal_comma(tmp_path):
    text = 'id,sources,logwage\n1,"1,3",2.519\n2,2,3.104\n3,"2,1",1.870\n'
    frame = read(tmp_path, text)
    assert frame["logwage"].tolist() == WAGES
    assert frame["sources"].tolist() == ["1,3", "2", "2,1"]
    pd.DataFrame({"sources": ["1,3", 2, "2,1"], "a": WAGES, "b": list(map(str, WAGES))}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert pr.read_table(tmp_path / "a.xlsx")["a"].tolist() == WAGES


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s\tx\n1,3\t2.519\n2\t3.104\n", [2.519, 3.104]),
        ("s;x\n1,3;2.519\n2;3.104\n", [2519, 3104]),
        ('s,x\n"0,5",2.519\n2,3.104\n', [2519, 3104]),
        ("version;x\n1.2;2,519\n2;3,104\n", [2519, 3104]),
    ],
)
def test_a_decimal_mark_from_mixed_signs_is_a_stated_guess(tmp_path, text, expected):
    with pytest.warns(pr.RakingWarning, match="'x'.*decimal="):
        assert read(tmp_path, text)["x"].tolist() == expected


def test_a_workbook_keeps_its_numbers_whatever_the_decimal_mark(tmp_path):
    frame = pd.DataFrame({"a": [1.5, "2,5", 0], "b": [0.1, "refused", 2.519]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    found = pr.read_table(tmp_path / "a.xlsx", decimal=",", sheet=0)
    assert found.to_dict("list") == {"a": [1.5, 2.5, 0], "b": ["0.1", "refused", "2.519"]}


@SKIPPING
def test_a_word_among_decimal_commas(tmp_path):
    data = survey(200)[["id", "wave", "y"]].assign(y=lambda x: x["y"].mask(x.index % 9 == 0))
    data.to_csv(tmp_path / "a.csv", sep=";", decimal=",", na_rep="k.A.", index=False)
    own = panel(pr.read_table(tmp_path / "a.csv"), missing="k.A.")
    np.testing.assert_array_equal(own._survey.values["y_2"], panel(data)._survey.values["y_2"])


@pytest.mark.parametrize("title", ["", "Survey\n", "Survey,,,\n\n"])
@pytest.mark.parametrize("last", ["abc", "123"])
def test_a_header_with_blanks_keeps_every_row(tmp_path, title, last):
    rows = "".join(f"{k},1{k},{k}.5,{x}\n" for k, x in enumerate(last, 1))
    frame = read(tmp_path, f"{title},id,,status\n{rows}")
    assert list(frame) == ["column 1", "id", "column 3", "status"]
    assert frame["id"].tolist() == [11, 12, 13]


def test_headers_of_numbers_and_rows_that_are_no_header(tmp_path):
    assert list(read(tmp_path, "Title,,\nname,2006,2008\na,1,2\nb,3,4\n")) == [
        "name",
        "2006",
        "2008",
    ]
    with pytest.warns(pr.RakingWarning, match="Line 1.*looks like a row of data"):
        read(tmp_path, "1,1.5,a\n2,2.5,b\n3,3.5,a\n")
    for rows in ("a,b,c,d\ne,f,g,h\n", "1,refused,1.5,a\n2,7,2.5,b\n3,8,3.5,c\n"):
        with pytest.warns(pr.RakingWarning, match="Line 2.*a line above it"):
            read(tmp_path, f",id,,status\n{rows}")
    with pytest.warns(pr.RakingWarning, match="may be a title"):
        assert len(read(tmp_path, "id,,\n1,1.5,a\n2,2.5,b\n")) == 2


def test_stray_quotes_that_swallow_rows(tmp_path):
    with pytest.warns(pr.RakingWarning, match="line 2 runs over 3 lines"):
        read(tmp_path, 'id,y,note\n1,1,"tall\n2,2,none\n3,3,6 ft 2"\n4,4,none\n')
    assert len(read(tmp_path, 'id,y,note\n1,1,"two\nlines, really"\n2,2,none\n')) == 2


@pytest.mark.parametrize("rows", [0, 2000])
def test_a_nul_byte_is_named_with_its_line(tmp_path, rows):
    with pytest.raises(pr.DataError, match=f"Line {rows + 2} has a NUL"):
        read(tmp_path, "id,status\n" + "1,married\n" * rows + "1,single\0\n")


def test_a_code_spares_ids_and_finds_a_float32(tmp_path):
    assert read(tmp_path, "id,y\n009,9\n010,1\n", missing=[9])["id"].tolist() == ["009", "010"]
    pd.DataFrame({"y": np.float32([99.9, 1])}).to_stata(tmp_path / "a.dta", write_index=False)
    assert pr.read_table(tmp_path / "a.dta", missing=[99.9])["y"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("kind", "date", "code"), [("dta", "%td", 1e8), ("sav", "DATE11", 1e15), ("xpt", "DATE9", 1e8)]
)
def test_an_impossible_date_spoils_only_its_own_column(tmp_path, kind, date, code):
    day = 21000.0 if kind != "sav" else 86400.0 * (21000 + 137775)
    frame = pd.DataFrame({"y": [1.0, 2.0], "seen": [day, code], "born": [day, day]})
    write = getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")
    write(frame, str(tmp_path / f"a.{kind}"), variable_format={"seen": date, "born": date})
    with pytest.warns(pr.RakingWarning, match="'seen' stays numbers"):
        found = pr.read_table(tmp_path / f"a.{kind}")
    born = [datetime.date(1960, 1, 1) + datetime.timedelta(21000)] * 2
    assert found.to_dict("list") == {"y": [1, 2], "seen": [day, code], "born": born}


def test_odd_columns_of_a_parquet_file(tmp_path):
    table = pa.table({"y": [1, -9], "seen": pa.array([1, 10**8], pa.date32()), "list": [[1], [2]]})
    pq.write_table(table, tmp_path / "a.parquet")
    with pytest.warns(pr.RakingWarning, match="'seen' stays numbers"):
        found = pr.read_table(tmp_path / "a.parquet", missing=[-9])
    assert found["y"].isna().tolist() == [False, True]


def with_bytes(folder, kind, raw, **options):
    """A file with `raw` as a cell and, where the format has them, as a value label."""
    path, filler = folder / f"a.{kind}", "Q" * len(raw)
    frame, labels = pd.DataFrame({"y": [1, 2], "t": [filler, "x"]}), {"y": {1: filler, 2: "x"}}
    if kind == "xpt":
        pyreadstat.write_xport(frame.assign(y=frame["t"]), str(path))
    else:
        getattr(pyreadstat, f"write_{kind}")(
            frame, str(path), variable_value_labels=labels, **options
        )
    path.write_bytes(path.read_bytes().replace(filler.encode(), raw))
    return path


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt"])
@pytest.mark.parametrize("text", ["don\u2019t know", "le café"])
def test_a_legacy_byte_is_read_with_a_stated_guess(tmp_path, kind, text):
    with pytest.warns(pr.RakingWarning, match="variable 'y'.*encoding='cp1252'"):
        assert (
            pr.read_table(with_bytes(tmp_path, kind, text.encode("cp1252"))).iloc[0].tolist()
            == [text] * 2
        )
    with pytest.raises(pr.DataError, match=r"Byte 0x(92|e9).*'y'.*encoding="):
        pr.read_table(tmp_path / f"a.{kind}", encoding="utf8")


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt"])
@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("latin-1", "très"),
        ("L1", "très"),
        ("mac_roman", "très"),
        ("1251", "плохо"),
        ("sjis", "はい"),
    ],
)
def test_an_encoding_in_any_of_pythons_spellings(tmp_path, kind, encoding, text):
    path = with_bytes(tmp_path, kind, text.encode(encoding))
    assert pr.read_table(path, encoding=encoding).iloc[0].tolist() == [text] * 2
    with pytest.raises(pr.DataError, match="'klingon' is not known"):
        pr.read_table(path, encoding="klingon")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_old_stata_file_in_either_encoding(tmp_path, encoding):
    path = with_bytes(tmp_path, "dta", "très".encode(encoding), version=13)
    assert pr.read_table(path).iloc[0].tolist() == ["très"] * 2


def test_stata_long_strings(tmp_path):
    path, frame = tmp_path / "a.dta", pd.DataFrame({"y": [1, 2], "note": ["très", "плохо Q"]})
    frame.to_stata(path, version=118, convert_strl=["note"], write_index=False)
    assert pr.read_table(path)["note"].tolist() == frame["note"].tolist()
    path.write_bytes(path.read_bytes().replace(b" Q", b" \x92"))
    with pytest.warns(pr.RakingWarning, match="'note' is left out"):
        assert pr.read_table(path).to_dict("list") == {"y": [1, 2]}


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt"])
def test_a_file_that_is_cut_off(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    write = getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")
    write(pd.DataFrame({"y": np.arange(1000) / 7}), str(path))
    path.write_bytes(path.read_bytes()[:-2004])
    with pytest.raises(pr.DataError, match=f"a.{kind}.*(cut off|whole)"):
        pr.read_table(path)


@pytest.mark.parametrize("catalog", ["a.sas7bcat", "formats.sas7bcat", "FORMATS.SAS7BCAT"])
def test_a_sas_catalog_beside_the_data(tmp_path, catalog):
    """The two fixtures were written with the ReadStat library, and hold the codes 2, 9 and 1."""
    for name, kind in (("a.sas7bdat", "sas7bdat"), (catalog, "sas7bcat")):
        packed = (ROOT / "tests" / "fixtures" / f"mood.{kind}.gz").read_bytes()
        (tmp_path / name).write_bytes(gzip.decompress(packed))
    frame = pd.DataFrame({"y": [2, 9, 1]})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), variable_format={"y": "MOOD8."})
    for path in (tmp_path / "a.sas7bdat", tmp_path / "a.xpt"):
        assert pr.read_table(path)["y"].tolist() == ["très bien", "refused", "low"]
        assert list(pr.read_table(path, missing=[9])["y"].cat.categories) == ["low", "très bien"]
    (tmp_path / catalog).write_bytes(b"damaged")
    with pytest.raises(pr.DataError, match=f"{catalog}, cannot be read"):
        pr.read_table(tmp_path / "a.sas7bdat")


def test_each_waves_own_codes_are_named_on_the_users_line():
    data = survey(900)
    data["y"] = (50 + 15 * data["y"]).clip(0, 100).round(-1)
    for wave, codes in ((1, [997] * 2 + [998] * 40), (2, [887, 888, 889, 889])):
        data.loc[data.index[data["wave"] == wave][: len(codes)], "y"] = codes
    with pytest.warns(pr.RakingWarning, match=r"\[887, 888, 889, 997, 998\]") as caught:
        panel(data)
    assert Path(caught[0].filename).name == "helpers.py"
