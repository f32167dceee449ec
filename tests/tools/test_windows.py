"""The windows of daily schedules, as `szeged/schedules.pdp` reads them."""

import numpy as np
import pytest

import psystem
from psystem.tools.windows import Entry, Window, window_at

MODEL = """
    import "szeged/schedules.pdp"
    path town = "szeged"
    index agent_type = "baker", "idler"
    index place_type = "home", "work", "shop"
    object a
    r: (a -> a)_here
    observe soonest[d in 5..7, t in time_of_day] = earliest["baker", 1, d, t, min(1, choices["baker", 1, d, t])]
    observe spread[d in 5..7, t in time_of_day] = leeway["baker", 1, d, t, min(1, choices["baker", 1, d, t])]
    observe chances[o in option] = odds["baker", 1, "friday", 6 * 15, o]
    observe idle = earliest["idler", 3, "monday", 0, 0]
"""
SCHEDULES = """agent_type,wellbeing,days,from,to,role,chance,minutes
baker,well,weekdays,4,5,work,1,480
baker,well,saturday,9,10,work,1,60
baker,well,weekdays,13,16,shop,0.7,30
baker,well,weekdays,13,16,work,0.7,30
baker,well,weekdays,13,16,home,0.1,120
baker,well,weekdays,17,18,home,1,60
"""


@pytest.fixture
def tables(load, write):
    def tables(schedules=SCHEDULES, **params):
        write("mine.csv", schedules)
        result = load(MODEL).run(steps=0, params={"schedules": "mine.csv"} | params)
        return {name: result[name][0, 0, 0] for name in ("soonest", "spread", "chances", "idle")}

    return tables


def test_a_window_runs_from_the_first_open_row_to_the_first_that_is_to_come():
    today = [Entry(1, 2, 4), Entry(2, 3, 9), Entry(3, 3, 5), Entry(4, 10, 11), Entry(5, 0, 12)]
    windows = [window_at(tick, today, [Entry(6, 1, 2)], 12) for tick in (0, 2, 3, 6, 9, 10, 11)]
    assert [each.rows for each in windows] == [(), (1,), (1, 2, 3), (2, 3), (), (4, 5), (5,)]
    assert [each[1:] for each in windows] == [(2, 4), (3, 9), (10, 11), (10, 11), (10, 11), (1, 2), (1, 2)]
    assert window_at(11, today[:4], today, 12) == Window((), 12, 12)


def test_the_next_decision_falls_as_in_pansim(tables):
    found = tables()
    friday, saturday, sunday = np.stack([found["soonest"], found["spread"]], -1).tolist()
    assert friday[0] == [24, 6]  # a wait ends anywhere in the next window
    assert friday[24] == [72, 0]  # the stay is over before the next window
    assert friday[78] == [81, 0]  # or within its own
    assert friday[102] == [144, 0]  # Saturday's first window has passed
    assert saturday[54] == [60, 0]  # and Sunday has none
    assert sunday[0] == [144, 0]
    assert found["idle"] == 144
    assert found["chances"] == pytest.approx([0, 0.7, 0.3, 0])


def test_the_windows_follow_tables_that_are_set(tables):
    found = tables(**{"from_hour[1]": 3, "minutes[1]": 660, "weight[3]": 0.1})
    assert found["soonest"][0, [0, 18, 29]].tolist() == [18, 84, 95]
    assert found["spread"][0, [0, 18, 29]].tolist() == [12, 12, 1]  # it is over within the next window
    assert found["chances"] == pytest.approx([0, 0.1, 0.7, 0.2])
    assert tables(**{"minutes[1]": 900})["soonest"][0, 24] == 95  # or cut short in that window's last step


@pytest.mark.parametrize(
    ("maker", "says"),
    [
        ("windows(ticks = 4)", "these are not the options of `windows`"),
        ("windows(agent_type = m, wellbeing = m, days = m, opens = n, ends = n, ticks = n)", "`ticks` is not"),
        ("windows(agent_type = n, wellbeing = m, days = m, opens = n, ends = n, ticks = 4)", "not a table of members"),
        ("windows(agent_type = m, wellbeing = m, days = m, opens = 1, ends = n, ticks = 4)", "not a table of numbers"),
        ("windows(agent_type = m, wellbeing = m, days = m, opens = n, ends = few, ticks = 4)", "`ends` is not as long"),
        ("windows(agent_type = m, wellbeing = m, days = m, opens = n, ends = n, ticks = 4)", "there are no days `x`"),
        ("town(size = n)", "the town's size cannot be a table"),
    ],
)
def test_a_tool_names_a_wrong_option(load, maker, says):
    text = f"""
        index kind = "x", "y"
        table m[1..2]: kind = "x"
        table n[1..2] = 1, 2
        table few[1..1] = 1
        path made = "szeged" made by {maker}
        path file = "windows.csv" in made
        index row from file by row
        object a{{row}}
        r: (a{{i}} -> a{{i}})_here
    """
    with pytest.raises(psystem.ModelError, match=says):
        load(text).run(steps=0)
