"""A request to run a system: checked, compiled, and then carried out."""

from __future__ import annotations

import math
import numbers
import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from psystem.base import files
from psystem.base.arrays import Array
from psystem.base.errors import UsageError, listing, suggest
from psystem.compile.plan import Plan
from psystem.engine.simulate import simulate
from psystem.ir.dependence import Dependence
from psystem.ir.model import System
from psystem.resolve.constancy import check_constancy
from psystem.resolve.settings import configure
from psystem.results.final import Final
from psystem.results.observables import describe
from psystem.results.record import record
from psystem.results.result import Result

DEFAULT_LENGTH = 100
SELECTIONS = ("proportional",)
_MAX_VALUES = 500_000_000  # of all observables in all runs: 4 GB


class Job:
    def __init__(
        self,
        system: System,
        days: int | None = None,
        steps: int | None = None,
        runs: int = 1,
        seed: int | None = None,
        params: Mapping[str, object] | None = None,
        scenario: str | os.PathLike[str] | None = None,
        selection: str | None = None,
    ) -> None:
        if days is not None and steps is not None:
            raise UsageError("both days and steps are given\nhint: give one of them")
        if days is not None and system.steps_per_day is None:
            raise UsageError("this model has no days\nhint: give steps, or declare `day = 10 steps` in the model")
        if selection not in (None, *SELECTIONS):
            hint = suggest(str(selection), SELECTIONS, f"the selections are {listing(SELECTIONS)}")
            raise UsageError(f"there is no selection `{selection}`\nhint: {hint}")
        self.selection = selection or SELECTIONS[0]
        self.runs = _whole("runs", runs, 1)
        self.seed = secrets.randbits(32) if seed is None else _whole("the seed", seed, 0)
        rows = DEFAULT_LENGTH if days is None else _whole("days", days, 0)

        system = configure(system, scenario, params or {})
        dependence = Dependence(system)
        check_constancy(system, dependence)
        self.plan = Plan(system, dependence)
        self.steps = rows * self.plan.steps_per_row if steps is None else _whole("steps", steps, 0)
        self._scenario = None if scenario is None else os.fspath(scenario)
        self._observables = describe(self.plan)
        self._shape = self.runs, self.steps // self.plan.steps_per_row + 1, len(self.plan.environments)
        size = math.prod(self._shape) * max(1, sum(len(each.columns) for each in self._observables.values()))
        if size > _MAX_VALUES:
            message = f"the result would hold {size:,} values, and the limit is {_MAX_VALUES:,}"
            raise UsageError(f"{message}\nhint: ask for fewer runs or {system.time_unit}s")

    @property
    def inputs(self) -> list[Path]:
        """The files that the job reads."""
        paths = [source.path for source in (*self.plan.system.sources, *self.plan.values.files)]
        return [path for path in (*paths, Path(self._scenario or "")) if path and files.is_file(path)]

    def run(self, progress: Callable[[float], None], *, keep_final: bool) -> Result:
        done = 0

        def advance(steps: int) -> None:
            nonlocal done
            done += steps
            progress(done / (self.steps * self.runs))

        series: dict[str, Array] = {}
        final = Final(self.plan)
        for batch in simulate(self.plan, self.steps, self.runs, self.seed, advance):
            for name, values in batch.series.items():
                whole = series.setdefault(name, np.zeros((self.runs, *values.shape[1:]), values.dtype))
                series[name] = whole.astype(np.result_type(whole, values), copy=False)
                series[name][batch.state.runs[0] - 1 : batch.state.runs[-1]] = values
            if keep_final:
                final.add(batch.state)
        about = record(self.plan, self._scenario, self.selection, self.seed, self.runs, self.steps)
        return Result(about, self._observables, series, final, self.inputs)


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise UsageError(f"{name} cannot be {value!r}\nhint: give a whole number of at least {least}")
    return int(value)
