"""Lowers a phase whose rules all read the state as the phase found it, and then all write.

PREPARE says which passes are due, and brings their indexes up to date. MATCH, which threads may share, puts firings
and candidates on the tape. After the contest, EVALUATE adds the firings of its winners. WRITE plays the tape.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from psystem.codegen import candidates, drivers, firings, in_place, partners
from psystem.codegen import layout as at
from psystem.codegen.drivers import Pass
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.tape import Tape
from psystem.compile.finding import link, roster
from psystem.compile.schedule import Block, Phase, can_start_from
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.individuals import Act, Who

# Below these chances, a jump to the next candidate is faster than a draw for each, or than masks and then draws.
_RARE, _RARE_WITH_MASKS = 0.1, 0.01


@dataclass
class _Route:
    """One way to find a block's firings, and the indexes that it reads."""

    block: Block
    passes: list[Pass]
    used: dict[Index, None] = field(default_factory=dict)


def lower(emit: Emitter, phase: Phase) -> list[Pass]:
    source, act = emit.source, phase[0].acts[0]
    emit.loading = act if firings.is_cohort(act) else None
    for number, loop in enumerate(act.loops):  # those of a cohort or an event
        emit.bound[ir.Variable(loop.span, loop.variable)] = source.once(
            f"{source.pointer('f64', 'variables')}[{number}]"
        )
    routes = [_routes(emit, block) for block in phase]
    passes = [one for each in routes for route in each for one in route.passes]
    for one in passes:
        one.side_size = 2 + any(block.acts[0].priority for block in phase)
    if len(phase) == 1 and passes[0].kind == at.FIRST_SIDE:
        passes[0].is_free = candidates.is_free(emit, phase[0], partners.conditions_of(emit, act))
    tape = None if in_place.is_possible(emit, phase) else Tape(emit)
    with source.block(f"if stage == {at.MATCH}"):
        source.line("visited = 0")
        if tape:
            with tape.opened():
                for route in (route for each in routes for route in each):
                    _match(emit, tape, route, passes.index(route.passes[0]))
        else:
            for (route,) in routes:
                with _working_on(emit, route), source.block(f"if {route.passes[0].row(emit)}[{at.DUE}]"):
                    in_place.lower(emit, route.block, route.passes[0])
        source.line("return visited")
    if contested := [each for each in routes if each[0].passes[0].kind != at.FIRINGS]:
        assert tape
        with source.block(f"if stage == {at.EVALUATE}"):
            with tape.opened(is_continued=True), tape.segment(len(passes), at.FIRINGS):
                _evaluate(emit, tape, contested)
            source.line("return 0")
    if tape:
        with source.block(f"if stage == {at.WRITE}"):
            emit.used = {}
            tape.play()
            source.line("return 0")
    source.line("is_due = 0")
    for each in routes:
        _prepare(emit, each)
    source.line("return is_due")
    return passes


def _routes(emit: Emitter, block: Block) -> list[_Route]:
    """Of two, each step takes the one that starts from fewer individuals."""
    act, facts, conditions = block.acts[0], emit.facts, partners.conditions_of(emit, block.acts[0])
    kind = at.CANDIDATES if act.competes or act.limit or (act.amount and act.subject) else at.FIRINGS

    def from_(who: Who | None, kind: int) -> Pass:
        early = partners.about_one(emit, conditions, who, act) if who and act.partner else conditions
        general = (test for test in act.conditions if facts.is_general(test) and who)
        return Pass(act.label, kind, who, (*early, *general))

    if not (act.subject and act.partner):
        (one := from_(act.subject, kind)).jumps = bool(act.subject) and firings.may_thin(emit, block)
        return [_Route(block, [one])]
    is_mixed = partners.is_well_mixed(act)
    if act.meets and is_mixed and facts.uses(Shortcut.SAMPLED_PAIRS) and candidates.is_sampled(emit, act):
        passes = [
            from_(who, side) for who, side in zip(candidates.sides(act), (at.FIRST_SIDE, at.SECOND_SIDE), strict=True)
        ]
        return [_Route(block, passes)]
    mine, theirs = (facts.species[who.species] for who in (act.subject, act.partner))
    has_states = [bool(roster(conditions, who, facts.species)) for who in (act.subject, act.partner)]
    starts = [block.driver]
    if act.via or (is_mixed and (link(conditions, act.partner) or not link(conditions, act.subject))):
        starts = [act.subject]
    if not facts.uses(Shortcut.RARER_SIDE):
        starts = [act.subject] if can_start_from(act, act.subject) else starts
    elif act.via or (act.radius and (mine.norm, mine.wrap) == (theirs.norm, theirs.wrap)):
        are_unlike = any(has_states) or mine.name != theirs.name
        starts = (
            [act.subject, act.partner]
            if are_unlike and all(can_start_from(act, w) for w in (act.subject, act.partner))
            else starts
        )
    if act.partner in starts and not act.meets:
        kind = at.CHOICES
    return [_Route(block, [from_(who, kind)]) for who in starts]


