"""The members of an index, and the texts that name them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from psystem.base.arrays import Ints
from psystem.base.errors import listing
from psystem.sheets.keys import Keys

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclass(frozen=True, eq=False)
class Index:
    """Distinct whole numbers in order. If they have labels they are 1, 2, ..."""

    name: str
    values: Ints
    labels: tuple[str, ...] = ()
    aliases: Mapping[str, int] = field(default_factory=dict)  # other labels, each with its position
    totals: Collection[str] = ()  # the labels in its file that stand for sums of members

    @classmethod
    def of_texts(cls, name: str, texts: Sequence[str], aliases: Mapping[str, int]) -> Index:
        if all(_WHOLE.fullmatch(text) for text in texts):
            return cls(name, np.array([int(text) for text in texts], np.int64), (), aliases)
        return cls(name, np.arange(1, len(texts) + 1), tuple(texts), aliases)

    def __len__(self) -> int:
        return len(self.values)

    def __str__(self) -> str:
        if not len(self):
            return "nothing"
        return f"{self.values[0]}..{self.values[-1]}" if self._consecutive else listing(self.values)

    @cached_property
    def _consecutive(self) -> bool:
        return bool((np.diff(self.values) == 1).all())

    @cached_property
    def texts(self) -> tuple[str, ...]:
        return self.labels or tuple(map(str, self.values.tolist()))

    @cached_property
    def by_text(self) -> dict[str, int]:
        """The position of the member that each label or alias names."""
        return {**self.aliases, **{text: position for position, text in enumerate(self.texts)}}

    def find(self, text: str) -> int | None:
        """The position of the member that a cell of a file names."""
        return self._keys.find(text)

    @cached_property
    def _keys(self) -> Keys:
        return Keys(self.by_text)

    def position(self, value: float) -> int | None:
        """Where a number stands, if that is quickly found."""
        is_plain = isinstance(value, int) and self._consecutive and len(self.values)
        return at if is_plain and 0 <= (at := int(value) - int(self.values[0])) < len(self.values) else None

    def positions(self, values: Ints) -> Ints:
        """Where each of `values` stands, or -1."""
        if not len(self):
            return np.full(values.shape, -1)
        if self._consecutive:
            return np.where((values >= self.values[0]) & (values <= self.values[-1]), values - self.values[0], -1)
        order = np.argsort(self.values)
        nearest = order[np.searchsorted(self.values, values, sorter=order).clip(max=len(self) - 1)]
        return np.where(self.values[nearest] == values, nearest, -1)


def spelt(value: int, labels: Sequence[str] | None) -> str:
    """A member of an index, as a rule would have it."""
    return f'"{labels[value - 1]}"' if labels else str(value)
