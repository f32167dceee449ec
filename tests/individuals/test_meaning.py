"""What a rule of individuals means, in the cases where it might mean two things. Expected values are from theory."""

import math

import numpy as np
import pytest
from scipy import stats

import psystem
from tests.support.statistics import LEVEL

ROOM = """
individual Room { air: real }
individual Person { room: Room, load: real }
initial Room()
initial Person(room = Room[1]) * 10
shed: Person() -> Person(load = 2)
phase 2
mix: Room() -> Room(air = sum(load for Person(room = self)))
observe x = sum(air for Room())
"""
AWAY = """
environments "north", "south"
table size[1..2] = 10, 20
individual Home { x, n: real }
individual Person { home: Home, x: real }
position Home (x)
position Person (x)
let Home.neighbours = count(Person() within 1)
initial Home() where here == "north"
initial Person(home = Home[1]) * 7 where here == "north"
initial Person(home = Home[1]) * 3 where here == "south"
"""
ONE = "individual A { n: integer = 100, k: integer, v: real }\ninitial A()\nobserve x = sum(v + k for A())\n"
EXACT = {
    "a sum follows what a plain phase writes": (ROOM, 20),
    "here is that of the individual in brackets": (
        AWAY + 'r: Home() -> Home(n = count(Person(home = self, here == "south")))\nobserve x = sum(n for Home())',
        3,
    ),
    "also as an index": (
        AWAY + "r: Home() -> Home(n = sum(size[here] for Person(home = self)))\nobserve x = sum(n for Home())",
        130,
    ),
    "here = here is the rule's environment": (
        AWAY + "r: Home() -> Home(n = count(Person(home = self, here = here)))\nobserve x = sum(n for Home())",
        7,
    ),
    "another's formula searches around that other": (
        AWAY + "r: Person() -> Person(x = home.neighbours)\nobserve x = sum(x for Person())",
        70,
    ),
    "where is read in the subject's environment": (
        AWAY + 'r: Person() with Home(self.home == h) as h -> Person(x = 1) where here == "south"\n'
        "observe x = sum(x for Person())",
        3,
    ),
    "floor and ceil take 28.999999999999996 for 29": (ONE + "r: A() -> A(k = floor(0.29 * n), v = ceil(0.07 * n))", 36),
    "so does an integer": (ONE + "r: A() -> A(k = 0.07 * n)", 7),
    "a real has 64 bits": (ONE + "r: A() -> A(v = 0.1)\nphase 2\ns: A(v = 0.1, v <= 0.1) -> A(k = 1, v = 0)", 1),
    "a remainder stays below its divisor": (ONE + "r: A() -> A(v = (v - 1e-17) % n)", 0),
    "and keeps its digits": (ONE + "r: A() -> A(v = (v - 0.000001) % n)", 99.999999),
    "a range beyond 32 bits": (
        "individual A { code: 3_000_000_000..3_000_000_005 }\ninitial A(code = 3_000_000_002)\n"
        "r: A() -> A(code += 1)\nobserve x = sum(code for A())",
        3_000_000_003,
    ),
    "a rule without highest comes last": (
        "object bed\nindividual P { urgent, served: flag }\ninitial (bed * 50)_here\n"
        "initial P(urgent = id <= 50) * 100\n"
        "a: P(urgent), (bed)_here -> P(served = true) highest -id first\n"
        "b: P(not urgent), (bed)_here -> P(served = true)\nobserve x = P(served, urgent)",
        50,
    ),
    "else is the rest of 1": (
        "object C, D\nindividual P { }\ninitial P() * 9\nc: P() -> P(), (C)_here @ 1\nd: P() -> P(), (D)_here @ else\n"
        "observe x = C + 100 * D",
        9,
    ),
    "a left side is the same in any order and with any bound names": (
        "object A\nindividual P { home: P, k: integer }\ninitial P() * 50\nplace 50 at random P() -> P(home = P[1])\n"
        "a: P(count(P(home = self.home)) > 1, k = 0) -> P(), (A)_here @ 0.3\n"
        "b: P(0 == k, 1 < count(P(home = self.home))) -> P(), (A)_here @ else\nobserve x = A",
        50,
    ),
    "distance in a survey's brackets is that of the one surveyed": (
        "individual A { x, n: real }\nindividual B { x: real }\nposition A (x)\nposition B (x)\ninitial A()\n"
        "initial B(x = id^2) * 3\nr: A() near B() within 2 -> A(n = count(B(distance > 3) within 100))\n"
        "observe x = sum(n for A())",
        2,
    ),
    "nobody shares none": (
        "individual P { home, work: P, n: integer }\ninitial P() * 4\nplace 4 at random P() -> P(home = P[1])\n"
        "r: P() -> P(n = count(P(home = self.home, work = self.work)))\nobserve x = sum(n for P())",
        0,
    ),
    "one shares one's own reference": (
        "individual P { home, mate: P }\ninitial P()\nplace 1 at random P() -> P(home = self)\n"
        "r: P() -> P(mate = pick(P(home = self.home)))\nobserve x = P(mate != none)",
        1,
    ),
}


