"""The ids that files give to individuals. The engine knows an individual only by its number, which counts from 1."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psystem.base.arrays import Array, Bools, Floats, Ints
from psystem.base.errors import listing, suggest
from psystem.sheets.roll import Batch, as_array, is_gap, plain_numbers

_WHOLE = r"(0|-?[1-9][0-9]{0,14})([.,]0)?"  # pandas writes 7.0 in a column with gaps
_PADDED = r"[+-]?[0-9]{1,15}([.,]0)?"


@dataclass(frozen=True, eq=False)
class Ids:
    """Those of the first individuals of a kind: `numbers`, or else `names`. Any others count on from `following`."""

    numbers: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    names: Any = None
    following: int = 1

    @classmethod
    def of(cls, texts: Any) -> Ids:
        """They are numbers if all are written as such. `007` is a name, because `7` would not show it."""
        numbers = whole_numbers(texts, padded=False)
        if np.isnan(numbers).any():
            return cls(names=texts)
        if (np.diff(numbers) == 1).all():
            return cls(following=int(numbers[0]) if len(numbers) else 1)
        return cls(numbers.astype(np.int64), following=int(numbers.max()) + 1)

    @property
    def are_names(self) -> bool:
        return self.names is not None

    @property
    def are_usual(self) -> bool:
        """Whether they are the engine's numbers."""
        return not self.listed and self.following == 1

    @property
    def listed(self) -> int:
        return len(self.names if self.are_names else self.numbers)

    @property
    def shift(self) -> int:
        """What is added to the number of one who is not listed."""
        return self.following - self.listed - 1

    def first_repeat(self) -> tuple[int, int] | None:
        """The rows of the first id that stands twice."""
        codes = as_array(self.names.dictionary_encode().indices) if self.are_names else self.numbers
        if (np.diff(np.sort(codes)) != 0).all():
            return None
        later = np.setdiff1d(np.arange(len(codes)), np.unique(codes, return_index=True)[1])[0]
        return int((codes == codes[later]).argmax()), int(later)

    def slots(self, texts: Any) -> Ints:
        """The number, less 1, of the individual that each text names; or -1. It may be past the last individual."""
        if self.are_names:
            return as_array(pc.index_in(texts, self.names).fill_null(-1)).astype(np.int64)
        numbers = whole_numbers(texts, padded=True)
        slots = np.where(numbers >= self.following, numbers - self.shift - 1, -1).astype(np.int64)
        if self.listed:
            inside = np.flatnonzero((numbers >= self.least) & (numbers < self.following))
            slots[inside] = self._find(numbers[inside].astype(np.int64))
        return slots

    def slot(self, text: str) -> int:
        return int(self.slots(pa.array([text]))[0])

    @cached_property
    def least(self) -> int:
        return int(self.numbers.min())

    def _find(self, numbers: Ints) -> Ints:
        if self.following - self.least <= 16 * self.listed:
            return self.by_number[numbers - self.least]
        (order, ordered), slots = self._ordered, np.empty(len(numbers), np.int64)
        rising = numbers[turns := np.argsort(numbers)]  # searches in order stay in the processor's cache
        at = np.searchsorted(ordered, rising)
        slots[turns] = np.where(ordered[at] == rising, order[at], -1)
        return slots

    @cached_property
    def by_number(self) -> Array:
        """The slot, or -1, for each number from the least id to the greatest."""
        slots = np.full(self.following - self.least, -1, np.int32)
        slots[self.numbers - self.least] = np.arange(self.listed)
        return slots

    @cached_property
    def _ordered(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.numbers)
        return order, self.numbers[order]

    def shown(self, numbers: Array) -> Array:
        """The ids of the individuals with these numbers."""
        numbers = numbers.astype(np.int64)
        is_listed = numbers <= self.listed
        if self.are_names:
            shown = np.empty(len(numbers), object)
            shown[is_listed] = as_array(self.names.take(numbers[is_listed] - 1))
            shown[~is_listed] = [f"{self._prefix}{each}" for each in (numbers[~is_listed] - self.listed).tolist()]
        else:
            shown = numbers + self.shift
            shown[is_listed] = self.numbers[numbers[is_listed] - 1]
        return shown

    @cached_property
    def _prefix(self) -> str:
        """Of the names of those who are in no file. The file may be the result of an earlier run."""
        prefix = "new-"
        while pc.any(pc.starts_with(self.names, prefix)).as_py():
            prefix = f"new-{prefix}"
        return prefix

    @property
    def examples(self) -> list[str]:
        return [str(each) for each in self.shown(np.arange(1, 1 + min(3, self.listed or 3)))]

    @cached_property
    def sha256(self) -> str:
        listed = "\n".join(self.names.to_pylist()).encode() if self.are_names else self.numbers.astype("<i8").tobytes()
        return hashlib.sha256(f"{self.following} ".encode() + listed).hexdigest()


