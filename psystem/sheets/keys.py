"""Finds a heading or a label however it is spelt."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import TypeVar

Form = TypeVar("Form")
_SILENT = re.compile(r"[\s_\u0300-\u036f\u00ad\u200b\ufeff]+")
_BETWEEN_DIGITS = re.compile(r"(?<=[0-9])(?:_|\s(?![0-9]{3}(?![0-9])))[\s_]*(?=[0-9])")  # but not in `10 000`
_DASHES = re.compile(r"[\u2010-\u2015\u2212]")
_CODED = re.compile(r"0*([0-9]+)[.:]?\s+(\D.*)|([A-Z]{2})-([A-Z]{1,3})")  # 01 Andalucía, ES-AN
_COUNTED = re.compile(r"0*([0-9]+?)(?:[.,]0|\s*(?:a|y|yrs?|years?|a[nñ]os?|ans?|anni|Jahre?|év))?", re.IGNORECASE)
_TOTALS = "total|totals|totales|totale|grand total|total general|total nacional|national total|subtotal|gesamt"
_TOTALS += "|insgesamt|summe|osszesen|ambos sexos|both sexes|all ages|todas las edades"


@lru_cache(2**16)
def fold(text: str) -> str:
    """Without case, accents, spaces and underscores. Two numbers stay two."""
    apart = _BETWEEN_DIGITS.sub("|", unicodedata.normalize("NFKD", text))
    return _DASHES.sub("-", _SILENT.sub("", apart)).casefold()


_STRONG = frozenset(["total", "totals", "totales", "totale", "totali", "subtotal", "gesamt", "insgesamt", "osszesen"])
_WEAK = frozenset(
    ["sum", "suma", "somma", "summe", "all", "alle", "todos", "todas", "tutti", "overall", "both", "ambos", "ensemble"]
)
_FOLDED_TOTALS = frozenset(map(fold, _TOTALS.split("|")))


def is_total(text: str) -> bool:
    return fold(text) in _FOLDED_TOTALS


def sounds_total(text: str) -> int:
    """2 for `Total España`, 1 for `Sum` or `All regions`, which may as well be names, and else 0."""
    words = {fold(word) for word in re.findall(r"[^\W\d_]+", text)}
    return 2 if is_total(text) or words & _STRONG else int(bool(words & _WEAK))


def as_whole(text: str) -> str | None:
    """The number in `07` or `7 years`."""
    found = _COUNTED.fullmatch(text)
    return found[1] if found else None


class Keys:
    """The exact spelling wins, then the folded one, then one without a unit or a code that only one side has.

    A tie names nothing.
    """

    def __init__(self, positions: Mapping[str, int]) -> None:
        self._exact = positions

    def find(self, text: str) -> int | None:
        if text in self._exact:
            return self._exact[text]
        if fold(text) in self._folded:
            return self._folded[fold(text)]
        code, name = _parts(text)
        if not code:
            return self._by_name.get(name)
        if (code, name) in self._by_parts:
            return self._by_parts[code, name]
        # Where the code names a member by itself, it must be the same one.
        found = self._by_parts.get(("", name))
        return found if self._by_parts.get(("", code), found) == found else None

    @cached_property
    def _folded(self) -> dict[str, int | None]:
        return _unique((fold(text), at) for text, at in self._exact.items())

    @cached_property
    def _by_parts(self) -> dict[tuple[str, str], int | None]:
        return _unique((_parts(text), at) for text, at in self._exact.items())

    @cached_property
    def _by_name(self) -> dict[str, int | None]:
        return _unique((_parts(text)[1], at) for text, at in self._exact.items()) | self._folded


def _parts(text: str) -> tuple[str, str]:
    """A label's code, if it has one, and the rest."""
    if whole := as_whole(text):
        return "", whole
    coded = _CODED.fullmatch(text)
    return (fold(coded[1] or coded[3]), fold(coded[2] or coded[4])) if coded else ("", fold(text))


def _unique(pairs: Iterable[tuple[Form, int]]) -> dict[Form, int | None]:
    found: dict[Form, int | None] = {}
    for form, at in pairs:
        if found.setdefault(form, at) != at:
            found[form] = None
    return found
