"""Resolves the formulas of space: the centre of a search, offsets, distances, and the cells of a grid."""

from __future__ import annotations

import math

from psystem.base.errors import ModelError, Span, counted
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr
from psystem.ir.individuals import Get, Species, Who
from psystem.ir.operators import SHORTEST_WAY
from psystem.ir.traced import difference, operation
from psystem.resolve.expressions import expression
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context
from psystem.syntax.tree import Node, items


def position(of: Expr, species: Species, span: Span) -> tuple[Expr, ...]:
    if not species.position:
        raise ModelError("misuse", span, f"{species.name} has no position", f"declare `position {species.name} (x, y)`")
    return tuple(Get(span, of, species.name, name) for name in species.position)


def check_point(point: tuple[Expr, ...], species: Species, span: Span) -> None:
    if len(point) != (wanted := len(position(own.Nobody(span), species, span))):
        message = f"this point has {counted(len(point), 'coordinate')}, and the position of {species.name} has {wanted}"
        raise ModelError("type", span, message, "give both the same number")


def both_ways(via: Node) -> ModelError:
    hint = "keep `via`, name the one found with `as b`, and write `where distance(b) <= r`"
    return ModelError("misuse", via.span, "individuals are found by `within` or by `via`, not by both", hint)


def centre(reach: Node, who: Who, individuals: Individuals, context: Context) -> tuple[Expr, ...]:
    """Of `within r`, or `within r of (x, y)`."""
    point, me = reach.children[1], context.view.me if context.view else None
    if point:
        found = tuple(expression(coordinate, context) for coordinate in point.children[0].children)
    elif me:
        found = position(me, individuals.species[me.species], reach.span)
    else:
        raise ModelError("misuse", reach.span, "there is no individual here to measure from", "add `of (x, y)`")
    check_point(found, individuals.species[who.species], reach.span)
    return found


def cell_at(lookup: Node, individuals: Individuals, context: Context) -> Expr:
    """`Cell[x, y]`"""
    assert context.view
    span, species, point = lookup.span, individuals.named(lookup.children[0]), lookup.children[1].children
    if not species.grid or len(point) != len(species.grid):
        hint = f"`{species.name}[k]` has the id k, and in a `grid`, `{species.name}[x, y]` is the cell at a point"
        raise ModelError("misuse", span, f"no {species.name} is found by {len(point)} numbers", hint)
    return own.CellAt(span, species.name, tuple(expression(each, context) for each in point), context.view.here(span))


def offset(call: Node, individuals: Individuals, context: Context) -> Expr:
    """`offset(b.x)`"""
    assert context.view
    span, hint = call.span, "write `offset(b.x)` for another individual b, or `offset(x)` inside an aggregate"
    read = _argument(call, context, hint)
    if not (isinstance(read, Get) and read.name in (species := individuals.species[read.species]).position):
        raise ModelError("type", read.span, f"`{read.span.text}` is no coordinate of a position", hint)
    origin = context.view.centre or _own_position(span, individuals, context)
    check_point(origin, species, span)
    if origin[axis := species.position.index(read.name)] == read:
        raise ModelError("misuse", span, "this is always 0: it is measured from itself", hint)
    return _way(span, origin[axis], read, species, axis)


def distance(call: Node, individuals: Individuals, context: Context) -> Expr:
    """`distance(b)`, in the space of b."""
    span, hint = call.span, "`distance(b)` is the distance from `self` to the individual b"
    other = _argument(call, context, hint)
    if not isinstance(kind := individuals.sorts.of(other), str):
        raise ModelError("type", other.span, f"`{other.span.text}` is not an individual", hint)
    species, origin = individuals.species[kind], _own_position(span, individuals, context)
    check_point(origin, species, span)
    ends = enumerate(zip(origin, position(other, species, span), strict=True))
    ways = [operation(span, "abs", _way(span, start, end, species, axis)) for axis, (start, end) in ends]
    if len(ways) == 1:
        return ways[0]
    squares = operation(span, "+", *(operation(span, "*", way, way) for way in ways))
    by_norm = {1: operation(span, "+", *ways), 2: operation(span, "sqrt", squares)}
    assert species.norm
    cases = tuple((operation(span, "==", species.norm, norm), length) for norm, length in by_norm.items())
    return ir.Choice(span, cases, operation(span, "max", *ways))


def _argument(call: Node, context: Context, hint: str) -> Expr:
    name, given, by = call.children
    if len(items(given)) != 1 or by:
        raise ModelError("misuse", call.span, f"`{name.text}` takes one value", hint)
    return expression(given.children[0], context)


def _own_position(span: Span, individuals: Individuals, context: Context) -> tuple[Expr, ...]:
    me = context.view.aliases.get("self") if context.view else None
    if not isinstance(me, Who):
        hint = "use it in a rule with a subject, or in a `let` of individuals"
        raise ModelError("misuse", span, "there is no `self` here to measure from", hint)
    return position(me, individuals.species[me.species], span)


def _way(span: Span, start: Expr, end: Expr, species: Species, axis: int) -> Expr:
    straight = difference(span, end, start)
    return operation(span, SHORTEST_WAY, straight, species.wrap[axis]) if species.wrap else straight


def wrapped(value: Expr, species: Species, name: str) -> Expr:
    """What is stored when an attribute is given this value."""
    if not species.wrap or name not in species.position or species.has_fixed_position:
        return value
    return operation(value.span, "%", value, species.wrap[species.position.index(name)])


def on_cell(cell: Expr, species: Species, name: str) -> Expr:
    """A coordinate of one who stands on this cell. Who stands on none is infinitely far from all."""
    span, nowhere = cell.span, ir.Number(cell.span, math.inf)
    if isinstance(cell, own.Nobody):
        return nowhere
    read = Get(span, cell, species.attributes[species.on].target, name)
    if isinstance(cell, Who):
        return read
    return ir.Choice(span, ((operation(span, "==", cell, own.Nobody(span)), nowhere),), read)
