"""Parses `.pdp` text with Lark."""

from __future__ import annotations

import io
import sys
import zlib
from functools import cache
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Literal, get_args

from psystem.base.cache import load, store
from psystem.base.errors import ModelError, Source, Span
from psystem.base.files import GRAMMAR, cache_folder
from psystem.syntax.lines import MAX_NESTING, statements
from psystem.syntax.tree import Node
from psystem.syntax.trees import remembered

if TYPE_CHECKING:
    from lark import Lark

Start = Literal["model", "settings", "value", "formula", "indexed"]


@cache
def _parser() -> Lark:
    return cached_parser("pdp", list(get_args(Start)))


def cached_parser(language: str, starts: list[str]) -> Lark:
    import lark

    grammar = (GRAMMAR / f"{language}.lark").read_text(encoding="utf-8")
    key = zlib.crc32(repr((grammar, starts, lark.__version__, sys.version_info[:2])).encode())
    if tables := load(path := cache_folder() / f"{language}-{key:08x}.lark"):
        parser = lark.Lark.load(io.BytesIO(tables))
    else:
        parser = lark.Lark(grammar, parser="lalr", start=starts, propagate_positions=True)
        parser.save(saved := io.BytesIO())
        store(path, saved.getvalue())
    # Most reductions only pass an operand up through the levels of precedence, and need no positions worked out.
    callbacks: Any = parser.parse_interactive("", starts[0]).parser_state.parse_conf.callbacks
    for rule in (rule for rule in parser.rules if rule.options.expand1 and not rule.alias):
        kinds = [symbol.is_term or symbol.name.startswith("_") for symbol in rule.expansion]
        if kinds == [False] and not rule.options.empty_indices:
            callbacks[rule] = itemgetter(0)
    return parser


def parse(source: Source, start: Start) -> Node:
    def anew() -> Node:
        from lark import UnexpectedInput

        from psystem.syntax.mistakes import explain

        text = statements(source)
        try:
            return to_node(_parser().parse(text, start=start), source, 0)
        except UnexpectedInput as error:
            raise explain(error, source, text, _parser()) from None

    return remembered(source, "pdp", anew) if start == "model" else anew()


def to_node(tree: Any, source: Source, depth: int) -> Node:
    """Of one of Lark's trees or tokens."""
    if isinstance(tree, str):
        token: Any = tree
        return Node(token.type, Span(source, token.start_pos or 0, token.end_pos or 0))
    meta = tree.meta
    span = Span(source, 0, 0) if meta.empty else Span(source, meta.start_pos, meta.end_pos)
    if depth > 3 * MAX_NESTING:
        raise ModelError("too-large", span, "this expression is nested too deeply", "name a part with `let`")
    children = [None if child is None else to_node(child, source, depth + 1) for child in tree.children]
    return Node(str(tree.data), span, tuple(children))
