"""A table with a row for each individual. It may have millions, so a large plain CSV file is read in batches."""

from __future__ import annotations

import csv
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from psystem.base import files
from psystem.base.arrays import Array, Bools, Floats, Ints
from psystem.base.errors import Findings, ModelError, Source, Span, counted, listing, suggest, warning
from psystem.sheets import oddities
from psystem.sheets.cells import MISSING, NUMBER, decimal_marks, numbers
from psystem.sheets.grid import cell_span, split
from psystem.sheets.keys import Keys, sounds_total
from psystem.sheets.layout import ANNOUNCED
from psystem.sheets.sheet import Expected, Sheet, is_workbook
from psystem.sheets.totals import records

_BLOCK = 2**19  # bytes
_BLANK = re.compile(rb'\n[," \t\r]*(?=\n)')
_GROUPED = re.compile(rb'"[+-]?[0-9.]+,[0-9]')
_NOTE = re.compile(f'\n"?{ANNOUNCED.pattern}'.encode(), re.IGNORECASE)
_TOTAL = re.compile(rb"(?<![a-z])(?:sub)?total(?:[ei]|e?s)?(?![a-z])", re.IGNORECASE)
_TIME_STAMP = r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[T ](?:[01][0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9](?:\.[0-9]+)?)?$"
_EDGE = 2**15  # bytes at each end, which show whether a file is plain
_ROWS = 10_000


class Roll(ABC):
    """`head` finds the columns. If the roll `is_whole`, it has all rows too. `length` is that of the text."""

    def __init__(self, path: Path, head: Sheet, size: int, length: int, *, is_whole: bool = False) -> None:
        self.path, self.head, self.size, self.length, self.is_whole = path, head, size, length, is_whole
        self._dates: dict[int, dict[str, float]] = {}
        self._largest: dict[int, tuple[float, int, float]] = {}  # in each column of values, its row, and the sum

    @abstractmethod
    def _texts(self, columns: Sequence[int]) -> Iterator[Any]:
        """Record batches, in which a column is called by its number."""

    @abstractmethod
    def span(self, row: int, column: int) -> Span:
        """`row` counts from 0, after the header."""

    def plain_numbers(self, texts: Any) -> Floats:
        """NaN for the texts that need a closer look."""
        return plain_numbers(texts)

    def note(self, columns: Collection[int]) -> None:
        """Completes the account."""
        self.head.note(columns, self.size)
        for column in self.head.value_columns:
            oddities.check_values(self.head, column)
        for row, column in product(range(1, len(self.head.rows)), self.head.value_columns):
            if not self.head.is_missing(row, column):
                self.head.value(row, column)

    @cached_property
    def sha256(self) -> str:
        return files.sha256(self.path)

    def batches(self, columns: Iterable[int]) -> Iterator[Batch]:
        first = 0
        for texts in self._texts(sorted(set(columns))):
            yield Batch(self, texts, first)
            first += texts.num_rows

    def at_once(self, columns: Iterable[int]) -> Batch:
        """All rows."""
        names = [str(at) for at in sorted(set(columns))]
        schema = pa.schema(dict.fromkeys(names, pa.string()))
        table = pa.Table.from_batches(self._texts(list(map(int, names))), schema)
        return Batch(self, pa.record_batch([each.combine_chunks() for each in table.columns], schema=schema), 0)

    def other_values(self, column: int) -> Mapping[str, float]:
        """The cells of a column that are no plain numbers, such as dates, each read once in the light of them all."""
        if column not in self._dates:
            rows: dict[str, int] = {}
            for batch in self.batches([column]):
                for text, row in batch.unusual(column).items():
                    rows.setdefault(text, row)
            places = list(rows.values())
            sheet = self.head.of_cells([column], ([text] for text in rows), lambda at, _: self.span(places[at], column))
            self._dates[column] = {text: sheet.value(row, 0) for row, text in enumerate(rows, 1)}
        return self._dates[column]

    def watch(self, column: int, first: int, values: Floats) -> None:
        """Warns of a row that is the sum of the others, once the last has been read."""
        largest, row, total = self._largest.pop(column) if first else (-np.inf, 0, 0.0)
        if values.max() > largest:
            largest, row = values.max(), first + int(values.argmax())
        self._largest[column] = largest, row, (total := total + values.sum())
        if (
            first + len(values) == self.size
            and largest > 0
            and math.isclose(2 * largest, total, rel_tol=1e-6)
            and row in (0, self.size - 1)
        ):
            message = "this row is the sum of the other rows, and is read like any of them"
            self.head.account.doubt(self.span(row, column), message, "if it is a total, call it Total")


