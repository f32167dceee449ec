import numpy as np

import psystem
from psystem.engine import simulate

SIR = psystem.load("sir.pdp")


def test_a_seed_repeats_a_result_and_another_does_not():
    one, again, other = (SIR.run(days=30, seed=seed)["I"] for seed in (5, 5, 6))
    assert (one == again).all()
    assert (one != other).any()


def test_a_run_depends_neither_on_the_number_of_runs_nor_on_their_batches(monkeypatch):
    few, many = SIR.run(days=30, runs=2, seed=1)["I"], SIR.run(days=30, runs=7, seed=1)["I"]
    monkeypatch.setattr(simulate, "_MAX_BATCH", 3)
    assert (many[:2] == few).all()
    assert (many == SIR.run(days=30, runs=7, seed=1)["I"]).all()
    assert len(np.unique(many[:, -1])) == 7


def test_two_scenarios_agree_until_the_day_they_differ():
    free, distanced = (SIR.run(days=40, seed=1, scenario=name)["S"][0, :, 0] for name in (None, "distancing"))
    assert (free[:30] == distanced[:30]).all()
    assert (free[30:] < distanced[30:]).all()


def test_a_fresh_seed_is_recorded_and_repeats_the_run():
    first = SIR.run(days=30)
    assert first.seed != SIR.run(days=0).seed
    assert (SIR.run(days=30, seed=first.seed)["I"] == first["I"]).all()
