"""Keeps the arrays of finished runs: in memory while they are few, and then in a file that has no name."""

from __future__ import annotations

import io
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from psystem.base.arrays import Array, Arrays
from psystem.results.packing import Packed, Part, Unpacked, stacked

_IN_MEMORY = 64_000_000  # bytes


class Spool:
    """Parts come in any order, and leave in that of their runs."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = str(folder or tempfile.gettempdir())
        self._file: IO[bytes] | None = None
        self._parts: dict[int, Packed] = {}
        self._size = 0

    def __getstate__(self) -> dict[int, Arrays]:
        return {first_run: dict(packed) for first_run, packed in self._parts.items()}

    def __setstate__(self, parts: dict[int, Arrays]) -> None:
        Spool.__init__(self)
        for first_run, packed in parts.items():
            self.add(first_run, packed)

    def add(self, first_run: int, packed: Packed) -> None:
        self._parts[first_run] = packed = dict(packed)
        self._size += sum(array.nbytes for array in packed.values())
        if self._size <= _IN_MEMORY:
            return
        try:
            waiting = [first_run] if self._file else list(self._parts)
            if not self._file:
                self._file = tempfile.TemporaryFile(dir=self._folder, prefix=".psystem-")  # noqa: SIM115
                weakref.finalize(self, _discard, self._file)
            for each in waiting:
                self._parts[each] = _OnDisk(self._file, self._parts[each])
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._folder) from None

    def __iter__(self) -> Iterator[Part]:
        return (Unpacked(self._parts[first_run]) for first_run in sorted(self._parts))

    def blocks(self, names: Sequence[str], size: int) -> Iterator[Arrays]:
        """These arrays, each by run, for `size` runs at a time. So nothing shows how the work was divided."""
        waiting: list[Arrays] = []

        def joined() -> Arrays:
            return {name: stacked([each[name] for each in waiting]) for name in waiting[0]}

        count = 0
        for part in self:
            waiting.append({name: part[name] for name in ("runs", *names)})
            if (count := count + len(waiting[-1]["runs"])) >= size:
                whole, used = joined(), count - count % size
                for first in range(0, used, size):
                    yield {name: values[first : first + size] for name, values in whole.items()}
                count -= used
                waiting = [{name: values[used:] for name, values in whole.items()}] if count else []
        if waiting:
            yield joined()


class _OnDisk(Mapping[str, Array]):
    """An array is read when it is asked for."""

    def __init__(self, file: IO[bytes], arrays: Packed) -> None:
        self._file, self._places = file, {}
        for name, array in arrays.items():
            self._places[name] = file.seek(0, io.SEEK_END), array.dtype, array.shape
            file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        file.flush()

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Array:
        start, dtype, shape = self._places[name]
        self._file.seek(start)
        array: Array = np.empty(shape, dtype)
        self._file.readinto(array.reshape(-1).view(np.uint8).data)  # type: ignore[attr-defined]
        return array


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk has been reported already
        file.close()
