"""The rules as a LaTeX document, in the notation of the field's papers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from psystem.explain import latex_individuals, tex
from psystem.explain.notation import ATOM, PRODUCT, SUM, Notation
from psystem.explain.tex import escape
from psystem.ir import expr as ir
from psystem.ir.distributions import DISTRIBUTIONS
from psystem.ir.model import CHARGES, Definition, Drawn, File, Term
from psystem.ir.system import System
from psystem.syntax.lines import after_label


def latex(system: System) -> str:
    lines = [
        r"\documentclass{article}",
        r"\usepackage{amsmath}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\begin{document}",
    ]
    sections = [("", list(_rules(system))), *latex_individuals.sections(system)]
    sections = [section for section in sections if section[1]] or [("", [r"\item There are no rules."])]
    for heading, entries in sections:
        lines += [rf"\subsection*{{{heading}}}"] if heading else []
        lines += [r"\begin{description}\raggedright", *entries, r"\end{description}"]
    return "\n".join([*lines, r"\end{document}", ""])


def _rules(system: System) -> Iterator[str]:
    """Those of counted objects, with the draws, events and series."""
    notation = _Latex(system)
    for name, drawn in system.drawn.items():
        if isinstance(drawn, Drawn):
            yield rf"\item[draw] {notation.draw(system.definitions[name], drawn)}"
    for rule in system.rules:
        left, right = notation.sides(rule)
        chance = notation.formula(rule.probability) if rule.probability else r"\text{else}"
        chance = rf"\text{{rate }} {chance}" if rule.is_rate else chance
        arrow = r"\longrightarrow" if chance == "1" else rf"\xrightarrow{{{chance}}}"
        conditions = ", ".join(f"${condition}$" for condition in notation.conditions(rule))
        yield rf"\item[{escape(rule.label)}] ${left} {arrow} {right}$" + (rf"\quad {conditions}" if conditions else "")
    for event in system.events:
        yield rf"\item[{escape(event.label)}] (event) \texttt{{{escape(after_label(event.span))}}}"
    for name, series in system.definitions.items():
        if isinstance(file := series.body, File) and file.is_series:
            way = "interpolated" if file.is_interpolated else "held"
            yield rf"\item[{escape(name)}] (series) from \texttt{{{escape(file.name)}}}, {way} between its rows"


class _Latex(Notation):
    def draw(self, definition: Definition, drawn: Drawn) -> str:
        names = DISTRIBUTIONS[drawn.distribution].forms[drawn.form].names
        given = (
            f"{self.name(name)} = {self.formula(each)}" for name, each in zip(names, drawn.parameters, strict=True)
        )
        variables = [ir.Variable(axis.span, axis.variable or axis.span.text) for axis in definition.axes]
        distribution = self.call(drawn.distribution, ", ".join(given))
        text = rf"${self.indexed(definition.name, variables, '')} \sim {distribution}$"
        return text + (f" every {drawn.every}" if drawn.every else "") + " in each environment" * drawn.is_local

    def bag(self, terms: Iterable[Term]) -> str:
        return r"\,\allowbreak ".join(map(self.term, terms))

    def term(self, term: Term) -> str:
        text = self.object(term)
        if term.count != ir.Number(term.span, 1):
            text = (
                f"{{{text}}}^{{{self.formula(term.count)}}}"
                if "'" in text
                else f"{text}^{{{self.formula(term.count)}}}"
            )
        return self._over(r"\prod", term.loops) + text

    def _over(self, operator: str, loops: Sequence[ir.Loop], conditions: Sequence[ir.Expr] = ()) -> str:
        ranges = [
            *(self.member(self.name(loop.variable), loop.domain) for loop in loops),
            *map(self.formula, conditions),
        ]
        return f"{operator}_{{{', '.join(ranges)}}} " if loops else ""

    def membrane(self, contents: str, region: int, charge: int) -> str:
        return rf"[\,{contents}\,]_{{{self.name(self.system.regions[region].label)}}}^{{{CHARGES[charge]}}}"

    def outside(self, terms: Sequence[Term], target: ir.Expr | None) -> str:
        return rf"(\,{self.bag(terms)}\,)_{{{self.formula(target) if target else self.name('here')}}}"

    def member(self, value: str, domain: ir.Domain) -> str:
        if isinstance(domain, ir.Range):
            return rf"{self.formula(domain.low, SUM)} \le {value} \le {self.formula(domain.high, SUM)}"
        return rf"{value} \in {self.domain(domain)}"

    def indexed(self, name: str, indices: Sequence[ir.Expr], brackets: str) -> str:
        return self.name(name) + (f"_{{{','.join(map(self.formula, indices))}}}" if indices else "")

    def name(self, name: str) -> str:
        return tex.name(name)

    def number(self, value: float) -> str:
        return tex.number(value)

    def word(self, word: str) -> str:
        return rf"\text{{ {word} }}" if word.isalpha() else f" {tex.SIGNS.get(word, word)} "

    def power(self, base: str, exponent: ir.Expr) -> str:
        return f"{{{base}}}^{{{self.formula(exponent)}}}"

    def call(self, function: str, arguments: str) -> str:
        return tex.call(function, arguments)

    def _count(self, count: ir.Count, kept: Sequence[int], key: str, region: int | None) -> str:
        family, given = self.system.families[key], dict(zip(kept, map(self.formula, count.indices), strict=True))
        indices = ",".join(given.get(at, r"\cdot") for at in range(len(family.axes)))
        text = self.name(family.name) + (f"_{{{indices}}}" if given else "")
        return f"[{text}]_{{{self.name(self.system.regions[region].label)}}}" if region else text

    def other(self, expr: ir.Expr) -> tuple[str, int]:
        if isinstance(expr, ir.Fold):
            return self._over("\\" + expr.operator, expr.loops, expr.conditions) + self.formula(expr.body, PRODUCT), SUM
        if isinstance(expr, ir.Total):
            return self.call("total", self.formula(expr.body)), ATOM
        if isinstance(expr, ir.Elsewhere):
            return rf"({self.formula(expr.body)})_{{{self.formula(expr.place)}}}", ATOM
        if isinstance(expr, ir.Count) and isinstance(expr.what, ir.Objects):
            counts = [self._count(expr, expr.what.kept, *each) for each in expr.what.families]
            return " + ".join(counts), SUM if counts[1:] else ATOM
        text = expr.text if isinstance(expr, ir.Label) else super().other(expr)[0]
        return rf"\text{{{escape(text)}}}", ATOM
