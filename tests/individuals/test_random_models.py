"""The engine against the naive interpreter, on random models. `CROWDS=1000:3000` tries those seeds instead."""

import os
import warnings
from collections import Counter, defaultdict

import pandas as pd
import pytest

import psystem
from psystem.codegen import shortcuts
from psystem.codegen.program import Lowered
from psystem.codegen.shortcuts import Shortcut
from psystem.compile.plan import Plan
from psystem.engine.individuals import contest, indexes
from tests.support.crowd_pieces import TARGETS
from tests.support.crowds import Crowd
from tests.support.naive_individuals import TooManyError, World, outcomes
from tests.support.statistics import assert_drawn_from

IS_SURVEY = "CROWDS" in os.environ  # then some models are refused, or have too many outcomes to judge
DAYS = {1: 3, 2: 2}  # by the steps of a day
ATTRIBUTES = {
    "P": "k tag z x y state on friend home",
    "H": "k tag z x y",
    "E": "k tag z source target",
    "C": "k tag z x y",
    "A": "k tag z x y at",
}
# Where the search for a model begins, if few have a use for the shortcut.
RARE = {"STATE_INDEX": 41, "THINNING": 28, "SAMPLED_PAIRS": 37, "FOLLOWED_COUNT": 122, "UNROLLED_SUM": 30, "SWEEP": 455}
RARE |= {"FREE_PAIRS": 319}
BUILDS_ON = {
    Shortcut.FOLLOWED_COUNT: (Shortcut.KEPT_COUNT, Shortcut.FILTERED_INDEX),
    Shortcut.SWEEP: (Shortcut.IN_PLACE,),
    Shortcut.FREE_PAIRS: (Shortcut.SAMPLED_PAIRS,),
}


def seeds(first, end):
    return range(*map(int, os.environ["CROWDS"].split(":"))) if IS_SURVEY else range(first, end)


def run(crowd, model, params, **options):
    """None if the engine refuses the model for a conflict of writes."""
    with warnings.catch_warnings(action="ignore", category=psystem.ModelWarning):
        try:
            return model.run(days=DAYS[crowd.steps], seed=1, params=params, individuals=1, **options)
        except psystem.ModelError as error:
            if error.code != "write-conflict":
                raise
    return None


def worlds_of(crowd, result, table, params):
    """By run and day."""
    space = params["r"], params["norm"], (params["wide"], params["high"]), crowd.wraps
    worlds = defaultdict(lambda: World({}, Counter(), 0, *space))
    for row in result.to_pandas().to_dict("records"):
        world = worlds[row.pop("run"), (day := row.pop("day"))]
        here, world.step = int(row.pop("environment")), day * crowd.steps + 1
        world.stock.update({(name, here): count for name, count in row.items()})
    for row in table.to_dict("records"):
        key = row["individual"], row["id"]
        one = {"key": key, "here": int(row["environment"])}
        for name in ATTRIBUTES[key[0]].split():
            if name in TARGETS:
                one[name] = None if pd.isna(row[name]) else (TARGETS[name], int(row[name]))
            else:
                one[name] = {"state": str, "k": int, "on": int}.get(name, float)(row[name])
        worlds[row["run"], row["day"]].people[key] = one
    return worlds


def hold_against_naive(crowd, worlds):
    """Each day must be possible, and those from one state must have the right frequencies. Returns their number."""
    days = defaultdict(list)
    for (number, day), world in worlds.items():
        if day < DAYS[crowd.steps] and len(world.people) < 150:
            days[day, world.key()].append((world, worlds[number, day + 1].summary()))
    judged = 0
    for pairs in sorted(days.values(), key=len, reverse=True)[:8]:
        try:
            chances = outcomes(pairs[0][0], crowd.phases, crowd.steps)
        except TooManyError:
            break
        assert_drawn_from([after for _, after in pairs], chances)
        judged += len(pairs)
    return judged


def hold(crowd, load, runs, sizes):
    model, judged = load(crowd.text), 0
    for params in (crowd.params() for _ in range(sizes)):
        if result := run(crowd, model, params, runs=runs if crowd.is_random else 1):
            table = result.individuals()
            judged += hold_against_naive(crowd, worlds_of(crowd, result, table, params))
            watched = run(
                crowd,
                model,
                params,
                events=crowd.labels,
                observe=[f"fired({', '.join(crowd.labels)})", "sum(crowd + z for P(on))"],
            )
            assert _same(watched.individuals(), table.query("run == 1")), "observing changed the run"
    return judged


def _same(*tables):
    """An empty column has another type."""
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


@pytest.fixture
def enable(monkeypatch):
    return lambda *some: monkeypatch.setattr(shortcuts, "ENABLED", frozenset(some))


WAYS = pytest.mark.parametrize("way", [Shortcut, ()], ids=["shortcuts", "plain"])


@WAYS
@pytest.mark.parametrize("seed", seeds(5, 9))
def test_each_step_is_possible_and_stays_within_its_arrays(load, uncompiled, enable, way, seed):
    enable(*way)
    assert hold(Crowd(seed), load, runs=3, sizes=2) or IS_SURVEY


# The outcomes of a continuous draw cannot be listed, so no random model has one.
@pytest.mark.parametrize("shortcut", [s for s in Shortcut if s is not Shortcut.NARROW_DRAWS], ids=lambda s: s.name)
def test_so_it_is_with_each_shortcut_alone(load, uncompiled, enable, shortcut):
    """Or with those that it builds on. On the first model whose code it changes; with `CROWDS`, on all such."""

    def lowered(plan, *some):
        enable(*some)
        program = Lowered(plan)
        return [unit.text for unit in program.units], [one.is_free for each in program.phases for one in each.passes]

    judged, base = 0, BUILDS_ON.get(shortcut, ())
    for seed in seeds(first := RARE.get(shortcut.name, 0), first + 40):
        try:
            with warnings.catch_warnings(action="ignore", category=psystem.ModelWarning):
                plan = Plan(load(Crowd(seed).text)._system)
        except psystem.ModelError as error:
            assert error.code == "write-conflict"
            continue
        if lowered(plan, *base) != lowered(plan, *base, shortcut):
            judged += hold(Crowd(seed), load, runs=3, sizes=1)
        if judged and not IS_SURVEY:
            break
    assert judged


@pytest.mark.slow
@WAYS
@pytest.mark.parametrize("seed", seeds(107, 109))
def test_compiled_steps_have_the_distribution_of_the_naive_interpreter(load, enable, way, seed):
    enable(*way)
    assert hold(Crowd(seed), load, runs=300, sizes=1) or IS_SURVEY


@pytest.mark.parametrize(
    ("module", "name"), [(indexes, "_move"), pytest.param(contest, "_claim", marks=pytest.mark.slow)]
)
def test_an_engine_that_is_broken_on_purpose_is_noticed(load, uncompiled, monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_: 0)
    with pytest.raises(AssertionError):
        for seed in range(60):
            hold(Crowd(seed), load, runs=3, sizes=2)
