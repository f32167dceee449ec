"""The step loop: runs a plan in batches of runs, and records the observables."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from psystem.base.arrays import Array, Ints
from psystem.base.errors import ModelError
from psystem.compile.plan import Plan
from psystem.engine import faults
from psystem.engine.configuration import Configuration
from psystem.engine.scatter import add_up
from psystem.engine.step import Executor
from psystem.ir.expr import Reference

if TYPE_CHECKING:
    from psystem.engine.individuals.population import Population
    from psystem.engine.individuals.program import Program

_BATCH_CELLS = 1_500_000  # larger batches share more of NumPy's overhead, but fall out of the processor's cache
_MAX_BATCH = 1000


@dataclass(frozen=True)
class Extras:
    """What concerns only models with individuals."""

    threads: int = 1
    watched: Collection[str] = ()  # the rules whose firings are counted
    logged: Collection[str] = ()  # and those that leave events


class Runs:
    """Some consecutive runs as they go. A model with individuals has them one at a time."""

    def __init__(
        self, plan: Plan, seed: int, numbers: range, steps: int, extras: Extras, before: Runs | None = None
    ) -> None:
        """`before` lends what it has compiled."""
        self._plan, self.state = plan, Configuration(plan, seed, numbers)
        self._executor: Executor = before._executor if before else Executor(plan)
        self.population: Population | None = None
        if plan.system.species:
            from psystem.engine.individuals.population import Population
            from psystem.engine.individuals.program import Program

            self._program: Program = before._program if before else Program(plan)
            options = {"watched": extras.watched, "logged": extras.logged}
            self.population = Population(plan, self._program, self.state, seed, extras.threads, **options)
        self.recorder = Recorder(plan, self.state, steps // plan.steps_per_row + 1, self.population)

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


def simulate(plan: Plan, steps: int, runs: int, seed: int, extras: Extras) -> Iterator[Runs]:
    """Yields each batch of runs at its start and after each day, the last time when it has made all its steps."""
    is_alone = plan.watches or plan.system.species
    size = 1 if is_alone else max(1, min(_MAX_BATCH, _BATCH_CELLS // (plan.initial.size + 1)))
    batch = None
    for first in range(1, runs + 1, size):
        if batch:
            batch.population = batch.recorder.population = None  # frees its memory for the next
        yield (batch := Runs(plan, seed, range(first, min(first + size, runs + 1)), steps, extras, batch))
        while batch.state.step < steps:
            batch.step(steps - batch.state.step)
            yield batch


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
        for name, series in self.series.items():
            values = plan.values.value(name)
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
