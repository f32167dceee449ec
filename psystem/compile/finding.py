"""How the individuals that meet some conditions can be found without looking at all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from psystem.ir import expr as ir
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import Get, Nobody, Species, Who, Word, whom

Column = tuple[str, str]  # a species and an attribute


@dataclass(frozen=True)
class Roster:
    """Only individuals with one of these values can match."""

    column: Column
    codes: frozenset[int]


@dataclass(frozen=True)
class Link:
    """A `test` through which a search finds its individuals: they are `value`, or their `attribute` refers to it."""

    test: Expr
    value: Expr
    attribute: str | None


def roster(conditions: Sequence[Expr], who: Who, species: Mapping[str, Species]) -> Roster | None:
    """From the first state, or flag that must be set, that the conditions narrow down."""
    for read in discrete(conditions, who, species):
        attribute = species[who.species].attributes[read.name]
        codes = possible(conditions, read, len(attribute.words) or 2)
        if len(codes) < len(attribute.words) or (not attribute.words and 0 not in codes):
            return Roster((who.species, read.name), codes)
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
    for test, mine, given in equalities(conditions, who):
        if not isinstance(given, Nobody) and mine == who:
            yield Link(test, given, None)
        elif not isinstance(given, Nobody) and isinstance(mine, Get) and mine.of == who and mine.refers:
            yield Link(test, given, mine.name)


def equalities(conditions: Sequence[Expr], who: Who) -> list[tuple[Expr, Expr, Expr]]:
    """The conditions that equate a formula of `who` alone with one that does not read it, each with these two."""
    return [
        (test, mine, given)
        for test in conditions
        if isinstance(test, Operation) and test.operator == "=="
        for mine, given in (test.operands, test.operands[::-1])
        if whom(mine) == {who} and who not in whom(given)
    ]
