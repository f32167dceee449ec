"""New values for parameters and tables: from a scenario, a scenario file or the caller."""

from __future__ import annotations

import datetime
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from psystem.base import files
from psystem.base.errors import ModelError, Source, Span, UsageError, listing, suggest
from psystem.ir.expr import Date, Label, Number
from psystem.ir.model import CONVENTIONS, Body, Definition, File, Listed, Location
from psystem.ir.system import Settings, System
from psystem.resolve.cells import INDICES, Cell, cell_at, named, parameter, with_cells
from psystem.resolve.dates import check_day
from psystem.resolve.definitions import body, inside_axes
from psystem.resolve.expressions import expression
from psystem.resolve.given import Frame, Inline, is_array, rows_file, spell
from psystem.resolve.names import Context, Names, declare_once
from psystem.resolve.times import start_date
from psystem.syntax.parser import parse
from psystem.syntax.pasted import QUOTES, typed
from psystem.syntax.tree import Node

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
DEFAULT = "default"  # the scenario that sets nothing, unless the model has one of this name


_Setting = Body | Location | datetime.date | str
_NAME = rf"[\w']+(?:\{{[^{{}}]*\}}|{INDICES})?"  # P-Lingua's have indices, and so have cells
_ENTRY = re.compile(rf'(?m)({_NAME})[ \t]*=(?!=)[ \t]*((?:"[^"\n]*"|[^"\n])*?)(?:,\s*(?={_NAME}\s*=(?!=))|[ \t]*$)')


def settings(nodes: Sequence[Node], system: System) -> Settings:
    """The `name = value` lines of a scenario."""
    seen: dict[str, Span] = {}
    resolved = {}
    for name, value in (node.children for node in nodes):
        key = cell_at(name.span) or name.text
        declare_once(seen, key, name.span, f"the setting of `{key}`")
        if problem := _not_settable(key, system):
            raise ModelError("undeclared", name.span, *problem)
        resolved[key] = _value(key, value, _with_parameter(key, system))
    return resolved


def convention(name: str, value: Span) -> str:
    if (text := value.text.strip(QUOTES)) not in CONVENTIONS[name]:
        raise ModelError("misuse", value, f"`{name}` cannot be `{text}`", f"it is {' or '.join(CONVENTIONS[name])}")
    return text


def chosen(system: System, scenario: str | os.PathLike[str] | None, params: Mapping[str, object]) -> Settings:
    try:
        given = {named(name): _given(named(name), params[name], system) for name in params}
    except ModelError as error:
        raise UsageError(str(error)) from None
    return over(_scenario(system, scenario), given)


def over(below: Settings, above: Settings) -> Settings:
    """A whole table wins over the cells below it too."""
    return {n: v for n, v in below.items() if not (isinstance(n, Cell) and above.keys() & {n, n.table})} | dict(above)


def settings_of(system: System, scenario: str | os.PathLike[str] | None) -> list[str]:
    """The names that a scenario sets."""
    if isinstance(scenario, Inline):
        return list(map(named, scenario.values))
    if isinstance(scenario, str) and (found := entries(scenario)):
        return list(map(named, found))
    return list(_scenario(system, scenario))


def entries(text: str) -> dict[str, re.Match[str]] | None:
    """The `name = value` parts of a text, on lines of their own or between commas; None if it has anything else."""
    found = list(_ENTRY.finditer(text := re.sub(r'("[^"\n]*")|#.*', lambda m: m[1] or " " * len(m[0]), text)))
    by_name = {each[1]: each for each in found}
    return by_name if len(by_name) == len(found) and not _ENTRY.sub("", text).strip() else None


def with_settings(system: System, values: Settings) -> System:
    definitions, cells = dict(system.definitions), dict[Cell, Body]()
    for name, value in values.items():
        if isinstance(value, datetime.date):
            system = replace(system, start=value)
        elif isinstance(value, str):
            system = replace(system, conventions={**system.conventions, name: value})
        elif isinstance(value, Location):
            system = replace(system, paths={**system.paths, name: value})
        elif isinstance(name, Cell):
            cells[name] = value
        else:
            definitions[name] = replace(definitions[name], body=value)
    return replace(system, definitions=with_cells(definitions, cells))


