"""Compiled kernels on disk: Numba's cache, with a checksum and a quicker way of loading.

Numba runs whatever machine code it finds in its cache, so a damaged file would crash every later
run, or change its results. A kernel's files therefore have a checksum beside them, and those
that do not match it are deleted before Numba sees them. That needs no private part of Numba.

Each set of argument types, on each kind of processor, has files of its own. In a shared index,
Numba can mix up two entries that two workers write at the same moment.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import xxhash


def compile_cached(jit: Callable[..., Any], key: bytes, arguments: tuple[Any, ...]) -> Any:
    """Load or compile a kernel for the types of `arguments`. `key` holds all that it depends on.

    `jit(suffix, **options)` makes Numba's dispatcher, with the suffix in the names of its files.
    """
    import llvmlite.binding
    import numba

    tools = sys.version, numba.__version__, llvmlite.__version__
    name = xxhash.xxh3_64_hexdigest(
        key + repr((tools, llvmlite.binding.get_host_cpu_name())).encode()
    )
    signature = tuple(map(numba.typeof, arguments))
    try:
        dispatcher = jit(f"_{name}", cache=True)
        seal = Path(dispatcher.stats.cache_path, f"{name}.checksum")
        _delete_unless_sound(seal)
    except (RuntimeError, OSError, AttributeError):  # no folder can be written, or checked
        dispatcher = jit()
        dispatcher.compile(signature)
        return dispatcher
    _load_quickly(dispatcher)
    try:
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            # Workers may race here. At worst the checksum is wrong, and one more run compiles.
            seal.write_bytes(_checksum(seal))
    except OSError:  # a full disk: the kernel is ready, and only saving it has failed
        if not dispatcher.signatures:
            dispatcher = jit()
            dispatcher.compile(signature)
    return dispatcher


def _files(seal: Path) -> list[Path]:
    """Numba's index and data files for one kernel."""
    names = sorted(name for name in os.listdir(seal.parent) if seal.stem in name)
    # Another worker's unfinished file is not read by Numba, and must be left to that worker.
    return [seal.with_name(name) for name in names if name != seal.name and ".tmp." not in name]


def _checksum(seal: Path) -> bytes:
    return b"".join(xxhash.xxh3_128_digest(path.read_bytes()) for path in _files(seal))


def _delete_unless_sound(seal: Path) -> None:
    with suppress(OSError):
        if seal.read_bytes() == _checksum(seal):
            return
    for path in _files(seal):
        path.unlink(missing_ok=True)


def _load_quickly(dispatcher: Any) -> None:
    """Skip the imports that Numba makes before it loads a kernel: all that it could compile.

    They are a good part of a small job's time and memory (see docs/performance.md). This leans on
    private parts of Numba, and if any of them has changed, Numba loads the kernel in its own way.
    """
    with suppress(AttributeError):
        cache = dispatcher._cache
        load_slowly = cache.load_overload

        def load(*arguments: Any, **named: Any) -> Any:
            try:
                from numba.core.runtime import rtsys

                rtsys.initialize(dispatcher.targetctx)
                return cache._load_overload(*arguments, **named)
            except Exception:
                return load_slowly(*arguments, **named)

        cache.load_overload = load
