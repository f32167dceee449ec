"""A request to run a system: checked, compiled, and then carried out for one case or for many."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import secrets
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path

from psystem.base import files
from psystem.base.errors import Findings, ModelError, UsageError
from psystem.base.machine import cores
from psystem.compile.caveats import caveats, check_dates
from psystem.compile.paths import locate_all
from psystem.compile.plan import Plan
from psystem.compile.values import Values
from psystem.engine.simulate import batch_size
from psystem.ir.dependence import Dependence
from psystem.ir.model import System
from psystem.loading import FilePath, Setup, set_up, whole_number
from psystem.resolve.given import Inline, spell
from psystem.results.record import Record, record
from psystem.work import migration
from psystem.work.checkpoint import Checkpoint
from psystem.work.pools import Alone, Pool, Processes
from psystem.work.task import Bench, Case, Failure, Order, Progress, Task, is_hopeless

MAX_RUNS = 10_000_000  # of all cases together
Failures = dict[int, dict[int, Failure]]  # by case and run


@dataclass(frozen=True)
class Request:
    """`progress` gets the share of the work that is done. Results that outgrow memory are kept in `scratch`."""

    setup: Setup = field(default_factory=Setup)
    days: int | None = None
    steps: int | None = None
    runs: int = 1
    seed: int | None = None
    workers: int = 1
    scheduler: str | None = None
    checkpoint: FilePath | None = None
    progress: Progress | None = None
    scratch: Path | None = None
    is_open_ended: bool = False  # whether something else decides the length, if neither days nor steps do


class Job:
    """`plan` is that of the request's own setup, until `prepare` or the work moves it on to another."""

    def __init__(self, model: System, request: Request) -> None:
        days, steps, seed = request.days, request.steps, request.seed
        if days is not None and steps is not None:
            raise UsageError("both days and steps are given\nhint: give one of them")
        if days is not None and model.steps_per_day is None:
            raise UsageError("this model has no days\nhint: give steps, or declare `day = 10 steps` in the model")
        if whole_number("workers", request.workers, 1) > 1 and request.scheduler:
            raise UsageError("both workers and a scheduler are given\nhint: the cluster has its own workers")
        self.model, self.request = model, request
        self._checkpoint = None if request.checkpoint is None else Checkpoint(Path(request.checkpoint))
        seed = self._checkpoint.seed if seed is None and self._checkpoint else seed
        self.order = Order(
            secrets.randbits(32) if seed is None else whole_number("the seed", seed, 0),
            whole_number("runs", request.runs, 1, MAX_RUNS),
            None if days is None else whole_number("days", days, 0),
            None if steps is None else whole_number("steps", steps, 0),
        )
        self._sha256 = cache(files.sha256)
        self._bench = Bench(set_up(model, request.setup), self._checkpoint)
        self._origins: dict[str, str] = {}  # of the case that has each key of the checkpoint
        self._salt: list[str] = []  # keeps the keys apart from those of runs that must be made again
        self.findings, self.inputs = Findings(), list[Path]()
        self.steps = self.order.length(self.prepare(request.setup))
        self._pool: Pool = Alone(self._bench)
        self._done = self._total = 0

    def prepare(self, setup: Setup) -> Plan:
        """Compiles a case here, which finds its faults before any run is made."""
        self.plan = plan = self._bench.prepare(self._case(setup))
        self.inputs += [path for path in (*plan.inputs, Path(setup.scenario or "")) if files.is_file(path)]
        self.findings.add(*plan.findings, *caveats(plan.values, self.last_day))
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
        with suppress(ModelError):  # its runs will say so
            self.inputs += set(_locate(system).values()).difference(self.inputs)

    def record(self, setup: Setup, *command: str) -> Record:
        """That of `plan`, which must be this setup's. `command` is the command's name, and then its own words."""
        scenario = None if setup.scenario is None else os.fspath(setup.scenario)
        about = record(self.plan, scenario, self.order.seed, self.order.runs, self.order.length(self.plan))
        source = self.model.sources[0]
        is_bundled = source.path and source.path.parent == files.RULES and not files.is_file(Path(about["model"]))
        words = ["psystem", command[0], about["model"] if is_bundled else source.name, *command[1:]]
        by_days = self.order.steps is None and self.model.steps_per_day
        options = [("days", about["last_time"]) if by_days else ("steps", about["steps"])]
        options += [("runs", self.order.runs if self.order.runs > 1 or command[0] != "run" else None)]
        options += [("seed", self.order.seed), ("scenario", None if command[0] == "compare" else scenario)]
        options += [("set", f"{name}={spell(name, value)}") for name, value in setup.params.items()]
        options += [("selection", setup.selection), ("rounds", setup.rounds)]
        options += [*(("observe", text) for text in setup.observe), *(("metric", text) for text in setup.metrics)]
        words += [word for name, value in options if value is not None for word in (f"--{name}", str(value))]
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
                job |= {"scenario_sha256": self._of_file(request.setup.scenario)}
                job |= {"observe": request.setup.observe, "metrics": request.setup.metrics} | details
                stack.enter_context(self._checkpoint.open(job, migration.earlier_hash(self.plan)))
                if self._checkpoint.version == 1 and (corrected := migration.correction(self.plan)):
                    self._salt = [corrected]
                    logging.getLogger("psystem").info(
                        "These are made again, because psystem 0.2 corrects %s.", corrected
                    )
            if request.scheduler:
                from psystem.work.cluster import Cluster

                self._pool = Cluster(request.scheduler, self._bench.base)
            elif (width := min(request.workers, runs, cores())) > 1:
                self._pool = Processes(self._bench, width)
            with closing(self._pool):
                yield
        self._progress(self._total)

    def perform(
        self, setups: Sequence[Setup], receive: Callable[[int, range, bytes], None], order: Order | None = None
    ) -> Failures:
        """Hands over the packed runs of each case, in any order. Of a hopeless case, only the first failure is told."""
        order, failures = order or self.order, Failures()
        for task, outcome in self._pool.perform(self._tasks(setups, order, receive, failures), self._progress):
            for runs, packed in outcome.parts:
                if self._checkpoint:
                    self._checkpoint.save_part(task.case.key, runs, packed)
                receive(task.number, runs, packed)
            self.findings.add(*outcome.findings)
            if outcome.failures:
                failures.setdefault(task.number, {}).update(outcome.failures)
                if len(setups) == 1 and is_hopeless(failures[0], order.runs):
                    self._pool.close()
                    break
            self._done += len(task.runs)
            self._progress(0)
        return {
            number: dict.fromkeys(range(1, order.runs + 1), failed[1])
            if is_hopeless(failed, order.runs)
            else dict(sorted(failed.items()))
            for number, failed in sorted(failures.items())
        }

    def _tasks(
        self, setups: Iterable[Setup], order: Order, receive: Callable[[int, range, bytes], None], failures: Failures
    ) -> Iterator[Task]:
        """The runs that the checkpoint has are handed over on the way."""
        most, width = batch_size(self.plan, self.steps), self._pool.width
        threads = self.request.workers if isinstance(self._pool, Alone) else 1
        for number, setup in enumerate(setups):
            case, first = self._case(setup, order), 1
            saved = self._checkpoint.finished(case.key) if self._checkpoint else {}
            size = min(most, -(-order.runs // width)) if self._total < 4 * width * order.runs else most
            while first <= order.runs and not is_hopeless(failures.get(number, {}), order.runs):
                if self._checkpoint and (runs := saved.get(first)):
                    receive(number, runs, self._checkpoint.part(case.key, runs))
                    self._done += len(runs)
                else:
                    end = min(first + size, order.runs + 1)
                    runs = range(first, next((run for run in range(first, end) if run in saved), end))
                    yield Task(number, case, runs, order, threads)
                first = runs.stop

    def _case(self, setup: Setup, order: Order | None = None) -> Case:
        base = self._bench.base
        system = base if setup is self.request.setup else set_up(self.model, setup)
        key, origin = self._key(setup), os.fspath(setup.scenario or "")
        if order and (self._checkpoint or self.request.scheduler):
            located = _locate(system)
            more = order.seed, sorted(map(self._sha256, located.values())), *self._salt
            if self._origins.setdefault(key := self._key(setup, *more), origin) != origin:  # the same, in another order
                key = self._key(setup, *more, origin)
            system = replace(system, located=located) if self.request.scheduler else system
        return replace(Case.between(key, base, system), origin=origin)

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
    return locate_all(system, lambda: Values(system, Dependence(system)))
