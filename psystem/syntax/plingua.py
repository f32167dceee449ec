"""Parses P-Lingua text with Lark."""

from __future__ import annotations

import re
from functools import cache, lru_cache

from lark import Lark, UnexpectedInput

from psystem.base.errors import ModelError, Source, Span, listing
from psystem.syntax.parser import cached_parser, to_node
from psystem.syntax.tree import Node
from psystem.syntax.trees import remembered

COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_WORD = re.compile(r"-+>|/\*|::|@?\w+|\S")
_SPELLINGS = {
    **dict.fromkeys(["NAME", "CONSTANT"], "a name"),
    **{"NUMBER": "a number", "WORD": "a label", "PATH": "a file name in quotes", "COMPARE": "`<=`"},
    **dict.fromkeys(["MODEL", "FUNCTION", "_CAST", "$END", "TIMES", "DIVIDE", "POWER", "PLUS", "MINUS"], ""),
}
_HABITS = {
    "->": "the arrow has two dashes: `-->`",
    "/*": "close this comment with `*/`",
    "*": "after an object's `*` comes one number, variable or parenthesis",
    "@module": "the modules of abcd-gpu's adaptive simulator are not read; remove these marks",
    "@modules": "the modules of abcd-gpu's adaptive simulator are not read; remove these marks",
}


@cache
def _parser() -> Lark:
    return cached_parser("plingua", ["program"])


def without_comments(text: str) -> str:
    """Offsets stay as they are."""
    return COMMENT.sub(lambda comment: " " * len(comment[0]), text)


@lru_cache(4)  # a model is read again for each set of parameters
def parse(source: Source) -> Node:
    def anew() -> Node:
        try:
            return to_node(_parser().parse(source.text), source, 0)
        except UnexpectedInput as error:
            raise _explain(error, source) from None

    return remembered(source, "plingua", anew)


def _explain(error: UnexpectedInput, source: Source) -> ModelError:
    text, at = source.text, error.pos_in_stream or 0
    if getattr(getattr(error, "token", None), "type", "") == "$END":
        at = len(text.rstrip())
    if at and text[at - 1 : at + 1] in ("/*", "->"):
        at -= 1
    word = _WORD.match(text, at)
    accepted = error.interactive_parser.accepts()  # type: ignore[no-untyped-call]
    spelt = {
        _SPELLINGS[name] if name in _SPELLINGS else f"`{_parser().get_terminal(name).pattern.value}`"
        for name in accepted
    }
    hint = _HABITS.get(word[0] if word else "") or f"expected one of: {listing(sorted(spelt - {''}))}"
    message = f"unexpected `{word[0]}`" if word else "the file ends too early"
    return ModelError("syntax", Span(source, at, word.end() if word else at), message, hint)
