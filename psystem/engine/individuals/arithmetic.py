"""Python's operators on numbers and pointers, as LLVM instructions. Integers wrap around, as they do in Numba."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
from numba import types

BOOL, WORD, UNSIGNED, DOUBLE = _WIDER = types.boolean, types.int64, types.uint64, types.float64
_CASTS = {bool: BOOL, int: WORD, float: DOUBLE, np.int64: WORD, np.uint64: UNSIGNED, np.float64: DOUBLE}
HALF = types.uint32  # it stays so narrow among its like, so that twice as many fit a vector
_CASTS |= {np.uint32: HALF, np.int32: types.int32, np.float32: types.float32}
_SIGNS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_OF_WORDS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.LShift: "shl", ast.RShift: "ashr"}
_OF_BITS = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}
_OF_DOUBLES = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}


@dataclass(frozen=True, slots=True)
class Scalar:
    type: Any
    code: Any


Value = Scalar | tuple["Value", ...]


class Nothing:
    """Stands in for a builder while only the types are wanted."""

    def __getattr__(self, _: str) -> Any:
        return lambda *_: None


def widest(one: Any, other: Any) -> Any:
    if isinstance(one, tuple):
        return tuple(widest(a, b) for a, b in zip(one, other, strict=True))
    return one if one is other else max(one, other, key=_WIDER.index)


@cache
def _resolved(typing: Any, function: Any, given: tuple[Any, ...]) -> tuple[Any, Any]:
    kind = typing.resolve_value_type(function)
    return kind, typing.resolve_function_type(kind, given, {})


class Arithmetic:
    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self._builder, self._is_real = context, builder, not isinstance(builder, Nothing)

    def constant(self, number: Any) -> Scalar:
        kind = BOOL if isinstance(number, bool) else DOUBLE if isinstance(number, float) else WORD
        return Scalar(kind, self.context.get_value_type(kind)(number) if self._is_real else None)

    def cast(self, value: Value, kind: Any) -> Scalar:
        assert isinstance(value, Scalar)
        if value.type is kind or not self._is_real:
            return Scalar(kind, value.code)
        return Scalar(kind, self.context.cast(self._builder, value.code, value.type, kind))

    def _widened(self, value: Scalar) -> Scalar:
        """What is narrower than a word lives only in memory."""
        if value.type in (*_WIDER, HALF) or not isinstance(value.type, types.Number):
            return value
        return self.cast(value, DOUBLE if isinstance(value.type, types.Float) else WORD)

    def _alike(self, one: Value, other: Value, least: Any = WORD) -> tuple[Any, Any, Any]:
        assert isinstance(one, Scalar)
        assert isinstance(other, Scalar)
        kinds = [WORD if each is HALF else each for each in (one.type, other.type)]
        kind = HALF if one.type is other.type is HALF and least is not DOUBLE else reduce(widest, kinds, least)
        return kind, self.cast(one, kind).code, self.cast(other, kind).code

    def _cell(self, pointer: Value, index: Value) -> tuple[Any, Any]:
        assert isinstance(pointer, Scalar)
        assert isinstance(index, Scalar)
        assert index.type is not DOUBLE
        return pointer.type.dtype, self._builder.gep(pointer.code, [self.cast(index, WORD).code])

    def read(self, pointer: Value, index: Value) -> Scalar:
        kind, cell = self._cell(pointer, index)
        return self._widened(Scalar(kind, self._builder.load(cell)))

    def write(self, pointer: Value, index: Value, value: Value) -> None:
        kind, cell = self._cell(pointer, index)
        self._builder.store(self.cast(value, kind).code, cell)

    def compare(self, operator: ast.cmpop, one: Value, other: Value) -> Scalar:
        (kind, a, b), sign = self._alike(one, other), _SIGNS[type(operator)]
        name = "icmp_signed" if kind is WORD else "icmp_unsigned"
        name = name if kind is not DOUBLE else "fcmp_unordered" if sign == "!=" else "fcmp_ordered"
        return Scalar(BOOL, getattr(self._builder, name)(sign, a, b))

    def _select(self, test: Scalar, one: Value, other: Value) -> Scalar:
        kind, a, b = self._alike(one, other)
        return Scalar(kind, self._builder.select(test.code, a, b))

    def unary(self, operator: ast.unaryop, value: Value) -> Scalar:
        if isinstance(operator, ast.Not):
            return Scalar(BOOL, self._builder.not_(self.cast(value, BOOL).code))
        kind, code, _ = self._alike(value, value)
        name = "not_" if isinstance(operator, ast.Invert) else "fneg" if kind is DOUBLE else "neg"
        return Scalar(kind, getattr(self._builder, name)(code))

    def binary(self, operator: ast.operator, one: Value, other: Value) -> Scalar:
        which, builder = type(operator), self._builder
        kind, a, b = self._alike(
            one, other, BOOL if which in _OF_BITS else DOUBLE if which in (ast.Div, ast.Pow) else WORD
        )
        if which is ast.Pow:
            return self.call(np.power, [Scalar(kind, a), Scalar(kind, b)])
        if which in (ast.Mod, ast.FloorDiv):
            return self._divided(Scalar(kind, a), Scalar(kind, b))[which is ast.Mod]
        name = (_OF_DOUBLES if kind is DOUBLE else _OF_WORDS | _OF_BITS)[which]
        return Scalar(kind, getattr(builder, "lshr" if name == "ashr" and kind is not WORD else name)(a, b))

    def _divided(self, one: Scalar, other: Scalar) -> tuple[Scalar, Scalar]:
        """The floor of the quotient, for integers only, and the remainder, which has the divisor's sign."""
        builder, zero = self._builder, self.constant(0)
        rest = Scalar(one.type, (builder.frem if one.type is DOUBLE else builder.srem)(one.code, other.code))
        signs_differ = self.binary(
            ast.BitXor(), self.compare(ast.Lt(), rest, zero), self.compare(ast.Lt(), other, zero)
        )
        is_off = self.binary(ast.BitAnd(), self.compare(ast.NotEq(), rest, zero), signs_differ)
        quotient = zero if one.type is DOUBLE else Scalar(WORD, builder.sdiv(one.code, other.code))
        return self.binary(ast.Sub(), quotient, is_off), self.binary(ast.Add(), rest, self._select(is_off, other, zero))

    def call(self, function: Any, given: list[Value]) -> Scalar:
        """Of a conversion, of `min` and the like, or of what Numba knows and needs no error handling for."""
        if function in (min, max):
            sign = ast.Lt() if function is min else ast.Gt()
            return reduce(lambda a, b: self._select(self.compare(sign, b, a), b, a), given)  # type: ignore[return-value]
        if isinstance(function, type):
            return self._widened(self.cast(given[0], _CASTS[function]))
        if isinstance(function, np.ufunc):
            given = [self.cast(each, DOUBLE) for each in given]
        kinds = tuple(widest(each.type, WORD) if each.type is BOOL else each.type for each in given)  # type: ignore[union-attr]
        kind, signature = _resolved(self.context.typing_context, function, kinds)
        if not self._is_real:
            return self._widened(Scalar(signature.return_type, None))
        codes = [self.cast(each, wanted).code for each, wanted in zip(given, signature.args, strict=True)]
        return self._widened(
            Scalar(signature.return_type, self.context.get_function(kind, signature)(self._builder, codes))
        )
