"""Open a survey file, whatever its format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_raking._files import FilePath
from pymc_raking.data.formats.cells import frame_from_rows
from pymc_raking.data.formats.delimited import read_rows
from pymc_raking.data.formats.labelled import READERS, read_labelled
from pymc_raking.errors import DataError, RakingError, listing, require_choice

_EXCEL = (".xlsx", ".xlsm", ".xls")
_PARQUET = (".parquet", ".pq")


def read_table(
    path: FilePath,
    *,
    missing: Sequence[Any] = (),
    labels: bool = True,
    sheet: str | None = None,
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
    missing : list
        Further values that mean "missing", in every column. Codes that the file declares, empty
        cells, ``NA`` and ``.`` always do. `Panel.from_long` takes them by variable.
    labels : bool
        Whether value labels replace their codes, as ordered categories.
    sheet : str, optional
        The Excel sheet, if more than one has data.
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
    suffix, codes = (
        file.suffix.lower(),
        [missing] if isinstance(missing, str | int | float) else list(missing),
    )
    try:
        if suffix in READERS:
            return read_labelled(file, codes, labels, encoding)
        if suffix in _PARQUET:
            frame = pd.read_parquet(file)
            return frame.mask(frame.isin(codes)) if codes else frame
        if suffix in _EXCEL:
            return frame_from_rows(_excel_rows(file, sheet), codes, decimal, usual_decimal=".")
        rows, found = read_rows(file, encoding, delimiter)
        return frame_from_rows(rows, codes, decimal, usual_decimal=None if found == ";" else ".")
    except RakingError as error:
        raise DataError(f"{file.name}: {error}") from None
    except Exception as error:  # each library has its own exceptions for a damaged file
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise DataError(
            f"Cannot read {file.name} as a {suffix or 'text'} file ({reason}). Check that it is "
            "whole, and that the extension matches its format."
        ) from error


def _excel_rows(file: Path, sheet: str | None) -> list[tuple[int, list[str]]]:
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    filled = [name for name, frame in sheets.items() if frame.size]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise DataError(
            f"The sheets with data are: {listing(filled, 20) or 'none'}. Choose one with sheet=."
        )
    rows = sheets[filled[0] if sheet is None else sheet].itertuples(index=False)
    return [(line, [_cell_text(cell) for cell in row]) for line, row in enumerate(rows, 1)]


def _cell_text(cell: Any) -> str:
    # With an exponent, a number cannot be mistaken for one with a thousands separator.
    return f"{cell:.17e}" if isinstance(cell, float) else str(cell).strip()
