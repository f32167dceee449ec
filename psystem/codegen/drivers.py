"""Goes through the individuals of a kind who may meet some conditions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from psystem.codegen import layout as at
from psystem.codegen import sets
from psystem.codegen.formulas import Emitter
from psystem.codegen.indexes import Index, member
from psystem.codegen.shortcuts import Shortcut
from psystem.codegen.source import Unit
from psystem.compile.finding import roster
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr, Operation
from psystem.ir.individuals import HERE, Get, Who

AHEAD = 10  # how many individuals earlier their data are asked for
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", ">": "<", "<=": ">=", ">=": "<="}
_LIMITS = {"u8": (0, 255), "i32": (-(2**31), 2**31 - 1)}
_Mask = tuple[str, bool]  # code with `{0}` for the first of 64 slots, and whether it is exact


@dataclass(eq=False)
class Pass:
    """One loop of a phase, which has a row in the table of passes. One that `jumps` may skip some by chance."""

    label: str
    kind: int = at.FIRINGS
    who: Who | None = None
    conditions: tuple[Expr, ...] = ()
    jumps: bool = False
    pair: Unit | None = None
    side_size: int = 0
    is_free: bool = False  # whether its pairs need no test

    def row(self, emit: Emitter) -> str:
        return emit.source.pointer("i64", "pass", self)


def is_timed(emit: Emitter, conditions: Sequence[Expr]) -> bool:
    """Whether a condition picks out steps, or the individuals for whom a step is due."""
    sides = (side for t in conditions if isinstance(t, Operation) and t.operator == "==" for side in t.operands)
    return any(emit.facts.is_general(side) and any(ir.find(side, own.Step)) for side in sides)


def is_once(emit: Emitter, conditions: Sequence[Expr]) -> bool:
    """Whether one of them is like `step == 1`, or `id = 1`."""
    tests = (test.operands for test in conditions if isinstance(test, Operation) and test.operator == "==")
    sides = (one for one, other in tests if emit.facts.fixed(other) is not None)
    return any(isinstance(side, own.Step) or (isinstance(side, Get) and side.name == own.ID) for side in sides)


def state_index(emit: Emitter, who: Who, conditions: Sequence[Expr]) -> tuple[Index, int] | None:
    """And a bit for each state that may match. With one step a day, a pass through all costs next to nothing."""
    found = roster(conditions, who, emit.facts.species)
    is_worth = emit.plan.steps_per_row > 1 and not (emit.loading or emit.is_observing or is_timed(emit, conditions))
    if not (found and is_worth and emit.facts.uses(Shortcut.STATE_INDEX)):
        return None
    one = member(who.span, who.species)
    read = Get(who.span, one, *found.column)
    is_flag = not emit.facts.attribute(read).words
    return Index(one, keys=(read,), conditions=(read,) * is_flag), sum(1 << code for code in found.codes)


def masks(emit: Emitter, who: Who, conditions: Sequence[Expr]) -> _Mask:
    """The bits of those who may meet the conditions, or no code. Wide columns are read only if narrow ones pass."""
    if not emit.facts.uses(Shortcut.MASKS):
        return "", not conditions and not emit.is_mortal(who.species)
    parts = [_mask(emit, who, test) for test in conditions]
    parts += [(f"~between({emit.column(who.species, HERE)}, {{0}}, -1, -1)", True)] * emit.is_mortal(who.species)
    widths = [{emit.facts.types[read.species, read.name] for read in ir.find(test, Get)} for test in conditions]
    narrow = " & ".join(code for (code, _), width in zip(parts, widths, strict=False) if code and width == {"u8"})
    both = " & ".join(code for code, _ in parts if code)
    return f"({narrow} and {both})" if narrow and narrow != both else both, all(is_exact for _, is_exact in parts)


def has_masks(emit: Emitter, one: Pass) -> bool:
    """Whether they, and not the list of a state, find its individuals."""
    assert one.who
    return not state_index(emit, one.who, one.conditions) and any(_mask(emit, one.who, t)[0] for t in one.conditions)


def _mask(emit: Emitter, who: Who, test: Expr) -> _Mask:
    match test:
        case Operation(operator="and" | "or"):
            parts = [_mask(emit, who, each) for each in test.operands]
            codes = [code for code, _ in parts if code]
            if codes and (test.operator == "and" or len(codes) == len(parts)):
                return f"({(' & ' if test.operator == 'and' else ' | ').join(codes)})", all(p[1] for p in parts)
        case Operation(operator="not"):
            code, is_exact = _mask(emit, who, test.operands[0])
            return (f"~({code})", True) if is_exact else ("", False)
        case Operation(operands=(left, right)) if test.operator in _MIRRORED:
            found = _compared(emit, who, left, test.operator, right)
            return found if found[0] else _compared(emit, who, right, _MIRRORED[test.operator], left)
        case Get():
            return _compared(emit, who, test, "!=", ir.Number(test.span, 0))
    return "", False


def _compared(emit: Emitter, who: Who, read: Expr, sign: str, value: Expr) -> _Mask:
    facts, source = emit.facts, emit.source
    if not (isinstance(read, Get) and read.of == who and read.name != HERE and emit.is_whole(read)):
        return "", False
    column, negation = emit.column(who.species, read.name), "~" * (sign == "!=")
    if isinstance(value, own.Word | own.Nobody):
        return f"{negation}between({column}, {{0}}, {emit.value(value)}, {emit.value(value)})", True
    is_known = facts.follows_the_clock(value) or (isinstance(value, ir.Variable) and value in emit.bound)
    if not is_known or facts.may_be_undefined(value) or emit.slack(read, value):
        return "", False
    number, (least, most) = f"np.float64({emit.value(value)})", _LIMITS[facts.types[who.species, read.name]]
    low = {">": f"np.floor({number}) + 1", "<": "-np.inf", "<=": "-np.inf"}.get(sign, f"np.ceil({number})")
    high = {"<": f"np.ceil({number}) - 1", ">": "np.inf", ">=": "np.inf"}.get(sign, f"np.floor({number})")
    ends = source.let(f"whole_range({low}, {high}, {least}, {most})")
    return f"{negation}(between({column}, {{0}}, {ends}[0], {ends}[1]) & {ends}[2])", True


def count(emit: Emitter, who: Who, conditions: Sequence[Expr]) -> tuple[str, bool]:
    """How many may meet the conditions, and whether they all do."""
    source, size = emit.source, emit.size(who.species)
    mask, is_exact = masks(emit, who, conditions)
    if not mask:
        return size, is_exact
    total, first = source.let("np.int64(0)"), source.let("np.int64(0)")
    with source.block(f"while {first} < {size}"):
        source.line(f"{total} += bits({mask.format(first)} & low_bits({size} - {first}))")
        source.line(f"{first} += 64")
    return total, is_exact


def estimate(emit: Emitter, one: Pass) -> str:
    assert one.who
    if not state_index(emit, one.who, one.conditions):
        return count(emit, one.who, one.conditions)[0]
    return emit.source.let(_plan(emit, one, "0.5"))


def prepare(emit: Emitter, one: Pass, chance: str = "1.0") -> None:
    """Says in its row whom it goes through. With a `chance` below 1, that is only such a share."""
    source, row = emit.source, one.row(emit)
    source.line(f"{row}[{at.DUE}] = 1")
    if one.who and (one.jumps or state_index(emit, one.who, one.conditions)):
        source.line(_plan(emit, one, chance))
    elif one.who:
        source.line(f"{row}[{at.TOTAL}] = {emit.size(one.who.species)}")


def _plan(emit: Emitter, one: Pass, chance: str) -> str:
    assert one.who
    source, row, listed = emit.source, one.row(emit), "0"
    if found := state_index(emit, one.who, one.conditions):
        emit.context.indexes.add(found[0])
        listed = source.argument("index", found[0])
        source.line(source.call("index", at.REFRESH, listed, source.argument("header")))
        source.line(f"{row}[{at.CODES}] = {found[1]}")
    if one.jumps:
        source.line(f"{row}[{at.STREAM}] = np.int64({emit.stream(one.label + ' gap')})")
    return source.call("plan", f"address({row})", listed, emit.size(one.who.species), f"to_bits({chance})")


@contextmanager
def each(emit: Emitter, one: Pass, reads: object = ()) -> Iterator[None]:
    """This part's share. `reads` are the formulas that the loop will evaluate. The caller tests the conditions."""
    who = one.who
    assert who
    source, (mask, _) = emit.source, masks(emit, who, one.conditions)
    emit.asker = "" if is_once(emit, one.conditions) else who.species
    selects = bool(one.jumps or state_index(emit, who, one.conditions))
    row = "" if emit.is_observing else one.row(emit)
    total, grain = f"{row}[{at.TOTAL}]" if row else emit.size(who.species), f"{row}[{at.GRAIN}]" if selects else "64"
    source.line(f"{(first := source.name())}, {(end := source.name())} = share_of({total}, {grain}, part, parts)")
    if not (mask or selects):
        source.line(f"visited += {end} - {first}")
        with source.loop(end, first) as slot, _visiting(emit, who, slot):
            yield
        return
    slots = emit.scratch("i32", "drivers")
    with source.block(f"while {first} < {end}"):
        stop, listed = source.let(f"min({end}, {first} + max({at.CHUNK}, {grain}))"), source.let("np.int64(0)")
        if selects:
            source.line(f"{listed} = {source.call('select', f'address({row})', first, stop, f'address({slots})')}")
            source.line(f"if {listed} >= 0: {first} = {stop}")
            source.line(f"{listed} = max({listed}, 0)")
        with source.block(f"while {first} < {stop}"):
            marks = f"{(mask or '-1').format(first)} & low_bits({stop} - {first})"
            source.line(f"{listed} = list_marked({slots}, {listed}, {first}, {marks})")
            source.line(f"{first} += 64")
        source.line(f"visited += {listed}")
        with source.loop(listed) as rank:
            if selects or emit.plan.steps_per_row > 1:
                _fetch_ahead(emit, who, slots, rank, listed, reads, is_scattered=selects)
            with _visiting(emit, who, source.let(f"np.int64({slots}[{rank}])")):
                yield


