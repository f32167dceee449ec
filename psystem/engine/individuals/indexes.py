"""Brings an index up to date with what has been written.

The members of a group lie side by side, and a free cell holds -1. A group that cannot grow moves to the end, with as
much room again. What comes of an update depends only on which keys have changed, and not on how that was found out.
"""

from __future__ import annotations

import math

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, bits, call, f32, f64, i32, i64, lowest_bit, prefetch, u8
from psystem.engine.individuals.runtime import mark

_FEW = 16  # with marks on one slot in so many, all keys are computed in one pass
_MANY = 5  # with new keys for one in so many, sorting all is faster than moving those
_SAMPLE = 500  # positions to which the cells of a space are fitted


def serve(request: int, address: int, header: int, slot: int) -> int:
    index = i64(address)
    if request == at.TOUCH and not index[at.IS_LIVE]:
        mark(index, slot)
        return 0
    index[at.IS_LIVE] |= request == at.GO_LIVE
    packs = request == at.PACK
    is_true = request != at.TOUCH and index[at.STATUS] == at.FRESH and not index[at.IS_MARKED]
    if is_true and not (index[at.X] and index[at.I_KIND] == at.GROUPED and _is_untidy(index, packs)):
        return 0
    fresh = i64(i64(header)[at.SHARED])[at.FRESH_KEYS]
    if index[at.I_KIND] == at.RANGE:
        _widen(index)
    elif index[at.I_KIND] == at.FOLLOWS:
        _pass_on(index, slot if request == at.TOUCH else -1, fresh)
    else:
        if request == at.TOUCH:
            _rekey(index, slot, fresh)
        else:
            _update(index, fresh, packs, i64(header)[at.ENVIRONMENTS])
        if index[at.STATUS] == at.UNBUILT:
            _build(index, fresh, i64(header)[at.ENVIRONMENTS], i64(i64(header)[at.SHARED])[at.LANES])
    index[at.STATUS] = at.FRESH
    return 0


def _size(index: Pointer) -> int:
    return int(i64(index[at.I_SPECIES])[at.SIZE])


def _is_untidy(index: Pointer, packs: bool) -> bool:
    return bool((packs and not index[at.IS_TIGHT]) or index[at.MOVES] > _size(index))


def _compute_keys(index: Pointer, out: int, first: int, end: int) -> None:
    unit = i64(index[at.I_UNIT])
    call(unit[at.FUNCTION], unit[at.ARGUMENTS], out, first, end)


def _take_marks(index: Pointer, out: Pointer) -> int:
    """Lists the marked slots in order, and clears their marks."""
    marks, summary, count = i64(index[at.MARKS]), i64(index[at.SUMMARY]), 0
    for top in range((_size(index) >> 12) + 1 if index[at.IS_MARKED] else 0):
        while summary[top]:
            word = 64 * top + lowest_bit(summary[top])
            summary[top] &= summary[top] - 1
            left, marks[word] = marks[word], 0
            for _ in range(bits(left)):
                out[count], left, count = 64 * word + lowest_bit(left), left & (left - 1), count + 1
    index[at.IS_MARKED] = 0
    return count


def _update(index: Pointer, fresh: int, packs: bool, environments: int) -> None:
    """`fresh` has two cells for each slot. It leaves the index UNBUILT where building it is better."""
    size, keys, new = _size(index), i32(index[at.KEYS]), i32(fresh)
    listed = i32(fresh + 4 * (size + 1))
    count = _take_marks(index, listed)
    if index[at.STATUS] == at.UNBUILT:
        return
    if index[at.STATUS] == at.FRESH and _FEW * count < size:
        for k in range(count):
            _rekey(index, listed[k], fresh)
    else:
        _compute_keys(index, fresh, 0, size)
        count = 0
        for first in range(0, size, 64):
            differ = np.int64(0)
            for k in range(min(64, size - first)):
                differ |= np.int64(new[first + k] != keys[first + k]) << k
            while differ and _MANY * count <= size:
                listed[count], differ, count = first + lowest_bit(differ), differ & (differ - 1), count + 1
        if _MANY * count > size or (packs and count):
            index[at.STATUS] = at.UNBUILT
            return
        groups, members = i32(index[at.GROUPS]), i32(index[at.MEMBERS])
        for k in range(count):
            far, near = listed[min(k + 16, count - 1)], listed[min(k + 8, count - 1)]
            if index[at.MEMBERS]:
                prefetch(groups, 2 * keys[far])
                prefetch(groups, 2 * new[far])
                prefetch(members, groups[2 * keys[near]])
                prefetch(members, groups[2 * new[near]])
            _move(index, listed[k], new[listed[k]])
    if index[at.X] and _is_untidy(index, packs):
        index[at.MOVES] = 0
        if (packs and not index[at.IS_TIGHT]) or _fit(index, environments):
            index[at.STATUS] = at.UNBUILT


