"""Lists, NumPy, pandas, Polars and Arrow values as Arrow columns, and results in the same form."""

import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import from_values, stored_values
from microagg_dist.errors import InputError

_CONVERSION_ERRORS = (pa.ArrowException, OverflowError, TypeError, ValueError)  # they quote values
_COARSE_TIMES = {  # NumPy's units that Arrow lacks
    **{f"datetime64[{unit}]": "datetime64[D]" for unit in "YMW"},
    **{f"datetime64[{unit}]": "datetime64[s]" for unit in "hm"},
    **{f"timedelta64[{unit}]": "timedelta64[s]" for unit in "WDhm"},
}


def is_a(values: Any, module: str, *kinds: str) -> bool:
    """Imports nothing: until someone has imported a library, there is no object of it."""
    library = sys.modules.get(module)
    return bool(library) and isinstance(values, tuple(getattr(library, kind) for kind in kinds))


def is_pandas(values: Any, kind: str) -> bool:
    return is_a(values, "pandas", kind)


def _has_names(values: Any) -> bool:
    is_frame = is_pandas(values, "DataFrame") or is_a(values, "polars", "DataFrame")
    return is_frame or isinstance(values, pa.Table | pa.RecordBatch)


class Table:
    """The `values` of a call. A column with a name is converted only when it is asked for."""

    def __init__(self, values: Any) -> None:
        self._values = values
        self.has_names = _has_names(values)
        self.index_names: list[str] = []
        if self.has_names:
            is_arrow = isinstance(values, pa.Table | pa.RecordBatch)
            self.names = list(map(str, values.schema.names if is_arrow else values.columns))
            if is_pandas(values, "DataFrame"):
                self.index_names = [name for name in values.index.names if isinstance(name, str)]
        else:
            self._columns = columns_of(values, "values")
            count = len(self._columns)
            self.names = ["values"] if count == 1 else [f"values[{i}]" for i in range(count)]
        self.rows = len(values)

    def column(self, place: int) -> pa.Array:
        values = self._values
        if not self.has_names:
            return self._columns[place]
        if isinstance(values, pa.Table | pa.RecordBatch):
            column = values.column(place)
        else:
            is_polars = is_a(values, "polars", "DataFrame")
            column = values.to_series(place) if is_polars else values.iloc[:, place]
        return column_of(column, f"Column {self.names[place]!r}")

    def index_level(self, name: str) -> pa.Array:
        return column_of(self._values.index.get_level_values(name), f"The index {name!r}")


