"""What release 0.1 stored opens whole. tests/data/release-0.1 was written by that release, and is never regenerated.

Each checkpoint is of a process that was killed. Beside it is what the same command gave there without a break.
Today's draws are others, so only the runs that it had finished end alike.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import psystem

STORED = Path(__file__).parents[1] / "data" / "release-0.1"


@pytest.fixture(autouse=True)
def _with_the_stored_files():
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("name", ["towns", "ducks", "dump", "individuals", "events", "comparison", "sweep", "effects"])
def test_a_result_opens_whole(name, suffix):
    found, plain = psystem.read(f"results/{name}{suffix}"), pd.read_csv(f"results/{name}.csv")
    table = found if isinstance(found, pd.DataFrame) else found.to_pandas()
    numbers = plain.select_dtypes("number").dropna(axis=1, how="all").columns.difference(["environment"])
    assert list(table) == list(plain) and table[numbers].to_numpy(float) == pytest.approx(
        plain[numbers].to_numpy(), nan_ok=True
    )
    assert isinstance(found, pd.DataFrame) or (found.plot().axes and found._repr_html_())


def test_a_fitted_scenario_runs():
    assert psystem.load("counts.pdp").run(days=1, scenario="results/fitted.scenario").record["parameters"]["p"] != 0.1


def test_a_checkpoint_with_a_corrected_figure_is_made_again(cli):
    words = "run", "towns.pdp", "--days", 8, "--runs", 2
    assert "corrects figures for the whole" in cli(*words, "--checkpoint", "checkpoints/towns", "--out", "o.csv").err
    cli(*words, "--seed", 1, "--out", "anew.csv")
    assert Path("o.csv").read_bytes() == Path("anew.csv").read_bytes()


@pytest.mark.parametrize(
    ("name", "words", "says", "same"),
    [
        ("compare", "compare counts.pdp other.scenario --days 8 --runs 2", "3 runs finished, 1 under way", 1),
        ("sweep", "sweep counts.pdp --vary p=0.05,0.1 --days 8 --runs 2", "2 runs finished, 1 under way", 2),
    ],
)
def test_a_checkpoint_of_a_study_keeps_its_finished_runs(cli, name, words, says, same):
    assert says in cli(*words.split(), "--checkpoint", f"checkpoints/{name}", "--out", "o.csv").err
    ours, theirs = pd.read_csv("o.csv"), pd.read_csv(f"checkpoints/{name}.csv")
    figure = "mean" if name == "compare" else "cases"
    assert ours[:same].equals(theirs[:same]) and ours[figure].tolist() == pytest.approx(theirs[figure], rel=0.15)


def test_a_checkpoint_of_a_fit_goes_on(cli):
    words = "fit counts.pdp seen.csv --vary p=0.01..0.3 --budget 28 --checkpoint checkpoints/fit --out o.scenario"
    assert "3 runs finished, 1 under way" in cli(*words.split()).err
    ours, theirs = (
        psystem.load("counts.pdp").run(days=0, scenario=name).record["parameters"]["p"]
        for name in ("o.scenario", "checkpoints/fit.scenario")
    )
    assert ours == pytest.approx(theirs, rel=0.15)


@pytest.mark.parametrize("version", [1, 2])
def test_runs_under_way_that_draw_nothing_end_as_they_would_have(cli, version):
    """Their model has a switch, earlier values, counts of firings, charges and a sparse table."""
    shutil.copytree(STORED.parent / "under-way", ".", dirs_exist_ok=True)
    for name, runs in (("watching", 2), ("batched", 3)):
        words = "run", f"{name}.pdp", "--days", 12, "--runs", runs, "--checkpoint", f"{name}-{version}"
        said = cli(*words, "--out", "o.csv", "--dump", "dump.csv").err
        assert f"{1 if name == 'watching' else 3} under way" in said and "made again" not in said
        assert pd.read_csv("o.csv").equals(pd.read_csv(f"{name}.csv"))
        assert pd.read_csv("dump.csv").equals(pd.read_csv(f"{name}-dump.csv"))


@pytest.mark.parametrize(
    ("name", "words", "cut", "same"),
    [
        pytest.param("ducks", "ducks.pdp --days 20", 10, ["ill", "ducks", "dirt", "visited"], marks=pytest.mark.slow),
        pytest.param(
            "lecco",
            "lecco.pdp --days 10 --set n=300 --set beta=1 --set theta=100 --set exposed_at_start=60",
            5,
            ["people", "exposed", "infected_total", "traced"],
            marks=[pytest.mark.slow, pytest.mark.xdist_group("lecco")],
        ),
    ],
)
def test_a_checkpoint_of_individuals_goes_on_from_its_day(cli, name, words, cut, same):
    """From the cut on, a `real` has more digits, and those who took over a slot have other draws."""
    finished = cli("run", *words.split(), "--runs", 2, "--checkpoint", f"checkpoints/{name}", "--out", "o.csv")
    assert "1 run finished, 1 under way" in finished.err and "made again" not in finished.err
    ours, theirs = pd.read_csv("o.csv"), pd.read_csv(f"checkpoints/{name}.csv")
    stored = (theirs["run"] == 1) | (theirs["day"] <= cut)
    assert ours[stored].equals(theirs[stored]) and ours[same].to_numpy() == pytest.approx(theirs[same].to_numpy())


@pytest.mark.slow
def test_a_checkpoint_of_szeged_opens_though_its_rules_were_rewritten(cli):
    words = "run szeged.pdp --days 2 --set size=300 --checkpoint checkpoints/szeged --out o.csv"
    assert "1 run finished" in cli(*words.split()).err
    assert pd.read_csv("o.csv").equals(pd.read_csv("checkpoints/szeged.csv"))
