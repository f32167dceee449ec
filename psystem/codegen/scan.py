"""Generates a pass through all individuals that tests the plainest conditions for 64 of them at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from psystem.codegen import layout as at
from psystem.codegen.emit import NO_PICK
from psystem.codegen.match import Matcher
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr
from psystem.ir.individuals import HERE, Who

_AHEAD = 12  # how many individuals earlier their data are asked for


class Scanner(Matcher):
    @contextmanager
    def _scan(self, who: Who, patterns: Sequence[tuple[Sequence[Expr], str]], reads: object = ()) -> Iterator[None]:
        """This part's share of those who may meet one of the patterns. Each has conditions, and says if it is due."""
        source, size = self.source, self.size(who.species)
        chunk, block, rank = source.name(), source.name(), source.name()
        start, end = (
            source.let(f"min({size}, ({size} + 63) // 64 * ({p}) // parts * 64)") for p in ("part", "part + 1")
        )
        slots = source.once(f"i32({source.field(at.SCRATCH)} + {4 * at.SCRATCH_SIZE} * part)")
        masks = [f"({self._all_of(tests, who, block) or -1} if {due} else 0)" for tests, due in patterns]
        with source.block(f"for {chunk} in range({start}, {end}, {at.CHUNK})"):
            count = source.let("0")
            with source.block(f"for {block} in range({chunk}, min({chunk} + {at.CHUNK}, {end}), 64)"):
                marks = source.let(
                    f"({' | '.join(masks)}) & (-1 if {end} - {block} >= 64 else ~(-1 << {end} - {block}))"
                )
                source.line(f"{count} = list_marked({slots}, {count}, {block}, {marks})")
            source.line(f"visited += {count}")
            early = self._pick_early(who, slots, count, reads)
            with source.block(f"for {rank} in range({count})"):
                self._fetch_early(who, f"{slots}[min({rank} + {_AHEAD}, {count} - 1)]", reads)
                slot = source.let(f"np.int64({slots}[{rank}])")
                self.picked = {early: source.let(f"np.int64({slots}[{2 * at.CHUNK} + {rank}])")} if early else {}
                if who.species in self.plan.schedule.mortal:
                    source.line(f"if {self.column(who.species, HERE)}[{slot}] < 0: continue")
                with self.binding(who, slot):
                    self._locate(who)
                    yield

    def _pick_early(self, who: Who, slots: str, count: str, reads: object) -> own.Pick | None:
        """Makes the first plain draw from a table for all who are listed, in a loop of its own, and returns it.

        Without branches, the processor overlaps its long chains of lookups, and settles the later branches sooner.
        One for whom it fails gets NO_PICK, and draws again where the rule needs it, if it does.
        """
        source, rank = self.source, self.source.name()
        pick = next((part for part in ir.walk(reads) if isinstance(part, own.Pick) and self._is_plain(part, who)), None)
        if pick:
            with source.block(f"for {rank} in range({count})"), source.noting_faults() as has_failed:
                with self.binding(who, source.let(f"np.int64({slots}[{rank}])")):
                    drawn = self.value(pick)
                source.line(f"{slots}[{2 * at.CHUNK} + {rank}] = {NO_PICK} if {has_failed} else {drawn}")
        return pick

    def _is_plain(self, pick: own.Pick, who: Who) -> bool:
        """Whether it goes through a row that only tables, the clock and the individual's own attributes choose."""
        if self.several or not (isinstance(pick.weight, ir.Reference) and self._is_row(pick.weight, pick.loop)):
            return False
        if np.abs(self.plan.values.index(pick.loop.domain).values).max(initial=0) >= 2**31:  # the list has 32 bits
            return False
        parts = list(ir.walk((pick.weight.indices[:-1], pick.draw.by)))
        plain = ir.Reference | ir.Number | ir.Operation | ir.Label | ir.Named | own.Get | own.Step | own.Word
        return all(part == who or isinstance(part, plain) for part in parts)

    def _fetch_early(self, who: Who, slot: str, reads: object) -> None:
        source, parts = self.source, list(ir.walk(reads))
        for name in dict.fromkeys(p.holder.name for p in parts if isinstance(p, own.Length) and p.holder.of == who):
            pool, column = source.pointer("i32", "pool", who.species, name), self.column(who.species, name)
            source.line(f"prefetch({pool}, {column}[{slot}])")

    def _all_of(self, tests: Sequence[Expr], who: Who, block: str) -> str:
        return " & ".join(filter(None, (self._mask(test, who, block) for test in tests)))

    def _mask(self, test: Expr, who: Who, block: str) -> str:
        """The bits of those who may pass a test; empty if that cannot be told."""
        match test:
            case ir.Operation(operator="and"):
                return self._all_of(test.operands, who, block)
            case ir.Operation(operator="or"):
                masks = [self._mask(operand, who, block) for operand in test.operands]
                return f"({' | '.join(masks)})" if all(masks) else ""
            case ir.Operation(operator="==", operands=(read, value)) if self.strategy.is_general(value):
                if (column := self._narrow(read, who)) and (isinstance(value, own.Word) or self._cannot_fail(value)):
                    number = self.value(value)
                    whole = self.source.let(f"np.int64({number}) if abs({number}) < 2e9 else 0")
                    return f"equal({column}, {block}, {whole})"
            case ir.Operation(operator=">", operands=(read, ir.Number(value=least))) if least >= 0:
                return self._mask(read, who, block)
        return f"~equal({column}, {block}, 0)" if (column := self._narrow(test, who)) else ""

    def _cannot_fail(self, value: Expr) -> bool:
        return isinstance(value, ir.Variable) or self._follows_the_clock(value)

    def _narrow(self, read: Expr, who: Who) -> str:
        """The column, if `read` is one of the individual's own that holds whole numbers."""
        if isinstance(read, own.Get) and read.of == who and read.name != HERE and not read.refers:
            return self.column(who.species, read.name) if self.strategy.types[who.species, read.name][0] != "f" else ""
        return ""
