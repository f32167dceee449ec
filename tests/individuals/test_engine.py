"""The engine at sizes that the naive interpreter cannot reach: against its own plain way, and against theory."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psystem
from psystem.codegen import shortcuts
from psystem.engine import kernel
from psystem.engine.individuals import compiler, machine
from psystem.engine.individuals.machine import f64
from tests.support.checked import checked

# Nothing here is left to chance but the draws of single individuals, which no shortcut changes.
WORLD = """
param n = 3000
day = 3 steps
grid Cell 40 by 30 wrap
individual Cell { food: integer = (x * 7 + y * y) % 5 }
individual Ant { at: Cell = Cell[id * 17 % 40, id * id % 30], state: a | b | c }
individual Ant { team: integer = id % 37 * 1000, load, seen: integer }
position Ant on at
individual Bird { x, y: real = uniform(0, 50), near: integer, on: flag = chance(0.3) }
position Bird (x, y) norm 1 wrap (50, 50)
individual Tie { one, other: Ant }
link Tie (one, other)
initial Ant() * n
initial Bird() * n
initial Tie(one = Ant[1 + id % n], other = Ant[1 + id * id % n]) * (2 * n)
phase 1
look: Ant() -> Ant(seen = count(Ant(state = self.state) within 2) + count(Ant(state = b) via Tie)
                          + sum(food for Cell() within 1),
                   load = (sum(load for other Ant(team = self.team)) + max(seen for Ant(at = self.at)) + id) % 11)
