"""Warnings about rules that run, but probably do not say what was meant."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from psystem.base.errors import Diagnostic, ModelError, warning
from psystem.compile.label_doubts import label_doubts
from psystem.compile.schedule import Phase, Schedule
from psystem.compile.scope import Scope
from psystem.compile.sides import left_side
from psystem.compile.slips import slips, whole_ranges
from psystem.compile.time_doubts import time_doubts
from psystem.compile.values import Values
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies, names_in
from psystem.ir.individuals import HERE, Act, Bounded, Census, Get, Personal, Selector, Step, Survey, Who, whom
from psystem.ir.model import Drawn, Rule
from psystem.ir.operators import COMPARISONS
from psystem.ir.system import System


def find_doubts(values: Values, schedule: Schedule, steps_per_unit: int) -> Iterator[Diagnostic]:
    system = values.system
    if system.species:
        yield from _self_comparisons((*schedule.acts, *schedule.censuses))
        yield from _hidden_names(system, (*schedule.acts, *schedule.censuses))
        yield from _mixed_blocks(system)
        yield from _mixed_pairs(values)
        yield from _other_environments(tuple(schedule.acts))
        yield from (finding for phase in schedule.phases for finding in _stray_alternatives(phase))
        yield from (finding for act in system.cohorts if not act.subject for finding in _early_surveys(act))
        yield from slips(schedule.acts, system.species)
        yield from whole_ranges((*schedule.acts, *schedule.censuses), system.species)
    if not system.is_plingua:
        yield from label_doubts(values)
        yield from _bare_numbers((*system.definitions.values(), system.initial, system.rules, *schedule.acts))
    yield from time_doubts(system, steps_per_unit)
    if steps_per_unit > 1:
        yield from _stale_counts(values)
        _check_live_reads(values)


def out_of_bounds(bounded: Bounded) -> tuple[str, str]:
    """A message with a place for the value, and its hint."""
    if bounded.most < math.inf:
        return f"{bounded.what} is {{:g}}", "it lies between 0 and 1; `min(1, ...)` stops it at 1"
    return f"{bounded.what} is {{:g}}", "it cannot be negative; `max(0, ...)` stops it at 0"


def _self_comparisons(item: object) -> Iterator[Diagnostic]:
    for part in ir.walk(item):
        match part:
            case ir.Operation(operator="+", operands=(Get() as one, ir.Operation(operator="neg", operands=(other,)))):
                what = "is always 0"
            case ir.Operation(operator=operator, operands=(Get() as one, other)) if operator in COMPARISONS:
                what = f"is always {'true' if operator in ('==', '<=', '>=') else 'false'}"
            case _:
                continue
        if one == other and isinstance(one.of, Who):
            message = f"this {what}: both sides are the `{one.name}` of one {one.species}"
            yield warning(
                "doubtful-rule", part.span, message, f"for that of the rule's subject, write `self.{one.name}`"
            )


def _bare_numbers(item: object) -> Iterator[Diagnostic]:
    """`x == 1 or 2`"""
    for part in (part for part in ir.find(item, ir.Operation) if part.operator in ("or", "and")):
        for test, number in pairwise(part.operands):
            is_number = isinstance(number, ir.Number) and number.span.text[:1].isdigit()
            if is_number and isinstance(test, ir.Operation) and test.operator in COMPARISONS:
                assert isinstance(number, ir.Number)
                message = f"`{number.span.text}` is a condition by itself, and always {str(bool(number.value)).lower()}"
                hint = "repeat the comparison, or test for one of several: `x in 1 | 2`"
                yield warning("doubtful-rule", number.span, message, hint)


def _hidden_names(system: System, item: object) -> Iterator[Diagnostic]:
    """An attribute hides a parameter, and a variable hides an attribute."""
    parts = list(ir.walk(item))
    others = system.rules, system.initial, *system.definitions.values()
    unread = set(system.names_of("param")) - names_in((item, others))
    for part in parts:
        if isinstance(part, Get) and part.name in unread and part.span.text == part.name:
            message = f"nothing reads the parameter `{part.name}`: in rules, that is the attribute of {part.species}"
            yield warning("doubtful-rule", system.definitions[part.name].span, message, "rename one of them")
        elif isinstance(part, Survey):
            who, tests = part.among.who, part.among.conditions
            for each in (each for each in ir.walk((part.body, tests)) if isinstance(each, ir.Variable)):
                same = ir.Operation(each.span, "==", (Get(each.span, who, who.species, each.name), each))
                if each.name in system.species[who.species].attributes and same not in tests:
                    message = f"`{each.name}` is the variable here, and not the attribute of {who.species}"
                    yield warning("doubtful-rule", each.span, message, "rename the variable")


def _mixed_blocks(system: System) -> Iterator[Diagnostic]:
    lefts = Counter(map(_left, system.rules))
    for rule in (rule for rule in system.rules if rule.probability is None and lefts[_left(rule)] == 1):
        taken = {(term.family, term.region) for term in rule.takes}
        for act in (act for act in system.acts if act.takes and (act.takes.family, act.takes.region) in taken):
            message = f"{rule.label} is in no block with {act.label}, a rule of individuals: it fires first, and always"
            yield warning(
                "doubtful-rule", rule.span, message, "let a block of counted objects make an object for each outcome"
            )


def _is_referred(who: Who, conditions: Sequence[ir.Expr]) -> bool:
    """Whether a reference leads to `who` from other individuals, or from it to them."""
    equal = (test.operands for test in conditions if isinstance(test, ir.Operation) and test.operator == "==")
    return any(
        (mine == who or (isinstance(mine, Get) and mine.of == who and mine.refers)) and whom(given) - {who}
        for sides in equal
        for mine, given in (sides, sides[::-1])
    )


def _is_well_mixed(act: Act) -> bool:
    """Whether its partner may be anyone in the environment."""
    roles = filter(None, (act.subject, act.partner))
    return bool(act.partner) and not (act.radius or act.via or any(_is_referred(who, act.conditions) for who in roles))


def _mixed_pairs(values: Values) -> Iterator[Diagnostic]:
    """A chance for each pair of a whole environment is easily taken for one for each individual."""
    acts = [act for act in values.system.acts if act.meets and not act.in_turn and _is_well_mixed(act)]
    with_else = {(act.phase, left_side(act)) for act in acts if act.probability is None}
    for act in (act for act in acts if (act.phase, left_side(act)) not in with_else):
        chance, is_grouped = act.probability, any(len(whom(test)) > 1 for test in act.conditions if _is_equality(test))
        if not chance or is_grouped or any(ir.find(chance, Personal)):
            continue
        if not values.dependence.varies(chance) & Varies.UNFIXED:
            least = values.evaluate(chance, Scope.everywhere(len(values.environments))).min()
            if act.period and least >= 0.01:
                message = f"each pair of an environment has this rate, so among many {act.label} fires for nearly all"
                hint = "for a rate of each subject, write `with` or use a phase `in turn`; or divide by a count"
                yield warning("doubtful-rule", chance.span, message, hint)
            elif 0.01 <= least < 1:
                message = f"each pair of an environment has this chance, so among many {act.label} fires for nearly all"
                hint = "to pair them first and then draw, add a rule with the same left side and `@ else`"
                yield warning("doubtful-rule", chance.span, message, hint)


def _is_equality(test: ir.Expr) -> bool:
    return isinstance(test, ir.Operation) and test.operator == "=="


def _other_environments(item: object) -> Iterator[Diagnostic]:
    """A set that nothing leads to lies in one environment, so a pattern cannot ask it for another."""
    for part in ir.walk(item):
        if isinstance(part, Act) and part.partner and _is_well_mixed(part):
            who, tests = part.partner, part.conditions
        elif isinstance(part, Selector) and not (part.radius or part.via or _is_referred(part.who, part.conditions)):
            who, tests = part.who, part.conditions
        else:
            continue
        place = Get(who.span, who, who.species, HERE)
        for test in (test for test in tests if isinstance(test, ir.Operation) and place in test.operands):
            own = (each for each in test.operands if each != place)
            is_own = all(isinstance(each, ir.Here) or (isinstance(each, Get) and each.name == HERE) for each in own)
            if test.operator in COMPARISONS and not (is_own and test.operator == "=="):
                message = f"only the {who.species} of one's own environment are looked at here"
                hint = "follow a reference; or observe the figure, and read it in another environment: `(name)_place`"
                yield warning("doubtful-rule", test.span, message, hint)


def _stray_alternatives(phase: Phase) -> Iterator[Diagnostic]:
    written = [block.acts for block in phase if block.acts[0].is_alternative]
    sides = Counter(left_side(acts[0]) for acts in written)
    for act in (acts[0] for acts in written if len(acts) == 1):
        if act.probability is None:
            message = f"no other rule with `@` has the left side of {act.label}, so its `else` is 1"
            hint = "give the rules of a block the same patterns, objects, `every`, `at most`, `highest` and `where`"
            yield warning("doubtful-rule", act.span, message, hint)
        elif act.is_sure and sides[left_side(act)] > 1:
            message = f"{act.label} has probability 1, and fires beside the other rules with its left side"
            yield warning(
                "doubtful-rule", act.probability.span, message, "remove its `@ 1`, or make the block sum to 1"
            )


def _early_surveys(act: Act) -> Iterator[Diagnostic]:
    for part in ir.walk(act):
        if isinstance(part, Survey) and (species := part.among.who.species) == act.changes[0].species:
            message = f"this finds only the {species} that have been made so far, which this statement's are not"
            yield warning("doubtful-rule", part.span, message, "set the attribute in a rule, or in a `place`")


def _stale_counts(values: Values) -> Iterator[Diagnostic]:
    """Rules that can fire in every step of a day, with a probability that follows a count of the day before."""
    system = values.system
    watching = [rule for rule in system.rules if values.dependence.varies(rule.probability) & Varies.STATE]
    repeating = {_left(rule) for rule in system.rules if _gives_back(rule)} if watching else set()
    chances = [(rule.probability, rule.is_rate) for rule in watching if rule.is_rate or _left(rule) in repeating]
    always = (act for act in system.acts if not any(ir.find(act.conditions, Step)))
    chances += [(act.rate or act.probability, bool(act.rate)) for act in always]
    unit = system.time_unit
    for chance, is_rate in ((chance, is_rate) for chance, is_rate in chances if chance):
        if read := [name or chance.span.text for name in _counts_read(chance, system) if name or not is_rate]:
            message = f"this reads `{read[0]}` as it was at the end of the {unit} before, in all of a {unit}'s steps"
            remedy = "name the objects, here or in a `let`" if is_rate else f"write a rate, or `{unit} = 1 step`"
            hint = f"for a fresh count, {remedy}; if this is meant, observe it as `earlier(..., 0)`"
            yield warning("stale-count", chance.span, message, hint)


def _check_live_reads(values: Values) -> None:
    acts = values.system.acts
    for act in acts if any(act.rate for act in acts) else ():
        for part in ir.find(replace(act, probability=None, times=None) if act.rate else act, ir.Reference):
            if Varies.COUNTS in values.dependence.of(part.name):
                message = f"`{part.name}` counts in each step, and among individuals only a rate may read it"
                raise ModelError("misuse", part.span, message, "observe it under another name, and read that here")


def _left(rule: Rule) -> object:
    return rule.membrane, rule.charge, frozenset((term.family, term.region) for term in rule.takes)


def _gives_back(rule: Rule) -> bool:
    made = {(term.family, term.region) for term in rule.makes}
    return rule.charge == rule.next_charge and all((term.family, term.region) in made for term in rule.takes)


def _counts_read(item: object, system: System, observable: str = "") -> Iterator[str]:
    """The observables through which a formula reads present counts. A switch or a past value is daily on purpose."""
    parts = list(ir.walk(item))
    if any(isinstance(part, ir.Past) for part in parts):
        return
    for part in parts:
        if isinstance(part, ir.Count) or (isinstance(part, Census) and _may_change(part, system)):
            yield observable
        elif (
            isinstance(part, ir.Reference)
            and (read := system.definitions[part.name]).kind != "switch"
            and not isinstance(read.body, Drawn)
        ):
            yield from _counts_read(read.body, system, observable or part.name * (read.kind == "observable"))


def _may_change(census: Census, system: System) -> bool:
    parts = list(ir.walk(census))
    kinds, read = (
        {p.species for p in parts if isinstance(p, Who)},
        {(p.species, p.name) for p in parts if isinstance(p, Get)},
    )
    changes = [change for act in system.acts for change in act.changes]
    come_or_go = {who.species for act in system.acts for who in act.removes} | {c.species for c in changes if not c.who}
    written = {(change.species, name) for change in changes for name, _ in change.values}
    return bool(kinds & come_or_go or written & (read | {(kind, HERE) for kind in kinds}))
