"""Reads a file of individuals as columns of attributes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

from psystem.base.arrays import Array, Floats
from psystem.base.errors import ModelError, Span, listing, suggest
from psystem.base.machine import check_memory
from psystem.compile.plan import Plan
from psystem.engine.individuals.pool import MAX_LENGTH, Pool
from psystem.ir.individuals import HERE, ID, Act, Attribute, columns_read
from psystem.sheets.roll import Batch

_FLAGS = {"0": 0, "1": 1, "false": 0, "true": 1}
_LARGEST = 2**31 - 1


def find_columns(plan: Plan, act: Act) -> dict[str, dict[int, int]]:
    """For each attribute that is read, its column by part. A list with a key has `name[key]` for each part."""
    head, species = plan.rolls[act.label].head, plan.system.species[act.changes[0].species]

    def of_list(attribute: Attribute, wanted_by: Span) -> dict[int, int]:
        assert attribute.key
        keys, columns = plan.values.index(attribute.key), {}
        for heading in head.header:
            if found := re.fullmatch(rf"{re.escape(attribute.name)}\s*\[\s*(.*?)\s*\]", heading, re.IGNORECASE):
                column = head.column(heading, wanted_by)
                if (part := keys.find(found[1])) is None:
                    hint = suggest(found[1], keys.by_text, f"its members are {listing(keys.texts)}")
                    raise ModelError(
                        "index-range", head.span(0, column), f"{keys.name} has no member `{found[1]}`", hint
                    )
                columns[part] = column
        return columns or {0: head.column(f"{attribute.name}[{listing(keys.texts[:1])}]", wanted_by)}

    return {
        name: of_list(attribute, read.span)
        if (attribute := species.attributes[name]).key
        else {0: head.column(name, read.span)}
        for name, read in columns_read(act).items()
    }


def read_individuals(
    plan: Plan, act: Act, pools: Mapping[tuple[str, str], Pool], sizes: Mapping[str, int], first: int
) -> Iterator[dict[str, Array]]:
    """Batches of rows, by attribute. A reference is a slot or -1, and a list is a block of its pool.

    `sizes` say how many of each kind there are at the start, and `first` is the slot of the first row. Each batch also
    has `id`, which is the slot plus 1. The pools get their room in this call, and do not move afterwards.
    """
    return _Reader(plan, act, pools, sizes).batches(first)


class _Reader:
    def __init__(self, plan: Plan, act: Act, pools: Mapping[tuple[str, str], Pool], sizes: Mapping[str, int]) -> None:
        self._plan, self._sizes, self._roll = plan, sizes, plan.rolls[act.label]
        self._species = plan.system.species[act.changes[0].species]
        self._columns, self._ids = find_columns(plan, act), self._roll.head.find(ID)
        self._has_zeros: set[int] = set()
        self._pools = {name: pool for (species, name), pool in pools.items() if species == self._species.name}
        for name in self._pools.keys() & self._columns.keys():
            pool, most = self._pools[name], self._roll.length // 2 + 1  # each takes a digit and a space
            check_memory(most, act.span, "these lists", "make them shorter")
            pool.reserve(self._roll.size, min(most, MAX_LENGTH * self._roll.size))

    def batches(self, start: int) -> Iterator[dict[str, Array]]:
        ids = self._ids
        wanted = {column for parts in self._columns.values() for column in parts.values()} | {ids or 0}
        for batch in self._roll.batches(sorted(wanted)):
            first = start + batch.first
            if batch.first + batch.size > self._roll.size:
                raise ModelError("bad-file", self._roll.head.span(0), "the file grew while it was read", "run again")
            if ids is not None:
                fits = batch.numbers(ids) == np.arange(first + 1, first + batch.size + 1)
                batch.require(ids, fits, "the next id", "ids count from 1 in the order of the rows; renumber them")
            columns: dict[str, Array] = {ID: np.arange(first + 1, first + batch.size + 1, dtype=np.int32)}
            for name, parts in self._columns.items():
                attribute = self._species.attributes[name]
                columns[name] = (
                    self._lists(batch, attribute, parts)
                    if attribute.members
                    else self._values(batch, attribute, parts[0])
                )
            yield columns

    def _values(self, batch: Batch, attribute: Attribute, column: int) -> Array:
        what = f"a value of `{attribute.name}`"
        if attribute.target:
            for row in batch.zeros(column)[:1].tolist() if column not in self._has_zeros else ():
                self._has_zeros.add(column)
                message = f"the id 0 is read as no {attribute.target}, because ids count from 1"
                batch.doubt(row, column, message, "leave such cells empty; if the file counts from 0, add 1 to each id")
            return self._slots(batch, column, batch.numbers(column, empty="0"), attribute.target, least=0)
        if attribute.storage in ("state", "flag"):
            return batch.positions(column, {word: code for code, word in enumerate(attribute.words)} or _FLAGS, what)
        low, high = -_LARGEST, _LARGEST
        if attribute.domain:
            index = self._plan.values.index(attribute.domain)
            if index.labels or attribute.name == HERE:
                return batch.positions(column, index.by_text, what) + (attribute.name != HERE)
            low, high = index.values.min(initial=2**53), index.values.max(initial=-(2**53))
        values = batch.numbers(column)
        if attribute.storage == "integer":
            fits = (values >= low) & (values <= high) & (values == np.floor(values))
            batch.require(column, fits, what, f"it holds a whole number from {low:,} to {high:,}")
        elif attribute.storage == "real32":
            batch.require(column, np.abs(values) <= np.finfo(np.float32).max, what, "a `real` holds larger numbers")
        return values

    def _slots(
        self, batch: Batch, column: int, ids: Floats, target: str, least: int, owners: Array | None = None
    ) -> Array:
        fits = (ids >= least) & (ids <= self._sizes[target]) & (ids == np.floor(ids))
        what = f"the id of a {target}" if owners is None else f"a list of ids of {target}"
        batch.require(column, fits, what, f"these count from 1 to {self._sizes[target]:,}", owners)
        return ids.astype(np.int32) - 1

    def _lists(self, batch: Batch, attribute: Attribute, parts: Mapping[int, int]) -> Array:
        pool = self._pools[attribute.name]
        lengths, members = np.zeros((batch.size, pool.parts), np.int64), [np.zeros(0, np.int32)] * pool.parts
        for part, column in parts.items():
            owners, ids = batch.lists(column)
            members[part] = self._slots(batch, column, ids, attribute.members, 1, owners)
            lengths[:, part] = np.bincount(owners, minlength=batch.size)
            hint = f"all parts of a list have at most {MAX_LENGTH} members; for more, use individuals as links"
            batch.require(column, lengths.sum(axis=1) <= MAX_LENGTH, "short enough", hint)
        blocks = pool.add(lengths, members)
        if pool.used > _LARGEST:
            raise ModelError("too-large", attribute.span, "these lists need over 8 GB", "use several attributes")
        return blocks
