"""The texts that an editor has open. Lines end as the protocol says, and not at a form feed or U+2028."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

from lsprotocol import types as lsp

_LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass
class Document:
    """`units` gives the length of a text as the editor counts it."""

    text: str
    version: int
    units: Callable[[str], int]

    def column(self, position: lsp.Position) -> int:
        """In characters. A position past the end of its line is at that end."""
        line = "".join(_LINE_END.split(self.text)[position.line : position.line + 1])
        return sum(end <= position.character for end in accumulate(map(self.units, line)))

    def _offset(self, position: lsp.Position) -> int:
        starts = [0, *(end.end() for end in _LINE_END.finditer(self.text))]
        return starts[position.line] + self.column(position) if position.line < len(starts) else len(self.text)

    def apply(self, change: lsp.TextDocumentContentChangeEvent) -> None:
        if isinstance(change, lsp.TextDocumentContentChangePartial):
            start, end = map(self._offset, (change.range.start, change.range.end))
            self.text = self.text[:start] + change.text + self.text[end:]
        else:
            self.text = change.text
