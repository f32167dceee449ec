"""Additions at repeated positions, with overflow checks. `np.add.at` has none."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from psystem.base.arrays import MAX_COUNT, Bools, Ints
from psystem.compile.rules import COUNT, PLACE, TARGET
from psystem.engine.kernel import kernel
from psystem.engine.objects.split import LANE, RULE, TIMES
from psystem.engine.pointers import ZERO, pointer


@kernel
def take(
    counts: Ints,
    occupied: Bools,
    blocks: Ints,
    firings: Ints,
    first: Ints,
    place: Ints,
    need: Ints,
    sign: int,
    signs: Ints,
    is_short: Bools,
) -> bool:
    """Takes the objects that `firings` need, and tells whether a count went below 0.

    If so, it marks the row that did that in `is_short`, and makes the lane's `signs` negative.

    Such a count may wrap around, and a second call with `sign` -1 restores it.
    """
    width, all_signs, lane_signs = len(signs), ZERO, pointer(signs)
    for row in range(len(blocks)):
        for entry in range(first[blocks[row]], first[blocks[row] + 1]):
            have, times = pointer(counts, place[entry] * width), pointer(firings, row * width)
            each, remains = np.uint64(sign * need[entry]), np.int64(0)
            for lane in range(width):
                left = have[lane] = np.int64(np.uint64(have[lane]) - each * np.uint64(times[lane]))
                lane_signs[lane] |= left
                remains |= left
            occupied[place[entry]] = remains != 0
            is_short[row] |= remains < 0
            all_signs |= int(remains)
    return bool(all_signs < 0)


@kernel
def give_rows(
    counts: Ints,
    occupied: Bools,
    asked: NDArray[np.uint8],
    blocks: Ints,
    rules: Ints,
    firings: Ints,
    membrane: Ints,
    next_charge: Ints,
    first: Ints,
    products: Ints,
) -> tuple[int, int]:
    """As `give`, for rows of `firings` whose block has one of the `rules`, and not -1, for all lanes.

    At an overflow it returns the row and the product, and the count may have wrapped.
    """
    width = firings.shape[1]
    for row in range(len(blocks)):
        rule = rules[blocks[row]]
        if rule < 0:
            continue
        times, bits = pointer(firings, row * width), ZERO
        for lane in range(width):
            bits |= times[lane]
        if len(asked):
            charges, bit = pointer(asked, membrane[rule] * width), 1 << next_charge[rule]
            for lane in range(width):
                charges[lane] |= bit * (times[lane] > 0)
        for product in range(first[rule], first[rule + 1] if bits else 0):
            at, each, signs = products[product, 0, PLACE], products[product, 0, COUNT], ZERO
            have, most = pointer(counts, at * width), MAX_COUNT // each if each > 1 else MAX_COUNT
            for lane in range(width):
                have[lane] = np.int64(np.uint64(have[lane]) + np.uint64(each) * np.uint64(times[lane]))
                signs |= have[lane] | (most - times[lane])
            if signs < 0:
                return row, product
            occupied[at] |= each > 0
    return -1, -1


@kernel
def give(
    counts: Ints,
    occupied: Bools,
    asked: NDArray[np.uint8],
    fired: Ints,
    run_of: Ints,
    column_of: Ints,
    runs: int,
    membrane: Ints,
    next_charge: Ints,
    first: Ints,
    products: Ints,
) -> tuple[int, int]:
    """Adds the products of a list of firings, and sets in `asked`, unless it is empty, the bit of each next charge.

    Returns the firing and the product at which a count would overflow, or -1 twice.
    """
    width, columns, have, listed = counts.shape[1], products.shape[1], pointer(counts), pointer(fired)
    run, column, first_of, made = pointer(run_of), pointer(column_of), pointer(first), pointer(products)
    charges, region, charge = pointer(asked), pointer(membrane), pointer(next_charge)
    for firing in range(len(fired)):
        rule, lane, times = listed[3 * firing + RULE], listed[3 * firing + LANE], listed[3 * firing + TIMES]
        if len(asked):
            charges[region[rule] * width + lane] |= 1 << charge[rule]
        for product in range(first_of[rule], first_of[rule + 1]):
            own = pointer(made, 3 * (product * columns + column[lane]))
            at, each = own[PLACE], own[COUNT]
            to = at * width + (lane if own[TARGET] < 0 else own[TARGET] * runs + run[lane])
            if ((times | each) >> 31 and each > MAX_COUNT // times) or have[to] > MAX_COUNT - times * each:
                return firing, product
            have[to] += times * each
            if each:
                occupied[np.uint64(at)] = True
    return -1, -1


@kernel
def add_up(sums: Ints, counts: Ints, occupied: Bools, cell: Ints, place: Ints) -> int:
    """Adds each place's counts to the sums of its cell. Returns the cell that overflows, or -1."""
    width = sums.shape[1]
    for pair in range(len(cell)):
        if occupied[place[pair]]:
            total, have, signs = pointer(sums, cell[pair] * width), pointer(counts, place[pair] * width), ZERO
            for lane in range(width):
                total[lane] = np.int64(np.uint64(total[lane]) + np.uint64(have[lane]))
                signs |= total[lane]
            if signs < 0:
                return int(cell[pair])
    return -1
