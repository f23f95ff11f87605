"""When two ids are the same. That goes for units, clusters, strata and imputations alike.

A number is itself whatever its type, and is also the text that spells it: 7, 7.0 and "7" are one
id. Where some text has leading zeros, a number may have lost its own, and is not taken for text.
"""

import re
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_raking.common.arrays import Array
from pymc_raking.data.reading.labels import as_codes
from pymc_raking.errors import warn

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]*")
PADDED = re.compile(r"0\d")


def as_ids(values: pd.Series) -> pd.Index:
    """Plain numbers, text or tuples. A labelled id goes by its label, as files number their own."""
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
    """The damage was done before the data came here, and cannot be seen in them."""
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
