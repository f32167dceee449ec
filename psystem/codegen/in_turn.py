"""Lowers a phase in which individuals take turns, in random order, and each firing writes at once.

PREPARE shuffles them, and MATCH does all the rest. If it needs more room, it returns, and later goes on at that block.
"""

from __future__ import annotations

from psystem.codegen import drivers, firings, partners
from psystem.codegen import layout as at
from psystem.codegen.drivers import Pass
from psystem.codegen.facts import written_by
from psystem.codegen.formulas import Emitter
from psystem.codegen.writer import Writer
from psystem.compile.schedule import Block, Phase
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.individuals import HERE, ID, Act


def lower(emit: Emitter, phase: Phase) -> list[Pass]:
    source, acts = emit.source, [act for block in phase for act in block.acts]
    emit.part = "0"
    emit.changing, writer = set(written_by(acts, emit.facts)), Writer(emit, is_in_turn=True)
    passes = [Pass(block.acts[0].label) for block in phase]
    kinds = list(dict.fromkeys(act.subject.species for act in acts if act.subject))
    header, turns = source.header, source.pointer("i64", "turns")
    with source.block(f"if stage == {at.MATCH}"):
        due = [source.let(f"{one.row(emit)}[{at.DUE}]") for one in passes]
        done, count = source.let(f"{header}[{at.TURN}] & 63"), source.let(f"{header}[{at.TURN_COUNT}]")
        with source.loop(count, f"{header}[{at.TURN}] >> 6") as turn:
            slot, kind = source.let(f"{turns}[{turn}] & 0xFFFFFFFF"), source.let(f"{turns}[{turn}] >> 32")
            if len(kinds) == 1:
                ahead = source.let(f"{turns}[min({turn} + {drivers.AHEAD}, {count} - 1)] & 0xFFFFFFFF")
                drivers.prefetch(emit, acts[0].subject, ahead, tuple(acts))
            for number, block in enumerate(phase):
                who = block.acts[0].subject
                assert who
                is_its = f"({kind} == {list(emit.facts.species).index(who.species)}) & ({done} <= {number})"
                with source.loop(f"{due[number]} * np.int64({is_its})"), emit.binding(who, slot):
                    _take_turn(emit, writer, block, f"{header}[{at.TURN}] = 64 * {turn} + {number}")
            source.line(f"{done} = 0")
            source.line(f"if {header}[{at.FAULT}]: break")
        source.line(f"return {at.DONE}")
    used, emit.environment, is_due = emit.used, "0", source.let("False")
    with source.block("if part == 0"):  # else the phase goes on, and only needs its indexes again
        for one, block in zip(passes, phase, strict=True):
            who = block.acts[0].subject
            assert who
            with source.block(f"if {firings.is_due(emit, block)}"):
                source.line(f"{one.row(emit)}[{at.DUE}] = {emit.species(who.species)}[{at.TAKES_TURNS}] = 1")
                source.line(f"{is_due} = True")
        source.line(f"if not {is_due}: return 0")
        stream = f"np.int64({emit.stream(min(act.label for act in acts) + ' turns')})"
        source.line(source.call("turns", source.argument("header"), f"address({turns})", stream))
    source.later(lambda: drivers.refresh(emit, list(used), goes_live=True))
    writer.prepare_removals(who for act in acts for who in act.removes)
    with source.block("if part == 0"):
        for one, block in zip(passes, phase, strict=True):
            with source.block(f"if {one.row(emit)}[{at.DUE}]"):
                firings.set_limits(emit, block.acts[0])
    source.line("return 1")
    return passes


def _take_turn(emit: Emitter, writer: Writer, block: Block, pause: str) -> None:
    source, act = emit.source, block.acts[0]
    who = act.subject
    assert who
    slot, conditions = emit.bound[who], partners.conditions_of(emit, act)
    if emit.is_mortal(who.species):  # a newborn may have the slot of one who is gone
        is_new = f"{emit.column(who.species, ID)}[{slot}] > {emit.species(who.species)}[{at.LAST_ID}]"
        source.line(f"if {emit.column(who.species, HERE)}[{slot}] < 0 or {is_new}: continue")
    emit.surveys, emit.distances = list(dict.fromkeys(ir.find(block.acts, own.Survey))), {}
    partners.measure(emit, block)
    emit.asker = "" if drivers.is_once(emit, act.conditions) else who.species
    emit.locate(who)
    limit = source.let(firings.limit_of(emit, act)) if act.limit else ""
    source.line(f"if i64({limit})[0] < 1: continue" if limit else "pass")
    emit.keep_if(early := partners.about_one(emit, conditions, who, act) if act.partner else conditions)
    with partners.one_partner(emit, act, [test for test in conditions if test not in early]) as (partner, _):
        chosen = firings.drawn(emit, block, [slot])
        source.line(f"if {chosen} == {len(block.acts)}: continue")
        taken = [firings.stock(emit, act.takes)] if act.takes else []
        for stock, need in taken:
            source.line(f"if i64({stock})[0] < {need}: continue")
        for number, each in enumerate(block.acts):
            with source.block(f"if {chosen} == {number}"):
                _fire(emit, writer, each, (slot, partner), [*taken, *[(limit, "1")] * bool(limit)], pause)


def _fire(
    emit: Emitter, writer: Writer, act: Act, roles: tuple[str, str], taken: list[tuple[str, str]], pause: str
) -> None:
    """Newborns wait on the tape, since their values too are read before anything is written."""
    source, header, shared = emit.source, emit.source.header, emit.source.shared
    effects, births = firings.effects(emit, act), firings.births(emit, act)
    for kind in dict.fromkeys(change.species for change, _ in births):
        row, wanted = emit.species(kind), source.let(" + ".join(n for change, n in births if change.species == kind))
        with source.block(f"if {wanted} > {row}[{at.ROOM}] - {row}[{at.SIZE}] + {row}[{at.VACANT}]"):
            source.line(f"{pause}; {row}[{at.BIRTHS}] = {wanted}; return {at.MORE_SLOTS}")
    if act.label in emit.context.logged:
        source.line(f"if {header}[{at.EVENT_COUNT}] >= {header}[{at.EVENT_ROOM}]: {pause}; return {at.MORE_EVENTS}")
    if births:
        words = source.let(" + ".join(f"{len(change.values)} * {count}" for change, count in births))
        with source.block(f"if {words} > {shared}[{at.TAPE_ROOM}]"):
            source.line(f"{pause}; {shared}[{at.WANTED}] = {words}; return {at.MORE_TAPE}")
        tape, cell = source.once(f"f64({shared}[{at.TAPE}])"), source.let("np.int64(0)")
        for change, count in births:
            with firings.copies(emit, change, count) as values:
                for value in values.values():
                    source.line(f"{tape}[{cell}] = {value}; {cell} += 1")
    source.line(f"if {header}[{at.FAULT}]: continue")
    for stock, need in taken:
        source.line(f"i64({stock})[0] -= {need}")
    writer.fire(act, effects, *roles)
    if births:
        source.line(f"{cell} = 0")
    for change, count in births:
        with source.loop(count):
            writer.birth(
                change.species, {name: source.let(f"{tape}[{cell} + {k}]") for k, (name, _) in enumerate(change.values)}
            )
            source.line(f"{cell} += {len(change.values)}")
    for who in act.removes:
        writer.remove(who.species, roles[who != act.subject])
