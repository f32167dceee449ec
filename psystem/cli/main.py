"""The commands and their options. Each command imports its work when it is called, which keeps `--help` fast."""

from __future__ import annotations

import atexit
import gc
import os
import signal
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from psystem.base.errors import ModelError, UsageError, printable
from psystem.base.version import VERSION

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Model = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
Days = Annotated[int | None, typer.Option(metavar="N", help="Days to run. The default is 100.")]
Steps = Annotated[int | None, typer.Option(metavar="N", help="Steps to run, instead of days.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="Repeats an earlier result. The default is a fresh seed.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Gives a parameter a value, or a table another file. Repeatable."),
]
Scenario = Annotated[str | None, typer.Option(metavar="NAME_OR_FILE", help="Settings from the model or from a file.")]
Selection = Annotated[str | None, typer.Option(metavar="NAME", help="How competing blocks share: proportional.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"psystem {VERSION}")
        raise typer.Exit


@app.callback()
def _psystem(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Runs Population Dynamics P systems from rule files."""


@app.command()
def run(
    model: Model,
    days: Days = None,
    steps: Steps = None,
    runs: Annotated[int, typer.Option(metavar="R", help="Independent runs.")] = 1,
    seed: Seed = None,
    settings: Settings = None,
    scenario: Scenario = None,
    selection: Selection = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Writes the observables.")] = None,
    dump: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Writes the final state.")] = None,
) -> None:
    """Run a model, and show a summary and a plot.

    \b
    psystem run predator_prey.pdp --days 400
    psystem run predator_prey.pdp --runs 10 --seed 1 --out valleys.csv
    psystem run predator_prey.pdp --set births=0.3 --set "deaths=0.08 then 0.2 from day 50"
    """
    params = _params(settings)
    from psystem.api import read_system
    from psystem.cli.run import run_job
    from psystem.results.job import Job

    run_job(Job(read_system(model), days, steps, runs, seed, params, scenario, selection), out, dump)


def _params(settings: list[str] | None) -> dict[str, str]:
    params = {}
    for setting in settings or ():
        name, _, value = (part.strip() for part in setting.partition("="))
        if not name or not value:
            raise UsageError(f"`--set {setting}` needs a name and a value\nhint: write it like `--set p=0.1`")
        params[name] = value
    return params


def main() -> None:
    # Termination unwinds like Ctrl-C, so that no temporary file stays behind.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # No work here uses BLAS, whose idle threads would burn processor time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Numba makes many objects that last. Searching them for cycles, now and at the exit, costs a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="psystem")
    except ModelError as error:
        _fail(str(error), 1)
    except UsageError as error:
        _fail(str(error) if ": error[" in str(error) else f"error: {error}", 2)
    except OSError as error:
        _fail(f"error: {error.filename or 'output'}: {error.strerror}", 1)
    except RecursionError:
        _fail("error: the model's definitions are nested too deeply\nhint: use shorter chains of `let`", 1)
    except MemoryError:
        _fail("error: there is not enough memory\nhint: ask for fewer runs, or use narrower ranges in the model", 1)


def _fail(message: str, code: int) -> NoReturn:
    from psystem.cli.terminal import show_diagnostic

    show_diagnostic("\n".join(map(printable, message.splitlines())))
    sys.exit(code)
