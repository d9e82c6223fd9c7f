"""Writes the Parquet files of a release, each with its record and its checksum."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyarrow as pa

from microagg_dist.columns.batches import tables_of
from microagg_dist.errors import RunError
from microagg_dist.parquet.writing import Encoder
from microagg_dist.release.record import KEY, Footer, encode_footer
from microagg_dist.storage.checksums import ChecksummedFile, GrowingFile, Written
from microagg_dist.storage.local import disk_errors, flush_to_disk, start_flushing
from microagg_dist.storage.store import Store

_ROW_GROUP_ROWS = 1 << 20


class PartWriter:
    """Writes the files of one input partition, each whole or not at all."""

    def __init__(self, store: Store, schema: pa.Schema, compression: str, budget: int) -> None:
        self._store = store
        self._schema = schema
        self._budget = budget
        self._encoder = Encoder(schema, compression)
        self.written: list[Written] = []

    def schema_with(self, footer: Footer) -> pa.Schema:
        metadata = (self._schema.metadata or {}) | {KEY: encode_footer(footer)}
        return self._schema.with_metadata(metadata)

    def write(
        self,
        name: str,
        batches: Iterator[pa.RecordBatch],
        footer: Footer,
        amend: Callable[[str], None] | None = None,
    ) -> None:
        """Encode every column. `amend(path)` may then rewrite the file's footer."""
        with self._store.writing(name) as path:
            file = GrowingFile(name, path)

            def tables() -> Iterator[pa.Table]:
                rows = 0
                for table in tables_of(batches, self._budget, _ROW_GROUP_ROWS):
                    rows += table.num_rows
                    yield table
                    del table
                    if self._store.is_local and rows < footer.part_rows:
                        file.catch_up()  # first, for flushing drops the file from the page cache
                        start_flushing(path)

            with pa.OSFile(path, "wb") as sink:
                rows = self._encoder.write(sink, tables(), self.schema_with(footer))
            if rows != footer.part_rows:
                raise RunError(f"{name} would have {rows} rows instead of {footer.part_rows}.")
            if amend:
                amend(path)
            self._finish(path, file.catch_up())

    @contextmanager
    def writing(self, name: str) -> Iterator[ChecksummedFile]:
        """A file whose bytes the caller puts together."""
        with self._store.writing(name) as path:
            with open(path, "wb") as opened:
                file = ChecksummedFile(name, opened, flush=self._store.is_local)
                yield file
                written = file.finish()
            self._finish(path, written)

    def _finish(self, path: str, written: Written) -> None:
        self.written.append(written)
        if self._store.is_local:
            start_flushing(path)

    def flush(self) -> None:
        """Wait until all the files would survive a power cut."""
        for name, _, _ in self.written if self._store.is_local else ():
            with disk_errors("write", self._store.path(name)):
                flush_to_disk(self._store.path(name))
