"""Grouping inside kernels, in linear time and in order of first appearance."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import Ints, Keys
from psystem.engine.kernel import helper


@helper
def empty(size: int) -> Ints:
    return np.empty(size, np.int64)


@helper
def zeros(size: int) -> Ints:
    return np.zeros(size, np.int64)


@helper
def number(keys: Keys) -> tuple[Ints, Ints]:
    """Numbers the distinct hashes in `keys`. Returns each key's number, and where each number first appears."""
    size = 4
    while size < 2 * len(keys):
        size *= 2
    table, numbers, example = zeros(size), empty(len(keys)), empty(len(keys))
    found = 0
    for at in range(len(keys)):
        slot = np.int64(keys[at]) & (size - 1)
        while table[slot] and keys[example[table[slot] - 1]] != keys[at]:
            slot = (slot + 1) & (size - 1)
        if not table[slot]:
            example[found] = at
            found += 1
            table[slot] = found
        numbers[at] = table[slot] - 1
    return numbers, example[:found]


@helper
def members(group: Ints, groups: int) -> tuple[Ints, Ints]:
    """The items of group g are items[first[g]:first[g + 1]]. Returns `first` and `items`."""
    first, items = zeros(groups + 2), empty(len(group))
    for at in range(len(group)):
        first[group[at] + 2] += 1
    for g in range(groups):
        first[g + 2] += first[g + 1]
    for at in range(len(group)):
        items[first[group[at] + 1]] = at
        first[group[at] + 1] += 1
    return first[: groups + 1], items
