"""Agent models as first written: beside plain programs, beside Mesa, and with ten times the individuals."""

from __future__ import annotations

import os
import shutil
import statistics
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import count
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle threads would add to the other side's CPU time

import numpy as np

import psystem
from benchmarks import agents_by_hand as by_hand
from benchmarks.measure import cpu_in_turns, ratio, row
from psystem.base.errors import counted

Answer = Mapping[str, float]  # some observables at the end

# The steps, the runs and the observable that is compared.
PLAIN = {
    "schelling": (20, 20, "unhappy"),
    "network": (100, 10, "ever"),
    "layers": (100, 3, "ever"),
    "herds": (365, 1, "ill"),
    "pairs": (100, 1, "tot"),
    "life": (300, 1, "living"),
}
MESA = {"mesa_schelling": 20, "mesa_flocking": 100, "mesa_wolf_sheep": 100}  # the steps
# At the same density. An epidemic still starts from the same few.
TENFOLD = {
    "schelling": {"n": 316, "agents": 80_000},
    "network": {"n": 500_000, "edges": "more_edges.csv"},
    "layers": {"n": 1_000_000},
    "herds": {"herds": 16_000, "moves": "more_moves.csv"},
    "pairs": {"n": 1_000_000},
    "life": {"n": 949},
    "mesa_schelling": {"side": 316, "agents": 80_000},
    "mesa_flocking": {"side": 150 * 10**0.5, "birds": 4000},
    "mesa_wolf_sheep": {"side": 316, "first_sheep": 10_000, "first_wolves": 5000},
}
_ALIKE = {"pairs": 10, "life": 50, "herds": 100}  # fewer steps show the cost of one as well
_SEEDS = 9


def measure(scratch: Path) -> None:
    for part in (beside_plain_programs, beside_mesa, growth):
        part(scratch)


def beside_plain_programs(scratch: Path) -> None:
    _enter(scratch)
    for name, (steps, runs, observable) in PLAIN.items():
        program = getattr(by_hand, name)(np.random.default_rng(1))
        run = partial(psystem.load(f"{name}.pdp").run, seed=1)
        ours, plain = partial(run, steps=steps, runs=runs), partial(_mean_of, program, runs)
        found, answer = ours().total(observable)[:, -1].mean(), plain()
        whole, loading, theirs = cpu_in_turns(ours, partial(run, steps=0), plain)
        row(
            "**Agents:** " * (name == "schelling") + f"`{name}`, {counted(runs, 'run')} of {steps} steps",
            f"{whole - loading:.3f} s (loading {loading:.2f} s); {observable} {found:,.0f}",
            f"plain: {theirs:.3f} s; {answer:,.0f}",
            ratio(whole - loading, theirs),
        )


def beside_mesa(scratch: Path) -> None:
    """As in JuliaDynamics/ABMFrameworksComparison: the set-up and the steps of one run, warm, and the median."""
    if not find_spec("mesa"):
        print("Mesa's rows are skipped: `pip install '.[benchmarks]'` brings it.", file=sys.stderr)
        return
    import mesa

    from benchmarks import agents_in_mesa

    _enter(scratch)
    for name, steps in MESA.items():
        rival = partial(getattr(agents_in_mesa, name.removeprefix("mesa_")), steps=steps)
        sides = partial(_answer, psystem.load(f"{name}.pdp"), steps, list(rival(0))), rival
        sides[0](0)
        answers: list[list[Answer]] = [[], []]
        ours, theirs = cpu_in_turns(*map(_with_new_seeds, sides, answers), times=_SEEDS)
        found, expected = map(_summary, answers)
        row(
            f"`{name}`, set-up and {steps} steps",
            f"{ours * 1e3:.1f} ms; {found}",
            f"Mesa {mesa.__version__}: {theirs * 1e3:,.0f} ms; {expected}",
            ratio(ours, theirs),
        )


def growth(scratch: Path) -> None:
    _enter(scratch)
    random = np.random.default_rng(1)
    for nodes, herds, prefix in ((50_000, 1600, ""), (500_000, 16_000, "more_")):
        by_hand.write_network(nodes, f"{prefix}edges.csv")
        by_hand.write_moves(random, herds, f"{prefix}moves.csv")
    for name, steps in ({name: each[0] for name, each in PLAIN.items()} | MESA | _ALIKE).items():
        sizes = [partial(psystem.load(f"{name}.pdp").run, seed=1, params=params) for params in ({}, TENFOLD[name])]
        works = [partial(run, steps=length) for run in sizes for length in (steps, 0)]
        for run in sizes:  # to compile
            run(steps=2)
        small, small_start, large, large_start = cpu_in_turns(*works, times=3)
        few, many = (small - small_start) / steps, (large - large_start) / steps
        job = f"`{name}`, a step with ten times the individuals"
        row(job, f"{many * 1e3:.2f} ms", f"{few * 1e3:.2f} ms", ratio(many, few))


def _enter(scratch: Path) -> None:
    os.chdir(shutil.copytree(Path(__file__).with_name("models"), scratch / "models", dirs_exist_ok=True))
    warnings.simplefilter("ignore", psystem.ModelWarning)


def _mean_of(program: by_hand.Program, runs: int) -> float:
    return statistics.fmean(program() for _ in range(runs))


def _answer(model: psystem.Model, steps: int, names: Sequence[str], seed: int) -> Answer:
    result = model.run(steps=steps, seed=seed)
    return {name: result.total(name)[0, -1] for name in names}


def _with_new_seeds(run: Callable[[int], Answer], answers: list[Answer]) -> Callable[[], None]:
    seeds = count(1)
    return lambda: answers.append(run(next(seeds)))


def _summary(answers: Sequence[Answer]) -> str:
    """Means and their standard errors."""
    texts = []
    for name in answers[0]:
        values = np.array([answer[name] for answer in answers], float)
        digits = 0 if values.mean() >= 100 else 1 if values.mean() >= 1 else 2
        texts.append(f"{name} {values.mean():,.{digits}f} ± {values.std(ddof=1) / len(values) ** 0.5:.{digits}f}")
    return ", ".join(texts)
