"""Pick columns out of whatever frame the user has, without changing it."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking.errors import DataError, listing

_YES = {"1", "1.0", "true", "yes", "y", "refreshment", "refresh", "refresher"}
_NO = {"0", "0.0", "false", "no", "n", "panel"}


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow one, or from a mapping of columns."""
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise DataError(
                f"{what} is not a table ({error}). Give columns of one length."
            ) from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"{what} must be a data frame, not {type(data).__name__}. Open a file with read_table."
        )
    named = [name for name in data.index.names if name is not None and name not in data.columns]
    return data.reset_index(named) if named else data


def as_names(names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


def select(
    frame: pd.DataFrame, required: Sequence[str], optional: Sequence[str] = (), what: str = "data"
) -> pd.DataFrame:
    """The named columns, matched exactly or else whatever their case, with blank cells missing."""
    found = {}
    for name in [*required, *optional]:
        matches = [k for k, own in enumerate(frame.columns) if own == name] or [
            k for k, own in enumerate(frame.columns) if _fold(own) == _fold(name)
        ]
        if len(matches) > 1:
            raise DataError(
                f"{what} has {len(matches)} columns named {name!r}. Rename all but one."
            )
        if matches:
            found[name] = _plain(frame.iloc[:, matches[0]].reset_index(drop=True), name)
        elif name in required:
            own = [str(column) for column in frame.columns]
            close = get_close_matches(str(name), own, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(own, 20)}."
            raise DataError(f"{what} has no column {name!r}. {hint}")
    return pd.DataFrame(found)


def as_flags(values: pd.Series) -> pd.Series:
    """A column that marks the refreshment sample, as booleans."""
    codes, labels = pd.factorize(values)
    words = [_fold(label) for label in labels]
    if (codes < 0).any() or not set(words) <= _YES | _NO:
        raise DataError(
            f"The refreshment column {values.name!r} holds {listing(values.unique())}. Give True "
            "or 1 in every row of the refreshment sample, and False or 0 in every other."
        )
    return pd.Series(np.array([word in _YES for word in words], bool)[codes], values.index)


def stack(parts: Sequence[pd.Series]) -> pd.Series:
    """Concatenate columns; categories are matched by label and keep the first order seen."""
    orders = [part.cat.categories for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not orders:
        filled = [part.dtype for part in parts if part.notna().any()]
        if len(set(filled)) == 1 and all(part.dtype == filled[0] for part in parts):
            return pd.concat(parts, ignore_index=True)
        if all(types.is_numeric_dtype(x) and not types.is_bool_dtype(x) for x in filled):
            return pd.concat([part.astype(float) for part in parts], ignore_index=True)
    joined = pd.concat([part.astype(object) for part in parts], ignore_index=True)
    if not orders:
        return joined
    labels = dict.fromkeys([*(x for order in orders for x in order), *joined.dropna().unique()])
    return pd.Series(pd.Categorical(joined, pd.Index(list(labels), dtype=object)))


def _fold(name: object) -> str:
    return str(name).strip().casefold()


def _plain(values: pd.Series, name: str) -> pd.Series:
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        values = values.array.__arrow_array__().to_pandas()
    elif types.is_float_dtype(dtype) or isinstance(dtype, pd.SparseDtype):
        return pd.Series(values.to_numpy(na_value=np.nan)).infer_objects()
    if types.is_numeric_dtype(values.dtype):
        return values
    try:
        blank = [x for x in values.dropna().unique() if isinstance(x, str) and not x.strip()]
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {name!r} holds lists or the like. Give one value a cell."
        ) from None
    return values.mask(values.isin(blank)) if blank else values
