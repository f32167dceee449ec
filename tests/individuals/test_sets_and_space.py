"""Turns, sets, limits, grids and space that wraps, in cases whose answer follows from their definition."""

import contextlib
import math
from collections import Counter
from itertools import combinations

import pytest

import psystem
from tests.support.statistics import assert_drawn_from

ROW = "individual P { v, w: real, mate: P }\ninitial P(v = id) * 6\n"
SUM = "\nobserve x = sum(w for P())"
ANTS = (
    "individual Cell { w: real }\nindividual P { at: Cell, w: real }\nposition P on at\n"
    "initial P(at = Cell[0, 0])\ngrid Cell 5 by 4 "
)
RING = "individual P { x, w: real }\nposition P (x) wrap (10)\ninitial P(x = -1)\ninitial P(x = 12)\n"
STAR = (
    ROW + "individual E { a, b: P, w: real }\nlink E (a, b)\ninitial E(a = P[1], b = P[id], w = id) * 4\n"
    "initial E(a = P[2], b = P[1], w = 10)\ninitial E(a = P[6])\n"
)
EXACT = {
    "in turn each sees the writes before it": (ROW + "phase in turn\nr: P() -> P(w = 1 + max(w for P()))" + SUM, 21),
    "all at once nobody does": (ROW + "r: P() -> P(w = 1 + max(w for P()))" + SUM, 6),
    "a turn goes through the rules as written": (
        ROW + "phase in turn\nz: P() -> P(w = 1)\na: P() -> P(w *= 3)\nm: P(id = 1) ->\nb: P() -> P(w += 1)" + SUM,
        20,
    ),
    "a newborn has no turn": (ROW + "phase in turn\nr: P() -> P(), new P()\nobserve x = P", 12),
    "who is removed has none either": (ROW + "phase in turn\nr: P(w = 0) meets P(w = 0) -> P(w = 1)\nobserve x = P", 3),
    "in turn nobody is taken": (ROW + "phase in turn\nr: P() meets P(id = 1) as b -> P(), b(w += 1)" + SUM, 5),
    "a set lies in one environment": (
        "environments 1..2\nindividual P { w: real }\ninitial P() * here\nr: P() -> P(w = count(P()))" + SUM,
        5,
    ),
    "other leaves out the one who asks": (ROW + "r: P() -> P(w = sum(v for other P()))" + SUM, 5 * 21),
    "best has the greatest value": (
        ROW + "r: P() -> P(w = best(-abs(v - 4) for other P()).v if id == 1 else 0)" + SUM,
        4,
    ),
    "and of nobody is none": (ROW + "r: P() -> P(w = best(v for P(v > 9)) == none)" + SUM, 6),
    "where comes before the limit": (
        ROW + "r: P(id = 1) -> P(w = sum(v for P() at most 2 highest v first where v < 5))" + SUM,
        7,
    ),
    "a limit keeps all of too few": (ROW + "r: P() -> P(w = count(P() at most id + 3))" + SUM, 4 + 5 + 4 * 6),
    "a limit in an observable": (ROW + "r: P() -> P()\nobserve x = sum(v for P() at most 2 highest v first)", 11),
    "a mean counts those whom it sums": (
        ROW + "r: P() -> P(w = mean(7 for P(chance(0.9) or id == 1) at most 3))" + SUM,
        42,
    ),
    "a block fires at most so often": (ROW + "r: P() -> at most 2 highest v first\nobserve x = sum(v for P())", 10),
    "in each environment": ("environments 1..3\n" + ROW + "r: P() -> at most here\nobserve x = P", 12),
    "a partner is named by a let": (
        ROW + "let P.top = best(v for P())\nr: P(id = 2) meets top() -> P(), top(w = self.v * v)" + SUM,
        12,
    ),
    "a link leads both ways, and not to oneself or to none": (STAR + "r: P() -> P(w = count(P() via E))" + SUM, 8),
    "it has attributes": (STAR + "r: P(id = 2) -> P(w = sum(e.w for P() via E(w > 1) as e))" + SUM, 12),
    "a coordinate wraps": (RING + "r: P() -> P(x += 0.5, w = x)\nobserve x = sum(x + w for P())", 23),
    "an offset goes the shortest way": (RING + "r: P(id = 1) -> P(w = sum(offset(x) for P() within 3))" + SUM, 3),
    "and has a sign": (RING + "r: P(id = 2) near P() as b within 3 -> P(w = offset(b.x) * distance(b))" + SUM, -9),
    "a cell has eight neighbours": (
        ANTS + "wrap\nr: Cell() -> Cell(w = count(Cell() within 1))\nobserve x = sum(w for Cell())",
        160,
    ),
    "or four, and fewer at an edge": (
        ANTS + "norm 1\nr: Cell() -> Cell(w = count(Cell() within 1))\nobserve x = sum(w for Cell())",
        2 * (4 * 4 + 5 * 3),
    ),
    "a search that goes all round finds each once": (ANTS + "wrap\nr: P() -> P(w = count(Cell() within 9))" + SUM, 20),
    "cells are numbered by rows": (ANTS + "\nr: P() -> P(w = Cell[3.9, 2].id)" + SUM, 14),
    "one stands where one's cell is": (
        ANTS + "wrap\nr: P() -> P(at = Cell[x - 1, y - 1])\nobserve x = sum(10 * x + y for P())",
        43,
    ),
    "or nowhere": (ANTS + "\nr: P() -> P(at = Cell[x - 1, y])\nobserve x = P(at = none, x = inf)", 1),
    "an initial individual's cell is in its environment": (
        "environments 1..2\ngrid Cell 2 by 2\nindividual P { at, other: Cell }\nr: P() -> P()\n"
        "initial P(here = 2, at = Cell[0, 0], other = pick(Cell())) where here == 1\n"
        "observe x = sum(at.here + other.here for P())",
        4,
    ),
    "new words are still free as names": (
        "day = 1 step\nparam other = 2\nparam most = 1\nparam via = 3\nparam wrap = 1\nparam best = 1\n"
        + ROW
        + "r: P() -> P(w = max(other if (via) else 0, wrap) * best) every day at most"
        + SUM,
        12,
    ),
    "atan2 takes y first": (ROW + "r: P(id = 1) -> P(w = atan2(v, 0))" + SUM, math.pi / 2),
}


