"""The lists and candidates of a contest, which lie on the tape. If that runs out, the phase is run again with more."""

from __future__ import annotations

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, i64, usually

# A list that grows has its address, its length and its room.
ITEMS, LENGTH, _ROOM, LIST_SIZE = range(4)


def take(shared: Pointer, words: int) -> int:
    """Their address, or 0."""
    first = shared[at.CURSOR]
    if not usually((first - shared[at.TAPE] >> 3) + words <= shared[at.TAPE_ROOM]):
        shared[at.WANTED] = max(shared[at.WANTED], (first - shared[at.TAPE] >> 3) + words)
        return 0
    shared[at.CURSOR] = first + 8 * words
    return int(first)


def _reserve(shared: Pointer, items: Pointer, room: int) -> bool:
    if room <= items[_ROOM]:
        return True
    room = max(room, 2 * items[_ROOM] + 16)
    moved = take(shared, room)
    if moved:
        for k in range(items[LENGTH]):
            i64(moved)[k] = i64(items[ITEMS])[k]
        items[ITEMS], items[_ROOM] = moved, room
    return moved != 0


def push(shared: Pointer, items: Pointer, item: int) -> bool:
    if items[LENGTH] == items[_ROOM] and not _reserve(shared, items, items[LENGTH] + 1):
        return False
    i64(items[ITEMS])[items[LENGTH]] = item
    items[LENGTH] += 1
    return True


def segment(shared: Pointer, number: int, part: int) -> tuple[int, int]:
    row = i64(shared[at.SEGMENTS] + 24 * (number * shared[at.PARTS] + part))
    return row[0], row[1]


def is_supplied(candidate: Pointer) -> bool:
    if candidate[at.STOCK] and i64(candidate[at.STOCK])[0] < candidate[at.NEED]:
        return False
    return not (candidate[at.LIMIT] and i64(candidate[at.LIMIT])[0] < 1)


def use_up(candidate: Pointer, times: int) -> None:
    """With -1, it gives back."""
    if candidate[at.STOCK]:
        i64(candidate[at.STOCK])[0] -= times * candidate[at.NEED]
    if candidate[at.LIMIT]:
        i64(candidate[at.LIMIT])[0] -= times
