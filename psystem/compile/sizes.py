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
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies, free_variables, names_in

MAX_VALUES = 100_000_000  # members of all indices and cells of all tables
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
    certain = (
        rule
        for rule in values.system.rules
        if not (rule.conditions or any(_is_sparse(name, values) for name in names_in(rule.probability)))
    )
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


def extent(domain: ir.Domain, values: Definitions) -> int:
    members = values.system.indices[domain.name] if isinstance(domain, ir.Named) else domain
    if not isinstance(members, ir.Range):
        return len(values.index(domain))
    bounds = members.low, members.high
    if any(free_variables(bound) or values.dependence.varies(bound) is not Varies.NEVER for bound in bounds):
        return 0
    low, high = (int(values.integers(bound, Scope(), "a bound")[0]) for bound in bounds)
    return max(0, high - low + 1)
