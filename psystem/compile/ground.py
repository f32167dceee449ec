"""Grounds a statement: finds all its instances, and the objects that each takes and makes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from psystem.base.arrays import Ints
from psystem.compile.catalogue import Catalogue
from psystem.compile.indices import Scope
from psystem.compile.values import Values
from psystem.ir.dependence import Varies
from psystem.ir.expr import Expr
from psystem.ir.model import Rewrite, Term

Statement = TypeVar("Statement", bound=Rewrite)


@dataclass(frozen=True)
class Items:
    """A term in every instance of its statement. `codes` is None if its indices change with time."""

    term: Term
    scope: Scope
    owner: Ints  # the instance of each row of the scope
    codes: Ints | None

    def counts(self, values: Values, scope: Scope | None = None) -> Ints:
        return values.counts(self.term.count, scope or self.scope, f"the count of `{self.term.family}`")


@dataclass(frozen=True)
class Ground(Generic[Statement]):
    """If the scope has lanes, each instance belongs to one environment; otherwise each holds in all."""

    statement: Statement
    scope: Scope
    guards: tuple[Expr, ...]  # the conditions that change with time
    takes: tuple[Items, ...]
    makes: tuple[Items, ...]

    @property
    def environment(self) -> Ints:
        """The position of each instance's environment, or -1 for all."""
        return np.full(self.scope.size, -1) if self.scope.lane is None else self.scope.lane


def ground(statement: Statement, values: Values, catalogue: Catalogue, *, at_start: bool = False) -> Ground[Statement]:
    """`at_start` grounds it in each environment and with the values of day 1, as initial objects need."""

    def timed(item: object) -> bool:
        return not at_start and bool(values.dependence.varies(item) & Varies.TIME)

    def items(term: Term) -> Items:
        inner, owner = values.expand(scope, term.loops)
        return Items(term, inner, owner, None if timed(term.indices) else catalogue.encode(term, inner))

    local = at_start or values.dependence.varies(statement) & Varies.PLACE
    start = Scope.of_lanes(len(values.environments)) if local else Scope()
    scope, _ = values.expand(start, statement.loops, (c for c in statement.conditions if not timed(c)))
    guards = tuple(filter(timed, statement.conditions))
    return Ground(statement, scope, guards, tuple(map(items, statement.takes)), tuple(map(items, statement.makes)))


def fixed_codes(items: Items) -> Ints:
    assert items.codes is not None, "left sides and initial objects do not change with time"
    return items.codes
