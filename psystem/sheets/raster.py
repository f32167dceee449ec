"""Reads a raster: a plain matrix of numbers, or an ESRI ASCII grid. Its first row is the northernmost."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from psystem.base import files
from psystem.base.arrays import Floats
from psystem.base.errors import Diagnostic, ModelError, Span, counted, listing, suggest, warning
from psystem.base.sizes import check_size
from psystem.sheets import cells, conventions
from psystem.sheets.account import Account
from psystem.sheets.sheet import Expected, is_workbook

_KEYS = "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value"
_ENTRY = re.compile(r'[\s"]*([A-Za-z_]+)"?[\s:=,;]+"?(\S+?)[\s",;]*')
_COMMENT = re.compile(
    r'\s*(?:#(?!N/A|#+(?:[,;\t]|$)|[A-Z/0]+[!?])|"?sep=.?"?$)', re.IGNORECASE
)  # but no spreadsheet's error
_SPACED = re.compile(r"[^\s,] +[^\s,]")
_NO_DATA = -9999, -99999, -32768  # the usual codes


@dataclass(frozen=True)
class Placing:
    """Where a raster lies on a map: its south-west corner, and the side of a cell."""

    west: float
    south: float
    side: float

    def __str__(self) -> str:
        return f"south-west corner ({self.west:.12g}, {self.south:.12g}), cell size {self.side:.12g}"


class Raster:
    """`values` are by x from the west and y from the south, and NaN where there is none."""

    def __init__(self, path: Path, expected: Expected) -> None:
        if is_workbook(path):
            raise ModelError("bad-file", Span.of_file(path), "a raster cannot be a workbook", "save it as CSV")
        self.source = files.read(path, files.MAX_TABLE)
        self.account = Account(path.name, expected.warnings)
        self._stated = expected.of(path).conventions.get("decimal_mark")
        lines = enumerate(self.source.text.split("\n"))
        self._lines = [(number, line) for number, line in lines if line.strip() and not _COMMENT.match(line)]
        self._header = self._take_header()
        self._separator = self._find_separator()
        self.placing = self._placing() if self._header else None
        rows = self._esri() if self._header else self._matrix()
        self.values: Floats = np.ascontiguousarray(rows[::-1].T)
        self.account.remarks = [f"{rows.shape[1]:,} by {rows.shape[0]:,} cells"]
        self.account.remarks += [str(self.placing)] if self.placing else []
        self.account.rows = len(rows)

    def filled(self, default: float | None) -> Floats:
        """All cells, with y running fastest."""
        if not (gaps := np.isnan(self.values)).any():
            return self.values.ravel()
        if default is None:
            span = self._cell(int(gaps.T[::-1].argmax()))
            message = f"this raster has no value in {counted(int(gaps.sum()), 'cell')}, of which this is the first"
            raise ModelError("bad-table", span, message, "say what such a cell holds: end the line with `default 0`")
        self.account.filled = int(gaps.sum())
        return np.where(gaps, default, self.values).ravel()

    def misfit(self, other: Raster, span: Span) -> Diagnostic | None:
        """The warning, if the cells of two rasters with one x and y are not the same piece of land."""
        ours, theirs = self.placing, other.placing
        if self.values.shape != other.values.shape:
            told = ["{:,} by {:,} cells".format(*each.values.shape) for each in (self, other)]
        elif ours and theirs:
            drift = abs(ours.side - theirs.side) * max(self.values.shape)
            if max(abs(ours.west - theirs.west), abs(ours.south - theirs.south), drift) <= ours.side / 100:
                return None
            told = [f"the {each}" for each in (ours, theirs)]
        else:
            return None
        message = f"these rasters do not line up: {self.account.file} has {told[0]}, and {other.account.file} {told[1]}"
        return warning("doubtful-table", span, message, "resample and crop them to the same cells")

    def _span(self, number: int, start: int = 0, end: int | None = None) -> Span:
        """Some characters of a line, or all."""
        *before, line = self.source.text.split("\n", number + 1)[: number + 1]
        offset = sum(map(len, before)) + number
        return Span(self.source, offset + start, offset + (len(line) if end is None else end))

    def _take_header(self) -> dict[str, tuple[float, int]]:
        """Each entry with its value and its line."""
        header: dict[str, tuple[float, int]] = {}
        for number, line in self._lines:
            if len(line) > 10_000 or not (entry := _ENTRY.fullmatch(line)) or entry[1].lower() in cells.MISSING:
                break
            key, span = entry[1].lower().replace("centre", "center"), self._span(number)
            key = "nodata_value" if key == "nodata" else key
            if key not in _KEYS and not header:
                break
            if key not in _KEYS or key in header:
                hint = suggest(key, set(_KEYS) - set(header), f"it has one each of {listing(_KEYS, 10)}")
                raise ModelError("bad-table", span, f"`{entry[1]}` does not belong in the header here", hint)
            try:
                header[key] = float(entry[2].replace(",", ".")), number
            except ValueError:
                raise ModelError("bad-table", span, f"`{entry[2]}` is not a number", "correct the header") from None
        del self._lines[: len(header)]
        if not self._lines:
            raise ModelError(
                "bad-table", Span(self.source, 0, 0), "this raster has no cells", "give it rows of numbers"
            )
        return header

    def _placing(self) -> Placing | None:
        header = {key: value for key, (value, _) in self._header.items()}
        if (side := header.get("cellsize", header.get("dx"))) is None:
            return None
        if not math.isclose(tall := header.get("dy", side), side, rel_tol=1e-3):
            message = f"these cells are {side:g} by {tall:g}, and are read as squares"
            self.account.doubt(self._span(self._header["dy"][1]), message, "resample the raster to square cells")
        west, south = (header.get(f"{a}llcorner", header.get(f"{a}llcenter", side / 2) - side / 2) for a in "xy")
        return Placing(west, south, side)

    def _find_separator(self) -> str | None:
        """None for spaces. A comma is one only where nothing else can be."""
        sample = "\n".join(line[:2000] for _, line in self._lines[:20])
        if ";" in sample:
            return ";"
        if _SPACED.search(sample) and not (sample.count('"') > 1 and '","' in sample):
            return None
        if "\t" in sample and ",\t" not in sample:
            return None if self._header else "\t"
        return "," if "," in sample else None

    def _split(self, line: str) -> list[re.Match[str]]:
        mark = self._separator
        return list(re.finditer(rf'(?:^|(?<={mark}))(?: *"[^"]*")?[^{mark}]*' if mark else r"\S+", line))

    def _cells(self) -> Iterator[tuple[int, re.Match[str]]]:
        return ((number, cell) for number, line in self._lines for cell in self._split(line))

    def _cell(self, position: int) -> Span:
        for number, line in self._lines:
            if position < (width := len(line.split(self._separator)) if '"' not in line else len(self._split(line))):
                return self._span(number, *self._split(line)[position].span())
            position -= width
        return self._span(self._lines[-1][0])

    def _esri(self) -> Floats:
        for key in ("ncols", "nrows"):
            value, number = self._header.get(key, (0, 0))
            if not (value >= 1 and float(value).is_integer()):
                hint = f"give it as a whole number: `{key} 50`"
                raise ModelError("bad-table", self._span(number), f"the header does not say `{key}`", hint)
        width, height = int(self._header["ncols"][0]), int(self._header["nrows"][0])
        check_size(width * height, self._span(self._header["ncols"][1]), "cells", hint="crop or resample the raster")
        self._trim()
        values = self._numbers().ravel()
        if values.size != width * height:
            if len(self._lines) == height:
                self._check_widths(width, "the header says")
            message = f"the header promises {width:,} by {height:,} cells, and the file has {values.size:,} values"
            span = self._cell(min(values.size, width * height))
            raise ModelError("bad-table", span, message, "correct `ncols` and `nrows`, or export the raster again")
        if "nodata_value" in self._header:  # GDAL prints the lowest float with more digits in one place than the other
            code = self._header["nodata_value"][0]
            values[np.isclose(values, code, 1e-5, 0) if abs(code) > 1e30 else values == code] = np.nan
        self._check_values(values)
        return values.reshape(height, width)

    def _matrix(self) -> Floats:
        self._trim()
        self._check_widths(width := len(self._split(self._lines[0][1])), "the first has")
        check_size(width * len(self._lines), Span(self.source, 0, 0), "cells", hint="crop or resample the raster")
        rows = self._numbers().reshape(-1, width)
        for what, (edge, *rest) in (("row", rows), ("column", rows.T)):
            counts = edge[1:] if np.isnan(edge[0]) else edge
            is_numbering = len(counts) > 2 and counts[0] in (0, 1) and (np.diff(counts) == 1).all()
            if is_numbering and rest and not (np.diff(rest[0][1:]) == 1).all():
                message = (
                    f"the first {what} counts {counts[0]:g}, {counts[1]:g}, ... like headings, but is read as cells"
                )
                self.account.doubt(self._cell(0), message, "save the matrix without headings and row numbers")
        self._check_values(rows.ravel())
        return rows

    def _trim(self) -> None:
        """Leaves out the empty rows and columns that a spreadsheet writes after the last."""
        if not (mark := self._separator):
            return
        blank = f'{mark} \t"'
        while len(self._lines) > 1 and not self._lines[-1][1].strip(blank):
            self.account.leave_out([self._lines.pop()[0] + 1], "empty")
        spare = min(line[len(line.rstrip(blank)) :].count(mark) for _, line in self._lines)
        self._lines = [(number, line.rsplit(mark, spare)[0]) for number, line in self._lines]
        has_gaps = spare == 1 and any(f"{mark}{mark}" in f"{mark}{line}{mark}" for _, line in self._lines)
        if self.account.left_out or spare > 1 or has_gaps:  # or else each line just ends with a separator
            message = "the empty rows or columns after the last value are left out, and are no cells"
            self.account.doubt(self._span(self._lines[-1][0]), message, "remove them, or write NA in them")

    def _check_widths(self, width: int, whose: str) -> None:
        for number, line in self._lines:
            if (found := len(self._split(line) if '"' in line else line.split(self._separator))) != width:
                message = f"this row has {counted(found, 'cell')}, and {whose} {width:,}"
                hint = "give each row the same number, and write NA for no value; a title starts with `#`"
                raise ModelError("bad-table", self._span(number), message, hint)

    def _check_values(self, values: Floats) -> None:
        for position in np.flatnonzero(np.isinf(values))[:1].tolist():
            raise ModelError("bad-table", self._cell(position), "this is not a finite number", "write NA for no value")
        if (lowest := np.fmin.reduce(values)) in _NO_DATA or lowest < -1e38:
            message = f"{lowest:g} is read as a number, but looks like a code for no value"
            hint = "name it as `NODATA_value` in the header" if self._header else "write NA in its place"
            self.account.doubt(self._cell(int((values == lowest).argmax())), message, hint)

    def _numbers(self) -> Floats:
        """In the order of the file. NumPy reads what has one reading, and any other file is read text by text."""
        mark = self._separator
        lines = [line for _, line in self._lines]
        text = (mark or " ").join(lines)
        has_points, has_commas = "." in text, mark != "," and "," in text
        sample = [cell[0].strip() for _, cell in islice(self._cells(), 2000)]
        written = "comma" if has_commas else "point"
        proved = cells.decimal_marks(sample) or ({"point"} if mark in (None, ",") and not self._stated else set())
        is_plain = not (has_points or has_commas) or (has_points != has_commas and proved == {written})
        if is_plain and all(map(str.strip, lines)):  # NumPy would pass over the gap in a single column
            for rows in (lines, [text]):  # the second is slower, but its lines may have been wrapped
                with suppress(ValueError):
                    plain = [row.replace(",", ".") for row in rows] if has_commas else rows
                    values = np.loadtxt(plain, delimiter=mark, comments=None, ndmin=1)
                    self.account.conventions.update([("decimal_mark", written)] * (has_points or has_commas))
                    return values.ravel()
        texts = [cell[0] for _, cell in self._cells()] if '"' in text else text.split(mark)
        return self._one_by_one([each.strip(' \t"') for each in texts])

    def _one_by_one(self, texts: list[str]) -> Floats:
        distinct, known = list(dict.fromkeys(texts)), dict[str, float]()
        evidence = conventions.Evidence(distinct, has_commas=self._separator in (None, ","))
        choice = conventions.choose("decimal_mark", self._stated, evidence)
        for text in distinct:
            readings = {"point": math.nan} if text.casefold() in cells.MISSING else cells.numbers(text)
            if not readings:
                hint = "a raster has nothing but numbers, and NA for no value; a title starts with `#`"
                raise ModelError("bad-table", self._cell(texts.index(text)), f"`{text:.60}` is not a number", hint)
            known[text] = readings.get(choice.convention or "", next(iter(readings.values())))
            if len(set(readings.values())) > 1 and (choice.doubt or not choice.convention):
                span = self._cell(texts.index(text))
                hint = ", or ".join(f"`--set decimal_mark={name}` for {value}" for name, value in readings.items())
                if not choice.convention:
                    message = f"`{text}` may be {' or '.join(map(str, readings.values()))}"
                    raise ModelError("bad-table", span, message, f"say which: {hint}")
                self.account.doubt(span, f"`{text}` is read as {known[text]}, but {choice.doubt}", f"say which: {hint}")
                choice = conventions.Choice(choice.convention)
        if choice.convention and any("." in text or "," in text for text in distinct):
            self.account.conventions.add(("decimal_mark", choice.convention))
        return np.fromiter(map(known.__getitem__, texts), np.float64, len(texts))