@contextmanager
def _working_on(emit: Emitter, route: _Route) -> Iterator[None]:
    emit.used, emit.environment, emit.distances, emit.asker = route.used, "0", {}, ""
    emit.surveys = list(dict.fromkeys(ir.find(route.block.acts, own.Survey)))
    partners.measure(emit, route.block)
    yield
    emit.environment = "0"


def _prepare(emit: Emitter, routes: Sequence[_Route]) -> None:
    source, block = emit.source, routes[0].block
    with source.block(f"if {firings.is_due(emit, block)}"):
        source.line("is_due = 1")
        if block.acts[0].limit:
            with _refreshing(emit):
                firings.set_limits(emit, block.acts[0])
        heads = ["if True"]
        if len(routes) == 2:  # a search from the partner has to list all pairs, and one from the subject has not
            subjects, others = (drivers.estimate(emit, route.passes[0]) for route in routes)
            heads = [f"if {subjects} <= {1 if block.acts[0].meets else 4} * {others}", "else"]
        for head, route in zip(heads, routes, strict=True):
            with source.block(head):
                _prepare_route(emit, route)


@contextmanager
def _refreshing(emit: Emitter) -> Iterator[None]:
    """For code that reads indexes at once."""
    used = emit.used = dict[Index, None]()
    emit.source.later(lambda: drivers.refresh(emit, list(used)))
    yield


def _prepare_route(emit: Emitter, route: _Route) -> None:
    source, first, chance = emit.source, route.passes[0], "1.0"
    if first.who and (first.jumps or (first.pair and firings.may_thin(emit, route.block))):
        has_masks = drivers.has_masks(emit, first) and first.jumps
        with _refreshing(emit):
            chance = firings.upper_bound(emit, route.block, _RARE_WITH_MASKS if has_masks else _RARE)
    for one in route.passes:
        drivers.prepare(emit, one, chance if one.jumps else "1.0")
    if first.pair:
        source.line(f"{first.row(emit)}[{at.PAIR_CHANCE}] = to_bits({chance})")
    if first.kind != at.FIRINGS:
        source.line(f"{first.row(emit)}[{at.CONTEST_STREAM}] = np.int64({emit.stream(first.label + ' contest')})")
    drivers.refresh(emit, list(route.used), f"{first.row(emit)}[{at.TOTAL}]")


def _match(emit: Emitter, tape: Tape, route: _Route, number: int) -> None:
    source, block, (first, *others) = emit.source, route.block, route.passes
    act, conditions = block.acts[0], partners.conditions_of(emit, block.acts[0])
    with _working_on(emit, route), source.block(f"if {first.row(emit)}[{at.DUE}]"):
        with tape.segment(number, first.kind) as has_entries:
            if others:
                first.pair = candidates.lower_pair(emit, block, conditions).unit
                _side(emit, tape, act, first)
            elif first.who:
                _from_driver(emit, tape, block, first)
            else:
                with source.block("if part == 0"):
                    _without_subject(emit, tape, block, first)
        for one in others:
            with source.block(f"if parts > 1 or {has_entries}"), tape.segment(number + 1, one.kind):
                _side(emit, tape, act, one)


def _side(emit: Emitter, tape: Tape, act: Act, one: Pass) -> None:
    assert one.who
    with drivers.each(emit, one):
        emit.keep_if([test for test in one.conditions if not emit.facts.is_general(test)])
        code = candidates.group_code(emit, act, partners.conditions_of(emit, act), one.who)
        priority = firings.defined(emit, act.priority) if act.priority and one.kind == at.FIRST_SIDE else "-np.inf"
        tape.append([("i64", emit.bound[one.who]), ("i64", code), ("f64", priority)][: one.side_size])


