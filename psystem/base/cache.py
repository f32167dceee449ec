"""Files that can be made again. One that is damaged counts as absent, and one that cannot be written is not kept."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path

from psystem.base import atomic

_SEAL = 32  # bytes


def load(path: Path) -> bytes | None:
    try:
        sealed = path.read_bytes()
    except OSError:
        return None
    return sealed[:-_SEAL] if sealed[-_SEAL:] == _seal(path, sealed[:-_SEAL]) else None


def store(path: Path, contents: bytes) -> None:
    with suppress(OSError):
        atomic.write_bytes(path, contents + _seal(path, contents))


def _seal(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()
