"""Runs the engine of individuals without compiling it, with every access to memory checked against its array.

That takes a tenth of a second for a small model, where compiling takes several.
"""

import bisect
import ctypes
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from psystem.engine.individuals import commit, compiler, herd, indexes, loop, population, runtime, tables

_WORD = 2**64 - 1
_TYPES = {
    "f32": ctypes.c_float,
    "f64": ctypes.c_double,
    "i32": ctypes.c_int32,
    "i64": ctypes.c_int64,
    "u8": ctypes.c_uint8,
}


class Memory:
    """The arrays whose addresses the engine has taken. It keeps them, so that no address is used again."""

    def __init__(self):
        self._starts, self._arrays = [], {}

    def address(self, array):
        whole = array.base if isinstance(array.base, np.ndarray) else array
        if whole.ctypes.data not in self._arrays:
            bisect.insort(self._starts, whole.ctypes.data)
            self._arrays[whole.ctypes.data] = whole
        return int(array.ctypes.data)

    def pointer_to(self, kind):
        memory, size, is_real = self, ctypes.sizeof(kind), kind in (ctypes.c_float, ctypes.c_double)

        class Pointer:
            def __init__(self, address):
                self.at, self.low = int(address), memory._starts[bisect.bisect_right(memory._starts, address) - 1]
                self.high = self.low + memory._arrays[self.low].nbytes - size

            def _cell(self, index):
                at = self.at + size * int(index)
                assert self.low <= at <= self.high, "this is outside its array"
                return kind.from_address(at)

            def __getitem__(self, index):
                return np.float64(self._cell(index).value) if is_real else self._cell(index).value

            def __setitem__(self, index, value):
                self._cell(index).value = float(value) if is_real else int(value)

        return Pointer


def _signed(value):
    """As the processor converts."""
    if not isinstance(value, int | np.integer):
        return int(value) if abs(value) < 2.0**63 else -(2**63)
    return ((int(value) + 2**63) & _WORD) - 2**63


def _stir(key, number):
    z = (int(key) + int(number) * 0x9E3779B97F4A7C15) & _WORD
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _WORD
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _WORD
    return z ^ z >> 31


@contextmanager
def checked():
    memory, functions, errors = Memory(), [None], np.errstate(all="ignore")
    machine = {name: memory.pointer_to(kind) for name, kind in _TYPES.items()}

    def atomic_add(address, amount):
        word = machine["i64"](address)
        word[0] = (old := word[0]) + amount
        return old

    def equal(pointer, first, value):
        return _signed(sum(((pointer[first + k] - value) % 256 == 0) << k for k in range(64)))

    def function(run):
        functions.append(run)
        return SimpleNamespace(address=len(functions) - 1, ctypes=run)

    numpy = SimpleNamespace(**vars(np) | {"int64": _signed, "uint64": lambda value: int(value) & _WORD})
    machine |= {"np": numpy, "stir": _stir, "atomic_add": atomic_add, "equal": equal, "prefetch": lambda *_: None}
    machine |= {
        "call": lambda at, *arguments: functions[at](*arguments),
        "bits": lambda word: (word & _WORD).bit_count(),
    }
    machine |= {"lowest_bit": lambda word: (word & -word).bit_length() - 1}

    def compile_unit(text):
        exec(compiler._PREAMBLE, names := {})
        exec(text, names := names | machine)
        return function(names["unit_"])

    with pytest.MonkeyPatch.context() as patch, errors:
        for module in (commit, indexes, loop, runtime):
            for name in machine.keys() & vars(module).keys():
                patch.setattr(module, name, machine[name])
        for module in (herd, population, tables):
            patch.setattr(module, "address", memory.address)
        patch.setattr(population, "advance", loop.advance.py_func)
        patch.setattr(tables, "compile_unit", compile_unit)
        patch.setattr(tables, "scanner", lambda: function(indexes.scan))
        patch.setattr(tables, "logger", lambda: function(commit.log_in_place))
        yield
