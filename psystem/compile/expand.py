"""Goes through loops: the rows of a scope for each value of some variables that meets some conditions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from psystem.base.arrays import Ints, join, spread
from psystem.base.sizes import MAX_SIZE, check_size
from psystem.compile import graph
from psystem.compile.evaluate import Evaluator, flat
from psystem.compile.graph import Node, full
from psystem.compile.joins import Join, Matches, members_of
from psystem.compile.scope import Scope, all_hold
from psystem.ir import expr as ir
from psystem.ir.dependence import HERE
from psystem.ir.expr import Expr, Loop

PLAIN = 4096  # combinations that are simply all tried
_PIECE = 250_000  # combinations that are tried at once
MAX_TRIED = 500_000_000
_NARROWER = (
    "use narrower ranges, or a `where` that compares indices or reads a table with a `default`: `where link[a, b] > 0`"
)
_UNSURE = Scope(guards=(graph.leaf(graph.CLOCK, is_daily=True),))  # in which a fault gives a node, and no error


class VaryingRange(Exception):
    """A bound changes in a run, so the scope must have a frame."""


@np.errstate(all="ignore")
def expand(
    evaluator: Evaluator, scope: Scope, loops: Sequence[Loop], conditions: Iterable[Expr] = ()
) -> tuple[Scope, Ints]:
    """The new rows, the last loop running fastest, and the row that each came from.

    A condition that changes in a run leaves no row out, and is added to the guards.
    """
    waiting, left, is_in_order = list(conditions), list(loops), True
    outer = scope
    scope, owner = _filter(evaluator, scope, np.arange(scope.size), waiting, is_last=not left)
    while left:
        at, rows, values = _next(evaluator, scope, left, waiting)
        loop, is_in_order = left.pop(at), is_in_order and not at
        scope = _within(evaluator, _bind(evaluator, scope, loop, rows, values), loop)
        scope, owner = _filter(evaluator, scope, owner[rows], waiting, is_last=not left)
    if is_in_order:
        return scope, owner
    order = np.lexsort([*(_ranks(evaluator, scope, loop) for loop in reversed(loops)), owner])
    names = [*outer.variables, *(loop.variable for loop in loops if loop.variable != HERE)]
    return replace(scope, variables={name: scope.variables[name] for name in names}).take(order), owner[order]


def _filter(
    evaluator: Evaluator, scope: Scope, owner: Ints, waiting: list[Expr], *, is_last: bool = False
) -> tuple[Scope, Ints]:
    """Conditions are tested early, to keep the scope small, but in order, since one may guard the next."""
    while waiting and (is_last or evaluator.needs(waiting[0]) <= scope.bound):
        holds = evaluator.compile(waiting.pop(0), scope)
        if isinstance(holds, Node):
            scope = scope.guarded(holds)
        elif not holds.all():
            rows = np.flatnonzero(flat(holds, scope))
            scope, owner = scope.take(rows), owner[rows]
    return scope, owner


def _bind(evaluator: Evaluator, scope: Scope, loop: Loop, rows: Ints, values: Ints) -> Scope:
    labels = () if isinstance(loop.domain, ir.Range) else evaluator.index(loop.domain).labels
    return scope.take(rows).binding(loop.variable, values, labels)


def _within(evaluator: Evaluator, scope: Scope, loop: Loop) -> Scope:
    """Where runs have bounds of their own, the rows cover those of all, and each run must leave the rest out."""
    if scope.frame is None or not isinstance(loop.domain, ir.Range):
        return scope
    low, high = (evaluator.compile_integers(each, scope, "a bound") for each in (loop.domain.low, loop.domain.high))
    values = scope.variables[loop.variable][:, None]
    inside = graph.apply(lambda low, high: (low <= values) & (values <= high), low, high)
    return scope.guarded(inside) if isinstance(inside, Node) else scope


def _ranks(evaluator: Evaluator, scope: Scope, loop: Loop) -> Ints:
    values = scope.column(loop.variable)
    is_ascending = isinstance(loop.domain, ir.Range) or loop.variable == HERE
    return values if is_ascending else evaluator.index(loop.domain).positions(values)


def _next(
    evaluator: Evaluator, scope: Scope, loops: Sequence[Loop], conditions: Sequence[Expr]
) -> tuple[int, Ints, Ints]:
    """The loop to go through next, which is the first unless the conditions narrow another, and rows and values."""
    first = _members(evaluator, loops[0])
    if first is None:
        return 0, *_between_bounds(evaluator, scope, loops[0])
    if conditions and scope.size * len(first) > PLAIN:
        for at, loop in enumerate(loops):
            if (members := _members(evaluator, loop) if at else first) is None:
                continue
            matches = Join(evaluator, scope, loop.variable, members_of(loop.variable, members)).best(conditions)
            if matches and 4 * matches.size < scope.size * len(members):
                return at, *_of_matches(evaluator, scope, loop, members, matches, conditions)
        everything = Matches(np.zeros(scope.size, np.int64), np.full(scope.size, len(first)), np.arange(len(first)))
        return 0, *_of_matches(evaluator, scope, loops[0], first, everything, conditions)
    check_size(scope.size * len(first), loops[0].span, "combinations", hint=_NARROWER)
    return 0, np.arange(scope.size).repeat(len(first)), np.tile(first, scope.size)


def _members(evaluator: Evaluator, loop: Loop) -> Ints | None:
    """None unless they are the same in every row and at all times."""
    if not isinstance(loop.domain, ir.Range):
        index = evaluator.index(loop.domain)
        return np.arange(len(index)) if loop.variable == HERE else index.values
    if evaluator.needs(loop.domain):
        return None
    low, high = (evaluator.compile_integers(each, _UNSURE, "a bound") for each in (loop.domain.low, loop.domain.high))
    if isinstance(low, Node) or isinstance(high, Node) or high.item() - low.item() >= MAX_SIZE:
        return None
    return np.asarray(low.item() + np.arange(max(0, high.item() - low.item() + 1)))


def _between_bounds(evaluator: Evaluator, scope: Scope, loop: Loop) -> tuple[Ints, Ints]:
    assert isinstance(loop.domain, ir.Range)
    bounds = [evaluator.compile_integers(each, scope, "a bound") for each in (loop.domain.low, loop.domain.high)]
    if not any(isinstance(each, Node) for each in bounds):
        low, high = (flat(each, scope) for each in bounds)
    elif scope.frame is None:
        raise VaryingRange
    else:
        lows, highs = (full(graph.at(each, scope.frame), scope.size) for each in bounds)
        counts = all_hold(lows <= highs, *(graph.at(guard, scope.frame) for guard in scope.guards))
        low, high = np.where(counts, lows, 2**62).min(axis=1), np.where(counts, highs, -(2**62)).max(axis=1)
    check_size(np.maximum(high.astype(np.float64) - low + 1, 0).sum(), loop.span, "combinations")
    rows, rank = spread(np.where(high < low, 0, high - low + 1))
    return rows, low[rows] + rank


def _of_matches(
    evaluator: Evaluator, scope: Scope, loop: Loop, members: Ints, matches: Matches, conditions: Sequence[Expr]
) -> tuple[Ints, Ints]:
    """Many are tried a piece at a time, and only those that meet the conditions are held."""
    if matches.size <= _PIECE or not evaluator.needs(conditions[0]) <= scope.bound | {loop.variable}:
        check_size(matches.size, loop.span, "combinations", hint=_NARROWER)
        rows, positions = matches.pairs()
    else:
        check_size(matches.size, loop.span, "combinations to try", MAX_TRIED, _NARROWER)
        kept, found = 0, list[tuple[Ints, Ints]]()
        for some in matches.pieces(_PIECE):
            rows, positions = matches.pairs(some)
            tried = _bind(evaluator, scope, loop, rows, members[positions])
            holding = _filter(evaluator, tried, np.arange(len(rows)), list(conditions))[1]
            found.append((rows[holding], positions[holding]))
            check_size(kept := kept + len(holding), loop.span, "combinations so far", hint=_NARROWER)
        rows, positions = map(join, zip(*found, strict=True))
    order = np.argsort(rows * len(members) + positions, kind="stable")
    return rows[order], members[positions[order]]
