"""szeged.pdp against PanSim's results, against theory, and against what its measures promise."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import psystem
from benchmarks import pansim_example, szeged_results
from tests.support import hamlet
from tests.support.statistics import LEVEL

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("szeged")]  # one process compiles it
MEASURES = "action,place_type,value,until_hour,from,to,trigger,threshold,on_after,off_after\n"


@cache
def model():
    return psystem.load("szeged")


def run(days, scenario=None, *, individuals=False, events=False, workers=1, **params):
    params = params if "town" in params else {"size": 8000} | params
    options = {"individuals": individuals, "events": events, "workers": workers}
    return model().run(days=days, seed=1, scenario=scenario, params=params, **options)


def course(result, name):
    return result[name][0, :, 0]


def people_and_places(result):
    table = result.individuals()
    return (table[table["individual"] == kind].set_index("id") for kind in ("Person", "Place"))


@pytest.mark.parametrize("name", ["plain", "quarantine"])
def test_the_example_city_has_pansims_epidemic(pansim, reference, tmp_path, name):
    table = pansim_example.epidemics(pansim_example.prepare(pansim, tmp_path), reference, name)
    assert table[~(table["z"].abs() < 3)].empty


def test_the_example_city_has_pansims_occupancy(pansim, reference, tmp_path):
    table = pansim_example.occupancy(pansim_example.prepare(pansim, tmp_path), reference, runs=4)
    varied = table[(table["var"] > 0) | (table["z"] != 0)]
    assert (varied["z"].abs() > 3).mean() < 0.03  # a spread from 8 weekend days has heavy tails
    assert (table["mean"] - table["theirs"]).abs().max() < 0.01 * 16_365


def test_a_housemate_is_infected_with_the_papers_probability(write):
    psystem.build_town("szeged", "town", size=100)
    write("town/places.csv", "type,x,y,transmission,essential,shut,school\n" + "home,0,0,0.5,0,0,\n" * 9000)
    rows = (f"tourist,30,male,none,{state},{home},,,,\n" for home in range(1, 9001) for state in ("I2", "S", "R"))
    write(
        "town/agents.csv",
        "type,age,sex,precondition,listed_state,home,work,school,classroom,visits[park]\n" + "".join(rows),
    )
    events = run(1, "pansim_plain", town="town", k=0.002, events=["infect"]).events()
    assert stats.binomtest(len(events), 9000, 1 - math.exp(-0.002 * 0.5 * 0.75 / 3 * 1440)).pvalue > LEVEL
    assert (events["new_source"] == events["id"] - 1).all() and (
        events["new_infected_in"] == events["id"] // 3 + 1
    ).all()


def test_a_converted_hamlet_keeps_its_hours_closures_and_disease():
    hamlet.write("in")
    psystem.convert("in", "town")
    result = run(16, town="town", k=0, first_weekday="monday", other_diseases=0, quarantine=0, events=["at"])
    moves = result.events().assign(tick=lambda table: (table["step"] - 1) % 144).query("tick > 0")
    pupil = moves.query("id == 2 and day == 1")
    assert pupil[["tick", "new_at"]].to_numpy().tolist()[0] == [48, 4]
    assert moves.query("id == 2 and new_at == 4")["day"].unique().tolist() == [1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 15, 16]
    assert moves.query("id == 1 and day == 1")[["tick", "new_at"]].to_numpy().tolist()[0] == [45, 2]
    assert moves.query("id == 1 and 3 <= day <= 5 and tick == 96 and new_at != 1").empty
    assert course(result, "dead")[-1] == 1  # her factor of 2 makes the worse branch certain


def test_threads_and_logs_do_not_change_a_run():
    alone, shared = run(12, seeding=20, individuals=True), run(12, seeding=20, individuals=True, workers=2)
    logged = run(12, seeding=20, individuals=True, events=["state", "quarantined"], workers=2)
    assert course(alone, "infections")[-1] > 2 * course(alone, "infections")[0]
    for other in (shared, logged):
        pd.testing.assert_frame_equal(alone.individuals(), other.individuals())


def test_the_scenarios_are_those_of_table_6_and_agree_until_they_differ():
    assert model().scenarios[:17] == ("unmitigated", *szeged_results.TABLE_6)
    usual, lighter = (course(run(60, name, seeding=5), "infections") for name in ("reference", "close_large_events"))
    assert usual[:50].tolist() == lighter[:50].tolist() and usual[60] != lighter[60]


def test_closures_the_school_age_limit_and_the_curfew_keep_people_away(write):
    write("m.csv", MEASURES + "close,short visit,,,2,2,,,,\nschool age limit,,12,,2,2,,,,\ncurfew,,19,9,2,2,,,,\n")
    result = run(3, measures="m.csv", seeding=0, individuals=True, events=["at"])
    people, places = people_and_places(result)
    moves = result.events().query("rule != 'rise'").dropna(subset="new_at").join(people[["age"]], on="id")
    moves = moves.join(places[["type", "essential"]], on="new_at").assign(hour=(moves["step"] - 1) % 144 / 6)
    for banned in (
        "type == 'short visit' and essential == 0 and new_doing != 'work'",
        "type == 'classroom' and age >= 12",
        "(0 < hour < 9 or hour >= 19) and new_doing not in ('home', 'work')",
    ):
        assert moves.query(banned)["day"].unique().tolist() == [1, 3], banned


def test_a_threshold_starts_a_measure_and_lifts_it_again(write):
    write("m.csv", MEASURES + "masks,,0,,,,hospitalised,0.0015,3,2\n")
    result = model().run(
        days=90,
        seed=1,
        params={"size": 8000, "seeding": 10, "measures": "m.csv", "quarantine": 0},
        observe=["worn=masks==0"],
    )
    level, is_on, expected = course(result, "hospitalised") / 8000, False, []
    for day in range(1, 91):
        recent = level[max(0, day - (2 if is_on else 3)) : day]
        is_on ^= len(recent) > 1 and bool((recent < 0.0015).all() if is_on else (recent > 0.0015).sum() == 3)
        expected.append(is_on)
    assert course(result, "worn")[1:].tolist() == expected
    assert np.diff(np.array(expected, int)).min() == -1


def test_each_level_of_quarantine_reaches_further():
    reached = []
    for level in range(5):
        result = run(6, quarantine=level, seeding=40, k=0, individuals=True)
        people, _ = people_and_places(result)
        held = people[people["quarantined"] == 1]
        reached.append(len(held))
        assert level != 1 or (held["diagnosed_at"] > 0).all()
        assert level != 4 or held.groupby("school").size().max() > 200
    assert reached[0] == 0 and reached == sorted(set(reached))


@pytest.mark.parametrize("order", ["mixed", "vulnerability", "occupation"])
def test_vaccination_keeps_its_rate_and_its_order(order):
    result = run(
        4,
        seeding=0,
        vaccination="0.005 then 0.01 from day 3",
        vaccination_start=2,
        vaccination_order=order,
        individuals=True,
    )
    people, places = people_and_places(result)
    first = people[people["vaccinated_on"] == 2]
    assert course(result, "vaccinated")[1] == 0
    assert course(result, "vaccinated")[-1] == pytest.approx(200, abs=4 * math.sqrt(200))
    if order == "vulnerability":
        assert (first["age"] >= 60).all() and (first["precondition"] != "none").all()
    else:
        assert set(places["type"][first["work"]]) == {"hospital", "doctor"}


def test_the_variant_takes_over_and_a_perfect_vaccine_stops_it():
    seeded = {"variant_imports": "0.002 then 0 from day 3", "variant_infectivity": 3}
    assert course(run(40, "unmitigated", **seeded), "variant_share")[-1] > 0.8
    vaccine = {"vaccination": 1, "vaccination_start": 1, "willing": 1, "first_delay": 0, "first_efficacy": 1}
    people, _ = people_and_places(run(20, "unmitigated", seeding=0, individuals=True, **seeded, **vaccine))
    assert people.query("infected_at > 1 and age >= 18").empty and not people.query("infected_at > 1").empty


def test_the_model_has_no_findings():
    assert psystem.check("szeged", params={"size": 8000}) == []


def test_a_model_that_imports_the_modules_keeps_its_place_among_their_phases(load, uncompiled):
    modules = "town measures schedules movement disease other_diseases testing quarantine vaccination"
    text = "".join(f'import "szeged/{name}.pdp"\n' for name in modules.split())
    text += """
        start = 2020-09-23
        let midnight = 144
        let steps_a_day = 144
        individual Person { new_case: flag }
        phase 31
        ban:    Place(type = "park") -> Place(closed = true)    every day
        phase 33
        sleep:  Person(up) -> Person(wake = 60)                 every day
        phase 49
        differ: Person(wake = tick, next_wake < earliest[type, w, today, tick, choice]
                       or aim != role[type, w, today, tick, choice]) -> Person()
        phase 55
        late:   Person(wake = tick) -> Person()
        stroll: Person(doing = "park") -> Person()
        out:    Person(tick < 60, up, at != home) -> Person()
        phase 62
        warn:   Person(news = reported) -> Person()
        phase 75
        note:   Person(infected_at = step, risk <= most, exposed) -> Person(new_case = true)
        observe never = fired(differ, late, stroll, out)
        observe moves = fired(go, detour)
        observe warnings = fired(warn)
        observe noted = Person(new_case)
    """
    result = load(text).run(days=1, seed=1, params={"size": 200, "seeding": 200, "k": 0.005, "quarantine": 0})
    assert course(result, "never")[1] == 0 and course(result, "moves")[1] > 200
    assert course(result, "noted")[1] == np.diff(course(result, "infections"))[0] > 0
    assert course(result, "warnings")[1] == course(result, "diagnoses")[1] > 0
