"""Lists, NumPy, pandas and Arrow values as Arrow columns, and results back in the same form."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from microagg_dist.errors import InputError
from microagg_dist.storage.values.arrays import from_values, stored_values


def is_pandas(values: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(values, getattr(sys.modules["pandas"], kind))


def is_table(values: Any) -> bool:
    if is_pandas(values, "DataFrame") or isinstance(values, pa.Table | pa.RecordBatch):
        return True
    if isinstance(values, list | tuple):
        return bool(values) and isinstance(values[0], list | tuple | np.ndarray)
    return isinstance(values, np.ndarray) and values.ndim == 2


def columns_of(values: Any, what: str) -> list[pa.Array]:
    """The columns of a table, or the one column that `values` is."""
    if not is_table(values):
        return [column_of(values, what)]
    if is_pandas(values, "DataFrame"):
        return [column_of(column, what) for _, column in values.items()]
    if isinstance(values, list | tuple):
        if len({len(row) for row in values}) > 1:
            raise InputError(f"The rows of {what} differ in length.")
        return [column_of(list(column), what) for column in zip(*values, strict=True)]
    columns = values.T if isinstance(values, np.ndarray) else values.columns
    return [column_of(column, what) for column in columns]


def key_columns(by: Any, rows: int) -> list[pa.Array]:
    """One key per row, a table of keys, or a list of key columns."""
    if isinstance(by, list | tuple) and by and all(_is_column(key, rows) for key in by):
        return [column_of(key, "by") for key in by]
    return columns_of(by, "by")


def _is_column(key: Any, rows: int) -> bool:
    """A tuple is the keys of one row, as zip() makes them."""
    return hasattr(key, "__len__") and not isinstance(key, str | bytes | tuple) and len(key) == rows


def column_of(values: Any, what: str) -> pa.Array:
    if isinstance(values, pa.ChunkedArray):
        return values.combine_chunks()
    if isinstance(values, pa.Array):
        return values
    if isinstance(values, str | bytes | Mapping | set) or not hasattr(values, "__len__"):
        raise InputError(f"{what} must be a list or an array, with one item per row.")
    if (
        type(values) is np.ndarray
        and values.ndim == 1
        and values.dtype.kind in "fiu"
        and values.dtype.itemsize <= 8
    ):
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return from_values(native, pa.from_numpy_dtype(native.dtype))
    try:
        column = pa.array(values)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):  # the text can quote a value
        raise InputError(f"{what} must be one-dimensional, and all of one type.") from None
    return column_of(column, what)


def check_same_index(values: Any, *others: Any) -> None:
    """Rows are matched by position, which is not what pandas would do with unlike indexes."""
    parts = [part for other in others for part in (other if isinstance(other, list) else [other])]
    indexed = [p for p in (values, *parts) if is_pandas(p, "Series") or is_pandas(p, "DataFrame")]
    if any(not other.index.equals(indexed[0].index) for other in indexed[1:]):
        raise InputError("values, weights and by must have the same pandas index.")


def like(values: Any, columns: list[pa.Array]) -> Any:
    """pandas for pandas, Arrow for Arrow, and NumPy for anything else."""
    if is_pandas(values, "Series"):
        return columns[0].to_pandas().set_axis(values.index).rename(values.name)
    if is_pandas(values, "DataFrame"):
        frame = pa.table(columns, names=list(map(str, range(len(columns))))).to_pandas()
        return frame.set_axis(values.index).set_axis(values.columns, axis=1)
    if isinstance(values, pa.Table | pa.RecordBatch):
        return type(values).from_arrays(columns, names=values.schema.names)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return columns[0] if isinstance(values, pa.Array) else pa.chunked_array(columns)
    arrays = [
        stored_values(column, np.float64).copy()
        if column.type == pa.float64() and not column.null_count
        else column.to_numpy(zero_copy_only=False, writable=True)
        for column in columns
    ]
    return np.column_stack(arrays) if is_table(values) else arrays[0]
