from __future__ import annotations

import argparse
import os
import platform
import tempfile
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

from benchmarks.measure import header

SPEED = {name: f"{name}.measure" for name in ("spain", "textbook", "plingua", "studies", "growth", "lecco", "szeged")}
SPEED |= {"register": "register.measure", "agents": "agents.measure"}
SPEED |= {"pansim": "szeged.beside_pansim", "szeged-sizes": "szeged.sizes"}
PARTS = {"agents-plain": "agents.beside_plain_programs", "agents-mesa": "agents.beside_mesa"}  # of `agents`
PARTS |= {"agents-growth": "agents.growth"}
RESULTS = {"lecco-results": "lecco_results.measure", "szeged-example": "szeged_results.example"}
RESULTS |= {"szeged-fit": "szeged_results.fit", "szeged-results": "szeged_results.table_6"}


def _perform(name: str) -> None:
    module, function = (SPEED | PARTS | RESULTS)[name].split(".")
    with tempfile.TemporaryDirectory() as scratch:
        getattr(import_module(f"benchmarks.{module}"), function)(Path(scratch))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints the table of docs/speed.md.")
    parser.add_argument(
        "--only", nargs="+", choices=SPEED | PARTS | RESULTS, help="some of its parts, or a model's results"
    )
    names = parser.parse_args().only or list(SPEED)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    if names[0] not in RESULTS:
        header("Job", "psystem", "Beside", "Ratio")
    for name in names:  # each apart, because a command's peak memory counts from that of the process that starts it
        (part := get_context("fork").Process(target=_perform, args=(name,))).start()
        part.join()
        if part.exitcode:
            raise SystemExit(part.exitcode)
