"""Resolves what gives a name a value: parameters, tables, lets, switches and observables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from psystem.base.errors import ModelError, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.model import COMBINATIONS, Axis, Body, Combination, Definition, Kind, Listed, Side, Switch
from psystem.resolve.draws import distribution
from psystem.resolve.expressions import domain, expression
from psystem.resolve.names import Context, Names
from psystem.syntax.tree import Node, items

KINDS: dict[str, Kind] = {"param": "param", "table": "table", "let": "let", "switch": "switch", "observe": "observable"}
KINDS["draw"] = "param"  # or a table, if it has axes
KINDS["raster"] = "table"
KINDS["series"] = "param"  # with axes, and a file that makes it change with time


def axis_nodes(node: Node) -> tuple[Node, ...]:
    if node.kind == "raster":
        return node.children[0], node.children[0]
    return () if node.kind == "param" else items(node.children[1])


def sides(raster: Node) -> dict[str, Side]:
    """The indices of its x and its y."""
    name = raster.children[0]
    return {f"the {axis} of {name.text}": Side(name.span, name.text, at) for at, axis in enumerate("xy")}


def resolve_axes(node: Node, context: Context) -> tuple[Axis, ...]:
    if node.kind == "raster":
        return tuple(Axis(side.span, "", ir.Named(side.span, name)) for name, side in sides(node).items())
    axes = []
    for axis in axis_nodes(node):
        variable, members, column = axis.children
        axes.append(
            Axis(axis.span, variable.text if variable else "", domain(members, context), column and column.unquoted)
        )
    return tuple(axes)


def inside_axes(axes: Iterable[Axis], context: Context) -> Context:
    for axis in axes:
        if axis.variable:
            context = context.binding(axis)
    return context


def body(node: Node, axes: Sequence[Axis], context: Context, sort: ir.Domain | None) -> Body:
    if node.kind == "distribution":
        return distribution(node, context)
    if node.kind == "listed" and axes:
        return Listed(node.span, tuple(expression(value, Context(context.names), sort) for value in node.children))
    return expression(node, context, sort)


def definition(node: Node, names: Names) -> Definition:
    name, last = node.children[0], node.children[-1]
    kind, axes, sort = KINDS[node.kind], names.values[name.text], names.sorts.get(name.text)
    if kind == "observable":
        return observable(node, name.text, axes, names)
    kind = "table" if node.kind == "draw" and axes else kind
    of_rate = name.text in names.of_rates
    context = inside_axes(axes, Context(names, counting=kind == "let", names_objects=of_rate, in_step=of_rate))
    value: Body
    if kind == "switch":
        on, on_after, off, off_after = node.children[2:]
        lengths = (_lasting(each, context) if each else ir.Number(node.span, 1) for each in (on_after, off_after))
        value = Switch(node.span, expression(on, context), expression(off, context), *lengths)
    elif node.kind == "raster":
        value = replace(names.file(node.children[1]), default=last and expression(last, Context(names)), is_raster=True)
    elif node.kind == "series" or last.kind == "file":
        origin, column, default = (node.children[2] if node.kind == "series" else last).children
        default = default and expression(default, Context(names), sort)
        value = replace(names.file(origin), column=column and column.unquoted, default=default)
        if node.kind == "series":
            value = replace(value, is_series=True, is_interpolated=bool(last) and last.text == "interpolated")
    else:
        value = body(last, axes, context, sort)
    return Definition(name.span, name.text, kind, axes, value, sort)


def observable(node: Node, name: str, axes: tuple[Axis, ...], names: Names) -> Definition:
    """The node ends with the formula, and the way in which environments are combined."""
    context, (formula, combined) = inside_axes(axes, Context(names, observing=True).with_counts()), node.children[-2:]
    span = (node.children[0] if node.kind == "observe" else formula).span
    value = expression(formula, context)
    return Definition(span, name, "observable", axes, value, None, combined and _combination(combined, context))


def read_by_rates(rules: Iterable[Node], values: Mapping[str, Node]) -> set[str]:
    """The lets that the rates of these rules read, directly or through other lets."""
    waiting = [part for rule in rules for part in rule.children if part and part.kind == "rate"]
    found: set[str] = set()
    while waiting:
        if (node := waiting.pop()).kind != "NAME":
            waiting += filter(None, node.children)
        elif node.text not in found and node.text in values and values[node.text].kind == "let":
            found.add(node.text)
            waiting.append(values[node.text])
    return found


def _combination(node: Node, context: Context) -> Combination:
    way, weight = node.children
    if way.text not in COMBINATIONS:
        hint = suggest(way.text, COMBINATIONS, f"the ways are {listing(COMBINATIONS)}")
        raise ModelError("undeclared", way.span, f"environments cannot be combined by `{way.text}`", hint)
    if weight and way.text != "mean":
        raise ModelError("misuse", weight.span, "only a mean has weights", "write `combined by mean weighted by ...`")
    return Combination(node.span, way.text, weight and expression(weight, context))


def _lasting(node: Node, context: Context) -> ir.Expr:
    length, unit = node.children
    if not unit.text.startswith(wanted := context.names.time_unit):
        raise ModelError("misuse", unit.span, f"a switch is looked at once a {wanted}", f"write `{wanted}s`")
    return expression(length, context)
