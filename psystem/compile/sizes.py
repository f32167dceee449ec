"""Refuses a model whose parts are each within the limits but together are not, before any of them is built.

Only sizes that are certain count. Conditions, and ranges that depend on a variable, show theirs later.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from psystem.base.arrays import MAX_COUNT
from psystem.base.errors import Span
from psystem.base.sizes import MAX_SIZE, check_size
from psystem.compile.definitions import Definitions
from psystem.compile.folds import factors
from psystem.compile.scope import Scope
from psystem.compile.zeros import unless_zero
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies, free_variables, names_in
from psystem.ir.model import Definition

MAX_VALUES = 100_000_000  # members of all indices and cells of all tables
_COSTLY = 100_000  # cells of a definition, or terms of a sum
_Part = tuple[Span, Sequence[ir.Domain]]


def check_tables(values: Definitions) -> None:
    parts: list[_Part] = [(each.span, [ir.Named(each.span, name)]) for name, each in values.system.indices.items()]
    for name, each in values.system.definitions.items():
        if _is_sparse(name, values):
            check_size(math.prod(extent(axis.domain, values) for axis in each.axes), each.span, "cells", MAX_COUNT)
        else:
            parts.append((each.span, [axis.domain for axis in each.axes]))
    _add_up(parts, values, "members and cells so far", MAX_VALUES)


def check_rules(values: Definitions) -> None:
    def may_be_zero(chance: ir.Expr | None) -> bool:
        return chance is not None and bool(unless_zero(values, chance, lambda part: not values.is_timed(part)))

    certain = (rule for rule in values.system.rules if not (rule.conditions or may_be_zero(rule.probability)))
    parts = ((rule.span, [loop.domain for loop in rule.loops]) for rule in certain)
    _add_up(parts, values, "ground rules so far", MAX_SIZE)


def _is_sparse(name: str, values: Definitions) -> bool:
    return values.system.definitions[name].has_default or name in values.inlined


def _add_up(parts: Iterable[_Part], values: Definitions, what: str, limit: int) -> None:
    total = 0
    for span, domains in parts:
        if (size := math.prod(extent(domain, values) for domain in domains)) > MAX_SIZE:
            return  # its own refusal is more exact
        check_size(total := total + size, span, what, limit)


def cells(definition: Definition, values: Definitions) -> int:
    """In all environments."""
    places = len(values.environments) if Varies.PLACE in values.dependence.of(definition.name) else 1
    return places * math.prod(extent(axis.domain, values) for axis in definition.axes)


def costly_names(values: Definitions) -> frozenset[str]:
    """The constants that large formulas follow from. Runs that differ in one gain nothing from sharing a batch.

    It would cost them much memory, and a `where` that reads one could no longer narrow its ranges.
    """
    system, found = values.system, set[str]()
    sizes: list[tuple[object, int]] = [(each.body, cells(each, values)) for each in system.definitions.values()]
    found |= {name for name, (_, size) in zip(system.definitions, sizes, strict=True) if size > _COSTLY}
    for rule in filter(names_in, system.rules):
        sizes.append((rule, len(values.environments) * math.prod(extent(loop.domain, values) for loop in rule.loops)))
    for fold, size in ((fold, size) for item, size in sizes for fold in ir.find(item, ir.Fold)):
        if size * math.prod(extent(loop.domain, values) for loop in fold.loops) > _COSTLY:
            looped = {loop.variable for loop in fold.loops}
            inside = (each for each, _ in factors(fold.body) if free_variables(each) & looped)
            found |= names_in((fold.conditions, *inside))
    fixed = [ir.Reference(system.span, name, ()) for name in found if Varies.RUN not in values.dependence.of(name)]
    return frozenset(values.dependence.upstream(tuple(fixed)))


def extent(domain: ir.Domain, values: Definitions) -> int:
    members = values.system.indices[domain.name] if isinstance(domain, ir.Named) else domain
    if not isinstance(members, ir.Range):
        return len(values.index(domain))
    bounds = members.low, members.high
    if any(free_variables(bound) or values.dependence.varies(bound) is not Varies.NEVER for bound in bounds):
        return 0
    low, high = (int(values.integers(bound, Scope(), "a bound")[0]) for bound in bounds)
    return max(0, high - low + 1)
