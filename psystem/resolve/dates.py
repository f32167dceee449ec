"""Dates in formulas and options. What looks like one is read as one or refused, and never computed."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress

from psystem.base.errors import ModelError, Span
from psystem.syntax.pasted import typed

_NEAR = 5  # years from the start, within which two digits are taken for a year
_SHORT = re.compile(r"([0-9]{1,2})([-/])[0-9]{1,2}\2([0-9]{1,2})|([0-9]{4})[-/][0-9]{1,2}")
_COMPACT = re.compile(r"(19|20)[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
_HINT = "write a date like 2020-03-14; in arithmetic, put spaces around the signs and no 0 before a number"


def read_date(span: Span) -> datetime.date:
    """The year has four digits. Unless it comes first, the day and the month must be told apart by their values."""
    text = typed(span.text)
    parts, orders = re.findall("[0-9]+", text), list[tuple[int, ...]]()
    if len(parts) == 3 and 4 in (len(parts[0]), len(parts[2])):
        orders = [(0, 1, 2)] if len(parts[0]) == 4 else [(2, 1, 0), (2, 0, 1)]
    if not orders:
        raise _not_a_whole_date(span)
    found = set()
    for order in orders:
        with suppress(ValueError, OverflowError):
            found.add(datetime.date(*(int(parts[at]) for at in order)))
    if len(found) > 1:
        raise ModelError("syntax", span, f"the date {text} may be {' or '.join(map(str, sorted(found)))}", _HINT)
    if not found:
        raise ModelError("syntax", span, f"there is no date {text}", _HINT)
    return found.pop()


def may_be_a_date(text: str, start: datetime.date) -> bool:
    """`3/14/20` and `2020-3` could be arithmetic, as `1/24/60` is. A year near the model's start is a sign."""
    if _COMPACT.fullmatch(text):
        return abs(int(text[:4]) - start.year) <= _NEAR
    if not (found := _SHORT.fullmatch(typed(text))):
        return False
    years = [int(found[4])] if found[4] else [start.year // 100 * 100 + int(each) for each in (found[1], found[3])]
    return min(abs(year - start.year) for year in years) <= _NEAR


def check_day(span: Span) -> None:
    """Where a date is expected, nothing that resembles one is computed."""
    if _SHORT.fullmatch(text := typed(span.text)) or re.fullmatch("[0-9]{1,2}[-/][0-9]{1,2}", text):
        raise _not_a_whole_date(span)
    if _COMPACT.fullmatch(text):
        raise ModelError("syntax", span, f"{text} looks like a date", f"write {text[:4]}-{text[4:6]}-{text[6:]}")


def _not_a_whole_date(span: Span) -> ModelError:
    return ModelError("syntax", span, f"{span.text} looks like a date, but lacks a day or a year of four digits", _HINT)
