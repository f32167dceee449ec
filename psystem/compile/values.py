"""The indices of a system, and the values that its definitions have on the first day of every run."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from psystem.base.arrays import Array, Arrays
from psystem.base.errors import Findings, ModelError
from psystem.base.makers import Option
from psystem.base.sizes import MAX_SIZE, check_size
from psystem.compile.definitions import Definitions, check_sort, switch_memory
from psystem.compile.drawn import parameters
from psystem.compile.graph import CLOCK, Node, Value
from psystem.compile.scope import Scope
from psystem.compile.sizes import cells, check_tables
from psystem.compile.wholes import Wholes
from psystem.ir import expr as ir
from psystem.ir.dependence import Dependence, Varies, names_in
from psystem.ir.expr import Domain
from psystem.ir.individuals import Census
from psystem.ir.model import Column, Definition, Drawn, File, Labels, Listed, Members, Rows, Side, Texts
from psystem.ir.system import System
from psystem.sheets import tables
from psystem.sheets.index import Index
from psystem.sheets.library import Library
from psystem.sheets.paths import Paths
from psystem.sheets.sparse import Sparse

if TYPE_CHECKING:
    from psystem.compile.rolls import Rolls

KEPT = 100_000  # the most cells of a formula of sparse tables that are all computed


class Values(Definitions):
    """What is drawn or watches an observable has no value here."""

    def __init__(self, system: System, dependence: Dependence) -> None:
        self.system, self.dependence, self.findings = system, dependence, Findings()
        for finding in system.warnings:  # a P-Lingua model that lacks values has an error among them
            self.findings.report(finding)
        self._indices: dict[Domain, Index] = {}
        self._known: Arrays = {CLOCK: np.ones((1, 1), np.int64)}
        self._known |= {switch_memory(n, before=True): np.zeros((1, 1), np.int64) for n in system.names_of("switch")}
        self._sparse: dict[str, Sparse] = {}
        self.tallies, self.inlined = {}, frozenset()
        self.censuses = _censuses(system)
        pasts = ir.find(tuple(system.definitions.values()), ir.Past)
        self.memory = max((past.back or 0 for past in pasts), default=0)  # the most rows that a formula looks back
        self.paths = Paths(system, self.option)
        self.library = Library(system, self.paths, self.findings)
        self.inlined = self._too_many_to_keep()
        check_tables(self)
        for name, members in system.indices.items():
            self.index(ir.Named(members.span, name))
        self._evaluate(dependence.order)
        self.wholes, several = Wholes(system, dependence), len(self.environments) > 1
        self.with_wholes = [name for name, way in self.wholes.ways.items() if several and way not in ("sum", "same")]
        self.findings.add(*(self.wholes.doubts if several else ()))

    @cached_property
    def rolls(self) -> Rolls:
        from psystem.compile.rolls import Rolls  # it imports Arrow

        return Rolls(self.system, self.paths, self.findings)

    def restate(self, system: System) -> None:
        """Takes the same system with other formulas about individuals, and the tables that these read."""
        self.system, self.dependence, self.censuses = system, Dependence(system), _censuses(system)
        self.wholes = Wholes(system, self.dependence)

    def at(self, system: System, changed: Collection[str]) -> Values:
        """Those of a system of the same shape, in which only these definitions have other values."""
        values = copy.copy(self)
        values.system, values.findings = system, Findings(self.findings)
        values._known = {name: value for name, value in self._known.items() if name not in changed}
        values._evaluate(name for name in self.dependence.order if name in changed)
        return values

    def _too_many_to_keep(self) -> frozenset[str]:
        """Large formulas of sparse tables, and any `let` past the limit: without loops, each is computed where read."""
        found: set[str] = set()
        for name in self.dependence.order:
            definition = self.system.definitions[name]
            is_formula = definition.kind in ("let", "table") and isinstance(definition.body, ir.Expr)
            if not is_formula or definition.sort or any(ir.find(definition.body, ir.Loop | ir.Total)):
                continue
            is_sparse = any(n in found or self.system.definitions[n].has_default for n in names_in(definition.body))
            if (is_sparse or definition.kind == "let") and cells(definition, self) > (KEPT if is_sparse else MAX_SIZE):
                found.add(name)
        return frozenset(found)

    def _evaluate(self, names: Iterable[str]) -> None:
        """Everything is evaluated once before a run, so that a faulty table is found even if it is read late."""
        for name in names:
            self._check_calendar(definition := self.system.definitions[name])
            if isinstance(definition.body, Drawn) and not self.watches(definition.body.parameters):
                with np.errstate(all="ignore"):
                    parameters(self, definition.body, self.scope_of(definition))
            if not (Varies.RUN in self.dependence.of(name) or name in self.inlined or self.sparse(name)):
                self.input(name, Scope())

    def number(self, expr: ir.Expr) -> float:
        number: float = self.evaluate(expr, Scope()).item()
        return number

    def option(self, expr: ir.Expr) -> Option:
        """What a tool is given. The bare name of a table stands for all its cells."""
        if not isinstance(expr, ir.Reference) or expr.indices or not (table := self.system.definitions[expr.name]).axes:
            return self.number(expr)
        cells = self.value(expr.name)
        if table.sort:
            sort = self.index(table.sort)
            return [sort.texts[at] for at in sort.positions(cells.astype(np.int64))]
        return [float(cell) for cell in cells]

    def value(self, name: str) -> Array:
        """All cells of a definition, one after another."""
        return self.input(name, Scope())[:, 0]

    def input(self, name: str, scope: Scope) -> Array:
        if name not in self._known:
            with np.errstate(all="ignore"):
                value = self._compute(self.system.definitions[name])
            assert not isinstance(value, Node), "only a run gives this a value"
            self._known[name] = value
        return self._known[name]

    def sparse(self, name: str) -> Sparse | None:
        definition = self.system.definitions[name]
        if definition.has_default and name not in self._sparse:
            table = self._table(definition)
            assert isinstance(table, Sparse)
            self._sparse[name] = table
        return self._sparse.get(name)

    def _compute(self, definition: Definition) -> Value:
        if table := self.sparse(definition.name):
            check_size(table.size, definition.span, "cells")
            return table.dense()[:, None]
        if isinstance(definition.body, File) and definition.kind != "param":
            return np.asarray(self._table(definition))[:, None]
        value = self.formula(definition)
        return value & 1 if definition.kind == "switch" and not isinstance(value, Node) else value

    def _table(self, definition: Definition) -> Array | Sparse:
        file = definition.body
        assert isinstance(file, File)
        default = None if file.default is None else self.number(file.default)
        if file.is_raster:
            return self.library.raster(definition.name).filled(default)
        sort = self.index(definition.sort) if definition.sort else None
        table = self.library.table(definition, file, self.axes(definition), default, sort)
        if sort:
            check_sort(definition, sort, None, table.present() if isinstance(table, Sparse) else table)
        return table

    def index(self, domain: Domain) -> Index:
        if isinstance(domain, ir.Environments):
            return self.environments
        if domain not in self._indices:
            if isinstance(domain, ir.Named):
                self._indices[domain] = self._index(domain.name, self.system.indices[domain.name])
            else:
                self._indices[domain] = self._index(domain.span.text, domain)
        return self._indices[domain]

    @cached_property
    def environments(self) -> Index:
        members = self.system.environments
        if isinstance(members, str):
            span = self.system.indices[members].span
            index = self.index(ir.Named(span, members))
        else:
            span, index = members.span, self._index("the list of environments", members)
        if not len(index):
            raise ModelError("misuse", span, "this leaves the model with no environment", "give it at least one")
        return index

    def _check_calendar(self, definition: Definition) -> None:
        if isinstance(definition.body, ir.Calendar) and not self.watches(tuple(definition.body.moments)):
            moments, scope = definition.body.moments, self.scope_of(definition)
            days = [self.evaluate(moment, scope) for moment in moments]
            for moment, earlier, later in zip(moments[1:], days, days[1:], strict=False):
                if (later < earlier).any():
                    raise tables.out_of_order(moment.span)

    def _index(self, name: str, members: Members) -> Index:
        match members:
            case ir.Range():
                low, high = (self.integers(bound, Scope(), "a bound").item() for bound in (members.low, members.high))
                check_size(high - low + 1, members.span, "members")
                return Index(name, low + np.arange(max(0, high - low + 1)))
            case Column() | Rows():
                return self.library.index(name, members)
            case Side():
                return Index(name, np.arange(self.library.raster(members.raster).values.shape[members.axis]))
            case Texts():
                return self.rolls.texts
            case Labels():
                texts = members.labels
            case Listed():
                texts = tuple(str(self.integers(value, Scope(), "a member")[0]) for value in members.values)
        if len(set(texts)) < len(texts):
            twice = next(text for at, text in enumerate(texts) if text in texts[:at])
            raise ModelError("duplicate", members.span, f"`{twice}` is listed twice", "remove one")
        return Index.of_texts(name, texts, {})


def _censuses(system: System) -> dict[Census, str]:
    found = dict.fromkeys(ir.find(system.counting, Census))
    return {census: f"aggregate {number}" for number, census in enumerate(found, 1)}
