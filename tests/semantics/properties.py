"""What must hold of every P system. Each function takes one from `systems` and asserts."""

from collections import Counter
from dataclasses import replace

from tests.support import naive
from tests.support.statistics import assert_drawn_from
from tests.support.stepping import Stepper

STEPS = 3


def _transitions(system):
    stepper = Stepper(system.text())
    before = stepper.snapshot()
    assert before.bags == list(system.bags)
    for _ in range(STEPS):
        after = stepper.step().snapshot()
        yield before, after
        before = after


def _unused(system, bag, fired):
    left = bag.copy()
    for rule in system.rules:
        left.subtract({place: count * fired[rule.label] for place, count in rule.takes})
    return left


def no_count_goes_negative(system):
    for _, after in _transitions(system):
        assert min(count for bag in after.bags for count in bag.values()) >= 0


def a_step_is_maximal(system):
    for before, after in _transitions(system):
        for bag, charges, fired in zip(before.bags, before.charges, after.fired, strict=True):
            left = +_unused(system, bag, fired)
            assert not any(naive.combinations(rule, left, charges) for rule in system.rules)


def products_wait_for_the_next_step(system):
    for before, after in _transitions(system):
        expected = [_unused(system, bag, fired) for bag, fired in zip(before.bags, after.fired, strict=True)]
        assert min(count for left in expected for count in left.values()) >= 0
        for environment, fired in enumerate(after.fired):
            for rule in system.rules:
                products = {place: count * fired[rule.label] for place, count in rule.makes}
                expected[environment if rule.target is None else rule.target].update(products)
        assert after.bags == expected


def charges_change_as_the_rules_say(system):
    for before, after in _transitions(system):
        for old, new, fired in zip(before.charges, after.charges, after.fired, strict=True):
            expected = list(old)
            for rule in system.rules:
                if rule.membrane and fired[rule.label]:
                    assert old[rule.membrane - 1] == rule.charge
                    expected[rule.membrane - 1] = rule.next_charge
            assert list(new) == expected


def the_number_of_objects_is_conserved(system):
    """For systems whose rules make as many objects as they take."""
    for _, after in _transitions(system):
        assert sum(map(Counter.total, after.bags)) == sum(map(Counter.total, system.bags))


def the_order_of_rules_does_not_matter(system):
    backward = replace(system, rules=system.rules[::-1])
    assert list(_transitions(system)) == list(_transitions(backward))


def outcomes_are_distributed_as_one_firing_at_a_time(system):
    """For systems with small counts."""
    fired = Stepper(system.text(), runs=4000).step().firings([rule.label for rule in system.rules])
    for environment, bag in enumerate(system.bags):
        chances = naive.outcomes(system.rules, bag, system.charges, environment)
        assert_drawn_from(map(tuple, fired[:, environment].tolist()), chances)
