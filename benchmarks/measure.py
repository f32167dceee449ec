"""Times processes and calls, and prints the rows of a table."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

PSYSTEM = (sys.executable, "-m", "psystem")


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    megabytes: float
    output: str

    def __str__(self) -> str:
        cpu = f" ({self.cpu:.1f} CPU s)" * (abs(self.cpu - self.wall) > max(0.1, 0.05 * self.wall))
        return f"{self.wall:.{1 + (self.wall < 3)}f} s{cpu}, {self.megabytes:.0f} MB"


def once(*command: object, env: Mapping[str, str] | None = None) -> Cost:
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env={**os.environ, **(env or {})})
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read()
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{output[-2000:]}")
    bytes_each = 1 if sys.platform == "darwin" else 1024
    return Cost(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_each / 1e6, output)


def typical(*command: object, times: int = 5) -> Cost:
    return in_turns(command, times=times)[0]


def in_turns(*commands: Sequence[object], times: int = 5) -> list[Cost]:
    """Each command's median times and most memory. They take turns, so that a busy spell weighs on all."""
    rounds = [[once(*command) for command in commands] for _ in range(times)]
    return [
        Cost(
            statistics.median(cost.wall for cost in costs),
            statistics.median(cost.cpu for cost in costs),
            max(cost.megabytes for cost in costs),
            costs[-1].output,
        )
        for costs in zip(*rounds, strict=True)
    ]


def cpu_in_turns(*works: Callable[[], Any], times: int = 5) -> list[float]:
    """The median CPU time of each, inside this process."""

    def cpu(work: Callable[[], Any]) -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    rounds = [[cpu(work) for work in works] for _ in range(times)]
    return [statistics.median(each) for each in zip(*rounds, strict=True)]


def ratio(ours: float, theirs: float) -> str:
    factor = max(ours / theirs, theirs / ours)
    return f"{factor:.{0 if factor >= 30 else 1 if factor >= 3 else 2}f} times as {'long' if ours > theirs else 'fast'}"


def beside(job: str, ours: Cost, name: str, theirs: Cost) -> None:
    """A row of the table of speeds."""
    row(job, ours, f"{name}: {theirs}", ratio(ours.wall, theirs.wall))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|", flush=True)
