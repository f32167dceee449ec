"""A request to run a system: checked, compiled, and then carried out."""

from __future__ import annotations

import math
import os
import secrets
from collections.abc import Callable
from pathlib import Path

import numpy as np

from psystem.base import files
from psystem.base.arrays import Array
from psystem.base.errors import UsageError
from psystem.compile.plan import Plan
from psystem.engine.simulate import Extras, simulate
from psystem.ir.model import System
from psystem.loading import Setup, set_up, whole_number
from psystem.results.final import Final
from psystem.results.log import Log
from psystem.results.observables import describe
from psystem.results.record import record
from psystem.results.result import Result

DEFAULT_LENGTH = 100
_MAX_VALUES = 500_000_000  # of all observables in all runs: 4 GB


class Job:
    def __init__(
        self,
        system: System,
        setup: Setup,
        days: int | None = None,
        steps: int | None = None,
        runs: int = 1,
        seed: int | None = None,
    ) -> None:
        if days is not None and steps is not None:
            raise UsageError("both days and steps are given\nhint: give one of them")
        if days is not None and system.steps_per_day is None:
            raise UsageError("this model has no days\nhint: give steps, or declare `day = 10 steps` in the model")
        self.runs = whole_number("runs", runs, 1)
        self.seed = secrets.randbits(32) if seed is None else whole_number("the seed", seed, 0)
        rows = DEFAULT_LENGTH if days is None else whole_number("days", days, 0)
        self.plan = Plan(set_up(system, setup))
        self.steps = rows * self.plan.steps_per_row if steps is None else whole_number("steps", steps, 0)
        self._scenario = None if setup.scenario is None else os.fspath(setup.scenario)
        self._observables = describe(self.plan)
        self._shape = self.runs, self.steps // self.plan.steps_per_row + 1, len(self.plan.environments)
        size = math.prod(self._shape) * max(1, sum(len(each.columns) for each in self._observables.values()))
        if size > _MAX_VALUES:
            message = f"the result would hold {size:,} values, and the limit is {_MAX_VALUES:,}"
            raise UsageError(f"{message}\nhint: ask for fewer runs or {system.time_unit}s")

    @property
    def inputs(self) -> list[Path]:
        """The files that the job reads."""
        return [path for path in (*self.plan.inputs, Path(self._scenario or "")) if files.is_file(path)]

    def run(
        self, progress: Callable[[float], None], *, keep_final: bool, workers: int = 1, log: Log | None = None
    ) -> Result:
        """`log` collects individuals and events, as it was asked to."""
        series: dict[str, Array] = {}
        final, log = Final(self.plan), log or Log(self.plan)
        extras = Extras(whole_number("workers", workers, 1), logged=log.rules)
        for batch in simulate(self.plan, self.steps, self.runs, self.seed, extras):
            state = batch.state
            if state.step:
                progress(((state.runs[0] - 1) * self.steps + len(state.runs) * state.step) / (self.steps * self.runs))
            log.add(batch, self.steps, self.runs)
            if state.step < self.steps:
                continue
            for name, values in batch.recorder.series.items():
                whole = series.setdefault(name, np.zeros((self.runs, *values.shape[1:]), values.dtype))
                series[name] = whole.astype(np.result_type(whole, values), copy=False)
                series[name][state.runs[0] - 1 : state.runs[-1]] = values
            if keep_final:
                final.add(state)
        about = record(self.plan, self._scenario, self.seed, self.runs, self.steps)
        return Result(about, self._observables, series, final, log, self.inputs)
