"""Draws are exact at any count, and the leap stays within 1% of the definition."""

import math

import numpy as np
import pytest
from scipy import stats

from tests.support import naive
from tests.support.statistics import LEVEL, assert_drawn_from, assert_normal
from tests.support.stepping import Stepper

RUNS = 20_000


def split(trials, chance):
    text = f"membranes []_1\nobject a\ninitial [a * {trials}]_1\nr: [a ->]_1 @ {chance}\ns: [a ->]_1 @ else"
    return Stepper(text, RUNS).step().firings(["r", "s"])[:, 0, 0]


def compete(needs, stock, runs=RUNS):
    """How often each block fires in each run; `needs` is by block and object."""

    def bag(counts):
        return ", ".join(f"x{{{item}}} * {count}" for item, count in enumerate(counts))

    rules = [f"r{block}: [{bag(need)} ->]_1" for block, need in enumerate(needs)]
    text = "\n".join(["membranes []_1", "object x{0..20}", f"initial [{bag(stock)}]_1", *rules])
    return Stepper(text, runs).step().firings([f"r{block}" for block in range(len(needs))])[:, 0]


def chances(distribution, low, high):
    return dict(zip(range(low, high + 1), distribution.pmf(np.arange(low, high + 1)), strict=True))


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.3), (10, 0.5), (40, 0.34), (40, 0.36), (1000, 0.3), (1000, 0.995), (10**18, 3e-18)]
)
def test_a_block_splits_binomially(trials, chance):
    assert_drawn_from(split(trials, chance).tolist(), chances(stats.binom(trials, chance), 0, min(trials, 1000)))


@pytest.mark.parametrize("trials", [3 * 10**9, 10**13, 9 * 10**18])
def test_a_huge_block_splits_binomially_down_to_the_last_digit(trials):
    drawn = split(trials, 0.25)
    assert_normal(drawn, trials // 4, math.sqrt(trials * 0.25 * 0.75))
    assert_drawn_from((drawn % 16).tolist(), dict.fromkeys(range(16), 1 / 16))


@pytest.mark.parametrize(("a", "b", "tokens"), [(9000, 1000, 1000), (5, 7, 6), (30, 5000, 900), (60, 70, 100)])
def test_tokens_are_shared_hypergeometrically(a, b, tokens):
    fired = compete([[1, 0, 1], [0, 1, 1]], [a, b, tokens])
    assert (fired.sum(axis=1) == tokens).all()
    assert_drawn_from(fired[:, 0].tolist(), chances(stats.hypergeom(a + b, a, tokens), 0, tokens))


@pytest.mark.parametrize("scale", [10**9, 10**17])
def test_tokens_are_shared_hypergeometrically_beyond_numpy_s_limit(scale):
    fired = compete([[1, 0, 1], [0, 1, 1]], [9 * scale, scale, 5 * scale])
    assert_normal(fired[:, 0], 45 * scale // 10, math.sqrt(5 * scale * 0.9 * 0.1 * 0.5))


def test_several_tokens_and_several_partners_are_exact_too():
    fired = compete([[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]], [4000, 6000, 500, 2500])
    assert_drawn_from(fired[:, 0].tolist(), chances(stats.hypergeom(10_000, 4000, 500), 0, 500))
    assert_drawn_from(fired[:, 1].tolist(), chances(stats.hypergeom(10_000, 4000, 2500), 0, 2500))


def test_cutting_a_population_into_classes_leaves_its_share():
    needs = [[int(item in (block, 6)) for item in range(7)] for block in range(6)]
    fired = compete(needs, [1000] * 5 + [5000, 1200])
    assert_drawn_from(fired[:, 5].tolist(), chances(stats.hypergeom(10_000, 5000, 1200), 0, 1200))


@pytest.mark.parametrize(
    ("needs", "stock"),
    [
        pytest.param([[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0]], [2000, 3000, 1500, 2500], id="a pair has no block"),
        pytest.param([[1, 1, 0], [0, 1, 1], [1, 0, 1]], [3000, 2000, 2500], id="a triangle"),
        pytest.param([[1, 0, 1], [0, 1, 2]], [9000, 10, 1000], id="a rare partner takes two"),
        pytest.param([[2, 0], [1, 1]], [4000, 1500], id="pairs of one object"),
        pytest.param([[3, 0], [1, 2], [0, 3]], [4000, 3000], id="triples"),
    ],
)
@pytest.mark.slow
def test_a_leap_keeps_each_mean_within_one_percent_and_keeps_the_spread(needs, stock):
    ours, defined = compete(needs, stock, 4000), naive.sample(needs, stock, 4000, seed=1)
    assert ours.mean(axis=0) == pytest.approx(defined.mean(axis=0), rel=0.01)
    error = math.sqrt(2 / 2 / 4000)  # of the ratio of two standard deviations
    assert ours.std(axis=0) == pytest.approx(defined.std(axis=0), rel=stats.norm.isf(LEVEL) * error)
