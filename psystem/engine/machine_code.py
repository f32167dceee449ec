"""Keeps machine code on disk. This is the one file that touches Numba's private parts.

Numba's own cache reuses file names under a separate index, trusts their contents, does not see changes in helpers, and
imports the whole compiler before it looks, which is half a second of each command. If the private parts are not as
expected, code is compiled through the public ones in each process, and not kept.
"""

from __future__ import annotations

import hashlib
import io
import logging
import multiprocessing
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache as once
from functools import partial
from importlib import import_module
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import numba
import numpy as np

from psystem.base import cache
from psystem.base.files import cache_folder
from psystem.base.machine import can_fork, cores

_MOST_FORKS = 8  # each needs some 200 MB
_CHANGED = (ImportError, AttributeError, TypeError, ValueError)  # what another version of Numba may raise


@once
def _give_up() -> None:
    message = "This version of Numba (%s) is not known, so compiled code is not kept. Upgrade psystem."
    logging.getLogger("psystem").warning(message, numba.__version__)


def _private(name: str) -> Any:
    return import_module(f"numba.core.{name}")


@contextmanager
def _without_imports() -> Iterator[None]:
    """Loading imports each module of Numba's that the code was made from, for globals that only object mode reads."""
    environment = _private("environment")
    rebuild = environment._rebuild_env
    environment._rebuild_env = lambda name, *rest: rebuild("numba" if name.startswith("numba.") else name, *rest)
    try:
        yield
    finally:
        environment._rebuild_env = rebuild


class _Cache:
    """A file's name has the hash of the source, and that of the processor and the signature."""

    cache_path = None

    def __init__(self, name: str, fingerprint: Callable[[], str], folder: Callable[[], Path]) -> None:
        self._name, self._fingerprint, self._folder = name, fingerprint, folder
        self.wait: Callable[[], None] | None = None  # for another process that is compiling this

    def is_empty(self) -> bool:
        return self._name not in kept(self._fingerprint(), self._folder())

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = numba.__version__, np.__version__, sys.implementation.cache_tag, numba.config.BOUNDSCHECK
        target = hashlib.sha256(repr((signature, codegen.magic_tuple(), versions)).encode()).hexdigest()
        return self._folder() / f"{self._name}-{self._fingerprint()[:16]}-{target[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self.wait:
            self.wait()
        try:
            if contents := cache.load(self._path(signature, context.codegen())):
                with _without_imports():
                    _private("runtime").rtsys.initialize(context)
                    return _private("compiler").CompileResult._rebuild(context, *pickle.loads(contents))
        except _CHANGED:
            _give_up()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if compiled.library.has_dynamic_globals:  # addresses of this process
                return
            path = self._path(signature, compiled.codegen)
            cache.store(path, _private("serialize").dumps(compiled._reduce()))
        except _CHANGED:
            _give_up()
            return
        with suppress(OSError):
            for outdated in path.parent.glob(f"{self._name}-*-{path.name.rpartition('-')[2]}"):
                if outdated != path and path.parent != cache_folder():  # which other installations may share
                    outdated.unlink()

    def flush(self) -> None:
        pass


def kept(fingerprint: str, folder: Path) -> set[str]:
    """The names of the functions that are there, for some processor."""
    with suppress(OSError):
        return {name.partition("-")[0] for name in os.listdir(folder) if f"-{fingerprint[:16]}-" in name}  # noqa: PTH208
    return set()


def keep(compiled: Any, name: str, fingerprint: Callable[[], str], folder: Callable[[], Path]) -> None:
    """Has a dispatcher look on disk before it compiles, and leave its code there."""
    if hasattr(compiled, "_cache"):
        compiled._cache = _Cache(name, fingerprint, folder)
    else:
        _give_up()


def compile_beside(compiled: Any, call: Callable[[], object]) -> None:
    """If a kernel is not on disk, has a spare core compile it through `call`, while this process compiles others."""
    kept = getattr(compiled, "_cache", None)
    if not isinstance(kept, _Cache) or kept.wait or compiled.overloads or not kept.is_empty():
        return
    if cores() > 1 and can_fork() and multiprocessing.parent_process() is None:
        (child := multiprocessing.get_context("fork").Process(target=_quietly, args=[call], daemon=True)).start()
        kept.wait = partial(_join, child, os.getpid())


def compile_together(jobs: Sequence[Callable[[], object]]) -> None:
    """Shares out jobs that leave their code on disk, among this process and a fork for each spare core."""
    if len(jobs) < 2 or cores() < 2 or not can_fork() or multiprocessing.parent_process() is not None:
        return
    context = multiprocessing.get_context("fork")
    taken = context.Value("i", 0)

    def work() -> None:
        while True:
            with taken.get_lock():
                number, taken.value = taken.value, taken.value + 1
            if number >= len(jobs):
                return
            jobs[number]()

    spare = min(cores(), len(jobs), _MOST_FORKS) - 1
    children = [context.Process(target=_quietly, args=[work], daemon=True) for _ in range(spare)]
    for child in children:
        child.start()
    work()
    for child in children:
        child.join()


def _quietly(call: Callable[[], object]) -> None:
    """Whatever goes wrong here goes wrong again in the parent, which reports it."""
    sys.stdout = sys.stderr = io.StringIO()
    with suppress(BaseException):
        call()


def _join(child: BaseProcess, parent: int) -> None:
    if os.getpid() == parent:
        child.join()


def c_function(
    function: Callable[..., Any], signature: Any, name: str, fingerprint: Callable[[], str], folder: Callable[[], Path]
) -> Any:
    options = {"error_model": "numpy"}
    try:
        normal = _private("sigutils").normalize_signature(signature)
        compiled = _private("ccallback").CFunc(function, normal, {}, options)
    except _CHANGED:
        _give_up()
        return numba.cfunc(signature, **options)(function)
    keep(compiled, name, fingerprint, folder)
    compiled.compile()
    return compiled
