"""Chooses between the two readings of `1.234` or `03/04/2020`, for a column as a whole."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from psystem.sheets import cells
from psystem.sheets.dates import date_orders
from psystem.sheets.keys import sounds_total

PROOFS: dict[str, Callable[[Iterable[str]], set[str]]] = {
    "decimal_mark": cells.decimal_marks,
    "date_order": date_orders,
}


_ODD = "other cells of the file look as if the point set off thousands"


@dataclass(frozen=True)
class Choice:
    convention: str | None
    doubt: str = ""  # why it is not certain


@dataclass(frozen=True)
class Evidence:
    """The cells of a column; and on demand those of the others that are read, of the rest, and what totals prove."""

    own: Sequence[str]
    read: Callable[[], Iterable[str]] = tuple
    unread: Callable[[], Iterable[str]] = tuple
    by_totals: Callable[[], set[str]] = set
    has_commas: bool = False  # between the columns of its file
    is_alone: bool = False  # in its file


def choose(setting: str, stated: str | None, evidence: Evidence) -> Choice:
    proof = PROOFS[setting]
    own = proof(evidence.own)
    if stated and own and stated not in own:
        return Choice(own.pop(), f"other cells of its column cannot be read with {setting} = {stated}")
    proved = own or proof(evidence.read())
    if stated:
        return Choice(stated, "another column is written the other way" if proved and stated not in proved else "")
    if proved := proved or (evidence.by_totals() if setting == "decimal_mark" else set()):
        is_odd = not own and proved == {"point"} and cells.looks_grouped(evidence.own, least=1, digits=3)
        return Choice(proved.pop() if len(proved) == 1 else None, _ODD * is_odd)
    return _guess(setting, evidence)


def _guess(setting: str, evidence: Evidence) -> Choice:
    """Nothing proves a reading. Only a decimal point between commas goes without saying."""
    unread = PROOFS[setting](evidence.unread())
    has_points = setting == "decimal_mark" and not any("," in text for text in evidence.own)
    if has_points and evidence.is_alone and evidence.has_commas:
        return Choice("point", "the file has one column, and nothing in it shows the decimal mark")
    if has_points and evidence.has_commas:
        is_odd = unread == {"comma"} or cells.looks_grouped(evidence.own, least=1, digits=3)
        return Choice("point", _ODD * is_odd)
    if len(unread) == 1:
        return Choice(unread.pop(), "only a column that is not read suggests it")
    if has_points and cells.looks_grouped(evidence.own, least=10, digits=2):
        return Choice("comma", "only the look of its column suggests it")
    return Choice(None)


def proved_by_totals(rows: Sequence[Sequence[str]], column: int) -> set[str]:
    """The decimal marks with which alone a Total is the sum of the rows next to it."""
    proved: set[str] = set()
    for key in range(len(rows[0]) if rows else 0):
        words = {text for text in {row[key] for row in rows} if sounds_total(text) > 1}
        borders = [-1, *(at for at, row in enumerate(rows) if row[key] in words), len(rows)]
        for before, at, after in zip(borders, borders[1:], borders[2:], strict=False):
            for parts in (rows[before + 1 : at], rows[at + 1 : after]):
                readings = [cells.numbers(row[column]) for row in (rows[at], *parts)]
                fits = {
                    mark
                    for mark in ("point", "comma")
                    if len(parts) > 1
                    and all(mark in each for each in readings)
                    and math.isclose(2 * readings[0][mark], sum(each[mark] for each in readings), rel_tol=1e-9)
                }
                proved |= fits if len(fits) == 1 else set()
    return proved if len(proved) == 1 else set()
