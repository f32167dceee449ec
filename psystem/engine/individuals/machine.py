"""What compiled code needs and Numba lacks: memory by address, calls by address, and atomic operations.

Plain pointers have no reference counts, so a function of a model compiles fast and costs nothing to call.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic as _intrinsic

Pointer = Any
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic
_WORD = ir.IntType(64)
SIGNATURE = types.int64(types.int64, types.int64, types.int64, types.int64)  # arguments, stage, part, parts


def yielder() -> int:
    """The address of the system's function that offers the core to another thread."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _pointer_to(element: Any) -> Callable[[Any], Pointer]:
    def typed(_: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(element)(types.int64), build

    function: Callable[[Any], Pointer] = intrinsic(typed)
    return function


f32, f64, i32, i64, u8 = map(_pointer_to, (types.float32, types.float64, types.int32, types.int64, types.uint8))


def _of_words(build: Callable[..., Any]) -> tuple[Any, Any]:
    count = build.__code__.co_argcount - 1
    return types.int64(*[types.int64] * count), lambda _, builder, signature, words: build(builder, *words)


def _word_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _WORD.as_pointer())


@intrinsic
def call(_: Any, function: Any, arguments: Any, stage: Any, part: Any, parts: Any) -> Any:
    def build(builder: Any, function: Any, arguments: Any, stage: Any, part: Any, parts: Any) -> Any:
        target = builder.inttoptr(function, ir.FunctionType(_WORD, [_WORD] * 4).as_pointer())
        return builder.call(target, [arguments, stage, part, parts])

    return _of_words(build)


@intrinsic
def atomic_read(_: Any, address: Any) -> Any:
    return _of_words(lambda builder, at: builder.load_atomic(_word_at(builder, at), "seq_cst", 8))


@intrinsic
def atomic_add(_: Any, address: Any, amount: Any) -> Any:
    """Returns the value before."""
    return _of_words(lambda builder, at, amount: builder.atomic_rmw("add", _word_at(builder, at), amount, "seq_cst"))


@intrinsic
def atomic_swap(_: Any, address: Any, old: Any, new: Any) -> Any:
    """Writes `new` only over `old`. Returns the value before."""

    def build(builder: Any, at: Any, old: Any, new: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(_word_at(builder, at), old, new, "seq_cst", "seq_cst"), 0)

    return _of_words(build)


@intrinsic
def high_product(_: Any, one: Any, other: Any) -> Any:
    """The upper word of the product of two words without sign."""

    def build(builder: Any, one: Any, other: Any) -> Any:
        wide = ir.IntType(128)
        return builder.trunc(
            builder.lshr(builder.mul(builder.zext(one, wide), builder.zext(other, wide)), wide(64)), _WORD
        )

    return _of_words(build)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    return _of_words(lambda builder, word: builder.cttz(word, ir.Constant(ir.IntType(1), 1)))


@intrinsic
def between(_: Any, pointer: Any, first: Any, low: Any, high: Any) -> Any:
    """A bit for each of 64 whole numbers from `first` on, set if it lies within two that fit their width."""

    def build(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element, lanes = ir.IntType(pointer.dtype.bitwidth), ir.VectorType(ir.IntType(32), 64)
        vector = ir.VectorType(element, 64)

        def spread(word: Any) -> Any:
            one = builder.insert_element(vector(ir.Undefined), builder.trunc(word, element), ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, lanes(None))

        loaded = builder.load(builder.bitcast(builder.gep(arguments[0], [arguments[1]]), vector.as_pointer()), align=1)
        above, width = builder.sub(loaded, spread(arguments[2])), spread(builder.sub(arguments[3], arguments[2]))
        return builder.bitcast(builder.icmp_unsigned("<=", above, width), _WORD)

    return types.int64(pointer, types.int64, types.int64, types.int64), build


@intrinsic
def copy_eight(_: Any, target: Any, to: Any, origin: Any, first: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(target.dtype), 8).as_pointer()
        there, here = (builder.bitcast(builder.gep(values[k], [values[k + 1]]), vector) for k in (0, 2))
        builder.store(builder.load(here, align=1), there, align=1)
        return context.get_dummy_value()

    return types.void(target, types.int64, origin, types.int64), build


@intrinsic
def usually(_: Any, test: Any) -> Any:
    """The test, with a hint that it holds, so that the other branch is laid out of the way."""

    def build(_: Any, builder: Any, signature: Any, values: Any) -> Any:
        expect = builder.module.declare_intrinsic("llvm.expect", [_WORD], ir.FunctionType(_WORD, [_WORD] * 2))
        return builder.icmp_signed("!=", builder.call(expect, [values[0], _WORD(1)]), _WORD(0))

    return types.boolean(types.int64), build


@intrinsic
def address(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, signature, values: builder.ptrtoint(values[0], _WORD)


@intrinsic
def to_bits(_: Any, number: Any) -> Any:
    """A double as a word, so that it can be passed to `call` or hashed."""
    return types.int64(types.float64), lambda _, builder, signature, values: builder.bitcast(values[0], _WORD)


@intrinsic
def from_bits(_: Any, word: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, signature, words: builder.bitcast(words[0], ir.DoubleType())


@intrinsic
def atomic_or(_: Any, address: Any, bits: Any) -> Any:
    """Returns the value before."""
    return _of_words(lambda builder, at, bits: builder.atomic_rmw("or", _word_at(builder, at), bits, "monotonic"))


@intrinsic
def bits(_: Any, word: Any) -> Any:
    return _of_words(lambda builder, word: builder.ctpop(word))


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    """Asks for an element to be brought into the cache. It never faults, whatever the index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        function = builder.module.declare_intrinsic(
            "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        )
        builder.call(
            function, [builder.bitcast(builder.gep(arguments[0], arguments[1:]), byte), word(0), word(3), word(1)]
        )
        return context.get_dummy_value()

    return types.void(pointer, types.int64), build
