"""Intervals cover as often as they claim, over many seeds."""

import numpy as np
import pytest
from scipy import stats

from psystem.reports.courses import band, coverage
from tests.support.statistics import LEVEL

pytestmark = pytest.mark.slow

# E[b] = 1000 p. The price only scales a run's draws, so all points of a sweep over it share their noise.
MODEL = """
param p = 0.5
param price = 1
param n = 1000
object a, b
initial (a * n)_here
hit:  (a -> b)_here   @ p
miss: (a -> )_here    @ else
observe b
metric cost = price * b
"""


def assert_covers(hits, *, is_conservative=False):
    chance = stats.binomtest(sum(hits), len(hits), 0.95, "less" if is_conservative else "two-sided").pvalue
    assert chance > 1e-4, f"{sum(hits)} of {len(hits)} intervals hold the truth"


@pytest.mark.parametrize(
    ("n", "first", "second"),
    [(1000, 0.5, 0.6), (1, 0.5, 0.45), (1, 0.05, 0.15)],
    ids=["a count", "yes or no", "mostly no"],
)
def test_the_interval_of_a_difference(load, told, n, first, second):
    model, scenarios, truth = load(MODEL), (f"p={first}", f"p={second}"), n * (second - first)
    rows = (
        told(model.compare, *scenarios, steps=1, runs=10, seed=seed, params={"n": n})[0].to_pandas().iloc[1]
        for seed in range(200)
    )
    assert_covers([row.low <= truth <= row.high for row in rows], is_conservative=n == 1)


@pytest.mark.parametrize(
    ("vary", "options", "kind", "term", "truth"),
    [
        ({"price": (1, 3)}, {}, "coefficient", "centre", 1000),
        ({"p": (0.4, 0.6)}, {"points": 3}, "coefficient", "p", 100),
        ({"price": (1, 3), "p": (0.4, 0.6)}, {"design": "lhs", "points": 12}, "coefficient", "centre", 1000),
        ({"price": (1, 3), "p": (0.4, 0.6)}, {"design": "lhs", "points": 8}, "coefficient", "price", 500),
        ({"price": (1, 3), "p": (0.4, 0.6)}, {"design": "morris", "points": 6}, "mu*", "price", 1000),
    ],
    ids=["shared noise", "a slope", "lhs", "a slope of lhs", "morris"],
)
def test_the_margins_of_a_sweep(load, vary, options, kind, term, truth):
    model, hits = load(MODEL), []
    for seed in range(100):
        sweep = model.sweep(vary, steps=1, runs=4, seed=seed, **options)
        row = sweep.effects().set_index(["kind", "term"]).sort_index().loc[kind, term]
        hits.append(abs(row.value - truth) <= row.margin)
    assert_covers(hits, is_conservative=bool(options.get("design")))


def test_one_run_gives_a_surface_no_margin(load):
    assert load(MODEL).sweep({"price": (1, 3)}, steps=1, seed=1).effects()["margin"].isna().all()


@pytest.mark.parametrize("runs", [3, 10, 19, 100])
def test_a_band_holds_a_further_run_as_often_as_its_heading_says(runs):
    draws = np.random.default_rng(1).random((runs + 1, 20_000))
    low, high = band(draws[1:])
    assert stats.binomtest(int(((low <= draws[0]) & (draws[0] <= high)).sum()), 20_000, coverage(runs)).pvalue > LEVEL
