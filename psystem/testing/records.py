"""Puts individuals that a test describes into the snapshot of a population."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np

from psystem.base.arrays import Array, Arrays, under, within
from psystem.base.errors import UsageError, listing, suggest
from psystem.compile.plan import Plan
from psystem.ir.dependence import Varies
from psystem.ir.expr import find
from psystem.ir.individuals import HERE, ID, REALS, Attribute, Nobody, Personal, Word

if TYPE_CHECKING:
    from pandas import DataFrame

Record: TypeAlias = Mapping[str, Any]
Records: TypeAlias = "Iterable[Record] | DataFrame"
ENVIRONMENT = "environment"  # the column of `here`, as in a result
_NOBODY = 0  # in place of an id
_MAX_ID = 1_000_000  # unless the model starts with more; each id up to the greatest takes memory
_AS_ITS_CELL = -1  # in place of an environment


def is_fixed(plan: Plan, kind: str) -> bool:
    """Whether none of them can be made or removed here: the cells of a grid, and the members of lists."""
    everyone = plan.system.species
    return bool(everyone[kind].grid) or any(a.members == kind for s in everyone.values() for a in s.attributes.values())


def check_kind(plan: Plan, kind: str) -> None:
    if kind not in (kinds := plan.system.species):
        hint = suggest(str(kind), kinds, f"the kinds are {listing(kinds, 30)}" if kinds else "this model has none")
        raise UsageError(f"there is no individual `{kind}`\nhint: {hint}")


def living(plan: Plan, snapshot: Arrays) -> dict[str, Arrays]:
    """The columns of each kind, without vacant slots, and with ids for references."""
    stored = {kind: within(snapshot, f"herd/{kind}/column") for kind in plan.system.species}
    tables = {}
    for kind, species in plan.system.species.items():
        slots = np.flatnonzero(stored[kind][HERE][: snapshot[f"herd/{kind}/sizes"][1]] >= 0)
        tables[kind] = table = {name: stored[kind][name][slots] for name in species.attributes}
        for each in (each for each in species.attributes.values() if each.target):
            table[each.name] = np.where(table[each.name] < 0, _NOBODY, stored[each.target][ID][table[each.name]])
    return tables


def with_individuals(plan: Plan, snapshot: Arrays, given: Mapping[str, Records]) -> Arrays:
    """The given ones replace those of their kind, or change them if the kind is fixed. The result has no indexes."""
    tables = living(plan, snapshot)
    for kind in given:
        check_kind(plan, kind)
    for kind, records in given.items():
        tables[kind] = _Reader(plan, kind, tables).table(records)
    arrays = {name: each for name, each in snapshot.items() if not name.startswith("herd/")}
    for kind, species in plan.system.species.items():
        columns = dict(tables[kind])
        for each in (each for each in species.attributes.values() if each.target):
            ids = columns[each.name].astype(np.int64)
            is_there = np.isin(ids, tables[each.target][ID])
            if kind in given and (lost := ids[(ids != _NOBODY) & ~is_there]).size:
                message = f"`{kind}.{each.name}` refers to {each.target} {shown(plan, each.target, lost)[0]}"
                raise UsageError(f"{message}, and there is none\nhint: give the id of one that there is, or None")
            columns[each.name] = np.where(is_there, ids - 1, -1)
        if species.on:
            cells, slots = tables[species.attributes[species.on].target], columns[species.on]
            columns |= {name: np.where(slots < 0, np.inf, cells[name][slots]) for name in species.position}
            of_cell = np.where(slots < 0, 0, cells[HERE][slots])
            columns[HERE] = np.where(columns[HERE] == _AS_ITS_CELL, of_cell, columns[HERE])
        taken = 0 if kind in given and kind not in plan.ids else int(snapshot[f"herd/{kind}/sizes"][3])  # of the ids
        arrays |= under(f"herd/{kind}", _table(columns, taken))
    return arrays


def shown(plan: Plan, kind: str, numbers: Array) -> list[Any]:
    """The ids that a user knows, for the engine's."""
    return list((plan.ids[kind].shown(numbers) if kind in plan.ids else numbers.astype(np.int64)).tolist())


