"""Reads an edge list as NetworkX, SNAP and KONECT write it: with any separator, comments, and no header."""

from __future__ import annotations

import ast
import csv
import gzip
import re
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psystem.base import files
from psystem.base.arrays import Ints
from psystem.base.errors import ModelError, Source, Span, counted
from psystem.sheets.cells import is_figure
from psystem.sheets.keys import fold
from psystem.sheets.layout import MAX_TITLES
from psystem.sheets.roll import HeldRoll, as_array
from psystem.sheets.sheet import Expected, is_workbook

_PAIRS = "source target,from to,src dst,src dest,src trg,source destination,origin destination,u v,i j,a b,ego alter"
_PAIRS += ",node1 node2,nodea nodeb,id1 id2,person1 person2,fromnodeid tonodeid,fromnode tonode,fromid toid,v1 v2"
_PAIRS += ",sourceid targetid,sender receiver,origen destino"
END_HEADINGS = [tuple(pair.split()) for pair in _PAIRS.split(",")]  # folded
_MAX_BYTES = 1_000_000_000
_OTHER_FORMAT = re.compile(
    r"\*(?:vertices|network)\b|<\?xml|<graphml|<gexf|graph(?:\s*\[|$)|[{\[]\s*(?:$|[\"{\[])", re.I
)
_TAG = re.compile(r"[#%][^\s#%]")  # which may start an id as well as a comment
_DATA = r"[\s,;]+\{.*\}$"  # as `write_edgelist` ends a line
_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")


def read_edges(
    path: Path, expected: Expected, ends: Collection[str], *, by_position: bool, is_sure: bool
) -> EdgeList | None:
    """None if the file is an ordinary table. `ends` are the headings that the model gives the two ends.

    Unless the rows are sure to be links, any file that has those headings is an ordinary table.
    """
    if is_workbook(path):
        return None
    known = {*map(fold, ends)}
    if files.opening(path, 2) == b"\x1f\x8b":
        return EdgeList(_unpacked(path), expected, known, by_position=by_position)
    opening = [line.strip() for line in files.decode(files.opening(path, 2**16), path).text.split("\n")[:1000]]
    lines = [line for line in opening if line and line[0] not in "#%"][:MAX_TITLES]
    for line in filter(None, opening[: opening.index(lines[-1]) + 1] if lines else opening):
        cells, is_first = {fold(cell.strip(' "')) for cell in re.split(r"[,;\t|]", line)}, [line] == lines[:1]
        is_usual = not is_first and line in lines and any({*pair} <= cells for pair in END_HEADINGS if len(pair[0]) > 1)
        if known <= cells or is_usual:
            has_comments = any(each.startswith(("#", "%")) for each in opening)
            has_tags = any(map(_TAG.match, opening[opening.index(line) :]))
            if not (is_sure and is_first and ("\t" in line or has_comments) and not has_tags):
                return None
            break
    if lines and _OTHER_FORMAT.match(lines[0]):
        hint = "read it with NetworkX, and give the graph in `params` or save it with `write_edgelist`"
        raise ModelError("bad-table", Span.of_file(path), "this is a network in another format than an edge list", hint)
    if lines and re.match(r'"?sep=|(?:"")?[,;]', lines[0]):  # the latter has row numbers
        return None
    return EdgeList(files.read(path, _MAX_BYTES), expected, known, by_position=by_position)


