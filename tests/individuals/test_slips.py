"""Forms that read as if they did something else get a warning or a hint, and their neighbours get none."""

import pytest

import psystem

LABELS = """index k = "hawk", "dove"
index j = "dove", "hawk"
index more = "hawk", "dove", "crow"
table pay[k] = 5, 1
table as_k[j]: k = "dove", "hawk"
object o{k}
individual P { s: j, t: k, m: more, w: real }
initial P() * 2
"""
ROW = "individual P { a, b: real, mate: P }\ninitial P(a = id) * 4\n"
ANTS = "grid Cell 3 by 3\nindividual Cell { w: real }\nindividual P { at: Cell }\nposition P on at\ninitial P()\n"
WALK = "walk: P() -> P(at = Cell[1, 1])\nphase 2"


@pytest.mark.parametrize(
    ("model", "place"),
    [
        (LABELS + "r: P() -> P(w = pay[s])", "s"),
        (LABELS + "r: P(t == s) -> P(w = 1)", "s"),
        (LABELS + "r: P() -> P(t = s if w > 0 else t)", "s"),
        (LABELS + "r: P() -> P(), (o{s})_here", "s"),
        (LABELS + "r: P() -> P(w = sum(pay[i] for i in j))", "i"),
        (LABELS + "r: P() -> P()\nobserve x[i in j] = o{i}", "i"),
        (LABELS + "r: P() -> P(w = pay[t] + pay[m] + pay[as_k[s]], t = as_k[s])", ""),
        (ROW + "r: P() -> P(), new P(a = uniform(1, 2), b = a * 2)", "a"),
        (ROW + "r: P() -> P(), new P(a = normal(a, 1), b = a * 2)", "a"),
        (ROW + "r: P() -> P(), new P(a = uniform(1, 2), b = self.a * 2)", ""),
        (ROW + "r: P() -> P(), new P(a = normal(a, 1), b = a)", ""),
        (ROW + "r: P() -> P(), new P(a = a / 2, b = a / 2)", ""),
        (ROW + "r: P() -> P(), new P(a = b, b = a)", ""),
        (ROW + "r: P() -> P(), new P(a = 0, b = a)", ""),
        (ROW + "r: P() meets P() -> P() rate 0.01", "0.01"),
        (ROW + "r: P() meets P() -> P() rate 0.5 / P", ""),
        (ROW + "r: P(a == 1 or 2) -> P()", "2"),
        (ROW + "r: P(a in 1 | 2) -> P()", ""),
        (ROW + "r: P() -> P()\nobserve n = P(a in 1..2)", "a in 1..2"),
        (ROW + "r: P(floor(a) in 1..2) -> P()", ""),
        (ROW + "r: P() meets P() as q -> P(a = q.a), q(a = a)", "a"),
        (ROW + "r: P() meets P() as q -> P(a = q.a), q(a = self.a)", ""),
        (ROW + "phase in turn\nr: P() with P() as q -> P(b = q.a) highest -a first", "-a"),
        (ROW + "phase in turn\nr: P() with P() as q -> P(b = q.a) highest -q.a first", ""),
        (ANTS + WALK + "\nr: P() meets at() -> P(), at(w += 1)", "at(w += 1)"),
        (ANTS + WALK + "\nr: P() meets at() -> P(), at(w = w + 1)", ""),
        (ANTS + WALK + " in turn\nr: P() meets at() -> P(), at(w += 1)", ""),
        (ANTS + "r: P() -> P()", "at"),
    ],
)
def test_a_likely_slip_gets_a_warning(write, model, place):
    found = psystem.check(write("m.pdp", model))
    assert [each for each in found if each.severity == "error"] == []
    assert [each.span.text for each in found if each.code == "doubtful-rule"] == [place] * bool(place)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("r: P() with P() as q -> P(), q(a = 1)", "write `meets`"),
        ("let u = uniform(0, 1)\nr: P() -> P(a = u)", "`let KIND.name = uniform(0, 1)`"),
        ("initial P() * poisson(9)\nr: P() -> P()", "`draw NAME ~ poisson(9)`"),
        ("individual Q { k: integer = id }\nr: -> new Q()", "set `k` where it is made"),
        ("r: P() -> at most 3 lowest a first", "`highest -x first`"),
        ("r: P(a = 10..19) -> P()", "`age in 10..19`"),
        ("r: P() with P() -> P() highest a first", "`highest b.x first`"),
    ],
)
def test_a_hint_says_what_to_write(load, text, hint):
    with pytest.raises(psystem.ModelError) as caught:
        load(ROW + text)
    assert hint in str(caught.value)


def test_self_in_an_observable_is_the_individual_of_its_pattern(load, uncompiled):
    observed = "observe x = P(count(P(a > self.a)) == 3)\nobserve y = sum(a * count(P(a < self.a)) for P())"
    result = load(f"{ROW}r: P() -> P()\n{observed}").run(steps=0)
    assert (result.total("x")[0, 0], result.total("y")[0, 0]) == (1, 2 * 1 + 3 * 2 + 4 * 3)


def test_distance_in_an_observable_is_from_the_individual_of_its_pattern(load, uncompiled):
    model = f"{ROW}position P (a)\nr: P() -> P(mate = P[1])\nobserve x = sum(distance(mate) for P(mate != none))"
    assert load(model).run(steps=1).total("x")[0, 1] == 0 + 1 + 2 + 3


@pytest.mark.parametrize("subjects", [2, 30], ids=["from the subjects", "from the partners"])
@pytest.mark.parametrize("relation", ["with B() as b", "near B() as b within 40"])
def test_highest_chooses_the_partner_at_once(load, uncompiled, subjects, relation):
    model = f"""individual A {{ x, got: real }}
individual B {{ x: real }}
position A (x)
position B (x)
initial A(x = id) * {subjects}
initial B(x = 7 * id - 6) * 4
r: A() {relation} -> A(got = b.x) highest -abs(b.x - x) first
observe got = sum(x * got for A())"""
    wanted = sum(x * min((1, 8, 15, 22), key=lambda at: abs(at - x)) for x in range(1, subjects + 1))
    assert load(model).run(steps=1, seed=1).total("got")[0, 1] == wanted
