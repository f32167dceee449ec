"""The step loop: makes a batch of runs, and records the observables."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from psystem.base.arrays import Array, Arrays, Ints, under, within
from psystem.base.errors import ModelError
from psystem.compile.plan import Plan
from psystem.engine import faults
from psystem.engine.configuration import Configuration
from psystem.engine.scatter import add_up
from psystem.engine.step import Executor
from psystem.ir.expr import Reference, whole_name

if TYPE_CHECKING:
    from psystem.engine.individuals.population import Population
    from psystem.engine.individuals.program import Program

_BATCH_CELLS = 1_500_000  # larger batches share more of NumPy's overhead, but fall out of the processor's cache
_BATCH_VALUES = 2_000_000  # of its observables
_MAX_BATCH = 1000


@dataclass(frozen=True)
class Extras:
    """What concerns only models with individuals."""

    threads: int = 1
    watched: Collection[str] = ()  # the rules whose firings are counted
    logged: Collection[str] = ()  # and those that leave events


class Kit:
    """What all runs of a plan share."""

    def __init__(self, plan: Plan) -> None:
        self.executor = Executor(plan)
        self.program: Program | None = None
        if plan.system.species:
            from psystem.engine.individuals.program import Program

            self.program = Program(plan)


class Runs:
    """Some consecutive runs as they go. A model with individuals has them one at a time."""

    def __init__(
        self, plan: Plan, seed: int, numbers: range, steps: int, extras: Extras, kit: Kit | None = None
    ) -> None:
        kit = kit or Kit(plan)
        self._plan, self._executor, self.state = plan, kit.executor, Configuration(plan, seed, numbers)
        self.population: Population | None = None
        if kit.program:
            from psystem.engine.individuals.population import Population

            options = {"watched": extras.watched, "logged": extras.logged}
            self.population = Population(plan, kit.program, self.state, seed, extras.threads, **options)
        self.recorder = Recorder(plan, self.state, steps // plan.steps_per_row + 1, self.population)

    def snapshot(self) -> Arrays:
        """All that the runs need to go on, between two days. The arrays are not copies."""
        plan, state = self._plan, self.state
        arrays = {"step": np.array(state.step), "counts": state.counts, "occupied": state.occupied}
        arrays |= {"charges": state.charges} | under("values", plan.values.state(plan.schedule.censuses))
        rows = state.step // plan.steps_per_row + 1
        arrays |= {f"series/{at}": each[:, :rows] for at, each in enumerate(self.recorder.series.values())}
        return arrays | (under("individuals", self.population.snapshot()) if self.population else {})

    def restore(self, arrays: Arrays) -> None:
        """Takes on the snapshot of the same runs."""
        state, series = self.state, self.recorder.series
        state.step = int(arrays["step"])
        state.counts[:], state.occupied[:], state.charges[:] = arrays["counts"], arrays["occupied"], arrays["charges"]
        self._plan.restore(within(arrays, "values"))
        for at, name in enumerate(series):
            so_far = arrays[f"series/{at}"]
            series[name] = series[name].astype(so_far.dtype)
            series[name][:, : so_far.shape[1]] = so_far
        if self.population:
            self.population.restore(within(arrays, "individuals"))

    def step(self, most: int) -> Ints:
        """Makes up to so many steps, within one day. Returns the firings of counted objects in the last one."""
        plan, state, population = self._plan, self.state, self.population
        day, done = divmod(state.step, plan.steps_per_row)
        if not done:
            plan.advance(day + 1)
            if population:
                population.begin_day()
        end, fired = state.step + min(most, plan.steps_per_row - done), np.zeros((0, 3), np.int64)
        while state.step < end:
            first = state.step + 1
            if len(plan.blocks):
                fired = self._executor.step(state)
            else:
                state.step = end
            if population:
                population.step(first, state.step)
        if state.step % plan.steps_per_row == 0:
            self.recorder.record()
        return fired


def batch_size(plan: Plan, steps: int) -> int:
    """How many runs are best made together."""
    if plan.watches or plan.system.species:
        return 1
    return max(
        1, min(_MAX_BATCH, _BATCH_CELLS // (plan.initial.size + 1), _BATCH_VALUES // values_of_a_run(plan, steps))
    )


def values_of_a_run(plan: Plan, steps: int) -> int:
    observables = (plan.system.definitions[name] for name in plan.system.names_of("observable"))
    cells = sum(math.prod(map(len, plan.values.axes(observable))) for observable in observables)
    return (steps // plan.steps_per_row + 1) * len(plan.environments) * max(1, cells)


class Recorder:
    """Computes the observables, of the start at once, and checks the invariants."""

    def __init__(self, plan: Plan, state: Configuration, rows: int, population: Population | None = None) -> None:
        self._plan, self._state, self.population = plan, state, population
        runs, environments = len(state.runs), len(plan.environments)
        self.series: dict[str, Array] = {
            name: np.zeros((runs, rows, environments, *map(len, plan.values.axes(definition))), np.int64)
            for name, definition in plan.system.definitions.items()
            if definition.kind == "observable"
        }
        for name in plan.values.with_wholes:
            self.series[whole_name(name)] = np.zeros((runs, rows, *self.series[name].shape[3:]), np.int64)
        self.record()

    def record(self) -> None:
        plan, state, summation = self._plan, self._state, self._plan.summation
        row = state.step // plan.steps_per_row
        sums = np.zeros((summation.cells, len(state.position)), np.int64)
        if (cell := add_up(sums, state.counts, state.occupied, summation.cell, summation.place)) >= 0:
            message = f"this sum overflows at {plan.system.time_unit} {row}"
            raise ModelError("overflow", plan.tallies.span(cell), message, faults.LIMIT)
        if self.population:
            self.population.add_firings(sums)
        plan.values.observe(row, sums, self.population.take_censuses() if self.population else None)
        wholes = {whole_name(name): plan.values.whole(name) for name in plan.values.with_wholes}
        for name, series in self.series.items():
            values = wholes[name] if name in wholes else plan.values.value(name)
            if values.dtype.kind == "f" and series.dtype.kind == "i":
                series = self.series[name] = series.astype(np.float64)
            series[:, row] = values.reshape(series[:, row].shape)
        for invariant in plan.system.invariants:
            self._check(invariant, row)

    def _check(self, invariant: Reference, row: int) -> None:
        series = self.series[invariant.name]
        start, now = series[:, 0].sum(axis=1), series[:, row].sum(axis=1)
        broken = start != now if series.dtype.kind == "i" else ~np.isclose(start, now, rtol=1e-9, atol=1e-9)
        if broken.any():
            at = tuple(np.argwhere(broken)[0])
            when = f"{self._plan.system.time_unit} {row} of run {self._state.runs[at[0]]}"
            message = f"`{invariant.name}` went from {start[at]:,} to {now[at]:,} at {when}"
            hint = "a rule makes more or fewer of these objects than it takes, or the observable leaves one out"
            raise ModelError("invariant", invariant.span, message, hint)
