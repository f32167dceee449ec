"""The selection `proportional`: contests are gathered, raced and dealt, for some lanes at a time."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import Bools, Ints, Keys
from psystem.compile.blocks import Blocks
from psystem.engine.objects import contest, leap

_ROOM = 4000  # entries of the contests that are settled together; more would fall out of the processor's cache


class Proportional:
    def __init__(self, blocks: Blocks, places: int) -> None:
        self._blocks, self._seen = blocks, np.zeros(places, np.int64)
        self._sides = np.column_stack([blocks.place, blocks.need, contest.partner_keys(blocks)])
        self._work, self._real = np.zeros((contest.HEIGHT, 0), np.int64), np.zeros(0)
        self._component, self._marks = _components(blocks, places), np.zeros(places, np.bool_)

    def involved(self, blocks: Ints, is_short: Bools) -> Ints:
        """The rows whose blocks may compete with a block that falls short."""
        component = self._component.take(blocks)
        self._marks[component[is_short]] = True
        rows: Ints = self._marks.take(component).nonzero()[0]
        self._marks[component] = False
        return rows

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


def _components(blocks: Blocks, places: int) -> Ints:
    """For each block, the first place of all those that left sides link to its own. By hooking and pointer jumping."""
    one = blocks.place[blocks.first[:-1]].repeat(np.diff(blocks.first))
    root = np.arange(places)
    while (apart := root[one] != root[blocks.place]).any():
        ends = root[one[apart]], root[blocks.place[apart]]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while (root != (higher := root[root])).any():
            root = higher
    return root[blocks.place[blocks.first[:-1]]]
