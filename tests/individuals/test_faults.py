import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psystem
from psystem.base.files import RULES
from psystem.codegen.program import Lowered
from psystem.compile.plan import Plan

HEAD = """individual A { state: S | I, x: real, n: integer, age: 1..3, on: flag, home: H }
individual H { size: real }
table rate[1..2] = 0.1, 0.2
object t
initial A() * 5
"""
MOVES_IN = "initial H()\nplace 5 at random A() -> A(home = H[1])\n"


@pytest.mark.parametrize(
    ("lines", "code", "words", "says"),
    [
        ("r: A() -> A(x = state + 1)", "type", "state", "a state (S | I), and a number is needed"),
        ("r: A() -> A(state = 1)", "type", "1", "is a number"),
        ("r: A(state = Q) -> A()", "type", "Q", "not a value of this state"),
        ("r: A() -> A(home = self)", "type", "self", "an individual (A), and an individual (H)"),
        ("r: A(home > 1) -> A()", "type", "home", "a number is needed"),
        ("r: A() -> A(x = n.size)", "type", "n", "not an individual"),
        ("r: A() -> A(n = x + 0.5)", "type", "x + 0.5", "`n` cannot be 0.5 at step 1"),
        ("r: A() -> A(stat = I)", "undeclared", "stat", "did you mean `state`?"),
        ("r: A(agee > 1) -> A()", "undeclared", "agee", "did you mean `age`?"),
        ("r: A() -> A(x = home.sise)", "undeclared", ".sise", "did you mean `size`?"),
        ("r: B() -> B()", "undeclared", "B", "there is no individual"),
        ("r: A() -> A(x = home.size)", "dangling", "home.size", "`home` refers to no H"),
        (MOVES_IN + "s: H() ->\nphase 2\nr: A() -> A(x = home.size)", "dangling", "home.size", "that H is gone"),
        ("r: A() -> A(home = H[7])", "dangling", "H[7]", "no H with the id 7"),
        ("r: A() -> A(x = 1)\ns: A(on) -> A(x = 2)", "write-conflict", "2", "r and s may both write `x` of one A"),
        ("r: A() -> @ 0.5\ns: A(on) ->", "write-conflict", "s: A(on) ->", "may both remove"),
        ("r: A() -> A(age += 1)", "index-range", "age += 1", "index 4 is out of range at step 3"),
        ("r: A() -> A(x = rate[age + 2])", "index-range", "age + 2", "`rate` takes 1..2"),
        ("r: A() -> A(x = 1 / x)", "bad-number", "1 / x", "has no value"),
        ("r: A() -> A() @ age + 1", "bad-probability", "age + 1", "is 2"),
        ("r: A() -> A() @ 0.6\ns: A() -> A() @ 0.6", "block-sum", "0.6", "sum to 1.2"),
        ("r: A() -> A(), (t * (x - 1))_here", "bad-count", "x - 1", "is -1"),
        ("r: A() -> A(), (t * 5e18)_here", "overflow", "r: A() -> A(), (t * 5e18)_here", "overflow"),
        ("r: A() -> A() every 0 steps", "bad-number", "every 0 steps", "at least 1"),
        ("r: A() -> A(), A()", "misuse", "A", "`new A(...)` makes one"),
        ("r: A() near A() within 1 -> A()", "misuse", "near A() within 1", "has no position"),
        ("r: A() -> A(), new A() * (x - 1)", "bad-count", "x - 1", "is -1"),
        ("r: A() -> A(n = count(A() at most x + 0.5))", "bad-count", "x + 0.5", "this limit is 0.5"),
        ("r: A() -> at most 0 - 1", "bad-count", "0 - 1", "this limit is -1"),
        ("r: A() -> A(x = gamma(x, 1))", "bad-draw", "gamma(x, 1)", "shape is above 0"),
        ("r: A() -> A(x = beta(mean = 2, sd = x))", "bad-draw", "beta(mean = 2, sd = x)", "mean is at most 1"),
        ("r: -> new A() rate 1 - A", "bad-rate", "1 - A", "not negative"),
        ("place 6 at random A() -> A()\nr: A() -> A()", "bad-count", "6", "only 5"),
        ("initial A() * 10^12\nr: A() -> A()", "too-large", "10^12", "GB of memory"),
        ("initial (t * 10^12)_here\nr: (t)_here -> new A()", "too-large", "r: (t)_here -> new A()", "GB of memory"),
    ],
)
def test_a_fault_is_placed_and_explained(load, either_engine, lines, code, words, says):
    with pytest.raises(psystem.ModelError) as raised:
        load(HEAD + lines).run(steps=4)
    assert (raised.value.code, raised.value.diagnostic.span.text) == (code, words)
    assert says in str(raised.value)