@pytest.mark.parametrize("case", EXACT)
def test_a_rule_gives_the_figure_of_its_definition(load, either_engine, case):
    text, expected = EXACT[case]
    assert load(text).run(steps=1, seed=1).total("x")[0, 1] == pytest.approx(expected, rel=1e-12, abs=0)


PAIRS = "individual P { x: real, met: flag }\nposition P (x)\ninitial P(x = 10 * floor((id - 1) / 2)) * 1200\n"
SHARES = {
    "the partner is chosen before the draw": (
        "individual P { ill: flag }\nindividual Source { of: P, p: real }\ninitial P() * 600\n"
        "initial Source(of = P[ceil(id / 2)], p = 0.1 if id % 2 else 0.9) * 1200\n"
        "r: P() with Source(of = self) as s -> P(ill = true) @ s.p\nobserve x = P(ill)",
        600,
        0.5,
    ),
    "a pair draws once": (
        PAIRS + "r: P() as a meets P() as b within 1 -> a(met = true), b @ 0.3\nobserve x = P(met)",
        600,
        0.3,
    ),
    "also in where": (
        PAIRS + "r: P() as a meets P() as b within 1 -> a(met = true), b where chance(0.3)\nobserve x = P(met)",
        600,
        0.3,
    ),
    "a chain of comparisons draws once": (
        PAIRS + "r: P(0.4 < uniform(0, 1) < 0.6) -> P(met = true)\nobserve x = P(met)",
        1200,
        0.2,
    ),
    "its roles are drawn before its chance": (
        PAIRS + "r: P() as a meets P() as b within 1 -> a(met = true), b @ 0.1 if id % 2 else 0.9\nobserve x = P(met)",
        600,
        0.5,
    ),
    "a newborn has draws of its own": (
        "individual F { young: flag }\ninitial F() * 600\nlet F.exposed = chance(0.5)\ndie: F(exposed) ->\nphase 2\n"
        "object egg\ninitial (egg * 200)_here\nhatch: (egg)_here -> new F(young = true)\nobserve x = F(young, exposed)",
        200,
        0.5,
    ),
}


@pytest.mark.parametrize("case", SHARES)
def test_a_draw_has_the_chance_of_its_definition(load, either_engine, case):
    text, trials, chance = SHARES[case]
    assert stats.binomtest(int(load(text).run(steps=1, seed=1)["x"][0, 1, 0]), trials, chance).pvalue > LEVEL


# Each holds in so many of 240 steps, for a timer that is set anew in every eighth.
HOURS = {
    "floor(now * 24) % 24 == 8": 10,
    "ceil(24 * now) != step": 0,
    "round(now * 12) == round(step / 2)": 240,
    "(now * 24) % 8 == 0": 30,
    "now - t >= 8/24": 30,
    "now - t < 1/3": 210,
    "(now - t) * 24 <= 1": 30,
    "now == t + 5/24": 30,
    "(now - t) / (1/24) > 7": 30,
    "hours[24 * (now - t)] == 2": 30,
}


