"""Decides which of a phase's candidates fire: by priority, and among equals in random order.

Serving all in random order is the same as drawing one of those that are left, again and again. So a crowd takes part
with the number of its pairs for its weight, and makes a pair only when it is drawn.
"""

from __future__ import annotations

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.crowds import draw_pairs, make_crowds, pairs_of, wake
from psystem.engine.individuals.machine import Pointer, f64, i64, u8
from psystem.engine.individuals.runtime import below, stir
from psystem.engine.individuals.tape import ITEMS, LENGTH, LIST_SIZE, is_supplied, push, segment, take, use_up


def hold(header_address: int, phase_address: int, _: int, __: int) -> int:
    """Lists the winners, and takes their objects."""
    header, phase = i64(header_address), i64(phase_address)
    shared = i64(header[at.SHARED])
    room = take(shared, 4 * LIST_SIZE)
    if not room:
        return 0
    waiting, level, winners, crowds = i64(room), i64(room + 24), i64(room + 48), i64(room + 72)
    stream = np.uint64(0)
    for k in range(4 * LIST_SIZE):
        waiting[k] = 0
    for number in range(phase[at.END_PASS] - phase[at.FIRST_PASS]):
        row = i64(header[at.PASSES] + 8 * at.PASS_SIZE * (phase[at.FIRST_PASS] + number))
        if row[at.DUE] and at.FIRINGS < row[at.KIND] < at.SECOND_SIDE and not shared[at.WANTED]:
            stream = stream or np.uint64(row[at.CONTEST_STREAM])
            if row[at.KIND] == at.FIRST_SIDE:
                make_crowds(header, row, number, waiting, waiting if phase[at.IS_RANKED] else crowds)
            else:
                _collect(header, row, number, waiting)
    if shared[at.WANTED]:
        return 0
    stock, left = 0 if crowds[LENGTH] else _common_stock(waiting), waiting[LENGTH] * phase[at.IS_RANKED]
    if not phase[at.IS_RANKED]:
        _serve_level(header, phase[at.HAS_RIVALS], waiting, crowds, winners, stock, stream)
    heap = waiting[ITEMS]
    for parent in range(left // 2 - 1, -1, -1):
        _sift(i64(heap), parent, left)
    while left and not shared[at.WANTED] and not (stock and i64(stock)[0] <= 0):
        items = i64(heap)
        top, level[LENGTH], crowds[LENGTH] = _priority(items[0]), 0, 0
        while left and _priority(items[0]) == top:
            _enter(shared, items[0], level, crowds)
            left, items[0] = left - 1, items[left - 1]
            _sift(items, 0, left)
        stream = _serve_level(header, phase[at.HAS_RIVALS], level, crowds, winners, stock, stream)
    shared[at.WINNERS], shared[at.WINNER_COUNT] = winners[ITEMS], winners[LENGTH]
    _release(header, winners, i64(header[at.PASSES] + 8 * at.PASS_SIZE * phase[at.FIRST_PASS])[at.FREE_RULE] >= 0)
    return 0


def _release(header: Pointer, winners: Pointer, are_all_marked: bool) -> None:
    """Many marks are cleared faster all together."""
    is_done = True
    for number in range(header[at.SPECIES_COUNT]):
        species = i64(header[at.SPECIES] + 8 * at.SPECIES_SIZE * number)
        marks, is_dense = u8(species[at.TAKEN]), are_all_marked or 256 * winners[LENGTH] > species[at.SIZE]
        for slot in range(species[at.SIZE] if is_dense else 0):
            marks[slot] = 0
        is_done &= is_dense
    for k in range(0 if is_done else winners[LENGTH]):
        _claim(header, i64(i64(winners[ITEMS])[k]), 0)


def _rule(header: Pointer, candidate: Pointer) -> Pointer:
    return i64(header[at.RULES] + 8 * at.RULE_SIZE * max(candidate[at.RULE], ~candidate[at.RULE]))


def _collect(header: Pointer, row: Pointer, number: int, waiting: Pointer) -> None:
    """Of CHOICES, each subject keeps its best, and among equals that with the lowest ticket."""
    shared = i64(header[at.SHARED])
    for sweep in range(0 if row[at.KIND] == at.CHOICES else 2, 3):
        for part in range(shared[at.PARTS]):
            first, end = segment(shared, number, part)
            for entry in range(first, end, 8 * at.CANDIDATE_SIZE):
                mine, is_kept = i64(entry), True
                if row[at.KIND] == at.CHOICES:
                    chosen = i64(i64(_rule(header, mine)[at.R_SPECIES])[at.CHOSEN] + 8 * mine[at.SUBJECT])
                    if sweep == 0 or (sweep == 1 and _is_better(entry, chosen[0])):
                        chosen[0] = entry
                    is_kept = chosen[0] == entry
                if sweep == 2 and is_kept and mine[at.RULE] >= 0:
                    i64(header[at.MATCHED])[mine[at.RULE]] += 1
                    push(shared, waiting, entry)


def _is_better(one: int, other: int) -> bool:
    if f64(one)[at.PRIORITY] != f64(other)[at.PRIORITY]:
        return bool(f64(one)[at.PRIORITY] > f64(other)[at.PRIORITY])
    return bool(i64(one)[at.TICKET] < i64(other)[at.TICKET])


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
    for k in range(waiting[LENGTH]):
        if i64(waiting[ITEMS])[k] < 0:
            return 0
        candidate = i64(i64(waiting[ITEMS])[k])
        needed = candidate[at.STOCK] if candidate[at.NEED] else 0
        limit = candidate[at.LIMIT] if k == 0 or limit == candidate[at.LIMIT] else 0
        stock = needed if k == 0 or stock == needed else 0
    return limit or stock


def _enter(shared: Pointer, item: int, level: Pointer, crowds: Pointer) -> None:
    if item > 0:
        push(shared, level, item)
    else:
        wake(shared, -item, crowds)


def _claim(header: Pointer, candidate: Pointer, mark: int) -> int:
    """Whether one of those whom it takes is taken. A `mark` of 0 or 1 then sets that."""
    rule, is_taken = _rule(header, candidate), 0
    for role in range(2):
        species = rule[at.R_SUBJECT + role]
        if species:
            marks = u8(i64(species)[at.TAKEN])
            is_taken |= marks[candidate[at.SUBJECT + role]] & 1
            if mark >= 0:
                marks[candidate[at.SUBJECT + role]] = mark
    return is_taken


def _serve(header: Pointer, item: int, winners: Pointer) -> None:
    candidate = i64(item)
    if is_supplied(candidate) and not _claim(header, candidate, -1) and push(i64(header[at.SHARED]), winners, item):
        use_up(candidate, 1)
        _claim(header, candidate, 1)


def _serve_level(
    header: Pointer,
    has_rivals: int,
    level: Pointer,
    crowds: Pointer,
    winners: Pointer,
    stock: int,
    stream: np.uint64,
) -> np.uint64:
    """Those of one priority. The weights of the crowds are in a Fenwick tree."""
    shared, count, top, weight = i64(header[at.SHARED]), crowds[LENGTH], 1, 0
    if not has_rivals:
        for k in range(level[LENGTH]):
            _serve(header, i64(level[ITEMS])[k], winners)
        return stream
    found = take(shared, count + 1)
    if not found:
        return stream
    tree = i64(found)
    for k in range(count):
        crowd = i64(i64(crowds[ITEMS])[k])
        tree[k + 1] = pairs_of(crowd)
        weight += tree[k + 1]
    for k in range(1, count + 1):
        top = k if k & (k - 1) == 0 else top
        if k + (k & -k) <= count:
            tree[k + (k & -k)] += tree[k]
    while weight + level[LENGTH] and not shared[at.WANTED] and not (stock and i64(stock)[0] <= 0):
        stream += np.uint64(0x9E3779B97F4A7C15)
        k, rank, step = 0, below(stir(stream, 0), weight + level[LENGTH]) if level[LENGTH] or count > 1 else 0, top
        if rank < level[LENGTH]:
            items, level[LENGTH] = i64(level[ITEMS]), level[LENGTH] - 1
            item, items[rank] = items[rank], items[level[LENGTH]]
            _serve(header, item, winners)
            continue
        rank -= level[LENGTH]
        while step:
            if k + step <= count and tree[k + step] <= rank:
                k, rank = k + step, rank - tree[k + step]
            step >>= 1
        crowd = i64(i64(crowds[ITEMS])[k])
        change = -pairs_of(crowd)
        draw_pairs(header, crowd, level, winners, count == 1 and not level[LENGTH])
        change += pairs_of(crowd)
        k, weight = k + 1, weight + change
        while k <= count:
            tree[k], k = tree[k] + change, k + (k & -k)
    return stream
