"""Arrow and Polars data as pandas, which left to itself would round long ids or fail on a null."""

from typing import Any

import pandas as pd
from pandas.api import types

#: From here on, a float64 cannot tell a whole number from the next.
LARGEST_EXACT = 2**53


def exact(values: pd.Series) -> pd.Series:
    """Long whole numbers as Python's own, which a blank beside them does not turn into floats."""
    own = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    if types.is_integer_dtype(own.dtype) and _is_long(own.dropna()):
        return pd.Series(list(values.astype(object)), values.index, object, values.name)
    return values


def _is_long(numbers: Any) -> bool:
    return bool(len(numbers)) and max(int(numbers.max()), -int(numbers.min())) >= LARGEST_EXACT


def is_foreign(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] in ("pyarrow", "polars")


def foreign_frame(data: Any, **options: Any) -> pd.DataFrame:
    """`options` are those of Arrow's ``to_pandas``."""
    import pyarrow as pa

    table = pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data)
    columns = [_without_null_level(column) for column in table.columns]
    table = pa.Table.from_arrays(columns, table.column_names, metadata=table.schema.metadata)
    frame = table.to_pandas(integer_object_nulls=True, **options)
    for name in (x.name for x in table.schema if pa.types.is_integer(x.type)):
        own = frame.get(name)
        if isinstance(own, pd.Series) and own.dtype == object and not _is_long(own.dropna()):
            frame[name] = own.astype(float)
    return frame


def foreign_column(values: Any) -> pd.Series:
    import pyarrow as pa

    own = values.to_arrow() if hasattr(values, "to_arrow") else values
    return foreign_frame(pa.table({"values": own}))["values"]


def _without_null_level(column: Any) -> Any:
    """Arrow may list null, or NaN, among a dictionary's levels."""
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
