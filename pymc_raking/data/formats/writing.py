"""Write a frame of ids and numbers as CSV, Stata, SPSS or Parquet, with the ids as they were."""

import csv
import re
from pathlib import Path

import pandas as pd

from pymc_raking.common.files import FilePath, replacing
from pymc_raking.data.reading.foreign import LARGEST_EXACT
from pymc_raking.errors import DataError, first_line, listing, warn

#: What a spreadsheet would compute. A sign or an @ before a plain word or number is harmless.
_FORMULA = re.compile(r"\s*(=|[-+@](?![\w .-]*$))")
_LONGEST_NAME = 32
FORMATS = (".csv", ".dta", ".sav", ".parquet")


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """The extension gives the format."""
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise DataError(f"Cannot tell how to write {path}. End its name in {listing(FORMATS)}.")
    frame = frame.apply(_number_or_text)
    with replacing(path) as scratch:
        if suffix == ".csv":
            _without_formulas(frame).to_csv(scratch, index=False, quoting=csv.QUOTE_NONNUMERIC)
        elif suffix == ".parquet":
            frame.to_parquet(scratch, index=False)
        else:
            _write_labelled(frame, scratch, suffix)


def _number_or_text(values: pd.Series) -> pd.Series:
    values = values.infer_objects()
    if values.dtype.kind not in "iufb":
        return values.map(str).astype(object)
    whole = values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < LARGEST_EXACT)).all()
    return values.astype("int64") if whole else values


def _without_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    changed = []

    def defused(value: object) -> object:
        if isinstance(value, str) and _FORMULA.match(value):
            changed.append(value)
            return f"'{value}"
        return value

    frame = frame.apply(lambda x: x.map(defused) if x.dtype == object else x).rename(
        columns=defused
    )
    if changed:
        warn(
            f"A spreadsheet would run {listing(dict.fromkeys(changed), 3)} as a formula, so the "
            "CSV has an apostrophe before it. Strip that before you merge, or write .dta or .sav."
        )
    return frame


def _write_labelled(frame: pd.DataFrame, file: Path, suffix: str) -> None:
    import pyreadstat

    columns = {}
    for name, values in frame.items():
        legal = re.sub(r"^(?![^\W\d_])", "v", re.sub(r"\W", "_", str(name)))[:_LONGEST_NAME]
        if legal != name:
            warn(f"Stata and SPSS take no column named {name!r}, so it is written as {legal!r}.")
        if values.dtype.kind in "iu" and values.abs().max() > LARGEST_EXACT:
            warn(f"{name!r} has more digits than Stata and SPSS hold, so it is written as text.")
            values = values.map(str).astype(object)
        columns[legal] = values if values.dtype == object else values.astype(float)
    # The default formats would show a long id rounded, or with decimals.
    whole = [
        x for x, values in columns.items() if values.dtype == float and (values % 1 == 0).all()
    ]
    try:
        if len(columns) < frame.shape[1]:
            raise ValueError("two names come out alike")
        if suffix == ".dta":
            formats = dict.fromkeys(whole, "%17.0f")
            pyreadstat.write_dta(
                pd.DataFrame(columns), str(file), version=14, variable_format=formats
            )
        else:
            formats = dict.fromkeys(whole, "F17.0")
            pyreadstat.write_sav(pd.DataFrame(columns), str(file), variable_format=formats)
    except (ValueError, pyreadstat.PyreadstatError, pyreadstat.ReadstatError) as error:
        raise DataError(
            f"Cannot write {listing(frame.columns)} as {suffix} ({first_line(error)}). Rename the "
            "id, or write .csv."
        ) from error