def arrow_table(frame: Any, with_index: bool | None = None) -> pa.Table:
    """What the frame's own library would write to Parquet, with the record of a pandas index."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return frame if isinstance(frame, pa.Table) else pa.Table.from_batches([frame])
    if is_a(frame, "polars", "DataFrame"):
        for name in [name for name, kind in frame.schema.items() if kind.is_object()]:
            raise InputError(f"Column {name!r} holds Python objects. Cast it, or drop it.")
        return frame.with_columns(list(map(_without_wide_integers, frame))).to_arrow()
    names = list(map(str, frame.columns))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f"The DataFrame has several columns named {twice!r}. Rename them, and protect or "
            "drop each that is sensitive."
        )
    if with_index is None and any(name is not None for name in frame.index.names):
        with_index = True  # or a named range would be stored as its start and step alone
    with suppress(*_CONVERSION_ERRORS):
        return pa.Table.from_pandas(frame, preserve_index=with_index, nthreads=1)
    what = "The DataFrame's index"
    for name, (_, column) in zip(names, frame.items(), strict=True):
        try:
            pa.array(column)
        except _CONVERSION_ERRORS:
            what = f"Column {name!r}"
            break
    raise InputError(
        f"{what} has values of several types, or of one that Arrow lacks. Convert it, as with "
        "astype(str), or drop it from the DataFrame."
    )


def _without_wide_integers(series: Any) -> Any:
    """A Polars column with decimals in place of 128-bit integers, which Arrow lacks."""
    polars = sys.modules["polars"]
    kind = series.dtype
    if "Int128" not in str(kind) or isinstance(kind, polars.Enum):
        return series
    if kind.is_integer():
        decimals = series.cast(polars.Decimal(38, 0), strict=False)
        if decimals.null_count() == series.null_count():
            return decimals
    raise InputError(
        f"Column {series.name!r} holds 128-bit integers that are nested or have 39 digits, which "
        "Arrow cannot take. Cast it to text, or drop it from the DataFrame."
    )


def is_table(values: Any) -> bool:
    if _has_names(values):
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
    if is_a(values, "polars", "DataFrame"):
        return [column_of(column, what) for column in values.get_columns()]
    columns = values.T if isinstance(values, np.ndarray) else values.columns
    return [column_of(column, what) for column in columns]


def key_columns(by: Any, rows: int, what: str) -> list[pa.Array]:
    """One key per row, a table of keys, or a list of key columns."""
    if isinstance(by, list | tuple) and by and all(_is_column(key, rows) for key in by):
        keys = [column_of(key, what) for key in by]
    else:
        keys = columns_of(by.to_frame() if is_pandas(by, "MultiIndex") else by, what)
    return [as_key(key) for key in keys]


def as_key(array: pa.Array) -> pa.Array:
    return array.indices if is_bands(array.type) else array


def is_bands(kind: pa.DataType) -> bool:
    """What pandas.cut makes. Its intervals are nested, but their codes tell them apart."""
    entries = kind.value_type if pa.types.is_dictionary(kind) else None
    return getattr(entries, "extension_name", None) == "pandas.interval"


def _is_column(key: Any, rows: int) -> bool:
    """A tuple is the keys of one row, as zip() makes them."""
    return hasattr(key, "__len__") and not isinstance(key, str | bytes | tuple) and len(key) == rows


def column_of(values: Any, what: str) -> pa.Array:
    if is_a(values, "dask.dataframe", "DataFrame", "Series") or is_a(values, "polars", "LazyFrame"):
        raise InputError(f"{what} must be in memory. Compute it first, or use run().")
    if is_a(values, "polars", "Series") and not values.dtype.is_object():
        return column_of(_without_wide_integers(values).to_arrow(), what)
    if isinstance(values, pa.ChunkedArray):
        return values.combine_chunks()
    if isinstance(values, pa.Array):
        return values
    if isinstance(values, str | bytes | Mapping | set) or not hasattr(values, "__len__"):
        raise InputError(f"{what} must be a list or an array, with one item per row.")
    is_vector = type(values) is np.ndarray and values.ndim == 1
    if is_vector and values.dtype.kind in "fiu" and values.dtype.itemsize <= 8:
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return from_values(native, pa.from_numpy_dtype(native.dtype))
    if isinstance(values, np.ndarray) and values.dtype.name in _COARSE_TIMES:
        values = values.astype(_COARSE_TIMES[values.dtype.name])
    # The second try takes NaN among texts or decimals, and pandas' NA and NaT, as null.
    for from_pandas in (None, True):
        with suppress(*_CONVERSION_ERRORS):
            return column_of(pa.array(values, from_pandas=from_pandas), what)
    raise InputError(f"{what} must be one-dimensional, and all of one type.")


def check_same_index(values: Any, *others: Any) -> None:
    """Rows are matched by position, which is not what pandas would do with unlike indexes."""
    parts = [p for other in others for p in (other if isinstance(other, list | tuple) else [other])]
    indexed = [p for p in (values, *parts) if is_pandas(p, "Series") or is_pandas(p, "DataFrame")]
    if any(not other.index.equals(indexed[0].index) for other in indexed[1:]):
        raise InputError("values, weights, by and unit must have the same pandas index.")


def like(values: Any, released: Mapping[int, pa.Array]) -> Any:
    """`values` with these columns replaced: pandas, Polars and Arrow as such, the rest as NumPy."""
    columns = [released[place] for place in sorted(released)]
    if is_pandas(values, "Series"):
        return _series(values, columns[0])
    if is_pandas(values, "DataFrame"):
        frame = values.copy()
        for place, column in released.items():
            frame.isetitem(place, _series(values.iloc[:, place], column).array)
        return frame
    if is_a(values, "polars", "Series"):
        return type(values)(values.name, columns[0])
    if is_a(values, "polars", "DataFrame"):
        series = sys.modules["polars"].Series
        return values.with_columns(series(values.columns[at], x) for at, x in released.items())
    if isinstance(values, pa.Table | pa.RecordBatch):
        names = values.schema.names
        for place, column in released.items():
            values = values.set_column(place, names[place], column)
        metadata = _pandas_record(values.schema, {names[place] for place in released})
        return values.replace_schema_metadata(metadata if len(released) < len(names) else None)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return columns[0] if isinstance(values, pa.Array) else pa.chunked_array(columns)
    arrays = [
        stored_values(column, np.float64).copy()
        if column.type == pa.float64() and not column.null_count
        else column.to_numpy(zero_copy_only=False, writable=True)
        for column in columns
    ]
    return np.column_stack(arrays) if is_table(values) else arrays[0]


def _series(original: Any, column: pa.Array) -> Any:
    """Nullable integers stay so: as floats, large ones would lose digits."""
    dtype = original.dtype
    keeps = pa.types.is_integer(column.type) and original.dtype.kind in "iu"
    if keeps and hasattr(dtype, "__from_arrow__") and dtype.itemsize == column.type.byte_width:
        return type(original)(dtype.__from_arrow__(column), original.index, name=original.name)
    return column.to_pandas().set_axis(original.index).rename(original.name)


def _pandas_record(schema: pa.Schema, changed: set[str]) -> dict[bytes, bytes] | None:
    """The schema's metadata, without the dtypes that pandas would force on the changed columns."""
    metadata: dict[bytes, bytes] = dict(schema.metadata or {})
    with suppress(KeyError, TypeError, ValueError):
        record = json.loads(metadata[b"pandas"])
        record["columns"] = [x for x in record["columns"] if x["field_name"] not in changed]
        metadata[b"pandas"] = json.dumps(record).encode()
    return metadata or None