def _table(columns: Arrays, taken: int) -> Arrays:
    """Each is in the slot of its id, where the engine expects an initial individual."""
    slots = columns[ID].astype(np.int64) - 1
    size = int(slots.max(initial=-1)) + 1
    vacant = np.setdiff1d(np.arange(size), slots)
    stored = {name: np.full(size, -(name == HERE), values.dtype) for name, values in columns.items()}
    for name, values in columns.items():
        stored[name][slots] = values
    sizes = np.array([max(16, size), size, len(vacant), max(size, taken)], np.int64)  # first the room, last the next id
    return {"sizes": sizes, "free": vacant} | under("column", stored)


class _Reader:
    """Turns records into the columns of one kind."""

    def __init__(self, plan: Plan, kind: str, tables: Mapping[str, Arrays]) -> None:
        self._plan, self._species, self._before = plan, plan.system.species[kind], tables[kind]
        self._tables, self._is_fixed = tables, is_fixed(plan, kind)
        self._attributes = {
            ENVIRONMENT if name == HERE else name: each
            for name, each in self._species.attributes.items()
            if not each.members
        }

    def table(self, records: Records) -> Arrays:
        listed: Any = records.to_dict("records") if hasattr(records, "to_dict") else records
        if isinstance(listed, Mapping) or not isinstance(listed, Iterable):
            listed = [None]
        rows = [self._row(record) for record in listed]
        return self._changed(rows) if self._is_fixed else self._made(rows)

    def _made(self, rows: list[dict[str, float]]) -> Arrays:
        rows = [{ID: float(number)} | row for number, row in enumerate(rows, 1)]
        columns = {
            name: np.array([row[name] if name in row else self._default(each) for row in rows], np.float64)
            for name, each in self._species.attributes.items()
        }
        self._check_unique(columns[ID].tolist())
        kind = self._species.name
        if columns[ID].max(initial=0) > len(rows) and kind not in self._plan.schedule.mortal:
            missing = shown(self._plan, kind, np.setdiff1d(np.arange(1, len(rows) + 1), columns[ID]))[0]
            hint = "give it too, or leave out all ids"
            raise UsageError(f"{kind} {missing} is missing, though the model never removes one\nhint: {hint}")
        return columns

    def _changed(self, rows: list[dict[str, float]]) -> Arrays:
        columns, slots = {name: each.copy() for name, each in self._before.items()}, []
        naming = [ID, *([HERE, *self._species.position] if self._species.grid else [])]
        for row in rows:
            keys = [name for name in naming if name in row]
            found = np.flatnonzero(np.all([columns[name] == row[name] for name in keys], axis=0))
            if (matches := len(found) if keys else 0) != 1:
                how = "its `id`" + ", or its `x`, `y` and `environment`" * bool(self._species.grid)
                message = f"a record of {self._species.name} names {matches or 'none'} of those that there are"
                raise UsageError(f"{message}\nhint: these can only be changed; give each {how}")
            slots.append(found[0])
            for name, value in row.items():
                columns[name][found[0]] = value
        self._check_unique(slots)
        return columns

    def _check_unique(self, ids: list[Any]) -> None:
        if len(set(ids)) < len(ids):
            raise UsageError(f"two records are of the same {self._species.name}\nhint: give each its own id")

    def _row(self, record: object) -> dict[str, float]:
        species, row = self._species, {}
        if not isinstance(record, Mapping):
            raise UsageError(f"the {species.name} are not records\nhint: give a list of dicts, or a DataFrame")
        for name, value in record.items():
            if name not in self._attributes:
                hint = suggest(str(name), self._attributes, f"it can be given {listing(self._attributes, 30)}")
                raise UsageError(f"{species.name} has no attribute `{name}`\nhint: {hint}")
            if not (species.on and name in species.position):
                row[self._attributes[name].name] = self._stored(self._attributes[name], value)
            elif species.on not in record:
                raise UsageError(f"`{species.name}.{name}` is that of its cell\nhint: give `{species.on}`")
        return row

    def _stored(self, attribute: Attribute, value: Any) -> float:
        is_number = isinstance(value, numbers.Real | np.bool_)
        if attribute.target and (value is None or (is_number and math.isnan(value))):
            return _NOBODY
        if attribute.target or attribute.name == ID:
            return self._number(attribute, value, attribute.target or self._species.name)
        if attribute.words:
            if value not in attribute.words:
                self._refuse(attribute, value, f"one of {listing(attribute.words, 30)}")
            return attribute.words.index(value)
        if attribute.domain:
            index = self._plan.values.index(attribute.domain)
            at = index.by_text.get(_text(value))
            if at is None:
                self._refuse(attribute, value, f"one of {listing(index.texts, 30)}")
            return at if attribute.name == HERE else int(index.values[at])
        if attribute.storage in REALS:
            return self._real(attribute, value, is_number=is_number)
        low, high = (0, 1) if attribute.storage == "flag" else (-(2**31), 2**31 - 1)
        if not (is_number and low <= value <= high and value % 1 == 0):
            self._refuse(attribute, value, "True or False" if high == 1 else f"a whole number from {low:,} to {high:,}")
        return int(value)

    def _number(self, attribute: Attribute, value: Any, kind: str) -> int:
        """The engine's, for an id."""
        text, own = _text(value), self._plan.ids.get(kind)
        number = own.slot(text) + 1 if own else int(text) if text.isdecimal() else 0
        if not 1 <= number <= (most := max(_MAX_ID, self._tables[kind][ID].max(initial=0))):
            wanted = f"an id of its file, like {listing(own.examples)}" if own else f"an id from 1 to {int(most):,}"
            self._refuse(attribute, value, wanted)
        return number

    def _real(self, attribute: Attribute, value: Any, *, is_number: bool) -> float:
        species, most = self._species, float(np.finfo(np.float32).max) if attribute.storage == "real32" else math.inf
        if not (is_number and abs(value) <= most):
            self._refuse(attribute, value, "a number" + " that fits in 32 bits" * (most < math.inf))
        if species.wrap and attribute.name in species.position:
            size = self._plan.values.number(species.wrap[species.position.index(attribute.name)])
            if not 0 <= value < size:
                self._refuse(attribute, value, f"a coordinate from 0 to under {size:g}")
        return float(value)

    def _refuse(self, attribute: Attribute, value: object, wanted: str) -> NoReturn:
        raise UsageError(f"`{self._species.name}.{attribute.name}` cannot be {value!r}\nhint: give {wanted}")

    def _default(self, attribute: Attribute) -> float:
        """Only one that is the same for all, at all times."""
        species, values = self._species, self._plan.values
        default = species.defaults.get(attribute.name)
        if attribute.name == HERE and species.on:
            return _AS_ITS_CELL
        if attribute.name == HERE and len(self._plan.environments) > 1:
            raise UsageError(f"a {species.name} has no `{ENVIRONMENT}`\nhint: give one, since there are several")
        if attribute.name == HERE or isinstance(default, Nobody) or (species.on and attribute.name in species.position):
            return 0
        if default is None:
            return int(values.index(attribute.domain).values.min()) if attribute.domain else 0
        if isinstance(default, Word):
            return default.code
        if any(find(default, Personal)) or values.dependence.varies(default) & (Varies.UNFIXED | Varies.PLACE):
            message = f"a {species.name} has no `{attribute.name}`, whose default `{default.span.text}` is not constant"
            raise UsageError(f"{message}\nhint: give it a value")
        return values.number(default)


def _text(value: object) -> str:
    """A column of whole numbers with gaps has floats."""
    return str(int(value) if isinstance(value, float | np.floating) and value % 1 == 0 else value)
