"""The shape of a model in its own names, as JSON: what a saved state and the model that takes it over must share."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from psystem.base.errors import counted, listing
from psystem.base.timeline import STEP
from psystem.compile.definitions import switch_memory
from psystem.compile.plan import Plan
from psystem.engine.recorder import cells_of
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import HERE, ID, Attribute
from psystem.ir.model import SOURCE, Drawn
from psystem.sheets.index import Index

Outline = dict[str, Any]


def outline(plan: Plan) -> Outline:
    system, regions = plan.system, plan.system.regions
    return {
        "time": "steps"
        if system.time_unit == STEP
        else f"{system.time_unit}s of {counted(plan.steps_per_row, 'step')}",
        "start": system.start and system.start.isoformat(),
        "environments": list(plan.environments.texts),
        "membranes": {each.label: regions[each.parent].label for each in regions[1:]},
        "objects": {
            key: {"name": shelf.name, "indices": [_members(axis) for axis in shelf.axes]}
            for key, shelf in plan.catalogue.shelves.items()
            if shelf.name != SOURCE
        },
        "individuals": {
            kind: {
                "position": list(species.position),
                "attributes": {n: _type(plan, a) for n, a in species.attributes.items() if n not in (ID, HERE)},
                **({"ids": plan.ids[kind].sha256} if kind in plan.ids else {}),
            }
            for kind, species in system.species.items()
        },
    }


def _members(index: Index) -> list[str]:
    return [text] if not index.labels and ".." in (text := str(index)) and "," not in text else list(index.texts)


def _type(plan: Plan, attribute: Attribute) -> str:
    if attribute.words:
        return " | ".join(attribute.words)
    if attribute.members:
        parts = f" by {', '.join(_members(plan.values.index(attribute.key)))}" if attribute.key else ""
        return f"list of {attribute.members}{parts}"
    if attribute.domain:
        return ", ".join(_members(plan.values.index(attribute.domain)))
    return attribute.target or attribute.storage


def differences(then: Outline, now: Outline) -> Iterator[str]:
    """Each as a sentence about the state. The model may have more objects than it."""
    if then["time"] != now["time"]:
        yield f"it counts {then['time']}, and this model {now['time']}"
    if then["start"] != now["start"]:
        yield f"its start date is {then['start'] or 'none'}, and this model's is {now['start'] or 'none'}"
    yield from _of_lists("it", "environment", then["environments"], now["environments"])
    yield from _of_lists("it", "membrane", sorted(then["membranes"]), sorted(now["membranes"]))
    for label, parent in then["membranes"].items():
        if now["membranes"].get(label) != parent:
            yield f"its membrane {label} lies in {parent or 'the environment'}, and this model's lies elsewhere"
    for key, family in then["objects"].items():
        name, axes = family["name"], family["indices"]
        if key not in now["objects"]:
            indices = f"{{{','.join('_' * len(axes))}}}" if axes else ""
            yield f"it has the object `{name}{indices}`, which this model lacks"
            continue
        for number, (old, new) in enumerate(zip(axes, now["objects"][key]["indices"], strict=True), 1):
            yield from _of_lists(f"index {number} of its object `{name}`", "member", old, new)
    yield from _of_individuals(then["individuals"], now["individuals"])


def _of_individuals(then: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    yield from _of_lists("it", "kind of individual", sorted(then), sorted(now))
    for kind in (kind for kind in then if kind in now):
        old, new = then[kind]["attributes"], now[kind]["attributes"]
        yield from _of_lists(f"its {kind}", "attribute", sorted(old), sorted(new))
        for name in (name for name in old if old[name] != new.get(name)):
            yield f"its `{kind}.{name}` is `{old[name]:.200}`, and this model's is `{new.get(name)!s:.200}`"
        if then[kind].get("ids") != now[kind].get("ids"):
            yield f"its {kind} has other ids than this model's files give, or has them in another order"
        yield from _of_lists(f"the position of its {kind}", "coordinate", then[kind]["position"], now[kind]["position"])


def _of_lists(owner: str, noun: str, then: Sequence[str], now: Sequence[str]) -> Iterator[str]:
    old, new = set(then), set(now)
    if noun == "member" and old != new and max(len(old), len(new)) < 6:
        yield f"{owner} is {listing(then)}, and this model's is {listing(now)}"
    elif gone := [each for each in then if each not in new]:
        yield f"{owner} has the {noun} `{gone[0]}`, which this model lacks"
    elif added := [each for each in now if each not in old]:
        yield f"{owner} lacks the {noun} `{added[0]}`, which this model has"
    elif list(then) != list(now):
        yield f"{owner} has its {noun}s in another order than this model: {listing(then)}"


def signatures(plan: Plan) -> dict[str, str]:
    """For each input of a row of results, a hash of what it is and of its cells. It tells it again in another plan."""
    values, found = plan.values, {}

    def sign(what: object, axes: Sequence[Index]) -> str:
        return hashlib.sha256(json.dumps([what, *map(_members, axes)]).encode()).hexdigest()[:16]

    for tally in plan.tallies.of.values():
        found[tally.name] = sign(tally.name, tally.axes)
    for census, name in values.censuses.items():
        axes = [values.index(loop.domain) for loop in census.by]
        found[name] = sign(["aggregate", plain(census.span.text)], axes)
    for name, definition in plan.system.definitions.items():
        if Varies.TIME in values.dependence.of(name):
            names = [name, *[ir.whole_name(name)] * (name in values.with_wholes)]
            names += [switch_memory(name), switch_memory(name, before=True)] * (definition.kind == "switch")
            for each in names:
                kind = "draw" if isinstance(definition.body, Drawn) else definition.kind
                found[each] = sign([each, kind, cells_of(plan, name)[0]], values.axes(definition))
    return found


def plain(formula: str) -> str:
    return "".join(formula.split())
