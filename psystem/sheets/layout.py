"""Finds the table in a grid, between its titles and its footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

from psystem.sheets.cells import MISSING, is_figure
from psystem.sheets.grid import Grid
from psystem.sheets.keys import fold

MAX_TITLES = 50
ANNOUNCED = re.compile(
    r"(?:not[ea]s?|sources?|fuentes?|fonte|quelle|forr[aá]s|anmerkung(?:en)?)\b.{0,4}:", re.IGNORECASE
)
MARKED = re.compile(r"[*†‡]+ ?\w|\([0-9a-z*]\) ", re.IGNORECASE)  # like a footnote
_COMMENT = re.compile(r"[#©] ")
_IN_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_UNITS = ("unit", "units", "unidad", "unidades", "unita", "unite", "einheit", "mertekegyseg")
_MULTIPLES = "thousands?|millions?|miles|millones|mil|mio|tsd|migliaia|ezer"
SCALE = re.compile(rf"%|‰|00|\b(?:{_MULTIPLES}|percent|per ?cent)\b", re.IGNORECASE)  # among units
STATED_SCALE = re.compile(rf"(?:\b(?:in|en) |: *|[(\[])(?:{_MULTIPLES})\b|[(\[]%", re.IGNORECASE)  # in any text
_SENTENCE = 7  # words


def extent(row: Sequence[str]) -> int:
    return next((len(row) - back for back, cell in enumerate(reversed(row)) if cell), 0)


def find_header(grid: Grid, headings: Collection[str]) -> int:
    """The first row with one of these folded headings, or else the first that is as wide as most."""
    rows = grid.rows[:MAX_TITLES]
    filled = [sum(map(bool, row)) for row in rows]
    widths = Counter(extent(row) for row, count in zip(rows, filled, strict=True) if count > 1)
    width = max(widths, key=lambda each: (widths[each], -each), default=1)
    least = min(2, width - (width == 2 and not rows[0][0]))
    wide = next((at for at, row in enumerate(rows) if extent(row) >= width and filled[at] >= least), 0)
    known = [sum(fold(cell) in headings for cell in row) for row in rows]
    for at, row in enumerate(rows):
        below = rows[at + 1] if at + 1 < len(rows) else []
        is_outdone = below and known[at + 1] > known[at] and not any(map(is_figure, below))
        if known[at] and not is_outdone and (filled[at] > 1 or width == 1 or at == len(rows) - 2 == 0):
            return at
        if at > wide and is_figure(row[-1]) and is_figure(rows[at - 1][-1]):  # the data have begun
            break
    return wide


def find_end(grid: Grid, header: int) -> int:
    """Where the footnotes begin. A row that may be data with empty cells stays, and is judged as data."""
    end, width = len(grid.rows), extent(grid.rows[header])
    has_figures = any(is_figure(cell) for row in grid.rows[header + 1 : header + 2] for cell in row)
    for at in range(len(grid.rows) - 1, header, -1):
        row = grid.rows[at]
        is_alone = width > 1 and extent(row) == 1
        is_data = is_like(row, grid.rows[header + 1], width)
        if ANNOUNCED.match(row[0]) or _COMMENT.match(row[0]) or (MARKED.match(row[0]) and not is_data):
            end = at
        elif is_data and not is_alone:
            break
        elif is_alone or (has_figures and not any(map(is_figure, row))):
            is_apart = is_alone and grid.lines[at] > grid.lines[at - 1] + 1 and not is_figure(row[0])
            if is_apart or len(" ".join(row).split()) >= _SENTENCE or (is_alone and row[0].endswith(":")):
                end = at
        else:
            break
    return end


def is_like(row: Sequence[str], data: Sequence[str], width: int) -> bool:
    """Whether a row has figures, or marks of gaps, where a row of data has them."""
    if len(row) < width or extent(row) > width or (width > 1 and extent(row) == 1):
        return False
    pairs = [
        (ours, theirs)
        for ours, theirs in zip(row, data, strict=False)
        if not {ours.casefold(), theirs.casefold()} & MISSING
    ]
    return all(is_figure(ours) == is_figure(theirs) for ours, theirs in pairs)


def is_doubtful(row: Sequence[str], data: Sequence[str], width: int) -> bool:
    """Whether a title or a footnote may be data."""
    if not any(map(is_figure, row)):
        return False
    return (is_like(row, data, width) and width > 1) or bool(MARKED.match(row[0]))


def are_headings(header: Sequence[str], row: Sequence[str]) -> bool:
    """Whether a row of words under the header tells apart columns that share a heading."""
    return any(row[at] and header[at] in ("", header[at - 1]) for at in range(1, min(len(header), len(row))))


def is_units(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Whether the row under the header gives units. It has words above figures, and no key of its own."""
    if len(rows) < 3 or any(map(is_figure, rows[1])):
        return False
    header, row, below = rows[0], rows[1][:width], rows[2:20]
    words = [at for at, cell in enumerate(row) if cell.casefold() not in MISSING and cell != header[at]]
    numeric = [at for at in words if any(is_figure(each[at]) for each in below if at < len(each))]
    others = [row[at] for at in words if at not in numeric]
    is_keyless = all(fold(cell).strip(":") in _UNITS or _IN_BRACKETS.fullmatch(cell) for cell in others)
    is_marked = len(words) > 1 or width > 1 or bool(_IN_BRACKETS.fullmatch(row[0]))
    return bool(numeric) and is_keyless and is_marked
