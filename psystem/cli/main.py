"""The `psystem` command: its set-up, and how it ends."""

from __future__ import annotations

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from typing import NoReturn

import click

from psystem.base.errors import ModelError, UsageError, listing, printable, suggest
from psystem.base.version import VERSION
from psystem.cli import model_commands, run_commands
from psystem.cli.command import command

_GARBAGE = 100_000  # new objects between two searches for cycles

_COMMANDS = {each.__name__: each for each in (*run_commands.COMMANDS, *model_commands.COMMANDS)}


class _Commands(click.Group):
    """A command is made only if it is called or listed."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in _COMMANDS and not name.startswith("-"):
            context.fail(f"No such command '{name}'; {suggest(name, _COMMANDS, f'they are {listing(_COMMANDS, 20)}')}")
        return command(_COMMANDS[name]) if name in _COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION, message="psystem %(version)s", help="Show the version.")
def app() -> None:
    """Runs Population Dynamics P systems from rule files.

    \b
    psystem run spain.pdp --days 300
    psystem new pond.pdp && psystem check pond.pdp && psystem run pond.pdp
    psystem compare sir.pdp distancing --report sir.html

    `psystem COMMAND --help` has more examples.
    """


def main() -> None:
    # Termination unwinds like Ctrl-C, so that no temporary file stays behind.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # No work here uses BLAS, whose idle threads would burn processor time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["MPLBACKEND"] = "Agg"
    warnings.showwarning = lambda message, *_, **__: print(printable(f"warning: {message}"), file=sys.stderr)
    # Numba makes many objects that last. Searching them for cycles, now and at the exit, costs a fifth of a short run.
    gc.set_threshold(_GARBAGE)
    atexit.register(gc.freeze)
    logger = logging.getLogger("psystem")
    logger.handlers = [logging.StreamHandler()]
    logger.setLevel(logging.INFO)
    try:
        sys.exit(app(prog_name="psystem", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(128 + signal.SIGINT)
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
