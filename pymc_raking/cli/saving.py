"""The files that the command writes."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pymc_raking as pr
from pymc_raking.common.files import replacing
from pymc_raking.errors import DataError

WEIGHT_FORMATS = (".csv", ".dta", ".sav", ".parquet")
TABLE_FORMATS = {".tex": "to_latex", ".md": "to_markdown", ".html": "to_html"}


def require_separate_files(arguments: argparse.Namespace) -> None:
    taken = {
        Path(x).expanduser().resolve(): "the data"
        for x in (*arguments.files, arguments.margins)
        if x
    }
    for flag in ("--save", "--save-weights", "--save-table"):
        if path := vars(arguments)[flag[2:].replace("-", "_")]:
            if (own := Path(path).expanduser().resolve()) in taken:
                raise DataError(f"{flag} would overwrite {taken[own]}. Choose another file.")
            taken[own] = f"the file of {flag}"


def save_fit(path: str, fit: Any, posteriors: Sequence[Any]) -> None:
    fit.save(path)
    for idata in posteriors:
        with replacing(Path(path).with_suffix(".posterior.nc")) as scratch:
            idata.to_netcdf(str(scratch), engine="h5netcdf")


def save_table(path: str, results: Sequence[Any]) -> None:
    text = getattr(pr.table(*results), TABLE_FORMATS[Path(path).suffix.lower()])()
    with replacing(path) as scratch:
        scratch.write_text(text, "utf-8")


def names_of_weights(frames: Sequence[Any]) -> Any:
    from pymc_raking.reading.frames import fold
    from pymc_raking.results.weights import ExportedNames

    return ExportedNames("raked_weight").avoiding({fold(x) for frame in frames for x in frame})


def save_weights(path: str, weights: Any, frames: Sequence[Any], imputation: str | None) -> None:
    """`weights` has a row for each stayer and any imputation, and any replicates in columns."""
    import pandas as pd

    from pymc_raking.files.read_write import write_table

    weights = names_of_weights(frames).given_to(weights)
    if imputation:
        weights.index = weights.index.set_names(imputation, level=0)
    levels = [weights.index.get_level_values(k) for k in range(weights.index.nlevels)]
    keys = [_as_in_the_file(pd.Series(level), frames) for level in levels]
    write_table(pd.concat([*keys, weights.reset_index(drop=True)], axis=1), path)


def _as_in_the_file(ids: Any, frames: Sequence[Any]) -> Any:
    """Under the file's own spelling of the name, and as its codes where they have labels."""
    import pandas as pd

    from pymc_raking.reading.frames import columns_named, shared_ids
    from pymc_raking.reading.labels import as_codes

    for frame in frames:
        if matches := columns_named(frame, ids.name):
            column = frame.iloc[:, matches[0]].dropna()
            in_file, wanted = shared_ids([column, ids])
            written = dict(zip(in_file, as_codes(column), strict=True))
            return pd.Series([written.get(x, x) for x in wanted], name=column.name)
    return ids
