"""Compiles a system into the plan that the engine runs."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psystem.base.arrays import Arrays, Ints, gather, join
from psystem.base.errors import Diagnostic, ModelError
from psystem.compile.blocks import Blocks
from psystem.compile.catalogue import Catalogue
from psystem.compile.doubts import find_doubts
from psystem.compile.ground import Ground, ground
from psystem.compile.indices import Scope, check_size
from psystem.compile.menus import Menus
from psystem.compile.rules import Rules
from psystem.compile.schedule import Schedule
from psystem.compile.shape import Shape
from psystem.compile.sizes import check_rules
from psystem.compile.start import initial_counts, lottery
from psystem.compile.tables import expected_by
from psystem.compile.tallies import Tallies
from psystem.compile.values import Values
from psystem.ir import expr as ir
from psystem.ir.dependence import Dependence, Varies
from psystem.ir.individuals import REALS, Act, columns_read
from psystem.ir.model import File, Rule, System, Term
from psystem.resolve.constancy import check_constancy

if TYPE_CHECKING:
    from psystem.sheets.roll import Roll

MAX_CELLS = 500_000_000  # places times environments: 4 GB for one run


class Plan:
    """A place is an object in a region. Only those that some statement mentions get a row of counts."""

    def __init__(self, system: System, *, forgiving: bool = False) -> None:
        """If `forgiving`, a wrong sum is added to `findings` and not raised."""
        dependence = Dependence(system)
        check_constancy(system, dependence)
        self.system, self._forgiving = system, forgiving
        self.values = values = Values(system, dependence)
        self.findings = values.findings
        self.environments = values.environments
        self.steps_per_row = self._steps_per_row()
        self.catalogue = catalogue = Catalogue(values)
        self.tallies = Tallies(values, catalogue)
        values.tallies = self.tallies.of

        rules = self._ground_rules()
        initial = [ground(rewrite, values, catalogue, at_start=True) for rewrite in system.initial]
        placed = [ground(placement.rewrite, values, catalogue, at_start=True) for placement in system.placements]
        grounds: list[Ground[Any]] = [*rules, *initial, *placed]
        mentioned = [
            catalogue.whole_family(items.term.family, items.term.region, items.term.span)
            if items.codes is None
            else items.codes
            for each in grounds
            for items in (*each.takes, *each.makes)
        ]
        self.schedule = Schedule(values)
        self.rolls = {act.label: self._roll(act, act.roll) for act in system.cohorts if act.roll}
        self.handled = [
            term for act in self.schedule.acts for term in (act.takes, *act.makes) if term
        ]  # by individuals
        mentioned += [catalogue.whole_family(term.family, term.region, term.span) for term in self.handled]
        for term in (term for term in self.handled if not catalogue.shelves[term.family].size):
            raise ModelError("index-range", term.span, "there is no object of this name", "one of its ranges is empty")
        counters = [codes for rule in rules for _, codes in self.tallies.counters(rule)]
        self.codes = codes = np.unique(join([*mentioned, *counters]), return_counts=True)[0]  # of each place
        self.starts = (*initial, *placed)
        if len(codes) * len(self.environments) > MAX_CELLS:
            message = f"{len(codes):,} objects in {len(self.environments):,} environments need over 4 GB"
            raise ModelError("too-large", system.span, message, "use narrower ranges")

        self.rules = Rules(rules, codes, values, catalogue, self.tallies)
        self.blocks = Blocks(self.rules, codes, values, catalogue)
        self.menus = Menus(self.blocks, self.rules, values, self._report)
        self.summation = self.tallies.summation(codes)
        self._initial, self._placed = initial, placed
        self._varies = [dependence.varies(rule.statement) for rule in rules]
        self._timed = {at: _inputs(rules[at].statement) for at, how in enumerate(self._varies) if how & Varies.TIME}
        self._is_behind = False  # whether the rules' values are not those of the day before
        ways = [dependence.of(name) for name, value in system.definitions.items() if value.kind != "observable"]
        self.watches = any(how & Varies.RUN for how in (*self._varies, *ways))  # if so, runs cannot share one batch
        self._fill(range(len(rules)))
        self.findings.add(*find_doubts(values, self.schedule, self.steps_per_row))

    def _fill(self, statements: Iterable[int]) -> None:
        values, codes = self.values, self.codes
        self.initial = initial_counts(self._initial, codes, values)
        placed = zip(self.system.placements, self._placed, strict=True)
        self.lotteries = [lottery(placement, each, codes, values) for placement, each in placed]
        # What watches an observable has no value before a run; its blocks are checked at the first step.
        watching = [at for at in self._timed if self._varies[at] & Varies.RUN]
        for statement in (known := sorted(set(statements) - set(watching))):
            self.rules.fill(statement)
        self.menus.balance(np.setdiff1d(self._blocks_of(known), self._blocks_of(watching), assume_unique=True))

    def retune(self, system: System) -> bool:
        """Takes on a system that differs only in values that do not shape the plan. Returns whether it is such a one.

        After an error the plan is of no more use.
        """
        dependence = Dependence(system)
        changed = self._shape.changes(system, dependence)
        if changed is None:
            return False
        check_constancy(system, dependence)
        self.system = self._shape.system = system
        self.values.retune(system, dependence, changed)
        self._fill([*self._timed, *(at for at, names in enumerate(self._reads) if names & changed)])
        return True

    @cached_property
    def _shape(self) -> Shape:
        return Shape(self.system, self.values.dependence)

    @cached_property
    def _reads(self) -> list[set[str]]:
        return [_inputs(each.statement) for each in self.rules.grounds]

    def restore(self, state: Arrays) -> None:
        """Goes on from a row of a run, as `values.state` gave it."""
        self.values.restore(state, self.schedule.censuses)
        self._is_behind = True

    @property
    def inputs(self) -> list[Path]:
        """The files that were read."""
        read = [source.path for source in (*self.system.sources, *self.values.library.files) if source.path]
        return read + [roll.path for roll in self.rolls.values()]

    def accounts(self) -> dict[str, str]:
        """How each table was read. That of a file of individuals needs a pass through it."""
        for act in self.system.cohorts:
            if roll := self.rolls.get(act.label):
                roll.note(columns_read(act))
        return {name: str(account) for name, account in self.values.library.accounts.items()}

    def _roll(self, act: Act, file: File) -> Roll:
        from psystem.sheets.roll import Roll

        species, read = self.system.species[act.changes[0].species], columns_read(act)
        numeric = [
            name
            for name in read
            if species.attributes[name].storage in (*REALS, "integer") and not species.attributes[name].domain
        ]
        roll = Roll(
            self.values.paths.locate(file), expected_by(self.system, self.findings, numeric, *read), species.name
        )
        accounts = self.values.library.accounts
        name = species.name if species.name not in accounts else f"{species.name} (line {act.span.line})"
        accounts[name] = roll.head.account
        return roll

    def family_places(self, term: Term) -> Ints:
        """The places of all objects of a term's family in its region, for a term whose indices are not fixed."""
        return np.searchsorted(self.codes, self.catalogue.whole_family(term.family, term.region, term.span))

    def advance(self, clock: int) -> list[int]:
        """Gives the rules their values for day `clock`, and returns the statements that it may have changed."""
        changed = self.values.advance(clock) | {_CLOCK}
        stale = [statement for statement, inputs in self._timed.items() if inputs & changed or self._is_behind]
        self._is_behind = False
        for statement in stale:
            self.rules.fill(statement)
        if stale:
            self.menus.balance(self._blocks_of(stale))
        return stale

    def _report(self, finding: Diagnostic) -> None:
        if finding.severity == "error" and not self._forgiving:
            raise ModelError(finding.code, finding.span, finding.message, finding.hint, finding.notes)
        self.findings.add(finding)

    def _blocks_of(self, statements: Iterable[int]) -> Ints:
        rules = gather(self.rules.of_statement, np.fromiter(statements, np.int64))[1]
        return np.flatnonzero(np.bincount(self.blocks.of_rule[rules]))

    def _ground_rules(self) -> list[Ground[Rule]]:
        """In order of label, so that no result depends on the order of the lines."""
        check_rules(self.values)
        grounds, total = [], 0
        for rule in self.system.rules:
            grounds.append(ground(rule, self.values, self.catalogue))
            total += grounds[-1].scope.size
            check_size(total, rule.span, "ground rules so far")
        return sorted(grounds, key=lambda each: each.statement.label)

    def _steps_per_row(self) -> int:
        length = self.system.steps_per_day
        steps = 1 if length is None else int(self.values.integers(length, Scope(), "the length of a day")[0])
        if length and steps < 1:
            raise ModelError("bad-number", length.span, f"a day cannot have {steps} steps", "give it at least 1")
        return steps


_CLOCK = ""  # stands for the clock among the names that a rule reads


def _inputs(rule: Rule) -> set[str]:
    parts = [part for part in ir.walk(rule) if isinstance(part, ir.Reference | ir.Clock)]
    return {part.name if isinstance(part, ir.Reference) else _CLOCK for part in parts}