class HeldRoll(Roll):
    """Columns of texts that come from something other than a table. `top` is where its header would stand."""

    def __init__(
        self, path: Path, expected: Expected, header: Sequence[str], columns: Sequence[Any], top: Span, mark: str = ","
    ) -> None:
        head = Sheet.of_header(header, top, mark, expected.of(path))
        super().__init__(path, head, len(columns[0]), sum(column.nbytes for column in columns))
        self.columns, self._mark = columns, expected.of(path).conventions.get("decimal_mark")

    def _texts(self, columns: Sequence[int]) -> Iterator[Any]:
        for first in range(0, self.size, 5 * _ROWS):
            yield pa.record_batch({str(at): self.columns[at].slice(first, 5 * _ROWS) for at in columns})

    def span(self, row: int, column: int) -> Span:
        line = ", ".join(
            f"{name}: {each[row].as_py()}" for name, each in zip(self.head.header, self.columns, strict=False)
        )
        return Span(Source(self.head.source.name, line, self.path, row + 1), 0, len(line))

    def plain_numbers(self, texts: Any) -> Floats:
        """Unless the decimal mark is known, `1.234` is read in the light of the other fractions."""
        if self._mark == "point":
            return plain_numbers(texts)
        return plain_numbers(pc.if_else(pc.match_substring(texts, "."), "nan", texts))


class TableRoll(Roll):
    """A CSV file or a worksheet. A large plain file is read as it goes."""

    def __init__(self, path: Path, expected: Expected, name: str) -> None:
        self.path, self._expected, edges = path, expected.of(path), _edges(path, expected.of(path))
        self._width, self._above = (len(edges.rows[0]), edges.lines[0]) if edges else (0, 0)
        if edges:
            self.head = edges
        if edges and (size := self._count()) is not None:
            edges.account.warnings = expected.warnings
            super().__init__(path, edges, size, path.stat().st_size)
        else:
            whole = records(Sheet.read(path, expected, name))
            super().__init__(path, whole, len(whole.rows) - 1, len(whole.source.text), is_whole=True)

    def _texts(self, columns: Sequence[int]) -> Iterator[Any]:
        return self._held(columns) if self.is_whole else self._streamed(columns)

    def _count(self) -> int | None:
        """The rows; or None if some are not plain after all, and the file can be read whole."""
        size, may_be_whole = 0, self.path.stat().st_size <= files.MAX_TABLE
        try:
            for block in self._blocks():
                if may_be_whole and _is_doubtful(block):
                    return None
                size += (rows := self._parse(block, [0]).num_rows)
                if b'"' in block and rows <= block.strip(b"\n").count(b"\n"):
                    if may_be_whole:
                        return None
                    message = "quotation marks make one row of several lines of this file"
                    doubt = warning("doubtful-table", Span.of_file(self.path), message, "remove stray quotes")
                    self._expected.warnings.add(doubt)
        except pa.ArrowInvalid as error:
            if may_be_whole:
                return None
            raise self._first_fault(error) from None
        return size

    def _held(self, columns: Sequence[int]) -> Iterator[Any]:
        for rows in (self.head.rows[first : first + _ROWS] for first in range(1, len(self.head.rows), _ROWS)):
            yield pa.record_batch({str(at): pa.array([row[at] for row in rows], pa.string()) for at in columns})

    def _streamed(self, columns: Sequence[int]) -> Iterator[Any]:
        try:
            for block in self._blocks():
                yield from self._parse(block, columns).combine_chunks().to_batches()
        except pa.ArrowInvalid as error:
            raise self._first_fault(error) from None

    def _blocks(self) -> Iterator[bytes]:
        """Whole lines in UTF-8, without the header and the empty rows."""
        with self.path.open("rb") as stream:
            for _ in range(self._above):
                stream.readline()
            while block := stream.read(_BLOCK):
                block = _BLANK.sub(b"", b"\n" + block + stream.readline() + b"\n")
                if block.strip():
                    yield block if block.isascii() else files.legible(block.decode(errors="surrogateescape")).encode()

    def _parse(self, block: bytes, columns: Sequence[int]) -> Any:
        names = [str(number) for number in range(self._width)]
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
            convert_options=pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), include_columns=[names[at] for at in columns]
            ),
            memory_pool=pa.system_memory_pool(),
        )

    def _lines(self, skipped: int = 0) -> Iterator[tuple[int, str]]:
        """Those after the header that are not empty, with their numbers."""
        with self.path.open("rb") as stream:
            before = sum(1 for _ in islice(stream, self._above))
            while block := stream.read(_BLOCK) + stream.readline():
                count = block.count(b"\n")
                rows = count - len(_BLANK.findall(b"\n" + block))
                if skipped < rows or not block.endswith(b"\n"):
                    lines = enumerate(block.decode(errors="surrogateescape").split("\n"), before + 1)
                    filled = ((number, line.rstrip("\r")) for number, line in lines if line.strip('," \t\r'))
                    yield from ((number, files.legible(line)) for number, line in islice(filled, skipped, None))
                before, skipped = before + count, max(0, skipped - rows)

    def _first_fault(self, error: Exception) -> ModelError:
        for number, line in self._lines():
            if (cells := len(next(csv.reader([line[:100_000]])))) != self._width:
                span = Span(Source(str(self.path), line, self.path, number), 0, len(line))
                message = f"this row has {counted(cells, 'cell')}, and the header has {self._width}"
                return ModelError("bad-table", span, message, "put a text with a comma in quotes")
        return ModelError("bad-table", self.head.span(0), f"this is not CSV: {error}", "check it")

    def span(self, row: int, column: int) -> Span:
        if self.is_whole:
            return self.head.span(row + 1, column)
        number, line = next(self._lines(row))
        return cell_span(Source(str(self.path), line, self.path, number), 0, column, self.head.separator)


