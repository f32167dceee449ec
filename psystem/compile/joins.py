"""Finds the members of a loop that can meet some conditions, without trying each of them in each row.

A comparison is a search among sorted keys, and a condition on a table with a default is a look at the cells that the
table has. Either may find too many members, but never too few: the conditions are still tested afterwards.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psystem.base.arrays import MAX_COUNT, Array, Floats, Ints, join, spread
from psystem.base.errors import ModelError
from psystem.base.sizes import MAX_SIZE
from psystem.compile.evaluate import Evaluator, flat
from psystem.compile.graph import Node
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.dependence import HERE, reads
from psystem.ir.expr import Expr, Operation
from psystem.ir.operators import OPERATORS, operate, whole

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_SLACK = 1e-9  # covers the rounding of a difference
_Bounds = tuple[Expr, Floats, Floats]  # a formula of the loop's variable, with the least and the most in each row


@dataclass(frozen=True)
class Matches:
    """Row r of a scope goes with the members at the positions order[start[r]:stop[r]]."""

    start: Ints
    stop: Ints
    order: Ints

    @cached_property
    def _counts(self) -> Ints:
        return np.asarray(np.maximum(self.stop - self.start, 0))

    @property
    def size(self) -> int:
        return int(self._counts.sum())

    def pairs(self, some: slice = slice(0, None)) -> tuple[Ints, Ints]:
        """These rows, each with its positions in any order."""
        rows, rank = spread(self._counts[some])
        return rows + some.start, self.order[self.start[some][rows] + rank]

    def pieces(self, size: int) -> Iterator[slice]:
        """Consecutive rows with about so many matches."""
        firsts = np.flatnonzero(np.diff(self._counts.cumsum() // size, prepend=-1)).tolist()
        return map(slice, firsts, [*firsts[1:], None])


class Support(NamedTuple):
    """A formula has the value `elsewhere` except in the cells that these tables have."""

    tables: tuple[ir.Reference, ...]
    elsewhere: Array


def support(evaluator: Evaluator, expr: Expr, *, always: bool = False) -> Support | None:
    """A product with a factor of 0 is 0, whatever the others are. If `always`, it relies on no parameter's value."""
    expr = evaluator.opened(expr)
    if isinstance(expr, ir.Reference) and (table := evaluator.sparse(expr.name)):
        return Support((expr,), table.default)
    if not isinstance(expr, Operation):
        return None
    found = [support(evaluator, operand, always=always) for operand in expr.operands]
    for each in found if expr.operator in ("*", "and") else found[:1] if expr.operator == "/" else ():
        if each and not each.elsewhere[0]:
            return each
    if not any(found):
        return None
    values = []
    for each, operand in zip(found, expr.operands, strict=True):
        is_open = evaluator.needs(operand) or (always and any(reads(operand)))
        value = each.elsewhere if each else None if is_open else constant(evaluator, operand, Scope())
        if value is None:
            return None
        values.append(value)
    tables = tuple(table for each in found if each for table in each.tables)
    if expr.operator in OPERATORS:
        return Support(tables, operate(expr.operator, values))
    return Support(tables, np.array([int((all if expr.operator == "and" else any)(value[0] for value in values))]))


def constant(evaluator: Evaluator, expr: Expr, scope: Scope) -> Array | None:
    """None if it changes in a run, or has a fault that an earlier condition may avoid."""
    with suppress(ModelError):
        if not isinstance(value := evaluator.compile(expr, replace(scope, guards=(), strict=True)), Node):
            return flat(value, scope)
    return None


def _is_never_negative(expr: Expr) -> bool:
    match expr:
        case Operation(operator="abs" | "sqrt") | Operation(operator="^", operands=[_, ir.Number(value=2)]):
            return True
    return isinstance(expr, Operation) and expr.operator == "+" and all(map(_is_never_negative, expr.operands))


