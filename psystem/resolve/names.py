"""The names that a model declares, and the variables in force at one place in it."""

from __future__ import annotations

import datetime
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Protocol

from psystem.base.errors import ModelError, Span, counted, listing, suggest
from psystem.base.timeline import STEP
from psystem.ir.expr import Domain, Expr, Loop
from psystem.ir.individuals import HERE, Attribute, Get, Species, Who
from psystem.ir.model import CONVENTIONS, SOURCE, Axis, Family, File, Region
from psystem.ir.system import System
from psystem.syntax.tree import Node

BUILT_IN = ("here", "day", "step", "inf", "start", "_", "not", "else", *CONVENTIONS)


LET = " "  # ends the name of a let that an observable has too


@dataclass(frozen=True)
class View:
    """Bare names are attributes of `me`. Draws are named after `site`, and differ with `drawers`.

    The individual `local` is known to be in the environment in which the formula is read.
    """

    site: str
    me: Who | None = None
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    aliases: Mapping[str, Expr] = field(default_factory=dict)
    drawers: tuple[Expr, ...] = ()
    serial: Iterator[int] = field(default_factory=count)
    local: Who | None = None
    centre: tuple[Expr, ...] = ()  # of the innermost aggregate that has `within`

    def here(self, span: Span) -> Get | None:
        """The environment of `me`, if it may be another."""
        return Get(span, self.me, self.me.species, HERE) if self.me and self.me != self.local else None

    def fresh(self) -> str:
        return f"{self.site} {next(self.serial)}"


class Individuals(Protocol):
    """What formulas need of a model's individuals."""

    species: dict[str, Species]

    def expression(self, node: Node, context: Context) -> Expr | None:
        """None unless the node is about individuals."""


@dataclass
class Names:
    indices: set[str] = field(default_factory=set)
    values: dict[str, tuple[Axis, ...]] = field(default_factory=dict)  # each definition's axes
    sorts: dict[str, Domain] = field(default_factory=dict)  # of the definitions that have one
    paths: set[str] = field(default_factory=set)
    families: dict[str, list[Family]] = field(default_factory=dict)  # those of each name
    regions: tuple[Region, ...] = ()
    rules: dict[str, set[str]] = field(default_factory=dict)  # each rule's variables
    of_rates: set[str] = field(default_factory=set)  # the lets that a rate reads
    rasters: set[str] = field(default_factory=set)
    time_unit: str = STEP
    start: datetime.date | None = None
    steps_per_unit: Node | None = None
    individuals: Individuals | None = None

    @classmethod
    def of(cls, system: System) -> Names:
        values = {name: definition.axes for name, definition in system.definitions.items()}
        rules = {rule.label: {loop.variable for loop in rule.loops} for rule in system.rules}
        rules |= {act.label: set() for act in system.acts}
        rules |= {each.label: each.counted_by for each in system.events}
        sorts = {name: definition.sort for name, definition in system.definitions.items() if definition.sort}
        names = cls(set(system.indices), values, sorts, set(system.paths), {}, system.regions, rules)
        names.time_unit, names.start = system.time_unit, system.start
        for family in (family for family in system.families.values() if family.name != SOURCE):
            names.families.setdefault(family.name, []).append(family)
        return names

    def named(self, name: Node) -> list[Family]:
        if name.text not in self.families:
            hint = suggest(name.text, self.families, f"declare it: `object {name.text}`")
            raise ModelError("undeclared", name.span, f"there is no object `{name.text}`", hint)
        return self.families[name.text]

    def family(self, name: Node, indices: int) -> Family:
        """The objects called `name`, which is written with so many indices."""
        family = min(self.named(name), key=lambda family: abs(len(family.axes) - indices))
        check_arity(name, len(family.axes), indices, family.span.text)
        return family

    def file(self, origin: Node) -> File:
        """A file's name in quotes, or a `path`."""
        if origin.kind == "string":
            return File(origin.span, origin.unquoted)
        if origin.text not in self.paths:
            hint = suggest(origin.text, self.paths, "a file's name stands in double quotes")
            raise ModelError("undeclared", origin.span, f"there is no path `{origin.text}`", hint)
        return File(origin.span, origin.text, is_path=True)

    def region(self, close: Node) -> int:
        """The number of the membrane that `]_label` closes."""
        label = membrane_label(close)
        labels = [region.label for region in self.regions]
        if label not in labels:
            hint = f"the membranes are {listing(labels[1:])}" if labels[1:] else f"declare it: `membranes []_{label}`"
            raise ModelError("undeclared", close.span, f"there is no membrane `{label}`", hint)
        return labels.index(label)


@dataclass(frozen=True)
class Context:
    """Where an expression stands."""

    names: Names
    variables: Mapping[str, Domain] = field(default_factory=dict)
    here: str = "here"  # an environment rule may give its environment another name
    observing: bool = False  # whether it is an observable, which can look back and count firings
    counting: bool = False  # whether objects and individuals can be counted
    names_objects: bool = False  # whether an object's name is its count, even if an observable has that name too
    in_step: bool = False  # whether it is computed in each step, as a rate is
    reserved: Collection[str] = ()  # the parts of a date, where they cannot be new variables
    region: int | None = None  # where they are counted, if not everywhere
    view: View | None = None  # the individuals at hand
    metrics: Mapping[str, tuple[Loop, ...]] | None = None  # in a metric, the axes of the others

    def is_known(self, name: str) -> bool:
        """Whether `name` has a meaning already. An object's name is free to be a variable's too."""
        names = self.names
        built_in = *BUILT_IN, self.here, names.time_unit, *self.reserved
        return name in built_in or any(name in s for s in (self.variables, names.values, names.indices))

    def with_counts(self) -> Context:
        return replace(self, counting=True, names_objects=True)

    def binding(self, loop: Loop) -> Context:
        if self.is_known(loop.variable):
            message = f"`{loop.variable}` already has a meaning here"
            raise ModelError("duplicate", loop.span, message, "give the variable another name")
        return replace(self, variables={**self.variables, loop.variable: loop.domain})


def membrane_label(close: Node) -> str:
    return close.text[2:].partition("^")[0]


def check_arity(name: Node, declared: int, given: int, declaration: str) -> None:
    if declared != given:
        message = f"`{name.text}` has {counted(declared, 'index', 'indices')}, not {given}"
        raise ModelError("misuse", name.span, message, f"it is declared as `{declaration}`")


def declare_once(seen: dict[str, Span], key: str, span: Span, what: str) -> None:
    if key in seen:
        notes = [(seen[key], "the first one")]
        raise ModelError("duplicate", span, f"{what} appears twice", "rename or remove one of them", notes)
    seen[key] = span
