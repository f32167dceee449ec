"""Chooses from a set: one at random, the best, or several."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from psystem.codegen import bounds, quadratic, sets
from psystem.codegen import layout as at
from psystem.codegen.facts import read_by
from psystem.codegen.formulas import Emitter
from psystem.codegen.sets import Candidates
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Check
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.dependence import free_variables
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import HERE, Get, Survey, Who, whom

_HEAVIEST = 1e290  # so that weights can be summed
_MOST_SAMPLED = 256  # a sample is searched for repeats, so a larger one is taken from all


def not_zero(emit: Emitter, weight: Expr, who: Who) -> tuple[Expr, ...]:
    """A condition that lets an index leave out those who add nothing."""
    is_attribute = isinstance(weight, Get) and weight.of == who and weight.name not in (own.ID, HERE)
    is_worth = is_attribute and emit.facts.uses(Shortcut.FILTERED_INDEX)
    return (Operation(weight.span, "!=", (weight, ir.Number(weight.span, 0))),) * is_worth


def is_shared(emit: Emitter, found: Candidates, formulas: object) -> bool:
    """Whether all who ask about one group get the same values of these formulas."""
    facts, among = emit.facts, found.search.among
    if not (found.group and facts.uses(Shortcut.SHARED_AGGREGATE)) or whom(formulas) - {among.who}:
        return False
    if (
        free_variables(formulas)
        or any(ir.find(formulas, own.Serial))
        or emit.changing & {*read_by((among, formulas), facts)}
    ):
        return False
    return ir.Here(among.span) in found.search.given or not facts.is_local(formulas)


def choose(emit: Emitter, expr: Survey, conditions: Sequence[Expr]) -> tuple[str, str]:
    """The slot of the one who is chosen, or -1, and that of the link to it."""
    source, among = emit.source, expr.among
    if expr.operator == "pick" and not (among.limit or among.radius or among.via):
        conditions = *conditions, *not_zero(emit, expr.body, among.who)
    found = limited(emit, sets.candidates(emit, sets.analyse(emit, among, conditions)))
    chosen, (left_out, rest) = (source.let("np.int64(-1)"), source.let("np.int64(-1)")), sets.excluded(found.search)
    if expr.draw is None:
        _least(emit, expr, found, chosen)
        return chosen
    key, may_sample = source.let(emit.key(expr.draw)), emit.facts.may_sample(expr.draw, expr)
    is_uniform = expr.operator == "pick" and expr.body == ir.Number(expr.span, 1)
    if may_sample and (rest or not is_uniform) and is_shared(emit, found, (rest, expr.body)):
        _from_running_sums(emit, expr, found, key, chosen)
        if expr.operator == "best" and left_out:
            with source.block(f"if {chosen[0]} < 0"):
                _by_tickets(emit, expr, found, key, chosen, "0")
    elif may_sample and is_uniform and not rest and not left_out:
        with source.block(f"if {found.count} > 0"):
            source.line(f"{chosen[0]}, {chosen[1]} = {', '.join(found.at(source.let(f'below({key}, {found.count})')))}")
    elif may_sample and is_uniform:
        _by_tickets(emit, expr, found, key, chosen, f"{found.count} // 2")
    elif may_sample and expr.operator == "pick" and found.group and bounds.can_bound(emit, expr.body):
        most = source.let(f"{bounds.interval(emit, expr.body)}[1]")
        _by_tickets(emit, expr, found, key, chosen, f"{found.count} // 2 if 0 < {most} < {_HEAVIEST} else 0", most)
    else:
        if not among.limit:
            quadratic.doubt_search(emit, found.search, expr.body)
        _by_tickets(emit, expr, found, key, chosen, "0")
    return chosen


def _weight(emit: Emitter, expr: Survey) -> str:
    weight, hint = emit.value(expr.body), "scale the weights down, as in `exp(x - max(x for A()))`"
    if not emit.is_whole(expr.body):
        check = Check(
            "bad-number", expr.body.span, "the weight of `pick` is {:g}, which is too large to be compared", hint
        )
        emit.source.doubt(f"{weight} > {_HEAVIEST}", check, weight)
    return weight


def _least(emit: Emitter, expr: Survey, found: Candidates, chosen: tuple[str, str]) -> None:
    source, (best, _), least = emit.source, chosen, emit.source.let("np.inf")
    with sets.members(emit, found) as (slot, _):
        value = emit.value(expr.body)
        mine, theirs = (emit.identity(expr.among.who.species, each) for each in (slot, best))
        with source.block(f"if {value} < {least} or ({value} == {least} and {best} >= 0 and {mine} < {theirs})"):
            source.line(f"{least}, {best} = {value}, {slot}")


@contextmanager
def _sampling(emit: Emitter, found: Candidates, key: str, tries: str) -> Iterator[tuple[str, str, str, str]]:
    """Rejection sampling for so many tries, and then a pass through all. Yields a rank, a slot, a link, and which."""
    source, is_try = emit.source, "False"
    tries = tries if tries == "0" else source.let(tries)
    with source.loop(f"{tries} + {found.count}") as rank:
        if tries != "0":
            is_try = source.let(f"{rank} < {tries}")
            rank = source.let(f"below(stir({key}, ~{rank}), {found.count}) if {is_try} else {rank} - {tries}")
        with sets.at_rank(emit, found, rank) as (slot, link):
            emit.keep_if(found.search.rest)
            yield rank, slot, link, is_try


def _ticket(emit: Emitter, found: Candidates, key: str, slot: str, link: str) -> str:
    """It belongs to the individual, or to the link, and so does not depend on the order of a list."""
    among = found.search.among
    number = emit.identity(among.via.link.species, link) if among.via else emit.identity(among.who.species, slot)
    return f"unit(stir({key}, {number}))"


def _by_tickets(
    emit: Emitter, expr: Survey, found: Candidates, key: str, chosen: tuple[str, str], tries: str, most: str = ""
) -> None:
    """The lowest ticket wins among the best, and weights give exponential keys. A try may be thinned to `most`."""
    source = emit.source
    top, lowest, tried = source.let("-np.inf"), source.let("np.inf"), source.let("0")
    with _sampling(emit, found, key, tries) as (_, slot, link, is_try):
        take = f"{chosen[0]}, {chosen[1]} = {slot}, {link}"
        if tries != "0":
            with source.block(f"if {is_try}"):
                if most:
                    source.line(f"{tried} += 1")
                    u = f"unit(stir(stir({key}, -{2**40}), {tried}))"
                    source.line(f"if not {most} * {u} < {emit.value(expr.body)}: continue")
                source.line(f"{take}; break")
        ticket = _ticket(emit, found, key, slot, link)
        if expr.operator == "best":
            emit.doubt_undefined([expr.body], expr.body.span, "that individual is passed over")
            source.line(f"if not {(value := emit.value(expr.body))} >= {top}: continue")
            source.line(f"if {value} > {top}: {top}, {lowest} = np.float64({value}), np.inf")
        elif expr.body != ir.Number(expr.span, 1):
            source.line(f"if not {(weight := _weight(emit, expr))} > 0: continue")
            ticket = f"-math.log({ticket}) / {weight}"
        with source.block(f"if {(ticket := source.let(ticket))} <= {lowest}"):
            source.line(f"{lowest} = {ticket}; {take}")


def _from_running_sums(emit: Emitter, expr: Survey, found: Candidates, key: str, chosen: tuple[str, str]) -> None:
    """The group's weights are summed once, and each who asks searches the sums. For `best`, they are 0 or 1."""
    source, index, (left_out, rest) = emit.source, found.search.index, sets.excluded(found.search)
    stamps, sums = (emit.scratch("f64", word, index, id(source), source.name()) for word in ("by group", "by member"))
    epoch, is_best = source.once(f"np.float64({source.shared}[{at.EPOCH}])"), expr.operator == "best"
    with source.block(f"if {found.count} > 0"):
        with source.block(f"if {stamps}[{found.group}] != {epoch}"):
            with source.loop(found.count) as rank, sets.at_rank(emit, found, rank):
                source.line(f"{sums}[{found.first} + {rank}] = np.nan")
                emit.keep_if(rest)
                emit.doubt_undefined([expr.body] * is_best, expr.body.span, "that individual is passed over")
                source.line(
                    f"{sums}[{found.first} + {rank}] = {emit.value(expr.body) if is_best else _weight(emit, expr)}"
                )
            source.line(f"sum_up({sums}, {found.first}, {found.count}, {is_best}); {stamps}[{found.group}] = {epoch}")
        skipped = "-1"
        if left_out:
            slot = emit.value(left_out)
            place = f"{source.pointer('i32', 'index', index, 'ranks')}[{slot}]" if index in emit.used else slot
            skipped = f"np.int64({place}) - {found.first} if {sets.is_member(emit, found, slot)} else -1"
        rank = source.let(f"drawn_by_sums({sums}, {found.first}, {found.count}, {skipped}, unit({key}))")
        with source.block(f"if {rank} >= 0"):
            source.line(f"{chosen[0]} = {found.at(rank)[0]}")


