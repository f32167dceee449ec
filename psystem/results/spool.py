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
_LARGE = 2000  # values
_LAYOUT = " layout"  # ends the name of an array's shape, and of where each of its axes stands in what is stored


def pack(arrays: Part) -> bytes:
    """A large array is stored as it lies in memory, without repeats along an axis, and in as few bytes as fit."""
    stored = dict(arrays)
    for name, array in arrays.items():
        if array.size >= _LARGE and array.dtype in (np.int64, np.float64):
            axes = np.argsort([-abs(stride) for stride in array.strides], kind="stable")
            values = _without_repeats(array).transpose(axes)
            stored[name] = _narrowed(values) if values.dtype.kind == "i" else np.ascontiguousarray(values)
            stored[name + _LAYOUT] = np.array([array.shape, np.argsort(axes)])
    np.savez(stream := io.BytesIO(), allow_pickle=False, **stored)
    return stream.getvalue()


def _without_repeats(array: Array) -> Array:
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def _narrowed(values: Array) -> Array:
    bits = int(np.bitwise_or.reduce(values, axis=None))  # negative if any is
    return values.astype(np.min_scalar_type(bits) if 0 <= bits < 2**32 else np.int64, order="C", copy=False)


class _Packed(Mapping[str, Array]):
    def __init__(self, packed: bytes) -> None:
        self._stored = np.load(io.BytesIO(packed), allow_pickle=False)
        self._names = dict.fromkeys(self._stored.files)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names if not name.endswith(_LAYOUT))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Array:
        values: Array = self._stored[name]
        if name + _LAYOUT not in self._names:
            return values
        shape, axes = map(tuple, self._stored[name + _LAYOUT].tolist())
        values = values.transpose(axes).astype(np.float64 if values.dtype.kind == "f" else np.int64, order="C")
        return values if values.shape == shape else np.broadcast_to(values, shape)


def unpack(packed: bytes) -> Part:
    """An array is read when it is asked for."""
    return _Packed(packed)


def stacked(arrays: Sequence[Array]) -> Array:
    """One after another. Along a later axis on which each repeats itself, nothing is copied."""
    parts = [_without_repeats(each) for each in arrays]
    rest = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    whole = np.concatenate(
        [np.broadcast_to(part, (len(each), *rest)) for part, each in zip(parts, arrays, strict=True)]
    )
    return whole if rest == arrays[0].shape[1:] else np.broadcast_to(whole, (len(whole), *arrays[0].shape[1:]))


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


def _discard(file: tempfile.SpooledTemporaryFile[bytes]) -> None:
    try:
        file.close()
    except OSError:  # a full disk has been reported already
        return
