"""The compiled functions of a model, and the values that they read on a given day."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from psystem.base.arrays import Array, Floats, offsets
from psystem.base.errors import ModelError, Span, warning
from psystem.compile.indices import Scope
from psystem.compile.plan import Plan
from psystem.engine.individuals.lower import lower_census, lower_phase
from psystem.engine.individuals.source import Need, Unit
from psystem.engine.individuals.strategy import Strategy
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import HERE, columns_read

_NORMS = (1, 2, np.inf)
_OF_TABLES = ("table", "running sums")


class Program:
    """`units` has the phases of a step, then those of the start, then the censuses."""

    def __init__(self, plan: Plan) -> None:
        self._plan, schedule = plan, plan.schedule
        self.phases = [*schedule.phases, *schedule.start]
        self.strategy = Strategy(plan)
        self.units = [lower_phase(phase, plan, self.strategy) for phase in self.phases]
        self.units += [lower_census(census, plan, self.strategy) for census in schedule.censuses]
        self.is_keyed = [False] * len(self.phases) + [bool(self.strategy.key_of(each)) for each in schedule.censuses]
        places = len(plan.environments)
        self.constants = [np.zeros((len(unit.constants) + 1, places)) for unit in self.units]
        ends = offsets(np.array([len(unit.doubts) for unit in self.units], np.int64))
        self._marks = np.zeros((ends[-1] + 1, 2))
        self.doubts = np.split(self._marks, ends[1:-1])  # for each unit: whether each check has warned, and of what
        self.tables: dict[str, Array] = {}  # each by cell and environment
        self.running_sums: dict[str, Floats] = {}  # each by row and position in it, as shares of the row's sum
        for word, name, *_ in sorted({need for u in self.units for need in u.needs if need[0] in _OF_TABLES}):
            *shape, last = [1, *map(len, plan.values.axes(plan.system.definitions[str(name)]))]
            if word == "table":
                self.tables[str(name)] = np.zeros(
                    (max(1, math.prod(shape) * last), places),
                    np.int32 if plan.system.definitions[str(name)].sort else np.float64,
                )
            else:
                self.running_sums[str(name)] = np.zeros((max(1, math.prod(shape)), max(1, last)))
        rows_of: dict[Need, list[Floats]] = {}
        for unit, constants in zip(self.units, self.constants, strict=True):
            for need, number in unit.constants.items():
                rows_of.setdefault(need, []).append(constants[number])
        self._constants = [(need, plan.values.dependence.varies(need), rows) for need, rows in rows_of.items()]

    def report_doubts(self) -> None:
        for unit, marks in zip(self.units, self.doubts, strict=True) if self._marks[:, 0].any() else ():
            for check, (is_raised, value) in zip(unit.doubts, marks, strict=False):
                if is_raised:
                    self._plan.findings.add(warning(check.code, check.span, check.message.format(value), check.hint))
        self._marks[:] = 0

    def refresh(self, *, first: bool = False) -> None:
        """Fills in what changes with time; at first, all that can be known before a run."""
        values = self._plan.values

        def is_due(varies: Varies) -> bool:
            return not varies & Varies.RUN if first else bool(varies & Varies.TIME)

        for need, varies, rows in self._constants:
            if is_due(varies):
                value = self._constant(need)
                for row in rows:
                    row[:] = value
        for name, table in self.tables.items():
            if is_due(values.dependence.of(name)) and (cells := values.value(name)).size:
                table[:] = cells.reshape(-1, len(table)).T
        for name, sums in self.running_sums.items():
            if is_due(values.dependence.of(name)) and (cells := values.value(name)).size:
                np.cumsum(np.where(cells < 0, np.nan, cells)[: sums.size].reshape(sums.shape), axis=1, out=sums)
                np.divide(sums, total := sums[:, -1:].copy(), out=sums, where=(total > 0) & (total < np.inf))

    def _constant(self, need: Need) -> Floats | float:
        values = self._plan.values
        match need:
            case "formula", ir.Expr() as formula:
                values.strict = False  # it may stand in a branch that is never taken
                try:
                    return values.evaluate(formula, Scope.of_lanes(len(values.environments))).astype(np.float64)
                finally:
                    values.strict = True
            case "end", ir.Named() | ir.Environments() as domain, int(end):
                index = values.index(domain)
                if not len(index) or (np.diff(index.values) != 1).any():
                    message = f"individuals need an index without gaps, and {index.name} is {index}"
                    raise ModelError("misuse", domain.span, message, "use a range, or labels")
                return float(index.values[end])
        norm = self._plan.system.species[str(need[1])].norm
        assert norm
        if (value := float(values.evaluate(norm, Scope())[0])) not in _NORMS:
            raise ModelError("bad-number", norm.span, f"there is no norm {value:g}", "it is 1, 2 or inf")
        return value

    def cohorts(self, phase: int) -> Iterator[tuple[list[int], int, int, Span]]:
        """For a phase of the start that makes individuals: the variables, environment and number of each batch."""
        act, values = self.phases[phase][0].acts[0], self._plan.values
        assert act.amount
        scope = values.expand(Scope.of_lanes(len(values.environments)), act.loops, act.conditions)[0]
        if act.roll:
            if scope.size > 1 and HERE not in columns_read(act):
                hint = 'read `here` from a column, or choose one with `where here == "north"`'
                raise ModelError("misuse", act.span, "these individuals could be in several environments", hint)
            yield from (([], lane, self._plan.rolls[act.label].size, act.roll.span) for lane in scope.lanes[:1])
            return
        for row, amount in enumerate(values.counts(act.amount, scope, "the number of individuals").tolist()):
            yield [each[row] for each in scope.variables.values()], scope.lanes[row], amount, act.amount.span


def fault_of(unit: Unit, number: int, value: float, when: str) -> ModelError:
    check = unit.checks[number - 1]
    return ModelError(check.code, check.span, f"{check.message.format(value)} {when}", check.hint)
