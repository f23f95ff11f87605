"""Pick columns out of whatever frame the user has, without changing it or rounding its ids.

Arrow and Polars data are first made pandas, which left to itself would round long ids or fail on a
null.

Ids of units, clusters, strata and imputations follow one rule. A number is itself whatever its
type, and is also the text that spells it: 7, 7.0 and "7" are one id. Where some text has leading
zeros, a number may have lost its own, and is not taken for text.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.files.labels import as_codes

#: From here on, a float64 cannot tell a whole number from the next.
LARGEST_EXACT = 2**53


def exact(values: pd.Series) -> pd.Series:
    """Long whole numbers as Python's own, which a blank beside them does not turn into floats."""
    numbers = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    if types.is_integer_dtype(numbers.dtype) and _is_long(numbers.dropna()):
        return pd.Series(list(values.astype(object)), values.index, object, values.name)
    return values


def _is_long(numbers: Any) -> bool:
    return bool(len(numbers)) and max(int(numbers.max()), -int(numbers.min())) >= LARGEST_EXACT


def is_foreign(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] in ("pyarrow", "polars")


def foreign_frame(data: Any, **options: Any) -> pd.DataFrame:
    """An Arrow or Polars frame as pandas. `options` are those of Arrow's ``to_pandas``."""
    import pyarrow as pa

    table = pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data)
    columns = [_without_null_level(column) for column in table.columns]
    table = pa.Table.from_arrays(columns, table.column_names, metadata=table.schema.metadata)
    frame = table.to_pandas(integer_object_nulls=True, **options)
    for name in (x.name for x in table.schema if pa.types.is_integer(x.type)):
        whole = frame.get(name)
        if isinstance(whole, pd.Series) and whole.dtype == object and not _is_long(whole.dropna()):
            frame[name] = whole.astype(float)
    return frame


def foreign_column(values: Any) -> pd.Series:
    import pyarrow as pa

    arrow = values.to_arrow() if hasattr(values, "to_arrow") else values
    return foreign_frame(pa.table({"values": arrow}))["values"]


