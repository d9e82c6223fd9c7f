"""One Parquet file with the release's types and labels, but not its record: it is no release."""

import itertools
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
    def __init__(self, schema: pa.Schema, budget: int) -> None:
        metadata = {key: value for key, value in (schema.metadata or {}).items() if key != KEY}
        self._schema, self._budget = schema.with_metadata(metadata), budget

    def write(self, file: BinaryIO, batches: Iterator[pa.RecordBatch]) -> list[Notice]:
        tables = tables_of(batches, self._budget, _ROW_GROUP_ROWS)
        first = list(itertools.islice(tables, 1))
        repetitive = repetitive_columns(first[0].to_batches()[0]) if first else []
        options = writer_options(self._schema, repetitive)
        with pq.ParquetWriter(file, self._schema, **options) as writer:
            while (table := first.pop() if first else next(tables, None)) is not None:
                columns = list(map(compact, table.columns, self._schema))
                table = pa.Table.from_arrays(columns, schema=self._schema)
                writer.write_table(table, row_group_size=table.num_rows)
                del table, columns
        return []
