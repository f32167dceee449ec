"""The main job, and how its cost grows."""

from __future__ import annotations

import csv
import sys
from pathlib import Path

from benchmarks.measure import PSYSTEM, beside, in_turns, once, ratio, row, typical
from psystem.base.files import ENVIRONMENTS

RUN = (*PSYSTEM, "run", "spain.pdp", "--seed", 1)
INTERVENTIONS = ("tracing=0.4", "tests=0.002", "doses=0.005", "INM=0.01", "D=1 then 4 from day 15 then 2 from day 60")


def measure(scratch: Path) -> None:
    main = *RUN, "--days", 300
    first = once(*main, env={"NUMBA_CACHE_DIR": str(scratch / "cache")})
    once(*main)
    others = {
        "with tracing, tests, doses, waning and a lockdown": [f"--set={each}" for each in INTERVENTIONS],
        "ten times the people": [f"--set=population={_ten_times_the_people(scratch)}", "--set=foci=1000"],
        "ten times the days": ["--days", 3000],
        "start-up alone (`--days 0`)": ["--days", 0],
    }
    imports = sys.executable, "-c", "import numba"
    plain, libraries, *costs = in_turns(main, imports, *((*main, *more) for more in others.values()))
    beside("**Spain, 300 days**", plain, "`import numba`", libraries)
    beside("first use, with compilation", first, "`import numba`", libraries)
    found = dict(zip(others, costs, strict=True))
    found |= {"`--runs 100`": once(*main, "--runs", 100), "`check`": typical(*PSYSTEM, "check", "spain.pdp", times=3)}
    for job, cost in found.items():
        row(job, cost, "the plain run", ratio(cost.wall, plain.wall))
    beside("`--help`", typical(*PSYSTEM, "--help"), "Python alone", typical(sys.executable, "-c", "pass"))


def _ten_times_the_people(scratch: Path) -> Path:
    heading, *rows = csv.reader((ENVIRONMENTS / "spain" / "population.csv").read_text(encoding="utf-8").splitlines())
    path = scratch / "population.csv"
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows([heading, *([*keys, 10 * int(people)] for *keys, people in rows)])
    return path
