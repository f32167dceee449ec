"""Individuals: their attributes, the expressions that read them, and their rules."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from psystem.base.errors import Code
from psystem.ir.expr import Domain, Expr, Loop, Number, Part, walk
from psystem.ir.model import File, Term

Storage = Literal["real", "real32", "time", "integer", "flag", "state", "reference", "list"]
REALS = ("real", "real32", "time")
ID, HERE = "id", "here"  # the attributes that every individual has
COPY = "copy "  # the variable that tells apart the individuals of `new A() * n`, from 1


@dataclass(frozen=True)
class Attribute(Part):
    """A state has `words`, a reference a `target` species, and an integer may have a `domain`.

    A list has a species of `members`, and one part for each member of its `key` if it has one.
    """

    name: str
    storage: Storage
    words: tuple[str, ...] = ()
    target: str = ""
    domain: Domain | None = None
    members: str = ""
    key: Domain | None = None


@dataclass(frozen=True)
class Species(Part):
    """`defaults` and `traits` are formulas about `Who("self")`.

    A space that wraps has its sizes in `wrap`. A `grid` has a width and a height, and one individual for each cell of
    each environment, row by row. One who stands `on` a reference has the position of that cell. A link has two
    references for its `ends`.
    """

    name: str
    attributes: Mapping[str, Attribute]
    position: tuple[str, ...] = ()
    norm: Expr | None = None
    defaults: dict[str, Expr] = field(default_factory=dict)
    traits: dict[str, Expr] = field(default_factory=dict)
    wrap: tuple[Expr, ...] = ()
    grid: tuple[Expr, ...] = ()
    ends: tuple[str, ...] = ()
    on: str = ""

    @property
    def has_fixed_position(self) -> bool:
        """Whether no rule sets its coordinates."""
        return bool(self.grid or self.on)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return *self.defaults.values(), *self.traits.values()


@dataclass(frozen=True)
class Personal(Expr):
    """Anything whose value is not the same for all individuals of an environment all day long."""


@dataclass(frozen=True)
class Who(Personal):
    """An individual that a pattern has bound."""

    name: str
    species: str


@dataclass(frozen=True)
class Nobody(Personal):
    """`none`"""


@dataclass(frozen=True)
class Numbered(Personal):
    """The individual with this id."""

    species: str
    number: Expr


@dataclass(frozen=True)
class CellAt(Personal):
    """The cell of a grid that covers a point, or nobody. It is in the environment of `beside`, or of the rule."""

    species: str
    point: tuple[Expr, ...]
    beside: Get | None = None


@dataclass(frozen=True)
class Get(Personal):
    """An attribute of the individual `of`."""

    of: Expr
    species: str
    name: str
    refers: bool = False  # whether its value is an individual


@dataclass(frozen=True)
class Length(Personal):
    """How many there are in a list, or in its part for `key`."""

    holder: Get
    key: Expr | None


@dataclass(frozen=True)
class Item(Personal):
    """The member of a list with this number, from 1, or nobody."""

    among: Length
    species: str
    number: Expr


@dataclass(frozen=True)
class Read(Personal):
    """A new individual as it was read from its file."""

    species: str


@dataclass(frozen=True)
class Word(Personal):
    """A value of a state. Until types are checked it has no `code`, and may instead mean `otherwise`."""

    text: str
    code: int = -1
    otherwise: Expr | None = None


@dataclass(frozen=True)
class Serial(Personal):
    """Tells apart the firings that have no subject. At the start it is the id of the new individual."""


@dataclass(frozen=True)
class Step(Personal):
    """The number of the step, from 1."""


@dataclass(frozen=True)
class Now(Personal):
    """The time at the end of the step, in days if the model has them."""


@dataclass(frozen=True)
class Draw(Personal):
    """Uniform between 0 and 1. It is the same wherever the run, the step, `site` and the values of `by` are.

    An individual among these counts by its id.
    """

    site: str
    by: tuple[Expr, ...]


@dataclass(frozen=True)
class Variate(Personal):
    """A draw from one of `DISTRIBUTIONS`, with the parameters of its first form."""

    distribution: str
    parameters: tuple[Expr, ...]
    draw: Draw


@dataclass(frozen=True)
class Required(Personal):
    """`value`. It is an error, with this message and hint, if `test` does not hold."""

    value: Expr
    test: Expr
    code: Code
    message: str
    hint: str


@dataclass(frozen=True)
class Bounded(Personal):
    """`value`, which makes sense as `what` only from 0 to `most`. Any other is used, with a warning."""

    value: Expr
    what: str
    most: float = math.inf


@dataclass(frozen=True)
class Distance(Personal):
    """From the centre of the search that found `who`."""

    who: Who


@dataclass(frozen=True)
class Via(Part):
    """The others at the far end of each `link` that has `origin` at one end. Two links find an individual twice."""

    link: Who
    origin: Expr


@dataclass(frozen=True)
class Selector(Part):
    """The individuals that meet `conditions`, and lie within `radius` of `centre` or are reached `via` links.

    Unless links or a reference lead to them, they are in the environment of `beside`, or else in that of the rule.
    With a `limit`, so many of them are kept: those of the highest `priority`, and among equals as `draw` decides.
    """

    who: Who
    conditions: tuple[Expr, ...]
    centre: tuple[Expr, ...] = ()
    radius: Expr | None = None
    beside: Get | None = None  # its `here`
    via: Via | None = None
    limit: Expr | None = None
    priority: Expr | None = None
    draw: Draw | None = None


@dataclass(frozen=True)
class Survey(Personal):
    """The sum or an extreme of `body` over a selection, or else one of its individuals.

    That is the one for whom `body` is `least`, with ties to the lowest id; one for whom it is greatest, if `best`; or a
    `pick` with `body` for its weight. The last two have a `draw`, which belongs to the one who asks.
    """

    operator: Literal["sum", "min", "max", "least", "best", "pick"]
    body: Expr
    among: Selector
    draw: Draw | None = None

    @property
    def chooses(self) -> bool:
        return self.operator in ("least", "best", "pick")


@dataclass(frozen=True)
class Pick(Personal):
    """A value of the loop's variable, with a chance in proportion to `weight`."""

    loop: Loop
    weight: Expr
    draw: Draw


