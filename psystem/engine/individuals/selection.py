"""Whom a pass visits, and in which order individuals take their turns."""

from __future__ import annotations

import math

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, from_bits, i32, i64, lowest_bit, to_bits
from psystem.engine.individuals.runtime import below, stir, unit

_DENSE = 8  # with one in so many on a list, masks find them faster
_DRAWN = 128  # expected in a grain, which has its own stream, so that threads can share them out


def plan(address: int, index: int, size: int, chance_bits: int) -> int:
    """Fills in a pass, and returns how many individuals it may visit."""
    row, chance, listed = i64(address), from_bits(chance_bits), size
    if index:
        listed, codes, groups = 0, row[at.CODES], i32(i64(index)[at.GROUPS])
        while codes:
            listed, codes = listed + groups[2 * lowest_bit(codes) + 1], codes & (codes - 1)
    row[at.STATE_INDEX] = index if chance < 1 or _DENSE * listed < size else 0
    row[at.TOTAL] = (listed if row[at.STATE_INDEX] else size) if chance > 0 else 0
    row[at.CHANCE] = to_bits(chance)
    row[at.GRAIN] = max(at.CHUNK // 2, int(min(_DRAWN / chance, 2.0**30))) if 0 < chance < 1 else 64
    return int(listed)


def select(address: int, first: int, end: int, out: int) -> int:
    """Lists those of some ranks who are visited. It returns -1 if that is all slots."""
    row, slots, count = i64(address), i32(out), 0
    chance = from_bits(row[at.CHANCE])
    if chance >= 1 and not row[at.STATE_INDEX]:
        return -1
    if chance >= 1:
        count = end - first
        for k in range(count):
            slots[k] = first + k
    else:
        scale = 1 / math.log1p(-chance)
        for start in range(first, end, row[at.GRAIN]):  # by geometric gaps
            rank, last = start - 1, min(end, start + row[at.GRAIN])
            while count < at.CHUNK:
                rank += 1 + int(min(math.log(unit(stir(np.uint64(row[at.STREAM]), rank + 1))) * scale, 2.0**40))
                if rank >= last:
                    break
                slots[count], count = rank, count + 1
    if row[at.STATE_INDEX]:
        _members_at(i64(row[at.STATE_INDEX]), row[at.CODES], slots, count)
    return count


def _members_at(index: Pointer, codes: int, ranks: Pointer, count: int) -> None:
    """The ranks rise, and count through the groups of these codes."""
    groups, members, passed, k = i32(index[at.GROUPS]), i32(index[at.MEMBERS]), 0, 0
    while codes:
        code, codes = lowest_bit(codes), codes & (codes - 1)
        shift, passed = groups[2 * code] - passed, passed + groups[2 * code + 1]
        while k < count and ranks[k] < passed:
            ranks[k] = members[shift + ranks[k]]
            k += 1


def turns(address: int, out: int, stream: int, _: int) -> int:
    """Shuffles all who take turns, by Fisher and Yates. Each is a slot below, and the number of its species above."""
    header, order, count = i64(address), i64(out), 0
    for number in range(header[at.SPECIES_COUNT]):
        species = i64(header[at.SPECIES] + 8 * at.SPECIES_SIZE * number)
        places = i32(species[at.PLACES])
        for slot in range(species[at.SIZE] * species[at.TAKES_TURNS]):
            if not species[at.VACANT] or places[slot] >= 0:
                other = below(stir(np.uint64(stream), count), count + 1)
                order[count] = order[other]
                order[other], count = number << 32 | slot, count + 1
        species[at.TAKES_TURNS], species[at.LAST_ID] = 0, species[at.NEXT_ID]
    header[at.TURN], header[at.TURN_COUNT] = 0, count
    return 0
