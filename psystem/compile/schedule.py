"""Puts the rules of individuals into phases and blocks, and decides how each block finds its individuals."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, groupby
from operator import eq, ge, gt, le, lt, ne

from psystem.base.errors import ModelError, Span
from psystem.compile.finding import Roster, discrete, link, possible, roster
from psystem.compile.scope import Scope
from psystem.compile.sides import left_side
from psystem.compile.values import Values
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.expr import Expr, Operation, conjuncts
from psystem.ir.individuals import Act, CellAt, Distance, Selector, Who, whom

MAX_BLOCKS = 60


@dataclass(frozen=True)
class Block:
    """Rules with one left side. The engine goes through the `driver`s, and from each searches for the `other`."""

    acts: tuple[Act, ...]
    driver: Who | None
    other: Who | None
    roster: Roster | None

    @property
    def is_sure(self) -> bool:
        return len(self.acts) == 1 and (self.acts[0].is_sure or self.acts[0].probability is None)


Phase = tuple[Block, ...]


class Schedule:
    def __init__(self, values: Values) -> None:
        self._values, self._species, system = values, values.system.species, values.system
        ordered = sorted(system.acts, key=lambda act: (act.phase, "" if act.in_turn else act.label))
        self.phases: list[Phase] = [self._phase(list(acts)) for _, acts in groupby(ordered, lambda act: act.phase)]
        self.start: list[Phase] = [(self._block((act,)),) for act in system.cohorts]
        self.start += [(self._block((event.act,)),) for event in system.events if event.act]  # run when they are due
        self.acts = [act for phase in (*self.phases, *self.start) for block in phase for act in block.acts]
        self.censuses = list(values.censuses)
        self.mortal = {who.species for act in self.acts for who in act.removes}

    def _phase(self, acts: Sequence[Act]) -> Phase:
        sides: dict[str, list[Act]] = {}
        with_else = {left_side(act) for act in acts if act.probability is None}
        for act in acts:
            # Without probabilities, rules with one left side all fire. So does `@ 1`, unless an `else` is its rest.
            side = left_side(act) if act.is_alternative else ""
            sides.setdefault(side if not act.is_sure or side in with_else else act.label, []).append(act)
        blocks = tuple(self._block(tuple(members)) for members in sides.values())
        if len(blocks) > MAX_BLOCKS:
            raise ModelError("too-large", acts[-1].span, f"a phase has at most {MAX_BLOCKS} blocks", "split the phase")
        for one, other in combinations(() if acts[0].in_turn else blocks, 2):
            for pair in ((a, b) for a in one.acts for b in other.acts):
                self._check_apart(*sorted(pair, key=lambda act: (act.span.source.name, act.span.start)))
        return blocks

    def _block(self, acts: tuple[Act, ...]) -> Block:
        act, rest = acts[0], [each for each in acts if each.probability is None and each.amount is None]
        if rest[1:]:
            message = f"{rest[0].label} and {rest[1].label} are in one block, and both say `else`"
            raise ModelError("block-sum", rest[1].span, message, "give one a probability")
        for odd in (each for each in acts if bool(each.period) != bool(act.period)):
            message = f"{act.label} and {odd.label} are in one block, and only one has a rate"
            raise ModelError("block-sum", odd.span, message, "give both a rate, or both a probability")
        acts = tuple(sorted(acts, key=lambda each: each.probability is None))
        driver, other = act.subject, act.partner
        if driver and other:
            can = {who: can_start_from(act, who) for who in (driver, other)}
            if act.radius and not any(can.values()):
                hint = "use the largest, and test `distance` in `where`"
                raise ModelError("misuse", act.radius.span, "a search cannot start from this radius", hint)
            # A partner in a given state is usually the rarer of the two.
            if can[other] and (not can[driver] or roster(act.conditions, other, self._species)):
                driver, other = other, driver
        return Block(acts, driver, other, roster(act.conditions, driver, self._species) if driver else None)

    def _check_apart(self, one: Act, other: Act) -> None:
        for who, name, span in _writes(one):
            for whom_else, same, place in _writes(other):
                if (who.species, name) == (whom_else.species, same) and not self.are_apart(one, who, other, whom_else):
                    what = f"write `{name}` of" if name else "remove"
                    message = (
                        f"{one.label} and {other.label} may both {what} one {who.species} in phase {one.phase_name}"
                    )
                    hint = "put them in different phases, give them different states, or make them one block with `@`"
                    raise ModelError("write-conflict", place, message, hint, [(span, "the other one")])

    def are_apart(self, one: Act, who: Who, other: Act, whom_else: Who) -> bool:
        """Whether no individual can have these roles in both of two blocks of a phase.

        They compete, or a state or a flag keeps them apart, or one has a condition and the other its opposite.
        """
        if one.competes and other.competes:
            return True
        roles: dict[object, Who] = {
            other.subject: replace(who, name=""),
            other.partner: replace(who, name=""),
            whom_else: who,
        }
        theirs = ir.rewrite(other.conditions, lambda part: roles.get(part) if isinstance(part, Who) else None)
        for read in discrete(one.conditions, who, self._species):
            values = len(self._species[who.species].attributes[read.name].words) or 2
            if not possible(one.conditions, read, values) & possible(theirs, read, values):
                return True

        def is_own(test: Expr) -> bool:
            """Whether it reads nothing that may differ between the two firings."""
            is_elsewhere = (who, whom_else) != (one.subject, other.subject) and is_local(test, self._values)
            return whom(test) <= {who} and not is_elsewhere and not reads_distance(test)

        def numbered(part: ir.Part) -> ir.Part | None:
            """Two labels may name one member."""
            return (
                ir.Number(part.span, self._values.evaluate(part, Scope()).item())
                if isinstance(part, ir.Label)
                else None
            )

        own, theirs = ir.rewrite((tuple(filter(is_own, one.conditions)), theirs), numbered)
        return _denies(own, theirs) or _denies(theirs, own)


def can_start_from(act: Act, who: Who) -> bool:
    """Whether the other one of a rule's two can be found from this one."""
    assert act.subject
    assert act.partner
    other = act.partner if who == act.subject else act.subject
    if act.radius:
        return other not in whom(act.radius) and not (act.point and who == act.subject)
    return bool(act.via or link(act.conditions, other)) or (who == act.subject and not link(act.conditions, who))


