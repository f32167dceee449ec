"""Carries out tasks in one process."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from psystem.base.arrays import Arrays, under, within
from psystem.base.errors import ModelError
from psystem.compile.plan import Plan
from psystem.engine.recorder import courses
from psystem.engine.simulate import Batch, CompiledModel, Extras, batch_size, constants_changed
from psystem.engine.state import State
from psystem.ir.dependence import names_in
from psystem.ir.expr import whole_name
from psystem.ir.system import System
from psystem.results.draws import keep_draws
from psystem.results.final import keep_final
from psystem.results.log import Log
from psystem.results.metrics import measure
from psystem.results.packing import Part, pack
from psystem.work import migration
from psystem.work.checkpoint import Checkpoint
from psystem.work.faults import failing_runs
from psystem.work.task import END, Case, Outcome, Portion, Progress, Task, is_hopeless

if TYPE_CHECKING:
    from psystem.work.states.origin import Origin
    from psystem.work.states.past import Past

_GARBAGE = 100_000  # counts and blocks of dropped plans


class _Member(NamedTuple):
    """Of a batch."""

    portion: Portion
    plan: Plan
    saved: Part | None = None  # its snapshot, if it is under way

    def with_runs(self, runs: range) -> _Member:
        return _Member(replace(self.portion, runs=runs), self.plan)


class Worker:
    """Keeps its plan from one task to the next, and compiles anew only if the next case has another shape."""

    def __init__(self, base: System, checkpoint: Checkpoint | None = None, origin: Origin | None = None) -> None:
        """With an `origin`, all runs go on from a saved state."""
        self.base, self.checkpoint, self._origin = base, checkpoint, origin
        self._past: tuple[Plan, Past] | None = None
        self._key: tuple[str, str] | None = None
        self._plan: Plan | None = None
        self._model: CompiledModel | None = None
        self._dropped = 0

    def anew(self, *, saves: bool = True) -> Worker:
        """Without a plan, so that it can be pickled."""
        return Worker(self.base, self.checkpoint if saves else None, self._origin)

    def prepare(self, case: Case) -> Plan:
        if self._plan is None or (case.key, case.origin) != self._key:
            system = case.system(self.base)
            if not (plan := self._plan and self._plan.variant(system)):
                self._drop()
                plan = Plan(system, held=self._origin.held if self._origin else None)
            self._plan, self._key = plan, (case.key, case.origin)
        return self._plan

    def _past_of(self, plan: Plan) -> Past | None:
        if self._origin and not (self._past and self._past[0] is plan.original):
            self._past = plan.original, self._origin.past(plan)
        return self._past[1] if self._past else None

    def _drop(self) -> None:
        self._dropped += self._plan.initial.size + len(self._plan.blocks) if self._plan else 0
        self._plan = self._model = self._past = None
        if self._dropped > _GARBAGE:  # a plan has cycles, and the collector does not see how large arrays are
            gc.collect()
            self._dropped = 0

    def perform(self, task: Task, progress: Progress) -> Outcome:
        """`progress` gets the number of runs that are done, with the fraction of those under way."""
        outcome, done = Outcome(), 0
        waiting = list(self._batches(task, outcome))[::-1]
        while waiting:
            members = [
                m for m in waiting.pop() if not is_hopeless(outcome.failures.get(m.portion.number, {}), task.order.runs)
            ]
            try:
                for share in self._run(members, task, outcome) if members else ():
                    progress(done + share)
                done += sum(len(each.portion.runs) for each in members)
            except ModelError as error:
                waiting += self._without_failures(members, task, outcome) or self._halves(members, error, outcome)
        return outcome

    def _batches(self, task: Task, outcome: Outcome) -> Iterator[list[_Member]]:
        """Whole numbers and fractions are kept apart, and so are runs that have come unequally far."""
        alike: dict[object, list[_Member]] = {}
        leader: Plan | None = None  # the first of the latest plans that may share a batch
        for portion in task.portions:
            try:
                plan = self.prepare(portion.case)
            except ModelError as error:
                outcome.fail(portion, error)
                continue
            outcome.findings.add(*plan.findings)
            saved = self._snapshot(portion, plan)
            known = plan.original.values
            kinds = [n for n in sorted(constants_changed(plan)) if plan.values.value(n).dtype != known.value(n).dtype]
            leader = leader if leader and (leader is plan or _is_alike(leader, plan)) else plan
            key = leader, saved and int(saved["state/step"]), *kinds
            alike.setdefault(key, []).append(_Member(portion, plan, saved))
        for members in alike.values():
            size, batch, count = self._batch_size(members, task), list[_Member](), 0
            for member in (piece for each in members for piece in _cut(each, size)):
                if batch and count + len(member.portion.runs) > size:
                    yield batch
                    batch, count = [], 0
                batch.append(member)
                count += len(member.portion.runs)
            yield batch

    def _batch_size(self, members: Sequence[_Member], task: Task) -> int:
        order, steps = task.order, task.order.length(members[0].plan)
        is_looked_at = order.individuals is not False or order.events or order.ends or self.checkpoint or self._origin
        if members[0].plan.system.species and is_looked_at:
            return 1
        try:
            return self._compiled([each.plan for each in members]).batch_size(steps) if task.size > 1 else 1
        except ModelError:  # which its runs will meet again
            return batch_size(members[0].plan, steps)

    def _snapshot(self, portion: Portion, plan: Plan) -> Part | None:
        saved = self.checkpoint.snapshot(portion.case.key, portion.runs) if self.checkpoint else None
        return migration.named(saved, plan, len(portion.runs)) if saved and migration.is_by_offsets(saved) else saved

    def _without_failures(self, members: Sequence[_Member], task: Task, outcome: Outcome) -> list[list[_Member]]:
        """The one batch that is left to do, or none if no day has a fault."""
        order, owners = task.order, [(each.portion, run) for each in members for run in each.portion.runs]
        if len(owners) == 1 or members[0].plan.system.species:  # whose state cannot be copied from day to day
            return []
        try:
            model = self._compiled([each.plan for each in members])
            starts = [model.start(order.seed, each.portion.runs, each.plan) for each in members]
            batch = self._going_on(model, members, starts, order.length(model.plan), series=())
            state = batch.state if batch else State.join(starts)
        except ModelError:
            return []
        plans, wanted = {each.portion.number: each.plan for each in members}, np.ones(len(owners), np.bool_)
        cases = np.array([portion.number for portion, _ in owners])
        for position, error in failing_runs(model, state, order.length(model.plan), wanted):
            portion, run = owners[position]
            outcome.fail(replace(portion, runs=range(run, run + 1)), _fault_of_all(plans[portion.number]) or error)
            wanted[position] = False
            if is_hopeless(outcome.failures[portion.number], order.runs):
                wanted[cases == portion.number] = False
        return [] if wanted.all() else [list(_those_wanted(members, iter(wanted.tolist())))]

    @staticmethod
    def _halves(members: Sequence[_Member], error: ModelError, outcome: Outcome) -> list[list[_Member]]:
        """For a fault before the first day or after the last. The later one comes first, and none once it is found."""
        if len(members) > 1:
            return [list(members[len(members) // 2 :]), list(members[: len(members) // 2])]
        (member,), runs = members, members[0].portion.runs
        if (fault := _fault_of_all(member.plan)) or len(runs) == 1:
            outcome.fail(member.portion, fault or error)
            return []
        return [[member.with_runs(runs[len(runs) // 2 :])], [member.with_runs(runs[: len(runs) // 2])]]

    def _compiled(self, plans: Sequence[Plan]) -> CompiledModel:
        """The code for individuals has the constants of one variant."""
        plan, model = plans[0], self._model
        varied = frozenset[str]().union(*map(constants_changed, plans))
        fits = model and model.plan.original is plan.original and varied == model.changed
        if not (model and fits and (model.plan is plan or _is_alike(model.plan, plan))):
            self._model = model = None
            if varied and plan.original.shape.costly:  # the last one's large weights are in cycles
                gc.collect()
            self._model = model = CompiledModel(plan, varied)
        return model

    def _going_on(
        self, model: CompiledModel, members: Sequence[_Member], starts: Sequence[State], steps: int, **options: Any
    ) -> Batch | None:
        """None if the runs begin at time 0."""
        if not (self._origin and (past := self._past_of(model.plan))):
            return None
        saved = [each.portion.origins for each in members if each.portion.origins]
        return self._origin.batch(model, past, list(zip(starts, saved, strict=True)), steps, **options)

    def _run(self, members: Sequence[_Member], task: Task, outcome: Outcome) -> Iterator[float]:
        """Gives the number of runs that are made so far, after each day."""
        order, checkpoint, model = task.order, self.checkpoint, self._compiled([each.plan for each in members])
        plan, ends = model.plan, list(accumulate((len(each.portion.runs) for each in members), initial=0))
        log, steps = Log(plan, order.individuals, order.events), order.length(plan)
        measured = names_in(tuple(plan.system.metrics.values()))
        series = None if order.series is None else {*order.series, *measured}
        extras = Extras(order.seed, task.threads, logged=log.rules, is_restored=bool(self._origin))
        options: dict[str, Any] = {"series": series, "extras": extras}
        starts = [model.start(order.seed, each.portion.runs, each.plan) for each in members]
        if saved := [each.saved for each in members if each.saved]:
            batch = Batch.resumed(model, starts, [within(each, "state") for each in saved], steps, **options)
            kept = within(saved[0], "kept")
        else:
            going_on = self._going_on(model, members, starts, steps, **options)
            batch = going_on or Batch(model, State.join(starts), steps, **options)
            origins, run = members[0].portion.origins, members[0].portion.runs[0]
            kept = origins.kept(plan, run, order.individuals) if origins else {}
            kept |= log.look(batch, steps)
        begun = self._origin.header["step"] if self._origin else 0
        while batch.state.step < steps:
            batch.step(steps - batch.state.step)
            kept |= log.look(batch, steps)
            if checkpoint and batch.state.step < steps and checkpoint.is_due():
                with checkpoint.saving():
                    for (portion, *_), first, end in zip(members, ends, ends[1:], strict=False):
                        arrays = under("state", _snapshot(batch, range(first, end), extras.is_restored)) | under(
                            "kept", kept
                        )
                        checkpoint.save_snapshot(portion.case.key, portion.runs, arrays)
            yield ends[-1] * (batch.state.step - begun) / (steps - begun)
        by_run = self._results(batch, task)
        for (portion, *_), first, end in zip(members, ends, ends[1:], strict=False):
            own = {name: values[first:end] for name, values in by_run.items()}
            own |= keep_final(plan, batch.state.counts[..., first:end]) if order.final else {}
            own |= under(END, _snapshot(batch, range(first, end), with_lists=True)) if order.ends else {}
            outcome.parts.append((portion.number, portion.runs, pack(kept | own)))
        outcome.findings.add(*plan.original.findings, *batch.findings)  # a file of individuals is read by the run

    @staticmethod
    def _results(batch: Batch, task: Task) -> Arrays:
        series, names = courses(batch.model.plan, batch.state), task.order.series
        by_run = {"runs": batch.state.runs, **measure(batch, series)}
        by_run |= keep_draws(batch.model.plan, batch.state) if names is None else {}
        wanted = (
            series.keys() - batch.model.plan.system.drawn.keys() if names is None else {*names, *map(whole_name, names)}
        )
        return by_run | under("series", {name: values for name, values in series.items() if name in wanted})


def _snapshot(batch: Batch, runs: range, with_lists: bool) -> Arrays:
    """Individuals that do not come from their files again need their lists too."""
    lists = batch.population.lists() if batch.population and with_lists else {}
    return batch.snapshot(runs) | under("individuals", lists)


def _fault_of_all(plan: Plan) -> ModelError | None:
    try:
        plan.check()
    except ModelError as error:
        return error
    return None


def _those_wanted(members: Sequence[_Member], wanted: Iterator[bool]) -> Iterator[_Member]:
    """`wanted` goes through the runs of all."""
    for member in members:
        for stays, (first, *rest) in groupby(member.portion.runs, lambda _: next(wanted)):
            if stays:
                yield member.with_runs(range(first, first + 1 + len(rest)))


def _cut(member: _Member, size: int) -> list[_Member]:
    runs = member.portion.runs
    if member.saved or len(runs) <= size:
        return [member]
    return [member.with_runs(runs[first : first + size]) for first in range(0, len(runs), size)]


def _is_alike(one: Plan, other: Plan) -> bool:
    return not one.system.species and one.original.shape.may_share(one.system, other.system)
