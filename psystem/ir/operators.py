"""Every operator and function of formulas, with its forms for arrays, for one individual and for proofs.

On arrays, whole numbers stay exact 64-bit integers until a result does not fit. A result that is not defined is NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from psystem.base.arrays import MAX_COUNT, ROUNDING, Array, Bools, Ints
from psystem.base.timeline import CENTURIES, time_of_year

YEAR_AS_TIME = "year as time"  # of a number, and the year of the start
SHORTEST_WAY = "shortest way"  # of a difference, and the size of a space that wraps; 0 if it does not
_LIMIT = float(2**63)


@dataclass(frozen=True)
class Operator:
    """One with two operands is applied to more from the left.

    `scalar` is source code for doubles, and may call the `SCALAR_HELPERS`. `symbolic` gets the SymPy module, a function
    that decides a relation on the path at hand, and the operands.
    """

    operands: int
    array: Callable[..., Array]
    scalar: str
    symbolic: Callable[..., Any]
    is_total: bool = True  # whether it has a value for all finite numbers
    is_test: bool = False  # whether its value is 0 or 1
    keeps_unit: bool = False  # whether it makes a number of things of numbers of things


def is_integer(values: Array) -> bool:
    return values.dtype.kind == "i"


def magnitude(values: Array) -> float:
    """The largest absolute value."""
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


def _snapped(values: Array) -> Array:
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) <= ROUNDING * np.maximum(np.abs(values), 1), nearest, values)


def snapped(value: float) -> float:
    nearest = np.rint(value)
    return float(nearest if abs(value - nearest) <= ROUNDING * max(abs(value), 1.0) else value)


def whole(values: Array) -> tuple[Ints, Bools]:
    """`values` as integers, and which of them are whole numbers that fit."""
    if is_integer(values):
        return values, np.ones(values.shape, np.bool_)
    with np.errstate(all="ignore"):
        values = _snapped(values)
    fits = (values == np.rint(values)) & (np.abs(values) < _LIMIT)
    return np.where(fits, values, 0).astype(np.int64), fits


def _exactly(operation: np.ufunc) -> Callable[[Array, Array], Array]:
    def apply(left: Array, right: Array) -> Array:
        rough: Array = operation(left, right, dtype=np.float64)
        if not (is_integer(left) and is_integer(right)) or (operation is np.power and (right < 0).any()):
            return rough
        size = np.abs(rough).max(initial=0)
        if size > _LIMIT / 2 and (
            size > 2 * _LIMIT or np.abs(operation(left.astype(object), right.astype(object))).max() > MAX_COUNT
        ):
            return rough
        exact: Array = operation(left, right)
        return exact

    return apply


def _power(base: Array, exponent: Array) -> Array:
    """NumPy rounds otherwise if one exponent serves many bases, and then a run would depend on its batch."""
    return _exactly(np.power)(*map(np.array, np.broadcast_arrays(base, exponent)))


def _divide(left: Array, right: Array) -> Array:
    quotient: Array = left / right
    if not right.all():
        return np.where(right == 0, np.nan, quotient)
    may_be_whole = is_integer(left) and is_integer(right) and not (left[-1:, ...] % right[-1:, ...])[..., :8].any()
    return left // right if may_be_whole and _are_multiples(left, right, quotient) else quotient


def _are_multiples(left: Ints, right: Ints, quotient: Array) -> bool:
    """Dividing integers is slow, and the quotient usually shows that they are not."""
    return (magnitude(left) > 2**53 or bool((quotient == np.rint(quotient)).all())) and not (left % right).any()


def _remainder(left: Array, right: Array) -> Array:
    """One that reaches the divisor by rounding alone is 0."""
    rest = left % right if right.all() else np.where(right == 0, np.nan, left % right)
    if is_integer(rest):
        return rest
    return np.where(np.abs(right - rest) < np.minimum(2 * ROUNDING * np.abs(right), 0.5), 0, rest)


def remainder(value: float, divisor: float) -> float:
    rest = value % divisor
    return 0.0 if abs(divisor - rest) < min(2 * ROUNDING * abs(divisor), 0.5) else rest


def _single(values: Array) -> Array:
    """pLinguaCore keeps a positive fraction in 32 bits."""
    if is_integer(values):
        return values
    return np.where((values > 0) & (values != np.rint(values)), values.astype(np.float32), values)


def single(value: float) -> float:
    return float(np.float64(np.float32(value))) if value > 0 and value != np.rint(value) else value


def _rounding(direction: str, symbolic: str, offset: float = 0) -> Operator:
    def apply(values: Array) -> Array:
        if is_integer(values):
            return values
        rounded: Array = getattr(np, direction)(_snapped(values + offset if offset else values))
        return rounded.astype(np.int64) if (np.abs(rounded) < _LIMIT).all() else rounded

    scalar = f"np.{direction}(snapped({{0}}{f' + {offset}' if offset else ''}))"
    return Operator(1, apply, scalar, lambda s, _, a: getattr(s, symbolic)(a + s.Rational(offset)), keeps_unit=True)


def _comparison(sign: str, array: np.ufunc, relation: str) -> Operator:
    return Operator(
        2,
        lambda left, right: array(left, right).astype(np.int64),
        f"({{0}} {sign} {{1}})",
        lambda s, decide, a, b: s.Integer(int(decide(getattr(s, relation)(a, b)))),
        is_test=True,
    )


def _standard(name: str, *, is_total: bool = True) -> Operator:
    """A function of one number that NumPy and SymPy both have under this name."""
    return Operator(1, getattr(np, name), f"np.{name}({{0}})", lambda s, _, a: getattr(s, name)(a), is_total)


# A name in letters, other than `neg` and `not`, is a function that formulas can call. `and` and `or` are choices.
OPERATORS = {
    "+": Operator(2, _exactly(np.add), "{0} + {1}", lambda s, _, a, b: a + b, keeps_unit=True),
    "*": Operator(2, _exactly(np.multiply), "{0} * {1}", lambda s, _, a, b: a * b),
    "/": Operator(2, _divide, "{0} / {1} if {1} != 0 else np.nan", lambda s, _, a, b: a / b, is_total=False),
    "%": Operator(2, _remainder, "remainder({0}, {1})", lambda s, _, a, b: a - b * s.floor(a / b), is_total=False),
    "^": Operator(2, _power, "{0} * {0} if {1} == 2 else {0} ** {1}", lambda s, _, a, b: a**b, is_total=False),
    "neg": Operator(1, np.negative, "-{0}", lambda s, _, a: -a, keeps_unit=True),
    "not": Operator(
        1,
        lambda values: np.logical_not(values).astype(np.int64),
        "(not {0})",
        lambda s, decide, a: s.Integer(int(not decide(s.Ne(a, 0)))),
        is_test=True,
    ),
    "<": _comparison("<", np.less, "Lt"),
    "<=": _comparison("<=", np.less_equal, "Le"),
    ">": _comparison(">", np.greater, "Gt"),
    ">=": _comparison(">=", np.greater_equal, "Ge"),
    "==": _comparison("==", np.equal, "Eq"),
    "!=": _comparison("!=", np.not_equal, "Ne"),
    "floor": _rounding("floor", "floor"),
    "ceil": _rounding("ceil", "ceiling"),
    "round": _rounding("floor", "floor", 0.5),
    "abs": Operator(1, np.abs, "abs({0})", lambda s, decide, a: -a if decide(s.Lt(a, -a)) else a, keeps_unit=True),
    "sqrt": _standard("sqrt", is_total=False),
    "exp": _standard("exp"),
    "log": Operator(
        1,
        lambda values: np.where(values > 0, np.log(values), np.nan),
        "np.log({0}) if {0} > 0 else np.nan",
        lambda s, _, a: s.log(a),
        is_total=False,
    ),
    "sin": _standard("sin"),
    "cos": _standard("cos"),
    "atan2": Operator(
        2,
        np.arctan2,
        "np.arctan2({0}, {1})",
        lambda s, decide, a, b: s.Integer(0) if decide(s.Eq(a, 0)) and decide(s.Eq(b, 0)) else s.atan2(a, b),
    ),
    SHORTEST_WAY: Operator(
        2,
        lambda way, size: np.where(size == 0, way, way - size * np.floor(way / size + 0.5)),
        "{0} - {1} * np.floor({0} / {1} + 0.5) if {1} != 0 else {0}",
        lambda s, decide, a, b: a if decide(s.Eq(b, 0)) else a - b * s.floor(a / b + s.Rational(1, 2)),
    ),
    "single": Operator(1, _single, "single({0})", lambda s, _, a: a, keeps_unit=True),
    YEAR_AS_TIME: Operator(
        2,
        time_of_year,
        f"{{0}} - {{1}} + 1 if {{0}} >= max(1000, {{1}} - {CENTURIES}) else {{0}}",
        lambda s, decide, a, b: a - b + 1 if decide(s.Ge(a, s.Max(1000, b - CENTURIES))) else a,
    ),
    "min": Operator(
        2, np.minimum, "np.minimum({0}, {1})", lambda s, decide, a, b: a if decide(s.Lt(a, b)) else b, keeps_unit=True
    ),
    "max": Operator(
        2, np.maximum, "np.maximum({0}, {1})", lambda s, decide, a, b: b if decide(s.Lt(a, b)) else a, keeps_unit=True
    ),
}
SCALAR_HELPERS: dict[str, Callable[..., float]] = {"snapped": snapped, "remainder": remainder, "single": single}
COMPARISONS = tuple(name for name, each in OPERATORS.items() if each.is_test and each.operands == 2)


def functions() -> dict[str, Operator]:
    return {name: each for name, each in OPERATORS.items() if name.isidentifier() and name not in ("neg", "not")}


def operate(operator: str, operands: Sequence[Array]) -> Array:
    """The caller silences NumPy's warnings."""
    function = OPERATORS[operator].array
    return function(operands[0]) if len(operands) == 1 else reduce(function, operands)


def sum_by(values: Array, group: Ints, groups: int) -> Array:
    """The sum of `values` in each group, in their order: exact for whole numbers, unless one does not fit."""
    rough = np.bincount(group, values, groups).astype(np.float64, copy=False)
    if not is_integer(values):
        return rough
    exact = np.zeros(groups, np.int64)
    np.add.at(exact, group, values)
    return exact if (np.abs(rough - exact) < _LIMIT).all() else rough  # a sum that wrapped is off by 2^64
