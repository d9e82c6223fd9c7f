"""How kernels are compiled: without the GIL, cached on disk, and with exact IEEE arithmetic.

No kernel uses fast-math. The two-float sums depend on that, and so do equal bits on all machines.
Numba is slow to import, so that waits for the first call of a kernel.
"""

import functools
import hashlib
import pickle
import threading
import types
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Array = NDArray[Any]

WIDTH = 8  # the floats in a vector

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_lock = threading.Lock()


class _Later:
    def __init__(self, make: Callable[[], Any]) -> None:
        self.made = functools.cache(make)


def later(make: Callable[[], Any]) -> Any:
    """A global name's stand-in. Compiled code that uses the name gets what `make` returns."""
    return _Later(make)


def helper(function: _Function) -> _Function:
    """A function that only kernels call. It is compiled as a part of them."""
    return cast(_Function, later(lambda: _jit(function, no_cpython_wrapper=True)))


def inline(function: _Function) -> _Function:
    """A helper for inner loops: always inlined, and free of reference counts.

    It can index and slice arrays, but not make or return one.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(_Function, later(lambda: _jit(function, **options)))


def unrolled(function: _Function) -> _Function:
    """A helper that is pasted into its caller before optimising, so that its loops unroll."""
    return cast(_Function, later(lambda: _jit(function, inline="always")))


def kernel(function: _Function) -> _Function:
    """A function that Python calls, with positional arguments. It is compiled on first use.

    Each set of argument types gets a cache file of its own, named after the whole solver's
    source. Numba's shared index would miss an edit to a helper in another file, and can mix up
    two signatures that two workers compile at the same moment.
    """
    variants: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        kinds = tuple(map(_kind, arguments))
        if kinds not in variants:
            with _lock:
                if kinds not in variants:
                    variants[kinds] = _compile(function, kinds)
        return variants[kinds](*arguments)

    return cast(_Function, call)


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype.str, value.ndim, flags.c_contiguous, flags.writeable
    if isinstance(value, tuple):
        return tuple(map(_kind, value))
    return {"int64": "int", "float64": "float"}.get(type(value).__name__, type(value).__name__)


def _compile(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Any:
    digest = hashlib.sha256(repr(kinds).encode() + _source_digest()).hexdigest()[:12]
    try:
        return _cached(_jit(function, f"_{digest}", cache=True))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return _jit(function)


def _jit(function: Callable[..., Any], suffix: str = "", **options: Any) -> Any:
    import numba

    code, scope = function.__code__, function.__globals__
    made = {name: scope[name].made() for name in code.co_names if type(scope.get(name)) is _Later}
    copy = types.FunctionType(code, scope | made, function.__name__, function.__defaults__)
    copy.__qualname__ = function.__name__ + suffix
    return numba.njit(**_OPTIONS, **options)(copy)


def _cached(dispatcher: Any) -> Any:
    """Adjust Numba's cache, for as long as it has the parts that are known here."""
    from numba.core.runtime import rtsys

    cache: Any = getattr(dispatcher, "_cache", None)
    if not hasattr(cache, "_load_overload") or not hasattr(cache, "save_overload"):
        return dispatcher
    load, save = cache._load_overload, cache.save_overload

    def load_quickly(signature: Any, context: Any) -> Any:
        # Numba would first import all that it can compile, which takes longer than a small job.
        rtsys.initialize(context)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return load(signature, context)

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # a full disk, a damaged index
            save(*arguments)

    cache.load_overload, cache.save_overload = load_quickly, save_if_possible
    return dispatcher


@functools.cache
def _source_digest() -> bytes:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
