"""The semantics hold on random P systems, and the same checks notice an executor that is broken on purpose."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings

from psystem.engine.objects.step import Executor, Lanes
from tests.semantics import properties
from tests.support.systems import SMALL, systems

SYSTEMS = {
    properties.no_count_goes_negative: systems(),
    properties.a_step_is_maximal: systems(),
    properties.products_wait_for_the_next_step: systems(),
    properties.charges_change_as_the_rules_say: systems(),
    properties.the_number_of_objects_is_conserved: systems(conserving=True),
    properties.the_order_of_rules_does_not_matter: systems(),
    properties.outcomes_are_distributed_as_one_firing_at_a_time: systems(SMALL),
}


def check(claim, **options):
    @settings(max_examples=80, **options)
    @given(SYSTEMS[claim])
    def holds(system):
        claim(system)

    holds()


def name(function):
    return function.__name__


@pytest.mark.parametrize("claim", SYSTEMS, ids=name)
@pytest.mark.slow
def test_in_every_system(claim):
    check(claim)


def after(method, fault, monkeypatch):
    """Lets `fault` tamper with the result of one of the executor's methods."""
    original = getattr(Executor, method)
    monkeypatch.setattr(Executor, method, lambda *arguments: fault(original(*arguments), *arguments[1:]))


def each_block_takes_all_it_wants(monkeypatch):
    def select(self, lanes, _, blocks, firings, streams):
        table = self._blocks
        for block, times in zip(blocks, firings, strict=True):
            for entry in range(table.first[block], table.first[block + 1]):
                lanes.counts[table.place[entry]] -= table.need[entry] * times

    monkeypatch.setattr(Executor, "_select", select)


def the_first_block_is_served_first(monkeypatch):
    def select(self, lanes, _, blocks, firings, streams):
        table = self._blocks
        for block, times in zip(blocks, firings, strict=True):
            entries = slice(table.first[block], table.first[block + 1])
            places, needs = table.place[entries], table.need[entries, None]
            np.minimum(times, (lanes.counts[places] // needs).min(axis=0), out=times)
            lanes.counts[places] -= needs * times

    monkeypatch.setattr(Executor, "_select", select)


def the_last_block_is_forgotten(monkeypatch):
    after("_awake", lambda blocks, *_: blocks[:-1], monkeypatch)


def products_are_used_at_once(monkeypatch):
    step = Executor.step

    monkeypatch.setattr(Executor, "step", lambda *each: np.concatenate([step(*each).copy(), step(*each)]))


def charges_are_reset(monkeypatch):
    after("_produce", lambda _, lanes, *rest: lanes.charges.fill(1), monkeypatch)


def a_firing_is_lost(monkeypatch):
    after("_split", lambda fired, *_: fired[1:], monkeypatch)


def all_runs_share_one_stream(monkeypatch):
    monkeypatch.setattr(Lanes, "streams", lambda lanes: np.ones(len(lanes.position), np.uint64))


@pytest.mark.parametrize(
    ("damage", "claim"),
    [
        (each_block_takes_all_it_wants, properties.no_count_goes_negative),
        (the_first_block_is_served_first, properties.outcomes_are_distributed_as_one_firing_at_a_time),
        (the_last_block_is_forgotten, properties.a_step_is_maximal),
        (products_are_used_at_once, properties.products_wait_for_the_next_step),
        (charges_are_reset, properties.charges_change_as_the_rules_say),
        (a_firing_is_lost, properties.the_number_of_objects_is_conserved),
        (all_runs_share_one_stream, properties.outcomes_are_distributed_as_one_firing_at_a_time),
    ],
    ids=name,
)
def test_the_checks_notice_when(damage, claim, monkeypatch):
    damage(monkeypatch)
    with pytest.raises(AssertionError):
        check(claim, phases=[Phase.generate], report_multiple_bugs=False)
