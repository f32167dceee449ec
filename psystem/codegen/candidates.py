"""A firing that has to compete is first a candidate. The engine's contest says which of them fire."""

from __future__ import annotations

from collections.abc import Sequence

from psystem.codegen import drivers, firings, partners, sets
from psystem.codegen import layout as at
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import renamed
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Source
from psystem.codegen.tape import Word, write
from psystem.compile.finding import equalities, link
from psystem.compile.schedule import Block, reads_distance
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import Act, Who, whom


def candidate(
    emit: Emitter,
    block: Block,
    roles: Sequence[str],
    scale: str = "1.0",
    known: list[str] | None = None,
    *,
    is_choice: bool = False,
) -> list[Word]:
    """`roles` are the subject, the partner and the link. It goes on to the next if there is nothing to compete for."""
    act, source, (subject, partner, link_) = block.acts[0], emit.source, roles
    drawers = [subject, link_ if act.via else partner] if act.meets else [subject]
    chosen, rule = firings.drawn(emit, block, drawers, scale, known), source.argument("rule", act.label)
    chances = tuple(each.probability for each in block.acts)
    if is_choice and (whom(chances) - {act.subject} or reads_distance(chances)):
        # The partner is chosen before the draw, so one with whom it fails stays a candidate.
        rule = source.let(f"{rule} + {chosen} if {chosen} < {len(block.acts)} else ~{rule}")
    elif not block.is_sure:
        source.line(f"if {chosen} == {len(block.acts)}: continue")
        rule = f"{rule} + {chosen}"
    stock, need = firings.stock(emit, act.takes) if act.takes else ("0", "0")
    if act.takes and not is_choice:
        source.line(f"if i64({stock})[0] < {need}: continue")
    priority = firings.defined(emit, act.priority) if act.priority else "-np.inf"
    ticket = f"np.int64(stir(stir({emit.stream(act.label + ' ticket')}, {subject}), {link_ if act.via else partner}))"
    whole = rule, subject, partner, link_, emit.environment, ticket if is_choice else "0"
    return [
        *(("i64", code) for code in whole),
        ("f64", priority),
        *(("i64", c) for c in (stock, need, firings.limit_of(emit, act))),
    ]


def sides(act: Act) -> tuple[Who, Who]:
    """Of well-mixed pairs. The first is the one whose priority counts."""
    assert act.subject
    assert act.partner
    is_swapped = act.priority and whom(act.priority) == {act.partner}
    return (act.partner, act.subject) if is_swapped else (act.subject, act.partner)


def is_sampled(emit: Emitter, act: Act) -> bool:
    """Whether the priority of a pair is that of one of the two."""
    return len(whom(act.priority)) < 2 and not (
        whom(act.priority) == {act.partner} and emit.facts.is_local(act.priority)
    )


def _shared(emit: Emitter, act: Act, conditions: Sequence[Expr]) -> list[tuple[Expr, Expr, Expr]]:
    """The conditions that make the groups, each with its formula of the partner and that of the subject."""
    assert act.subject
    assert act.partner
    facts, first = emit.facts, link(conditions, act.partner) or link(conditions, act.subject)
    return [
        (test, theirs, mine)
        for test, theirs, mine in equalities(conditions, act.partner)
        if whom(mine) == {act.subject} and not facts.is_local(test)
        if (first and test is first.test) or (facts.is_safe_test(test) and not sets.has_slack(emit, theirs, mine))
    ]


def group_code(emit: Emitter, act: Act, conditions: Sequence[Expr], who: Who) -> str:
    """A hash of the values that both must share."""
    code = "np.uint64(0)"
    for _, theirs, mine in _shared(emit, act, conditions):
        value = emit.value(mine if who == act.subject else theirs)
        if isinstance(emit.facts.sorts.of(mine), str):
            emit.source.line(f"if {value} < 0: continue")
        code = f"stir({code}, to_bits({value} + 0.0))"
    return f"np.int64({code})"


def is_free(emit: Emitter, block: Block, conditions: Sequence[Expr]) -> bool:
    """Whether any two of the sides fire, unless they are one, or would match the other way round as well."""
    act = block.acts[0]
    assert act.subject
    assert act.partner
    settled = [test for who in sides(act) for test in partners.about_one(emit, conditions, who, act)]
    settled.append(Operation(act.span, "!=", (act.subject, act.partner)))
    for test, theirs, mine in _shared(emit, act, conditions):
        if act.subject.species != act.partner.species or renamed(mine, act.subject, act.partner) == theirs:
            settled += test, *sets.somebody([test], act.partner)
    is_plain = block.is_sure and not (act.takes or act.limit or act.priority or emit.facts.is_local(conditions))
    return is_plain and all(test in settled for test in conditions) and emit.facts.uses(Shortcut.FREE_PAIRS)


def lower_pair(outer: Emitter, block: Block, conditions: Sequence[Expr]) -> Source:
    """A function that tests one pair, and writes its candidate to `out`, where it finds the scale of its draw.

    It also finds there the addresses of some who will soon be tested.
    """
    act = block.acts[0]
    emit = Emitter(outer.context, source := Source(act.span, "first, second, out"), part="0")
    emit.used = outer.used
    assert act.subject
    assert act.partner
    subject, partner = ("first", "second")[:: 1 if sides(act)[0] == act.subject else -1]
    with source.loop("1"), partners.bound(emit, act, subject, partner, "-1"):
        emit.locate(act.subject)
        hopeless = at.HOPELESS if subject == "first" else at.REJECTED
        if act.limit:
            source.line(f"if i64({firings.limit_of(emit, act)})[0] < 1: return {hopeless}")
        if (
            act.takes
            and act.partner not in whom(act.takes)
            and emit.facts.is_safe(act.takes.count)
            and not act.takes.indices
        ):
            source.line("if i64({})[0] < {}: return ".format(*firings.stock(emit, act.takes)) + str(hopeless))
        settled = [test for who in sides(act) for test in partners.about_one(emit, conditions, who, act)]
        both_ways: list[Expr] = []  # what holds for the pair in either order
        for test, theirs, mine in _shared(emit, act, conditions):
            settled += test, *sets.somebody([test], act.partner)
            both_ways += (test, *sets.somebody([test], act.partner)) * (
                renamed(mine, act.subject, act.partner) == theirs
            )
        read = tuple(test for test in conditions if test not in both_ways), tuple(a.probability for a in block.acts)
        for who, cell in zip(sides(act), (at.SUBJECT, at.PARTNER), strict=True):
            swapped = renamed(read, act.subject, who) if act.subject.species == act.partner.species else ()
            for k in range(3):
                drivers.prefetch(emit, who, f"i32(i64(out)[{cell}])[{k}]", (read, swapped))
        emit.keep_if([test for test in conditions if test not in settled])
        source.line(
            f"if not {partners.has_one_order(emit, act, [t for t in conditions if t not in both_ways])}: continue"
        )
        scale = source.let(f"f64(out)[{at.PRIORITY}]")
        write(source.line, "out", candidate(emit, block, (subject, partner, "-1"), scale))
        source.line(f"return {at.ACCEPTED}")
    source.line(f"return {at.REJECTED}")
    return source
