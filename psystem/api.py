"""The Python interface. Each call imports the stage that it needs, so that a plain run waits for no other."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, Unpack
from weakref import WeakKeyDictionary

from psystem.base.errors import Diagnostic, ModelWarning, listing, suggest
from psystem.compile.plan import Plan
from psystem.ir.system import System
from psystem.loading import FilePath, Scenario, Setup, find_model, named, read_system, rows_of, set_up, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

    from psystem.explain.trace import Step
    from psystem.reports.result import Result
    from psystem.results.result import Stored
    from psystem.studies.compare import Comparison
    from psystem.studies.fit import Fit
    from psystem.studies.saved import Saved
    from psystem.studies.sweep_result import Sweep
    from psystem.work.job import Job, Request
    from psystem.work.worker import Worker

Params = Mapping[str, object] | None
Made = TypeVar("Made", bound="Stored")


_KEPT: WeakKeyDictionary[Model, dict[str, Worker]] = WeakKeyDictionary()  # beside each, so that it can be pickled


class Options(TypedDict, total=False):
    """What `run`, `compare`, `sweep` and `fit` all take. docs/python.md describes each."""

    days: int | None
    weeks: int | None
    months: int | None
    years: int | None
    steps: int | None
    cycle: int | None
    seed: int | None
    params: Params
    per_run: FilePath | DataFrame | Mapping[str, Sequence[float]] | None
    selection: str | None
    rounds: int | None
    observe: Sequence[str]
    from_state: FilePath | None
    workers: int
    scheduler: str | None
    checkpoint: FilePath | None
    progress: Callable[[float], None] | None


class Model:
    """A model that has been read and resolved. `load` makes one."""

    def __init__(self, system: System) -> None:
        self._system = system

    def __repr__(self) -> str:
        return f"<psystem.Model {self._system.sources[0].name}>"

    def _repr_html_(self) -> str:
        from psystem.explain.overview import overview_html

        return overview_html(Plan(self._system, forgiving=True))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, tables and paths that `run` can set."""
        return *self._system.names_of("param", "table"), *self._system.paths

    @property
    def observables(self) -> tuple[str, ...]:
        return self._system.names_of("observable")

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._system.scenarios)

    @property
    def metrics(self) -> tuple[str, ...]:
        return tuple(self._system.metrics)

    def run(
        self,
        *,
        runs: int | None = None,
        scenario: Scenario | None = None,
        individuals: bool | int = False,
        events: bool | Sequence[str] = False,
        save_state: FilePath | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Runs the model once or `runs` times, for 100 of its units of time or else for `days`, `years` or the like.

        `params` gives parameters and tables new values, over those of `scenario`, which is a name, a file or a dict. A
        value is a number, a date, an array, a dict, a Series, a DataFrame, a path, or a text as after `--set NAME=`.
        `observe` adds observables, each a formula or `name = formula`.

        `individuals` keeps their attributes: True at the end of each run, a number at
        that interval too. `events` names the rules to log, or attributes that they set; True is all that involve
        another individual. `workers` cores or the Dask `scheduler` share the work, which is saved in the folder
        `checkpoint` as it goes. `progress` is called now and then with the share of it that is done.

        `save_state` is a file for the end of every run. `from_state` goes on from one, with its seed and runs.
        """
        from psystem.work import ensemble
        from psystem.work.job import Job

        request = replace(_request(runs, scenario, (), options), is_saved=save_state is not None)
        job = Job(self._system, request, kept := _KEPT.setdefault(self, {}))
        events = events if isinstance(events, bool) else _list(events)
        ends = ensemble.ends_of(job, save_state)
        result = ensemble.run(job, final=True, individuals=individuals, events=events, ends=ends)
        if ends:
            ends.save(result._record)
        job.keep(kept)
        return _finished(result, job)

    def compare(
        self,
        *scenarios: Scenario,
        scenario: Scenario | None = None,
        runs: int | None = None,
        metrics: Sequence[str] = (),
        **options: Unpack[Options],
    ) -> Comparison:
        """Runs scenarios on the same seeds, 10 times unless told. Each is a name, a file, a dict or a text: `p = 0.1`.

        The first is the baseline, or the model's defaults are if there is just one. All start from `scenario`.
        `metrics` are names or formulas.
        """
        from psystem.studies.compare import Comparer

        study = Comparer(self._system, list(map(named, scenarios)), _request(runs, scenario, metrics, options))
        return _finished(study.run(), study.job)

    def sweep(
        self,
        vary: Mapping[str, object],
        *,
        design: str = "grid",
        points: int | None = None,
        runs: int | None = None,
        scenario: Scenario | None = None,
        metrics: Sequence[str] = (),
        **options: Unpack[Options],
    ) -> Sweep:
        """Gives the metrics over many values. Each parameter has (low, high), (low, high, step) or a list.

        `design` is grid, lhs, box-behnken, morris or sobol.
        """
        from psystem.studies.sweep import Sweeper

        study = Sweeper(self._system, vary, design, points, _request(runs, scenario, metrics, options))
        return _finished(study.run(), study.job)

    def fit(
        self,
        data: FilePath | DataFrame | Series[Any] | Mapping[str, Any],
        vary: Mapping[str, object],
        *,
        match: Mapping[str, str] | None = None,
        until: int | str | datetime.date | None = None,
        total: bool = False,
        budget: int | None = None,
        runs: int | None = None,
        scenario: Scenario | None = None,
        **options: Unpack[Options],
    ) -> Fit:
        """Calibrates parameters, each within (low, high), to a table of observations, trying up to `budget` points.

        `match` gives the column for an observable. Observations after `until` are only scored. `total` sums the
        environments first.
        """
        from psystem.studies.fit import Fitter, Target

        request = _request(runs, scenario, (), options)
        study = Fitter(self._system, Target.of(data, match or {}, until, total), vary, budget, request)
        return _finished(study.run(), study.job)

    def trace(
        self,
        *,
        seed: int,
        days: int | None = None,
        weeks: int | None = None,
        months: int | None = None,
        years: int | None = None,
        steps: int | None = None,
        cycle: int | None = None,
        from_state: FilePath | None = None,
        params: Params = None,
        scenario: Scenario | None = None,
        selection: str | None = None,
        rounds: int | None = None,
        environments: Sequence[str] = (),
        rules: Sequence[str] = (),
        objects: Sequence[str] = (),
        why: Sequence[str] = (),
    ) -> Iterator[Step]:
        """The steps of the first run with this seed. `why` names rules whose silence is to be explained."""
        from psystem.explain.trace import Filter, trace
        from psystem.work.job import Job, Request

        setup = Setup.of(params, scenario, selection, rounds, cycle=cycle)
        request = Request(setup, days, steps, 1, seed, weeks=weeks, months=months, years=years, from_state=from_state)
        job = Job(self._system, request)
        _warn(job.findings)
        wanted = Filter(_list(environments), _list(rules), _list(objects), _list(why))
        wanted = replace(wanted, begin=job.start.first_run) if job.start else wanted
        return trace(job.plan, job.steps, job.order.seed, wanted, job.findings)

    def show(self, *, params: Params = None, scenario: Scenario | None = None) -> str:
        """The parameters with their comments, the tables, scenarios, membranes and flows."""
        from psystem.explain.overview import overview

        return overview(Plan(set_up(self._system, Setup.of(params, scenario)), forgiving=True))

    def latex(self) -> str:
        """The rules, as a whole LaTeX document."""
        from psystem.explain.latex import latex

        return latex(set_up(self._system, Setup()))

    def graph(self, *objects: str) -> Figure:
        """The flow between these objects, or else between those that the invariants count, or else between all."""
        from psystem.explain.picture import picture

        return picture(set_up(self._system, Setup()), objects)


def load(model: FilePath) -> Model:
    """Reads a `.pdp` or `.pli` model from its path, or else the bundled model of that name."""
    return Model(read_system(model))


def read(path: FilePath) -> Saved:
    """A saved Result, Comparison or Sweep, from CSV or Parquet. Any other saved table comes as a DataFrame."""
    from psystem.studies import saved

    return saved.read(Path(path))


def plot(
    results: Sequence[FilePath | Result] | Mapping[str, Result],
    *names: str,
    environment: str | None = None,
    kind: str = "courses",
) -> Figure:
    """Several results side by side, as `Result.plot` draws one. The keys of a mapping are their labels."""
    from psystem.reports.result import Result
    from psystem.studies import saved

    return saved.plot(
        [results] if isinstance(results, str | os.PathLike | Result) else results, names, environment, kind
    )


def animate(source: FilePath | Result, target: FilePath, *, color: str | None = None, at: str | None = None) -> None:
    """Writes a GIF of a result's or a file's individuals, at their positions or where the reference `at` leads."""
    from psystem.studies import saved

    saved.animate(source, Path(target), color, at)


def check(model: FilePath, *, params: Params = None, scenario: Scenario | None = None) -> list[Diagnostic]:
    """All findings about a model, errors first. A fault in the model is a finding, not an exception."""
    from psystem.checks.examine import examine

    return examine(find_model(model), Setup.of(params, scenario)).findings


def new(path: FilePath, *, example: str | None = None) -> Path:
    """Writes a small commented model, or a copy of a bundled `example`, and returns its path. It replaces nothing."""
    from psystem.authoring.template import write_template

    return write_template(Path(path), example)


def fmt(*paths: FilePath, check: bool = False) -> list[Path]:
    """Aligns the rules of these files in place, and returns those that changed. With `check`, nothing is written."""
    from psystem.authoring.formatter import format_files

    return format_files(list(map(Path, paths)), check=check)


def convert(
    origin: FilePath,
    target: FilePath,
    *,
    params: Params = None,
    scenario: Scenario | None = None,
    seed: int = 1,
    force: bool = False,
) -> None:
    """Writes a `.pli` model as `.pdp`, or the reverse, or a folder of PanSim's input files as a town's tables.

    Only `force` replaces what somebody wrote or edited.
    """
    from psystem.tools.dispatch import convert

    _warn(convert(origin, Path(target), Setup.of(params, scenario), seed, force=force))


def build_town(
    census: FilePath, target: FilePath, *, size: int = 0, tourists: bool = False, seed: int = 1, force: bool = False
) -> DataFrame:
    """Builds a town for `szeged.pdp` from a folder of census tables. Returns its counts beside those they ask for."""
    from pandas import DataFrame

    from psystem.tools.town.build import Options, build_town

    options = Options(whole_number("the size", size, 0), bool(tourists), whole_number("the seed", seed, 0))
    return DataFrame(build_town(os.fspath(census), Path(target), options, force=force))


def _request(runs: int | None, scenario: Scenario | None, metrics: Sequence[str], options: Options) -> Request:
    from psystem.work.job import Request

    for name in options.keys() - (known := Options.__optional_keys__):
        raise TypeError(f"there is no option `{name}`; {suggest(name, known, f'some are {listing(sorted(known))}')}")
    given: dict[str, Any] = dict(options)
    params, observe = given.pop("params", None), _list(given.pop("observe", ()))
    own = {name: given.pop(name, None) for name in ("selection", "rounds", "cycle")}
    own["per_run"] = None if (rows := given.pop("per_run", None)) is None else rows_of(rows)
    setup = Setup.of(params, scenario, observe=observe, metrics=_list(metrics), **own)
    return Request(setup, runs=runs, **given)


def _finished(made: Made, job: Job) -> Made:
    failures = (f"this failed, and is left out: {each}" for each in made._failures()[:5])
    _warn([*job.findings, *made._warnings(), *failures], stacklevel=4)
    return made


def _list(names: Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _warn(findings: Iterable[Diagnostic | str], stacklevel: int = 3) -> None:
    for finding in findings:
        warnings.warn(str(finding), ModelWarning, stacklevel=stacklevel)
