"""Resolves the new values of attributes: of an individual that a rule gives back, and of a new one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from psystem.base.errors import ModelError, Span
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation, Part
from psystem.ir.individuals import HERE, ID, Attribute, Change, Get, Species, Who
from psystem.resolve import space
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context, declare_once
from psystem.syntax.tree import Node, items

Values = Mapping[str, Expr]  # by attribute


def updated(assignments: Node | None, who: Who, individuals: Individuals, context: Context) -> dict[str, Expr]:
    species = individuals.species[who.species]
    values = _assigned(assignments, species, individuals, individuals.about(who, context), who)
    values = {name: space.wrapped(value, species, name) for name, value in values.items()}
    if species.on in values:
        values |= {name: space.on_cell(values[species.on], species, name) for name in species.position}
    return values


def check_settable(species: Species, name: str, span: Span) -> None:
    if species.grid and name in (*species.position, HERE):
        hint = f"let another kind move on the grid: `individual Ant {{ at: {species.name} }}`, `position Ant on at`"
        raise ModelError("misuse", span, f"a cell stays where its grid has it, so `{name}` cannot be set", hint)
    if species.on and name in species.position:
        hint = f"set `{species.on}`, as in `{species.on} = {species.attributes[species.on].target}[x + 1, y]`"
        raise ModelError("misuse", span, f"`{name}` follows `{species.on}`, and cannot be set", hint)


def check_mortal(species: Species, span: Span) -> None:
    """For a kind of which one is made or removed."""
    if species.grid:
        hint = f"a rule gives a cell back, as in `-> {species.name}(...)`; a flag can say that it is empty"
        raise ModelError("misuse", span, f"{species.name} is a grid, and no cell is made, removed or moved", hint)


def _assigned(
    nodes: Node | None, species: Species, individuals: Individuals, context: Context, who: Who | None
) -> dict[str, Expr]:
    values: dict[str, Expr] = {}
    seen: dict[str, Span] = {}
    for node in items(nodes):
        name, sign, written = node.children if node.kind == "assignment" else (node, None, None)
        if sign is None or name.text == ID or (sign.text != "=" and who is None):
            hint = "write `name = value`; ids are fixed"
            raise ModelError("misuse", node.span, "this does not set an attribute", hint)
        attribute = individuals.attribute(species.name, name)
        check_settable(species, name.text, name.span)
        declare_once(seen, name.text, name.span, f"the value of `{name.text}`")
        value = individuals.value(written, context, attribute)
        if who and sign.text != "=":
            operand = Operation(value.span, "neg", (value,)) if sign.text == "-=" else value
            old = Get(name.span, who, species.name, name.text)
            value = Operation(node.span, "*" if sign.text == "*=" else "+", (old, operand))
        values[name.text] = individuals.sorts.stored(value, attribute)
    return values


def birth(effect: Node, individuals: Individuals, context: Context, read: Values | None = None) -> Change:
    """Gives every attribute a value. A default may read the other attributes of the new individual.

    `read` has those that come from a file. The draws of defaults become those of the context.
    """
    species, span, view, read = individuals.named(effect.children[0]), effect.span, context.view, read or {}
    assert view
    site, itself = view.fresh(), Who(span, "self", species.name)
    assigned = _assigned(effect.children[1], species, individuals, context, None)
    for name in assigned.keys() & read.keys():
        raise ModelError("duplicate", assigned[name].span, f"`{name}` is read from the file too", "remove one")
    written = {**species.defaults, **read, **assigned}
    is_initial = view.me == itself

    def value_of(attribute: Attribute, waiting: tuple[str, ...]) -> Expr:
        unknown = (*waiting, attribute.name)

        def change(part: Part) -> Part | None:
            if isinstance(part, own.Draw) and itself in part.by:
                return own.Draw(part.span, f"{site} {part.site}", (*view.drawers, *(x for x in part.by if x != itself)))
            if isinstance(part, own.Length) and part.holder.of == itself and part.holder.name not in read:
                raise ModelError("misuse", part.span, "this list is empty in a new individual", "leave it out")
            if isinstance(part, Get) and part.of == itself and part.name == ID and is_initial:
                return own.Serial(part.span)
            if isinstance(part, Get) and part.of == itself and part.name not in (ID, *unknown):
                return value_of(species.attributes[part.name], unknown)
            if isinstance(part, Get) and part.of == itself and part.name == ID:
                message = f"`id` is not known yet of a new {species.name}, unless it is an initial one"
                hint = f"set `{attribute.name}` where it is made; or use `let {species.name}.{attribute.name} = ...`"
                raise ModelError("circular", part.span, message, hint, [(span, "it is made here")])
            if part == itself:
                raise ModelError("circular", part.span, "this is not known yet of a new individual", "set it in a rule")
            is_set = isinstance(part, own.CellAt) or (isinstance(part, own.Selector) and part.radius is None)
            if is_set and is_initial and HERE in written and HERE not in unknown and not vars(part)["beside"]:
                return ir.rewrite(replace(part, beside=Get(part.span, itself, species.name, HERE)), change)  # type: ignore[call-arg]
            return None

        if species.on and attribute.name in species.position:
            return space.on_cell(value_of(species.attributes[species.on], unknown), species, attribute.name)
        value = ir.rewrite(written.get(attribute.name) or _blank(attribute, span), change)
        return space.wrapped(value, species, attribute.name)

    values = tuple((name, value_of(attribute, ())) for name, attribute in species.attributes.items() if name != ID)
    return Change(span, None, species.name, values)


def _blank(attribute: Attribute, span: Span) -> Expr:
    if attribute.name == HERE:
        return ir.Here(span)
    if attribute.words:
        return own.Word(span, attribute.words[0], 0)
    if attribute.domain:
        return ir.Fold(span, "min", ir.Variable(span, "member "), (ir.Loop(span, "member ", attribute.domain),), ())
    return own.Nobody(span) if attribute.target else ir.Number(span, 0)
