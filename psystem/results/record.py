"""The record of how a result was made. docs/formats.md describes it."""

from __future__ import annotations

import datetime
import hashlib
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from psystem.base.files import legible
from psystem.base.timeline import DATED_UNITS, Timeline
from psystem.base.version import VERSION
from psystem.compile.plan import Plan
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import ID, Species
from psystem.ir.model import AS_GIVEN, TEXTS, ByRun, Definition, File, Listed
from psystem.results.draws import describe_draws
from psystem.results.metrics import forms
from psystem.results.observables import describe
from psystem.syntax.lines import on_one_line

FORMAT = "psystem-result"
FORMAT_VERSION = 1

Record = dict[str, Any]


def record(plan: Plan, scenario: str | None, seed: int, runs: int, steps: int) -> Record:
    system = plan.system
    parameters = {name: _setting(system.definitions[name], plan) for name in system.names_of("param", "table")}
    parameters = {name.removesuffix(AS_GIVEN): value for name, value in parameters.items()}
    parameters |= {name: path.name for name, path in system.paths.items() if path.declared or not path.within}
    tables = [(table.name, text_hash([table.text])) for table in plan.values.library.files]
    tables += [(roll.path.name, roll.sha256) for roll in plan.rolls.values()]
    by_run = {each.span.source for each in system.drawn.values() if isinstance(each, ByRun)}
    tables += [(source.name, text_hash([source.text])) for source in by_run]
    parameters |= system.conventions
    if system.start:
        parameters["start"] = system.start.isoformat()
    everywhere = Scope.everywhere(len(plan.environments))
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "psystem_version": VERSION,
        "model": legible(Path(system.sources[0].name).name),
        "model_sha256": text_hash(source.text for source in system.sources),
        "tables": [{"file": Path(name).name, "sha256": digest} for name, digest in tables],
        "scenario": scenario and legible(scenario),
        "parameters": parameters,
        "selection": system.selection,
        "rounds": system.rounds,
        "seed": seed,
        "runs": runs,
        "steps": steps,
        "time_unit": system.time_unit,
        "last_time": steps // plan.steps_per_row,
        "environments": list(plan.environments.texts),
        "observables": {name: each.described() for name, each in describe(plan).items()},
        "metric_forms": forms(plan),
        "draws": describe_draws(plan),
        "combined": plan.values.wholes.ways,
        "map": [plan.values.evaluate(axis, everywhere).astype(float).tolist() for axis in system.position],
        "individuals": {
            name: {
                "position": list(species.position),
                "references": {each.name: each.target for each in species.attributes.values() if each.target},
                **({"texts": texts} if (texts := _texts(species, plan)) else {}),
            }
            | ({"grid": True} if species.grid else {})
            | ({"on": species.on} if species.on else {})
            for name, species in system.species.items()
        },
    }


def _texts(species: Species, plan: Plan) -> list[str]:
    """The attributes whose values come from files as texts, though they may look like numbers."""
    named = {kind for kind, ids in plan.ids.items() if ids.are_names}
    return [ID] * (species.name in named) + [
        each.name
        for each in species.attributes.values()
        if each.target in named or each.domain == ir.Named(each.span, TEXTS)
    ]


def timeline_of(record: Record) -> Timeline:
    """It has no dates if a study's scenarios or points differ in their start."""
    unit, start = record["time_unit"], record.get("parameters", {}).get("start")
    is_varied = any("start" in each for each in (record.get("vary", {}), *record.get("scenarios", {}).values()))
    is_dated = unit in DATED_UNITS and isinstance(start, str) and not is_varied
    return Timeline(unit, datetime.date.fromisoformat(start) if is_dated else None)


def finite(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def text_hash(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


def _setting(definition: Definition, plan: Plan) -> str | float:
    """A number where there is just one, or else the text that `--set` would take."""
    body = definition.body
    if isinstance(body, File):
        return plan.system.paths[body.name].name if body.is_path else body.name
    if isinstance(body, Listed) and all(isinstance(value, ir.Number) for value in body.values):
        return ", ".join(str(value.value) for value in body.values if isinstance(value, ir.Number))
    if isinstance(body, ByRun):
        return f"for each run from {Path(body.span.source.name).name}"
    if isinstance(body, ir.Label):
        return body.text
    if isinstance(body, ir.Expr) and not definition.axes and plan.values.dependence.of(definition.name) is Varies.NEVER:
        number: float = plan.values.value(definition.name).item()
        return number if math.isfinite(number) else str(number)
    return on_one_line(body.span)
