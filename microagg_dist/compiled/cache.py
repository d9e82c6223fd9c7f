"""Compiled kernels on disk. Each is one file, named after all that its machine code depends on.

Numba's own cache is read only from a folder that can be written to, and only on the very processor
that filled it, which rules out a container's image. It also runs whatever it finds, so a damaged
file would crash every later run. Here a file starts with its checksum, and is ignored without it.

Saving and loading lean on private parts of Numba. If those have changed, kernels are compiled
afresh in each process, with a warning.
"""

import logging
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from microagg_dist.compiled import processors

INSTALLED = Path(__file__).with_name("machine_code")
_PORTABLE = "portable"
_CHECKSUM_BYTES = 16
_log = logging.getLogger("microagg_dist.compiled")


class Compiled(NamedTuple):
    """A kernel as Numba takes it apart, but with machine code for any number of processors."""

    library: str
    bitcode: bytes
    objects: dict[str, bytes]  # by processor
    description: bytes  # the rest of Numba's result, pickled


used: dict[str, Path | None] = {}  # this process's kernels, and the file of each if it has one


def folders() -> list[Path]:
    """Where kernels are looked for. A new one is saved in the first that can be written to.

    The user's folder serves all their installations. The package's own comes first once `microagg
    warm` has made it, and is otherwise the last resort.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "microagg-dist")]
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    users = [Path(caches, "microagg-dist")] if os.path.isabs(caches) else []
    return [INSTALLED, *users] if os.path.isdir(INSTALLED) else [*users, INSTALLED]


def compile_cached(
    jit: Callable[[str], Any], title: str, key: bytes, arguments: tuple[Any, ...]
) -> Any:
    """Load or compile a kernel for the types of `arguments`. `key` holds all that it depends on.

    `jit(suffix)` makes Numba's dispatcher, with the suffix in the names of its symbols.
    """
    import llvmlite
    import numba
    import numpy

    versions = sys.version, numba.__version__, llvmlite.__version__, numpy.__version__
    options = numba.config.OPT, numba.config.BOUNDSCHECK, processors.family()
    digest = xxhash.xxh3_64_hexdigest(key + repr((title, versions, options)).encode())
    name = f"{title}-{digest}"
    dispatcher = jit(f"_{digest}")
    used[name] = _load(dispatcher, name)
    if used[name] is None:
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
        used[name] = _save(dispatcher, name)
    return dispatcher


def _load(dispatcher: Any, name: str) -> Path | None:
    """Give the dispatcher the best machine code on disk that this processor can run."""
    runnable = processors.runnable()
    names = f"{name}.{runnable[0]}", f"{name}.{_PORTABLE}"
    for path in (folder / file for folder in folders() for file in names):
        compiled = _read(path)
        if compiled is None:
            continue
        for processor in filter(compiled.objects.__contains__, runnable):
            try:
                _install(dispatcher, compiled, processor)
            except Exception as error:  # a changed private part can fail in any way
                _warn_of_numba(error)
                return None
            _log.debug("Loaded %s for %s", name, processor)
            return path
    return None


def _install(dispatcher: Any, compiled: Compiled, processor: str) -> None:
    """Unlike Numba's loader, this does not import all that Numba could compile, which is slow."""
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    library = compiled.library, "object", (compiled.objects[processor], compiled.bitcode)
    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        description = pickle.loads(compiled.description)
        dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, library, *description))


def _save(dispatcher: Any, name: str) -> Path | None:
    host = processors.runnable()[0]
    _log.debug("Compiled %s for %s", name, host)
    try:
        compiled = _taken_apart(dispatcher, host)
    except Exception as error:
        _warn_of_numba(error)
        return None
    if compiled is None:
        return None
    for folder in folders():
        with suppress(OSError):  # read-only or full: the kernel is ready all the same
            return _write(folder / f"{name}.{host}", compiled)
    return None


def _taken_apart(dispatcher: Any, host: str) -> Compiled | None:
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.serialize import dumps

    [result] = dispatcher.overloads.values()
    if result.library.has_dynamic_globals:  # addresses that hold in this process alone
        return None
    with global_compiler_lock:
        (library, _, (code, bitcode)), *description = result._reduce()
        return Compiled(library, bitcode, {host: code}, dumps(description))


def _warn_of_numba(error: Exception) -> None:
    warnings.warn(
        f"With this version of Numba, compiled code cannot be kept ({type(error).__name__}). "
        "Each run compiles again.",
        RuntimeWarning,
        stacklevel=1,
    )


def make_portable(name: str, folder: Path) -> bool:
    """Put a kernel of `used` in the folder, with code for the other processors of this family.

    False if there can be no such code. Raises OSError if the folder cannot take the file.
    """
    source = used[name]
    compiled = _read(source) if source else None
    if source is None or compiled is None:
        raise OSError(f"{name} could not be saved")
    target = folder / f"{name}.{_PORTABLE}"
    earlier = _read(target)
    objects = (earlier.objects if earlier else {}) | compiled.objects
    lacking = [level for level in processors.levels() if level not in objects]
    objects |= processors.machine_code(compiled.bitcode, lacking)
    if earlier is None or objects != earlier.objects:
        _write(target, compiled._replace(objects=objects))
    if source != target and source.parent == folder:
        source.unlink(missing_ok=True)
    used[name] = target
    return all(level in objects for level in processors.levels())


def _read(path: Path) -> Compiled | None:
    """None if the file is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    body = data[_CHECKSUM_BYTES:]
    is_whole = data[:_CHECKSUM_BYTES] == _checksum(path, body)
    return Compiled(*pickle.loads(body)) if is_whole else None


def _write(path: Path, compiled: Compiled) -> Path:
    """The file appears whole, so workers that save one kernel at once do each other no harm."""
    body = pickle.dumps(tuple(compiled))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(_checksum(path, body) + body)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def _checksum(path: Path, body: bytes) -> bytes:
    """It covers the name, so that one kernel's file cannot pass for another's."""
    return xxhash.xxh3_128_digest(path.name.encode() + body)
