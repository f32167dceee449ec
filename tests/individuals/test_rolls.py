"""Individuals from a file, their lists, and draws among them."""

import numpy as np
import pytest

import psystem
from tests.support.statistics import assert_drawn_from

MODEL = """
environments "north", "south"
index need = "food", "rest"
index colour = "brown", "grün"
path ducks = "ducks.csv"
table odds[colour, 1..3] = 1, 0, 3, 0, 0, 0
individual Pond { depth: real, caller: Duck }
individual Duck {
    mood: calm | cross, colour: colour, age: 1..9, tame: flag, weight: real
    nest, at, second: Pond, haunts: list of Pond by need, size, k: integer
}
initial Pond(depth = id) * 3 where here == "north"
initial Duck(here, mood, colour, age, tame, weight, nest, haunts, size = count(haunts["food"])) from ducks
feed: Duck(age > 1) -> Duck(at = pick(haunts["food"]), second = item(haunts["food"], 2),
                           k = pick(odds[colour, j] for j in 1..3))
phase 2
call: Pond() -> Pond(caller = pick(weight for Duck(nest = self)))
"""
HEADER = "id,here,mood,colour,age,tame,weight,nest,haunts[food],haunts[rest],note\n"
ROWS = ["1,north,calm,brown,2,0,1,1,3 1 2,1,a", "2,south,cross,grün,1,TRUE,2.5,,,2,", "3,north,calm,brown,9,1,3,1,2,,"]


def ducks(model, steps=0, **options):
    table = model.run(steps=steps, seed=1, individuals=True, **options).individuals()
    return table[table["individual"] == "Duck"]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text,
        lambda text: ("\n" + text + "\n  \n").replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", " ; ").replace("mood", "Mood"),
    ],
)
def test_each_row_becomes_an_individual(load, write, saved):
    write("ducks.csv", saved(HEADER + "\n".join(ROWS)))
    table = ducks(load(MODEL), steps=1)
    columns = ["environment", "mood", "colour", "age", "tame", "weight", "nest", "size", "second"]
    assert table[columns].fillna(0).to_numpy().tolist() == [
        ["north", "calm", "brown", 2, 0, 1, 1, 3, 1],
        ["south", "cross", "grün", 1, 1, 2.5, 0, 0, 0],
        ["north", "calm", "brown", 9, 1, 3, 1, 1, 0],
    ]


def test_files_fill_different_parts_of_a_list_and_the_others_are_empty(load, write):
    write("a.csv", "kin[2],kin[5]\n1 2,2\n")
    write("b.csv", "kin[3],kin[5]\n2 2 1,\n")
    model = load(
        """index part = 1..6
        path a = "a.csv"
        path b = "b.csv"
        individual A { kin: list of A by part, seen: flag }
        look: A() -> A(seen = true)
        initial A(kin) from a
        initial A(kin) from b
        observe sizes[p in part] = sum(count(kin[p]) for A())
        observe seconds[p in part] = sum(id * (item(kin[p], 2) != none) for A())
        """
    )
    result = model.run(steps=0)
    assert result["sizes"].ravel().tolist() == [0, 2, 3, 0, 1, 0]
    assert result["seconds"].ravel().tolist() == [0, 1, 2, 0, 0, 0]


def test_a_file_of_many_batches_keeps_each_list_with_its_owner_and_draws_evenly(load, write):
    lists = ["1 2 3", "2", "", "3 1"]
    write("ducks.csv", HEADER + "".join(f"{n + 1},north,calm,brown,2,0,1,,{lists[n % 4]},1,\n" for n in range(60_000)))
    table = ducks(load(MODEL), steps=1).fillna(0)
    assert table["second"].tolist() == [2, 0, 0, 1] * 15_000
    for kind, chances in enumerate([dict.fromkeys((1, 2, 3), 1 / 3), {2: 1}, {0: 1}, {1: 0.5, 3: 0.5}]):
        assert_drawn_from(table["at"][kind::4].tolist(), chances)
    assert_drawn_from(table["k"].tolist(), {1: 0.25, 3: 0.75})


def test_one_of_those_who_share_a_reference_is_picked_by_weight(load, write):
    write("ducks.csv", HEADER + "\n".join(ROWS))
    events = load(MODEL).run(steps=3000, seed=1, events=["caller"]).events()
    assert_drawn_from(events.query("id == 1")["new_caller"].tolist(), {1: 0.25, 3: 0.75})
    assert events.query("id > 1")["new_caller"].isna().all()


def test_a_header_alone_gives_nobody(load, write):
    write("ducks.csv", HEADER)
    assert ducks(load(MODEL)).empty


@pytest.mark.parametrize(
    ("old", "new", "place", "says"),
    [
        ("cross", "cros", "3:9", "did you mean `cross`?"),
        (",9,1,", ",10,1,", "4:20", "from 1 to 9"),
        ("2.5", "2;5", "3:27", "`2;5` is not a number"),
        ("3 1 2", "3 4", "2:28", "these count from 1 to 3"),
        ("3 1 2", "1 " * 300, "2:28", "at most 255 members"),
        ("3,north", "1,north", "4:1", "two of Duck have the id `1`"),
        ("2,,\n", "2\n", "4:1", "this row has 9 cells"),
        ("[rest]", "[nap]", "1:55", "need has no member `nap`"),
        ("tame,", "tam,", "1:1", "there is no column `tame`"),
        ("grün,1", "grün,2", "", "these weights sum to 0"),
    ],
)
def test_a_faulty_cell_is_named(load, write, old, new, place, says):
    write("ducks.csv", (HEADER + "\n".join(ROWS) + "\n").replace(old, new))
    with pytest.raises(psystem.ModelError) as raised:
        ducks(load(MODEL), steps=1)
    assert str(raised.value).startswith(f"ducks.csv:{place}: " if place else "model.pdp")
    assert says in str(raised.value)


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("r: Duck() -> Duck(k = haunts)", "is a whole list"),
        ("r: Duck() -> Duck(k = count(haunts))", "count(haunts[a member of need])"),
        ("r: Duck() -> Duck(haunts = 1)", "cannot be given a value"),
        ("r: Pond() ->", "a rule removes Pond"),
        ("initial Duck(age) from ducks", "could be in several environments"),
    ],
)
def test_a_misused_list_or_file_is_explained(load, write, line, says):
    write("ducks.csv", HEADER)
    with pytest.raises(psystem.ModelError) as raised:
        load(f"{MODEL}phase 3\n{line}").run(steps=0)
    assert says in str(raised.value)


def test_a_rule_fires_at_its_step_of_each_day(load):
    model = load("day = 5 steps\nindividual A { n: integer }\ninitial A()\nr: A() -> A(n += 1) every day at 4")
    events = model.run(days=3, events=True).events()
    assert np.array_equal(events[["step", "new_n"]], [[4, 1], [9, 2], [14, 3]])
