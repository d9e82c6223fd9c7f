"""A store on any fsspec file system, with retries and without secrets in its errors."""

import contextvars
import functools
import logging
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, Self

import fsspec
from fsspec.implementations.arrow import ArrowFSWrapper

from microagg_dist.errors import InputError, MicroaggError, checking_settings
from microagg_dist.storage.clouds import (
    CLOUDS,
    UPLOAD_OPTIONS,
    cause_of,
    entry_of,
    is_outage,
    kind_of,
    options_for,
    server_of,
    storage_error,
)
from microagg_dist.storage.credentials import public_url, scrub
from microagg_dist.storage.local import disk_errors
from microagg_dist.storage.overlap import Download, current_overlap
from microagg_dist.storage.retries import Retries, job_retries
from microagg_dist.storage.store import (
    AT_ONCE,
    BLOCK_BYTES,
    SMALL_FILE_BYTES,
    Entry,
    Item,
    Level,
    MissingFileError,
    Result,
    StorageError,
    Store,
    draft_beside,
    in_byte_order,
    split_path,
)

_LARGE_AT_ONCE = 8
_KEPT_BYTES = 16 << 20
_EXTRAS = {kind: kind for kind in (*CLOUDS, "sftp", "http")} | {"https": "http"}
_log = logging.getLogger("microagg_dist")


