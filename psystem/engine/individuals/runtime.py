"""The small functions that generated code calls. They are compiled as a part of it."""

from __future__ import annotations

import math

import numpy as np

from psystem.base.arrays import mix
from psystem.codegen import layout as at
from psystem.engine.individuals.machine import (
    Pointer,
    atomic_or,
    bits,
    copy_eight,
    from_bits,
    high_product,
    i32,
    i64,
    lowest_bit,
    to_bits,
    usually,
)
from psystem.ir.operators import remainder

wide_range = range  # see `translation`


def stir(key: np.uint64, number: int) -> np.uint64:
    """The key of one member of a family of streams."""
    stirred: np.uint64 = mix(key + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15))
    return stirred


def unit(key: np.uint64) -> float:
    """Strictly between 0 and 1. It is made from the bits of a double from 1 to 2, which vectorises."""
    return float(from_bits(np.int64(key >> np.uint64(12)) | 0x3FF0000000000000) - (1 - 2.0**-53))


def narrow_unit(key: np.uint64, number: int) -> float:
    """As `unit` of `stir`, with 32 bits: two rounds of Wellons's lowbias32, each with one half of the key."""
    low, high = np.uint32(key & np.uint64(0xFFFFFFFF)), np.uint32(key >> np.uint64(32))
    word = _lowbias32(_lowbias32(np.uint32(number & 0xFFFFFFFF) + low) ^ high)
    return float(np.int32(word)) * 2.0**-32 + (0.5 + 2.0**-33)


def _lowbias32(word: np.uint32) -> np.uint32:
    word = (word ^ word >> np.uint32(16)) * np.uint32(0x7FEB352D)
    word = (word ^ word >> np.uint32(15)) * np.uint32(0x846CA68B)
    return word ^ word >> np.uint32(16)


def below(key: np.uint64, count: int) -> int:
    """One of so many, from 0."""
    return int(high_product(np.int64(key), count))


def fail(header: Pointer, check: int, value: float) -> None:
    """The first fault is the cause of any others."""
    if not header[at.FAULT]:
        header[at.FAULT], header[at.FAULT_VALUE] = check, to_bits(value)


def leaving(hazard: float) -> float:
    return -math.expm1(-hazard) if hazard != 0 else 0.0


def nearly(value: float, slack: float) -> float:
    nearest = np.rint(value)
    return float(nearest if abs(value - nearest) <= slack else value)


