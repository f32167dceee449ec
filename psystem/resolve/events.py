"""Resolves events."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

from psystem.base.arrays import MAX_COUNT
from psystem.base.errors import ModelError, Source, Span, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.events import ROLES, Event, Verb
from psystem.ir.individuals import HERE, REALS, Act, Change, Get
from psystem.ir.model import ENVIRONMENT, Family, Rewrite, Term
from psystem.ir.system import System
from psystem.resolve.acts import Written, rule
from psystem.resolve.changes import check_mortal
from psystem.resolve.expressions import expression, is_word, number
from psystem.resolve.individuals import Individuals
from psystem.resolve.initial import cohort
from psystem.resolve.names import Context, Names, declare_once
from psystem.resolve.rules import charge
from psystem.syntax.tree import Node, items

_ANYWHERE = -1  # the region of a term without brackets, until the rest of the model is known
_EQUALS = Node("ASSIGN", Span(Source("", "="), 0, 1))


def event(node: Node, individuals: Individuals) -> Event:
    label, verb, at_most, what, origin, headings, tests = node.children
    names = individuals.names
    found = Event(node.span, (), (), (), (), label.text, cast(Verb, verb.text), names.file(origin), (), bool(at_most))
    if at_most and found.verb == "add":
        raise ModelError("misuse", at_most.span, "an event that adds can never lack anything", "remove `at most`")
    first = what.children[0]
    if what.kind == "effect":
        found = _of_individuals(found, what.children[0], what.children[1], individuals)
    elif len(what.children) == 1 and first.text in individuals.species:
        found = _of_individuals(found, first.children[0], None, individuals)
    else:
        found = _of_objects(found, what.children, names)
    return _with_headings(replace(found, tests=tuple(map(_row_test, items(tests)))), items(headings))


def _row_test(node: Node) -> tuple[str, tuple[str, ...]]:
    heading, sign, *texts = node.children
    if sign.text != "==":
        raise ModelError("syntax", sign.span, "rows are chosen by `==` alone", 'list the texts: `kind == "a" | "b"`')
    return _text(heading), tuple(map(_text, texts))


def _text(node: Node) -> str:
    return node.unquoted if node.kind == "string" else node.text


def _with_headings(event: Event, nodes: Sequence[Node]) -> Event:
    known, seen = [*ROLES, *(loop.variable for loop in event.loops)], dict[str, Span]()
    for role, heading in (node.children for node in nodes):
        if role.text not in known:
            hint = suggest(role.text, known, f"the columns are {listing(known)}")
            raise ModelError("undeclared", role.span, f"this event reads no `{role.text}`", hint)
        declare_once(seen, role.text, role.span, f"the column of `{role.text}`")
        if heading.kind == "string":
            event = replace(event, headings=(*event.headings, (role.text, heading.unquoted)))
        elif role.text == "count" and isinstance(each := number(heading).value, int) and each <= MAX_COUNT:
            event = replace(event, each=each)
        else:
            hint = "write the heading in double quotes; only a count may be a whole number instead"
            raise ModelError("misuse", heading.span, "this is not a heading", hint)
    return event


def _written(nodes: Sequence[Node], names: Names) -> Iterator[tuple[Node, Family, Sequence[Node], int]]:
    """Each term, with a family that it stands for, its indices and its region."""
    for node in nodes:
        terms, region = [node], _ANYWHERE
        if node.kind != "term":
            bag, close = node.children
            terms, region = list(items(bag)), names.region(close) if node.kind == "inside" else ENVIRONMENT
            if charge(close) if node.kind == "inside" else close.text != HERE:
                hint = "write `[...]_label` or `(...)_here`; the file says in which environment"
                raise ModelError("misuse", close.span, "an event names neither a charge nor an environment", hint)
            if not terms:
                raise ModelError("misuse", node.span, "this names no object", "list the objects in the brackets")
        for term in terms:
            name, indices, count, loops = term.children
            if count or loops:
                hint = "remove it; `_` stands for all members of an index"
                raise ModelError("misuse", (count or loops).span, "the file says how many objects an event takes", hint)
            if names.individuals and name.text in names.individuals.species:
                message = "an event of individuals has one pattern, and no objects"
                raise ModelError("misuse", name.span, message, "give each an event of its own")
            families = [names.family(name, len(indices.children))] if indices else names.named(name)
            yield from ((term, family, items(indices), region) for family in families)


def _is_new(node: Node, context: Context) -> bool:
    """Whether it is a variable, which may have the name of an index."""
    name = node.text
    is_free = not context.is_known(name) or (name in context.names.indices and name not in context.variables)
    return node.kind == "name" and is_free


def _of_objects(event: Event, nodes: Sequence[Node], names: Names) -> Event:
    written, context, loops = list(_written(nodes, names)), Context(names), []
    if event.verb == "add":  # a name without braces is the object without indices, if there is one
        plain = {term for term, family, _, _ in written if not family.axes}
        written = [each for each in written if each[0] not in plain or not each[1].axes]
    for _, family, indices, _ in written:
        for index, members in zip(indices, family.axes, strict=False):
            if _is_new(index, context):
                loops.append(ir.Loop(index.span, index.text, members))
                context = replace(context, variables={**context.variables, index.text: members})
    terms, omitted = [], []
    for node, family, indices, region in written:
        span, axes = node.span, list(enumerate(family.axes))
        free = {at: ir.Loop(span, f" any {at}", axis) for at, axis in axes if not indices or indices[at].text == "_"}
        if free and event.verb == "add":
            hint = f"give each index a value, or a variable that the file has a column for: it is `{family.span.text}`"
            raise ModelError("misuse", span, "this does not say which object is added", hint)
        resolved = (
            ir.Variable(span, free[at].variable) if at in free else expression(indices[at], context, axis)
            for at, axis in axes
        )
        terms.append(Term(span, family.key, tuple(resolved), ir.Number(span, 1), region, tuple(free.values())))
        omitted += [axis.name for axis in family.axes if isinstance(axis, ir.Named) and not indices]
    return replace(
        event,
        takes=() if event.verb == "add" else tuple(terms),
        makes=() if event.verb == "remove" else tuple(terms),
        loops=tuple(loops),
        names=tuple(dict.fromkeys(family.name for _, family, _, _ in written)),
        omitted=tuple(dict.fromkeys(omitted)),
    )


def _of_individuals(event: Event, name: Node, listed: Node | None, individuals: Individuals) -> Event:
    """A new name that an attribute is set to is a variable. So is a bare attribute of one who is added."""
    span, species, context = event.span, individuals.named(name), Context(individuals.names)
    parts = [
        Node("assignment", each.span, (each, _EQUALS, each)) if event.verb == "add" and each.kind == "name" else each
        for each in items(listed)
    ]
    loops: dict[str, ir.Loop] = {}
    for target, _, value in (part.children for part in parts if part.kind == "assignment"):
        if target.text == HERE:
            raise ModelError("misuse", target.span, "the file says in which environment an event acts", "remove this")
        is_taken = value.text in (*species.attributes, *species.traits, "true", "false", "none", "now", "self")
        if value is not target and (is_taken or is_word(value.text, context) or not _is_new(value, context)):
            continue
        attribute = individuals.attribute(species.name, target)
        if attribute.storage not in (*REALS, "integer", "flag"):
            hint = f'give each value an event of its own, and choose its rows: `where {target.text} == "value"`'
            message = (
                f"`{value.text}` is no value of `{target.text}`, and events read only numbers and members of indices"
            )
            raise ModelError("misuse", value.span, message, hint)
        anything = ir.Range(span, ir.Number(span, 0), ir.Number(span, 0))
        loops.setdefault(value.text, ir.Loop(value.span, value.text, attribute.domain or anything))
        event = replace(event, attributes=(*event.attributes, (target.text, value.text)))
        event = event if attribute.domain else replace(event, numbers=(*event.numbers, value.text))
    places = [ir.Loop(span, each, ir.Environments(span)) for each in (" origin", " destination")]
    origin, destination = (ir.Variable(span, loop.variable) for loop in places)
    pattern = Node("selector", name.span, (name, Node("items", span, tuple(parts)), None))
    act = Act(span, event.label, loops=(*loops.values(), *places))
    check_mortal(species, name.span)
    if event.verb == "add":
        act = replace(cohort(act, individuals, pattern), loops=act.loops)
    else:
        act = replace(rule(act, Written(subject=pattern), individuals), amount=ir.Number(span, 1))
    if who := act.subject:
        is_there = ir.Operation(span, "==", (Get(span, who, who.species, HERE), origin))
        act = replace(act, conditions=(is_there, *act.conditions))
        if event.verb == "move":
            act = replace(act, removes=(), changes=(Change(span, who, who.species, ((HERE, destination),)),))
    return replace(event, loops=tuple(loops.values()), names=(species.name,), act=act)


def in_regions(events: Sequence[Event], system: System) -> tuple[Event, ...]:
    """An object without brackets is wherever the rest of the model has it."""
    rewrites: list[Rewrite] = [*system.rules, *system.initial, *(each.rewrite for each in system.placements), *events]
    regions: dict[str, set[int]] = {}
    for term in ir.find((*rewrites, *system.acts, *system.cohorts) if events else (), Term):
        regions.setdefault(term.family, set()).update({term.region} - {_ANYWHERE})
    return tuple(
        replace(
            each, takes=_placed(each, each.takes, regions, system), makes=_placed(each, each.makes, regions, system)
        )
        for each in events
    )


def _placed(event: Event, terms: Sequence[Term], regions: Mapping[str, set[int]], system: System) -> tuple[Term, ...]:
    found = []
    for term in terms:
        own = [term.region] if term.region != _ANYWHERE else sorted(regions[term.family] or range(len(system.regions)))
        if len(own) > 1 and event.verb == "add":
            text = term.span.text
            ways = (f"`[{text}]_{system.regions[at].label}`" if at else f"`({text})_here`" for at in own)
            raise ModelError(
                "misuse", term.span, f"it is not clear where `{text}` is added", f"write {' or '.join(ways)}"
            )
        found += [replace(term, region=region) for region in own]
    return tuple(found)
