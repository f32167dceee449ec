"""Parses `.pdp` text with Lark."""

from __future__ import annotations

from functools import cache
from typing import Literal

from lark import Lark, Token, Tree, UnexpectedInput

from psystem.base.errors import ModelError, Source, Span
from psystem.base.files import GRAMMAR
from psystem.syntax.lines import MAX_NESTING, statements
from psystem.syntax.mistakes import explain
from psystem.syntax.tree import Node

Start = Literal["model", "settings", "value"]


@cache
def _parser() -> Lark:
    grammar = (GRAMMAR / "pdp.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", start=["model", "settings", "value"], propagate_positions=True)


def parse(source: Source, start: Start) -> Node:
    text = statements(source)
    try:
        tree = _parser().parse(text, start=start)
    except UnexpectedInput as error:
        raise explain(error, source, text, _parser()) from None
    return to_node(tree, source, 0)


def to_node(tree: Tree[Token] | Token, source: Source, depth: int) -> Node:
    if isinstance(tree, Token):
        return Node(tree.type, Span(source, tree.start_pos or 0, tree.end_pos or 0))
    span = Span(source, 0, 0) if tree.meta.empty else Span(source, tree.meta.start_pos, tree.meta.end_pos)
    if depth > 3 * MAX_NESTING:
        raise ModelError("too-large", span, "this expression is nested too deeply", "name a part with `let`")
    children = tuple(None if child is None else to_node(child, source, depth + 1) for child in tree.children)
    return Node(str(tree.data), span, children)
