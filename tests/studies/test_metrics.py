import numpy as np
import pytest

import psystem
from psystem.compile.plan import Plan
from psystem.loading import Setup, read_system, set_up
from psystem.work import worker

TANK = """
param inflow = 5 then 0 from step 4
environments 1..2
membranes []_1
object spring, water
initial [spring]_1
fill:  [spring -> spring, water * inflow * step]_1
drain: [water -> ]_1
observe water
observe before = earlier(water, 2)
"""  # over both environments: 0, 10, 20, 30, 0, 0


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("water", 0),
        ("peak(water)", 30),
        ("peak_step(water)", 3),
        ("sum(water)", 60),
        ("mean(water)", 12),
        ("sum(max(0, water - 15))", 20),
        ("sum(water > 15)", 2),
        ("at(water, 2)", 20),
        ("at(water, peak_step(water) - 2)", 10),
        ("before", 30),
        ("at(water, 9)", None),
    ],
)
def test_a_metric_has_its_value(load, formula, value):
    assert load(f"{TANK}metric m = {formula}").run(steps=5).record["metrics"]["m"]["mean"] == value


@pytest.mark.parametrize(
    ("lines", "code"), [("metric m = n\nmetric n = m", "circular"), ("metric m = x", "undeclared")]
)
def test_a_wrong_metric_is_placed(load, lines, code):
    with pytest.raises(psystem.ModelError, match=rf"model.pdp:1\d:\d+: error\[{code}\]"):
        load(TANK + lines)


def test_a_sweep_grounds_spain_once_and_gives_what_single_runs_give(monkeypatch):
    model, plans = psystem.load("spain"), []
    monkeypatch.setattr(worker, "Plan", lambda system: plans.append(system) or Plan(system))
    vary = {"p": [0.1, 0.2], "protected": [0, 0.3], "tracing": [0, 0.5]}
    options = {"days": 14, "seed": 3}
    table = model.sweep(vary, metrics=["infected_total"], params={"tests": 0.002}, **options).to_pandas()
    assert len(plans) == 1 and table["infected_total"].nunique() == 8
    for row in table.iloc[[3, 4, 7]].to_dict("records"):
        alone = model.run(params={name: row[name] for name in vary} | {"tests": 0.002}, **options)
        assert alone.total("infected_total")[0, -1] == row["infected_total"]


def test_a_value_that_shapes_the_plan_is_not_taken_on():
    model = read_system("spain")
    assert not Plan(model).variant(set_up(model, Setup({"g5": 6})))


@pytest.mark.xdist_group("szeged")
@pytest.mark.slow
def test_szeged_has_the_papers_metrics_and_breakdowns_that_add_up():
    result = psystem.load("szeged").run(days=45, seed=1, scenario="unmitigated", params={"size": 4000, "seeding": 20})
    beds, new = result["hospitalised"][0, :, 0], np.diff(result["infections"][0, :, 0])
    metrics = {name: each["mean"] for name, each in result.record["metrics"].items()}
    assert (metrics["bed_days"], metrics["peak_beds"]) == (beds[1:].sum(), beds.max())
    assert metrics["harm"] == pytest.approx(metrics["deaths"] + 0.007 * result["overrun"][0, 1:].sum())
    assert result["Rt"][0, 30, 0] == pytest.approx(new[20:30].sum() / new[10:20].sum())
    assert metrics["deaths"] == result["dead_by_age"][0, -1].sum() == result["dead_by_precondition"][0, -1].sum() > 0
    assert result["infections_by_place"][0, -1].sum() == new.sum()
