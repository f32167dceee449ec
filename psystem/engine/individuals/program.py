"""What all runs of a model share: its compiled functions, and the individuals that it reads from files."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np

from psystem.base.arrays import Arrays, Floats, offsets
from psystem.base.errors import Diagnostic, ModelError, warning
from psystem.codegen import layout as at
from psystem.codegen.program import Lowered
from psystem.compile.plan import Plan
from psystem.engine.individuals import compiler
from psystem.engine.individuals.pool import Pool
from psystem.ir.individuals import Act

Pools = dict[tuple[str, str], Pool]
DTYPES = {"f32": np.float32, "f64": np.float64, "i32": np.int32, "u8": np.uint8}
_MOST_KEPT = 1_000_000  # rows of files; more are read again for each run


class Program:
    """`logged` rules leave events."""

    def __init__(self, plan: Plan, logged: Collection[str] = ()) -> None:
        self.plan, self.logged, self.lowered = plan, logged, Lowered(plan, logged)
        self.units, acts = self.lowered.units, plan.schedule.acts
        self.number = {act.label: number for number, act in enumerate(acts)}
        self.phase_of = {phase.blocks[0].acts[0].label: number for number, phase in enumerate(self.lowered.phases)}
        self.event_width = at.EVENT_SIZE + max((len(act.of_subject) for act in acts if act.label in logged), default=0)
        self._checks = [check for unit in self.units for check in unit.checks]
        self._doubts = [check for unit in self.units for check in unit.doubts]
        self.first_check, self.first_doubt = (
            dict(zip(self.units, offsets(np.array(sizes, np.int64)).tolist(), strict=False))
            for sizes in ([len(unit.checks) for unit in self.units], [len(unit.doubts) for unit in self.units])
        )
        self.tape_room = 2**14  # the most that a batch has needed so far
        self._read: dict[tuple[object, ...], list[Arrays]] = {}
        self._pools: Pools | None = None

    @cached_property
    def services(self) -> dict[str, int]:
        names = {str(need[1]) for unit in self.units for need in unit.needs if need[0] == "service"}
        names |= {"contest" for phase in self.lowered.phases for one in phase.passes if one.kind != at.FIRINGS}
        compiler.compile_ahead({unit.text for unit in self.units}, sorted(names))
        return {name: compiler.service(name) for name in names}

    def fault(self, number: int, value: float, when: str) -> ModelError:
        check = self._checks[number - 1]
        return ModelError(check.code, check.span, f"{check.message.format(value)} {when}", check.hint)

    def new_doubts(self) -> Floats:
        """For each check that only warns: whether it has, and of what."""
        return np.zeros((len(self._doubts) + 1, 2))

    def warnings(self, doubts: Floats) -> Iterator[Diagnostic]:
        for number in np.flatnonzero(doubts[:, 0]).tolist():
            check = self._doubts[number]
            yield warning(check.code, check.span, check.message.format(doubts[number, 1]), check.hint)

    @cached_property
    def keeps_files(self) -> bool:
        return sum(roll.size for roll in self.plan.rolls.values()) <= _MOST_KEPT

    def pools(self, *, is_restored: bool) -> Pools:
        """Those of the lists that are read. They are shared along with what was read."""
        if is_restored or not self.keeps_files:
            return self._empty_pools()
        if self._pools is None:
            self._pools = self._empty_pools()
        return self._pools

    def _empty_pools(self) -> Pools:
        plan = self.plan
        filled = {
            (name, each.name): np.zeros(len(plan.values.index(each.key)) if each.key else 1, bool)
            for name, species in plan.system.species.items()
            for each in species.attributes.values()
            if each.members
        }
        for act in (act for act in plan.system.cohorts if act.roll and filled):
            from psystem.engine.individuals.load import find_columns  # it imports Arrow

            for name, columns in find_columns(plan, act).items():
                if (parts := filled.get((act.changes[0].species, name))) is not None:
                    parts[list(columns)] = True
        return {column: Pool(parts) for column, parts in filled.items()}

    def read(self, act: Act, pools: Pools, sizes: Mapping[str, int], first: int) -> Iterator[Arrays]:
        from psystem.engine.individuals.load import read_individuals

        if not self.keeps_files:
            return read_individuals(self.plan, act, pools, sizes, first)
        if (key := (act.label, first, *sizes.values())) not in self._read:
            types, kind = self.lowered.facts.types, act.changes[0].species
            batches = read_individuals(self.plan, act, pools, sizes, first)
            self._read = {known: each for known, each in self._read.items() if known[0] != act.label}
            self._read[key] = [{n: v.astype(DTYPES[types[kind, n]]) for n, v in batch.items()} for batch in batches]
        return iter(self._read[key])
