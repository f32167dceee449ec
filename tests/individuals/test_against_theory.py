"""The search for neighbours against brute force, and draws against theory."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import psystem
from tests.support.statistics import LEVEL, assert_drawn_from

SEARCH = """
param n = 1
param r = 1
param norm = 2
param spread = 1
param drift = 0
individual P { x, y: real = normal(0, spread)^3, h: real = uniform(0, 1), seen, total: integer, closest: P }
position P (x, y, h) norm norm
initial P() * n
move: P() -> P(x = x * (1 + drift) + normal(0, drift), y = round(y * 4) / 4 + drift)
phase 2
look: P() -> P(seen = count(P() within r), total = sum(id for P() within r), closest = nearest(P() within r))
"""


@settings(max_examples=60)
@given(
    st.integers(1, 400),
    st.sampled_from([0, 0.01, 0.25, 1, 30, 1e9]),
    st.sampled_from([1, 2, math.inf]),
    st.sampled_from([0, 0.3, 1, 20]),
    st.sampled_from([0, 0.1, 5]),
)
@pytest.mark.slow
def test_neighbour_search_equals_brute_force(load, n, r, norm, spread, drift):
    params = {"n": n, "r": r, "norm": norm, "spread": spread, "drift": drift}
    table = load(SEARCH).run(steps=3, seed=n, params=params, individuals=True).individuals()
    points = table[["x", "y", "h"]].to_numpy(np.float64)
    distance = cdist(points, points, {1: "cityblock", 2: "euclidean", math.inf: "chebyshev"}[norm])
    np.fill_diagonal(distance, math.inf)
    assert table["seen"].tolist() == (distance <= r).sum(axis=1).tolist()
    assert table["total"].tolist() == ((distance <= r) @ table["id"]).tolist()
    assert (
        table["closest"].fillna(0).tolist()
        == np.where(distance.min(axis=1) <= r, distance.argmin(axis=1) + 1, 0).tolist()
    )


@pytest.mark.slow
def test_an_sir_of_individuals_has_the_distribution_of_the_counted_one():
    options = {"days": 25, "seed": 1, "params": {"size": 60, "first_cases": 2, "p": 0.15}}
    counted, individual = (
        psystem.load(name).run(runs=runs, **options) for name, runs in (("sir", 20_000), ("sir_individuals", 1200))
    )
    for name, day in (("I", 1), ("I", 8), ("S", 8), ("R", 25)):
        assert stats.ks_2samp(counted[name][:, day, 0], individual[name][:, day, 0], method="asymp").pvalue > LEVEL


DRAWS = """
param p = 0.5
param tokens = 0
param by_rank = 0
table weight[1..3] = 1, 0, 3
object token
individual P { state: a | b | c, u, g, e: real, k: 1..3, served: flag }
initial P(u = uniform(2, 4), g = normal(1, 3), e = exponential(2), k = pick(weight[j] for j in 1..3)) * 20_000
initial (token * tokens)_here
one: P(state = a) -> P(state = b)   @ p / 4
two: P(state = a) -> P(state = c)   @ p * 3 / 4
serve: P(), (token * 2)_here -> P(served = true)    highest by_rank * k first
observe b = P(state = b)
observe c = P(state = c)
observe token
"""


def test_draws_have_their_distributions_and_are_independent(load):
    table = load(DRAWS).run(steps=0, seed=1, individuals=True).individuals()
    for name, distribution in {"u": stats.uniform(2, 2), "g": stats.norm(1, 3), "e": stats.expon(0, 2)}.items():
        assert stats.kstest(table[name], distribution.cdf).pvalue > LEVEL
    assert_drawn_from(table["k"].tolist(), {1: 0.25, 3: 0.75})
    assert stats.spearmanr(table["u"], table["e"]).pvalue > LEVEL


@pytest.mark.parametrize("p", [0, 0.01, 0.6], ids=["never", "by jumps", "by a draw for each"])
def test_a_block_chooses_among_its_rules_or_leaves_the_individual(load, p):
    table = load(DRAWS).run(steps=1, runs=5, seed=1, params={"p": p}, individuals=True).individuals()
    assert_drawn_from(table["state"].tolist(), {"a": 1 - p, "b": p / 4, "c": 3 * p / 4} if p else {"a": 1})


def test_scarce_objects_go_at_random_or_by_priority(load):
    for by_rank, chances in ((0, {1: 0.25, 3: 0.75}), (1, {3: 1})):
        result = load(DRAWS).run(steps=1, seed=1, params={"tokens": 4001, "by_rank": by_rank}, individuals=True)
        served = result.individuals().query("served == 1")
        assert (len(served), result["token"][0, 1, 0]) == (2000, 1)
        assert_drawn_from(served["k"].tolist(), chances)
        assert stats.kstest(served["id"], stats.uniform(0, 20_000).cdf).pvalue > LEVEL


def test_each_arrival_draws_for_itself_in_its_own_environment(load):
    model = load("""
        environments 1..2
        object egg
        individual Chick { weight: real }
        initial (egg * 2000)_here
        hatch: (egg)_2 -> new Chick(weight = uniform(0, 1))
    """)
    chicks = model.run(steps=1, seed=1, individuals=True).individuals()
    assert chicks["environment"].value_counts().to_dict() == {"2": 2000}
    assert stats.kstest(chicks["weight"], "uniform").pvalue > LEVEL
