"""The calls that take a model's global aggregates, and their results."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from psystem.base.arrays import Arrays, Floats, Ints
from psystem.codegen.aggregates import key_of
from psystem.codegen.sets import is_count
from psystem.compile.scope import Scope
from psystem.engine.individuals.program import Program
from psystem.ir.individuals import Census

_EMPTY = {"sum": 0.0, "min": np.inf, "max": -np.inf}


class Aggregates:
    """A row of `calls` has a unit, where its results start, how far apart the runs' are, and its variables."""

    def __init__(self, program: Program, censuses: Iterable[Census], runs: int) -> None:
        plan, places = program.plan, len(program.plan.environments)
        calls: list[tuple[int, int, list[float]]] = []
        empty: list[float] = []
        self._cells: dict[Census, Ints] = {}
        for census in censuses:
            unit, first = program.units.index(program.lowered.aggregates[census]), len(empty)
            cells = plan.values.expand(Scope(), census.by)[0]
            if key_of(plan, census):
                (keys,) = cells.variables.values()
                calls.append((unit, first, [keys.min(), keys.max()]))
                rows = keys - keys.min()
            else:
                rows = np.arange(cells.size)
                calls += [
                    (unit, first + k * places, [each[k] for each in cells.variables.values()]) for k in rows.tolist()
                ]
            self._cells[census] = (first + rows[:, None] * places + np.arange(places)).ravel()
            empty += [_EMPTY[census.survey.operator]] * (int(rows.max(initial=-1)) + 1) * places
        self._empty = np.array(empty)
        self.results: Floats = np.zeros((runs, len(empty)))
        self.calls = np.zeros((len(calls), 4 + max((len(each) for *_, each in calls), default=0)), np.int64)
        for row, (unit, first, variables) in zip(self.calls, calls, strict=True):
            row[:3], row.view(np.float64)[3 : 3 + len(variables)] = (unit, 8 * first, 8 * len(empty)), variables
        self._forms = [
            (cells, is_count(each.survey), _EMPTY[each.survey.operator]) for each, cells in self._cells.items()
        ]
        self.names = [plan.values.censuses[census] for census in self._cells]

    def clear(self) -> None:
        self.results[:] = self._empty

    def read(self) -> Arrays:
        """By name. Each is by cell and environment, and then by run."""
        found, results = {}, self.results.T
        for name, (cells, are_counts, empty) in zip(self.names, self._forms, strict=True):
            values = results.take(cells, axis=0)
            if empty:  # the extreme of nobody
                values[values == empty] = np.nan
            found[name] = values.astype(np.int64) if are_counts else values
        return found
