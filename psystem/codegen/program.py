"""Lowers the rules and the aggregates of a model to the units that the engine compiles."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeVar

from psystem.codegen import aggregates, at_once, in_turn, surveys
from psystem.codegen import layout as at
from psystem.codegen.drivers import Pass
from psystem.codegen.facts import Facts
from psystem.codegen.formulas import Context, Emitter
from psystem.codegen.indexes import Index, Indexes
from psystem.codegen.keys import lower_keys
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Source, Unit
from psystem.compile.plan import Plan
from psystem.compile.schedule import Phase
from psystem.ir import expr as ir
from psystem.ir import individuals as own

Item = TypeVar("Item")
_MOST_UNROLLED = 27


@dataclass(frozen=True)
class LoweredPhase:
    blocks: Phase
    unit: Unit
    passes: list[Pass]


class Lowered:
    """`phases` are those of a step, and then those of the start and of events. `logged` rules leave events."""

    def __init__(self, plan: Plan, logged: Collection[str] = ()) -> None:
        self.facts = facts = Facts(plan)
        self.indexes, schedule = Indexes(facts), plan.schedule
        context = Context(facts, self.indexes, surveys.survey, frozenset(logged), [], {}, [])
        self.phases: list[LoweredPhase] = []
        for phase in (*schedule.phases, *schedule.start):
            emit = Emitter(context, Source(phase[0].acts[0].span))
            blocks = tuple(replace(block, acts=tuple(_unrolled(facts, act) for act in block.acts)) for block in phase)
            passes = (in_turn if phase[0].acts[0].in_turn else at_once).lower(emit, blocks)
            self.phases.append(LoweredPhase(phase, emit.source.unit, passes))
        self.aggregates: dict[own.Census, Unit] = {}
        for census in schedule.censuses:
            aggregates.lower(emit := Emitter(context, Source(census.span, "stage, variables, _")), census)
            self.aggregates[census] = emit.source.unit
        self.keys: dict[Index, Unit] = {
            index: lower_keys(context, index).unit
            for index in self.indexes.columns
            if index.kind in (at.GROUPED, at.COUNTED)
        }
        self.units = [source.finish() for source in context.sources]
        self.findings = context.findings


def _unrolled(facts: Facts, item: Item) -> Item:
    """With its short sums over individuals by number written out, so that their terms can share work."""

    def written_out(part: ir.Part) -> ir.Part | None:
        if not (
            isinstance(part, ir.Fold) and part.operator == "sum" and any(ir.find(part.body, own.Numbered | own.CellAt))
        ):
            return None
        ranges = []
        for domain in (loop.domain for loop in part.loops):
            if not isinstance(domain, ir.Range) or any(ir.find(domain, ir.Reference)):
                return None
            low, high = facts.fixed(domain.low), facts.fixed(domain.high)
            if low is None or high is None or low % 1 or high % 1:
                return None
            ranges.append(range(int(low), int(high) + 1))
        if not 1 < math.prod(map(len, ranges)) <= _MOST_UNROLLED or any(ir.find(part.body, ir.Fold | own.Survey)):
            return None
        term, terms = part.body, []
        if part.conditions:
            term = ir.Choice(
                part.span, ((ir.Operation(part.span, "and", part.conditions), term),), ir.Number(part.span, 0)
            )
        for values in product(*ranges):
            terms.append(_at(term, {loop.variable: value for loop, value in zip(part.loops, values, strict=True)}))
        return ir.Operation(part.span, "+", tuple(terms))

    is_worth = facts.uses(Shortcut.UNROLLED_SUM) and any(ir.find(item, own.Numbered | own.CellAt))
    return ir.rewrite(item, written_out) if is_worth else item


def _at(term: ir.Expr, values: dict[str, int]) -> ir.Expr:
    def number(part: ir.Part) -> ir.Part | None:
        return (
            ir.Number(part.span, values[part.name]) if isinstance(part, ir.Variable) and part.name in values else None
        )

    return ir.rewrite(term, number)
