"""A request to run a system: checked, compiled, and then carried out for one case or for many."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import secrets
import shlex
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from psystem.base import files
from psystem.base.errors import Findings, ModelError, Source, UsageError
from psystem.base.machine import cores
from psystem.base.timeline import DATED_UNITS, STEP
from psystem.compile.caveats import caveats, check_dates
from psystem.compile.plan import Plan
from psystem.compile.values import Values
from psystem.engine.simulate import batch_size
from psystem.ir.dependence import Dependence
from psystem.ir.model import ByRun
from psystem.ir.system import System
from psystem.loading import FilePath, Setup, read_at, set_up, whole_number
from psystem.resolve.given import Inline, spell
from psystem.results.packing import Packed
from psystem.results.record import Record, record
from psystem.sheets.paths import locate_all
from psystem.work import migration
from psystem.work.checkpoint import Checkpoint
from psystem.work.length import Length
from psystem.work.pools import Alone, Pool, Processes
from psystem.work.task import DEFAULT_LENGTH, Case, Failures, Order, Portion, Progress, Task, is_hopeless
from psystem.work.worker import Worker

if TYPE_CHECKING:
    from psystem.work.saved_state import SavedState
    from psystem.work.states.origin import SavedRuns

_BUNDLED = "<bundled>"
MAX_RUNS = 10_000_000  # of all cases together
Receive = Callable[[int, range, Packed], None]  # gets the number of a case, some of its runs, and their packed arrays


@dataclass(frozen=True)
class Request:
    """`progress` gets the share of the work that is done. Results that outgrow memory are kept in `scratch`."""

    setup: Setup = field(default_factory=Setup)
    days: int | None = None
    steps: int | None = None
    runs: int | None = None  # if None, those of the state, or else `usual_runs`
    seed: int | None = None
    workers: int = 1
    scheduler: str | None = None
    checkpoint: FilePath | None = None
    progress: Progress | None = None
    scratch: Path | None = None
    is_open_ended: bool = False  # whether something else decides the length, if none is given
    weeks: int | None = None
    months: int | None = None
    years: int | None = None
    from_state: FilePath | None = None
    is_saved: bool = False  # whether the state at the end will be
    usual_runs: int = 1
    skips_failed: bool = False  # whether to go on only from the saved runs that did not fail

    def __post_init__(self) -> None:
        """A length such as 14 years says what a cycle is."""
        if self.setup.cycle is not None and (length := self.length) and length.unit != STEP:
            object.__setattr__(self, "setup", replace(self.setup, cycle_unit=length.unit))

    @property
    def length(self) -> Length | None:
        return Length.among({unit: getattr(self, f"{unit}s") for unit in (*DATED_UNITS, STEP)})


class Job:
    """`plan` is that of the request's own setup, until `prepare` or the work moves it on to another."""

    def __init__(self, model: System, request: Request, kept: dict[str, Worker] | None = None) -> None:
        """`kept` may have the worker of an earlier job on this model, which `keep` leaves there."""
        model = as_begun(model, request)
        length, seed, runs = request.length, request.seed, request.runs
        if whole_number("workers", request.workers, 1) > 1 and request.scheduler:
            raise UsageError("both workers and a scheduler are given\nhint: the cluster has its own workers")
        self.model, self.request = model, request
        self._checkpoint = None if request.checkpoint is None else Checkpoint(Path(request.checkpoint))
        seed = self._checkpoint.seed if seed is None and self._checkpoint else seed
        self.start: SavedState | None = None
        if request.from_state is not None:
            from psystem.work import saved_state

            self.start = saved_state.SavedState(Path(request.from_state), skips_failed=request.skips_failed)
            seed, runs = self.start.seed if seed is None else seed, len(self.start.numbers) if runs is None else runs
        system = set_up(model, request.setup)
        rows = [each.size for each in system.drawn.values() if isinstance(each, ByRun)]
        runs = rows[0] if runs is None and rows else runs
        seed = secrets.randbits(32) if seed is None else whole_number("the seed", seed, 0)
        runs = whole_number("runs", request.usual_runs if runs is None else runs, 1, MAX_RUNS)
        self._sha256 = cache(files.sha256)
        earlier = kept.pop(self._reuse_key, None) if kept and self._reuse_key else None
        self._worker = earlier or Worker(system, self._checkpoint, self.start.origin if self.start else None)
        self._origins: dict[str, str] = {}  # of the case that has each key of the checkpoint
        self._salt: list[str] = []  # keeps the keys apart from those of runs that must be made again
        self.findings, self.inputs = Findings(), [self.start.path] if self.start else []
        self.order = Order(seed, runs, *self._end(length))
        self.steps = self.order.length(self.prepare(request.setup))
        self._pool: Pool = Alone(self._worker)
        self._done = self._total = 0

    @property
    def _reuse_key(self) -> str | None:
        """Of a setup that is nothing but numbers and the model's own names."""
        setup = self.request.setup
        is_plain = all(type(value) in (int, float) for value in setup.params.values()) and not setup.per_run
        is_own = all(name is None or name in self.model.scenarios for name in (setup.scenario, setup.shared))
        return repr(setup) if is_plain and is_own and not (self._checkpoint or self.start) else None

    def keep(self, kept: dict[str, Worker]) -> None:
        """Lowering a small model of individuals takes longer than a run. One that reads files may find them changed."""
        kept.clear()
        system = self.plan.system
        if self._reuse_key and system.species and len(self.plan.inputs) <= len(system.sources) and not system.paths:
            kept[self._reuse_key] = self._worker

    @property
    def first_step(self) -> int:
        """The steps that the runs have made already."""
        return self.start.step if self.start else 0

    def _end(self, length: Length | None) -> tuple[int | None, int | None]:
        """Where the runs end, in rows or else in steps. The length counts from their saved state."""
        system = self._worker.base
        before = (
            self.first_step and self.first_step // self._worker.prepare(self._case(self.request.setup)[0]).steps_per_row
        )
        if length is None:
            return before + DEFAULT_LENGTH if before and not self.request.is_open_ended else None, None
        if length.unit == STEP:
            return None, self.first_step + length.amount
        return before + length.rows(system, before), None

    def prepare(self, setup: Setup) -> Plan:
        """Compiles a case here, which finds its faults before any run is made."""
        self.plan = plan = self._worker.prepare(self._case(setup)[0])
        plan.check()
        self.inputs += [
            path
            for path in (*plan.inputs, Path(setup.scenario or ""), Path(setup.shared or ""), setup.per_run or Path())
            if files.is_file(path)
        ]
        self.findings.add(*plan.findings, *caveats(plan, self.last_day, is_saved=self.request.is_saved))
        if self.start:
            self.findings.add(*self.start.warnings(self.model, setup, plan))
        return plan

    @property
    def last_day(self) -> int | None:
        if self.request.is_open_ended and self.order.days is None and self.order.steps is None:
            return None
        return -(-self.order.length(self.plan) // self.plan.steps_per_row)

    def consider(self, setup: Setup) -> None:
        """Notes the files and the dates of a case, without compiling it."""
        system = set_up(self.model, setup)
        self.findings.add(*check_dates(system, self.last_day))
        if self.start:
            self.findings.add(*self.start.idle(system, setup.params.keys() - self.request.setup.params.keys()))
        with suppress(ModelError):  # its runs will say so
            self.inputs += set(_locate(system).values()).difference(self.inputs)

    def record(self, setup: Setup, *command: str) -> Record:
        """That of `plan`, which must be this setup's. `command` is the command's name, and then its own words."""
        scenario = None if setup.scenario is None else os.fspath(setup.scenario)
        about = record(self.plan, scenario, self.order.seed, self.order.runs, self.order.length(self.plan))
        source = self.model.sources[0]
        is_bundled = source.path and source.path.parent == files.RULES and not files.is_file(Path(about["model"]))
        words = ["psystem", command[0], about["model"] if is_bundled else source.name, *command[1:]]
        unit = about["time_unit"] if self.order.steps is None and about["time_unit"] in DATED_UNITS else STEP
        length = (about["steps"] - self.first_step) // (1 if unit == STEP else self.plan.steps_per_row)
        options: list[tuple[str, object]] = [("from", self.start and self.start.path)]
        options += [(f"{unit}s", length), ("cycle", setup.cycle)]
        options += [("runs", self.order.runs if self.order.runs > 1 or command[0] != "run" or self.start else None)]
        options += [("seed", self.order.seed), ("scenario", setup.shared if command[0] == "compare" else scenario)]
        options += [("set", f"{name}={spell(name, value)}") for name, value in setup.params.items()]
        options += [("per-run", setup.per_run), ("selection", setup.selection), ("rounds", setup.rounds)]
        options += [*(("observe", text) for text in setup.observe), *(("metric", text) for text in setup.metrics)]
        words += [word for name, value in options if value is not None for word in (f"--{name}", str(value))]
        about |= {"from_state": self.start.described(about)} if self.start else {}
        return about | {"command": shlex.join(words)}

    @contextmanager
    def working(self, runs: int, about: Record, **details: object) -> Iterator[None]:
        """Opens the checkpoint and the workers, for about so many runs in all. `details` tell this job from others."""
        request, self._done, self._total = self.request, 0, runs
        if runs > MAX_RUNS:
            raise UsageError(f"this makes {runs:,} runs, and the limit is {MAX_RUNS:,}\nhint: ask for fewer")
        with ExitStack() as stack:
            if self._checkpoint:
                keys = "model_sha256", "tables", "scenario", "parameters", "selection", "rounds", "steps"
                job = {
                    "command": about["command"].split()[1],
                    **{key: about[key] for key in keys},
                    **asdict(self.order),
                }
                job |= {"cycle": request.setup.cycle, "time_unit": about["time_unit"]}
                job |= {"state_sha256": self.start and self.start.sha256}
                job |= {"scenario_sha256": self._of_file(request.setup.scenario)}
                job |= (
                    {"shared": [os.fspath(shared), self._of_file(shared)]} if (shared := request.setup.shared) else {}
                )
                job |= {"observe": request.setup.observe, "metrics": request.setup.metrics} | details
                stack.enter_context(self._checkpoint.open(job, _texts(self.model), migration.earlier_hash(self.plan)))
                if self._checkpoint.version == 1 and (corrected := migration.correction(self.plan)):
                    self._salt = [corrected]
                    logging.getLogger("psystem").info(
                        "These are made again, because psystem 0.2 corrects %s.", corrected
                    )
            if request.scheduler:
                from psystem.work.cluster import Cluster

                self._pool = Cluster(request.scheduler, self._worker.anew(saves=False))
            elif (width := min(request.workers, runs, cores())) > 1:
                self._pool = Processes(self._worker, width, request.scratch)
            with closing(self._pool):
                yield
        self._progress(self._total)

    def perform(self, setups: Sequence[Setup], receive: Receive, order: Order | None = None) -> Failures:
        """Hands over the packed runs of each case, in any order. Of a hopeless case, only the first failure is told."""
        order, failures = order or self.order, Failures()
        for task, outcome in self._pool.perform(self._tasks(setups, order, receive, failures), self._progress):
            keys = {portion.number: portion.case.key for portion in task.portions}
            for number, runs, packed in outcome.parts:
                if self._checkpoint:
                    self._checkpoint.save_part(keys[number], runs, packed)
                receive(number, runs, packed)
            self.findings.add(*outcome.findings)
            for number, failed in outcome.failures.items():
                failures.setdefault(number, {}).update(failed)
            if len(setups) == 1 and is_hopeless(failures.get(0, {}), order.runs):
                self._pool.close()
                break
            self._done += task.size
            self._progress(0)
        return {
            number: dict.fromkeys(range(1, order.runs + 1), failed[1])
            if is_hopeless(failed, order.runs)
            else dict(sorted(failed.items()))
            for number, failed in sorted(failures.items())
        }

    def _tasks(self, setups: Sequence[Setup], order: Order, receive: Receive, failures: Failures) -> Iterator[Task]:
        """The workers get equal numbers of tasks, each of which is one batch.

        Cases whose runs are kept whole share none, because the kind of their numbers could then depend on the others.
        """
        width, total = self._pool.width, len(setups) * order.runs
        size = -(-total // (width * -(-total // (width * batch_size(self.plan, self.steps))) or 1)) or 1
        threads = self.request.workers if isinstance(self._pool, Alone) else 1
        waiting: list[Portion] = []
        count, before = 0, None
        for number, setup in enumerate(setups):
            case, system = self._case(setup, order)
            if system.definitions.keys() != self.plan.system.definitions.keys() and order.series is not None:
                with suppress(ModelError):  # cells that are varied are parameters of their own; a run tells a fault
                    self.plan = self._worker.prepare(case)
            shares = before and order.series is not None and self.plan.original.shape.may_share(before, system)
            for runs, origins in self._served(number, self._left_to_do(number, case, order, size, receive), failures):
                if waiting and (count + len(runs) > size or not shares):
                    yield Task(tuple(waiting), order, threads)
                    waiting, count = [], 0
                if is_hopeless(failures.get(number, {}), order.runs):
                    break
                waiting.append(Portion(number, case, runs, origins))
                count, before, shares = count + len(runs), system, True
        if waiting:
            yield Task(tuple(waiting), order, threads)

    def _served(
        self, number: int, stretches: Iterator[range], failures: Failures
    ) -> Iterator[tuple[range, SavedRuns | None]]:
        """Each with the saved runs that it goes on from. Where those have failed, so have these."""
        for stretch in stretches:
            for runs, origins in self.start.serve(stretch) if self.start else [(stretch, None)]:
                if isinstance(origins, UsageError):
                    failures.setdefault(number, {}).update(dict.fromkeys(runs, origins))
                    self._done += len(runs)
                else:
                    yield runs, origins

    def _left_to_do(self, number: int, case: Case, order: Order, size: int, receive: Receive) -> Iterator[range]:
        """Those that are under way stay together. The runs that the checkpoint has are handed over on the way."""
        checkpoint, first = self._checkpoint, 1
        saved, begun = (checkpoint.finished(case.key), checkpoint.under_way(case.key)) if checkpoint else ({}, {})
        starts = sorted([*saved, *begun, order.runs + 1])
        while first <= order.runs:
            if checkpoint and (runs := saved.get(first)):
                receive(number, runs, checkpoint.part(case.key, runs))
                self._done += len(runs)
            else:
                yield (runs := begun.get(first) or range(first, min(first + size, starts[bisect(starts, first)])))
            first = runs.stop

    def _case(self, setup: Setup, order: Order | None = None) -> tuple[Case, System]:
        base = self._worker.base
        system = base if setup is self.request.setup else set_up(self.model, setup)
        key, origin = self._key(setup), os.fspath(setup.scenario or "")
        if order and (self._checkpoint or self.request.scheduler):
            located = _locate(system)
            more = order.seed, sorted(map(self._sha256, located.values())), *self._salt
            if self._origins.setdefault(key := self._key(setup, *more), origin) != origin:  # the same, in another order
                key = self._key(setup, *more, origin)
            system = replace(system, located=located) if self.request.scheduler else system
        return replace(Case.between(key, base, system), origin=origin), system

    def _key(self, setup: Setup, *more: object) -> str:
        params = {name: spell(name, value) for name, value in setup.params.items()}
        scenario = self._of_file(setup.scenario) or (setup.scenario and os.fspath(setup.scenario))
        return hashlib.sha256(json.dumps([params, scenario, *more], sort_keys=True).encode()).hexdigest()[:16]

    def _of_file(self, scenario: FilePath | None) -> str | None:
        is_file = (
            scenario is not None
            and not isinstance(scenario, Inline)
            and scenario not in self.model.scenarios
            and files.is_file(Path(scenario))
        )
        return self._sha256(Path(scenario or "")) if is_file else None

    def _progress(self, under_way: float) -> None:
        if self.request.progress:
            self.request.progress(min(1, (self._done + under_way) / self._total))


def _locate(system: System) -> dict[tuple[str, ...], Path]:
    values = cache(lambda: Values(system, Dependence(system)))
    return locate_all(system, lambda option: values().option(option))


def _texts(model: System) -> list[tuple[str, str]]:
    """A bundled file is named from the folder of the bundled models, and any other by its own name."""

    def name(path: Path) -> str:
        is_bundled = path.resolve().is_relative_to(files.RULES.resolve())
        return f"{_BUNDLED}/{path.resolve().relative_to(files.RULES.resolve()).as_posix()}" if is_bundled else path.name

    return [(files.legible(name(source.path or Path(source.name))), source.text) for source in model.sources]


def as_begun(model: System, request: Request) -> System:
    """The model with the texts that its bundled files had when the request's checkpoint was begun."""
    now, main = _texts(model), model.sources[0].path
    if request.checkpoint is None or not main:
        return model
    checkpoint, earlier = Checkpoint(Path(request.checkpoint)), {}
    if checkpoint.version < 3:
        earlier = {f"{_BUNDLED}/{name}": text for name, text in migration.earlier_rules().items()}
    elif checkpoint.texts and checkpoint.texts[0][0] == now[0][0]:
        earlier = {name: text for name, text in checkpoint.texts if name.startswith(f"{_BUNDLED}/")}
    if all(earlier.get(name, text) == text for name, text in now):
        return model

    def read(path: Path) -> Source:
        source = files.read(path)
        return replace(source, text=earlier.get(_texts(replace(model, sources=(source,)))[0][0], source.text))

    logging.getLogger("psystem").info("A bundled model has changed since. This goes on with the checkpoint's own text.")
    return read_at(main, read)