@contextmanager
def _visiting(emit: Emitter, who: Who, slot: str) -> Iterator[None]:
    if emit.is_mortal(who.species):
        emit.source.line(f"if {emit.column(who.species, HERE)}[{slot}] < 0: continue")
    with emit.binding(who, slot):
        emit.locate(who)
        yield


def _fetch_ahead(
    emit: Emitter, who: Who, slots: str, rank: str, end: str, reads: object, *, is_scattered: bool
) -> None:
    """A list lies all over memory, so what the next ones will read is asked for early."""
    source, parts = emit.source, list(ir.walk(reads))
    lists = dict.fromkeys(p.holder.name for p in parts if isinstance(p, own.Length) and p.holder.of == who)
    if lists or is_scattered:
        slot = source.let(f"{slots}[min({rank} + {AHEAD}, {end} - 1)]")
        prefetch(emit, who, slot, reads if is_scattered else ())
        for name in lists:
            pool = source.pointer("i32", "pool", who.species, name)
            source.line(f"prefetch({pool}, {emit.column(who.species, name)}[{slot}])")


def prefetch(emit: Emitter, who: Who | None, slot: str, reads: object) -> None:
    """Asks for the attributes that some formulas will read of one who comes later."""
    for read in dict.fromkeys(read for read in ir.find(reads, Get) if read.of == who):
        emit.source.line(f"prefetch({emit.column(read.species, read.name)}, {slot})")


def refresh(emit: Emitter, indexes: Sequence[Index], askers: str = "0", *, goes_live: bool = False) -> None:
    """A space is packed if that costs less than the searches of so many would save."""
    source = emit.source
    for index in indexes:
        sets.use(emit, index)
        request = at.GO_LIVE if goes_live else at.REFRESH
        is_dense = f"{at.PACK} if 8 * {askers} > {emit.size(index.species)} else {request}"
        asked = is_dense if index.is_spatial and askers != "0" else request
        source.line(source.call(index.service, asked, source.argument("index", index), source.argument("header")))
