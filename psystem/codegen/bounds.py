"""Bounds on a formula over all individuals, by interval arithmetic, so that a rare draw can be thinned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

from psystem.codegen import layout as at
from psystem.codegen import sets
from psystem.codegen.facts import is_arithmetic
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index, member, renamed
from psystem.codegen.sets import is_count
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import free_variables
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import HERE, Get, Survey

_BINARY = {"+": "plus", "*": "times", "/": "divided", "^": "raised", "min": "least", "max": "greatest"}
_UNARY = {"neg": "negated", "abs": "absolute", "exp": "exponential", "log": "logarithm", "sqrt": "root"}
_STEPS = 60  # in a formula that is worth it


def can_bound(emit: Emitter, expr: Expr) -> bool:
    steps = list(_parts(emit, expr))
    return len(steps) <= _STEPS and None not in steps


def _parts(emit: Emitter, expr: Expr) -> Iterator[Expr | None]:
    operands = _operands(emit, expr)
    yield None if operands is None else expr
    for each in operands or ():
        yield from _parts(emit, each)


def _operands(emit: Emitter, expr: Expr) -> tuple[Expr, ...] | None:
    """Those from whose bounds its own follow, or None if it has none."""
    if emit.facts.follows_the_clock(expr) or not (emit.facts.is_personal(expr) or free_variables(expr)):
        return ()
    match expr:
        case Get(refers=False) if expr.name not in (own.ID, HERE):
            return ()
        case ir.Reference() | own.Draw() | ir.Member():
            return ()
        case own.Bounded() | own.Required():
            return (expr.value,)
        case ir.Choice():
            return tuple(ir.results(expr))
        case Operation() if not is_arithmetic(expr):
            return ()
        case Operation(operator="/") if ratio := _with_mean(expr):
            return (ratio,)
        case Operation() if expr.operator in (*_BINARY, *_UNARY):
            return expr.operands
    return None


def _with_mean(expr: Operation) -> Expr | None:
    """`a * sum(x for A) / count(B)` lies within the bounds of `a * x` or 0, if A is a part of B."""
    numerator, count = expr.operands
    if not (isinstance(count, Survey) and is_count(count)):
        return None

    def mean(part: Expr) -> Expr | None:
        if isinstance(part, Survey) and part.operator == "sum" and not (part.among.limit or part.among.via):
            among = renamed(part.among, part.among.who, count.among.who)
            is_part = {*count.among.conditions} <= {
                *among.conditions
            } and part.among.who.species == count.among.who.species
            if is_part and replace(among, conditions=count.among.conditions) == count.among:
                return ir.Choice(part.span, ((part, part.body),), ir.Number(part.span, 0))
        if isinstance(part, Operation) and part.operator in ("*", "/", "neg"):
            for k, operand in enumerate(part.operands[: 1 if part.operator == "/" else None]):
                if found := mean(operand):
                    return replace(part, operands=(*part.operands[:k], found, *part.operands[k + 1 :]))
        return None

    return mean(numerator)


def interval(emit: Emitter, expr: Expr) -> str:
    """The code of a pair of numbers. Either is NaN if the formula may have no value."""
    source, facts = emit.source, emit.facts
    if facts.follows_the_clock(expr):
        return source.let(f"(np.float64({(value := emit.value(expr))}), np.float64({value}))")
    if not facts.is_personal(expr):
        places = source.field(at.ENVIRONMENTS)
        return source.let(f"extremes({source.pointer('f64', 'constant', 'formula', expr)}, {places})")
    operands = [interval(emit, each) for each in _operands(emit, expr) or ()]
    match expr:
        case Get():
            one = member(expr.span, expr.species)
            index = sets.use(emit, Index(one, at.RANGE, (replace(expr, of=one),), is_observed=emit.is_observing))
            return source.let(f"extremes({source.pointer('f64', 'index', index, 'geometry')}, 2)")
        case ir.Reference():
            return source.let(f"extremes({source.pointer('f64', 'extremes', expr.name)}, 2)")
        case Operation() if expr.operator in _UNARY:
            return source.let(f"{_UNARY[expr.operator]}({operands[0]})")
    if not operands:
        return source.let("(0.0, 1.0)")
    function = _BINARY[expr.operator] if isinstance(expr, Operation) else "hull"
    return reduce(lambda one, other: source.let(f"{function}({one}, {other})"), operands)
