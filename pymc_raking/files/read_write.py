"""Open a survey file in any format, and write ids and weights as CSV, Stata, SPSS or Parquet."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_raking.common.files import FilePath, replacing
from pymc_raking.common.running import shows_waiting
from pymc_raking.errors import DataError, RakingError, first_line, listing, require_choice, warn
from pymc_raking.files.frames import LARGEST_EXACT, fold, foreign_frame
from pymc_raking.files.missing import Missing, MissingCodes
from pymc_raking.files.statistical import READERS, read_around_bad_columns, read_labelled
from pymc_raking.files.text import Row, frame_from_rows, read_rows, trimmed

_EXCEL = (".xlsx", ".xlsm", ".xls")
_PARQUET = (".parquet", ".pq")
#: The decimal mark that goes with a delimiter.
_USUAL_DECIMAL = {",": ".", ";": ","}


@shows_waiting("Reading the file")
def read_table(
    path: FilePath,
    *,
    missing: Missing = (),
    labels: bool = True,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file.

    The extension gives the format; any other is read as text. What a file leaves ambiguous is
    refused, with the option that settles it.

    Parameters
    ----------
    path : str or Path
    missing : list or dict
        Further values or labels that mean "missing", in every column or by column. Codes that the
        file declares, empty cells, ``NA`` and ``.`` always do.
    labels : bool
        Whether value labels replace their codes, as ordered categories. These remember their
        codes, so that `Panel` can take either as missing.
    sheet : str or int, optional
        The Excel sheet, by name or from 0, if more than one has data.
    encoding, delimiter, decimal : str, optional
        Detected unless given.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("survey.csv").write_text("Wave 1\\nid;score\\n007;1,5\\n008;NA\\n")
    >>> pr.read_table("survey.csv")
        id  score
    0  007    1.5
    1  008    NaN
    """
    require_choice("decimal", decimal, (None, ".", ","))
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    suffix, codes = file.suffix.lower(), MissingCodes(missing)
    try:
        if suffix in READERS:
            frame = read_labelled(file, codes, labels, encoding)
        elif suffix in _PARQUET:
            frame = _read_parquet(file, codes)
        elif suffix in _EXCEL:
            frame = frame_from_rows(_excel_rows(file, sheet), codes, decimal, usual_decimal=".")
        else:
            rows, found = read_rows(file, encoding, delimiter)
            frame = frame_from_rows(rows, codes, decimal, _USUAL_DECIMAL.get(found))
    except Warning:  # the caller's filter made it an error
        raise
    except RakingError as error:
        raise DataError(f"{file.name}: {error}") from None
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise DataError(
            f"Cannot read {file.name} as a {suffix or 'text'} file ({first_line(error)}). "
            "Check that it is whole, and that the extension matches its format."
        ) from error
    if unknown := [x for x in codes.columns if fold(x) not in map(fold, frame.columns)]:
        raise DataError(
            f"missing= names {listing(unknown)}, but {file.name} has {listing(frame.columns, 20)}."
        )
    codes.warn_of_unmatched([file.name])
    return frame


def _read_parquet(file: Path, missing: MissingCodes) -> pd.DataFrame:
    import pyarrow.parquet as pq

    def as_numbers(names: Sequence[str]) -> pd.DataFrame:
        column = pq.read_table(file, columns=list(names))[0]
        return pd.DataFrame({names[0]: column.cast(f"int{column.type.bit_width}").to_pandas()})

    try:
        frame = foreign_frame(pq.read_table(file))
    except (ValueError, OverflowError):
        names, read = pq.read_schema(file).names, partial(_parquet_columns, file)
        frame = read_around_bad_columns(file.name, names, read, as_numbers)
    for name, values in frame.items():
        with suppress(TypeError):  # a column of lists has no codes
            frame[name] = missing.mask(name, values, maybe_id=True)
    return frame


def _parquet_columns(file: Path, names: Sequence[str]) -> pd.DataFrame:
    import pyarrow.parquet as pq

    return foreign_frame(pq.read_table(file, columns=list(names)), ignore_metadata=True)


def _excel_rows(file: Path, sheet: str | int | None) -> list[Row]:
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    filled = [name for name, frame in sheets.items() if frame.size]
    sheet = dict(enumerate(sheets)).get(sheet, sheet)  # type: ignore[arg-type]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise DataError(
            f"The sheets with data are: {listing(filled, 20) or 'none'}. Choose one with sheet=."
        )
    rows = sheets[filled[0] if sheet is None else sheet].itertuples(index=False)
    return [(line, [_cell(cell) for cell in row]) for line, row in enumerate(rows, 1)]


def _cell(value: Any) -> str | float:
    if pd.isna(value):  # an error, such as #DIV/0!
        return "#N/A"
    return value if isinstance(value, float) and value else trimmed(str(value))


#: What a spreadsheet would compute. A sign or an @ before a plain word or number is harmless.
_FORMULA = re.compile(r"\s*(=|[-+@](?![\w .-]*$))")
_LONGEST_NAME = 32
FORMATS = (".csv", ".dta", ".sav", ".parquet")


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a frame in the format of the path's extension, with its ids as they were."""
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
    """The frame with an apostrophe before any text that a spreadsheet would run."""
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
