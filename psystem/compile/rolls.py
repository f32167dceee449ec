"""Opens the files of individuals, and finds what a plan must know of them: their columns, their ids and their sizes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psystem.base.arrays import Array, Bools
from psystem.base.errors import Findings, ModelError, Span, counted, listing, suggest, warning
from psystem.ir import expr as ir
from psystem.ir.individuals import ID, REALS, Act, Change, Species, columns_read
from psystem.ir.model import TEXTS, File
from psystem.ir.system import System
from psystem.sheets import links
from psystem.sheets.cells import is_figure
from psystem.sheets.edges import END_HEADINGS, EdgeList, read_edges
from psystem.sheets.graphs import GraphRoll, is_graph
from psystem.sheets.ids import Ids, Target, whole_numbers
from psystem.sheets.index import Index
from psystem.sheets.keys import fold
from psystem.sheets.paths import Paths
from psystem.sheets.roll import HeldRoll, Roll, TableRoll, as_array
from psystem.sheets.sheet import Expected, is_workbook
from psystem.sheets.tables import expected_by

_LIKE_AN_ID = re.compile(r"(?:.*[\W_]|.*[a-z](?=I)|hh|node|person|household|agent|[ph])?(?i:id|key|code|name)")


@dataclass(eq=False)
class Enrolled:
    """The file of one `initial` statement.

    `columns` has one for each attribute that is read, except for lists with a key; it is None where the file has no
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

    def heading(self, name: str) -> str | int:
        return dict(self.file.renamed).get(name, name)

    def note(self) -> None:
        """Completes the account, which needs a pass through the file."""
        keyed = {fold(str(self.heading(name))) for name in columns_read(self.act).keys() - self.columns.keys()}
        parts = (at for at, text in enumerate(self.roll.head.header) if fold(text.partition("[")[0]) in keyed)
        own = self.id_column if self.has_ids else None
        self.roll.note([at for at in (*self.columns.values(), *parts, own) if at is not None])


