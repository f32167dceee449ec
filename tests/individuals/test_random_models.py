"""The engine against the naive interpreter, on random models. `CROWDS=1000:3000` tries those seeds instead."""

import os
import warnings
from collections import Counter, defaultdict

import pandas as pd
import pytest

import psystem
from psystem.engine.individuals import contest as commit
from tests.support.crowds import Crowd
from tests.support.naive_individuals import TooManyError, World, outcomes
from tests.support.statistics import assert_drawn_from

STEPS = 3


def seeds(first, end):
    return range(*map(int, os.environ["CROWDS"].split(":"))) if "CROWDS" in os.environ else range(first, end)


def run(model, params, **options):
    """None if the engine refuses the model for a conflict of writes."""
    with warnings.catch_warnings(action="ignore", category=psystem.ModelWarning):
        try:
            return model.run(steps=STEPS, seed=1, params=params, individuals=1, **options)
        except psystem.ModelError as error:
            if error.code != "write-conflict":
                raise
    return None


def worlds_of(result, params):
    """By run and step."""
    worlds = defaultdict(lambda: World({}, Counter(), 0, params["r"], params["norm"]))
    for row in result.to_pandas().to_dict("records"):
        world = worlds[row.pop("run"), (step := row.pop("step"))]
        here, world.step = int(row.pop("environment")), step + 1
        world.stock.update({(name, here): count for name, count in row.items()})
    for row in result.individuals().to_dict("records"):
        key = row["individual"], row["id"]
        one = {"key": key, "here": int(row["environment"]), "k": int(row["k"])} | {
            n: float(row[n]) for n in ("tag", "x", "y", "z")
        }
        if key[0] == "P":
            one |= {"state": row["state"], "on": int(row["on"])}
            one |= {
                name: None if pd.isna(row[name]) else (kind, int(row[name]))
                for name, kind in (("friend", "P"), ("home", "H"))
            }
        worlds[row["run"], row["step"]].people[key] = one
    return worlds


def hold_against_naive(crowd, result, params):
    """Each step must be possible, and those from one state must have the right frequencies. Returns their number."""
    worlds, steps = worlds_of(result, params), defaultdict(list)
    for (number, step), world in worlds.items():
        if step < STEPS and len(world.people) < 150:
            steps[step, world.key()].append((world, worlds[number, step + 1].summary()))
    judged = 0
    for pairs in sorted(steps.values(), key=len, reverse=True)[:8]:
        try:
            chances = outcomes(pairs[0][0], crowd.phases)
        except TooManyError:
            continue
        assert_drawn_from([after for _, after in pairs], chances)
        judged += len(pairs)
    return judged


def hold(crowd, load, runs, sizes):
    model, judged = load(crowd.text), 0
    for params in (crowd.params() for _ in range(sizes)):
        if result := run(model, params, runs=runs if crowd.is_random else 1):
            judged += hold_against_naive(crowd, result, params)
            watched = run(
                model,
                params,
                events=crowd.labels,
                observe=[f"fired({', '.join(crowd.labels)})", "sum(crowd + z for P(on))"],
            )
            assert _same(watched, result), "observing changed the run"
    return judged


def _same(watched, result):
    """An empty column has another type."""
    tables = watched.individuals(), result.individuals().query("run == 1")
    return (
        len(
            {
                table.astype(object)
                .where(table.notna(), 0)
                .map(lambda v: v if isinstance(v, str) else float(v))
                .to_csv()
                for table in tables
            }
        )
        == 1
    )


@pytest.mark.parametrize("seed", seeds(0, 20))
def test_each_step_is_possible_and_stays_within_its_arrays(load, uncompiled, seed, record_property):
    record_property("judged", hold(Crowd(seed), load, runs=3, sizes=2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(103, 107))
def test_compiled_steps_have_the_distribution_of_the_naive_interpreter(load, seed, record_property):
    record_property("judged", hold(Crowd(seed), load, runs=300, sizes=2))


@pytest.mark.parametrize("broken", ["_claims", "relink", pytest.param("_count", marks=pytest.mark.slow)])
def test_an_engine_that_is_broken_on_purpose_is_noticed(load, uncompiled, monkeypatch, broken):
    monkeypatch.setattr(commit, broken, lambda *_: 0)
    with pytest.raises(AssertionError):
        for seed in range(60):
            hold(Crowd(seed), load, runs=3, sizes=2)