class RemoteStore(Store):
    @checking_settings()
    def __init__(self, url: str, options: dict[str, Any]) -> None:
        self._url = url
        self._options = options
        self._scheme = url.partition("://")[0]
        self._kind = kind_of(url)
        self._retries = job_retries()
        self._kept: dict[str, memoryview] = {}  # by path; shared by all that `at` makes
        self._guard: Callable[[], None] | None = None
        self.is_flat = self._kind in (*CLOUDS, "memory")
        self._fs: Any = None
        self._server: str | None = None
        if self._kind in CLOUDS and re.search(r"://[^/]*:[^@]*@", url):
            raise InputError(
                f"{self._scheme}:// URLs cannot hold credentials. Give them in the environment, "
                "or with --storage-option."
            )
        self.root = self._connect().rstrip("/")
        shown = public_url(url).rstrip("/")
        has_host = self.root[:1] in ("/", "") and shown.endswith(self.root)
        self._origin = shown.removesuffix(self.root) if has_host else f"{self._scheme}:/"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_fs": None, "_kept": {}}

    def _connect(self) -> str:
        """Some libraries, such as that for FTP, call their server here."""
        url = public_url(self._url)
        try:
            file_system = fsspec.get_filesystem_class(self._scheme.partition("::")[0])
            options = options_for(self._url, self._options, file_system)
            self._fs, root = self._retries.call(lambda: self._open(options), _is_unreachable, url)
        except ImportError as error:
            if not (extra := _EXTRAS.get(self._kind)):
                raise InputError(f"{self._scheme}:// cannot be used: {error}.") from None
            raise InputError(
                f"{self._scheme}:// needs the extra {extra!r}. "
                f"Install microagg-dist[{extra}], on every worker too."
            ) from None
        except Exception as error:
            kind = StorageError if _is_unreachable(error) else InputError
            raise kind(f"Could not open {url}: {self._why(error)}") from None
        return str(root)

    def _open(self, options: dict[str, Any]) -> Any:
        """The file system, and the URL's path within it."""
        return fsspec.core.url_to_fs(self._url, **(options | {"use_listings_cache": False}))

    @property
    def fs(self) -> Any:
        if self._fs is None:
            self._connect()
        return self._fs

    @property
    def identity(self) -> str:
        if self._server is None:
            self._server = self._try("reach", "", lambda fs: server_of(self._kind, fs, self._url))
        return f"{self._kind}[{self._server}]/{public_url(self.root).split('://')[-1].lstrip('/')}"

    def label(self, name: str = "") -> str:
        path = self.path(name)
        return public_url(path if "://" in path else f"{self._origin}/{path.lstrip('/')}")

    def _with(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | changes
        return other

    def at(self, root: str) -> Self:
        return self._with(root=root)

    def guarded(self, check: Callable[[], None]) -> Self:
        return self._with(_guard=check)

    def without_retries(self) -> Self:
        return self._with(_retries=Retries(0))

    def _why(self, error: BaseException) -> str:
        secrets = {"options": self._options, "url": re.findall(r"://[^/:]*:(.*)@", self._url)}
        text = " ".join(scrub(str(error), secrets).split())[:200]
        return f"{type(error).__name__}: {text}".rstrip(": .") + "."

    def _request(self, action: Callable[[Any], Result]) -> Result:
        """One attempt. `action` is given the file system."""
        self.fs.invalidate_cache()
        return action(self.fs)

    def _try(self, verb: str, name: str, action: Callable[[Any], Result]) -> Result:
        if overlap := current_overlap():
            overlap.settle(self.path(name))
        try:
            return self._retries.call(lambda: self._request(action), is_outage, self.label())
        except MicroaggError:
            raise
        except Exception as error:
            message = f"Could not {verb} {self.label(name)}: {self._why(error)}"
            failure = storage_error(message, cause_of(error))
        raise failure  # outside the handler, so that the library's own error is not attached

    def _change(self, verb: str, name: str, action: Callable[[Any], Result]) -> Result:
        """A request that writes or deletes. A retry can come long after the first attempt."""

        def guarded(fs: Any) -> Result:
            if self._guard:
                self._guard()
            return action(fs)

        return self._try(verb, name, guarded)

    def _details(self, name: str) -> dict[str, Any] | None:
        with suppress(MissingFileError):
            return self._try("read", name, lambda fs: self._info(fs, self.path(name)))
        return None

    def _info(self, fs: Any, path: str) -> dict[str, Any]:
        return dict(fs.info(path))

    def _find(self, fs: Any) -> Iterable[dict[str, Any]]:
        """The details of everything below the root of an object store, and perhaps of more."""
        found = fs.find(self.root, detail=True)
        if not isinstance(found, dict):  # adlfs stops at an object that is named like the folder
            container, _, key = self.root.partition("/")
            found = fs.find(container, prefix=key, detail=True)
        return [details | {"name": path} for path, details in found.items()]

    def _list(self, fs: Any) -> Iterable[dict[str, Any]]:
        """The details of what lies directly below the root."""
        found = list(fs.ls(self.root or fs.root_marker, detail=True))
        only = [(item["name"], item["type"]) for item in found[:2]]
        if isinstance(fs, ArrowFSWrapper) and only == [(self.root, "directory")]:
            raise OSError("the listing failed")  # the wrapper then gives the folder itself
        return found

    def stat(self, name: str) -> Entry | None:
        found = self._details(name)
        return entry_of(name, found) if found and found["type"] == "file" else None

    def entries(self) -> list[Entry]:
        if not self.is_flat:  # there, fsspec's `find` leaves out a folder that it cannot list
            return in_byte_order(self._walk(""))
        try:
            found = self._try("list", "", self._find)
        except MissingFileError:
            return []
        prefix = f"{self.root}/"
        files = {details["name"]: details for details in found if details["type"] == "file"}
        return in_byte_order(
            entry_of(path.removeprefix(prefix), details)
            for path, details in files.items()
            if path.startswith(prefix) and not path.endswith("/")
        )

    def _walk(self, prefix: str) -> Iterator[Entry]:
        level = self.level()
        for name, entry in level.files.items():
            yield (entry or Entry(name, 0, "", 0.0))._replace(name=prefix + name)
        for name in level.folders:
            yield from self.at(self.path(name))._walk(f"{prefix}{name}/")

    def level(self) -> Level:
        try:
            found = self._try("list", "", self._list)
        except MissingFileError:
            # Some servers answer "not found" for a folder that may be seen but not listed.
            if not self.is_flat and (self._details("") or {}).get("type") == "directory":
                found = self._try("list", "", self._list)
            else:
                found = []
        files: dict[str, Entry | None] = {}
        folders = set()
        links = set()
        for details in found:
            parent, name = split_path(details["name"].rstrip("/"))
            if parent.strip("/") != self.root.strip("/"):
                continue  # the root's own marker, or the root is a file
            if details["type"] == "link":
                links.add(name)
                details = self._details(name) or details
            if details["type"] == "directory" or details["name"].endswith("/"):
                folders.add(name)
            else:
                known = details["type"] == "file" and details["size"] is not None
                files[name] = entry_of(name, details) if known else None
        for name in folders:
            if (entry := files.get(name)) and not entry.size:
                del files[name]  # an empty object that only marks the folder
        return Level(files, sorted(folders), frozenset(links))

    def read(self, name: str) -> bytes:
        return bytes(self._try("read", name, lambda fs: fs.cat_file(self.path(name))))

    def expect(self, files: Iterable[tuple[str, int]]) -> None:
        if overlap := current_overlap():
            downloads = [
                Download(self.label(name), size, functools.partial(self._whole, name, size))
                for name, size in dict(files).items()
                if size <= SMALL_FILE_BYTES and self.path(name) not in self._kept
            ]
            overlap.expect(downloads if len(downloads) > 1 else [])

    def keep(self, files: Sequence[Entry]) -> None:
        if sum(entry.size for entry in files) <= _KEPT_BYTES:
            contents = self.each(lambda entry: self._whole(entry.name, entry.size), files, True)
            paths = (self.path(entry.name) for entry in files)
            self._kept.update(zip(paths, contents, strict=True))

    def _whole(self, name: str, size: int) -> memoryview:
        data = memoryview(bytearray(size))
        self.read_into(name, 0, data)
        return data

    def read_into(self, name: str, offset: int, target: memoryview) -> None:
        whole = self._kept.get(self.path(name))
        if whole is None and (overlap := current_overlap()):
            whole = overlap.fetched(self.label(name))
        if whole is not None and offset + target.nbytes <= len(whole):
            target[:] = whole[offset : offset + target.nbytes]
            return

        def fetch(fs: Any) -> None:
            data = self._range(fs, self.path(name), offset + start, offset + stop)
            if len(data) != stop - start:
                raise OSError("the answer is not as long as the range asked for")
            target[start:stop] = data

        # An empty range is never asked for: some stores answer it with the whole object.
        for start in range(0, target.nbytes, BLOCK_BYTES):
            stop = min(start + BLOCK_BYTES, target.nbytes)
            self._try("read", name, fetch)

    def _range(self, fs: Any, path: str, start: int, end: int) -> bytes:
        # From byte 0, Arrow's wrapper would open a stream that cannot seek, and then seek.
        options = {"seekable": True} if isinstance(fs, ArrowFSWrapper) else {}
        return bytes(fs.cat_file(path, start=start, end=end, **options))

    def write(self, name: str, data: bytes | memoryview = b"") -> None:
        if len(data) > BLOCK_BYTES:
            # Through an anonymous file, which has no second copy in memory and is never left.
            with self.writing(name) as path, open(path, "wb") as file:
                file.write(data)
            return
        copy = bytes(data)

        def upload() -> None:
            self._put(name, lambda fs, path: fs.pipe_file(path, copy), empty=not copy)

        if len(copy) <= SMALL_FILE_BYTES and self.is_flat and (overlap := current_overlap()):
            overlap.send(self.path(name), len(copy), upload)
        else:
            upload()

    def _put(self, name: str, send: Callable[[Any, str], object], empty: bool = False) -> None:
        final = self.path(name)
        draft = draft_beside(final)

        def put(fs: Any) -> None:
            if self._kind not in CLOUDS:  # object stores have no folders to make
                fs.makedirs(split_path(final)[0], exist_ok=True)
            if empty or not (self._kind == "sftp" or isinstance(fs, ArrowFSWrapper)):
                send(fs, final)
                return
            try:  # here a file shows while it is being written
                send(fs, draft)
                fs.mv(draft, final)
            except BaseException:
                with suppress(Exception):
                    fs.rm_file(draft)
                raise

        self._change("write", name, put)

    @contextmanager
    def writing(self, name: str) -> Iterator[str]:
        with disk_errors("write a draft in", tempfile.gettempdir()), _draft() as path:
            yield path
            if os.path.getsize(path) > SMALL_FILE_BYTES:
                self._upload(path, name)
                return
            with open(path, "rb") as file:
                self.write(name, file.read())

    def _upload(self, path: str, name: str) -> None:
        options = UPLOAD_OPTIONS.get(self._kind, {})
        self._put(name, lambda fs, target: fs.put_file(path, target, **options))

    def copy_from(self, source: Store, name: str, size: int) -> None:
        if source.is_local:
            self._upload(source.path(name), name)
        elif self.copies_on_server(source):
            self._put(name, lambda fs, target: self._copy(fs, source.path(name), target, size))
        else:
            super().copy_from(source, name, size)

    def copies_on_server(self, source: Store) -> bool:
        """Not on Azure, where the call returns before the copy has ended."""
        if not isinstance(source, RemoteStore) or self._kind not in ("s3", "gcs"):
            return False
        return (source._kind, source._options) == (self._kind, self._options)

    def _copy(self, fs: Any, source: str, target: str, size: int) -> None:
        fs.cp_file(source, target)

    def remove(self, names: Iterable[str]) -> None:
        # One by one: a bulk delete takes names for patterns, and hides the keys that failed.
        def delete(name: str) -> None:
            with suppress(MissingFileError):
                self._change("delete", name, lambda fs: fs.rm_file(self.path(name)))

        self.each(delete, list(names), small=True)

    def clear(self) -> None:
        entries = self.entries()
        if entries and self.is_flat:  # first: the files tell a later run to come and look
            self.sweep_up()
        self.remove(entry.name for entry in entries)
        if not self.is_flat:
            self.sweep_up()

    def sweep_up(self) -> None:
        if self.is_flat:
            return
        try:
            self._remove_empty_folders()
        except MissingFileError:
            pass
        except StorageError as error:
            self._warn(error, "Empty folders may remain.")

    def _warn(self, error: StorageError, consequence: str) -> None:
        _log.warning("%s %s", error, consequence)

    def _remove_empty_folders(self) -> bool:
        """Whether the root went too. Each is looked into, as Arrow's `rmdir` deletes contents."""
        level = self.level()
        gone = [
            self.at(self.path(n))._remove_empty_folders() for n in {*level.folders} - level.links
        ]
        if level.files or level.links or not all(gone):
            return False
        self._change("delete", "", lambda fs: fs.rmdir(self.root))
        return True

    def each(
        self, action: Callable[[Item], Result], items: Sequence[Item], small: bool = False
    ) -> list[Result]:
        if len(items) < 2:
            return super().each(action, items)
        context = contextvars.copy_context()  # the threads belong to this job and this task
        with ThreadPoolExecutor(AT_ONCE if small else _LARGE_AT_ONCE) as pool:
            try:
                return list(pool.map(lambda item: context.copy().run(action, item), items))
            except KeyboardInterrupt:
                self._retries.interrupt()
                raise


def _is_unreachable(error: BaseException) -> bool:
    return isinstance(error, OSError) and is_outage(error)


@contextmanager
def _draft() -> Iterator[str]:
    """A path for a private local file that, on Linux, not even kill -9 can leave behind."""
    if os.path.isdir("/proc/self/fd"):
        with tempfile.TemporaryFile() as file:
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.TemporaryDirectory(prefix="microagg-") as folder:
            yield os.path.join(folder, "draft")
