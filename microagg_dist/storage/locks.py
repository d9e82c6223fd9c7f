"""A lock that works on any store and that a dead run does not keep.

A run writes an empty file named after its process, then lists the folder. Whoever finds no other
living run's file holds the lock: of two that write at once, at least one sees the other. A run
on this machine is alive while its process is; one elsewhere, while it keeps rewriting its file.
"""

import hashlib
import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from microagg_dist.errors import Cause, RunError
from microagg_dist.storage.store import Entry, MissingFileError, StorageError, Store

LOCK_PREFIX = "_microagg-lock-"
HEARTBEAT_SECONDS = 3.0
TAKEOVER_SECONDS = 30.0
PATIENCE_SECONDS = 4.0
_FRESH_SECONDS = 1.0  # how long one look at the lock stands for the changes that follow it
_ATTEMPTS = 4
_held: set[str] = set()


@contextmanager
def owner_name() -> Iterator[str]:
    """A unique name by which others can tell whether this block is still running."""
    name = f"{_machine()}-{os.getpid()}-{_birth(psutil.Process())}-{uuid.uuid4().hex[:8]}"
    _held.add(name)
    try:
        yield name
    finally:
        _held.discard(name)


def is_alive(owner: str) -> bool | None:
    """None if the owner is on another machine."""
    machine, pid, birth, _ = [*owner.split("-"), "", "", ""][:4]
    if machine != _machine():
        return None
    if int(pid) == os.getpid():
        return owner in _held
    try:
        process = psutil.Process(int(pid))
        return process.status() != psutil.STATUS_ZOMBIE and abs(_birth(process) - int(birth)) < 3
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _machine() -> str:
    """Equal only where process numbers mean the same, which containers on one host need not."""
    where = socket.gethostname()
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        where += boot.read() + os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(where.encode()).hexdigest()[:12]


def _birth(process: psutil.Process) -> int:
    """Seconds from boot to the process's start, which setting the clock does not change."""
    return round(abs(process.create_time() - psutil.boot_time()))


class Lock:
    """A lock that was taken. Tasks can carry it."""

    def __init__(self, store: Store, name: str, what: str) -> None:
        self.store = store
        self.name = name
        self.what = what
        self._seen = -math.inf
        self._looking = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, (self.store, self.name, self.what)

    def check(self) -> None:
        """Raise unless the lock is still held. Call it before each step that readers can see."""
        if self.store.stat(self.name) is None:
            raise RunError(
                f"This run lost its lock on {self.what} to another run, and stopped.",
                cause=Cause.LOCKED,
            )
        self._seen = time.time()

    def guard(self, store: Store) -> Store:
        """The store, changing nothing once the lock is lost, as it may be during an outage."""
        return store.guarded(self._check_unless_fresh)

    def _check_unless_fresh(self) -> None:
        with self._looking:
            # The wall clock, which goes on while the machine sleeps.
            if not 0 <= time.time() - self._seen <= _FRESH_SECONDS:
                self.check()


@contextmanager
def hold(store: Store, what: str) -> Iterator[Lock]:
    with owner_name() as owner:
        lock = Lock(store, LOCK_PREFIX + owner, what)
        stop = threading.Event()
        heart = threading.Thread(target=_beat, args=(lock, stop), daemon=True)
        try:
            try:
                _acquire(lock)
                heart.start()
                yield lock
            finally:
                stop.set()
                if heart.is_alive():
                    heart.join()
        except BaseException:
            with suppress(StorageError):
                store.remove([lock.name])
            raise
        store.remove([lock.name])


def _acquire(lock: Lock) -> None:
    for _ in range(_ATTEMPTS):
        try:
            lock.store.create()
            lock.store.write(lock.name)
            if _outlast_rivals(lock):
                return
            break
        except StorageError as error:
            # A run that ends removes the folder, perhaps just as this one makes it.
            gone = lock.store.is_local and not os.path.lexists(lock.store.root)
            if not gone and not isinstance(error, MissingFileError):
                raise
            failure = error
    else:
        raise failure
    raise RunError(
        f"Another run is writing {lock.what}. Wait until it has ended.", cause=Cause.LOCKED
    )


def locks_in(store: Store) -> dict[str, Entry]:
    files = store.level().files
    found = (files[name] or store.stat(name) for name in files if name.startswith(LOCK_PREFIX))
    return {entry.name: entry for entry in found if entry}


def _outlast_rivals(lock: Lock) -> bool:
    """Whether this lock is the only one left, once those of dead runs are removed.

    Two that start together must not both give up. So the later name yields at once, and the
    earlier one waits a little for that.
    """
    seen: dict[str, tuple[Entry, float]] = {}
    written = time.monotonic()
    give_up = math.inf
    while True:
        locks = locks_in(lock.store)
        own = locks.pop(lock.name, None)
        if own is None:
            return False
        living = []
        for name, entry in list(locks.items()):
            first, since = seen.setdefault(name, (entry, time.monotonic()))
            alive = is_alive(name.removeprefix(LOCK_PREFIX))
            silence = max(own.modified - entry.modified, time.monotonic() - since)
            if alive or (alive is None and entry.modified != first.modified):
                living.append(name)
            elif alive is False or silence > TAKEOVER_SECONDS:
                lock.store.remove([name])
                del locks[name]
        if not locks:
            return True
        if living:
            give_up = min(give_up, time.monotonic() + PATIENCE_SECONDS)
            if min(living) < lock.name or time.monotonic() > give_up:
                return False
        time.sleep(HEARTBEAT_SECONDS / 10)
        if time.monotonic() - written > HEARTBEAT_SECONDS / 2:
            lock.store.write(lock.name)
            written = time.monotonic()


def _beat(lock: Lock, stop: threading.Event) -> None:
    store = lock.store.without_retries()  # the next beat is the retry
    renewed = time.time()  # the wall clock, which goes on while the machine sleeps
    while not stop.wait(HEARTBEAT_SECONDS):
        with suppress(StorageError):
            began = time.time()
            if store.stat(lock.name) is None:
                return  # taken over: writing it again would make two holders
            store.write(lock.name)
            # After a stall, it may have been taken over between the look and the write.
            if time.time() - renewed > TAKEOVER_SECONDS and len(locks_in(store)) > 1:
                store.remove([lock.name])
                return
            renewed = began