def reads_distance(item: object) -> bool:
    """That between a rule's subject and its partner."""
    return any(isinstance(part, Distance) and part.who in whom(item) for part in ir.walk(item))


def is_local(item: object, values: Values) -> bool:
    """Whether a formula depends on the environment in which it is read."""
    if len(values.environments) == 1:
        return False
    searches = (
        each for each in ir.find(item, Selector) if each.radius or not (each.via or link(each.conditions, each.who))
    )
    is_placed = all(each.beside for each in searches) and all(each.beside for each in ir.find(item, CellAt))
    return bool(values.dependence.varies(item) & Varies.PLACE) or not is_placed


_COMPARE = {"<": lt, "<=": le, "==": eq, "!=": ne, ">=": ge, ">": gt}
_OPPOSITES = {"<": ">=", ">": "<=", "==": "!="}


def _denies(tests: Sequence[Expr], others: Sequence[Expr]) -> bool:
    """Whether one of `tests` cannot hold together with the `others`."""
    for test in tests:
        match test:
            case Operation(operator="not", operands=(Operation(operator="and") as denied,)):
                if all(each in others for each in conjuncts(denied)):
                    return True
    return any(_opposite(test, other) for test in tests for other in others)


def _opposite(one: Expr, other: Expr) -> bool:
    if not isinstance(one, Operation):
        return False
    if isinstance(other, Operation) and {one.operator, other.operator} <= _COMPARE.keys():
        (left, first), (same, second) = one.operands, other.operands
        if left == same and isinstance(first, ir.Number) and isinstance(second, ir.Number):
            a, b = first.value, second.value
            cases = (-math.inf, a, (a + b) / 2, b, math.inf)
            return not any(_COMPARE[one.operator](x, a) and _COMPARE[other.operator](x, b) for x in cases)
    return (one.operator == "not" and one.operands == (other,)) or other == Operation(
        one.span, _OPPOSITES.get(one.operator, ""), one.operands
    )


def _writes(act: Act) -> Iterator[tuple[Who, str, Span]]:
    yield from ((who, "", act.span) for who in act.removes)
    yield from ((change.who, name, value.span) for change in act.changes if change.who for name, value in change.values)
