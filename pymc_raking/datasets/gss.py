"""The General Social Survey's 2006 to 2008 panel, with the 2008 sample as its refreshment."""

import os
import sys
from pathlib import Path

import pandas as pd

from pymc_raking._files import replacing
from pymc_raking._progress import progress
from pymc_raking.errors import DataError

_BASE_URL = (
    "https://raw.githubusercontent.com/kjhealy/gssr/827d7f0b305ef8a61e312621af1919276d915f86/data/"
)
_SOURCES = {
    "gss_panel06_long.rda": "83eafebbdfe13df25e901fceb4d8e29cd08c8f373d0b451cb6d57760f105e7f4",
    "gss_panel08_long.rda": "8aab3a12faa93703422f6b15288c34572e60ae2585861272c2f9afcfb767f871",
}
_EXTRACT = "gss_2006_2008.csv"
_SHAPE = (5499, 17)
_USED = [
    "firstid", "wave", "year", "sampcode", "adults", "phase", "age", "race", "sex", "wordsum",
    "degree", "wrkstat", "happy", "partyid", "marital", "coninc", "prestg10",
]  # fmt: skip
CREDIT = (
    "General Social Survey, NORC at the University of Chicago; files from Kieran Healy's R "
    "package gssr (MIT licence)."
)


def load_gss(*, progressbar: bool = True) -> pd.DataFrame:
    """The GSS 2006 to 2008 panel and its refreshment sample, one row per person and interview.

    The survey is NORC's, at the University of Chicago, and the files come from Kieran Healy's R
    package gssr. Please credit both. Dropouts include about 60 people who died or left the
    household population, whom the refreshment sample cannot represent.

    The first call downloads 3 MB and builds the extract, which is then cached.
    If the environment variable ``PYMC_RAKING_DATA`` names a folder that holds the extract or the
    two source files, no network is needed.

    Parameters
    ----------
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

    cache = Path(pooch.os_cache("pymc_raking"))
    own = [Path(x).expanduser() for x in [os.environ.get("PYMC_RAKING_DATA")] if x]
    extract = next((x / _EXTRACT for x in [*own, cache] if (x / _EXTRACT).is_file()), None)
    if extract is None:
        extract, files = cache / _EXTRACT, [_source(name, own, cache) for name in _SOURCES]
        if progressbar:
            print(CREDIT, file=sys.stderr)
        frames = []
        with progress("Reading the GSS", len(files), progressbar) as advance:
            for file in files:
                frames.append(_read_source(file))
                advance(1)
        cache.mkdir(parents=True, exist_ok=True)
        with replacing(extract) as scratch:
            _extract(*frames).to_csv(scratch, index=False)
    try:
        data = pd.read_csv(extract)
    except ValueError:
        data = pd.DataFrame()
    if data.shape != _SHAPE:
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


def _read_source(file: Path) -> pd.DataFrame:
    from rdata import conversion, parser

    # Converting all of the 2000 columns would take a minute, so only those in use are converted.
    frame = parser.parse_file(file).object.value[0]
    columns = dict(zip(conversion.convert(frame.attributes)["names"], frame.value, strict=True))
    return pd.DataFrame({name: conversion.convert(columns[name]) for name in _USED}).astype(object)


def _number(labels: pd.Series) -> pd.Series:
    """Labels such as "89 or Older" count as their number."""
    return pd.to_numeric(labels.astype(str).str.extract(r"^(\d+\.?\d*)")[0])


def _indicator(labels: pd.Series, *yes: str) -> pd.Series:
    return labels.isin(yes).astype("Int64").mask(labels.isna())


def _extract(panel: pd.DataFrame, fresh: pd.DataFrame) -> pd.DataFrame:
    parts = []
    # Both files number their people from 1.
    for name, source, waves, offset in (
        ("panel", panel, (1, 2), 0),
        ("refreshment", fresh, (1,), 100_000),
    ):
        rows = source[source["wave"].isin(waves) & source["year"].notna()]
        first = (
            source[source["wave"] == 1]
            .set_index("firstid")
            .loc[rows["firstid"]]
            .set_axis(rows.index)
        )
        second_phase = first["phase"].astype(str).str.startswith("Phase Two")
        columns = {
            "id": _number(rows["firstid"]) + offset,
            "year": _number(rows["year"]),
            "sample": name,
            "psu": _number(first["sampcode"]),
            "weight": _number(first["adults"]).fillna(1) * (1 + second_phase),
            "age": _number(first["age"]) - (_number(first["year"]) - 2006),
            "white": _indicator(first["race"], "White"),
            "female": _indicator(first["sex"], "Female"),
            "wordsum": _number(rows["wordsum"]),
            "college": _indicator(rows["degree"], "Bachelor", "Graduate"),
            "working": _indicator(rows["wrkstat"], "Working Fulltime", "Working Parttime"),
            "unhappy": _indicator(rows["happy"], "Not Too Happy"),
            **{column: rows[column] for column in ("happy", "partyid", "marital")},
            "income": _number(rows["coninc"]).round(),
            "prestige": _number(rows["prestg10"]),
        }
        parts.append(pd.DataFrame(columns))
    extract = pd.concat(parts).convert_dtypes()
    return extract[extract["age"].fillna(0) >= 18].sort_values(["id", "year"], ignore_index=True)
