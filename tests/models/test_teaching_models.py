import pytest

import psystem


def test_sir_follows_its_difference_equations():
    size, susceptible, infectious = 10**9, 10**9 - 10**6, 10**6
    result = psystem.load("sir.pdp").run(days=80, seed=1, params={"size": size, "first_cases": infectious})
    for day in range(1, 81):
        new = 0.1 * 3 * infectious * susceptible / size
        susceptible, infectious = susceptible - new, 0.9 * infectious + new
        assert result["I"][0, day, 0] == pytest.approx(infectious, rel=0.01)


def test_lynxes_peak_after_hares_and_both_live_on():
    result = psystem.load("predator_prey.pdp").run(days=400, seed=1)
    hares, lynxes = result.total("hares")[0], result.total("lynxes")[0]
    assert hares.argmax() < lynxes.argmax()
    assert min(hares.min(), lynxes.min()) > 0


def test_without_hunting_hares_fill_the_valleys():
    result = psystem.load("predator_prey.pdp").run(days=200, seed=1, params={"hunts": 0})
    assert result["hares"][0, -1].tolist() == [60_000, 40_000]
    assert result.total("lynxes")[0, -1] == 0
