"""The step loop: makes a batch of runs, day by day."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from psystem.base.arrays import Arrays, Ints, under, within
from psystem.base.errors import Findings
from psystem.codegen import shortcuts
from psystem.compile.definitions import switch_memory
from psystem.compile.graph import DRAW_KEYS, STEP_END, STEP_MIDDLE
from psystem.compile.headcount import headcount
from psystem.compile.plan import Plan
from psystem.engine import snapshot
from psystem.engine.events import Events
from psystem.engine.formulas import Context, Formulas, Moment
from psystem.engine.objects.step import Executor, Lanes
from psystem.engine.objects.today import Today, VaryingRules
from psystem.engine.recorder import Recorder, cells_of, recorded
from psystem.engine.start import OFF, Start
from psystem.engine.state import State
from psystem.ir.dependence import Varies

if TYPE_CHECKING:
    from psystem.engine.individuals.population import Compiled, Population

_BATCH_CELLS = 2_400_000  # larger batches share more of NumPy's overhead, but fall out of the processor's cache
_BATCH_VALUES = 20_000_000  # of its observables
_BATCH_TERMS = 5_000_000  # of one formula
_MAX_BATCH = 5000
_BATCH_INDIVIDUALS, _MAX_POPULATIONS = 50_000, 256  # at the start; runs are made in turn, and should stay in the cache
_FEW_LANES = 4  # for fewer, a list of firings is faster than rows of them


@dataclass(frozen=True)
class Extras:
    """What concerns only models with individuals."""

    seed: int = 0
    threads: int = 1
    logged: Collection[str] = ()  # the rules that leave events
    is_restored: bool = False  # whether the individuals and their lists come from a snapshot, so that none are made


class CompiledModel:
    """What the batches of a plan share. The `varied` constants are in each run's state, unless they are costly."""

    @np.errstate(all="ignore")
    def __init__(self, plan: Plan, varied: Collection[str] = ()) -> None:
        self.plan, self.changed = plan, constants_changed(plan).union(varied)
        costly = plan.original.shape.costly if self.changed else frozenset()
        self.formulas = Formulas(plan.values, self.changed - costly, self.changed)
        self.rules = VaryingRules(plan, self.formulas)
        self.executor, self.starter = Executor(plan), Start(plan, self.formulas)
        self._programs: dict[object, Compiled] = {}
        rates = tuple(act.rate for act in plan.system.acts)
        self.is_live = bool(self.rules.live or plan.values.dependence.varies(rates) & Varies.COUNTS)  # in each step

    def individuals(self, logged: Collection[str] = ()) -> Compiled:
        from psystem.engine.individuals.population import Compiled

        if (key := (frozenset(logged), shortcuts.ENABLED)) not in self._programs:
            self._programs[key] = Compiled(self.plan, self.formulas, frozenset(logged))
        return self._programs[key]

    @np.errstate(all="ignore")
    def batch_size(self, steps: int) -> int:
        """Also so that no formula has too many terms for all runs together."""
        size = batch_size(self.plan, steps)
        for name in (*self.formulas.observables, *self.formulas.daily) if size > 1 else ():
            self.formulas.compiled(name)
        return max(1, min(size, _BATCH_TERMS // self.formulas.widest))

    def start(self, seed: int, runs: range, plan: Plan | None = None) -> State:
        """`plan` may be another variant, if it differs only in what is varied."""
        return self.starter.state(plan or self.plan, seed, runs)

    def load(self, arrays: Arrays, start: State) -> State:
        """The state in a snapshot, of the runs that began with `start`."""
        state = snapshot.load(self.plan, arrays, start)
        if self.formulas.drawn_once and DRAW_KEYS in arrays:
            self.starter.draw(state, arrays[DRAW_KEYS])
        return state


def constants_changed(plan: Plan) -> frozenset[str]:
    """Those in which a variant differs from its original."""
    values = plan.values
    return frozenset(n for n in plan.changed - values.inlined if not values.dependence.of(n) & Varies.UNFIXED)


class Batch:
    """Takes a state on from step to step, up to `steps`. Only the individuals of a single run can be looked at.

    `series` names the observables whose courses the state keeps, or is None for all. If `listing`, a step gives all of
    its firings, which is the plain way and slower.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        model: CompiledModel,
        state: State,
        steps: int,
        *,
        series: Collection[str] | None = None,
        extras: Extras = Extras(),
        findings: Findings | None = None,
        listing: bool = False,
    ) -> None:
        self.model, self.state, self._plan = model, state, model.plan
        self.findings = Findings() if findings is None else findings
        self.lanes = Lanes(state)
        self._day: Arrays | None = None  # what `begin_day` gave, if the day has begun
        self.in_force: Arrays = {}  # the inputs that hold for all steps of the day
        self._context = Context.of(model.formulas, state, self.findings)
        differing = [name for name, values in state.parameters.items() if values.shape[1] > 1]
        self.today = Today(model.rules, len(state.runs), differing, listing=listing or len(self.lanes.run) < _FEW_LANES)
        self.population: Population | None = None
        if self._plan.system.species:
            from psystem.engine.individuals.population import Population

            compiled, start = model.individuals(extras.logged), model.starter.moment(state)
            self.population = Population(
                compiled, self.lanes, extras.seed, self.findings, start, extras.threads, empty=extras.is_restored
            )
        self.events = Events(self._plan, self.lanes, self.population)
        self._recorder = Recorder(self._plan, self._context, self.lanes, self.population)
        self._recorder.reserve(steps // self._plan.steps_per_row + 1, series)
        if not state.rows:
            self._recorder.record({switch_memory(name, before=True): OFF for name in model.formulas.switches})

    @property
    def latest(self) -> Moment:
        """The last row of results."""
        return Moment(self._context, row := max(self.state.rows), self.state.rows[row])

    @np.errstate(all="ignore")
    def step(self, most: int) -> Ints:
        """Makes up to so many steps, within one day. Returns the listed firings of counted objects in the last one."""
        plan, state, population = self._plan, self.state, self.population
        day, done = divmod(state.step, plan.steps_per_row)
        if self._day is None:
            self._day = self.begin_day(day + 1)
        end, fired = state.step + min(most, plan.steps_per_row - done), np.zeros((0, 3), np.int64)
        is_live = self.model.is_live
        while state.step < end:
            has_changed = self.events.apply()
            first = state.step + 1
            if is_live and (has_changed or state.step % plan.steps_per_row):
                self._update_rates(day + 1)
            if len(plan.blocks):
                fired = self.model.executor.step(self.lanes, self.today.tables)
            else:
                state.step = first if is_live else self.events.quiet_until(end)
            if population:
                population.step(first, state.step)
        if state.step % plan.steps_per_row == 0:
            in_force, self._day = self._day, None
            self._recorder.record(in_force)
        return fired

    def begin_day(self, clock: int) -> Arrays:
        """Gives the rules their values. Returns those that are still in force in the day's row of results."""
        formulas, before = self.model.formulas, self.state.rows[max(self.state.rows)]
        inputs = {name: before[name] for name in formulas.observables}
        for name in formulas.switches:
            inputs[switch_memory(name, before=True)] = before.get(switch_memory(name), OFF) if clock > 1 else OFF
        if formulas.counting or self.model.is_live:
            inputs |= {name: before[name] for name in self._recorder.counted} | self._times()
        day = Moment(self._context, clock, inputs)
        for name in formulas.daily:
            if name not in formulas.counting:  # which may have no value where no rule needs one
                day.read(name)
        self.in_force = {
            name: inputs[name] for name in (*formulas.observables, *formulas.daily) if name not in formulas.counting
        }
        self.today.update(day)
        if self.population:
            self.population.begin_day(day)
        kept = (*formulas.daily, *map(switch_memory, formulas.switches))
        return {name: inputs[name] for name in kept if name not in formulas.fresh}

    def _times(self) -> Arrays:
        """Those of the next step."""
        made = np.array([[self.state.step]])
        return {STEP_END: (made + 1) / self._plan.steps_per_row, STEP_MIDDLE: (made + 0.5) / self._plan.steps_per_row}

    def _update_rates(self, clock: int) -> None:
        """Gives the rates the counts as they are now."""
        now = Moment(self._context, clock, self.in_force | self._recorder.counts(clock, only_live=True) | self._times())
        self.today.update(now, only_live=True)
        if self.population:
            self.population.recount(now)

    def recount(self) -> Arrays:
        """The sums of objects, firings and individuals, between two days."""
        return self._recorder.counts(max(self.state.rows))

    def snapshot(self, runs: range | None = None) -> Arrays:
        """All that the runs at these positions need to go on, between two days."""
        state = self.state if runs is None or len(runs) == len(self.state.runs) else self.state.take(runs)
        arrays = snapshot.save(self._plan, state)
        return arrays | (under("individuals", self.population.snapshot()) if self.population else {})

    @classmethod
    def resumed(
        cls, model: CompiledModel, starts: list[State], saved: list[Arrays], steps: int, **options: Any
    ) -> Batch:
        """From the snapshots of the runs that began with these states."""
        states = [model.load(arrays, start) for start, arrays in zip(starts, saved, strict=True)]
        state = State.join(states)
        counts = (
            state.counts.copy() if model.plan.system.species else None
        )  # making the initial individuals may add to them
        batch = cls(model, state, steps, **options)
        if batch.population and counts is not None:
            batch.state.counts[:] = counts
            batch.population.restore(within(saved[0], "individuals"))
        return batch


def batch_size(plan: Plan, steps: int) -> int:
    """How many runs are best made together."""
    cells = plan.initial.size + len(plan.outcomes.rule) + 1
    most = (
        min(_MAX_POPULATIONS, _BATCH_INDIVIDUALS // (1 + headcount(plan).total()))
        if plan.system.species
        else _MAX_BATCH
    )
    return max(1, min(most, _BATCH_CELLS // cells, _BATCH_VALUES // values_of_a_run(plan, steps)))


def values_of_a_run(plan: Plan, steps: int) -> int:
    cells = sum(math.prod(cells_of(plan, name)) for name in recorded(plan))
    return (steps // plan.steps_per_row + 1) * max(1, cells)