def _with_parameter(name: str, system: System) -> System:
    """A cell's value is read as that of the parameter which it becomes."""
    if not isinstance(name, Cell):
        return system
    stand_in = parameter(name, system.definitions[name.table], Number(name.span, 0))
    return replace(system, definitions={**system.definitions, name: stand_in})


def _not_settable(name: str, system: System) -> tuple[str, str] | None:
    """Why `name` cannot be given a value, and a hint."""
    settable = [*system.names_of("param", "table"), *system.paths, *(["start"] if system.start else [])]
    if isinstance(name, Cell) and (name := name.table) not in system.definitions and name in (*settable, *CONVENTIONS):
        return f"`{name}` has no cells", f"set it as `{name}=...`"
    if name in (*settable, *CONVENTIONS):
        return None
    choices = f"the parameters and tables are {listing(settable, 60)}"
    if name in system.definitions:
        return f"`{name}` is computed by the model, so it cannot be set", choices
    return f"there is no parameter or table `{name}`", suggest(name, settable, choices)


def _value(name: str, node: Node, system: System) -> _Setting:
    if name in CONVENTIONS:
        return convention(name, node.span)
    if name == "start":
        return start_date(node, system.time_unit)
    if name in system.paths:
        if node.kind != "string":
            raise ModelError("misuse", node.span, f"`{name}` is a path", "write it in double quotes")
        return _file(name, node.unquoted, node.span, system)
    if _is_raster(name, system):
        if node.kind != "string":
            raise ModelError("misuse", node.span, f"`{name}` is a raster", "give it a file, in double quotes")
        return _file(name, node.unquoted, node.span, system)
    axes, sort = system.definitions[name].axes, system.definitions[name].sort
    if isinstance(system.definitions[name].body, Date):
        check_day(node.span)
    if node.kind == "string" and not (sort and not node.unquoted.lower().endswith(_TABLES)):
        return _file(name, node.unquoted, node.span, system)
    return body(node, axes, inside_axes(axes, Context(Names.of(system))), sort)


def _is_raster(name: str, system: System) -> bool:
    body = system.definitions[name].body if name in system.definitions else None
    return isinstance(body, File) and body.is_raster


def _file(name: str, file: str, span: Span, system: System) -> File | Location:
    if path := system.paths.get(name):
        return Location(span, file, None, path.maker, path)
    declared = system.definitions[name].body
    return replace(declared, span=span, name=file, is_path=False) if isinstance(declared, File) else File(span, file)


def _scenario(system: System, scenario: str | os.PathLike[str] | None) -> Settings:
    if scenario is None:
        return {}
    if isinstance(scenario, Inline):
        return chosen(system, None, scenario.values)
    if isinstance(scenario, str) and scenario in system.scenarios:
        return system.scenarios[scenario]
    if files.is_file(Path(scenario)):
        return _written(files.read(Path(scenario)), system)
    if isinstance(scenario, str) and "=" in scenario:
        try:
            return _written(Source("<scenario>", scenario), system)
        except ModelError as error:
            raise UsageError(str(error)) from None
    if scenario == DEFAULT:
        return {}
    hint = suggest(str(scenario), system.scenarios, f"the model's scenarios are {listing(system.scenarios, 60)}")
    raise UsageError(f"there is no scenario or file `{scenario}`\nhint: {hint}")


def _written(source: Source, system: System) -> Settings:
    """As a model's own scenarios are written, or else with values as after `--set`."""
    try:
        tree = parse(source, "settings")
        if not tree.children:
            raise ModelError("bad-file", tree.span, "this scenario sets nothing", "write one `name = value` a line")
        return settings(tree.children, system)
    except ModelError:
        found = entries(typed(source.text, same_length=True))
        keyed = {cell_at(Span(source, *each.span(1))) or name: each for name, each in (found or {}).items()}
        if not found or len(keyed) < len(found) or any(_not_settable(name, system) for name in keyed):
            raise
    return {n: _of_text(n, Span(source, *each.span(2)), _with_parameter(n, system)) for n, each in keyed.items()}


