"""psystem beside pLinguaCore and abcd-gpu. docs/speed.md says what the folder PSYSTEM_PEERS must hold."""

from __future__ import annotations

import os
import re
import shutil
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import psystem
from benchmarks.measure import PSYSTEM, once, ratio, row, typical

LARGE = {"Avian_Scavengers": 11, "bearded_vulture_2_0": 11, "zebra_mussel": 102}  # the steps of one cycle


def measure(scratch: Path) -> None:
    peers = Path(os.environ.get("PSYSTEM_PEERS", ""))
    jar = peers / "abcd-gpu" / "plingua" / "pLinguaCore.jar"
    if not (jar.is_file() and shutil.which("java")):
        row("pLinguaCore", "", "skipped: it needs Java, and PSYSTEM_PEERS", "")
        return
    warnings.simplefilter("ignore", psystem.ModelWarning)
    java = "java", "-cp", f"{peers / 'classes'}{os.pathsep}{jar}", Path(__file__).with_name("TimePlingua.java")

    def peer(model: Path, steps: int) -> tuple[float, float]:
        load, step, made = once(*java, model, "dndp4", steps).output.split()[-3:]
        assert int(made) == steps, f"pLinguaCore halted after {made} steps"
        return float(load), float(step)

    psystem.convert("spain.pdp", scratch / "spain.pli")
    load, step = peer(scratch / "spain.pli", 100)
    whole, theirs = typical(*PSYSTEM, "run", "spain.pdp", "--days", 300), load + 3000 * step
    row(
        "**P-Lingua:** Spain, 300 days",
        whole,
        f"pLinguaCore, scaled from 10 days: {theirs:.0f} s",
        ratio(whole.wall, theirs),
    )
    for name, steps in LARGE.items():
        path = peers / "plingua" / "examples" / f"{name}.pli"
        # The jar reads P-Lingua 4 only, so it gets the same ground rules as psystem writes them.
        psystem.convert(path, scratch / f"{name}.pdp")
        psystem.convert(scratch / f"{name}.pdp", scratch / f"{name}.pli")
        load, step = peer(scratch / f"{name}.pli", steps)
        ours, loading = _step_time(path, steps, 1), typical(*PSYSTEM, "run", path, "--steps", 0, times=3).wall
        cells = f"{ours * 1e3:.2f} ms ({loading:.1f} s)", f"pLinguaCore: {step * 1e3:.0f} ms ({load:.1f} s)"
        row(f"{name}: a step of `dndp4` (loading)", *cells, ratio(ours, step))
    _beside_abcd(peers / "abcd-gpu", jar, scratch)


def _beside_abcd(folder: Path, jar: Path, scratch: Path) -> None:
    if not (folder / "abcd").is_file():
        row("abcd-gpu", "", "skipped: its program `abcd` is not there", "")
        return
    model, binary = folder / "plingua" / "bv_model_bwmc12.pli", scratch / "model.bin"
    once("java", "-jar", jar, "plingua", model, "-bin", binary)
    for rounds in (1, 2):
        command = folder / "abcd", "-f", binary, "-s", 1000, "-t", 42, "-c", 42, "-a", rounds
        printed = [once(*command, env={"OMP_NUM_THREADS": "1"}).output for _ in range(5)]
        theirs = (
            statistics.median(float(re.findall(r"(?m)^([\d.]+) \d+$", text)[-1]) for text in printed) / 1e3 / 42_000
        )
        ours = _step_time(model, 42, 1000, selection="dcba", rounds=rounds)
        job = f"bv_model_bwmc12, 1,000 runs: a step of `dcba --rounds {rounds}`"
        row(job, f"{ours * 1e6:.1f} µs", f"abcd-gpu on the CPU: {theirs * 1e6:.1f} µs", ratio(ours, theirs))


def _step_time(path: Path, steps: int, runs: int, **options: object) -> float:
    """From the first step's end until the results are packed, which leaves out loading as the peers' figures do."""
    model, times = psystem.load(path), []
    for _ in range(5):
        marks: list[float] = []
        model.run(steps=steps + 1, runs=runs, seed=1, progress=_marker(marks), **options)
        times.append((marks[-1] - marks[0]) / steps / runs)
    return statistics.median(times)


def _marker(marks: list[float]) -> Callable[[float], None]:
    return lambda _: marks.append(time.perf_counter())
