"""The checks of the rules of individuals. Their types, and who writes what in a phase, are checked on loading."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from psystem.base.errors import Diagnostic, ModelError, listing, warning
from psystem.checks.weights import present
from psystem.codegen.program import Lowered
from psystem.compile.doubts import out_of_bounds
from psystem.compile.finding import possible
from psystem.compile.plan import Plan
from psystem.engine.formulas import Formulas
from psystem.engine.individuals.inputs import Inputs
from psystem.ir.dependence import free_variables
from psystem.ir.expr import results, walk
from psystem.ir.individuals import Bounded, Get, Read, Word


def check_individuals(plan: Plan, *, is_whole: bool) -> Iterator[Diagnostic]:
    """`is_whole` says that no statement was left out."""
    lowered = Lowered(plan)
    Inputs(plan, Formulas(plan.values), lowered.units)
    for act in (act for act in plan.system.cohorts if act.roll):
        from psystem.engine.individuals.load import find_columns

        find_columns(plan, act)
    yield from lowered.findings
    yield from _chances(plan)
    for part in walk((*plan.schedule.acts, *plan.schedule.censuses)):
        if isinstance(part, Bounded) and not free_variables(part):
            with suppress(ModelError):  # it may stand in a branch that is never taken
                values, (message, hint) = present(plan, part.value), out_of_bounds(part)
                for value in values[(values < 0) | (values > part.most)][:1] if values is not None else ():
                    yield warning("bad-number", part.span, message.format(value), hint)
    yield from _silent_rules(plan) if is_whole else ()


def _chances(plan: Plan) -> Iterator[Diagnostic]:
    for block in (block for phase in plan.schedule.phases for block in phase):
        total = np.zeros(len(plan.environments))
        for act in block.acts:
            if act.probability is None or (chance := present(plan, act.probability)) is None:
                continue
            if act.period:
                for rate in chance[chance < 0][:1]:
                    yield Diagnostic(
                        "bad-rate", act.probability.span, f"this rate is {rate:g}", "it cannot be negative"
                    )
                continue
            total += chance
            if (wrong := chance[(chance < 0) | (chance > 1 + 1e-9)]).size:
                yield Diagnostic(
                    "bad-probability",
                    act.probability.span,
                    f"this probability is {wrong[0]:g}",
                    "it lies between 0 and 1",
                )
            elif total.max() > 1 + 1e-6:
                message = f"the probabilities of {listing(each.label for each in block.acts)} sum to over 1"
                yield Diagnostic("block-sum", act.probability.span, message, "together they may be at most 1")


def _silent_rules(plan: Plan) -> Iterator[Diagnostic]:
    changes = [change for act in plan.schedule.acts for change in act.changes]
    born = {change.species for change in changes if change.who is None}
    given = {
        (c.species, name, word.code)
        for c in changes
        for name, value in c.values
        for word in results(value)
        if isinstance(word, Word)
    }
    copied = {
        (c.species, name)
        for c in changes
        for name, value in c.values
        for g in results(value)
        if isinstance(g, Get) and ((g.species, g.name) != (c.species, name) or isinstance(g.of, Read))
    }
    rewrites = (*plan.system.rules, *plan.system.initial, *(each.rewrite for each in plan.system.placements))
    rewrites += plan.system.events
    made = {(term.family, term.region) for each in (*rewrites, *plan.schedule.acts) for term in each.makes}  # type: ignore[attr-defined]
    for act in plan.system.acts:
        lacking = (
            [f"`{act.takes.span.text}` there"] if act.takes and (act.takes.family, act.takes.region) not in made else []
        )
        for who in filter(None, (act.subject, act.partner, act.via.link if act.via else None)):
            lacking += [] if who.species in born else [who.species]
            for attribute in plan.system.species[who.species].attributes.values():
                column, words = (who.species, attribute.name), attribute.words
                codes = possible(act.conditions, Get(who.span, who, *column), len(words))
                if words and column not in copied and not any((*column, code) in given for code in codes):
                    wanted = " or ".join(words[code] for code in sorted(codes)) or "as it asks"
                    lacking.append(f"{who.species} with {attribute.name} {wanted}")
        if lacking:
            message = f"{act.label} can never fire: there is never any {lacking[0]}"
            yield warning("never-fires", act.span, message, "correct it, or remove it")