spot: Bird() -> Bird(near = count(Bird(on) within 1.5) + 100 * count(Bird() within 0.02))
phase 2
walk: Ant(load < 2) -> Ant(at = Cell[x + 1, y - seen % 3], state = b if seen % 2 else c)
fade: Ant(load = 10, state = b) ->
fly:  Bird() -> Bird(x += sin(7 * y), y += 0.3)
phase 3
hatch: Bird(on, near % 7 == 0) -> Bird(on = false), new Bird(x = y, y = x)
rest:  Ant(state = c, seen > 20) -> Ant(state = a)
observe ants = sum(seen * (id % 13) + load for Ant())
observe birds = sum(near * (floor(x) + 1) for Bird())
observe ties = Tie(one != none, other != none)
"""
# This one leaves everything to chance.
MARKET = """
param n = 600
day = 2 steps
object coin
grid Cell 30 by 30
individual A { at: Cell = pick(Cell()), kind: p | q, w: integer = poisson(2), tag: integer = id % 9 }
individual A { risk: real = uniform(0, 0.02) }
position A on at
initial A() * n
initial (coin * 500)_here
phase 1
pay:   A(w > 0) meets A(tag = self.tag) as b -> A(w -= 1), b(w += 1)
phase 2 in turn
move:  A() -> A(at = pick(Cell() within 1), tag = pick(1 + w for other A(tag = self.tag) at most 3) != none)   @ 0.3
breed: A(w > 4) -> A(w = 0), new A(at = at, tag = id % 9) * 2
eat:   A(kind = q) meets A(kind = p) within 1 -> A(kind = p)
phase 3
turn:  A(kind = p) -> A(kind = q)       @ risk
buy:   A(w = 0), (coin)_here -> A(w = 1)        at most 20
observe wealth = sum(w * (x + 1) for A())
observe q = A(kind = q)
"""


@pytest.fixture(autouse=True)
def _quietly():
    with warnings.catch_warnings(action="ignore", category=psystem.ModelWarning):
        yield


def table(model, **options):
    return model.run(**{"days": 6, "seed": 3} | options).to_pandas()


@pytest.mark.slow
def test_the_shortcuts_together_change_no_figure_of_the_plain_way(load, monkeypatch):
    fast = table(load(WORLD))
    monkeypatch.setattr(shortcuts, "ENABLED", frozenset())
    assert fast["ants"].nunique() == fast["ties"].nunique() == len(fast)
    pd.testing.assert_frame_equal(fast, table(load(WORLD)))


@pytest.mark.slow
@pytest.mark.parametrize("text", [WORLD, MARKET], ids=["world", "market"])
def test_compiled_code_gives_what_it_gives_as_python(load, text):
    compiled = table(load(text), params={"n": 150}, days=2)
    with checked():
        pd.testing.assert_frame_equal(compiled, table(load(text), params={"n": 150}, days=2))


@pytest.mark.slow
@pytest.mark.parametrize("text", [WORLD, MARKET], ids=["world", "market"])
def test_a_run_is_the_same_in_a_batch_alone_with_threads_and_in_two_parts(load, text, monkeypatch):
    monkeypatch.setattr("psystem.engine.individuals.population._WORTH_THREADS", 1)
    model = load(text)
    together = table(model, runs=4)
    pd.testing.assert_frame_equal(together, table(model, runs=4, individuals=True))
    pd.testing.assert_frame_equal(together[together["run"] == 1], table(model, workers=2))
    model.run(days=2, seed=3, runs=4, save_state="half.state")
    pd.testing.assert_frame_equal(together, model.run(days=4, from_state="half.state").to_pandas())


@pytest.mark.parametrize("chance", ["risk", "1 - exp(-mean(risk for A(team = self.team)))"])
def test_a_thinned_draw_keeps_each_individuals_own_chance(load, chance):
    """The highest chance appears only after the first steps, so the bound has to follow."""
    model = load(f"""
        individual A {{ team: 0..2 = id % 3, risk: real = id % 3 / 1000, hits: integer }}
        initial A() * 60_000
        hit: A() -> A(hits += 1)    @ {chance}
        phase 2
        rise: A(team = 2) -> A(risk = 0.03)     where step == 5
        observe hits[t in 0..2] = sum(hits for A(team = t))""")
    none, few, many = model.run(steps=10, seed=1).total("hits")[0, -1]
    p = (lambda x: x) if chance == "risk" else (lambda x: 1 - math.exp(-x))
    assert none == 0
    for found, mean in ((few, 200_000 * p(0.001)), (many, 100_000 * (p(0.002) + p(0.03)))):
        assert abs(found - mean) < 4 * math.sqrt(mean)


def test_a_weighted_pick_in_turn_follows_a_weight_that_outgrows_its_bound(load):
    """After twenty turns, half of the weights are 9, and all were 1 when the phase began."""
    model = load("""
        individual B { w: real = 1, is_raised: flag }
        individual A { saw, got: flag }
        initial B() * 40
        initial A() * 20_000
        phase in turn
        raise: A() meets B(id <= 20, not is_raised) as b -> A(), b(w = 9, is_raised = true)
        pick:  A() -> A(saw = count(B(is_raised)) == 20, got = pick(w for B()).id <= 20)
        observe saw = A(saw)
        observe got = A(saw, got)""")
    result = model.run(steps=1, seed=1)
    assert stats.binomtest(int(result.total("got")[0, 1]), int(result.total("saw")[0, 1]), 0.9).pvalue > 1e-4


@pytest.mark.parametrize("phase", ["phase 1", "phase in turn"])
def test_a_weight_that_overflows_gets_a_warning(load, uncompiled, told, phase):
    text = f"individual A {{ w: real = id }}\ninitial A() * 50\n{phase}\nr: A() -> A(w = pick(exp(20 * w) for A()).w)"
    assert "too large to be compared" in told(load(text).run, steps=1, seed=1)[1]


@pytest.mark.parametrize("off", [(), (shortcuts.Shortcut.FREE_PAIRS,)], ids=["free", "tested"])
def test_two_who_match_in_both_roles_are_one_pair(load, monkeypatch, off):
    """In a group of two rich and one poor, each of the three pairs is as likely as the others."""
    monkeypatch.setattr(shortcuts, "ENABLED", shortcuts.ENABLED - {*off})
    model = load("""
        individual A { team: integer = ceil(id / 3), rich: flag = id % 3 > 0, gave, got: flag }
        initial A() * 30_000
        r: A(rich) meets A(team = self.team) as b -> A(gave = true), b(got = true)
        observe gave = A(gave)
        observe poor = A(got, not rich)
        observe first = A(gave, id % 3 == 1)""")
    gave, poor, first = (int(model.run(steps=1, seed=1).total(name)[0, 1]) for name in ("gave", "poor", "first"))
    assert gave == 10_000
    assert min(stats.binomtest(poor, gave, 2 / 3).pvalue, stats.binomtest(first, gave, 1 / 2).pvalue) > 1e-4


def test_a_sum_in_turn_sees_the_references_that_a_removal_has_undone(load, uncompiled):
    model = load("""
        individual Owner { }
        individual Hut { owner: Owner = Owner[id], size: real = 2 }
        individual Log { seen: real }
        initial Owner() * 4
        initial Hut() * 4
        phase in turn
        leave: Owner() -> new Log(seen = sum(size for Hut(owner != none)))
        observe seen = sum(seen for Log())""")
    assert model.run(steps=1).total("seen")[0, 1] == 8 + 6 + 4 + 2


def test_draws_of_32_bits_are_uniform_and_independent(load):
    model = load(
        "individual A { u, v: real32 }\ninitial A() * 40_000\nr: A() -> A(u = uniform(0, 1), v = uniform(0, 1))"
    )
    frame = model.run(steps=2, seed=1, individuals=1).individuals()
    (u, later), v = (
        (frame[frame["step"] == k]["u"].to_numpy() for k in (1, 2)),
        frame[frame["step"] == 1]["v"].to_numpy(),
    )
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    for one, other in ((u, v), (u, later), (u[1:], u[:-1])):
        assert stats.chisquare(np.histogram2d(one, other, 10, [(0, 1)] * 2)[0].ravel()).pvalue > 1e-4


@pytest.mark.parametrize(
    ("rule", "warns"),
    [
        ("r: A() -> A(w = count(A(w > self.w)))", True),
        ("r: A() -> A(w = sum(abs(w - self.w) for A(kind = self.kind)))", True),
        ("r: A() meets A() as b -> A(), b   highest w * b.w first", True),
        ("phase in turn\nr: A() -> A(w = mean(w for A()))", True),
        ("r: A() -> A(w = mean(w for other A(kind = self.kind)))", False),
        ("r: A() -> A(w = count(A(home = self.home, w > self.w)))", False),
        ("r: A() -> A(w = mean(w - self.w for A() at most 5), friend = pick(w for A()))", False),
        ("r: A() meets A() as b -> A(), b   highest w first", False),
        ("r: A(id = 1) -> A(w = count(A(w > self.w)))", False),
    ],
)
def test_check_warns_of_what_can_only_be_quadratic(write, cli, rule, warns):
    head = "individual H { }\nindividual A { w: real, kind: p | q, home: H, friend: A }\ninitial H() * 2000\n"
    finished = cli("check", write("m.pdp", f"{head}initial A(home = pick(H())) * 5000\n{rule}"))
    assert finished.code == 0
    assert ("warning[quadratic]" in finished.out + finished.err) == warns


def test_a_model_that_is_run_again_gives_the_same_and_follows_its_settings(load, uncompiled, told):
    model = load(
        "param n = 5\nindividual A { w: real }\ninitial A() * n\nr: A() -> A(w = chance(2))\nobserve w = sum(w for A())"
    )
    for n in (5, 5, 7, 7):
        result, said = told(model.run, steps=1, params={"n": n})
        assert result.total("w")[0, 1] == n
        assert "probability of `chance`" in said
    assert pickle.loads(pickle.dumps(model)).run(steps=1).total("w")[0, 1] == 5


def _operators(address, a, b, _):
    out, x, y = f64(address), a / 4, b / 4
    out[0], out[1], out[2], out[3], out[4] = a // b, a % b, x % y, a >> 1, ~a & b | a ^ b << 2
    out[5], out[6], out[7] = min(a, y), max(x, b, 0), -x if 0 < a <= b else abs(y) ** 0.5
    total = 0
    for k in range(a + 9, b, -2):
        if k % 3 == 0 or (k > 12 and not b):
            continue
        total += k / 2
        if total > 20:
            break
    out[8], out[9] = total, (a and b) + (a > b) + int(x)
    return 0


def test_translated_operators_are_pythons(monkeypatch):
    compiled, ours = kernel.callback(compiler._entry(_operators), machine.SIGNATURE, is_generated=True), np.zeros(10)
    monkeypatch.setitem(globals(), "f64", lambda out: out)
    for a in range(-9, 10):
        for b in (-7, -2, -1, 1, 3, 8):
            compiled.ctypes(ours.ctypes.data, a, b, 0)
            _operators(theirs := np.zeros(10), a, b, 0)
            assert ours == pytest.approx(theirs, rel=1e-15)
