"""Files with their own ids, headings, texts and dates."""

from pathlib import Path

import pandas as pd
import pytest

import psystem

pytestmark = pytest.mark.usefixtures("uncompiled")

TOWN = """
path people = "people.csv"
individual Home { rooms: integer }
individual Person { age: integer, home: Home, friend: Person, kin: list of Person, first: Person }
initial Home(rooms) from "homes.csv"
initial Person(age, home, friend, kin, first = item(kin, 1)) from people
grow: Person(age = 30) with Home() as h -> Person(), new Person(age = 0, friend = self)     where h == home
"""
IDS = {
    "from 1": [1, 2, 3],
    "from 0": [0, 1, 2],
    "shuffled": [3, 1, 2],
    "apart": [1007, 12, 2041],
    "far apart": [10**14, -5, 77],
    "padded": ["007", "7", "0042"],
    "beyond doubles": [str(2**63 + n) for n in (1, 2, 3)],
    "names": ["P-0042", "Zoë", "NA"],
}


def town(write, ids):
    a, b, c = ids
    write("homes.csv", "id,rooms\nH2,2\nH5,5\n")
    write("people.csv", f"id,age,home,friend,kin\n{a},30,H5,{c},{b} {c}\n{b},40,H2,,\n{c},50,H5,{a},{a}\n")


def column(table, name):
    return [None if pd.isna(each) else each for each in table[name]]


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_results_show_the_ids_of_the_files(load, write, ids):
    town(write, ids)
    result = load(TOWN).run(steps=1, seed=1, individuals=True, events=True)
    (a, b, c), people = ids, result.individuals().query("individual == 'Person'")
    assert column(people, "id") == [a, b, c, "new-1" if isinstance(a, str) else max(ids) + 1]
    assert column(people, "friend") == [c, None, a, a]
    assert column(people, "first") == [b, None, a, None]
    assert column(people, "home") == ["H5", "H2", "H5", None]
    assert result.events()[["id", "partner_id"]].to_numpy().tolist() == [[a, "H5"]]


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_a_formula_names_an_individual_by_its_id(load, write, ids):
    town(write, ids)
    a, b, c = (f'"{each}"' if isinstance(each, str) else each for each in ids)
    lines = f"""observe named = sum(Person[{c}].age for Person(id = {b}))
        observe chosen = sum(age for Person(id in {a} | {c}, id != friend.id))
        observe roomy = sum(age for Person(home == Home["H5"], home.id != "H2"))"""
    result = load(TOWN + lines).run(steps=0)
    assert [result[name].item() for name in result.observables] == [50, 80, 80]


@pytest.mark.parametrize("ids", [IDS[name] for name in ("from 0", "apart", "far apart")])
def test_an_id_that_is_a_number_has_that_value_also_in_a_sweep(load, write, ids):
    write("a.csv", "id,n\n" + "".join(f"{each},{n}\n" for n, each in enumerate(ids, 1)))
    model = load(
        f"""param who = {ids[0]}
        individual A {{ n, own, later: real }}
        initial A(n, own = id) from "a.csv"
        initial A(n = 4, own = id)
        look: A() -> A(later = id)
        observe agree = A(own == later)
        observe last = sum(own for A(n = 4))
        observe found = max(A[who].n for A())
        metric n = peak(found)"""
    )
    result = model.run(steps=1)
    assert (result["agree"].ravel()[-1], result["last"].ravel()[-1]) == (4, max(ids) + 1)
    assert model.sweep({"who": [*ids, max(ids) + 1]}, steps=0, runs=1).to_pandas()["n"].tolist() == [1, 2, 3, 4]


def test_each_individual_may_look_up_another_by_a_number(load, write):
    write("a.csv", "id,boss\n1007,12\n12,2041\n2041,2041\n")
    model = load('individual A { boss: integer, b: A }\ninitial A(boss) from "a.csv"\nr: A() -> A(b = A[boss])')
    assert model.run(steps=1, individuals=True).individuals()["b"].tolist() == [12, 2041, 2041]


@pytest.mark.parametrize(
    ("ids", "line", "says"),
    [
        ("names", "observe o = sum(id for Person())", "are names, so `id` is no number"),
        ("names", "observe o = Person(id == 1)", "are names"),
        ("names", "observe o = Person(id == home.id)", "are names"),
        ("names", "observe o = Person(friend == Person[1])", 'Person["P-0042"]'),
        ("names", 'observe o = Person(id = "Zoe")', "did you mean `Zoë`?"),
        ("apart", "observe o = Person(friend == Person[1])", "there is no Person with the id `1`"),
        ("from 1", 'observe o = Person(id = "Zoë")', "are numbers, and this is a name"),
        ("far apart", "observe o = Person(friend == Person[age])", "too far apart"),
        ("apart", 'initial Person(age) from people with home as "h"', "list it in the brackets too"),
    ],
)
def test_a_formula_that_mistakes_the_ids_is_refused(load, write, ids, line, says):
    town(write, IDS[ids])
    with pytest.raises(psystem.ModelError) as raised:
        load(TOWN + line).run(steps=0)
    assert says in str(raised.value)