@pytest.mark.parametrize("case", EXACT)
def test_a_rule_gives_the_figure_of_its_definition(load, uncompiled, case):
    text, expected = EXACT[case]
    assert load(text).run(steps=1, seed=1).total("x")[0, 1] == pytest.approx(expected, rel=1e-12, abs=0)


def evenly(values):
    counts = Counter(values)
    return {value: count / counts.total() for value, count in counts.items()}


@pytest.mark.parametrize(
    ("formula", "chances"),
    [
        ("pick(B(v > 1)).v", evenly([2, 4, 8])),
        ("pick(v for B()).v", evenly([1, 2, 2, *[4] * 4, *[8] * 8])),
        ("best(min(v, 4) for B()).v", evenly([4, 8])),
        ("sum(v for B() at most 2)", evenly(map(sum, combinations([1, 2, 4, 8], 2)))),
        ("sum(v for B() at most 2 highest floor(v / 8) first)", evenly([9, 10, 12])),
        ("pick(v > 7 for B() at most 1) != none", {0: 0.75, 1: 0.25}),
    ],
)
def test_each_who_asks_has_a_choice_of_its_own(load, either_engine, formula, chances):
    model = load(
        f"individual B {{ v: real }}\nindividual P {{ w: real }}\ninitial B(v = 2^(id - 1)) * 4\ninitial P() * 300\n"
        f"r: P() -> P(w = {formula})"
    )
    assert_drawn_from(model.run(steps=1, seed=1, individuals=True).individuals()["w"].dropna(), chances)


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 40])
def test_well_mixed_pairs_have_a_draw_each(load, size):
    """Nobody meets if every pair's draw fails."""
    chance = 1 / math.comb(size, 2)
    model = load(
        f"individual P {{ }}\ninitial P() * {size}\nr: P() meets P() -> @ {chance}\nobserve none_met = P == {size}"
    )
    with pytest.warns(psystem.ModelWarning) if chance > 0.01 else contextlib.nullcontext():
        seen = model.run(steps=1, runs=3000, seed=1)["none_met"][:, 1, 0]
    assert_drawn_from(seen.tolist(), {1: (none := (1 - chance) ** (1 / chance)), 0: 1 - none})


CELLS = "environments 1..2\ngrid Cell 2 by 1\nindividual Cell { w: real }\nr: Cell() -> Cell()\n"


def test_cells_are_read_from_a_file_in_their_order(load, write, uncompiled):
    model = CELLS + 'initial Cell(here, x, w) from "cells.csv"\nobserve seen = sum(w * (x + 1) for Cell())'
    write("cells.csv", "here,x,w\n1,0,1\n1,1,2\n2,0,3\n2,1,4\n")
    assert load(model).run(steps=0)["seen"][0, 0].tolist() == [5, 11]
    for rows, says in {
        "1,1,2\n1,0,1\n2,0,3\n2,1,4": "`x` is not that of the next cell",
        "2,0,1\n2,1,2\n1,0,3\n1,1,4": "`here` is not that of the next cell",
        "1,0,1\n1,1,2\n2,0,3": "3 rows, and there are 4 cells",
    }.items():
        write("cells.csv", f"here,x,w\n{rows}\n")
        with pytest.raises(psystem.ModelError, match=says):
            load(model).run(steps=0)


@pytest.mark.parametrize(
    ("rule", "says"),
    [
        ("r: P() meets P() -> P() @ 0.1", "fires for nearly all"),
        ("r: P() meets P() -> P() @ 0.1\ns: P() meets P() -> P(), P() @ else", ""),
        ("r: P() meets P() -> P() @ 0.001", ""),
        ("r: P() meets P(v = self.v) -> P() @ 0.1", ""),
        ("r: P() meets mate() -> P() @ 0.1", ""),
        ("phase in turn\nr: P() meets P() -> P() @ 0.1", ""),
        ("r: P() -> P(w = count(P(here = 2)))", "one's own environment"),
        ("r: P() with P(here != self.here) -> P(w = 1)", "one's own environment"),
        ("r: P() -> P(w = count(P(mate = self, here = 2)))", ""),
    ],
)
def test_a_set_that_is_probably_not_meant_gets_a_warning(write, rule, says):
    found = psystem.check(write("m.pdp", f"environments 1..2\n{ROW}{rule}"))
    assert [says in each.message for each in found if each.code == "doubtful-rule"] == [True] * bool(says)
