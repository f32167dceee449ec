"""A study's point equals the plain run with the same settings and seed, whatever was run before it."""

import random

import numpy as np
import pandas as pd
import pytest

import psystem
from psystem.engine.simulate import Batch

pytestmark = pytest.mark.filterwarnings("ignore:.*stale-count")
HEAD = """
param p = 0.3
param n = 2
param m = 2
param when = 2
param size = 20
param length = 1
index k = 1..3
environments 1..{places}
day = {length} steps
table dose[k] from "dose.csv" default {default}
table v[i in k] = i * {scale}
object a{{k}}, b{{k}}, source
initial (a{{i}} * {initial}, source)_here
observe all = a + b
observe share = b / (a + b)
"""
# Each place where a parameter may stand.
SLOTS = {
    "places": ["1", "2", "m"],
    "length": ["1", "length"],
    "default": ["1", "n"],
    "scale": ["1", "m"],
    "initial": ["20", "size", "(size * v[i])"],
}
CHANCES = [
    "p",
    "p / i",
    "p if day >= when else 0",
    "p * (1 - share)",
    "p * high",
    "rate",
    "p * dose[i] / 9",
    "p / here",
]
LINES = [
    [
        "feed: (source -> source, a{n} * m)_here",
        "feed: (source -> source, a{j} * dose[j] for j in 1..n)_here",
        "feed: (source -> source, a{1 + day % n})_here where day >= when",
        "feed: (source -> source, b{1})_here where m > 1",
        "feed: (source)_here -> (source)_here, (a{1} * n)_{1}",
    ],
    [
        "back: (b{i} * n -> a{i})_here",
        "back: (b{i} -> a{i})_here where i <= n",
    ],
    ["place m at random (a{i} -> b{i})_here"],
    [
        "observe x = sum(b{j} for j in 1..n)",
        "observe x = sum(fired(go by i) for i in 1..n)",
        "observe x = sum(v[j] * earlier(b{j}, 1) for j in k where j <= m)",
        "observe x = b{n} + dose[m] * a",
    ],
    [
        "individual P { age: k }\ninitial P(age = j) * j for j in k\nobserve y = sum(P(age = j) for j in n..3)",
        "individual P { age: 0..n }\ninitial P() * m\nage: P(age < n) -> P(age += 1) @ p\nobserve y = sum(age for P())",
    ],
]
VALUES = {"p": [0.1, 0.5, 0.9], "n": [1, 2, 3], "m": [1, 2, 3], "when": [1, 3], "size": [5, 30], "length": [1, 2]}
VALUES |= {"dose": ["low/dose.csv", "high/dose.csv"]}


@pytest.fixture
def study(load, write, uncompiled, request):
    """A random model, and some of its parameters."""
    chance = random.Random(request.param)
    text = HEAD.format(**{slot: chance.choice(each) for slot, each in SLOTS.items()})
    text += "param rate = 0.1 then p from day when\nswitch high on total(share) > p / 2 off total(share) < 0\n"
    text += f"go: (a{{i}} -> b{{i}})_here @ {chance.choice(CHANCES)}\nstay: (a{{i}} -> a{{i}})_here @ else\n"
    text += "\n".join(chance.choice(each) for each in LINES if chance.random() < 0.7)
    observed = [each for each in "xy" if f"observe {each} " in text]
    text += f"\nmetric m1 = sum(share)\nmetric m2 = {' + '.join(['all', 'm', *observed])}"
    for folder, dose in (("", 2), ("low/", 1), ("high/", 9)):
        write(f"{folder}dose.csv", f"k,dose\n1,{dose}\n2,3\n")
    return load(text), chance


def metrics(model, **options):
    return [each["mean"] for each in model.run(days=4, runs=2, seed=7, **options).record["metrics"].values()]


@pytest.mark.parametrize("study", range(10), indirect=True)
def test_each_point_of_a_sweep(study):
    model, chance = study
    vary = {name: VALUES[name] for name in ("n", chance.choice(sorted(VALUES.keys() - {"n"})))}
    table = model.sweep(vary, days=4, runs=2, seed=7).to_pandas().groupby(list(vary))[["m1", "m2"]].mean()
    for point, row in table.iterrows():
        assert row.tolist() == pytest.approx(metrics(model, params=dict(zip(vary, point, strict=True))), rel=1e-12)


@pytest.mark.parametrize("study", range(20, 28), indirect=True)
def test_each_scenario_of_a_comparison(study, write, told):
    model, chance = study
    scenarios = [write(f"{folder}/plan.scenario", 'dose = "dose.csv"') for folder in ("low", "high")]
    scenarios += [
        {name: chance.choice(VALUES[name]) for name in chance.sample(sorted(VALUES), size)} for size in (1, 2, 3)
    ]
    options = {"checkpoint": "kept"} if chance.random() < 0.5 else {}
    comparison = told(model.compare, *scenarios, days=4, runs=2, seed=7, **options)[0]
    for scenario, result in zip(scenarios, comparison.results.values(), strict=True):
        assert result.to_pandas().equals(model.run(days=4, runs=2, seed=7, scenario=scenario).to_pandas())


