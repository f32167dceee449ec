"""lecco.pdp beside the hand-written simulator, and how its cost grows."""

from __future__ import annotations

import shutil
import statistics
import sys
from pathlib import Path

from benchmarks.measure import PSYSTEM, header, once, row
from psystem.base.files import RULES

RUN = (*PSYSTEM, "run", "lecco.pdp")
BY_HAND = (sys.executable, "-m", "benchmarks.lecco_by_hand")
SEEDS = range(1, 6)


def measure(scratch: Path) -> None:
    cache = {"NUMBA_CACHE_DIR": str(scratch / "cache")}
    header("Lecco, 200 days", "Whole command")
    row("first use, with compilation (`--days 0`)", once(*RUN, "--days", 0, env=cache))
    row("after a change of parameters", once(*RUN, "--days", 0, "--set", "beta=0.5", "--set", "n=300000", env=cache))
    row("after a change of one rule", once(*PSYSTEM, "run", _edited(scratch), "--days", 0, env=cache))
    once(*RUN, "--days", 1, "--workers", 2)
    once(*BY_HAND, 0)
    # The three take turns, so that a busy spell on the machine weighs on all.
    turns = [
        (once(*BY_HAND, s), *(once(*RUN, "--days", 200, "--seed", s, "--workers", w) for w in (1, 2))) for s in SEEDS
    ]
    by_hand, one, two = zip(*turns, strict=True)
    base, cpu = (statistics.mean(cost.cpu for cost in costs) for costs in (by_hand, one))
    alone, helped = (statistics.mean(cost.wall for cost in costs) for costs in (one, two))
    row("written by hand", f"{base:.1f} CPU s")
    row(
        "from the rule file",
        f"{cpu:.1f} CPU s, {max(cost.megabytes for cost in one):.0f} MB: {cpu / base:.1f} times as long",
    )
    row("with `--workers 2`", f"{helped:.1f} s in place of {alone:.1f} s: {alone / helped:.2f} times as fast")
    rounds = [(_step_time(337_000), _step_time(3_370_000)) for _ in range(3)]
    small, large = map(statistics.median, zip(*rounds, strict=True))
    row(
        "a step with ten times the particles",
        f"{large * 1e3:.2f} ms in place of {small * 1e3:.2f} ms: {large / small:.1f} times as long",
    )


def _edited(scratch: Path) -> Path:
    shutil.copytree(RULES / "lecco", scratch / "lecco")
    module = scratch / "lecco" / "disease.pdp"
    module.write_text(module.read_text(encoding="utf-8").replace("S) near", "S, age > 1) near"), encoding="utf-8")
    return Path(shutil.copy(RULES / "lecco.pdp", scratch))


def _step_time(people: int, steps: int = 4000) -> float:
    """With three in a thousand exposed, so that the ill grow with the population."""
    command = *RUN, "--seed", 1, "--set", f"n={people}", "--set", f"exposed_at_start={people * 3 // 1000}", "--steps"
    return (once(*command, steps).cpu - once(*command, 0).cpu) / steps
