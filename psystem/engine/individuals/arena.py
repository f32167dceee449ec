"""All arrays of one run lie in one block of memory, its arena, which starts with the tables of `layout`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from psystem.base.arrays import Array, Ints, key_of
from psystem.codegen import layout as at
from psystem.codegen.drivers import Pass
from psystem.codegen.indexes import Index
from psystem.codegen.source import FIRST_CHECK, Need, Unit
from psystem.engine.individuals import compiler
from psystem.engine.individuals.program import DTYPES, Program
from psystem.ir.individuals import HERE, Get

_C_TYPES = {"f32": at.FLOAT32, "f64": at.FLOAT64, "i32": at.INT32, "u8": at.UINT8}
SENTINELS = 16  # cells before the groups of an index, for key -1
_LINE = 64  # bytes


def address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])


@dataclass(frozen=True)
class Outside:
    """The address of something that runs share, or a number that the batch knows."""

    need: Need


@dataclass(frozen=True)
class Inside:
    """The address of a cell of one of the arena's arrays."""

    name: Need
    cell: int = 0


Word = int | Inside | Outside


class Layout:
    """Where the arrays lie, if each species has so much room, and what the tables say of that.

    A run's tables are `words`, plus its arena's address where `is_inside`. The words that are not `is_fixed` change as
    it goes. The tables are the same size for all rooms.
    """

    def __init__(self, program: Program, rooms: Mapping[str, int], lanes: int) -> None:
        self.program, self.rooms, self._lanes = program, rooms, lanes
        self._plan, self._lowered = program.plan, program.lowered
        self.indexes = {index: number for number, index in enumerate(self._lowered.indexes.columns)}
        self._passes = {one: n for n, one in enumerate(one for phase in self._lowered.phases for one in phase.passes)}
        self._units = {unit: number for number, unit in enumerate(program.units)}
        self._kinds = list(self._plan.system.species)
        tables = dict(self._tables())
        self.arrays: dict[Need, tuple[int, type, int]] = {}  # the offset, the type and the length of each
        self.size = 0
        for name, rows in tables.items():
            self._add(name, np.int64, len(rows))
        words = self.size // 8
        for name, dtype, length in self._data():
            self._add(name, dtype, length)
        self.words, self.is_inside, self.is_fixed = (
            np.zeros(words, np.int64),
            np.zeros(words, bool),
            np.zeros(words, bool),
        )
        self.outside: dict[int, Need] = {}
        for name, rows in tables.items():
            for place, word in enumerate(rows, self.arrays[name][0] // 8):
                self.is_fixed[place], self.is_inside[place] = word is not None, isinstance(word, Inside)
                if isinstance(word, Outside):
                    self.outside[place] = word.need
                elif isinstance(word, Inside):
                    offset, dtype, _ = self.arrays[word.name]
                    self.words[place] = offset + word.cell * np.dtype(dtype).itemsize
                elif word:
                    self.words[place] = word

    def _add(self, name: Need, dtype: type, length: int) -> None:
        self.arrays[name] = self.size, dtype, length
        self.size += (length * np.dtype(dtype).itemsize // _LINE + 1) * _LINE

    def key_room(self, index: Index) -> int:
        room, size = self.rooms[index.species], self._lowered.indexes.direct(index)
        if index.is_spatial:
            return 2 * (room + len(self._plan.environments)) + 1
        return (2 * room if size is None else self.rooms[size] if isinstance(size, str) else size) * (
            1 + bool(index.through)
        )

    def member_room(self, index: Index) -> int:
        """With a cell for each key, so that sorting them all is rare."""
        room = 4 * self.rooms[index.species]
        return min(room + min(self.key_room(index), room), 2**31 - 1)

    def _data(self) -> Iterator[tuple[Need, type, int]]:
        plan, acts, places = self._plan, self._plan.schedule.acts, len(self._plan.environments)
        yield from ((("fired",), np.int64, len(acts) * places), (("variables",), np.float64, 64))
        yield from (((name,), np.int64, len(acts)) for name in ("matched", "due", "pending"))
        yield from ((("limits", act.label), np.int64, places) for act in acts if act.limit)
        yield ("turns",), np.int64, sum(self.rooms.values()) if any(act.in_turn for act in acts) else 0
        for name, species in plan.system.species.items():
            yield ("free", name), np.int32, self.rooms[name]
            for attribute in species.attributes:  # a mask reads 64 at a time
                yield (
                    ("column", name, attribute),
                    DTYPES[self._lowered.facts.types[name, attribute]],
                    self.rooms[name] + 64,
                )
        for index in self.indexes:
            for part, dtype, length in self._parts(index):
                yield ("index", index, part), dtype, length

    def _parts(self, index: Index) -> Iterator[tuple[str, type, int]]:
        room, keys = self.rooms[index.species], self.key_room(index)
        yield from (("marks", np.int64, room // 64 + 1), ("summary", np.int64, room // 4096 + 1))
        yield "geometry", np.float64, 2 * at.AXIS_SIZE
        if index.kind == at.COUNTED:
            yield from (("keys", np.int32, room), ("groups", np.int32, self._lanes * (keys + SENTINELS)))
        elif index.is_spatial:
            yield from (
                ("keys", np.int32, room),
                ("groups", np.int32, 2 * keys + SENTINELS),
                ("members", np.int32, room + 8),
            )
        elif index.kind == at.GROUPED:
            yield from (("keys", np.int32, room), ("groups", np.int32, 2 * keys + SENTINELS))
            yield from (("members", np.int32, self.member_room(index)), ("ranks", np.int32, room))
            if self._is_hashed(index):
                yield from (("dictionary", np.int32, 1 << (3 * room).bit_length()), ("codes", np.int64, keys))

    def _is_hashed(self, index: Index) -> bool:
        return self._lowered.indexes.direct(index) is None

    def _tables(self) -> Iterator[tuple[Need, list[Word | None]]]:
        def table(size: int, rows: Iterator[Mapping[int, Word]]) -> list[Word | None]:
            return [row.get(field) for row in rows for field in range(size)]

        yield ("header",), table(at.HEADER_SIZE, iter([self._header()]))
        yield ("phases",), table(at.PHASE_SIZE, self._phases())
        yield ("passes",), table(at.PASS_SIZE, map(self._pass, self._passes))
        yield ("rules",), table(at.RULE_SIZE, self._rules())
        yield ("all species",), table(at.SPECIES_SIZE, map(self._species, self._kinds))
        yield ("indexes",), table(at.INDEX_SIZE, map(self._index, self.indexes))
        yield ("units",), table(at.UNIT_SIZE, map(self._callable, self._units))
        for unit in self._units:
            yield ("arguments", unit), [self._argument(need, unit) for need in unit.needs]

    def _header(self) -> dict[int, Word]:
        named = {
            at.PHASES: "phases",
            at.PASSES: "passes",
            at.RULES: "rules",
            at.SPECIES: "all species",
            at.UNITS: "units",
        }
        named |= {at.INDEXES: "indexes", at.MATCHED: "matched", at.FIRED: "fired", at.PENDING: "pending"}
        named |= {at.ADDRESS: "header", at.VARIABLES: "variables"}
        outside = {at.SHARED: "shared", at.RUNS: "runs", at.EVENTS: "events", at.EVENT_ROOM: "event room"}
        return {
            at.PER_DAY: self._plan.steps_per_row,
            at.ENVIRONMENTS: len(self._plan.environments),
            at.SPECIES_COUNT: len(self._kinds),
            at.INDEX_COUNT: len(self.indexes),
            **{field: Inside((name,)) for field, name in named.items()},
            **{field: Outside((name,)) for field, name in outside.items()},
        }

    def _callable(self, unit: Unit) -> dict[int, Word]:
        return {at.FUNCTION: compiler.compile_unit(unit.text), at.ARGUMENTS: Inside(("arguments", unit))}

    def _unit(self, unit: Unit) -> Inside:
        return Inside(("units",), at.UNIT_SIZE * self._units[unit])

    def _kind(self, name: str) -> Inside:
        return Inside(("all species",), at.SPECIES_SIZE * self._kinds.index(name))

    def _row(self, index: Index) -> Inside:
        return Inside(("indexes",), at.INDEX_SIZE * self.indexes[index])

    def _phases(self) -> Iterator[dict[int, Word]]:
        for phase in self._lowered.phases:
            acts, number = [act for block in phase.blocks for act in block.acts], self.program.number
            yield {
                at.P_UNIT: self._unit(phase.unit),
                at.FIRST_PASS: self._passes[phase.passes[0]],
                at.END_PASS: self._passes[phase.passes[-1]] + 1,
                at.FIRST_RULE: number[acts[0].label],
                at.END_RULE: number[acts[-1].label] + 1,
                at.IS_LOGGED: any(act.label in self.program.logged for act in acts),
                at.IS_IN_TURN: acts[0].in_turn,
                at.HAS_RIVALS: any(act.competes or act.limit or act.amount for act in acts),
                at.IS_RANKED: any(act.priority for act in acts),
                at.P_BORN: self._kind(acts[0].changes[0].species if acts[0].changes else self._kinds[0]),
            }

    def _pass(self, one: Pass) -> dict[int, Word]:
        row: dict[int, Word] = {at.KIND: one.kind, at.PAIR_UNIT: self._unit(one.pair) if one.pair else 0}
        row |= {at.SIDE_SIZE: one.side_size, at.FREE_RULE: self.program.number[one.label] if one.is_free else -1}
        row[at.IS_PLACED] = self._lowered.facts.several
        return row | ({at.P_SPECIES: self._kind(one.who.species)} if one.who else {})

    def _rules(self) -> Iterator[dict[int, Word]]:
        for act in self._plan.schedule.acts:
            roles = {
                at.R_SPECIES: act.subject,
                at.R_SUBJECT: act.competes and act.subject,
                at.R_PARTNER: act.meets and act.partner,
            }
            yield {field: self._kind(who.species) if who else 0 for field, who in roles.items()}

    def _species(self, name: str) -> dict[int, Word]:
        row: dict[int, Word] = {
            at.TAKEN: Outside(("scratch", "taken", name)),
            at.CHOSEN: Outside(("scratch", "chosen", name)),
        }
        return row | {at.ROOM: self.rooms[name], at.PLACES: Inside(("column", name, HERE))}

    def _index(self, index: Index) -> dict[int, Word]:
        fields = {
            "marks": at.MARKS,
            "summary": at.SUMMARY,
            "geometry": at.GEOMETRY,
            "keys": at.KEYS,
            "groups": at.GROUPS,
        }
        fields |= {"members": at.MEMBERS, "ranks": at.RANKS, "dictionary": at.DICTIONARY, "codes": at.KEY_CODES}
        parts = {part: length for part, _, length in self._parts(index)}
        row: dict[int, Word] = {fields[part]: self._argument(("index", index, part)) for part in parts}
        row |= {at.I_KIND: index.kind, at.I_SPECIES: self._kind(index.species)}
        read = [key.name for key in index.keys if isinstance(key, Get) and index.kind == at.RANGE]
        for field, name in zip(
            (at.X, at.Y), self._plan.system.species[index.species].position * index.is_spatial or read, strict=False
        ):
            row |= {field: Inside(("column", index.species, name))}
            row |= {at.C_TYPE: _C_TYPES[self._lowered.facts.types[index.species, name]]}
        if index.kind == at.FOLLOWS:
            row |= {at.REVERSE: self._row(index.of[0]), at.DEPENDENT: self._row(index.of[1])}
        elif index.kind != at.RANGE:
            row |= {at.I_UNIT: self._unit(self._lowered.keys[index]), at.KEY_ROOM: self.key_room(index)}
            row |= {at.MEMBER_ROOM: self.member_room(index), at.STRIDE: self.key_room(index) + SENTINELS}
            row |= {at.DICTIONARY_MASK: parts.get("dictionary", 1) - 1}
            row |= {} if index.is_spatial or self._is_hashed(index) else {at.KEY_COUNT: self.key_room(index)}
        return row

    def _argument(self, need: Need, unit: Unit | None = None) -> Word:
        program, places = self.program, len(self._plan.environments)
        match need:
            case "index", Index() as index:
                return self._row(index)
            case "index", Index() as index, "stride":
                return self.key_room(index) + SENTINELS
            case "index", Index(), part:
                return Inside(need, SENTINELS * (part == "groups"))
            case "species", str(name):
                return self._kind(name)
            case "pass", Pass() as one:
                return Inside(("passes",), at.PASS_SIZE * self._passes[one])
            case "fired" | "due" | "pending" as word, str(label):
                return Inside((word,), program.number[label] * (places if word == "fired" else 1))
            case "rule", str(label):
                return program.number[label]
            case "site", str(site):
                return int(key_of(site).astype(np.int64))
            case "service", str(name):
                return program.services[name]
            case "function", Unit() as other:
                return compiler.compile_unit(other.text)
            case ("event width",):
                return program.event_width
            case ("doubts",) if unit:
                return Outside(("doubts", program.first_doubt[unit]))
            case (word,) if word == FIRST_CHECK and unit:
                return int(program.first_check[unit]) + 1
        is_own = need[0] in ("header", "column", "free", "limits", "turns", "variables", "arguments")
        return Inside(need) if is_own else Outside(need)


class Arena:
    """Memory that is never written takes no room."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.memory = layout, allocate(layout)
        self.address = address(self.memory)
        self.words: Ints = self.memory[: 8 * len(layout.words)].view(np.int64)
        np.add(layout.words, self.address * layout.is_inside, out=self.words)
        self.header, self.species = self["header",], self["all species",].reshape(-1, at.SPECIES_SIZE)

    def __getitem__(self, name: Need) -> Array:
        offset, dtype, length = self.layout.arrays[name]
        return np.ndarray(length, dtype, self.memory, offset)

    def row(self, index: Index) -> Ints:
        return self["indexes",][at.INDEX_SIZE * self.layout.indexes[index] :][: at.INDEX_SIZE]

    def grown(self, layout: Layout) -> Arena:
        """With more room. An index whose arrays have grown is built anew when it is next used."""
        arena, old = Arena(layout), self.layout.arrays
        np.copyto(arena.words, self.words, where=~layout.is_fixed)
        changed = {
            name[1] for name, (*_, length) in layout.arrays.items() if name[0] == "index" and length != old[name][2]
        }
        for name, (offset, *_) in old.items():
            is_lost = name[0] == "index" and name[1] in changed and name[2] != "geometry"
            if offset >= 8 * len(self.words) and not is_lost:
                arena[name][: old[name][2]] = self[name]
        for index in (index for index in layout.indexes if index in changed):
            row = arena.row(index)
            row[[at.STATUS, at.IS_MARKED]] = (
                min(row[at.STATUS], at.DOUBTED) if index.kind == at.RANGE else at.UNBUILT,
                0,
            )
        return arena


def allocate(layout: Layout) -> Array:
    memory = np.zeros(layout.size + _LINE, np.uint8)
    return memory[-address(memory) % _LINE :][: layout.size]
