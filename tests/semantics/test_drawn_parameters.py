"""`draw`: each distribution against SciPy's, and who shares a value with whom."""

import re

import numpy as np
import pandas as pd
import pytest

import psystem
from tests.support.distributions import CONTINUOUS, DISCRETE, assert_follows

RULE = "\nobject a\ninitial (a)_here\nr: (a -> a)_here\n"


@pytest.mark.parametrize("written", [*CONTINUOUS, *DISCRETE])
def test_each_distribution_is_scipys(load, written):
    model = load(f"environments 1..5\ndraw x ~ {written} every step in each environment\nobserve seen = x{RULE}")
    sample = model.run(steps=9, runs=2000, seed=1)["seen"].ravel()
    assert written in CONTINUOUS or sample.dtype.kind == "i"
    assert_follows(sample, written)


@pytest.mark.parametrize(
    "written", ["beta(mean = 1, sd = 0)", "gamma(mean = 1, sd = 0)", "lognormal(mean = 1, sd = 0)"]
)
def test_no_deviation_gives_the_mean(load, written):
    assert (load(f"draw x ~ {written}\nobserve seen = x{RULE}").run(steps=1, runs=3)["seen"] == 1).all()


@pytest.mark.parametrize(
    ("clauses", "distinct"),
    [("", 6), ("every year", 6 * 4), ("in each environment", 6 * 3), ("in each environment every year", 6 * 4 * 3)],
)
def test_a_value_is_shared_as_declared(load, clauses, distinct):
    model = load(f"""
        year = 2 steps
        environments 1..3
        draw x[1..2] ~ normal(0, 1) {clauses}
        draw y ~ normal(0, 1) {clauses}
        observe seen[i in 1..3] = x[i] if i < 3 else y{RULE}""")
    assert len(np.unique(model.run(steps=6, runs=6, seed=2)["seen"])) == 3 * distinct


def test_draws_are_independent(load):
    model = load(f"environments 1..2\ndraw x ~ normal(0, 1) every step in each environment\nobserve seen = x{RULE}")
    values = model.run(steps=4, runs=20_000, seed=3)["seen"].reshape(10_000, -1)
    assert np.abs(np.corrcoef(values.T) - np.eye(20)).max() < 5.5 / 100


def test_a_daily_model_draws_every_year_from_its_start(load):
    model = load(f"day = 1 step\nstart = 2019-07-01\ndraw x ~ uniform(0, 1) every year\nobserve seen = x{RULE}")
    seen = model.run(days=800, seed=1)["seen"].ravel()
    assert (np.flatnonzero(np.diff(seen)) + 1).tolist() == [1, 367, 732]


BIRDS = """
year = 2 steps
param centre = 0.5
draw survival ~ beta(mean = centre, sd = 0.2)
draw storm ~ bernoulli(0.5) every year
draw founders ~ poisson(2000)
draw ringed ~ binomial(founders, 0.1)
object bird, ring, egg
initial (bird * founders)_here
initial (egg)_here where survival > 0.5
place ringed at random (bird -> bird, ring)_here
live: (bird -> bird)_here   @ survival   where storm
die:  (bird -> )_here       @ else       where storm
observe bird, ring, egg
observe stormy = storm
observe drawn[i in 1..3] = survival if i == 1 else founders if i == 2 else ringed
metric product = survival * founders
"""


def test_rules_and_initial_objects_follow_what_the_run_drew(load):
    result = load(BIRDS).run(steps=4, runs=300, seed=4)
    survival, founders, ringed = result["drawn"][:, 0, 0].T
    assert (result["bird"][:, 0, 0] == founders).all()
    assert (result["ring"][:, 0, 0] == ringed).all()
    assert (result["egg"][:, 0, 0] == (survival > 0.5)).all()
    p = survival ** (2 * result["stormy"][:, 1:, 0].sum(axis=1))
    assert (np.abs(result["bird"][:, 2, 0] - founders * p) <= 6 * np.sqrt(founders * p * (1 - p)) + 2 * (p < 1)).all()
    assert result.record["metrics"]["product"]["mean"] == pytest.approx((survival * founders).mean())


def test_a_run_draws_alike_in_any_batch_and_scenario(load):
    model = load(BIRDS)
    many = model.run(steps=6, runs=30, seed=5)
    assert (model.run(steps=6, runs=2, seed=5)["bird"] == many["bird"][:2]).all()
    fixed = model.run(steps=6, runs=30, seed=5, params={"survival": 0.9})
    assert (fixed["drawn"][..., 0] == 0.9).all()
    assert (fixed["stormy"] == many["stormy"]).all()
    other = model.run(steps=6, runs=30, seed=5, params={"survival": "~ uniform(0.1, 0.2)", "centre": "~ beta(1, 1)"})
    assert ((other["drawn"][..., 0] > 0.1) & (other["drawn"][..., 0] < 0.2)).all()


