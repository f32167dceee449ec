"""The values of a system's indices and definitions, as a run goes from one row of results to the next."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from operator import mul

import numpy as np

from psystem.base.arrays import Array, Arrays, Ints, within
from psystem.base.errors import Diagnostic, Findings, ModelError, counted, listing
from psystem.compile import tables
from psystem.compile.evaluate import Evaluator
from psystem.compile.indices import Index, Scope, check_size
from psystem.compile.library import Library
from psystem.compile.paths import Paths
from psystem.compile.sizes import check_tables
from psystem.compile.wholes import Wholes
from psystem.ir import expr as ir
from psystem.ir.dependence import Dependence, Varies
from psystem.ir.expr import Domain, Expr
from psystem.ir.individuals import Census
from psystem.ir.model import Column, Definition, File, Labels, Listed, Members, Rows, Switch, System


@dataclass(frozen=True)
class Tally:
    """Where the cells of one `Count` start among the rows of all tallies, and their axes."""

    first: int
    axes: tuple[Index, ...]


@dataclass
class _Moment:
    clock: int
    tallied: Ints = field(default_factory=lambda: np.zeros((0, 0), np.int64))  # [cell, lane]
    values: dict[str, Array] = field(default_factory=dict)
    censuses: Mapping[Census, Array] = field(default_factory=dict)  # each by cell and environment


class Values(Evaluator):
    """A definition's value is a flat array over its lanes, if it varies with the place, and its axes."""

    def __init__(self, system: System, dependence: Dependence) -> None:
        self.system, self.dependence = system, dependence
        self.tallies: Mapping[ir.Objects | ir.Firings, Tally] = {}
        self.running, self.findings = False, Findings(system.warnings)
        self._in_force: dict[str, Array] = {}  # the values that the rules were last given
        self._sort_by_time()
        self._indices: dict[Domain, Index] = {}
        self._scopes: dict[tuple[str, int], Scope] = {}
        self._fixed: dict[str, Array] = {}
        self._switches: Mapping[str, Array] = {}
        self._streaks: dict[str, Array] = {}  # for how many days each switch has been asked to change
        self.paths = Paths(system, lambda option: self.evaluate(option, Scope()).item())
        self.library = Library(system, self.paths, self.findings)
        self._now = self._first = _Moment(1)
        pasts = (part for part in ir.walk(tuple(system.definitions.values())) if isinstance(part, ir.Past))
        self._rows = deque([self._now], 1 + max((past.back or 0 for past in pasts), default=0))  # the latest last
        check_tables(self)
        for name, members in system.indices.items():
            self.index(ir.Named(members.span, name))
        self._evaluate(dependence.order)
        self._find_wholes()

    def _find_wholes(self) -> None:
        self.wholes, several = Wholes(self.system, self.dependence), len(self.environments) > 1
        self.with_wholes = [name for name, way in self.wholes.ways.items() if several and way not in ("sum", "same")]
        self.findings.add(*(self.wholes.doubts if several else ()))

    def _evaluate(self, names: Iterable[str]) -> None:
        """Everything is evaluated once before a run, so that a faulty table is found even if it is read late."""
        for name in names:
            self._check_calendars(self.system.definitions[name])
            if not self.dependence.of(name) & Varies.RUN:
                self.value(name)

    def retune(self, system: System, dependence: Dependence, changed: Collection[str]) -> None:
        """Takes on a system of the same shape, in which only these definitions have other values."""
        self.system, self.dependence = system, dependence
        self._sort_by_time()
        for name in changed:
            self._fixed.pop(name, None)
        self.restart()
        self._find_wholes()
        self._evaluate(name for name in dependence.order if name in changed or name in self._timed)

    def _sort_by_time(self) -> None:
        timed = [name for name in self.dependence.order if self.dependence.of(name) & Varies.TIME]
        self._observables = [name for name in timed if self.system.definitions[name].kind == "observable"]
        self._timed = [name for name in timed if name not in self._observables]
        # A formula of observables is as of the day before in a rule, and as of its own row in an observable.
        watching = (name for name in self._timed if self.dependence.of(name) & Varies.RUN)
        self._fresh = {name for name in watching if self.system.definitions[name].kind != "switch"}

    def state(self, censuses: Sequence[Census]) -> Arrays:
        """All that later rows need of those so far. It is taken right after `observe`."""
        state = {f"streak/{name}": streak for name, streak in self._streaks.items()}
        for number, row in enumerate((self._first, *self._rows)):
            state |= {f"{number}/clock": np.array(row.clock), f"{number}/tallied": row.tallied}
            state |= {f"{number}/value/{name}": value for name, value in row.values.items()}
            state |= {f"{number}/census/{at}": row.censuses[census] for at, census in enumerate(censuses)}
        return state

    def restore(self, state: Arrays, censuses: Sequence[Census]) -> None:
        rows: list[_Moment] = []
        while row := within(state, str(len(rows))):
            counted_ = {census: row[f"census/{at}"] for at, census in enumerate(censuses)}
            rows.append(_Moment(int(row["clock"]), row["tallied"], within(row, "value"), counted_))
        self._first, self._now, self._streaks = rows[0], rows[-1], within(state, "streak")
        self._rows = deque(rows[1:], self._rows.maxlen)

    def restart(self) -> None:
        """Goes back to the values with which a run begins."""
        self._now, self._switches, self.running = _Moment(1), {}, False

    def observe(self, clock: int, tallied: Ints, censuses: Mapping[Census, Array] | None = None) -> None:
        """Computes the observables of row `clock`. Row 0 starts a new batch of runs."""
        in_force = {name: self._now.values[name] for name in self._timed if name not in self._fresh} if clock else {}
        self._now, self.running = _Moment(clock, tallied, in_force, censuses or {}), True
        if clock == 0:
            self._first, self._switches = self._now, {}
            self._rows.clear()
        self._rows.append(self._now)
        for name in self._observables:
            self.value(name)

    def advance(self, clock: int) -> set[str]:
        """Moves on to day `clock`, and returns the names whose values that changes."""
        before = self._now.values
        self._switches = before if clock > 1 else {}
        self._now = _Moment(clock, self._now.tallied, {name: before[name] for name in self._observables})
        old, self._in_force = self._in_force if clock > 1 else {}, {name: self.value(name) for name in self._timed}
        same = {name for name in old if np.array_equal(old[name], self._in_force[name])}
        return {*self._timed, *self._observables} - same

    def value(self, name: str) -> Array:
        known = self._now.values if self.dependence.of(name) & Varies.TIME else self._fixed
        if name not in known:
            definition = self.system.definitions[name]
            strict = self.strict
            self.strict = strict if name in self._fresh else definition.kind != "observable"
            try:
                known[name] = self._compute(definition)
                if definition.sort:
                    _check_sort(definition, known[name], self.index(definition.sort))
            finally:
                self.strict = strict
        return known[name]

    def whole(self, name: str) -> Array:
        """A definition's value in the whole system, by run and then by its axes."""
        if (key := ir.whole_name(name)) not in self._now.values:
            firsts = np.arange(0, self._now.tallied.shape[1], len(self.environments))
            scope = self.expand(Scope(len(firsts), {}, firsts), self.system.definitions[name].axes)[0]
            strict, self.strict = self.strict, False
            try:
                self._now.values[key] = self.evaluate(self.wholes.formulas[name], scope)
            finally:
                self.strict = strict
        return self._now.values[key]

    def axes(self, definition: Definition) -> list[Index]:
        return [self.index(axis.domain) for axis in definition.axes]

    def index(self, domain: Domain) -> Index:
        if isinstance(domain, ir.Environments):
            return self.environments
        if domain not in self._indices:
            if isinstance(domain, ir.Named):
                self._indices[domain] = self._index(domain.name, self.system.indices[domain.name])
            else:
                self._indices[domain] = self._index(domain.span.text, domain)
        return self._indices[domain]

    @cached_property
    def environments(self) -> Index:
        members = self.system.environments
        if isinstance(members, str):
            span = self.system.indices[members].span
            index = self.index(ir.Named(span, members))
        else:
            span, index = members.span, self._index("the list of environments", members)
        if not len(index):
            raise ModelError("misuse", span, "this leaves the model with no environment", "give it at least one")
        return index

    def doubt(self, finding: Diagnostic) -> None:
        self.findings.add(finding)

    def describe(self, scope: Scope, row: int) -> str:
        return scope.describe(row) + self.whereabouts(None if scope.lane is None else scope.lane[row])

    def whereabouts(self, lane: int | None) -> str:
        """The environment, if the model has several, and the time, if a run has begun, for the end of a message."""
        time = f" at {self.system.time_unit} {self._now.clock}" if self.running else ""
        return time if lane is None else self.in_environment(lane) + time

    def in_environment(self, lane: int) -> str:
        places = self.environments.texts
        return f" in environment {places[lane % len(places)]}" if len(places) > 1 else ""

    def read(self, expr: Expr, scope: Scope) -> Array:
        match expr:
            case ir.Reference():
                definition, values = self.system.definitions[expr.name], self.value(expr.name)
                axes = self.axes(definition)
                cell = self.locate(expr.indices, axes, scope, f"`{expr.name}`")
                if self.dependence.of(expr.name) & Varies.PLACE:
                    lane = scope.lanes if definition.kind == "observable" else scope.lanes % len(self.environments)
                    cell += lane * math.prod(map(len, axes))
                return values.take(cell)
            case ir.Whole():
                axes = self.axes(self.system.definitions[expr.name])
                cell = self.locate(expr.indices, axes, scope, f"`{expr.name}`")
                return self.whole(expr.name).take(
                    cell + scope.lanes // len(self.environments) * math.prod(map(len, axes))
                )
            case ir.Count():
                tally = self.tallies[expr.what]
                cell = self.locate(expr.indices, tally.axes, scope, "the object")
                counts: Ints = self._now.tallied[tally.first + cell, scope.lanes]
                return counts
            case Census():
                cell = self.locate(expr.variables, [self.index(loop.domain) for loop in expr.by], scope, "this count")
                return np.asarray(self._now.censuses[expr][cell, scope.lanes])
            case ir.Past():
                is_kept = expr.back is not None and expr.back < len(self._rows)
                now, self._now = self._now, self._rows[-1 - (expr.back or 0)] if is_kept else self._first
                try:
                    return self.evaluate(expr.body, scope)
                finally:
                    self._now = now
            case ir.Date() if self.system.start:
                return np.full(scope.size, (expr.date - self.system.start).days + 1)
        assert isinstance(expr, ir.Clock)
        return np.full(scope.size, self._now.clock)

    def _compute(self, definition: Definition) -> Array:
        body, scope = definition.body, self._scope(definition)
        match body:
            case File() if definition.kind == "param":
                calendar = self.library.calendar(definition, body)
                return np.array([calendar.values[max(0, bisect_right(calendar.moments, self._now.clock) - 1)]])
            case File():
                default = None if body.default is None else self.evaluate(body.default, Scope()).item()
                sort = self.index(definition.sort) if definition.sort else None
                return self.library.table(definition, body, self.axes(definition), default, sort)
            case Listed():
                return self._listed(definition, body, scope)
            case Switch():
                return self._switch(definition.name, body, scope)
        return self.evaluate(body, scope)

    def _switch(self, name: str, switch: Switch, scope: Scope) -> Array:
        is_on = self._switches.get(name, np.zeros(scope.size)) != 0
        asked = np.where(is_on, self.evaluate(switch.off, scope), self.evaluate(switch.on, scope)) != 0
        streak = asked * ((self._streaks[name] if name in self._switches else 0) + 1)
        needed = np.where(is_on, self.evaluate(switch.off_after, scope), self.evaluate(switch.on_after, scope))
        flips = asked & (streak >= needed)
        self._streaks[name] = streak * ~flips
        return np.asarray(is_on ^ flips, np.int64)

    def _scope(self, definition: Definition) -> Scope:
        lanes = 0
        if self.dependence.of(definition.name) & Varies.PLACE:
            lanes = self._now.tallied.shape[1] if definition.kind == "observable" else len(self.environments)
        if (scope := self._scopes.get((definition.name, lanes))) is None:
            scope = self.expand(Scope.of_lanes(lanes) if lanes else Scope(), definition.axes)[0]
            if self.dependence.of(definition.name) & Varies.TIME:  # others are computed only once
                self._scopes[definition.name, lanes] = scope
        return scope

    def _listed(self, definition: Definition, listed: Listed, scope: Scope) -> Array:
        shape, values, span = tuple(map(len, self.axes(definition))), listed.values, listed.span
        cells = math.prod(shape)
        if not {*accumulate(listed.shape, mul)} <= {
            1,
            len(values),
            *accumulate(shape, mul),
        }:  # neighbours may be joined
            message = f"`{definition.name}` has the shape {shape}, and this array has {listed.shape}"
            raise ModelError("bad-table", span, message, "give its axes the order of the table's indices")
        if len(values) != cells:
            message = f"`{definition.name}` has {counted(cells, 'cell')}, but this lists {len(values)} values"
            raise ModelError("bad-table", span, message, "list one for each cell, the last index running fastest")
        rows = scope.take(np.arange(0, scope.size, cells))
        return np.column_stack([self.evaluate(value, rows) for value in values]).ravel()

    def _check_calendars(self, definition: Definition) -> None:
        if isinstance(definition.body, ir.Calendar):
            moments = definition.body.moments
            days = [self.evaluate(moment, self._scope(definition)) for moment in moments]
            for moment, earlier, later in zip(moments[1:], days, days[1:], strict=False):
                if (later < earlier).any():
                    raise tables.out_of_order(moment.span)

    def _index(self, name: str, members: Members) -> Index:
        match members:
            case ir.Range():
                low, high = (self.integers(bound, Scope(), "a bound").item() for bound in (members.low, members.high))
                check_size(high - low + 1, members.span, "members")
                return Index(name, low + np.arange(max(0, high - low + 1)))
            case Column() | Rows():
                return self.library.index(name, members)
            case Labels():
                texts = members.labels
            case Listed():
                texts = tuple(str(self.integers(value, Scope(), "a member")[0]) for value in members.values)
        if len(set(texts)) < len(texts):
            twice = next(text for at, text in enumerate(texts) if text in texts[:at])
            raise ModelError("duplicate", members.span, f"`{twice}` is listed twice", "remove one")
        return Index.of_texts(name, texts, {})


def _check_sort(definition: Definition, values: Array, sort: Index) -> None:
    if not (inside := np.isin(values, sort.values) & (np.abs(values) < 2**31)).all():
        message = f"`{definition.name}` is {values[inside.argmin()]:g} here, which is no member of {sort.name}"
        raise ModelError("index-range", definition.body.span, message, f"its members are {listing(sort.texts)}")
