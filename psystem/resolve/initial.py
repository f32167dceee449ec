"""Resolves the individuals of the start: the cells of grids, the other initial ones, and the placements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from psystem.base.errors import ModelError, Source, Span, listing, suggest
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr
from psystem.ir.individuals import HERE, ID, Act, Get, Species, Who
from psystem.ir.traced import difference, operation
from psystem.resolve.acts import Written, context_of, rule
from psystem.resolve.changes import Values, birth, check_settable
from psystem.resolve.expressions import expression, loops, number
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import Context, declare_once
from psystem.syntax.tree import Node, items


def at_start(statements: Sequence[Node], placements: Sequence[Node], individuals: Individuals) -> tuple[Act, ...]:
    cells: dict[str, Act] = {}
    others: list[Act] = []
    seen: dict[str, Span] = {}
    for label, node in _with_nodes(statements, individuals):
        act, species = Act(node.span, label), individuals.named(node.children[0].children[0])
        act = (_from_file if node.kind == "roll" else cohort)(act, individuals, *node.children)
        if species.grid:
            declare_once(seen, species.name, node.span, f"`initial {species.name}`")
            cells[species.name] = _as_cells(act, node, species)
        else:
            others.append(act)
    for at, node in enumerate(placements):
        amount, subject, effects, where = node.children
        act = rule(Act(node.span, f"place {at}"), Written(subject=subject, effects=effects, where=where), individuals)
        others.append(replace(act, amount=expression(amount, Context(individuals.names))))
    grids = (species for species in individuals.species.values() if species.grid)
    return *(cells.get(species.name) or _default_cells(species, individuals) for species in grids), *others


def cohort(
    act: Act,
    individuals: Individuals,
    effect: Node,
    count: Node | None = None,
    clauses: Node | None = None,
    where: Node | None = None,
    read: Values | None = None,
) -> Act:
    outer = context_of(act, individuals)
    own_loops, context = loops(items(clauses), replace(outer, view=None), {})
    amount = expression(count, context) if count else ir.Number(effect.span, 1)
    conditions = tuple(expression(test, context) for test in items(where))
    who = Who(effect.span, "self", individuals.named(effect.children[0]).name)
    change = birth(effect, individuals, individuals.about(who, replace(context, view=outer.view), local=who), read)
    return replace(act, changes=(change,), amount=amount, loops=own_loops, conditions=conditions)


def _from_file(
    act: Act, individuals: Individuals, effect: Node, origin: Node, headings: Node | None, where: Node | None
) -> Act:
    """A bare name among the attributes is read from the file's column of that name, or that `with` gives it."""
    name, listed = effect.children
    species, read = individuals.named(name), dict[str, Expr]()
    for column in (item for item in items(listed) if item.kind == "name" and item.text != ID):
        refers = bool(individuals.attribute(species.name, column).target)
        value = Get(column.span, own.Read(origin.span, species.name), species.name, column.text, refers)
        if species.grid and column.text in (*species.position, HERE):
            read[column.text] = _in_order(value, species)
        else:
            check_settable(species, column.text, column.span)
            read[column.text] = value
    rest = Node("items", effect.span, tuple(item for item in items(listed) if item.text not in (*read, ID)))
    act = cohort(act, individuals, replace(effect, children=(name, rest)), where=where, read=read)
    renamed: dict[str, str | int] = {ID: ID} if any(item.text == ID for item in items(listed)) else {}
    return replace(
        act, roll=replace(individuals.names.file(origin), renamed=_renamed(headings, species, read, renamed))
    )


def _renamed(
    headings: Node | None, species: Species, read: Values, found: dict[str, str | int]
) -> tuple[tuple[str, str | int], ...]:
    seen: dict[str, Span] = {}
    for name, heading in (node.children for node in items(headings)):
        if name.text not in (*read, ID):
            hint = f"list it in the brackets too: `{species.name}({', '.join([*read, name.text])})`"
            hint = hint if name.text in species.attributes else suggest(name.text, read, f"it reads {listing(read)}")
            raise ModelError("undeclared", name.span, f"this statement reads no `{name.text}` from its file", hint)
        declare_once(seen, name.text, name.span, f"the column of `{name.text}`")
        if heading.kind == "string":
            found[name.text] = heading.unquoted
        elif isinstance(column := number(heading).value, int) and column > 0 and not species.attributes[name.text].key:
            found[name.text] = column
        else:
            hint = "write its heading in double quotes, or its number from 1"
            raise ModelError("misuse", heading.span, "this is not a column", hint)
    return tuple(found.items())


def _with_nodes(statements: Sequence[Node], individuals: Individuals) -> Iterator[tuple[str, Node]]:
    """Each with its label. If links lead to a kind that no statement makes, it is made from the ids in their file."""
    made = {node.children[0].children[0].text for node in statements}
    for at, node in enumerate(statements):
        species = individuals.named(node.children[0].children[0])
        if node.kind == "roll" and species.ends:
            nodes = individuals.species[species.attributes[species.ends[0]].target]
            if nodes.name not in made and not nodes.grid:
                made.add(nodes.name)
                effect, (_, origin, _, where) = _without_values(nodes, node.span), node.children
                yield f"nodes {nodes.name}", replace(node, children=(effect, origin, None, where))
        yield f"initial {at}", node


def _without_values(species: Species, span: Span) -> Node:
    return Node("effect", span, (Node("NAME", Span(Source("", species.name), 0, len(species.name))), None))


def _in_order(read: Get, grid: Species) -> Expr:
    """A column that says where a cell is must agree with the order of the rows."""
    span = read.span
    if read.name == HERE:
        first = ir.Fold(span, "min", ir.Variable(span, "place "), (ir.Loop(span, "place ", ir.Environments(span)),), ())
        before = operation(span, "/", difference(span, own.Serial(span), 1), operation(span, "*", *grid.grid))
        wanted = operation(span, "+", first, operation(span, "floor", before))
    else:
        wanted = grid.defaults[read.name]
    message = f"a row's `{read.name}` is not that of the next cell"
    hint = "give every cell a row, and sort them by environment, then by y, then by x; x and y count from 0"
    return own.Required(span, wanted, operation(span, "==", read, wanted), "bad-table", message, hint)


def _as_cells(act: Act, statement: Node, grid: Species) -> Act:
    for extra in filter(None, statement.children[3 if act.roll else 1 :]):
        hint = "remove it; a value may depend on `x`, `y` and `here`"
        raise ModelError("misuse", extra.span, f"{grid.name} has one cell for each point of its grid", hint)
    return act if act.roll else replace(act, amount=operation(grid.span, "*", *grid.grid))


def _default_cells(grid: Species, individuals: Individuals) -> Act:
    act = cohort(Act(grid.span, f"grid {grid.name}"), individuals, _without_values(grid, grid.span))
    return replace(act, amount=operation(grid.span, "*", *grid.grid))
