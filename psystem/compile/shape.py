"""Tells the values that shape a plan from those that only fill it. A sweep over the latter grounds the rules once."""

from __future__ import annotations

from dataclasses import fields

from psystem.ir import expr as ir
from psystem.ir.dependence import Dependence, Varies
from psystem.ir.individuals import Census
from psystem.ir.model import Definition, File, Rewrite, Rule, System

_FREE = ("sources", "definitions", "scenarios", "metrics")  # the fields of a system that do not shape it


class Shape:
    def __init__(self, system: System, dependence: Dependence) -> None:
        self.system, self._dependence = system, dependence
        shaping: list[object] = [system.environments, system.steps_per_day]
        shaping += [*system.indices.values(), *system.families.values(), *system.paths.values()]
        rewrites: list[Rewrite] = [*system.rules, *system.initial, *(each.rewrite for each in system.placements)]
        for rewrite in rewrites:
            shaping += [rewrite.takes, rewrite.loops, *((term.indices, term.loops) for term in rewrite.makes)]
            is_rule = isinstance(rewrite, Rule)
            shaping += [each for each in rewrite.conditions if not (is_rule and dependence.varies(each) & Varies.TIME)]
        # A range is evaluated once, unless it belongs to a fold and no count is split by it.
        everything = (*system.definitions.values(), *rewrites, *system.acts, *system.cohorts)
        parts = list(ir.walk((*everything, *(a for s in system.species.values() for a in s.attributes.values()))))
        folded = {id(loop.domain) for part in parts if isinstance(part, ir.Fold) for loop in part.loops}
        shaping += [part for part in parts if isinstance(part, ir.Range) and id(part) not in folded]
        shaping += [part.by for part in parts if isinstance(part, Census)]
        shaping += [part.what.by for part in parts if isinstance(part, ir.Count) and isinstance(part.what, ir.Firings)]
        self._shaping = _names(tuple(shaping))
        self._reads = {name: _names(definition) for name, definition in system.definitions.items()}

    def changes(self, other: System, dependence: Dependence) -> set[str] | None:
        """The definitions that have other values in `other`, or None if it has another shape."""
        system = self.system
        kept = (field.name for field in fields(system) if field.name not in _FREE)
        if list(system.definitions) != list(other.definitions):
            return None
        if any(getattr(system, name) != getattr(other, name) for name in kept):
            return None
        if any(old.span.source.path != other.paths[name].span.source.path for name, old in system.paths.items()):
            return None
        changed: set[str] = set()
        for name in dependence.order:
            old, new = system.definitions[name], other.definitions[name]
            if dependence.of(name) != self._dependence.of(name) or old.axes != new.axes:
                return None
            if _file(old) != _file(new):
                return None
            if old is not new and old != new:
                if old.kind == "observable" or _names(new) != self._reads[name]:
                    return None
                changed.add(name)
            elif self._reads[name] & changed:
                changed.add(name)
        return None if changed & self._shaping else changed


def _file(definition: Definition) -> object:
    return isinstance(definition.body, File) and (definition.body, definition.body.key)


def _names(item: object) -> set[str]:
    return {part.name for part in ir.walk(item) if isinstance(part, ir.Reference)}
