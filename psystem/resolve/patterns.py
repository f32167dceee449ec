"""Resolves the patterns on the left side of a rule of individuals: its subject, its partner, and their link."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from psystem.base.errors import ModelError
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import Act, Who
from psystem.resolve import space
from psystem.resolve.expressions import expression
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context, declare_once
from psystem.syntax.tree import Node


@dataclass(frozen=True)
class Left:
    """A rule so far, the context of its other parts, and the individuals that it takes, each with its name."""

    act: Act
    context: Context
    taken: Mapping[Who, str] = field(default_factory=dict)


def left_side(empty: Left, first: Node, relation: Node | None, individuals: Individuals) -> Left:
    subject = Who(first.span, "subject", individuals.named(first.children[0]).name)
    act, patterns, ties = replace(empty.act, subject=subject), {subject: first}, list[Expr]()
    word, second, point, radius, via = relation.children if relation else (None,) * 5
    if relation and word and second:
        _check_form(relation)
        partner, ties = _partner(second, subject, individuals)
        act, patterns[partner] = replace(act, partner=partner, meets=word.text == "meets"), second
        if subject.species == partner.species and (act.meets or not point):
            ties.append(Operation(relation.span, "!=", (subject, partner)))
        if via:
            link = individuals.link(via, "link", subject, partner)
            act, patterns[link.link] = replace(act, via=link), via
    aliases, seen = dict[str, Expr](self=subject), {"self": first.span}
    for who, node in patterns.items():
        if alias := node.children[2]:
            declare_once(seen, alias.text, alias.span, f"the name `{alias.text}`")
            aliases[alias.text] = who
    about = {
        who: individuals.about(who, empty.context, aliases=aliases, drawers=(who,), local=subject) for who in patterns
    }
    tests = [
        test for who, node in patterns.items() for test in individuals.conditions(node.children[1], who, about[who])
    ]
    act = replace(act, conditions=(*tests, *ties))
    context = individuals.about(subject, about[subject], drawers=tuple(patterns))
    if relation and radius and act.partner:
        checked, theirs = individuals.sorts.checked, about[act.partner]
        at = tuple(checked(expression(each, theirs)) for each in point.children[0].children) if point else ()
        _check_space(relation, at, subject, act.partner, individuals)
        act = replace(act, point=at, radius=checked(expression(radius, context)))
        distance = own.Distance(relation.span, subject)
        context = individuals.about(subject, context, aliases={**aliases, "distance": distance})
    taken = [subject, act.partner] if act.meets and act.partner else [subject]
    return Left(act, context, {who: (patterns[who].children[2] or patterns[who].children[0]).text for who in taken})


def _check_form(relation: Node) -> None:
    word, _, point, radius, via = relation.children
    if via and radius:
        raise space.both_ways(via)
    if (point and not radius) or (word.text == "near" and not (radius or via)) or (word.text == "with" and radius):
        hint = "write `near B() within r`, `near B() via Edge`, or `with B()` for any B"
        raise ModelError("syntax", relation.span, "`near` and `at` need `within`, and `with` has none", hint)


def _partner(pattern: Node, subject: Who, individuals: Individuals) -> tuple[Who, list[Expr]]:
    """It is named by its kind, or by a reference or a `let` of the subject, which it then has to be."""
    name, species = pattern.children[0], individuals.species[subject.species]
    is_own = name.text in species.attributes or individuals.formula(species.name, name.text)
    if name.text in individuals.species or not is_own:
        return Who(pattern.span, "partner", individuals.named(name).name), []
    named = individuals.field(name.span, subject, name)
    if not isinstance(kind := individuals.sorts.of(named), str):
        hint = "a partner is named by its kind, or by a reference of the subject"
        raise ModelError("type", name.span, f"`{name.text}` is not an individual", hint)
    partner = Who(pattern.span, "partner", kind)
    return partner, [Operation(name.span, "==", (partner, named))]


def _check_space(relation: Node, point: tuple[Expr, ...], subject: Who, partner: Who, individuals: Individuals) -> None:
    span, (mine, theirs) = relation.span, (individuals.species[who.species] for who in (subject, partner))
    space.check_point(point or space.position(partner, theirs, span), mine, span)
    if not point and bool(mine.wrap) != bool(theirs.wrap):
        wraps, flat = (mine, theirs) if mine.wrap else (theirs, mine)
        message = f"the space of {wraps.name} wraps, and that of {flat.name} does not"
        raise ModelError("misuse", span, message, "give both `wrap`, or neither")
