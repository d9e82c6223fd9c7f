"""A store on a local or mounted disk."""

import errno
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from microagg_dist.errors import Cause
from microagg_dist.storage.store import (
    Entry,
    Level,
    MissingFileError,
    RefusedError,
    StorageError,
    Store,
    draft_beside,
    in_byte_order,
)

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# A mounted disk is a store like any other, and these are its outages.
_PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN, errno.EBUSY, errno.ENOTCONN)
# Linux caches a larger write in huge pages. A virtual machine hands free ones back to its host,
# and getting them again makes the write up to ten times as slow.
_WRITE_BYTES = 512 << 10


def cause_of(error: OSError) -> Cause:
    if isinstance(error, FileNotFoundError):
        return Cause.NOT_FOUND
    if isinstance(error, PermissionError) or error.errno == errno.EROFS:
        return Cause.ACCESS_DENIED
    if error.errno in NO_ROOM:
        return Cause.NO_ROOM
    if error.errno == errno.ENOMEM:
        return Cause.OUT_OF_MEMORY
    if isinstance(error, ConnectionError) or error.errno in (None, *_PASSING):
        return Cause.STORE_UNAVAILABLE
    return Cause.REQUEST_REFUSED


@contextmanager
def disk_errors(verb: str, path: str) -> Iterator[None]:
    """Turn an OSError into a sentence that names the file and the cause."""
    try:
        yield
    except OSError as error:
        kinds = {FileNotFoundError: MissingFileError, PermissionError: RefusedError}
        kind = kinds.get(type(error), StorageError)
        why = os.strerror(error.errno) if error.errno else type(error).__name__
        way_out = " Make room there, and run the same command again." * (error.errno in NO_ROOM)
        raise kind(f"Could not {verb} {path}: {why}.{way_out}", cause=cause_of(error)) from None


class LocalStore(Store):
    is_local = True

    def __init__(self, root: str) -> None:
        self.root = root

    @property
    def identity(self) -> str:
        return os.path.realpath(self.root).replace(os.sep, "/")

    def label(self, name: str = "") -> str:
        return self.path(name)

    def at(self, root: str) -> "LocalStore":
        return LocalStore(root)

    def stat(self, name: str) -> Entry | None:
        with disk_errors("read", self.path(name)):
            try:
                found = os.stat(self.path(name))
            except (FileNotFoundError, NotADirectoryError):
                return None
        return None if stat.S_ISDIR(found.st_mode) else _entry(name, found)

    def entries(self) -> list[Entry]:
        return in_byte_order(self._walk("", ()))

    def level(self) -> Level:
        items = self._scan("")
        with disk_errors("list", self.root):
            return Level(
                dict.fromkeys(item.name for item in items if not item.is_dir()),
                [item.name for item in items if item.is_dir()],
                frozenset(item.name for item in items if item.is_symlink()),
            )

    def _scan(self, folder: str) -> list[os.DirEntry[str]]:
        """A folder that cannot be read is an error: taken for empty, it could be replaced."""
        with disk_errors("list", self.path(folder)):
            try:
                with os.scandir(self.path(folder)) as listing:
                    return list(listing)
            except (FileNotFoundError, NotADirectoryError):
                return []

    def _walk(self, folder: str, ancestors: tuple[str, ...]) -> Iterator[Entry]:
        real = os.path.realpath(self.path(folder))
        if real in ancestors:
            raise StorageError(
                f"{self.path(folder)} is a link to a folder that contains it.",
                cause=Cause.BAD_INPUT,
            )
        for item in self._scan(folder):
            if item.is_dir():
                yield from self._walk(f"{folder}{item.name}/", (*ancestors, real))
                continue
            # A broken link is listed, so that reading it fails; a file just renamed is not.
            with disk_errors("read", item.path), suppress(FileNotFoundError):
                found = item.stat(follow_symlinks=os.path.exists(item.path))
                yield _entry(folder + item.name, found)

    def read(self, name: str) -> bytes:
        with disk_errors("read", self.path(name)), open(self.path(name), "rb") as file:
            return file.read()

    def read_into(self, name: str, offset: int, target: memoryview) -> None:
        with disk_errors("read", self.path(name)), open(self.path(name), "rb", 0) as file:
            file.seek(offset)
            while target.nbytes:
                count = file.readinto(target)
                if not count:
                    raise StorageError(
                        f"{self.path(name)} is shorter than it should be.", cause=Cause.RUN_FAILED
                    )
                target = target[count:]

    def open(self, name: str, size: int) -> BinaryIO:
        with disk_errors("read", self.path(name)):
            return open(self.path(name), "rb")

    def write(self, name: str, data: bytes | memoryview = b"") -> None:
        if not data and "/" not in name:  # a marker needs no draft that a kill could leave behind
            with disk_errors("write", self.path(name)), open(self.path(name), "wb"):
                return
        with self.writing(name) as path, open(path, "wb") as file:
            for start in range(0, len(data), _WRITE_BYTES):
                file.write(data[start : start + _WRITE_BYTES])

    @contextmanager
    def writing(self, name: str) -> Iterator[str]:
        final = self.path(name)
        draft = draft_beside(final)
        with disk_errors("write", final):
            # The root is never made here: a task that outlives its run must not bring it back.
            folder = self.root
            for level in name.split("/")[:-1]:
                folder = os.path.join(folder, level)
                with suppress(FileExistsError):
                    os.mkdir(folder)
            try:
                yield draft
                os.replace(draft, final)
            except BaseException:
                with suppress(OSError):
                    os.remove(draft)
                raise

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with disk_errors("delete", self.path(name)), suppress(FileNotFoundError):
                os.remove(self.path(name))

    def create(self) -> None:
        with disk_errors("create", self.root):
            os.makedirs(self.root, mode=0o700, exist_ok=True)

    def clear(self) -> None:
        with disk_errors("delete", self.root):
            try:
                found = os.lstat(self.root)
            except (FileNotFoundError, NotADirectoryError):
                return
            (shutil.rmtree if stat.S_ISDIR(found.st_mode) else os.remove)(self.root)


def _entry(name: str, found: os.stat_result) -> Entry:
    return Entry(name, found.st_size, str(found.st_mtime_ns), found.st_mtime)


def remove_if_empty(folder: str) -> None:
    with disk_errors("delete", folder):
        try:
            os.rmdir(folder)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ENOTEMPTY, errno.EEXIST):
                raise


def start_flushing(path: str) -> None:
    """Have the system begin to write the file out, so that `flush_to_disk` waits less."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def flush_to_disk(path: str) -> None:
    """Wait until a file, or a folder's list of names, would survive a power cut."""
    if os.name == "nt" and os.path.isdir(path):
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot
            raise
    finally:
        os.close(descriptor)
