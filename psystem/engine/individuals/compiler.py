"""Compiles generated functions. Each is a module named by its hash, under which its machine code is kept."""

from __future__ import annotations

import hashlib
import sys
from functools import cache
from types import ModuleType
from typing import Any

from psystem.engine.individuals import commit, indexes
from psystem.engine.individuals.machine import SIGNATURE
from psystem.engine.kernel import callback

_PREAMBLE = """\
import numpy as np
from psystem.engine.individuals.machine import atomic_add, call, equal, f32, f64, i32, i64, prefetch, u8
from psystem.engine.individuals.runtime import cell, drawn_from, gap, length, list_marked, now, propose
from psystem.engine.individuals.runtime import nearly, referrers, stir, unit
from psystem.ir.operators import SCALAR_HELPERS
globals().update(SCALAR_HELPERS)


"""


@cache
def scanner() -> Any:
    return callback(indexes.scan, SIGNATURE)


@cache
def logger() -> Any:
    return callback(commit.log_in_place, SIGNATURE)


@cache
def compile_unit(text: str) -> Any:
    """The result has the function's `address`, and can be called through `ctypes`."""
    text = _PREAMBLE + text
    name = "psystem_" + hashlib.sha256(text.encode()).hexdigest()[:24]
    module = sys.modules[name] = ModuleType(name)
    exec(compile(text, name, "exec"), vars(module))  # `Source` lets no text of a model into it
    return callback(module.unit_, SIGNATURE, is_generated=True)
