"""New values for a P-Lingua model. Numbers may shape its membranes and ranges, so the file is run again with them."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace

from psystem.base.errors import ModelError, UsageError
from psystem.compile.scope import Scope
from psystem.compile.values import Values
from psystem.ir import expr as ir
from psystem.ir.dependence import Dependence
from psystem.ir.model import Definition
from psystem.ir.system import System
from psystem.plingua.program import import_plingua
from psystem.plingua.variables import spell
from psystem.resolve.additions import value_of
from psystem.resolve.given import Inline
from psystem.resolve.settings import chosen, entries, with_settings

_ELEMENT = re.compile(r"(\w+)\s*\{(\s*-?[0-9]{1,9}\s*(?:,\s*-?[0-9]{1,9}\s*)*)\}")


def configure_plingua(system: System, scenario: str | os.PathLike[str] | None, params: Mapping[str, object]) -> System:
    if scenario is None and not params:
        return system
    if isinstance(scenario, Inline):
        params, scenario = {**scenario.values, **params}, None
    elif isinstance(scenario, str) and "{" in scenario and (found_in_text := entries(scenario)):
        scenario, params = None, {**{name: each[2] for name, each in found_in_text.items()}, **params}
    names = {_written(each): name for name, each in system.definitions.items() if each.kind == "param"}
    elements = {name: found for name in params if (found := _ELEMENT.fullmatch(name))}
    plain = {names.get(name, name): value for name, value in params.items() if name not in elements}
    settings = dict(chosen(system, scenario, plain))
    overrides = {}
    for name in system.names_of("param"):
        if (fixed := _number(settings.get(name), system)) is not None:
            overrides[_written(system.definitions[name])] = fixed
            del settings[name]
    for name, found in elements.items():
        if (fixed := _number(value_of(name, params[name], system), system)) is None:
            raise UsageError(f"`{name}` can only be set to a number\nhint: write it like `{name}=5`")
        overrides[spell(found[1], map(int, found[2].split(",")))] = fixed
    return with_settings(import_plingua(system.sources[0], overrides) if overrides else system, settings)


def _written(definition: Definition) -> str:
    """The name that the file has for a parameter, which got another if an object has the same."""
    return re.split(r"\W", definition.span.text)[0]


def _number(body: object, system: System) -> float | None:
    """The value of a formula that reads nothing."""
    if not isinstance(body, ir.Expr) or not all(isinstance(part, ir.Number | ir.Operation) for part in ir.walk(body)):
        return None
    bare = replace(system, definitions={})
    try:
        number: float = Values(bare, Dependence(bare)).evaluate(body, Scope()).item()
    except ModelError as error:
        raise UsageError(str(error)) from None
    return number
