"""Warns where each of many individuals has to look at each of many others."""

from __future__ import annotations

import math

from psystem.base.errors import Span, warning
from psystem.codegen.facts import read_by
from psystem.codegen.formulas import Emitter
from psystem.codegen.sets import Search
from psystem.ir import expr as ir
from psystem.ir.individuals import Get

_MANY = 200
_NARROW = "narrow the set with `within r`, a reference or equal attributes, or sample it with `at most n`"
_SHARED = "a formula that does not read the one who asks is computed once for all"
_IN_TURN = "in turn it is computed anew after each firing; keep it in an attribute, or read it in a phase all at once"


def doubt_search(emit: Emitter, search: Search, formulas: object = ()) -> None:
    """For a loop through all candidates. `formulas` are what it evaluates."""
    facts, among, index = emit.facts, search.among, search.index
    if among.via or search.one or (among.radius and facts.fixed(among.radius) != math.inf):
        return
    size = facts.headcount[among.who.species]
    for key in index.keys if index else ():
        size //= max(1, _values(emit, key) or size)
    is_changing = emit.changing & {*read_by((among, formulas), facts)}
    _doubt(emit, among.span, size, among.who.species, f"{_NARROW}; {_IN_TURN if is_changing else _SHARED}")


def _values(emit: Emitter, key: ir.Expr) -> int | None:
    if not isinstance(key, Get):
        return None
    attribute = emit.facts.attribute(key)
    if attribute.domain:
        return len(emit.plan.values.index(attribute.domain))
    return emit.facts.headcount[attribute.target] or len(attribute.words) or 2 * (attribute.storage == "flag")


def _doubt(emit: Emitter, span: Span, size: int, species: str, hint: str) -> None:
    if emit.asker and min(size, askers := emit.facts.headcount[emit.asker]) >= _MANY:
        message = f"each of {askers:,} {emit.asker} may have to look at {size:,} {species} here, in every step"
        emit.context.findings.append(
            warning("quadratic", span, f"{message}, so ten times as many take 100 times as long", hint)
        )
