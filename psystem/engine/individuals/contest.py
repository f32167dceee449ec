"""Decides which of a phase's candidates fire: by priority, and among equals in random order.

The pairs of a well-mixed group, a *pool*, are not listed. Serving all candidates in random order is the same as
drawing one of those that are left, again and again. So a pool takes part with the number of its pairs for its weight,
and a pair is made only when it is drawn. Both sides are kept in random order, so the last of each are such a pair. One
who turns out to be taken is dropped then, which is rejection sampling.
A pool that has failed about as often as it has pairs lists what is left, at about the cost so far.

Its arrays lie on the tape. If that runs out, the contest is called off, and the phase is run again with more room.
"""

from __future__ import annotations

import math

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, address, call, f64, from_bits, i32, i64, prefetch, u8, usually
from psystem.engine.individuals.runtime import below, stir, unit

# A list that grows has its address, its length and its room.
_ITEMS, _LENGTH, _ROOM, _LIST_SIZE = range(4)
# A pool has the pass of its first side. Each side is a list of slots, and has the marks of who is taken.
_PASS, _CODE, _FIRSTS, _SECONDS, _FIRST_COUNT, _SECOND_COUNT, _FAILURES, _IS_ACTIVE, _STREAM, _POOL_SIZE = range(10)
_AHEAD = 24  # places in a side, whose individuals' data are asked for
_LIKELY = (
    4  # with a chance p for each of n partners, jumping through all pairs is faster than sampling if p * p * n is less
)


