"""Opens the files of individuals, and finds what a plan must know of them: their columns, their ids and their sizes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psystem.base.errors import Findings, ModelError, Span, warning
from psystem.compile.individuals_file import IndividualsFile, ends_of, is_number
from psystem.ir import expr as ir
from psystem.ir.individuals import ID, Act, Change, Species, columns_read
from psystem.ir.model import TEXTS
from psystem.ir.system import System
from psystem.sheets import links
from psystem.sheets.edges import END_HEADINGS, EdgeList, read_edges
from psystem.sheets.graphs import GraphRoll, is_graph
from psystem.sheets.ids import Ids, Target, whole_numbers
from psystem.sheets.index import Index
from psystem.sheets.paths import Paths
from psystem.sheets.roll import HeldRoll, Roll, TableRoll, as_array
from psystem.sheets.sheet import Expected, is_workbook
from psystem.sheets.tables import expected_by


class Rolls:
    """`files` are by the label of their statement. `ids` has the kinds whose ids are not 1, 2, 3 and so on."""

    def __init__(self, system: System, paths: Paths, findings: Findings) -> None:
        self._system, self._paths, self._findings = system, paths, findings
        acts = [act for act in system.cohorts if act.roll]
        ends = {act.label: ends_of(act, self._kind(act)) for act in acts}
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
            if each.id_column is None and (likely := each.likely_ids() or each.roll.head.header):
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

    def _of_kind(self, kind: str) -> list[IndividualsFile]:
        return [each for each in self.files.values() if each.species.name == kind]

    def _expected(self, act: Act, *more: str) -> Expected:
        assert act.roll
        species, renamed = self._kind(act), dict(act.roll.renamed)
        headings = {name: renamed.get(name, name) for name in (*columns_read(act), *renamed)}
        numeric = [str(heading) for name, heading in headings.items() if is_number(species, name)]
        texts = (heading for heading in headings.values() if isinstance(heading, str))
        return expected_by(self._system, self._findings, numeric, *texts, *more)

    def _open(self, act: Act, ends: tuple[str, ...] = ()) -> IndividualsFile:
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
        found = IndividualsFile(act, act.roll, species, roll or TableRoll(path, expected, species.name), ends)
        found.find_columns()
        return found

    def _is_end_of_links(self, act: Act) -> bool:
        """Whether links between individuals of this kind come from the same file."""
        others = (each for each in self._system.cohorts if each.roll and act.roll and each.roll.key == act.roll.key)
        kinds = map(self._kind, others)
        return any(kind.ends and kind.attributes[kind.ends[0]].target == self._kind(act).name for kind in kinds)

    def _nodes(self, act: Act) -> IndividualsFile | None:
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
        return IndividualsFile(act, act.roll, species, roll, id_column=0)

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
        layers = (each for each in self._edges.values() if each.is_network and each.target == kind)
        for each in () if is_stated else layers:
            if zero := links.first_zero(each.roll, each.end_columns):
                each.roll.head.account.remarks.append(f"in which the ids of {kind} count from 0")
                self.from_zero[kind] = zero
                return Ids(following=0)
        return Ids()

    def _check_key(self, each: IndividualsFile) -> None:
        """Warns if a file that references lead to seems to have its ids in a column that is not read as them."""
        kind, head = each.species.name, each.roll.head
        files = self.files.values()
        referring = [one.roll.head.header[at] for one in files for at, to in one.references.items() if to == kind]
        for heading in each.likely_ids(referring) if referring else ():
            texts = each.roll.at_once([at := head.header.index(heading)]).texts(at)
            slots = self.ids.get(kind, Ids()).slots(texts)  # where none is an id, references to them are errors
            if len(pc.unique(texts)) == len(texts) > 1 and (slots >= 0).any():
                if (slots != np.arange(len(slots))).any():
                    used = "count its rows" if each.id_column is None else f"go by `{head.header[each.id_column]}`"
                    message = f"`{heading}` looks like ids, but references to {kind} {used}"
                    head.account.doubt(head.span(0, at), message, f'if they are, add `with id as "{heading}"`')
                return


def _id_texts(each: IndividualsFile, before: int) -> Any:
    """If they count on from those `before` them, in any way of writing numbers, they are these numbers."""
    roll, column = each.roll, each.id_column
    assert column is not None
    texts, usual = (batch := roll.at_once([column])).texts(column), np.arange(before + 1, before + roll.size + 1)
    numbers = roll.head.figures(column) if roll.is_whole else whole_numbers(texts, padded=True)
    if np.array_equal(numbers, usual):
        return pa.array(usual).cast(pa.string())
    batch.require(column, as_array(pc.not_equal(texts, "")), "an id", "give each row one")
    return texts


def _spans(files: Sequence[IndividualsFile], row: int) -> Iterator[Span]:
    """That of an id, among the rows of several files."""
    for each in files:
        if 0 <= row < each.roll.size:
            yield each.roll.span(row, each.id_column or 0)
        row -= each.roll.size


def _is_text(domain: ir.Domain | None) -> bool:
    return isinstance(domain, ir.Named) and domain.name == TEXTS
