"""The functions that generated code calls."""

from __future__ import annotations

import math

import numpy as np

from psystem.base.arrays import mix
from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, atomic_add, bits, f64, i64, lowest_bit
from psystem.engine.kernel import helper
from psystem.ir.operators import SCALAR_HELPERS


@helper
def stir(key: np.uint64, number: int) -> np.uint64:
    """The key of one member of a family of streams."""
    stirred: np.uint64 = mix(key + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15))
    return stirred


@helper
def unit(key: np.uint64) -> float:
    """Strictly between 0 and 1."""
    return float((np.int64(key >> np.uint64(12)) + 0.5) * 2.0**-52)


@helper
def gap(key: np.uint64, log_of_failure: float) -> int:
    """How many trials fail before one succeeds."""
    return int(min(math.log(unit(key)) / log_of_failure, 1e18))


@helper
def nearly(value: float, slack: float) -> float:
    nearest = np.rint(value)
    return float(nearest if abs(value - nearest) <= slack else value)


for _function in (mix, *SCALAR_HELPERS.values()):
    helper(_function)


@helper
def now(step: int, per_day: int) -> float:
    """The fraction has 32 bits, so that two times are exactly a whole number of days apart if they should be."""
    return float(step // per_day + np.rint(step % per_day / per_day * 2.0**32) / 2.0**32)


@helper
def cell(coordinate: float, origin: float, scale: float, side: int) -> int:
    """What lies outside a grid counts as in its outermost cells."""
    position = (coordinate - origin) * scale
    position = position if position > 0 else 0.0
    return np.int32(position if position < side - 1 else side - 1.0)  # type: ignore[return-value]


@helper
def length(norm: float, dx: float, dy: float, dz: float) -> float:
    if norm == 1:
        return abs(dx) + abs(dy) + abs(dz)
    return math.sqrt(dx * dx + dy * dy + dz * dz) if norm == 2 else max(abs(dx), abs(dy), abs(dz))


@helper
def list_marked(slots: Pointer, count: int, first: int, marks: int) -> int:
    """Adds the slot of each bit, and returns the new count. Going by fours spares branches that are hard to predict."""
    end = count + bits(marks)
    while count < end:
        for k in range(4):
            slots[count + k] = first + lowest_bit(marks | 1 << 63)
            marks &= marks - 1
        count += 4
    return int(end)


@helper
def drawn_from(sums: Pointer, first: int, size: int, u: float) -> int:
    """The position that `u` falls into, among running sums that end with 1."""
    position = 0
    for k in range(first, first + size - 1):
        position += sums[k] <= u
    return position


@helper
def referrers(counts: Pointer, slot: int, room: int, lanes: int) -> float:
    total = 0
    for lane in range(lanes if slot >= 0 else 0):
        total += counts[lane * room + slot]
    return float(total)


@helper
def propose(
    header: int,
    rule: int,
    subject: int,
    partner: int,
    where: int,
    ticket: np.uint64,
    priority: float,
    stock: int,
    need: int,
) -> None:
    """Adds a record. One that finds no room is only counted, and the phase is then run again with more."""
    number = atomic_add(header + 8 * at.RECORD_COUNT, 1)
    if number < i64(header)[at.RECORD_ROOM]:
        address = i64(header)[at.RECORDS] + 8 * at.RECORD_SIZE * number
        record = i64(address)
        record[at.RULE], record[at.SUBJECT], record[at.PARTNER], record[at.ENVIRONMENT] = rule, subject, partner, where
        record[at.TICKET] = np.int64(ticket)
        record[at.STOCK], record[at.NEED] = stock, need
        f64(address)[at.PRIORITY] = priority
