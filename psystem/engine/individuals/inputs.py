"""The values that generated code reads on a given day: of formulas that are the same for all, and of tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from psystem.base.arrays import Array
from psystem.base.errors import ModelError
from psystem.base.sizes import check_size
from psystem.codegen.source import Need, Unit
from psystem.compile import graph
from psystem.compile.graph import Frame, Value
from psystem.compile.plan import Plan
from psystem.compile.scope import Scope
from psystem.engine.formulas import Formulas
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies

_OF_TABLES = ("table", "running sums", "extremes")


class Inputs:
    """Those that never change have their arrays, and the others their formulas. An array's first axis is for runs."""

    def __init__(self, plan: Plan, formulas: Formulas, units: Iterable[Unit]) -> None:
        self._plan, values = plan, plan.values
        self.fixed: dict[Need, Array] = {}
        self.timed: dict[Need, tuple[Varies, Value]] = {}
        everywhere = Scope.everywhere(len(plan.environments)).lenient()  # it may stand in a branch that is never taken
        for need in dict.fromkeys(need for unit in units for need in unit.needs):
            match need:
                case "constant", "end", ir.Named() | ir.Environments() as domain, int(end):
                    self.fixed[need] = self.shaped(need, self._end(domain, end))
                case "constant", "formula", ir.Expr() as formula:
                    if (varies := values.dependence.varies(formula)) & Varies.UNFIXED:
                        self.timed[need] = varies, graph.cached(formulas.compile(formula, everywhere))
                    else:
                        self.fixed[need] = self.shaped(need, values.evaluate(formula, everywhere))
                case word, str(name) if word in _OF_TABLES:
                    definition = plan.system.definitions[name]
                    check_size(math.prod(map(len, values.axes(definition))), definition.span, "cells")
                    if (varies := values.dependence.of(name)) & Varies.UNFIXED:
                        self.timed[need] = (
                            varies,
                            formulas.input(name, everywhere if Varies.COUNTS in varies else Scope()),
                        )
                    else:
                        self.fixed[need] = self.shaped(need, values.value(name))

    def _end(self, domain: ir.Named | ir.Environments, end: int) -> Array:
        index = self._plan.values.index(domain)
        if not len(index) or (np.diff(index.values) != 1).any():
            message = f"individuals need an index without gaps, and {index.name} is {index}"
            raise ModelError("misuse", domain.span, message, "use a range, or labels")
        return index.values[[end]]

    def blank(self, need: Need, runs: int) -> Array:
        """A table is by cell and environment, and running sums by row and position in it."""
        plan, places = self._plan, len(self._plan.environments)
        if need[0] in ("constant", "extremes"):
            return np.zeros((runs, places if need[0] == "constant" else 2))
        definition = plan.system.definitions[str(need[1])]
        *shape, last = [1, *map(len, plan.values.axes(definition))]
        if need[0] == "running sums":
            return np.zeros((runs, max(1, math.prod(shape)), max(1, last)))
        return np.zeros((runs, max(1, math.prod(shape) * last), places), np.int32 if definition.sort else np.float64)

    def shaped(self, need: Need, values: Array) -> Array:
        fill(need, array := self.blank(need, 1), np.reshape(values, (-1, 1)))
        return array


def fill(need: Need, array: Array, values: Array) -> None:
    """`values` are by environment and cell, and then by run."""
    by_run = values.T
    if need[0] == "constant":
        array[:] = by_run
    elif not values.size:
        return
    elif need[0] == "table":
        array[:] = by_run.reshape(len(by_run), -1, array.shape[1]).swapaxes(1, 2)
    elif need[0] == "extremes":
        array[:, 0], array[:, 1] = by_run.min(axis=1), by_run.max(axis=1)
    else:  # as shares of each row's sum
        weights = np.where(by_run < 0, np.nan, by_run)[:, : array[0].size]
        array[:] = np.cumsum(weights.reshape(len(by_run), *array.shape[1:]), axis=2)
        np.divide(array, total := array[..., -1:].copy(), out=array, where=(total > 0) & (total < np.inf))


class Day:
    """The arrays of a batch of runs."""

    def __init__(self, inputs: Inputs, runs: int, start: Frame) -> None:
        self._timed, self._given = inputs.timed, dict[Need, Array]()
        own = {
            need: inputs.blank(need, runs if Varies.RUN in varies else 1) for need, (varies, _) in inputs.timed.items()
        }
        self.arrays = inputs.fixed | own
        self._fill(start, (need for need, (varies, _) in self._timed.items() if Varies.STATE not in varies))

    def refresh(self, day: Frame, ways: Varies = Varies.UNFIXED) -> None:
        """Fills in what has changed, of what varies in these ways."""
        self._fill(day, (need for need, (varies, _) in self._timed.items() if varies & ways))

    def _fill(self, frame: Frame, needs: Iterator[Need]) -> None:
        for need in needs:
            if (values := graph.at(self._timed[need][1], frame)) is not self._given.get(need):
                self._given[need] = values
                fill(need, self.arrays[need], values if values.ndim == 2 else values.reshape(-1, 1))