class Join:
    """Of the rows of `scope` with those of `members`, which binds only `variable`."""

    def __init__(self, evaluator: Evaluator, scope: Scope, variable: str, members: Scope) -> None:
        self._evaluator, self._scope, self._variable, self._members = evaluator, scope, variable, members

    def best(self, conditions: Sequence[Expr]) -> Matches | None:
        tests = [test for each in conditions for test in ir.conjuncts(each)]
        tests = [test for test in tests if self._variable in self._evaluator.needs(test)]
        bounds: dict[Expr, tuple[Floats, Floats]] = {}
        for key, low, high in (each for test in tests for each in self._bounds(test)):
            before = bounds.get(key, (low, high))
            bounds[key] = np.fmax(before[0], low), np.fmin(before[1], high)
        found = [self._between(key, *ends) for key, ends in bounds.items()]
        found += [self._of_tables(test) or self._of_either(test) for test in tests]
        return min((each for each in found if each), key=lambda each: each.size, default=None)

    def _is_key(self, expr: Expr) -> bool:
        return self._evaluator.needs(expr) == {self._variable}

    def _known(self, expr: Expr) -> Floats | None:
        """The value in each row, of a formula that does not need the loop."""
        is_ready = self._evaluator.needs(expr) <= self._scope.bound
        values = constant(self._evaluator, expr, self._scope) if is_ready else None
        return None if values is None else values.astype(np.float64)

    def _bounds(self, test: Expr) -> Iterator[_Bounds]:
        if isinstance(test, ir.Member) and isinstance(test.domain, ir.Range) and self._is_key(test.value):
            low, high = self._known(test.domain.low), self._known(test.domain.high)
            if low is not None and high is not None:
                yield test.value, low - _SLACK * (1 + np.abs(low)), high + _SLACK * (1 + np.abs(high))
        if not (isinstance(test, Operation) and test.operator in _MIRRORED):
            return
        for sign, (side, other) in ((test.operator, test.operands), (_MIRRORED[test.operator], test.operands[::-1])):
            if (value := self._known(other)) is not None:
                unlimited = np.full(len(value), np.inf)
                yield from self._solved(side, -unlimited if "<" in sign else value, unlimited if ">" in sign else value)

    def _solved(self, side: Expr, low: Floats, high: Floats) -> Iterator[_Bounds]:
        """Given bounds on `side`."""
        side, unlimited = self._evaluator.opened(side), np.full(len(low), -np.inf)
        if self._is_key(side):
            yield side, low, high
            return
        match side:
            case Operation(operator="neg" | "abs", operands=[operand]):
                yield from self._solved(operand, -high, -low if side.operator == "neg" else high)
            case Operation(operator="^", operands=[operand, ir.Number(value=2)]):
                root = np.sqrt(np.maximum(high, 0)) * (1 + _SLACK)
                yield from self._solved(operand, -root, root)
            case Operation(operator="sqrt", operands=[operand]) if _is_never_negative(operand):
                yield from self._solved(operand, unlimited, high * high * (1 + _SLACK))
            case Operation(operator="max"):
                yield from (each for operand in side.operands for each in self._solved(operand, unlimited, high))
            case Operation(operator="%", operands=[operand, divisor]) if np.array_equal(low, high):
                yield from self._congruent(side, operand, divisor, low)
            case Operation(operator="+") if (parts := self._split(side)) is not None:
                unknown, rest, size = parts
                slack = _SLACK * (size + np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).sum(axis=0))
                if len(unknown) == 1:
                    yield from self._solved(unknown[0], low - rest - slack, high - rest + slack)
                elif all(map(_is_never_negative, unknown)):
                    yield from (each for term in unknown for each in self._solved(term, unlimited, high - rest + slack))

    def _split(self, total: Operation) -> tuple[list[Expr], Floats, Floats] | None:
        """The terms that need the loop, and the sum of the others and that of their sizes, if these are finite."""
        values = [self._known(term) for term in total.operands]
        known = np.array([np.zeros(self._scope.size), *(value for value in values if value is not None)])
        unknown = [term for term, value in zip(total.operands, values, strict=True) if value is None]
        return (unknown, known.sum(axis=0), np.abs(known).sum(axis=0)) if np.isfinite(known.sum()) else None

    def _congruent(self, side: Operation, total: Expr, divisor: Expr, value: Floats) -> Iterator[_Bounds]:
        """From (key + rest) % n == value, for whole numbers that doubles hold exactly."""
        parts = self._split(total) if isinstance(total, Operation) and total.operator == "+" else None
        if not parts or len(parts[0]) != 1 or not self._is_key(parts[0][0]) or self._evaluator.needs(divisor):
            return
        (key,), rest, size = parts
        n, keys = self._known(divisor), constant(self._evaluator, key, self._members)
        if n is not None and keys is not None and (n > 0).all():
            numbers = np.concatenate([n, keys, rest, size, value])
            if (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**40:
                yield replace(side, operands=(key, divisor)), (value - rest) % n, (value - rest) % n

    def _between(self, key: Expr, low: Floats, high: Floats) -> Matches | None:
        if (keys := constant(self._evaluator, key, self._members)) is None:
            return None
        order = np.argsort(keys, kind="stable")
        ascending = keys[order].astype(np.float64)
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        return Matches(ascending.searchsorted(low), ascending.searchsorted(high, "right"), order)

    def _of_tables(self, test: Expr) -> Matches | None:
        found = support(self._evaluator, test)
        return self._union([self._of_table(t) for t in found.tables]) if found and not found.elsewhere[0] else None

    def _of_either(self, test: Expr) -> Matches | None:
        if isinstance(test, Operation) and test.operator == "or":
            return self._union([self.best([each]) for each in test.operands])
        return None

    def _of_table(self, reference: ir.Reference) -> Matches | None:
        """Axes whose indices wait for later loops may have any position."""
        table, scope = self._evaluator.sparse(reference.name), self._scope
        assert table
        cell_key, row_key = np.zeros(len(table.cells), np.int64), np.zeros(scope.size, np.int64)
        member = None
        along = np.unravel_index(table.cells, table.shape) if table.size else [table.cells] * len(table.shape)
        for expr, axis, positions in zip(reference.indices, table.axes, along, strict=True):
            is_own = member is None and self._is_key(expr)
            if not (is_own or self._evaluator.needs(expr) <= scope.bound):
                continue
            if (values := constant(self._evaluator, expr, self._members if is_own else scope)) is None:
                return None
            numbers, fits = whole(values)
            if (found := np.where(fits, axis.positions(numbers), -1)).min(initial=0) < 0:
                return None  # it may be an error, which trying each member will show
            if is_own and len(np.unique(found)) == len(found):
                member_at = np.full(len(axis), -1)
                member_at[found] = np.arange(len(found))
                member = member_at[positions]
            elif not is_own:
                cell_key, row_key = cell_key * len(axis) + positions, row_key * len(axis) + found
        return None if member is None else self._matching(row_key, cell_key[member >= 0], member[member >= 0])

    def _union(self, parts: Sequence[Matches | None]) -> Matches | None:
        if len(parts) == 1 or any(each is None or each.size > MAX_SIZE for each in parts):
            return parts[0] if len(parts) == 1 else None
        rows, positions = map(join, zip(*(each.pairs() for each in parts if each), strict=True))
        return self._matching(np.arange(self._scope.size), rows, positions)

    @staticmethod
    def _matching(wanted: Ints, keys: Ints, positions: Ints) -> Matches:
        """Each row goes with the positions that have the key which it wants."""
        width = int(positions.max(initial=0)) + 1
        fits = int(keys.max(initial=0)) < MAX_COUNT // width
        order = np.argsort(keys * width + positions) if fits else np.lexsort((positions, keys))
        keys, positions = keys[order], positions[order]
        is_new = (np.diff(keys, prepend=-1) != 0) | (np.diff(positions, prepend=-1) != 0)
        return Matches(keys[is_new].searchsorted(wanted), keys[is_new].searchsorted(wanted, "right"), positions[is_new])


def members_of(variable: str, values: Ints) -> Scope:
    return Scope(len(values)).binding(variable, np.arange(len(values)) if variable == HERE else values)
