"""Published margins from a small file, with a row for each figure."""

import re
from collections import defaultdict
from difflib import get_close_matches
from typing import Any

import pandas as pd

import pymc_raking as pr
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.reading.frames import fold, select

_OF_PRECISION = re.compile(r"^(n|s\.?e\.?|sd|moe|n_?eff)$|size|err")


def read_margins(path: str) -> list[Any]:
    """The figures that share a wave and a size come from one sample."""
    frame = pr.read_table(path)
    crossed = sorted(x[1] for name in frame if (x := re.fullmatch(r"variable(\d+)", fold(name))))
    pairs = [("variable", "level"), *((f"variable{k}", f"level{k}") for k in crossed)]
    optional = ["size", "std_error", *(name for pair in pairs for name in pair)]
    known = ["wave", "value", *optional]
    unknown = [x for x in frame if fold(x) not in known]
    if misspelt := [x for x in unknown if _could_be_meant(fold(x), known)]:
        raise DataError(
            f"{path} has the column {listing(misspelt)}. Margins have wave, variable, level and "
            "value; size or std_error; and variable2 and level2 for a cross-table."
        )
    if unknown:
        warn(f"{path} has the column {listing(unknown)}, which is not used.")
    table = select(frame, ["wave", "variable", "value"], optional, path).dropna(how="all")
    table["wave"] = table["wave"].convert_dtypes()
    samples: dict[Any, dict[str, Any]] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for record in table.astype(object).to_dict("records"):
        row = {name: x for name, x in record.items() if pd.notna(x)}
        variables = tuple(row[name] for name, _ in pairs if name in row)
        levels = tuple(row[name] for _, name in pairs if name in row)
        own = samples[row.get("wave"), row.get("size"), "std_error" in row]
        for column in ("value", "std_error"):
            own[column][variables].append((levels, row.get(column)))
    return [
        pr.Margins(
            wave,
            _figures(own["value"]),
            size=size,
            std_errors=_figures(own["std_error"]) if has_errors else None,
        )
        for (wave, size, has_errors), own in samples.items()
    ]


def _could_be_meant(name: str, known: list[str]) -> bool:
    """Ignoring a misspelt size or standard error would make the figures exact."""
    return bool(get_close_matches(name, known, cutoff=0.75) or _OF_PRECISION.search(name))


def _figures(rows: dict[Any, list[Any]]) -> dict[Any, Any]:
    """As Series, in which a level that is there twice is not lost."""
    return {
        variables: pd.Series(
            [x for _, x in own], pd.Index([x for x, _ in own], tupleize_cols=False)
        )
        for variables, own in rows.items()
    }
