"""Checks that what shapes a system is fixed for a whole run. It depends on the settings, so it comes after them."""

from __future__ import annotations

from dataclasses import replace

from psystem.base.errors import ModelError
from psystem.ir import expr as ir
from psystem.ir.dependence import Dependence, Varies
from psystem.ir.individuals import Census
from psystem.ir.metrics import axes_of, local_parts
from psystem.ir.model import Drawn, File, Listed, Rewrite
from psystem.ir.system import System

_ANY = Varies.PLACE | Varies.TIME | Varies.RUN
_IN_TIME = Varies.TIME | Varies.RUN
_IN_A_RUN = Varies.PLACE | Varies.TIME


def check_constancy(system: System, dependence: Dependence) -> None:
    observables = system.names_of("observable")
    is_alone = isinstance(system.environments, Listed) and len(system.environments.values) == 1

    def forbid(
        item: object, ways: Varies, what: str, hint: str = "use a value that is fixed for the whole run"
    ) -> None:
        if not dependence.varies(item) & ways:
            return
        for part in ir.walk(item):
            if isinstance(part, ir.Reference | ir.Here | ir.Clock | ir.DatePart | ir.StepTime) and (
                found := dependence.varies(part) & ways
            ):
                how = "differs between environments"
                if found & _IN_TIME:
                    how = "differs between runs" if Varies.RUN in dependence.varies(part) else "changes with time"
                    how = "changes with time" if found & _IN_TIME == Varies.TIME else how
                if Varies.STATE in dependence.varies(part) and ways is not Varies.PLACE:
                    how = "watches an observable" if part.span.text in observables else "follows the counts"
                message = f"{what} cannot depend on `{part.span.text}`, which {how}"
                raise ModelError("misuse", part.span, message, hint)

    forbid((*system.indices.values(), system.environments), _ANY, "an index")
    forbid(tuple(system.families.values()), _ANY, "the range of an object")
    forbid(tuple(system.paths.values()), _ANY, "the option of a tool")
    forbid(system.steps_per_unit, _ANY, f"the length of a {system.time_unit}")
    forbid(system.position, _IN_TIME, "an environment's position")
    forbid(tuple(map(axes_of, metrics := tuple(system.metrics.values()))), _ANY, "the range of a metric")
    local = set(map(id, local_parts(metrics)))
    for part in ir.walk(metrics):
        if isinstance(part, ir.Here) or (isinstance(part, ir.Reference) and part.name not in observables):
            hint = f"observe it, and use the observable here: `observe NAME = {part.span.text}`"
            hint = "end the metric with `in each environment`" if isinstance(part, ir.Here) else hint
            ways = Varies.TIME if id(part) in local else _IN_A_RUN
            forbid(replace(part, indices=()) if isinstance(part, ir.Reference) else part, ways, "a metric", hint)
    for definition in system.definitions.values():
        forbid(definition.axes, _ANY, "the range of a table")
        if isinstance(definition.body, File):
            forbid(definition.body, _ANY, "a table's default")
        if isinstance(drawn := definition.body, Drawn):
            if not drawn.every:
                forbid(drawn.parameters, Varies.TIME, "a draw for a whole run", f"add `every {system.time_unit}`")
            if not (drawn.is_local or is_alone):
                hint = "add `in each environment`; or draw a shared number, and scale it in a `let`"
                forbid(drawn.parameters, Varies.PLACE, "a draw that all environments share", hint)
        for part in ir.walk(definition.body):
            if isinstance(part, ir.Calendar):
                forbid(tuple(part.moments), _IN_A_RUN, "a calendar's date")
            elif isinstance(part, ir.Count) and isinstance(part.what, ir.Firings):
                forbid(part.what.by, _ANY, "the range of `by`")
    rewrites: list[Rewrite] = [*system.rules, *system.initial, *(p.rewrite for p in system.placements)]
    for rewrite in rewrites:
        forbid(rewrite.takes, _IN_TIME, "a left side")
        forbid((rewrite.loops, *(term.loops for term in rewrite.makes)), _IN_TIME, "the range of a variable")
    forbid((system.initial, system.placements), Varies.STATE, "the initial objects")
    forbid(
        tuple(term.indices for each in system.initial for term in each.makes),
        Varies.RUN,
        "an initial object's index",
        "give it a count of 0 or 1: `X{i} * (i == k)`",
    )
    forbid(tuple(placement.rewrite for placement in system.placements), Varies.RUN, "what is placed")
    forbid(tuple(placement.amount for placement in system.placements), Varies.PLACE, "the number to place")
    forbid(system.cohorts, Varies.STATE, "the initial individuals")
    forbid(
        tuple((each.loops, each.conditions) for each in system.cohorts if not each.subject),
        Varies.RUN,
        "the range of initial individuals",
    )
    forbid(tuple((event.takes, event.makes) for event in system.events), _ANY, "the objects of an event")
    forbid(tuple(cohort.amount for cohort in system.cohorts if cohort.subject), Varies.PLACE, "the number to place")
    forbid(
        tuple((a.domain, a.key) for each in system.species.values() for a in each.attributes.values()), _ANY, "a range"
    )
    forbid(tuple(each.norm for each in system.species.values()), _ANY, "a norm")
    forbid(tuple((each.grid, each.wrap) for each in system.species.values()), _ANY, "the size of a space")
    censuses = (part for part in ir.walk(tuple(system.definitions.values())) if isinstance(part, Census))
    for census in censuses:
        forbid(census.survey, Varies.STATE, "a count of individuals")
        forbid(census.by, _ANY, "the range of a count of individuals")
