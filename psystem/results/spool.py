"""Keeps the arrays of finished runs: in memory while they are few, and then on disk."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from psystem.base.arrays import Arrays
from psystem.results.packing import Packed, Part, Unpacked, stacked
from psystem.results.scratch import OnDisk, Scratch, size_of

_IN_MEMORY = 64_000_000  # bytes


class Spool:
    """Parts come in any order, and leave in that of their runs."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._scratch: Scratch | None = None
        self._parts: dict[int, Packed] = {}
        self._size = 0

    def __getstate__(self) -> dict[int, Arrays]:
        return {first_run: dict(packed) for first_run, packed in self._parts.items()}

    def __setstate__(self, parts: dict[int, Arrays]) -> None:
        Spool.__init__(self)
        for first_run, packed in parts.items():
            self.add(first_run, packed)

    def add(self, first_run: int, packed: Packed) -> None:
        self._parts[first_run] = packed
        self._size += size_of(packed)
        if self._size <= _IN_MEMORY:
            return
        try:
            waiting = [first_run] if self._scratch else list(self._parts)
            self._scratch = self._scratch or Scratch.new(self._folder)
            for each in (each for each in waiting if size_of(self._parts[each])):
                self._parts[each] = OnDisk(self._scratch, self._scratch.write(self._parts[each]))
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._folder or tempfile.gettempdir())) from None

    def __iter__(self) -> Iterator[Part]:
        return (Unpacked(self._parts[first_run]) for first_run in sorted(self._parts))

    def blocks(self, names: Sequence[str], size: int) -> Iterator[Arrays]:
        """These arrays, each by run, for `size` runs at a time. So nothing shows how the work was divided."""
        waiting: list[Arrays] = []

        def joined() -> Arrays:
            return {name: stacked([each[name] for each in waiting]) for name in waiting[0]}

        count = 0
        for part in self:
            arrays, first = {name: part[name] for name in ("runs", *names)}, 0
            while first < len(arrays["runs"]):
                waiting.append({name: values[first : first + size - count] for name, values in arrays.items()})
                first, count = first + size - count, count + len(waiting[-1]["runs"])
                if count == size:
                    yield waiting[0] if len(waiting) == 1 else joined()
                    waiting, count = [], 0
        if waiting:
            yield joined()