@dataclass(frozen=True)
class Census(Expr):
    """In an observable, a survey of a whole environment. `by` are the observable's variables that it reads."""

    survey: Survey
    by: tuple[Loop, ...]
    variables: tuple[Expr, ...]


@dataclass(frozen=True)
class Change(Part):
    """New values for attributes of `who`; if that is None, of one new individual, or `count` that COPY tells apart."""

    who: Who | None
    species: str
    values: tuple[tuple[str, Expr], ...]
    count: Expr | None = None


@dataclass(frozen=True)
class Act(Part):
    """A rule of individuals. `conditions` are those of both patterns, of `every` and of `where`.

    A partner that the subject `meets` is taken by the rule; any other only has to be there. `point` is where the
    partner counts as being, if not at its position. An act of the start has an `amount`: so many firings in all,
    or so many new individuals for each value of `loops`, or for each row of its `roll`.
    """

    label: str
    phase: float = 0
    subject: Who | None = None
    partner: Who | None = None
    meets: bool = False
    point: tuple[Expr, ...] = ()
    radius: Expr | None = None
    conditions: tuple[Expr, ...] = ()
    takes: Term | None = None
    priority: Expr | None = None
    probability: Expr | None = None
    changes: tuple[Change, ...] = ()
    removes: tuple[Who, ...] = ()
    makes: tuple[Term, ...] = ()
    amount: Expr | None = None
    loops: tuple[Loop, ...] = ()
    roll: File | None = None
    is_alternative: bool = False  # whether it has an `@` or a rate
    period: Expr | None = None  # if `probability` is a rate: the steps from one of its turns to the next
    phase_name: str = ""  # as it was written; `phase` only gives the order
    in_turn: bool = False  # whether its phase is
    via: Via | None = None  # from the subject to the partner
    limit: Expr | None = None  # of its block's firings, in a step and an environment
    times: Expr | None = None  # for a rule with no left side: how often it is tried, in a step and an environment

    @property
    def is_sure(self) -> bool:
        """Whether it has no `@`, or `@ 1`."""
        return self.probability == Number(self.span, 1) and not self.period

    @property
    def rate(self) -> Expr | None:
        """The formula that has its rate, if it has one. Only this may read the counts of the very step."""
        return self.probability if self.period else self.times if isinstance(self.times, Variate) else None

    @property
    def of_subject(self) -> list[str]:
        """The attributes of the subject that it sets."""
        return [
            name for change in self.changes if change.who and change.who == self.subject for name, _ in change.values
        ]

    @property
    def competes(self) -> bool:
        """An individual takes part in at most one firing of such rules in a phase."""
        return self.meets or self.takes is not None

    @property
    def ranks_partners(self) -> bool:
        """Whether its priority may differ among the partners of one subject."""
        theirs = self.partner, self.via and self.via.link, self.subject and Distance(self.span, self.subject)
        return any(part in theirs for part in walk(self.priority))


def whom(item: object) -> set[Who]:
    """The individuals that `item` reads and does not select itself."""
    parts = list(walk(item))
    selectors = [part for part in parts if isinstance(part, Selector)]
    selected = {each.who for each in selectors} | {each.via.link for each in selectors if each.via}
    return {part for part in parts if isinstance(part, Who)} - selected


def columns_read(act: Act) -> dict[str, Get]:
    """The attributes that come from the act's roll."""
    return {part.name: part for part in walk(act) if isinstance(part, Get) and isinstance(part.of, Read)}
