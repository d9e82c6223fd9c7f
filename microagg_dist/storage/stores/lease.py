"""A lock that works on any store and that a dead run does not keep.

A run writes an empty file named after its process, then lists the folder. Whoever finds no other
living run's file holds the lock: of two that write at once, at least one sees the other. A run
on this machine is alive while its process is; one elsewhere, while it keeps rewriting its file.
"""

import hashlib
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil

from microagg_dist.errors import RunError
from microagg_dist.storage.stores.store import Entry, MissingFileError, StorageError, Store

LOCK_PREFIX = "_microagg-lock-"
HEARTBEAT_SECONDS = 3.0
LEASE_SECONDS = 30.0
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


@dataclass(frozen=True)
class Lease:
    """A lock that was taken. Tasks can carry it."""

    store: Store
    name: str
    what: str

    def check(self) -> None:
        """Raise unless the lock is still held. Call it before each step that readers can see."""
        if self.store.stat(self.name) is None:
            raise RunError(f"This run lost its lock on {self.what} to another run, and stopped.")


@contextmanager
def hold(store: Store, what: str) -> Iterator[Lease]:
    with owner_name() as owner:
        lease = Lease(store, LOCK_PREFIX + owner, what)
        stop = threading.Event()
        heart = threading.Thread(target=_beat, args=(lease, stop), daemon=True)
        try:
            try:
                _acquire(lease)
                heart.start()
                yield lease
            finally:
                stop.set()
                if heart.is_alive():
                    heart.join()
        except BaseException:
            with suppress(StorageError):
                store.remove([lease.name])
            raise
        store.remove([lease.name])


def _acquire(lease: Lease) -> None:
    for _ in range(_ATTEMPTS):
        lease.store.create()
        with suppress(*[MissingFileError] * lease.store.is_local):  # a rival removed the folder
            lease.store.write(lease.name)
            if _outlast_rivals(lease):
                return
        lease.store.remove([lease.name])
        time.sleep(random.uniform(0.02, 0.4))  # two that started together must not both give up
    raise RunError(f"Another run is writing {lease.what}. Wait until it has ended.")


def _outlast_rivals(lease: Lease) -> bool:
    """Remove the locks of dead runs. False as soon as one shows a sign of life."""
    seen: dict[str, tuple[Entry, float]] = {}
    while True:
        locks = {e.name: e for e in lease.store.entries() if e.name.startswith(LOCK_PREFIX)}
        own = locks.pop(lease.name, None)
        if own is None:
            return False
        for name, entry in list(locks.items()):
            first, since = seen.setdefault(name, (entry, time.monotonic()))
            alive = is_alive(name.removeprefix(LOCK_PREFIX))
            if alive or (alive is None and entry.modified != first.modified):
                return False
            silence = max(own.modified - entry.modified, time.monotonic() - since)
            if alive is False or silence > LEASE_SECONDS:
                lease.store.remove([name])
                del locks[name]
        if not locks:
            return True
        time.sleep(HEARTBEAT_SECONDS / 3)
        lease.store.write(lease.name)


def _beat(lease: Lease, stop: threading.Event) -> None:
    while not stop.wait(HEARTBEAT_SECONDS):
        with suppress(StorageError):
            if lease.store.stat(lease.name) is None:
                return  # taken over: writing it again would make two holders
            lease.store.write(lease.name)
