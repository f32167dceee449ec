"""Runs the engine of individuals without compiling it, with every access to memory checked against its array.

That takes a tenth of a second for a small model, where compiling takes several.
"""

import bisect
import ctypes
import operator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from psystem.engine.individuals import (
    arena,
    cells,
    compiler,
    contest,
    crowds,
    indexes,
    loop,
    runtime,
    selection,
    tape,
    threads,
)

_WORD = 2**64 - 1
_C_FUNCTION = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 5)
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

    def _add(self, first, size, array):
        if first not in self._arrays:
            bisect.insort(self._starts, first)
            self._arrays[first] = size, array

    def address(self, array):
        whole = array.base if isinstance(array.base, np.ndarray) else array
        self._add(whole.ctypes.data, whole.nbytes, whole)
        return int(array.ctypes.data)

    def allocate(self, layout):
        """Each array of an arena has its own bounds."""
        block = np.zeros(layout.size, np.uint8)
        for offset, dtype, length in layout.arrays.values():
            self._add(block.ctypes.data + offset, length * np.dtype(dtype).itemsize, block)
        return block

    def pointer_to(self, kind):
        memory, size, is_real = self, ctypes.sizeof(kind), kind in (ctypes.c_float, ctypes.c_double)

        class Pointer:
            def __init__(self, address):
                self.at, self.low = int(address), memory._starts[bisect.bisect_right(memory._starts, address) - 1]
                self.high = self.low + memory._arrays[self.low][0] - size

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


def _half(value):
    return (_signed(value) + 2**31) % 2**32 - 2**31


def _stir(key, number):
    z = (int(key) + _signed(number) * 0x9E3779B97F4A7C15) & _WORD
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _WORD
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _WORD
    return z ^ z >> 31


@contextmanager
def checked():
    memory, functions, errors = Memory(), [None], np.errstate(all="ignore")
    machine = {name: memory.pointer_to(kind) for name, kind in _TYPES.items()}

    def atomically(change):
        def apply(address, operand):
            word = machine["i64"](address)
            word[0] = change(old := word[0], operand)
            return old

        return apply

    def between(pointer, first, low, high):
        return _signed(sum((low <= pointer[first + k] <= high) << k for k in range(64)))

    def copy_eight(target, to, origin, first):
        for k in range(8):
            target[to + k] = origin[first + k]

    def function(run):
        functions.append(run)
        return len(functions) - 1

    numpy = SimpleNamespace(**vars(np) | {"int64": _signed, "int32": _half, "uint64": lambda x: int(x) & _WORD})
    machine |= {
        "np": numpy,
        "stir": _stir,
        "between": between,
        "usually": bool,
        "copy_eight": copy_eight,
        "atomic_add": atomically(operator.add),
        "atomic_or": atomically(operator.or_),
        "high_product": lambda one, other: (int(one) & _WORD) * int(other) >> 64,
        "prefetch": lambda *_: None,
        "address": lambda pointer: pointer.at,
        "call": lambda at, *arguments: functions[at](*map(_signed, arguments)),
        "bits": lambda word: (word & _WORD).bit_count(),
        "lowest_bit": lambda word: (word & -word).bit_length() - 1,
        "to_bits": lambda number: int(np.float64(number).view(np.int64)),
        "from_bits": lambda word: np.int64(_signed(word)).view(np.float64),
    }

    @cache
    def compile_unit(text):
        exec(text, names := compiler.names() | machine)
        return function(names["unit_"])

    def service(name, compiled=compiler.service):
        """Numba's samplers do not run as Python."""
        return function(_C_FUNCTION(compiled(name)) if name == "variate" else compiler.SERVICES[name]())

    with pytest.MonkeyPatch.context() as patch, errors:
        for module in (cells, contest, crowds, tape, indexes, loop, runtime, selection, threads):
            for name in machine.keys() & vars(module).keys():
                patch.setattr(module, name, machine[name])
        patch.setattr(arena, "address", memory.address)
        patch.setattr(arena, "allocate", memory.allocate)
        patch.setattr(loop, "perform", loop.of_runs)
        patch.setattr(compiler, "compile_unit", compile_unit)
        patch.setattr(compiler, "service", service)
        patch.setattr(compiler, "compile_ahead", lambda *_: None)
        yield