def _unpacked(path: Path) -> Source:
    try:
        with gzip.open(path) as stream:
            data = stream.read(_MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError("bad-file", Span.of_file(path), f"cannot unpack the file: {error}", "fetch it again") from None
    files.check_size(path, len(data), _MAX_BYTES)
    return files.decode(data, path)


class EdgeList(HeldRoll):
    """Without a header, its columns are called `column 1` and so on, and those of NetworkX's data by their keys."""

    def __init__(self, source: Source, expected: Expected, ends: Collection[str], *, by_position: bool) -> None:
        self._source, path = source, Path(source.name)
        self._written = pc.split_pattern(pa.array([source.text]), "\n").flatten()
        lines, self._numbers = self._without_comments(pc.ascii_trim_whitespace(self._written))
        lines, data = self._take_data(lines) if "{" in source.text else (lines, {})
        self._separator = _separator(lines[:500].to_pylist())
        columns = self._columns(lines)
        is_header, doubt = _is_header(columns, ends, self._separator)
        self.has_header, self.unnamed = is_header, 0 if is_header else len(columns)
        first = self.line_span(0) if len(lines) else Span(source, 0, 0)
        if is_header:
            header = [column[0].as_py() for column in columns]
            columns, self._numbers = [column[1:] for column in columns], self._numbers[1:]
            data = {key: column[1:] for key, column in data.items()}
        else:
            header = [f"column {number}" for number in range(1, len(columns) + 1)]
        if self._separator == "," or (self._separator != ";" and not pc.any(pc.match_substring(lines, ",")).as_py()):
            expected = replace(expected, conventions={"decimal_mark": "point", **expected.conventions})
        super().__init__(path, expected, [*header, *data], [*columns, *data.values()], first, self._separator)
        self.head.account.remarks += [] if is_header else ["an edge list without a header"]
        for number in self._tags[:1].tolist():
            hint = "put a space after its mark; or if that is part of an id, save the list as CSV with a header"
            self.head.account.doubt(self._line(number), "this line is left out as a comment", hint)
        if doubt and not by_position:
            taken = "the header" if is_header else "a link, and not for a header"
            hint = "head the columns `source` and `target`"
            self.head.account.doubt(first, f"this line is taken for {taken}", hint)
        elif not is_header and self.size > 10 and _is_count(columns):
            message = "this line is read as a link, but looks like the numbers of nodes and links"
            self.head.account.doubt(first, message, "if it is, start it with `#`")

    def line_span(self, row: int) -> Span:
        return self._line(int(self._numbers[row]))

    def _line(self, number: int) -> Span:
        line = self._written[number].as_py()
        return Span(Source(self._source.name, line, self._source.path, number + 1), 0, len(line))

    def span(self, row: int, column: int) -> Span:
        line, mark = self.line_span(row), self._separator
        cells = list(re.finditer(r'"[^"]*"|\S+' if mark == " " else rf"(?:^|(?<={mark}))[^{mark}]*", line.text))
        return Span(line.source, *cells[column].span()) if column < len(cells) else line

    def _without_comments(self, lines: Any) -> tuple[Any, Ints]:
        text = self._source.text
        is_kept = pc.invert(pc.or_(pc.starts_with(lines, "#"), pc.starts_with(lines, "%")))
        numbers = np.flatnonzero(as_array(pc.and_(is_kept, pc.not_equal(pc.ascii_trim(lines, ',; \t"'), ""))))
        if text.startswith("%%MatrixMarket"):  # whose first row has the sizes
            numbers = numbers[1:]
        below = np.flatnonzero(~as_array(is_kept))
        below = below[below > numbers.min(initial=len(lines))]
        self._tags = below[as_array(pc.match_substring_regex(lines.take(below), f"^{_TAG.pattern}"))]
        lines = lines.take(numbers)
        if pc.any(pc.match_substring(lines, "#")).as_py():
            lines = pc.replace_substring_regex(lines, r"\s+#(?:\s[^\"'}]*|[^\"'},;]*\s[^\"'}]*|[a-zA-Z]*)$", "")
        return lines, numbers

    def _take_data(self, lines: Any) -> tuple[Any, dict[str, Any]]:
        """The lines without their dicts, and a column for each key of those."""
        coded = pc.extract_regex(lines, r"^[^{]*[\s,;](?P<data>\{.*\})$").field(0).fill_null("").dictionary_encode()
        entries = []
        for at, text in enumerate(coded.dictionary.to_pylist()):
            try:
                entries.append({str(k): v for k, v in ast.literal_eval(_SCALAR.sub(r"\1", text or "{}")).items()})
            except (ValueError, SyntaxError, TypeError, AttributeError, MemoryError, RecursionError):
                span = self.line_span(int((as_array(coded.indices) == at).argmax()))
                hint = "write the list with `data=False`, or name the columns: `data=['weight']`"
                raise ModelError("bad-table", span, "the data of this link cannot be read", hint) from None
        keys = dict.fromkeys(key for entry in entries for key in entry)
        data = {key: pa.array([files.as_cell(entry.get(key)) for entry in entries]).take(coded.indices) for key in keys}
        return pc.replace_substring_regex(lines, _DATA, ""), data

    def _columns(self, lines: Any) -> list[Any]:
        """A row may lack one last cell, such as its weight."""
        mark = self._separator
        if pc.any(pc.match_substring(lines, '"')).as_py():
            rows = pa.array([self._quoted(row, line) for row, line in enumerate(lines.to_pylist())])
        elif mark == " ":
            rows = pc.ascii_split_whitespace(lines)
        else:
            rows = pc.split_pattern(pc.ascii_rtrim(lines, mark), mark)
        widths, cells = as_array(pc.list_value_length(rows)), pc.ascii_trim_whitespace(rows.flatten())
        width = int(widths.max(initial=2))
        for row in np.flatnonzero(widths < max(2, width - 1))[:1].tolist():
            message = f"this line has {counted(int(widths[row]), 'cell')}" + f", and another has {width}" * (width > 2)
            hint = "an edge list has the two ends of one link on each line; a title or a comment starts with `#`"
            raise ModelError("bad-table", self.line_span(row), message, hint)
        if width > 3 and width >= len(widths) >= width - 1 and len(pc.unique(cells)) < len(cells) / 4:
            hint = "list the links, one on each line; NetworkX converts a matrix with `from_numpy_array`"
            raise ModelError("bad-table", self.line_span(0), "this looks like an adjacency matrix", hint)
        starts = np.cumsum(widths) - widths
        return [cells.take(pa.array(starts + at, mask=widths <= at)).fill_null("") for at in range(width)]

    def _quoted(self, row: int, line: str) -> list[str]:
        line = line.replace("\t", " ") if self._separator == " " else line.rstrip(self._separator)
        try:
            return next(csv.reader([line], delimiter=self._separator, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise ModelError(
                "bad-table", self.line_span(row), f"this is not CSV: {error}", "check its quotes"
            ) from None


def _separator(lines: Sequence[str]) -> str:
    """A space stands for any run of spaces and tabs."""
    for mark in "\t;,":
        if lines and sum(mark in line for line in lines) > 0.8 * len(lines):
            cells = [cell.strip() for line in lines for cell in line.split(mark)]
            if not any(re.fullmatch(r"\d+ +-?\d[\d.eE-]*|\S+ +\S+ +-?\d+", cell) for cell in cells):
                return mark
    return " "


def _is_header(columns: Sequence[Any], ends: Collection[str], separator: str) -> tuple[bool, bool]:
    """Whether the first row is one, and whether that is in doubt."""
    if not len(columns[0]):
        return False, False
    first, second = ([column[row].as_py() for column in columns] for row in (0, min(1, len(columns[0]) - 1)))

    @cache
    def recurs(text: str) -> bool:
        return any(pc.any(pc.equal(column[1:], text)).as_py() for column in columns[:2])

    headings = {*map(fold, first)}
    if any(map(is_figure, first)) or recurs(first[0]) or recurs(first[1]):
        return False, False
    if {*ends} <= headings or any({*pair} <= headings for pair in END_HEADINGS if len(pair[0]) > 1):
        return True, False
    if any(map(is_figure, second)):
        return True, False
    return separator in ",;", True


def _is_count(columns: Sequence[Any]) -> bool:
    nodes, links = (column[0].as_py() for column in columns[:2])
    return bool(links == str(len(columns[0]) - 1) and nodes.isdigit() and int(nodes) > 2)
