"""The kinds of individuals that a model declares, and what names mean inside their brackets."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

from psystem.base.errors import ModelError, Span, listing, suggest
from psystem.ir import expr as ir
from psystem.ir import individuals as own
from psystem.ir.expr import Expr
from psystem.ir.individuals import Attribute, Get, Species, Who
from psystem.ir.model import Definition, ids_of
from psystem.resolve.expressions import expression, one_of
from psystem.resolve.names import Context, Names, View
from psystem.resolve.sorts import Sorts
from psystem.syntax.tree import Node, items

_MAX_PARTS = 5000


class Individuals:
    def __init__(self, names: Names, species: dict[str, Species]) -> None:
        self.names, self.species, self.sorts = names, species, Sorts(species)
        self.unresolved: dict[tuple[str, str], Node | None] = {}  # a `let`'s formula; None while it is being resolved
        self.counts: dict[str, Definition] = {}  # those that stand in the rates of their rules

    def named(self, name: Node) -> Species:
        if name.text not in self.species:
            hint = suggest(name.text, self.species, f"declare it: `individual {name.text} {{ ... }}`")
            raise ModelError("undeclared", name.span, f"there is no individual `{name.text}`", hint)
        return self.species[name.text]

    def attribute(self, species: str, name: Node) -> Attribute:
        attributes, text = self.species[species].attributes, name.text.lstrip(".")
        if text not in attributes:
            hint = suggest(text, attributes, f"its attributes are {listing(attributes, 30)}")
            raise ModelError("undeclared", name.span, f"{species} has no attribute `{text}`", hint)
        return attributes[text]

    def about(self, who: Who, context: Context, **changes: object) -> Context:
        """The context in which bare names are attributes of `who`."""
        assert context.view
        view = replace(context.view, me=who, attributes=self.species[who.species].attributes, **changes)  # type: ignore[arg-type]
        return replace(context, view=view, observing=False, counting=False, names_objects=False, in_step=False)

    def own_context(self, species: str, site: str) -> Context:
        who = Who(self.species[species].span, "self", species)
        return self.about(who, Context(self.names, view=View(site, aliases={"self": who}, drawers=(who,))))

    def formula(self, species: str, name: str) -> Expr | None:
        traits = self.species[species].traits
        if name not in traits and (species, name) in self.unresolved:
            node, self.unresolved[species, name] = self.unresolved[species, name], None
            if node is None:
                message = f"`{species}.{name}` depends on itself"
                raise ModelError("circular", self.species[species].span, message, "keep such a value in an attribute")
            traits[name] = expression(node, self.own_context(species, f"{species}.{name}"))
            if next(islice(ir.walk(traits[name]), _MAX_PARTS, None), None):
                raise ModelError("too-large", node.span, "this formula is too long", "keep a part in an attribute")
            if not any(isinstance(part, own.Word) and part.code < 0 for part in ir.results(traits[name])):
                traits[name] = self.sorts.checked(traits[name], self.sorts.of(traits[name]))
        return traits.get(name)

    def value(self, node: Node, context: Context, attribute: Attribute) -> Expr:
        """What an attribute is given or compared with."""
        if node.kind == "name" and attribute.words and not self._is_known(node.text, context):
            return own.Word(node.span, node.text)
        return expression(node, context, attribute.domain)

    def conditions(self, pattern: Node | None, who: Who, context: Context) -> tuple[Expr, ...]:
        """`context` is about `who`."""
        tests: list[Expr] = []
        for item in items(pattern):
            if item.kind != "assignment":
                tests.append(expression(item, context))
                continue
            name, sign, value = item.children
            if sign.text != "=":
                raise ModelError("misuse", sign.span, "a pattern changes nothing", "assign on the right of the arrow")
            attribute = self.attribute(who.species, name)
            if name.text == own.ID:
                attribute = replace(attribute, domain=ids_of(who.species, name.span))
            # `here = here` asks for the rule's environment.
            inner = self.about(who, context, local=who) if name.text == own.HERE else context
            choices = (
                self.value(each, inner, attribute) for each in (value.children if value.kind == "either" else [value])
            )
            tests.append(
                one_of(item.span, Get(name.span, who, who.species, name.text, bool(attribute.target)), tuple(choices))
            )
        return tuple(tests)

    def _is_known(self, text: str, context: Context) -> bool:
        view = context.view or View("")
        species = view.me.species if view.me else ""
        is_trait = (species, text) in self.unresolved or (view.me and text in self.species[species].traits)
        return bool(is_trait or text in view.attributes or text in view.aliases or context.is_known(text))

    def field(self, span: Span, of: Expr, name: Node) -> Expr:
        species = self.sorts.of(of)
        if not isinstance(species, str):
            raise ModelError("type", of.span, f"`{of.span.text}` is not an individual", "only those have attributes")
        if trait := self.formula(species, name.text.lstrip(".")):
            formula = ir.rewrite(trait, lambda part: of if part == Who(span, "self", species) else None)
            return replace(formula, span=span)
        attribute = self.attribute(species, name)
        if attribute.members:
            hint = f"write count({attribute.name}), pick({attribute.name}) or item({attribute.name}, 1)"
            raise ModelError("type", span, f"`{attribute.name}` is a whole list", hint)
        return Get(span, of, species, attribute.name, bool(attribute.target))

    def link(self, via: Node, name: str, origin: Who | None, found: Who) -> own.Via:
        """`via Edge`, which leads from `origin` to `found`. `name` is for the link's variable."""
        kind = self.named(via.children[0])
        if not kind.ends:
            hint = f"name the two references that are its ends: `link {kind.name} (source, target)`"
            raise ModelError("misuse", via.span, f"{kind.name} is not a link", hint)
        if origin is None:
            hint = f"ask for each individual, as in `mean(count({found.species}() {via.text}) for {found.species}())`"
            raise ModelError("misuse", via.span, "there is no individual here whose links these could be", hint)
        target = kind.attributes[kind.ends[0]].target
        for stranger in (who.species for who in (origin, found) if who.species != target):
            hint = f"between two kinds, follow the references: `count({kind.name}({kind.ends[0]} = ...))`"
            raise ModelError("type", via.span, f"{kind.name} links {target} with {target}, and not {stranger}", hint)
        return own.Via(via.span, Who(via.children[0].span, name, kind.name), origin)
