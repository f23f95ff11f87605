"""The remedies of reading and writing files."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat

import pymc_raking as pr
from pymc_raking.files.read_write import write_table
from tests.data.remedies import DATA, FIRST, LATER, case, read
from tests.helpers import panel

GOOD = "id,y\n1,2\n2,3\n"
SMALL = pd.DataFrame({"id": range(300), "y": 2.0})
WESTERN = "id,y\n1,café\n2,thé\n".encode("cp1252")
ON_THOUSANDS = "id;y\n1;1.250\n2;2.500\n"


def two_sheets(name):
    with pd.ExcelWriter(name) as book:
        for sheet in "ab":
            SMALL[:3].to_excel(book, sheet_name=sheet, index=False)


def western_stata(name):
    pyreadstat.write_dta(pd.DataFrame({"y": ["cafX", "tea"]}), name)
    Path(name).write_bytes(Path(name).read_bytes().replace(b"cafX", b"caf\xe9"))


def transport(cut):
    def write(name):
        pyreadstat.write_xport(SMALL, name)
        Path(name).write_bytes(Path(name).read_bytes()[: -cut or None])

    return write


def with_catalog(kept):
    def write(name):
        pyreadstat.write_xport(SMALL, name, variable_format={"y": "YESNO8."})
        Path("formats.sas7bcat").write_bytes(b"damaged")
        if not kept:
            Path("formats.sas7bcat").rename("elsewhere")

    return write


def dated(days):
    return lambda name: pq.write_table(pa.table({"day": pa.array([days], pa.date32())}), name)


def labelled_waves(first, second, recode=None, **options):
    """Each wave's file has a codebook of its own."""

    def call():
        frames = []
        for rows, labels in ((FIRST, first), (DATA[LATER], second)):
            books = {"d": labels} if labels else None
            pyreadstat.write_sav(rows[["id", "d"]], "wave.sav", variable_value_labels=books)
            frames.append(pr.read_table("wave.sav", **options))
        return panel([frames[0], recode(frames[1]) if recode else frames[1]], "d")

    return call


def refusals(**options):
    def call():
        data = DATA[["id", "wave"]].assign(d=(DATA["d"] + 1).mask(DATA["id"] % 30 == 0, 9))
        books = {"d": {1: "no", 2: "yes", 9: "Refused"}}
        pyreadstat.write_sav(data, "data.sav", variable_value_labels=books)
        return panel(pr.read_table("data.sav"), "d", **options)

    return call


def written(columns, name):
    def call():
        write_table(pd.DataFrame(columns), name)
        return pr.read_table(name)

    return call


def thousands(at_reading):
    text = DATA[["id", "wave"]].assign(y=(DATA["y"] + 30).map("{:.3f}".format))
    text.loc[3, "y"] = "refused"
    codes = {"missing": ["refused"]}
    reading, building = (codes, {}) if at_reading else ({}, codes)
    return lambda: panel(read(text.to_csv(index=False), **reading)(), **building)


