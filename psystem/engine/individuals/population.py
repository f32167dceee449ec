"""The individuals of a batch of runs: sets them up, steps them, and counts them."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache

import numpy as np

from psystem.base.arrays import Array, Arrays, Floats, Ints, key_of, within
from psystem.base.errors import Findings, ModelError, Span
from psystem.base.machine import check_memory, cores
from psystem.codegen import layout as at
from psystem.codegen.firings import MAX_INDIVIDUALS
from psystem.codegen.source import Need
from psystem.compile.graph import Frame
from psystem.compile.plan import Plan
from psystem.engine.formulas import Formulas
from psystem.engine.individuals import arena, loop, storage
from psystem.engine.individuals.aggregates import Aggregates
from psystem.engine.individuals.arena import Arena, Layout
from psystem.engine.individuals.inputs import Day, Inputs
from psystem.engine.individuals.machine import yielder
from psystem.engine.individuals.program import Program
from psystem.engine.individuals.start import Statement, in_batches
from psystem.engine.individuals.threads import assist
from psystem.engine.individuals.workspace import Workspace
from psystem.engine.objects.step import Lanes
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import Census

_PIECE = 0.1  # seconds in one call of compiled code
_CROWDED, _REST = 1.2, 10  # with fewer cores than this at work, the helpers rest for so many calls
_WORTH_THREADS = 100_000  # individuals times steps in one call
_LEAST_ROOM = 64


class Compiled:
    """A program, with what its runs read and how they start."""

    def __init__(self, plan: Plan, formulas: Formulas, logged: Collection[str] = ()) -> None:
        self.program = program = Program(plan, logged)
        self.inputs = Inputs(plan, formulas, program.units)
        self.start = [Statement(plan, formulas, act) for act in plan.system.cohorts]
        self.layout = lru_cache(64)(self._layout)

    def _layout(self, rooms: tuple[int, ...], lanes: int) -> Layout:
        _ = self.program.services  # which compiles all on all cores
        return Layout(self.program, dict(zip(self.program.plan.system.species, rooms, strict=True)), lanes)


class Population:
    """Snapshots, `herds` and events are for a batch of one run. If `empty`, a snapshot is yet to be restored."""

    def __init__(
        self,
        compiled: Compiled,
        lanes: Lanes,
        seed: int,
        findings: Findings,
        start: Frame,
        threads: int = 1,
        *,
        empty: bool = False,
    ) -> None:
        self._compiled, self.program, self._plan = compiled, compiled.program, compiled.program.plan
        self._lanes, self._state, self._findings, runs = lanes, lanes.state, findings, lanes.state.runs.tolist()
        findings.add(*self.program.lowered.findings)
        self._threads = min(threads, at.MAX_PARTS, cores()) if threads > 1 else 1
        self._day, self._workspace = Day(compiled.inputs, len(runs), start), Workspace(self.program, self._threads)
        self._doubts, self._pools = self.program.new_doubts(), self.program.pools(is_restored=empty)
        self._events = np.empty((1024 * bool(self.program.logged), self.program.event_width), np.int64)
        self._keys = [key_of(f"individuals seed {seed} run {run}").astype(np.int64) for run in runs]
        self._headers, self._arenas = np.zeros(len(runs), np.int64), dict[int, Arena]()
        self._fitted: set[Layout] = set()
        self._outside: tuple[Ints, Ints, Ints] | None = None
        self._aggregates: dict[int, tuple[Collection[Census], Aggregates]] = {}
        self._stride, self._resting = 1, 0  # the steps of the next call of compiled code; the calls without helpers
        amounts = [] if empty else [each.amounts(start, len(runs)) for each in compiled.start]
        for run in range(len(runs)):
            self._populate(run, [each[run] for each in amounts])

    def _populate(self, run: int, amounts: list[Ints]) -> None:
        """The initial individuals and the placements are phases after those of the rules."""
        sizes, statements = (
            dict.fromkeys(self._plan.system.species, 0),
            list(zip(self._compiled.start, amounts, strict=False)),
        )
        span, most = self._plan.system.span, -1
        for act, total in ((each.act, sum(n.tolist())) for each, n in statements if not each.act.subject):
            sizes[act.changes[0].species] += total
            span, most = max((span, most), ((act.roll or act.amount or act).span, total), key=lambda each: each[1])
        rooms = dict(sizes)
        for act, total in ((each.act, int(n.sum())) for each, n in statements if each.act.subject):
            for change in (change for change in act.changes if act.subject and not change.who):
                rooms[change.species] += min(total, sizes[act.subject.species]) if act.subject else 0
        self._settle(run, Arena(self._layout(rooms, span)))
        for statement, counts in statements:
            if (act := statement.act).subject:
                self._batches(run, act.label, np.array([[wanted := counts[0], 0.0]]))
                if left := self._arenas[run].header[at.QUOTA]:
                    message = f"{wanted:,} are to be placed, but there are only {wanted - left:,} to choose from"
                    raise ModelError("bad-count", (act.amount or act).span, message, "place fewer, or start with more")
            elif act.roll and len(counts):
                kind, row = act.changes[0].species, list(sizes).index(act.changes[0].species)
                batches = self.program.read(act, self._pools, sizes, int(self._arenas[run].species[row, at.SIZE]))
                self._connect()  # the pools may have moved
                for columns in batches:
                    first, size = self._arenas[run].species[row, at.SIZE], len(columns["id"])
                    for name, values in columns.items():
                        self._arenas[run]["column", kind, name][first : first + size] = values
                    self._batches(run, act.label, np.array([[size, *statement.rows[0, 1:]]]))
            else:
                self._batches(run, act.label, in_batches(statement.rows, counts))

    def _layout(self, sizes: Mapping[str, int], span: Span) -> Layout:
        """Rooms have few significant bits, so that runs share their layouts."""
        name, most = max(sizes.items(), key=lambda each: each[1])
        what, hint = f"{most:,} individuals of {name}", "make fewer, or let rules remove some"
        types = self.program.lowered.facts.types
        check_memory(sum(sizes[kind] * (int(each[1:]) // 8) for (kind, _), each in types.items()), span, what, hint)
        if most > MAX_INDIVIDUALS:
            raise ModelError(
                "too-large", span, f"this needs room for {what}, and the limit is {MAX_INDIVIDUALS:,}", hint
            )
        grains = (max(_LEAST_ROOM, 1 << max(0, size.bit_length() - 5)) for size in sizes.values())
        rooms = tuple(max(1, -(-size // grain)) * grain for size, grain in zip(sizes.values(), grains, strict=True))
        return self._compiled.layout(rooms, self._threads)

    def _settle(self, run: int, new: Arena) -> None:
        self._arenas[run], self._headers[run] = new, new.address
        new.header[at.KEY] = new.header[at.KEY] or self._keys[run]
        for index, wraps in self._wraps.items():
            new["index", index, "geometry"][at.WRAP :: at.AXIS_SIZE] = wraps
        has_moved = new.layout not in self._fitted and self._workspace.fit(new.layout)
        self._fitted.add(new.layout)
        self._connect(None if has_moved else run)

    @cached_property
    def _wraps(self) -> dict[object, list[float]]:
        lowered = self.program.lowered
        sizes = {
            index: lowered.facts.species[index.species].wrap for index in lowered.indexes.columns if index.is_spatial
        }
        return {
            index: [*(lowered.facts.fixed(size) or 0 for size in each), 0][:2] for index, each in sizes.items() if each
        }

    def _connect(self, only: int | None = None) -> None:
        """Writes the addresses of what is shared into the tables of one run, or anew into those of all."""
        if only is None or self._outside is None:
            outside = next(iter(self._arenas.values())).layout.outside
            firsts, strides = np.array([self._shared(need) for need in outside.values()], np.int64).T
            self._outside = np.array(list(outside)), firsts, strides
        places, firsts, strides = self._outside
        for run in self._arenas if only is None else [only]:
            self._arenas[run].words[places] = firsts + run * strides

    def _shared(self, need: Need) -> tuple[int, int]:
        """Its value for the first run, and what is added for each further one."""
        match need:
            case "scratch" | "stride" as word, *name:
                array = self._workspace.scratch[tuple(name)]
                return arena.address(array) if word == "scratch" else array.strides[0], 0
            case "doubts", int(first):
                return arena.address(self._doubts[first:]), 0
            case ("counts",):
                return arena.address(self._lanes.counts), 8
            case "pool" | "pool bounds" | "pool head" as word, str(kind), str(name):
                pool = self._pools[kind, name]
                return pool.head if word == "pool head" else arena.address(
                    pool.words if word == "pool" else pool.bounds
                ), 0
            case "places", *_:
                return arena.address(self._places[need[1:]]), 0
            case ("runs",) | ("event room",):
                return len(self._headers if need == ("runs",) else self._events), 0
            case ("shared",) | ("events",):
                return arena.address(self._workspace.shared if need == ("shared",) else self._events), 0
        array = self._day.arrays[need]
        return arena.address(array), array.strides[0] * (len(array) > 1)

    @cached_property
    def _places(self) -> dict[object, Ints]:
        return {(term.family, term.region): self._plan.family_places(term) for term in self._plan.handled}

    def recount(self, moment: Frame) -> None:
        """Gives the rates the counts of this moment."""
        self._day.refresh(moment, Varies.COUNTS)

    def begin_day(self, day: Frame) -> None:
        self._day.refresh(day)

    def apply_event(self, label: str, variables: list[float], environment: int, amount: int, key: np.uint64) -> Ints:
        """One row, before the next step. Returns how many it found in each run. Its `key` makes its draws its own."""
        act, done = self._plan.schedule.acts[self.program.number[label]], np.full(len(self._headers), amount)
        rows = np.array([[amount, environment, *variables]], np.float64)
        if not act.subject:
            self._layout(
                {name: amount * (name == act.changes[0].species) for name in self._plan.system.species}, act.span
            )
            rows = in_batches(rows, done[:1])
        for run, own in enumerate(self._keys):
            self._arenas[run].header[[at.STEP, at.KEY]] = self._state.step + 1, own ^ key.astype(np.int64)
            self._batches(run, label, rows)
            header = self._arenas[run].header
            header[at.KEY], done[run] = own, amount - header[at.QUOTA] * bool(act.subject)
        return done

    def _batches(self, run: int, label: str, rows: Floats) -> None:
        self._perform(loop.BATCHES, range(run, run + 1), self.program.phase_of[label], len(rows), rows)

    def step(self, first: int, last: int) -> None:
        """The phases of the steps from `first` to `last`."""
        work = (last - first + 1) * sum(self._arenas[0].layout.rooms.values()) if self._threads > 1 else 0
        with self._helpers() if work >= _WORTH_THREADS else nullcontext():
            while first <= last:  # in pieces, because Python sees Ctrl-C only between them
                began, end = time.monotonic(), min(last, first + self._stride - 1)
                self._perform(loop.STEPS, range(len(self._headers)), first, end)
                taken = max(time.monotonic() - began, 1e-6) / (end + 1 - first)
                self._stride, first = max(1, min(2 * self._stride, int(_PIECE / taken))), end + 1

    @contextmanager
    def _helpers(self) -> Iterator[None]:
        """While other work keeps the cores busy, helpers only cost time, so they rest for some calls."""
        self._resting = max(0, self._resting - 1)
        if self._resting:
            yield
            return
        mailbox, shared = self._workspace.mailbox, self._workspace.shared
        mailbox[[at.CLOSED, at.YIELD]] = 1, yielder()
        assist(arena.address(mailbox))  # compiles it, if need be, before the threads start
        began, used = time.monotonic(), time.process_time()
        with ThreadPoolExecutor(self._threads - 1) as pool:
            try:
                mailbox[at.CLOSED], shared[at.THREADS] = 0, self._threads
                for _ in range(self._threads - 1):
                    pool.submit(assist, arena.address(mailbox))
                yield
            finally:
                mailbox[at.CLOSED] = shared[at.THREADS] = 1
        if (taken := time.monotonic() - began) > _PIECE / 10 and time.process_time() - used < _CROWDED * taken:
            self._resting = _REST

    @cached_property
    def _addresses(self) -> tuple[int, int]:
        return arena.address(self._workspace.shared), arena.address(self._headers)

    def _perform(self, task: int, runs: range, first: int, last: int, table: Array | None = None) -> None:
        shared = self._workspace.shared
        shared[at.RUN] = runs.start
        rows = (0, len(self._plan.schedule.phases)) if table is None else (arena.address(table), table.shape[1])
        while (status := loop.perform(task, *self._addresses, runs.stop, first, last, *rows)) != at.DONE:
            self._make_room(status, int(shared[at.RUN]))
        if self._plan.handled and task != loop.AGGREGATES:
            np.any(self._lanes.counts, axis=1, out=self._lanes.occupied)

    def _make_room(self, status: int, run: int) -> None:
        old, program = self._arenas[run], self.program
        header, phase = old.header, program.lowered.phases[old.header[at.PHASE]]
        if status == at.FAILED:
            when = f"at step {header[at.STEP]} of run {self._state.runs[run]}" if header[at.STEP] else "at the start"
            raise program.fault(header[at.FAULT], header.view(np.float64)[at.FAULT_VALUE], when)
        if status == at.MORE_TAPE:
            words = 2 * max(self._workspace.shared[[at.WANTED, at.TAPE_ROOM]].tolist())
            self._workspace.make_tape(words, phase.unit.span)
            program.tape_room = words
        elif status == at.MORE_EVENTS:
            room, events = 2 * int(header[at.EVENT_COUNT] + header[at.EVENTS_WANTED] + 1), self.events
            check_memory(
                room * 8 * events.shape[1],
                phase.unit.span,
                f"{room // 2:,} events",
                "log fewer rules, or run for less long",
            )
            self._events = np.empty((room, events.shape[1]), np.int64)
            self.events[:] = events
            self._connect()
        else:
            rows, rooms = old.species, old.layout.rooms
            wanted = dict(
                zip(rooms, (rows[:, at.SIZE] - rows[:, at.VACANT] + rows[:, at.BIRTHS]).tolist(), strict=True)
            )
            sizes = {
                name: room if wanted[name] <= room else max(wanted[name], 2 * room) for name, room in rooms.items()
            }
            acts = (act for block in phase.blocks for act in block.acts)
            span = next(a.span for a in acts for c in a.changes if not c.who and sizes[c.species] > rooms[c.species])
            rows[:, at.BIRTHS] = 0
            self._settle(run, old.grown(self._layout(sizes, span)))

    @property
    def herds(self) -> dict[str, storage.Table]:
        return storage.tables(self._arenas[0])

    def counters(self, name: str) -> Ints:
        """How often each rule has `fired` in each environment, has `matched`, or whether it was `due`."""
        return self._arenas[0][name,].reshape(len(self.program.number), -1)

    @property
    def events(self) -> Ints:
        return self._events[: self._arenas[0].header[at.EVENT_COUNT]]

    def forget_events(self) -> None:
        self._arenas[0].header[at.EVENT_COUNT] = 0

    def snapshot(self) -> Arrays:
        return storage.save(self._arenas[0]) | {"events": self.events}

    def lists(self) -> Arrays:
        """What a snapshot needs besides, if it is restored without the files of individuals."""
        pools = self._pools.items()
        return {f"lists/{kind}/{name}/{n}": each for (kind, name), pool in pools for n, each in pool.snapshot().items()}

    def restore(self, arrays: Arrays) -> None:
        """The snapshot may be of a model with other rules."""
        self._settle(
            0, Arena(self._layout(storage.rooms_of(arrays, iter(self._plan.system.species)), self._plan.system.span))
        )
        events, rules = arrays["events"].copy(), storage.load(self._arenas[0], arrays)
        for (kind, name), pool in self._pools.items():
            if saved := within(arrays, f"lists/{kind}/{name}"):
                pool.restore(saved)
        events[:, at.E_RULE] = rules[events[:, at.E_RULE]]
        np.any(self._lanes.counts, axis=1, out=self._lanes.occupied)
        self._events = np.concatenate([events, np.empty((1024, events.shape[1]), np.int64)])
        self._arenas[0].header[[at.EVENT_COUNT, at.STEP]] = len(events), self._state.step
        self._connect()

    def add_firings(self, sums: Ints) -> None:
        """Adds to the tallies what `fired` asks about these rules."""
        if self._tallied:
            fired = np.stack([each["fired",] for each in self._arenas.values()], axis=-1).reshape(
                len(self.program.number), -1
            )
            for cell, rules in self._tallied:
                sums[cell] += fired[rules].sum(axis=0)

    @cached_property
    def _tallied(self) -> list[tuple[int, list[int]]]:
        number, tallies = self.program.number, self._plan.tallies.of.items()
        found = [
            (t.first, {number[x] for x in what.labels if x in number})
            for what, t in tallies
            if isinstance(what, ir.Firings)
        ]
        return [(cell, sorted(rules)) for cell, rules in found if rules]

    def take_censuses(self, wanted: Collection[Census]) -> Arrays:
        """By name. It also reports what has been doubted."""
        if id(wanted) not in self._aggregates:
            censuses = (census for census in self._plan.schedule.censuses if census in wanted)
            self._aggregates[id(wanted)] = wanted, Aggregates(self.program, censuses, len(self._headers))
        aggregates = self._aggregates[id(wanted)][1]
        aggregates.clear()
        self._perform(
            loop.AGGREGATES,
            range(len(self._headers)),
            arena.address(aggregates.results),
            len(aggregates.calls),
            aggregates.calls,
        )
        if self._doubts.any():
            self._findings.add(*self.program.warnings(self._doubts))
            self._doubts[:] = 0
        return aggregates.read()
