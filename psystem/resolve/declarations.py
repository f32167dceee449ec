"""Resolves a model's statements into a system. Names may be used before the line that declares them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from psystem.base import files
from psystem.base.errors import ModelError, Source, Span, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.model import (
    ENVIRONMENT,
    MAX_ROUNDS,
    SELECTIONS,
    TEXTS,
    Axis,
    Column,
    Definition,
    Family,
    File,
    Labels,
    Listed,
    Location,
    Maker,
    Members,
    Region,
    Rows,
    Texts,
    family_key,
)
from psystem.ir.system import System
from psystem.resolve import acts, events, rules, times
from psystem.resolve.definitions import KINDS, axis_nodes, definition, read_by_rates, resolve_axes, sides
from psystem.resolve.expressions import domain, expression
from psystem.resolve.imports import collect
from psystem.resolve.initial import at_start
from psystem.resolve.metrics import Written, metrics
from psystem.resolve.names import BUILT_IN, LET, Context, Names, declare_once, membrane_label
from psystem.resolve.settings import convention, settings
from psystem.resolve.species import declare_species
from psystem.syntax.tree import Node, items

_INDICES = ("index", "index_from", "index_of_rows")


def resolve(model: Source, read: Callable[[Path], Source] = files.read) -> System:
    sources, statements = collect(model, read)
    named = {node.children[0].text: node for node in statements if node.kind in ("draw", "let")}
    statements = [single for statement in statements for single in _singly(statement, named)]
    of: dict[str, list[Node]] = defaultdict(list)
    for statement in statements:
        of[statement.kind].append(statement)
    _check_names(statements)
    maps = [node for node in of["position"] if node.children[0].text == "environments"]
    of["position"] = [node for node in of["position"] if node not in maps]
    top = Span(model, 0, 0)
    if not (of["rule"] or of["act"] or of["arrival"] or of["event"]):
        raise ModelError("misuse", top, "this model has no rules", "a rule looks like `r1: [a -> b]_0`")
    unit, steps = times.declared_unit(of["unit"])

    indices = {node.children[0].text: node for node in statements if node.kind in _INDICES}
    observed = {node.children[0].text for node in of["observe"] if _is_of_a_let(node)}
    values = {
        node.children[0].text + LET * (node.kind == "let" and node.children[0].text in observed): node
        for node in statements
        if node.kind in KINDS
    }
    start = times.start_date(of["start"][0].children[0], unit) if of["start"] else None
    names = Names(set(indices), time_unit=unit, start=start, steps_per_unit=steps)
    names.paths = {node.children[0].text for node in of["path"]}
    names.rasters = {node.children[0].text for node in of["raster"]}
    names.of_rates = read_by_rates([*of["rule"], *of["act"], *of["arrival"]], named) | observed
    context = Context(names)
    for name, node in values.items():
        if node.kind in ("param", "let", "table") and (sort := node.children[-2]):
            names.sorts[name] = domain(sort, context)
    names.regions = _regions(of["membranes"], top)
    # The range of an axis may read other definitions, so all get axes without ranges first.
    for name, node in values.items():
        names.values[name] = tuple(Axis(a.span, "", ir.Environments(a.span)) for a in axis_nodes(node))
    names.values = {name: resolve_axes(node, context) for name, node in values.items()}
    for node in of["family"]:
        name, axes = node.children[0].text, items(node.children[1])
        family = Family(node.span, name, tuple(domain(axis, context) for axis in axes))
        names.families.setdefault(name, []).append(family)
    individuals = declare_species(of, names)
    resolved = tuple(rules.rule(node, names) for node in of["rule"])
    of_individuals = tuple(acts.in_phases(statements, individuals))
    names.rules = {rule.label: {loop.variable for loop in rule.loops} for rule in resolved}
    names.rules |= {act.label: set() for act in of_individuals}
    dated = [events.event(node, individuals) for node in of["event"]]
    names.rules |= {each.label: each.counted_by for each in dated}
    definitions = {name: replace(definition(node, names), name=name) for name, node in values.items()}
    definitions |= individuals.counts
    for rule in (rule for rule in resolved if rule.is_rate and of["loose"]):
        raise ModelError("misuse", rule.span, "a model with `loose blocks` has no rates", "remove that line")
    sources_of_arrivals, stocks = rules.sources(resolved)

    members = {name: _index(node, context, definitions) for name, node in indices.items()}
    members |= {name: side for node in of["raster"] for name, side in sides(node).items()}
    domains = (attribute.domain for each in individuals.species.values() for attribute in each.attributes.values())
    members |= {TEXTS: Texts(top)} if ir.Named(top, TEXTS) in domains else {}

    system = System(
        sources=tuple(sources),
        indices=members,
        definitions=definitions,
        families={family.key: family for named in (*names.families.values(), sources_of_arrivals) for family in named},
        environments=_environments(of["environments"], context, top),
        regions=names.regions,
        steps_per_unit=expression(steps, context) if steps else None,
        time_unit=unit,
        start=start,
        initial=(*(rewrite for node in of["initial"] for rewrite in rules.initial(node, names)), *stocks),
        placements=tuple(rules.placement(node, names) for node in of["placement"]),
        rules=resolved,
        invariants=tuple(_invariant(node.children[0], definitions) for node in of["invariant"]),
        scenarios={},
        final=frozenset(f.key for node in of["final"] for name in node.children[0].children for f in names.named(name)),
        loose=bool(of["loose"]),
        species=individuals.species,
        cohorts=at_start([node for node in statements if node.kind in ("cohort", "roll")], of["seeding"], individuals),
        acts=of_individuals,
        paths={node.children[0].text: _location(node, context) for node in of["path"]},
        metrics=metrics({node.children[0].text: Written(*node.children[1:]) for node in of["metric"]}, names),
        position=_position(maps, context),
        conventions={
            name.text: convention(name.text, value.span) for name, value in (n.children for n in of["convention"])
        },
    )
    system = replace(system, events=events.in_regions(dated, system))
    for node in of["selection"]:
        system = _with_selection(system, *node.children)
    scenarios = {node.children[0].text: settings(node.children[1:], system) for node in of["scenario"]}
    return replace(system, scenarios=scenarios)


def _singly(statement: Node, named: Mapping[str, Node]) -> Sequence[Node]:
    """A statement that declares several names, as one for each. `named` has the draws and the lets."""
    if statement.kind == "objects":
        return statement.children
    if statement.kind == "observe_objects":
        return [_observed(name, named.get(name.text)) for name in statement.children]
    return [statement]


def _observed(name: Node, declared: Node | None) -> Node:
    """`observe x` is short for `observe x = x`, and gives a let's formula to an observable of the same name."""
    if declared and declared.kind == "draw":
        hint = f"results record it by themselves (--draws); for a column, write `observe NAME = {name.text}`"
        raise ModelError("duplicate", name.span, f"`{name.text}` is the name of a draw", hint)
    axes, formula = declared.children[1::2] if declared and not declared.children[2] else (None, name)
    return Node("observe", name.span, (name, axes, formula, None))


