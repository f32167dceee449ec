"""Keeps the rosters and the chains true as individuals come, go and change."""

from __future__ import annotations

import numpy as np

from psystem.codegen import layout as at
from psystem.engine.individuals.machine import Pointer, f32, f64, i32, i64, lowest_bit, prefetch, u8
from psystem.engine.individuals.runtime import cell
from psystem.engine.kernel import helper


@helper
def row(header: Pointer, table: int, size: int, number: int) -> Pointer:
    return i64(header[table] + 8 * size * number)


@helper
def column_of(header: Pointer, species: Pointer, offset: int) -> Pointer:
    return row(header, at.COLUMNS, at.COLUMN_SIZE, species[at.FIRST_COLUMN] + offset)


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
    """Key -1 is in no chain."""
    keys = i32(chain[at.KEYS])
    if keys[slot] != key:
        _move(i32(chain[at.HEADS]), i32(chain[at.NODES]), slot, keys[slot], key)
        keys[slot] = key


@helper
def _move(heads: Pointer, nodes: Pointer, slot: int, old: int, new: int) -> None:
    """A node is the next slot and the one before. There is a node -1, which takes the writes that concern nobody."""
    if old >= 0:
        after, before = nodes[2 * slot], nodes[2 * slot + 1]
        nodes[2 * before], nodes[2 * after + 1] = after, before
        heads[old] = after if before < 0 else heads[old]
    if new >= 0:
        nodes[2 * slot], nodes[2 * slot + 1] = heads[new], -1
        nodes[2 * heads[new] + 1], heads[new] = slot, slot


@helper
def read(column: Pointer, slot: int) -> float:
    if column[at.TYPE] == at.FLOAT32:
        return float(f32(column[at.DATA])[slot])
    if column[at.TYPE] == at.FLOAT64:
        return float(f64(column[at.DATA])[slot])
    return float(i32(column[at.DATA])[slot] if column[at.TYPE] == at.INT32 else u8(column[at.DATA])[slot])


@helper
def key_of(chain: Pointer, slot: int) -> int:
    if chain[at.SIDE]:
        is_narrow = chain[at.C_TYPE] == at.FLOAT32
        x = np.float64(f32(chain[at.X])[slot]) if is_narrow else f64(chain[at.X])[slot]
        y = np.float64(f32(chain[at.Y])[slot]) if is_narrow else f64(chain[at.Y])[slot]
        return _grid_key(x, y, f64(chain[at.GEOMETRY]), chain[at.SIDE])
    return -1 if chain[at.GATE] and read(i64(chain[at.GATE]), slot) == 0 else int(i32(chain[at.X])[slot])


@helper
def settle(header: Pointer, number: int) -> None:
    """Brings the rosters and chains up to a phase that wrote in place. The order owes nothing to the threads."""
    species = row(header, at.SPECIES, at.SPECIES_SIZE, number)
    changed, header[at.UNSETTLED] = i64(species[at.CHANGED]), 0
    for word in range((species[at.SIZE] + 63) // 64):
        while changed[word]:
            slot = 64 * word + lowest_bit(changed[word])
            changed[word] &= changed[word] - 1
            for each in range(species[at.FIRST_COLUMN], species[at.END_COLUMN]):
                column, listed = row(header, at.COLUMNS, at.COLUMN_SIZE, each), 0
                if column[at.MEMBERS]:
                    while i64(column[at.STARTS])[listed + 1] <= i32(column[at.RANKS])[slot]:
                        listed += 1
                    enlist(column, slot, listed, int(u8(column[at.DATA])[slot]))
            for each in range(header[at.CHAIN_COUNT]):
                chain = row(header, at.CHAINS, at.CHAIN_SIZE, each)
                if chain[at.C_SPECIES] == number and not chain[at.SIDE]:
                    relink(chain, slot, key_of(chain, slot))


@helper
def _grid_key(x: float, y: float, geometry: Pointer, side: int) -> int:
    return cell(y, geometry[2], geometry[3], side) * side + cell(x, geometry[0], geometry[1], side)


def scan(arguments: int, size: int, part: int, parts: int) -> int:
    """Lists the slots that have left their cells, each with its old and new key. Threads share it like a phase."""
    chain, first, end = i64(arguments), size * part // parts, size * (part + 1) // parts
    if chain[at.C_TYPE] == at.FLOAT32:
        return _scan(chain, f32(chain[at.X]), f32(chain[at.Y]), first, end, part)
    return _scan(chain, f64(chain[at.X]), f64(chain[at.Y]), first, end, part)


@helper
def _scan(chain: Pointer, x: Pointer, y: Pointer, first: int, end: int, part: int) -> int:
    keys, here = i32(chain[at.KEYS]), i32(chain[at.PLACES])
    geometry, side, listed = f64(chain[at.GEOMETRY]), chain[at.SIDE], 0
    left, across, bottom, up = geometry[0], geometry[1], geometry[2], geometry[3]
    moves = i32(chain[at.MOVES] + 12 * (first + 65 * part))
    fresh = i32(chain[at.MOVES] + 12 * (end + 65 * part + 1))
    for block in range(first, end, 64):
        marks = np.int64(0)
        for k in range(min(64, end - block)):
            fresh[k] = key = cell(y[block + k], bottom, up, side) * side + cell(x[block + k], left, across, side)
            marks |= np.int64(np.int32(key) != keys[block + k]) << k
        while marks:
            slot = block + lowest_bit(marks)
            marks &= marks - 1
            if keys[slot] >= 0 or here[slot] >= 0:
                moves[listed], moves[listed + 1], moves[listed + 2] = slot, keys[slot], fresh[slot - block]
                keys[slot] = fresh[slot - block]
                listed += 3
    moves[listed] = -1
    return 0


@helper
def follow(chain: Pointer, size: int, parts: int) -> None:
    """Relinks what `scan` has listed, while the nodes of the later entries are being fetched."""
    heads, nodes = i32(chain[at.HEADS]), i32(chain[at.NODES])
    for part in range(parts):
        moves, listed = i32(chain[at.MOVES] + 12 * (size * part // parts + 65 * part)), 0
        while moves[listed] >= 0:
            listed += 3
        for each in range(0, listed, 3):
            far, near = min(each + 96, listed - 3), min(each + 48, listed - 3)
            prefetch(nodes, 2 * moves[far])
            prefetch(heads, moves[far + 1])
            prefetch(heads, moves[far + 2])
            prefetch(nodes, 2 * nodes[2 * moves[near]])
            prefetch(nodes, 2 * nodes[2 * moves[near] + 1])
            prefetch(nodes, 2 * heads[moves[near + 2]])
            _move(heads, nodes, moves[each], moves[each + 1], moves[each + 2])
