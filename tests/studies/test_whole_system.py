"""Counts add, and a formula of counts is that formula of the summed counts, however it is spelt."""

from pathlib import Path

import numpy as np
import pytest

import psystem

TOWNS = """
index age = 1..2
environments "big", "small", "empty"
table pop[1..3] = 1000, 9, 1
table cost[1..3] = 1, 5, 7
param cap = 4
object S, I{age}
initial (S * 990, I{1} * 8, I{2} * 2)_here where here == "big"
initial (S * 4, I{1} * 6)_here where here == "small"
r: (I{1} -> I{2})_here
observe N = S + I
observe ill = I
observe inverse = 1 / N combined by pooling
let per_head = 1 / pop[here]
metric m = x
"""
SHARE = 16 / 1010
PLAIN = {
    **dict.fromkeys(["I / N", "I * (1 / N)", "I * N^-1", "1 - S / N", "ill * inverse", "I / max(1, S + I)"], SHARE),
    **dict.fromkeys(
        ["I / N if N > 0 else 0", "sum(I{a} / N for a in age)", "total(I) / total(N)", "1 / (N / I)"], SHARE
    ),
    **dict.fromkeys(["sqrt(I^2 / N^2)", "I / at_start(N)", "exp(log(I / N))", "change(I{2} / N) + 2 / 1010"], SHARE),
    **dict.fromkeys(["I", "N - S", "2 * I / 2", "pop[here] - S", "I if step > 0 else 0"], 16),
    "I / floored\nlet floored = max(1, N)": SHARE,
    "cost[here] * I": 40,
    "cap": 4,
}
DOUBTFUL = {
    **dict.fromkeys(["I / pop[here]", "I * per_head", "1 - S / pop[here]"], SHARE),
    **dict.fromkeys(["max(0, I - cap)", "(I - cap) * (I > cap)", "I - cap if I > cap else 0"], 8),
    **dict.fromkeys(["max(0, I - cap) / I", "1 - min(I, cap) / I", "(I - cap) * (I > cap) / I"], 8 / 16),
    "over / I\nlet over = max(0, ill - cap)": 8 / 16,
    "max(0, I - 6 * cost[here]) / I": 4 / 16,
    **dict.fromkeys(["(N if I / N > 0.1 else 0) / N", "N * (I / N > 0.1) / N"], 10 / 1010),
    **dict.fromkeys(["I / (N * cost[here])", "I / N / cost[here]"], 16 / 1050),
    "I / (pop[here] * cost[here])": 16 / 1052,
    'I * (here == "small") / (N * (here == "small"))': 0.6,
    "I * per[here]\nlet per[r in 1..3] = 9 / pop[r]": 6.09,
    "S * I / N": 994 * SHARE,
    "N > 0": 1,
    "I + 1": 19,
    "pop[here]": 1010 / 3,
}
DECLARED = {
    "N > 0 combined by sum": 2,
    "I / N combined by mean": (0.01 + 0.6) / 2,
    "I / N combined by max": 0.6,
    "I combined by min": 0,
    "cost[here] combined by mean weighted by N": 1050 / 1010,
    "I / N combined by mean weighted by cost[here]": (0.01 + 3) / 6,
    "max(0, I - cap) combined by pooling": 12,
    "I / pop[here] combined by pooling": SHARE,
    "I / size\nobserve size = pop[here] combined by sum": SHARE,
}


@pytest.mark.parametrize("formula", [*PLAIN, *DOUBTFUL, *DECLARED])
def test_a_metric_has_the_figure_of_the_whole_system(load, told, formula):
    result, warnings = told(load(f"{TOWNS}observe x = {formula}").run, steps=1, runs=2)
    expected = (PLAIN | DOUBTFUL | DECLARED)[formula]
    assert [result.record["metrics"]["m"]["mean"], *result.whole("x")[:, 1]] == pytest.approx([expected] * 3)
    assert ("[combination]" in warnings) == (formula in DOUBTFUL)


