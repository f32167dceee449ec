"""The key under which an index files an individual, and under which it is asked for."""

from __future__ import annotations

from collections.abc import Sequence

from psystem.codegen import layout as at
from psystem.codegen import space
from psystem.codegen.formulas import Context, Emitter
from psystem.codegen.indexes import Index
from psystem.codegen.source import Source
from psystem.ir.expr import Expr
from psystem.ir.individuals import HERE, Get


def group_of(emit: Emitter, index: Index, given: Sequence[Expr], *, enters: bool = False) -> str:
    """The key of those with the `given` values, or -1. Nobody shares `none`."""
    source, size = emit.source, emit.context.indexes.direct(index)
    if not given:
        return "0"
    values = [emit.value(each) for each in given]
    if size is None:
        code = "np.uint64(0)"
        for value in values:
            code = f"stir({code}, to_bits({value} + 0.0))"
        found = f"{'enter_key' if enters else 'find_key'}({source.pointer('i64', 'index', index)}, {code})"
        there = [f"{v} >= 0" for key, v in zip(index.keys, values, strict=True) if isinstance(key, Get) and key.refers]
        return source.let(f"{found} if {' and '.join(there)} else -1" if there else found)
    key = index.keys[0]
    assert isinstance(key, Get)
    attribute, value = emit.facts.attribute(key), values[0]
    if attribute.target or attribute.words:
        return source.let(f"np.int64({value})")
    low, high = emit.bounds(attribute.domain) if attribute.domain else ("0", "1")
    position = f"np.int64({value}) - {source.once(f'np.int64({low})')}"
    if given[0] == key or (attribute.domain and emit.is_member(given[0], attribute.domain)):
        return source.let(position)
    return source.let(f"{position} if {low} <= {value} <= {high} and {value} == np.floor({value}) else -1")


def key_of(emit: Emitter, index: Index, slot: str) -> str:
    """One that reads through references has two keys for each group. The odd one is for those who meet `none`."""
    source = emit.source
    with emit.binding(index.who, slot), source.forgetting():
        if index.through:
            with source.noting_faults() as has_failed:
                holds = source.let(emit.all_hold(index.conditions))
            group = group_of(emit, index, index.keys)
            key = f"2 * {group} + np.int64({has_failed}) if {group} >= 0 and ({holds} or {has_failed}) else -1"
            return source.let(key)
        if index.is_spatial or emit.context.indexes.direct(index) is not None:
            key = (
                source.let(space.cell_of(emit, index, slot)) if index.is_spatial else group_of(emit, index, index.keys)
            )
            return source.let(f"{key} if {emit.all_hold(index.conditions)} else -1") if index.conditions else key
        key = source.let("-1")
        with source.block(f"if {emit.all_hold(index.conditions)}"):
            source.line(f"{key} = {group_of(emit, index, index.keys, enters=True)}")
        return key


def lower_keys(context: Context, index: Index) -> Source:
    """A function that writes the keys of some slots to an array, whose first cell is that of the first slot."""
    emit = Emitter(context, source := Source(index.who.span, "out, first, end"))
    if index.kind in (at.GROUPED, at.COUNTED):
        keys = source.let("i32(out)")
        with source.block(f"for slot in {'wide_' * index.is_spatial}range(first, end)"):
            if emit.is_mortal(index.species):
                source.line(f"if {emit.column(index.species, HERE)}[slot] < 0: {keys}[slot - first] = -1; continue")
            source.line(f"{keys}[slot - first] = {key_of(emit, index, 'slot')}")
    source.line("return 0")
    return source