def hold(header_address: int, phase_address: int, _: int, __: int) -> int:
    """Lists the winners, and takes their objects."""
    header, phase = i64(header_address), i64(phase_address)
    shared = i64(header[at.SHARED])
    room = _take(shared, 4 * _LIST_SIZE)
    if not room:
        return 0
    waiting, level, winners, pools = i64(room), i64(room + 24), i64(room + 48), i64(room + 72)
    stream = np.uint64(0)
    for k in range(4 * _LIST_SIZE):
        waiting[k] = 0
    for number in range(phase[at.END_PASS] - phase[at.FIRST_PASS]):
        row = i64(header[at.PASSES] + 8 * at.PASS_SIZE * (phase[at.FIRST_PASS] + number))
        if row[at.DUE] and at.FIRINGS < row[at.KIND] < at.SECOND_SIDE and not shared[at.WANTED]:
            stream = stream or np.uint64(row[at.CONTEST_STREAM])
            if row[at.KIND] == at.FIRST_SIDE:
                _make_pools(header, row, number, waiting, waiting if phase[at.IS_RANKED] else pools)
            else:
                _collect(header, row, number, waiting)
    if shared[at.WANTED]:
        return 0
    stock, left = 0 if pools[_LENGTH] else _common_stock(waiting), waiting[_LENGTH] * phase[at.IS_RANKED]
    if not phase[at.IS_RANKED]:
        _serve_level(header, phase[at.HAS_RIVALS], waiting, pools, winners, stock, stream)
    heap = waiting[_ITEMS]
    for parent in range(left // 2 - 1, -1, -1):
        _sift(i64(heap), parent, left)
    while left and not shared[at.WANTED] and not (stock and i64(stock)[0] <= 0):
        items = i64(heap)
        top, level[_LENGTH], pools[_LENGTH] = _priority(items[0]), 0, 0
        while left and _priority(items[0]) == top:
            _enter(shared, items[0], level, pools)
            left, items[0] = left - 1, items[left - 1]
            _sift(items, 0, left)
        stream = _serve_level(header, phase[at.HAS_RIVALS], level, pools, winners, stock, stream)
    shared[at.WINNERS], shared[at.WINNER_COUNT] = winners[_ITEMS], winners[_LENGTH]
    _release(header, winners)
    return 0


def _release(header: Pointer, winners: Pointer) -> None:
    """Many marks are cleared faster all together."""
    is_done = True
    for number in range(header[at.SPECIES_COUNT]):
        species = i64(header[at.SPECIES] + 8 * at.SPECIES_SIZE * number)
        marks, is_dense = u8(species[at.TAKEN]), 256 * winners[_LENGTH] > species[at.SIZE]
        for slot in range(species[at.SIZE] if is_dense else 0):
            marks[slot] = 0
        is_done &= is_dense
    for k in range(0 if is_done else winners[_LENGTH]):
        _claim(header, i64(i64(winners[_ITEMS])[k]), 0)


def _take(shared: Pointer, words: int) -> int:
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
    moved = _take(shared, room)
    if moved:
        for k in range(items[_LENGTH]):
            i64(moved)[k] = i64(items[_ITEMS])[k]
        items[_ITEMS], items[_ROOM] = moved, room
    return moved != 0


def _push(shared: Pointer, items: Pointer, item: int) -> bool:
    if items[_LENGTH] == items[_ROOM] and not _reserve(shared, items, items[_LENGTH] + 1):
        return False
    i64(items[_ITEMS])[items[_LENGTH]] = item
    items[_LENGTH] += 1
    return True


def _segment(shared: Pointer, number: int, part: int) -> tuple[int, int]:
    row = i64(shared[at.SEGMENTS] + 24 * (number * shared[at.PARTS] + part))
    return row[0], row[1]


def _rule(header: Pointer, candidate: Pointer) -> Pointer:
    return i64(header[at.RULES] + 8 * at.RULE_SIZE * max(candidate[at.RULE], ~candidate[at.RULE]))


def _collect(header: Pointer, row: Pointer, number: int, waiting: Pointer) -> None:
    """Of CHOICES, each subject keeps its best, and among equals that with the lowest ticket."""
    shared = i64(header[at.SHARED])
    for sweep in range(0 if row[at.KIND] == at.CHOICES else 2, 3):
        for part in range(shared[at.PARTS]):
            first, end = _segment(shared, number, part)
            for entry in range(first, end, 8 * at.CANDIDATE_SIZE):
                mine, is_kept = i64(entry), True
                if row[at.KIND] == at.CHOICES:
                    chosen = i64(i64(_rule(header, mine)[at.R_SPECIES])[at.CHOSEN] + 8 * mine[at.SUBJECT])
                    if sweep == 0 or (sweep == 1 and _is_better(entry, chosen[0])):
                        chosen[0] = entry
                    is_kept = chosen[0] == entry
                if sweep == 2 and is_kept and mine[at.RULE] >= 0:
                    i64(header[at.MATCHED])[mine[at.RULE]] += 1
                    _push(shared, waiting, entry)


def _is_better(one: int, other: int) -> bool:
    if f64(one)[at.PRIORITY] != f64(other)[at.PRIORITY]:
        return bool(f64(one)[at.PRIORITY] > f64(other)[at.PRIORITY])
    return bool(i64(one)[at.TICKET] < i64(other)[at.TICKET])


def _make_pools(header: Pointer, row: Pointer, number: int, waiting: Pointer, ready: Pointer) -> None:
    """The pools become `ready`. If that is `waiting`, their first sides wait there, each as its negative address."""
    shared, chance, is_ranked = (
        i64(header[at.SHARED]),
        from_bits(row[at.PAIR_CHANCE]),
        address(ready) == address(waiting),
    )
    first_pool = _join_sides(shared, row, number)
    end_pool = shared[at.CURSOR]
    for each in range(first_pool, end_pool, 8 * _POOL_SIZE):
        pool = i64(each)
        pool[_IS_ACTIVE] = not is_ranked or _is_rare(pool, chance)
        pool[_STREAM] = np.int64(stir(np.uint64(row[at.CONTEST_STREAM]), each - first_pool + 1))
        for side in range(2):
            pool[_FIRSTS + side], pool[_FIRST_COUNT + side] = _take(shared, pool[_FIRST_COUNT + side] // 2 + 2), 0
    if shared[at.WANTED]:
        return
    for side in range(1, -1, -1):
        for part in range(shared[at.PARTS]):
            entry, end = _segment(shared, number + side, part)
            while entry < end:
                each = i64(entry)[at.S_GROUP]
                if each and (side or i64(each)[_IS_ACTIVE]):
                    entry = _join_run(i64(each), side, entry, end, 8 * row[at.SIDE_SIZE])
                    continue
                if each:
                    _push(shared, waiting, -entry)
                entry += 8 * row[at.SIDE_SIZE]
    for each in range(first_pool, end_pool, 8 * _POOL_SIZE):
        if _is_rare(i64(each), chance):
            _list_pairs(shared, i64(each), chance, waiting)
        elif not is_ranked:
            _push(shared, ready, each)


def _is_rare(pool: Pointer, chance: float) -> bool:
    return bool(chance < 1 and chance * chance * pool[_SECOND_COUNT] < _LIKELY)


def _join_sides(shared: Pointer, row: Pointer, number: int) -> int:
    """A hash join, which puts each entry's pool in place of its code. The pools end the tape; it returns the first."""
    most, mask, code = 0, 1, 0
    for part in range(shared[at.PARTS]):
        entry, end = _segment(shared, number, part)
        while entry < end:
            most, code, entry = (
                most + (most == 0 or i64(entry)[at.S_GROUP] != code),
                i64(entry)[at.S_GROUP],
                entry + 8 * row[at.SIDE_SIZE],
            )
    while mask < 2 * most:
        mask = 2 * mask + 1
    found = _take(shared, mask + 1)
    first_pool = shared[at.CURSOR]
    for place in range(mask + 1 if found else 0):
        i64(found)[place] = 0
    for side in range(2 if found else 0):
        table = i64(found)
        for part in range(shared[at.PARTS]):
            entry, end = _segment(shared, number + side, part)
            while entry < end:
                code, last = i64(entry)[at.S_GROUP], entry
                place = code & mask
                while table[place] and i64(table[place])[_CODE] != code:
                    place = (place + 1) & mask
                pool = table[place]
                if side == 0 and not pool:
                    pool = table[place] = _take(shared, _POOL_SIZE)
                    if not pool:
                        return int(shared[at.CURSOR])
                    for k in range(_POOL_SIZE):
                        i64(pool)[k] = 0
                    i64(pool)[_PASS], i64(pool)[_CODE] = address(row), code
                while last < end and i64(last)[at.S_GROUP] == code:
                    i64(last)[at.S_GROUP], last = pool, last + 8 * row[at.SIDE_SIZE]
                if pool:
                    i64(pool)[_FIRST_COUNT + side] += (last - entry) // (8 * row[at.SIDE_SIZE])
                entry = last
    return int(first_pool)


def _insert(slots: Pointer, count: int, slot: int, stream: int) -> None:
    """At a random place."""
    place = below(stir(np.uint64(0), stream), count + 1)
    slots[count] = slots[place]
    slots[place] = slot


def _join(pool: Pointer, side: int, slot: int) -> None:
    pool[_STREAM] += 1
    _insert(i32(pool[_FIRSTS + side]), pool[_FIRST_COUNT + side], slot, pool[_STREAM])
    pool[_FIRST_COUNT + side] += 1


def _join_run(pool: Pointer, side: int, entry: int, end: int, size: int) -> int:
    """As many entries as are of this pool. Returns the next."""
    slots, count, stream = i32(pool[_FIRSTS + side]), pool[_FIRST_COUNT + side], pool[_STREAM]
    while entry < end and i64(entry)[at.S_GROUP] == address(pool):
        _insert(slots, count, i64(entry)[at.S_SLOT], stream + 1)
        count, stream, entry = count + 1, stream + 1, entry + size
    pool[_FIRST_COUNT + side], pool[_STREAM] = count, stream
    return entry


def _taken(pool: Pointer, side: int) -> Pointer:
    return u8(i64(i64(pool[_PASS] + 8 * at.PASS_SIZE * side)[at.P_SPECIES])[at.TAKEN])


def _try_pair(pool: Pointer, first: int, second: int, scale: float, out: int) -> int:
    function = i64(i64(pool[_PASS])[at.PAIR_UNIT])
    f64(out)[at.PRIORITY] = scale
    return int(call(function[at.FUNCTION], function[at.ARGUMENTS], first, second, out))


def _list_pairs(shared: Pointer, pool: Pointer, chance: float, out: Pointer) -> None:
    """Empties the first side. With a `chance` below 1, it looks only at such a share of the pairs."""
    width, number, room = pool[_SECOND_COUNT], -1, _take(shared, at.CANDIDATE_SIZE)
    while chance > 0 and not shared[at.WANTED]:
        number += 1
        if chance < 1:
            number += int(min(math.log(unit(stir(np.uint64(pool[_STREAM]), number))) / math.log1p(-chance), 2.0**60))
        if number >= pool[_FIRST_COUNT] * width:
            break
        first, second = i32(pool[_FIRSTS])[number // width], i32(pool[_SECONDS])[number % width]
        if _taken(pool, 0)[first] or _taken(pool, 1)[second]:
            continue
        i64(room)[at.SUBJECT] = i64(room)[at.PARTNER] = pool[_FIRSTS]
        if _try_pair(pool, first, second, chance, room) == at.ACCEPTED and _push(shared, out, room):
            room = _take(shared, at.CANDIDATE_SIZE)
    pool[_FIRST_COUNT] = 0


def _priority(item: int) -> float:
    return float(f64(item)[at.PRIORITY] if item > 0 else f64(-item)[at.S_PRIORITY])


def _sift(heap: Pointer, parent: int, size: int) -> None:
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        child += child + 1 < size and _priority(heap[child + 1]) > _priority(heap[child])
        if not _priority(heap[child]) > _priority(heap[parent]):
            return
        heap[parent], heap[child], parent = heap[child], heap[parent], child


def _common_stock(waiting: Pointer) -> int:
    """The address of a count without which none can fire, or 0."""
    limit = stock = 0
    for k in range(waiting[_LENGTH]):
        if i64(waiting[_ITEMS])[k] < 0:
            return 0
        candidate = i64(i64(waiting[_ITEMS])[k])
        needed = candidate[at.STOCK] if candidate[at.NEED] else 0
        limit = candidate[at.LIMIT] if k == 0 or limit == candidate[at.LIMIT] else 0
        stock = needed if k == 0 or stock == needed else 0
    return limit or stock


def _enter(shared: Pointer, item: int, level: Pointer, pools: Pointer) -> None:
    if item > 0:
        _push(shared, level, item)
        return
    pool = i64(i64(-item)[at.S_GROUP])
    if not pool[_IS_ACTIVE]:
        pool[_IS_ACTIVE], pool[_FIRST_COUNT], pool[_FAILURES] = 1, 0, 0
        _push(shared, pools, address(pool))
    _join(pool, 0, i64(-item)[at.S_SLOT])


def _claim(header: Pointer, candidate: Pointer, mark: int) -> int:
    """Whether one of those whom it takes is taken. A `mark` of 0 or 1 then sets that."""
    rule, is_taken = _rule(header, candidate), 0
    for role in range(2):
        species = rule[at.R_SUBJECT + role]
        if species:
            marks = u8(i64(species)[at.TAKEN])
            is_taken |= marks[candidate[at.SUBJECT + role]]
            if mark >= 0:
                marks[candidate[at.SUBJECT + role]] = mark
    return is_taken


def use_up(candidate: Pointer, times: int) -> None:
    """With -1, it gives back."""
    if candidate[at.STOCK]:
        i64(candidate[at.STOCK])[0] -= times * candidate[at.NEED]
    if candidate[at.LIMIT]:
        i64(candidate[at.LIMIT])[0] -= times


def _is_supplied(candidate: Pointer) -> bool:
    if candidate[at.STOCK] and i64(candidate[at.STOCK])[0] < candidate[at.NEED]:
        return False
    return not (candidate[at.LIMIT] and i64(candidate[at.LIMIT])[0] < 1)


def _serve(header: Pointer, item: int, winners: Pointer) -> None:
    candidate = i64(item)
    if _is_supplied(candidate) and not _claim(header, candidate, -1) and _push(i64(header[at.SHARED]), winners, item):
        use_up(candidate, 1)
        _claim(header, candidate, 1)


def _serve_level(
    header: Pointer,
    has_rivals: int,
    level: Pointer,
    pools: Pointer,
    winners: Pointer,
    stock: int,
    stream: np.uint64,
) -> np.uint64:
    """Those of one priority. The weights of the pools are in a Fenwick tree."""
    shared, count, top, weight = i64(header[at.SHARED]), pools[_LENGTH], 1, 0
    if not has_rivals:
        for k in range(level[_LENGTH]):
            _serve(header, i64(level[_ITEMS])[k], winners)
        return stream
    found = _take(shared, count + 1)
    if not found:
        return stream
    tree = i64(found)
    for k in range(count):
        pool = i64(i64(pools[_ITEMS])[k])
        tree[k + 1], pool[_IS_ACTIVE] = pool[_FIRST_COUNT] * pool[_SECOND_COUNT], 0
        weight += tree[k + 1]
    for k in range(1, count + 1):
        top = k if k & (k - 1) == 0 else top
        if k + (k & -k) <= count:
            tree[k + (k & -k)] += tree[k]
    while weight + level[_LENGTH] and not shared[at.WANTED] and not (stock and i64(stock)[0] <= 0):
        stream += np.uint64(0x9E3779B97F4A7C15)
        k, rank, step = 0, below(stir(stream, 0), weight + level[_LENGTH]) if level[_LENGTH] or count > 1 else 0, top
        if rank < level[_LENGTH]:
            items, level[_LENGTH] = i64(level[_ITEMS]), level[_LENGTH] - 1
            item, items[rank] = items[rank], items[level[_LENGTH]]
            _serve(header, item, winners)
            continue
        rank -= level[_LENGTH]
        while step:
            if k + step <= count and tree[k + step] <= rank:
                k, rank = k + step, rank - tree[k + step]
            step >>= 1
        pool = i64(i64(pools[_ITEMS])[k])
        change = -pool[_FIRST_COUNT] * pool[_SECOND_COUNT]
        _draw_pairs(header, pool, level, winners, count == 1 and not level[_LENGTH])
        change += pool[_FIRST_COUNT] * pool[_SECOND_COUNT]
        k, weight = k + 1, weight + change
        while k <= count:
            tree[k], k = tree[k] + change, k + (k & -k)
    return stream


def _ahead(slots: int, count: int, taken: Pointer) -> int:
    """The address of the three who come a little later, and whose data are to be asked for."""
    later = slots + 4 * max(0, count - _AHEAD)
    for k in range(3):
        prefetch(taken, i32(later)[k])
    return later


def _draw_pairs(header: Pointer, pool: Pointer, level: Pointer, winners: Pointer, is_alone: bool) -> None:
    """One; or all, if the pool is alone. Who is drawn in vain goes back to a random place."""
    shared, firsts, seconds = i64(header[at.SHARED]), i32(pool[_FIRSTS]), i32(pool[_SECONDS])
    first_taken, second_taken, room = _taken(pool, 0), _taken(pool, 1), _take(shared, at.CANDIDATE_SIZE)
    ones, others, stream, failures = pool[_FIRST_COUNT], pool[_SECOND_COUNT], pool[_STREAM], pool[_FAILURES]
    while room:
        while is_alone and ones and first_taken[firsts[ones - 1]]:
            ones -= 1
        while is_alone and others and second_taken[seconds[others - 1]]:
            others -= 1
        if not (ones and others) or failures > ones * others >> 2:
            break
        one, other, candidate = firsts[ones - 1], seconds[others - 1], i64(room)
        drops_one, drops_other = first_taken[one] != 0, second_taken[other] != 0
        if not (drops_one or drops_other):
            candidate[at.SUBJECT] = _ahead(pool[_FIRSTS], ones, first_taken)
            candidate[at.PARTNER] = _ahead(pool[_SECONDS], others, second_taken)
            verdict = _try_pair(pool, one, other, 1.0, room)
            if verdict == at.ACCEPTED and _is_supplied(candidate) and _push(shared, winners, room):
                use_up(candidate, 1)
                first_taken[one] = second_taken[other] = drops_one = drops_other = True
                room = _take(shared, at.CANDIDATE_SIZE)
            drops_one |= verdict == at.HOPELESS
            failures = 0 if drops_one else failures + 1
        ones, others, stream = ones - drops_one, others - drops_other, stream + 2
        if not drops_one:
            _insert(firsts, ones - 1, one, stream - 1)
        if not drops_other:
            _insert(seconds, others - 1, other, stream)
        if not is_alone:
            break
    pool[_FIRST_COUNT], pool[_SECOND_COUNT], pool[_STREAM], pool[_FAILURES] = ones, others, stream, failures
    if room:
        shared[at.CURSOR] = room
        if failures > ones * others >> 2:
            _list_pairs(shared, pool, 1.0, level)
