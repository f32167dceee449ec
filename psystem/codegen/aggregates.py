"""Lowers a global aggregate, as in an observable, to a function that writes one result for each environment.

Its `stage` is the address of the results, and its `part` that of the variables of one cell. If a condition alone sorts
individuals into the cells, it gets the least and the greatest key instead, and fills all cells in one pass.
"""

from __future__ import annotations

from psystem.codegen import drivers, sets
from psystem.codegen import layout as at
from psystem.codegen.drivers import Pass
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index
from psystem.codegen.sets import is_count
from psystem.compile.plan import Plan
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.individuals import Census

MAX_KEYS = 1024  # from the least key to the greatest


def key_of(plan: Plan, census: Census) -> tuple[ir.Expr, ir.Expr] | None:
    """A condition `key == variable`, and its key."""
    if len(census.by) != 1 or census.survey.among.limit:
        return None
    members, variable = plan.values.index(census.by[0].domain).values, census.by[0].variable
    uses = [part for part in ir.find(census.survey, ir.Variable) if part.name == variable]
    for test in census.survey.among.conditions if len(uses) == 1 and len(members) else ():
        if isinstance(test, ir.Operation) and test.operator == "==" and uses[0] in test.operands:
            is_narrow = int(members.max()) - int(members.min()) < MAX_KEYS
            return (test, test.operands[test.operands[0] == uses[0]]) if is_narrow else None
    return None


def lower(emit: Emitter, census: Census) -> None:
    source, survey, among = emit.source, census.survey, census.survey.among
    emit.is_observing, emit.part, emit.surveys = True, "0", list(dict.fromkeys(ir.find(survey.body, own.Survey)))
    out, variables = source.once("f64(stage)"), source.once("f64(variables)")
    for number, loop in enumerate(census.by):
        emit.bound[ir.Variable(loop.span, loop.variable)] = source.once(f"{variables}[{number}]")
    used: dict[Index, None] = emit.used
    source.line("part, parts, visited = 0, 1, 0")
    source.later(lambda: drivers.refresh(emit, list(used), emit.size(among.who.species)))
    sorting, key = key_of(emit.plan, census) or (None, None)
    conditions = tuple(part for test in among.conditions if test is not sorting for part in ir.conjuncts(test))
    if among.limit or among.via:
        with source.loop(source.field(at.ENVIRONMENTS)) as emit.environment:
            source.line(f"{out}[{emit.environment}] = {emit.value(survey)}")
    elif is_count(survey) and not (among.radius or key or emit.several) and _is_exact(emit, among.who, conditions):
        source.line(f"{out}[0] = {drivers.count(emit, among.who, conditions)[0]}")
    else:
        is_single = not (key or emit.several)
        result = source.let(f"{out}[0]") if is_single else ""
        with drivers.each(emit, Pass("", who=among.who, conditions=conditions)):
            cell = emit.environment
            if among.radius:
                sets.measure(emit, among.who, among.who, [emit.value(each) for each in among.centre])
            for test in among.conditions:
                if key and test is sorting:
                    value = emit.value(key)
                    is_whole = "" if emit.is_whole(key) else f" and {value} % 1 == 0"
                    source.line(f"if not ({variables}[0] <= {value} <= {variables}[1]{is_whole}): continue")
                    cell = source.let(f"np.int64({value} - {variables}[0]) * {source.field(at.ENVIRONMENTS)} + {cell}")
                else:
                    emit.keep_if([test])
            if among.radius:
                distance = emit.value(own.Distance(among.span, among.who))
                source.line(f"if not {distance} <= {emit.value(among.radius)}: continue")
            emit.accumulate(survey.operator, result or f"{out}[{cell}]", emit.value(survey.body))
        source.line(f"{out}[0] = {result}" if is_single else "pass")
    source.line("return 0")


def _is_exact(emit: Emitter, who: own.Who, conditions: tuple[ir.Expr, ...]) -> bool:
    return drivers.masks(emit, who, conditions)[1]
