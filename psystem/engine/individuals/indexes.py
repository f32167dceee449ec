"""Brings an index up to date with what has been written.

The members of a group lie side by side, and a free cell holds -1. A group that cannot grow moves to the end, with as
much room again. What comes of an update depends only on which keys have changed, and not on how that was found out.
"""

from __future__ import annotations

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, bits, call, f32, f64, i32, i64, lowest_bit, prefetch, u8
from psystem.engine.individuals.runtime import mark

FEW = 16  # with marks on one slot in so many, all keys are computed in one pass
_MANY = 5  # with new keys for one in so many, sorting all is faster than moving those


def serve(request: int, address: int, header: int, slot: int) -> int:
    index = i64(address)
    if request == at.TOUCH and not index[at.IS_LIVE]:
        mark(index, slot)
        return 0
    index[at.IS_LIVE] |= request == at.GO_LIVE
    if request != at.TOUCH and index[at.STATUS] == at.FRESH and not index[at.IS_MARKED]:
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
            _update(index, fresh)
        if index[at.STATUS] == at.UNBUILT:
            _build(index, i64(i64(header)[at.SHARED])[at.LANES])
    index[at.STATUS] = at.FRESH
    return 0


def size_of(index: Pointer) -> int:
    return int(i64(index[at.I_SPECIES])[at.SIZE])


def compute_keys(index: Pointer, out: int, first: int, end: int) -> None:
    unit = i64(index[at.I_UNIT])
    call(unit[at.FUNCTION], unit[at.ARGUMENTS], out, first, end)


def take_marks(index: Pointer, out: Pointer) -> int:
    """Lists the marked slots in order, and clears their marks."""
    marks, summary, count = i64(index[at.MARKS]), i64(index[at.SUMMARY]), 0
    for top in range(((size_of(index) >> 12) + 1) * index[at.IS_MARKED]):
        while summary[top]:
            word = 64 * top + lowest_bit(summary[top])
            summary[top] &= summary[top] - 1
            left, marks[word] = marks[word], 0
            for _ in range(bits(left)):
                out[count], left, count = 64 * word + lowest_bit(left), left & (left - 1), count + 1
    index[at.IS_MARKED] = 0
    return count


def _update(index: Pointer, fresh: int) -> None:
    """`fresh` has two cells for each slot. It leaves the index UNBUILT where building it is better."""
    size, keys, new = size_of(index), i32(index[at.KEYS]), i32(fresh)
    listed = i32(fresh + 4 * (size + 1))
    count = take_marks(index, listed)
    if index[at.STATUS] == at.UNBUILT:
        return
    if index[at.STATUS] == at.FRESH and FEW * count < size:
        for k in range(count):
            _rekey(index, listed[k], fresh)
    else:
        compute_keys(index, fresh, 0, size)
        count = 0
        for first in range(0, size, 64):
            differ = np.int64(0)
            for k in range(min(64, size - first)):
                differ |= np.int64(new[first + k] != keys[first + k]) << k
            while differ and _MANY * count <= size:
                listed[count], differ, count = first + lowest_bit(differ), differ & (differ - 1), count + 1
        if _MANY * count > size:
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


def _rekey(index: Pointer, slot: int, fresh: int) -> None:
    compute_keys(index, fresh, slot, slot + 1)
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
    size, used = size_of(index), 0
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
    index[at.USED] = used


def _build(index: Pointer, lanes: int) -> None:
    size, keys, groups = size_of(index), i32(index[at.KEYS]), i32(index[at.GROUPS])
    if index[at.DICTIONARY]:
        index[at.KEY_COUNT] = 0
        for place in range(index[at.DICTIONARY_MASK] + 1):
            i32(index[at.DICTIONARY])[place] = 0
    compute_keys(index, index[at.KEYS], 0, size)
    for slot in range(size, i64(index[at.I_SPECIES])[at.ROOM]):
        keys[slot] = -1
    if index[at.MEMBERS]:
        _sort(index)
        return
    for k in range(lanes * index[at.STRIDE] - 16):
        groups[k] = 0
    for slot in range(size):
        groups[keys[slot]] += 1


def read(index: Pointer, column: int, slot: int) -> float:
    if index[at.C_TYPE] == at.FLOAT32:
        return float(f32(column)[slot])
    if index[at.C_TYPE] == at.FLOAT64:
        return float(f64(column)[slot])
    return float(i32(column)[slot] if index[at.C_TYPE] == at.INT32 else u8(column)[slot])


def _widen(index: Pointer) -> None:
    """A range never narrows, so that it does not depend on when it was looked at."""
    ends, places = f64(index[at.GEOMETRY]), i32(i64(index[at.I_SPECIES])[at.PLACES])
    low, high = (np.inf, -np.inf) if index[at.STATUS] == at.UNBUILT else (ends[0], ends[1])
    for slot in range(size_of(index)):
        if places[slot] >= 0:
            value = read(index, index[at.X], slot)
            low, high = value if value < low else low, value if value > high else high
    ends[0], ends[1] = low, high


def _pass_on(index: Pointer, touched: int, fresh: int) -> None:
    """To those who refer to the `touched` slot, or else to the marked ones."""
    reverse, dependent, listed = i64(index[at.REVERSE]), i64(index[at.DEPENDENT]), i32(fresh + 8)
    groups, members = i32(reverse[at.GROUPS]), i32(reverse[at.MEMBERS])
    listed[0] = touched
    count = 1 if touched >= 0 else take_marks(index, listed)
    if touched < 0 and (index[at.STATUS] != at.FRESH or _MANY * count > size_of(index)):
        dependent[at.STATUS] = min(dependent[at.STATUS], at.DOUBTED)
        return
    for k in range(count if dependent[at.STATUS] == at.FRESH else 0):
        first = groups[2 * listed[k]]
        for rank in range(first, first + groups[2 * listed[k] + 1]):
            if touched >= 0:
                _rekey(dependent, members[rank], fresh)
            else:
                mark(dependent, members[rank])
