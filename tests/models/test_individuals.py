"""The bundled models of individuals. benchmarks/lecco_results.py has Lecco's whole table, which takes too long here."""

import numpy as np
import pandas as pd
import pytest

import psystem
from psystem.engine.individuals.compiler import compile_unit

LECCO = psystem.load("lecco.pdp")
SMALL = {"n": 20_000, "exposed_at_start": 200, "v_max": 0.02}
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("lecco")]  # so that one process compiles it


def run(days=40, seed=1, options=None, **params):
    return LECCO.run(days=days, seed=seed, params=SMALL | params, **(options or {}))


def last(result, name):
    return result.total(name)[0, -1]


def test_lecco_s_first_wave_has_the_paper_s_size():
    """One run varies by 30%, and three by 17%; the band is three times that."""
    result = LECCO.run(days=110, runs=3, seed=1, params={"theta": 0})
    assert result.total("infected").max(axis=1).mean() == pytest.approx(4925, rel=0.52)
    assert 72 <= result.total("infected").mean(axis=0).argmax() <= 82
    assert (result.total("people") == 337_000).all()


def test_the_course_of_the_disease_has_its_times_and_chances():
    result = run(20, exposed_at_start=20_000, theta=0)
    assert result.total("exposed")[0, 4:6].tolist() == [20_000, 0]
    assert result.total("infected")[0, 18] == pytest.approx(20_000 * np.exp(-0.02 * 13), rel=0.02)
    assert last(result, "dead") == pytest.approx(20_000 * 0.15 * (1 - np.exp(-0.28)), abs=5 * np.sqrt(732))
    assert last(result, "dead") + last(result, "recovered") == 20_000


def test_false_positives_follow_the_specificity():
    result = run(10, exposed_at_start=0, theta=500, sp=0.98)
    assert last(result, "isolated") == pytest.approx(20_000 * (1 - np.exp(-0.1)), abs=5 * np.sqrt(1900))


def test_the_complete_log_traces_more_and_prevents_more():
    results = [run(theta=50, reach=4, **params) for params in ({}, {"beta": 1}, {"beta": 1, "complete_log": 1})]
    assert (np.diff([last(result, "infected_total") for result in results]) < 0).all()
    assert (np.diff([last(result, "traced") / last(result, "infected_total") for result in results]) > 0).all()


@pytest.mark.parametrize("sterilizing", [0, 1])
@pytest.mark.parametrize("oldest_first", [0, 1])
def test_doses_are_counted_ordered_and_protect_as_stated(sterilizing, oldest_first):
    params = {"doses": 5, "sterilizing": sterilizing, "oldest_first": oldest_first}
    people = run(45, exposed_at_start=0, theta=0, options={"individuals": True}, **params).individuals()
    dosed = people[(people["individual"] == "Person") & (people["course"] != "waiting")]
    assert len(dosed) == 45 * 100
    assert set(dosed["age"]) == set(LECCO._system.indices["age"].labels[6 if oldest_first else 2 :])
    finished = dosed[dosed["course"] == "finished"]
    assert ((finished["state"] == "V") if sterilizing else (finished["risk"] < 1)).mean() == pytest.approx(
        0.976, abs=0.02
    )


def test_threads_and_logging_change_no_result_and_parameters_compile_nothing():
    params = {"beta": 0.7, "theta": 30, "doses": 5, "reach": 4, "exposed_at_start": 2000}
    plain = run(15, options={"individuals": True}, **params)
    shared = run(15, options={"individuals": True, "workers": 2, "events": ["infect", "kick"]}, **params)
    pd.testing.assert_frame_equal(plain.individuals(), shared.individuals())
    compiled = compile_unit.cache_info().misses  # logged rules and each norm have code of their own
    assert last(run(2, n=5000, stride=1, beta=0.1, v_start=1), "people") == 5000
    assert compile_unit.cache_info().misses == compiled


def test_the_files_say_who_infected_whom(cli):
    options = (
        "--set",
        "n=5000",
        "--set",
        "reach=9",
        "--days",
        6,
        "--individuals",
        "p.csv",
        "--every",
        4,
        "--events",
        "e.csv",
    )
    assert cli("run", "lecco.pdp", *options, "--seed", 1, "--log", "infect").code == 0
    people, events = pd.read_csv("p.csv").query("individual == 'Person'"), pd.read_csv("e.csv")
    assert people["day"].value_counts().to_dict() == {0: 5000, 4: 5000, 6: 5000}
    assert ",".join(events) == "run,day,step,environment,rule,individual,id,partner,partner_id,new_state,new_since"
    known = set(people.query("day == 0 and state == 'E'")["id"])
    for event in events.itertuples():
        assert event.partner_id in known
        known.add(event.id)
    assert known == set(people.query("day == 6 and state not in ('S', 'FI')")["id"])
    assert len(known) > 10


def test_trace_and_show_work_on_lecco(cli):
    _, second = LECCO.trace(steps=2, seed=1, params=SMALL, why=["move", "recover", "sicken"])
    assert second.reasons == {
        "move": "this is not one of its steps, or a condition that is the same for all does not hold",
        "recover": "no Person has state I or TI",
        "sicken": "no Person met its conditions",
    }
    assert "20,000 x  Person() -> Person(x = " in cli("trace", "lecco.pdp", "--set", "n=20000", "--steps", 1).out
    assert "-> Person E" in cli("show", "lecco.pdp").out
    assert cli("show", "lecco.pdp", "--graph", "a.svg", "--latex", "a.tex").code == 0


@pytest.mark.parametrize("module", ["motion", "disease", "testing", "tracing", "vaccination"])
def test_a_module_can_be_imported_alone(load, module):
    result = load(f'import "lecco/{module}.pdp"').run(days=1, seed=1, params={"n": 500})
    assert last(result, "people") == 500


@pytest.mark.parametrize("name", ["lecco", "flocking", "wolves", "town_and_country", "sir_individuals"])
def test_check_has_no_doubt_about_a_bundled_model(name):
    assert [str(finding) for finding in psystem.check(name) if finding.severity != "note"] == []


def test_a_flock_forms_unless_the_noise_is_too_great():
    calm, noisy = (
        psystem.load("flocking").run(steps=300, seed=1, params={"noise": x})["order"].ravel() for x in (0.5, 6.28)
    )
    assert calm[0] < 0.1
    assert calm[-1] > 0.8
    assert noisy.max() < 0.15


def test_each_sheep_is_eaten_once_and_the_books_balance():
    result = psystem.load("wolves").run(days=150, seed=1, events=["eat", "lamb", "whelp", "starve"])
    events = result.events()
    meals, count = events[events["rule"] == "eat"], events["rule"].value_counts()
    assert meals["partner_id"].is_unique
    assert not meals.duplicated(["step", "id"]).any()
    assert last(result, "sheep") == 4000 + count["lamb"] - count["eat"] > 0
    assert last(result, "wolves") == 400 + count["whelp"] - count["starve"] > 0


def test_travellers_carry_the_epidemic_out_of_town_and_nobody_is_lost():
    result = psystem.load("town_and_country").run(days=200, seed=1, params={"to_country": 0.05, "to_town": 0.00025})
    assert (result.total("people") == 1_005_000).all()
    assert (result["in_town"][0, :, 1:] == 0).all()
    assert result["infected"][0, :, 1:].max(axis=0).min() > 1000
