"""Pick columns out of whatever frame the user has, without changing it."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking.data.reading.foreign import (
    LARGEST_EXACT,
    exact,
    foreign_column,
    foreign_frame,
    is_foreign,
)
from pymc_raking.data.reading.ids import as_ids, warn_of_rounded_ids
from pymc_raking.errors import DataError, listing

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
    """Polars and Arrow list unordered categories as they first occur, which means nothing."""
    for name, values in data.items() if isinstance(data, pd.DataFrame) else ():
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
    """A Series whose labels are text stands for a dict. Anything else stays as it is."""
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
    """The positions of those that match exactly, or else whatever their case."""
    exact = [k for k, own in enumerate(frame.columns) if own == name]
    return exact or [k for k, own in enumerate(frame.columns) if fold(own) == fold(name)]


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
        own = [str(column) for column in frame.columns]
        close = get_close_matches(str(name), own, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(own, 20)}."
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


def fold(name: object) -> str:
    return str(name).strip().casefold()


def _plain(values: pd.Series, name: str) -> pd.Series:
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        values = foreign_column(values.array.__arrow_array__())
    elif types.is_float_dtype(dtype) or isinstance(dtype, pd.SparseDtype):
        return pd.Series(values.to_numpy(na_value=np.nan)).infer_objects()
    if types.is_numeric_dtype((values := exact(values)).dtype):
        return values
    try:
        blank = [x for x in values.dropna().unique() if isinstance(x, str) and not x.strip()]
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {name!r} holds lists or the like. Give one value a cell."
        ) from None
    return values.mask(values.isin(blank)) if blank else values