SPACE = """individual A { x, y: real, mate: A, n: integer }
individual Ant { at: Cell }
individual E { a, b: A }
grid Cell 3 by 3 wrap
position A (x, y)
position Ant on at
link E (a, b)
s: A() -> A()
"""


@pytest.mark.parametrize(
    ("lines", "words", "says"),
    [
        ("r: Cell() ->", "Cell()", "no cell is made, removed or moved"),
        ("r: Ant() meets at() -> Ant()", "at()", "no cell is made, removed or moved"),
        ("r: A() -> A(), new Cell()", "Cell()", "no cell is made, removed or moved"),
        ('event r: add Cell() from "f.csv"', "Cell", "no cell is made, removed or moved"),
        ("r: Cell() -> Cell(x += 1)", "x", "a cell stays where"),
        ("initial Cell(here = 1)", "here", "a cell stays where"),
        ("initial Cell() * 9", "9", "one cell for each point"),
        ("initial Cell()\ninitial Cell( )", "initial Cell( )", "appears twice"),
        ("individual Cell { x: real }", "x", "already has a meaning"),
        ("r: Ant() -> Ant(y = 1)", "y", "`y` follows `at`"),
        ("initial Ant(at = Cell[x, y])", "x", "not known yet"),
        ("position E on a", "a", "does not refer to a cell"),
        ("position Cell (x, y)", "position Cell (x, y)", "appears twice"),
        ("individual B { x: real }\nposition B (x) wrap (1, 2)", "(1, 2)", "2 sizes for 1 coordinate"),
        ("individual B { x: real }\nposition B (x) wrap (0)", "0", "cannot wrap at 0"),
        ("grid G 2.5 by 2", "2.5", "2.5 cells on a side"),
        ("draw k ~ poisson(9)\ngrid G k by 2", "k", "differs between runs"),
        ("r: A() near Ant() within 1 -> A()", "near Ant() within 1", "the space of Ant wraps"),
        ("r: A() -> A(mate = A[1, 2])", "A[1, 2]", "found by 2 numbers"),
        ("r: A() -> A(x = offset(x))", "offset(x)", "always 0"),
        ("r: A() -> A(x = offset(mate.n))", "mate.n", "no coordinate"),
        ("r: A() -> A(x = distance(n))", "n", "not an individual"),
        ("r: -> new A(x = distance(A[1]))", "distance(A[1])", "no `self` here"),
        ("r: A() -> A(x = atan2(1, 2, 3))", "atan2(1, 2, 3)", "atan2(y, x)"),
        ("link Ant (at, at)", "at, at", "two references to one kind"),
        ("r: A() -> A(n = count(A() via Ant))", "via Ant", "not a link"),
        ("r: Ant() with A() via E -> Ant()", "via E", "and not Ant"),
        ("observe d = count(A() via E)", "via E", "whose links"),
        ("r: A() near A() within 1 via E -> A()", "via E", "not by both"),
        ("r: A() near A() -> A()", "near A()", "`with B()` for any B"),
        ("r: A() meets n() -> A()", "n", "not an individual"),
        ("r: A() -> A(n = count(other Ant()))", "other", "leaves out no Ant"),
        ("r: A() -> A(n = count(A() highest x first))", "highest x first", "needs `at most`"),
        ("r: A() -> A(n = count(A() at most 1 at most 2))", "at most 2", "appears twice"),
        ("r: A() -> A(mate = best(A()))", "best(A())", "as in sum(x for"),
        ("r: A() -> A(mate = nearest(A()))", "nearest(A())", "needs a limit"),
        ("observe d = best(x for A())", "best(x for A())", "a number is needed"),
        ("r: A() -> at most n", "n", "one number for all firings"),
        ("r: A() with A() -> A() highest x first", "highest x first", "competes for nothing"),
        ("phase 2 in turn\nr: A() -> at most 1 highest x first", "highest x first", "chooses a partner"),
        ("r: A() -> A(x = gamma(1))", "gamma(1)", "gamma(mean = ..., sd = ...)"),
        ("r: ()_here -> new A()", "()_here", "arrivals have no left side"),
    ],
)
def test_a_misuse_of_sets_or_space_is_found_before_the_run(load, lines, words, says):
    with pytest.raises(psystem.ModelError) as raised:
        load(SPACE + lines).run(steps=0)
    assert raised.value.diagnostic.span.text == words
    assert says in str(raised.value)


