"""Compiles the definitions of a system, and the names by which formulas read them and the counts."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from operator import mul

import numpy as np

from psystem.base.arrays import Array, Ints
from psystem.base.errors import ModelError, counted, listing
from psystem.base.timeline import Inexpressible
from psystem.compile import graph
from psystem.compile.evaluate import Evaluator, Site, flat
from psystem.compile.expand import expand
from psystem.compile.folds import fold
from psystem.compile.graph import CLOCK, STEP_END, STEP_MIDDLE, Frame, Node, Value, apply, full
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.dependence import HERE, Dependence, Varies
from psystem.ir.expr import Expr
from psystem.ir.individuals import Census
from psystem.ir.model import ByRun, Definition, Drawn, File, Listed, Packed, Switch
from psystem.ir.system import System
from psystem.sheets.index import Index
from psystem.sheets.library import Library


@dataclass(frozen=True)
class Tally:
    """The cells of one `Count`: their name as an input, where they start among those of all, and their axes."""

    name: str
    first: int
    axes: tuple[Index, ...]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))


class Definitions(Evaluator):
    """A definition's value has a row for each environment, if it varies with the place, and cell of its axes."""

    system: System
    dependence: Dependence
    library: Library
    tallies: Mapping[ir.Objects | ir.Firings, Tally]
    censuses: Mapping[Census, str]  # the name of each as an input
    inlined: frozenset[str]  # the formulas of sparse tables that have too many cells to keep

    @abstractmethod
    def input(self, name: str, scope: Scope) -> Value:
        """The value of a definition, of the clock, or of anything else that a frame has."""

    def axes(self, definition: Definition) -> list[Index]:
        return [self.index(axis.domain) for axis in definition.axes]

    def expand(self, scope: Scope, loops: Sequence[ir.Loop], conditions: Iterable[Expr] = ()) -> tuple[Scope, Ints]:
        return expand(self, scope, loops, conditions)

    def needs(self, item: object) -> frozenset[str]:
        return self.dependence.needs(item)

    def is_timed(self, item: object) -> bool:
        return bool(self.dependence.varies(item) & Varies.UNFIXED)

    def watches(self, item: object) -> bool:
        return Varies.RUN in self.dependence.varies(item)

    def describe(self, scope: Scope, row: int) -> str:
        return scope.describe(row) + ("" if scope.environment is None else self.in_environment(scope.environment[row]))

    def in_environment(self, position: int | None) -> str:
        """For the end of a message, if the model has several."""
        places = self.environments
        return f" in environment {places.texts[position]}" if len(places) > 1 and position is not None else ""

    def opened(self, expr: Expr) -> Expr:
        if not (isinstance(expr, ir.Reference) and expr.name in self.inlined):
            return expr
        definition = self.system.definitions[expr.name]
        given = {axis.variable: index for axis, index in zip(definition.axes, expr.indices, strict=True)}
        body = ir.rewrite(definition.body, lambda part: given[part.name] if isinstance(part, ir.Variable) else None)
        assert isinstance(body, Expr)
        return self.opened(body)

    def read(self, expr: Expr, scope: Scope) -> Value:
        match expr:
            case ir.Reference():
                return self._reference(expr, scope)
            case ir.Fold() | ir.Total():
                return fold(self, expr, scope)
            case ir.Elsewhere():
                return self._elsewhere(expr, scope)
            case ir.Whole():
                axes = self.axes(self.system.definitions[expr.name])
                cell = self.compile_cell(expr.indices, axes, scope, f"`{expr.name}`")
                return graph.take(self.input(ir.whole_name(expr.name), scope), cell)
            case ir.Count():
                tally = self.tallies[expr.what]
                return self._counted(
                    tally.name, self.compile_cell(expr.indices, tally.axes, scope, "the object"), scope
                )
            case Census():
                axes = [self.index(loop.domain) for loop in expr.by]
                cell = self.compile_cell(expr.variables, axes, scope, "this count")
                return self._counted(self.censuses[expr], cell, scope)
            case ir.Past():
                guards = tuple(map(_of_the_present, scope.guards))
                body, back = self.compile(expr.body, replace(scope, guards=guards, frame=None)), expr.back
                return Node(lambda frame: graph.at(body, frame.earlier(back)), is_daily=True)
            case ir.Date():
                try:
                    return np.array([[self.system.timeline.beginning(expr.date)]])
                except Inexpressible as error:
                    raise ModelError("bad-date", expr.span, *error.args) from None
            case ir.StartYear() if self.system.start:
                return np.array([[self.system.start.year]])
            case ir.StepTime(name=str(part)):
                return apply(partial(self.system.timeline.part_at, part), self.input(STEP_MIDDLE, scope))
            case ir.StepTime():
                return self.input(STEP_END, scope)
            case ir.DatePart():
                return apply(partial(self.system.timeline.part, expr.name), self.input(CLOCK, scope))
        assert isinstance(expr, ir.Clock)
        return self.input(CLOCK, scope)

    def _elsewhere(self, expr: ir.Elsewhere, scope: Scope) -> Value:
        position = self.compile_cell([expr.place], [self.environments], scope, "an environment's name")
        if not isinstance(position, Node):
            return self.compile(expr.body, scope.binding(HERE, flat(position, scope)))
        owner, each = np.divmod(np.arange(scope.size * len(self.environments)), len(self.environments))
        return self.chosen(expr.body, scope.take(owner).binding(HERE, each), len(self.environments), position)

    def chosen(self, body: Expr, every: Scope, count: int, asked: Value) -> Value:
        """Of each `count` rows of a scope, the value of `body` in the one that a run asks for."""
        owner, position = np.divmod(np.arange(every.size), count)
        is_asked = apply(partial(np.equal, position[:, None]), graph.take(asked, owner[:, None]))
        rows = apply(partial(np.add, np.arange(0, every.size, count)[:, None]), asked)
        return graph.take(self.compile(body, every.guarded(is_asked)), rows)

    def _counted(self, name: str, cell: Value, scope: Scope) -> Value:
        """Counts are by cell, and then by environment."""
        rows = apply(lambda cell: cell * len(self.environments) + scope.environments[:, None], cell)
        return graph.take(self.input(name, scope), rows)

    def _reference(self, expr: ir.Reference, scope: Scope) -> Value:
        axes = self.axes(self.system.definitions[expr.name])
        cell = self.compile_cell(expr.indices, axes, scope, f"`{expr.name}`")
        if expr.name in self.inlined:
            return apply(lambda _, value: value, cell, self.compile(self.opened(expr), scope))
        if table := self.sparse(expr.name):
            return apply(table.take, cell)
        if Varies.PLACE in self.dependence.of(expr.name):
            cell = apply(partial(np.add, scope.environments[:, None] * math.prod(map(len, axes))), cell)
        return graph.take(self.input(expr.name, scope), cell)

    def scope_of(self, definition: Definition, *, strict: bool = True) -> Scope:
        is_local = Varies.PLACE in self.dependence.of(definition.name)
        start = Scope.everywhere(len(self.environments)) if is_local else Scope()
        return self.expand(start if strict else start.lenient(), definition.axes)[0]

    def formula(self, definition: Definition, *, strict: bool = True) -> Value:
        """Of any definition but a table from a file. That of a switch is its memory: see `switch_memory`."""
        body, scope = definition.body, self.scope_of(definition, strict=strict)
        if isinstance(body, File):
            default = None if body.default is None else self.evaluate(body.default, Scope()).item()
            series = self.library.read_series(definition, body, self.axes(definition), default)
            value = apply(series.at, self.input(CLOCK, scope))
        elif isinstance(body, Listed):
            value = self._listed(definition, body, scope)
        elif isinstance(body, Packed):
            value = np.frombuffer(body.words, np.int64)[:, None]
        elif isinstance(body, Switch):
            parts = (self.compile(each, scope) for each in (body.on, body.off, body.on_after, body.off_after))
            value = apply(_switch, self.input(switch_memory(definition.name, before=True), scope), *parts)
        elif isinstance(body, Drawn | ByRun):
            value = self.drawn(definition.name, body, scope)
        else:
            value = self.compile(body, scope)
        if definition.sort:
            value = self.checked(partial(check_sort, definition, self.index(definition.sort)), scope, value)
        return apply(partial(full, rows=scope.size), value)

    def drawn(self, name: str, body: Drawn | ByRun, scope: Scope) -> Value:
        raise AssertionError("only a run gives this a value")

    def _listed(self, definition: Definition, listed: Listed, scope: Scope) -> Value:
        shape, values, span = tuple(map(len, self.axes(definition))), listed.values, listed.span
        cells = math.prod(shape)
        if not {*accumulate(listed.shape, mul)} <= {
            1,
            len(values),
            *accumulate(shape, mul),
        }:  # neighbours may be joined
            message = f"`{definition.name}` has the shape {shape}, and this array has {listed.shape}"
            raise ModelError("bad-table", span, message, "give its axes the order of the table's indices")
        if len(values) != cells:
            message = f"`{definition.name}` has {counted(cells, 'cell')}, but this lists {len(values)} values"
            raise ModelError("bad-table", span, message, "list one for each cell, the last index running fastest")
        rows = scope.take(np.arange(0, scope.size, cells))

        def interleave(*parts: Array) -> Array:
            runs = max(part.shape[1] for part in parts)
            if rows.size == runs == 1:
                return np.concatenate(parts)
            return np.stack([np.broadcast_to(part, (rows.size, runs)) for part in parts], axis=1).reshape(-1, runs)

        return apply(interleave, *(self.compile(value, rows) for value in values))


def switch_memory(name: str, *, before: bool = False) -> str:
    """The input that has 1 if a switch is on, plus 2 for each day running on which it has been asked to change."""
    return f"{name} memory" + " before" * before


def _switch(memory: Ints, on: Array, off: Array, on_after: Array, off_after: Array) -> Ints:
    is_on = memory & 1
    asked = np.where(is_on, off, on) != 0
    streak = asked * ((memory >> 1) + 1)
    flips = asked & (streak >= np.where(is_on, off_after, on_after))
    return np.asarray(2 * streak * ~flips + (is_on ^ flips))


def _of_the_present(guard: Value) -> Value:
    def compute(frame: Frame) -> Array:
        return graph.at(guard, frame.present())

    return Node(compute, is_daily=True) if isinstance(guard, Node) else guard


def check_sort(definition: Definition, sort: Index, _: Site | None, values: Array) -> Array:
    if not (inside := np.isin(values, sort.values) & (np.abs(values) < 2**31)).all():
        message = f"`{definition.name}` is {values.flat[inside.argmin()]:g} here, which is no member of {sort.name}"
        raise ModelError("index-range", definition.body.span, message, f"its members are {listing(sort.texts)}")
    return values
