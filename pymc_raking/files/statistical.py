"""Read Stata, SPSS and SAS files, with their value labels and declared missing codes.

Two faults are common in such files, and neither stops the reading: text that is not in the encoding
that the file claims, and a column that the library cannot convert.
"""

import codecs
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pymc_raking.errors import DataError, collecting_warnings, first_line, warn
from pymc_raking.files.labels import Codebook, replaced, with_labels
from pymc_raking.files.missing import MissingCodes

#: Reads the named columns.
Read = Callable[[Sequence[str]], pd.DataFrame]


def read_around_bad_columns(
    file_name: str, names: Sequence[str], read: Read, read_raw: Read
) -> pd.DataFrame:
    """Read a file that `read` failed on, in halves. `read_raw` leaves dates as numbers."""
    troubles: list[str] = []

    def by_halves(part: Sequence[str]) -> list[pd.DataFrame]:
        try:
            return [read(part)]
        except (ValueError, OverflowError) as error:
            if len(part) > 1:
                return by_halves(part[: len(part) // 2]) + by_halves(part[len(part) // 2 :])
            reason = first_line(error)
        try:
            column = read_raw(part)
        except (ValueError, OverflowError):
            troubles.append(f"{part[0]!r} is left out, because it cannot be read ({reason})")
            return []
        troubles.append(f"{part[0]!r} stays numbers, because some date is impossible ({reason})")
        return [column]

    frame = pd.concat(by_halves(names), axis=1)
    warn(f"In {file_name}, column {'; '.join(troubles)}. The other columns are not affected.")
    return frame


#: ReadStat's name for the encoding that keeps every byte, so that Python can decode them.
AS_BYTES = "ISO-8859-1"
#: Text in these is never valid UTF-8 by accident, so a file may mix the two.
_WESTERN = ("cp1252", "iso8859-1", "iso8859-15")


def python_codec(encoding: str) -> str | None:
    try:
        return codecs.lookup(encoding).name
    except LookupError:
        return None


class Decoder:
    """Decodes text that was read `AS_BYTES`. Without a codec, as UTF-8 or else Windows-1252."""

    def __init__(self, codec: str | None) -> None:
        self._codec = codec
        #: The first text that was not UTF-8, and the variable that has it.
        self.guess: tuple[str, str] | None = None

    def __call__(self, text: str, variable: str) -> str:
        if text.isascii() or max(text) > "\xff":  # Stata's long strings arrive decoded
            return text
        raw = text.encode("latin-1")
        if self._codec is None or self._codec in _WESTERN:
            with suppress(UnicodeDecodeError):
                return raw.decode("utf-8")
        if self._codec is None:
            decoded = raw.decode("cp1252", "replace")
            self.guess = self.guess or (decoded, variable)
            return decoded
        try:
            return raw.decode(self._codec)
        except UnicodeDecodeError as error:
            raise DataError(
                f"Byte {raw[error.start]:#04x} of {raw!r}, in variable {variable!r}, is not valid "
                f"{self._codec}. Name the right encoding=."
            ) from None

    def warn_of_guess(self, file_name: str) -> None:
        if self.guess:
            text, variable = self.guess
            warn(
                f"{file_name} has text that is not UTF-8, which was read as Windows-1252 (variable "
                f"{variable!r}: {text!r}). Pass encoding='cp1252' to confirm that, or name another."
            )


READERS = {
    ".dta": "read_dta",
    **dict.fromkeys((".sav", ".zsav"), "read_sav"),
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    **dict.fromkeys((".xpt", ".xpt5", ".xpt8"), "read_xport"),
}
_SAS_READERS = ("read_sas7bdat", "read_xport")
_TRANSPORT_RECORD = 80
_FORMAT_WIDTH = re.compile(r"\d*(\.\d*)?$")


class _Contents(NamedTuple):
    frame: pd.DataFrame
    codebooks: Mapping[str, Codebook]
    claimed_encoding: str | None = None


def read_labelled(
    file: Path, missing: MissingCodes, labels: bool, encoding: str | None
) -> pd.DataFrame:
    """A statistical file as a frame, with its value `labels` or with its codes."""
    contents, columns = _decoded(file, encoding), {}
    for name, codes in contents.frame.items():
        codebook = contents.codebooks.get(name, {})
        values = codes.mask(codes.isin([""])).infer_objects()
        shown = _shown(values, codebook)
        masked = missing.mask(name, shown, maybe_id=True)
        if masked is not shown:
            values = values.mask(masked.isna())
            shown = _shown(values, codebook)
        columns[name] = shown if labels else values
    return pd.DataFrame(columns)


def _shown(codes: pd.Series, codebook: Codebook) -> pd.Series:
    return with_labels(codes, codebook) if codes.isin(list(codebook)).any() else codes


def _decoded(file: Path, encoding: str | None) -> _Contents:
    """A file's contents, with text decoded by the given encoding or else the likeliest."""
    codec = python_codec(encoding) if encoding else None
    if READERS[file.suffix.lower()] == "read_por":  # it has a table of its own characters
        return _read(file, None)
    if encoding and not codec:
        try:
            return _read(file, encoding)  # ReadStat knows a few names that Python does not
        except Exception:
            raise DataError(
                f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'."
            ) from None
    decode = Decoder(codec)
    contents = _with_text(_read(file, AS_BYTES), decode)
    if decode.guess:
        with suppress(Exception), collecting_warnings():
            as_claimed = _read(file, None, all_or_nothing=True)
            # ReadStat checks a claim of UTF-8 badly: it drops a stray byte that ends a text.
            if (as_claimed.claimed_encoding or "").upper() != "UTF-8":
                return as_claimed
        decode.warn_of_guess(file.name)
    return contents


def _with_text(contents: _Contents, decode: Decoder) -> _Contents:
    columns, codebooks = {}, {}
    for raw_name, values in contents.frame.items():
        name = decode(raw_name, raw_name)

        def text(value: Any, name: str = name) -> Any:
            return decode(value, name) if isinstance(value, str) else value

        distinct = values.unique() if values.dtype.kind == "O" else ()
        changed = {x: new for x in distinct if isinstance(x, str) and (new := text(x)) != x}
        columns[name] = replaced(values, changed) if changed else values
        codebook = contents.codebooks.get(raw_name, {})
        codebooks[name] = {text(code): text(label) for code, label in codebook.items()}
    return _Contents(pd.DataFrame(columns), codebooks)


def _read(file: Path, encoding: str | None, *, all_or_nothing: bool = False) -> _Contents:
    import pyreadstat

    reader = READERS[file.suffix.lower()]
    options = {"encoding": encoding} if encoding else {}
    read = partial(getattr(pyreadstat, reader), str(file), **options)
    try:
        frame, meta = read()
    except (ValueError, OverflowError) as error:
        if all_or_nothing and isinstance(error, UnicodeError):
            raise
        meta = read(metadataonly=True)[1]
        plain, raw = _by_name(read), _by_name(partial(read, disable_datetime_conversion=True))
        frame = read_around_bad_columns(file.name, meta.column_names, plain, raw)
    cut_off = reader == "read_xport" and file.stat().st_size % _TRANSPORT_RECORD
    if cut_off or len(frame) < (meta.number_rows or 0):
        raise DataError(f"The file is cut off, after {len(frame)} rows. Copy or export it again.")
    codebooks = meta.variable_value_labels
    if reader in _SAS_READERS and any(meta.variable_to_label.values()):
        formats = _sas_formats(file, encoding)
        codebooks = {
            name: formats.get(_format_name(written), {})
            for name, written in meta.variable_to_label.items()
        }
    return _Contents(frame, codebooks, meta.file_encoding)


def _by_name(read: Callable[..., Any]) -> Callable[[Sequence[str]], pd.DataFrame]:
    return lambda names: read(usecols=list(names))[0]


def _sas_formats(file: Path, encoding: str | None) -> dict[str, Codebook]:
    """The value labels in the catalog of the data's own name, or in ``formats.sas7bcat``."""
    import pyreadstat

    beside = {x.name.lower(): x for x in file.parent.iterdir() if x.suffix.lower() == ".sas7bcat"}
    catalog = beside.get(f"{file.stem.lower()}.sas7bcat", beside.get("formats.sas7bcat"))
    if catalog is None:
        return {}
    try:
        formats = pyreadstat.read_sas7bcat(str(catalog), encoding)[1].value_labels
    except Exception as error:
        raise DataError(
            f"Its value labels, in {catalog.name}, cannot be read ({first_line(error)}). Replace "
            "that file, or move it away to keep the codes."
        ) from error
    return {_format_name(name): codebook for name, codebook in formats.items()}


def _format_name(written: str) -> str:
    """A SAS format's name without the width that a variable adds, as in ``yesno8.``."""
    return _FORMAT_WIDTH.sub("", written, count=1).upper()
