"""Turns a short function of NumPy arrays into a formula, by calling it with operands that record what it does."""

from __future__ import annotations

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from psystem.base.errors import Span
from psystem.ir.expr import Expr, Number, Operation

_OPERATORS: dict[np.ufunc, str] = {
    np.add: "+",
    np.multiply: "*",
    np.true_divide: "/",
    np.remainder: "%",
    np.power: "^",
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.equal: "==",
    np.bitwise_and: "and",
    np.bitwise_or: "or",
    np.log: "log",
    np.sqrt: "sqrt",
}


def operation(span: Span, operator: str, *operands: Expr | float) -> Expr:
    return Operation(span, operator, tuple(each if isinstance(each, Expr) else Number(span, each) for each in operands))


def difference(span: Span, left: Expr | float, right: Expr | float) -> Expr:
    return operation(span, "+", left, operation(span, "neg", right))


class Traced(NDArrayOperatorsMixin):
    def __init__(self, span: Span, expr: Expr) -> None:
        self._span, self._expr = span, expr

    @staticmethod
    def of(result: object) -> Expr:
        """The formula that a traced function has returned."""
        assert isinstance(result, Traced)
        return result._expr

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, /, *inputs: Traced | float, **__: object) -> Traced:
        span, operands = self._span, [each._expr if isinstance(each, Traced) else each for each in inputs]
        if ufunc is np.subtract:
            return Traced(span, difference(span, *operands))
        if ufunc is np.log1p:
            return Traced(span, operation(span, "log", operation(span, "+", 1, *operands)))
        return Traced(span, operation(span, _OPERATORS[ufunc], *operands))
