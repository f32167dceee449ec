"""Additions at repeated positions, with overflow checks. `np.add.at` has none."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from psystem.base.arrays import MAX_COUNT, Bools, Ints
from psystem.engine.kernel import kernel
from psystem.engine.split import LANE, RULE, TIMES


@kernel
def take(
    counts: Ints, occupied: Bools, blocks: Ints, firings: Ints, first: Ints, place: Ints, need: Ints, sign: int
) -> Bools:
    """Takes the objects that `firings` need, and tells in which lanes a count went below 0.

    Such a count may wrap around, and a second call with `sign` -1 restores it.
    """
    signs = np.zeros(counts.shape[1], np.int64)
    for row in range(len(blocks)):
        for entry in range(first[blocks[row]], first[blocks[row] + 1]):
            at, each, remains = place[entry], np.uint64(sign * need[entry]), np.int64(0)
            for lane in range(len(signs)):
                left = np.int64(np.uint64(counts[at, lane]) - each * np.uint64(firings[row, lane]))
                counts[at, lane] = left
                signs[lane] |= left
                remains |= left
            occupied[at] = remains != 0
    short = np.empty(len(signs), np.bool_)
    for lane in range(len(signs)):
        short[lane] = signs[lane] < 0
    return short


@kernel
def give(
    counts: Ints,
    occupied: Bools,
    asked: NDArray[np.uint8],
    fired: Ints,
    position: Ints,
    membrane: Ints,
    next_charge: Ints,
    first: Ints,
    place: Ints,
    count: Ints,
    target: Ints,
) -> tuple[int, int]:
    """Adds the products of a list of firings, and sets in `asked` the bit of each charge that they leave.

    Returns the firing and the product at which a count would overflow, or -1 twice.
    """
    for firing in range(len(fired)):
        rule, lane, times = fired[firing, RULE], fired[firing, LANE], fired[firing, TIMES]
        asked[membrane[rule], lane] |= 1 << next_charge[rule]
        for product in range(first[rule], first[rule + 1]):
            at, each = place[product], count[product]
            to = lane if target[product] < 0 else lane - position[lane] + target[product]
            if (times | each) >> 31 and each > MAX_COUNT // times:
                return firing, product
            if counts[at, to] > MAX_COUNT - times * each:
                return firing, product
            if each:
                counts[at, to] += times * each
                occupied[at] = True
    return -1, -1


@kernel
def add_up(sums: Ints, counts: Ints, occupied: Bools, cell: Ints, place: Ints) -> int:
    """Adds each place's counts to the sums of its cell. Returns the cell that overflows, or -1."""
    for pair in range(len(cell)):
        if occupied[place[pair]]:
            to, at, signs = cell[pair], place[pair], 0
            for lane in range(sums.shape[1]):
                sums[to, lane] = np.int64(np.uint64(sums[to, lane]) + np.uint64(counts[at, lane]))
                signs |= sums[to, lane]
            if signs < 0:
                return int(to)
    return -1
