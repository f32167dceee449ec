"""Declarations and rules."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from psystem.base.errors import Span
from psystem.ir.expr import Domain, Expr, Loop, Named, Part, Range

CHARGES = "0+-"  # a charge is its position in this text
CONVENTIONS = {"decimal_mark": ("point", "comma"), "date_order": ("day-first", "month-first")}  # of ambiguous cells
SELECTIONS = ("proportional", "dcba", "dndp4", "binomial")
COMBINATIONS = ("sum", "mean", "min", "max", "pooling")
MAX_ROUNDS = 1000
AS_GIVEN = " as given"  # ends the name under which a table stays when cells of it are set
TEXTS = "the text of individuals"  # the index of the type `text`
IDS = "ids of "
# A rate without a left side draws on a stock of this object. So many make its binomial draw a Poisson one.
SOURCE, SOURCE_SIZE = "(source)", 2**50
ENVIRONMENT = 0  # the region outside the skin; the membranes are regions 1, 2, ...


@dataclass(frozen=True)
class Labels(Part):
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Listed(Part):
    """Numbers written one after another; in a table, the last axis runs fastest."""

    values: tuple[Expr, ...]
    shape: tuple[int, ...] = ()  # if they were an array


@dataclass(frozen=True)
class File(Part):
    """A CSV file. Its span says where it was named, and so in which folder it is looked for."""

    name: str
    column: str | None = None
    default: Expr | None = None
    is_path: bool = False  # whether `name` is that of a `path`
    headings: tuple[str, ...] = ()  # of the keys, in place of those of the table's axes
    is_series: bool = False  # whether it was declared as one, and is not just a parameter's calendar
    is_interpolated: bool = False
    is_raster: bool = False
    renamed: tuple[tuple[str, str | int], ...] = ()  # attributes of individuals, each with its heading or column from 1

    @property
    def key(self) -> tuple[str, ...]:
        """The same for all mentions that lead to one file."""
        return (self.name,) if self.is_path else (self.name, str(self.span.source.path))


@dataclass(frozen=True)
class Maker(Part):
    """A tool that makes a folder of tables from another."""

    tool: str
    options: tuple[tuple[str, Expr], ...]


@dataclass(frozen=True)
class Location(Part):
    """A `path`: a file or a folder, perhaps `within` the folder of another. If it was set, `declared` is the old."""

    name: str
    within: str | None = None
    maker: Maker | None = None
    declared: Location | None = None


@dataclass(frozen=True)
class Column(Part):
    """The distinct texts in a column of a file, or of the file of the table so named."""

    origin: File | str
    column: str | None
    aliases: tuple[str, ...]


@dataclass(frozen=True)
class Rows(Part):
    """The numbers of a file's rows."""

    origin: File | str


@dataclass(frozen=True)
class Side(Part):
    """The x of a raster's cells if `axis` is 0, or else the y. They count from 0."""

    raster: str
    axis: int


@dataclass(frozen=True)
class Texts(Part):
    """All that the attributes of the type `text` hold."""


Members = Range | Labels | Listed | Column | Rows | Side | Texts


@dataclass(frozen=True)
class Axis(Loop):
    """An axis of a table. `variable` is empty if it has no name, and `column` heads its keys in a file."""

    column: str | None = None

    @property
    def heading(self) -> str:
        return self.column or (self.domain.name if isinstance(self.domain, Named) else self.variable)


@dataclass(frozen=True)
class Switch(Part):
    """It changes when a condition has held for so many days running."""

    on: Expr
    off: Expr
    on_after: Expr
    off_after: Expr


@dataclass(frozen=True)
class Drawn(Part):
    """A random value for each cell: for a whole run, or anew `every` such unit. `form` is one of the distribution's."""

    distribution: str
    form: int
    parameters: tuple[Expr, ...]
    every: str | None = None
    is_local: bool = False  # whether each environment has its own


@dataclass(frozen=True)
class ByRun(Part):
    """A column of a table. Run k has its k-th value, and after the last comes the first."""

    doubles: bytes

    @property
    def size(self) -> int:
        return len(self.doubles) // 8


@dataclass(frozen=True)
class Packed(Part):
    """The cells of a long table, as whole numbers of 64 bits."""

    words: bytes


Body = Expr | Listed | File | Switch | Drawn | ByRun | Packed
Kind = Literal["param", "table", "let", "switch", "observable"]


@dataclass(frozen=True)
class Combination(Part):
    """How the values of an observable in the environments make its value in the whole system."""

    way: str  # one of `COMBINATIONS`
    weight: Expr | None = None


@dataclass(frozen=True)
class Definition(Part):
    """A named number, or an array of them. If it has a `sort`, each is a member of that index."""

    name: str
    kind: Kind
    axes: tuple[Axis, ...]
    body: Body
    sort: Domain | None = None
    combination: Combination | None = None

    @property
    def has_default(self) -> bool:
        """Whether it is a table whose file may leave cells out."""
        file = self.body
        return isinstance(file, File) and file.default is not None and self.kind != "param" and not file.is_raster


@dataclass(frozen=True)
class Region(Part):
    label: str
    parent: int
    charge: int
    charges: tuple[int, ...] = ()  # at the start, by environment, if they are not all `charge`


@dataclass(frozen=True)
class Family(Part):
    """The objects of one name and number of indices."""

    name: str
    axes: tuple[Domain, ...]

    @property
    def key(self) -> str:
        return family_key(self.name, len(self.axes))


def ids_of(kind: str, span: Span) -> Named:
    """The index in which a label stands for the id of an individual."""
    return Named(span, IDS + kind)


def family_key(name: str, indices: int) -> str:
    """What terms and counts call a family: `X` or `X{_,_}`."""
    return f"{name}{{{','.join('_' * indices)}}}" if indices else name


@dataclass(frozen=True)
class Term(Part):
    """`count` copies of an object, for each value of `loops`. `target` is the environment, if not this one."""

    family: str
    indices: tuple[Expr, ...]
    count: Expr
    region: int
    loops: tuple[Loop, ...] = ()
    target: Expr | None = None


@dataclass(frozen=True)
class Rewrite(Part):
    """Objects that become others, for each value of `loops` that meets `conditions`."""

    takes: tuple[Term, ...]
    makes: tuple[Term, ...]
    loops: tuple[Loop, ...]
    conditions: tuple[Expr, ...]


@dataclass(frozen=True)
class Rule(Rewrite):
    """An environment rule has ENVIRONMENT for its membrane. A probability of None is `else`.

    If it `is_rate`, its rate stands in place of the probability.
    """

    label: str
    membrane: int
    charge: int
    next_charge: int
    probability: Expr | None
    is_rate: bool = False

    @property
    def is_arrival(self) -> bool:
        """Whether it was written without a left side."""
        return self.is_rate and self.takes[0].family == SOURCE


@dataclass(frozen=True)
class Placement(Part):
    """A rewrite that is applied `amount` times at the start, at random among all its instances."""

    amount: Expr
    rewrite: Rewrite
