"""What release 0.1 stored opens whole. tests/data/release-0.1 was written by that release, and is never regenerated.

Each checkpoint is of a process that was killed. Beside it is what the same command gave there without a break.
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


@pytest.mark.parametrize(
    ("name", "words", "says"),
    [
        ("towns", "run towns.pdp --days 8 --runs 2", "corrects figures for the whole system"),
        ("compare", "compare counts.pdp other.scenario --days 8 --runs 2", "3 runs finished, 1 under way"),
        ("sweep", "sweep counts.pdp --vary p=0.05,0.1 --days 8 --runs 2", "2 runs finished, 1 under way"),
    ],
)
def test_a_checkpoint_of_counted_objects_ends_as_it_would_have(cli, name, words, says):
    finished = cli(*words.split(), "--checkpoint", f"checkpoints/{name}", "--out", "o.csv")
    assert says in finished.err and Path("o.csv").read_bytes() == Path(f"checkpoints/{name}.csv").read_bytes()


def test_a_checkpoint_of_a_fit_ends_as_it_would_have(cli):
    words = "fit counts.pdp seen.csv --vary p=0.01..0.3 --budget 28 --checkpoint checkpoints/fit --out o.scenario"
    assert "3 runs finished" in cli(*words.split()).err
    assert Path("o.scenario").read_text() == Path("checkpoints/fit.scenario").read_text()


@pytest.mark.parametrize(
    ("name", "words", "cut", "same"),
    [
        pytest.param("ducks", "ducks.pdp --days 20", 10, ["ill", "ducks", "dirt", "visited"], marks=pytest.mark.slow),
        pytest.param(
            "lecco",
            "lecco.pdp --days 10 --set n=300 --set beta=1 --set theta=100 --set exposed_at_start=60",
            5,
            ["people", "exposed", "infected", "traced"],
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