class Rolls:
    """`files` are by the label of their statement. `ids` has the kinds whose ids are not 1, 2, 3 and so on."""

    def __init__(self, system: System, paths: Paths, findings: Findings) -> None:
        self._system, self._paths, self._findings = system, paths, findings
        acts = [act for act in system.cohorts if act.roll]
        ends = {act.label: _ends(act, self._kind(act)) for act in acts}
        self._edges = {act.label: self._open(act, ends[act.label]) for act in acts if ends[act.label]}
        self.files = {act.label: self._edges.get(act.label) or self._nodes(act) or self._open(act) for act in acts}
        self.ids: dict[str, Ids] = {}
        self.from_zero: dict[str, Span] = {}  # the kinds that count from 0 because of their links, with the first 0
        for kind in system.species:
            if not (ids := self._own_ids(kind)).are_usual:
                self.ids[kind] = ids
        for each in self.files.values():
            self._check_key(each)
        for each in (each for each in self._edges.values() if each.species.ends):
            read = (at for name, at in each.columns.items() if name not in each.ends)
            others = [at for at in (*read, each.id_column) if at is not None]
            batch, target = each.roll.at_once(columns := each.end_columns), self.target(each.target)
            slots = [target.slots(batch, at, is_end=True) for at in columns]
            each.kept = links.distinct(each.roll, columns[0], slots, others, each.target)
            each.slots = dict(zip(each.ends, slots, strict=True))

    def target(self, kind: str, size: int | None = None) -> Target:
        """What references to a kind are read against. `size` is how many of it there are at the start."""
        hint = ""
        for each in self._of_kind(kind)[:1] if kind not in self.ids else ():
            if each.id_column is None and (likely := _likely_keys(each) or each.roll.head.header):
                hint = f'if {each.roll.head.account.file} has the ids, say where: `with id as "{likely[0]}"`'
        return Target(kind, self.ids.get(kind, Ids()), size, hint)

    @cached_property
    def texts(self) -> Index:
        """All that attributes of the type `text` can hold, in order. The first is the empty one."""
        system = self._system
        changes = ir.find((system.cohorts, system.acts, system.events), Change)
        values = (value for change in changes for _, value in change.values)
        labels = (each for value in values for each in ir.results(value) if isinstance(each, ir.Label))
        found = [pa.array(["", *(each.text for each in labels if _is_text(each.domain))])]
        for each in self.files.values():
            for name, at in each.columns.items():
                if at is not None and _is_text(each.species.attributes[name].domain):
                    found.append(pc.unique(each.roll.at_once([at]).texts(at)))
        texts = pc.unique(pa.concat_arrays(found)).sort()
        return Index(TEXTS, np.arange(1, len(texts) + 1), tuple(texts.to_pylist()))

    def _kind(self, act: Act) -> Species:
        return self._system.species[act.changes[0].species]

    def _of_kind(self, kind: str) -> list[Enrolled]:
        return [each for each in self.files.values() if each.species.name == kind]

    def _expected(self, act: Act, *more: str) -> Expected:
        assert act.roll
        attributes, renamed = self._kind(act).attributes, dict(act.roll.renamed)
        headings = {name: renamed.get(name, name) for name in (*columns_read(act), *renamed)}
        numeric = [
            str(heading)
            for name, heading in headings.items()
            if attributes[name].storage in (*REALS, "integer") and not attributes[name].domain and name != ID
        ]
        texts = (heading for heading in headings.values() if isinstance(heading, str))
        return expected_by(self._system, self._findings, numeric, *texts, *more)

    def _open(self, act: Act, ends: tuple[str, ...] = ()) -> Enrolled:
        assert act.roll
        species, path, renamed = self._kind(act), self._paths.locate(act.roll), dict(act.roll.renamed)
        expected = self._expected(act, *(word for pair in END_HEADINGS for word in pair if ends and len(word) > 1))
        roll: Roll | None = None
        if is_graph(path):
            roll = GraphRoll(path, expected, of_edges=bool(ends) and not self._is_end_of_links(act))
            ends = ends if roll.of_edges else ()
        elif ends:
            headings = [renamed.get(end, end) for end in ends]
            is_numbered = any(isinstance(each, int) for each in headings)
            roll = read_edges(
                path, expected, list(map(str, headings)), by_position=is_numbered, is_sure=bool(species.ends)
            )
        found = Enrolled(act, act.roll, species, roll or TableRoll(path, expected, species.name), ends)
        _find_columns(found)
        return found

    def _is_end_of_links(self, act: Act) -> bool:
        """Whether links between individuals of this kind come from the same file."""
        others = (each for each in self._system.cohorts if each.roll and act.roll and each.roll.key == act.roll.key)
        kinds = map(self._kind, others)
        return any(kind.ends and kind.attributes[kind.ends[0]].target == self._kind(act).name for kind in kinds)

    def _nodes(self, act: Act) -> Enrolled | None:
        """If it reads nothing from a file of links between its kind: the ids that occur in all such files."""
        assert act.roll
        path, species = self._paths.locate(act.roll), self._kind(act)
        layers = [each for each in self._edges.values() if each.target == species.name]
        same = [each for each in layers if each.roll.path == path]
        is_list = bool(same) and isinstance(same[0].roll, EdgeList) and not same[0].roll.has_header
        for read in columns_read(act).values() if is_list else ():
            message = f"an edge list has only the ids of its nodes, and no `{read.name}`"
            raise ModelError(
                "bad-table", read.span, message, "give it a value here, or make the nodes from a file of theirs"
            )
        if not same or columns_read(act) or act.roll.renamed or (is_workbook(path) and not same[0].species.ends):
            return None
        if not same[0].is_network:
            message = f"this makes one {species.name} for each row, and not one for each id that occurs"
            hint = f"if the rows are links, declare `link {same[0].species.name} ({', '.join(same[0].ends)})`"
            self._findings.add(warning("doubtful-table", act.roll.span, message, hint))
            return None
        parts = [links.nodes(each.roll, each.end_columns) for each in layers if each.is_network]
        nodes = links.each_once(parts, in_order=isinstance(same[0].roll, GraphRoll))
        roll = HeldRoll(path, self._expected(act), [ID], [nodes], Span.of_file(path))
        roll.head.account.remarks.append("its nodes")
        if not isinstance(same[0].roll, GraphRoll):
            links.check_spelling(nodes, roll)
        return Enrolled(act, act.roll, species, roll, id_column=0)

    def _own_ids(self, kind: str) -> Ids:
        """Those of the files that come before all other statements of the kind."""
        statements = (act for act in self._system.cohorts if not act.subject and self._kind(act).name == kind)
        opened = (self.files.get(act.label) for act in statements)
        first = [each for each in takewhile(lambda each: each and each.id_column is not None, opened) if each]
        if not first:
            return self._counting(kind)
        parts: list[Any] = []
        for each in first:
            parts.append(_id_texts(each, sum(map(len, parts))))
            each.has_ids = True
        ids = Ids.of(pa.concat_arrays(parts))
        if repeat := ids.first_repeat():
            earlier, later = (next(_spans(first, row)) for row in repeat)
            message = f"two of {kind} have the id `{ids.shown(np.array([repeat[0] + 1]))[0]}`"
            hint = 'give each its own, or name another column: `with id as "heading"`'
            raise ModelError("duplicate", later, message, hint, [(earlier, "the first one")])
        return ids

    def _counting(self, kind: str) -> Ids:
        """Without ids of their own, individuals count from 1; or from 0, if a link has that for an end."""
        is_stated = any(each.id_column is not None for each in self._of_kind(kind))
        for each in (
            each for each in self._edges.values() if each.is_network and each.target == kind and not is_stated
        ):
            if zero := links.first_zero(each.roll, each.end_columns):
                each.roll.head.account.remarks.append(f"in which the ids of {kind} count from 0")
                self.from_zero[kind] = zero
                return Ids(following=0)
        return Ids()

    def _check_key(self, each: Enrolled) -> None:
        """Warns if references count the rows of a file that seems to have ids under another heading."""
        kind, read = each.species.name, (each.species.attributes for each in self.files.values())
        referring = [
            other.roll.head.header[at]
            for other, attributes in zip(self.files.values(), read, strict=True)
            for name, at in other.columns.items()
            if at is not None and kind in (attributes[name].target, attributes[name].members)
        ]
        for heading in _likely_keys(each, referring) if referring and each.id_column is None else ():
            at = each.roll.head.header.index(heading)
            numbers = whole_numbers(each.roll.at_once([at]).texts(at), padded=True)
            counted_ids = np.arange(len(numbers)) + self.ids.get(kind, Ids()).following
            if len(np.unique(numbers)) == len(numbers) > 1 and not np.isnan(numbers).any():
                if (numbers != counted_ids).any():
                    message = (
                        f"`{heading}` looks like ids, but references to {kind} count its rows from {counted_ids[0]}"
                    )
                    hint = f'if they are, add `with id as "{heading}"`'
                    each.roll.head.account.doubt(each.roll.head.span(0, at), message, hint)
                return


