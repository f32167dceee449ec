"""Finds the files that a model names, through its `path` declarations."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from psystem.base import files
from psystem.base.errors import ModelError, listing, suggest
from psystem.base.makers import MAKERS, Option
from psystem.ir.expr import Expr, walk
from psystem.ir.model import File, Location
from psystem.ir.system import System


def locate_all(system: System, evaluate: Callable[[Expr], Option]) -> dict[tuple[str, ...], Path]:
    """Every table of a system, by `File.key`. `evaluate` is called only for the options of a tool."""
    paths = Paths(system, evaluate)
    parts = walk((*system.definitions.values(), *system.indices.values(), *system.cohorts, *system.events))
    return {part.key: paths.locate(part) for part in parts if isinstance(part, File)}


class Paths:
    def __init__(self, system: System, evaluate: Callable[[Expr], Option]) -> None:
        self._declared, self._located, self._evaluate = system.paths, system.located, evaluate
        self._folders: dict[str, list[Path]] = {}

    def locate(self, file: File) -> Path:
        if file.key in self._located:
            return self._located[file.key]
        if file.is_path:
            return self._find(self._declared[file.name], files.is_file)
        return files.locate(file.name, file.span, files.ENVIRONMENTS)

    def _find(self, location: Location, exists: Callable[[Path], bool]) -> Path:
        if location.within is None:
            return files.locate(location.name, location.span, files.ENVIRONMENTS, exists)
        folders = self._folders_of(location.within)
        for path in (folder / location.name for folder in folders):
            if exists(path):
                return path
        hint = f"it was looked for in {listing(dict.fromkeys(folders))}"
        raise ModelError("bad-file", location.span, f"there is no `{location.name}`", hint)

    def _folders_of(self, name: str) -> list[Path]:
        """What a tool made of the folder, the folder itself, and the one that it stands in for."""
        location = self._declared[name]
        if name not in self._folders:
            self._folders[name] = []
            folder = self._find(location, os.path.exists)
            if not folder.is_dir():
                raise ModelError("bad-file", location.span, f"{folder} is not a folder", f"`{name}` needs one")
            declared = [self._find(location.declared, os.path.exists)] if location.declared else []
            self._folders[name] = [self._make(location, folder), folder, *declared]
        if not self._folders[name]:
            raise ModelError("circular", location.span, f"`{name}` depends on itself", "define it without its files")
        return self._folders[name]

    def _make(self, location: Location, folder: Path) -> Path:
        if not (maker := location.maker):
            return folder
        if maker.tool not in MAKERS:
            hint = suggest(maker.tool, MAKERS, f"the tools are {listing(MAKERS)}")
            raise ModelError("undeclared", maker.span, f"there is no tool `{maker.tool}`", hint)
        options = {name: self._evaluate(value) for name, value in maker.options}
        return MAKERS[maker.tool](folder, options, location.span)
