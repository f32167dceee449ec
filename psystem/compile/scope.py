"""A scope: all the combinations of values that some variables take."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from psystem.base.arrays import Array, Bools, Ints, distinct
from psystem.compile.graph import Frame, Value, apply, full, take
from psystem.ir.dependence import HERE
from psystem.sheets.index import spelt


@dataclass(frozen=True)
class Scope:
    """Rows in which a formula is evaluated. A fault counts only in the rows and runs in which all `guards` hold."""

    size: int = 1
    variables: Mapping[str, Ints] = field(default_factory=dict)
    environment: Ints | None = None  # the position of each row's
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of the variables whose values have them
    guards: tuple[Value, ...] = ()
    strict: bool = True  # whether an undefined result, such as 1 / 0, is an error rather than NaN
    frame: Frame | None = None  # if the scope is made for one time only

    @classmethod
    def everywhere(cls, environments: int) -> Scope:
        return cls(environments, {}, np.arange(environments))

    @property
    def environments(self) -> Ints:
        assert self.environment is not None, "what varies with the place is evaluated in environments"
        return self.environment

    @property
    def bound(self) -> set[str]:
        return {*self.variables} if self.environment is None else {*self.variables, HERE}

    def column(self, variable: str) -> Ints:
        return self.environments if variable == HERE else self.variables[variable]

    def describe(self, row: int) -> str:
        """The values of the variables, for the end of a message."""
        return f" for {bound}" if (bound := self.case(row)) else ""

    def case(self, row: int) -> str:
        shown = ((name, values) for name, values in self.variables.items() if not name.startswith(" "))
        return ", ".join(f"{name} = {spelt(values[row], self.labels.get(name))}" for name, values in shown)

    def take(self, rows: Array) -> Scope:
        variables = {name: values[rows] for name, values in self.variables.items()}
        environment = None if self.environment is None else self.environment[rows]
        guards = tuple(take(guard, rows[:, None]) for guard in self.guards)
        return Scope(len(rows), variables, environment, self.labels, guards, self.strict, self.frame)

    def binding(self, variable: str, values: Ints, labels: Sequence[str] = ()) -> Scope:
        if variable == HERE:
            return replace(self, environment=values)
        if not variable:
            return self
        return replace(self, variables={**self.variables, variable: values}, labels={**self.labels, variable: labels})

    def guarded(self, condition: Value) -> Scope:
        return replace(self, guards=(*self.guards, condition))

    def lenient(self) -> Scope:
        return replace(self, strict=False)

    def distinct(self, variables: Collection[str]) -> tuple[Scope, Ints]:
        """The first row with each combination of these variables, and which of those each row is like."""
        firsts, like = distinct([self.column(name) for name in sorted(variables)], self.size)
        if len(firsts) == self.size:
            return self, like

        def in_any(*guards: Array) -> Bools:
            holds = full(all_hold(*guards), self.size)
            found = np.zeros((len(firsts), holds.shape[1]), np.bool_)
            row, run = holds.nonzero()
            found[like[row], run] = True
            return found

        guards = (apply(in_any, *self.guards),) if self.guards else ()
        return replace(replace(self, guards=()).take(firsts), guards=guards), like


def all_hold(*conditions: Array) -> Bools:
    return reduce(np.logical_and, conditions, np.ones((1, 1), np.bool_))
