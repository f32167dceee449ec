"""A table as rows of texts, which reads a cell by the conventions that its file shows."""

from __future__ import annotations

import copy
import datetime
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np

from psystem.base import files
from psystem.base.arrays import Floats
from psystem.base.errors import Findings, ModelError, Span, counted, listing, suggest
from psystem.base.timeline import Inexpressible, Timeline
from psystem.sheets import cells, conventions, layout
from psystem.sheets.account import Account
from psystem.sheets.dates import dates, has_short_year, year_first
from psystem.sheets.grid import Grid, split
from psystem.sheets.keys import fold, is_total

Value = TypeVar("Value")
_VALUES = ("value", "valor", "valore", "wert", "obsvalue")
_NEAR = 10  # years from the start, within which two digits name one for certain


@dataclass(frozen=True)
class Expected:
    """`headings` help to find the header. `values` head the columns whose numbers or dates are read."""

    headings: Collection[str] = ()
    conventions: Mapping[str, str] = field(default_factory=dict)  # those that the user has stated
    values: Collection[str] = ()
    timeline: Timeline = field(default_factory=Timeline)
    warnings: Findings = field(default_factory=Findings)

    def of(self, path: Path) -> Expected:
        """The user's conventions do not hold for psystem's own files."""
        return replace(self, conventions={"decimal_mark": "point"}) if files.is_own(path) else self


def is_workbook(path: Path) -> bool:
    return files.opening(path, 4) == b"PK\3\4" or path.suffix.lower() == ".xlsx"


