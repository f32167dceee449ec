"""Which objects become which, by name."""

from __future__ import annotations

from collections.abc import Collection

import networkx as nx

from psystem.base.errors import UsageError, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.model import System


def flows(system: System, only: Collection[str] = ()) -> nx.DiGraph[str]:
    """Each edge has the `labels` of its rules. An object that a rule gives back is neither source nor product."""
    names = {key: family.name for key, family in system.families.items()}
    check_objects(only, system)
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(name for name in names.values() if name in (only or names.values()))
    for rule in system.rules:
        taken, made = (
            dict.fromkeys(names[t.family] for t in side if names[t.family] in graph)
            for side in (rule.takes, rule.makes)
        )
        for source in [name for name in taken if name not in made] or taken:
            for product in (name for name in made if name not in taken):
                graph.add_edge(source, product)
                graph[source][product].setdefault("labels", []).append(rule.label)
    return graph


def check_objects(wanted: Collection[str], system: System) -> None:
    names = {family.name for family in system.families.values()}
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
            elif isinstance(part, ir.Count) and isinstance(part.what, ir.Objects):
                found += [system.families[key].name for key, _ in part.what.families]
    return found
