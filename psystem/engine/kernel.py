"""The ways in which a function is compiled with Numba."""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import environment, event, serialize, sigutils
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from psystem.base import cache
from psystem.base.files import cache_folder, is_writable

Function = TypeVar("Function", bound=Callable[..., Any])
_ALSO_COMPILED = ("base/arrays.py", "ir/operators.py", "compile/rules.py", "codegen/layout.py")
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def fingerprint() -> str:
    """Of all the source that compiled code can hold."""
    engine = Path(__file__).parent
    paths = [*sorted(engine.rglob("*.py")), *(engine.parent / name for name in _ALSO_COMPILED)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@contextmanager
def _without_imports() -> Iterator[None]:
    """Loading imports each module of Numba's that the code was made from, for globals that only object mode reads."""
    rebuild = environment._rebuild_env
    environment._rebuild_env = lambda name, *rest: rebuild("numba" if name.startswith("numba.") else name, *rest)
    try:
        yield
    finally:
        environment._rebuild_env = rebuild


class _Cache(NullCache):  # type: ignore[misc]
    """Machine code on disk. A file's name has the hash of the source, and that of the processor and the signature.

    Numba's own cache reuses file names under a separate index, trusts their contents, and imports its whole compiler
    before it looks, which is half a second of each command.
    """

    def __init__(self, name: str, folder: Callable[[], Path]) -> None:
        self._name, self._folder = name, folder

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = numba.__version__, np.__version__, sys.implementation.cache_tag, numba.config.BOUNDSCHECK
        target = hashlib.sha256(repr((signature, codegen.magic_tuple(), versions)).encode()).hexdigest()
        return self._folder() / f"{self._name}-{fingerprint()[:16]}-{target[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if contents := cache.load(self._path(signature, context.codegen())):
            with _without_imports():
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(contents))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses of this process
            return
        path = self._path(signature, compiled.codegen)
        cache.store(path, serialize.dumps(compiled._reduce()))
        with suppress(OSError):
            for outdated in path.parent.glob(f"{self._name}-*-{path.name.rpartition('-')[2]}"):
                if outdated != path and path.parent != cache_folder():  # which other installations may share
                    outdated.unlink()


@functools.cache
def _kernel_folder() -> Path:
    """Beside the package, where all its users find it, if that can be written."""
    folder = Path(__file__).with_name("__pycache__")
    return folder if not os.environ.get("NUMBA_CACHE_DIR") and is_writable(folder) else cache_folder()


def _cached(compiled: Any, function: Callable[..., Any], folder: Callable[[], Path] = _kernel_folder) -> Any:
    compiled._cache = _Cache(f"{function.__module__}.{function.__name__}", folder)
    return compiled


def kernel(function: Function) -> Function:
    """Compiles `function` when it is first called, and keeps the result on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    return cast(Function, function if numba.config.DISABLE_JIT else _cached(compiled, function))


def callback(function: Callable[..., Any], signature: Any, *, is_generated: bool = False) -> Any:
    """Compiles a C function now, or takes it from the disk."""
    compiled = CFunc(function, sigutils.normalize_signature(signature), {}, {"error_model": "numpy"})
    _cached(compiled, function, cache_folder if is_generated else _kernel_folder).compile()
    return compiled


def helper(function: Function) -> Function:
    """A function that only kernels call. It is compiled, and cached, as a part of them."""
    return cast(Function, numba.extending.register_jitable(**_OPTIONS)(function))


def inner(function: Function) -> Function:
    """A helper that makes no array. It is compiled once for all its callers, and so cannot be called from Python."""
    return cast(Function, numba.njit(**_OPTIONS, no_cpython_wrapper=True, _nrt=False)(function))


def tiny(function: Function) -> Function:
    """As `inner`, for a few lines in a hot loop, which take the place of each call."""
    return cast(Function, numba.njit(**_OPTIONS, no_cpython_wrapper=True, _nrt=False, forceinline=True)(function))


def inlined(function: Function) -> Function:
    """A helper that becomes a part of its caller before either is compiled: for one caller, or for a vector loop."""
    return cast(Function, numba.njit(**_OPTIONS, inline="always")(function))


@contextmanager
def on_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Calls `notify` whenever a kernel is not in the cache and has to be compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            notify()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
