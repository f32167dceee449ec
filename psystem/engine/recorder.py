"""Computes the observables at the end of a day, keeps their courses, and checks the invariants."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from psystem.base.arrays import Array, Arrays, narrowest
from psystem.base.errors import ModelError
from psystem.compile.definitions import Tally
from psystem.compile.plan import Plan
from psystem.compile.tallies import Summation
from psystem.engine.formulas import Context, Moment
from psystem.engine.objects import faults
from psystem.engine.objects.scatter import add_up
from psystem.engine.objects.step import Lanes
from psystem.engine.state import State
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import Census

if TYPE_CHECKING:
    from psystem.engine.individuals.population import Population


def cells_of(plan: Plan, name: str) -> tuple[int, ...]:
    """An observable's environments and axes. One environment stands for all, if they are alike."""
    is_local = Varies.PLACE in plan.values.dependence.of(name)
    return len(plan.environments) if is_local else 1, *map(len, plan.values.axes(plan.system.definitions[name]))


def recorded(plan: Plan) -> list[str]:
    """The observables, and what is drawn anew as time passes."""
    drawn = (name for name in plan.system.drawn if Varies.TIME in plan.values.dependence.of(name))
    return [*plan.system.names_of("observable"), *drawn]


def shapes(plan: Plan) -> dict[str, tuple[int, ...]]:
    """Of one row of each series."""
    found = {name: cells_of(plan, name) for name in recorded(plan)}
    return found | {ir.whole_name(name): found[name][1:] for name in plan.values.with_wholes}


def courses(plan: Plan, state: State) -> Arrays:
    """Views of the series: by run and time, then by environment unless they are of the whole system, and by axes.

    Whole numbers have the narrowest type that holds them.
    """
    found, rows = {}, state.step // plan.steps_per_row + 1
    for name, shape in shapes(plan).items():
        if name in state.series:
            course = np.moveaxis(state.series[name][:rows].reshape(rows, *shape, len(state.runs)), -1, 0)
            is_observable = name in plan.system.definitions
            wide = (*course.shape[:2], len(plan.environments), *shape[1:]) if is_observable else course.shape
            found[name] = np.broadcast_to(course, wide)
    return found


class Recorder:
    def __init__(self, plan: Plan, context: Context, lanes: Lanes, population: Population | None) -> None:
        self._plan, self._context, self._lanes, self._population = plan, context, lanes, population
        self._names = list(dict.fromkeys([*context.formulas.observables, *shapes(plan)]))
        self._all = plan.summation, list(plan.tallies.of.values()), plan.values.censuses.keys()
        self.counted = [*(tally.name for tally in plan.tallies.of.values()), *plan.values.censuses.values()]
        self._totals_at_start: Arrays = {}

    def reserve(self, rows: int, names: Collection[str] | None) -> None:
        """Makes room in the state for the courses of these observables, or of all."""
        state, wanted = self._lanes.state, names and {*names, *map(ir.whole_name, names)}
        for name, shape in shapes(self._plan).items():
            old = state.series.get(name, np.zeros((0, math.prod(shape), 1), np.uint8))
            if wanted is not None and name not in wanted:
                state.series.pop(name, None)
            elif len(old) < rows:
                state.series[name] = np.empty((rows, math.prod(shape), len(state.runs)), old.dtype)
                state.series[name][: len(old)] = old

    def record(self, inputs: Arrays) -> None:
        """`inputs` are those that the row takes over from its day."""
        plan, state = self._plan, self._lanes.state
        row = state.step // plan.steps_per_row
        state.rows[row] = inputs = inputs | self.counts(row)
        if (forgotten := row - plan.values.memory - 1) > 0:
            state.rows.pop(forgotten, None)
        moment = Moment(self._context, row, inputs)
        for name in self._names:
            values = moment.read(name)
            if (series := state.series.get(name)) is not None:
                kind = np.result_type(series.dtype, values.dtype if values.dtype.kind == "f" else narrowest(values))
                if kind != series.dtype:
                    state.series[name] = np.empty(series.shape, kind)
                    state.series[name][:row] = series[:row]
                state.series[name][row] = values
        for invariant in plan.system.invariants:
            self._check(invariant, row)

    def counts(self, row: int, *, only_live: bool = False) -> Arrays:
        """The tallies and the aggregates, or those that rates read: by cell and environment, and then by run."""
        plan, lanes = self._plan, self._lanes
        summation, tallies, censuses = self._live if only_live else self._all
        sums = np.zeros((summation.cells, len(lanes.run)), np.int64)
        if (
            summation.cells
            and (cell := add_up(sums, lanes.counts, lanes.occupied, summation.cell, summation.place)) >= 0
        ):
            message = f"this sum overflows at {plan.system.time_unit} {row}"
            raise ModelError("overflow", plan.tallies.span(cell), message, faults.LIMIT)
        found = {}
        if self._population:
            self._population.add_firings(sums)
            found = self._population.take_censuses(censuses)
        runs = len(lanes.state.runs)
        return found | {t.name: sums[t.first : t.first + t.size].reshape(-1, runs) for t in tallies}

    @cached_property
    def _live(self) -> tuple[Summation, list[Tally], Collection[Census]]:
        plan, (summation, *_) = self._plan, self._all
        rated = (
            *(rule for rule in plan.system.rules if rule.is_rate),
            *(act for act in plan.system.acts if act.rate),
        )
        lets = plan.values.dependence.upstream(rated) & self._context.formulas.counting
        read = (*rated, *(plan.system.definitions[name] for name in lets | plan.values.inlined))
        tallies = list(
            {
                plan.tallies.of[count.what].name: plan.tallies.of[count.what] for count in ir.find(read, ir.Count)
            }.values()
        )
        is_read = np.zeros(summation.cells, np.bool_)
        for tally in tallies:
            is_read[tally.first : tally.first + tally.size] = True
        pairs = is_read[summation.cell]
        return (
            Summation(summation.cells, summation.cell[pairs], summation.place[pairs]),
            tallies,
            set(ir.find(read, Census)),
        )

    def _check(self, invariant: ir.Reference, row: int) -> None:
        state, totals = self._lanes.state, self._totals_at_start
        if invariant.name not in totals:
            totals[invariant.name] = self._total(state.rows[0][invariant.name], invariant.name)
        start, now = totals[invariant.name], self._total(state.rows[row][invariant.name], invariant.name)
        is_whole = start.dtype.kind == now.dtype.kind == "i"
        if (broken := start != now if is_whole else ~np.isclose(start, now, rtol=1e-9, atol=1e-9)).any():
            run, cell = np.argwhere(broken.T)[0]
            then, found = (np.broadcast_to(each, broken.shape)[cell, run] for each in (start, now))
            when = f"{self._plan.system.time_unit} {row} of run {state.runs[run]}"
            message = f"`{invariant.name}` went from {then:,} to {found:,} at {when}"
            hint = "a rule makes more or fewer of these objects than it takes, or the observable leaves one out"
            raise ModelError("invariant", invariant.span, message, hint)

    def _total(self, values: Array, name: str) -> Array:
        """Over the environments."""
        places = len(self._plan.environments)
        if Varies.PLACE not in self._plan.values.dependence.of(name):
            return values * places
        return np.asarray(values.reshape(places, len(values) // places, values.shape[1]).sum(axis=0))
