"""From gssr's panel files, one for each cohort, to the columns of the two extracts."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

_USED = [
    "firstid", "wave", "year", "panstat", "sampcode", "adults", "phase", "age", "race", "sex",
    "born", "region", "educ", "wordsum", "degree", "wrkstat", "hrs1", "tvhours", "polviews",
    "happy", "partyid", "marital", "coninc", "prestg10",
]  # fmt: skip
_TWO_WAVES = [
    "id", "year", "sample", "psu", "weight", "age", "white", "female", "wordsum", "college",
    "working", "unhappy", "happy", "partyid", "marital", "income", "prestige",
]  # fmt: skip
_THREE_WAVES = [
    "id", "year", "cohort", "left", "psu", "weight", "age", "female", "race", "us_born", "region",
    "educ", "happy", "partyid", "marital", "working", "polviews", "hours", "tvhours", "income",
]  # fmt: skip
_POLITICAL_VIEWS = [
    "Extremely Liberal", "Liberal", "Slightly Liberal", "Moderate", "Slghtly Conservative",
    "Conservative", "Extrmly Conservative",
]  # fmt: skip
_FIRST_YEAR, _YEARS_APART = 2006, 2
#: Every file numbers its people from 1.
_IDS_A_COHORT = 100_000


def read_source(file: Path) -> pd.DataFrame:
    from rdata import conversion, parser

    # Converting all of the 2000 columns would take a minute, so only those in use are converted.
    frame = parser.parse_file(file).object.value[0]
    columns = dict(zip(conversion.convert(frame.attributes)["names"], frame.value, strict=True))
    return pd.DataFrame({name: conversion.convert(columns[name]) for name in _USED}).astype(object)


def two_waves(sources: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return _interviews(sources)[_TWO_WAVES]


def three_waves(sources: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return _interviews(sources)[_THREE_WAVES]


def _interviews(sources: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """All that took place up to the last cohort's first, of those who were adults in 2006."""
    parts = [
        _cohort(source[source["wave"] <= len(sources) - earlier], earlier)
        for earlier, source in enumerate(sources)
    ]
    extract = pd.concat(parts).convert_dtypes()
    return extract[extract["age"].fillna(0) >= 18].sort_values(["id", "year"], ignore_index=True)


def _number(labels: pd.Series) -> pd.Series:
    """Labels such as "89 or Older" count as their number."""
    return pd.to_numeric(labels.astype(str).str.extract(r"^(\d+\.?\d*)")[0])


def _indicator(labels: pd.Series, *yes: str) -> pd.Series:
    return labels.isin(yes).astype("Int64").mask(labels.isna())


def _cohort(source: pd.DataFrame, earlier_cohorts: int) -> pd.DataFrame:
    start, rows = _FIRST_YEAR + _YEARS_APART * earlier_cohorts, source[source["year"].notna()]
    first = (
        source[source["wave"] == 1].set_index("firstid").loc[rows["firstid"]].set_axis(rows.index)
    )
    gone = source[source["panstat"].astype(str).str.contains("not Eligible")]
    wave_left = _number(rows["firstid"].map(gone.groupby("firstid")["wave"].min()))
    second_phase = first["phase"].astype(str).str.startswith("Phase Two")
    working = _indicator(rows["wrkstat"], "Working Fulltime", "Working Parttime")
    columns = {
        "id": _number(rows["firstid"]) + _IDS_A_COHORT * earlier_cohorts,
        "year": _number(rows["year"]),
        "sample": "refreshment" if earlier_cohorts else "panel",
        "cohort": start,
        "left": start + _YEARS_APART * (wave_left - 1),
        "psu": _number(first["sampcode"]),
        "weight": _number(first["adults"]).fillna(1) * (1 + second_phase),
        "age": _number(first["age"]) - (_number(first["year"]) - _FIRST_YEAR),
        "white": _indicator(first["race"], "White"),
        "female": _indicator(first["sex"], "Female"),
        "us_born": _indicator(first["born"], "Yes"),
        "educ": _number(first["educ"]),
        **{column: first[column] for column in ("race", "region")},
        "wordsum": _number(rows["wordsum"]),
        "college": _indicator(rows["degree"], "Bachelor", "Graduate"),
        "working": working,
        "hours": _number(rows["hrs1"]).mask(working.fillna(1) == 0, 0),
        "tvhours": _number(rows["tvhours"]),
        "polviews": rows["polviews"].map({x: k for k, x in enumerate(_POLITICAL_VIEWS, 1)}),
        "unhappy": _indicator(rows["happy"], "Not Too Happy"),
        **{column: rows[column] for column in ("happy", "partyid", "marital")},
        "income": _number(rows["coninc"]).round(),
        "prestige": _number(rows["prestg10"]),
    }
    return pd.DataFrame(columns)
