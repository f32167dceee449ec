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
from psystem.engine.individuals import cells, contest, indexes, intervals, machine, runtime, selection
from psystem.engine.individuals.translation import translated
from psystem.ir.operators import SCALAR_HELPERS


def _variate() -> Callable[..., int]:
    from psystem.engine.individuals.variates import variate

    return variate


SERVICES: dict[str, Callable[[], Callable[..., int]]] = {
    "index": lambda: indexes.serve,
    "cells": lambda: cells.serve,
    "plan": lambda: selection.plan,
    "select": lambda: selection.select,
    "turns": lambda: selection.turns,
    "contest": lambda: contest.hold,
    "variate": _variate,
}


_COMPILED: dict[str, Any] = {}  # machine code lives as long as its object


def names() -> dict[str, Any]:
    """What generated code may call."""
    found = {name: each for module in (machine, intervals, runtime) for name, each in vars(module).items()}
    return {name: each for name, each in found.items() if name[0] != "_"} | SCALAR_HELPERS | {"np": np, "math": math}


@cache
def service(name: str) -> int:
    """The address of one of the engine's functions."""
    function = SERVICES[name]()
    return _address(function if name == "variate" else _entry(function))  # that one calls Numba's samplers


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
    return _address(_entry(module.unit_, text), is_generated=True)


def compile_ahead(texts: Iterable[str], services: Iterable[str]) -> None:
    """Has spare cores compile what is not on disk yet, the longest first."""
    jobs = {kernel.name_of(SERVICES[name]()): partial(service, name) for name in services}
    jobs |= {f"{_name(text)}.unit_": partial(compile_unit, text) for text in sorted(texts, key=len, reverse=True)}
    if new := jobs.keys() - _COMPILED.keys():
        new -= kernel.kept()
        kernel.compile_together([job for name, job in jobs.items() if name in new])


def _name(text: str) -> str:
    return "psystem_" + hashlib.sha256(text.encode()).hexdigest()[:24]


def _address(function: Callable[..., int], *, is_generated: bool = False) -> int:
    compiled = _COMPILED[kernel.name_of(function)] = kernel.callback(
        function, machine.SIGNATURE, is_generated=is_generated
    )
    return int(compiled.address)
