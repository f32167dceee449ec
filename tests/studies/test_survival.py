"""Workers, clusters, checkpoints and failures never change a result."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

import psystem
from psystem.base import files, machine
from psystem.engine import simulate
from psystem.results import scratch
from psystem.work import checkpoint
from tests.support.decay import DECAY, RISKY

PSYSTEM = sys.executable, "-m", "psystem"
STORED = Path(__file__).parents[1] / "data" / "checkpoint1"
WATCHING = DECAY + "switch low on a < 500 for 2 days off a > 2000\nobserve lag = earlier(a, 3) + low\n"


class Cut(Exception):
    pass


def cut_at(share):
    def progress(done):
        if done >= share:
            raise Cut

    return progress


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda _: True)


@pytest.mark.parametrize("words", ["run sir --runs 5", "sweep sir --vary p=0.1..0.2", "compare sir distancing"])
@pytest.mark.slow
def test_workers_give_the_same_bytes(cli, words):
    options = *words.split(), "--days", "40", "--seed", "1"
    cli(*options, "--out", "one.parquet")
    subprocess.run([*PSYSTEM, *options, "--workers", "2", "--out", "two.parquet"], check=True, capture_output=True)
    assert Path("one.parquet").read_bytes() == Path("two.parquet").read_bytes()


def test_workers_serve_a_process_that_has_threads(load):
    model = load(DECAY)
    assert np.array_equal(*(model.run(days=9, runs=4, seed=1, workers=each)["a"] for each in (1, 2)))


def test_a_failed_run_spares_the_others(load, cli):
    with pytest.warns(psystem.ModelWarning, match="overflow"):
        result = load(RISKY).run(steps=5, runs=20, seed=1)
    safe = 1 + np.flatnonzero(load(RISKY).run(steps=1, runs=20, seed=1)["b"][:, 1, 0])
    assert result.runs.tolist() == safe.tolist() and len(result.record["failed"]) == 20 - len(safe) > 0
    assert cli("run", "model.pdp", "--steps", 5, "--runs", 20, "--seed", 1, "--out", "o.csv").code == 1
    assert psystem.read("o.csv").runs.tolist() == safe.tolist()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (WATCHING, {"days": 30, "runs": 2}),
        pytest.param("wolves", {"days": 30, "individuals": 7, "events": True}, marks=pytest.mark.slow),
        ("spain", {"days": 24, "params": {"tracing": 0.3, "tests": 0.002, "D": "1 then 4 from day 9"}}),
        pytest.param(
            "lecco",
            {"days": 20, "individuals": True, "params": {"n": 4000, "beta": 1, "theta": 50, "exposed_at_start": 200}},
            marks=[pytest.mark.slow, pytest.mark.xdist_group("lecco")],
        ),
        pytest.param(
            "szeged",
            {"days": 16, "individuals": True, "params": {"size": 4000, "seeding": 20}},
            marks=[pytest.mark.slow, pytest.mark.xdist_group("szeged")],
        ),
    ],
    ids=lambda each: each[:6].strip() if isinstance(each, str) else "",
)
def test_a_run_goes_on_from_its_middle(load, eager, model, options):
    model, shares = load(model) if "\n" in model else psystem.load(model), []
    with pytest.raises(Cut):
        model.run(checkpoint="kept", seed=1, progress=cut_at(0.7), **options)
    resumed = model.run(checkpoint="kept", progress=shares.append, **options)
    whole = model.run(seed=1, **options)
    assert max(shares[:2]) > 0.7
    for table in ["to_pandas", "final_state", *({"individuals", "events"} & options.keys())]:
        assert getattr(resumed, table)().equals(getattr(whole, table)())


@pytest.mark.parametrize(
    ("words", "saved"),
    [("run sir --days 12000", "*.state"), ("sweep sir --vary p=0.1..0.2 --points 30 --days 200 --workers 2", "*.runs")],
)
@pytest.mark.slow
def test_after_a_kill_the_same_command_gives_the_same_bytes(cli, words, saved):
    options = *words.split(), "--seed", "1", "--checkpoint", "kept", "--out", "resumed.csv"
    with subprocess.Popen([*PSYSTEM, *options], stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: any(Path("kept").glob(saved)))
        children = psutil.Process(process.pid).children()
        process.kill()
    wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in children))
    assert not Path("resumed.csv").exists()
    assert "Resuming" in subprocess.run([*PSYSTEM, *options], check=True, capture_output=True, text=True).stderr
    cli(*words.removesuffix(" --workers 2").split(), "--seed", 1, "--out", "whole.csv")
    for suffix in ("csv", "csv.json"):
        assert Path(f"resumed.{suffix}").read_bytes() == Path(f"whole.{suffix}").read_bytes()


@pytest.mark.parametrize("room", range(6))
def test_a_full_disk_loses_nothing(cli, write, monkeypatch, room):
    words, free = (
        ["sweep", write("m.pdp", DECAY), "--vary", "p=0.1,0.2,0.3", "--days", 3, "--seed", 1],
        iter(range(room)),
    )

    def fsync(_):
        if next(free, None) is None:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        finished = cli(*words, "--checkpoint", "kept", "--out", "resumed.csv")
    assert finished.code == 1 and "No space left" in finished.err and not Path("resumed.csv").exists()
    assert (
        cli(*words, "--checkpoint", "kept", "--out", "resumed.csv").code == cli(*words, "--out", "whole.csv").code == 0
    )
    assert Path("resumed.csv").read_bytes() == Path("whole.csv").read_bytes()


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "more", "says"),
    [
        (lambda: Path("m.pdp").write_text(DECAY.replace("1000", "999")), [], "another model"),
        (lambda: None, ["--set", "p=0.3"], "p = 0.1, and this command has 0.3"),
        (lambda: None, ["--seed", 2], "seed = 1"),
        (lambda: flip(next(Path("kept").glob("*.runs"))), [], "damaged"),
        (lambda: next(Path("kept").glob("*.runs")).write_bytes(b""), [], "damaged"),
        (lambda: flip(Path("kept/checkpoint.json")), [], "damaged"),
        (lambda: Path("kept/checkpoint.json").unlink(), [], "it is missing"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_alone(cli, write, harm, more, says):
    words = "run", write("m.pdp", DECAY), "--days", 3, "--checkpoint", "kept"
    cli(*words, "--seed", 1)
    harm()
    before = {path: path.read_bytes() for path in Path("kept").iterdir()}
    finished = cli(*words, *more)
    assert finished.code == 1 and says in finished.err
    assert {path: path.read_bytes() for path in Path("kept").iterdir()} == before


@pytest.mark.parametrize("name", ["counted", pytest.param("individuals", marks=pytest.mark.slow)])
def test_a_checkpoint_of_version_1_resumes(cli, name):
    """The stored folders were cut in the second of two runs. They are never regenerated."""
    shutil.copytree(STORED / name, "kept")
    for path in Path("kept").glob("*-*"):
        with zipfile.ZipFile(path) as archive:
            assert all(np.load(archive.open(each), allow_pickle=False).dtype != object for each in archive.namelist())
    assert json.loads(Path("kept/checkpoint.json").read_text())["format_version"] == 1
    finished = cli("run", STORED / f"{name}.pdp", "--days", 20, "--runs", 2, "--checkpoint", "kept", "--out", "o.csv")
    assert "1 run finished, 1 under way" in finished.err
    # From the cut on, the draws are others. Until then there are 31 rows for each environment.
    ours, theirs = (path.read_text().splitlines() for path in (Path("o.csv"), STORED / f"{name}.csv"))
    rows = 65 if name == "counted" else 31
    assert len(ours) == len(theirs) and ours[:rows] == theirs[:rows]
    if name == "counted":
        a, b, lag = (psystem.read("o.csv")[each][1] for each in ("a", "b", "lag"))
        assert (a + b == 1000).all() and (np.diff(a, axis=0) < 0).all() and (lag[11:] == a[8:-3] + 1).all()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_result(load, write, tmp_path):
    write("size.csv", "town,size\nnorth,5000\nsouth,70\n")
    model = load(DECAY.replace("a * n", "a * size[here]") + 'index town from size\ntable size[town] from "size.csv"\n')
    (far := tmp_path / "far").mkdir()
    with ExitStack() as stack:

        def start(*words):
            common = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
            command = [sys.executable, "-m", "dask", *words, *common, "--scheduler-file", "scheduler.json"]
            process = stack.enter_context(subprocess.Popen(command, cwd=far, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", name) for name in "ab"]
        wait_for(lambda: (far / "scheduler.json").exists() and (far / "scheduler.json").stat().st_size)
        address = json.loads((far / "scheduler.json").read_text())["address"]
        from distributed import Client

        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        killed_at = []

        def kill_one(share):
            if share > 0.3 and not killed_at:
                killed_at.append(share)
                workers[0].kill()

        options = {"vary": {"p": (0.001, 0.04, 0.001)}, "days": 100, "runs": 2, "seed": 1}
        remote = model.sweep(scheduler=address, progress=kill_one, **options)
    assert killed_at[0] < 1 and any(far.glob("b/**/size.csv"))
    assert remote.to_pandas().equals(model.sweep(**options).to_pandas()) and not remote.record["failed"]


def test_a_sweep_whose_points_share_a_batch_goes_on_from_its_middle(load, eager, caplog):
    model, options = load(WATCHING), {"vary": {"p": [0.05, 0.1, 0.2]}, "days": 20, "runs": 2, "seed": 1}
    with pytest.raises(Cut):
        model.sweep(checkpoint="kept", progress=cut_at(0.5), **options)
    with caplog.at_level("INFO", "psystem"):
        resumed = model.sweep(checkpoint="kept", **options)
    assert "0 runs finished, 6 under way" in caplog.text
    assert resumed.to_pandas().equals(model.sweep(**options).to_pandas())


def test_a_checkpoint_outlives_a_change_of_a_bundled_model(write, eager, monkeypatch, tmp_path):
    monkeypatch.setattr(files, "RULES", tmp_path / "bundled")
    write("bundled/decay.pdp", WATCHING)
    options = {"days": 20, "runs": 2, "seed": 1}
    whole = psystem.load("decay").run(**options)
    with pytest.raises(Cut):
        psystem.load("decay").run(checkpoint="kept", progress=cut_at(0.5), **options)
    write("bundled/decay.pdp", WATCHING.replace("@ p", "@ 2 * p").replace("object a", "object new, a"))
    assert psystem.load("decay").run(checkpoint="kept", **options).to_pandas().equals(whole.to_pandas())
    assert not psystem.load("decay").run(**options).to_pandas().equals(whole.to_pandas())


def test_runs_that_fail_on_many_days_cost_few_batches_and_leave_what_single_runs_do(load, told, monkeypatch):
    text = """
    param p = 0.1
    object a
    initial (a * 20)_here
    die:  (a -> )_here @ p + 1 / n / 20
    live: (a -> a)_here @ else
    observe n = a
    metric mean_size = mean(n)
    """
    model, days, step = load(text), [], simulate.Batch.step

    def sweep():
        swept = told(model.sweep, {"p": [0.01, 0.1, 0.11, 0.9, 1.5]}, steps=24, runs=40, seed=1)[0]
        return swept.to_pandas().to_csv(), swept.record["failed"]

    monkeypatch.setattr(simulate.Batch, "step", lambda *each: (days.append(1), step(*each))[1])
    together, cost = sweep(), len(days)
    monkeypatch.setattr(simulate, "_MAX_BATCH", 1)
    assert together == sweep() and cost < 0.3 * (len(days) - cost)
    assert 100 < len(together[1]) < 150


@pytest.mark.parametrize("is_shared", [True, False])
def test_large_results_of_workers_come_whole_through_a_file_or_a_pipe(load, monkeypatch, is_shared):
    if not is_shared:
        monkeypatch.setattr(scratch.Scratch, "address", ("nowhere", None))
    model, options = load(DECAY), {"days": 200, "runs": 5000, "seed": 1}
    shared = model.run(workers=2, checkpoint="kept", **options)
    assert np.array_equal(pickle.loads(pickle.dumps(shared))["b"], shared["b"])
    assert all(np.array_equal(shared["b"], model.run(**options, **more)["b"]) for more in ({}, {"checkpoint": "kept"}))
    is_on_disk = all(isinstance(part, scratch.OnDisk) for part in shared._spool._parts.values())
    assert is_on_disk == (is_shared and sys.platform == "linux" and machine.cores() > 1)