def _rekey(index: Pointer, slot: int, fresh: int) -> None:
    _compute_keys(index, fresh, slot, slot + 1)
    if i32(fresh)[0] != i32(index[at.KEYS])[slot]:
        _move(index, slot, i32(fresh)[0])


def _move(index: Pointer, slot: int, key: int) -> None:
    keys, groups = i32(index[at.KEYS]), i32(index[at.GROUPS])
    old, keys[slot] = keys[slot], key
    if not index[at.MEMBERS]:
        groups[old] -= 1
        groups[key] += 1
        return
    members, ranks = i32(index[at.MEMBERS]), i32(index[at.RANKS])
    index[at.IS_TIGHT], index[at.MOVES] = 0, index[at.MOVES] + 1
    if old >= 0:
        groups[2 * old + 1] -= 1
        last = groups[2 * old] + groups[2 * old + 1]
        members[ranks[slot]], ranks[members[last]] = members[last], ranks[slot]
        members[last] = -1
    if key < 0:
        return
    first, count, used = np.int64(groups[2 * key]), np.int64(groups[2 * key + 1]), index[at.USED]
    if first + count >= used or members[first + count] >= 0:
        if used + 2 * count + 2 > index[at.MEMBER_ROOM]:
            _sort(index)
            return
        for k in range(count):
            members[used + k], ranks[members[first + k]] = members[first + k], used + k
            members[first + k] = -1
        for k in range(count, 2 * count + 2):
            members[used + k] = -1
        first = groups[2 * key] = used
        index[at.USED] = used + 2 * count + 2
    members[first + count], ranks[slot], groups[2 * key + 1] = slot, first + count, count + 1


def _sort(index: Pointer) -> None:
    """A counting sort by key, which leaves no cell free."""
    keys, groups, members, ranks = (
        i32(index[at.KEYS]),
        i32(index[at.GROUPS]),
        i32(index[at.MEMBERS]),
        i32(index[at.RANKS]),
    )
    size, used = _size(index), 0
    for k in range(2 * index[at.KEY_COUNT]):
        groups[k] = 0
    for slot in range(size):
        if keys[slot] >= 0:
            ranks[slot] = groups[2 * keys[slot] + 1]
            groups[2 * keys[slot] + 1] += 1
    for key in range(index[at.KEY_COUNT]):
        groups[2 * key], used = used, used + groups[2 * key + 1]
    for slot in range(size):
        if keys[slot] >= 0:
            ranks[slot] += groups[2 * keys[slot]]
            members[ranks[slot]] = slot
    index[at.USED], index[at.IS_TIGHT], index[at.MOVES] = used, 1, 0


def _build(index: Pointer, fresh: int, environments: int, lanes: int) -> None:
    size, keys, groups = _size(index), i32(index[at.KEYS]), i32(index[at.GROUPS])
    if index[at.DICTIONARY]:
        index[at.KEY_COUNT] = 0
        for place in range(index[at.DICTIONARY_MASK] + 1):
            i32(index[at.DICTIONARY])[place] = 0
    _compute_keys(index, index[at.KEYS], 0, size)
    if index[at.X] and _fit(index, environments):
        _compute_keys(index, index[at.KEYS], 0, size)
    for slot in range(size, i64(index[at.I_SPECIES])[at.ROOM]):
        keys[slot] = -1
    if index[at.MEMBERS]:
        _sort(index)
        return
    for k in range(lanes * index[at.STRIDE] - 16):
        groups[k] = 0
    for slot in range(size):
        groups[keys[slot]] += 1


