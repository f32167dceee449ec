"""The indexes that a model's rules ask for. Each declares the columns that it follows, and `writer` keeps it true."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from psystem.base.errors import Span
from psystem.codegen import layout as at
from psystem.codegen.facts import Facts
from psystem.ir import expr as ir
from psystem.ir.expr import Expr
from psystem.ir.individuals import HERE, Get, Who

Item = TypeVar("Item")
_MAX_DIRECT = 2**16


def member(span: Span, species: str) -> Who:
    """The individual that the formulas of an index are about."""
    return Who(span, "member", species)


def renamed(item: Item, old: Who, new: Expr) -> Item:
    return ir.rewrite(item, lambda part: new if isinstance(part, Who) and part == old else None)


@dataclass(frozen=True)
class Index:
    """Those of a species who meet the `conditions`, grouped by the values of `keys`, or by where they are.

    Observables have indexes of their own, so that looking does not change the order of any list that a rule reads.
    """

    who: Who
    kind: int = at.GROUPED
    keys: tuple[Expr, ...] = ()
    conditions: tuple[Expr, ...] = ()
    is_spatial: bool = False
    is_observed: bool = False
    after: tuple[Index, ...] = field(default=(), compare=False)  # which must be brought up to date before it
    of: tuple[Index, ...] = ()  # for one that follows: the index by its reference, and the one that depends on it

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.who, self.kind, self.keys, self.conditions, self.is_spatial, self.is_observed, self.of))

    @property
    def species(self) -> str:
        return self.who.species

    @property
    def service(self) -> str:
        """The function of the engine that brings it up to date."""
        return "cells" if self.is_spatial else "index"

    @cached_property
    def through(self) -> tuple[Get, ...]:
        """What its conditions read of others."""
        return tuple(dict.fromkeys(read for read in ir.find(self.conditions, Get) if read.of != self.who))


class Indexes:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self.columns: dict[Index, frozenset[str]] = {}  # that each follows, in the order in which they were asked for

    def of(self, species: str) -> Iterable[Index]:
        return [index for index in self.columns if index.species == species]

    def by(self, reference: Get, *, is_observed: bool = False) -> Index:
        """All of a species, by one attribute."""
        who = member(reference.span, reference.species)
        return self.add(Index(who, keys=(replace(reference, of=who),), is_observed=is_observed))

    def add(self, index: Index) -> Index:
        names = {read.name for read in ir.find((index.keys, index.conditions), Get) if read.of == index.who}
        names |= {HERE, *self._facts.species[index.species].position} if index.is_spatial else set()
        before: list[Index] = []
        for reference in dict.fromkeys(read.of for read in index.through if isinstance(read.of, Get)):
            reads = [read for read in index.through if read.of == reference]
            reverse, target = (
                self.by(reference, is_observed=index.is_observed),
                member(reference.span, reads[0].species),
            )
            keys = tuple(replace(read, of=target) for read in reads)
            before += reverse, self.add(Index(target, at.FOLLOWS, keys, of=(reverse, index)))
        self.columns[index] = frozenset(names)
        return replace(index, after=tuple(before))

    def direct(self, index: Index) -> str | int | None:
        """If a key is an attribute's value: the species that it refers to, or the number of its values."""
        if not index.keys:
            return 1
        if len(index.keys) > 1 or not isinstance(read := index.keys[0], Get):
            return None
        attribute, facts = self._facts.attribute(read), self._facts
        if attribute.domain:
            return size if (size := len(facts.plan.values.index(attribute.domain))) <= _MAX_DIRECT else None
        return attribute.target or len(attribute.words) or (2 if attribute.storage == "flag" else None)
