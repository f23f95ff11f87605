"""The codes for "missing" that the user declares, in whatever spelling."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking.data.reading.foreign import exact
from pymc_raking.data.reading.frames import as_mapping, as_names, fold
from pymc_raking.data.reading.ids import PADDED
from pymc_raking.data.reading.labels import Label, distinct_values
from pymc_raking.errors import DataError, listing, warn

Missing = Sequence[Any] | Mapping[str, Sequence[Any]]

#: Text that is missing without being declared.
ALWAYS_MISSING = re.compile(
    r"|\.[a-z]?|NA|N/A|n/a|<NA>|NaN|nan|NULL"
    r"|#N/A|#NAME\?|#(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!"  # a spreadsheet's errors
)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)


def spellings(value: Any) -> set[Any]:
    """What a value goes by. Two values are the same code if they share one of these."""
    if isinstance(value, Label):
        texts = spellings(str(value)) | spellings(value.as_in_file)
        return spellings(value.code) | {x for x in texts if x not in value.codebook}
    if isinstance(value, str):
        text = fold(value).replace("\u2212", "-")
        if not _PLAIN_NUMBER.fullmatch(text):
            return {text}
        return {int(text) if text.lstrip("+-").isdigit() else float(text)}
    if isinstance(value, Integral):
        return {int(value)}
    if isinstance(value, Real | np.bool_):
        return {float(value)}
    return {value, fold(value)}


def _stored_forms(code: Any) -> set[Any]:
    forms = spellings(code)
    fractions = [x for x in forms if isinstance(x, float) and abs(x) < 1e30 and x % 1]
    return forms | {float(np.float32(x)) for x in fractions}  # Stata's default storage


class MissingCodes:
    """Declared codes, for all columns or by column, and which of them have matched a value."""

    def __init__(self, missing: Missing | None) -> None:
        missing = as_mapping(missing)
        by_column = missing if isinstance(missing, Mapping) else {None: missing}
        self._codes = {name: _listed(codes) for name, codes in by_column.items()}
        self._matched: set[tuple[Any, Any]] = set()

    @property
    def columns(self) -> list[str]:
        return [name for name in self._codes if name is not None]

    def _of(self, column: str) -> list[tuple[Any, Any]]:
        owners = [x for x in self._codes if x is None or x == column]
        owners = owners or [x for x in self._codes if fold(x) == fold(column)]
        return [(owner, code) for owner in owners for code in self._codes[owner]]

    def has_words(self, column: str) -> bool:
        """Whether a declared code would make a column of numbers text."""
        return any(isinstance(x, str) for _, code in self._of(column) for x in spellings(code))

    def mask(self, column: str, values: pd.Series, *, maybe_id: bool = False) -> pd.Series:
        """The column without its codes. In what may be an id, ``009`` is not the number 9."""
        declared = self._of(column)
        if not declared:
            return values
        given, values = values, exact(values)
        numeric = types.is_numeric_dtype(values.dtype)
        by_spelling = {} if numeric else _by_spelling(distinct_values(values), maybe_id)
        absent = np.zeros(len(values), bool)
        for owner, code in declared:
            forms = _stored_forms(code)
            if numeric:
                numbers = [x for x in forms if isinstance(x, int | float)]
                hits = np.isin(values.to_numpy(float, na_value=np.nan), numbers)
            else:
                matches = [x for form in forms for x in by_spelling.get(form, ())]
                hits = values.isin([*matches, code]).to_numpy()
            if hits.any():
                self._matched.add((owner, code))
                absent |= hits
        return values.mask(absent) if absent.any() else given

    def warn_of_unmatched(self, columns: Iterable[str]) -> None:
        """`columns` are those that were searched."""
        for owner, codes in self._codes.items():
            matched = [
                x for code in codes if (owner, code) in self._matched for x in spellings(code)
            ]
            unmatched = [
                code
                for code in codes
                if spellings(code).isdisjoint(matched) and not ALWAYS_MISSING.fullmatch(str(code))
            ]
            if unmatched:
                warn(
                    f"missing= lists {listing(unmatched)}, which matches no value or label of "
                    f"{listing(columns if owner is None else [owner])}. Check its spelling, or "
                    "leave it out if those answers are missing already."
                )


def _listed(codes: Any) -> list[Any]:
    listed = as_names(codes)
    if not all(types.is_scalar(code) for code in listed):
        raise DataError(
            f"missing= takes values, as in [-9, 99] or {{'income': [-9]}}, not {codes!r}. Write a "
            "range as [*range(97, 100)]."
        )
    return [code for code in listed if not pd.isna(code)]


def _by_spelling(values: Iterable[Any], maybe_id: bool) -> dict[Any, list[Any]]:
    found: dict[Any, list[Any]] = {}
    for value in values:
        if not (maybe_id and isinstance(value, str) and PADDED.match(value)):
            for spelling in spellings(value):
                found.setdefault(spelling, []).append(value)
    return found