def _is_of_a_let(node: Node) -> bool:
    """Then its formula stands elsewhere."""
    formula = node.children[2].span
    return not (formula.source is node.span.source and node.span.start <= formula.start < node.span.end)


def _check_names(statements: Sequence[Node]) -> None:
    seen: dict[str, Span] = {}
    units = [statement.children[0].text for statement in statements if statement.kind == "unit"]
    for statement in statements:
        kind, name = statement.kind, (*statement.children, statement)[0]
        if kind in ("environments", "membranes", "unit", "start", "selection"):
            declare_once(seen, f"the {kind}", statement.span, "the unit of time" if kind == "unit" else f"`{kind}`")
        elif kind in ("rule", "act", "arrival", "event", "scenario", "metric", "convention"):
            kind = "rule" if kind in ("act", "arrival", "event") else kind
            declare_once(seen, f"{kind} {name.text}", name.span, f"{kind} `{name.text}`")
        elif kind == "observe" and _is_of_a_let(statement):
            declare_once(seen, f"observed {name.text}", name.span, f"the name `{name.text}`")
        elif kind in (*KINDS, *_INDICES, "path", "family"):
            if name.text in (*BUILT_IN, *units[:1]):
                raise ModelError("duplicate", name.span, f"`{name.text}` is a built-in name", "choose another")
            if kind in ("observe", "draw") and name.text in ("run", "environment"):
                raise ModelError("duplicate", name.span, f"results have a column `{name.text}`", "choose another name")
            if kind == "family":  # one name may stand for objects with different numbers of indices
                key = family_key(name.text, len(items(statement.children[1])))
                declare_once(seen, f"family {key}", name.span, f"the name `{name.text}`")
                if any(other.partition("{")[0] == f"family {name.text}" for other in seen.keys() - {f"family {key}"}):
                    continue
            # An object and an observable may share a name, as in `observe S`.
            for space in {"family": ["object"], "observe": ["value"]}.get(kind, ["object", "value"]):
                declare_once(seen, f"{space} {name.text}", name.span, f"the name `{name.text}`")


