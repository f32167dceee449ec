"""Resolves the declarations of individuals. Several modules may each add attributes, or values of a state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from psystem.base.errors import ModelError, Span, listing, suggest
from psystem.ir import expr as ir
from psystem.ir.individuals import HERE, ID, Attribute, Species, Storage
from psystem.ir.model import TEXTS
from psystem.resolve.expressions import domain
from psystem.resolve.individuals import Individuals
from psystem.resolve.names import BUILT_IN, Context, Names, declare_once
from psystem.resolve.personal import PersonalFormulas
from psystem.resolve.positions import declare_positions, given_coordinates
from psystem.syntax.tree import Node

MAX_WORDS = 60
_PLAIN: dict[str, Storage] = {"real": "real", "real32": "real32", "time": "time", "integer": "integer", "flag": "flag"}
_TAKEN = (*BUILT_IN, ID, "self", "none", "now", "distance", "run", "environment", "individual")


def declare_species(of: Mapping[str, Sequence[Node]], names: Names) -> Individuals:
    attributes: dict[str, dict[str, Attribute]] = {}
    spans: dict[str, Span] = {}
    for node in (*of["individual"], *of["grid"]):
        name = node.children[0]
        if name.text in names.values or name.text in names.indices or name.text in names.families:
            raise ModelError("duplicate", name.span, f"the name `{name.text}` appears twice", "rename one of them")
        span = spans.setdefault(name.text, name.span)
        own = Attribute(span, ID, "time"), Attribute(span, HERE, "integer", domain=ir.Environments(span))
        attributes.setdefault(name.text, {attribute.name: attribute for attribute in own})
    for kind, coordinate in given_coordinates(of):
        attributes.get(kind, {})[coordinate.name] = coordinate
    seen: dict[str, Span] = {}
    formulas: dict[tuple[str, str], Node] = {}
    for node in of["individual"]:
        species, *groups = node.children
        for declared, sort, default in (group.children for group in groups):
            for name in declared.children:
                attribute = _attribute(name, sort, attributes[species.text].get(name.text), names, list(attributes))
                attributes[species.text][name.text] = attribute
                if default:
                    declare_once(seen, f"{species.text}={name.text}", default.span, f"the default of `{name.text}`")
                    formulas[species.text, name.text] = default

    individuals = Individuals(names, {name: Species(spans[name], name, own) for name, own in attributes.items()})
    declare_positions(of, individuals)
    for node in of["trait"]:
        species, name = individuals.named(node.children[0]), node.children[1]
        declare_once(seen, species.name + name.text, name.span, f"`{species.name}{name.text}`")
        if name.text[1:] in (*species.attributes, *_TAKEN):
            raise ModelError("duplicate", name.span, f"`{name.text[1:]}` already has a meaning", "choose another name")
        individuals.unresolved[species.name, name.text[1:]] = node.children[2]
    names.individuals = PersonalFormulas(individuals)
    for key in list(individuals.unresolved):
        individuals.formula(*key)
    for (owner, name), node in formulas.items():
        species = individuals.species[owner]
        value = individuals.value(node, individuals.own_context(owner, f"{owner}.{name}"), species.attributes[name])
        species.defaults[name] = individuals.sorts.stored(value, species.attributes[name])
    return individuals


def _attribute(name: Node, sort: Node, earlier: Attribute | None, names: Names, species: Sequence[str]) -> Attribute:
    # An index or a kind of individual may be called `real32`, and a state may have that value.
    plain = {
        word: each
        for word, each in _PLAIN.items()
        if word != "real32" or not (earlier or word in (*species, *names.indices))
    }
    is_word = sort.kind == "name" and sort.text not in (*plain, *species, *names.indices)
    if name.text in _TAKEN or (earlier and not (earlier.words and (is_word or sort.kind == "either"))):
        notes = [(earlier.span, "the first one")] if earlier and name.text not in _TAKEN else []
        raise ModelError("duplicate", name.span, f"`{name.text}` already has a meaning", "choose another name", notes)
    if sort.kind == "either" or earlier:
        for word in sort.children if sort.kind == "either" else ():
            if word.kind != "name":
                raise ModelError("type", word.span, "the values of a state are names", "write them like `S | E | I`")
        written = [word.text for word in sort.children] if sort.kind == "either" else [sort.text]
        words = tuple(dict.fromkeys([*(earlier.words if earlier else ()), *written]))
        if len(words) > MAX_WORDS:
            raise ModelError("too-large", sort.span, f"a state has at most {MAX_WORDS} values", "use an index")
        return Attribute((earlier or name).span, name.text, "state", words)
    if sort.kind == "list":
        word, members, key = sort.children
        if word.text != "list" or members.text not in species:
            raise ModelError("type", sort.span, f"there is no type `{sort.text}`", "a list is like `list of Person`")
        return Attribute(name.span, name.text, "list", members=members.text, key=key and domain(key, Context(names)))
    if sort.text in plain:
        return Attribute(name.span, name.text, _PLAIN[sort.text])
    if sort.text in species:
        return Attribute(name.span, name.text, "reference", target=sort.text)
    if sort.text == "text" and sort.text not in names.indices:
        return Attribute(name.span, name.text, "integer", domain=ir.Named(sort.span, TEXTS))
    if sort.kind != "range" and sort.text not in names.indices:
        choices = f"it is {listing(_PLAIN)}, text, values such as `a | b`, an index, a range or an individual"
        hint = suggest(sort.text, [*_PLAIN, "text", *species, *names.indices], choices)
        raise ModelError("undeclared", sort.span, f"there is no type `{sort.text}`", hint)
    return Attribute(name.span, name.text, "integer", domain=domain(sort, Context(names)))