def test_individuals_are_pooled_too(load, either_engine):
    result = load("""
        environments 1..2
        individual P { age: real }
        initial P(age = 10 * here) * (9 if here == 1 else 1)
        r: P() -> P()
        observe usual = mean(age for P())
        observe oldest = max(age for P())
        observe span = oldest - min(age for P())
    """).run(steps=0)
    assert [result.whole(name).item() for name in result] == [11, 20, 10]


@pytest.mark.parametrize("name", ["o.csv", "o.parquet"])
def test_the_whole_system_is_shown_saved_and_drawn(cli, write, name):
    finished = cli(
        "run", write("m.pdp", TOWNS + "observe x = I / N\nobserve y[a in age] = I{a} / N"), "--steps", 1, "--out", name
    )
    assert "x (pooled) 0.01584" in " ".join(finished.out.split())
    result = psystem.read(name)
    assert result.whole("y")[0] == pytest.approx(np.array([[14, 2], [0, 16]]) / 1010)
    assert result.plot("x").axes[0].lines[0].get_ydata() == pytest.approx([SHARE] * 2)
    with pytest.warns(psystem.ModelWarning, match="`whole` gives"):
        result.total("x")


def test_a_table_without_its_record_says_that_it_guesses(load):
    load(TOWNS + "observe x = I / N").run(steps=0).save("o.csv")
    Path("o.csv.json").unlink()
    with pytest.warns(psystem.ModelWarning, match="how its environments combine"):
        psystem.read("o.csv")


def test_a_fit_of_the_total_says_what_it_takes(load, told):
    seen = {"step": [1, 1, 2], "environment": ["big", "small", "big"], "x": [0.01, 0.6, 0.01]}
    warnings = told(load(TOWNS + "observe x = I / N").fit, seen, {"cap": (1, 2, 1)}, total=True, seed=1)[1]
    assert "the plain mean" in warnings and "1 time without a value in every place" in warnings


@pytest.mark.parametrize("text", ["metric gone = at(x, 99) == 0", "observe high = x > 0.5 combined by sum"])
def test_comparing_an_empty_value_gets_a_warning(load, told, text):
    assert "has no value" in told(load(f"{TOWNS}observe x = I / N\n{text}").run, steps=1)[1]


RATIO = """
param p = 0.5
param q = 1
day = 1 step
object alive, dead
initial (alive * 3)_here
die:  (alive -> dead)_here    @ p
live: (alive -> alive)_here   @ else
observe alive
observe odds = dead / alive
metric ratio = odds
"""


@pytest.mark.parametrize("words", ["run", "compare p=0.6", "sweep --vary q=1,2"])
def test_a_mean_says_how_many_runs_it_rests_on(cli, write, told, words):
    command, *more = words.split()
    finished = cli(command, write("m.pdp", RATIO), *more, "--days", 2, "--runs", 20, "--seed", 1)
    result = told(psystem.load("m.pdp").run, days=2, runs=20, seed=1)[0]
    count = (result["alive"][:, 2] > 0).sum()
    assert 0 < count < 20 and finished.out.count(f"({count} of 20 runs)") >= 1 + (command != "compare")
    assert "warning: the metric `ratio` has no value in" in finished.err
    assert f"in places only {count} with a value" in result.plot("odds").get_suptitle().replace("\n", " ")


def test_an_interval_is_drawn_as_it_is_printed(load, told):
    comparison = told(load(RATIO + "metric gone = alive == 0").compare, "p=0", "p=1", days=1, metrics="gone", seed=1)[0]
    row, (bar,) = comparison.to_pandas().iloc[1], comparison.plot().axes[0].collections[0].get_segments()
    assert bar[:, 0] == pytest.approx([row.low, row.high]) and row.low < row.high == 1


def test_a_metric_without_indices_of_sensitivity_is_named(load, told):
    warnings = told(load(RATIO).sweep, {"p": (0.1, 0.9), "q": (1, 2)}, design="sobol", points=4, days=2, seed=1)[1]
    assert "`ratio` has no sobol indices" in warnings
