"""What a result needs to know of each observable: its columns, and how environments combine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from psystem.base.arrays import MAX_COUNT, Array
from psystem.compile.plan import Plan
from psystem.ir import expr as ir


@dataclass(frozen=True)
class Observable:
    name: str
    indices: Sequence[str]
    axes: Sequence[Sequence[str]]  # the labels along each index
    combined: str  # one of `COMBINATIONS`, or `same`
    has_whole: bool = False  # whether its values in the whole system are a series of their own

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{','.join(labels)}]" for labels in product(*self.axes)] if self.axes else [self.name]

    @property
    def additive(self) -> bool:
        return self.combined == "sum"

    @property
    def series(self) -> list[str]:
        """The names of its arrays."""
        return [self.name, *[ir.whole_name(self.name)] * self.has_whole]

    def course(self, series: Mapping[str, Array]) -> Array:
        """Its values in the whole system: by run and time, and then by its own indices."""
        return series[self.series[-1]] if self.has_whole else self.of_some(series[self.name])

    def of_some(self, values: Array) -> Array:
        """The sum over these environments, or for what is no count their mean."""
        if self.additive:
            return summed(values)
        if (alike := (values == values[:, :, :1]).all(axis=2)).all():
            return values[:, :, 0]
        known = np.isfinite(values := _in_order(values))
        with np.errstate(all="ignore"):
            mean = np.where(known, values, 0).sum(axis=2, dtype=np.float64) / known.sum(axis=2)
        return np.where(alike, values[:, :, 0], mean)

    def described(self) -> dict[str, Any]:
        """For the record."""
        return {"indices": self.indices, "axes": self.axes, "additive": self.additive}


def summed(values: Array) -> Array:
    """Over the environments."""
    if values.shape[2] == 1:
        return values[:, :, 0].copy()
    if values.dtype.kind == "i" and max(values.max(initial=0), -values.min(initial=0)) > MAX_COUNT // values.shape[2]:
        values = values.astype(object)  # Python's integers, since the sum may not fit 64 bits
    total: Array = (_in_order(values) if values.dtype.kind == "f" else values).sum(axis=2)
    return total


def _in_order(values: Array) -> Array:
    """NumPy adds fractions in an order that depends on their layout in memory."""
    return np.ascontiguousarray(values)


def observables_of(record: Mapping[str, Any]) -> dict[str, Observable]:
    """A record of psystem 0.1 has no `combined`, and no series for the whole system."""
    found, ways = {}, record.get("combined", {})
    for name, each in record["observables"].items():
        has_whole = len(record["environments"]) > 1 and ways.get(name, "sum") not in ("sum", "same")
        way = ways.get(name, "sum" if each["additive"] else "mean")
        found[name] = Observable(name, each["indices"], each["axes"], way, has_whole)
    return found


def describe(plan: Plan) -> dict[str, Observable]:
    found, values = {}, plan.values
    for name in plan.system.names_of("observable"):
        definition = plan.system.definitions[name]
        indices = [a.domain.name if isinstance(a.domain, ir.Named) else a.variable or "index" for a in definition.axes]
        axes = [list(axis.texts) for axis in values.axes(definition)]
        found[name] = Observable(name, indices, axes, values.wholes.ways[name], name in values.with_wholes)
    return found
