"""Warns where a member of one index is taken for a member of another. That goes by position, and not by label."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from psystem.base.errors import Diagnostic, warning
from psystem.compile.values import Values
from psystem.ir import expr as ir
from psystem.ir.expr import Domain, Expr, Part
from psystem.ir.individuals import Change, Get, Pick
from psystem.ir.model import TEXTS, Definition, Term
from psystem.ir.operators import COMPARISONS
from psystem.ir.system import System
from psystem.sheets.index import Index

Variables = Mapping[str, Domain]


def label_doubts(values: Values) -> Iterator[Diagnostic]:
    system = values.system
    domains: list[Domain] = [ir.Named(system.span, name) for name in system.indices if name != TEXTS]
    indices = {domain: values.index(domain) for domain in (*domains, ir.Environments(system.span))}
    labelled = {domain: index for domain, index in indices.items() if index.labels}
    if len({index.labels for index in labelled.values()}) < 2:
        return
    statements = *system.definitions.values(), system.initial, system.placements, system.rules
    for part, variables in _scoped((statements, system.cohorts, system.acts), {}):
        for value, wanted in _uses(part, variables, system):
            for member in ir.results(value) if wanted in labelled else ():
                if wanted and (own := _domain(member, variables, system)) in labelled and own:
                    yield from _mismatch(member, labelled[own], labelled[wanted])


def _mismatch(member: Expr, own: Index, wanted: Index) -> Iterator[Diagnostic]:
    for at, (mine, theirs) in enumerate(zip(own.labels, wanted.labels, strict=False)):
        if mine != theirs and at not in (wanted.aliases.get(mine), own.aliases.get(theirs)):
            message = (
                f"`{member.span.text}` is a member of {own.name}, and is taken for one of {wanted.name} by its "
                f'position: "{mine}" counts as "{theirs}"'
            )
            hint = "check the order of the indices; use one index for both, or translate: `table t[from]: to = ...`"
            yield warning("doubtful-rule", member.span, message, hint)
            return


def _scoped(item: object, variables: Variables) -> Iterator[tuple[Part, Variables]]:
    """Every part, with the variables in force in it."""
    waiting = [(item, variables)]
    while waiting:
        item, variables = waiting.pop()
        if isinstance(item, Part):
            fields = vars(item)
            loops = (item.loop,) if isinstance(item, Pick) else fields.get("loops") or fields.get("axes")
            if loops:
                variables = {**variables, **{loop.variable: loop.domain for loop in loops}}
            yield item, variables
            waiting += ((each, variables) for each in reversed(fields.values()))
        elif isinstance(item, tuple) and not isinstance(item, ir.Constants):
            waiting += ((each, variables) for each in reversed(item))


def _uses(part: Part, variables: Variables, system: System) -> Iterator[tuple[Expr, Domain | None]]:
    """The formulas in it that stand for a member of some index, each with that index."""
    match part:
        case ir.Reference():
            yield from zip(part.indices, (axis.domain for axis in system.definitions[part.name].axes), strict=False)
        case Term():
            yield from zip(part.indices, system.families[part.family].axes, strict=False)
            yield from [(part.target, ir.Environments(part.span))] if part.target else ()
        case ir.Count(what=ir.Objects(families=[(family, _)], kept=kept)):
            yield from zip(part.indices, (system.families[family].axes[at] for at in kept), strict=False)
        case ir.Elsewhere():
            yield part.place, ir.Environments(part.span)
        case ir.Member():
            yield part.value, part.domain
        case ir.Operation(operands=(left, right)) if part.operator in COMPARISONS:
            yield from ((right, _domain(each, variables, system)) for each in ir.results(left))
        case Change():
            yield from ((value, system.species[part.species].attributes[name].domain) for name, value in part.values)
        case Definition(body=Expr() as body):
            yield body, part.sort


def _domain(member: Expr, variables: Variables, system: System) -> Domain | None:
    match member:
        case ir.Here():
            return ir.Environments(member.span)
        case ir.Variable():
            return variables.get(member.name)
        case ir.Reference():
            return system.definitions[member.name].sort
        case Get():
            return system.species[member.species].attributes[member.name].domain
        case ir.Label():
            return member.domain
        case Pick():
            return member.loop.domain
    return None
