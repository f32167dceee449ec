"""Litters, arrivals, and the distributions that individuals draw from."""

import numpy as np
import pytest
from scipy import stats

from tests.support.distributions import CONTINUOUS, DISCRETE, assert_follows
from tests.support.statistics import LEVEL, assert_drawn_from


def assert_poisson(sample, mean):
    assert_drawn_from(np.ravel(sample).tolist(), dict(enumerate(stats.poisson(mean).pmf(np.arange(60)))))


@pytest.mark.parametrize("size", [150, pytest.param(50_000, marks=pytest.mark.slow)])
def test_each_distribution_is_scipys(load, request, size):
    if size < 1000:
        request.getfixturevalue("uncompiled")
    written = [*CONTINUOUS, *DISCRETE]
    attributes = "\n".join(f"v{at}: real = {each}" for at, each in enumerate(written))
    model = load(f"individual P {{\n{attributes}\n}}\ninitial P() * {size}\nr: P() -> P()")
    drawn = model.run(steps=0, seed=1, individuals=True).individuals()
    for at, each in enumerate(written):
        assert_follows(drawn[f"v{at}"].to_numpy(float), each)


def test_a_parameter_may_differ_between_individuals_and_have_no_deviation(load, uncompiled):
    model = load("individual P { v: real }\ninitial P() * 4\nr: P() -> P(v = gamma(mean = id, sd = id % 2 / 1000))")
    drawn = model.run(steps=1, seed=1, individuals=True).individuals()["v"].to_numpy(float)
    assert drawn == pytest.approx([1, 2, 3, 4], abs=0.01)
    assert (drawn == [1, 2, 3, 4]).tolist() == [False, True, False, True]


def test_each_of_a_litter_has_its_own_draws_and_shares_those_of_its_mother(load, either_engine):
    model = load("""
        individual Hen { }
        individual Chick { mother: Hen, own, inherited: real, default: real = uniform(0, 1) }
        let Hen.luck = uniform(0, 1)
        initial Hen() * 150
        lay: Hen() -> Hen(), new Chick(mother = self, own = uniform(0, 1), inherited = luck) * poisson(3)
    """)
    chicks = model.run(steps=1, seed=1, individuals=True).individuals().query("individual == 'Chick'")
    assert_poisson(np.bincount(chicks["mother"].to_numpy(int), minlength=151)[1:], 3)
    assert chicks["own"].is_unique and chicks["default"].is_unique
    assert (chicks.groupby("mother")["inherited"].nunique() == 1).all()


@pytest.mark.parametrize(("clauses", "mean"), [("rate 2", 2), ("rate 3 * Door every day at 2", 6)])
def test_arrivals_at_a_rate_are_a_poisson_process_in_each_environment(load, either_engine, clauses, mean):
    model = load(f"""
        day = 2 steps
        environments 1..50
        individual P {{ v: real }}
        individual Door {{ }}
        initial Door() * 2
        come: -> new P(v = uniform(0, 1)) {clauses}
        observe come = P
    """)
    result = model.run(days=3, seed=1, individuals=True)
    assert_poisson(np.diff(result["come"][0], axis=0), mean)
    assert result.individuals()["v"].dropna().is_unique


def test_an_arrival_with_a_chance_is_tried_once_in_each_environment(load, either_engine):
    model = load("environments 1..300\nindividual P { }\ncome: -> new P() * 3 @ 0.2 where here > 100\nobserve n = P")
    came = model.run(steps=1, seed=1)["n"][0, 1]
    assert not came[:100].any() and set(came[100:]) == {0, 3}
    assert stats.binomtest(int(came.sum()) // 3, 200, 0.2).pvalue > LEVEL
