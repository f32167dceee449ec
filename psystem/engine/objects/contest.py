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

import numpy as np

from psystem.base import arrays
from psystem.base.arrays import MAX_COUNT, Ints, Keys, combine, spread
from psystem.compile.blocks import Blocks
from psystem.engine.draws import binomial, hypergeometric, mix
from psystem.engine.kernel import kernel, tiny
from psystem.engine.pointers import Pointer, pointer

_CONTEST = np.uint64(0xD1B54A32D192ED03)  # sets these streams apart from those that split a block

# The rows of the array `work`, in which the kernels hand contests to each other. Each has a list for all of them.
# A contest has a stream and a lane, and some pools, bundles and rivals: those from its FIRST_ to that of the next.
STREAM, LANE, FIRST_POOL, FIRST_BUNDLE, FIRST_RIVAL = range(5)
# A pool has so many objects in all, of some items, each with its stock.
POOL_KEY, TOTAL, FIRST_ITEM, STOCK = range(5, 9)
# A bundle fires so many times. Each of its entries needs so many from a pool, which is counted from the contest's first.
BUNDLE_KEY, WEIGHT, TIMES, FIRST_ENTRY, POOL, NEED, STRIDE = range(9, 16)
# Its firings are dealt over a table with an axis for each pool. A rival is a row of the firings, and has a cell of it.
FIRST_CELL, TABLE, RIVALS_LEFT, ROW, CELL = range(16, 21)
# For one lane: its live rows, in lists by contest, and its items, which are the places that those take from.
ROWS, NEXT, HEAD, PLACES, PARENT, SPARE, SIGNATURE, POOL_OF, RANK = range(21, 30)
SLOTS, HEIGHT = 30, 38  # two hash tables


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
    first_of: Ints,
    seen_places: Ints,
    work: Ints,
    most: int,
) -> tuple[int, int]:
    """Lists the contests of some first `lanes`, and settles each that has one bundle. Returns how many of each.

    `firings` says how often each block could fire alone. `sides` has a place, its need and its partner key for each
    entry, of which a lane has up to `most`. `seen_places` is scratch space with a 0 for each place. If interchangeable
    objects are together too many to count, the result is the lane, and -1 less the row.
    """
    room, width, side, first, seen = (
        work.shape[1],
        len(streams),
        pointer(sides),
        pointer(first_of),
        pointer(seen_places),
    )
    have, able, block_of = pointer(counts), pointer(firings), pointer(blocks)
    first_pool, first_bundle = pointer(work, FIRST_POOL * room), pointer(work, FIRST_BUNDLE * room)
    first_rival, first_item = pointer(work, FIRST_RIVAL * room), pointer(work, FIRST_ITEM * room)
    first_entry, first_cell = pointer(work, FIRST_ENTRY * room), pointer(work, FIRST_CELL * room)
    pool_key, total, stock = pointer(work, POOL_KEY * room), pointer(work, TOTAL * room), pointer(work, STOCK * room)
    bundle_key, weight = pointer(work, BUNDLE_KEY * room), pointer(work, WEIGHT * room)
    pool, need, stride = pointer(work, POOL * room), pointer(work, NEED * room), pointer(work, STRIDE * room)
    row_of, cell_of, rows = pointer(work, ROW * room), pointer(work, CELL * room), pointer(work, ROWS * room)
    following, head, places = pointer(work, NEXT * room), pointer(work, HEAD * room), pointer(work, PLACES * room)
    parent, spare, rank = pointer(work, PARENT * room), pointer(work, SPARE * room), pointer(work, RANK * room)
    signature, pool_of = pointer(work, SIGNATURE * room), pointer(work, POOL_OF * room)
    pool_slots, bundle_slots = pointer(work, SLOTS * room), pointer(work, (SLOTS + 4) * room)
    times, stream, lane_of = pointer(work, TIMES * room), pointer(work, STREAM * room), pointer(work, LANE * room)
    contests = pools = bundles = rivals = entries = done = clean = np.int64(0)
    while done < len(lanes) and entries + most < room - 1:
        lane = lanes[done]
        done += 1

        # Number the items, join those that a block takes together, and see which fall short.
        live = items = np.int64(0)
        for row in range(len(blocks)):
            rows[live] = row
            live += able[row * width + lane] > 0
        for at in range(live):
            root, alone = np.int64(room), able[rows[at] * width + lane]
            for entry in range(3 * first[block_of[rows[at]]], 3 * first[block_of[rows[at]] + 1], 3):
                if not seen[side[entry]]:
                    places[items], parent[items], spare[items] = side[entry], items, have[side[entry] * width + lane]
                    signature[items], pool_of[items], head[items] = 0, -1, -2
                    items += 1
                    seen[side[entry]] = items
                item = seen[side[entry]] - 1
                spare[item] = max(-1, spare[item] - alone * side[entry + 1])
                signature[item] += side[entry + 2]
                other = _root(parent, item)
                if root < room:
                    parent[max(root, other)] = min(root, other)
                root = min(root, other)
            following[at] = root
        for item in range(items):
            if spare[item] < 0:
                head[_root(parent, item)] = -1
        for at in range(live - 1, -1, -1):
            root = _root(parent, following[at])
            if head[root] > -2:
                following[at], head[root] = head[root], at

        for root in range(items):
            if head[root] < 0:
                continue
            at, size, mask = head[root], np.int64(0), np.int64(3)
            while at >= 0:
                row_of[rivals], size = rows[at], size + first[block_of[rows[at]] + 1] - first[block_of[rows[at]]]
                rivals, at = rivals + 1, following[at]
            while mask < 2 * size:
                mask = 2 * mask + 1
            for slot in range(clean, mask + 1):
                pool_slots[slot] = bundle_slots[slot] = 0
            clean, entries = max(clean, mask + 1), entries + size
            start, lowest, earliest = first_rival[contests], pools, bundles

            # An item's signature stands for its partners, and a rival's key for its pools. Sizes are counted meanwhile.
            for rival in range(start, rivals):
                own = np.int64(0)
                for entry in range(3 * first[block_of[row_of[rival]]], 3 * first[block_of[row_of[rival]] + 1], 3):
                    item = seen[side[entry]] - 1
                    if pool_of[item] < 0:
                        hashed = np.int64(mix(np.uint64(signature[item])))
                        p = pool_of[item] = _number(hashed, pool_key, lowest, pools, pool_slots, mask)
                        if p == pools:
                            total[p], first_item[p + 1], pools = 0, 0, pools + 1
                        spare[item], rank[item] = have[side[entry] * width + lane], first_item[p + 1]
                        if total[p] > MAX_COUNT - spare[item]:
                            return lane, -1 - row_of[start]
                        total[p] += spare[item]
                        first_item[p + 1] += 1
                    own += pool_key[pool_of[item]] * (2 * side[entry + 1] - 1)
                b = cell_of[rival] = _number(own, bundle_key, earliest, bundles, bundle_slots, mask)
                if b == bundles:
                    weight[b], times[b], bundles = 0, row_of[rival], bundles + 1
                weight[b] += 1

            # A bundle's pools are those of any of its rivals, the one with the fewest items first.
            for b in range(earliest, bundles):
                block, end = block_of[times[b]], first_entry[b]
                for entry in range(3 * first[block], 3 * first[block + 1], 3):
                    p, at = pool_of[seen[side[entry]] - 1], end
                    while at > first_entry[b] and first_item[lowest + pool[at - 1] + 1] > first_item[p + 1]:
                        pool[at], need[at] = pool[at - 1], need[at - 1]
                        at -= 1
                    pool[at], need[at], end = p - lowest, side[entry + 1], end + 1
                cells, times[b], first_entry[b + 1] = np.int64(1), MAX_COUNT, end
                for entry in range(first_entry[b], end):
                    stride[entry], cells = cells, cells * first_item[lowest + pool[entry] + 1]
                    times[b] = min(times[b], total[lowest + pool[entry]] // need[entry])
                first_cell[b + 1], weight[b] = first_cell[b] + cells, weight[b] // cells
            for p in range(lowest, pools):
                first_item[p + 1] += first_item[p]
            for rival in range(start, rivals):
                b, cell = cell_of[rival], first_cell[cell_of[rival]]
                for entry in range(3 * first[block_of[row_of[rival]]], 3 * first[block_of[row_of[rival]] + 1], 3):
                    item, at = seen[side[entry]] - 1, first_entry[b]
                    while lowest + pool[at] != pool_of[item]:
                        at += 1
                    stock[first_item[pool_of[item]] + rank[item]] = spare[item]
                    cell += rank[item] * stride[at]
                cell_of[rival] = cell
            stream[contests], lane_of[contests] = mix(streams[lane] ^ key[block_of[row_of[start]]] ^ _CONTEST), lane
            contests += 1
            first_pool[contests], first_bundle[contests], first_rival[contests] = pools, bundles, rivals
        for item in range(items):
            seen[places[item]] = 0
    return done, contests


@kernel
def deal(work: Ints, contests: int, firings: Ints) -> None:
    """Gives each rival the firings of its side. A table gains one axis after another, by hypergeometric draws."""
    room, width, won = work.shape[1], firings.shape[1], pointer(firings)
    first_pool, first_bundle = pointer(work, FIRST_POOL * room), pointer(work, FIRST_BUNDLE * room)
    first_rival, first_item = pointer(work, FIRST_RIVAL * room), pointer(work, FIRST_ITEM * room)
    first_entry, first_cell = pointer(work, FIRST_ENTRY * room), pointer(work, FIRST_CELL * room)
    total, stock, times = pointer(work, TOTAL * room), pointer(work, STOCK * room), pointer(work, TIMES * room)
    pool, stride, tables = pointer(work, POOL * room), pointer(work, STRIDE * room), pointer(work, TABLE * room)
    row_of, cell_of = pointer(work, ROW * room), pointer(work, CELL * room)
    streams, lane_of = pointer(work, STREAM * room), pointer(work, LANE * room)
    for contest in range(contests):
        stream = np.uint64(streams[contest])
        for b in range(first_bundle[contest], first_bundle[contest + 1]):
            table = pointer(tables, first_cell[b])
            for cell in range(first_cell[b + 1] - first_cell[b]):
                table[cell] = 0
            table[0] = times[b]
            for entry in range(first_entry[b], first_entry[b + 1]):
                p = first_pool[contest] + pool[entry]
                items, have = first_item[p + 1] - first_item[p], pointer(stock, first_item[p])
                for cell in range(stride[entry] if items > 1 else 0):
                    wanted, remaining, item = table[cell], total[p], np.int64(0)
                    total[p] -= wanted
                    while wanted:
                        drawn, stream = hypergeometric(have[item], remaining, wanted, stream)
                        table[cell + item * stride[entry]], wanted, remaining = (
                            drawn,
                            wanted - drawn,
                            remaining - have[item],
                        )
                        have[item] -= drawn
                        item += 1
        for rival in range(first_rival[contest], first_rival[contest + 1]):
            won[row_of[rival] * width + lane_of[contest]] = tables[cell_of[rival]]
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
