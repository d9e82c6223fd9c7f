"""Opens one Parquet file of a store, and turns its faults into sentences without data."""

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import pyarrow as pa
from pyarrow._parquet import ParquetReader  # pyarrow.parquet would load every cloud file system

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.storage.local import disk_errors
from microagg_dist.storage.store import Store

MAX_FOOTER_BYTES = 512 << 20
_TAIL_BYTES = 256 << 10
_SIGNATURE_BYTES = 28  # what follows a readable footer when the columns are encrypted
_GAP_BYTES = 1 << 20  # fetching this much in vain is cheaper than another request

Span = tuple[int, int]


class ParquetFile:
    """An open file whose footer has been read."""

    def __init__(self, store: Store, name: str, size: int, int96_unit: str, handle: Any) -> None:
        self.label, self.size, self.is_local = store.label(name), size, store.is_local
        self._int96_unit = int96_unit
        self._remote = None if store.is_local else handle
        self.handle = handle if store.is_local else pa.PythonFile(handle, mode="r")
        self.metadata: Any = None
        footer_bytes = self._footer_bytes()
        reader = self.reader()
        self.metadata, self.schema = reader.metadata, reader.schema_arrow
        if footer_bytes - self.metadata.serialized_size == _SIGNATURE_BYTES:
            raise self._encrypted()
        self.leaves: dict[str, list[int]] = {}  # the Parquet columns of each top-level column
        for leaf, path in enumerate(reader.column_paths):
            self.leaves.setdefault(path[0], []).append(leaf)

    @cached_property
    def leaf_schemas(self) -> list[Any]:
        schema = self.metadata.schema
        return [schema.column(leaf) for leaf in range(self.metadata.num_columns)]

    def reader(self, buffer_bytes: int = 64 << 10, **options: Any) -> Any:
        """A reader that holds one page of each column, not whole column chunks."""
        reader = ParquetReader()
        reader.open(
            self.handle,
            metadata=self.metadata,
            buffer_size=buffer_bytes,
            pre_buffer=False,
            page_checksum_verification=True,
            arrow_extensions_enabled=True,
            **({"coerce_int96_timestamp_unit": self._int96_unit} | options),
        )
        return reader

    def prefetch(self, spans: Iterable[Span], room: int) -> bool:
        """On an object store, fetch these spans in few requests; False unless they fit `room`."""
        return self._remote is not None and bool(self._remote.hold(sorted(spans), room))

    def _footer_bytes(self) -> int:
        if not self.size:
            raise InputError(f"{self.label} is empty (0 bytes). Write it again, or remove it.")
        tail = self.handle.read_at(8, self.size - 8) if self.size >= 12 else b""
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


@contextmanager
def open_parquet(
    store: Store, name: str, size: int, int96_unit: str = "ns", whole_below: int = 0
) -> Iterator[ParquetFile]:
    """Open the file. What Arrow raises inside the block leaves it as an InputError.

    A remote file of at most `whole_below` bytes is fetched in one request.
    """
    label = store.label(name)
    if store.is_local:
        with disk_errors("read", label):
            handle = pa.OSFile(os.fsencode(store.path(name)))
    else:
        handle = _RemoteFile(store, name, size, size if size <= whole_below else _TAIL_BYTES)
    try:
        with handle:
            yield ParquetFile(store, name, size, int96_unit, handle)
        return
    except (MicroaggError, MemoryError):
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno:
            with disk_errors("read", label):
                raise
        unsupported = isinstance(error, pa.ArrowNotImplementedError)
    # Outside the handler: Arrow's message can quote a value, and must not even be attached.
    if not store.is_local and handle.failure:
        raise handle.failure
    if unsupported:
        raise InputError(f"{label} uses a Parquet feature that pyarrow cannot read. Rewrite it.")
    raise corrupt(label)


def corrupt(label: str) -> InputError:
    return InputError(f"{label} is corrupt and cannot be read. Copy or write it again.")


def _merge(spans: Sequence[Span], room: int) -> list[Span]:
    spare = room - sum(stop - start for start, stop in spans)
    if spare < 0:
        return []
    merged: list[Span] = []
    for start, stop in spans:
        if merged and (gap := start - merged[-1][1]) <= min(_GAP_BYTES, spare):
            spare -= max(gap, 0)
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        else:
            merged.append((start, stop))
    return merged


class _RemoteFile(io.RawIOBase):
    """Answers reads from the spans that it holds, and asks the store for the rest."""

    def __init__(self, store: Store, name: str, size: int, tail_bytes: int) -> None:
        self._store, self._name, self._size, self._position = store, name, size, 0
        self.failure: MicroaggError | None = None  # Arrow may report it as one of its own
        self._held: list[tuple[int, memoryview]] = []
        self._tail = self._fetch((max(size - tail_bytes, 0), size))

    def hold(self, spans: Sequence[Span], room: int) -> bool:
        if all(self._find(*span) is not None for span in spans):
            return True
        self._held = []
        self._held = self._store.each(self._fetch, _merge(spans, room))
        return bool(self._held)

    def _find(self, start: int, stop: int) -> memoryview | None:
        for offset, data in (self._tail, *self._held):
            if offset <= start and stop <= offset + len(data):
                return data[start - offset : stop - offset]
        return None

    def _fetch(self, span: Span) -> tuple[int, memoryview]:
        data = memoryview(bytearray(max(min(span[1], self._size) - span[0], 0)))
        try:
            self._store.read_into(self._name, span[0], data)
        except MicroaggError as error:
            self.failure = error
            raise
        return span[0], data

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1, /) -> Any:
        start = self._position
        stop = self._size if size < 0 else min(start + size, self._size)
        self._position = max(start, stop)
        found = self._find(start, stop)
        return self._fetch((start, stop))[1] if found is None else found
