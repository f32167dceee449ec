"""One maximally parallel step, vectorised over blocks and lanes."""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from psystem.base.arrays import Ints, Keys
from psystem.compile.plan import Plan
from psystem.engine import faults
from psystem.engine.configuration import Configuration
from psystem.engine.contest import settle
from psystem.engine.quota import agree, distribute
from psystem.engine.scatter import give, take
from psystem.engine.split import split

_CACHED_BLOCKS = 4_000_000  # bounds the memory for lists of the blocks that a pattern of charges wakes


def _with_charges(membrane: Ints, needed: NDArray[np.uint8], first_place: Ints, charges: bytes) -> tuple[Ints, Ints]:
    blocks = np.flatnonzero(np.frombuffer(charges, np.uint8)[membrane] & needed)
    return blocks, first_place[blocks]


class Executor:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._blocks, self._menus = plan, plan.blocks, plan.menus
        self._by_quota = plan.system.selection != "proportional"
        blocks = plan.blocks
        arity = np.diff(blocks.first)
        # Column k has the k-th place of each block with that many, and the number taken unless that is always 1.
        self._columns: list[tuple[Ints, Ints | None]] = []
        for k in range(arity.max(initial=1)):
            entries = blocks.first[:-1][arity > k] + k
            self._columns.append(
                (blocks.place[entries], blocks.need[entries] if (blocks.need[entries] > 1).any() else None)
            )
        self._charge = (1 << blocks.charge).astype(np.uint8)
        wake = partial(_with_charges, blocks.membrane, self._charge, self._columns[0][0])  # no method: that is a cycle
        self._charged = lru_cache(max(16, _CACHED_BLOCKS // (len(blocks) + 1000)))(wake)
        self._seen = np.zeros(len(plan.codes), np.int64)
        self._fired = np.empty((4096, 3), np.int64)

    def step(self, state: Configuration) -> Ints:
        """Makes one step, and returns rows of rule, lane and number of firings, which the next step overwrites."""
        state.step += 1
        charges = np.bitwise_or.reduce(state.charges, axis=1)
        blocks = self._awake(state, charges)
        if not blocks.size:
            return self._fired[:0]
        firings = self._capacity(state, blocks, charges)
        streams = state.streams()
        if self._by_quota:
            self._agree(state, blocks, firings, streams)
        self._select(state, blocks, firings, streams)
        fired = self._split(state, blocks, firings, streams)
        self._produce(state, fired)
        return fired

    def _awake(self, state: Configuration, charges: NDArray[np.uint8]) -> Ints:
        """The blocks whose charge and whose objects are there in some lane."""
        blocks, places = self._charged(charges.tobytes())
        blocks = blocks[state.occupied.take(places)]
        for places, _ in self._columns[1:]:
            longer = blocks.searchsorted(len(places))
            if not longer:
                break
            head = blocks[:longer]
            blocks = np.concatenate((head[state.occupied.take(places.take(head))], blocks[longer:]))
        return blocks

    def _capacity(self, state: Configuration, blocks: Ints, charges: NDArray[np.uint8]) -> Ints:
        """How often each block could fire in each lane if it were alone."""
        firings = self._enough_for(state, blocks, 0)
        for k in range(1, len(self._columns)):
            longer = blocks.searchsorted(len(self._columns[k][0]))
            if not longer:
                break
            np.minimum(firings[:longer], self._enough_for(state, blocks[:longer], k), out=firings[:longer])
        table = self._blocks
        if np.count_nonzero(charges & (charges - 1)):  # the lanes do not all have the same charges
            firings *= state.charges[table.membrane[blocks]] == self._charge[blocks, None]
        if (rows := self._menus.partial.take(blocks).nonzero()[0]).size:
            firings[rows] *= self._menus.open[self._menus.of(blocks[rows, None], state.position)]
        return firings

    def _enough_for(self, state: Configuration, blocks: Ints, column: int) -> Ints:
        places, needs = self._columns[column]
        enough = state.counts.take(places.take(blocks), axis=0)
        if needs is not None and (rows := (needs.take(blocks) > 1).nonzero()[0]).size:
            enough[rows] //= needs[blocks[rows], None]
        return enough

    def _agree(self, state: Configuration, blocks: Ints, firings: Ints, streams: Keys) -> None:
        """DCBA and DNDP4 compare the next charges of all blocks that could fire, before any does."""
        table, yields = self._blocks, self._plan.system.selection == "dndp4"
        claims = table.membrane, self._menus.next_charge, table.key, len(state.charges)
        one, other, lane = agree(blocks, firings, streams, *claims, yields)
        if lane >= 0:
            raise faults.blocks_conflict(self._plan, state, blocks[one], blocks[other], lane)

    def _select(self, state: Configuration, blocks: Ints, firings: Ints, streams: Keys) -> None:
        """Takes the objects. Most steps have enough for every block to fire all it can, so that is tried first."""
        table, menus = self._blocks, self._menus
        sides: tuple[Ints, Ints, Ints] = table.first, table.place, table.need
        arguments = state.counts, state.occupied, blocks, firings, *sides
        short = take(*arguments, 1)
        if self._plan.system.loose:
            short |= firings[menus.lacking.take(blocks)].any(axis=0)
        if not np.count_nonzero(short):
            return
        take(*arguments, -1)
        if self._by_quota:
            totals = state.position, menus.first, menus.local, menus.total, self._plan.system.rounds
            distribute(state.counts, blocks, firings, short, streams, self._seen, *(*sides, *totals))
        else:
            row, lane = settle(state.counts, blocks, firings, short, streams, table.key, *sides, self._seen)
            if row >= 0:
                raise faults.crowded(self._plan, state, blocks[row], lane)
        take(*arguments, 1)

    def _split(self, state: Configuration, blocks: Ints, firings: Ints, streams: Keys) -> Ints:
        table = self._menus
        menus = (
            self._blocks.key,
            table.first,
            table.local,
            table.of_menu,
            table.rule,
            table.share,
            table.rest,
            table.total,
        )
        while (listed := split(blocks, firings, streams, state.position, *menus, self._fired)) < 0:
            self._fired = np.empty((4 * len(self._fired), 3), np.int64)
        return self._fired[:listed]

    def _produce(self, state: Configuration, fired: Ints) -> None:
        rules = self._plan.rules
        asked = np.zeros(state.charges.shape, np.uint8)
        products = rules.membrane, rules.next_charge, rules.first, rules.place, rules.count, rules.target
        firing, product = give(state.counts, state.occupied, asked, fired, state.position, *products)
        if firing >= 0:
            raise faults.overflow(self._plan, state, fired[firing], product)
        if np.count_nonzero(conflicts := asked & (asked - 1)):
            raise faults.charge_conflict(self._plan, state, fired, conflicts)
        np.copyto(state.charges, asked, where=asked > 0)
