"""A store on any fsspec file system, with retries and without secrets in its errors."""

import copy
import datetime
import errno
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import fsspec
import tenacity

from microagg_dist.errors import InputError
from microagg_dist.storage.stores.local import disk_errors
from microagg_dist.storage.stores.secrets import public_url, scrub
from microagg_dist.storage.stores.store import (
    Entry,
    Item,
    MissingFileError,
    Result,
    StorageError,
    Store,
    in_byte_order,
)

ATTEMPTS = 5
FIRST_WAIT_SECONDS = 0.25
_CONCURRENT_REQUESTS = 8
_BLOCK_BYTES = 16 << 20
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"} | dict.fromkeys(
    ("az", "abfs", "abfss"), "azure"
)
# Left to their defaults, these clients hold hundreds of megabytes of an upload at once.
_UPLOAD_OPTIONS: dict[str, dict[str, int]] = {
    "s3": {"chunksize": _BLOCK_BYTES, "max_concurrency": 1},
    "gcs": {"chunksize": _BLOCK_BYTES},
    "azure": {"max_concurrency": 1},
}
_LASTING = (FileNotFoundError, PermissionError, ValueError, TypeError, NotImplementedError)


class RemoteStore(Store):
    is_local = False

    def __init__(self, url: str, options: dict[str, Any]) -> None:
        self._url = url
        self._options = options
        self._scheme = url.partition("://")[0]
        self._kind = _EXTRAS.get(self._scheme, self._scheme)
        self._fs: Any = None
        self.root = self._connect().rstrip("/")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_fs": None}

    def _connect(self) -> str:
        try:
            self._fs, root = fsspec.core.url_to_fs(
                self._url, **({"use_listings_cache": False} | self._options)
            )
        except ImportError as error:
            if self._scheme not in _EXTRAS:
                raise InputError(f"{self._scheme}:// cannot be used: {error}.") from None
            raise InputError(
                f"{self._scheme}:// needs the extra {self._kind!r}. "
                f"Install microagg-dist[{self._kind}], on every worker too."
            ) from None
        except Exception as error:
            raise InputError(
                f"Could not open {public_url(self._url)}: {self._why(error)}"
            ) from None
        return str(root)

    @property
    def fs(self) -> Any:
        if self._fs is None:
            self._connect()
        return self._fs

    @property
    def identity(self) -> str:
        return public_url(f"{self._kind}://{self.root.split('://')[-1]}")

    def label(self, name: str = "") -> str:
        path = self.path(name)
        return public_url(path if "://" in path else f"{self._scheme}://{path.lstrip('/')}")

    def at(self, root: str) -> "RemoteStore":
        other = copy.copy(self)
        other.root, other._fs = root, self._fs
        return other

    def _why(self, error: BaseException) -> str:
        userinfo = fsspec.utils.infer_storage_options(self._url)
        secrets = {"options": self._options, "url": userinfo.get("password")}
        text = " ".join(scrub(str(error), secrets).split())[:200]
        return f"{type(error).__name__}: {text}".rstrip(": .") + "."

    def _try(self, verb: str, name: str, action: Callable[[], Result]) -> Result:
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(_is_transient),
            stop=tenacity.stop_after_attempt(ATTEMPTS),
            wait=tenacity.wait_exponential(multiplier=FIRST_WAIT_SECONDS),
            reraise=True,
        )
        try:
            return retrying(action)
        except Exception as error:
            kind = MissingFileError if isinstance(error, FileNotFoundError) else StorageError
            failure = kind(f"Could not {verb} {self.label(name)}: {self._why(error)}")
        raise failure  # outside the handler, so that the library's own error is not attached

    def stat(self, name: str) -> Entry | None:
        self.fs.invalidate_cache()
        try:
            found = self._try("read", name, lambda: self.fs.info(self.path(name)))
        except MissingFileError:
            return None
        return _entry(name, found) if found["type"] == "file" else None

    def entries(self) -> list[Entry]:
        self.fs.invalidate_cache()
        try:
            found = self._try("list", "", lambda: self.fs.find(self.root, detail=True))
        except MissingFileError:
            return []
        prefix = f"{self.root}/"
        return in_byte_order(
            _entry(path.removeprefix(prefix), details)
            for path, details in found.items()
            if path.startswith(prefix) and not path.endswith("/") and details["type"] == "file"
        )

    def read(self, name: str) -> bytes:
        return bytes(self._try("read", name, lambda: self.fs.cat_file(self.path(name))))

    def read_into(self, name: str, offset: int, target: memoryview) -> None:
        def fetch(start: int, stop: int) -> None:
            data = self.fs.cat_file(self.path(name), start=offset + start, end=offset + stop)
            if len(data) != stop - start:
                raise OSError("the answer is not as long as the range asked for")
            target[start:stop] = data

        # An empty range is never asked for: some stores answer it with the whole object.
        for start in range(0, target.nbytes, _BLOCK_BYTES):
            stop = min(start + _BLOCK_BYTES, target.nbytes)
            self._try("read", name, lambda start=start, stop=stop: fetch(start, stop))  # type: ignore[misc]

    def open(self, name: str, size: int) -> BinaryIO:
        return _RangeReader(self, name, size)  # type: ignore[return-value]

    def write(self, name: str, data: bytes | memoryview = b"") -> None:
        if len(data) <= _BLOCK_BYTES:
            self._try("write", name, lambda: self._put(name, self.fs.pipe_file, value=bytes(data)))
            return
        # Through an anonymous file, which has no second copy in memory and cannot be left behind.
        with self.writing(name) as path, open(path, "wb") as file:
            file.write(data)

    def _put(self, name: str, send: Callable[..., Any], **arguments: Any) -> None:
        if self._kind not in _UPLOAD_OPTIONS:  # object stores have no folders to make
            self.fs.makedirs(self.path(name).rpartition("/")[0], exist_ok=True)
        send(self.path(name), **arguments)

    @contextmanager
    def writing(self, name: str) -> Iterator[str]:
        with disk_errors("write a draft in", tempfile.gettempdir()), _draft() as path:
            yield path
            self.upload(path, name)

    def upload(self, path: str, name: str) -> None:
        def send(target: str) -> None:
            self.fs.put_file(path, target, **_UPLOAD_OPTIONS.get(self._kind, {}))

        self._try("write", name, lambda: self._put(name, send))

    def copy_from(self, source: Store, name: str, size: int) -> None:
        """Copy the file of this name here; within one store, without fetching it."""
        if source.is_local:
            self.upload(source.path(name), name)
        elif isinstance(source, RemoteStore) and source.fs is self.fs:

            def send(target: str) -> None:
                self.fs.cp_file(source.path(name), target)

            self._try("write", name, lambda: self._put(name, send))
        else:
            with self.writing(name) as path, open(path, "wb") as file:
                shutil.copyfileobj(source.open(name, size), file, _BLOCK_BYTES)

    def remove(self, names: Iterable[str]) -> None:
        # One by one: a bulk delete takes names for patterns, and hides the keys that failed.
        def delete(name: str) -> None:
            with suppress(MissingFileError):
                self._try("delete", name, lambda: self.fs.rm_file(self.path(name)))

        self.each(delete, list(names))

    def create(self) -> None:
        """Folders appear with their first file."""

    def clear(self) -> None:
        self.remove(entry.name for entry in self.entries())
        if self._kind not in _UPLOAD_OPTIONS:
            with suppress(OSError, NotImplementedError):  # empty folders hold nothing
                for folder in sorted(self.fs.find(self.root, withdirs=True), reverse=True):
                    self.fs.rmdir(folder)

    def each(self, action: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if len(items) < 2:
            return super().each(action, items)
        with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
            return list(pool.map(action, items))


class _RangeReader(io.RawIOBase):
    """A file whose every read is one retried request for just those bytes."""

    def __init__(self, store: RemoteStore, name: str, size: int) -> None:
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


@contextmanager
def _draft() -> Iterator[str]:
    """A path for a private local file that, on Linux, not even kill -9 can leave behind."""
    if os.path.isdir("/proc/self/fd"):
        with tempfile.TemporaryFile() as file:
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.TemporaryDirectory(prefix="microagg-") as folder:
            yield os.path.join(folder, "draft")


def _is_transient(error: BaseException) -> bool:
    if not isinstance(error, Exception) or isinstance(error, _LASTING):
        return False
    if "Credential" in type(error).__name__ or "Authentication" in type(error).__name__:
        return False
    return getattr(error, "errno", None) not in (errno.ENOSPC, errno.EDQUOT, errno.EINVAL)


def _entry(name: str, details: dict[str, Any]) -> Entry:
    def first(*keys: str) -> Any:
        return next((details[key] for key in keys if details.get(key)), None)

    modified = first("LastModified", "last_modified", "mtime", "created")
    if isinstance(modified, datetime.datetime):
        modified = modified.timestamp()
    seconds = float(modified) if isinstance(modified, int | float) else 0.0
    version = first("ETag", "etag", "generation") or modified or ""
    return Entry(name, int(details["size"]), str(version).strip('"'), seconds)
