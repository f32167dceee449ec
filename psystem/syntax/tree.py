"""The syntax tree. A node's `kind` is the name of a rule or terminal in the grammar."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from psystem.base.errors import Span
from psystem.syntax.pasted import typed


@dataclass(slots=True, unsafe_hash=True)  # as a span
class Node:
    kind: str
    span: Span
    children: tuple[Any, ...] = ()  # nodes, and None for each optional part that is left out

    @property
    def text(self) -> str:
        return typed(self.span.text)

    @property
    def unquoted(self) -> str:
        """The contents of a string."""
        return self.span.text[1:-1]


def items(node: Node | None) -> tuple[Node, ...]:
    """The children of an optional list."""
    return node.children if node else ()
