"""Opens one Parquet file of a store, and turns its faults into sentences without data."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import pyarrow as pa
from pyarrow.parquet import ParquetReader, ParquetSchema

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.parquet.byte_ranges import LEAST_BUFFER_BYTES, RangeFile
from microagg_dist.parquet.stored_schema import StoredSchema
from microagg_dist.parquet.thrift import ThriftError
from microagg_dist.storage.store import SizedFile, Store

MAX_FOOTER_BYTES = 512 << 20
_SIGNATURE_BYTES = 28  # what follows a readable footer when the columns are encrypted


class ParquetFile:
    """An open file whose footer has been read."""

    def __init__(self, label: str, ranges: RangeFile, is_local: bool, int96_unit: str) -> None:
        self.label = label
        self.ranges = ranges
        self.size = ranges.size
        self.is_local = is_local
        self._int96_unit = int96_unit
        self.metadata: Any = None
        footer_bytes = self._footer_bytes()
        self.footer = ranges.hold_tail(footer_bytes + 8)[:-8]
        reader = self.reader()
        self.metadata = reader.metadata
        self.schema = reader.schema_arrow
        if footer_bytes - self.metadata.serialized_size == _SIGNATURE_BYTES:
            raise self._encrypted()
        self.leaves: dict[str, list[int]] = {}  # the Parquet columns of each top-level column
        for leaf, path in enumerate(reader.column_paths):
            self.leaves.setdefault(path[0], []).append(leaf)

    @cached_property
    def leaf_schemas(self) -> list[Any]:
        # `metadata.schema` makes a cycle, which keeps the whole footer until the collector runs.
        schema = ParquetSchema(self.metadata)
        return [schema.column(leaf) for leaf in range(self.metadata.num_columns)]

    @property
    def stored_schema(self) -> StoredSchema:
        is_stated = b"ARROW:schema" in (self.metadata.metadata or {})
        return StoredSchema.of(self.footer, self.schema, is_stated)

    def reader(self, buffer_bytes: int = 0, **options: Any) -> Any:
        """A reader that holds one page of each column, not whole column chunks."""
        reader = ParquetReader()
        whole = self.ranges.whole  # Arrow reads that without the GIL
        reader.open(
            pa.PythonFile(self.ranges, mode="r") if whole is None else pa.BufferReader(whole),
            metadata=self.metadata,
            buffer_size=max(buffer_bytes, LEAST_BUFFER_BYTES) if whole is None else 0,
            pre_buffer=False,
            page_checksum_verification=True,
            arrow_extensions_enabled=True,
            **({"coerce_int96_timestamp_unit": self._int96_unit} | options),
        )
        return reader

    def check_chunks(self) -> None:
        """Raise InputError if the footer's account of a column chunk is damaged.

        Asking pyarrow for such a chunk's metadata aborts the process. Starting to read it gives
        an exception instead, so each row group is started on a file that has no bytes to give.
        """
        stub = _Unreadable(self.size)
        reader = ParquetReader()
        source = pa.PythonFile(stub, mode="r")
        reader.open(source, metadata=self.metadata, buffer_size=1, pre_buffer=False)
        for group in range(self.metadata.num_row_groups):
            if self.metadata.row_group(group).num_rows > 0:
                stub.was_read = False
                with suppress(pa.ArrowException, OSError):
                    next(reader.iter_batches(1, [group], use_threads=False), None)
                if not stub.was_read:
                    raise corrupt(self.label)

    def _footer_bytes(self) -> int:
        if not self.size:
            raise InputError(f"{self.label} is empty (0 bytes). Write it again, or remove it.")
        tail = bytes(self.ranges.read_at(self.size - 8, 8)) if self.size >= 12 else b""
        if tail.endswith(b"PARE"):
            raise self._encrypted()
        length = int.from_bytes(tail[:4], "little")
        if not tail.endswith(b"PAR1") or length > self.size - 12:
            raise InputError(
                f"{self.label} is cut short, or is not Parquet. Copy or write it again; if it is "
                "text, give --format csv."
            )
        if length > MAX_FOOTER_BYTES:
            raise InputError(
                f"The footer of {self.label} is over the limit of {MAX_FOOTER_BYTES >> 20} MiB. "
                "Write it again with larger row groups, or as several files."
            )
        return length

    def _encrypted(self) -> InputError:
        return InputError(f"{self.label} is encrypted. Name a decrypted copy.")


class _Unreadable(SizedFile):
    was_read = False

    def read(self, size: int = -1, /) -> bytes:
        self.was_read = True
        return b""


@contextmanager
def open_parquet(
    store: Store, name: str, size: int, int96_unit: str = "ns", whole_below: int = 0
) -> Iterator[ParquetFile]:
    """Open the file. What Arrow raises inside the block leaves it as an InputError.

    A file of at most `whole_below` bytes is fetched at once.
    """
    label = store.label(name)
    ranges = RangeFile(store, name, size, size <= whole_below)
    try:
        with ranges:
            yield ParquetFile(label, ranges, store.is_local, int96_unit)
    except (MicroaggError, MemoryError):
        raise
    except (pa.ArrowException, OSError, UnicodeError, ThriftError) as error:
        failure = ranges.failure or _explain(error, label)
        try:
            raise failure from None
        finally:
            failure.__context__ = None  # Arrow's message can quote a value, and would be pickled


def _explain(error: Exception, label: str) -> InputError:
    if "too deeply nested" in str(error):
        return InputError(
            f"{label} has a column that is nested too deeply: pyarrow reads 100 levels. Write the "
            "file again without that column, or with it as JSON text."
        )
    if "more than 64 bits" in str(error):
        return InputError(
            f"{label} has a column of 128-bit integers, such as Polars' Int128, which pyarrow "
            "cannot read. Write the file again with that column as Decimal(38, 0) or as text."
        )
    if isinstance(error, pa.ArrowNotImplementedError):
        return InputError(f"{label} uses a Parquet feature that pyarrow cannot read. Rewrite it.")
    return corrupt(label)


def corrupt(label: str) -> InputError:
    return InputError(f"{label} is corrupt and cannot be read. Copy or write it again.")
