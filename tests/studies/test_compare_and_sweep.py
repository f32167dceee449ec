import gc
import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psystem
from psystem.engine import simulate
from tests.support.decay import DECAY


@pytest.fixture
def model(load):
    return load(DECAY)


def test_differences_are_paired_by_seed(model, write):
    comparison = model.compare("default", "fast", "same", write("big.txt", "n = 2000"), days=5, runs=40, seed=1)
    rows = comparison.to_pandas().query("metric == 'left'").set_index("scenario")
    assert rows["mean"].tolist() == pytest.approx([2000 * 0.9**5, 2000 * 0.8**5, 2000 * 0.9**5, 4000 * 0.9**5], 0.02)
    assert rows.loc["same", "sd"] > 0 == rows.loc["same", "difference_sd"] == rows.loc["same", "difference"]
    slow, fast = (comparison.results[name].total("a")[:, -1] for name in ("default", "fast"))
    assert rows.loc["fast", ["low", "high"]].tolist() == pytest.approx(
        stats.ttest_rel(fast, slow).confidence_interval()
    )


def test_a_grid_has_every_combination(model):
    data = model.sweep({"p": (0.1, 0.3, 0.1), "n": [1000, 5000]}, days=3, runs=20, seed=1).to_xarray()
    assert data["left"].mean("run").values == pytest.approx(np.outer([0.9**3, 0.8**3, 0.7**3], [2000, 10_000]), 0.02)


def test_a_latin_hypercube_has_one_point_in_each_stratum(model):
    table = model.sweep({"gain": (0, 1), "idle": (0, 1)}, design="lhs", points=8, days=0).to_pandas()
    assert [sorted((8 * table[name]).astype(int)) for name in ("gain", "idle")] == [list(range(8))] * 2


def test_box_behnken_recovers_a_quadratic(model):
    swept = model.sweep({"gain": (-1, 1), "idle": (-1, 1), "p": (0, 1)}, design="box-behnken", days=0)
    terms = swept.effects().query("metric == 'plane' and abs(value) > 1e-9").set_index("term")["value"]
    assert len(swept.to_pandas()) == 13
    assert terms.to_dict() == pytest.approx(
        {"centre": 3, "gain": 2, "gain * idle": 1, "idle * idle": -1, "R squared": 1}
    )


@pytest.mark.parametrize(
    ("design", "points", "kind", "expected"), [("morris", 4, "mu*", [3, 1, 0]), ("sobol", 128, "total", [0.9, 0.1, 0])]
)
def test_sensitivities_are_those_of_theory(model, design, points, kind, expected):
    vary = dict.fromkeys(["gain", "idle", "p"], (0, 1))
    swept = model.sweep(vary, design=design, points=points, days=0, seed=1, metrics=["line = 3 * gain - idle"])
    assert swept.effects().query("kind == @kind")["value"].tolist() == pytest.approx(expected, abs=0.05)


def test_a_point_that_fails_spares_the_others(model, cli):
    finished = cli("sweep", "model.pdp", "--vary", "p=0.5,1.5,1", "--days", 1, "--out", "s.csv")
    assert finished.code == 1 and "point 2, run 1: model.pdp:" in finished.err
    assert pd.read_csv("s.csv")["left"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("words", ["compare model.pdp fast p=0.3", "sweep model.pdp --vary p=0.1..0.2 --vary n=10,20"])
def test_a_study_is_read_back_and_its_command_repeats_it(model, cli, words, suffix):
    first = cli(*words.split(), "--days", 3, "--set", "gain=1 + 1", "--out", f"a.{suffix}")
    saved = psystem.read(f"a.{suffix}")
    assert first.code == 0 and str(saved) == first.out.rstrip("\n")
    cli(*shlex.split(saved.record["command"])[1:], "--out", f"b.{suffix}")
    assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()


@pytest.mark.parametrize(
    ("words", "says"),
    [
        ("compare model.pdp fast fast", "different scenarios"),
        ("compare model.pdp fats", "did you mean `fast`?"),
        ("compare model.pdp fast --metric lefft", "lefft"),
        ("sweep model.pdp", "no parameter is varied"),
        ("sweep model.pdp --vary gian=1..2", "did you mean `gain`?"),
        ("sweep model.pdp --vary p=0.3..0.1", "lower end first"),
        ("sweep model.pdp --vary p=0,1..0,3", "cannot vary over"),
        ("sweep model.pdp --vary p=0..1 --set p=1", "both set and varied"),
        ("sweep model.pdp --vary p=0..1 --design box-behnken", "three parameters"),
        ("sweep model.pdp --vary p=0..1:1e-9", "1,000,000"),
        ("sweep model.pdp --vary p=0..1 --out s.txt", ".csv or .parquet"),
    ],
)
def test_a_wrong_call_says_why(model, cli, words, says):
    finished = cli(*words.split())
    assert (finished.code, finished.out) == (2, "") and says in finished.err


@pytest.mark.parametrize("vary", [{"p": (0.1, 0.2)}, {"immune": (170, 181, 1)}], ids=["values", "shape"])
@pytest.mark.slow
def test_a_sweep_lets_go_of_the_batches_that_are_done(vary, monkeypatch):
    def peak(points):
        tracemalloc.start()
        spain.sweep(vary, design="lhs", points=points, days=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    spain = psystem.load("spain")
    monkeypatch.setattr(simulate, "_MAX_BATCH", 2)
    gc.disable()  # the command line makes collections rare
    try:
        _, few, many = peak(2), peak(4), peak(10)
    finally:
        gc.enable()
    assert many < 1.25 * few
