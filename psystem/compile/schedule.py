"""Puts the rules of individuals into phases and blocks, and decides how each block finds its individuals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, groupby

from psystem.base.errors import ModelError, Span
from psystem.ir import expr as ir
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import Act, Census, Get, Selector, Species, Who, Word, whom
from psystem.ir.model import System

MAX_BLOCKS = 60
Column = tuple[str, str]  # a species and an attribute


@dataclass(frozen=True)
class Roster:
    """Only individuals with one of these values can match. The engine keeps a list for each value."""

    column: Column
    codes: frozenset[int]
    settled: tuple[Expr, ...]  # the conditions that all of them meet


@dataclass(frozen=True)
class Link:
    """How a search finds its individuals: they are `value`, or else their `attribute` refers to it."""

    value: Expr
    attribute: str | None


@dataclass(frozen=True)
class Block:
    """Rules with one left side. The engine goes through the `driver`s, and from each searches for the `other`."""

    acts: tuple[Act, ...]
    driver: Who | None
    other: Who | None
    roster: Roster | None


Phase = tuple[Block, ...]


class Schedule:
    def __init__(self, system: System) -> None:
        self._species = system.species
        ordered = sorted(system.acts, key=lambda act: (act.phase, act.label))
        self.phases: list[Phase] = [self._phase(list(acts)) for _, acts in groupby(ordered, lambda act: act.phase)]
        self.start: list[Phase] = [(self._block((act,)),) for act in system.cohorts]
        self.acts = [act for phase in (*self.phases, *self.start) for block in phase for act in block.acts]
        parts = list(ir.walk(tuple(system.definitions.values())))
        self.censuses = list(dict.fromkeys(part for part in parts if isinstance(part, Census)))
        self.mortal = {who.species for act in self.acts for who in act.removes}
        for selector in (part for part in ir.walk((*self.acts, *parts)) if isinstance(part, Selector)):
            if not any(selector is census.survey.among for census in parts if isinstance(census, Census)):
                _check_findable(selector.span, selector.radius, link(selector.conditions, selector.who))

    def roster(self, conditions: Sequence[Expr], who: Who) -> Roster | None:
        """From the first state, or flag that must be set, that the conditions narrow down."""
        for read in _discrete(conditions, who, self._species):
            attribute = self._species[who.species].attributes[read.name]
            codes = possible(conditions, read, len(attribute.words) or 2)
            if len(codes) < len(attribute.words) or (not attribute.words and 0 not in codes):
                settled = tuple(test for test in conditions if all(_known(test, read, code) for code in codes))
                return Roster((who.species, read.name), codes, settled)
        return None

    def _phase(self, acts: Sequence[Act]) -> Phase:
        sides: dict[object, list[Act]] = {}
        for act in acts:
            side = act.subject, act.partner, act.meets, act.point, act.radius, act.conditions, act.takes, act.priority
            # Without probabilities, rules with one left side are not alternatives: they all fire.
            sides.setdefault(act.label if act.is_sure else side, []).append(act)
        blocks = tuple(self._block(tuple(members)) for members in sides.values())
        if len(blocks) > MAX_BLOCKS:
            raise ModelError("too-large", acts[-1].span, f"a phase has at most {MAX_BLOCKS} blocks", "split the phase")
        for one, other in combinations(blocks, 2):
            for pair in ((a, b) for a in one.acts for b in other.acts):
                self._check_apart(*sorted(pair, key=lambda act: (act.span.source.name, act.span.start)))
        return blocks

    def _block(self, acts: tuple[Act, ...]) -> Block:
        act, rest = acts[0], [each for each in acts if each.probability is None and each.amount is None]
        if rest[1:]:
            message = f"{rest[0].label} and {rest[1].label} are in one block, and both say `else`"
            raise ModelError("block-sum", rest[1].span, message, "give one a probability")
        acts = tuple(sorted(acts, key=lambda each: each.probability is None))
        driver, other = act.subject, act.partner
        if driver and other:
            if act.radius is None:
                _check_findable(act.span, None, link(act.conditions, driver) or link(act.conditions, other))
                can = {driver: bool(link(act.conditions, other)), other: bool(link(act.conditions, driver))}
            else:
                can = {driver: not act.point and other not in whom(act.radius), other: driver not in whom(act.radius)}
                if not any(can.values()):
                    raise ModelError(
                        "misuse",
                        act.radius.span,
                        "a search cannot start from this radius",
                        "use the largest, and test `distance` in `where`",
                    )
            # A partner in a given state is usually the rarer of the two.
            if can[other] and (not can[driver] or self.roster(act.conditions, other)):
                driver, other = other, driver
        return Block(acts, driver, other, self.roster(act.conditions, driver) if driver else None)

    def _check_apart(self, one: Act, other: Act) -> None:
        if one.competes and other.competes:
            return
        for who, name, span in _writes(one):
            for whom_else, same, place in _writes(other):
                if (who.species, name) == (whom_else.species, same) and not self._exclusive(one, who, other, whom_else):
                    what = f"write `{name}` of" if name else "remove"
                    message = f"{one.label} and {other.label} may both {what} one {who.species} in phase {one.phase:g}"
                    hint = "put them in different phases, give them different states, or make them one block with `@`"
                    raise ModelError("write-conflict", place, message, hint, [(span, "the other one")])

    def _exclusive(self, one: Act, who: Who, other: Act, whom_else: Who) -> bool:
        """Whether a state or a flag keeps two rules apart, or one has a condition and the other its opposite."""
        roles: dict[object, Who] = {
            other.subject: replace(who, name=""),
            other.partner: replace(who, name=""),
            whom_else: who,
        }
        theirs = ir.rewrite(other.conditions, lambda part: roles.get(part) if isinstance(part, Who) else None)
        for read in _discrete(one.conditions, who, self._species):
            values = len(self._species[who.species].attributes[read.name].words) or 2
            if not possible(one.conditions, read, values) & possible(theirs, read, values):
                return True
        own = [test for test in one.conditions if whom(test) <= {who}]
        return any(_opposite(test, second) or _opposite(second, test) for test in own for second in theirs)


_OPPOSITES = {"<": ">=", ">": "<=", "==": "!="}


def _opposite(one: Expr, other: Expr) -> bool:
    if not isinstance(one, Operation):
        return False
    return (one.operator == "not" and one.operands == (other,)) or other == Operation(
        one.span, _OPPOSITES.get(one.operator, ""), one.operands
    )


def _writes(act: Act) -> Iterator[tuple[Who, str, Span]]:
    yield from ((who, "", act.span) for who in act.removes)
    yield from ((change.who, name, value.span) for change in act.changes if change.who for name, value in change.values)


def _discrete(conditions: Sequence[Expr], who: Who, species: Mapping[str, Species]) -> list[Get]:
    reads = (part for part in ir.walk(tuple(conditions)) if isinstance(part, Get) and part.of == who)
    return [
        read for read in dict.fromkeys(reads) if species[who.species].attributes[read.name].storage in ("state", "flag")
    ]


def possible(conditions: Sequence[Expr], read: Get, values: int) -> frozenset[int]:
    """The values of a state or a flag that do not make a condition false."""
    return frozenset(code for code in range(values) if all(_known(test, read, code) != 0 for test in conditions))


def _known(expr: Expr, read: Get, code: int) -> float | None:
    """The value of a condition, if that follows from `read` being `code`."""
    match expr:
        case Word():
            return expr.code
        case ir.Number():
            return expr.value
        case Operation(operator="and" | "or"):
            results = [None if (result := _known(each, read, code)) is None else bool(result) for each in expr.operands]
            decisive = expr.operator == "or"
            return decisive if decisive in results else None if None in results else not decisive
        case Operation(operator="not" | "==" | "!="):
            left, right, *_ = *(_known(each, read, code) for each in expr.operands), 0
            return None if left is None or right is None else (left == right) != (expr.operator == "!=")
    return code if expr == read else None


def link(conditions: Sequence[Expr], who: Who) -> Link | None:
    """A condition through which `who` can be found from individuals that are known already."""
    for test in conditions:
        if isinstance(test, Operation) and test.operator == "==":
            for mine, given in (test.operands, test.operands[::-1]):
                if who in whom(given) or not whom(given):
                    continue
                if mine == who:
                    return Link(given, None)
                if isinstance(mine, Get) and mine.of == who and mine.refers:
                    return Link(given, mine.name)
    return None


def _check_findable(span: Span, radius: Expr | None, found: Link | None) -> None:
    if radius is None and found is None:
        hint = "limit them with `within r`, or by a reference as in `home = self`; for all of them, read an observable"
        raise ModelError("misuse", span, "each individual would have to look at all others", hint)
