"""Reads a remote file without reading ahead."""

import io
import os
from typing import Any

from microagg_dist.storage.stores.store import Store


class RangeReader(io.RawIOBase):
    """A file whose every read is one retried request for just those bytes."""

    def __init__(self, store: Store, name: str, size: int) -> None:
        self._store, self._name, self._size, self._position = store, name, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")[: max(self._size - self._position, 0)]
        self._store.read_into(self._name, self._position, target)
        self._position += target.nbytes
        return target.nbytes
