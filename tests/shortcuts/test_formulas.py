"""Compiled formulas and narrowed ranges against Python, which goes through every term. `FORMULAS=0:500` tries more."""

import os
import re
from itertools import product

import numpy as np
import pytest

from psystem.compile import ground
from tests.support.formulas import DECLARATIONS, PLACES, SIZE, Formulas

pytestmark = pytest.mark.filterwarnings("ignore::psystem.ModelWarning")
SEEDS = range(*map(int, os.environ.get("FORMULAS", "0:10").split(":")))
DAYS, WAVE = 4, [1, 1, 3, 3, 0]
MODEL = (
    DECLARATIONS
    + """
object a{k}, source, made{k}, hit{k, k, k}
initial (a{i} * (i + here), source)_here
die:  (a{i} -> )_here @ 0.3
live: (a{i} -> a{i})_here @ else
observe x[i in k] = a{i}
observe n = a
"""
)


@pytest.fixture(params=SEEDS)
def formulas(request, write):
    for name, text in (formulas := Formulas(request.param)).files():
        write(name, text)
    return formulas


def by_python(formulas, formula, counts, lag=0):
    """By day, environment and index, for one run. A rule's counts `lag` a day behind its clock."""
    code = compile(formula.python, "formula", "eval")
    names = formulas.constants | {"p": 0.25}
    names["x"] = lambda day, here, i: int(counts[max(0, day - lag), here - 1, i - 1])
    names["n"] = lambda day, here: int(counts[max(0, day - lag), here - 1].sum())
    cases = product(range(lag, DAYS + 1), range(1, PLACES + 1), range(1, SIZE + 1))
    found = [eval(code, names | {"day": day, "wave": WAVE[day], "here": here, "i": i}) for day, here, i in cases]
    return np.reshape(found, (-1, PLACES, SIZE)).astype(float)


def test_an_observable_has_its_plain_value_in_any_batch(load, formulas, shortcuts):
    some = [formulas.formula(["i"]) for _ in range(4)]
    model = load(MODEL + "".join(f"observe y{at}[i in k] = {each.pdp}\n" for at, each in enumerate(some)))
    alone, batch = (model.run(days=DAYS, runs=runs, seed=1) for runs in (1, 9))
    for at, formula in enumerate(some):
        expected = by_python(formulas, formula, batch["x"][8])
        assert batch[f"y{at}"][8, 1:] == pytest.approx(expected[1:], rel=1e-9, abs=1e-7), formula.pdp
        assert np.array_equal(alone[f"y{at}"][0], batch[f"y{at}"][0]), formula.pdp


def test_a_rule_reads_the_counts_of_the_day_before(load, formulas, shortcuts):
    formula = formulas.formula(["i"])
    spelt = re.sub(r"earlier\(x(\[\w+\]), 2\)", r"past\1", formula.pdp).replace("at_start(n)", "first")
    text = f"make: (source -> source, made{{i}} * floor(min(abs({spelt}), 10^9) * 1000 + 0.37) for i)_here\n"
    text += (
        "observe past[i in k] = earlier(x[i], 2)\nobserve first = at_start(n)\nobserve new[i in k] = change(made{i})"
    )
    result = load(MODEL + text).run(days=DAYS, runs=5, seed=1)
    expected = np.minimum(abs(by_python(formulas, formula, result["x"][4], lag=1)), 10**9)
    assert result["new"][4, 1:] == pytest.approx(1000 * expected, abs=1), formula.pdp


def test_a_rule_has_the_instances_that_meet_its_conditions(load, formulas, shortcuts):
    one, other = formulas.fixed_condition(["i", "j"]), formulas.fixed_condition(["i", "j", "m"])
    text = "initial (hit{i, j, m})_here\nobserve left[i in k, j in k, m in k] = hit{i, j, m}\n"
    result = load(MODEL + text + f"r: (hit{{i, j, m}} -> )_here where {one.pdp} and {other.pdp}").run(days=1)
    code, names = compile(f"not ({one.python} and {other.python})", "condition", "eval"), formulas.constants
    cases = product(range(1, PLACES + 1), *[range(1, SIZE + 1)] * 3)
    expected = [eval(code, names | {"p": 0.25, "here": here, "i": i, "j": j, "m": m}) for here, i, j, m in cases]
    assert result["left"][0, 1].ravel().tolist() == expected, (one.pdp, other.pdp)


def test_a_rule_without_its_chanceless_instances_draws_as_with_them(load, formulas, shortcuts, monkeypatch):
    def moved():
        model = load(MODEL + text + "rest: (made{i} -> made{i})_here @ else\nmetric m = sum(y)")
        return model.sweep({"p": [0.25, 0.5]}, days=DAYS, runs=2, seed=1).to_pandas()["m"].tolist()

    chance = " * ".join(formulas.weight(["i", "j"]).pdp for _ in range(2))
    text = "initial (made{i} * 10^6)_here\nobserve y = sum(made{i} * i^2 for i in k)\n"
    text += f"move: (made{{i}} -> made{{j}})_here @ {chance} / 1000\n"
    sparse = moved()
    monkeypatch.setattr(ground, "_chance_conditions", lambda *_: [])
    assert sparse == moved(), chance


def test_the_points_of_a_sweep_have_the_values_of_their_own_runs(load, formulas, shortcuts):
    text = f"observe y = sum({formulas.formula(['i']).pdp} for i in k) combined by sum\nmetric m = sum(y)"
    model, levels = load(MODEL.replace("@ 0.3", "@ p") + text), [0.25, 0.5, 0.75]
    swept = model.sweep({"p": levels}, days=DAYS, runs=1, seed=1).to_pandas()["m"]
    alone = [model.run(days=DAYS, seed=1, params={"p": p}).record["metrics"]["m"]["mean"] for p in levels]
    assert swept.tolist() == alone
