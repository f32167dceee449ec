"""Compiles generated functions. Each is a module named by its hash, under which its machine code is kept."""

from __future__ import annotations

import hashlib
import math
import sys
from collections.abc import Callable, Iterable
from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np

from psystem.engine import kernel
from psystem.engine.individuals import contest, indexes, intervals, machine, runtime, selection
from psystem.engine.individuals.translation import translated
from psystem.ir.operators import SCALAR_HELPERS


def _variate() -> Callable[..., int]:
    from psystem.engine.individuals.variates import variate

    return variate


SERVICES: dict[str, Callable[[], Callable[..., int]]] = {
    "index": lambda: indexes.serve,
    "plan": lambda: selection.plan,
    "select": lambda: selection.select,
    "turns": lambda: selection.turns,
    "contest": lambda: contest.hold,
    "variate": _variate,
}


def names() -> dict[str, Any]:
    """What generated code may call."""
    found = {name: each for module in (machine, intervals, runtime) for name, each in vars(module).items()}
    return {name: each for name, each in found.items() if name[0] != "_"} | SCALAR_HELPERS | {"np": np, "math": math}


@cache
def service(name: str) -> int:
    """The address of one of the engine's functions."""
    function = SERVICES[name]()
    return _kept(kernel.callback(function if name == "variate" else _entry(function), machine.SIGNATURE))


def _entry(function: Callable[..., int], text: str | None = None) -> Callable[..., int]:
    body = translated(function, text)

    def entry(a: int, b: int, c: int, d: int) -> int:
        return body((a, b, c, d))

    entry.__module__, entry.__name__, entry.__qualname__ = function.__module__, function.__name__, function.__name__
    return entry


@cache
def compile_unit(text: str) -> int:
    """The address of its machine code."""
    module = sys.modules[_name(text)] = ModuleType(_name(text))
    vars(module).update(names())
    exec(compile(text, module.__name__, "exec"), vars(module))  # `Source` lets no text of a model into it
    return _kept(kernel.callback(_entry(module.unit_, text), machine.SIGNATURE, is_generated=True))


def compile_ahead(texts: Iterable[str], services: Iterable[str]) -> None:
    """Has spare cores compile what is not on disk yet."""
    jobs = {
        (f"{_name(text)}.unit_", True): partial(compile_unit, text) for text in sorted(texts, key=len, reverse=True)
    }
    shared = {(kernel.name_of(SERVICES[name]()), False): partial(service, name) for name in services}
    kernel.compile_together([job for key, job in (shared | jobs).items() if not kernel.is_kept(*key)])


def _name(text: str) -> str:
    return "psystem_" + hashlib.sha256(text.encode()).hexdigest()[:24]


_COMPILED: list[Any] = []  # machine code lives as long as its object


def _kept(compiled: Any) -> int:
    _COMPILED.append(compiled)
    return int(compiled.address)
