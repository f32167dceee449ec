"""The unit of work, which is some runs of one case of a model, and the bench on which a process does it."""

from __future__ import annotations

import gc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from psystem.base.arrays import Arrays, under, within
from psystem.base.errors import Diagnostic, ModelError, UsageError
from psystem.compile.plan import Plan
from psystem.engine.simulate import Extras, Kit, Runs, batch_size, values_of_a_run
from psystem.ir.expr import whole_name
from psystem.ir.model import Definition, System
from psystem.results.final import keep_final
from psystem.results.log import Log
from psystem.results.metrics import measure
from psystem.results.observables import describe
from psystem.results.spool import pack
from psystem.work.checkpoint import Checkpoint

DEFAULT_LENGTH = 100
HOPELESS = 5  # if so many first runs all fail, the fault is taken to be in every run
_GARBAGE = 100_000  # counts and blocks of dropped plans
MAX_STEPS = 10**12
MAX_VALUES = 250_000_000  # of all observables in one run: 2 GB

Failure = ModelError | ChildProcessError
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Case:
    """How a system differs from the one that all workers have.

    `key` names its files in a checkpoint, and `origin` says from where its scenario looks for tables.
    """

    key: str
    changed: Mapping[str, Any] = field(default_factory=dict)
    definitions: Mapping[str, Definition] = field(default_factory=dict)
    origin: str = ""

    @classmethod
    def between(cls, key: str, base: System, system: System) -> Case:
        names = (each.name for each in fields(system))
        changed = {name: getattr(system, name) for name in names if getattr(system, name) is not getattr(base, name)}
        if list(system.definitions) != list(base.definitions):
            return cls(key, changed)
        changed.pop("definitions", None)
        return cls(key, changed, {n: each for n, each in system.definitions.items() if each is not base.definitions[n]})

    def system(self, base: System) -> System:
        return replace(base, **{"definitions": {**base.definitions, **self.definitions}, **self.changed})


@dataclass(frozen=True)
class Order:
    """What is asked of each case. `series` are the observables to keep, or None for all."""

    seed: int
    runs: int
    days: int | None
    steps: int | None
    series: tuple[str, ...] | None = None
    final: bool = False
    individuals: bool | int = False
    events: bool | Sequence[str] = False

    def length(self, plan: Plan) -> int:
        """In steps."""
        steps = (DEFAULT_LENGTH if self.days is None else self.days) * plan.steps_per_row
        steps = steps if self.steps is None else self.steps
        if steps > MAX_STEPS:
            hint = "ask for fewer, or make a day shorter"
            raise UsageError(f"a run would make {steps:,} steps, and the limit is {MAX_STEPS:,}\nhint: {hint}")
        if (size := values_of_a_run(plan, steps)) > MAX_VALUES:
            message = f"a run would record {size:,} values, and the limit is {MAX_VALUES:,}"
            raise UsageError(f"{message}\nhint: ask for fewer {plan.system.time_unit}s")
        return steps


@dataclass(frozen=True)
class Task:
    number: int  # of the case
    case: Case
    runs: range
    order: Order
    threads: int = 1


@dataclass
class Outcome:
    parts: list[tuple[range, bytes]] = field(default_factory=list)
    failures: dict[int, Failure] = field(default_factory=dict)  # by run
    findings: Sequence[Diagnostic] = ()

    @classmethod
    def of_a_crash(cls, task: Task) -> Outcome:
        return cls([], dict.fromkeys(task.runs, ChildProcessError("its process died, perhaps for lack of memory")))


def is_hopeless(failures: Mapping[int, Failure], runs: int) -> bool:
    return all(run in failures for run in range(1, min(runs, HOPELESS) + 1))


class Bench:
    """Keeps its plan from one task to the next, and compiles anew only if the next case has another shape."""

    def __init__(self, base: System, checkpoint: Checkpoint | None = None) -> None:
        self.base, self.checkpoint = base, checkpoint
        self._key: tuple[str, str] | None = None
        self._plan: Plan | None = None
        self._kit: Kit | None = None
        self._dropped = 0

    def prepare(self, case: Case) -> Plan:
        if self._plan is None or (case.key, case.origin) != self._key:
            system, plan, self._plan, self._kit = case.system(self.base), self._plan, None, None
            if plan and not plan.retune(system):
                self._dropped, plan = self._dropped + plan.initial.size + len(plan.blocks), None
                if self._dropped > _GARBAGE:  # a plan has cycles, and the collector does not see how large arrays are
                    gc.collect()
                    self._dropped = 0
            self._plan, self._key = plan or Plan(system), (case.key, case.origin)
        return self._plan

    def perform(self, task: Task, progress: Progress) -> Outcome:
        """`progress` gets the number of runs that are done, with the fraction of those under way."""
        try:
            plan = self.prepare(task.case)
        except ModelError as error:
            return Outcome([], dict.fromkeys(task.runs, error))
        outcome, size = Outcome(findings=plan.findings), batch_size(plan, task.order.length(plan))
        waiting = [task.runs[first : first + size] for first in range(0, len(task.runs), size)][::-1]
        while waiting and not is_hopeless(outcome.failures, task.order.runs):
            runs = waiting.pop()
            try:
                outcome.parts.append((runs, pack(self._batch(plan, task, runs, progress))))
            except ModelError as error:  # halving finds the runs at fault, and spares the others
                if len(runs) == 1:
                    outcome.failures[runs[0]] = error.with_traceback(None)
                else:
                    waiting += [runs[len(runs) // 2 :], runs[: len(runs) // 2]]
        return outcome

    def _batch(self, plan: Plan, task: Task, runs: range, progress: Progress) -> Arrays:
        order, checkpoint, key = task.order, self.checkpoint, task.case.key
        log, steps, self._kit = Log(plan, order.individuals, order.events), order.length(plan), self._kit or Kit(plan)
        batch = Runs(plan, order.seed, runs, steps, Extras(task.threads, logged=log.rules), self._kit)
        if checkpoint and (saved := checkpoint.snapshot(key, runs)):
            batch.restore(within(saved, "state"))
            kept = within(saved, "kept")
        else:
            kept = log.look(batch, steps)
        while batch.state.step < steps:
            batch.step(steps - batch.state.step)
            kept |= log.look(batch, steps)
            if checkpoint and batch.state.step < steps and checkpoint.is_due():
                checkpoint.save_snapshot(key, runs, under("state", batch.snapshot()) | under("kept", kept))
            progress(runs[0] - task.runs[0] + len(runs) * batch.state.step / steps)
        series, last = batch.recorder.series, steps // plan.steps_per_row
        kept |= {"runs": np.array(runs, np.int64), "metrics": measure(plan, describe(plan), series, len(runs), last)}
        wanted = series if order.series is None else {*order.series, *map(whole_name, order.series)}
        kept |= under("series", {name: values for name, values in series.items() if name in wanted})
        return kept | (keep_final(plan, batch.state) if order.final else {})
