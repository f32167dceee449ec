"""A proof is never false: what `check` proves of a random model holds in its runs, at random parameter values."""

import os
import random
from collections import Counter
from pathlib import Path

import pytest

import psystem
from psystem.checks.examine import examine
from psystem.loading import Setup
from tests.support.checked import checked

HEAD = """
param p = 0.5
param q = 0.5
param big = 1
param k = 1
param e = 1
param wanted = 2
environments 1..2
table pop[1..2] = 5_000_000, 7_000_000
table third[1..2] = 0.3333333, 0.6666666
switch high[j in 1..2] on total(made) >= j * wanted off total(made) < 0
object a, b, x{1..2}, clock
initial (a * 1000, clock)_here
tick: (clock -> clock)_here
observe made = b
let share = made / pop[here]
"""
# The formulas of one row look alike, or are equal at the present values. Some are equal for all values.
ALIKE = [
    ["p", "q", "min(p, 1)", "p * q / q", "p * third[1] + p * third[2]", "p + big * 1e-7", "single(p)", "abs(p)"],
    ["p * share", "q * share", "made * p / pop[here]", "p * made / pop[1]"],
    ["p * high[1]", "p * high[2]", "p * high[k]", "p if high[1] else 0"],
    ["p * (big in 1..2)", "p * (1 <= big <= 2)", "p * (big == 1)"],
    ["p if step < wanted else q", "q if step >= wanted else p", "p if step <= wanted else q"],
    ["1 - exp(-p * big / 10^7)", "p * big / 10^7", "1 - 1 / exp(big * p / 10^7)"],
    ["floor(p * 10) / 10", "round(p * 10) / 10", "p - p % 0.1"],
]
PRODUCTS = ["b", "a", "x{1}", "x{k}", "x{1 + step % 2}", "b * k", "b * k, x{2} * (1 - k % 2)", "b * high[1]"]
SUMS = [
    "a + b + x",
    "a + b + x{1}",
    "a + b + x{k}",
    "a + b + x{1 + step % 2}",
    "1e-12 * (a + b)",
    "(a + b + x) * here",
    "(a + b + x) * b / b",
]
PEOPLE = """
individual H { open: flag }
individual P { state: s | i | r, home: H }
initial H() * 2
initial P(home = H[1], state = s if id % 2 else i) * 6
"""
ACTS = [
    [
        "P(state = s) -> P(state = i) @ p",
        "P(state = s) -> P(state = r), (b)_here @ p",
        "P(state = i) -> P(state = r), (b)_here",
    ],
    [
        "P(state = s) -> (b)_here @ q",
        "P(state = i) -> (b)_here",
        "P(state = r) ->",
        "P(state = s), (a)_here -> (a, b)_here",
    ],
    ["H() -> H(open = true)", "H() -> @ q", "(a)_here -> new P() @ 0.001"],
]
CENSUSES = [
    "P(state = s | i)",
    "P(state != r)",
    "P(state != r, home != none)",
    "P(state != r, step < 2)",
    "P(state != r, home != none and not home.open)",
]


def random_model(chance):
    alike = chance.choice(ALIKE)
    one, other = (chance.choice(alike[: chance.choice([1, 9])]) for _ in range(2))
    target = chance.choice(["here", "here", "e"])
    product = chance.choice(PRODUCTS[: chance.choice([3, 9])])
    text = HEAD + f"go: (a)_here -> ({product})_{{{target}}} @ {one}\nstay: (a -> a)_here @ 1 - ({other})\n"
    total = chance.choice(SUMS[: chance.choice([1, 9])])
    if chance.random() < 0.5:
        text += PEOPLE + "".join(
            f"r{at}: {chance.choice(each)}\n" for at, each in enumerate(ACTS) if chance.random() < 0.7
        )
        total += " + " + chance.choice(CENSUSES)
    return text + f"observe all = {total}\ninvariant all is constant\n"


