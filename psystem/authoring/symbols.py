"""The declarations of a model that is being edited, and so may not parse."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from psystem.base import files
from psystem.base.errors import ModelError, Source, Span
from psystem.syntax.parser import parse
from psystem.syntax.pasted import typed
from psystem.syntax.tree import Node

Read = Callable[[Path], Source]
_NAMED = (
    "index index_from index_of_rows param draw let table raster switch path individual grid observe metric scenario"
    " rule act arrival series event"
)
_WORD = re.compile(r"""("[^"]*")|#.*|(\]_\w+)|(?:\)_)?([^\W\d]\w*'*)""")
_IMPORT = re.compile(r'(?m)^\s*import\s*"([^"\n]*)"')
_MAX_FAULTS = 30


@dataclass(frozen=True)
class Symbol:
    name: Span
    statement: Span


def root_of(path: Path, read: Read) -> Path:
    """The model that a module belongs to: the file in its folder or the one above that imports it, and so on up."""
    chain = [path]
    for inner in chain:
        for other in sorted([*inner.parent.glob("*.pdp"), *inner.parent.parent.glob("*.pdp")]):
            with suppress(ModelError):
                if other not in chain and inner in _imports(read(other)):
                    chain.append(other)
                    break
    return chain[-1]


def look_up(path: Path, line: int, column: int, read: Read) -> list[Symbol]:
    """The declarations of the word at a place, counted from 0."""
    source = read(path)
    text = typed("".join(source.text.split("\n")[line : line + 1]), same_length=True)
    found = next((each for each in _WORD.finditer(text) if each.start() <= column <= each.end()), None)
    if not (found and found.lastindex):
        return []
    word = typed(found[found.lastindex])
    if found[1] and files.is_file(named := path.parent / word[1:-1]):
        return [Symbol(Span.of_file(named), Span.of_file(named))]
    return [symbol for each in _modules(root_of(path, read), read) for key, symbol in _declared(each) if key == word]


def _imports(source: Source) -> Iterator[Path]:
    for name in _IMPORT.findall(typed(source.text)):
        with suppress(ModelError):
            yield files.locate(name, Span(source, 0, 0), files.RULES).resolve()


def _modules(root: Path, read: Read) -> Iterator[Source]:
    paths = [root]
    for path in paths:
        with suppress(ModelError):
            yield (source := read(path))
            paths += [each for each in _imports(source) if each not in paths]


def _statements(source: Source) -> tuple[Node, ...]:
    """Lines that do not parse are left out."""
    for _ in range(_MAX_FAULTS):
        try:
            return parse(source, "model").children
        except ModelError as error:
            lines, at = source.text.split("\n"), error.diagnostic.line - 1
            lines[at] = " " * len(lines[at])
            source = replace(source, text="\n".join(lines))
    return ()


def _declared(source: Source) -> Iterator[tuple[str, Symbol]]:
    def named(name: Node, statement: Node) -> tuple[str, Symbol]:
        return name.text.lstrip(".").partition("^")[0], Symbol(name.span, statement.span)

    for statement in _statements(source):
        parts = statement.children
        if statement.kind in _NAMED.split():
            yield named(parts[0], statement)
        if statement.kind == "objects":
            yield from (named(family.children[0], family) for family in parts)
        elif statement.kind == "trait":
            yield named(parts[1], statement)
        elif statement.kind in ("membranes", "index", "environments"):
            yield from (named(each, statement) for each in _within(statement) if each.kind in ("CLOSE", "string"))
        elif statement.kind == "individual":
            for attributes in parts[1:]:
                names, sort, _ = attributes.children
                states = sort.children if sort.kind == "either" else ()
                yield from (named(name, attributes) for name in (*names.children, *states))


def _within(node: Node) -> Iterator[Node]:
    for child in filter(None, node.children):
        yield child
        yield from _within(child)