def _is_doubtful(block: bytes) -> bool:
    """Whether it may have a total, a number with a comma, or a footnote."""
    has_commas, has_note = b'"' in block and _GROUPED.search(block), b":" in block and _NOTE.search(block)
    has_total = (b"otal" in block or b"OTAL" in block) and _TOTAL.search(block)
    return bool(has_total or has_commas or has_note)


def _edges(path: Path, expected: Expected) -> Sheet | None:
    """The first and last rows of a large file, if they are plain: UTF-8, commas, and nothing but the table."""
    first = files.opening(path, _EDGE)
    if is_workbook(path) or b"\0" in first or (size := path.stat().st_size) < 4 * _EDGE:
        return None
    with path.open("rb") as stream:
        stream.seek(size - _EDGE)
        edges = first.rpartition(b"\n")[0] + b"\n" + stream.read().partition(b"\n")[2]
    try:
        edges.decode()
        sheet = Sheet(grid := split(files.decode(edges, path)), replace(expected, warnings=Findings()))
    except (UnicodeError, ModelError):
        return None
    top = int(edges.startswith(b"sep=,\n"))  # as a DataFrame is written
    is_table = sheet.is_bare and grid.lines == list(range(top, top + len(grid.lines))) and len(sheet.header) > 1
    has_total = any(map(sounds_total, (*sheet.rows[-1], *sheet.rows[1:2][0]))) if len(sheet.rows) > 1 else True
    has_marks = expected.conventions.get("decimal_mark") == "comma" or "comma" in decimal_marks(
        chain(*map(sheet.texts, sheet.value_columns))
    )
    return sheet if is_table and sheet.separator == "," and not (has_total or has_marks) else None