@pytest.mark.parametrize("study", range(32, 35), indirect=True)
def test_the_best_point_of_a_fit(study):
    """Its loss is that of the manual, and its check is the run with the next seed."""
    model, seen = study[0], np.array([0.1, 0.3, 0.4, 0.6])
    data = pd.DataFrame({"day": [1, 2, 3, 4], "share": seen})
    fit = model.fit(data, {"p": (0.1, 0.9), "n": (1, 3, 1)}, budget=28, seed=7)
    made, check = (
        model.run(days=4, runs=runs, seed=seed, params=fit.params).whole("share")[:, 1:].mean(axis=0)
        for runs, seed in ((1, 7), (5, 8))
    )
    assert fit.record["loss"] == pytest.approx(np.sqrt(((np.sqrt(made) - np.sqrt(seen)) ** 2).sum() / seen.sum()))
    assert fit.to_pandas()["rms_error"].item() == pytest.approx(np.sqrt(((check - seen) ** 2).mean()))


def test_the_points_of_a_sweep_share_a_batch_unless_they_shape_the_model(load, monkeypatch):
    sizes, begin = [], Batch.__init__
    monkeypatch.setattr(
        Batch, "__init__", lambda *each, **more: (sizes.append(len(each[2].runs)), begin(*each, **more))[1]
    )
    text = "param p = 0.1\nparam n = 1\nobject a{1..n}\ninitial (a{1} * 9)_here\nobserve a\nmetric m = a\n"
    model = load(text + "r: (a{i} -> )_here @ p * a / 9\ns: (a{i} -> a{i})_here @ else")
    model.sweep({"n": [1, 2], "p": [0.1, 0.2, 0.3]}, steps=3, runs=4)
    assert sizes == [12, 12]


def test_points_that_differ_in_the_weights_of_a_large_sum_have_their_own(load):
    text = "param n = 2\nparam d = 1\nindex k = 1..n\nobject a{k}\ninitial (a{i})_here\nr: (a{i} -> a{i})_here\n"
    model = load(text + "observe y = sum(a{j} * (abs(i - j) <= d) for i in k for j in k)\nmetric m = y")
    table = model.sweep({"n": [400, 3], "d": [0, 1, 2]}, steps=1, runs=2).to_pandas()
    assert table["m"].tolist()[::2] == [400, 1198, 1994, 3, 7, 9]


def test_two_scenarios_with_the_same_tables_in_another_order_stay_apart(load, write):
    for folder, (a, b) in {"one": (1, 2), "two": (2, 1)}.items():
        write(f"{folder}/a.csv", f"k,v\n1,{a}\n"), write(f"{folder}/b.csv", f"k,v\n1,{b}\n")
        write(f"{folder}/s.scenario", 'a = "a.csv"\nb = "b.csv"')
    model = load("index k = 1..1\ntable a[k] = 0\ntable b[k] = 0\nobject x\nr: (x -> x)_here\nmetric m = a[1] - b[1]")
    for _ in range(2):
        table = model.compare("one/s.scenario", "two/s.scenario", steps=1, checkpoint="kept").to_pandas()
        assert table["mean"].tolist() == [-1, 1]


def test_a_setting_that_erases_a_scenario_gets_a_warning(told):
    warnings = told(psystem.load("sir").compare, "distancing", params={"contacts": 4}, days=2, runs=2)[1]
    assert "distancing sets contacts" in warnings and "default and distancing have the same settings" in warnings


REGIONS = """
index region from "regions.csv" column "name" alias "code"
environments region
day = 1 step
start = 2020-03-13
param rate = 1
object tap, case
initial (tap)_here
r: (tap -> tap, case * rate)_here
observe daily = change(case)
"""


@pytest.mark.parametrize(
    ("text", "options", "rate", "says"),
    [
        ("day,location,location_name,daily\n1,N,North,12\n2,N,North,12\n", {}, 12, ""),
        ("dateRep,day,daily\n14/03/2020,14,12\n13/03/2020,13,12\n", {"days": 2}, 6, ""),
        ("day,daily\n1,12\n2,12\n20,400\n", {"until": "2020-3-14"}, 6, ""),
        ("day,place,daily\n1,Nort,12\n", {}, 6, "did you mean `North`"),
        ("day,place,daily\n1,North,12\n2,Atlantis,12\n", {}, 6, "although `North` names an environment"),
        ("date,daily\n2020-03-01,0\n2020-03-13,12\n", {}, 6, "1 observation from before the start"),
        ("day,daily\n1,12\n", {"until": "2021-03-14"}, 6, "none is left out"),
    ],
)
def test_a_fit_reads_the_observations_that_are_meant(load, write, told, text, options, rate, says):
    write("regions.csv", "code,name\nN,North\nS,South\n")
    fit, warnings = told(load(REGIONS).fit, write("seen.csv", text), {"rate": (3, 15, 3)}, budget=56, seed=1, **options)
    assert fit.params == {"rate": rate} and (says in warnings if says else not warnings)
