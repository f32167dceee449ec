"""Warnings about what a rule of individuals writes, or leaves unwritten, where it reads as if it did otherwise."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

from psystem.base.errors import Diagnostic, Span, warning
from psystem.ir import expr as ir
from psystem.ir.individuals import Act, Change, Draw, Get, Nobody, Species, Who


def slips(acts: Sequence[Act], species: Mapping[str, Species]) -> Iterator[Diagnostic]:
    for act in acts:
        yield from _idle_priority(act)
        for change in act.changes:
            if change.who is None and act.subject:
                yield from _read_of_the_parent(change, act.subject, species[change.species])
            elif change.who and change.who == act.partner:
                yield from _one_deposit(act, change)
                yield from _own_value(change)
    yield from _nowhere(acts, species)


def whole_ranges(item: object, species: Mapping[str, Species]) -> Iterator[Diagnostic]:
    """`x in 2..5` of a number that need not be whole."""
    for test in ir.find(item, ir.Member):
        read, among = test.value, test.domain
        if isinstance(read, Get) and isinstance(among, ir.Range):
            owner = species[read.species]
            is_cell = read.name in owner.position and (owner.grid or owner.on)
            if owner.attributes[read.name].storage in ("real", "real32") and not is_cell:
                message = f"this holds only if `{read.span.text}` is a whole number"
                between = " <= ".join(each.span.text for each in (among.low, read, among.high))
                hint = f"for any number between, write `{between}`"
                yield warning("doubtful-rule", test.span, message, hint)


def _lies_in(inner: Span, outer: Span) -> bool:
    return inner.source == outer.source and outer.start <= inner.start and inner.end <= outer.end


def _is_bare(read: Get, who: Who | None) -> bool:
    return read.of == who and read.span.text == read.name


def _read_of_the_parent(birth: Change, parent: Who, species: Species) -> Iterator[Diagnostic]:
    """`new A(a = uniform(1, 2), b = a * 2)`; but neither `a = a / 2, b = a * 2` nor `age = 0, mothers_age = age`."""
    follows = species.position if species.on else ()
    written = {name: value for name, value in birth.values if _lies_in(value.span, birth.span) and name not in follows}
    for formula in written.values():
        for read in (read for read in ir.find(formula, Get) if _is_bare(read, parent) and read.name in written):
            value = written[read.name]
            is_drawn = any(ir.find(value, Draw))
            is_inherited = any(each.of == parent for each in ir.find(value, Get))
            is_likely = (is_drawn and not is_inherited) if formula == read else (is_drawn or not is_inherited)
            if is_likely and _lies_in(read.span, birth.span) and not _lies_in(read.span, value.span):
                message = f"this is the `{read.name}` of the rule's subject, and not that of the new {birth.species}"
                hint = f"a default may read the new one's attributes; if this is meant, write `self.{read.name}`"
                yield warning("doubtful-rule", read.span, message, hint)


def _one_deposit(act: Act, change: Change) -> Iterator[Diagnostic]:
    """`Ant() meets at() -> Ant(), at(scent += 1)` at once."""
    assert act.subject
    tests = (test for test in act.conditions if isinstance(test, ir.Operation) and test.operator == "==")
    is_named = any(test.operands[0] == change.who for test in tests)
    only_adds = all(re.match(r"[\w']+\s*[+-]=", value.span.text) for _, value in change.values)
    if is_named and only_adds and not (act.in_turn or act.priority):
        name = change.values[0][0]
        message = f"of all {act.subject.species} that meet one {change.species}, only one fires in a step"
        hint = f"for all to count, put the rule in a phase `in turn`; if one is meant, write `{name} = {name} + ...`"
        yield warning("doubtful-rule", change.span, message, hint)


def _own_value(change: Change) -> Iterator[Diagnostic]:
    for name, value in change.values:
        if isinstance(value, Get) and value.name == name and _is_bare(value, change.who):
            message = f"this changes nothing: it is the partner's own `{name}`"
            yield warning("doubtful-rule", value.span, message, f"for that of the rule's subject, write `self.{name}`")


def _idle_priority(act: Act) -> Iterator[Diagnostic]:
    if act.in_turn and act.priority and not act.ranks_partners:
        message = "this is the same for all partners, so one is chosen at random"
        hint = "a bare name is the subject's; name the partner `as b`, and write `highest b.x first`"
        yield warning("doubtful-rule", act.priority.span, message, hint)


def _nowhere(acts: Sequence[Act], species: Mapping[str, Species]) -> Iterator[Diagnostic]:
    for kind in (kind for kind in species.values() if kind.on):
        changes = (change for act in acts for change in act.changes if change.species == kind.name)
        cells = [value for change in changes for name, value in change.values if name == kind.on]
        if cells and all(isinstance(cell, Nobody) for cell in cells):
            reference = kind.attributes[kind.on]
            message = f"nothing sets `{kind.on}`, so every {kind.name} is nowhere, and near nobody"
            hint = f"give each a cell, as in `initial {kind.name}({kind.on} = pick({reference.target}()))`"
            yield warning("doubtful-rule", reference.span, message, hint)
