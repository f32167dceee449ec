"""Lowers a phase in which no individual reads what another writes. It needs no records: each is changed on the spot."""

from __future__ import annotations

from contextlib import ExitStack

from psystem.codegen import layout as at
from psystem.codegen.scan import Scanner
from psystem.codegen.source import Unit
from psystem.compile.schedule import Block, Phase
from psystem.ir.individuals import Act, Who

_Firing = tuple[Act, str, list[str]]  # a rule, the variable that says whether it fires, and those with its values


class InPlace(Scanner):
    def phase(self, phase: Phase) -> Unit:
        source, who = self.source, phase[0].driver
        assert who
        source.line("visited = 0")
        due = [self._is_due(block) for block in phase]
        source.line(f"if not ({' or '.join(due)}): return 0")
        tallies = {act.label: source.let("0") for block in phase for act in block.acts}
        patterns = [(block.acts[0].conditions, flag) for block, flag in zip(phase, due, strict=True)]
        # What the conditions read is needed for most who are visited.
        with self._scan(who, patterns, tuple(tests for tests, _ in patterns)):
            firings = [each for block, flag in zip(phase, due, strict=True) for each in self._decide(block, flag, who)]
            for act, fires, values in firings:
                with source.block(f"if {fires}"):
                    self._fire(act, who, values, tallies[act.label])
        for label, tally in tallies.items():
            source.line(f"if {tally}: atomic_add({self._fired(label, '0')}, {tally})")
        source.line("return visited")
        return source.finish()

    def _decide(self, block: Block, due: str, who: Who) -> list[_Firing]:
        source = self.source
        firings = [(act, source.let("False"), [source.let("0") for _ in act.of_subject]) for act in block.acts]
        with ExitStack() as guarded:
            guarded.enter_context(source.block(f"if {due}"))
            for test in (test for test in block.acts[0].conditions if not self.strategy.is_general(test)):
                guarded.enter_context(source.block(f"if {self.test(test)}"))
            chosen = "0" if block.is_sure else self._chosen(block, self.bound[who], "-1", "1.0")
            for number, (act, fires, values) in enumerate(firings):
                with source.block(f"if {chosen} == {number}"):
                    source.line(f"{fires} = True")
                    for name, value in zip(values, self._values(act), strict=True):
                        source.line(f"{name} = {value}")
        return firings

    def _fire(self, act: Act, who: Who, values: list[str], tally: str) -> None:
        source, slot = self.source, self.bound[who]
        for name, value in zip(act.of_subject, values, strict=True):
            self._write(who.species, name, slot, value)
        source.line(f"atomic_add({self._fired(act.label, self.environment)}, 1)" if self.several else f"{tally} += 1")
        with source.block(f"if {source.argument('logged', act.label)}"):
            rule = source.argument("rule", act.label)
            source.line(f"call({source.field(at.LOG)}, {source.header}, {rule}, {slot}, {self.environment})")

    def _fired(self, label: str, environment: str) -> str:
        source = self.source
        cell = f"{source.argument('rule', label)} * {source.field(at.ENVIRONMENTS)} + {environment}"
        return f"{source.field(at.FIRED)} + 8 * ({cell})"

    def _write(self, species: str, name: str, slot: str, value: str) -> None:
        """Counts change at once, in this thread's lane. Rosters and chains are marked, and follow after the phase."""
        source, strategy, column = self.source, self.strategy, self.column(species, name)
        old = source.let(f"{column}[{slot}]")
        source.line(f"{column}[{slot}] = {value}")
        new = source.let(f"{column}[{slot}]")
        if (species, name) in strategy.counted:
            counts = source.argument("counts of", (species, name))
            lane = source.once(f"i32({counts} + 4 * part * {self.room_of_target(species, name)})")
            source.line(f"if {old} >= 0: {lane}[{old}] -= 1")
            source.line(f"if {new} >= 0: {lane}[{new}] += 1")
        lags = [f"{old} != {new}"] if (species, name) in strategy.rosters else []
        for chain in sorted(chain for chain in strategy.chains if chain.species == species):
            if name == chain.gate:
                lags.append(f"({old} != 0) != ({new} != 0)")
            elif name == chain.attribute:
                is_in = f"{self.column(species, chain.gate)}[{slot}] != 0" if chain.gate else "True"
                lags.append(f"{is_in} and {old} != {new}")
        if lags:
            changed = source.once(f"i64({source.pointer('i64', 'species', species)}[{at.CHANGED}])")
            with source.block(f"if {' or '.join(lags)}"):
                source.line(f"{changed}[{slot} >> 6] |= 1 << ({slot} & 63)")
                source.line(f"i64({source.header})[{at.UNSETTLED}] = 1")
