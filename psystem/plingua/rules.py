"""P-Lingua's rules and multisets as IR. Ranges stay loops, except where a membrane's label depends on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from psystem.base.errors import ModelError, Span, warning
from psystem.ir import expr as ir
from psystem.ir.dependence import free_variables
from psystem.ir.expr import Expr
from psystem.ir.model import ENVIRONMENT, Family, Rewrite, Rule, Term, family_key
from psystem.plingua.formulas import Cases, Warn
from psystem.plingua.structure import Side, Structure, charge, label
from psystem.resolve.names import BUILT_IN
from psystem.syntax.tree import Node, items

_NOT_PDP = "a rule rewrites objects in and around one membrane, or moves one between environments"


class _NoSuchMembrane(Exception):
    """Its argument is the label."""


class Collector:
    def __init__(self, structure: Structure, warn: Warn) -> None:
        self._structure, self._warn = structure, warn
        self.rules: list[Rule] = []
        self.families: dict[str, Family] = {}
        self._bounds: dict[str, list[tuple[int, int]]] = {}
        self._bags: dict[tuple[int, Expr | None], list[Rewrite]] = {}
        self._labels: Counter[str] = Counter()
        self._lines: dict[Span, int] = {}

    @property
    def initial(self) -> tuple[Rewrite, ...]:
        return tuple(rewrite for bag in self._bags.values() for rewrite in bag)

    def add(self, node: Node, cases: Cases) -> None:
        if not cases.scope.size:
            return
        is_rule = node.kind == "rule"
        labels = [part for part in _labels(node) if not (is_rule and self._names_environments(part, cases))]
        for part in cases.pin(labels):
            try:
                self._rule(node, part) if is_rule else self._multiset(node, part)
            except _NoSuchMembrane as missing:
                (where,) = missing.args
                message = f"there is no membrane or environment {label(where, part)}, so this has no effect"
                self._warn(warning("no-membrane", where.span, message, str(self._structure)))

    def _names_environments(self, node: Node, cases: Cases) -> bool:
        if node.kind == "WORD" or not self._structure.is_plain:
            return False
        return bool(np.isin(cases.index(node)[1], list(self._structure.by_name.values())).all())

    def _environment(self, node: Node, cases: Cases, known: dict[str, int]) -> Expr:
        if self._names_environments(node, cases) and free_variables(expr := cases.index(node)[0]):
            return expr
        if label(node, cases) not in known:
            raise _NoSuchMembrane(node)
        return ir.Number(node.span, known[label(node, cases)])

    def _address(self, name: Node, place: Node | None, cases: Cases) -> tuple[int, Expr | None]:
        """A region, and the environment if it is not meant in all."""
        structure = self._structure
        if label(name, cases) not in structure.region:
            return ENVIRONMENT, self._environment(name, cases, structure.by_label)
        return structure.region[label(name, cases)], self._environment(
            place, cases, structure.by_name
        ) if place else None

    def _multiset(self, node: Node, cases: Cases) -> None:
        address, operator, bag = node.children
        region, environment = self._address(address.children[0], address.children[1], cases)
        if operator.kind == "ASSIGN":
            self._bags[region, environment] = []
        loops, conditions = _limits(cases, environment)
        rewrites = (
            Rewrite(node.span, (), (term,), loops, conditions) for term in self._terms(items(bag), region, cases)
        )
        self._bags.setdefault((region, environment), []).extend(rewrites)

    def _rule(self, node: Node, cases: Cases) -> None:
        left, right, probability = node.children
        outside, before = _one_membrane(left)
        _, inner, rewritten, name, place = before.children
        if (right is None) == (rewritten is None) or name is None or (right is None and outside):
            raise ModelError("syntax", node.span, "this is not a rule", "write `u [v]'1 --> x [y]'1` or `[v --> y]'1`")
        if probability is None:
            raise ModelError("syntax", node.span, "this rule has no probability", "end it with `:: 1`")
        products, after = _one_membrane(right) if right else ([], before)
        if (other := after.children[3]) and label(other, cases) != label(name, cases):
            raise ModelError("unsupported", other.span, "a rule has the same membrane on both sides", _NOT_PDP)
        old, new = Side.of(inner), Side.of(rewritten or after.children[1])
        environment: Expr | None
        if old.membranes or new.membranes:
            if label(name, cases) != self._structure.container or old.terms or new.terms:
                raise ModelError("unsupported", node.span, "this rule has membranes inside a membrane", _NOT_PDP)
            region = ENVIRONMENT
            environment, takes, makes = self._move(node, old.membranes, new.membranes, cases)
        else:
            region, environment = self._address(name, place, cases)
            parent = self._structure.regions[region].parent
            takes = self._terms(outside, parent, cases) + self._terms(old.terms, region, cases)
            makes = self._terms(products, parent, cases) + self._terms(new.terms, region, cases)
        if region == ENVIRONMENT and (outside or products or charge(before) or charge(after)):
            raise ModelError("unsupported", node.span, "an environment has no charge, and nothing around it", _NOT_PDP)
        if not takes:
            raise ModelError(
                "misuse", left.span, "this rule takes nothing, so it would never stop", "give it an object"
            )
        rewrite = node.span, takes, makes, *_limits(cases, environment)
        chance = cases.probability(probability)
        self.rules.append(Rule(*rewrite, self._label(node.span), region, charge(before), charge(after), chance))

    def _move(
        self, node: Node, old: Sequence[Node], new: Sequence[Node], cases: Cases
    ) -> tuple[Expr, tuple[Term, ...], tuple[Term, ...]]:
        def objects(membranes: Sequence[Node]) -> list[tuple[Expr, Term]]:
            found = []
            for membrane in membranes:
                side, name = Side.of(membrane.children[1]), membrane.children[3]
                if name is None or side.membranes or charge(membrane) or membrane.children[2]:
                    raise ModelError("unsupported", membrane.span, "this is not an environment", _NOT_PDP)
                environment, terms = (
                    self._environment(name, cases, by_label),
                    self._terms(side.terms, ENVIRONMENT, cases),
                )
                if len(terms) > 1 or any((cases.evaluate(term.count) > 1).any() for term in terms):
                    raise ModelError("unsupported", membrane.span, "a move has one object in each environment", hint)
                found += [(environment, term) for term in terms]
            return found

        by_label, hint = self._structure.by_label, "P-Lingua allows no more; the .pdp language does"
        taken = objects(old)
        if len(taken) != 1:
            raise ModelError("unsupported", node.span, "a move takes exactly one object", hint)
        origin, term = taken[0]
        return origin, (term,), tuple(replace(made, target=None if to == origin else to) for to, made in objects(new))

    def _terms(self, nodes: Iterable[Node], region: int, cases: Cases) -> tuple[Term, ...]:
        terms = []
        for node in nodes:
            (word, arguments), count = node.children[0].children, node.children[1]
            name = f"{word.text}'" if word.text in BUILT_IN else word.text
            indices = [cases.index(argument) for argument in items(arguments)]
            self._widen(name, [(int(values.min()), int(values.max())) for _, values in indices], node.children[0].span)
            copies = cases.count(count, self._warn) if count else ir.Number(node.span, 1)
            terms.append(Term(node.span, family_key(name, len(indices)), tuple(e for e, _ in indices), copies, region))
        return tuple(terms)

    def _widen(self, name: str, bounds: list[tuple[int, int]], span: Span) -> None:
        """Nothing is declared, so an object's ranges are those that its uses need."""
        key = family_key(name, len(bounds))
        known = self._bounds.get(key, bounds)
        self._bounds[key] = [(min(a[0], b[0]), max(a[1], b[1])) for a, b in zip(known, bounds, strict=True)]
        span = self.families[key].span if key in self.families else span
        axes = tuple(ir.Range(span, ir.Number(span, low), ir.Number(span, high)) for low, high in self._bounds[key])
        self.families[key] = Family(span, name, axes)

    def _label(self, span: Span) -> str:
        """P-Lingua's rules have no labels, so each is called after its line."""
        if span not in self._lines:
            self._lines[span] = span.line
        name = f"line{self._lines[span]}"
        self._labels[name] += 1
        return name if self._labels[name] == 1 else f"{name}_{self._labels[name]}"


def _labels(node: Node) -> list[Node]:
    own = {"membrane": node.children[3:], "address": node.children}.get(node.kind, ())
    return [part for part in own if part] + [found for child in node.children if child for found in _labels(child)]


def _one_membrane(node: Node) -> tuple[list[Node], Node]:
    side = Side.of(node)
    if len(side.membranes) != 1:
        message = (
            f"this side of the rule has {len(side.membranes)} membranes, and membranes neither divide nor dissolve"
        )
        raise ModelError("unsupported", node.span, message, _NOT_PDP)
    return side.terms, side.membranes[0]


def _limits(cases: Cases, environment: Expr | None) -> tuple[tuple[ir.Loop, ...], tuple[Expr, ...]]:
    if environment is None:
        return tuple(cases.loops), tuple(cases.conditions)
    # With its variables outermost, the test of the environment prunes the other loops.
    early = free_variables(environment)
    loops = sorted(cases.loops, key=lambda loop: loop.variable not in early or bool(free_variables(loop.domain)))
    here = ir.Operation(environment.span, "==", (ir.Here(environment.span), environment))
    return tuple(loops), (here, *cases.conditions)
