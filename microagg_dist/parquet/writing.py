"""Has Arrow encode tables as Parquet, with dictionaries where they pay."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from microagg_dist.columns.arrays import key_bytes
from microagg_dist.columns.metadata import compact, writer_options

_PAGE_ROWS = 1 << 17
_WRITE_BATCH = 1 << 14  # a page can end only between batches, so long values need short ones
_PROBE_ROWS = 4096


class Encoder:
    """Has Arrow write tables of one schema as a Parquet file, each table as a row group."""

    def __init__(self, schema: pa.Schema, compression: str) -> None:
        self._schema = schema
        self._compression = compression
        self._dictionaries: list[str] = []
        self._probed_rows = 0

    def write(
        self,
        sink: pa.NativeFile,
        tables: Iterator[pa.Table],
        schema: pa.Schema | None = None,
        dictionaries: bool = True,
    ) -> int:
        """Returns the rows written. `schema` is the one for the footer, if that is to have one."""
        rows = 0
        table = next(tables, None)
        if table is not None and dictionaries:
            sample = table.slice(0, _PROBE_ROWS).to_batches()[0]
            if sample.num_rows > 2 * self._probed_rows:
                self._dictionaries = repetitive_columns(sample)
                self._probed_rows = sample.num_rows
            del sample
        narrow = all(pa.types.is_primitive(field.type) for field in self._schema)
        with pq.ParquetWriter(
            sink,
            self._schema if schema is None else schema,
            compression=self._compression,
            store_schema=schema is not None,
            write_batch_size=_WRITE_BATCH if narrow else None,
            max_rows_per_page=_PAGE_ROWS,
            **writer_options(self._schema, self._dictionaries if dictionaries else []),
        ) as writer:
            while table is not None:
                rows += table.num_rows
                self._write_table(writer, table)
                del table  # or it would be held while the next is gathered
                table = next(tables, None)
        return rows

    def _write_table(self, writer: pq.ParquetWriter, table: pa.Table) -> None:
        """As one row group, unless its batches have more categories than one can number."""
        try:
            columns = list(map(compact, table.columns, self._schema))
        except pa.ArrowInvalid:
            batches = table.to_batches()
            if len(batches) == 1:
                raise
            for half in (batches[: len(batches) // 2], batches[len(batches) // 2 :]):
                self._write_table(writer, pa.Table.from_batches(half))
        else:
            table = pa.Table.from_arrays(columns, schema=self._schema)
            writer.write_table(table, row_group_size=max(table.num_rows, 1))


def repetitive_columns(batch: pa.RecordBatch) -> list[str]:
    """The columns worth a dictionary. On the others, trying one is most of the cost of writing."""
    return [
        name
        for name, column in zip(batch.schema.names, batch.columns, strict=True)
        if not pa.types.is_nested(column.type) and _repeats(column.slice(0, _PROBE_ROWS))
    ]


def _repeats(column: pa.Array) -> bool:
    if pa.types.is_dictionary(column.type):
        return True
    if isinstance(column, pa.ExtensionArray):
        return False
    if (pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type)) and len(column):
        data = key_bytes(column)[0]
        distinct = len(set(data.view(f"V{len(data) // len(column)}").tolist()))
    else:
        distinct = len(column.unique())
    return distinct <= 0.9 * len(column)  # as from some 20,000 equally common values, or fewer
