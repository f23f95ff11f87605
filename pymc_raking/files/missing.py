"""Codes for "missing": those that the user declares, and values that look like undeclared ones."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, mean_and_sd
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.files.frames import PADDED, as_mapping, as_names, exact, fold
from pymc_raking.files.labels import Label, distinct_values

Missing = Sequence[Any] | Mapping[str, Sequence[Any]]

#: Text that is missing without being declared.
ALWAYS_MISSING = re.compile(
    r"|\.[a-z]?|NA|N/A|n/a|<NA>|NaN|nan|NULL"
    r"|#N/A|#NAME\?|#(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!"  # a spreadsheet's errors
)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)


def spellings(value: Any) -> set[Any]:
    """The forms that a value goes by. Two values are the same code if they share one."""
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
        """Warn of declared codes that matched nothing in the `columns` that were searched."""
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


_USUAL_CODE = re.compile(r"-[1-9]|-?9+[4-9](\.9+)?|-?(55+|66+|77+|88+)|-?9\.9+")
_NONRESPONSE = re.compile(
    r"refus|n.t know|no answer|not (answer|applic|ask)|inapplic|missing|^(dk|iap|n/?a)\b",
    re.IGNORECASE,
)


def warn_of_far_numbers(name: str, tallies: Sequence[tuple[Array, Array]]) -> None:
    """Warn of numbers that look like codes. Each wave is also judged alone.

    `tallies` are the sorted values with their counts: in all waves, and then in each.
    """
    distinct = tallies[0][0]
    far = np.zeros(len(distinct), bool)
    for tally in tallies:
        if not (found := _far_usual_codes(*tally) | _far_from_all(*tally)).all():
            far[np.searchsorted(distinct, tally[0][found])] = True
    if far.any() and not far.all():
        suspects = [int(x) if x % 1 == 0 and abs(x) < 1e16 else float(x) for x in distinct[far]]
        rest = distinct[~far]
        warn(
            f"{name!r} has the values {listing(suspects, 12)}, far from the rest ({rest[0]:g} to "
            f"{rest[-1]:g}). If they mean 'missing', pass missing={{{name!r}: {suspects}}}."
        )


def _is_usual_code(value: float) -> bool:
    """Whether a number is one such as -9 or 999, to the seven digits of a float32."""
    return bool(_USUAL_CODE.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def _far_usual_codes(distinct: Array, counts: Array) -> Array:
    """Which values such as -9 or 999 lie three standard deviations beyond the rest."""
    usual = np.zeros(len(distinct), bool)
    for end in (range(len(distinct)), range(len(distinct) - 1, -1, -1)):
        for k in end:
            if not _is_usual_code(distinct[k]):
                break
            usual[k] = True
    if (
        distinct[-1] == 9
        and counts[-1] >= thresholds.NINES_THAT_ARE_CODES
        and not np.isin((6, 7), distinct).any()
    ):
        usual |= np.isin(distinct, (8, 9))  # after a scale that ends at 5
    top = distinct[~usual].max(initial=0)
    if 1 < top <= 10 and np.isin(np.arange(1 - top, 1), distinct).all():
        usual &= (distinct < -top - 1) | (distinct > 0)  # a scale such as -3 to 3
    rest, weight = distinct[~usual], counts[~usual]
    if len(rest) < 2:
        return np.zeros(len(distinct), bool)
    low, high = rest[0], rest[-1]
    reach = 3 * float(mean_and_sd(rest, weight)[1])
    if high <= 5 and (rest % 1 == 0).all():
        reach = min(reach, 2.5)
    below = distinct < low - reach
    if low >= 0:  # -1 may well belong to a short scale from zero
        below |= distinct <= (-1 if low >= 1 or high > 20 else -2)
    return usual & (below | (distinct > high + reach))


def _far_from_all(distinct: Array, counts: Array) -> Array:
    """The largest set of extreme values that a wide gap parts from the bulk. Zero is no code."""
    most = min(thresholds.MOST_MISSING_CODES, len(distinct) - 2)
    best = np.zeros(len(distinct), bool)
    for below in range(most + 1):
        for above in range(most + 1 - below):
            rest = distinct[below : len(distinct) - above]
            outside = np.r_[:below, len(distinct) - above : len(distinct)]
            gaps = np.maximum(rest[0] - distinct[outside], distinct[outside] - rest[-1])
            # Codes come in runs, such as 887, 888 and 889.
            in_a_run = np.isin(distinct[outside], distinct[outside] + np.c_[[-1, 1]])
            recurs = (counts[outside] > 1) | in_a_run
            needed = np.where(recurs, thresholds.REPEATED_CODE_GAP, thresholds.SINGLE_CODE_GAP)
            width = (rest[-1] - rest[0]) * (2 if len(rest) == 2 else 1)
            apart = (gaps > needed * width).all() and distinct[outside].all()
            if apart and len(outside) > best.sum() and 2 * counts[outside].sum() < counts.sum():
                best = np.isin(np.arange(len(distinct)), outside)
    return best


def warn_of_nonresponse_labels(name: str, levels: Sequence[Any]) -> None:
    """Warn of labels such as "Refused", on a code that stands apart as missing codes do."""
    suspects = [
        level
        for level in levels
        if isinstance(level, Label)
        and not isinstance(level.code, str)
        and (level.code in (0, 7, 8, 9) or _is_usual_code(level.code))
        and _NONRESPONSE.search(level)
    ]
    if suspects:
        codes = ", ".join(f"{level.code:.12g}" for level in suspects)
        warn(
            f"{name!r} has the levels {listing(suspects)}, which count as answers. If they mean "
            f"'missing', pass missing={{{name!r}: [{codes}]}}; if not, discrete=[{name!r}]."
        )
