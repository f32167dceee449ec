"""The file of one `initial` statement, and the column from which each attribute is read."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from psystem.base.arrays import Array, Bools
from psystem.base.errors import ModelError, Span, counted, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.individuals import ID, REALS, Act, Species, columns_read
from psystem.ir.model import File
from psystem.sheets import links
from psystem.sheets.cells import is_figure
from psystem.sheets.edges import END_HEADINGS, EdgeList
from psystem.sheets.graphs import GraphRoll
from psystem.sheets.keys import fold
from psystem.sheets.roll import HeldRoll, Roll

_LIKE_AN_ID = re.compile(r"(?:.*[\W_]|.*[a-z](?=I)|hh|node|person|household|agent|[ph])?(?i:id|key|code|name)")


@dataclass(eq=False)
class IndividualsFile:
    """`columns` has one for each attribute that is read, except for lists with a key; it is None where the file has no
    such column and the default serves. `ends` are the two references of a link, or of what may be one.
    """

    act: Act
    file: File
    species: Species
    roll: Roll
    ends: tuple[str, ...] = ()
    columns: dict[str, int | None] = field(default_factory=dict)
    id_column: int | None = None
    has_ids: bool = False  # whether those in that column are in the `Ids` of its kind
    slots: dict[str, Array] = field(default_factory=dict)  # of a link's ends, which have been looked up
    kept: Bools | None = None  # the rows that make an individual, if not all

    @property
    def size(self) -> int:
        return self.roll.size if self.kept is None else int(self.kept.sum())

    @property
    def path(self) -> Path:
        return self.roll.path

    @property
    def sha256(self) -> str:
        return self.roll.sha256

    @property
    def is_network(self) -> bool:
        """Whether its rows are surely edges."""
        return bool(self.ends and (self.species.ends or isinstance(self.roll, HeldRoll)))

    @property
    def target(self) -> str:
        return self.species.attributes[self.ends[0]].target if self.ends else ""

    @property
    def end_columns(self) -> list[int]:
        return [self.columns[end] or 0 for end in self.ends]

    @property
    def references(self) -> dict[int, str]:
        """The columns of references and of lists, each with the kind that it leads to."""
        read = ((at, self.species.attributes[name]) for name, at in self.columns.items())
        return {at: kind for at, each in read if at is not None and (kind := each.target or each.members)}

    def heading(self, name: str) -> str | int:
        return dict(self.file.renamed).get(name, name)

    def note(self) -> None:
        """Completes the account, which needs a pass through the file."""
        keyed = {fold(str(self.heading(name))) for name in columns_read(self.act).keys() - self.columns.keys()}
        parts = (at for at, text in enumerate(self.roll.head.header) if fold(text.partition("[")[0]) in keyed)
        own = self.id_column if self.has_ids else None
        self.roll.note([at for at in (*self.columns.values(), *parts, own) if at is not None])

    def likely_ids(self, referring: Collection[str] = ()) -> list[str]:
        """The headings under which ids may stand unread. `referring` head the references to its kind."""
        names, taken = {*map(fold, referring)}, {self.id_column, *self.references}

        def is_likely(text: str) -> bool:
            is_like_one = fold(text) == fold(self.species.name) or _LIKE_AN_ID.fullmatch(text)
            return bool(fold(text) in names or (is_like_one and self.id_column is None))

        return [text for at, text in enumerate(self.roll.head.header) if at not in taken and is_likely(text)]

    def find_columns(self) -> None:
        head, read, renamed = self.roll.head, columns_read(self.act), dict(self.file.renamed)
        self._check_header()
        names = [name for name in _in_order(self.act) if not self.species.attributes[name].key]
        inferred = self._inferred([name for name in names if name not in renamed]) if self.ends else {}
        self.columns = {
            name: inferred[name] if name in inferred else self._stated(name, read[name].span) for name in names
        }
        self.id_column = self._stated(ID, self.file.span) if ID in renamed else head.find(ID)
        if self.id_column in self.end_columns:
            self.id_column = None
        head.value_columns |= {
            at for name, at in self.columns.items() if at is not None and is_number(self.species, name)
        }

    def _check_header(self) -> None:
        """Only an edge list may lack one, and a statement that asks for no heading would not notice."""
        header = self.roll.head.header
        is_numbered = not self.ends and any(isinstance(heading, int) for _, heading in self.file.renamed)
        is_list = is_numbered and len(header) == 1 and not _LIKE_AN_ID.fullmatch(header[0])
        if is_list or ((is_numbered or not columns_read(self.act)) and any(map(is_figure, header))):
            message = "this row is taken for the header, but looks like data"
            self.roll.head.account.doubt(self.roll.head.span(0), message, "give the file a header, such as `id`")

    def _stated(self, name: str, wanted_by: Span) -> int:
        head, heading, notes = self.roll.head, self.heading(name), [(wanted_by, "it is wanted here")]
        if isinstance(heading, str):
            if heading == name and head.find(name) is None:
                hint = suggest(name, head.header, f'the header has {listing(head.header)}; say `with {name} as "..."`')
                raise ModelError("bad-table", head.span(0), f"there is no column `{name}`", hint, notes)
            return head.column(heading, wanted_by)
        if heading > len(head.header):
            message = f"this file has {counted(len(head.header), 'column')}, and `{name}` is read from column {heading}"
            raise ModelError("bad-table", head.span(0), message, "columns count from 1", notes)
        return heading - 1

    def _inferred(self, names: Sequence[str]) -> dict[str, int | None]:
        """The columns of a network that go by their place, or by the usual headings of two ends."""
        roll, head, columns = self.roll, self.roll.head, dict[str, int | None]()
        lacking = [name for name in names if head.find(name) is None]
        if isinstance(roll, EdgeList) and not roll.has_header:
            numbered = {heading - 1 for _, heading in self.file.renamed if isinstance(heading, int)}
            free = [at for at in range(roll.unnamed) if at not in numbered]
            columns |= zip(sorted(lacking, key=lambda name: name not in self.ends), free, strict=False)
            if not numbered and len(free) > max(2, len(columns)):
                links.check_ends(roll)
        elif isinstance(roll, GraphRoll):
            columns |= {end: at for at, end in enumerate(self.ends)}
        elif {*self.ends} <= {*lacking}:
            wanted = {fold(str(self.heading(name))) for name in (*columns_read(self.act), ID)}
            others = {fold(text): at for at, text in enumerate(head.header) if text and fold(text) not in wanted}
            pairs = [pair for pair in END_HEADINGS if {*pair} <= others.keys()]
            pairs = pairs or [tuple(others)] * (len(others) == 2 and bool(self.species.ends))
            columns |= zip(self.ends, map(others.get, pairs[0]), strict=True) if len(pairs) == 1 else ()
        # In a table, a column that is not read may be the lacking one under another heading.
        is_table = not (isinstance(roll, GraphRoll) or (isinstance(roll, EdgeList) and not roll.has_header))
        for name in lacking if not is_table or (self.is_network and len(head.header) == 2) else ():
            if name not in columns and (default_of(self.species, name) or not roll.size):
                head.account.remarks.append(f"without `{name}`")
                columns[name] = None
        return columns


def is_number(species: Species, name: str) -> bool:
    """Whether the cells of an attribute are numbers or dates."""
    attribute = species.attributes[name]
    return attribute.storage in (*REALS, "integer") and not attribute.domain and name != ID


def default_of(species: Species, name: str) -> ir.Expr | None:
    """The number that an empty cell stands for: the attribute's default, if it is written out."""
    default = species.defaults.get(name)
    is_plain = all(isinstance(part, ir.Number | ir.Operation) for part in ir.walk(default))
    return default if is_plain and (is_number(species, name) or species.attributes[name].storage == "flag") else None


def ends_of(act: Act, species: Species) -> tuple[str, ...]:
    """Those of a link; or else the first two that are read, if they refer to one other kind."""
    read = _in_order(act)
    if species.ends:
        return species.ends if {*species.ends} <= {*read} else ()
    targets = {species.attributes[name].target for name in read[:2]}
    return tuple(read[:2]) if len(read) > 1 and len(targets) == 1 and not targets & {"", species.name} else ()


def _in_order(act: Act) -> list[str]:
    """The attributes that are read, as the statement lists them."""
    return sorted(read := columns_read(act), key=lambda name: read[name].span.start)
