"""Brings a spatial index up to date. It files individuals under the cells of a grid, about one to a cell.

For many searches it is *tight*: the members of all cells follow each other in one array. For few, or while individuals
move in turn, each cell has a linked list, and a bit for each of its 32 parts that may be occupied, so that most small
searches end at one word. Members are always in the order of their slots, so only the cells' size has a history.
"""

from __future__ import annotations

import math

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.indexes import FEW, compute_keys, read, size_of, take_marks
from psystem.engine.individuals.machine import Pointer, f64, i32, i64, prefetch
from psystem.engine.individuals.runtime import mark

_SAMPLE = 200  # positions to which the cells are fitted
_AHEAD = 64  # slots, whose cells are asked for early if there are too many for the cache
_STEPS = 64  # after so many in a day, and at its start, they are fitted again
_CACHED_CELLS, _MOST_CELLS = 2**16, 2**24  # beyond the first, up to three share a cell, so that fewer miss the cache


def serve(request: int, address: int, header_address: int, slot: int) -> int:
    index, header = i64(address), i64(header_address)
    if request == at.TOUCH and not index[at.IS_LIVE]:
        mark(index, slot)
        return 0
    fresh, size = i64(header[at.SHARED])[at.FRESH_KEYS], size_of(index)
    if request == at.TOUCH:
        _relink(index, slot, fresh)
        return 0
    index[at.IS_LIVE] |= request == at.GO_LIVE
    for axis in range(0 if index[at.KEY_COUNT] else 2):  # one cell, until the members have been counted
        f64(index[at.GEOMETRY])[at.AXIS_SIZE * axis + at.CELLS] = 1.0
    count = take_marks(index, i32(fresh + 8))
    is_kept = index[at.STATUS] == at.FRESH and FEW * count < size + 1 and not (count and index[at.IS_TIGHT])
    for k in range(count if is_kept else 0):
        _relink(index, i32(fresh + 8)[k], fresh)
    if not is_kept:
        compute_keys(index, index[at.KEYS], 0, size)
    moment = header[at.STEP] - (header[at.STEP] - 1) % header[at.PER_DAY] % _STEPS
    if header[at.STEP] == 0 or moment != index[at.FITTED_AT] or not index[at.KEY_COUNT]:
        index[at.FITTED_AT] = moment
        if _fit(index, header[at.ENVIRONMENTS]):
            compute_keys(index, index[at.KEYS], 0, size)
            is_kept = False
    if not is_kept:
        for vacant in range(size, i64(index[at.I_SPECIES])[at.ROOM]):
            i32(index[at.KEYS])[vacant] = -1
        index[at.IS_LATTICE] = _are_on_the_lattice(index, 0, size)
    if request == at.PACK and not (is_kept and index[at.IS_TIGHT]):
        _pack(index)
    elif not is_kept or (request == at.GO_LIVE and index[at.IS_TIGHT]):
        _link(index)
    index[at.STATUS] = at.FRESH
    return 0


def _are_on_the_lattice(index: Pointer, first: int, end: int) -> bool:
    """Whether each member among these slots stands in the middle of a cell of width 1."""
    for axis in range(2):
        geometry = f64(index[at.GEOMETRY] + 8 * at.AXIS_SIZE * axis)
        if (
            geometry[at.SCALE] != 1
            or geometry[at.ORIGIN] - np.floor(geometry[at.ORIGIN]) != 0.5
            or not index[at.X + axis]
        ):
            return False
        for slot in range(first, end):
            x = read(index, index[at.X + axis], slot)
            if i32(index[at.KEYS])[slot] >= 0 and not (
                x == np.floor(x) and 0 < x - geometry[at.ORIGIN] < geometry[at.CELLS]
            ):
                return False
    return True


def _pack(index: Pointer) -> None:
    """A counting sort. The members of a cell end where those of the next one start."""
    keys, starts, members, size = i32(index[at.KEYS]), i32(index[at.GROUPS]), i32(index[at.MEMBERS]), size_of(index)
    for cell in range(-1, index[at.KEY_COUNT] + 1):
        starts[cell] = 0
    for slot in range(size):
        starts[keys[slot] >> 5] += 1
    total = 0
    for cell in range(index[at.KEY_COUNT] + 1):
        total += starts[cell]
        starts[cell] = total
    for slot in range(size - 1, -1, -1):
        if keys[slot] >= 0:
            starts[keys[slot] >> 5] -= 1
            members[starts[keys[slot] >> 5]] = slot
    index[at.IS_TIGHT] = 1


def _link(index: Pointer) -> None:
    """A cell has its first slot plus 1 in its lower half, and its bits in the upper. MEMBERS has the next, plus 1."""
    keys, cells, following = i32(index[at.KEYS]), i64(index[at.GROUPS]), i32(index[at.MEMBERS])
    for cell in range(index[at.KEY_COUNT]):
        cells[cell] = 0
    ahead = min(size_of(index), _AHEAD) if index[at.KEY_COUNT] > 2 * _CACHED_CELLS else size_of(index)
    for slot in range(size_of(index) - 1, ahead - 1, -1):
        prefetch(cells, keys[slot - _AHEAD] >> 5)
        _put_first(cells, following, slot, keys[slot])
    for slot in range(ahead - 1, -1, -1):
        _put_first(cells, following, slot, keys[slot])
    index[at.IS_TIGHT] = index[at.IS_SHARED] = 0
    for slot in range(size_of(index) * index[at.IS_LATTICE]):
        index[at.IS_SHARED] |= keys[slot] >= 0 and following[slot] != 0


