"""The membranes that `@mu` builds, as environments and the one tree that they all hold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from psystem.base.errors import ModelError, Span, listing
from psystem.ir import expr as ir
from psystem.ir.model import CHARGES, ENVIRONMENT, Labels, Listed, Members, Region
from psystem.plingua.formulas import Formulas
from psystem.syntax.tree import Node


@dataclass(frozen=True)
class Side:
    """The objects and the membranes that stand beside each other."""

    terms: list[Node]
    membranes: list[Node]

    @classmethod
    def of(cls, node: Node) -> Side:
        parts = [part for part in node.children if part]
        terms = [term for part in parts if part.kind == "bag" for term in part.children]
        return cls(terms, [part for part in parts if part.kind == "membrane"])


def charge(membrane: Node) -> int:
    sign = membrane.children[0]
    return CHARGES.index(sign.text) if sign else 0


def label(node: Node, formulas: Formulas) -> str:
    return node.text if node.kind == "WORD" else str(formulas.integers(node, "a label")[0])


@dataclass
class _Membrane:
    span: Span
    label: str
    environment: str
    charge: int
    children: list[_Membrane] = field(default_factory=list)

    def all(self) -> Iterator[_Membrane]:
        yield self
        for child in self.children:
            yield from child.all()

    def shape(self) -> list[object]:
        return [(child.label, child.charge, child.shape()) for child in sorted(self.children, key=lambda m: m.label)]


class Tree:
    def __init__(self) -> None:
        self.root: _Membrane | None = None

    def grow(self, node: Node, formulas: Formulas) -> None:
        address, operator, side = node.children
        if address is None:
            membranes = self._build(side, formulas, "")
            if len(membranes) != 1 or operator.kind == "ADD":
                raise ModelError("misuse", node.span, "`@mu` is one outermost membrane", "write `@mu = [ ... ]'p;`")
            self.root = membranes[0]
            return
        name, environment = (part and label(part, formulas) for part in address.children)
        found = (
            [m for m in self.root.all() if m.label == name and environment in (None, m.environment)]
            if self.root
            else []
        )
        if not found:
            raise ModelError("undeclared", address.span, "there is no such membrane yet", "build it first with `@mu`")
        for membrane in found:
            kept = membrane.children if operator.kind == "ADD" else []
            membrane.children = kept + self._build(side, formulas, membrane.environment)

    def _build(self, node: Node, formulas: Formulas, inherited: str) -> list[_Membrane]:
        side, built = Side.of(node), []
        if side.terms:
            raise ModelError("unsupported", side.terms[0].span, "`@mu` holds no objects", "give them with `@ms`")
        for membrane in side.membranes:
            _, inner, after, name, place = membrane.children
            if name is None or after:
                raise ModelError("syntax", membrane.span, "this is not a labelled membrane", "write it like `[]'1`")
            environment = label(place, formulas) if place else inherited
            children = self._build(inner, formulas, environment)
            built.append(_Membrane(membrane.span, label(name, formulas), environment, charge(membrane), children))
        return built


class Structure:
    """`by_label` and `by_name` give each environment's number; `region` gives each membrane's."""

    def __init__(self, tree: Tree, top: Span) -> None:
        root = tree.root
        if root is None:
            raise ModelError("misuse", top, "this model has no membranes", "build them in `main`, with `@mu`")
        has_names = any(child.environment for child in root.children)
        places = root.children if has_names else [_Membrane(root.span, "", "1", 0, [root])]
        names = [place.environment for place in places]
        for place in places:
            if not place.environment or names.count(place.environment) > 1:
                raise ModelError("misuse", place.span, "this environment has no name of its own", "write `]'101,101`")
            if place.charge or place.shape() != places[0].shape():
                message = f"environment {place.environment} is charged, or its membranes differ from the first one's"
                raise ModelError("unsupported", place.span, message, "all environments hold the same tree")
        numbered = all(name.isdecimal() and name == str(int(name)) and len(name) < 18 for name in names)
        numbers = [int(name) for name in names] if numbered else range(1, len(names) + 1)
        self.container = root.label if has_names else None
        self.by_name = dict(zip(names, numbers, strict=True))
        self.by_label = {place.label: self.by_name[place.environment] for place in places}
        self.is_plain = numbered and self.by_label == self.by_name  # an environment's label is then its number
        self.members: Members = Labels(root.span, tuple(names))
        if numbered:
            self.members = Listed(root.span, tuple(ir.Number(root.span, number) for number in numbers))
        self.regions = [Region(root.span, "", ENVIRONMENT, 0)]
        self.region: dict[str, int] = {}
        self._add(places[0], ENVIRONMENT)

    def _add(self, outer: _Membrane, parent: int) -> None:
        for membrane in outer.children:
            if membrane.label in self.region or membrane.label in self.by_label:
                message = f"the label {membrane.label} is used twice in one environment"
                raise ModelError("duplicate", membrane.span, message, "give each membrane its own")
            self.region[membrane.label] = len(self.regions)
            self.regions.append(Region(membrane.span, membrane.label, parent, membrane.charge))
            self._add(membrane, self.region[membrane.label])

    def __str__(self) -> str:
        return f"the membranes are {listing(self.region)}, in the environments {listing(self.by_name)}"