def test_times_compare_as_the_fractions_that_they_stand_for(load, either_engine):
    counters = ", ".join(f"n{at} += {test}" for at, test in enumerate(HOURS))
    result = load(
        f"day = 24 steps\ntable hours[h in 1..8] = h\ninitial P()\n"
        f"individual P {{ t: time, {', '.join(f'n{at}' for at in range(len(HOURS)))}: integer }}\n"
        f"r: P() -> P({counters}, t = now if step % 8 == 0 else t)\n"
        + "".join(f"observe x{at} = sum(n{at} for P())\n" for at in range(len(HOURS)))
    ).run(days=10)
    assert {test: result[f"x{at}"][0, -1, 0] for at, test in enumerate(HOURS)} == HOURS


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("object egg\nhatch: (egg)_here -> new P() @ 0.3\nfail: (egg -> )_here @ else", "fail is in no block with"),
        ("param k = 2\nq: P() -> P(y = k)", "nothing reads the parameter"),
        ("observe n[k in 1..3] = P(k == k)", "`k` is the variable here"),
        ("observe n[k in 1..3] = sum(k for P())", "`k` is the variable here"),
        ("observe n[k in 1..3] = sum(k for P(k = k))", ""),
    ],
)
def test_what_has_a_second_reading_gets_a_warning(load, told, lines, says):
    model = load(f"individual P {{ k: 1..3, y: real }}\ninitial P()\nr: P() -> P()\n{lines}")
    warnings = told(model.run, steps=1)[1]
    assert says in warnings if says else not warnings


def test_more_partners_give_no_better_claim_to_objects(load, either_engine):
    model = load("""
        object meal
        individual P { popular, fed: flag }
        individual Friend { of: P }
        initial (meal * 100)_here
        initial P(popular = id <= 100) * 200
        initial Friend(of = P[id if id <= 200 else 1 + id % 100]) * 1100
        r: P() with Friend(of = self), (meal)_here -> P(fed = true)
        observe x = P(fed, popular)
    """)
    fed = model.run(steps=1, seed=1)["x"][0, 1, 0]
    assert LEVEL < stats.hypergeom.cdf(fed, 200, 100, 100) < 1 - LEVEL


FORMULAS = [
    *("floor({})", "ceil({})", "round({})", "abs(-{})", "sqrt({})", "exp({} / 50)", "log({})", "sin({})", "cos({})"),
    *("single({})", "{} % 0.1", "-{} % 7", "{} ^ 0.5", "min({}, 7)", "max({}, 7)", "({} in 7..29)", "({} >= 29)"),
]


@pytest.mark.filterwarnings("ignore:.*is a whole number:psystem.ModelWarning")
def test_an_operator_gives_an_individual_what_it_gives_an_observable(load, either_engine):
    values = "0.29 * 100, 0.07 * 100, 0.3, 2.5, 0.1 + 0.2, 14.499999999999998, 3"
    names = ", ".join(f"y{at}" for at in range(len(FORMULAS)))
    text = f"table v[1..7] = {values}\nindividual A {{ x, {names}: real }}\ninitial A(x = v[id]) * 7\n"
    text += f"r: A() -> A({', '.join(f'y{at} = ' + each.format('x') for at, each in enumerate(FORMULAS))})\n"
    text += "".join(f"observe z{at}[i in 1..7] = {each.format('v[i]')}\n" for at, each in enumerate(FORMULAS))
    result = load(text).run(steps=1, individuals=True)
    for at, formula in enumerate(FORMULAS):
        assert np.allclose(result.individuals()[f"y{at}"], result[f"z{at}"][0, 1, 0], 1e-14, 0), formula


HEAD = "param zero = 0\nindividual A { x, v: real, group: 1..2, on: flag }\nposition A (x)\ninitial A() * 3\n"


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("r: A(1 + v / zero > 1) -> A(on = true)", "[bad-number]: `1 + v / zero` has no value"),
        ("r: A() -> A(on = true) where 1 / zero > 1", "[bad-number]: `1 / zero` has no value"),
        ("r: A() -> A(v = 1 if mean(v for A(on) within 1) > 0 else 2)", "this comparison is false"),
        ("r: A() -> A(group = 1 + count(A() within sqrt(v - 1)))", "this search finds nobody"),
        ("r: A() -> A(on = chance(30))", "the probability of `chance` is 30"),
        ("r: A() -> A(v = exponential(v - 2))", "the mean of `exponential` is -2"),
        ("r: A() -> A(v = normal(0, -1))", "the standard deviation of `normal` is -1"),
        ("r: A() -> A(on = pick(v - 1 for A() within 1) != none)", "the weight of `pick` is -1"),
        ("r: A() -> A(v = (id + 1) * 10^17 % 7)", "whose last digits are lost"),
        ("r: A() -> A(v = count(A(group = group) within 1))", "write `self.group`"),
        ("r: A() -> A(v = sum(x - x for A() within 1))", "this is always 0"),
        ("r: A(on) -> A(v = 1) @ 0.3\ns: A() -> A(x = 1) @ else", "so its `else` is 1"),
        ("r: A() -> A(v = 1) @ 1\ns: A() -> A(x = 1) @ 0.5", "fires beside the other rules"),
        ("initial A(v = count(A() within 1 of (0))) * 2\nr: A() -> A()", "that have been made so far"),
        ("day = 4 steps\nobserve n = A(on)\nr: A() -> A(on = true) @ n / 3", "[stale-count]"),
    ],
)
def test_a_doubtful_rule_runs_with_a_warning(load, told, uncompiled, lines, says):
    assert says in told(load(HEAD + lines).run, steps=4, seed=1)[1]


