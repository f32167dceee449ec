"""A worksheet of an `.xlsx` file as a grid. In a message its rows are lines, with bars between the cells."""

from __future__ import annotations

import datetime
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from psystem.base import files
from psystem.base.errors import ModelError, Source, Span, counted, listing
from psystem.sheets.cells import Exact
from psystem.sheets.grid import Grid, check_cells
from psystem.sheets.keys import fold
from psystem.sheets.layout import MAX_TITLES

_RAISED = re.compile(  # digits, and after them raised ones, in the XML of a text
    rb">([0-9][0-9., ]{0,20})</t></r><r><rPr>(?:<[^>]*/>)*?"
    rb'<vertAlign val="superscript" ?/>(?:<[^>]*/>)*</rPr><t[^>]*>([0-9]+)<'
)
_MAX_ROWS = 2**20  # of a worksheet


def read_workbook(path: Path, name: str, headings: Collection[str]) -> Grid:
    """The worksheet that is called `name`, or else the one that has most of these folded headings."""
    try:
        with zipfile.ZipFile(path) as archive:
            files.check_size(path, sum(member.file_size for member in archive.infolist()), files.MAX_TABLE)
            # Programs that write formulas without calculating them ask for that to be done on opening.
            asks = (archive.read(each) for each in archive.namelist() if each.endswith("workbook.xml"))
            is_uncalculated = any(re.search(rb'fullCalcOnLoad="(1|true)"', text) for text in asks)
            texts = (archive.read(each) for each in archive.namelist() if re.search(r"(Strings|sheet\d+)\.xml$", each))
            raised = [found for text in texts if b"superscript" in text for found in _RAISED.findall(text)]
        with (
            warnings.catch_warnings(action="ignore"),  # of styles and extensions
            path.open("rb") as stream,
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as values,
            closing(openpyxl.load_workbook(stream, read_only=True, keep_links=False)) as formulas,
        ):
            title, doubt = _choose(path, values, name, headings)
            grid = _grid(path, values[title], formulas[title], is_uncalculated=is_uncalculated)
            grid.remarks.append(f"sheet {title}")
            _check_raised(grid, {(number + mark).decode() for number, mark in raised})
            grid.doubts += [(Span.of_file(path), doubt, "remove or rename the one that is not meant")] if doubt else []
            return grid
    except (ModelError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile, zlib, XML and its own checks raise
        message = f"this is not a whole .xlsx workbook: {error}"
        raise ModelError("bad-file", Span.of_file(path), message, "save it again, as .xlsx or as CSV") from None


def _choose(path: Path, book: Any, name: str, headings: Collection[str]) -> tuple[str, str]:
    """Its title, and any doubt. A hidden worksheet is read only if it has the name, and no visible one fits as well."""
    scores: dict[str, int] = {}
    hidden: tuple[str, int] | None = None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # which some programs state wrongly
        is_named, is_visible = fold(sheet.title) == fold(name), sheet.sheet_state == "visible"
        if is_named and is_visible:
            return str(sheet.title), ""
        texts = {fold(_text(value)) for row in islice(sheet.values, MAX_TITLES) for value in row} - {""}
        if is_named:
            hidden = sheet.title, len(texts.intersection(headings))
        elif texts and is_visible:
            scores[sheet.title] = len(texts.intersection(headings))
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if hidden and not (len(best) == 1 and scores[best[0]] >= max(1, hidden[1])):
        return hidden[0], f"the worksheet `{hidden[0]}` is read, although it is hidden"
    if len(best) > 1:
        hint = f"call the right one `{name}`" if name else "save the right one as a file of its own"
        raise ModelError("bad-table", Span.of_file(path), f"the worksheets {listing(best)} all seem to fit", hint)
    title = best[0] if best else str(book.worksheets[0].title)
    return title, f"the worksheet `{title}` is read, and not the hidden `{hidden[0]}`" if hidden else ""


def _grid(path: Path, values: Any, formulas: Any, *, is_uncalculated: bool) -> Grid:
    rows, count = list[list[str]](), 0
    results: dict[tuple[int, int], tuple[str, object]] = {}  # of the formulas
    formulas.reset_dimensions()
    for row, written in islice(zip(values.iter_rows(), formulas.iter_rows(), strict=True), _MAX_ROWS):
        check_cells(count := count + len(row), Span.of_file(path))
        for at, (cell, source) in enumerate(zip(row, written, strict=True)):
            if source.data_type == "f" and cell.data_type == "n":
                results[len(rows), at] = _text(getattr(source.value, "text", source.value)), cell.value
        rows.append([_text(cell.value) for cell in row])
    # A formula that was never calculated stays a text, so that it is refused and not taken for 0 or an empty cell.
    are_blank = not any(value for _, value in results.values())
    for (number, at), (formula, value) in results.items():
        if value is None or (are_blank and is_uncalculated):
            rows[number][at] = formula
        elif is_uncalculated and value == 0:
            rows[number][at] = zero = Exact(0)
            zero.doubt = (
                f"`{formula}` is read as 0, but may never have been calculated",
                "open the workbook and save it",
            )
    width = max(map(len, rows), default=0)
    check_cells(width * sum(map(any, rows)), Span.of_file(path))
    rows = [row + [""] * (width - len(row)) if any(row) else [] for row in rows]
    with values._get_source() as stream:  # which alone has these, in a workbook that is read row by row
        xml = stream.read()
    for cells in re.findall(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"', xml):
        _unmerge(rows, cells.decode())
    lines = [number for number, row in enumerate(rows) if row]
    text = "\n".join("|".join(re.sub(r'[|"\n]', " ", cell) for cell in row) for row in rows)
    grid = Grid(Source(str(path), text, path), "|", [rows[at] for at in lines], lines)
    tags = re.findall(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"[^>]*>', xml)
    numbers = {int(number) - 1 for tag in tags for number in re.findall(rb' r="([0-9]+)"', tag)}
    if hidden := [at for at, line in enumerate(lines) if line in numbers]:
        message = f"{counted(len(hidden), 'hidden row')} of this worksheet, from this one, count like the others"
        grid.doubts.append((grid.span(hidden[0]), message, "delete them if they should not, or else show them"))
    for tag in re.findall(rb'<(?:\w+:)?col [^>]*hidden="(?:1|true)"[^>]*>', xml):
        ends = [int(number) for number in re.findall(rb' (?:min|max)="([0-9]+)"', tag)]
        grid.hidden.update(range(min(ends) - 1, min(max(ends), width)))
    return grid


def _check_raised(grid: Grid, texts: Collection[str]) -> None:
    for at, row in enumerate(grid.rows if texts else ()):
        for column in (column for column, text in enumerate(row) if text in texts):
            message = f"`{row[column]}` is read as one number, but its end is raised like the mark of a footnote"
            grid.doubts.append((grid.span(at, column), message, "remove the mark"))


def _unmerge(rows: list[list[str]], cells: str) -> None:
    """Each row that has anything else gets the value. A text stays in its first column, because it may be a title."""
    left, top, right, bottom = range_boundaries(cells)
    if not (value := "".join(row[left - 1] for row in rows[top - 1 : top] if left <= len(row))):
        return
    if is_number := isinstance(rows[top - 1][left - 1], Exact):
        value = Exact(value)
        value.doubt = f"the merged cells {cells} are each read as {value}", "unmerge them, and give each its own value"
    for row in rows[top - 1 : bottom]:
        for at in range(left - 1, min(len(row), right if is_number else left)):
            row[at] = value


def _text(value: object) -> str:
    if isinstance(value, int | float):
        return Exact(int(value) if isinstance(value, int) or value.is_integer() else repr(value))
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
