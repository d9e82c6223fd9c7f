"""One Parquet file with the release's types and labels, but not its record: it is no release."""

from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from microagg_dist.columns.batches import tables_of
from microagg_dist.columns.metadata import compact, writer_options
from microagg_dist.notices import Notice
from microagg_dist.parquet.writing import repetitive_columns
from microagg_dist.release.record import KEY

_ROW_GROUP_ROWS = 1 << 20


class ParquetWriter:
    """A dictionary lists its entries as the input's rows first had them, unless it is sorted."""

    def __init__(self, schema: pa.Schema, budget: int, sort_dictionaries: bool) -> None:
        metadata = {key: value for key, value in (schema.metadata or {}).items() if key != KEY}
        self._schema = schema.with_metadata(metadata)
        self._budget = budget
        self._sort = sort_dictionaries

    def write(self, file: BinaryIO, batches: Iterator[pa.RecordBatch]) -> list[Notice]:
        tables = tables_of(batches, self._budget, _ROW_GROUP_ROWS)
        table = next(tables, None)
        repetitive = [] if table is None else repetitive_columns(table.to_batches()[0])
        options = writer_options(self._schema, repetitive)
        with pq.ParquetWriter(file, self._schema, **options) as writer:
            while table is not None:
                writer.write_table(self._compacted(table), row_group_size=table.num_rows)
                del table  # or it would be held while the next is gathered
                table = next(tables, None)
        return []

    def _compacted(self, table: pa.Table) -> pa.Table:
        pairs = zip(table.columns, self._schema, strict=True)
        columns = [compact(column, field, self._sort) for column, field in pairs]
        return pa.Table.from_arrays(columns, schema=self._schema)
