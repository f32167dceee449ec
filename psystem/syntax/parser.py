"""Parses `.pdp` text with Lark."""

from __future__ import annotations

import io
import sys
import zlib
from functools import cache
from typing import Literal, get_args

import lark
from lark import Lark, Token, Tree, UnexpectedInput

from psystem.base.cache import load, store
from psystem.base.errors import ModelError, Source, Span
from psystem.base.files import GRAMMAR, cache_folder
from psystem.syntax.lines import MAX_NESTING, statements
from psystem.syntax.mistakes import explain
from psystem.syntax.tree import Node

Start = Literal["model", "settings", "value", "formula", "indexed"]


@cache
def _parser() -> Lark:
    return cached_parser("pdp", list(get_args(Start)))


def cached_parser(language: str, starts: list[str]) -> Lark:
    grammar = (GRAMMAR / f"{language}.lark").read_text(encoding="utf-8")
    key = zlib.crc32(repr((grammar, starts, lark.__version__, sys.version_info[:2])).encode())
    if tables := load(path := cache_folder() / f"{language}-{key:08x}.lark"):
        return Lark.load(io.BytesIO(tables))
    parser = Lark(grammar, parser="lalr", start=starts, propagate_positions=True)
    parser.save(saved := io.BytesIO())
    store(path, saved.getvalue())
    return parser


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
