"""The work folder, as a task sees it: arrays in files, and a checkpoint for each finished task."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, Protocol

import msgspec
import numpy as np
import xxhash
from numpy.typing import DTypeLike, NDArray

from microagg_dist.storage.checksums import GrowingFile, Written
from microagg_dist.storage.store import MissingFileError, Store

WORK_FORMAT = 2


class Checkpoint(NamedTuple):
    """A task has finished if it has one, and its files are as this says."""

    result: bytes
    files: list[Written]


class Shard(NamedTuple):
    """Some rows of an array in a file."""

    name: str
    start: int
    rows: int


class Arrays(Protocol):
    """Where the engine's tasks leave arrays for each other: a `Scratch`, or memory."""

    def put(self, name: str, array: NDArray[Any]) -> None: ...

    def appending(self, name: str) -> AbstractContextManager[Callable[[NDArray[Any]], None]]: ...

    def load(self, name: str, dtype: DTypeLike) -> NDArray[Any]: ...

    def gather(self, shards: Sequence[Shard], dtype: DTypeLike, *shape: int) -> NDArray[Any]: ...


class Scratch:
    """One task's access to the work folder.

    Flushing scratch to disk would be slow. After a power cut, the checksums tell what was lost.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.written: list[Written] = []
        self.flushes: list[Callable[[], None]] = []  # the task has finished only after these

    def put(self, name: str, array: NDArray[Any]) -> None:
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        self.store.write(name, data.data)
        self.written.append(Written(name, len(data), xxhash.xxh3_64_intdigest(data.data)))

    @contextmanager
    def writing(self, name: str) -> Iterator[str]:
        """A local path to write to, which becomes the file `name`."""
        with self.store.writing(name) as path:
            yield path
            written = GrowingFile(name, path).catch_up()
        self.written.append(written)

    @contextmanager
    def appending(self, name: str) -> Iterator[Callable[[NDArray[Any]], None]]:
        """As `put`, for an array that comes in pieces and is never held whole."""
        checksum = xxhash.xxh3_64()
        with self.store.writing(name) as path, open(path, "wb") as file:

            def append(array: NDArray[Any]) -> None:
                data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
                checksum.update(data)
                file.write(data)

            yield append
            size = file.tell()
        self.written.append(Written(name, size, checksum.intdigest()))

    def load(self, name: str, dtype: DTypeLike) -> NDArray[Any]:
        """A whole, small array."""
        return np.frombuffer(self.store.read(name), dtype).copy()

    def gather(self, shards: Sequence[Shard], dtype: DTypeLike, *shape: int) -> NDArray[Any]:
        """The shards, one after another. `shape` is that of one row."""
        shards = [shard for shard in shards if shard.rows]
        ends = np.cumsum([0, *(shard.rows for shard in shards)]).tolist()
        rows = np.empty((ends[-1], *shape), dtype)
        data = rows.reshape(-1).view(np.uint8).data
        row_bytes = rows[:1].nbytes

        def fetch(index: int) -> None:
            target = data[ends[index] * row_bytes : ends[index + 1] * row_bytes]
            self.store.read_into(shards[index].name, shards[index].start * row_bytes, target)

        self.store.each(fetch, range(len(shards)))
        return rows

    def save_checkpoint(self, name: str, result: bytes) -> None:
        body = msgspec.msgpack.encode(Checkpoint(result, self.written))
        self.store.write(name, _checksum(name, body) + body)

    def checkpoint(self, name: str) -> Checkpoint | None:
        """None if it is missing or damaged."""
        try:
            data = self.store.read(name)
        except MissingFileError:
            return None
        whole = data[:8] == _checksum(name, data[8:])
        return msgspec.msgpack.decode(data[8:], type=Checkpoint) if whole else None


def _checksum(name: str, body: bytes) -> bytes:
    """It covers the name, so that one task's checkpoint cannot pass for another's."""
    return xxhash.xxh3_64_digest(name.encode() + body)