class Batch:
    """Some rows, as texts. The methods read a column, and name the first cell that does not fit."""

    def __init__(self, roll: Roll, texts: Any, first: int) -> None:
        self.roll, self._texts, self.first, self.size = roll, texts, first, int(texts.num_rows)

    def texts(self, column: int) -> Any:
        return pc.ascii_trim_whitespace(self._texts.column(str(column)))

    def require(self, column: int, fits: Array, what: str, hint: str, owners: Array | None = None) -> None:
        """`owners` are the rows of the values, if a cell has several."""
        if not fits.all():
            row = int(fits.argmin() if owners is None else owners[fits.argmin()])
            text = self.texts(column)[row].as_py()
            message = f"`{text}` is not {what}" if text else f"this cell is empty, and must be {what}"
            raise ModelError("bad-table", self.roll.span(self.first + row, column), message, hint)

    def numbers(self, column: int, default: float | None = None) -> Floats:
        """`default` is the value of a cell that is empty or says NA, if there may be any."""
        texts, roll = self.texts(column), self.roll
        values = np.full(self.size, np.nan) if roll.is_whole else np.array(roll.plain_numbers(texts))
        odd = np.flatnonzero(~np.isfinite(values))
        gaps, odd = odd[is_missing := is_gap(texts.take(odd))], odd[~is_missing]
        if default is None:
            hint = "fill it, or give the attribute a number for its default: `x: real = 0`"
            self.require(column, np.zeros(len(gaps), np.bool_), "a number", hint, gaps)
        values[gaps] = default
        if roll.is_whole:
            values[odd] = [roll.head.value(self.first + 1 + row, column) for row in odd.tolist()]
            return values
        if odd.size:
            known, coded = roll.other_values(column), _by_day(texts.take(odd))
            distinct = np.array([known.get(text, np.nan) for text in coded.dictionary.to_pylist()])
            values[odd] = distinct[as_array(coded.indices)]
        self.require(column, np.isfinite(values), "a number", "use a decimal point and no separators")
        if column in self.roll.head.value_columns:
            self.roll.watch(column, self.first, values)
        return values

    def are_figures(self, column: int) -> bool:
        """Whether all cells that are not empty are numbers, in some way of writing them."""
        return all(map(numbers, self.unusual(column)))

    def unusual(self, column: int) -> dict[str, int]:
        """The texts that are no plain numbers, each with a row of the file that has it."""
        odd = np.flatnonzero(~np.isfinite(self.roll.plain_numbers(texts := self.texts(column))))
        coded = _by_day(texts.take(odd))
        rows = self.first + odd[np.unique(as_array(coded.indices), return_index=True)[1]]
        found = zip(coded.dictionary.to_pylist(), rows.tolist(), strict=True)
        return {text: row for text, row in found if text.casefold() not in MISSING}

    def doubt(self, row: int, column: int, message: str, hint: str) -> None:
        self.roll.head.account.doubt(self.roll.span(self.first + row, column), message, hint)

    def positions(self, column: int, labels: Mapping[str, int], what: str) -> Ints:
        coded, keys = self.texts(column).dictionary_encode(), Keys(labels)
        texts = coded.dictionary.to_pylist()
        found = np.array([-1 if (at := keys.find(text)) is None else at for text in texts], np.int64)
        positions = found[as_array(coded.indices)]
        if (found < 0).any():
            self.require(
                column, positions >= 0, what, suggest(texts[found.argmin()], labels, f"it is one of {listing(labels)}")
            )
        return positions

    def lists(self, column: int) -> tuple[Ints, Any]:
        """Words with spaces between them: the row of each, and its text."""
        split = pc.ascii_split_whitespace(self.texts(column))
        is_there = pc.not_equal(items := split.flatten(), "")
        owners = as_array(split.value_parent_indices().filter(is_there))
        return owners, items.filter(is_there)


def _by_day(texts: Any) -> Any:
    """As a dictionary. A time of day is left out anyway, and would make each text one of its own."""
    return pc.replace_substring_regex(texts, _TIME_STAMP, r"\1").dictionary_encode()


def plain_numbers(texts: Any) -> Floats:
    """NaN for any other text."""
    try:
        return as_array(texts.cast(pa.float64()))
    except pa.ArrowInvalid:
        return as_array(pc.if_else(pc.match_substring_regex(texts, f"^{NUMBER}$"), texts, "nan").cast(pa.float64()))


def is_gap(texts: Any) -> Bools:
    return as_array(pc.is_in(pc.utf8_lower(texts), pa.array(sorted(MISSING))))


def as_array(values: Any) -> Array:
    return np.asarray(values.to_numpy(zero_copy_only=False))
