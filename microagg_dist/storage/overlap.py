"""Lets a task go on while its small files are on their way to or from a remote store.

A small file costs a round trip and next to no transfer, so a task with hundreds would mostly wait.
Within `overlapping()`, a remote store sends small files in the background, and fetches those
that were announced with `Store.expect` ahead of their use. The task cannot tell: a request about
a file waits for that file's upload, and the block ends only when all uploads have.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar
from typing import NamedTuple

from microagg_dist.storage.store import AT_ONCE, SMALL_FILE_BYTES

_ROOM_BYTES = 2 * SMALL_FILE_BYTES  # for each direction


class Download(NamedTuple):
    path: str
    size: int
    fetch: Callable[[], memoryview]


class _Upload(NamedTuple):
    size: int
    done: Future[None]


class Overlap:
    """One task's transfers. Each runs outside the block, and so is an ordinary request."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool
        self._lock = threading.RLock()  # a task may share its requests out among threads
        self._uploads: dict[str, _Upload] = {}  # the oldest first
        self._expected: list[Download] = []
        self._places: dict[str, int] = {}
        self._fetching: dict[int, Future[memoryview]] = {}

    def send(self, path: str, size: int, upload: Callable[[], None]) -> None:
        """Start an upload, as soon as there is room for it."""
        with self._lock:
            self.settle(path)
            while len(self._uploads) >= AT_ONCE or self._unsent_bytes() + size > _ROOM_BYTES:
                self._finish(next(iter(self._uploads)))
            self._uploads[path] = _Upload(size, self._pool.submit(Context().run, upload))

    def _unsent_bytes(self) -> int:
        return sum(upload.size for upload in self._uploads.values())

    def _finish(self, path: str) -> None:
        self._uploads[path].done.result()  # one that failed stays, and fails the block's end too
        del self._uploads[path]

    def settle(self, path: str = "") -> None:
        """Wait for the uploads to this path and below it. Raises the error of one that failed."""
        with self._lock:
            for sent in [sent for sent in self._uploads if sent.startswith(path)]:
                self._finish(sent)

    def expect(self, downloads: Sequence[Download]) -> None:
        """These files will be read in this order, in place of those that were named before."""
        with self._lock:
            self._expected = list(downloads)
            self._places = {download.path: place for place, download in enumerate(downloads)}
            self._fetching = {}

    def fetched(self, path: str) -> memoryview | None:
        """All of an expected file. Those before it are forgotten, and the next are sent for."""
        with self._lock:
            first = self._places.get(path)
            if first is None:
                return None
            ahead: dict[int, Future[memoryview]] = {}
            room = _ROOM_BYTES
            for place, download in enumerate(self._expected[first : first + AT_ONCE], first):
                room -= download.size
                if room < 0:
                    break
                started = self._fetching.get(place)
                ahead[place] = started or self._pool.submit(Context().run, download.fetch)
            self._fetching = ahead
        return ahead[first].result()


_current: ContextVar[Overlap | None] = ContextVar("overlap", default=None)
current_overlap = _current.get


@contextmanager
def overlapping() -> Iterator[None]:
    """However the block ends, no transfer outlives it."""
    with ThreadPoolExecutor(2 * AT_ONCE) as pool:
        overlap = Overlap(pool)
        token = _current.set(overlap)
        try:
            yield
        finally:
            _current.reset(token)
        overlap.settle()
