"""The pairs of a well-mixed group, a crowd, which are drawn one by one and not listed.

Both sides are kept in random order, so the last of each are a random pair. One who turns out to be taken is dropped
then, which is rejection sampling. A crowd that has failed about as often as it has pairs lists what is left, at about
the cost so far.
"""

from __future__ import annotations

import math

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, address, call, f64, from_bits, i32, i64, prefetch, u8
from psystem.engine.individuals.runtime import below, stir, unit
from psystem.engine.individuals.tape import is_supplied, push, segment, take, use_up

# A crowd has the pass of its first side. Each side is a list of slots, and has the marks of who is taken.
_PASS, _CODE, _FIRSTS, _SECONDS, _FIRST_COUNT, _SECOND_COUNT, _FAILURES, _IS_ACTIVE, _STREAM, _CROWD_SIZE = range(10)
_TAKEN, _ON_SIDE = 1, 2  # an individual's marks; that of the second side is the next bit
_AHEAD = 24  # places in a side, whose individuals' data are asked for
_LIKELY = (
    4  # with a chance p for each of n partners, jumping through all pairs is faster than sampling if p * p * n is less
)


def make_crowds(header: Pointer, row: Pointer, number: int, waiting: Pointer, ready: Pointer) -> None:
    """The crowds become `ready`. If that is `waiting`, their first sides wait there, each as its negative address."""
    shared, chance, is_ranked = (
        i64(header[at.SHARED]),
        from_bits(row[at.PAIR_CHANCE]),
        address(ready) == address(waiting),
    )
    first_crowd = _join_sides(shared, row, number)
    end_crowd = shared[at.CURSOR]
    for each in range(first_crowd, end_crowd, 8 * _CROWD_SIZE):
        crowd = i64(each)
        crowd[_IS_ACTIVE] = not is_ranked or _is_rare(crowd, chance)
        crowd[_STREAM] = np.int64(stir(np.uint64(row[at.CONTEST_STREAM]), each - first_crowd + 1))
        for side in range(2):
            crowd[_FIRSTS + side], crowd[_FIRST_COUNT + side] = take(shared, crowd[_FIRST_COUNT + side] // 2 + 2), 0
    if shared[at.WANTED]:
        return
    for side in range(1, -1, -1):
        for part in range(shared[at.PARTS]):
            entry, end = segment(shared, number + side, part)
            while entry < end:
                each = i64(entry)[at.S_GROUP]
                if each and (side or i64(each)[_IS_ACTIVE]):
                    entry = _join_run(i64(each), side, entry, end, 8 * row[at.SIDE_SIZE])
                    continue
                if each:
                    push(shared, waiting, -entry)
                entry += 8 * row[at.SIDE_SIZE]
    for each in range(first_crowd, end_crowd, 8 * _CROWD_SIZE):
        if _is_rare(i64(each), chance):
            _list_pairs(shared, i64(each), chance, waiting)
        elif not is_ranked:
            push(shared, ready, each)


def _is_rare(crowd: Pointer, chance: float) -> bool:
    return bool(chance < 1 and chance * chance * crowd[_SECOND_COUNT] < _LIKELY)


def _join_sides(shared: Pointer, row: Pointer, number: int) -> int:
    """A hash join, which gives each entry its crowd for its code. Returns the first crowd; they end the tape."""
    most, mask, code = 0, 1, 0
    for part in range(shared[at.PARTS]):
        entry, end = segment(shared, number, part)
        while entry < end:
            most, code, entry = (
                most + (most == 0 or i64(entry)[at.S_GROUP] != code),
                i64(entry)[at.S_GROUP],
                entry + 8 * row[at.SIDE_SIZE],
            )
    while mask < 2 * most:
        mask = 2 * mask + 1
    found = take(shared, mask + 1)
    first_crowd = shared[at.CURSOR]
    for place in range(mask + 1 if found else 0):
        i64(found)[place] = 0
    for side in range(2 if found else 0):
        table = i64(found)
        for part in range(shared[at.PARTS]):
            entry, end = segment(shared, number + side, part)
            while entry < end:
                code, last = i64(entry)[at.S_GROUP], entry
                place = code & mask
                while table[place] and i64(table[place])[_CODE] != code:
                    place = (place + 1) & mask
                crowd = table[place]
                if side == 0 and not crowd:
                    crowd = table[place] = take(shared, _CROWD_SIZE)
                    if not crowd:
                        return int(shared[at.CURSOR])
                    for k in range(_CROWD_SIZE):
                        i64(crowd)[k] = 0
                    i64(crowd)[_PASS], i64(crowd)[_CODE] = address(row), code
                while last < end and i64(last)[at.S_GROUP] == code:
                    i64(last)[at.S_GROUP], last = crowd, last + 8 * row[at.SIDE_SIZE]
                if crowd:
                    i64(crowd)[_FIRST_COUNT + side] += (last - entry) // (8 * row[at.SIDE_SIZE])
                entry = last
    return int(first_crowd)


def _insert(slots: Pointer, count: int, slot: int, stream: int) -> None:
    """At a random place."""
    place = below(stir(np.uint64(0), stream), count + 1)
    slots[count] = slots[place]
    slots[place] = slot


def _join(crowd: Pointer, side: int, slot: int) -> None:
    crowd[_STREAM] += 1
    _insert(i32(crowd[_FIRSTS + side]), crowd[_FIRST_COUNT + side], slot, crowd[_STREAM])
    crowd[_FIRST_COUNT + side] += 1


def _join_run(crowd: Pointer, side: int, entry: int, end: int, size: int) -> int:
    """As many entries as are of this crowd. Returns the next."""
    slots, count, stream = i32(crowd[_FIRSTS + side]), crowd[_FIRST_COUNT + side], crowd[_STREAM]
    marks, is_free = _taken(crowd, side), i64(crowd[_PASS])[at.FREE_RULE] >= 0
    while entry < end and i64(entry)[at.S_GROUP] == address(crowd):
        if is_free:
            marks[i64(entry)[at.S_SLOT]] |= _ON_SIDE << side
        _insert(slots, count, i64(entry)[at.S_SLOT], stream + 1)
        count, stream, entry = count + 1, stream + 1, entry + size
    crowd[_FIRST_COUNT + side], crowd[_STREAM] = count, stream
    return entry


def _taken(crowd: Pointer, side: int) -> Pointer:
    return u8(i64(i64(crowd[_PASS] + 8 * at.PASS_SIZE * side)[at.P_SPECIES])[at.TAKEN])


def _try_pair(crowd: Pointer, first: int, second: int, scale: float, out: int) -> int:
    function = i64(i64(crowd[_PASS])[at.PAIR_UNIT])
    f64(out)[at.PRIORITY] = scale
    return int(call(function[at.FUNCTION], function[at.ARGUMENTS], first, second, out))


def _free_pair(crowd: Pointer, one: int, other: int, coin: bool, out: Pointer) -> int:
    """As `_try_pair`. Two who are both on both sides are there twice, and so count half."""
    row, firsts, seconds = i64(crowd[_PASS]), _taken(crowd, 0), _taken(crowd, 1)
    is_twice = (seconds[other] & firsts[one] >> 1 & _ON_SIDE) != 0
    out[at.RULE], out[at.SUBJECT], out[at.PARTNER], out[at.STOCK], out[at.LIMIT] = row[at.FREE_RULE], one, other, 0, 0
    out[at.ENVIRONMENT] = i32(i64(row[at.P_SPECIES])[at.PLACES])[one] if row[at.IS_PLACED] else 0
    return at.REJECTED if is_twice & (coin | (one == other)) else at.ACCEPTED


def _list_pairs(shared: Pointer, crowd: Pointer, chance: float, out: Pointer) -> None:
    """Empties the first side. With a `chance` below 1, it looks only at such a share of the pairs."""
    width, number, room = crowd[_SECOND_COUNT], -1, take(shared, at.CANDIDATE_SIZE)
    while chance > 0 and not shared[at.WANTED]:
        number += 1
        if chance < 1:
            number += int(min(math.log(unit(stir(np.uint64(crowd[_STREAM]), number))) / math.log1p(-chance), 2.0**60))
        if number >= crowd[_FIRST_COUNT] * width:
            break
        first, second = i32(crowd[_FIRSTS])[number // width], i32(crowd[_SECONDS])[number % width]
        if (_taken(crowd, 0)[first] | _taken(crowd, 1)[second]) & _TAKEN:
            continue
        i64(room)[at.SUBJECT] = i64(room)[at.PARTNER] = crowd[_FIRSTS]
        if _try_pair(crowd, first, second, chance, room) == at.ACCEPTED and push(shared, out, room):
            room = take(shared, at.CANDIDATE_SIZE)
    crowd[_FIRST_COUNT] = 0


def _ahead(slots: int, count: int, taken: Pointer) -> int:
    """The address of the three who come a little later, and whose data are to be asked for."""
    later = slots + 4 * max(0, count - _AHEAD)
    for k in range(3):
        prefetch(taken, i32(later)[k])
    return later


def draw_pairs(header: Pointer, crowd: Pointer, level: Pointer, winners: Pointer, is_alone: bool) -> None:
    """One; or all, if the crowd is alone. Who is drawn in vain goes back to a random place."""
    shared, firsts, seconds = i64(header[at.SHARED]), i32(crowd[_FIRSTS]), i32(crowd[_SECONDS])
    first_taken, second_taken, room = _taken(crowd, 0), _taken(crowd, 1), take(shared, at.CANDIDATE_SIZE)
    ones, others, stream, failures = crowd[_FIRST_COUNT], crowd[_SECOND_COUNT], crowd[_STREAM], crowd[_FAILURES]
    while room:
        while is_alone and ones and first_taken[firsts[ones - 1]] & _TAKEN:
            ones -= 1
        while is_alone and others and second_taken[seconds[others - 1]] & _TAKEN:
            others -= 1
        if not (ones and others) or failures > ones * others >> 2:
            break
        one, other, candidate = firsts[ones - 1], seconds[others - 1], i64(room)
        drops_one, drops_other = first_taken[one] & _TAKEN != 0, second_taken[other] & _TAKEN != 0
        if not (drops_one or drops_other):
            candidate[at.SUBJECT] = _ahead(crowd[_FIRSTS], ones, first_taken)
            candidate[at.PARTNER] = _ahead(crowd[_SECONDS], others, second_taken)
            if i64(crowd[_PASS])[at.FREE_RULE] >= 0:
                verdict = _free_pair(crowd, one, other, below(stir(np.uint64(1), stream), 2) == 0, candidate)
            else:
                verdict = _try_pair(crowd, one, other, 1.0, room)
            if verdict == at.ACCEPTED and is_supplied(candidate) and push(shared, winners, room):
                use_up(candidate, 1)
                first_taken[one] = second_taken[other] = drops_one = drops_other = True
                room = take(shared, at.CANDIDATE_SIZE)
            drops_one |= verdict == at.HOPELESS
            failures = 0 if drops_one else failures + 1
        ones, others, stream = ones - drops_one, others - drops_other, stream + 2
        if not drops_one:
            _insert(firsts, ones - 1, one, stream - 1)
        if not drops_other:
            _insert(seconds, others - 1, other, stream)
        if not is_alone:
            break
    crowd[_FIRST_COUNT], crowd[_SECOND_COUNT], crowd[_STREAM], crowd[_FAILURES] = ones, others, stream, failures
    if room:
        shared[at.CURSOR] = room
        if failures > ones * others >> 2:
            _list_pairs(shared, crowd, 1.0, level)


def wake(shared: Pointer, entry: int, crowds: Pointer) -> None:
    """Adds one whose priority has come to the first side of its crowd."""
    crowd = i64(i64(entry)[at.S_GROUP])
    if not crowd[_IS_ACTIVE]:
        crowd[_IS_ACTIVE], crowd[_FIRST_COUNT], crowd[_FAILURES] = 1, 0, 0
        push(shared, crowds, address(crowd))
    _join(crowd, 0, i64(entry)[at.S_SLOT])


def pairs_of(crowd: Pointer) -> int:
    """Its weight. Those who come later wake it anew."""
    crowd[_IS_ACTIVE] = 0
    return int(crowd[_FIRST_COUNT] * crowd[_SECOND_COUNT])
