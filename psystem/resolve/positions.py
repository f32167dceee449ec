"""Resolves where the kinds of individuals are: their positions, grids and links."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from psystem.base.errors import ModelError, Span, counted, suggest
from psystem.ir import expr as ir
from psystem.ir.individuals import ID, Attribute, Get, Species, Who
from psystem.ir.traced import difference, operation
from psystem.resolve.expressions import expression
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context, declare_once
from psystem.syntax.tree import Node

_AXES = "x", "y"  # of a grid


def given_coordinates(of: Mapping[str, Sequence[Node]]) -> Iterator[tuple[str, Attribute]]:
    """The attributes that `grid` and `position ... on` give to a kind."""
    for node in (*of["grid"], *of["position_on"]):
        yield from ((node.children[0].text, Attribute(node.span, name, "real")) for name in _AXES)


def declare_positions(of: Mapping[str, Sequence[Node]], individuals: Individuals) -> None:
    seen: dict[str, Span] = {}
    for kind, declared in (("grid", _grid), ("position", _position), ("position_on", _on), ("link", _link)):
        for node in of[kind]:
            species, what = individuals.named(node.children[0]), "link" if kind == "link" else "position"
            declare_once(seen, f"{what} {species.name}", node.span, f"this {what}")
            individuals.species[species.name] = declared(species, node, individuals)


def _position(species: Species, node: Node, individuals: Individuals) -> Species:
    (_, point, norm, wrap), context = node.children, Context(individuals.names)
    coordinates = point.children[0].children
    for coordinate in coordinates:
        storage, first = (individuals.attribute(species.name, each).storage for each in (coordinate, coordinates[0]))
        if storage not in ("real", "real32") or storage != first or len(coordinates) > 3:
            hint = "declare them all `real`, or all `real32`"
            raise ModelError("type", coordinate.span, "a position is one to three attributes of one type", hint)
    sizes = tuple(expression(size, context) for size in wrap.children[0].children) if wrap else ()
    if wrap and len(sizes) != len(coordinates):
        message = f"this has {counted(len(sizes), 'size')} for {counted(len(coordinates), 'coordinate')}"
        raise ModelError("type", wrap.span, message, "give each coordinate the size at which it wraps")
    measure = expression(norm, context) if norm else ir.Number(point.span, 2)
    return replace(species, position=tuple(each.text for each in coordinates), norm=measure, wrap=sizes)


def _grid(species: Species, node: Node, individuals: Individuals) -> Species:
    """The cells are numbered row by row, so the defaults of their coordinates follow from their ids."""
    (_, *sides, norm, wrap), span, context = node.children, node.span, Context(individuals.names)
    width, height = sizes = (
        _like(sides[0], context) if len(sides) == 1 else tuple(expression(s, context) for s in sides)
    )
    slot = difference(span, Get(span, Who(span, "self", species.name), species.name, ID), 1)
    x = operation(span, "%", slot, width)
    y = operation(span, "%", operation(span, "/", difference(span, slot, x), width), height)
    species.defaults.update(zip(_AXES, (x, y), strict=True))
    measure = expression(norm, context) if norm else ir.Number(span, math.inf)
    return replace(species, position=_AXES, norm=measure, wrap=sizes if wrap else (), grid=sizes)


def _like(name: Node, context: Context) -> tuple[ir.Expr, ...]:
    """The width and the height of a raster."""
    if name.text not in context.names.rasters:
        hint = suggest(name.text, context.names.rasters, f'declare it: `raster {name.text} from "file.asc"`')
        raise ModelError("undeclared", name.span, f"there is no raster `{name.text}`", hint)
    one, axes = ir.Number(name.span, 1), context.names.values[name.text]
    return tuple(ir.Fold(name.span, "sum", one, (ir.Loop(name.span, "cell ", axis.domain),), ()) for axis in axes)


def _on(species: Species, node: Node, individuals: Individuals) -> Species:
    name = node.children[1]
    target = individuals.attribute(species.name, name).target
    if not (target and (grid := individuals.species[target]).grid):
        hint = f"declare `grid {target or 'Cell'} 50 by 50`, and the attribute as `{name.text}: {target or 'Cell'}`"
        raise ModelError("type", name.span, f"`{name.text}` does not refer to a cell of a grid", hint)
    return replace(species, position=_AXES, norm=grid.norm, wrap=grid.wrap, on=name.text)


def _link(species: Species, node: Node, individuals: Individuals) -> Species:
    names = node.children[1].children
    ends = [individuals.attribute(species.name, name) for name in names]
    if len(ends) != 2 or ends[0] == ends[1] or not ends[0].target or ends[0].target != ends[1].target:
        hint = f"write `individual {species.name} {{ source, target: Person }}`, and name these two"
        raise ModelError("type", node.children[1].span, "the ends of a link are two references to one kind", hint)
    return replace(species, ends=tuple(end.name for end in ends))
