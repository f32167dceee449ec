"""Kinds of individuals and their rules, as LaTeX.

They are typeset from the syntax tree, because the IR has their lets inlined and their draws expanded.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import groupby

from psystem.base.errors import Span
from psystem.explain import tex
from psystem.ir.system import System
from psystem.syntax.lines import on_one_line
from psystem.syntax.parser import parse
from psystem.syntax.tree import Node, items

Section = tuple[str, list[str]]  # a heading, and the items of a list

_ABOUT_A_KIND = ("individual", "position", "position_on", "grid", "link", "trait")
_PIECES = re.compile(r"(?P<words>[^\W\d]\w*(?: [^\W\d]\w*)*)|[-+*<>=!]=|\.\.|\S")
_SIGNS = tex.SIGNS | {",": r",\allowbreak", "|": r"\mid", "..": r"\ldotp\ldotp", ":": r"\colon"}
_SIGNS |= {"{": r"\{", "}": r"\}", "+=": r"\mathrel{{+}{=}}", "-=": r"\mathrel{{-}{=}}", "*=": r"\mathrel{{\cdot}{=}}"}
_LOOSE = ("choice", "disjunction", "conjunction", "negation_of", "comparison", "membership", "sum")
_OVER_THE_ARROW = 45  # characters, which cannot be broken into lines there


def sections(system: System) -> Iterator[Section]:
    """The kinds, and then each phase."""
    if not system.species:
        return
    typesetter = _Typesetter(system)
    statements = [node for source in system.sources for node in parse(source, "model").children]
    about = [node for node in statements if node.kind in _ABOUT_A_KIND]
    yield (
        "Individuals",
        [typesetter.kind(name, [node for node in about if node.children[0].text == name]) for name in system.species],
    )
    written = {node.span: node for node in statements}
    for _, (first, *others) in groupby(sorted(system.acts, key=lambda act: act.phase), lambda act: act.phase):
        heading = f"Phase {tex.escape(first.phase_name)}" + ", in turn" * first.in_turn
        yield heading, [typesetter.rule(written[act.span]) for act in (first, *others)]


class _Typesetter:
    def __init__(self, system: System) -> None:
        self._system = system

    def kind(self, name: str, statements: Sequence[Node]) -> str:
        """A line for each group of attributes, for its place in space, and for each let."""
        lines: list[str] = []
        for node in sorted(statements, key=lambda node: _ABOUT_A_KIND.index(node.kind)):
            if node.kind == "individual":
                lines += map(self.math, node.children[1:])
            elif node.kind == "trait":
                _, field, formula = node.children
                lines.append(rf"\text{{let }} {tex.name(field.text[1:])} := {self.math(formula)}")
            else:
                lines.append(self.math(node))
        return rf"\item[{tex.escape(name)}] " + ("\\newline\n".join(map(_inline, lines)) or r"\leavevmode")

    def rule(self, node: Node) -> str:
        label, *parts = filter(None, node.children)
        arrow = self._arrow_in(node)
        left = [part for part in parts if part.span.end <= arrow]
        right = [part for part in parts[len(left) :][:1] if part.kind in ("effects", "births")]
        clauses, above = [], ""
        for before, part in zip([label, *parts], parts, strict=False):
            if part in left or part in right:
                continue
            if part.kind == "rate" or "@" in on_one_line(_between(before.span.end, part.span.start, node)):
                above = self.math(part)
                if len(on_one_line(part.span)) > _OVER_THE_ARROW:
                    above = r"\text{rate } \ast" if part.kind == "rate" else r"\ast"
                    clauses.append(rf"\ast = {self.math(part.children[0] if part.kind == 'rate' else part)}")
            else:
                clauses.append(self.math(part))
        sign = rf"\xrightarrow{{{above}}}" if above else r"\longrightarrow"
        sides = (self._joined(side) if side else r"\emptyset" for side in (left, right))
        text = f" {sign} ".join(sides)
        return rf"\item[{tex.escape(label.text)}] " + r"\quad ".join(map(_inline, (text, *clauses)))

    def _arrow_in(self, node: Node) -> int:
        """Where the part before a rule's arrow ends."""
        ends: list[int] = [part.span.end for part in node.children if part]
        starts = [*(part.span.start for part in node.children[1:] if part), node.span.end]
        return next(a for a, b in zip(ends, starts, strict=True) if "->" in on_one_line(_between(a, b, node)))

    def math(self, node: Node) -> str:
        parts = node.children
        match node.kind:
            case "name" | "NAME":
                return self._name(node.text)
            case "FIELD":
                return "." + tex.name(node.text[1:])
            case "number":
                text = node.text.replace("_", "")
                return tex.number(int(text) if text.isdigit() else float(text))
            case "string":
                return rf"\text{{{tex.escape(node.unquoted)}}}"
            case "date":
                return rf"\text{{{tex.escape(node.text)}}}"
            case "power":
                return f"{{{self.math(parts[0])}}}^{{{self._bare(parts[1])}}}"
            case "lookup" | "pattern":
                return f"{{{self.math(parts[0])}}}_{{{self.math(parts[1])}}}"
            case "grid":
                rest = self._joined(
                    [part for part in parts[1:] if part], _between(parts[0].span.end, node.span.end, node)
                )
                return rf"\text{{grid }} {self.math(parts[0])}\colon {rest}"
            case "negation_of":
                return rf"\text{{not }} {self.math(parts[0])}"
            case "membership":
                return rf"{self.math(parts[0])} \in {self.math(parts[1])}"
            case "loop" if parts[1]:
                return rf"{self.math(parts[0])} \in {self.math(parts[1])}"
            case "loops":
                return r",\allowbreak ".join(map(self.math, parts))
            case "call" if parts[0].text not in self._system.species and parts[0].text != "count" and not parts[2]:
                return tex.call(parts[0].text, self.math(parts[1]) if parts[1] else "")
            case "call" | "search" | "survey" if parts[0].text not in self._system.species:
                return self._aggregate(node)
            case "fold":
                over = r",\allowbreak ".join(map(self.math, (parts[2], *items(parts[3]))))
                body = f"({self.math(parts[1])})" if parts[1].kind in _LOOSE else self.math(parts[1])
                return rf"{_operator(parts[0].text)}_{{{over}}} {body}"
            case "effect":
                return f"{self.math(parts[0])}({_SIGNS[','].join(f' {self._effect(x)}' for x in items(parts[1]))})"
            case "term":
                text = self.math(parts[0]) + (f"_{{{self.math(parts[1])}}}" if parts[1] else "")
                text = f"{{{text}}}" if "'" in text else text
                return f"{text}^{{{self._bare(parts[2])}}}" if parts[2] else text
            case "outside" | "in_environment":
                return rf"(\,{self.math(parts[0]) if parts[0] else ''}\,)_{{{self.math(parts[1])}}}"
            case "inside" | "in_membrane":
                label = parts[1].text[2:].partition("^")[0]
                return rf"[\,{self.math(parts[0]) if parts[0] else ''}\,]_{{{tex.name(label)}}}"
        return self._joined([part for part in parts if part], node.span)

    def _joined(self, parts: Sequence[Node], span: Span | None = None) -> str:
        """The parts, and the keywords and signs that stand between them."""
        span = span or Span(parts[0].span.source, parts[0].span.start, parts[-1].span.end)
        pieces, at = [], span.start
        for part in (part for part in parts if part.span.end):
            pieces += [_keywords(Span(span.source, at, part.span.start)), self.math(part)]
            at = part.span.end
        return " ".join(filter(None, [*pieces, _keywords(Span(span.source, at, span.end))]))

    def _aggregate(self, node: Node) -> str:
        """Over a set in braces."""
        function, *parts = filter(None, node.children)
        if node.kind == "survey":
            inside = rf"{self.math(parts[0])} : {self._joined(parts[1:])}"
        else:
            inside = self._joined(parts, _between(function.span.end, node.span.end, node)).strip()[1:-1]
        return rf"{_operator(function.text)}\{{ {inside} \}}"

    def _effect(self, node: Node) -> str:
        if node.kind == "assignment" and node.children[1].text == "=":
            return f"{self.math(node.children[0])} := {self.math(node.children[2])}"
        return self.math(node)

    def _bare(self, node: Node) -> str:
        return self.math(node.children[0] if node.kind == "brackets" else node)

    def _name(self, name: str) -> str:
        if name in self._system.species:
            return rf"\textsf{{{tex.escape(name)}}}"
        return r"\infty" if name == "inf" and name not in self._system.definitions else tex.name(name)


def _inline(math: str) -> str:
    """Without the space around a keyword that stands first or last."""
    return "$" + re.sub(r"^\\;|(?<=\\\{ )\\;|\\;(?= \\\}|$)", "", math) + "$"


def _between(start: int, end: int, node: Node) -> Span:
    return Span(node.span.source, start, end)


def _operator(function: str) -> str:
    return {"count": r"\#", "sum": r"\sum"}.get(function, rf"\operatorname*{{{tex.escape(function)}}}")


def _keywords(span: Span) -> str:
    def piece(found: re.Match[str]) -> str:
        if found["words"]:
            return rf"\;\allowbreak\text{{{tex.escape(found[0])}}}\;"
        return _SIGNS.get(found[0]) or (found[0] if found[0] in "()[]+-/<>=" else rf"\text{{{tex.escape(found[0])}}}")

    return " ".join(map(piece, _PIECES.finditer(on_one_line(span))))
