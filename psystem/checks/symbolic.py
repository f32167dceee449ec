"""Formulas as SymPy expressions. They are built from the IR, never parsed from text."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from decimal import Decimal
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy

from psystem.checks.unknowns import Unknowns
from psystem.compile.scope import Scope
from psystem.compile.values import Values
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies, free_variables
from psystem.ir.individuals import Census
from psystem.ir.operators import OPERATORS

Sym = Any  # a SymPy expression
Decide = Callable[[Sym], bool]

_MAX_TERMS, _MAX_POWER = 2000, 12


class TooHard(Exception):
    """A formula is beyond what is tried."""


def exact(value: float) -> Sym:
    """The decimal that a number was written as, so that 0.1 + 0.9 is 1."""
    if not math.isfinite(value):
        return sympy.oo if value > 0 else -sympy.oo
    if isinstance(value, int):
        return sympy.Integer(value)
    return sympy.Rational(*Decimal(repr(value)).as_integer_ratio())


class Symbolic:
    """Translates one path through a formula: `decide` says which way each open comparison goes."""

    def __init__(self, values: Values, unknowns: Unknowns) -> None:
        self._values, self._unknowns = values, unknowns
        self.present: dict[Sym, Sym] = {}  # each symbol's value at the start of a run
        self.whole: set[Sym] = set()  # the symbols that take whole values only
        self.cells: dict[Sym, int] = {}  # for the symbols that count objects, the cell of the tallies
        self.censuses: dict[Sym, Census] = {}
        self._symbols: dict[Hashable, Sym] = {}
        self.counting = False  # whether observables are opened up into counts

    def of(self, expr: ir.Expr, scope: Scope, decide: Decide) -> Sym:
        """`scope` has one row."""
        values = self._values
        if not self._unknowns.are_in(expr):
            return exact(values.evaluate(expr, scope).item())
        match expr:
            case ir.Clock():
                return self._symbol("clock", values.system.time_unit, 1, whole=True)
            case ir.Reference():
                return self._reference(expr, scope, decide)
            case ir.Operation():
                return self._operation(expr, scope, decide)
            case ir.Choice():
                chosen = next((value for test, value in expr.cases if self.holds(test, scope, decide)), expr.otherwise)
                return self.of(chosen, scope, decide)
            case ir.Member(domain=ir.Range(low=low, high=high)):
                tests = [ir.Operation(expr.span, "<=", each) for each in ((low, expr.value), (expr.value, high))]
                if not isinstance(expr.value, ir.Clock):
                    tests.append(
                        ir.Operation(expr.span, "==", (expr.value, ir.Operation(expr.span, "floor", (expr.value,))))
                    )
                return self.of(ir.Operation(expr.span, "and", tuple(tests)), scope, decide)
            case ir.Fold(operator="sum") if not self._unknowns.are_in((expr.loops, expr.conditions)):
                inner = values.expand(scope, expr.loops, expr.conditions)[0]
                if inner.size <= _MAX_TERMS:
                    return sympy.Add(
                        *(self.of(expr.body, inner.take(row), decide) for row in np.arange(inner.size)[:, None])
                    )
            case Census() if not expr.by:
                self.censuses[symbol := self._opaque(expr, scope)] = expr
                return symbol
            case ir.Count() if not self._unknowns.are_in(expr.indices):
                tally = values.tallies[expr.what]
                cell = tally.first + int(values.locate(expr.indices, tally.axes, scope, "the object")[0])
                self.cells[symbol := self._symbol(cell, f"count {cell}", 0, whole=True)] = cell
                return symbol
        return self._opaque(expr, scope)

    def holds(self, expr: ir.Expr, scope: Scope, decide: Decide) -> bool:
        return decide(sympy.Ne(self.of(expr, scope, decide), 0))

    def _symbol(self, key: Hashable, name: str, present: float, *, whole: bool = False) -> Sym:
        """One for each key. Its name is only for messages."""
        if key not in self._symbols:
            self._symbols[key] = symbol = sympy.Dummy(name, real=True)
            self.present[symbol] = exact(present)
            self.whole |= {symbol} if whole else set()
        return self._symbols[key]

    def _opaque(self, expr: ir.Expr, scope: Scope, *, whole: bool = False) -> Sym:
        """A formula as one unknown, which is the same wherever the formula, its variables and its environment are."""
        varies, key = self._values.dependence.varies(expr), object()
        case = replace(scope, variables={name: scope.variables[name] for name in sorted(free_variables(expr))}).case(0)
        if isinstance(expr, ir.Reference) and not self._unknowns.are_in(expr.indices):
            key = expr.name, *(self._values.evaluate(index, scope).item() for index in expr.indices)
        else:
            key = expr, case
        lane = int(scope.environments[0]) if varies & Varies.PLACE and not self.counting else None
        present = 0 if varies & Varies.RUN or self.counting or whole else self._now(expr, scope)
        return self._symbol((key, lane), expr.span.text + (f" ({case})" if case else ""), present, whole=whole)

    def _now(self, expr: ir.Expr, scope: Scope) -> float:
        value: float = self._values.evaluate(expr, scope).item()
        return value

    def _reference(self, expr: ir.Reference, scope: Scope, decide: Decide) -> Sym:
        values, definition = self._values, self._values.system.definitions[expr.name]
        body = definition.body
        if definition.kind == "switch":
            return sympy.Integer(int(decide(sympy.Gt(self._opaque(expr, scope, whole=True), 0))))
        is_formula = definition.kind in ("let", "table") or (definition.kind == "observable" and self.counting)
        if definition.kind == "param":
            is_formula = self._unknowns.follows(definition)
        if not is_formula or not isinstance(body, ir.Expr) or self._unknowns.are_in(expr.indices):
            return self._opaque(expr, scope)
        bound = {
            axis.variable: values.integers(i, scope, "an index")
            for axis, i in zip(definition.axes, expr.indices, strict=True)
        }
        return self.of(body, Scope(1, bound, scope.environment), decide)

    def _operation(self, expr: ir.Operation, scope: Scope, decide: Decide) -> Sym:
        operator = expr.operator
        if operator in ("and", "or"):
            truths = (self.holds(operand, scope, decide) for operand in expr.operands)
            return sympy.Integer(int(all(truths) if operator == "and" else any(truths)))
        first, *rest = operands = [self.of(operand, scope, decide) for operand in expr.operands]
        if any(operand.has(sympy.nan, sympy.zoo, sympy.I) for operand in operands):
            raise TooHard
        if operator == "/" and self.counting and rest[0].free_symbols:  # it has no value for 0, even if it cancels
            raise TooHard
        if operator == "^" and rest[0].is_number and abs(rest[0]) > _MAX_POWER:
            return self._opaque(expr, scope)
        function = partial(OPERATORS[operator].symbolic, sympy, decide)
        return reduce(function, operands) if rest else function(first)
