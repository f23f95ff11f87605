"""Example panels: a real one, and a simulated one with known truth.

The real one is the General Social Survey's 2006 panel, with the later cohorts as its refreshment
samples, made from gssr's panel files. The simulated one has the shape of the paper's own panel.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import RandomSeed, random_generator
from pymc_raking.common.files import replacing
from pymc_raking.common.running import progress
from pymc_raking.errors import DataError, require_choice
from pymc_raking.simulate.process import mixed

__all__ = ["load_gss", "simulate_cognition"]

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
    """The interviews up to the last cohort's first, of those who were adults in 2006."""
    parts = [
        _cohort(source[source["wave"] <= len(sources) - earlier], earlier)
        for earlier, source in enumerate(sources)
    ]
    extract = pd.concat(parts).convert_dtypes()
    return extract[extract["age"].fillna(0) >= 18].sort_values(["id", "year"], ignore_index=True)


def _number(labels: pd.Series) -> pd.Series:
    """Labels as numbers, where "89 or Older" counts as 89."""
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


_BASE_URL = (
    "https://raw.githubusercontent.com/kjhealy/gssr/827d7f0b305ef8a61e312621af1919276d915f86/data/"
)
_SOURCES = {
    "gss_panel06_long.rda": "83eafebbdfe13df25e901fceb4d8e29cd08c8f373d0b451cb6d57760f105e7f4",
    "gss_panel08_long.rda": "8aab3a12faa93703422f6b15288c34572e60ae2585861272c2f9afcfb767f871",
    "gss_panel10_long.rda": "e3f0a3120194fb3b59a12be2eafd61eab3ea85ec1266ca2a5b07a5c57eb2c1ea",
}
#: By the number of waves: the extract's name and its shape.
_EXTRACTS = {2: ("gss_2006_2008.csv", (5499, 17)), 3: ("gss_2006_2010.csv", (10261, 20))}
CREDIT = (
    "General Social Survey, NORC at the University of Chicago; files from Kieran Healy's R "
    "package gssr (MIT licence)."
)


def load_gss(*, waves: int = 2, progressbar: bool = True) -> pd.DataFrame:
    """The GSS 2006 panel and its refreshment samples, one row per person and interview.

    The survey is NORC's, at the University of Chicago, and the files come from Kieran Healy's R
    package gssr. Please credit both. Dropouts include about 60 people who died or left the
    household population, whom the refreshment sample cannot represent. With three waves, the
    column ``left`` marks them for ``ineligible=``.

    The first call downloads 3 or 4 MB and builds the extract, which is then cached.
    If the environment variable ``PYMC_RAKING_DATA`` names a folder that holds the extract or the
    source files, no network is needed.

    Parameters
    ----------
    waves : {2, 3}
        Up to 2008; or up to 2010, with every interview of three cohorts.
    progressbar : bool

    Returns
    -------
    DataFrame
        The columns are described in docs/datasets.md, and ``attrs["source"]`` has the credit.

    Examples
    --------
    >>> pr.datasets.load_gss().shape
    (5499, 17)
    """
    import pooch

    require_choice("waves", waves, _EXTRACTS)
    (name, shape), cache = _EXTRACTS[waves], Path(pooch.os_cache("pymc_raking"))
    named = [Path(x).expanduser() for x in [os.environ.get("PYMC_RAKING_DATA")] if x]
    extract = next((x / name for x in [*named, cache] if (x / name).is_file()), None)
    if extract is None:
        extract = cache / name
        files = [_source(x, named, cache) for x in list(_SOURCES)[: int(waves)]]
        if progressbar:
            print(CREDIT, file=sys.stderr)
        frames = []
        with progress("Reading the GSS", len(files), progressbar) as advance:
            for file in files:
                frames.append(read_source(file))
                advance(1)
        cache.mkdir(parents=True, exist_ok=True)
        with replacing(extract) as scratch:
            (two_waves if waves == 2 else three_waves)(frames).to_csv(scratch, index=False)
    try:
        data = pd.read_csv(extract)
    except ValueError:
        data = pd.DataFrame()
    if data.shape != shape:
        raise DataError(
            f"{extract} is not the whole GSS extract. Delete it, and it will be rebuilt."
        )
    data.attrs["source"] = CREDIT
    return data


def _source(name: str, folders: list[Path], cache: Path) -> Path:
    """A source file with the right checksum: the user's own, or else a cached download."""
    import pooch

    for file in (folder / name for folder in folders if (folder / name).is_file()):
        if pooch.file_hash(str(file)) != _SOURCES[name]:
            raise DataError(f"{file} has the wrong checksum. Replace it with {_BASE_URL}{name}.")
        return file
    try:
        return Path(pooch.retrieve(_BASE_URL + name, f"sha256:{_SOURCES[name]}", name, cache))
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download {_BASE_URL}{name} whole ({type(error).__name__}). Try again, or "
            "put it in a folder and set PYMC_RAKING_DATA to that folder."
        ) from error


_STAYERS, _DROPOUTS, _REFRESHMENT = 3303, 904, 3180
_POOL = 8000


def simulate_cognition(*, random_seed: RandomSeed = 0) -> pd.DataFrame:
    """3303 stayers, 904 dropouts and 3180 refreshment units from `simulate.mixed`.

    The true values of its random-effects model are ``simulate.mixed().truth``.

    Parameters
    ----------
    random_seed : int or Generator

    Returns
    -------
    DataFrame
        One row per `id` and `wave`, with `numeracy`, `diabetes`, `college`, `depressed`, and the
        time-invariant `age` and `white`.

    Examples
    --------
    >>> pr.datasets.simulate_cognition().shape
    (10690, 8)
    """
    rng, process = random_generator(random_seed), mixed()
    pool = pd.DataFrame(process.population(_POOL, rng))
    # The process loses the same share as the paper's panel, so fixing the counts distorts nothing.
    stays = rng.random(_POOL) < process.stay_probability(pool)
    stayers, dropouts = pool[stays][:_STAYERS], pool[~stays][:_DROPOUTS]
    fresh = pd.DataFrame(process.population(_REFRESHMENT, rng), _POOL + np.arange(_REFRESHMENT))
    waves = []
    for wave, people in ((1, pd.concat([stayers, dropouts])), (2, pd.concat([stayers, fresh]))):
        answers = {name: people[f"{name}_{wave}"] for name in process.columns["variables"]}
        waves.append(
            pd.DataFrame(
                {
                    "id": people.index + 1,
                    "wave": wave,
                    **answers,
                    **people[process.columns["invariant"]],
                }
            )
        )
    return pd.concat(waves).sort_values(["id", "wave"], ignore_index=True)
