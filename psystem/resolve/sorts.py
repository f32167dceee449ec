"""Checks the types in formulas about individuals, and gives each value of a state its code."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from psystem.base.errors import ModelError, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.expr import Expr, Part
from psystem.ir.individuals import (
    Attribute,
    CellAt,
    Distance,
    Draw,
    Get,
    Item,
    Nobody,
    Numbered,
    Selector,
    Species,
    Survey,
    Via,
    Who,
    Word,
)
from psystem.ir.model import TEXTS

Sort = tuple[str, ...] | str | None  # the values of a state; the name of a species; or a number


class Sorts:
    def __init__(self, species: Mapping[str, Species]) -> None:
        self._species = species

    def of(self, expr: Expr) -> Sort:
        """A word and `none` take the sort of their surroundings, and have none of their own."""
        match expr:
            case Who() | Numbered() | Item() | CellAt():
                return expr.species
            case Get():
                return _held_by(self._species[expr.species].attributes[expr.name])
            case Survey(chooses=True):
                return expr.among.who.species
            case ir.Choice():
                return next(filter(None, map(self.of, (*(value for _, value in expr.cases), expr.otherwise))), None)
        return None

    def stored(self, expr: Expr, attribute: Attribute) -> Expr:
        if attribute.members:
            hint = "lists are read from a file; for what changes, use individuals with two references"
            raise ModelError("misuse", expr.span, f"the list `{attribute.name}` cannot be given a value", hint)
        self._check_texts([expr], _holds_text(attribute))
        return self.checked(expr, _held_by(attribute))

    def _is_text(self, expr: Expr) -> bool:
        if isinstance(expr, Get):
            return _holds_text(self._species[expr.species].attributes[expr.name])
        return isinstance(expr, ir.Label) and expr.domain == ir.Named(expr.span, TEXTS)

    def _check_texts(self, values: Iterable[Expr], wanted: bool) -> None:
        """A text is kept as a number, which means nothing. A variable may be an event's column of texts."""
        for value in (each for given in values for each in ir.results(given) if not isinstance(each, ir.Variable)):
            if self._is_text(value) != wanted:
                problem = "no text, and one is needed here" if wanted else "a text, which does not fit here"
                hint = 'a text can be copied, or compared with another or with one in quotes: `code == "28001"`'
                raise ModelError("type", value.span, f"`{value.span.text}` is {problem}", hint)

    def checked(self, expr: Expr, wanted: Sort = None) -> Expr:
        match expr:
            case Word() if isinstance(wanted, tuple):
                if expr.text not in wanted:
                    hint = suggest(expr.text, wanted, f"its values are {listing(wanted, 20)}")
                    raise ModelError("type", expr.span, f"`{expr.text}` is not a value of this state", hint)
                return Word(expr.span, expr.text, wanted.index(expr.text))
            case Word(otherwise=other) if other:
                return self.checked(other, wanted)
            case Nobody() if isinstance(wanted, str):
                return expr
            case ir.Choice():
                cases = tuple((self.checked(test), self.checked(value, wanted)) for test, value in expr.cases)
                return replace(expr, cases=cases, otherwise=self.checked(expr.otherwise, wanted))
        if isinstance(expr, Word | Nobody) or self.of(expr) != wanted:
            found = (
                "a value of a state"
                if isinstance(expr, Word)
                else _spell("" if isinstance(expr, Nobody) else self.of(expr))
            )
            hint = (
                "states and individuals can be assigned, or compared with `==`, `!=` and `in`, but only with their like"
            )
            raise ModelError(
                "type", expr.span, f"`{expr.span.text}` is {found}, and {_spell(wanted)} is needed here", hint
            )
        if isinstance(expr, ir.Operation | ir.Reference):
            given = expr.operands if isinstance(expr, ir.Operation) else expr.indices
            compares = isinstance(expr, ir.Operation) and expr.operator in ("==", "!=")
            self._check_texts(given, compares and any(self._is_text(each) for x in given for each in ir.results(x)))
        match expr:
            case ir.Operation(operator="==" | "!=", operands=(left, right)):
                sort = self.of(left) or self.of(right)
                return replace(expr, operands=(self.checked(left, sort), self.checked(right, sort)))
            case Get():
                return replace(expr, of=self.checked(expr.of, expr.species))
            case Draw():
                return replace(expr, by=tuple(self.checked(each, self.of(each)) for each in expr.by))
            case Distance():
                return expr
        return ir.rewrite(expr, lambda part: None if part is expr else self._part(part))

    def _part(self, part: Part) -> Part | None:
        if isinstance(part, Via):
            return replace(part, origin=self.checked(part.origin, self.of(part.origin)))
        if isinstance(part, Selector):
            return ir.rewrite(
                part, lambda inner: None if inner is part else inner if inner is part.who else self._part(inner)
            )
        return self.checked(part) if isinstance(part, Expr) else None


def _holds_text(attribute: Attribute) -> bool:
    return attribute.domain == ir.Named(attribute.span, TEXTS)


def _held_by(attribute: Attribute) -> Sort:
    return attribute.words or attribute.target or None


def _spell(sort: Sort) -> str:
    if isinstance(sort, tuple):
        return f"a state ({' | '.join(sort)})"
    return "a number" if sort is None else f"an individual ({sort or 'none'})"
