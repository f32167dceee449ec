"""Writes files so that they appear whole and together, or not at all."""

from __future__ import annotations

import errno
import os
import platform
import secrets
import signal
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TextIO

from psystem.base.errors import UsageError, listing

Writer = Callable[[TextIO], object]


def check_targets(targets: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuses, before any work is done, what could not be written or would destroy something."""
    taken = dict.fromkeys(map(_identity, inputs), "the model reads this file")
    for target in targets:
        real = Path(os.path.realpath(target))
        problem = taken.get(identity := _identity(real))
        taken[identity] = "it is named for two outputs"
        try:
            if real.exists() and not real.is_file():
                problem = "it is not a plain file"
            elif real.exists() and not os.access(real, os.W_OK):
                problem = "it is read-only"
            elif not real.parent.is_dir():
                problem = f"there is no folder {target.parent}"
            elif not problem:
                probe = _beside(real)
                probe.touch()
                probe.unlink()
        except OSError as error:
            problem = error.strerror
        if problem:
            raise UsageError(f"cannot write {target}: {problem}\nhint: choose another path")


def _identity(path: Path) -> object:
    """The same for all names of one file, also where letter case is ignored. The file need not exist."""
    with suppress(OSError):
        if (status := path.stat()).st_ino:
            return status.st_dev, status.st_ino
    real = Path(os.path.realpath(path))
    with suppress(OSError):
        (probe := _beside(real)).touch()
        ignores_case = probe.with_name(probe.name.upper()).exists()
        probe.unlink()
        return _identity(real.parent), real.name.casefold() if ignores_case else real.name
    return real


def write_bytes(path: Path, *pieces: bytes) -> None:
    write_all({path: lambda stream: stream.buffer.writelines(pieces)}, tidy=False, rescue=False)


def write_all(writers: Mapping[Path, Writer], *, tidy: bool = True, rescue: bool = True) -> None:
    """Each file is written beside its target, and they all replace their targets at the end.

    With `rescue`, if a target cannot be replaced, that file and those after it are kept under other names.
    """
    staged: dict[Path, Path] = {}
    target = Path()
    try:
        for target, write in writers.items():
            real = Path(os.path.realpath(target))
            staged[real] = _beside(real)
            if tidy:
                clear_litter(real.parent)
            with staged[real].open("x", encoding="utf-8", errors="backslashreplace", newline="") as stream:
                write(stream)
                stream.flush()
                os.fsync(stream.fileno())
            if real.exists():
                staged[real].chmod(real.stat().st_mode)
        with _uninterrupted():
            for target, temporary in list(staged.items()):
                try:
                    temporary.replace(target)
                except OSError as error:
                    if not rescue:
                        raise
                    kept = listing(_keep_aside(staged))
                    cause = f"{error.strerror}; another program may have it open. The result is kept as {kept}"
                    raise OSError(error.errno, cause) from None
                del staged[target]
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def _keep_aside(staged: Mapping[Path, Path]) -> list[Path]:
    """All get the same number, so that `out-2.csv.json` goes with `out-2.csv`."""

    def numbered(path: Path, number: int) -> Path:
        stem, dot, suffixes = path.name.partition(".")
        return path.with_name(f"{stem}-{number}{dot}{suffixes}")

    free = next(n for n in count(2) if not any(os.path.lexists(numbered(path, n)) for path in staged))
    return [temporary.replace(numbered(target, free)) for target, temporary in staged.items()]


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Yields whether this process has the lock. The system lifts it when the process dies, and a fork has none."""
    with path.open("ab") as stream:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.lockf(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = True
        except OSError as error:
            is_ours = error.errno not in (errno.EACCES, errno.EAGAIN, errno.EDEADLK)  # some file systems have no locks
        yield is_ours


def clear_litter(folder: Path) -> None:
    """Removes the unfinished files of this machine's processes that were killed."""
    with suppress(OSError):
        for path in folder.glob(f"{_prefix()}*.tmp"):
            import psutil

            process = path.name.split("-")[2]
            if process.isdecimal() and not psutil.pid_exists(int(process)):
                path.unlink()


def _prefix() -> str:
    return f".psystem-{zlib.crc32(platform.node().encode()):08x}-"


def _beside(target: Path) -> Path:
    return target.with_name(f"{_prefix()}{os.getpid()}-{secrets.token_hex(4)}.tmp")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C and termination until the block ends."""
    held: list[int] = []
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, lambda caught, _: held.append(caught)) for number in signals}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
