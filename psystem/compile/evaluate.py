"""Evaluates an expression in every row of a scope at once."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from psystem.base.arrays import MAX_COUNT, Array, Ints, spread
from psystem.base.errors import Diagnostic, ModelError, listing, suggest, warning
from psystem.compile.arithmetic import operate, sum_by, whole
from psystem.compile.indices import Index, Scope, check_size
from psystem.ir import expr as ir
from psystem.ir.expr import Domain, Expr


class Evaluator(ABC):
    """The meaning of operators and loops. A subclass says what the model's names stand for."""

    strict = True  # whether an undefined result, such as 1 / 0, is an error rather than NaN

    @abstractmethod
    def index(self, domain: Domain) -> Index:
        """A domain that reads no variable."""

    @property
    @abstractmethod
    def environments(self) -> Index: ...

    @abstractmethod
    def read(self, expr: Expr, scope: Scope) -> Array:
        """The value of a name, a date, the clock or a count."""

    @abstractmethod
    def describe(self, scope: Scope, row: int) -> str:
        """A row of a scope, for the end of a message."""

    def doubt(self, finding: Diagnostic) -> None:  # noqa: B027
        """Takes a warning."""

    def evaluate(self, expr: Expr, scope: Scope) -> Array:
        match expr:
            case ir.Number():
                return np.full(scope.size, expr.value)
            case ir.Variable():
                return scope.variables[expr.name]
            case ir.Here():
                return self.environments.values[scope.lanes % len(self.environments)]
            case ir.Operation(operator="and" | "or"):
                return self._logic(expr, scope)
            case ir.Operation():
                return self._operate(expr, scope)
            case ir.Label():
                return np.full(scope.size, self._labelled(expr))
            case ir.Choice():
                return self._choose(expr, scope)
            case ir.Member():
                return self._member(expr, scope)
            case ir.Checked(domain=ir.Range(high=high)):
                if not (inside := self._member(ir.Member(expr.span, expr.value, expr.domain), scope)).all():
                    message = f"this is {self.evaluate(expr.value, scope)[inside.argmin()]:g} steps"
                    most = self.evaluate(high, scope)[0]
                    hint = "make it a whole number of at least 1" + (f" and at most {most:g}" if most < 2**53 else "")
                    raise ModelError("bad-number", expr.span, message, hint)
                return self.evaluate(expr.value, scope)
            case ir.Checked():
                index = self.index(expr.domain)
                return index.values[self.locate([expr.value], [index], scope, "this rule")]
            case ir.Fold():
                return self._fold(expr, scope)
            case ir.Total():
                return self._total(expr, scope)
        return self.read(expr, scope)

    def integers(self, expr: Expr, scope: Scope, what: str) -> Ints:
        values = self.evaluate(expr, scope)
        numbers, fits = whole(values)
        if not fits.all():
            row = int(fits.argmin())
            message = f"{what} must be a whole number, but this is {values[row]:.10g}{self.describe(scope, row)}"
            raise ModelError("bad-number", expr.span, message, "round it with `floor`, `ceil` or `round`")
        return numbers

    def counts(self, expr: Expr, scope: Scope, what: str) -> Ints:
        values = self.evaluate(expr, scope)
        numbers, fits = whole(values)
        if (valid := fits & (numbers >= 0)).all():
            return numbers
        row = int(valid.argmin())
        message = f"{what} is {values[row]:.12g}{self.describe(scope, row)}"
        if values[row] < 0:
            raise ModelError("bad-count", expr.span, message, "a count cannot be negative; `max(0, ...)` stops it at 0")
        if values[row] >= MAX_COUNT:
            raise ModelError("overflow", expr.span, message, f"a count can be at most {MAX_COUNT:,}")
        hint = "a count must be a whole number: round it with `floor`, `ceil` or `round`"
        raise ModelError("bad-count", expr.span, message, hint)

    def locate(self, indices: Sequence[Expr], axes: Sequence[Index], scope: Scope, owner: str) -> Ints:
        """The cell that `indices` name in an array with these axes."""
        cell = np.zeros(scope.size, np.int64)
        for expr, axis in zip(indices, axes, strict=True):
            values = self.integers(expr, scope, "an index")
            positions = axis.positions(values)
            if positions.min(initial=0) < 0:
                row = int(positions.argmin())
                message = f"index {values[row]} is out of range{self.describe(scope, row)}: {owner} takes {axis} here"
                hint = "correct the index, widen the declaration, or leave this case out with `where` or `if`"
                raise ModelError("index-range", expr.span, message, hint)
            cell = cell * len(axis) + positions
        return cell

    def expand(self, scope: Scope, loops: Sequence[ir.Loop], conditions: Iterable[Expr] = ()) -> tuple[Scope, Ints]:
        """The rows of `scope` for each value of `loops` that meets `conditions`, and the row that each came from."""
        owner = np.arange(scope.size)
        waiting = list(conditions)
        for loop in (None, *loops):
            if loop:
                rows, values = self._members(loop, scope)
                labels = () if isinstance(loop.domain, ir.Range) else self.index(loop.domain).labels
                scope, owner = scope.take(rows).binding(loop.variable, values, labels), owner[rows]
            # Conditions are tested early, to keep the scope small, but in order, since one may guard the next.
            while waiting and ir.free_variables(waiting[0]) <= scope.variables.keys():
                rows = np.flatnonzero(self.evaluate(waiting.pop(0), scope))
                scope, owner = scope.take(rows), owner[rows]
        return scope, owner

    def _members(self, loop: ir.Loop, scope: Scope) -> tuple[Ints, Ints]:
        if isinstance(loop.domain, ir.Range):
            low, high = (self.integers(bound, scope, "a bound") for bound in (loop.domain.low, loop.domain.high))
            check_size(np.maximum(high.astype(np.float64) - low + 1, 0).sum(), loop.span, "combinations")
            rows, rank = spread(np.where(high < low, 0, high - low + 1))
            return rows, low[rows] + rank
        index = self.index(loop.domain)
        check_size(scope.size * len(index), loop.span, "combinations")
        return np.repeat(np.arange(scope.size), len(index)), np.tile(index.values, scope.size)

    def _operate(self, expr: ir.Operation, scope: Scope) -> Array:
        operands = [self.evaluate(operand, scope) for operand in expr.operands]
        result = operate(expr.operator, operands)
        if self.strict and result.dtype.kind == "f" and (undefined := np.isnan(result)).any():
            row = int(undefined.argmax())
            given = " and ".join(f"{operand[row]:.10g}" for operand in operands)
            cause = (
                "divides by zero" if expr.operator in "/%" and operands[1][row] == 0 else f"has no value for {given}"
            )
            hint = "treat that case apart: `a if condition else b`"
            raise ModelError("bad-number", expr.span, f"this {cause}{self.describe(scope, row)}", hint)
        is_test = result.dtype.kind == "i" and (self.strict or expr.operands[0] != expr.operands[-1])  # not `x == x`
        for operand, values in zip(expr.operands, operands, strict=True) if is_test else ():
            if values.dtype.kind == "f" and (undefined := np.isnan(values)).any():  # an observable's empty cell
                row = int(undefined.argmax())
                outcome = "true" if result[row] else "false"
                message = f"`{operand.span.text}` has no value{self.describe(scope, row)}, so this is {outcome}"
                self.doubt(warning("bad-number", expr.span, message, "give it one: `a / b if b > 0 else 0`"))
        if self.strict and expr.operator == "^" and (np.isinf(result) & np.isfinite(operands).all(axis=0)).any():
            raise ModelError("too-large", expr.span, "this power is beyond 10^308", "use a smaller one, or write `inf`")
        return result

    def _logic(self, expr: ir.Operation, scope: Scope) -> Array:
        """Each operand is read only in the rows that are still undecided."""
        goes_on = expr.operator == "and"
        rows = np.arange(scope.size)
        for operand in expr.operands:
            rows = rows[(self.evaluate(operand, scope.take(rows)) != 0) == goes_on]
        result = np.full(scope.size, int(not goes_on))
        result[rows] = goes_on
        return result

    def _choose(self, expr: ir.Choice, scope: Scope) -> Array:
        result: Array = np.zeros(scope.size, np.int64)
        rows = np.arange(scope.size)
        for condition, branch in (*expr.cases, (ir.Number(expr.span, 1), expr.otherwise)):
            holds = self.evaluate(condition, scope.take(rows)) != 0
            if holds.any():
                values = self.evaluate(branch, scope.take(rows[holds]))
                result = result.astype(np.result_type(result, values))
                result[rows[holds]] = values
                rows = rows[~holds]
            if not rows.size:
                break
        return result

    def _labelled(self, expr: ir.Label) -> int:
        if isinstance(expr.domain, ir.Range):
            raise ModelError("index-range", expr.span, "this index has numbers, not labels", "write the number")
        index = self.index(expr.domain)
        if expr.text not in index.by_text:
            hint = suggest(expr.text, index.by_text, f"its members are {listing(index.texts)}")
            raise ModelError("index-range", expr.span, f"{index.name} has no member `{expr.text}`", hint)
        return int(index.values[index.by_text[expr.text]])

    def _member(self, expr: ir.Member, scope: Scope) -> Array:
        values, inside = whole(self.evaluate(expr.value, scope))
        if isinstance(expr.domain, ir.Range):
            inside &= (self.evaluate(expr.domain.low, scope) <= values) & (
                values <= self.evaluate(expr.domain.high, scope)
            )
        else:
            inside &= self.index(expr.domain).positions(values) >= 0
        return inside.astype(np.int64)

    def _fold(self, expr: ir.Fold, scope: Scope) -> Array:
        inner, owner = self.expand(scope, expr.loops, expr.conditions)
        values = self.evaluate(expr.body, inner)
        if expr.operator == "sum":
            return sum_by(values, owner, scope.size)
        sizes = np.bincount(owner, minlength=scope.size)
        if not sizes.all():
            message = f"this is the {expr.operator} of nothing{self.describe(scope, int(sizes.argmin()))}"
            raise ModelError("bad-number", expr.span, message, "treat that case apart: `a if condition else b`")
        extreme: Array = (np.minimum if expr.operator == "min" else np.maximum).reduceat(values, sizes.cumsum() - sizes)
        return extreme

    def _total(self, expr: ir.Total, scope: Scope) -> Array:
        places = len(self.environments)
        run = np.zeros(scope.size, np.int64) if scope.lane is None else scope.lane // places
        # Rows that differ only in their environment have one total.
        cases = np.column_stack([run, *(scope.variables[name] for name in sorted(ir.free_variables(expr)))])
        _, rows, case = np.unique(cases, axis=0, return_index=True, return_inverse=True)
        owner, position = spread(np.full(len(rows), places))
        everywhere = replace(scope.take(rows[owner]), lane=run[rows[owner]] * places + position)
        values = self.evaluate(expr.body, everywhere)
        if expr.operator == "sum":
            return sum_by(values, owner, len(rows))[case.ravel()]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # if no environment has a value
            combined: Array = getattr(np, f"nan{expr.operator}")(values.reshape(len(rows), places), axis=1)
        return combined.take(case.ravel())
