"""Applies the events of a step to all runs of a batch. The step's number alone says which rows are due."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from psystem.base.arrays import MAX_COUNT, Bools, Ints, Keys
from psystem.base.errors import ModelError
from psystem.compile.events import ADD, MOVE, OF_INDIVIDUALS
from psystem.compile.plan import Plan
from psystem.engine.draws import hypergeometric, mix
from psystem.engine.kernel import kernel
from psystem.engine.objects.faults import LIMIT
from psystem.engine.objects.step import Lanes
from psystem.sheets.index import spelt

if TYPE_CHECKING:
    from psystem.engine.individuals.population import Population

_OVERFLOW = -1  # in place of the number of objects that were there


class Events:
    """After `apply`, `done` says how many objects each of the step's `rows` has added, removed or moved in run 0."""

    def __init__(self, plan: Plan, lanes: Lanes, population: Population | None) -> None:
        self._plan, self._timetable, self._lanes, self._population = plan, plan.timetable, lanes, population
        self.rows, self.done = range(0), np.zeros(0, np.int64)

    def apply(self) -> bool:
        """Those that come before the next step. Returns whether there were any."""
        table, state = self._timetable, self._lanes.state
        self.rows = rows = table.rows_of(state.step + 1) if len(table) else self.rows
        if not rows:
            return False
        due, self.done = slice(rows.start, rows.stop), np.zeros(len(rows), np.int64)
        if len(table.place):
            row, run, there = _apply(
                self._lanes.counts,
                self._lanes.occupied,
                np.ascontiguousarray(state.keys),
                self.done,
                *(table.case[due], table.amount[due], table.origin[due], table.destination[due], table.keys[due]),
                table.verb,
                table.is_limit,
                table.first,
                table.place,
                table.first_counter,
                table.counter,
            )
            if row >= 0:
                raise self._fault(rows[row], run, there)
        for at in np.flatnonzero(table.verb[table.case[due]] == OF_INDIVIDUALS).tolist() if self._population else ():
            self.done[at] = self._of_individuals(rows[at])
        return True

    def quiet_until(self, end: int) -> int:
        """The last step up to `end` that can be made, from the next one on, before more events are due."""
        steps = self._timetable.step
        later = steps.searchsorted(self._lanes.state.step + 1, "right")
        return min(end, int(steps[later]) - 1) if later < len(steps) else end

    def _of_individuals(self, row: int) -> int:
        table, places = self._timetable, self._plan.environments.values
        event, origin, amount = table.filed(row).event, table.origin[row], int(table.amount[row])
        variables = [*table.variables(row).values(), places[origin], places[table.destination[row]]]
        assert self._population
        done = self._population.apply_event(event.label, variables, origin, amount, table.keys[row])
        if done.min() < amount and not event.is_limit:
            raise self._fault(row, run := int((done < amount).argmax()), done[run])
        return int(done[0])

    def _fault(self, row: int, run: int, there: int) -> ModelError:
        table = self._timetable
        filed, environment = table.filed(row), self._plan.values.in_environment(table.origin[row])
        event, where = filed.event, f"{environment} at {table.when(row)}, in run {self._lanes.state.runs[run]}"
        notes = [(event.span, "the event")]
        if there == _OVERFLOW:
            return ModelError("overflow", table.span(row), f"{event.label} makes a count overflow{where}", LIMIT, notes)
        labels = filed.cases.labels
        case = ", ".join(f"{name} = {spelt(value, labels.get(name))}" for name, value in table.variables(row).items())
        asked = f"{table.amount[row]:,} of {', '.join(event.names)}" + f" with {case}" * bool(case)
        message = f"{event.label} is to {event.verb} {asked}, but there {'is' if there == 1 else 'are'} only {there:,}"
        hint = f"correct the row or the numbers before it; to take what there is, write `{event.verb} at most`"
        return ModelError("bad-count", table.span(row), message + where, hint, notes)


@kernel
def _apply(
    counts: Ints,
    occupied: Bools,
    run_keys: Keys,
    done: Ints,
    cases: Ints,
    amounts: Ints,
    origins: Ints,
    destinations: Ints,
    keys: Keys,
    verbs: Ints,
    is_limit: Bools,
    first: Ints,
    places: Ints,
    first_counter: Ints,
    counters: Ints,
) -> tuple[int, int, int]:
    """A multivariate hypergeometric draw for each row and run. Returns a row and a run that fail, or -1."""
    runs = len(run_keys)
    for row in range(len(cases)):
        case = cases[row]
        verb, start, end = verbs[case], first[case], first[case + 1]
        for run in range(runs if verb != OF_INDIVIDUALS else 0):
            lane, amount, total = origins[row] * runs + run, amounts[row], 0
            for at in range(start, end):
                more = amount if verb == ADD else counts[places[at], lane]
                if total > MAX_COUNT - more:
                    return row, run, _OVERFLOW
                total += more
            if amount > total and not is_limit[case]:
                return row, run, total
            taken = total if verb == ADD else min(amount, total)
            left, stream, target = taken, mix(run_keys[run] + keys[row]), destinations[row] * runs + run
            for at in range(start, end):
                place, drawn = places[at], amount
                if verb != ADD:
                    stock = counts[place, lane]
                    drawn, stream = hypergeometric(stock, total, left, stream)
                    counts[place, lane], total, left = stock - drawn, total - stock, left - drawn
                if drawn and verb in (ADD, MOVE):
                    if counts[place, target] > MAX_COUNT - drawn:
                        return row, run, _OVERFLOW
                    counts[place, target] += drawn
                    occupied[place] = True
            for at in range(first_counter[case], first_counter[case + 1]):
                if counts[counters[at], lane] > MAX_COUNT - taken:
                    return row, run, _OVERFLOW
                counts[counters[at], lane] += taken
                occupied[counters[at]] = True
            if run == 0:
                done[row] = taken
    return -1, 0, 0
