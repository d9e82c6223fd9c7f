"""Reads a remote file without reading ahead."""

import io
import os
from typing import Any

from microagg_dist.storage.stores.store import Store


class SizedFile(io.RawIOBase):
    """A read-only file of known size."""

    def __init__(self, size: int) -> None:
        self.size, self.position = size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position


class RangeReader(SizedFile):
    """A file whose every read is one retried request for just those bytes."""

    def __init__(self, store: Store, name: str, size: int) -> None:
        super().__init__(size)
        self._store, self._name = store, name

    def readall(self) -> bytes:
        return self.read(max(self.size - self.position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")[: max(self.size - self.position, 0)]
        self._store.read_into(self._name, self.position, target)
        self.position += target.nbytes
        return target.nbytes
