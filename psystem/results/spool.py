"""Keeps the arrays of finished runs: in memory while they are few, and then in a file that has no name."""

from __future__ import annotations

import io
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from psystem.base.arrays import Array, Arrays

Part = Mapping[str, Array]  # of some consecutive runs, whose numbers are under "runs"
_IN_MEMORY = 16_000_000  # bytes


def pack(arrays: Part) -> bytes:
    np.savez(stream := io.BytesIO(), allow_pickle=False, **arrays)
    return stream.getvalue()


def unpack(packed: bytes) -> Part:
    """An array is read when it is asked for."""
    part: Part = np.load(io.BytesIO(packed), allow_pickle=False)
    return part


class Spool:
    """Parts come in any order, and leave in that of their runs."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = str(folder or tempfile.gettempdir())
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=self._folder, prefix=".psystem-")  # noqa: SIM115
        self._places: dict[int, tuple[int, int]] = {}
        weakref.finalize(self, _discard, self._file)

    def __getstate__(self) -> dict[int, bytes]:
        return dict(self._packed())

    def __setstate__(self, parts: dict[int, bytes]) -> None:
        Spool.__init__(self)
        for first_run, packed in parts.items():
            self.add(first_run, packed)

    def add(self, first_run: int, packed: bytes) -> None:
        try:
            self._places[first_run] = self._file.seek(0, io.SEEK_END), len(packed)
            self._file.write(packed)
            self._file.flush()
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._folder) from None

    def __iter__(self) -> Iterator[Part]:
        return (unpack(packed) for _, packed in self._packed())

    def _packed(self) -> Iterator[tuple[int, bytes]]:
        for first_run, (start, size) in sorted(self._places.items()):
            self._file.seek(start)
            yield first_run, self._file.read(size)

    def blocks(self, names: Sequence[str], size: int) -> Iterator[Arrays]:
        """These arrays, each by run, for `size` runs at a time. So nothing shows how the work was divided."""
        waiting: list[Arrays] = []

        def joined() -> Arrays:
            return {name: np.concatenate([each[name] for each in waiting]) for name in waiting[0]}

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


def _discard(file: tempfile.SpooledTemporaryFile[bytes]) -> None:
    try:
        file.close()
    except OSError:  # a full disk has been reported already
        return
