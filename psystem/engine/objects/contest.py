"""`proportional` selection among the blocks that compete for objects, lane by lane.

The definition draws one firing at a time, every combination of objects equally likely. Three reductions, all exact,
make that cost by blocks and not by objects:

1. Blocks that share no object are independent, so each connected component is settled alone.
2. Blocks that take the same objects are one *side* of that much weight; they split its firings evenly at random.
3. Objects are interchangeable if they have the same partners in all their sides. They form a *pool*, and the sides
   over the same pools form a *bundle*. Which objects a bundle's firings use is a hypergeometric draw from its pools.

Tokens that meet a set of partners, with a block for every pair, are thus a single bundle, which fires as often as
it can. Only several bundles need a race. All of this looks at the blocks that can fire now, in this lane, so a
result depends neither on other runs nor on parts of the model that are empty.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from psystem.base import arrays
from psystem.base.arrays import MAX_COUNT, Ints, Keys, combine, spread
from psystem.compile.blocks import Blocks
from psystem.engine.draws import binomial, hypergeometric, mix
from psystem.engine.kernel import inner, kernel, tiny
from psystem.engine.pointers import ZERO, Pointer, pointer, row

_CONTEST = np.uint64(0xD1B54A32D192ED03)  # sets these streams apart from those that split a block

# The rows of the array `work`, in which the kernels hand contests to each other. Each has a list for all of them.
# A contest has a stream and a lane, and some pools, bundles and rivals: those from its FIRST_ to that of the next.
STREAM, LANE, FIRST_POOL, FIRST_BUNDLE, FIRST_RIVAL = range(5)
# A pool has so many objects in all, of some items, each with its stock.
POOL_KEY, TOTAL, FIRST_ITEM, STOCK = range(5, 9)
# A bundle fires so many times. Each of its entries needs so many from a pool, counted from the contest's first.
BUNDLE_KEY, WEIGHT, TIMES, FIRST_ENTRY, POOL, NEED, STRIDE = range(9, 16)
# Its firings are dealt over a table with an axis for each pool. A rival is a row of the firings, and has a cell of it.
FIRST_CELL, TABLE, RIVALS_LEFT, ROW, CELL = range(16, 21)
# For one lane: its live rows, in lists by contest, and its items, which are the places that those take from.
ROWS, NEXT, HEAD, PLACES, PARENT, SPARE, SIGNATURE, POOL_OF, RANK = range(21, 30)
POOL_SLOTS, BUNDLE_SLOTS, HEIGHT = 30, 34, 38  # hash tables, four rows each
_NO_CONTEST = -2  # at the head of a list
_Plan = tuple[Pointer, Pointer, Pointer, Pointer]  # `blocks`, `first`, `sides` and `seen`


def partner_keys(blocks: Blocks) -> Ints:
    """For each object of each left side, a hash of the rest of that side. One taken several at a time stays in it."""
    owner, places = spread(np.diff(blocks.first))[0], arrays.mix(blocks.place.astype(np.uint64) + _CONTEST)
    sides = np.zeros(len(blocks), np.uint64)
    np.add.at(sides, owner, combine(places, blocks.need))
    partners: Keys = arrays.mix(sides[owner] - combine(places, np.ones(1, np.int64)) + _CONTEST)
    return partners.view(np.int64)


@tiny
def _root(parent: Pointer, at: int) -> int:
    while parent[at] != at:
        parent[at] = parent[parent[at]]
        at = parent[at]
    return at


@tiny
def _number(key: int, keys: Pointer, first: int, end: int, slots: Pointer, mask: int) -> int:
    """Where `key` stands among keys[first:end], by a hash table in which lower numbers count as free; or else `end`."""
    slot = key & mask
    while slots[slot] > first:
        if keys[slots[slot] - 1] == key:
            return int(slots[slot] - 1)
        slot = (slot + 1) & mask
    keys[end], slots[slot] = key, end + 1
    return end


@kernel
def gather(
    counts: Ints,
    blocks: Ints,
    firings: Ints,
    lanes: Ints,
    streams: Keys,
    key: Keys,
    sides: Ints,
    first: Ints,
    seen: Ints,
    work: Ints,
    most: int,
) -> tuple[int, int]:
    """Lists the contests of some first `lanes`, and settles each that has one bundle. Returns how many of each.

    `firings` says how often each block could fire alone. `sides` has a place, its need and its partner key for each
    entry, of which a lane has up to `most`. `seen` is scratch space with a 0 for each place. If interchangeable objects
    are together too many to count, the result is the lane, and -1 less the row.
    """
    plan = pointer(blocks), pointer(first), pointer(sides), pointer(seen)
    head, following, rows, row_of = row(work, HEAD), row(work, NEXT), row(work, ROWS), row(work, ROW)
    first_rival, slots = row(work, FIRST_RIVAL), pointer(work, POOL_SLOTS * work.shape[1])
    contests = rivals = entries = done = clean = ZERO
    while done < len(lanes) and entries + most < work.shape[1] - 1:
        lane, done = lanes[done], done + 1
        items = _link(counts, firings, lane, plan, work)
        for root in range(items):
            at, size, mask = head[root], ZERO, ZERO + 3
            if at < 0:
                continue
            while at >= 0:
                row_of[rivals], size = rows[at], size + first[blocks[rows[at]] + 1] - first[blocks[rows[at]]]
                rivals, at = rivals + 1, following[at]
            while mask < 2 * size:
                mask = 2 * mask + 1
            while clean <= mask:
                slots[clean] = slots[clean + (BUNDLE_SLOTS - POOL_SLOTS) * work.shape[1]] = 0
                clean += 1
            first_rival[contests + 1], entries, leader = rivals, entries + size, row_of[first_rival[contests]]
            if not _reduce(contests, counts, lane, plan, work, mask):
                return lane, -1 - leader
            _lay_out(contests, plan, work)
            row(work, STREAM)[contests] = mix(streams[lane] ^ key[blocks[leader]] ^ _CONTEST)
            row(work, LANE)[contests], contests = lane, contests + 1
        for item in range(items):
            plan[3][row(work, PLACES)[item]] = 0
    return done, contests


@inner
def _link(counts: Ints, firings: Ints, lane: int, plan: _Plan, work: Ints) -> int:
    """Numbers the items of a lane, and joins those that a block takes together. Returns their number.

    The first item of each component that falls short heads the list of its live rows.
    """
    block_of, first, side, seen = plan
    rows, following, head, places = row(work, ROWS), row(work, NEXT), row(work, HEAD), row(work, PLACES)
    parent, spare, signature, pool_of = row(work, PARENT), row(work, SPARE), row(work, SIGNATURE), row(work, POOL_OF)
    live = items = ZERO
    for at in range(len(firings)):
        rows[live] = at
        live += row(firings, at)[lane] > 0
    for at in range(live):
        root, alone, entry = work.shape[1], row(firings, rows[at])[lane], 3 * first[block_of[rows[at]]]
        while entry < 3 * first[block_of[rows[at]] + 1]:
            if not seen[side[entry]]:
                places[items], parent[items], spare[items] = side[entry], items, row(counts, side[entry])[lane]
                signature[items], pool_of[items], head[items] = 0, -1, _NO_CONTEST
                items += 1
                seen[side[entry]] = items
            item = seen[side[entry]] - 1
            spare[item] = max(-1, spare[item] - alone * side[entry + 1])
            signature[item] += side[entry + 2]
            other = _root(parent, item)
            if root < work.shape[1]:
                parent[max(root, other)] = min(root, other)
            root, entry = min(root, other), entry + 3
        following[at] = root
    for item in range(items):
        if spare[item] < 0:
            head[_root(parent, item)] = -1
    for at in range(live - 1, -1, -1):
        root = _root(parent, following[at])
        if head[root] != _NO_CONTEST:
            following[at], head[root] = head[root], at
    return items


@inner
def _reduce(contest: int, counts: Ints, lane: int, plan: _Plan, work: Ints, mask: int) -> bool:
    """Finds the pools, by the items' signatures, and the bundles, by their pools. Returns False at an overflow.

    For now, `FIRST_ITEM` has each pool's size one place on, `CELL` each rival's bundle, `TIMES` a row of each bundle,
    and `SPARE` each item's stock.
    """
    block_of, first, side, seen = plan
    signature, pool_of, spare, rank = row(work, SIGNATURE), row(work, POOL_OF), row(work, SPARE), row(work, RANK)
    pool_key, total, sizes = row(work, POOL_KEY), row(work, TOTAL), pointer(row(work, FIRST_ITEM), 1)
    weight, row_of, slots = row(work, WEIGHT), row(work, ROW), pointer(work, POOL_SLOTS * work.shape[1])
    more_slots = pointer(work, BUNDLE_SLOTS * work.shape[1])
    pools = first_pool = row(work, FIRST_POOL)[contest]
    bundles = first_bundle = row(work, FIRST_BUNDLE)[contest]
    for rival in range(row(work, FIRST_RIVAL)[contest], row(work, FIRST_RIVAL)[contest + 1]):
        key, entry = ZERO, 3 * first[block_of[row_of[rival]]]
        while entry < 3 * first[block_of[row_of[rival]] + 1]:
            item = seen[side[entry]] - 1
            if pool_of[item] < 0:
                hashed: Any = np.int64(mix(np.uint64(signature[item])))
                p = pool_of[item] = _number(hashed, pool_key, first_pool, pools, slots, mask)
                if p == pools:
                    total[p], sizes[p], pools = 0, 0, pools + 1
                spare[item], rank[item] = row(counts, side[entry])[lane], sizes[p]
                if total[p] > MAX_COUNT - spare[item]:
                    return False
                total[p], sizes[p] = total[p] + spare[item], sizes[p] + 1
            key, entry = key + pool_key[pool_of[item]] * (2 * side[entry + 1] - 1), entry + 3
        b = row(work, CELL)[rival] = _number(key, row(work, BUNDLE_KEY), first_bundle, bundles, more_slots, mask)
        if b == bundles:
            weight[b], row(work, TIMES)[b], bundles = 0, row_of[rival], bundles + 1
        weight[b] += 1
    row(work, FIRST_POOL)[contest + 1], row(work, FIRST_BUNDLE)[contest + 1] = pools, bundles
    return True


@inner
def _lay_out(contest: int, plan: _Plan, work: Ints) -> None:
    """Gives each bundle its entries, the pool with the fewest items first, its table and the most that it can fire."""
    block_of, first, side, seen = plan
    first_item, first_entry, first_cell = row(work, FIRST_ITEM), row(work, FIRST_ENTRY), row(work, FIRST_CELL)
    pool, need, stride, times = row(work, POOL), row(work, NEED), row(work, STRIDE), row(work, TIMES)
    pool_of, rank, cell_of, row_of = row(work, POOL_OF), row(work, RANK), row(work, CELL), row(work, ROW)
    lowest = row(work, FIRST_POOL)[contest]
    sizes, total = pointer(first_item, lowest + 1), pointer(row(work, TOTAL), lowest)
    for b in range(row(work, FIRST_BUNDLE)[contest], row(work, FIRST_BUNDLE)[contest + 1]):
        block, end = block_of[times[b]], first_entry[b]
        for entry in range(first[block], first[block + 1]):
            p, at = pool_of[seen[side[3 * entry]] - 1] - lowest, end
            while at > first_entry[b] and sizes[pool[at - 1]] > sizes[p]:
                pool[at], need[at], at = pool[at - 1], need[at - 1], at - 1
            pool[at], need[at], end = p, side[3 * entry + 1], end + 1
        cells, times[b], first_entry[b + 1] = 1, MAX_COUNT, end
        for entry in range(first_entry[b], end):
            stride[entry], cells = cells, cells * sizes[pool[entry]]
            times[b] = min(times[b], total[pool[entry]] // need[entry])
        first_cell[b + 1], row(work, WEIGHT)[b] = first_cell[b] + cells, row(work, WEIGHT)[b] // cells
    for p in range(lowest, row(work, FIRST_POOL)[contest + 1]):
        first_item[p + 1] += first_item[p]
    for rival in range(row(work, FIRST_RIVAL)[contest], row(work, FIRST_RIVAL)[contest + 1]):
        b, cell, entry = cell_of[rival], first_cell[cell_of[rival]], first[block_of[row_of[rival]]]
        while entry < first[block_of[row_of[rival]] + 1]:
            item, at = seen[side[3 * entry]] - 1, first_entry[b]
            while lowest + pool[at] != pool_of[item]:
                at += 1
            row(work, STOCK)[first_item[pool_of[item]] + rank[item]] = row(work, SPARE)[item]
            cell, entry = cell + rank[item] * stride[at], entry + 1
        cell_of[rival] = cell


@kernel
def deal(work: Ints, contests: int, firings: Ints) -> None:
    """Gives each rival the firings of its side. A table gains one axis after another, by hypergeometric draws."""
    first_item, first_entry, first_cell = row(work, FIRST_ITEM), row(work, FIRST_ENTRY), row(work, FIRST_CELL)
    total, stride, tables, streams = row(work, TOTAL), row(work, STRIDE), row(work, TABLE), row(work, STREAM)
    for contest in range(contests):
        stream, lane = np.uint64(streams[contest]), row(work, LANE)[contest]
        for b in range(row(work, FIRST_BUNDLE)[contest], row(work, FIRST_BUNDLE)[contest + 1]):
            table = pointer(tables, first_cell[b])
            for cell in range(first_cell[b + 1] - first_cell[b]):
                table[cell] = 0
            table[0] = row(work, TIMES)[b]
            for entry in range(first_entry[b], first_entry[b + 1]):
                p = row(work, FIRST_POOL)[contest] + row(work, POOL)[entry]
                have = pointer(row(work, STOCK), first_item[p])
                for cell in range(stride[entry] if first_item[p + 1] - first_item[p] > 1 else 0):
                    wanted, remaining, item = table[cell], total[p], ZERO
                    total[p] -= wanted
                    while wanted:
                        drawn, stream = hypergeometric(have[item], remaining, wanted, stream)
                        table[cell + item * stride[entry]], wanted = drawn, wanted - drawn
                        remaining, have[item], item = remaining - have[item], have[item] - drawn, item + 1
        for rival in range(row(work, FIRST_RIVAL)[contest], row(work, FIRST_RIVAL)[contest + 1]):
            row(firings, row(work, ROW)[rival])[lane] = tables[row(work, CELL)[rival]]
        streams[contest] = stream


@kernel
def split_sides(work: Ints, contests: int, firings: Ints) -> None:
    """After `deal`: rivals with one side split its firings evenly at random."""
    left, table, cell_of = work[RIVALS_LEFT], work[TABLE], work[CELL]
    for contest in range(contests):
        stream = np.uint64(work[STREAM, contest])
        for b in range(work[FIRST_BUNDLE, contest], work[FIRST_BUNDLE, contest + 1]):
            for cell in range(work[FIRST_CELL, b], work[FIRST_CELL, b + 1]):
                left[cell] = work[WEIGHT, b]
        for rival in range(work[FIRST_RIVAL, contest], work[FIRST_RIVAL, contest + 1]):
            cell = cell_of[rival]
            drawn, stream = binomial(table[cell], 1 / left[cell], stream)
            firings[work[ROW, rival], work[LANE, contest]] = drawn
            table[cell] -= drawn
            left[cell] -= 1
