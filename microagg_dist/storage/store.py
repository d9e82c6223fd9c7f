"""A place that holds files: the few operations that the job needs, with firm guarantees.

Names are relative to the store's root, with forward slashes, and are never patterns. The
name "" is the root itself. A file appears whole or not at all. Failures are `StorageError`s
whose text holds no secret. A listing is complete or it fails.
"""

import io
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, BinaryIO, NamedTuple, TypeVar

from microagg_dist.errors import Cause, RunError

BLOCK_BYTES = 16 << 20
SMALL_FILE_BYTES = 4 << 20  # on a remote store, such a file costs more waiting than transfer
AT_ONCE = 32  # requests about small files
UNFINISHED = ".unfinished"

Item = TypeVar("Item")
Result = TypeVar("Result")


class StorageError(RunError):
    """A store refused or failed an operation."""

    cause = Cause.STORE_UNAVAILABLE


class MissingFileError(StorageError):
    """The file, or its bucket, does not exist."""

    cause = Cause.NOT_FOUND


class RefusedError(StorageError):
    """The store answered no, as for want of a right. Asking again would not help."""

    cause = Cause.REQUEST_REFUSED


class Entry(NamedTuple):
    name: str
    size: int
    version: str  # ETag or modification time, which changes with the content; "" if there is none
    modified: float  # seconds since the epoch by the store's clock; 0 if it does not say


class Level(NamedTuple):
    """What lies directly in one folder."""

    files: dict[str, Entry | None]  # None where the listing does not give the details
    folders: list[str]
    links: frozenset[str] = frozenset()


class Store(ABC):
    """Stores pickle, so that tasks can carry them. Their repr holds no secret."""

    root: str  # an absolute path without symlinks, or the path within the file system
    is_local = False
    is_flat = False  # an object store: it has no real folders, and lists a whole tree at once

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def path(self, name: str) -> str:
        return f"{self.root.rstrip('/')}/{name}" if name else self.root

    def contains(self, other: "Store") -> bool:
        """Whether `other` is this place or lies inside it."""
        return f"{other.identity}/".startswith(f"{self.identity.rstrip('/')}/")

    @property
    @abstractmethod
    def identity(self) -> str:
        """The same text for every spelling of this place; holds no secret."""

    @abstractmethod
    def label(self, name: str = "") -> str:
        """How a message names the file."""

    @abstractmethod
    def at(self, root: str) -> "Store":
        """Another root on the same file system, with the same credentials."""

    def child(self, name: str) -> "Store":
        return self.at(self.path(name))

    @abstractmethod
    def stat(self, name: str) -> Entry | None:
        """The file of this name; None for a folder or for nothing."""

    @abstractmethod
    def entries(self) -> list[Entry]:
        """Every file below the root, never from a cache, in the byte order of the names."""

    @abstractmethod
    def level(self) -> Level:
        """What lies directly below the root; nothing if that is not a folder."""

    @abstractmethod
    def read(self, name: str) -> bytes:
        """A whole, small file."""

    @abstractmethod
    def read_into(self, name: str, offset: int, target: memoryview) -> None:
        """Fill `target` with the bytes from `offset` on; a short file is an error."""

    def expect(self, files: Iterable[tuple[str, int]]) -> None:  # noqa: B027
        """Say which files, of which sizes, this task will read in turn; see `overlap.py`."""

    def keep(self, files: Sequence[Entry]) -> None:  # noqa: B027
        """If these files are small even together, this process may read them once and for all."""

    def open(self, name: str, size: int) -> BinaryIO:
        """A seekable reader that does not read ahead on an object store."""
        return RangeReader(self, name, size)  # type: ignore[return-value]

    @abstractmethod
    def write(self, name: str, data: bytes | memoryview = b"") -> None:
        """Write a whole file. On disk, the root must exist already."""

    @abstractmethod
    def writing(self, name: str) -> AbstractContextManager[str]:
        """A local path to write to; it becomes `name` only if the block ends without error."""

    def copy_from(self, source: "Store", name: str, size: int) -> None:
        """Copy the file of this name here."""
        with (
            source.open(name, size) as original,
            self.writing(name) as path,
            open(path, "wb") as copy,
        ):
            shutil.copyfileobj(original, copy, BLOCK_BYTES)

    def copies_on_server(self, source: "Store") -> bool:
        """Whether `copy_from` moves no bytes through this process."""
        return False

    def guarded(self, check: Callable[[], None]) -> "Store":
        """The same place. Where changes can be held up, `check` may stop each attempt at one."""
        return self

    def without_retries(self) -> "Store":
        return self

    @abstractmethod
    def remove(self, names: Iterable[str]) -> None:
        """Delete these files; one that is gone already is no error."""

    def create(self) -> None:  # noqa: B027
        """Make the root, private to its owner, where the store has such folders."""

    @abstractmethod
    def clear(self) -> None:
        """Delete the root and all below it."""

    def sweep_up(self) -> None:  # noqa: B027
        """Delete what no listing shows: unfinished uploads, and empty folders. Only warns."""

    def each(
        self, action: Callable[[Item], Result], items: Sequence[Item], small: bool = False
    ) -> list[Result]:
        """Apply `action` to the items; several at once where requests are slow to answer.

        More run at once if each holds no more than a `small` file.
        """
        return [action(item) for item in items]

    def each_file(self, action: Callable[[Entry], Result], files: Sequence[Entry]) -> list[Result]:
        small = all(entry.size <= SMALL_FILE_BYTES // 4 for entry in files)
        return self.each(action, files, small)

    def together(self, *requests: Callable[[], Any]) -> list[Any]:
        """The answers to requests of which none depends on another."""
        return self.each(lambda request: request(), requests)


def is_local(location: str) -> bool:
    return "://" not in location or location.startswith(("file://", "local://"))


def split_path(path: str) -> tuple[str, str]:
    """The parent's path and the last name."""
    parent, _, name = path.replace(os.sep, "/").rpartition("/")
    return parent or ("/" if path.startswith("/") else ""), name


def draft_beside(path: str) -> str:
    """A hidden name under which a file is written, before a rename makes it appear whole."""
    return f"{split_path(path)[0]}/.{uuid.uuid4().hex}{UNFINISHED}"


def is_draft(name: str) -> bool:
    return re.fullmatch(rf"\.[0-9a-f]{{32}}\{UNFINISHED}", split_path(name)[1]) is not None


def in_byte_order(entries: Iterable[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: os.fsencode(entry.name))


class SizedFile(io.RawIOBase):
    """A read-only file of known size."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.position = 0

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
        self._store = store
        self._name = name

    def readall(self) -> bytes:
        return self.read(max(self.size - self.position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")[: max(self.size - self.position, 0)]
        self._store.read_into(self._name, self.position, target)
        self.position += target.nbytes
        return target.nbytes
