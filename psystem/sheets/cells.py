"""The ways in which the text of a cell can be read as a number, each by the convention that it needs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from psystem.base.arrays import Floats
from psystem.sheets.dates import dates

MISSING = frozenset({"", ".", "..", "...", ":", "-", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "nan", "#n/a", "null"})
NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
GROUPED = r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}"

_GAPS = " \u00a0\u2009\u202f'\u2019"  # which separate thousands in any convention
_NUMBERS = {
    name: re.compile(
        rf"([+-]?)(?=[{mark}]?[0-9])([1-9][0-9]{{0,2}}([{other}{_GAPS}])[0-9]{{3}}(?:\3[0-9]{{3}})*|[0-9]*)"
        rf"(?:[{mark}]([0-9]*))?([eE][+-]?[0-9]{{1,4}})?"
    )
    for name, mark, other in (("point", ".", ","), ("comma", ",", "."))
}
_GROUPED = re.compile(GROUPED)
_FRACTION = re.compile(r"-?[0-9]{1,15}[.,](?![0-9]{3}$)[0-9]{1,20}")  # as programs write one, with no other reading


class Exact(str):
    """A number that a workbook stores as one, so that no convention applies. `doubt` warns whoever reads it."""

    doubt: tuple[str, str] | None = None  # a message and a hint


def fractions(texts: Sequence[str]) -> Floats:
    """A shortcut for long columns: the numbers that are not whole and have one reading, and NaN for other cells."""
    fits = _FRACTION.fullmatch
    values = np.array([float(t.replace(",", ".")) if type(t) is str and fits(t) else math.nan for t in texts])
    return np.where(values == np.floor(values), np.nan, values)


def numbers(text: str) -> dict[str, int | float]:
    found: dict[str, int | float] = {}
    for convention, pattern in _NUMBERS.items():
        if parts := pattern.fullmatch(text.replace("\N{MINUS SIGN}", "-")):
            sign, whole, gap, fraction, exponent = parts.groups("")
            plain = f"{sign}{whole.replace(gap, '')}.{fraction}{exponent}"
            if math.isfinite(value := float(plain)):
                is_whole = value.is_integer() and abs(value) < 2**64 and abs(round(Decimal(plain))) < 2**63
                found[convention] = round(Decimal(plain)) if is_whole else value
    return dict.fromkeys(_NUMBERS, found["point"]) if found and isinstance(text, Exact) else found


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The conventions that these cells prove."""
    written = {text for text in texts if not isinstance(text, Exact)}
    return {name for text in written if not text.isdigit() and len(found := numbers(text)) == 1 for name in found}


def is_grouped(text: str) -> bool:
    return bool(_GROUPED.fullmatch(text))


def looks_grouped(texts: Iterable[str], *, least: int, digits: int) -> bool:
    """With decimal points, a spreadsheet writes 219.24 beside 175, or 219.240 beside 175.000. This mixes the two,
    or its whole numbers are all far above the others.
    """
    grouped, lengths = list(filter(is_grouped, texts := set(texts))), [len(text) for text in texts if text.isdecimal()]
    if len(grouped) < least or not digits <= max(lengths, default=0) < 4:
        return False
    is_apart = 10 * max(abs(float(text)) for text in grouped) < min(int(text) for text in texts if text.isdecimal())
    return is_apart or any(text.endswith("0") for text in grouped)


def is_figure(text: str) -> bool:
    return bool(numbers(text) or dates(text))