def _without_null_level(column: Any) -> Any:
    """An Arrow column without null or NaN among its dictionary's levels."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type):
        return column
    chunks = []
    for chunk in column.chunks:
        levels = chunk.dictionary.filter(pc.invert(chunk.dictionary.is_null(nan_is_null=True)))
        if len(levels) < len(chunk.dictionary):
            places = pc.index_in(chunk.dictionary_decode(), levels).cast(column.type.index_type)
            chunk = pa.DictionaryArray.from_arrays(places, levels, ordered=column.type.ordered)
        chunks.append(chunk)
    # Polars numbers its levels with unsigned integers, which pyarrow before 23 cannot convert.
    signed = pa.dictionary(pa.int64(), column.type.value_type, column.type.ordered)
    return pa.chunked_array(chunks, column.type).cast(signed)


_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]*")
PADDED = re.compile(r"0\d")


def as_ids(values: pd.Series) -> pd.Index:
    """A column as ids: numbers, text or tuples. A labelled id goes by its label, not its code."""
    return shared_ids([values])[0]


def shared_ids(parts: Sequence[pd.Series]) -> list[pd.Index]:
    """One column of several frames, all of one type, so that matching them converts nothing."""
    arrays = [as_codes(part, keep_labelled=True).to_numpy() for part in parts]
    if len({x.dtype for x in arrays}) > 1 or arrays[0].dtype.kind not in "iuf":
        arrays = [as_codes(x, keep_labelled=True).astype(object).to_numpy() for x in parts]
    joined = _in_one_spelling(np.concatenate(arrays))
    pieces = np.split(joined, np.cumsum([len(part) for part in parts])[:-1])
    return [pd.Index(x, x.dtype, name=parts[0].name, tupleize_cols=False) for x in pieces]


def _in_one_spelling(ids: Array) -> Array:
    """The ids with each number and the text that spells it made the same."""
    if ids.dtype != object or (kind := types.infer_dtype(ids)) == "string":
        return ids
    if kind != "integer":
        places, distinct = pd.factorize(ids)
        keys = [k for k, x in enumerate(distinct) if isinstance(x, tuple)]
        table = np.fromiter(map(_plain_id, [*distinct, np.nan]), object)
        texts = {k: x for k, x in enumerate(table) if isinstance(x, str)}
        if any(isinstance(x, int) for x in table) and not any(map(PADDED.match, texts.values())):
            for k in (k for k, text in texts.items() if _WHOLE_NUMBER.fullmatch(text)):
                table[k] = int(table[k])
        for k in (k for k, x in enumerate(table[:-1]) if texts and isinstance(x, float)):
            table[k] = str(table[k])  # 7.1 is "7.1", which "7.10" is not
        by_part = [np.fromiter(x, object) for x in zip(*table[keys], strict=True)]
        table[keys] = np.fromiter(zip(*map(_in_one_spelling, by_part), strict=True), object)
        ids = table[places]
    whole = types.infer_dtype(ids, skipna=False) == "integer"
    return pd.Series(ids, dtype=object).infer_objects().to_numpy() if whole else ids


def _plain_id(value: Any) -> Any:
    if isinstance(value, bytes):  # as pandas reads SAS files
        return value.decode("utf-8", "backslashreplace")
    return int(value) if _is_whole(value) else value


def _is_whole(value: Any) -> bool:
    is_number: bool = isinstance(value, Number)
    return is_number and abs(value) < np.inf and value == int(value)


def warn_of_rounded_ids(name: str, values: pd.Series) -> None:
    """Warn of ids in floats too short for them, since the data cannot show the damage."""
    if values.dtype.kind == "f":
        numbers = values.to_numpy(na_value=np.nan)
        if (np.spacing(np.abs(numbers)) > 1).any():
            warn(
                f"{name!r} is stored as {numbers.dtype}, which cannot hold ids as long as "
                f"{np.nanmax(np.abs(numbers)):.0f}, so different ones may have become the same. "
                "Store it as text or as whole numbers, from the original file."
            )


def sorted_positions(ids: pd.Index) -> Array:
    try:
        return ids.argsort()
    except TypeError:
        return ids.astype(str).argsort()


_YES = {"1", "1.0", "true", "yes", "y", "refreshment", "refresh", "refresher"}
_NO = {"0", "0.0", "false", "no", "n", "panel"}
_MOST_KEY_COLUMNS = 6


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow one, or from a mapping of columns."""
    if hasattr(data, "to_pandas"):
        data = foreign_frame(data) if is_foreign(data) else data.to_pandas()
        data = _without_incidental_orders(data)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: _as_values(x) for name, x in data.items()})
        except ValueError as error:
            raise DataError(
                f"{what} is not a table ({error}). Give columns of one length."
            ) from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"{what} must be a data frame, not {type(data).__name__}. Open a file with read_table."
        )
    named = [name for name in data.index.names if name is not None and name not in data.columns]
    # The index stays, so that a Series that is passed beside the frame still lines up with it.
    return data.reset_index(named).set_axis(data.index) if named else data


def _as_values(values: Any) -> Any:
    """Something that pandas takes as a column without rounding it."""
    if is_foreign(values):
        return foreign_column(values).array
    if isinstance(values, list | tuple):
        long = any(isinstance(x, Integral) and abs(int(x)) >= LARGEST_EXACT for x in values)
        return np.fromiter(values, object) if long else values
    return values


def _without_incidental_orders(data: Any) -> Any:
    """The frame with unordered categories sorted: Arrow lists them as they first occur."""
    if isinstance(data, pd.DataFrame):
        for name, values in data.items():
            if isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered:
                seen = list(values.dropna().unique())
                if seen == list(values.cat.remove_unused_categories().cat.categories):
                    data[name] = values.cat.set_categories(sorted(seen))
    return data


def as_names(names: Any) -> list[Any]:
    """None, one name or several, as a list."""
    if isinstance(names, np.ndarray):
        names = names.tolist()
    if names is None:
        return []
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


def as_mapping(given: Any) -> Any:
    """A Series whose labels are text as a dict, and anything else as it is."""
    labelled = isinstance(given, pd.Series) and all(isinstance(x, str) for x in given.index)
    return given.to_dict() if labelled else given


class SeveralColumns(str):
    """The name of a key that several columns make up, such as household and person."""

    parts: list[Any]


class GivenValues(str):
    """The name of a column that was passed as its values."""

    values: Any


def as_column(option: str, given: Any) -> Any:
    """The name by which `select` finds one column, a key of several, or a column's own values."""
    if not types.is_list_like(given) and not hasattr(given, "to_numpy"):
        return given
    if isinstance(given, list | tuple | pd.Index) and len(given) <= _MOST_KEY_COLUMNS:
        if len(given) <= 1:
            return next(iter(given), None)
        if option not in ("unit", "cluster", "stratum"):
            raise DataError(
                f"{option}= takes one column, not {listing(given)}. Combine them first."
            )
        key = SeveralColumns(" and ".join(map(str, given)))
        key.parts = list(given)
        return key
    column = GivenValues(f"{option}=")
    column.values = given
    return column


