"""`psystem.testing` on models of individuals."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import psystem
from psystem.testing import configuration, configurations, reachable, step

pytestmark = pytest.mark.usefixtures("uncompiled")

HOMES = """
param care = 2
index size = "small", "large"
object pill
individual Home { size: size }
individual Person { state: S | I | R, home: Home, days: integer = 2 * care, luck: real = uniform(0, 1), met: flag }
initial Home() * 3
initial Person(home = Home[ceil(id / 4)], state = I if id % 5 == 1 else S) * 12
initial (pill * 2)_here
infect: Person(state = S) with Person(state = I, home = self.home) -> Person(state = I)    @ luck
cure:   Person(state = I), (pill)_here -> Person(state = R)
phase 2
age:    Person(days > 0) -> Person(days -= 1)
leave:  Person(days = 0, state = R) -> new Person(home = home)
observe ill = Person(state = I)
observe late = Person(now > 1)
"""
MAP = """
grid Cell 4 by 3 wrap
individual Cell { food: integer = x }
individual Ant { at: Cell, load: integer }
position Ant on at
initial Ant(at = Cell[0, 0])
look: Ant() -> Ant(load = sum(food for Cell() within 1))
"""


def people(*records):
    return {"Person": [{"home": 1, "luck": 1} | record for record in records]}


def test_steps_with_one_seed_are_the_run_with_that_seed(load):
    model = load(HOMES)
    result = model.run(steps=7, seed=0, individuals=True, events=["infect", "cure", "leave"])
    reached, fired = configuration(model), []
    for _ in range(7):
        reached = step(reached, seed=0)
        fired += [rule for rule in ("infect", "cure", "leave") for _ in range(reached.fired[rule])]
    found = reached.individuals("Person")
    expected = result.individuals().query("individual == 'Person'")[found.columns].reset_index(drop=True)
    assert found.to_dict("records") == expected.to_dict("records")
    assert sorted(fired) == sorted(result.events()["rule"])
    assert {*fired} == {"infect", "cure", "leave"}
    assert (reached.observe("ill"), reached.observe("late")) == (result.total("ill")[0, -1], 12)


def test_one_step_from_given_individuals(load):
    given = people({"state": "I"}, {}, {"home": 2}, {"state": "R", "days": 1, "id": 9})
    before = configuration(load(HOMES), {}, individuals=given)
    after = step(before)
    assert (before.observe("ill"), before.count("Person"), before.count("Home")) == (1, 4, 3)
    assert after.fired == {"infect": 1, "cure": 0, "age": 4, "leave": 0}
    assert after.individuals("Person")[["id", "state", "home", "days"]].values.tolist() == [
        [1, "I", 1, 3],
        [2, "I", 1, 3],
        [3, "S", 2, 3],
        [9, "R", 1, 0],
    ]
    assert step(after).individuals("Person")["id"].tolist() == [1, 2, 3, 10]
    assert before.individuals("Person")["state"].tolist() == ["I", "S", "S", "R"]


def test_a_table_of_individuals_can_be_given_back(load):
    model = load(HOMES)
    table = configuration(model).individuals("Person").query("id > 8")
    again = configuration(model, individuals={"Person": table, "Home": [{}, {}, {"size": "large"}]})
    pd.testing.assert_frame_equal(again.individuals("Person"), table.reset_index(drop=True))
    assert again.individuals("Home")["size"].tolist() == ["small", "small", "large"]


def test_references_to_those_who_are_left_out_become_none(load):
    homes = configuration(load(HOMES), individuals={"Home": [{}, {}]}).individuals("Person")["home"]
    assert homes.fillna(0).tolist() == [1] * 4 + [2] * 4 + [0] * 4


def test_cells_are_changed_in_place_and_an_ant_stands_on_its_cell(load):
    given = {"Cell": [{"x": 3, "y": 2, "food": 100}], "Ant": [{"at": 1}, {"at": 6}]}
    after = step(configuration(load(MAP), individuals=given))
    assert after.individuals("Ant")[["x", "y", "load"]].values.tolist() == [[0, 0, 12 - 3 + 100], [1, 1, 9]]
    assert after.count("Cell") == 12


def test_a_given_id_is_the_one_that_rules_look_up(load):
    model = load("individual A { w: integer }\ninitial A() * 9\ncopy: A() -> A(w = A[7].w), new A()\ngo: A(w < 0) ->")
    after = step(configuration(model, individuals={"A": [{"id": 7, "w": 5}, {"id": 2}]}))
    assert after.individuals("A")[["id", "w"]].values.tolist() == [[2, 5], [7, 5], [8, 0], [9, 0]]


def test_the_ids_are_those_of_the_model_s_file(load, write):
    write("cows.csv", "id,mother\nBella,\nDaisy,Bella\nRose,Bella\n")
    model = load('individual Cow { mother: Cow }\ninitial Cow(mother) from "cows.csv"\nsell: Cow() -> @ 0.1')
    given_cows = [{"id": "Rose"}, {"id": "Daisy", "mother": "Rose"}]
    cows = configuration(model, individuals={"Cow": given_cows}).individuals("Cow")
    assert cows[["id", "mother"]].fillna("").values.tolist() == [["Daisy", "Rose"], ["Rose", ""]]
    with pytest.raises(psystem.UsageError, match="an id of its file, like Bella"):
        configuration(model, individuals={"Cow": [{"id": "Molly"}]})

    @settings(max_examples=5)
    @given(configurations(model))
    def have_those_names(before):
        assert set(before.individuals("Cow")["id"]) <= {"Bella", "Daisy", "Rose"}

    have_those_names()


def test_lists_survive_a_step(load, write):
    write("ducks.csv", "ponds\n2 3\n")
    text = "individual Pond { depth: real = 1 }\nindividual Duck { ponds: list of Pond, seen: real }\n"
    text += 'initial Pond() * 3\ninitial Duck(ponds) from "ducks.csv"\n'
    model = load(text + "dive: Duck() -> Duck(seen += item(ponds, 2).depth)")
    before = configuration(model, individuals={"Pond": [{"id": 3, "depth": 5}]})
    assert step(step(before)).individuals("Duck")["seen"].tolist() == [10]


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        (HOMES, {"Persons": []}, "no individual `Persons`\nhint: did you mean `Person`"),
        (HOMES, {"Person": {"state": "I"}}, "are not records"),
        (HOMES, {"Person": [{}]}, r"no `luck`, whose default `uniform\(0, 1\)` is not constant"),
        (HOMES, people({"stat": "I"}), "no attribute `stat`"),
        (HOMES, people({"state": "E"}), "cannot be 'E'\nhint: give one of S, I"),
        (HOMES, people({"days": 1.5}), "a whole number"),
        (HOMES, people({"met": 2}), "True or False"),
        (HOMES, people({"luck": float("nan")}), "cannot be nan"),
        (HOMES, people({"home": 4}), "refers to Home 4, and there is none"),
        (HOMES, people({}, {"id": 1}), "two records are of the same Person"),
        (HOMES, {"Home": [{"id": 2}]}, "Home 1 is missing, though the model never removes one"),
        (HOMES, {"Home": [{"size": "huge"}]}, "one of small"),
        (HOMES + 'environments "a", "b"', people({}), "has no `environment`"),
        (MAP, {"Cell": [{"x": 1, "food": 1}]}, "names 3 of those"),
        (MAP, {"Ant": [{"x": 1, "y": 1}]}, "is that of its cell"),
    ],
)
def test_wrong_individuals_are_refused(load, text, given, message):
    with pytest.raises(psystem.UsageError, match=message):
        configuration(load(text), individuals=given)


def test_the_strategies_find_the_smallest_crowd_that_breaks_a_property(load):
    model = load("individual A { w: integer }\nfee: A(w > 0) -> A(w -= 3)\nobserve debtors = A(w < 0)")

    @given(configurations(model, max_count=4))
    def nobody_is_in_debt(before):
        assert step(before).observe("debtors") == 0

    with pytest.raises(AssertionError) as raised:
        nobody_is_in_debt()
    assert "{'A': [{'environment': '1', 'id': 1, 'w': 1}]}" in "".join(raised.value.__notes__)


def test_drawn_individuals_have_their_strategies_and_valid_references(load):
    model, states = load(HOMES), set()

    @settings(max_examples=15)
    @given(configurations(model, ["Person", "Home"], max_count=5, attributes={"Person.luck": st.floats(0.5, 1)}))
    def are_valid(before):
        drawn = before.individuals("Person")
        states.update(drawn["state"])
        assert drawn["luck"].between(0.5, 1).all()
        assert drawn["home"].isin(before.individuals("Home")["id"]).all()
        assert before.count("pill") == 2

    are_valid()
    assert states == {"S", "I", "R"}
    with pytest.raises(psystem.UsageError, match=r"did you mean `Person\.luck`"):
        configurations(model, attributes={"Person.lucky": st.none()})


def test_what_is_reachable_keeps_the_model_s_balance(load):
    cured = set()

    @settings(max_examples=5)
    @given(reachable(load(HOMES), max_steps=3))
    def balances(reached):
        cured.add(count := (reached.individuals("Person")["state"] == "R").sum())
        assert count + reached.count("pill") == 2

    balances()
    assert cured == {0, 2}