def random_values(chance):
    values = {"p": chance.random(), "q": chance.random(), "big": chance.choice([0, 1, 1.5, 2, 1000, 10**6])}
    return values | {"k": chance.choice([1, 2]), "e": chance.choice([1, 2]), "wanted": chance.choice([0, 2, 2.5, 600])}


def hold(seed, write, told):
    """Returns the kinds of claim that were proved."""
    chance = random.Random(seed)
    text = random_model(chance)
    verdict = examine(write("m.pdp", text), Setup())
    claims = {"invariant" if "constant" in each else "block-sum" for each in verdict.proved}
    # A broken invariant would end the run before a sum could go wrong, so it is observed and not declared.
    model = psystem.load(write("m.pdp", text.replace("invariant all is constant", "")))
    for _ in range(6 if claims else 0):
        params = {name: value for name, value in random_values(chance).items() if name not in verdict.assumed}
        try:
            with checked():
                totals = told(model.run, steps=4, seed=seed, params=params)[0]["all"].sum(axis=2)
        except psystem.ModelError as error:
            # A block of individuals may sum to less than 1, so nothing is claimed of it.
            assert error.code not in claims or "may not pass 1" in str(error), f"{error}\n{text}\n{params}"
        else:
            assert "invariant" not in claims or totals == pytest.approx(totals[0, 0], rel=1e-9, abs=0), (
                f"{text}\n{params}"
            )
    return claims


@pytest.mark.slow
def test_what_is_proved_holds_in_runs(write, told):
    """`PROOFS=3000` tries so many models."""
    proved = Counter(claim for seed in range(int(os.environ.get("PROOFS", "80"))) for claim in hold(seed, write, told))
    assert min(proved["invariant"], proved["block-sum"]) >= 10  # a checker that proves nothing would pass otherwise


BLOCK = "go: (a -> b)_here @ {}\nstay: (a -> a)_here @ 1 - {}\n"
CONSTANT = "observe all = {}\ninvariant all is constant\n"


@pytest.mark.parametrize(
    "lines",
    [
        BLOCK.format("p * share", "q * share"),
        BLOCK.format("p * high[1]", "p * high[2]"),
        BLOCK.format("(big in 1..2)", "(1 <= big <= 2)"),
        "go: (a -> x{k})_here\n" + CONSTANT.format("a + x{1}"),
        "go: (a -> x{1})_here\n" + CONSTANT.format("a + x{2 - step % 2}"),
        "go: (a -> )_here\n" + CONSTANT.format("1e-12 * a"),
        "go: (a)_1 -> (b)_{e}\n" + CONSTANT.format("(a + b) * here"),
        PEOPLE
        + "r: P(state = i) -> (b)_here\ns: P(state = i) -> P(state = r), (b)_here @ 0.5\n"
        + CONSTANT.format("P(state = i) + b"),
        PEOPLE + "r: H() -> H(open = true)\n" + CONSTANT.format("P(home.open)"),
        PEOPLE + "r: H() ->\n" + CONSTANT.format("P(home != none)"),
        PEOPLE + CONSTANT.format("P(id > step)"),
    ],
)
def test_a_false_claim_is_not_proved(write, lines):
    claim = "constant" if "invariant" in lines else "sum to 1"
    assert not [each for each in examine(write("m.pdp", HEAD + lines), Setup()).proved if claim in each]


@pytest.mark.parametrize("chance", ["1/2", "1 / (n - 1)"])
def test_the_number_of_environments_is_kept(write, chance):
    text = f"param n = 3\nenvironments 1..n\nobject a\ninitial (a)_here\nr: (a)_u -> (a)_v @ {chance} where u != v"
    verdict = examine(write("m.pdp", text), Setup())
    assert list(verdict.assumed) == ["n"] and any("sum to 1" in each for each in verdict.proved)


def test_the_parameters_that_a_proof_keeps_are_named(cli, write):
    write(
        "m.pdp", "param p = 0.5\nparam q = 1 - p\nobject a\ninitial (a)_here\nr: (a -> a)_here @ p\ns: (a -> )_here @ q"
    )
    assert "sum to 1\nThe proofs keep q as they are now." in cli("check", Path("m.pdp")).out
