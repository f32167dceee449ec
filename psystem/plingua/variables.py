"""P-Lingua's variables, and the parameters and tables that they become."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from psystem.base.arrays import Array, Bools, Ints
from psystem.base.errors import Findings, ModelError, Span
from psystem.base.sizes import check_size
from psystem.compile.evaluate import Evaluator
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.dependence import names_in
from psystem.ir.model import Axis, Definition, Listed
from psystem.resolve.names import BUILT_IN
from psystem.sheets.index import Index

Key = tuple[str, int]  # a name and a number of indices


def spell(name: str, indices: Iterable[int]) -> str:
    text = ",".join(map(str, indices))
    return f"{name}{{{text}}}" if text else name


@dataclass(eq=False)
class Store:
    """The elements of one variable. Once a rule has seen it, it is `frozen`, and an assignment makes a copy."""

    name: str
    span: Span
    is_global: bool
    cells: dict[tuple[int, ...], int | float] = field(default_factory=dict)
    frozen: bool = False

    @cached_property
    def bounds(self) -> list[range]:
        bounds = [range(min(axis), max(axis) + 1) for axis in zip(*self.cells, strict=True)]
        check_size(math.prod(map(len, bounds)), self.span, "cells between the lowest and the highest index")
        return bounds

    @cached_property
    def dense(self) -> tuple[Array, Bools]:
        """The elements within `bounds`, and which of them are defined."""
        cells = list(product(*self.bounds))
        return np.array([self.cells.get(at, 0) for at in cells]), np.array([at in self.cells for at in cells])


class Frame(dict[Key, Store]):
    """The variables of a module, or the global ones."""

    def assign(self, name: str, indices: tuple[int, ...], value: float, span: Span, *, is_global: bool = False) -> None:
        key = name, len(indices)
        if key not in self:
            self[key] = Store(name, span, is_global)
        elif self[key].frozen:
            self[key] = replace(self[key], cells=dict(self[key].cells), frozen=False)
        self[key].cells[indices] = value

    def snapshot(self) -> Frame:
        for store in self.values():
            store.frozen = True
        return Frame(self)


class Variables(Evaluator):
    """Evaluates expressions that read stores, and gives each store a name that no object has."""

    def __init__(self, objects: Iterable[str]) -> None:
        self.globals, self.findings = Frame(), Findings()
        self._taken = {*objects, *BUILT_IN}
        self._stores: dict[str, Store] = {}
        self._names: dict[Store, str] = {}

    def name(self, store: Store) -> str:
        if store not in self._names:
            name = store.name
            for copy in range(1, len(self._taken) + 2):
                if name not in self._taken:
                    break
                name = f"{store.name}_{copy}"
            self._taken.add(name)
            self._stores[name], self._names[store] = store, name
        return self._names[store]

    def name_globals(self) -> None:
        """Plain numbers get the first choice of names."""
        for _, store in sorted(self.globals.snapshot().items(), key=lambda item: item[0][1]):
            self.name(store)

    def loop_name(self, name: str) -> str:
        return f"{name}'" if name in self._stores or name in BUILT_IN else name

    def definitions(self, rules: object) -> dict[str, Definition]:
        """The global numbers, and the tables that `rules` read. Elements that are not defined are never read."""
        read = names_in(rules)
        definitions = {}
        for name, store in self._stores.items():
            span = store.span
            if () in store.cells:
                definitions[name] = Definition(span, name, "param", (), ir.Number(span, store.cells[()]))
            elif name in read:
                ranges = (ir.Range(span, ir.Number(span, b[0]), ir.Number(span, b[-1])) for b in store.bounds)
                values = tuple(ir.Number(span, store.cells.get(at, 0)) for at in product(*store.bounds))
                axes = tuple(Axis(span, "", domain, f"index{at}") for at, domain in enumerate(ranges, 1))
                definitions[name] = Definition(span, name, "table", axes, Listed(span, values))
        return definitions

    def read(self, expr: ir.Expr, scope: Scope) -> Array:
        assert isinstance(expr, ir.Reference)
        store = self._stores[expr.name]
        indices = [self.integers(index, scope, "an index") for index in expr.indices]
        values, defined = store.dense
        cell: Ints = np.zeros(scope.size, np.int64)
        inside = np.ones(scope.size, np.bool_)
        for index, bound in zip(indices, store.bounds, strict=True):
            inside &= (bound[0] <= index) & (index <= bound[-1])
            cell = cell * len(bound) + index - bound[0]
        if not (known := inside & defined[cell * inside]).all():
            row = int(known.argmin())
            raise undefined(spell(store.name, (index[row] for index in indices)), expr.span, self.describe(scope, row))
        return values.take(cell)[:, None]

    def index(self, domain: ir.Domain) -> Index:
        raise AssertionError("P-Lingua has ranges only")

    @property
    def environments(self) -> Index:
        raise AssertionError("no expression of P-Lingua reads its environment")


def undefined(element: str, span: Span, case: str = "") -> ModelError:
    return ModelError("undeclared", span, f"`{element}` has no value{case}", f"give it one: `{element} = 0;`")
