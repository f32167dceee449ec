"""Counts, sums and extremes over a set."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from psystem.codegen import choices, quadratic, sets
from psystem.codegen import layout as at
from psystem.codegen.formulas import EMPTY, Emitter
from psystem.codegen.indexes import renamed
from psystem.codegen.keys import group_of
from psystem.codegen.sets import Candidates, Search, is_count
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Check, quoted
from psystem.ir.dependence import free_variables
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import Selector, Survey, whom


def survey(emit: Emitter, expr: Survey) -> str:
    if expr.chooses:
        return choices.choose(emit, expr, sets.implied(emit, expr.among))[0]
    if is_count(expr) and (count := _kept_count(emit, expr.among)):
        return f"np.float64({count})"
    search = _search(emit, expr)
    found = choices.limited(emit, sets.candidates(emit, search))
    if is_count(expr) and not found.search.rest:
        return f"np.float64({found.count})"
    left_out, rest = sets.excluded(found.search)
    if choices.is_shared(emit, found, (rest, expr.body)):
        return _shared(emit, expr, found, left_out, rest)
    if not expr.among.limit:
        quadratic.doubt_search(emit, search, expr.body)
    fused = _fused(emit, expr, found.search)
    results = _totals(emit, found, fused)
    for (each, *_), result in zip(fused[1:], results[1:], strict=True):
        emit.source.remember(each, result)
    return results[0]


def _search(emit: Emitter, expr: Survey) -> Search:
    conditions = sets.implied(emit, expr.among)
    if expr.operator == "sum" and not (expr.among.limit or expr.among.radius or expr.among.via):
        conditions += choices.not_zero(emit, expr.body, expr.among.who)
    return sets.analyse(emit, expr.among, conditions)


def _kept_count(emit: Emitter, among: Selector) -> str | None:
    """Through links, it is the sum of two counts of links."""
    if among.radius or among.limit or not emit.facts.uses(Shortcut.KEPT_COUNT):
        return None
    parts = [among]
    if via := among.via:
        conditions = tuple(t for t in among.conditions if t != Operation(among.span, "!=", (among.who, via.origin)))
        parts = [
            Selector(
                among.span,
                via.link,
                (Operation(via.span, "==", (near, via.origin)), *tests, *renamed(conditions, among.who, far)),
            )
            for near, far, tests in sets.ends_of(emit, via.link)
        ]
    searches = [sets.analyse(emit, each, sets.implied(emit, each), counts=True) for each in parts]
    for search in searches:
        if not search.index or emit.context.indexes.direct(search.index) is None or sets.excluded(search)[1]:
            return None
        if search.rest and search.index.through:
            return None
    return " + ".join(_size(emit, search) for search in searches)


def _size(emit: Emitter, search: Search) -> str:
    index = search.index
    assert index
    source, group = emit.source, group_of(emit, sets.use(emit, index), search.given)
    sizes = source.pointer("i32", "index", index, "groups")
    if index.through:
        read, size = index.through[0], source.let(f"np.int64({sizes}[2 * {group}])")
        message = f"`{quoted(read.of.span.text)}` refers to no {read.species}, so it has no `{read.name}`"
        hint = f"it was never set, or that {read.species} is gone; test `{read.of.span.text} != none` first"
        with source.block(f"if {sizes}[2 * {group} + 1] != 0 and {group} >= 0 and {emit.all_hold(search.guards)}"):
            source.fail(Check("dangling", read.span, message, hint), "0.0")
        source.line(f"if {group} < 0: {size} = 0")
    else:
        lanes = source.once(f"{source.shared}[{at.LANES}]")
        size = source.let(f"size_in_lanes({sizes}, {group}, {source.argument('index', index, 'stride')}, {lanes})")
    if left_out := sets.excluded(search)[0]:
        keys = source.pointer("i32", "index", index, "keys")
        source.line(f"if {group} >= 0 and {keys}[{emit.value(left_out)}] == {group}: {size} -= 1")
    return source.let(f"{size} if {emit.all_hold(search.guards)} else 0") if search.guards else size


_Term = tuple[
    Survey, Sequence[Expr], Expr
]  # a survey, with its remaining conditions and body about the loop's individual


def _fused(emit: Emitter, expr: Survey, search: Search) -> list[_Term]:
    """It, and the other surveys of its block that have the same candidates and cannot fail."""
    terms: list[_Term] = [(expr, search.rest, expr.body)]
    among, facts = expr.among, emit.facts
    if among.limit or among.via or not facts.uses(Shortcut.FUSED_SURVEYS) or not (among.radius or search.rest):
        return terms
    for other in emit.surveys:
        is_alike = (other.among.centre, other.among.radius, other.among.beside) == (
            among.centre,
            among.radius,
            among.beside,
        )
        if not is_alike or other.chooses or other.among.limit or other.among.via or other == expr:
            continue
        if other.among.who.species != among.who.species or emit.source.recall(other) or free_variables(other):
            continue
        theirs = _search(emit, other)
        rest, body = renamed((theirs.rest, other.body), other.among.who, among.who)
        is_safe = facts.is_safe(body) and all(map(facts.is_safe_test, rest)) and whom(other) <= emit.bound.keys()
        if is_safe and replace(theirs, among=among, rest=search.rest) == search and all(other != t[0] for t in terms):
            terms.append((other, rest, body))
    return terms


def _totals(emit: Emitter, found: Candidates, terms: Sequence[_Term]) -> list[str]:
    """A count of safe conditions has no branch."""
    source, facts = emit.source, emit.facts
    results = [source.let("np.int64(0)" if is_count(each) else EMPTY[each.operator]) for each, *_ in terms]
    with source.loop(found.count) as rank, sets.at_rank(emit, found, rank):
        by_conditions: dict[tuple[Expr, ...], list[tuple[Survey, Expr, str]]] = {}
        for (each, rest, body), result in zip(terms, results, strict=True):
            by_conditions.setdefault(tuple(rest), []).append((each, body, result))
        for rest, group in by_conditions.items():
            holds = emit.all_hold(rest)
            if len(group) == 1 and is_count(group[0][0]) and all(map(facts.is_safe_test, rest)):
                source.line(f"{group[0][2]} += np.int64({holds})")
                continue
            with source.block(f"if {holds}"):
                for each, body, result in group:
                    emit.accumulate(each.operator, result, "1" if is_count(each) else emit.value(body))
    return [source.let(f"np.float64({result})") for result in results]


def _shared(emit: Emitter, expr: Survey, found: Candidates, left_out: Expr | None, rest: Sequence[Expr]) -> str:
    """One who is left out subtracts its own part, unless that loses digits, or is the extreme."""
    source = emit.source
    with _once_for_the_group(emit, found, result := source.let(EMPTY[expr.operator])):
        source.line(f"{result} = {_totals(emit, found, [(expr, rest, expr.body)])[0]}")
    if left_out:
        slot = emit.value(left_out)
        with source.block(f"if {sets.is_member(emit, found, slot)}"):
            itself = replace(found, count="1", at=lambda _: (slot, "-1"))
            (own,) = _totals(emit, itself, [(expr, rest, expr.body)])
            source.line(f"{result} -= {own}" if expr.operator == "sum" else "pass")
            is_exact = (
                f"abs({own}) <= 64 * abs({result}) < np.inf" if expr.operator == "sum" else f"abs({own} - {result}) > 0"
            )
            with source.block(f"if not {is_exact}"):
                source.line(f"{result} = {_totals(emit, found, [(expr, found.search.rest, expr.body)])[0]}")
    return result


@contextmanager
def _once_for_the_group(emit: Emitter, found: Candidates, result: str) -> Iterator[None]:
    source, memo = emit.source, emit.scratch("f64", "by group", found.search.index, id(emit.source), emit.source.name())
    epoch = source.once(f"np.float64({source.shared}[{at.EPOCH}])")
    with source.block(f"if {found.count} > 0"):
        with source.block(f"if {memo}[2 * {found.group}] != {epoch}"):
            yield
            source.line(f"{memo}[2 * {found.group}] = {epoch}; {memo}[2 * {found.group} + 1] = {result}")
        source.line(f"{result} = {memo}[2 * {found.group} + 1]")