def select(
    frame: pd.DataFrame, required: Sequence[str], optional: Sequence[str] = (), what: str = "data"
) -> pd.DataFrame:
    """The named columns, matched exactly or else whatever their case, with blank cells missing."""
    found = {}
    for name in dict.fromkeys([*required, *optional]):
        values = _column(frame, name, name in required, what)
        if values is not None:
            found[name] = values
    return pd.DataFrame(found)


def columns_named(frame: pd.DataFrame, name: Any) -> list[int]:
    """The positions of the columns with this name: exactly, or else in any case."""
    exact = [k for k, column in enumerate(frame.columns) if column == name]
    return exact or [k for k, column in enumerate(frame.columns) if fold(column) == fold(name)]


def _column(frame: pd.DataFrame, name: Any, required: bool, what: str) -> pd.Series | None:
    if isinstance(name, GivenValues):
        return _plain(_beside(frame, name), name)
    if isinstance(name, SeveralColumns):
        parts = [_column(frame, part, required, what) for part in name.parts]
        return None if any(part is None for part in parts) else _as_tuples(name, parts)
    matches = columns_named(frame, name)
    if len(matches) > 1:
        raise DataError(f"{what} has {len(matches)} columns named {name!r}. Rename all but one.")
    if matches:
        return _plain(frame.iloc[:, matches[0]].reset_index(drop=True), name)
    if required:
        names = [str(column) for column in frame.columns]
        close = get_close_matches(str(name), names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(names, 20)}."
        raise DataError(f"{what} has no column {name!r}. {hint}")
    return None


def _beside(frame: pd.DataFrame, name: GivenValues) -> pd.Series:
    """Given values in the frame's rows: a Series by its index, and anything else by position."""
    values = _as_values(name.values)
    if isinstance(values, Mapping):
        values = pd.Series(_as_values(list(values.values())), list(values))
    elif getattr(values, "indexes", None) and values.ndim == 1:  # xarray's
        values = values.to_series()
    if isinstance(values, pd.Series) and not values.index.equals(frame.index):
        if not (values.index.is_unique and frame.index.isin(values.index).all()):
            raise DataError(
                f"The Series given as {name} has another index than the data. Make it a column "
                "of the data, and pass its name."
            )
        values = values.reindex(frame.index)
    if np.shape(values) != (len(frame),):
        raise DataError(
            f"{name} takes the name of a column, or one value for each of the {len(frame)} rows."
        )
    return pd.Series(values).reset_index(drop=True)


def _as_tuples(name: str, parts: Sequence[Any]) -> pd.Series:
    for part in parts:
        warn_of_rounded_ids(name, part)
    keys = pd.Series(list(zip(*map(as_ids, parts), strict=True)), dtype=object)
    return keys.where(np.all([part.notna() for part in parts], axis=0))


def as_flags(values: pd.Series) -> pd.Series:
    """A column that marks the refreshment sample, as booleans."""
    codes, labels = pd.factorize(values)
    words = [fold(label) for label in labels]
    if not set(words) <= _YES | _NO:  # a file's own words, on the codes 0 and 1
        words = [fold(getattr(label, "code", label)) for label in labels]
    if (codes < 0).any() or not set(words) <= _YES | _NO:
        raise DataError(
            f"The refreshment column {values.name!r} holds {listing(values.unique())}. Give True "
            "or 1 in every row of the refreshment sample, and False or 0 in every other."
        )
    return pd.Series(np.array([word in _YES for word in words], bool)[codes], values.index)


def without_midnight(label: object) -> str:
    """A label as text, in which a date has no time of day."""
    return str(label).removesuffix(" 00:00:00")


def fold(name: object) -> str:
    """A name without case or surrounding spaces, for matching."""
    return str(name).strip().casefold()


def _plain(values: pd.Series, name: str) -> pd.Series:
    """A column in one of NumPy's or pandas' usual types, with blank text missing."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        values = foreign_column(values.array.__arrow_array__())
    elif types.is_float_dtype(dtype) or isinstance(dtype, pd.SparseDtype):
        return pd.Series(values.to_numpy(na_value=np.nan)).infer_objects()
    if types.is_numeric_dtype((values := exact(values)).dtype):
        return values
    try:
        blank = [x for x in values.unique() if isinstance(x, str) and not x.strip()]
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {name!r} holds lists or the like. Give one value a cell."
        ) from None
    return values.mask(values.isin(blank)) if blank else values
