"""A file on a web server. It can be read, but not written, and its folder cannot be listed."""

import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any, NoReturn

from microagg_dist.errors import InputError
from microagg_dist.storage.clouds import entry_of
from microagg_dist.storage.remote import RemoteStore
from microagg_dist.storage.store import Entry, Result


class _Download:
    """One version of a file. If the server sends all of it, it is kept in a file without a name."""

    def __init__(self, size: int | None) -> None:
        self.size = size
        self.lock = threading.Lock()
        self.file: IO[bytes] | None = None

    def keep(self, file: IO[bytes]) -> None:
        weakref.finalize(self, file.close)
        self.size = file.tell()
        self.file = file


# A run lists its input again at the end, which must not download it again.
_downloads: weakref.WeakValueDictionary[object, _Download] = weakref.WeakValueDictionary()


class HttpStore(RemoteStore):
    def __init__(self, url: str, options: dict[str, Any]) -> None:
        super().__init__(url, options)
        self._files: dict[str, _Download] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_files": {}}

    def _open(self, options: dict[str, Any]) -> Any:
        from aiohttp import ClientTimeout

        # The default allows a whole download five minutes. Only silence should end it.
        client = {"timeout": ClientTimeout(sock_connect=30, sock_read=300)}
        return super()._open(options | {"client_kwargs": client | options.get("client_kwargs", {})})

    def _request(self, action: Callable[[Any], Result]) -> Result:
        try:
            return action(self.fs)
        except FileNotFoundError as error:  # fsspec's `info` calls every failure so
            raise error.__cause__ or error from None

    def stat(self, name: str) -> Entry | None:
        path = self.path(name)
        found = self._details(name)
        if not found or (found.get("mimetype") == "text/html" and found["url"].endswith("/")):
            return None
        download = _Download(found["size"])
        if version := entry_of(name, found | {"size": 0}).version:
            download = _downloads.setdefault((path, found["size"], version), download)
        self._files[path] = download
        if download.size is None:
            download.keep(self._try("read", name, lambda fs: self._get(fs, path, {})))
        return entry_of(name, found | {"size": download.size})

    def _get(self, fs: Any, path: str, headers: dict[str, str]) -> IO[bytes]:
        file = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115
        headers = self._options.get("headers", {}) | {"Accept-Encoding": "identity"} | headers
        fs.get_file(path, file, headers=headers)
        return file

    def _range(self, fs: Any, path: str, start: int, end: int) -> bytes:
        download = self._files.get(path)
        if not (download and download.file):
            file = self._get(fs, path, {"Range": f"bytes={start}-{end - 1}"})
            if not download or file.tell() != download.size:
                with file:
                    if not download and file.tell() > end - start:
                        raise InputError(
                            f"The server of {self.at(path).label()} sends only whole files, so "
                            "each task would download it. Download it, or run without a cluster."
                        )
                    file.seek(0)
                    return file.read(end - start + 1)  # one byte too many shows a wrong answer
            download.keep(file)
        with download.lock:
            assert download.file
            download.file.seek(start)
            return download.file.read(end - start)

    def entries(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"{self.label()} cannot be listed or written: over HTTP, only one named file can be "
            "read. Name a file as the input, or use a disk, a bucket or sftp://."
        )

    _put = remove = entries
