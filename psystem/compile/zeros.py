"""Finds where a formula is sure to be 0, so that a sum can leave out those terms, and a rule those instances."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from psystem.compile.evaluate import Evaluator
from psystem.compile.joins import constant, support
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.expr import Expr, Operation
from psystem.ir.operators import OPERATORS


def unless_zero(evaluator: Evaluator, expr: Expr, is_fixed: Callable[[Expr], bool]) -> list[Expr]:
    """Conditions that all hold wherever the formula is not 0. They read only parts that are fixed, and guard each other
    in their order. A product with a factor of 0 is 0, whatever the others are.
    """

    def of(part: Expr) -> list[Expr]:
        return unless_zero(evaluator, part, is_fixed)

    expr = evaluator.opened(expr)
    match expr:
        case Operation(operator="*"):
            return [condition for factor in expr.operands for condition in of(factor)]
        case Operation(operator="/" | "neg" | "abs" | "sqrt"):
            return of(expr.operands[0])
        case Operation(operator="^", operands=[base, power]) if is_fixed(power) and not evaluator.needs(power):
            value = constant(evaluator, power, Scope())
            return of(base) if value is not None and value[0] > 0 else []
        case Operation(operator="+") if all(found := list(map(of, expr.operands))):
            return [_either(found)]
        case ir.Choice() if all(is_fixed(test) for test, _ in expr.cases):
            return _of_branches(expr, of)
    if (cells := support(evaluator, expr, always=True)) and not cells.elsewhere[0]:
        is_known = all(is_fixed(index) for table in cells.tables for index in table.indices)
        return [_either([[_has_a_cell(evaluator, table)] for table in cells.tables])] if is_known else []
    return [expr] if _is_test(expr) and evaluator.needs(expr) and is_fixed(expr) else []


def _of_branches(choice: ir.Choice, of: Callable[[Expr], list[Expr]]) -> list[Expr]:
    """There are none if the last branch may have a value anywhere."""
    ways: list[list[Expr]] = []
    passed: list[Expr] = []
    for test, branch in choice.cases:
        ways += [] if _is_zero(branch) else [[*passed, test, *of(branch)]]
        passed.append(Operation(test.span, "not", (test,)))
    if not _is_zero(choice.otherwise):
        if not (last := of(choice.otherwise)):
            return []
        ways.append([*passed, *last])
    return ways[0] if len(ways) == 1 else [_either(ways)] if ways else []


def _is_zero(expr: Expr) -> bool:
    return isinstance(expr, ir.Number) and expr.value == 0


def _is_test(expr: Expr) -> bool:
    if isinstance(expr, Operation):
        return expr.operator in ("and", "or") or OPERATORS[expr.operator].is_test
    return isinstance(expr, ir.Member)


def _has_a_cell(evaluator: Evaluator, table: ir.Reference) -> Expr:
    sparse = evaluator.sparse(table.name)
    assert sparse
    return Operation(table.span, "!=", (table, ir.Number(table.span, sparse.default.item())))


def _either(ways: Sequence[Sequence[Expr]]) -> Expr:
    def joined(operator: str, parts: Sequence[Expr]) -> Expr:
        return parts[0] if len(parts) == 1 else Operation(parts[0].span, operator, tuple(parts))

    return joined("or", [joined("and", way) for way in ways])
