"""A store on an SFTP server. paramiko hangs if threads share a connection, so they take turns."""

import io
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from fsspec.utils import infer_storage_options, tokenize

from microagg_dist.errors import Cause
from microagg_dist.storage.clouds import cause_of
from microagg_dist.storage.remote import RemoteStore
from microagg_dist.storage.store import Result, split_path

_CONNECTIONS = 4  # to one server; OpenSSH drops new ones once ten are logging in
_SILENCE_SECONDS = 60
_SPAN_BYTES = 256 << 10  # paramiko takes quadratic time to put one span together


class _Pool:
    """This process's connections to one server. Each serves one request at a time."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.free = threading.Semaphore(_CONNECTIONS)
        self.idle: list[Any] = []

    def take(self) -> Any:
        with suppress(IndexError):
            return self.idle.pop()
        return _connect(self.options)


_pools: dict[str, _Pool] = {}


def _connect(options: dict[str, Any]) -> Any:
    import paramiko  # type: ignore[import-untyped,unused-ignore]
    from fsspec.implementations.sftp import SFTPFileSystem

    class Connection(SFTPFileSystem):  # type: ignore[misc]
        def _connect(self) -> None:
            """As fsspec's, which however never looks at the user's known hosts."""
            self.client = paramiko.SSHClient()
            self.client.load_system_host_keys()
            policy = getattr(self, "host_key_policy", paramiko.AutoAddPolicy())
            self.client.set_missing_host_key_policy(policy)
            try:
                self.client.connect(self.host, **{"timeout": _SILENCE_SECONDS} | self.ssh_kwargs)
                self.ftp: Any = self.client.open_sftp()
            except BaseException:
                self.client.close()
                raise
            self.ftp.get_channel().settimeout(_SILENCE_SECONDS)
            with suppress(AttributeError):  # without this, most requests wait 40 ms to be sent
                self.client.get_transport().sock.setsockopt(
                    socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
                )

        def makedirs(self, path: str, exist_ok: bool = True, mode: int = 0o777) -> None:
            if not self.exists(path):  # one request, rather than one for each level
                super().makedirs(path, exist_ok, mode)

        def pipe_file(self, path: str, data: bytes) -> None:
            """Unlike a plain write, this does not wait for each 32 kB, and checks the size."""
            self.ftp.putfo(io.BytesIO(data), path)

        def mv(self, old: str, new: str) -> None:
            try:
                self.ftp.posix_rename(old, new)
            except OSError:  # that is OpenSSH's extension; the standard rename replaces nothing
                self.ftp.stat(old)
                with suppress(FileNotFoundError):
                    self.ftp.remove(new)
                self.ftp.rename(old, new)

    return Connection(**options, skip_instance_cache=True)


class SftpStore(RemoteStore):
    def _open(self, options: dict[str, Any]) -> Any:
        # The path is cut off first, for a URL parser would take a glob's ? for a query.
        server, _, path = self._url.partition("://")[2].partition("/")
        login = infer_storage_options(f"sftp://{server}")
        del login["protocol"], login["path"]
        options = options | {k: unquote(v) if isinstance(v, str) else v for k, v in login.items()}
        return _pools.setdefault(tokenize(sorted(options.items())), _Pool(options)), f"/{path}"

    def _request(self, action: Callable[[Any], Result]) -> Result:
        pool = self.fs
        with pool.free:
            connection = pool.take()
            try:
                result = action(connection)
            except BaseException as error:
                if cause_of(error) is Cause.STORE_UNAVAILABLE:  # it may be dead, the idle ones too
                    connection.client.close()
                    with suppress(IndexError):
                        while True:
                            pool.idle.pop().client.close()
                else:
                    pool.idle.append(connection)
                raise
            pool.idle.append(connection)
            return result

    def _range(self, fs: Any, path: str, start: int, end: int) -> bytes:
        spans = [(at, min(_SPAN_BYTES, end - at)) for at in range(start, end, _SPAN_BYTES)]
        with fs.open(path) as file:  # `readv` does not wait for each 32 kB before it asks for more
            return b"".join(file.readv(spans))

    def create(self) -> None:
        def make(fs: Any) -> None:
            fs.makedirs(split_path(self.root)[0], exist_ok=True)
            fs.makedirs(self.root, exist_ok=True, mode=0o700)

        self._try("create", "", make)