def _ends(act: Act, species: Species) -> tuple[str, ...]:
    """Those of a link; or else the first two that are read, if they refer to one other kind."""
    read = _in_order(act)
    if species.ends:
        return species.ends if {*species.ends} <= {*read} else ()
    targets = {species.attributes[name].target for name in read[:2]}
    return tuple(read[:2]) if len(read) > 1 and len(targets) == 1 and not targets & {"", species.name} else ()


def _in_order(act: Act) -> list[str]:
    """The attributes that are read, as the statement lists them."""
    return sorted(read := columns_read(act), key=lambda name: read[name].span.start)


def _find_columns(found: Enrolled) -> None:
    roll, head, attributes, read = found.roll, found.roll.head, found.species.attributes, columns_read(found.act)
    renamed = dict(found.file.renamed)

    def stated(name: str, span: Span) -> int:
        if isinstance(heading := found.heading(name), str):
            if head.find(heading) is None and name not in renamed:
                hint = f'the header has {listing(head.header)}; name one: `with {name} as "heading"`'
                message, notes = f"there is no column `{heading}`", [(span, "it is wanted here")]
                raise ModelError("bad-table", head.span(0), message, suggest(name, head.header, hint), notes)
            return head.column(heading, span)
        if heading > len(head.header):
            message = f"this file has {counted(len(head.header), 'column')}, and `{name}` is read from column {heading}"
            raise ModelError("bad-table", head.span(0), message, "columns count from 1", [(span, "it is wanted here")])
        return heading - 1

    is_unnamed = not found.ends and any(isinstance(heading, int) for heading in renamed.values())
    is_bare = len(head.header) == 1 and is_unnamed and not _LIKE_AN_ID.fullmatch(head.header[0])
    if is_bare or ((is_unnamed or not read) and any(map(is_figure, head.header))):
        message = "this row is taken for the header, but looks like data"
        head.account.doubt(head.span(0), message, "give the file a header, such as `id`")
    found.id_column = stated(ID, found.file.span) if ID in renamed else head.find(ID)
    names = [name for name in _in_order(found.act) if not attributes[name].key]
    inferred = _inferred_columns(found, [name for name in names if name not in renamed])
    found.columns = {name: inferred[name] if name in inferred else stated(name, read[name].span) for name in names}
    if found.ends and not isinstance(roll, TableRoll) and found.id_column in found.end_columns:
        found.id_column = None
    for name, at in found.columns.items():
        if at is not None and attributes[name].storage in (*REALS, "integer") and not attributes[name].domain:
            head.value_columns.add(at)


