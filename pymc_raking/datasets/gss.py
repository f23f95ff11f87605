"""The General Social Survey's 2006 panel, with the later cohorts as its refreshment samples."""

import os
import sys
from pathlib import Path

import pandas as pd

from pymc_raking.common.files import replacing
from pymc_raking.common.running import progress
from pymc_raking.datasets.gss_extracts import read_source, three_waves, two_waves
from pymc_raking.errors import DataError, require_choice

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
    own = [Path(x).expanduser() for x in [os.environ.get("PYMC_RAKING_DATA")] if x]
    extract = next((x / name for x in [*own, cache] if (x / name).is_file()), None)
    if extract is None:
        extract, files = (
            cache / name,
            [_source(x, own, cache) for x in list(_SOURCES)[: int(waves)]],
        )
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
