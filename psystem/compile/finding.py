"""How the individuals that meet some conditions can be found without looking at all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from psystem.base.errors import ModelError, Span
from psystem.ir import expr as ir
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import HERE, ID, Bounded, Get, Species, Survey, Who, Word, whom

Column = tuple[str, str]  # a species and an attribute


@dataclass(frozen=True)
class Roster:
    """Only individuals with one of these values can match. The engine keeps a list for each value."""

    column: Column
    codes: frozenset[int]
    settled: tuple[Expr, ...]  # the conditions that all of them meet


@dataclass(frozen=True)
class Link:
    """How a search finds its individuals: they are `value`, or else their `attribute` refers to it.

    Only those whose `gate` attribute is not 0 matter. If it `counts`, only their number does.
    """

    value: Expr
    attribute: str | None
    gate: str = ""
    counts: bool = False


def roster(conditions: Sequence[Expr], who: Who, species: Mapping[str, Species]) -> Roster | None:
    """From the first state, or flag that must be set, that the conditions narrow down."""
    for read in discrete(conditions, who, species):
        attribute = species[who.species].attributes[read.name]
        codes = possible(conditions, read, len(attribute.words) or 2)
        if len(codes) < len(attribute.words) or (not attribute.words and 0 not in codes):
            settled = tuple(test for test in conditions if all(_known(test, read, code) for code in codes))
            return Roster((who.species, read.name), codes, settled)
    return None


def discrete(conditions: Sequence[Expr], who: Who, species: Mapping[str, Species]) -> list[Get]:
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
    return next(links(conditions, who), None)


def links(conditions: Sequence[Expr], who: Who) -> Iterator[Link]:
    """The conditions through which `who` can be found from individuals that are known already."""
    for test in conditions:
        if isinstance(test, Operation) and test.operator == "==":
            for mine, given in (test.operands, test.operands[::-1]):
                if who in whom(given) or not whom(given):
                    continue
                if mine == who:
                    yield Link(given, None)
                elif isinstance(mine, Get) and mine.of == who and mine.refers:
                    yield Link(given, mine.name)


def link_of(survey: Survey) -> Link | None:
    who, conditions = survey.among.who, survey.among.conditions
    found = link(conditions, who) if survey.among.radius is None else None
    if not (found and found.attribute):
        return found
    if survey.operator == "sum" and survey.body == ir.Number(survey.span, 1) and len(conditions) == 1:
        return replace(found, counts=True)
    zero = ir.Number(survey.span, 0)
    needed = [survey.body] if survey.operator == "sum" else []
    for test in conditions:
        is_above = isinstance(test, Operation) and test.operator in (">", "!=") and test.operands[1] == zero
        needed.append(test.operands[0] if isinstance(test, Operation) and is_above else test)
    needed = [each.value if isinstance(each, Bounded) else each for each in needed]
    gates = (read.name for read in needed if isinstance(read, Get) and read.of == who and read.name not in (ID, HERE))
    return replace(found, gate=next(gates, ""))


def check_findable(span: Span, radius: Expr | None, found: Link | None) -> None:
    if radius is None and found is None:
        hint = "limit them with `within r`, or by a reference as in `home = self`; for all of them, read an observable"
        raise ModelError("misuse", span, "each individual would have to look at all others", hint)