@dataclass
class Target:
    """A kind that references lead to. `size` is how many there are, if that is known. `advice` ends a hint."""

    kind: str
    ids: Ids
    size: int | None = None
    advice: str = ""
    _warned: set[int] = field(default_factory=set)  # the columns

    def slots(self, batch: Batch, column: int, *, is_end: bool = False) -> Array:
        """-1 for none. The end of a link is that only if its cell is empty."""
        slots = self.ids.slots(texts := batch.texts(column))
        is_none = np.zeros(len(slots), np.bool_)
        if (odd := np.flatnonzero(slots < 0)).size:
            is_none[odd], numbers = is_gap(some := texts.take(odd)), plain_numbers(some)
            is_code = np.isin(numbers, (0, -1)) & (not is_end)
            if is_code.any() and column not in self._warned:
                self._warned.add(column)
                why = "ids count from 1" if self.ids.are_usual else "nobody has it"
                message = f"the id {numbers[is_code][0]:g} is read as no {self.kind}, because {why}"
                hint = f"leave such cells empty; if the ids count from 0, give the file of {self.kind} a column `id`"
                batch.doubt(int(odd[is_code][0]), column, message, hint)
            is_none[odd[is_code]] = True
            if self.ids.are_usual and not is_none[odd].all() and batch.are_figures(column):  # such as 1.234 or 1e3
                numbers = batch.numbers(column, 0)
                slots = np.where((numbers == np.floor(numbers)) & (numbers < 2**31), numbers - 1, -1).astype(np.int64)
        self.require(batch, column, slots, is_none)
        return np.where(is_none, -1, slots).astype(np.int32)

    def members(self, batch: Batch, column: int) -> tuple[Ints, Array]:
        """Of a column of lists: the row of each member, and its slot."""
        owners, texts = batch.lists(column)
        slots = self.ids.slots(texts)
        if self.ids.are_usual and (odd := np.flatnonzero(slots < 0)).size:
            numbers = plain_numbers(texts.take(odd))
            slots[odd] = np.where((numbers == np.floor(numbers)) & (np.abs(numbers) < 2**31), numbers - 1, -1)
        self.require(batch, column, slots, np.zeros(len(slots), np.bool_), owners)
        return owners, slots.astype(np.int32)

    def require(self, batch: Batch, column: int, slots: Ints, is_none: Bools, owners: Ints | None = None) -> None:
        ids, fits = self.ids, is_none | ((slots >= 0) & (slots < (2**31 - 1 if self.size is None else self.size)))
        if fits.all():
            return
        if self.size == 0:
            hint = f"there is no {self.kind} at the start; make them with `initial`, or declare these rows a `link`"
        elif ids.listed:
            hint = f"the ids are like {listing(ids.examples)}"
            if ids.are_names and owners is None:
                hint = suggest(batch.texts(column)[int(fits.argmin())].as_py(), ids.names[:10_000].to_pylist(), hint)
        else:
            hint = f"these count from {ids.following:,}" + (f" to {self.size + ids.shift:,}" if self.size else "")
        what = f"the id of a {self.kind}" if owners is None else f"a list of ids of {self.kind}"
        batch.require(column, fits, what, "; ".join(filter(None, (hint, self.advice))), owners)


def whole_numbers(texts: Any, *, padded: bool) -> Floats:
    """NaN for any other text. If `padded`, they may have a plus sign or leading zeros."""
    is_plain = pc.and_(pc.ascii_is_decimal(texts), pc.less(lengths := pc.binary_length(texts), 16))
    if not padded:
        is_plain = pc.and_not(is_plain, pc.and_(pc.starts_with(texts, "0"), pc.greater(lengths, 1)))
    numbers = as_array(pc.if_else(is_plain, texts, "0").cast(pa.int64())).astype(np.float64)
    others = texts.take(odd := np.flatnonzero(~as_array(is_plain)))
    fits = pc.match_substring_regex(others, f"^{_PADDED if padded else _WHOLE}$")
    numbers[odd] = as_array(pc.replace_substring(pc.if_else(fits, others, "nan"), ",", ".").cast(pa.float64()))
    return numbers
