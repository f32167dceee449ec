"""Writes a folder of tables, whole or not at all."""

from __future__ import annotations

import csv
import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from psystem.base import files
from psystem.base.errors import UsageError

BUNDLED = files.ENVIRONMENTS / "szeged"  # what a town's folder lacks is taken from here
PRECONDITIONS = ("none", "diabetes", "cardiovascular", "kidney", "pulmonary")
_SUMS = "SHA256SUMS"


def check_target(target: Path, *, force: bool) -> None:
    """Only `force` replaces tables that somebody wrote or edited."""
    if target.exists() and not target.is_dir():
        raise UsageError(f"cannot write {target}: it is not a folder\nhint: choose another name")
    if not target.absolute().parent.is_dir():
        raise UsageError(f"cannot write {target}: there is no folder {target.parent}\nhint: choose another path")
    if not force and target.exists() and not set(_sums(target)) <= _listed(target):
        raise UsageError(f"{target} has tables that are new or edited\nhint: choose another folder, or force it")


def is_intact(folder: Path) -> bool:
    """Whether a folder has just the tables that were written to it."""
    return set(_sums(folder)) == _listed(folder) != set()


def _listed(folder: Path) -> set[str]:
    path = folder / _SUMS
    return set(path.read_text(encoding="utf-8", errors="replace").splitlines()) if files.is_file(path) else set()


def _sums(folder: Path) -> list[str]:
    return [f"{files.sha256(path)}  {path.name}" for path in sorted(filter(files.is_file, folder.glob("*.csv")))]


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A new folder, whose files go to `target` if all goes well. Others that are there stay."""
    real = Path(os.path.realpath(target))
    stage = (real if real.is_dir() else real.parent) / f".psystem-{secrets.token_hex(6)}.tmp"
    try:
        stage.mkdir()
        yield stage
        (stage / _SUMS).write_text("".join(f"{line}\n" for line in _sums(stage)), encoding="utf-8")
        if real.is_dir():
            for path in stage.iterdir():
                path.replace(real / path.name)
        else:
            stage.rename(real)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def cached(name: str, inputs: Iterable[bytes], write: Callable[[Path, Path], None]) -> Path:
    """The folder in the cache that these inputs make. If need be, `write` gets one to fill, and where it will be."""
    name += "-" + hashlib.sha256(b"\0".join(inputs)).hexdigest()[:16]
    places = files.cache_folder, files.scratch_folder
    for target in (place() / name for place in places):
        if is_intact(target):
            return target
    for place in places:
        try:
            with staged(target := place() / name) as stage:
                write(stage, target)
        except OSError:
            if place is files.scratch_folder:
                raise
        if is_intact(target):  # perhaps because another process has just made it
            break
    return target


def write_table(path: Path, header: str | Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(header.split() if isinstance(header, str) else header)
        writer.writerows(rows)
