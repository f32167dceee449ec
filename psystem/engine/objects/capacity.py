"""Which blocks can fire, and how often."""

from __future__ import annotations

from psystem.base.arrays import MAX_COUNT, Bools, Ints
from psystem.engine.kernel import kernel
from psystem.engine.pointers import ZERO, pointer


@kernel
def keep_supplied(blocks: Ints, occupied: Bools, first: Ints, place: Ints) -> int:
    """Moves to the front the blocks whose other places are occupied, as their first is, and returns their number."""
    listed, starts, places, kept = pointer(blocks), pointer(first), pointer(place), ZERO
    for row in range(len(blocks)):
        block = listed[kept] = listed[row]
        entry, end = starts[block] + 1, starts[block + 1]
        while entry < end and occupied[places[entry]]:
            entry += 1
        kept += entry == end
    return kept


@kernel
def find_capacity(counts: Ints, blocks: Ints, firings: Ints, first: Ints, place: Ints, need: Ints) -> None:
    """Fills `firings` with how often each block's objects let it fire in each lane."""
    listed, starts, places, needs = pointer(blocks), pointer(first), pointer(place), pointer(need)
    width = counts.shape[1]
    for row in range(len(blocks)):
        times = pointer(firings, row * width)
        for lane in range(width):
            times[lane] = MAX_COUNT
        for entry in range(starts[listed[row]], starts[listed[row] + 1]):
            have, each = pointer(counts, places[entry] * width), needs[entry]
            for lane in range(width):
                enough = have[lane] // each if each > 1 else have[lane]
                times[lane] = enough if enough < times[lane] else times[lane]
