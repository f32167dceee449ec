"""The individuals of a run as named arrays, for snapshots and results. See docs/formats.md."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psystem.base.arrays import Array, Arrays, Ints, under, within
from psystem.codegen import layout as at
from psystem.codegen.indexes import Index
from psystem.engine.individuals.arena import Arena
from psystem.ir.individuals import HERE, Species

_SIZES = [at.ROOM, at.SIZE, at.VACANT, at.NEXT_ID]
_STATE = [at.KEY_COUNT, at.USED]
_ORDER = "keys", "groups", "members", "ranks", "dictionary", "codes", "geometry"


@dataclass(frozen=True)
class Table:
    """The individuals of one species. `row` has its sizes."""

    species: Species
    row: Ints
    columns: Arrays

    @property
    def living(self) -> Array:
        return np.flatnonzero(self.columns[HERE][: self.row[at.SIZE]] >= 0)


def tables(arena: Arena) -> dict[str, Table]:
    everyone = arena.layout.program.plan.system.species
    return {
        name: Table(species, row, {attribute: arena["column", name, attribute] for attribute in species.attributes})
        for (name, species), row in zip(everyone.items(), arena.species, strict=True)
    }


def _ordered(arena: Arena) -> Iterator[tuple[str, Index]]:
    """The indexes whose past shapes a run, each with its folder. A name need only be right for the same rules."""
    seen: Counter[str] = Counter()
    for index in arena.layout.indexes:
        if index.kind in (at.GROUPED, at.RANGE) and not index.is_observed:
            form = "range" if index.kind == at.RANGE else "space" if index.is_spatial else "groups"
            seen[name := f"herd/{index.species}/{form}"] += 1
            yield f"{name} {seen[name]}", index


def _parts(arena: Arena, index: Index) -> Arrays:
    parts = ("geometry",) if index.is_spatial else _ORDER
    return {part: arena["index", index, part] for part in parts if ("index", index, part) in arena.layout.arrays}


def save(arena: Arena) -> Arrays:
    """Between two steps."""
    program = arena.layout.program
    arrays = {name: arena[name,] for name in ("matched", "due")} | {"rules": np.array(list(program.number), str)}
    arrays["fired"] = arena["fired",].reshape(len(program.number), -1)
    for name, table in tables(arena).items():
        own = {"free": arena["free", name], "sizes": table.row[_SIZES]} | under("column", table.columns)
        arrays |= under(f"herd/{name}", own)
    for folder, index in _ordered(arena):
        if (row := arena.row(index))[at.STATUS] != at.UNBUILT or (index.is_spatial and row[at.KEY_COUNT]):
            parts = _parts(arena, index)
            shape = np.array([arena.layout.key_room(index), *map(len, parts.values())])
            parts |= {"members": parts["members"][: row[at.USED]]} if "members" in parts else {}
            arrays |= under(folder, parts | {"state": row[_STATE], "shape": shape})
    return arrays


def rooms_of(arrays: Arrays, kinds: Iterator[str]) -> dict[str, int]:
    return {name: int(arrays[f"herd/{name}/sizes"][0]) for name in kinds}


def load(arena: Arena, arrays: Arrays) -> Ints:
    """The snapshot may be of a model with other rules, so every key is doubted. Returns the numbers of its rules."""
    program = arena.layout.program
    rules = np.array([program.number.get(label, -1) for label in arrays["rules"].tolist()], np.int64)
    for name in ("fired", "matched", "due"):
        arena[name,].reshape(len(program.number), *arrays[name].shape[1:])[rules[rules >= 0]] = arrays[name][rules >= 0]
    for name, table in tables(arena).items():
        saved = within(arrays, f"herd/{name}")
        table.row[_SIZES[1:]] = saved["sizes"][1:]
        for part, array in ({"free": arena["free", name]} | under("column", table.columns)).items():
            size = table.row[at.VACANT if part == "free" else at.SIZE]
            array[:size] = saved[part][:size]
    for folder, index in _ordered(arena):
        saved, parts = within(arrays, folder), _parts(arena, index)
        if saved and saved["shape"].tolist() == [arena.layout.key_room(index), *map(len, parts.values())]:
            wraps = parts["geometry"][at.WRAP :: at.AXIS_SIZE]
            if index.kind == at.RANGE or (saved["geometry"][at.WRAP :: at.AXIS_SIZE] == wraps).all():
                for part, array in parts.items():
                    array[: len(saved[part])] = saved[part]
                arena.row(index)[[at.STATUS, *_STATE]] = at.DOUBTED, *saved["state"]
    return rules
