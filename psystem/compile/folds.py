"""Compiles `sum`, `min` and `max` over loops, and `total` over the environments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psystem.base.arrays import MAX_COUNT, Array, offsets
from psystem.base.errors import ModelError
from psystem.compile import graph
from psystem.compile.evaluate import FEW, Evaluator, Groups, Site
from psystem.compile.expand import VaryingRange, expand
from psystem.compile.graph import Frame, Node, Value, apply, full
from psystem.compile.scope import Scope, all_hold
from psystem.compile.zeros import unless_zero
from psystem.ir import expr as ir
from psystem.ir.dependence import HERE, names_in
from psystem.ir.expr import Expr, Operation
from psystem.ir.operators import is_integer

_Factor = tuple[Expr, bool]  # and whether it divides


def fold(evaluator: Evaluator, expr: ir.Fold | ir.Total, scope: Scope) -> Value:
    if isinstance(expr, ir.Total):
        everywhere = ir.Loop(expr.span, HERE, ir.Environments(expr.span))
        scope = replace(scope, environment=None)
        if expr.operator != "sum":
            values = evaluator.compile(expr.body, inner := expand(evaluator, scope, [everywhere])[0])
            groups = Groups(np.arange(scope.size + 1) * len(evaluator.environments), np.arange(inner.size))
            return apply(partial(_of_those_with_a_value, evaluator, expr.operator, groups), values)
        expr = ir.Fold(expr.span, "sum", expr.body, (everywhere,), ())
    try:
        return _fold(evaluator, without_zeros(evaluator, expr), scope)
    except VaryingRange:
        whole, outer = expr, scope

        def compute(frame: Frame) -> Array:
            once = graph.Watched(frame, {})
            return graph.at(fold(evaluator, whole, replace(outer, frame=once)), once)

        return Node(compute, is_daily=evaluator.watches(expr))


def without_zeros(evaluator: Evaluator, expr: ir.Fold) -> ir.Fold:
    """A sum leaves out a term that a table with `default 0` makes 0, or a comparison of indices, or its `else 0`."""
    if expr.operator != "sum":
        return expr
    body, conditions = expr.body, list(expr.conditions)
    match body:
        case ir.Choice(cases=[(test, value)], otherwise=ir.Number(value=0)) if not evaluator.is_timed(test):
            body, conditions = value, [*conditions, test]
    conditions += unless_zero(evaluator, body, lambda part: not evaluator.is_timed(part))
    return replace(expr, body=body, conditions=tuple(conditions))


def _fold(evaluator: Evaluator, expr: ir.Fold, scope: Scope) -> Value:
    if expr.operator == "sum" and (product := _sum_of_products(evaluator, expr, scope)) is not None:
        return product
    inner, owner = expand(evaluator, scope, expr.loops, expr.conditions)
    values, conditions = evaluator.compile(expr.body, inner), inner.guards[len(scope.guards) :]
    groups = Groups(offsets(np.bincount(owner, minlength=scope.size)), np.arange(inner.size))
    if expr.operator != "sum":
        return evaluator.checked(partial(_extreme, expr, groups), scope, values, *conditions)

    def add(values: Array, *conditions: Array) -> Array:
        terms = np.where(all_hold(*conditions), values, 0) if conditions else values
        return evaluator.sums(groups, full(terms, inner.size))

    return apply(add, values, *conditions)


def _extreme(expr: ir.Fold, groups: Groups, site: Site, values: Array, *conditions: Array) -> Array:
    counts = full(all_hold(*conditions), len(groups.row))
    is_empty = site.evaluator.sums(groups, counts.astype(np.int64)) == 0
    if fault := site.fault(is_empty):
        message = f"this is the {expr.operator} of nothing{fault.where}"
        raise ModelError("bad-number", expr.span, message, "treat that case apart: `a if condition else b`")
    neutral = (MAX_COUNT if is_integer(values) else np.inf) * (1 if expr.operator == "min" else -1)
    terms = np.where(counts, values, neutral)
    terms = np.concatenate([terms, np.full((1, terms.shape[1]), neutral)])  # on which empty groups at the end start
    reduced = (np.minimum if expr.operator == "min" else np.maximum).reduceat(terms, groups.first[:-1], axis=0)
    return np.where(is_empty, 0, reduced)


def _of_those_with_a_value(evaluator: Evaluator, operator: str, groups: Groups, values: Array) -> Array:
    values = full(values, len(groups.row))
    if operator != "mean":
        by_group = values.reshape(len(groups), groups.largest or 1, values.shape[1])
        return np.asarray((np.fmin if operator == "min" else np.fmax).reduce(by_group, axis=1))
    known = values == values
    return evaluator.sums(groups, np.where(known, values, 0.0)) / evaluator.sums(groups, known.astype(np.float64))


def factors(expr: Expr, *, divides: bool = False) -> Iterator[_Factor]:
    if isinstance(expr, Operation) and expr.operator in ("*", "/") and not divides:
        for at, operand in enumerate(expr.operands):
            yield from factors(operand, divides=at > 0 and expr.operator == "/")
    else:
        yield expr, divides


def _product(parts: Sequence[_Factor], like: Expr) -> Expr:
    """The divisors come last."""
    above = tuple(factor for factor, divides in parts if not divides) or (ir.Number(like.span, 1),)
    product = above[0] if len(above) == 1 else Operation(like.span, "*", above)
    for factor in (factor for factor, divides in parts if divides):
        product = Operation(like.span, "/", (product, factor))
    return product


def _sum_of_products(evaluator: Evaluator, expr: ir.Fold, scope: Scope) -> Value | None:
    """As a sparse matrix of weights times the factors that watch the run, each of which is computed only once.

    Variables that only those factors read become further columns. The parts depend on the form of the sum alone, so
    that its rounding is the same in every batch.
    """
    parts, needs = list(factors(expr.body)), evaluator.needs
    looped = {loop.variable for loop in expr.loops}
    watching = [each for each in parts if evaluator.watches(each[0])]
    outside = [each for each in parts if (each in watching or names_in(each[0])) and not needs(each[0]) & looped]
    inside = [each for each in watching if each not in outside]
    if not inside or evaluator.watches((expr.loops, expr.conditions)):
        return None
    read = needs(tuple(factor for factor, _ in inside))
    inside += [each for each in parts if each[1] and each not in (*watching, *outside) and needs(each[0]) <= read]
    weights = _product([each for each in parts if each not in inside and each not in outside], expr.body)
    others = needs((weights, expr.conditions, *(loop.domain for loop in expr.loops))) - looped
    across = read - looped if not (scope.guards or read & others) else set()
    (rows, row_of), (columns, column_of) = scope.distinct(others | (read - looped - across)), scope.distinct(across)
    if rows.size * columns.size > scope.size:
        across, rows, row_of, column_of = set(), scope, np.arange(scope.size), np.zeros(scope.size, np.int64)
    width = columns.size if across else 1
    inner, owner = expand(evaluator, rows, expr.loops, expr.conditions)
    if inner.size * width < FEW or len(inner.guards) > len(rows.guards):
        return None
    sizes = np.bincount(owner, minlength=rows.size)
    terms, term_of = inner.distinct(read - across)
    each = terms.take(np.arange(terms.size).repeat(width))
    for variable in sorted(across):
        each = each.binding(variable, np.tile(columns.column(variable), terms.size), columns.labels.get(variable, ()))
    groups = Groups(offsets(sizes), term_of)

    def multiply(values: Array, weights: Array) -> Array:
        runs = max(values.shape[1], weights.shape[1])
        values = np.broadcast_to(values, (each.size, runs)).reshape(terms.size, width * runs)
        weights = full(np.tile(weights, width) if weights.shape[1] > 1 else weights, inner.size)
        return evaluator.sums(groups, values, weights).reshape(rows.size * width, runs)

    sums = apply(multiply, evaluator.compile(_product(inside, expr.body), each), evaluator.compile(weights, inner))
    sums = graph.take(sums, (row_of * width + column_of)[:, None])
    has_terms = sizes[row_of, None] > 0  # an empty sum is 0, whatever its factors would be
    scope = scope if has_terms.all() else scope.guarded(has_terms)
    for factor, divides in outside:
        operation = Operation(expr.body.span, "/" if divides else "*", (expr, factor))
        sums = evaluator.operate(operation, scope, sums, evaluator.compile(factor, scope))
    return apply(lambda values: np.where(has_terms, values, 0), sums) if outside and not has_terms.all() else sums
