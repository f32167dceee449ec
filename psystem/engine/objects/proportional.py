"""The selection `proportional`: contests are gathered, raced and dealt, for some lanes at a time."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import Ints, Keys
from psystem.compile.blocks import Blocks
from psystem.engine.objects import contest, leap

_ROOM = 4000  # entries of the contests that are settled together; more would fall out of the processor's cache


class Proportional:
    def __init__(self, blocks: Blocks, places: int) -> None:
        self._blocks, self._seen = blocks, np.zeros(places, np.int64)
        self._sides = np.column_stack([blocks.place, blocks.need, contest.partner_keys(blocks)])
        self._work, self._real = np.zeros((contest.HEIGHT, 0), np.int64), np.zeros(0)

    def settle(self, counts: Ints, blocks: Ints, firings: Ints, lanes: Ints, streams: Keys) -> tuple[int, int] | None:
        """Lowers `firings`, which says how often each block could fire alone, to what each gets in these lanes.

        Returns the row and the lane in which interchangeable objects are together too many to count, if any.
        """
        table = self._blocks
        most = int((table.first[blocks + 1] - table.first[blocks]).sum())
        if self._work.shape[1] < most + _ROOM:
            room = (2 * most + _ROOM) | 1  # odd, so that the rows do not compete for the same lines of the cache
            self._work, self._real = np.zeros((contest.HEIGHT, room), np.int64), np.zeros(leap.SCRATCH * room)
        work, plan = self._work, (table.key, self._sides, table.first, self._seen)
        while len(lanes):
            done, contests = contest.gather(counts, blocks, firings, lanes, streams, *plan, work, most)
            if contests < 0:
                self._seen[:] = 0
                return -1 - contests, done
            if (bundles := work[contest.FIRST_BUNDLE, contests]) > contests:
                leap.race(work, contests, self._real)
            contest.deal(work, contests, firings)
            if work[contest.FIRST_CELL, bundles] < work[contest.FIRST_RIVAL, contests]:
                contest.split_sides(work, contests, firings)
            lanes = lanes[done:]
        return None
