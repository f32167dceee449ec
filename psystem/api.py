"""The Python interface: load a model, then run it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from psystem.base import files
from psystem.base.errors import UsageError, listing, suggest
from psystem.ir.model import System
from psystem.resolve.declarations import resolve
from psystem.results.job import Job
from psystem.results.result import Result


class Model:
    """A model that has been read and resolved. `load` makes one."""

    def __init__(self, system: System) -> None:
        self._system = system

    def __repr__(self) -> str:
        return f"<psystem.Model {self._system.sources[0].name}>"

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters and tables that `run` can set."""
        return self._system.names_of("param", "table")

    @property
    def observables(self) -> tuple[str, ...]:
        return self._system.names_of("observable")

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._system.scenarios)

    def run(
        self,
        *,
        days: int | None = None,
        steps: int | None = None,
        runs: int = 1,
        seed: int | None = None,
        params: Mapping[str, object] | None = None,
        scenario: str | os.PathLike[str] | None = None,
        selection: str | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> Result:
        """Runs the model `runs` times, for 100 days, or steps if it has no days, unless told otherwise.

        `params` gives parameters and tables new values, over those of `scenario`, which is a name or a file. A value
        is a number, a date, an array, a path, or a text as after `--set NAME=`. `progress` is called now and then
        with the share of the work that is done.
        """
        job = Job(self._system, days, steps, runs, seed, params, scenario, selection)
        return job.run(progress or (lambda _: None), keep_final=True)


def load(model: str | os.PathLike[str]) -> Model:
    """Reads a model from its path, or else the bundled model of that name."""
    return Model(read_system(model))


def read_system(model: str | os.PathLike[str]) -> System:
    path = Path(model)
    if files.is_file(path):
        return resolve(files.read(path))
    bundled = sorted(file.name for file in files.RULES.glob("*.pdp"))
    for name in (os.fspath(model), f"{model}.pdp"):
        if name in bundled:
            return resolve(files.read(files.RULES / name))
    hint = suggest(str(model), bundled, f"give a path, or one of the bundled models: {listing(bundled, 30)}")
    raise UsageError(f"there is no model file `{model}`\nhint: {hint}")
