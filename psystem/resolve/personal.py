"""Resolves the formulas that read individuals. Aggregates, draws and space have files of their own."""

from __future__ import annotations

from dataclasses import replace

from psystem.base.errors import ModelError, listing, suggest
from psystem.base.timeline import DATE_PARTS
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import Get
from psystem.ir.model import ids_of
from psystem.resolve import space, variates
from psystem.resolve.aggregates import Group, aggregate
from psystem.resolve.expressions import expression, is_word
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context, View
from psystem.syntax.tree import Node, items


class PersonalFormulas:
    def __init__(self, individuals: Individuals) -> None:
        self._individuals, self.species = individuals, individuals.species

    def expression(self, node: Node, context: Context) -> Expr | None:
        """None for what has nothing to do with individuals."""
        individuals, view, parts = self._individuals, context.view, node.children
        head = parts[0].text if node.kind in ("call", "lookup", "fold") else ""
        asked = items(parts[1]) if node.kind == "call" else ()
        if view and head in ("count", "pick", "item") and asked and (found := _of_list(node, view, context)):
            return found
        if found := self._aggregate(node, context):
            return found
        if view is None:
            return None
        match node.kind:
            case "name":
                return self._name(node, view, context)
            case "field":
                return individuals.field(node.span, expression(parts[0], context), parts[1])
            case "lookup" if head in self.species and len(parts[1].children) == 1:
                return own.Numbered(node.span, head, expression(parts[1].children[0], context, ids_of(head, node.span)))
            case "lookup" if head in self.species:
                return space.cell_at(node, individuals, context)
            case "fold" if head == "pick":
                return variates.member(node, context)
            case "call" if head == "offset":
                return space.offset(node, individuals, context)
            case "call" if head == "distance":
                return space.distance(node, individuals, context)
            case "call":
                return variates.drawn(node, context)
        return None

    def _aggregate(self, node: Node, context: Context) -> Expr | None:
        individuals, view, parts = self._individuals, context.view, node.children
        match node.kind:
            case "survey":
                return aggregate(node, parts[0].text, parts[1], Group.of(parts[2]), individuals, context)
            case "search":
                return aggregate(node, parts[0].text, None, Group.of(parts[1]), individuals, context)
            case "call" if parts[0].text in ("count", "nearest", "pick", "best") and _is_of_one_call(node):
                group = Group(node.span, *parts[1].children[0].children[:2])
                return aggregate(node, parts[0].text, None, group, individuals, context)
            case "call" if parts[0].text in self.species:
                return aggregate(node, "count", None, Group(node.span, *parts[:2]), individuals, context)
            case "name" if node.text in self.species and context.counting:
                is_hidden = node.text in context.names.values and not context.names_objects
                if not (is_hidden or (view and node.text in view.aliases)):
                    return aggregate(node, "count", None, Group(node.span, node), individuals, context)
        return None

    def _name(self, node: Node, view: View, context: Context) -> Expr | None:
        text, span = node.text, node.span
        if text in context.variables or text == own.HERE:
            return None if text in context.variables else view.here(span)
        if text in view.aliases:
            return replace(view.aliases[text], span=span)
        if view.me and (text in view.attributes or self._individuals.formula(view.me.species, text)):
            return self._individuals.field(span, replace(view.me, span=span), node)
        if context.counting and text in context.names.families and not is_word(text, context):
            return None
        if is_word(text, context):
            is_value = context.names.values.get(text) == ()
            return own.Word(span, text, otherwise=ir.Reference(span, text) if is_value else None)
        of_time = "pi", "day", *DATE_PARTS, *{context.names.time_unit} - {"step"}
        if text in context.names.values or text in context.names.indices or text in ("inf", *of_time):
            return None
        built_in = {"now": own.Now(span), "step": own.Step(span), "none": own.Nobody(span)}
        if text in built_in or text in ("true", "false"):
            return built_in.get(text) or ir.Number(span, int(text == "true"))
        words = [word for attribute in view.attributes.values() for word in attribute.words]
        known = [*view.attributes, *view.aliases, *context.names.values, *words]
        what = f"no attribute of {view.me.species}, and is" if view.me else ""
        hint = suggest(text, known, f"the attributes are {listing(view.attributes, 30)}")
        raise ModelError("undeclared", span, f"`{text}` is {what} not declared".replace("  ", " "), hint)


def _is_of_one_call(call: Node) -> bool:
    return [argument.kind for argument in items(call.children[1])] == ["call"]


def _of_list(node: Node, view: View, context: Context) -> Expr | None:
    """`count`, `pick` or `item`, if its first argument is a list of the individual at hand."""
    span, function, (written, *more) = node.span, node.children[0].text, node.children[1].children
    name, keys = (written.children[0], written.children[1].children) if written.kind == "lookup" else (written, ())
    attribute = view.attributes.get(name.text)
    if not (attribute and attribute.members and view.me):
        return None
    if len(keys) != bool(attribute.key) or len(more) != (function == "item"):
        form = name.text + (f"[a member of {attribute.key.span.text}]" if attribute.key else "")
        hint = f"write count({form}), pick({form}) or item({form}, 1)"
        raise ModelError("misuse", span, "a list is not read like this", hint)
    key = expression(keys[0], context, attribute.key) if keys else None
    length = own.Length(written.span, Get(name.span, view.me, view.me.species, name.text), key)
    if function == "count":
        return length
    drawn = (
        None if more else Operation(span, "ceil", (Operation(span, "*", (variates.new_draw(span, context), length)),))
    )
    return own.Item(span, length, attribute.members, drawn or expression(more[0], context))