def _put_first(cells: Pointer, following: Pointer, slot: int, key: int) -> None:
    """Key -1 has a cell too."""
    word = cells[key >> 5]
    following[slot], cells[key >> 5] = word, word & -1 << 32 | 1 << 32 << (key & 31) | slot + 1


def _relink(index: Pointer, slot: int, fresh: int) -> None:
    compute_keys(index, fresh, slot, slot + 1)
    keys, following, key = i32(index[at.KEYS]), index[at.MEMBERS], i32(fresh)[0]
    old, keys[slot] = keys[slot], key
    index[at.IS_LATTICE] = index[at.IS_LATTICE] and _are_on_the_lattice(index, slot, slot + 1)
    if old >= 0 and old >> 5 != key >> 5:
        _before(index, old, slot)[0] = i32(following)[slot]
    if key >= 0 and old >> 5 != key >> 5:
        index[at.IS_SHARED] |= i32(index[at.GROUPS])[2 * (key >> 5)] != 0
        link = _before(index, key, slot)
        i32(following)[slot], link[0] = link[0], slot + 1
    i64(index[at.GROUPS])[key >> 5] |= 1 << 32 + (key & 31)


def _before(index: Pointer, key: int, slot: int) -> Pointer:
    """The link that leads to a slot, or that would."""
    link = i32(index[at.GROUPS] + 8 * (key >> 5))
    while 0 < link[0] <= slot:
        link = i32(index[at.MEMBERS] + 4 * (link[0] - 1))
    return link


def _extent(index: Pointer, axis: int) -> tuple[float, float, bool]:
    """Where a sample of the positions begins, how wide it is without outliers, and whether all are whole numbers."""
    size, places, column = size_of(index), i32(i64(index[at.I_SPECIES])[at.PLACES]), index[at.X + axis]
    low, high, count, mean, squares, are_whole = np.inf, -np.inf, 0, 0.0, 0.0, True
    for k in range(min(size, _SAMPLE) if column else 0):
        slot = k if size <= _SAMPLE else k * 2654435761 % size
        x = read(index, column, slot)
        if places[slot] >= 0 and abs(x) < 1e150:
            low, high, count, are_whole = min(low, x), max(high, x), count + 1, are_whole and x == np.floor(x)
            mean, squares = mean + x, squares + x * x
    wrap = f64(index[at.GEOMETRY])[at.AXIS_SIZE * axis + at.WRAP]
    if wrap or not count:
        return 0.0, wrap, are_whole
    mean /= count
    reach = 3 * math.sqrt(max(squares / count - mean * mean, 1e-12 * mean * mean))
    margin = (high - low) * 4 / count * (size > _SAMPLE)  # for those who were not in the sample
    low, high = max(low - margin, mean - reach), min(high + margin, mean + reach)
    return (np.floor(low), np.floor(high) - np.floor(low) + 1, True) if are_whole else (low, high - low, False)


def _fit(index: Pointer, environments: int) -> bool:
    """Lays the cells anew if the members have spread, gathered or multiplied, and says whether it did.

    Whole coordinates get cells of a whole width, in whose middle they lie.
    """
    geometry, keys, count = f64(index[at.GEOMETRY]), i32(index[at.KEYS]), 0
    for slot in range(size_of(index)):
        count += keys[slot] >= 0
    across, up = _extent(index, 0), _extent(index, 1)
    crowding = 1.0 if across[2] and up[2] else min(3.0, max(1.0, count / _CACHED_CELLS))
    wanted = max(1.0, min(count / crowding, _MOST_CELLS) / environments)
    side = max(math.sqrt(across[1] * up[1] / wanted), max(across[1], up[1]) / wanted, 1e-300)
    is_lattice = across[2] and up[2]
    side = max(1.0, np.floor(side + 0.7)) if is_lattice else side
    is_off = index[at.KEY_COUNT] == 0
    for is_laying in range(2):
        for axis in range(2):
            low, extent, _ = up if axis else across
            own, cells = at.AXIS_SIZE * axis, max(1.0, np.floor(extent / side + 1e-9))
            origin, scale = low - 0.5 * is_lattice, cells / extent if extent > 0 else 0.0
            if is_laying:
                geometry[own + at.ORIGIN], geometry[own + at.SCALE], geometry[own + at.CELLS] = origin, scale, cells
            is_off = is_off or not cells / 1.4 <= geometry[own + at.CELLS] <= cells * 1.4
            is_off = is_off or not scale / 1.4 <= geometry[own + at.SCALE] <= scale * 1.4
            is_off = is_off or abs(origin - geometry[own + at.ORIGIN]) > 0.2 * extent
        if not is_off:
            return False
    index[at.KEY_COUNT] = environments * int(geometry[at.CELLS]) * int(geometry[at.AXIS_SIZE + at.CELLS])
    return True
