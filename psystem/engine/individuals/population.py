"""The individuals of one run: sets them up, steps them, and counts them."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from psystem.base.arrays import MAX_COUNT, Array, Arrays, Ints, key_of, under, within
from psystem.base.errors import Findings, ModelError, Span
from psystem.base.machine import check_memory, cores
from psystem.codegen import layout as at
from psystem.compile.graph import Frame
from psystem.compile.scope import Scope
from psystem.engine.individuals.commit import OVERFLOW
from psystem.engine.individuals.herd import Herd, address
from psystem.engine.individuals.loop import advance, assist
from psystem.engine.individuals.machine import yielder
from psystem.engine.individuals.program import Program, fault_of
from psystem.engine.individuals.tables import Tables, counted_firings
from psystem.engine.objects.step import Lanes
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import ID, Act, Census

MAX_INDIVIDUALS = 2**30  # of one species; slots and nodes are numbered in 32 bits
_BATCH = 20_000  # initial individuals that are made at once
_PIECE = 0.1  # seconds in one call of compiled code
_CROWDED, _REST = 1.2, 10  # with fewer cores than this at work, the helpers rest for so many calls
_WORTH_THREADS = 100_000  # individuals times steps in one call


def _append(herd: Herd, columns: Arrays) -> int:
    """Writes them to the free end of the table, from where a phase of the start admits them."""
    first, size = int(herd.row[at.SIZE]), len(columns[ID])
    for name, values in columns.items():
        herd.columns[name][first : first + size] = values
    return size


class Population:
    def __init__(
        self,
        program: Program,
        lanes: Lanes,
        seed: int,
        findings: Findings,
        start: Frame,
        threads: int = 1,
        *,
        watched: Collection[str] = (),
        logged: Collection[str] = (),
        empty: bool = False,
    ) -> None:
        plan, state = program.plan, lanes.state
        self._plan, self._program, self._lanes, self._state, self._findings = plan, program, lanes, state, findings
        self._threads = min(threads, at.MAX_PARTS, cores())
        program.reset(start)
        self._start = start
        self.tables = tables = Tables(plan, program, lanes.counts, {*watched, *counted_firings(plan)}, logged)
        self.herds, self._header = tables.herds, tables.header
        key = key_of(f"individuals seed {seed} run {state.runs[0]}").astype(np.int64)
        self._header[[at.KEY, at.PER_DAY, at.ENVIRONMENTS]] = key, plan.steps_per_row, len(plan.environments)
        self._header[[at.PARTS, at.LANES]] = 1, self._threads
        self._buffers: dict[int, Array] = {}
        self._make_records(1024, plan.system.span)
        width = at.EVENT_SIZE + max((len(act.of_subject) for act in plan.system.acts if act.label in logged), default=0)
        self._buffers[at.EVENTS] = np.empty((1024, width), np.int64)
        self._header[[at.EVENT_ROOM, at.EVENT_WIDTH]] = 1024, width
        self._sizes: dict[str, int] = {}  # at the start
        self._stride, self._resting = 1, 0  # the steps of the next call of compiled code; the calls without helpers
        self._events = {self._act(phase).label: phase for phase in range(len(program.phases))}
        if not empty:
            self._populate()

    def _populate(self) -> None:
        """The initial individuals and the placements are phases after those of the rules."""
        program, starts = self._program, range(len(self._plan.schedule.phases), len(self._program.phases))
        starts = starts[: len(self._plan.system.cohorts)]  # the rest are events
        cohorts = {phase: list(program.cohorts(phase, self._start)) for phase in starts if not self._act(phase).subject}
        for name, herd in self.herds.items():
            batches = [
                batch
                for phase, each in cohorts.items()
                if self._act(phase).changes[0].species == name
                for batch in each
            ]
            largest = max(batches, key=lambda batch: batch[2], default=None)
            self._sizes[name] = sum(batch[2] for batch in batches)
            self._grow(herd, max(16, self._sizes[name]), largest[3] if largest else herd.species.span)
        self.tables.write(self._buffers)
        for phase in starts:
            self._make_cohorts(phase, cohorts[phase]) if phase in cohorts else self._place(phase)

    def _act(self, phase: int) -> Act:
        return self._program.phases[phase][0].acts[0]

    def _make_cohorts(self, phase: int, batches: list[tuple[list[int], int, int, Span]]) -> None:
        act = self._act(phase)
        herd = self.herds[act.changes[0].species]
        for variables, environment, amount, _ in batches:
            self.tables.variables[: len(variables)] = variables
            sizes: Iterable[int] = (min(_BATCH, amount - made) for made in range(0, amount, _BATCH))
            if act.roll:
                from psystem.engine.individuals.load import read_individuals

                rows = read_individuals(self._plan, act, self.tables.pools, self._sizes, int(herd.row[at.SIZE]))
                sizes = (_append(herd, columns) for columns in rows)
                self.tables.write(self._buffers)
            for size in sizes:
                self._header[[at.QUOTA, at.WHERE, at.SERIAL]] = size, environment, herd.row[at.NEXT_ID] + 1
                self._run(0, 0, phase, phase + 1)
        self._make_records(1024, act.span)
        self.tables.write(self._buffers)
        self._fit_grids()

    def _place(self, phase: int) -> None:
        amount = self._act(phase).amount
        assert amount
        self._header[at.QUOTA] = wanted = self._program.amounts(amount, Scope(), "the number to place", self._start)[0]
        self._run(0, 0, phase, phase + 1)
        if left := self._header[at.QUOTA]:
            message = f"{wanted:,} are to be placed, but there are only {wanted - left:,} to choose from"
            raise ModelError("bad-count", amount.span, message, "place fewer, or start with more")
        self._make_records(1024, amount.span)
        self.tables.write(self._buffers)

    def recount(self, moment: Frame) -> None:
        """Gives the rates the counts of this moment."""
        self._program.refresh(moment, Varies.COUNTS)

    def apply_event(self, label: str, variables: list[float], environment: int, amount: int, key: np.uint64) -> int:
        """One row, before the next step. Returns how many it found. Its `key` makes its draws its own."""
        header, step, own = self._header, self._state.step + 1, self._header[at.KEY]
        act = self._act(phase := self._events[label])
        self.tables.variables[: len(variables)], header[at.KEY] = variables, own ^ key.astype(np.int64)
        if act.subject:
            header[at.QUOTA] = amount
            self._run(step, step, phase, phase + 1)
            amount -= int(header[at.QUOTA])
        else:
            herd = self.herds[act.changes[0].species]
            if (wanted := int(herd.row[at.SIZE] - herd.row[at.VACANT]) + amount) > herd.row[at.ROOM]:
                self._grow(herd, wanted * 3 // 2, act.span)
                self.tables.write(self._buffers)
            for size in (min(_BATCH, amount - made) for made in range(0, amount, _BATCH)):
                header[[at.QUOTA, at.WHERE, at.SERIAL]] = size, environment, herd.row[at.NEXT_ID] + 1
                self._run(step, step, phase, phase + 1)
        header[at.KEY] = own
        return amount

    def begin_day(self, day: Frame) -> None:
        self._program.refresh(day)
        self._fit_grids()

    def _fit_grids(self) -> None:
        if [herd for herd in self.herds.values() if herd.fit_grid()]:
            self.tables.write(self._buffers)
            self._run(0, 0, 0, 0)  # fills the new grids

    def step(self, first: int, last: int) -> None:
        """The phases of the steps from `first` to `last`."""
        with self._helpers(int(self.tables.species[:, at.SIZE].sum()) * (last - first + 1) >= _WORTH_THREADS):
            while first <= last:  # in pieces, because Python sees Ctrl-C only between them
                began, end = time.monotonic(), min(last, first + self._stride - 1)
                self._run(first, end, 0, len(self._plan.schedule.phases))
                taken = max(time.monotonic() - began, 1e-6) / (end + 1 - first)
                self._stride, first = max(1, min(2 * self._stride, int(_PIECE / taken))), end + 1
        self._program.report_doubts(self._findings)

    @contextmanager
    def _helpers(self, wanted: bool) -> Iterator[None]:
        """While other work keeps the cores busy, helpers only cost time, so they rest for some calls."""
        self._resting = max(0, self._resting - 1)
        if self._threads == 1 or self._resting or not wanted:
            yield
            return
        mailbox = self.tables.mailbox
        mailbox[[at.CLOSED, at.YIELD]] = 1, yielder()
        assist(address(mailbox))  # compiles it, if need be, before the threads start
        began, used = time.monotonic(), time.process_time()
        with ThreadPoolExecutor(self._threads - 1) as pool:
            try:
                mailbox[at.CLOSED], self._header[at.PARTS] = 0, self._threads
                for _ in range(self._threads - 1):
                    pool.submit(assist, address(mailbox))
                yield
            finally:
                mailbox[at.CLOSED] = self._header[at.PARTS] = 1
        if (taken := time.monotonic() - began) > _PIECE / 10 and time.process_time() - used < _CROWDED * taken:
            self._resting = _REST

    def _run(self, first: int, last: int, first_phase: int, end_phase: int) -> None:
        header = self._header
        header[at.STEP], header[at.PHASE] = first, first_phase
        while (status := advance(address(header), last, first_phase, end_phase)) != at.DONE:
            span = self._program.units[header[at.PHASE]].span
            if status == at.FAILED:
                raise self._fault(header[at.PHASE])
            if status == at.MORE_RECORDS:
                self._make_records(int(header[at.RECORD_COUNT]) * 5 // 4, span)
            elif status == at.MORE_EVENTS:
                self._grow_events(span)
            else:
                self._grow_for_births()
            self.tables.write(self._buffers)
        if self._plan.handled:
            np.any(self._lanes.counts, axis=1, out=self._lanes.occupied)

    def _grow_events(self, span: Span) -> None:
        header, events = self._header, self.events
        header[at.EVENT_ROOM] = room = 2 * int(header[at.EVENT_COUNT] + header[at.RECORD_COUNT])
        check_memory(room * 8 * events.shape[1], span, f"{room // 2:,} events", "log fewer rules, or run for less long")
        self._buffers[at.EVENTS] = np.empty((room, events.shape[1]), np.int64)
        self.events[:] = events

    def _grow_for_births(self) -> None:
        act = self._plan.schedule.acts[np.searchsorted(self.tables.rules[:, at.END], self._header[at.NEEDY], "right")]
        for herd in self.herds.values():
            wanted, herd.row[at.BIRTHS] = herd.row[at.SIZE] - herd.row[at.VACANT] + herd.row[at.BIRTHS], 0
            if wanted > herd.row[at.ROOM]:
                self._grow(herd, int(wanted) * 3 // 2, act.span)

    def _grow(self, herd: Herd, room: int, span: Span) -> None:
        what, hint = f"{room:,} individuals of {herd.species.name}", "make fewer, or let rules remove some"
        check_memory(room * herd.bytes_each, span, what, hint)
        if room > MAX_INDIVIDUALS:
            raise ModelError(
                "too-large", span, f"this needs room for {what}, and the limit is {MAX_INDIVIDUALS:,}", hint
            )
        herd.grow(room)

    def _make_records(self, room: int, span: Span) -> None:
        sizes = {at.RECORDS: at.RECORD_SIZE, at.ORDER: 2, at.VALUES: self.tables.width}
        check_memory(room * 8 * sum(sizes.values()), span, f"{room:,} firings of this phase", "narrow its rules")
        self._buffers |= {field: np.empty(room * size, np.int64) for field, size in sizes.items()}
        self._header[at.RECORD_ROOM] = room

    def _fault(self, unit: int) -> ModelError:
        header = self._header
        when = f"at step {header[at.STEP]} of run {self._state.runs[0]}" if header[at.STEP] else "at the start"
        if header[at.FAULT] == OVERFLOW:
            act = self._plan.schedule.acts[header[at.NEEDY]]
            return ModelError(
                "overflow", act.span, f"{act.label} makes a count overflow {when}", f"one can be at most {MAX_COUNT:,}"
            )
        return fault_of(self._program.units[unit], header[at.FAULT], header.view(np.float64)[at.FAULT_VALUE], when)

    @property
    def events(self) -> Ints:
        return self._buffers[at.EVENTS][: self._header[at.EVENT_COUNT]]

    def snapshot(self) -> Arrays:
        tables = self.tables
        arrays = {"rules": np.array(list(tables.number), str), "events": self.events}
        arrays |= {"fired": tables.fired, "matched": tables.matched, "due": tables.due}
        for name, herd in self.herds.items():
            arrays |= under(f"herd/{name}", herd.snapshot())
        return arrays

    def lists(self) -> Arrays:
        """What a snapshot needs besides, if it is restored without the files of individuals."""
        pools = self.tables.pools.items()
        return {f"lists/{kind}/{name}/{n}": each for (kind, name), pool in pools for n, each in pool.snapshot().items()}

    def restore(self, arrays: Arrays) -> None:
        """The snapshot may be of a model with other rules."""
        tables, events = self.tables, arrays["events"].copy()
        rules = np.array([tables.number.get(label, -1) for label in arrays["rules"].tolist()], np.int64)
        for name in ("fired", "matched", "due"):
            getattr(tables, name)[rules[rules >= 0]] = arrays[name][rules >= 0]
        for (kind, name), pool in tables.pools.items():
            if saved := within(arrays, f"lists/{kind}/{name}"):
                pool.restore(saved)
        events[:, at.E_RULE] = rules[events[:, at.E_RULE]]
        np.any(self._lanes.counts, axis=1, out=self._lanes.occupied)
        self._buffers[at.EVENTS] = np.concatenate([events, np.empty((1024, events.shape[1]), np.int64)])
        self._header[[at.EVENT_COUNT, at.EVENT_ROOM]] = len(events), len(events) + 1024
        new_grids = [herd.restore(within(arrays, f"herd/{name}")) for name, herd in self.herds.items()]
        tables.write(self._buffers)
        if any(new_grids):
            self._run(0, 0, 0, 0)  # fills them
        self._header[at.STEP] = self._state.step

    def forget_events(self) -> None:
        self._header[at.EVENT_COUNT] = 0

    def add_firings(self, sums: Ints) -> None:
        """Adds to the tallies what `fired` asks about these rules."""
        for what, tally in self._plan.tallies.of.items():
            for label in set(what.labels) & self.tables.number.keys() if isinstance(what, ir.Firings) else ():
                sums[tally.first] += self.tables.fired[self.tables.number[label]]

    def take_censuses(self, wanted: Collection[Census]) -> dict[Census, Array]:
        """Each by cell and environment."""
        censuses = enumerate(self._plan.schedule.censuses, len(self._program.phases))
        taken = {census: self._take(census, unit) for unit, census in censuses if census in wanted}
        self._program.report_doubts(self._findings)
        return taken

    def _take(self, census: Census, unit: int) -> Array:
        tables, cells = self.tables, self._plan.values.expand(Scope(), census.by)[0]
        empty = {"sum": 0, "min": np.inf, "max": -np.inf}[census.survey.operator]

        def call(variables: list[int], rows: int) -> Array:
            tables.variables[: len(variables)], tables.results[:rows] = variables, empty
            tables.functions[unit].ctypes(address(tables.arguments[unit]), 0, 0, 1)
            return tables.results[:rows]

        results = np.empty((cells.size, len(self._plan.environments)))
        if self._program.is_keyed[unit]:
            (keys,) = cells.variables.values()
            results[:] = call([keys.min(), keys.max()], int(np.ptp(keys)) + 1)[keys - keys.min()]
        else:
            for cell in range(cells.size):
                results[cell] = call([values[cell] for values in cells.variables.values()], 1)[0]
        if self._header[at.FAULT]:
            raise self._fault(unit)
        if census.survey.operator != "sum":  # of nobody
            results[results == empty] = np.nan
        is_count = census.survey.body == ir.Number(census.span, 1) and not np.isnan(results).any()
        return results.astype(np.int64) if is_count else results