def _regions(statements: Sequence[Node], top: Span) -> tuple[Region, ...]:
    regions = [Region(top, "", ENVIRONMENT, 0)]
    seen: dict[str, Span] = {}

    def add(membrane: Node, parent: int) -> None:
        *children, close = membrane.children
        label, number = membrane_label(close), len(regions)
        declare_once(seen, label, close.span, f"membrane `{label}`")
        regions.append(Region(close.span, label, parent, rules.charge(close)))
        for child in children:
            add(child, number)

    for statement in statements:
        add(statement.children[0], ENVIRONMENT)
    return tuple(regions)


def _location(node: Node, context: Context) -> Location:
    _, name, within, maker = node.children
    if maker:
        tool, options = maker.children
        for option in items(options):
            if option.kind != "assignment" or option.children[1].text != "=":
                raise ModelError("syntax", option.span, "this is not an option of the tool", "write `name = value`")
        given = tuple((option.children[0].text, _option(option.children[2], context)) for option in items(options))
        maker = Maker(maker.span, tool.text, given)
    return Location(name.span, name.unquoted, within and context.names.file(within).name, maker)


def _option(node: Node, context: Context) -> ir.Expr:
    """A tool may be given a whole table."""
    is_table = node.kind == "name" and context.names.values.get(node.text)
    return ir.Reference(node.span, node.text, ()) if is_table else expression(node, context)


def _members(node: Node, context: Context) -> Members:
    parts = node.children
    if parts[0].kind == "range":
        return ir.Range(node.span, *(expression(bound, context) for bound in parts[0].children))
    if all(part.kind == "string" for part in parts):
        return Labels(node.span, tuple(part.unquoted for part in parts))
    return Listed(node.span, tuple(expression(part, context) for part in parts))


def _index(node: Node, context: Context, definitions: Mapping[str, Definition]) -> Members:
    if node.kind == "index":
        return _members(node.children[1], context)
    _, written, *columns = node.children
    tables = [name for name, table in definitions.items() if isinstance(table.body, File) and not table.body.is_raster]
    if written.kind == "name" and written.text not in (known := [*tables, *context.names.paths]):
        hint = suggest(written.text, known, "name a table that is read from a file, or a file in double quotes")
        raise ModelError("undeclared", written.span, f"there is no table `{written.text}` with a file", hint)
    origin = written.text if written.text in tables else context.names.file(written)
    if node.kind == "index_of_rows":
        return Rows(node.span, origin)
    column, *aliases = columns
    return Column(node.span, origin, column and column.unquoted, tuple(each.unquoted for each in aliases if each))


def _environments(statements: Sequence[Node], context: Context, top: Span) -> Members | str:
    if not statements:
        return Listed(top, (ir.Number(top, 1),))
    members = statements[0].children[0]
    if members.text in context.names.indices:
        return str(members.text)
    if len(members.children) == 1 and members.children[0].kind not in ("range", "string"):
        hint = suggest(members.text, context.names.indices, f"name an index, or write `1..{members.text}`")
        raise ModelError("undeclared", members.span, f"there is no index `{members.text}`", hint)
    return _members(members, context)


def _position(statements: Sequence[Node], context: Context) -> tuple[ir.Expr, ...]:
    seen: dict[str, Span] = {}
    for node in statements:
        declare_once(seen, "", node.span, "this position")
        if len(node.children[1].children[0].children) != 2 or any(node.children[2:]):
            hint = "write `position environments (east[here], north[here])`"
            raise ModelError("misuse", node.span, "an environment's position is two numbers", hint)
    return tuple(expression(each, context) for node in statements for each in node.children[1].children[0].children)


def _invariant(name: Node, definitions: Mapping[str, Definition]) -> ir.Reference:
    observables = [key for key, definition in definitions.items() if definition.kind == "observable"]
    if name.text not in observables:
        hint = suggest(name.text, observables, f"declare it: `observe {name.text} = ...`")
        raise ModelError("undeclared", name.span, f"there is no observable `{name.text}`", hint)
    return ir.Reference(name.span, name.text)


def _with_selection(system: System, name: Node, rounds: Node | None) -> System:
    if name.text not in SELECTIONS:
        hint = suggest(name.text, SELECTIONS, f"the selections are {listing(SELECTIONS)}")
        raise ModelError("undeclared", name.span, f"there is no selection `{name.text}`", hint)
    if rounds and not (name.text == "dcba" and rounds.text.isdigit() and 1 <= float(rounds.text) <= MAX_ROUNDS):
        raise ModelError("misuse", rounds.span, "these rounds are not possible", f"dcba takes 1 to {MAX_ROUNDS} rounds")
    return replace(system, selection=name.text, rounds=int(rounds.text) if rounds else 1)
