"""Compiles a system into the plan that the engine runs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psystem.base.arrays import Ints, join
from psystem.base.errors import Diagnostic, Findings, ModelError
from psystem.base.sizes import check_size
from psystem.compile.blocks import Blocks
from psystem.compile.catalogue import Catalogue
from psystem.compile.day import Day
from psystem.compile.doubts import find_doubts
from psystem.compile.events import Timetable, codes_of, read_events
from psystem.compile.graph import Node
from psystem.compile.ground import Ground, ground
from psystem.compile.outcomes import Balance, Outcomes
from psystem.compile.own_ids import with_own_ids
from psystem.compile.rate_doubts import never_there, rate_doubts
from psystem.compile.rates import stays
from psystem.compile.rules import Rules
from psystem.compile.schedule import Schedule
from psystem.compile.scope import Scope
from psystem.compile.shape import Shape
from psystem.compile.sizes import check_rules, costly_names
from psystem.compile.spaces import check_spaces
from psystem.compile.start import Lottery, initial_counts, lottery
from psystem.compile.tallies import Tallies
from psystem.compile.values import Values
from psystem.ir.dependence import Dependence, Varies, names_in
from psystem.ir.model import Rule, Term
from psystem.ir.system import System
from psystem.resolve.constancy import check_constancy

if TYPE_CHECKING:
    from psystem.compile.individuals_file import IndividualsFile
    from psystem.sheets.ids import Ids

MAX_CELLS = 500_000_000  # places times environments: 4 GB for one run


class Plan:
    """What all runs of a system share. No run changes it.

    A place is an object in a region. Only those that some statement mentions get a row of counts. `system` is the
    `declared` one, with the ids of files in its formulas rewritten as the engine's numbers.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        system: System,
        *,
        forgiving: bool = False,
        sparse: bool = True,
        held: Callable[[Plan], Ints] | None = None,
    ) -> None:
        """If `forgiving`, a wrong sum is added to `findings` and not raised. `sparse` is as for `ground`.

        `held` gives the codes of further places, for what a saved state holds.
        """
        dependence = Dependence(system)
        check_constancy(system, dependence)
        self.declared, self._forgiving = system, forgiving
        self._original: Plan | None = None
        self.changed: frozenset[str] = frozenset()  # the definitions with other values than in the `original`
        self.values = values = Values(system, dependence)
        rolls = values.rolls if any(act.roll for act in system.cohorts) else None
        self.rolls: Mapping[str, IndividualsFile] = rolls.files if rolls else {}
        self.ids: Mapping[str, Ids] = rolls.ids if rolls else {}  # of the kinds that have their own
        self.system = system = with_own_ids(system, self.ids, rolls.from_zero if rolls else {}, values.findings)
        if system is not self.declared:
            values.restate(system)
        check_spaces(values, {label: each.size for label, each in self.rolls.items()})
        self.environments = values.environments
        self.steps_per_row = self._steps_per_row()
        self.catalogue = catalogue = Catalogue(values)
        self.tallies = Tallies(values, catalogue)
        values.tallies = self.tallies.of

        rules = self._ground_rules(sparse=sparse and not system.loose)
        self._initial = [ground(rewrite, values, catalogue, at_start=True) for rewrite in system.initial]
        self._placed = [ground(each.rewrite, values, catalogue, at_start=True) for each in system.placements]
        self.starts = (*self._initial, *self._placed)
        self.schedule = Schedule(values)
        self.handled = [
            term for act in self.schedule.acts for term in (act.takes, *act.makes) if term
        ]  # by individuals
        self._events = read_events(values, catalogue, self.tallies)
        self.codes = codes = self._places(rules, [held(self)] if held else [])
        self.timetable = Timetable(self._events, codes, self.steps_per_row)
        self.rules = Rules(rules, codes, catalogue, self.tallies)
        self.blocks = Blocks(self.rules, codes, values, catalogue)
        self.outcomes = Outcomes(self.blocks, self.rules, values, 1 / self.steps_per_row)
        self.summation = self.tallies.summation(codes)
        self.initial, self.lotteries = self._start()
        self.check()
        self.findings.add(*find_doubts(values, self.schedule, self.steps_per_row))
        self.findings.add(*rate_doubts(self.outcomes, self.first_day, values), *never_there(values, codes, catalogue))

    @property
    def findings(self) -> Findings:
        return self.values.findings

    @property
    def original(self) -> Plan:
        """The one that was compiled, of which this may be a variant."""
        return self._original or self

    def variant(self, system: System) -> Plan | None:
        """The plan of a system that differs only in values that do not shape it, or else None.

        It shares all else with this one. Its rules are not checked until `check` is called, or they are run.
        """
        original, dependence = self.original, self.values.dependence
        if (given := original.shape.changes(original.declared, system)) is None:
            return None
        if any(dependence.of(name) & Varies.UNFIXED for name in given):
            check_constancy(system, dependence)
        plan = copy.copy(original)
        plan.declared = system
        if original.system is not original.declared:
            definitions = {**original.system.definitions, **{name: system.definitions[name] for name in given}}
            system = replace(original.system, definitions=definitions)
        plan.system, plan._original, plan.changed = system, original, frozenset(dependence.downstream(given))
        plan.values = original.values.at(system, plan.changed)
        del plan.first_day
        if not plan.changed.isdisjoint(names_in((system.initial, system.placements))):
            plan.initial, plan.lotteries = plan._start()
        return plan

    @cached_property
    def shape(self) -> Shape:
        return Shape(self.declared, self.values.dependence, costly_names(self.values))

    def check(self) -> None:
        """Finds the faults that the rules have on the first day."""
        _ = self.first_day

    @cached_property
    @np.errstate(all="ignore")
    def first_day(self) -> Day:
        """What watches an observable has no value before a run, and its blocks are left blank."""
        day, values = self.outcomes.blank_day(), self.values
        watches = np.array([values.watches(each.statement) for each in self.rules.grounds], np.bool_)
        for statement in np.flatnonzero(~watches).tolist():
            for assignment in self.rules.assignments(statement, values):
                assert not isinstance(assignment.value, Node)
                day.assign(assignment, assignment.value)
        blocks = np.delete(np.arange(len(self.blocks)), self.outcomes.blocks_of(np.flatnonzero(watches)))
        if blocks.size:
            balance = Balance(self.outcomes, blocks, values)
            balance.apply(day, balance.enable(day, self._report), self._report)
        return day

    def _report(self, finding: Diagnostic) -> None:
        self.findings.add(finding) if self._forgiving else self.findings.report(finding)

    def _places(self, rules: Iterable[Ground[Rule]], held: list[Ints]) -> Ints:
        """The code of each."""
        catalogue, grounds = self.catalogue, list[Ground[Any]]([*rules, *self.starts])
        terms = [items for each in grounds for items in (*each.takes, *each.makes)]
        mentioned = held + [items.codes for items in terms if items.codes is not None]
        for term in (*(items.term for items in terms if items.codes is None), *self.handled):
            mentioned.append(catalogue.whole_family(term.family, term.region, term.span))
        for term in (term for term in self.handled if not catalogue.shelves[term.family].size):
            raise ModelError("index-range", term.span, "there is no object of this name", "one of its ranges is empty")
        mentioned += [codes for rule in rules for _, codes in self.tallies.counters(rule)]
        mentioned += codes_of(self._events)
        codes = np.unique(join(mentioned), return_counts=True)[0]
        if len(codes) * len(self.environments) > MAX_CELLS:
            message = f"{len(codes):,} objects in {len(self.environments):,} environments need over 4 GB"
            raise ModelError("too-large", self.system.span, message, "use narrower ranges")
        return codes

    def _start(self) -> tuple[Ints, list[Lottery]]:
        counts, placed = initial_counts(self._initial, self.codes, self.values), self._placed
        placements = zip(self.system.placements, placed, strict=True)
        return counts, [lottery(placement, each, self.codes, self.values) for placement, each in placements]

    @property
    def inputs(self) -> list[Path]:
        """The files that were read."""
        read = [source.path for source in (*self.system.sources, *self.values.library.files) if source.path]
        return read + [each.roll.path for each in self.rolls.values()]

    def accounts(self) -> dict[str, str]:
        """How each table was read. That of a file of individuals needs a pass through it."""
        accounts = dict(self.values.library.accounts)
        for each in self.rolls.values():
            each.note()
            name = each.species.name
            accounts[name if name not in accounts else f"{name} (line {each.act.span.line})"] = each.roll.head.account
        return {name: str(account) for name, account in accounts.items()}

    def family_places(self, term: Term) -> Ints:
        """The places of all objects of a term's family in its region, for a term whose indices are not fixed."""
        return np.searchsorted(self.codes, self.catalogue.whole_family(term.family, term.region, term.span))

    def _ground_rules(self, *, sparse: bool) -> list[Ground[Rule]]:
        """In order of label, so that no result depends on the order of the lines."""
        check_rules(self.values)
        grounds, total = [], 0
        for rule in self.system.rules:
            grounds.append(ground(rule, self.values, self.catalogue, sparse=sparse))
            total += grounds[-1].scope.size
            check_size(total, rule.span, "ground rules so far")
        grounds.sort(key=lambda each: each.statement.label)
        return [*grounds, *stays(grounds, self.values)]

    def _steps_per_row(self) -> int:
        length, unit = self.system.steps_per_unit, self.system.time_unit
        steps = 1 if length is None else int(self.values.integers(length, Scope(), f"the length of a {unit}")[0])
        if length and steps < 1:
            raise ModelError("bad-number", length.span, f"a {unit} cannot have {steps} steps", "give it at least 1")
        return steps
