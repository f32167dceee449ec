"""Resolves metrics: figures for a whole run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from psystem.base.errors import ModelError
from psystem.ir import expr as ir
from psystem.ir.system import System
from psystem.resolve.expressions import expression
from psystem.resolve.names import Context, Names
from psystem.syntax.tree import Node


def metrics(nodes: Mapping[str, Node], names: Names, known: Mapping[str, ir.Expr] | None = None) -> dict[str, ir.Expr]:
    """These formulas, after or in place of those `known`."""
    found = dict(known or {})
    plain = replace(names, individuals=None)
    for name, node in nodes.items():
        found[name] = expression(node, Context(plain, metrics={*found, *nodes} - {name}))
    reads = {name: [part.name for part in ir.walk(body) if isinstance(part, ir.Metric)] for name, body in found.items()}
    try:
        TopologicalSorter(reads).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        message = f"`{cycle[0]}` depends on itself: {' -> '.join(cycle)}"
        raise ModelError("circular", found[cycle[0]].span, message, "define one of these without the others") from None
    return found


def with_usual_metrics(system: System) -> System:
    """For a model that declares none: the last value and the peak of each observable without indices."""
    usual: dict[str, ir.Expr] = {}
    for name in () if system.metrics else system.names_of("observable"):
        if not (definition := system.definitions[name]).axes:
            course = ir.Reference(definition.span, name)
            usual |= {name: course, f"peak({name})": ir.Over(definition.span, "peak", course)}
    return replace(system, metrics=system.metrics or usual)
