"""Keeps the rosters and the chains true as individuals come, go and change."""

from __future__ import annotations

import numpy as np

from psystem.engine.individuals import layout as at
from psystem.engine.individuals.machine import Pointer, f32, f64, i32, i64, lowest_bit, prefetch, u8
from psystem.engine.individuals.toolkit import cell
from psystem.engine.kernel import helper


@helper
def row(header: Pointer, table: int, size: int, number: int) -> Pointer:
    return i64(header[table] + 8 * size * number)


@helper
def column_of(header: Pointer, species: Pointer, offset: int) -> int:
    return int(row(header, at.COLUMNS, at.COLUMN_SIZE, species[at.FIRST_COLUMN] + offset)[at.DATA])


@helper
def enlist(column: Pointer, slot: int, old: int, new: int) -> None:
    """Moves a slot from one value's list to another's, by a swap at each border between them."""
    members, ranks, starts = i32(column[at.MEMBERS]), i32(column[at.RANKS]), i64(column[at.STARTS])
    while old != new:
        if old < new:
            old += 1
            starts[old] -= 1
            border = starts[old]
        else:
            border = starts[old]
            starts[old] += 1
            old -= 1
        other = members[border]
        members[ranks[slot]], ranks[other] = other, ranks[slot]
        members[border], ranks[slot] = slot, border


@helper
def relink(chain: Pointer, slot: int, key: int) -> None:
    """A node is the next slot and the one before. Key -1 is in no chain."""
    heads, nodes, keys = i32(chain[at.HEADS]), i32(chain[at.NODES]), i32(chain[at.KEYS])
    if keys[slot] == key:
        return
    if keys[slot] >= 0:
        after, before = nodes[2 * slot], nodes[2 * slot + 1]
        if before >= 0:
            nodes[2 * before] = after
        else:
            heads[keys[slot]] = after
        if after >= 0:
            nodes[2 * after + 1] = before
    keys[slot] = key
    if key >= 0:
        nodes[2 * slot], nodes[2 * slot + 1] = heads[key], -1
        if heads[key] >= 0:
            nodes[2 * heads[key] + 1] = slot
        heads[key] = slot


@helper
def key_of(chain: Pointer, slot: int) -> int:
    if chain[at.SIDE] == 0:
        return int(i32(chain[at.X])[slot])
    return _grid_key(f32(chain[at.X])[slot], f32(chain[at.Y])[slot], f64(chain[at.GEOMETRY]), chain[at.SIDE])


@helper
def _grid_key(x: float, y: float, geometry: Pointer, side: int) -> int:
    return cell(y, geometry[2], geometry[3], side) * side + cell(x, geometry[0], geometry[1], side)


def scan(arguments: int, size: int, part: int, parts: int) -> int:
    """Sets a byte for each slot that has left its cell. It is called like a phase, so that threads can share it."""
    chain = i64(arguments)
    x, y, keys, moved = f32(chain[at.X]), f32(chain[at.Y]), i32(chain[at.KEYS]), u8(chain[at.MOVED])
    geometry, side = f64(chain[at.GEOMETRY]), chain[at.SIDE]
    left, across, bottom, up = geometry[0], geometry[1], geometry[2], geometry[3]
    for slot in range(size * part // parts, size * (part + 1) // parts):
        moved[slot] = np.int32(cell(y[slot], bottom, up, side) * side + cell(x[slot], left, across, side)) != keys[slot]
    return 0


@helper
def follow(header: Pointer, chain: Pointer) -> None:
    """Relinks the slots that `scan` has marked. They pass through a short queue, while their neighbours are fetched."""
    species = row(header, at.SPECIES, at.SPECIES_SIZE, chain[at.C_SPECIES])
    moved, here = i64(chain[at.MOVED]), i32(column_of(header, species, at.HERE_COLUMN))
    heads, nodes, keys, queue = i32(chain[at.HEADS]), i32(chain[at.NODES]), i32(chain[at.KEYS]), i64(header[at.QUEUE])
    blocks, waiting = (species[at.SIZE] + 63) // 64, 0
    for block in range(blocks):
        marks = 0
        for word in range(8):  # gathers the lowest bits of 8 bytes into one
            gathered = (np.uint64(moved[8 * block + word]) * np.uint64(0x0102040810204080)) >> np.uint64(56)
            marks |= np.int64(gathered) << 8 * word
        while marks:
            slot = 64 * block + lowest_bit(marks)
            marks &= marks - 1
            if species[at.VACANT] == 0 or here[slot] >= 0:
                queue[2 * waiting], queue[2 * waiting + 1] = slot, key_of(chain, slot)
                prefetch(nodes, 2 * slot)
                prefetch(heads, queue[2 * waiting + 1])
                prefetch(heads, keys[slot])
                waiting += 1
        if waiting >= at.QUEUE_SIZE // 2 - 64 or block == blocks - 1:
            for each in range(waiting):
                prefetch(nodes, 2 * nodes[2 * queue[2 * each]])
                prefetch(nodes, 2 * nodes[2 * queue[2 * each] + 1])
                prefetch(nodes, 2 * heads[queue[2 * each + 1]])
            for each in range(waiting):
                relink(chain, queue[2 * each], queue[2 * each + 1])
            waiting = 0
