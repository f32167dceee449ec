"""Finds the partners of a rule: one for each subject, or every pair."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from psystem.codegen import choices, quadratic, sets, space
from psystem.codegen.firings import defined, own_conditions
from psystem.codegen.formulas import Emitter
from psystem.compile.finding import link, links
from psystem.compile.schedule import Block, can_start_from, reads_distance
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import HERE, Act, Get, Selector, Who, whom


def conditions_of(emit: Emitter, act: Act) -> tuple[Expr, ...]:
    """With what is implied: nobody shares `none`, and two whom nothing else relates are in one environment."""
    conditions, pair = own_conditions(emit, act), (act.subject, act.partner)
    if not (act.subject and act.partner) or act.radius or act.via:
        return conditions
    if link(conditions, act.partner) or link(conditions, act.subject):
        return *conditions, *sets.somebody(conditions, act.partner if link(conditions, act.partner) else act.subject)
    places = tuple(Get(act.span, who, who.species, HERE) for who in pair[::-1] if who)
    return (Operation(act.span, "==", places), *conditions) if emit.several else conditions


def about_one(emit: Emitter, conditions: Sequence[Expr], who: Who, act: Act) -> tuple[Expr, ...]:
    """The conditions that can be tested before the other is sought. One that may fail or is costly waits."""
    early, guarded = [], False
    for test in conditions:
        is_elsewhere = who != act.subject and act.radius is None and emit.facts.is_local(test)
        is_own = whom(test) <= {who} and not is_elsewhere and not reads_distance(test)
        waits = emit.facts.may_be_undefined(test) or any(map(_may_fail, ir.walk(test)))
        if is_own and not (waits and guarded and not emit.facts.is_safe_test(test)):
            early.append(test)
        guarded |= test not in early and who in whom(test)
    return tuple(early)


def _may_fail(part: ir.Part) -> bool:
    if isinstance(part, Get):
        return not isinstance(part.of, Who)
    return isinstance(part, own.Survey | own.Numbered) or bool(isinstance(part, ir.Reference) and part.indices)


def is_well_mixed(act: Act) -> bool:
    """Whether its pairs are all those within a group."""
    if act.radius or act.via or not (act.subject and act.partner):
        return False
    found = (each for who in (act.subject, act.partner) for each in links(act.conditions, who))
    return all(each.attribute for each in found)


def measure(emit: Emitter, block: Block) -> None:
    """Gives the rule its `distance`, in the space of the one who is searched for."""
    act, facts = block.acts[0], emit.facts
    if act.radius and (subject := act.subject) and act.partner and block.other:
        points, species = (
            (facts.position(subject), act.point or facts.position(act.partner)),
            facts.species[block.other.species],
        )
        theirs, mine = points if block.other == subject else points[::-1]
        emit.distances[subject] = lambda: space.distance(
            emit, species, space.inside(emit, species, [*map(emit.value, theirs)]), [*map(emit.value, mine)]
        )


def _selector(emit: Emitter, act: Act, driver: Who, conditions: Sequence[Expr]) -> Selector:
    """Of the others. If a search cannot start from the driver, it looks at all, and tests their distance."""
    assert act.subject
    assert act.partner
    other, span = act.partner if driver == act.subject else act.subject, act.span
    if act.radius and not can_start_from(act, driver):
        places = tuple(Get(span, who, who.species, HERE) for who in (other, driver))
        near = Operation(span, "<=", (own.Distance(span, act.subject), act.radius))
        return Selector(span, other, (*[Operation(span, "==", places)] * emit.several, near, *conditions))
    centre = (act.point or emit.facts.position(driver)) if act.radius else ()
    return Selector(
        span, other, tuple(conditions), centre, act.radius, via=act.via and own.Via(span, act.via.link, driver)
    )


@contextmanager
def one_partner(emit: Emitter, act: Act, conditions: Sequence[Expr]) -> Iterator[tuple[str, str]]:
    """Chooses among those who match, for the subject at hand, and goes on to the next subject if there is none."""
    if not (act.partner and act.subject):
        yield "-1", "-1"
        return
    among = _selector(emit, act, act.subject, conditions)
    draw, one = own.Draw(act.span, act.label + " partner", (act.subject,)), ir.Number(act.span, 1)
    is_ranked = act.priority and (act.partner in whom(act.priority) or reads_distance(act.priority) or act.via)
    survey = own.Survey(act.span, "best" if is_ranked else "pick", (is_ranked and act.priority) or one, among, draw)
    slot, link_ = choices.choose(emit, survey, among.conditions)
    emit.source.line(f"if {slot} < 0: continue")
    with bound(emit, act, emit.bound[act.subject], slot, link_):
        yield slot, link_


@contextmanager
def bound(emit: Emitter, act: Act, subject: str, partner: str, link_: str) -> Iterator[None]:
    with ExitStack() as stack:
        for who, slot in ((act.subject, subject), (act.partner, partner), (act.via and act.via.link, link_)):
            if who and emit.bound.get(who) != slot:
                stack.enter_context(emit.binding(who, slot))
        yield


@contextmanager
def every_partner(emit: Emitter, act: Act, driver: Who, conditions: Sequence[Expr]) -> Iterator[str]:
    """A loop through the others of the driver at hand. Yields the link."""
    assert act.subject
    among = _selector(emit, act, driver, conditions)
    local = [test for test in among.conditions if driver != act.subject and emit.facts.is_local(test)]
    search = sets.analyse(emit, among, [t for t in among.conditions if t not in local])
    quadratic.doubt_search(emit, search)
    found, distances = sets.candidates(emit, search), dict(emit.distances)
    with emit.source.loop(found.count) as rank, sets.at_rank(emit, found, rank) as (_, link_):
        emit.distances |= distances
        if driver != act.subject:
            emit.locate(act.subject)
        emit.keep_if(
            [
                *(t for t in among.conditions if t in local or t in search.rest),
                *(t for t in search.rest if t not in among.conditions),
            ]
        )
        yield link_


def has_one_order(emit: Emitter, act: Act, conditions: Sequence[Expr]) -> str:
    """Two who match in both roles are one pair. Priority, or else a coin, says which is the subject."""
    source, subject, partner, environment = emit.source, act.subject, act.partner, emit.environment
    if not (act.meets and subject and partner and subject.species == partner.species):
        return "True"
    one, other = emit.bound[subject], emit.bound[partner]
    ours = defined(emit, act.priority) if act.priority else "0.0"
    coin = f"unit(stir(stir({emit.stream(act.label + ' order')}, min({one}, {other})), max({one}, {other})))"
    keeps = source.let("True")
    with source.loop("1"), emit.binding(subject, other), emit.binding(partner, one):
        emit.locate(subject)
        if not (act.radius or act.priority) and all(map(emit.facts.is_safe_test, conditions)):  # without a branch
            source.line(f"{keeps} = (not {emit.all_hold(conditions)}) | (({coin} < 0.5) != ({one} < {other}))")
            emit.environment = environment
            return keeps
        emit.keep_if(early := about_one(emit, conditions, subject, act))
        if act.radius:
            source.line(f"if not {emit.value(own.Distance(act.span, subject))} <= {emit.value(act.radius)}: continue")
        emit.keep_if([test for test in conditions if test not in early])
        theirs = defined(emit, act.priority) if act.priority else "0.0"
        source.line(f"{keeps} = {theirs} < {ours} or ({theirs} == {ours} and ({coin} < 0.5) != ({one} < {other}))")
    emit.environment = environment
    return keeps