@pytest.mark.parametrize("name", ["centre", "survival"])
def test_the_points_of_a_sweep_are_plain_runs(load, name):
    model = load(BIRDS)
    table = model.sweep({name: [0.3, 0.6, 0.7]}, steps=4, runs=4, seed=6, metrics=["bird"]).to_pandas()
    for value, rows in table.groupby(name):
        assert (
            rows["bird"].tolist() == model.run(steps=4, runs=4, seed=6, params={name: value})["bird"][:, -1, 0].tolist()
        )


def test_a_sum_may_have_a_drawn_range(load):
    result = load(f"draw n ~ poisson(4)\nobserve x = sum(i for i in 1..n){RULE}").run(steps=1, runs=20, seed=1)
    assert result["x"][:, 1, 0].tolist() == [n * (n + 1) // 2 for n in result.draws()["n"]]


def test_a_draw_may_follow_the_counts(load):
    model = load("""
        day = 2 steps
        object deer, quota
        initial (deer * 1000)_here
        observe herd = deer
        draw taken ~ binomial(herd, 1) every day
        r: (deer -> deer * 2)_here
        observe seen = taken
    """)
    assert model.run(days=2)["seen"].ravel().tolist() == [1000, 1000, 4000]


@pytest.mark.usefixtures("either_engine")
def test_individuals_follow_what_the_run_drew(load):
    model = load("""
        draw founders ~ poisson(20)
        draw size[1..2] ~ uniform(1, 2)
        draw growth ~ normal(0, 1) every step
        individual Fish { length: real, sex: 1..2 = 2, tagged: flag }
        initial Fish(length = size[sex]) * founders
        place floor(founders / 2) at random Fish() -> Fish(tagged = true)
        grow: Fish() -> Fish(length += growth)
        observe lacking = founders - Fish + floor(founders / 2) - Fish(tagged)
        observe length = mean(length for Fish())
        observe drawn = size[2] if step == 0 else growth
    """)
    result = model.run(steps=3, runs=3, seed=7)
    assert not result["lacking"].any()
    assert len(np.unique(result["length"])) == 12
    np.testing.assert_allclose(result["length"], result["drawn"].cumsum(axis=1))


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        (
            "draw x ~ normal(0, -1)",
            "bad-draw",
            "1:8: error[bad-draw]: there is no normal distribution with mean = 0, sd = -1",
        ),
        ("draw x ~ binomial(2.5, 0.1)", "bad-draw", "n is a whole number"),
        ("draw x[i in 1..3] ~ bernoulli(i / 2)", "bad-draw", "p = 1.5 for i = 3"),
        ("draw x ~ poisson(2 - step) every step", "bad-draw", "mean = -1 at step 3"),
        ("draw m ~ uniform(-2, -1)\ndraw x ~ gamma(m, 1)", "bad-draw", "shape is above 0"),
        ("draw x ~ uniform(0, inf)", "bad-draw", "finite"),
        ("draw x ~ gauss(0, 1)", "undeclared", "the distributions are"),
        ("draw x ~ gamma(2, sd = 1)", "misuse", "`gamma(mean = ..., sd = ...)`"),
        ("draw x ~ normal(step, 1)", "misuse", "add `every step`"),
        ("environments 1..2\ndraw x ~ normal(here, 1)", "misuse", "add `in each environment`"),
        ("draw x ~ normal(0, 1) every year", "misuse", "counts time in steps"),
        ("draw x ~ poisson(3)\nobject b{1..x}", "misuse", "`x`, which differs between runs"),
        ("draw x ~ poisson(3)\nobserve x", "duplicate", "`observe NAME = x`"),
        ("param x = normal(0, 1)", "undeclared", "`draw NAME ~ normal(0, 1)`"),
        ("draw x = normal(0, 1)", "syntax", "draw x ~"),
    ],
)
def test_a_fault_has_its_place_and_cause(load, text, code, words):
    with pytest.raises(psystem.ModelError) as caught:
        load(text + RULE).run(steps=4, seed=1)
    assert caught.value.code == code
    assert words in str(caught.value)


def test_a_trace_has_what_the_run_drew(load):
    model = load(BIRDS)
    steps, table = list(model.trace(years=2, seed=3)), model.run(years=2, seed=3).draws()
    assert steps[0].drawn == table.iloc[0, 2:].to_dict()
    assert not steps[1].drawn
    assert f"drawn: survival = {table['survival'][0]:.6g}" in str(steps[0])


def test_check_show_and_latex_know_draws(load):
    model = load(BIRDS + "final ring, egg")
    assert not psystem.check("model.pdp")
    assert "~ bernoulli(0.5) every year" in model.show()
    assert r"\sim \operatorname{bernoulli}(p = 0.5)$ every year" in model.latex()
    load(BIRDS.replace("@ else ", "@ 0.5 ") + "final ring, egg")
    assert [each.code for each in psystem.check("model.pdp")] == ["block-sum"]


