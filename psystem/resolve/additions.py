"""The formulas, observables and metrics that a caller adds to a model."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace

from psystem.base.errors import ModelError, Source, UsageError
from psystem.ir.expr import Expr
from psystem.ir.system import System
from psystem.resolve.definitions import observable, resolve_axes
from psystem.resolve.expressions import expression
from psystem.resolve.given import spell
from psystem.resolve.individuals import Individuals
from psystem.resolve.metrics import Written, metrics
from psystem.resolve.names import Context, Names
from psystem.resolve.personal import PersonalFormulas
from psystem.resolve.times import as_time
from psystem.syntax.parser import Start, parse
from psystem.syntax.tree import Node


def _parse(title: str, text: str, start: Start) -> Node:
    return parse(Source(f"<{title}>", unicodedata.normalize("NFC", text.strip())), start)


def value_of(name: str, value: object, system: System) -> Expr:
    try:
        node = _parse(f"value of {name}", spell(name, value), "value").children[0]
        return expression(node, Context(Names.of(system)))
    except ModelError as error:
        raise UsageError(str(error)) from None


def time_of(name: str, value: object, system: System) -> Expr:
    """As `value_of`, where a time is expected."""
    return as_time(value_of(name, value, system), Names.of(system))


def with_observables(system: System, texts: Iterable[str]) -> System:
    """Each text is what follows `observe` in a model, or a formula, which is also its name."""
    for text in texts:
        named = re.match(r"\s*(\w+'*)\s*(\[[^=]*\])?\s*=(?!=)", text)
        name = named[1] if named else "".join(text.split())
        if name in ("run", "environment", system.time_unit):
            raise UsageError(f"results have a column `{name}`\nhint: give the observable a name: `other={text}`")
        names = Names.of(system)
        names.individuals = PersonalFormulas(Individuals(names, dict(system.species)))
        try:
            written = text[named.end() :] if named and not named[2] else text
            node = _parse(f"value of {name}", written, "indexed" if named and named[2] else "formula")
            axes = resolve_axes(node, Context(names)) if node.kind == "indexed" else ()
            added = observable(node, name, axes, names)
        except ModelError as error:
            raise UsageError(str(error)) from None
        if name in system.definitions:
            raise UsageError(f"the model has a `{name}` already\nhint: give the observable a name: `other={text}`")
        system = replace(system, definitions={**system.definitions, name: added})
    return system


def with_metrics(system: System, texts: Sequence[str]) -> System:
    """Each text is the name of a metric or of one of its cells, a formula, or what follows `metric` in a model."""
    if not texts:
        return system
    written: dict[str, Written] = {}
    try:
        for name, formula, is_indexed, is_local in map(_named, texts):
            cell = re.fullmatch(r"""(\w+'*)\[[^"\[\]]*\]""", name)
            is_cell = cell and cell[1] not in system.definitions and cell[1] in {*system.metrics, *written}
            if is_cell or (formula.strip() == name and name in system.metrics):
                continue
            node = _parse(f"metric {name}", formula, "indexed" if is_indexed else "value")
            if is_indexed and (clause := node.children[-1]):
                raise ModelError("syntax", clause.span, "only an observable has this clause", "remove it")
            axes, body = node.children[1:3] if is_indexed else (None, node.children[0])
            written[name] = Written(axes, body, is_local)
        return replace(system, metrics=metrics(written, Names.of(system), system.metrics))
    except ModelError as error:
        raise UsageError(str(error)) from None


def metric_names(texts: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(_named(text)[0] for text in texts))


def _named(text: str) -> tuple[str, str, bool, bool]:
    """A metric's name and text, and whether it has indices or is in each environment. A formula is its own name."""
    text, is_local = re.subn(r"\sin\s+each\s+environment\s*$", "", text)
    if named := re.fullmatch(r"\s*(\w+'*)\s*(\[[^=]*\])?\s*=(?!=)(.*)", text, re.DOTALL):
        return named[1], text if named[2] else named[3], bool(named[2]), bool(is_local)
    return "".join(text.split()) + "_here" * is_local, text, False, bool(is_local)
