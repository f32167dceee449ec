"""The main job, and how its cost grows."""

from __future__ import annotations

import csv
from pathlib import Path

from benchmarks.measure import PSYSTEM, header, once, row, typical
from psystem.base.files import ENVIRONMENTS

RUN = (*PSYSTEM, "run", "spain.pdp", "--seed", 1)
INTERVENTIONS = ("tracing=0.4", "tests=0.002", "doses=0.005", "INM=0.01", "D=1 then 4 from day 15 then 2 from day 60")


def measure(scratch: Path) -> None:
    header("Spain, 300 days", "Whole command")
    row("first run, with compilation", once(*RUN, "--days", 300, env={"NUMBA_CACHE_DIR": str(scratch / "cache")}))
    once(*RUN, "--days", 30)
    plain = typical(*RUN, "--days", 300)
    row("later runs", plain)
    settings = [word for setting in INTERVENTIONS for word in ("--set", setting)]
    row("with tracing, tests, doses, waning and a lockdown", typical(*RUN, "--days", 300, *settings))
    many = once(*RUN, "--days", 300, "--runs", 100)
    row("`--runs 100`", f"{many}: {(many.cpu - plain.cpu) / 99:.2f} CPU s for each further run")
    crowded = typical(
        *RUN, "--days", 300, "--set", f"population={_ten_times_the_people(scratch)}", "--set", "foci=1000"
    )
    row("ten times the people", f"{crowded}: {crowded.wall / plain.wall:.2f} times as long")
    longer = typical(*RUN, "--days", 3000, times=3)
    row("ten times the days", f"{longer}: {longer.wall / plain.wall:.1f} times as long")
    row("`psystem check`", typical(*PSYSTEM, "check", "spain.pdp", times=3))
    row("start-up alone (`--days 0`)", typical(*RUN, "--days", 0))


def _ten_times_the_people(scratch: Path) -> Path:
    heading, *rows = csv.reader((ENVIRONMENTS / "spain" / "population.csv").read_text(encoding="utf-8").splitlines())
    path = scratch / "population.csv"
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows([heading, *([*keys, 10 * int(people)] for *keys, people in rows)])
    return path
