"""Arrays in a file that has no name, and so is gone with the last process that uses it."""

from __future__ import annotations

import io
import os
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from psystem.base.arrays import Array
from psystem.results.packing import Packed

Places = dict[str, tuple[int, np.dtype[Any], tuple[int, ...]]]  # where each array starts, its type and its shape
Address = tuple[str, os.stat_result]


class Scratch:
    """One process appends to it, and another may read what has been written."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        weakref.finalize(self, _discard, file)

    @classmethod
    def new(cls, folder: Path | None) -> Scratch:
        return cls(tempfile.TemporaryFile(dir=folder, prefix=".psystem-"))

    @property
    def address(self) -> Address:
        return f"/proc/{os.getpid()}/fd/{self._file.fileno()}", os.fstat(self._file.fileno())

    @classmethod
    def at(cls, address: Address) -> Scratch | None:
        """That of another process, where the system allows it."""
        with suppress(OSError):
            scratch = cls(Path(address[0]).open("r+b"))  # noqa: SIM115
            return scratch if os.path.samestat(scratch.address[1], address[1]) else None
        return None

    def write(self, arrays: Packed) -> Places:
        places = {}
        for name, array in arrays.items():
            places[name] = self._file.seek(0, io.SEEK_END), array.dtype, array.shape
            self._file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        self._file.flush()
        return places

    def read(self, start: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
        self._file.seek(start)
        array: Array = np.empty(shape, dtype)
        self._file.readinto(array.reshape(-1).view(np.uint8).data)  # type: ignore[attr-defined]
        return array


class OnDisk(Mapping[str, Array]):
    """An array is read when it is asked for."""

    def __init__(self, scratch: Scratch, places: Places) -> None:
        self._scratch, self._places = scratch, places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Array:
        return self._scratch.read(*self._places[name])


def size_of(arrays: Packed) -> int:
    """In memory."""
    return 0 if isinstance(arrays, OnDisk) else sum(array.nbytes for array in arrays.values())


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk has been reported already
        file.close()
