"""How a resumed run tells that a file is still as it was written.

The checksum is XXH3, which depends on the order of the bytes and is about as fast as memory.
Sizes and modification times would not do: a damaged disk block changes neither.
"""

from typing import BinaryIO, NamedTuple

import xxhash

from microagg_dist.storage.local import start_flushing
from microagg_dist.storage.store import BLOCK_BYTES, Store

_CACHED_BYTES = 256 << 10  # few enough to stay in the processor's cache


class Written(NamedTuple):
    name: str
    size: int
    checksum: int


class GrowingFile:
    """Follows a local file that is only appended to, reading new bytes from the page cache."""

    def __init__(self, name: str, path: str) -> None:
        self._name = name
        self._path = path
        self._size = 0
        self._hash = xxhash.xxh3_64()

    def catch_up(self) -> Written:
        with open(self._path, "rb", 0) as file:
            file.seek(self._size)
            while block := file.read(_CACHED_BYTES):
                self._hash.update(block)
            self._size = file.tell()
        return Written(self._name, self._size, self._hash.intdigest())


def as_found(store: Store, name: str) -> Written | None:
    """The file as it is now, read in full; None if it is missing."""
    entry = store.stat(name)
    if entry is None:
        return None
    checksum = xxhash.xxh3_64()
    buffer = memoryview(bytearray(min(entry.size, BLOCK_BYTES // 2)))
    for start in range(0, entry.size, len(buffer) or 1):
        block = buffer[: entry.size - start]
        store.read_into(name, start, block)
        checksum.update(block)
    return Written(name, entry.size, checksum.intdigest())


class ChecksummedFile:
    """A local file that is checksummed as it is written, while its bytes are still in the cache."""

    def __init__(self, name: str, file: BinaryIO, flush: bool = False) -> None:
        """With `flush`, the system is told now and then to start writing it to disk."""
        self._flush = flush
        self._unflushed = 0
        self._name = name
        self._file = file
        self._hash = xxhash.xxh3_64()
        self._buffer = memoryview(bytearray(2 * _CACHED_BYTES))
        self._held = 0
        self.size = 0

    def write(self, data: bytes | bytearray | memoryview) -> None:
        rest = memoryview(data)
        self.size += len(rest)
        while len(rest) >= (room := len(self._buffer) - self._held):
            if self._held:
                self._buffer[self._held :] = rest[:room]
            self._send(self._buffer if self._held else rest[:room])
            rest = rest[room:]
        self._buffer[self._held : self._held + len(rest)] = rest
        self._held += len(rest)

    def finish(self) -> Written:
        self._send(self._buffer[: self._held])
        self._file.flush()
        return Written(self._name, self.size, self._hash.intdigest())

    def _send(self, block: memoryview) -> None:
        self._hash.update(block)
        self._file.write(block)
        self._held = 0
        self._unflushed += len(block)
        if self._flush and self._unflushed >= BLOCK_BYTES:
            start_flushing(self._file.name)
            self._unflushed = 0