def now(step: int, per_day: int) -> float:
    """The fraction has 32 bits, so that two times are exactly a whole number of days apart if they should be."""
    return float(step // per_day + np.rint(step % per_day / per_day * 2.0**32) / 2.0**32)


def modulo(value: float, divisor: float) -> float:
    """`remainder`, without the division where one lap is enough."""
    rest = value + divisor if value < 0 else value - divisor if value >= divisor else value
    return rest if usually(0 <= rest < divisor * (1 - 1e-9)) else remainder(value, divisor)


def whole_modulo(value: int, divisor: int) -> int:
    return value if usually(np.uint64(value) < np.uint64(divisor)) else value % divisor


def power(base: float, exponent: float) -> float:
    """A small whole exponent, such as a count of neighbours, goes by squaring."""
    if exponent == 2:
        return base * base
    if not (0 <= exponent <= 32 and int(exponent) == exponent):
        return float(np.float64(base) ** exponent)
    result, left = 1.0, int(exponent)
    while left:
        result, base, left = result * base if left & 1 else result, base * base, left >> 1
    return result


def lesser(one: float, other: float) -> float:
    return one if one < other else other


def greater(one: float, other: float) -> float:
    return one if one > other else other


def square_within(radius: float) -> float:
    """The greatest square whose root is at most this."""
    square = from_bits(to_bits(radius * radius) + 2) if 1e-150 < radius < 1e150 else radius * radius
    while math.sqrt(square) > radius:
        square = from_bits(to_bits(square) - 1)
    return float(square)


def cell(position: float, cells: float, wraps: bool) -> int:
    """What lies outside a space that does not wrap counts as in its outermost cells."""
    position = position - cells if wraps and position >= cells else position
    return np.int32(lesser(greater(position, 0.0), cells - 1))  # type: ignore[return-value]


def span(low: float, high: float, cells: float, wraps: bool) -> tuple[int, int]:
    """The cells between two positions. Around a wrap the first is inside, and the end may lie a lap further."""
    if not wraps:
        return int(lesser(greater(low, 0.0), cells - 1)), int(lesser(greater(high, 0.0), cells - 1)) + 1
    low, high = np.floor(low), np.floor(high) + 1
    if not high - low < cells:
        return 0, int(cells)
    lap = cells if low < 0 else -cells if low >= cells else 0.0
    return int(low + lap), int(high + lap)


def along(coordinate: float, size: int, wraps: bool) -> int:
    """A whole coordinate as that of a cell, or -1."""
    if 0 <= coordinate < size:
        return int(coordinate)
    return int(coordinate % size) if wraps and abs(coordinate) < 2.0**53 else -1


def whole_range(low: float, high: float, least: int, most: int) -> tuple[int, int, int]:
    """Cut to what a column holds, and a mask that is 0 if nothing is left."""
    low, high = greater(low, float(least)), lesser(high, float(most))
    return (int(low), int(high), -1) if low <= high else (0, 0, 0)


def low_bits(count: int) -> int:
    return -1 if count >= 64 else ~(-1 << count)


def share_of(total: int, grain: int, part: int, parts: int) -> tuple[int, int]:
    if parts == 1:
        return 0, total
    grains = (total + grain - 1) // grain
    return min(total, grains * part // parts * grain), min(total, grains * (part + 1) // parts * grain)


def list_marked(slots: Pointer, count: int, first: int, marks: int) -> int:
    """Adds the slot of each bit, and returns the new count. Going by fours spares branches that are hard to predict."""
    end = count + bits(marks)
    while count < end:
        for k in range(4):
            slots[count + k] = first + lowest_bit(marks | 1 << 63)
            marks &= marks - 1
        count += 4
    return int(end)


def copy_run(out: Pointer, count: int, slots: Pointer, first: int, end: int) -> int:
    """Adds some slots, eight at a time, and returns the new count."""
    shift = count - first
    while True:
        copy_eight(out, shift + first, slots, first)
        first += 8
        if first >= end:
            return shift + end


def drawn_from(sums: Pointer, first: int, size: int, u: float) -> int:
    """The position that `u` falls into, among running sums that end with 1."""
    position = 0
    for k in range(first, first + size - 1):
        position += sums[k] <= u
    return position


def sum_up(values: Pointer, first: int, count: int, marks_best: bool) -> None:
    """Turns weights into running sums; or else values, of which the greatest weigh 1. NaN weighs nothing."""
    top, total = -np.inf, 0.0
    for k in range(first, first + count * marks_best):
        top = greater(values[k], top)
    for k in range(first, first + count):
        total += 1.0 * (values[k] == top) if marks_best else lesser(greater(values[k], 0.0), 1e290)
        values[k] = total


def drawn_by_sums(sums: Pointer, first: int, count: int, skipped: int, u: float) -> int:
    """A rank other than `skipped`, or -1 if the others weigh nothing."""
    total = sums[first + count - 1]
    before = sums[first + skipped - 1] if skipped > 0 else 0.0
    after = sums[first + skipped] if skipped >= 0 else 0.0
    goal = u * (before + (total - after))
    if not before + (total - after) > 0:
        return -1
    goal = goal if goal < before else lesser(after + (goal - before), from_bits(to_bits(total) - 1))
    rank = 0
    while count > 1:
        half = count >> 1
        rank, count = rank + half * (sums[first + rank + half - 1] <= goal), count - half
    return rank


def add_if_new(kept: Pointer, count: int, rank: int) -> int:
    for k in range(count):
        if kept[3 * k] == rank:
            return count
    kept[3 * count] = rank
    return count + 1


def _is_worse(kept: Pointer, k: int, priority: float, ticket: float) -> bool:
    return bool(kept[3 * k + 1] < priority or (kept[3 * k + 1] == priority and kept[3 * k + 2] > ticket))


def keep_best(kept: Pointer, count: int, most: int, rank: int, priority: float, ticket: float) -> int:
    """Offers one to a heap of the best, which has the worst of them on top. Returns its new size."""
    if count == most and (most == 0 or not _is_worse(kept, 0, priority, ticket)):
        return count
    place = count if count < most else 0
    while True:
        if count < most:
            other = (place - 1) >> 1
            if place == 0 or _is_worse(kept, other, priority, ticket):
                break
        else:
            other = 2 * place + 1
            other += other + 1 < count and _is_worse(kept, other + 1, kept[3 * other + 1], kept[3 * other + 2])
            if other >= count or not _is_worse(kept, other, priority, ticket):
                break
        for k in range(3):
            kept[3 * place + k] = kept[3 * other + k]
        place = other
    kept[3 * place], kept[3 * place + 1], kept[3 * place + 2] = rank, priority, ticket
    return min(count + 1, most)


def size_in_lanes(sizes: Pointer, key: int, stride: int, lanes: int) -> int:
    total = sizes[key]
    while lanes > 1:
        lanes -= 1
        total += sizes[lanes * stride + key]
    return np.int64(total) if key >= 0 else 0  # type: ignore[return-value]


def mark(index: Pointer, slot: int) -> None:
    if not atomic_or(index[at.MARKS] + 8 * (slot >> 6), 1 << (slot & 63)):
        atomic_or(index[at.SUMMARY] + 8 * (slot >> 12), 1 << (slot >> 6 & 63))
        index[at.IS_MARKED] = 1


def _cell_of(index: Pointer, code: np.uint64) -> int:
    """In a dictionary with open addressing, whose cells have a key plus 1."""
    table, codes, mask = i32(index[at.DICTIONARY]), i64(index[at.KEY_CODES]), index[at.DICTIONARY_MASK]
    place = np.int64(code) & mask
    while table[place] and codes[table[place] - 1] != np.int64(code):
        place = (place + 1) & mask
    return int(place)


def find_key(index: Pointer, code: np.uint64) -> int:
    return int(i32(index[at.DICTIONARY])[_cell_of(index, code)]) - 1


def enter_key(index: Pointer, code: np.uint64) -> int:
    """An index whose dictionary is full has to be built anew."""
    table, place, key = i32(index[at.DICTIONARY]), _cell_of(index, code), index[at.KEY_COUNT]
    if table[place] == 0 and key == index[at.KEY_ROOM]:
        index[at.STATUS] = at.UNBUILT
    elif table[place] == 0:
        i64(index[at.KEY_CODES])[key], i64(index[at.GROUPS])[key] = np.int64(code), 0
        table[place] = index[at.KEY_COUNT] = key + 1
    return int(table[place]) - 1


def admit(species: Pointer, free: Pointer) -> int:
    """The slot of a newborn, whose id is then NEXT_ID."""
    slot = species[at.SIZE]
    if species[at.VACANT]:
        species[at.VACANT] -= 1
        slot = int(free[species[at.VACANT]])
    else:
        species[at.SIZE] += 1
    species[at.NEXT_ID] += 1
    return int(slot)


def vacate(species: Pointer, free: Pointer, slot: int) -> None:
    free[species[at.VACANT]] = slot
    species[at.VACANT] += 1