def test_results_record_what_each_run_drew(load, cli):
    model = load(
        BIRDS + "environments 1..2\ndraw rain[1..2] ~ gamma(2, 1) every year in each environment\nobserve wet = rain[2]"
    )
    result = model.run(years=3, runs=5, seed=8, workers=2)
    table = result.draws()
    assert list(table) == [
        "run",
        "year",
        "environment",
        "survival",
        "storm",
        "founders",
        "ringed",
        "rain[1]",
        "rain[2]",
    ]
    for name, values in (
        ("rain[2]", result["wet"]),
        ("storm", result["stormy"]),
        ("founders", result["drawn"][..., 1]),
    ):
        assert table[name].tolist() == values[:, 1:].ravel().tolist()
    assert (
        cli("run", "model.pdp", "--years", 3, "--runs", 5, "--seed", 8, "--out", "a.csv", "--draws", "d.csv").code == 0
    )
    pd.testing.assert_frame_equal(psystem.read("a.csv").draws(), table)
    assert psystem.read("d.csv")["rain[1]"].tolist() == table["rain[1]"].tolist()


FLOCK = """
param size = 10
param loss = 0.5
table clutch[1..2] = 1, 2
object bird, egg
initial (bird * size)_here
r: (bird -> bird, egg * clutch[2])_here     @ 1 - loss
s: (bird -> )_here                          @ else
observe bird, egg
"""


def test_run_k_takes_row_k_of_a_table(load, write, told):
    model, rows = load(FLOCK), [(100, 0.1, 3), (200, 0.9, 1), (300, 0.5, 7)]
    write(
        "rows.csv",
        "run;Size;loss;Clutch[2];loglik\n"
        + "".join(f"{n};{a};{b};{c};-3\n".replace(".", ",") for n, (a, b, c) in enumerate(rows, 1)),
    )
    result, warnings = told(model.run, steps=3, seed=1, per_run="rows.csv")
    assert "no parameter is called `loglik`" in warnings
    assert result.draws().to_numpy().tolist() == [[n, *row] for n, row in enumerate(rows, 1)]
    for at, row in enumerate(rows):
        plain = model.run(steps=3, seed=1, runs=3, params=dict(zip(["size", "loss", "clutch[2]"], row, strict=True)))
        assert (plain["egg"][at] == result["egg"][at]).all()


def test_a_setting_wins_over_a_column_and_the_rows_repeat(load):
    result = load(FLOCK).run(steps=1, runs=5, per_run={"size": [1, 2], "loss": [1, 1]}, params={"loss": 0})
    assert result["bird"][:, 1, 0].tolist() == [1, 2, 1, 2, 1]


def test_a_state_says_how_many_runs_go_on_and_warns_of_dropped_rows(load, told):
    model, rows = load(FLOCK), {"loss": [0.1, 0.2]}
    model.run(steps=1, runs=4, per_run=rows, save_state="s")
    assert len(model.run(steps=1, per_run=rows, from_state="s").runs) == 4
    assert "settings are not inherited" in told(model.run, steps=1, from_state="s")[1]


def test_compared_scenarios_start_from_a_shared_one(load):
    results = load(FLOCK).compare("loss=1", scenario="size=7, loss=0", steps=1, runs=2).results
    assert [each["bird"][0, :, 0].tolist() for each in results.values()] == [[7, 7], [7, 0]]


def test_the_draws_of_one_result_can_be_those_of_the_next(load):
    model = load(FLOCK.replace("param loss = 0.5", "draw loss ~ beta(2, 2)"))
    first = model.run(steps=3, runs=6, seed=2)
    assert (model.run(steps=3, seed=2, per_run=first.draws())["egg"] == first["egg"]).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mass\n1\n", "no row gives a parameter"),
        ("size\n1\nmany\n", "rows.csv:3:1"),
        ("run,size\n1,5\n1,6\n", "run 1 has a second row"),
        ("clutch[3]\n1\n", "3"),
        ("size,Size\n1,2\n", "two columns give `size`"),
    ],
)
def test_a_fault_in_the_table_of_runs_has_its_cause(load, write, text, words):
    with pytest.raises(psystem.ModelError, match=re.escape(words)):
        load(FLOCK).run(steps=1, per_run=write("rows.csv", text))


def test_a_run_that_goes_on_keeps_what_it_drew(load):
    model = load(BIRDS + "come: ( -> ring)_here rate 0.01 * bird")
    whole, first = model.run(years=6, runs=4, seed=9), model.run(years=3, runs=4, seed=9, save_state="s")
    second = model.run(years=3, from_state="s")
    pd.testing.assert_frame_equal(second.to_pandas(), whole.to_pandas(), check_exact=True)
    pd.testing.assert_frame_equal(second.draws(), whole.draws(), check_exact=True)
    other = model.run(years=30, from_state="s", seed=10, runs=8)
    assert (other["drawn"][:, -1] == np.tile(first["drawn"][:, -1], (2, 1, 1))).all()
    assert (other["stormy"][:4, :4] == first["stormy"]).all()
    assert (other["stormy"][:4, 4:] != other["stormy"][4:, 4:]).any()
    fixed = model.run(years=1, from_state="s", params={"storm": 0, "centre": "~ uniform(0.4, 0.6)"})
    assert (fixed["bird"][:, 4] == first["bird"][:, 3]).all()