def _read(index: Pointer, column: int, slot: int) -> float:
    if index[at.C_TYPE] == at.FLOAT32:
        return float(f32(column)[slot])
    if index[at.C_TYPE] == at.FLOAT64:
        return float(f64(column)[slot])
    return float(i32(column)[slot] if index[at.C_TYPE] == at.INT32 else u8(column)[slot])


def _extent(index: Pointer, axis: int) -> tuple[float, float, bool]:
    """Where a sample of the positions begins, how wide it is without outliers, and whether all are whole numbers."""
    size, places, column = _size(index), i32(i64(index[at.I_SPECIES])[at.PLACES]), index[at.X + axis]
    low, high, count, mean, squares, are_whole = np.inf, -np.inf, 0, 0.0, 0.0, True
    for k in range(min(size, _SAMPLE) if column else 0):
        slot = k if size <= _SAMPLE else k * 2654435761 % size
        x = _read(index, column, slot)
        if places[slot] >= 0 and abs(x) < 1e150:
            low, high, count, are_whole = min(low, x), max(high, x), count + 1, are_whole and x == np.floor(x)
            mean, squares = mean + x, squares + x * x
    wrap = f64(index[at.GEOMETRY])[at.AXIS_SIZE * axis + at.WRAP]
    if wrap:
        return 0.0, wrap, are_whole
    if not count:
        return 0.0, 0.0, True
    mean /= count
    reach = 3 * math.sqrt(max(squares / count - mean * mean, 1e-12 * mean * mean))
    low = max(low, np.floor(mean - reach) if are_whole else mean - reach)
    return low, min(high, mean + reach) - low + are_whole, are_whole


def _fit(index: Pointer, environments: int) -> bool:
    """Lays the cells anew, one for each member, if those have spread, gathered or multiplied. Says whether it did."""
    geometry, keys, count = f64(index[at.GEOMETRY]), i32(index[at.KEYS]), 0
    for slot in range(_size(index)):
        count += keys[slot] >= 0
    wanted = max(1.0, count / environments) if index[at.KEY_COUNT] else max(1.0, _size(index) / environments)
    across, up = _extent(index, 0), _extent(index, 1)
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
            elif (
                not (
                    cells / 1.4 <= geometry[own + at.CELLS] <= cells * 1.4
                    and scale / 1.4 <= geometry[own + at.SCALE] <= scale * 1.4
                )
                or abs(origin - geometry[own + at.ORIGIN]) > 0.2 * extent
            ):
                is_off = True
        if not is_off:
            return False
    index[at.KEY_COUNT] = environments * int(geometry[at.CELLS]) * int(geometry[at.AXIS_SIZE + at.CELLS])
    return True


def _widen(index: Pointer) -> None:
    """A range never narrows, so that it does not depend on when it was looked at."""
    ends, places = f64(index[at.GEOMETRY]), i32(i64(index[at.I_SPECIES])[at.PLACES])
    low, high = (np.inf, -np.inf) if index[at.STATUS] == at.UNBUILT else (ends[0], ends[1])
    for slot in range(_size(index)):
        if places[slot] >= 0:
            value = _read(index, index[at.X], slot)
            low, high = value if value < low else low, value if value > high else high
    ends[0], ends[1] = low, high


def _pass_on(index: Pointer, touched: int, fresh: int) -> None:
    """To those who refer to the `touched` slot, or else to the marked ones."""
    reverse, dependent, listed = i64(index[at.REVERSE]), i64(index[at.DEPENDENT]), i32(fresh + 8)
    groups, members = i32(reverse[at.GROUPS]), i32(reverse[at.MEMBERS])
    listed[0] = touched
    count = 1 if touched >= 0 else _take_marks(index, listed)
    if touched < 0 and (index[at.STATUS] != at.FRESH or _MANY * count > _size(index)):
        dependent[at.STATUS] = min(dependent[at.STATUS], at.DOUBTED)
        return
    for k in range(count if dependent[at.STATUS] == at.FRESH else 0):
        first = groups[2 * listed[k]]
        for rank in range(first, first + groups[2 * listed[k] + 1]):
            if touched >= 0:
                _rekey(dependent, members[rank], fresh)
            else:
                mark(dependent, members[rank])
