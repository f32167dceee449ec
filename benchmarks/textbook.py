"""Textbook models whose probabilities follow the population, as one would first write them, beside plain programs."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle threads would add to the plain program's CPU time

import numpy as np

import psystem
from benchmarks import textbook_by_hand as by_hand
from benchmarks.measure import PSYSTEM, beside, cpu_in_turns, in_turns, ratio, row
from psystem.base.arrays import Array, Ints


def measure(scratch: Path) -> None:
    os.chdir(shutil.copytree(Path(__file__).with_name("models"), scratch / "models"))
    warnings.simplefilter("ignore", psystem.ModelWarning)
    random = np.random.default_rng(1)
    tables, goals = _write_patches(random), _write_routes(random, 10_000, "routes.csv")
    more_goals = _write_routes(random, 100_000, "more.csv")
    _whole_commands()  # before this process has grown
    for job, name, runs, days, program, given in (
        ("**Textbook:** `sir`", "sir", 10_000, 200, by_hand.sir, ()),
        ("`sir` with rates", "sir_rates", 10_000, 200, by_hand.sir, ()),
        ("`patches`", "patches", 20, 365, by_hand.patches, tables),
        ("`patches_by_index`", "patches_by_index", 20, 365, by_hand.patches, tables),
        ("`routes`", "routes", 5, 100, by_hand.routes, [goals]),
        ("`routes_by_row`", "routes_by_row", 5, 100, by_hand.routes, [goals]),
    ):
        run = partial(psystem.load(f"{name}.pdp").run, seed=1)
        ours, plain = partial(run, runs=runs, days=days), partial(program, random, runs, days, *given)
        check_agreement(name, ours().total("R")[:, -1], plain())
        whole, loading, theirs = cpu_in_turns(ours, partial(run, days=0), plain)
        cost = f"{whole - loading:.2f} s (loading {loading:.2f} s)"
        row(f"{job}, {runs:,} runs of {days} days", cost, f"plain: {theirs:.2f} s", ratio(whole - loading, theirs))
    _growth(partial(by_hand.routes, random, 5, 100), goals, more_goals)


def _whole_commands() -> None:
    for name, runs, days in (("sir", 500_000, 200), ("patches", 400, 365)):
        job = *PSYSTEM, "run", f"{name}.pdp", "--days", days, "--runs", runs, "--seed", 1
        one, two = in_turns(job, (*job, "--workers", 2), times=3)
        beside(f"`{name}`, {runs:,} runs, `--workers 2`", two, "one worker", one)
    empty, routes = in_turns(*((*PSYSTEM, "run", f"{name}.pdp", "--days", 0) for name in ("sir", "routes")))
    beside("`routes`, start-up alone", routes, "`sir`", empty)


def _growth(plain_routes: Callable[[Ints], Ints], goals: Ints, more_goals: Ints) -> None:
    sir, routes = (partial(psystem.load(f"{name}.pdp").run, seed=1) for name in ("sir", "routes"))
    few, many = cpu_in_turns(*(partial(sir, days=200, runs=runs) for runs in (10_000, 100_000)))
    row("`sir`, ten times the runs", f"{many:.1f} s", f"{few:.2f} s", ratio(many, few))
    ours = (partial(routes, days=100, runs=5, params=each) for each in ({}, {"n": 100_000, "edges": "more.csv"}))
    few, many, small, large = cpu_in_turns(*ours, partial(plain_routes, goals), partial(plain_routes, more_goals))
    growth = f"{ratio(many, few)}; the plain program {large / small:.1f}"
    row("`routes`, ten times the nodes and routes, with loading", f"{many:.1f} s", f"{few:.2f} s", growth)


def check_agreement(name: str, ours: Array, theirs: Array) -> None:
    error = np.sqrt((ours.var(ddof=1) + theirs.var(ddof=1)) / len(ours))
    if abs(ours.mean() - theirs.mean()) > 6 * error:
        raise SystemExit(f"{name} ends with {ours.mean():,.1f} recovered, and the plain program {theirs.mean():,.1f}")


def _write_patches(random: np.random.Generator) -> tuple[Array, ...]:
    """Contacts fall with the difference in age, and a tenth of them are made in other patches, by distance."""
    ages, places = np.arange(9), random.random((100, 2))
    contacts = 0.3 + 3 * np.exp(-abs(ages[:, None] - ages))
    contacts /= contacts.sum(axis=1).mean()
    pull = (1 - np.eye(100)) / (0.02 + np.linalg.norm(places[:, None] - places, axis=2)) ** 2
    coupling = 0.9 * np.eye(100) + 0.1 * pull / pull.sum(axis=1, keepdims=True)
    people = random.integers(5000, 15_000, (100, 9))
    for header, table in (("age,other,C", contacts), ("patch,other,M", coupling), ("patch,age,N", people)):
        rows = (f"{i + 1},{j + 1},{value}\n" for (i, j), value in np.ndenumerate(table))
        Path(f"{header[-1]}.csv").write_text(f"{header}\n{''.join(rows)}", encoding="utf-8")
    return contacts, coupling, people


def _write_routes(random: np.random.Generator, nodes: int, name: str) -> Ints:
    """Five from each node, one into each fifth of the others."""
    fifth = (nodes - 1) // 5
    goals = (np.arange(nodes)[:, None] + 1 + fifth * np.arange(5) + random.integers(0, fifth, (nodes, 5))) % nodes
    with Path(name).open("w", encoding="utf-8") as stream:
        stream.write("src,dst,rate\n")
        stream.writelines(f"{node + 1},{goal + 1},0.002\n" for (node, _), goal in np.ndenumerate(goals))
    return goals
