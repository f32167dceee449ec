"""What it takes to go on from a checkpoint of version 1, which psystem 0.1 wrote."""

from __future__ import annotations

import re
from collections.abc import Iterable

from psystem.compile.finding import link_of
from psystem.compile.plan import Plan
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import Survey
from psystem.results.record import text_hash


def earlier_hash(plan: Plan) -> str:
    """That of the model as 0.1 had it, whose `real` is today's `real32`."""
    return text_hash(re.sub(r"\breal32\b", "real", source.text) for source in plan.system.sources)


def correction(plan: Plan) -> str | None:
    """What 0.1 computed otherwise for this model, and kept in another form, so that its runs must be made again."""
    system, values = plan.system, plan.values
    if values.with_wholes:
        return "figures for the whole system"
    for name in _names(system.definitions[name].body for name in system.names_of("observable")):
        if system.definitions[name].kind not in ("observable", "switch") and _reads_a_count(plan, name):
            return "an observable that reads a `let`"
    for acts in (block.acts for phase in plan.schedule.phases for block in phase if len(block.acts) > 1):
        if (
            any(act.is_sure for act in acts)
            or len({(a.conditions, a.point, a.radius, a.takes, a.priority) for a in acts}) > 1
        ):
            return "a block of rules of individuals"
    if surveys := [
        part for part in ir.walk((*plan.schedule.acts, *plan.schedule.censuses)) if isinstance(part, Survey)
    ]:
        from psystem.engine.individuals.strategy import Strategy

        strategy = Strategy(plan)
        if any(strategy.link_of(survey) != link_of(survey) for survey in surveys):
            return "a sum over those who share a reference"
    return None


def _names(bodies: Iterable[object]) -> set[str]:
    return {part.name for part in ir.walk(tuple(bodies)) if isinstance(part, ir.Reference)}


def _reads_a_count(plan: Plan, name: str) -> bool:
    definition = plan.system.definitions[name]
    if definition.kind == "switch" or not plan.values.dependence.of(name) & Varies.RUN:
        return False
    return definition.kind == "observable" or any(_reads_a_count(plan, each) for each in _names([definition.body]))
