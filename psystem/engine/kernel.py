"""The ways in which a function is compiled with Numba."""

from __future__ import annotations

import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from psystem.base.files import cache_folder, is_writable
from psystem.engine import machine_code
from psystem.engine.machine_code import compile_together as compile_together

Function = TypeVar("Function", bound=Callable[..., Any])
_ALSO_COMPILED = ("base/arrays.py", "ir/operators.py", "compile/rules.py", "codegen/layout.py")
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def fingerprint() -> str:
    """Of all the source that compiled code can hold."""
    engine = Path(__file__).parent
    paths = [*sorted(engine.rglob("*.py")), *(engine.parent / name for name in _ALSO_COMPILED)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@functools.cache
def _kernel_folder() -> Path:
    """Beside the package, where all its users find it, if that can be written."""
    folder = Path(__file__).with_name("__pycache__")
    return folder if not os.environ.get("NUMBA_CACHE_DIR") and is_writable(folder) else cache_folder()


def name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}"


def kernel(function: Function) -> Function:
    """Compiles `function` when it is first called, and keeps the result on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        machine_code.keep(compiled, name_of(function), fingerprint, _kernel_folder)
    return cast(Function, compiled)


def callback(function: Callable[..., Any], signature: Any, *, is_generated: bool = False) -> Any:
    """Compiles a C function now, or takes it from the disk."""
    folder = cache_folder if is_generated else _kernel_folder
    return machine_code.c_function(function, signature, name_of(function), fingerprint, folder)


def kept() -> set[str]:
    """The names of the functions that are on disk."""
    return machine_code.kept(fingerprint(), cache_folder()) | machine_code.kept(fingerprint(), _kernel_folder())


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
