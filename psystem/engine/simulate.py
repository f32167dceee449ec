"""The step loop: runs a plan in batches of runs, and records the observables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from psystem.base.arrays import Array
from psystem.base.errors import ModelError
from psystem.compile.plan import Plan
from psystem.engine import faults
from psystem.engine.configuration import Configuration
from psystem.engine.scatter import add_up
from psystem.engine.step import Executor
from psystem.ir.expr import Reference

_BATCH_CELLS = 1_500_000  # larger batches share more of NumPy's overhead, but fall out of the processor's cache
_MAX_BATCH = 1000


@dataclass(frozen=True)
class Batch:
    """Some consecutive runs, and the configuration in which they ended."""

    series: dict[str, Array]  # each observable by run, row, environment and its own axes
    state: Configuration


def simulate(plan: Plan, steps: int, runs: int, seed: int, advance: Callable[[int], None]) -> Iterator[Batch]:
    """`advance` is told of the steps made since its last call, summed over runs."""
    size = 1 if plan.watches else max(1, min(_MAX_BATCH, _BATCH_CELLS // (plan.initial.size + 1)))
    executor = Executor(plan)
    for first in range(1, runs + 1, size):
        batch = range(first, min(first + size, runs + 1))
        state = Configuration(plan, seed, batch)
        recorder = Recorder(plan, state, steps // plan.steps_per_row + 1)
        while state.step < steps:
            plan.advance(state.step // plan.steps_per_row + 1)
            for _ in range(length := min(plan.steps_per_row, steps - state.step)):
                executor.step(state)
            if length == plan.steps_per_row:
                recorder.record()
            advance(length * len(batch))
        yield Batch(recorder.series, state)


class Recorder:
    """Computes the observables, of the start at once, and checks the invariants."""

    def __init__(self, plan: Plan, state: Configuration, rows: int) -> None:
        self._plan, self._state = plan, state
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
        plan.values.observe(row, sums)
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
