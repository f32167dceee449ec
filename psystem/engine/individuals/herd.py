"""The arrays of one species: its columns, and the rosters and chains over them."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from psystem.base.arrays import Array, Ints
from psystem.engine.individuals import layout as at
from psystem.ir.individuals import HERE, Species

TYPES = {
    "real": at.FLOAT32,
    "time": at.FLOAT64,
    "integer": at.INT32,
    "reference": at.INT32,
    "flag": at.UINT8,
    "state": at.UINT8,
}
_DTYPES = {at.FLOAT32: np.float32, at.FLOAT64: np.float64, at.INT32: np.int32, at.UINT8: np.uint8}
_IN_A_CELL = 1.0  # fewer make a search cheaper, and more let fewer individuals cross into another cell
GRID = ""  # the name of the chain over positions


def address(array: Array) -> int:
    return int(array.ctypes.data)


def _longer(array: Array, size: int, fill: float = 0) -> Array:
    """Zeros take no memory until they are written."""
    longer = np.full(size, fill, array.dtype) if fill else np.zeros(size, array.dtype)
    longer[: len(array)] = array
    return longer


class Roster:
    def __init__(self, codes: int) -> None:
        self.members, self.ranks, self.starts = (
            np.zeros(0, np.int32),
            np.zeros(0, np.int32),
            np.zeros(codes + 2, np.int64),
        )

    def grow(self, room: int) -> None:
        more = np.arange(len(self.members), room, dtype=np.int32)
        self.members, self.ranks = np.concatenate([self.members, more]), np.concatenate([self.ranks, more])


class Chain:
    def __init__(self) -> None:
        self.heads: Array = np.full(1, -1, np.int32)
        self.nodes: Array = np.zeros(0, np.int32)
        self.keys: Array = np.zeros(0, np.int32)
        self.moves: Array = np.zeros(0, np.int32)
        self.geometry, self.side = np.zeros(4), 1  # the origin and the cells per unit, along each axis
        self.is_stale = False

    def grow(self, room: int) -> None:
        nodes = np.zeros(2 * room + 2, np.int32)[2:]  # with node -1 before it
        nodes[: len(self.nodes)] = self.nodes
        self.nodes, self.keys = nodes, _longer(self.keys, room, -1)
        self.moves = np.empty(3 * (room + 65 * at.MAX_PARTS), np.int32)

    def fit(self, coordinates: list[Array]) -> bool:
        """Lays the grid anew if the individuals have spread, gathered or multiplied. Returns whether it did."""
        side, geometry = max(1, math.isqrt(int(len(coordinates[0]) / _IN_A_CELL))), np.zeros(4)
        for axis, values in enumerate(coordinates[:2]):
            sample = values[:: len(values) // 2000 + 1].astype(np.float64)
            if (sample := sample[np.isfinite(sample)]).size and (width := np.ptp(sample)):
                geometry[2 * axis : 2 * axis + 2] = sample.min(), side / width
        drift = np.abs(geometry[::2] - self.geometry[::2]) * geometry[1::2] / side
        if (
            side / 1.5 <= self.side <= side * 1.5
            and np.allclose(geometry[1::2], self.geometry[1::2], 0.4, 0)
            and drift.max() < 0.2
        ):
            return False
        self.side, self.geometry, self.is_stale = side, geometry, True
        self.heads, self.keys = np.full(side * side, -1, np.int32), np.full(len(self.keys), -1, np.int32)
        return True


class Herd:
    """`row` is the species' row of the table, in which compiled code keeps its sizes."""

    def __init__(self, species: Species, row: Ints, rosters: Collection[str], chains: Collection[str]) -> None:
        self.species, self.row = species, row
        attributes = species.attributes
        self.columns = {name: np.zeros(0, _DTYPES[TYPES[attribute.storage]]) for name, attribute in attributes.items()}
        self.rosters = {name: Roster(len(attributes[name].words) or 2) for name in attributes if name in rosters}
        self.chains = {name: Chain() for name in (GRID, *attributes) if name in chains}
        self.free: Array = np.zeros(0, np.int32)
        self.claims: Array = np.zeros(0, np.int64)

    @property
    def bytes_each(self) -> int:
        return (
            sum(column.itemsize for column in self.columns.values())
            + 8 * len(self.rosters)
            + 28 * len(self.chains)
            + 12
        )

    @property
    def living(self) -> Array:
        return np.flatnonzero(self.columns[HERE][: self.row[at.SIZE]] >= 0)

    def grow(self, room: int) -> None:
        for name, column in self.columns.items():
            self.columns[name] = _longer(column, room)
        for index in (*self.rosters.values(), *self.chains.values()):
            index.grow(room)  # type: ignore[attr-defined]
        self.free, self.claims = _longer(self.free[: self.row[at.VACANT]], room), np.zeros(room, np.int64)
        self.row[[at.ROOM, at.FREE, at.CLAIMS]] = room, address(self.free), address(self.claims)

    def make_room_for_referrers(self, chain: Chain) -> None:
        if len(chain.heads) < self.row[at.ROOM]:
            chain.heads = _longer(chain.heads, self.row[at.ROOM], -1)

    def fit_grid(self) -> bool:
        if GRID not in self.chains:
            return False
        slots = self.living if self.row[at.VACANT] else slice(self.row[at.SIZE])
        return self.chains[GRID].fit([self.columns[name][slots] for name in self.species.position])