def limited(emit: Emitter, found: Candidates) -> Candidates:
    """Those who are kept of a set with `at most`. Each has its rank, its priority and its ticket in a list."""
    source, among = emit.source, found.search.among
    if among.limit is None:
        return found
    assert among.draw
    most, key = emit.limit(among.limit), source.let(emit.key(among.draw))
    kept, count, tries = emit.scratch("f64", "kept", emit.depth), source.let("np.int64(0)"), "0"
    if not among.priority and emit.facts.may_sample(among.draw, among):
        tries = f"{found.count} // 2 if 0 < {most} <= {_MOST_SAMPLED} and 4 * {most} < {found.count} else 0"
    else:
        quadratic.doubt_search(emit, found.search, among.priority)
    is_sampled = source.let("True")
    with _sampling(emit, found, key, tries) as (rank, slot, link, is_try):
        if tries != "0":
            with source.block(f"if {is_try}"):
                source.line(f"{count} = add_if_new({kept}, {count}, {rank})")
                source.line(f"if {count} == {most}: break")
                source.line("continue")
            source.line(f"if {is_sampled}: {is_sampled}, {count} = False, 0")
        priority = emit.value(among.priority) if among.priority else "0.0"
        if among.priority:
            emit.doubt_undefined([among.priority], among.priority.span, "that individual is passed over")
            source.line(f"if {priority} != {priority}: continue")
        ticket = _ticket(emit, found, key, slot, link)
        source.line(f"{count} = keep_best({kept}, {count}, {most}, {rank}, np.float64({priority}), {ticket})")
    return Candidates(
        replace(found.search, rest=(), index=None),
        count,
        lambda rank: found.at(source.let(f"np.int64({kept}[3 * {rank}])")),
        centre=found.centre,
    )