@pytest.mark.slow
def test_compiled_code_warns_too(load, told):
    warnings = told(load(HEAD + "r: A(not v / zero > 1) -> A(on = chance(30))").run, steps=1)[1]
    assert "has no value" in warnings and "`chance` is 30" in warnings


@pytest.mark.parametrize(
    "lines",
    [
        "r: A(v > 0, 1 / v > 1) -> A(on = true)",
        "r: A() -> A(v = exponential(1 / zero) if zero > 0 else 1)",
        "r: A() -> A(on = zero > 0 and 1 / zero > 1)",
        "r: A() near A() as b within 1 -> A(on = true) where b.v > 0, 1 / v > 1",
    ],
)
def test_a_guard_spares_the_warning(load, told, uncompiled, lines):
    assert not told(load(HEAD + lines).run, steps=1, seed=1)[1]


@pytest.mark.parametrize(
    ("lines", "code", "says"),
    [
        (
            "r: A() near A() within 5 -> where distance < 1\ns: A() near A() within 5 -> where distance >= 1",
            "write-conflict",
            "may both remove",
        ),
        (
            'index k from "k.csv" alias "code"\nindividual B { of: k }\nr: B(of = "North") ->\ns: B(of = "N") ->',
            "write-conflict",
            "may both remove",
        ),
        ("individual B { w: real32 }\ninitial B()\nr: B() -> B(w = 1e39)", "bad-number", "too large for a `real32`"),
        ("individual B { x: real, y: real32 }\nposition B (x, y)\nr: A() -> A()", "type", "of one type"),
        ("individual B { w: 2^53..2^53 + 1 }\nr: A() -> A()", "too-large", "not exact"),
        ("individual B { of: B }\ninitial B(of = B[1])\nr: A() -> A()", "dangling", "no B with the id 1 at the start"),
        (
            'individual B { of: C, v: real }\nindividual C { v: real = 1 }\ninitial B(of, v = of.v) from "b.csv"\n'
            "initial C()\nr: A() -> A()",
            "dangling",
            "the C with the id 1 is not made yet",
        ),
    ],
)
def test_what_has_no_one_meaning_is_refused(load, write, uncompiled, lines, code, says):
    write("k.csv", "k,code\nNorth,N\nSouth,S\n"), write("b.csv", "of\n1\n")
    with pytest.raises(psystem.ModelError, match=rf"\[{code}\]: .*{says}"):
        load(HEAD + lines).run(steps=1)


def test_observing_changes_no_bit_of_a_run(load, either_engine):
    """Sums of reals round by the order of the grid, so that must not depend on whether firings are counted."""
    model = load("""
        individual B { x, y: real = uniform(0, 1), v: real }
        position B (x, y)
        initial B() * 40
        fly: B() -> B(x = (x + normal(0, 0.2)) % 1, y = (y + v) % 1)
        phase 2
        see: B() -> B(v = sum(x * y for B() within 0.4))
    """)
    ways = {}, {"observe": ["fired(fly)", "sum(v for B(x < 0.5))"]}, {"events": ["fly", "see"]}
    first, *others = (model.run(steps=4, seed=1, individuals=True, **each).individuals() for each in ways)
    assert all(first.equals(each) for each in others)


def test_a_small_increment_adds_up(load):
    model = load(
        "day = 144 steps\nindividual P { age: real = 70 }\ninitial P()\nr: P() -> P(age += 1 / 365 / 144)\n"
        "observe age = mean(age for P())"
    )
    assert math.isclose(model.run(days=365)["age"][0, -1, 0], 71, rel_tol=1e-9)