def _inferred_columns(found: Enrolled, names: Sequence[str]) -> dict[str, int | None]:
    """Those of a network that go by their place, or by the usual headings of two ends."""
    roll, head, columns = found.roll, found.roll.head, dict[str, int | None]()
    if not found.ends:
        return columns
    numbered = {heading - 1 for _, heading in found.file.renamed if isinstance(heading, int)}
    lacking = [name for name in names if head.find(name) is None]
    if isinstance(roll, EdgeList) and not roll.has_header:
        free = [at for at in range(roll.unnamed) if at not in numbered]
        columns |= zip(sorted(lacking, key=lambda name: name not in found.ends), free, strict=False)
        if not numbered and roll.unnamed > 2:
            links.check_ends(roll, unread=len(free) - len(columns))
    elif isinstance(roll, GraphRoll):
        columns |= {end: at for at, end in enumerate(found.ends)}
    elif {*found.ends} <= {*lacking}:
        wanted = {fold(str(found.heading(name))) for name in (*columns_read(found.act), ID)}
        others = {fold(text): at for at, text in enumerate(head.header) if text and fold(text) not in wanted}
        pairs = [pair for pair in END_HEADINGS if {*pair} <= others.keys()]
        pairs = pairs or [tuple(others)] * (len(others) == 2 and bool(found.species.ends))
        columns |= zip(found.ends, map(others.get, pairs[0]), strict=True) if len(pairs) == 1 else ()
    # A column that is not read may be the lacking one under another heading.
    is_bare = isinstance(roll, GraphRoll) or (isinstance(roll, EdgeList) and not roll.has_header)
    is_bare |= found.is_network and len(head.header) == 2
    for name in (
        name
        for name in lacking
        if is_bare and name not in columns and (default_of(found.species, name) or not roll.size)
    ):
        head.account.remarks.append(f"without `{name}`")
        columns[name] = None
    return columns


def default_of(species: Species, name: str) -> ir.Expr | None:
    """The number that an empty cell stands for: the attribute's default, if it is written out."""
    default = species.defaults.get(name)
    is_number = species.attributes[name].storage in (*REALS, "integer", "flag")
    is_plain = all(isinstance(part, ir.Number | ir.Operation) for part in ir.walk(default))
    return default if is_number and is_plain and not species.attributes[name].domain else None


def _id_texts(each: Enrolled, before: int) -> Any:
    """If they count on from those `before` them, in any way of writing numbers, they are these numbers."""
    roll, column = each.roll, each.id_column
    assert column is not None
    texts, usual = (batch := roll.at_once([column])).texts(column), np.arange(before + 1, before + roll.size + 1)
    numbers = roll.head.figures(column) if roll.is_whole else whole_numbers(texts, padded=True)
    if np.array_equal(numbers, usual):
        return pa.array(usual).cast(pa.string())
    batch.require(column, as_array(pc.not_equal(texts, "")), "an id", "give each row one")
    return texts


def _spans(files: Sequence[Enrolled], row: int) -> Iterator[Span]:
    """That of an id, among the rows of several files."""
    for each in files:
        if 0 <= row < each.roll.size:
            yield each.roll.span(row, each.id_column or 0)
        row -= each.roll.size


def _likely_keys(each: Enrolled, referring: Sequence[str] = ()) -> list[str]:
    """The headings of a file without ids that may have them, and that no reference is read from."""
    attributes, names = each.species.attributes, {fold(each.species.name), *map(fold, referring)}
    taken = {at for name, at in each.columns.items() if attributes[name].target}
    return [
        text
        for at, text in enumerate(each.roll.head.header)
        if at not in taken and (fold(text) in names or _LIKE_AN_ID.fullmatch(text))
    ]


def _is_text(domain: ir.Domain | None) -> bool:
    return isinstance(domain, ir.Named) and domain.name == TEXTS
