"""Reads a file of individuals as columns of attributes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psystem.base.arrays import Array
from psystem.base.errors import ModelError, Span, listing, suggest
from psystem.base.machine import check_memory
from psystem.compile.individuals_file import default_of
from psystem.compile.plan import Plan
from psystem.engine.individuals.pool import MAX_LENGTH, Pool
from psystem.ir.individuals import HERE, ID, Act, Attribute, columns_read
from psystem.ir.model import TEXTS
from psystem.sheets.roll import Batch, as_array

_FLAGS = {"0": 0, "1": 1, "false": 0, "true": 1}
_LARGEST = 2**31 - 1
_ROWS = 50_000  # the most in a batch


def find_columns(plan: Plan, act: Act) -> dict[str, dict[int, int]]:
    """For each attribute that is read, its column by part. A list with a key has `name[key]` for each part."""
    file = plan.rolls[act.label]
    head = file.roll.head

    def of_list(attribute: Attribute, wanted_by: Span) -> dict[int, int]:
        assert attribute.key
        keys, columns, name = plan.values.index(attribute.key), {}, str(file.heading(attribute.name))
        for heading in head.header:
            if found := re.fullmatch(rf"{re.escape(name)}\s*\[\s*(.*?)\s*\]", heading, re.IGNORECASE):
                column = head.column(heading, wanted_by)
                if (part := keys.find(found[1])) is None:
                    hint = suggest(found[1], keys.by_text, f"its members are {listing(keys.texts)}")
                    raise ModelError(
                        "index-range", head.span(0, column), f"{keys.name} has no member `{found[1]}`", hint
                    )
                columns[part] = column
        return columns or {0: head.column(f"{name}[{listing(keys.texts[:1])}]", wanted_by)}

    plain = {name: {} if column is None else {0: column} for name, column in file.columns.items()}
    read = columns_read(act)
    return plain | {name: of_list(file.species.attributes[name], read[name].span) for name in read if name not in plain}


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
        self._values, self._file, self._columns = plan.values, plan.rolls[act.label], find_columns(plan, act)
        self._roll, self._species = self._file.roll, self._file.species
        self._targets = {kind: plan.values.rolls.target(kind, size) for kind, size in sizes.items()}
        self._pools = {name: pool for (species, name), pool in pools.items() if species == self._species.name}
        for name in self._pools.keys() & self._columns.keys():
            pool, most = self._pools[name], self._roll.length // 2 + 1  # each takes a digit and a space
            check_memory(most, act.span, "these lists", "make them shorter")
            pool.reserve(self._roll.size, min(most, MAX_LENGTH * self._roll.size))

    def batches(self, slot: int) -> Iterator[dict[str, Array]]:
        file, roll, attributes = self._file, self._roll, self._species.attributes
        unchecked = [] if file.has_ids or file.id_column is None else [file.id_column]
        wanted = [column for parts in self._columns.values() for column in parts.values()] + unchecked or [0]
        # Arrow builds its table of names anew for each search, so all rows are searched at once.
        has_names = any(self._has_names(attributes[name]) for name in self._columns if name not in file.slots)
        for batch in [roll.at_once(wanted)] if has_names else roll.batches(wanted):
            if batch.first + batch.size > roll.size:
                raise ModelError("bad-file", roll.head.span(0), "the file grew while it was read", "run again")
            for column in unchecked:
                self._check_ids(batch, column, slot)
            columns = {name: self._column(batch, attributes[name], parts) for name, parts in self._columns.items()}
            rows = np.arange(batch.size)
            rows = rows if file.kept is None else rows[file.kept[batch.first : batch.first + batch.size]]
            for some in (rows[at : at + _ROWS] for at in range(0, len(rows), _ROWS)):
                ids = np.arange(slot + 1, (slot := slot + len(some)) + 1, dtype=np.int32)
                yield {ID: ids} | {name: values[some] for name, values in columns.items()}

    def _has_names(self, attribute: Attribute) -> bool:
        target = self._targets.get(attribute.target or attribute.members)
        return bool(target and target.ids.are_names) or self._is_text(attribute)

    def _is_text(self, attribute: Attribute) -> bool:
        return bool(attribute.domain and self._values.index(attribute.domain).name == TEXTS)

    def _check_ids(self, batch: Batch, column: int, slot: int) -> None:
        """A file that follows other individuals of its kind cannot choose its ids."""
        ids, kind = self._targets[self._species.name].ids, self._species.name
        fits = ids.slots(batch.texts(column)) == np.arange(slot, slot + batch.size)
        if not fits.all() and ids.are_usual and batch.are_figures(column):
            fits = batch.numbers(column) == np.arange(slot + 1, slot + batch.size + 1)
        hint = f"for ids of its own, put this file before each `initial {kind}` that has none"
        batch.require(column, fits, f"the next id of {kind}", hint)

    def _column(self, batch: Batch, attribute: Attribute, parts: Mapping[int, int]) -> Array:
        if attribute.members:
            return self._lists(batch, attribute, parts)
        formula, what = default_of(self._species, attribute.name), f"a value of `{attribute.name}`"
        default = None if formula is None else self._values.number(formula)
        if not parts:
            return np.full(batch.size, default)
        column = parts[0]
        if (slots := self._file.slots.get(attribute.name)) is not None:
            slots = slots[batch.first : batch.first + batch.size]
            self._targets[attribute.target].require(batch, column, slots, slots < 0)
            return slots
        if attribute.target:
            is_end = self._file.is_network and attribute.name in self._file.ends
            return self._targets[attribute.target].slots(batch, column, is_end=is_end)
        if attribute.storage in ("state", "flag"):
            flags = _FLAGS if default is None else _FLAGS | dict.fromkeys(("", "NA"), int(bool(default)))
            return batch.positions(column, {word: code for code, word in enumerate(attribute.words)} or flags, what)
        low, high = -_LARGEST, _LARGEST
        if attribute.domain:
            index = self._values.index(attribute.domain)
            if self._is_text(attribute):
                return as_array(pc.index_in(batch.texts(column), pa.array(index.labels))) + 1
            if index.labels or attribute.name == HERE:
                return batch.positions(column, index.by_text, what) + (attribute.name != HERE)
            low, high = index.values.min(initial=2**53), index.values.max(initial=-(2**53))
        values = batch.numbers(column, default)
        if attribute.storage == "time" and self._roll.head.start and not batch.first:
            _check_serials(batch, column, values)
        if attribute.storage == "integer":
            fits = (values >= low) & (values <= high) & (values == np.floor(values))
            batch.require(column, fits, what, f"it holds a whole number from {low:,} to {high:,}")
        elif attribute.storage == "real32":
            batch.require(column, np.abs(values) <= np.finfo(np.float32).max, what, "a `real` holds larger numbers")
        return values

    def _lists(self, batch: Batch, attribute: Attribute, parts: Mapping[int, int]) -> Array:
        pool = self._pools[attribute.name]
        lengths, members = np.zeros((batch.size, pool.parts), np.int64), [np.zeros(0, np.int32)] * pool.parts
        for part, column in parts.items():
            owners, members[part] = self._targets[attribute.members].members(batch, column)
            lengths[:, part] = np.bincount(owners, minlength=batch.size)
            hint = f"all parts of a list have at most {MAX_LENGTH} members; for more, use individuals as links"
            batch.require(column, lengths.sum(axis=1) <= MAX_LENGTH, "short enough", hint)
        blocks = pool.add(lengths, members)
        if pool.used > _LARGEST:
            raise ModelError("too-large", attribute.span, "these lists need over 8 GB", "use several attributes")
        return blocks


def _check_serials(batch: Batch, column: int, times: Array) -> None:
    """A spreadsheet counts the days from 1900, and saves that number for a date that has lost its format."""
    if times.size and 10_000 < times.min() <= times.max() < 60_000 and batch.are_figures(column):
        message = "this is read as a time of the model, but looks like a spreadsheet's number for a date"
        batch.doubt(0, column, message, "write a date like 2020-03-14")
