"""Operators on arrays. Whole numbers stay exact 64-bit integers until a result does not fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from psystem.base.arrays import MAX_COUNT, ROUNDING, Array, Bools, Ints

_LIMIT = float(2**63)


def _is_int(values: Array) -> bool:
    return values.dtype.kind == "i"


def _snapped(values: Array) -> Array:
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) <= ROUNDING * np.maximum(np.abs(values), 1), nearest, values)


def whole(values: Array) -> tuple[Ints, Bools]:
    """`values` as integers, and which of them are whole numbers that fit."""
    if _is_int(values):
        return values, np.ones(len(values), np.bool_)
    with np.errstate(all="ignore"):
        values = _snapped(values)
    fits = (values == np.rint(values)) & (np.abs(values) < _LIMIT)
    return np.where(fits, values, 0).astype(np.int64), fits


def _exactly(operation: np.ufunc) -> Callable[[Array, Array], Array]:
    def apply(left: Array, right: Array) -> Array:
        rough: Array = operation(left, right, dtype=np.float64)
        if not (_is_int(left) and _is_int(right)) or (operation is np.power and (right < 0).any()):
            return rough
        size = np.abs(rough).max(initial=0)
        if size > _LIMIT / 2 and (
            size > 2 * _LIMIT or np.abs(operation(left.astype(object), right.astype(object))).max() > MAX_COUNT
        ):
            return rough
        exact: Array = operation(left, right)
        return exact

    return apply


def _divide(left: Array, right: Array) -> Array:
    if _is_int(left) and _is_int(right) and right.all() and not (left % right).any():
        return left // right
    return np.where(right == 0, np.nan, left / right)


def _remainder(left: Array, right: Array) -> Array:
    """One that reaches the divisor by rounding alone is 0."""
    rest = left % right if right.all() else np.where(right == 0, np.nan, left % right)
    return (
        rest
        if _is_int(rest)
        else np.where(np.abs(right - rest) < np.minimum(2 * ROUNDING * np.abs(right), 0.5), 0, rest)
    )


def _rounding(direction: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def apply(values: Array) -> Array:
        if _is_int(values):
            return values
        rounded = direction(values)
        return rounded.astype(np.int64) if (np.abs(rounded) < _LIMIT).all() else rounded

    return apply


def _single(values: Array) -> Array:
    """pLinguaCore keeps a positive fraction in 32 bits."""
    if _is_int(values):
        return values
    return np.where((values > 0) & (values != np.rint(values)), values.astype(np.float32), values)


def _test(comparison: np.ufunc) -> Callable[..., Array]:
    return lambda *operands: comparison(*operands).astype(np.int64)


_OPERATORS: dict[str, Callable[..., Array]] = {
    "+": _exactly(np.add),
    "*": _exactly(np.multiply),
    "^": _exactly(np.power),
    "/": _divide,
    "%": _remainder,
    "neg": np.negative,
    "not": _test(np.logical_not),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
    "min": np.minimum,
    "max": np.maximum,
    "floor": _rounding(lambda values: np.floor(_snapped(values))),
    "ceil": _rounding(lambda values: np.ceil(_snapped(values))),
    "round": _rounding(lambda values: np.floor(_snapped(values + 0.5))),
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": lambda values: np.where(values > 0, np.log(values), np.nan),
    "sin": np.sin,
    "cos": np.cos,
    "single": _single,
}


def operate(operator: str, operands: list[Array]) -> Array:
    """The result is NaN where it is not defined."""
    function = _OPERATORS[operator]
    with np.errstate(all="ignore"):
        return function(operands[0]) if len(operands) == 1 else reduce(function, operands)


def sum_by(values: Array, group: Ints, groups: int) -> Array:
    """The sum of `values` in each group: exact for whole numbers, unless one does not fit."""
    rough = np.bincount(group, values, groups)
    if not _is_int(values):
        return rough
    exact = np.zeros(groups, np.int64)
    np.add.at(exact, group, values)
    return exact if (np.abs(rough - exact) < _LIMIT).all() else rough  # a sum that wrapped is off by 2^64