def _from_driver(emit: Emitter, tape: Tape, block: Block, one: Pass) -> None:
    source, act, who = emit.source, block.acts[0], one.who
    assert who
    assert act.subject
    conditions, known = partners.conditions_of(emit, act), firings.chances_of_all(emit, block)
    rest = [test for test in conditions if test not in one.conditions]
    scale = source.let(f"from_bits({one.row(emit)}[{at.CHANCE}])") if one.jumps else "1.0"
    unchanged = source.let("np.int64(0)") if _may_change_nothing(emit, block, one) else ""
    with drivers.each(emit, one, (conditions, act.point, tuple(each.probability for each in block.acts))):
        emit.keep_if([test for test in conditions if test in one.conditions])
        if act.meets or who != act.subject:
            assert act.partner
            with partners.every_partner(emit, act, who, rest) as link_:
                source.line(f"if not {partners.has_one_order(emit, act, conditions)}: continue")
                roles = emit.bound[act.subject], emit.bound[act.partner], link_
                tape.append(candidates.candidate(emit, block, roles, scale, known, is_choice=not act.meets))
        else:
            with partners.one_partner(emit, act, rest) as (partner, link_):
                _propose(emit, tape, block, one, (emit.bound[who], partner, link_), scale, known, unchanged)
    if unchanged:
        source.line(f"atomic_add({source.argument('pending', act.label)}, {unchanged})")


def _may_change_nothing(emit: Emitter, block: Block, one: Pass) -> bool:
    act = block.acts[0]
    is_plain = block.is_sure and in_place.concerns_one(act) and act.label not in emit.context.logged
    return is_plain and one.kind == at.FIRINGS and not emit.several and emit.facts.uses(Shortcut.UNCHANGED)


def _propose(
    emit: Emitter,
    tape: Tape,
    block: Block,
    one: Pass,
    roles: Sequence[str],
    scale: str = "1.0",
    known: list[str] | None = None,
    unchanged: str = "",
) -> None:
    if one.kind != at.FIRINGS:
        tape.append(candidates.candidate(emit, block, roles, scale, known))
        return
    chosen = firings.drawn(emit, block, roles[:1], scale, known)
    for number, act in enumerate(block.acts):
        with emit.source.block(f"if {chosen} == {number}"):
            tape.firing(act, *roles[:2], unchanged=unchanged)


def _without_subject(emit: Emitter, tape: Tape, block: Block, one: Pass) -> None:
    """As many firings as the header says, at the start; or as the objects allow; or as the rule is tried."""
    source, act = emit.source, block.acts[0]
    serial = own.Serial(act.span)
    if act.amount:
        emit.environment, first = source.field(at.WHERE), source.field(at.SERIAL)
        with (
            source.loop(f"{first} + {source.field(at.QUOTA)}", first) as number,
            emit.binding(serial, f"np.float64({number})"),
        ):
            _propose(emit, tape, block, one, (number, "-1", "-1"))
        return
    conditions = firings.own_conditions(emit, act)
    with firings.environments(emit, act):
        if act.takes:
            count = source.let("i64({})[0] // max(1, {})".format(*firings.stock(emit, act.takes, "1")))
        else:
            assert act.times
            emit.keep_if(conditions)
            count, conditions = firings.count_of(emit, act.times), ()
        with source.loop(tape.skip_if_full(count, 1)) as number:
            number = source.let(f"{number} * {source.field(at.ENVIRONMENTS)} + {emit.environment}")
            with emit.binding(serial, f"np.float64({number})"):
                emit.keep_if(conditions)
                _propose(emit, tape, block, one, (number, "-1", "-1"))


def _evaluate(emit: Emitter, tape: Tape, blocks: Sequence[Sequence[_Route]]) -> None:
    source, shared = emit.source, emit.source.shared
    with source.loop(f"{shared}[{at.WINNER_COUNT}]") as number:
        winner = source.let(f"i64(i64({shared}[{at.WINNERS}])[{number}])")
        subject, partner, link_, where = (
            source.let(f"{winner}[{k}]") for k in (at.SUBJECT, at.PARTNER, at.LINK, at.ENVIRONMENT)
        )
        ahead = source.let(
            f"i64(i64({shared}[{at.WINNERS}])[min({number} + {drivers.AHEAD}, {shared}[{at.WINNER_COUNT}] - 1)])"
        )
        for act in (routes[0].block.acts[0] for routes in blocks[: len(blocks) == 1]):
            for who, field_ in ((act.subject, at.SUBJECT), (act.partner, at.PARTNER)):
                drivers.prefetch(emit, who, f"{ahead}[{field_}]", act.changes)
        for route, *others in blocks:
            with _working_on(emit, route):
                emit.used, emit.environment = {}, where
                for act in route.block.acts:
                    with (
                        source.block(f"if {winner}[{at.RULE}] == {source.argument('rule', act.label)}"),
                        partners.bound(emit, act, subject, partner, link_),
                        emit.binding(own.Serial(act.span), f"np.float64({subject})"),
                    ):
                        tape.firing(act, subject, partner)
            for each in (route, *others):
                each.used |= emit.used
