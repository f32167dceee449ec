"""Which objects become which, by name."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import networkx as nx

from psystem.base.errors import UsageError, listing, suggest
from psystem.compile.finding import possible
from psystem.ir import expr as ir
from psystem.ir.individuals import Act, Attribute, Get, Who, Word
from psystem.ir.model import SOURCE
from psystem.ir.system import System

_ARRIVALS = "(arrivals)"


def flows(system: System, only: Collection[str] = ()) -> nx.DiGraph[str]:
    """Each edge has the `labels` of its rules. An object that a rule gives back is neither source nor product."""
    names = {key: family.name for key, family in system.families.items()} | {SOURCE: _ARRIVALS}
    check_objects(only, system)
    graph: nx.DiGraph[str] = nx.DiGraph()
    steps = [
        (rule.label, *([names[term.family] for term in side] for side in (rule.takes, rule.makes)))
        for rule in system.rules
    ]
    steps += [(act.label, *sides) for act in system.acts for sides in _sides(system, act)]
    for label, *sides in steps:
        taken, made = (
            dict.fromkeys(name for name in side if not only or name.partition(" ")[0] in only) for side in sides
        )
        graph.add_nodes_from([*taken, *made])
        for source in [name for name in taken if name not in made] or taken:
            for product in (name for name in made if name not in taken):
                graph.add_edge(source, product)
                graph[source][product].setdefault("labels", []).append(label)
    return graph


def _sides(system: System, act: Act) -> Iterator[tuple[list[str], list[str]]]:
    """An individual is shown as `Person S`: by its species, and the value of its first state if it has one."""

    def shown(species: str, value: ir.Expr | None, who: Who | None) -> list[str]:
        state = _first_state(system, species)
        if state is None:
            return [species]
        codes = [word.code for word in ir.results(value) if isinstance(word, Word)] if value else []
        if who:
            codes = sorted(possible(act.conditions, Get(act.span, who, species, state.name), len(state.words)))
        return [f"{species} {state.words[code]}" for code in codes] if len(codes) < len(state.words) else [species]

    taken = [system.families[act.takes.family].name] if act.takes else []
    made = [system.families[term.family].name for term in act.makes]
    taken += [_ARRIVALS] * bool(act.times)
    taken += [name for who in act.removes for name in shown(who.species, None, who)]
    for change in act.changes:
        state = _first_state(system, change.species)
        value = dict(change.values).get(state.name) if state else None
        if change.who is None:
            made += shown(change.species, value, None)
        elif value:
            yield shown(change.species, None, change.who), shown(change.species, value, None)
    yield taken or (shown(act.subject.species, None, act.subject) if act.subject and made else []), made


def _first_state(system: System, species: str) -> Attribute | None:
    return next((attribute for attribute in system.species[species].attributes.values() if attribute.words), None)


def first_states(system: System) -> list[str]:
    return [f"{name} {state.words[0]}" for name in system.species if (state := _first_state(system, name))]


def mentions(system: System, act: Act) -> set[str]:
    """The individuals and objects that a rule has."""
    names = {who.species for who in (act.subject, act.partner) if who} | {change.species for change in act.changes}
    names |= {act.via.link.species} if act.via else set()
    return names | {system.families[term.family].name for term in (act.takes, *act.makes) if term}


def check_objects(wanted: Collection[str], system: System) -> None:
    names = {family.name for family in system.families.values()} - {SOURCE} | set(system.species)
    for name in sorted(set(wanted) - names):
        hint = suggest(name, names, f"the objects are {listing(sorted(names), 60)}")
        raise UsageError(f"there is no object `{name}`\nhint: {hint}")


def conserved(system: System) -> list[str]:
    """The objects that the invariants count. They are the model's subject; the others are its machinery."""
    found: list[str] = []
    waiting = [invariant.name for invariant in system.invariants]
    while waiting:
        for part in ir.walk(system.definitions[waiting.pop()].body):
            if isinstance(part, ir.Reference):
                waiting.append(part.name)
            elif isinstance(part, Who):
                found.append(part.species)
            elif isinstance(part, ir.Count) and isinstance(part.what, ir.Objects):
                found += [system.families[key].name for key, _ in part.what.families]
    return found
