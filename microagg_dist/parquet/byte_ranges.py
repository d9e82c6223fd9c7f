"""The file object through which Arrow reads Parquet: few requests, and buffers that stay small.

This is the one place that relies on how Arrow buffers its reads (see `RangeFile._is_peek`).
Without that, a long row group with small pages takes three times the memory and nearly twice the
time. The fallback is to answer every read in full, which is what happens if Arrow stops peeking
in this way: the rows are the same, and only the memory and the time change.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any

from microagg_dist.errors import MicroaggError
from microagg_dist.storage.local import disk_errors
from microagg_dist.storage.store import BLOCK_BYTES, SizedFile, Store

Span = tuple[int, int]

LEAST_BUFFER_BYTES = 64 << 10  # well above a peek, which is what tells the two apart
_PEEK_BYTES = 16 << 10
_TAIL_BYTES = 256 << 10
_GAP_BYTES = 1 << 20  # fetching this much in vain is cheaper than another request
_LOCAL_ROOM = 512 << 10  # stays in the processor's cache
_WHOLE_BYTES = 4 << 20


class RangeFile(SizedFile):
    """Answers reads from the spans that it holds, and asks the store for the rest."""

    def __init__(self, store: Store, name: str, size: int, whole: bool) -> None:
        super().__init__(size)
        self.failure: MicroaggError | None = None  # Arrow may report it as one of its own
        self._store = store
        self._name = name
        self._chunks: list[Span] = []
        self._held: list[tuple[int, memoryview]] = []
        self._tail: list[tuple[int, memoryview]] = []
        self._disk: Any = None
        if store.is_local and not whole:
            self._disk = store.open(name, size)
        else:
            self._tail = [self._fetch((0 if whole else max(size - _TAIL_BYTES, 0), size))]

    @property
    def whole(self) -> memoryview | None:
        """All the file's bytes, if they are held."""
        return self._find(0, self.size)

    def close(self) -> None:
        if self._disk is not None:
            self._disk.close()
        self._held = self._tail = []
        super().close()

    def hold_tail(self, count: int) -> memoryview:
        """The file's last bytes, which are kept from now on."""
        if self._find(self.size - count, self.size) is None:
            self._tail = [self._fetch((self.size - count, self.size))]
        return self.read_at(self.size - count, count)

    def expect(self, chunks: Iterable[Span], room: int) -> bool:
        """Name the column chunks that Arrow reads next, and say whether they are in memory.

        From an object store they are fetched now, if they fit in `room`.
        """
        self._chunks = sorted(chunks)
        if self._disk is not None:
            return False
        if all(self._find(*span) is not None for span in self._chunks):
            return True
        self._held = []
        self._held = self._store.each(self._fetch, _merge(self._chunks, room))
        return bool(self._held)

    def read_at(self, start: int, count: int) -> memoryview:
        stop = min(start + count, self.size)
        found = self._find(start, stop)
        return self._fetch((start, stop))[1] if found is None else found

    def read(self, size: int = -1, /) -> Any:
        count = self.size if size < 0 else size
        data = self.read_at(self.position, min(count, 1) if self._is_peek(count) else count)
        self.position += len(data)
        return data

    def _is_peek(self, count: int) -> bool:
        """Whether Arrow is only topping up its buffer to look for a page header.

        It rewinds a buffer only once that is empty, and tops it up to 16 KiB before each page.
        So with smaller pages the buffer grows to the whole chunk, by one read per page. A short
        answer, which Arrow allows here, lets the buffer run empty.
        """
        index = bisect_right(self._chunks, (self.position,)) - 1
        return (
            count <= _PEEK_BYTES and index >= 0 and self.position + count < self._chunks[index][1]
        )

    def _find(self, start: int, stop: int) -> memoryview | None:
        for offset, data in (*self._tail, *self._held):
            if offset <= start and stop <= offset + len(data):
                return data[start - offset : stop - offset]
        return None

    def _fetch(self, span: Span) -> tuple[int, memoryview]:
        start = span[0]
        count = max(span[1] - span[0], 0)
        try:
            if self._disk is not None:
                with disk_errors("read", self._store.label(self._name)):
                    self._disk.seek(start)
                    return start, memoryview(self._disk.read(count))
            data = memoryview(bytearray(count))
            self._store.read_into(self._name, start, data)
        except MicroaggError as error:
            self.failure = error
            raise
        return start, data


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


class ReadAhead:
    """Reads a file mostly from front to back, through one buffer that it fills again and again.

    What `read_at` returns is valid until the next call.
    """

    def __init__(self, store: Store, name: str, size: int, budget: int) -> None:
        self._store = store
        self._name = name
        self.size = size
        self.room = min(_LOCAL_ROOM if store.is_local else BLOCK_BYTES, budget)
        self._buffer = self._held = memoryview(bytearray())
        self._start = 0
        self._runs: list[Span] = []

    def footer(self) -> bytes:
        """That of a Parquet file; nothing if it has none. A small file is fetched whole."""
        count = self.size if self.size <= min(self.room, _WHOLE_BYTES) else _TAIL_BYTES
        count = min(count, self.size)
        tail = bytes(self.read_at(self.size - count, count)[-8:])
        length = int.from_bytes(tail[:4], "little")
        if tail[4:] != b"PAR1" or length > self.size - 12:
            return b""
        return bytes(self.read_at(self.size - 8 - length, length))

    def expect(self, spans: Iterable[Span]) -> None:
        """Name the spans that will be read. Reading ahead goes no further than these."""
        gap = LEAST_BUFFER_BYTES if self._store.is_local else _GAP_BYTES
        self._runs = []
        for start, stop in sorted(spans):
            if self._runs and start - self._runs[-1][1] <= gap:
                start, before = self._runs.pop()
                stop = max(stop, before)
            self._runs.append((start, stop))

    def read_at(self, start: int, count: int) -> memoryview:
        skip = start - self._start
        if skip >= 0 and skip + count <= len(self._held):
            return self._held[skip : skip + count]
        run = bisect_right(self._runs, (start + 1,)) - 1
        ahead = min(self._runs[run][1] - start, self.room) if run >= 0 else 0
        length = max(count, ahead)
        kept = self._held[skip:] if skip >= 0 else self._held[:0]
        if len(self._buffer) < length:
            self._buffer = memoryview(bytearray(length))
        self._buffer[: len(kept)] = kept
        self._store.read_into(self._name, start + len(kept), self._buffer[len(kept) : length])
        self._start = start
        self._held = self._buffer[:length]
        return self._held[:count]
