"""The files of a model's tables, series, events and indices. Each is read once, with an account for each use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from psystem.base import files
from psystem.base.arrays import Array
from psystem.base.errors import Findings, ModelError, Source
from psystem.ir import expr as ir
from psystem.ir.events import Event
from psystem.ir.model import AS_GIVEN, Column, Definition, File, Rows
from psystem.ir.system import System
from psystem.sheets import tables
from psystem.sheets.account import Account
from psystem.sheets.columns import Columns
from psystem.sheets.grid import split
from psystem.sheets.index import Index
from psystem.sheets.keyed import index_of_texts, read_index
from psystem.sheets.moments import moment_columns
from psystem.sheets.paths import Paths
from psystem.sheets.raster import Raster
from psystem.sheets.register import USUAL, Entries, Register
from psystem.sheets.series import Series, read_series
from psystem.sheets.sheet import Expected, Sheet, is_workbook
from psystem.sheets.sparse import Sparse
from psystem.sheets.totals import records

_BULK, _MAX_BULK = 2**17, 500_000_000  # from this size on, a series or a register goes to Arrow; and the most bytes


class Library:
    def __init__(self, system: System, paths: Paths, findings: Findings) -> None:
        given = (_as_declared(each) for each in system.definitions.values())  # which replace the formulas over them
        system = replace(system, definitions={each.name: each for each in given})
        self._system, self._paths, self._findings = system, paths, findings
        self._sheets: dict[tuple[Path, str], Sheet] = {}
        self._records: dict[Sheet, Sheet] = {}
        self.accounts: dict[str, Account] = {}  # of each table, index and file of individuals
        self._columns: dict[tuple[Path, str], Columns] = {}
        self._rasters: dict[str, Raster] = {}
        self.series: dict[str, Series] = {}  # with the calendars

    @property
    def files(self) -> list[Source]:
        sources = {key: each.source for key, each in self._columns.items()}
        sources = {key: sheet.source for key, sheet in self._sheets.items()} | sources
        return [*sources.values(), *(each.source for each in self._rasters.values())]

    def raster(self, name: str) -> Raster:
        if (name := name.removesuffix(AS_GIVEN)) not in self._rasters:
            file = self._system.definitions[name].body
            assert isinstance(file, File)
            raster = Raster(self._paths.locate(file), self._expected(file))
            misfits = filter(None, (raster.misfit(other, file.span) for other in self._rasters.values()))
            self._findings.add(*islice(misfits, 1))
            self._rasters[name], self.accounts[name] = raster, raster.account
        return self._rasters[name]

    def read_series(self, param: Definition, file: File, axes: Sequence[Index], default: float | None) -> Series:
        if param.name not in self.series:
            name = (declared := _as_declared(param)).name
            table = self._table(file, name) if file.is_series else Columns(self._sheet(file, name).anew())
            self.accounts[name] = table.head.account
            self.series[param.name] = read_series(table, declared, file, axes, default)
        return self.series[param.name]

    def registers(
        self, events: Sequence[Event], environments: Index, domains: Mapping[str, Mapping[str, Index | None]]
    ) -> dict[str, tuple[Columns, Entries]]:
        """By the label of each event. Paths of different names may stand for different sheets of one workbook."""
        sharing: dict[tuple[Path, str], list[Event]] = {}
        for event in events:
            path = self._paths.locate(file := event.file).resolve()
            sharing.setdefault((path, file.name if file.is_path and is_workbook(path) else ""), []).append(event)
        found: dict[str, tuple[Columns, Entries]] = {}
        for (_, name), own in sharing.items():
            table = self._table(own[0].file, name or own[0].label)
            labels = ", ".join(event.label for event in own)
            self.accounts[f"event {labels}" if labels in self.accounts else labels] = table.head.account
            entries = Register(table, own, environments, domains).entries()
            found |= {event.label: (table, each) for event, each in zip(own, entries, strict=True)}
        return found

    def _table(self, file: File, name: str) -> Columns:
        """With an account of its own."""
        path = self._paths.locate(file)
        stated = [heading for event in self._system.events for _, heading in event.headings]
        expected = self._expected(file, "time", "year", *USUAL["count"], *USUAL["event"], *stated)
        if is_workbook(path):
            if (key := (path, name)) not in self._sheets:
                self._sheets[key] = Sheet.read(path, expected, name)
            return Columns(self._sheets[key].anew())
        if (key := (path, "")) not in self._columns:
            source, found = files.read(path, _MAX_BULK), None
            if len(source.text) > _BULK:
                from psystem.sheets.bulk import read_bulk  # it imports Arrow

                found = read_bulk(source, expected.of(path))
            self._columns[key] = Columns(Sheet(split(source), expected.of(path))) if found is None else found
        return self._columns[key].anew()

    def table(
        self, table: Definition, file: File, axes: Sequence[Index], default: float | None, sort: Index | None
    ) -> Array | Sparse:
        sheet = self._sheet(file, (table := _as_declared(table)).name)
        if self._is_by_row(table, sheet):
            cells = tables.Cells(self._use(table.name, self._by_row(sheet)), default, sort)
            return tables.read_column(cells, table, file, axes)
        return tables.read_table(tables.Cells(self._use(table.name, sheet), default, sort), table, file, axes)

    def index(self, name: str, members: Column | Rows) -> Index:
        if isinstance(members, Rows):
            sheet = self._use(name, self._by_row(self._sheet_of(members)))
            sheet.note([], len(sheet.rows) - 1)
            return Index(name, np.arange(1, len(sheet.rows)))
        table = self._system.definitions[members.origin] if isinstance(members.origin, str) else None
        keys = dict(zip(tables.headings(table), table.axes, strict=True)) if table else {}
        own = [key for key, axis in keys.items() if axis.domain == ir.Named(members.span, name)]
        heading, file = members.column or [*own, name][0], table.body if table else members.origin
        others = [key for key in keys if key != heading]
        if isinstance(file, File) and not members.aliases and (dated := self._dated(file, name)) is not None:
            self.accounts[name] = (sheet := dated.head).account
            if (column := sheet.find(heading)) is not None:
                sheet.note([column], len(dated))
                return index_of_texts(name, dated.coded(column)[0])
            others += [sheet.header[at] for at in moment_columns(sheet, members.span)]
        else:
            sheet = self._use(name, self._sheet_of(members, name))
        # A file that was set in place of the model's own need not have the other spellings.
        is_own = not table or table.body.span.source is members.span.source
        aliases = [
            sheet.column(each, members.span) for each in members.aliases if is_own or sheet.find(each) is not None
        ]
        return read_index(sheet, name, heading, aliases, others, members.span)

    def _dated(self, file: File, name: str) -> Columns | None:
        """The table, if it is that of a series or of events, and so may have millions of rows."""
        series = (each.body for each in self._system.definitions.values() if isinstance(each.body, File))
        dated = [*(each for each in series if each.is_series), *(event.file for event in self._system.events)]
        return self._table(file, name) if file.key in (each.key for each in dated) else None

    def _use(self, name: str, sheet: Sheet) -> Sheet:
        self.accounts[name] = (sheet := sheet.anew()).account
        return sheet

    def _sheet(self, file: File, table: str) -> Sheet:
        path = self._paths.locate(file)
        if (key := (path, table if is_workbook(path) else "")) not in self._sheets:
            self._sheets[key] = Sheet.read(path, self._expected(file), table)
        return self._sheets[key]

    def _expected(self, file: File, *headings: str) -> Expected:
        read = [
            each.body.column or name
            for name, each in self._system.definitions.items()
            if isinstance(each.body, File) and not each.sort and each.body.name == file.name
        ]
        return tables.expected_by(self._system, self._findings, read, *headings)

    def _sheet_of(self, members: Column | Rows, name: str = "") -> Sheet:
        if isinstance(members.origin, File):
            return self._sheet(members.origin, name)
        table = self._system.definitions[members.origin]
        if not isinstance(table.body, File):
            message = f"`{table.name}` must be a file, because an index is read from it"
            raise ModelError("misuse", table.body.span, message, "give it a CSV file", [(members.span, "here")])
        return self._sheet(table.body, table.name)

    def _by_row(self, sheet: Sheet) -> Sheet:
        if sheet not in self._records:
            self._records[sheet] = records(sheet.anew())
        return self._records[sheet]

    def _is_by_row(self, table: Definition, sheet: Sheet) -> bool:
        """Whether a table's one axis is the rows of its file."""
        (domain, *more), indices = [axis.domain for axis in table.axes], self._system.indices
        members = indices[domain.name] if isinstance(domain, ir.Named) and not more else None
        return isinstance(members, Rows) and self._sheet_of(members).source.path == sheet.source.path


def _as_declared(table: Definition) -> Definition:
    """Its name also picks its column and its sheet."""
    return replace(table, name=table.name.removesuffix(AS_GIVEN)) if table.name.endswith(AS_GIVEN) else table