def _given(name: str, value: object, system: System) -> _Setting:
    if problem := _not_settable(name, system):
        raise UsageError("\nhint: ".join(problem))
    system = _with_parameter(name, system)
    if _is_raster(name, system) and not isinstance(value, str | os.PathLike):
        hint = f'declare `path map = "..."` and `raster {name} from map`, and give `map` the rows, from north to south'
        raise UsageError(f"`{name}` is a raster, and is set to a file\nhint: {hint}")
    if name in system.paths and is_array(value):
        source = Source(f"<value of {name}>", (path := rows_file(name, value)).name, path)
        return _file(name, path.name, Span(source, 0, len(path.name)), system)
    text, definition = spell(name, value).strip(), system.definitions.get(name)
    span = Span(Source(f"<value of {name}>", text), 0, len(text))
    if isinstance(value, Frame):
        return _of_frame(name, value, span, system)
    if is_array(value) and definition and definition.axes:
        return _of_array(definition, value, span, system)
    if is_array(value) and np.size(np.asarray(value, object)) > 1:
        hint = "give a calendar as a dict, or as a Series with the days or dates for its index"
        raise UsageError(f"`{name}` has no indices, so it cannot be set to an array\nhint: {hint}")
    return _of_text(name, span, system, is_file=isinstance(value, os.PathLike))


def _of_frame(name: str, frame: Frame, span: Span, system: System) -> File | Location:
    if name not in (*system.definitions, *system.paths):
        raise UsageError(f"`{name}` cannot be set to a table\nhint: give one value")
    definition, keys = system.definitions.get(name), list[str]()
    for axis in definition.axes if definition else ():
        keys.append(axis.heading if axis.heading not in ("", *keys) else f"index {len(keys) + 1}")
    times = [system.time_unit] if definition and (definition.kind == "param" or not keys) else []
    path = frame.path([*times, *keys], name) if definition else frame.path()
    file = _file(name, frame.name, replace(span, source=replace(span.source, path=path)), system)
    if isinstance(file, Location):
        return file
    return replace(file, headings=tuple(keys), column=file.column if frame.keys is None else None)


def _of_array(table: Definition, values: object, span: Span, system: System) -> Listed:
    items, context = np.asarray(values, object), Context(Names.of(system))
    if table.sort and items.size and all(isinstance(each, str) for each in items.flat):
        return Listed(span, tuple(Label(span, each.strip(QUOTES), table.sort) for each in items.flat), items.shape)
    node = parse(span.source, "value").children[0]
    nodes = node.children if node.kind == "listed" else (node,)
    return Listed(node.span, tuple(expression(each, context, table.sort) for each in nodes), items.shape)


def _of_text(name: str, span: Span, system: System, *, is_file: bool = False) -> _Setting:
    """A file's name and a label need no quotes, which a shell would take."""
    text, definition = span.text, system.definitions.get(name)
    if name in CONVENTIONS:
        return convention(name, span)
    is_quoted = len(text) > 1 and text[0] in QUOTES and text[-1] in QUOTES
    names_file = (
        name in system.paths or _is_raster(name, system) or (definition and (is_file or text.lower().endswith(_TABLES)))
    )
    if is_quoted or not names_file:
        # Blanks keep the value in its place, for messages.
        before = re.sub(r"[^\n]", " ", span.source.text[: span.start])
        source = replace(span.source, text=before + unicodedata.normalize("NFC", text))
        try:
            return _value(name, parse(_without_brackets(source), "value").children[0], system)
        except ModelError:
            if not (definition and definition.axes and files.is_file(Path(text))):
                if definition and definition.sort and '"' not in text:
                    return Label(span, text, definition.sort)
                raise
    files.locate(text, span, files.ENVIRONMENTS, exists=os.path.exists if name in system.paths else files.is_file)
    return _file(name, text, span, system)


def _without_brackets(source: Source) -> Source:
    """A list may stand in brackets, as it must in a model's scenario."""
    return replace(source, text=re.sub(r"\A(\s*)\(([^()]*,[^()]*)\)\Z", r"\1 \2", source.text))
