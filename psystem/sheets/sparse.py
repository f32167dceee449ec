"""A table with a default, which holds only the cells that differ from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psystem.base.arrays import Array, Ints
from psystem.sheets.index import Index


@dataclass(frozen=True, eq=False)
class Sparse:
    """`cells` are in order. `values` has one for each, and then the default."""

    axes: Sequence[Index]
    cells: Ints
    values: Array

    @classmethod
    def of(cls, axes: Sequence[Index], cells: Ints, values: Array, default: float) -> Sparse:
        """`cells` are in order."""
        if values.dtype.kind == "i" and len(cells) == math.prod(map(len, axes)) and not isinstance(default, int):
            default = 0  # no cell has it, and so it must not make fractions of the others
        return cls(axes, cells[values != default], np.append(values[values != default], default))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def present(self) -> Array:
        """The values that some cell has."""
        return self.values if len(self.cells) < self.size else self.values[:-1]

    @property
    def default(self) -> Array:
        return self.values[-1:]

    def take(self, cells: Ints) -> Array:
        at = np.searchsorted(self.cells, cells)
        is_there = self.cells.take(at, mode="clip") == cells if len(self.cells) else False
        return self.values.take(np.where(is_there, at, -1))

    def dense(self) -> Array:
        values = self.default.repeat(self.size)
        values[self.cells] = self.values[:-1]
        return values
