"""Turns the parser's complaint into a message about the mistake that probably caused it."""

from __future__ import annotations

import re

from lark import Lark, UnexpectedInput

from psystem.base.errors import ModelError, Source, Span, listing, suggest
from psystem.syntax.pasted import typed

_WORD = re.compile(r"\w+'*|-+>|//|/\*|::|\*\*|\S")
_TERMINALS = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "a text in double quotes",
    "DATE": "a date such as 2020-03-14",
    "LABEL": "a rule's label",
    "CLOSE": "a membrane's end such as `]_1`",
    "CONVENTION": "`decimal_mark`, `date_order`",
    "_ARROW": "`->`",
    "_TO": "`..`",
    "CLOCK": "`day`, `year`",
    "UNIT": "a unit such as `steps` or `days`",
    "_RATE": "`rate`",
    "RELATION": "`near`, `meets`, `with`",
    "_LIKE": "`like`",
    "IN_TURN": "`in turn`",
    "SIDE": "`before`, `after`",
    "WAY": "`held`, `interpolated`",
    "VERB": "`add`, `remove`, `move`",
    "AT_MOST": "`at most`",
    "_LIMIT": "`at most`",
    "OTHER": "`other`",
    "ASSIGN": "`=`",
    "_NEW": "`new`",
    "_LOCALLY": "`in each environment`",
    "_NL": "the end of the line",
    "_SUBSCRIPT": "`[`",
    "$END": "the end of the text",
}
_OPERATORS = {"COMPARE", "PLUS", "MINUS", "TIMES", "DIVIDE", "CIRCUMFLEX", "AND", "OR", "IF", "IN", "FIELD", "VBAR"}
_HABITS = {
    ";": "a statement ends with its line: remove the `;`",
    "-->": "the arrow is `->`",
    "::": "a probability follows `@`",
    "//": "a comment starts with `#`",
    "/*": "a comment starts with `#`",
    "**": "a power is written with `^`",
    '"': "close the quotation marks on the same line",
    "'": "a text stands in double quotes",
    "]": "a membrane ends with its label, and its charge if it has one: `]_1` or `]_1^+`",
    ")": "an environment's bag ends with its name: `)_here`",
}


def explain(error: UnexpectedInput, source: Source, text: str, parser: Lark) -> ModelError:
    """`text` is what the parser was given: the source with its statements joined."""
    at = error.pos_in_stream or 0
    if text[at - 1 : at + 1] in ("//", "/*", "**"):
        at -= 1
    word = _WORD.match(text, at)
    if not word:
        at = len(text[:at].rstrip())
    span = Span(source, at, word.end() if word else at)
    found = word[0] if word else ""
    expected = set(error.interactive_parser.accepts())  # type: ignore[no-untyped-call]
    before = text[text.rfind("\n", 0, at) + 1 : at]
    message = f"unexpected `{found}`" if found else "the line ends too early"
    return ModelError("syntax", span, message, _hint(found, before, text[at:].partition("\n")[0], expected, parser))


def _hint(found: str, before: str, rest: str, expected: set[str], parser: Lark) -> str:
    def spelling(terminal: str) -> str:
        return _TERMINALS.get(terminal) or f"`{parser.get_terminal(terminal).pattern.value}`"

    if found in _HABITS and (found not in "])" or "CLOSE" in expected or "`)_`" in map(spelling, expected)):
        return _HABITS[found]
    if "LABEL" in expected:
        if "->" in typed(rest):
            return "a rule starts with a label and a colon, as in `r1: [a -> b]_0`"
        keywords = sorted(spelling(terminal).strip("`") for terminal in expected - _TERMINALS.keys())
        return suggest(found, keywords, f"a statement starts with a rule's label or one of: {listing(keywords, 40)}")
    if found == "->" and re.fullmatch(r"\s*\w+'*\s*:[^(\[]*", before):
        return "objects stand in an environment or a membrane: `(S -> I)_here`, or `[S -> I]_1`"
    if found in ("to", "until") and " then " in before:
        return "a calendar lists its changes: `0 then 1 from 1992 then 0 from 1995`"
    if found == "lowest":
        return "for the lowest first, write `highest -x first`"
    if rest.startswith("..") and re.search(r"[\w']\s*==?\s*[\w.]+\s*$", before) and "(" in before:
        return "a range is tested with `in`, as in `age in 10..19`"
    if found == "=" and "COMPARE" in expected:
        return "a comparison is written `==`"
    if found in ("@", "rate") and " where " in before:
        return f"the {'probability' if found == '@' else 'rate'} comes before `where`"
    if found in ("@", "rate") and re.search(r"@|\brate\b", before):
        return "a rule has a probability or a rate, not both"
    if found == "=" and "TILDE" in expected and "EQUAL" not in expected:
        return "a draw is written `draw x ~ normal(0, 1)`"
    if found == "~" and "EQUAL" in expected:
        return "a parameter with a distribution is declared with `draw`"
    if found in ("+", "-") and "TIMES" in expected:
        return "objects are separated by commas, and a count that is a sum stands in brackets: `a * (n + 1)`"
    if found == "^" and "CLOSE" in expected:
        return "a count follows `*`, as in `a * 3`"
    if {"NAME", "NUMBER", "MINUS"} <= expected:
        return "expected a number, a name or an expression"
    words = sorted({spelling(terminal) for terminal in expected - _OPERATORS})
    if "PLUS" in expected:
        words.append("an operator")
    return "expected " + " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
