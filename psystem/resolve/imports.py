"""Collects the statements of a model and of the modules that it imports."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from psystem.base import files
from psystem.base.errors import ModelError, Source
from psystem.syntax.parser import parse
from psystem.syntax.tree import Node

MAX_DEPTH = 50


def collect(model: Source, read: Callable[[Path], Source]) -> tuple[list[Source], list[Node]]:
    """Every file of the model, and their statements. A module counts once, however often it is imported."""
    sources: list[Source] = []
    statements: list[Node] = []
    seen: set[Path] = set()

    def visit(source: Source, importers: tuple[Path, ...]) -> None:
        sources.append(source)
        if source.path:
            importers += (source.path.resolve(),)
            seen.add(importers[-1])
        for statement in parse(source, "model").children:
            if statement.kind != "import_":
                statements.append(statement)
                continue
            name = statement.children[0]
            path = files.locate(name.unquoted, name.span, files.RULES)
            if path.resolve() in importers:
                hint = "move what the files share into a module that imports neither"
                raise ModelError("circular", name.span, f"`{name.unquoted}` ends up importing itself", hint)
            if len(importers) > MAX_DEPTH:
                message = f"imports are nested more than {MAX_DEPTH} deep"
                raise ModelError("too-large", name.span, message, "import the modules from one file")
            if path.resolve() not in seen:
                visit(read(path), importers)

    visit(model, ())
    return sources, statements