@pytest.mark.parametrize(
    ("name", "old", "new", "place", "says"),
    [
        ("people.csv", "12,40", "1007.0,40", "people.csv:3:1", "two of Person have the id `1007`"),
        ("people.csv", "12,40", ",40", "people.csv:3:1", "this cell is empty, and must be an id"),
        ("people.csv", "H5,1007", "H5,3", "people.csv:4:12", "`3` is not the id of a Person"),
        ("people.csv", "12 2041", "12 2042", "people.csv:2:17", "is not a list of ids of Person"),
        ("people.csv", "H2", "h2", "people.csv:3:7", "`h2` is not the id of a Home"),
        ("homes.csv", "id,", "hh_id,", "people.csv:2:9", 'with id as "hh_id"'),
    ],
)
def test_a_wrong_id_is_named_with_its_row(load, write, name, old, new, place, says):
    town(write, IDS["apart"])
    write(name, Path(name).read_text().replace(old, new))
    with pytest.raises(psystem.ModelError) as raised:
        load(TOWN).run(steps=0)
    assert str(raised.value).startswith(f"{place}: ")
    assert says in str(raised.value)


def test_ids_under_another_heading_are_not_passed_over_in_silence(load, write, told):
    write("homes.csv", "hh_id,rooms\n2,20\n1,10\n")
    write("people.csv", "Household\n1\n")
    text = """individual Home { rooms: integer }
        individual Person { home: Home }
        initial Person(home) from "people.csv" with home as "Household"
        r: Person() -> Person()
        observe rooms = sum(home.rooms for Person())
        initial Home(rooms) from "homes.csv" """
    result, warnings = told(load(text).run, steps=0)
    assert result["rooms"].item() == 20
    assert "`hh_id` looks like ids" in warnings
    result, warnings = told(load(text + 'with id as "hh_id"').run, steps=0)
    assert (result["rooms"].item(), warnings) == (10, "")


def test_a_dataframe_keeps_its_ids_texts_and_dates(load):
    people = pd.DataFrame(
        {
            "friend": [None, 1007, 12],
            "born": pd.to_datetime(["2020-03-01", "2020-03-11 08:30", "2020-02-28"], format="ISO8601"),
            "name": ["Ann", "ann", None],
            "weight": [2, None, 0.5],
        },
        pd.Index([1007, 12, 5], name="id"),
    )
    model = load(
        """day = 1 step
        start = 2020-03-01
        path people = "people.csv"
        individual P { friend: P, born: time, name: text, weight: real = 1 }
        initial P(friend, born, name, weight) from people
        rename: P(name = "ann") -> P(name = "Bea")"""
    )
    table = model.run(days=1, params={"people": people}, individuals=True).individuals()
    assert [column(table, name) for name in ("id", "friend", "born", "name", "weight")] == [
        [1007, 12, 5],
        [None, 1007, 12],
        [1, 11, -1],
        ["Ann", "Bea", ""],
        [2, 1, 0.5],
    ]


def test_a_saved_state_goes_on_with_its_ids_and_refuses_others(load, write):
    town(write, IDS["names"])
    model = load(TOWN)
    model.run(steps=1, seed=1, save_state="s.state")
    later = model.run(steps=1, from_state="s.state", individuals=True).individuals()
    assert later.equals(model.run(steps=2, seed=1, individuals=True).individuals())
    town(write, IDS["names"][::-1])
    with pytest.raises(psystem.ModelError, match="other ids"):
        model.run(steps=1, from_state="s.state")


def test_ids_that_look_like_numbers_are_read_back_as_they_were(load, write):
    write("a.csv", "id,mate,code\n007,7,01\n7,007,02\n")
    model = load('individual A { mate: A, code: text }\ninitial A(mate, code) from "a.csv"\nr: A() -> A()')
    model.run(steps=0, individuals=True).save(individuals="out.csv")
    assert psystem.read("out.csv")[["id", "mate", "code"]].to_numpy().tolist() == [
        ["007", "7", "01"],
        ["7", "007", "02"],
    ]


@pytest.mark.parametrize(
    "rule", ["A(code = 28001) -> A()", "A() -> A(n = code)", "A(code + 1 > 0) -> A()", "A() -> A(code = n)"]
)
def test_a_text_is_no_number(load, rule):
    with pytest.raises(psystem.ModelError, match=r"error\[type\]: .* text"):
        load(f"individual A {{ code: text, n: real }}\nr: {rule}")


def test_a_list_of_ids_without_a_header_gets_a_warning(load, write, told):
    write("a.csv", "ann\nbob\n")
    model = load('individual A { n: real }\ninitial A() from "a.csv" with id as 1\nr: A() -> A()')
    assert "taken for the header" in told(model.run, steps=0)[1]
