"""A phase in which nobody reads what another writes needs no tape: each firing writes at once."""

from __future__ import annotations

from contextlib import ExitStack

from psystem.codegen import drivers, firings
from psystem.codegen import layout as at
from psystem.codegen.drivers import Pass
from psystem.codegen.facts import read_by, written_by
from psystem.codegen.formulas import Emitter
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.writer import Writer
from psystem.compile.schedule import Block, Phase
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.individuals import HERE, REALS, Act


def concerns_one(act: Act) -> bool:
    """Whether a rule only changes its subject."""
    others = act.partner or act.takes or act.removes or act.makes or act.amount or act.limit
    return bool(act.subject) and not others and all(change.who for change in act.changes)


def is_possible(emit: Emitter, phase: Phase) -> bool:
    """Each kind may be the subject of one block, so that no two threads write to one individual."""
    acts = [act for block in phase for act in block.acts]
    if not emit.facts.uses(Shortcut.IN_PLACE) or not all(
        concerns_one(a) and a.label not in emit.context.logged for a in acts
    ):
        return False
    of_others = {column for act in acts for column in read_by(act, emit.facts, besides=act.subject)}
    kinds = {act.subject.species for act in acts if act.subject}
    return len(kinds) == len(phase) and of_others.isdisjoint(written_by(acts, emit.facts))


def lower(emit: Emitter, block: Block, one: Pass) -> None:
    source, who = emit.source, one.who
    assert who
    if _may_sweep(emit, block, one):
        _sweep(emit, block.acts[0])
        return
    writer, known = Writer(emit, lane="part"), firings.chances_of_all(emit, block)
    scale = source.let(f"from_bits({one.row(emit)}[{at.CHANCE}])") if one.jumps else "1.0"
    tallies = [source.let("np.int64(0)") for _ in block.acts]
    with drivers.each(emit, one, block.acts):
        emit.keep_if(firings.own_conditions(emit, block.acts[0]))
        chosen = firings.drawn(emit, block, [slot := emit.bound[who]], scale, known)
        for number, (act, tally) in enumerate(zip(block.acts, tallies, strict=True)):
            with source.block(f"if {chosen} == {number}"):
                for change, values in firings.effects(emit, act).changes:
                    writer.change(change.species, slot, values)
                _count(emit, act, tally)
    for act, tally in zip(block.acts, tallies, strict=True):
        source.line(f"if {tally}: atomic_add({source.argument('fired', act.label)}, {tally})")


def _count(emit: Emitter, act: Act, tally: str) -> None:
    fired = emit.source.argument("fired", act.label)
    emit.source.line(f"atomic_add({fired} + 8 * {emit.environment}, 1)" if emit.several else f"{tally} += 1")


def _may_sweep(emit: Emitter, block: Block, one: Pass) -> bool:
    act, facts = block.acts[0], emit.facts
    assert one.who
    are_real = all(facts.species[kind].attributes[name].storage in REALS for kind, name in written_by([act], facts))
    is_sparse = drivers.state_index(emit, one.who, one.conditions) or drivers.is_timed(
        emit, firings.own_conditions(emit, act)
    )
    is_plain = not (is_sparse or emit.several or any(read_by(act, facts, besides=act.subject)))
    return block.is_sure and are_real and is_plain and facts.uses(Shortcut.SWEEP)


def _sweep(emit: Emitter, act: Act) -> None:
    """All loads and stores stand outside the branches, and faults only set flags, so that the loop vectorises."""
    who = act.subject
    assert who
    source, species = emit.source, emit.facts.species[who.species]
    written = [(name, value, source.let("0")) for change in act.changes for name, value in change.values]
    source.line(
        f"{(first := source.name())}, {(end := source.name())} = share_of({emit.size(species.name)}, 64, part, parts)"
    )
    tally = source.let("np.int64(0)")
    with source.block(f"for {(slot := source.name())} in wide_range({first}, {end})"), emit.binding(who, slot):
        for read in dict.fromkeys(ir.find(act, own.Get)):
            emit.value(read)
        new = {name: source.let(emit.value(own.Get(who.span, who, species.name, name))) for name, *_ in written}
        with ExitStack() as guarded:
            if emit.is_mortal(species.name):
                guarded.enter_context(source.block(f"if {emit.column(species.name, HERE)}[{slot}] >= 0"))
            for test in firings.own_conditions(emit, act):
                guarded.enter_context(source.block(f"if {emit.test(test)}"))
            for name, value, has_failed in written:
                source.line(f"{new[name]} = {emit.value(value)}")
                source.line(f"{has_failed} |= not {firings.storable(new[name], species.attributes[name])}")
            source.line(f"{tally} += 1")
        for name, code in new.items():
            source.line(f"{emit.column(species.name, name)}[{slot}] = {code}")
    for name, value, has_failed in written:
        with source.block(f"if {has_failed}"):
            source.fail(firings.undefined(value, species.attributes[name]), "np.nan")
    source.line(f"atomic_add({source.argument('fired', act.label)}, {tally}); visited += {end} - {first}")
    with source.block(f"if {tally}"):
        Writer(emit).doubt_all(species.name, new.keys())
