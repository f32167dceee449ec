"""A run's future follows from the plan and its state alone, however the runs are copied, ordered and stored."""

import gc
import pickle
import weakref

import numpy as np
import pytest

from psystem.base.errors import Source
from psystem.compile.plan import Plan
from psystem.engine import snapshot
from psystem.engine.simulate import Batch, CompiledModel
from psystem.engine.state import State
from psystem.loading import Setup, set_up
from psystem.resolve.declarations import resolve

STEPS = 24
TEXT = """
param p = 0.4
param wave = 1 then 0.5 from day 5
environments 1..2
membranes []_1
day = 2 steps
object S{1..2}, I, tick
initial [S{i} * 60, I * 3, tick]_1
switch alert on trend > 4 for 2 days off ill < 5
infect:  [S{i} -> I]_1^+ @ p * wave * earlier_ill / (30 + earlier_ill) / (1 + alert)
stay:    [S{i} -> S{i}]_1^+ @ else
recover: [I -> ]_1^+ @ 0.2
suffer:  [I -> I]_1^+ @ else
open:    [tick]_1 -> [tick]_1^+ @ 0.8
wait:    [tick]_1 -> [tick]_1 @ else
observe ill = I
observe earlier_ill = earlier(ill, 2)
observe trend = change(fired(infect)) + ill / at_start(ill)
observe warned = alert
"""
SYSTEM = resolve(Source("state.pdp", TEXT))


def advance(model, state, steps):
    batch = Batch(model, state, STEPS)
    while state.step < steps:
        batch.step(steps - state.step)
    return state


def contents(state):
    return [each.tolist() for each in (state.runs, state.counts, state.charges, *state.series.values())]


@pytest.fixture
def model():
    return CompiledModel(Plan(SYSTEM))


@pytest.mark.parametrize("cut", [0, 6, 12])
def test_runs_go_on_in_any_order_and_leave_their_original_alone(model, cut):
    whole = advance(model, model.start(1, range(1, 7)), STEPS)
    half, order = advance(model, model.start(1, range(1, 7)), cut), [4, 0, 0, 5]
    assert contents(advance(model, half.take(order), STEPS)) == contents(whole.take(order))
    assert contents(advance(model, half, STEPS)) == contents(whole)
    assert len({str(contents(whole.take([run]))[1:]) for run in range(6)}) == 6


def test_a_copy_with_another_key_goes_its_own_way(model):
    twins = advance(model, model.start(1, range(1, 2)), 8).take([0, 0])
    twins.keys[1] += np.uint64(1)
    ill = advance(model, twins, STEPS).series["ill"]
    assert np.array_equal(ill[:5, :, 0], ill[:5, :, 1]) and not np.array_equal(ill[..., 0], ill[..., 1])


def test_a_saved_state_goes_on_under_a_plan_with_another_layout(model):
    saved = snapshot.save(model.plan, advance(model, model.start(1, range(1, 5)), 10))
    wider = TEXT.replace("object S{1..2}", "object A{1..3}, S{0..2}").replace(
        "* 60, I * 3, tick]_1", "* 60 for i in 1..2]_1"
    )
    other = CompiledModel(Plan(resolve(Source("wider.pdp", wider + "initial [A{i}, I * 3, tick]_1"))))
    ours = advance(other, snapshot.load(other.plan, saved, other.start(1, range(1, 5))), STEPS)
    theirs = advance(model, model.start(1, range(1, 5)), STEPS)
    assert len(ours.counts) > len(theirs.counts) and contents(ours)[2:] == contents(theirs)[2:]


def test_runs_with_other_parameters_join_one_batch(model):
    systems = [set_up(SYSTEM, Setup(params={"p": p})) for p in (0.1, 0.9)]
    shared = CompiledModel(model.plan, ["p"])
    starts = [shared.start(1, range(1, 3), model.plan.variant(system)) for system in systems]
    apart = [CompiledModel(Plan(system)) for system in systems]
    apart = [advance(each, each.start(1, range(1, 3)), STEPS) for each in apart]
    assert contents(advance(shared, State.join(starts), STEPS)) == contents(State.join(apart))
    assert contents(apart[0]) != contents(apart[1])


def test_no_run_changes_the_plan(model):
    def arrays(plan):
        parts = plan, plan.rules, plan.blocks, plan.outcomes, plan.first_day
        found = [each for part in parts for each in vars(part).values() if isinstance(each, np.ndarray)]
        return pickle.dumps([*found, *map(plan.values.value, ("p", "wave"))])

    before = arrays(model.plan)
    advance(model, model.start(1, range(1, 7)), STEPS)
    assert arrays(model.plan) == before


def test_a_finished_batch_is_freed_without_a_search_for_cycles():
    model = CompiledModel(Plan(resolve(Source("kept.pdp", TEXT + "observe tick\ninvariant tick is constant"))))
    gc.disable()
    try:
        state = weakref.ref(advance(model, model.start(1, range(1, 3)), STEPS))
        assert state() is None
    finally:
        gc.enable()