def test_a_population_that_outgrows_the_memory_is_stopped_at_its_rule(load, monkeypatch):
    monkeypatch.setattr("psystem.base.machine.available", lambda: 50 * 10**6)
    with pytest.raises(psystem.ModelError, match=r"model\.pdp:6:1: error\[too-large\]"):
        load(HEAD + "r: A() -> A(), new A()").run(steps=60)


@pytest.mark.parametrize("guards", [("state = S", "state = I"), ("on", "not on"), ("x < 1", "x >= 1")])
def test_rules_that_exclude_each_other_may_write_one_attribute(write, guards):
    text = HEAD + "r: A({}) -> A(n = 1, state = I)\ns: A({}) -> A(n = 2)".format(*guards)
    assert psystem.check(write("m.pdp", text)) == []


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("r: A(state = I) -> A()", "never any A with state I"),
        ("r: H() -> H()", "never any H"),
        ("r: A(), (t)_here -> A()", "never any `t` there"),
        ("r: A() -> A() @ 1.5", "this probability is 1.5"),
        ("r: A() -> (t * 2)_here\nobserve all = A + t\ninvariant all is constant", "r changes `all` by +1"),
        ("r: A(state = S) -> A(state = I)\nobserve well = A(state = S)\ninvariant well is constant", "by -1"),
        ("r: A() -> new A() * 3\nobserve all = A\ninvariant all is constant", "r changes `all` by +2"),
        ("r: A() -> new A() * n\nobserve all = A\ninvariant all is constant", "not proved"),
        ("r: -> new A() rate 1\nobserve all = A\ninvariant all is constant", "r changes `all` by +1"),
        ("individual E { a, b: A }\nlink E (a, b)\nr: A() with A() via E -> A()", "never any E"),
        ("r: A() -> A(x = 1)\nobserve low = A(x < 1)\ninvariant low is constant", "not proved"),
    ],
)
def test_check_reads_the_rules_of_individuals(write, lines, says):
    (finding,) = psystem.check(write("m.pdp", HEAD + lines))
    assert says in finding.message


def test_no_word_of_a_model_reaches_generated_source(load):
    text = 'index zzi = "zzl"\nparam zzp = 7777\ntable zzt[zzi] = 1\nobject zzo\n'
    text += "individual Zzs { zza: zzw | zzv, zzb: zzi }\n"
    text += "initial Zzs()\nzzr: Zzs(zza = zzw) -> Zzs(zza = zzv), (zzo * zzp)_here @ zzt[zzb] * 0.7777"
    sources = "".join(unit.text for unit in Lowered(Plan(load(text)._system)).units)
    assert "stir" in sources
    assert "zz" not in sources.lower()
    assert "7777" not in sources


TEXT = (RULES / "wolves.pdp").read_text(encoding="utf-8") + (RULES / "flocking.pdp").read_text(
    encoding="utf-8"
).replace("param side", "#")
WORDS = [
    *"(){},=.:|\n0x",
    "",
    "self",
    "none",
    "new ",
    "->",
    " as b",
    " within 1",
    "Wolf()",
    "now",
    "here",
    "id",
    "count",
    "+=",
]


@settings(max_examples=400)
@given(st.integers(0, len(TEXT)), st.integers(0, 8), st.sampled_from(WORDS))
@pytest.mark.slow
def test_a_damaged_model_is_lowered_or_gets_a_diagnostic(load, at, cut, word):

    with contextlib.suppress(psystem.ModelError):
        for unit in Lowered(Plan(load(TEXT[:at] + word + TEXT[at + cut :])._system)).units:
            assert compile(unit.text, "unit", "exec")
