"""Joins physical lines into statements and checks that brackets pair up. Offsets stay as they are."""

from __future__ import annotations

import re

from psystem.base import files
from psystem.base.errors import ModelError, Source, Span
from psystem.syntax.pasted import typed

MAX_NESTING = 40

_PAIRS = {"(": ")", "[": "]", "{": "}"}
_STRING_OR_COMMENT = re.compile(r'"[^"\n]*"|#[^\n]*')
# A membrane's end is one piece, so that its charge is not taken for an operator that ends the line.
_PIECES = re.compile(r'"[^"\n]*"|\]_\w+\^[+-]|[()\[\]{}]|[-+*/%^,=<>@:~→≤≥≠](?=[^\S\n]*\n)|\n\s*')
_GOES_ON = re.compile(
    r"(where|then|near|meets|with|every|highest|off|and|or|if|else|combined\s+by|in\s+each)\s|@|->|→|\+"
    r"|(rate|via|within)[ \t]+[^\s=:,~]|at[ \t]+most\b"
)
_INDIVIDUAL = re.compile(r"[ \t]*individual[ \t]")
_ATTRIBUTE = re.compile(r"\w+['″‴]*[ \t]*:(?!.*(->|→))")
_NEW_STATEMENT = re.compile(
    r"\w+['″‴]*[ \t]*:"
    r"|event[ \t]+\w+[ \t]*:|(series|raster)[ \t]+\w+(\[.*\])?[ \t]+from\b|phases[ \t]+\w+[ \t]*[,=]"
    r"|(path|import|index|param|let|table|switch|environments|membranes|object|initial|place|observe|invariant|scenario"
    r"|final|metric|selection|individual|position|phase)"
    r'[ \t]+[\w"\[(]'
)


def statements(source: Source) -> str:
    """The text with blanks for its comments and for the line breaks inside a statement."""
    text = (
        _STRING_OR_COMMENT.sub(
            lambda m: m[0] if m[0][0] == '"' else " " * len(m[0]), typed(source.text, same_length=True)
        )
        + "\n"
    )
    joined = list(text)
    opened: list[int] = []
    after_operator = False
    for piece in _PIECES.finditer(text):
        at, first = piece.start(), piece[0][0]
        if first in _PAIRS:
            opened.append(at)
            if len(opened) > MAX_NESTING:
                message = f"brackets are nested more than {MAX_NESTING} deep"
                raise ModelError("too-large", Span(source, at, at + 1), message, "name a part with `let`")
        elif first in ")]}":
            _close(source, opened, at)
        elif first == "\n":
            declaring = opened and _INDIVIDUAL.match(text, text.rfind("\n", 0, opened[0]) + 1)
            is_attribute = declaring and _ATTRIBUTE.match(text, piece.end())
            last = piece.end() == len(text) or (_NEW_STATEMENT.match(text, piece.end()) and not is_attribute)
            if last and opened:
                bracket = text[opened[-1]]
                span = Span(source, opened[-1], opened[-1] + 1)
                raise ModelError("syntax", span, f"this `{bracket}` is never closed", f"add its `{_PAIRS[bracket]}`")
            inside = any(text[bracket] != "{" for bracket in opened)
            if not last and (inside or after_operator or _GOES_ON.match(text, piece.end())):
                joined[at : piece.end()] = " " * len(piece[0])
        after_operator = first in "-+*/%^,=<>@:~→≤≥≠"
    return "".join(joined)


def on_one_line(span: Span) -> str:
    """A part of a statement, without its comments and line breaks."""
    text = _STRING_OR_COMMENT.sub(lambda m: m[0] if m[0][0] == '"' else "", typed(span.text))
    return re.sub(r'("[^"]*")|\s+', lambda m: m[1] or " ", text).strip()


def after_label(span: Span) -> str:
    """The same, for what follows the colon of a labelled statement."""
    return on_one_line(span).partition(":")[2].strip()


def comment_on(span: Span) -> str:
    """The comment at the end of a declaration's line, or else the one right above it."""
    marks = r"(?://|/\*)" if files.is_plingua(span.source.path) else "#"
    *_, above, line = ["", *span.source.text[: span.start].rsplit("\n", 2)]
    line += span.source.text[span.start : span.start + 2000].partition("\n")[0]
    found = re.search(rf"{marks}(.*)", re.sub(r'"[^"]*"', "", line)) or re.match(rf"\s*{marks}(.*)", above)
    return found[1].strip(" */=-\t") if found else ""


def _close(source: Source, opened: list[int], at: int) -> None:
    span = Span(source, at, at + 1)
    if not opened:
        raise ModelError("syntax", span, f"this `{span.text}` closes nothing", "remove it, or open it earlier")
    start = opened.pop()
    opener = Span(source, start, start + 1)
    if span.text != _PAIRS[opener.text]:
        message = f"found `{span.text}` while `{opener.text}` is still open"
        raise ModelError("syntax", span, message, f"add `{_PAIRS[opener.text]}` before it", [(opener, "opened here")])