YES_NO = {0: "no", 1: "yes"}
CASES = [
    case("There is no table here", read("id,y\n"), read(GOOD)),
    case("Two columns are named", read("y,y\n1,2\n"), read(GOOD)),
    case("and the header on line", read(GOOD + "Source: ours\n"), read(GOOD)),
    case("and the header on line", read(GOOD + "3,a,b\n"), read(GOOD + '3,"a,b"\n')),
    case("The other columns are not", read(dated(2**31 - 1), "a.pq"), read(dated(1), "a.pq")),
    case(
        "Cannot tell how to write",
        written({"id": [1, 2]}, "a.txt"),
        written({"id": [1, 2]}, "a.csv"),
    ),
    case("delimiter must be one", read(GOOD, delimiter=",,"), read(GOOD, delimiter=",")),
    case("has a NUL byte", read(GOOD + "\0"), read(GOOD)),
    case("is not known. Try", read(GOOD, encoding="no"), read(GOOD, encoding="utf-8")),
    case(
        "is not known. Try",
        read(western_stata, "a.dta", encoding="no"),
        read(western_stata, "a.dta", encoding="cp1252"),
    ),
    case("was read as Windows-1252", read(WESTERN), read(WESTERN, encoding="cp1252")),
    case(
        "was read as Windows-1252",
        read(western_stata, "a.dta"),
        read(western_stata, "a.dta", encoding="cp1252"),
    ),
    case(
        "Name the right encoding",
        read(WESTERN, encoding="utf-8"),
        read(WESTERN, encoding="latin-1"),
    ),
    case(
        "Name the right encoding",
        read(western_stata, "a.dta", encoding="utf-8"),
        read(western_stata, "a.dta", encoding="latin-1"),
    ),
    case(
        "remove the stray quotes", read(GOOD + '3,"a\n4,b"\n5,c\n'), read(GOOD + "3,a\n4,b\n5,c\n")
    ),
    case("stray or unclosed quote", read(GOOD + '3,"a\n'), read(GOOD + '3,"a"\n')),
    case("There is no file", lambda: pr.read_table("none.csv"), read(GOOD, "none.csv")),
    case("missing= names", read(GOOD, missing={"x": [2]}), read(GOOD, missing={"y": [2]})),
    case("The sheets with data", read(two_sheets, "a.xlsx"), read(two_sheets, "a.xlsx", sheet="b")),
    case("the extension matches", read(GOOD, "a.dta"), read(GOOD, "a.csv")),
    case("No row names the columns", read("1,2\n3,4\n"), read("id,y\n1,2\n3,4\n")),
    case("was taken as the header", read("1,a\n2,a\n3,b\n"), read("id,y\n1,a\n2,a\n3,b\n")),
    case("The file is cut off", read(transport(100), "a.xpt"), read(transport(0), "a.xpt")),
    case(
        "move it away to keep",
        read(with_catalog(True), "a.xpt"),
        read(with_catalog(False), "a.xpt"),
    ),
    case(
        "or a thousands separator",
        read(ON_THOUSANDS),
        read(ON_THOUSANDS, decimal="."),
        read(ON_THOUSANDS, decimal=","),
    ),
    case(
        "does not settle it",
        read("x;y\n0.5;1,250\n1.5;2,500\n"),
        read("x;y\n0.5;1,250\n1.5;2,500\n", decimal="."),
    ),
    case("Declare its missing codes", thousands(False), thousands(True)),
    case(
        "A spreadsheet would run",
        written({"id": ["=a", "b"]}, "a.csv"),
        written({"id": ["=a"]}, "a.dta"),
        written({"id": ["=a"]}, "a.sav"),
    ),
    case(
        "take no column named", written({"an id": [1]}, "a.dta"), written({"an_id": [1]}, "a.dta")
    ),
    case(
        "more digits than Stata",
        written({"id": [2**60]}, "a.dta"),
        written({"id": [str(2**60)]}, "a.dta"),
    ),
    case(
        "or write .csv",
        written({"if": [1], "y": [2]}, "a.dta"),
        written({"id": [1]}, "a.dta"),
        written({"if": [1], "y": [2]}, "a.csv"),
    ),
    case(
        "as an id would be",
        read("member,y\n7.1,2\n7.10,3\n"),
        read("id,y\n7.1,2\n7.10,3\n"),
        command=False,
    ),
    case(
        "bare codes in another",
        labelled_waves(YES_NO, None),
        labelled_waves(YES_NO, None, lambda x: x.assign(d=x["d"].map(YES_NO))),
    ),
    case(
        "The files give one code",
        labelled_waves(YES_NO, {0: "no", 1: "sure"}),
        labelled_waves(YES_NO, YES_NO),
        labelled_waves(YES_NO, {0: "no", 1: "sure"}, labels=False),
    ),
    case(
        "which count as answers", refusals(), refusals(missing={"d": [9]}), refusals(discrete=["d"])
    ),
]