class Sheet:
    """Row 0 is the header. Titles, units, footnotes and empty columns at the right are dropped."""

    def __init__(self, grid: Grid, expected: Expected) -> None:
        self.source, self.separator, self._expected = grid.source, grid.separator, expected
        if not grid.rows:
            raise ModelError("bad-table", Span(grid.source, 0, 0), "the file is empty", "a table starts with a header")
        self.account = Account(Path(grid.source.name).name, expected.warnings, grid.remarks)
        for doubt in grid.doubts:
            self.account.doubt(*doubt)
        kept = self._find_table(grid)
        self.rows, self.lines = [grid.rows[at] for at in kept], [grid.lines[at] + 1 for at in kept]
        self.is_bare = len(self.rows) == len(grid.rows)
        self.header = self.rows[0][: layout.extent(self.rows[0])]
        self.value_columns = {at for at, text in enumerate(self.header) if fold(text) in map(fold, expected.values)}
        self._span: Callable[[int, int | None], Span] = lambda row, column: grid.span(kept[row], column)
        self._choices: dict[tuple[str, int], conventions.Choice] = {}
        self._figures: dict[int, Floats] = {}
        self._whole: Sheet | None = None  # with the rows that were left out, which are evidence too
        self.timeline, self.start = expected.timeline, expected.timeline.start
        self._hidden = {self.header[at] for at in grid.hidden if at < len(self.header)}
        self._is_narrow = len(self.header) == 1  # the file, whatever part of it a copy has
        self._check_shape()

    @classmethod
    def read(cls, path: Path, expected: Expected, name: str = "") -> Sheet:
        """`name` chooses among the worksheets of a workbook."""
        if not is_workbook(path):
            return cls(split(files.read(path, files.MAX_TABLE)), expected.of(path))
        from psystem.sheets.workbook import read_workbook

        return cls(read_workbook(path, name, set(map(fold, expected.headings))), expected)

    @classmethod
    def of_header(cls, header: Sequence[str], span: Span, separator: str, expected: Expected) -> Sheet:
        """One without rows, for columns that are held elsewhere."""
        sheet = cls(Grid(span.source, separator, [list(header)], [0]), expected)
        sheet._span = lambda row, column: span
        return sheet

    def _find_table(self, grid: Grid) -> list[int]:
        first = layout.find_header(grid, set(map(fold, self._expected.headings)) - {""})
        end, width = layout.find_end(grid, first), layout.extent(grid.rows[first])
        data = first + 1 + layout.is_units(grid.rows[first : min(end, first + 20)], width)
        parts = {"a title": range(first), "units": range(first + 1, data), "a footnote": range(end, len(grid.rows))}
        for reason, rows in parts.items():
            self.account.leave_out((grid.lines[at] + 1 for at in rows), reason)
            for at in rows if data < end else ():
                text = listing(filter(None, grid.rows[at]), 4)
                if reason == "units" and layout.are_headings(grid.rows[first], grid.rows[at]):
                    message = f"the header has a second row, `{text}`, which is left out"
                    self.account.doubt(grid.span(at), message, "give each column one heading of its own")
                elif (layout.SCALE if reason == "units" else layout.STATED_SCALE).search(text):
                    message = f"the units `{text}` are left out, and the numbers are read as they stand"
                    self.account.doubt(grid.span(at), message, "scale them in the model, and remove this row")
                elif layout.is_doubtful(grid.rows[at], grid.rows[data], width):
                    message = f"`{text}` has figures, but is left out as {reason}"
                    self.account.doubt(
                        grid.span(at), message, "remove it, or write it like the other rows under the header"
                    )
        return [first, *range(data, end)]

    def _check_shape(self) -> None:
        width = len(self.header)
        for number, row in enumerate(self.rows):
            if len(row) != width and (len(row) < width or any(row[width:])):
                message = f"this row has {counted(len(row), 'cell')}, and the header has {width}"
                hint = (
                    "between commas, a text or a number with a comma stands in quotes; a footnote starts with `Note:`"
                )
                raise ModelError("bad-table", self.span(number), message, hint, [(self.span(0), "the header")])

    def anew(self) -> Sheet:
        """The same, with an account of its own, for another table that is read from it."""
        fresh = copy.copy(self)
        fresh.account, fresh.value_columns = self.account.copy(), set(self.value_columns)
        return fresh

    def without(self, rows: Collection[int], reason: str) -> Sheet:
        if not rows:
            return self
        self.leave_out(rows, reason)
        rest, kept = copy.copy(self), sorted(set(range(len(self.rows))).difference(rows))
        rest.rows, rest.lines = [self.rows[row] for row in kept], [self.lines[row] for row in kept]
        rest._span, rest._figures = lambda row, column: self.span(kept[row], column), {}
        rest._whole = self._whole or self
        return rest

    def of_cells(self, columns: Sequence[int], rows: Iterable[list[str]], span: Callable[[int, int], Span]) -> Sheet:
        """Other rows under some of the headings. `span` counts them from 0."""
        some = copy.copy(self)
        some.header, some.value_columns = [self.header[at] for at in columns], {0}
        some.rows, some._choices, some._figures, some._whole = [some.header, *rows], {}, {}, None
        some._span = lambda row, at: span(row - 1, at or 0) if row else self.span(0, columns[at or 0])
        return some

    def leave_out(self, rows: Iterable[int], reason: str) -> None:
        self.account.leave_out((self.lines[row] for row in rows), reason)

    def note(self, columns: Iterable[int], rows: int) -> None:
        """For the account: the columns that are read, and the number of rows."""
        read = sorted(set(columns))
        self.account.columns, self.account.rows = [self.header[at] or "(no heading)" for at in read], rows
        known = {*self._expected.headings, *self.account.columns}
        unread = {re.sub(r"\.1$", "", fold(text)): text for text in self.header if text and text not in known}
        for at in read:
            if twin := unread.get(fold(heading := self.header[at])):  # pandas adds `.1` to a repeated heading
                self.account.doubt(self.span(0, at), f"`{heading}` is read, and `{twin}` is not", "rename one")
            elif heading in self._hidden:
                self.account.doubt(self.span(0, at), f"`{heading}` is read, although it is hidden", "show or delete it")

    def span(self, row: int, column: int | None = None) -> Span:
        """A cell, or the first line of a row."""
        return self._span(row, column)

    def fault(self, row: int, column: int | None, message: str, hint: str) -> ModelError:
        return ModelError("bad-table", self.span(row, column), message, hint)

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows[1:]]

    def find(self, name: str) -> int | None:
        """The column with this heading, however it is spelt."""
        found = [at for at, heading in enumerate(self.header) if heading == name]
        found = found or [at for at, heading in enumerate(self.header) if fold(heading) == fold(name)]
        if len(found) > 1 and name:
            raise ModelError("duplicate", self.span(0, found[1]), f"two columns are headed `{name}`", "rename one")
        return found[0] if found else None

    def column(self, name: str, wanted_by: Span | None = None) -> int:
        if (found := self.find(name)) is None:
            hint = suggest(name, self.header, f"the header has {listing(self.header)}")
            notes = [(wanted_by, "it is wanted here")] if wanted_by else []
            raise ModelError("bad-table", self.span(0), f"there is no column `{name}`", hint, notes)
        return found

    def value_column(self, stated: str | None, name: str, keys: Collection[int], wanted_by: Span) -> int:
        """The column `stated`, or else `name`, or else the only one without keys, or else one headed Total or Value."""
        others = [at for at in range(len(self.header)) if at not in keys]
        if stated is None and (self.find(name) is None or self.find(name) in keys):
            filled = [at for at in others if self.header[at] or any(self.texts(at))]
            named = [at for at in filled if is_total(self.header[at]) or fold(self.header[at]) in _VALUES]
            for found in (filled, named, [at for at in named if any(map(cells.numbers, self.texts(at)))]):
                if len(found) == 1:
                    self._check_inferred(found[0], filled, name, keys)
                    return found[0]
        if (found_at := self.column(stated or name, wanted_by)) in keys and stated is None:
            raise self.fault(
                0, None, f"it is not clear which column has the values of `{name}`", 'add `column "heading"`'
            )
        return found_at

    def _check_inferred(self, column: int, others: Sequence[int], name: str, keys: Collection[int]) -> None:
        heading, hint = self.header[column], f'if that is right, add `column "{self.header[column]}"`'
        # A column with one number all the way down, such as the year, is no rival.
        rivals = [
            self.header[at]
            for at in others
            if at != column
            and any(map(cells.numbers, self.texts(at)[:50]))
            and len({*self.texts(at)}) >= min(2, len(self.rows) - 1)
        ]
        if rivals and is_total(heading):
            message = f"there is no column `{name}`, so `{heading}` is read, and not {listing(rivals)}"
            self.account.doubt(self.span(0, column), message, hint)
        elif layout.STATED_SCALE.search(heading):
            self.account.doubt(self.span(0, column), f"the numbers of `{heading}` are read as they stand", hint)
        elif cells.is_figure(heading) and not keys and layout.is_like(self.header, self.rows[-1], len(self.header)):
            self.account.doubt(
                self.span(0), "this row is taken for the header, but looks like data", f"add a header; {hint}"
            )

    def is_missing(self, row: int, column: int) -> bool:
        return self.rows[row][column].casefold() in cells.MISSING

    def number(self, row: int, column: int) -> int | float:
        text = self.rows[row][column]
        if isinstance(text, cells.Exact) and text.doubt:
            self.account.doubt(self.span(row, column), *text.doubt)
        if len(text) < 19 and text.isascii() and text.isdigit():
            return int(text)
        if not (readings := cells.numbers(text)):
            hint = "write a share as 0.12" if text.endswith("%") else "write digits, with a decimal point or comma"
            if text.startswith("="):
                hint = "this formula was never calculated: open the workbook, recalculate it and save it"
            raise self.fault(row, column, f"`{text}` is not a number" if text else "this cell is empty", hint)
        return self._choose(row, column, readings, "decimal_mark")

    def date(self, row: int, column: int) -> datetime.date:
        text, start = self.rows[row][column], self.start or datetime.date.today()
        if len(text) == 8 and text.isdigit():
            text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
        if not (readings := dates(text, start.year)):
            raise self.fault(
                row, column, f"`{self.rows[row][column]}` is not a date", "write it like 2020-03-14 or 14/03/2020"
            )
        date = self._choose(row, column, readings, "date_order")
        if has_short_year(text) and abs(date.year - start.year) > 1:
            self._check_short_year(row, column, date, start)
        return date

    def _check_short_year(self, row: int, column: int, date: datetime.date, start: datetime.date) -> None:
        """One that is not near the start may stand first, or be of another century."""
        text, hint = self.rows[row][column], "write the years with four digits"
        if ("years", column) not in self._choices:
            firsts = [year_first(each, start.year) for each in set(self.texts(column)) if dates(each)]
            reach = max(abs(each.year - start.year) if each else 100 for each in firsts)
            self._choices["years", column] = conventions.Choice(
                "first" if reach < abs(date.year - start.year) else None
            )
            if self._choices["years", column].convention:
                raise self.fault(row, column, f"`{text}` may be {date} or {year_first(text, start.year)}", hint)
        if abs(date.year - start.year) > _NEAR:
            self.account.doubt(
                self.span(0, column), f"years of two digits are given a century: `{text}` is {date}", hint
            )

    def check_dated(self, row: int, column: int) -> None:
        """For a cell that has a date."""
        if not self.start:
            hint = "give the model a unit of time, and the date on which it starts: `start = 2020-03-01`"
            raise self.fault(row, column, "this is a date, and the model has none", hint)

    def time(self, row: int, column: int, date: datetime.date, *, or_end: bool = False) -> int:
        """The time that begins on the date of this cell, or perhaps ends on it."""
        self.check_dated(row, column)
        try:
            return self.timeline.beginning(date, or_end=or_end)
        except Inexpressible as error:
            raise ModelError("bad-date", self.span(row, column), *error.args) from None

    def value(self, row: int, column: int) -> int | float:
        """A number, or a date as its time."""
        return (
            self.time(row, column, self.date(row, column))
            if dates(self.rows[row][column])
            else self.number(row, column)
        )

    def _choose(self, row: int, column: int, readings: Mapping[str, Value], setting: str) -> Value:
        text = self.rows[row][column]
        if len(readings) == 1:
            ((name, value),) = readings.items()
            self.account.conventions.add((setting, name))
            return value
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        choice = self._choice(setting, column)
        hint = ", or ".join(f"`--set {setting}={name}` for {value}" for name, value in readings.items())
        if not choice.convention:
            raise self.fault(
                row, column, f"`{text}` may be {' or '.join(map(str, readings.values()))}", f"say which: {hint}"
            )
        if choice.doubt:
            reading = f"{readings[choice.convention]} ({setting} = {choice.convention})"
            message = f"`{text}` is read as {reading}, but {choice.doubt}"
            is_stated = setting in self._expected.conventions
            self.account.doubt(
                self.span(row, column), message, "write all files one way" if is_stated else f"say which: {hint}"
            )
            self._choices[setting, column] = conventions.Choice(choice.convention)  # one warning is enough
        self.account.conventions.add((setting, choice.convention))
        return readings[choice.convention]

    def _choice(self, setting: str, column: int) -> conventions.Choice:
        if (setting, column) not in self._choices:
            whole, others = self._whole or self, set(range(len(self.header))) - {column}
            evidence = conventions.Evidence(
                whole.texts(column),
                lambda: chain(*map(whole.texts, others & self.value_columns)),
                lambda: chain(*map(whole.texts, others - self.value_columns)),
                lambda: conventions.proved_by_totals(whole.rows[1:], column),
                has_commas=self.separator == ",",
                is_alone=self._is_narrow and len(self.header) == 1,
            )
            self._choices[setting, column] = conventions.choose(
                setting, self._expected.conventions.get(setting), evidence
            )
        return self._choices[setting, column]

    def figures(self, column: int) -> Floats:
        """The numbers of a column as far as they can be told, and else NaN. It neither refuses nor warns."""
        if column not in self._figures:
            texts, read = self.texts(column), {}
            values = cells.fractions(texts)
            others = [texts[at] for at in np.flatnonzero(np.isnan(values)).tolist()]
            for text in set(others):
                found = {"point": float(text)} if text.isascii() and text.isdigit() else cells.numbers(text)
                is_open = len(set(found.values())) > 1
                mark = is_open and (self._choice("decimal_mark", column).convention or "point")
                read[text] = found[mark] if mark else next(iter(found.values()), np.nan)
            values[np.isnan(values)] = [read[text] for text in others]
            self._figures[column] = values.clip(-1e290, 1e290)
            self._choices.pop(("decimal_mark", column), None)  # more columns may turn out to be read
        return self._figures[column]

    def melted(self, across: Sequence[int], key: str, value: str) -> Sheet:
        """In long form: the headings of these columns become a last but one column, and their cells the last."""
        kept = [at for at in range(len(self.header)) if at not in across]
        origins = [(row, at) for row in range(1, len(self.rows)) for at in across]

        def span(row: int, column: int | None) -> Span:
            number, at = origins[row - 1] if row else (0, across[0])
            if column is None or column < len(kept):
                return self.span(number, None if column is None else kept[column])
            return self.span(0 if column == len(kept) else number, at)

        long = copy.copy(self)
        long.header, long._span = [*(self.header[at] for at in kept), key, value], span
        long.lines, long.value_columns = [self.lines[0], *(self.lines[row] for row, _ in origins)], {len(kept) + 1}
        long._choices, long._figures, long._whole = {}, {}, None
        long.rows = [long.header]
        long.rows += [[*(self.rows[row][k] for k in kept), self.header[at], self.rows[row][at]] for row, at in origins]
        return long
