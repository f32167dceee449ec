"""Spain against an independent NumPy simulator of the same rules."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import psystem
from psystem.base.files import RULES

SPAIN = psystem.load("spain.pdp")
PEOPLE = 47_450_795
COURSES = pd.read_csv(Path(__file__).parents[1] / "data" / "spain_courses.csv")


def run(**params):
    return SPAIN.run(days=40, seed=1, params={"foci": 10_000, **params})


def objects(result, name):
    state = result.final_state()
    return state[state["object"].str.startswith(name + "{")]


def test_every_rule_of_the_annex_is_one_line_under_its_label():
    labels = re.findall(r"(?m)^(\w+):.*->", (RULES / "spain.pdp").read_text(encoding="utf-8"))
    assert sorted(labels) == sorted([*(f"r{n}" for n in range(1, 115)), "r75b", *(f"re{n}" for n in range(1, 17))])


@pytest.mark.slow
def test_the_head_count_holds_on_300_days_with_every_intervention(write):
    write("placed.csv", "community,age_class,placed\n13,26-60,500\nCataluña,>80,20\n")
    params = {
        **{"tracing": 0.4, "tests": 0.002, "doses": 0.002, "first_dose_day": 20, "last_dose_day": 200},
        **{"protected": 0.1, "immune": 30, "INM": 0.02, "pty": 0.01, "placed": "placed.csv"},
        "D": "1 then 4 from 2020-03-15 then 3 from day 40 then 2 from day 70 then 1 from day 100",
        "DR": "1 "
        + " ".join(f"then {regime} from day {9 * regime}" for regime in range(2, 11))
        + " then 1 from day 99",
    }
    result = SPAIN.run(days=300, seed=1, params=params)
    assert result.total("people").tolist() == [[PEOPLE] * 301]
    assert len(result.environments) == 19
    assert result.total("infected_total")[0, 0] == 620


@pytest.mark.parametrize(
    ("scenario", "infected", "dead"),
    [
        ("no_measures", 56.16, 0.350),
        ("vaccinated_20", 44.94, 0.279),
        ("vaccinated_40", 33.70, 0.210),
        ("social_measures", 14.54, 0.090),
    ],
)
def test_the_scenarios_end_as_in_the_independent_run(scenario, infected, dead):
    result = SPAIN.run(days=80, seed=1, scenario=scenario)
    assert 100 * result.total("infected_total")[0, -1] / PEOPLE == pytest.approx(infected, abs=0.5)
    assert 100 * result.total("dead")[0, -1] / PEOPLE == pytest.approx(dead, rel=0.05)


@pytest.mark.parametrize("settings", COURSES["settings"].unique())
@pytest.mark.slow
def test_the_daily_course_follows_the_independent_run(settings):
    """Every fifth day is kept here. PSYSTEM_REFERENCE may name a folder whose spain.csv has them all."""
    folder = os.environ.get("PSYSTEM_REFERENCE")
    courses = pd.read_csv(Path(folder) / "spain.csv") if folder else COURSES
    course = courses[courses["settings"] == settings]
    result = SPAIN.run(days=60, runs=10, seed=1, params=dict(pair.split("=") for pair in settings.split()))
    for name in ("infected_total", "dead", "vaccinated"):
        ours, theirs = result.total(name).mean(axis=0)[course["day"]], course[name].to_numpy()
        # Where the reference saw none, it says nothing of the count's spread, and our mean stands in.
        deviation = np.sqrt(np.where(theirs > 0, theirs, ours))
        assert (np.abs(ours - theirs) <= np.maximum(0.05 * theirs, 5 * deviation)).all(), name


def test_each_contact_measure_slows_the_outbreak_more():
    infected = [run(D=measure, g3=2).total("infected_total")[0, 20] for measure in (1, 2, 3, 4)]
    assert (np.diff(infected) < 0).all()


@pytest.mark.parametrize("intervention", [{"tracing": 1}, {"tests": 0.1}, {"doses": 0.02}], ids=str)
def test_an_intervention_lowers_the_infections(intervention):
    without, under = (run(g3=2, **params).total("infected_total")[0, 20] for params in ({}, intervention))
    assert under < 0.9 * without


def test_closed_borders_keep_the_outbreak_where_it_was_placed(write):
    placed = write("placed.csv", "community,age_class,placed\nAragón,26-60,100\n")
    reached = [np.count_nonzero(run(foci=0, placed=placed, DR=regime)["infected_total"][0, -1]) for regime in (10, 1)]
    assert reached[0] == 1
    assert reached[1] > 10


def test_doses_are_given_on_their_days_only():
    vaccinated = run(foci=0, doses=0.01, first_dose_day=5, last_dose_day=9).total("vaccinated")[0]
    assert (np.flatnonzero(np.diff(vaccinated)) + 1).tolist() == [5, 6, 7, 8, 9]
    assert vaccinated[5] == pytest.approx(0.95 * 0.01 * PEOPLE, rel=0.01)


def test_lost_immunity_lets_more_be_infected():
    lasting, waning = (run(immune=2, INM=chance, g3=3) for chance in (0, 0.5))
    assert objects(waning, "XR")["count"].sum() < objects(lasting, "XR")["count"].sum() / 2
    assert waning.total("infected_total")[0, -1] > lasting.total("infected_total")[0, -1]


@pytest.mark.slow
def test_spring_2020_follows_the_deaths_that_it_was_fitted_to_and_the_later_ones(public):
    observed = (
        pd.read_csv(public / "spain_observed_2020.csv").groupby("date")["deaths"].sum()["2020-02-01":"2020-06-21"]
    )
    ours = SPAIN.run(days=142, runs=3, seed=5, scenario="spring_2020").total("dead").mean(axis=0)[1:]
    for days in (slice(90), slice(90, None)):
        assert np.linalg.norm((ours - observed.to_numpy())[days]) < 0.15 * np.linalg.norm(observed.to_numpy()[days])
