"""Warns of cells, rows and columns that can be read, but that their writer may not have meant as data."""

from __future__ import annotations

import re
from collections.abc import Sequence

from psystem.sheets.cells import numbers
from psystem.sheets.dates import COMPACT, dates, is_decimal
from psystem.sheets.keys import fold, is_total
from psystem.sheets.layout import ANNOUNCED, MARKED, extent
from psystem.sheets.sheet import Sheet

_NO_VALUE = re.compile(r"-9{2,}(?:[.,]0+)?")
_SUMMARY = re.compile(r"(?:mean|average|median|media|mediana|promedio|mittelwert|durchschnitt|moyenne|atlag)")
_NO_MEMBER = re.compile(
    r"|%|#|n[or]?\.?|id|code|codigo|codice|kod|year|ano|anno|jahr|ev|row|rank|index|unnamed:[0-9]+|percent|share"
)


def check_values(sheet: Sheet, column: int) -> None:
    """A column whose numbers or dates are read."""
    texts = sheet.texts(column)
    odd = {text for text in texts if not is_decimal(text)}

    def doubt(text: str, message: str, hint: str) -> None:
        sheet.account.doubt(sheet.span(texts.index(text) + 1, column), f"`{text}` {message}", hint)

    negative = [text for text in odd if text.startswith("-") and numbers(text)]
    if len(negative) == 1 and _NO_VALUE.fullmatch(negative[0]):
        doubt(negative[0], "is read as a number, but looks like a code for no value", "leave such a cell empty")
    if (dated := [text for text in odd if dates(text)]) and any(map(numbers, set(texts) - {"0"})):
        doubt(min(dated), "is a date among numbers, and is read as the number of its day", "write the column one way")
    if sheet.start and any(texts) and all(COMPACT.fullmatch(text) for text in texts if text):
        doubt(max(texts), "is read as a number, but looks like a date", "write a date like 2020-03-14")
    if sheet.separator == "," and column + 1 < len(sheet.header) and column + 1 not in sheet.value_columns:
        rests = [(text, rest) for text, rest in zip(texts, sheet.texts(column + 1), strict=True) if rest.isdigit()]
        if 0 < len(rests) <= len(texts) / 2 and all(t.isdigit() and len(t) <= len(rest) == 3 for t, rest in rests):
            doubt(rests[0][0], f"is read, but may be the start of {','.join(rests[0])}", "put such a number in quotes")


def check_rows(sheet: Sheet, rows: Sequence[int], column: int = 0) -> None:
    """Rows that each make a member or an individual, with the column of their labels."""

    def doubt(row: int, reason: str, hint: str = "remove it, or start a footnote with `Note:`") -> None:
        name = f"`{sheet.rows[row][column]}`" if sheet.rows[row][column] else "this row"
        sheet.account.doubt(sheet.span(row), f"{name} {reason}, but is read as data", hint)

    labels = {sheet.rows[row][column]: row for row in reversed(rows)}
    for text, row in labels.items():
        if (MARKED.match(text) and row >= rows[-1] - 50) or ANNOUNCED.match(text):
            doubt(row, "is marked like a footnote", "remove the row or its mark; a last footnote starts with `Note:`")
    if len(rows) < 2:
        return
    *others, last = rows
    gaps = [row for row in rows[1:] if sheet.lines[row] > sheet.lines[row - 1] + 1]
    totals = [row for row in range(2, len(sheet.rows)) if is_total(sheet.rows[row][column])]
    cells = sheet.rows[last]
    if len(sheet.header) == 1 and 0 < len(gaps) < max(2, len(others)):
        message = "the empty line above this one is left out, and is not read as an empty cell"
        sheet.account.doubt(sheet.span(gaps[0]), message, "remove it, or add a second column")
    elif len(totals) == 1 and last - 3 <= totals[0] < last and totals[0] > last - totals[0] + 1:
        doubt(totals[0] + 1, "stands below the total")
    elif gaps == [last] and len(others) > 1:
        doubt(last, "stands apart like a footnote")
    elif _SUMMARY.fullmatch(fold(cells[column])):
        doubt(last, "looks like a summary")
    elif len(cells[column].split()) > 1 and extent(cells) == 1 < min(extent(sheet.rows[row]) for row in others):
        doubt(last, "has no figure, like a footnote")
    elif len(cells) == 2 and len(cells[0].split()) > 2 and re.fullmatch("199[0-9]|20[0-4][0-9]", cells[1]):
        doubt(last, "looks like a source and its year")


def check_headings(sheet: Sheet, columns: Sequence[int]) -> None:
    """Columns that each make a member."""
    for at in (at for at in columns if _NO_MEMBER.fullmatch(fold(sheet.header[at]))):
        name = f"`{sheet.header[at]}`" if sheet.header[at] else "the column without a heading"
        message = f"{name} is read as a member, like the columns beside it"
        sheet.account.doubt(sheet.span(0, at), message, "remove it, or list the members in the model")
