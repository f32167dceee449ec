"""Interval arithmetic, for the bounds of `codegen.bounds`. An interval has NaN if its formula may have no value."""

from __future__ import annotations

import numpy as np

from psystem.engine.individuals.machine import Pointer

Interval = tuple[float, float]


def hull(one: Interval, other: Interval) -> Interval:
    if not (one[0] <= one[1] and other[0] <= other[1]):
        return np.nan, np.nan
    return min(one[0], other[0]), max(one[1], other[1])


def _between(one: float, other: float) -> Interval:
    return hull((one, one), (other, other))


def extremes(values: Pointer, count: int) -> Interval:
    found = values[0], values[0]
    for k in range(1, count):
        found = hull(found, (values[k], values[k]))
    return found


def plus(one: Interval, other: Interval) -> Interval:
    return one[0] + other[0], one[1] + other[1]


def times(one: Interval, other: Interval) -> Interval:
    return hull(_between(one[0] * other[0], one[0] * other[1]), _between(one[1] * other[0], one[1] * other[1]))


def divided(one: Interval, other: Interval) -> Interval:
    return times(one, (1 / other[1], 1 / other[0])) if other[0] > 0 or other[1] < 0 else (np.nan, np.nan)


def raised(base: Interval, exponent: Interval) -> Interval:
    """A power of a base of at least 0 is monotonic in each of the two."""
    if not base[0] >= 0:
        return np.nan, np.nan
    low, high = np.float64(base[0]), np.float64(base[1])
    return hull(_between(low ** exponent[0], low ** exponent[1]), _between(high ** exponent[0], high ** exponent[1]))


def least(one: Interval, other: Interval) -> Interval:
    return hull(one, other)[0], min(one[1], other[1])


def greatest(one: Interval, other: Interval) -> Interval:
    both = hull(one, other)
    return max(one[0], other[0]) if both[0] <= both[1] else np.nan, both[1]


def negated(one: Interval) -> Interval:
    return -one[1], -one[0]


def absolute(one: Interval) -> Interval:
    return greatest(greatest(one, negated(one)), (0.0, 0.0))


def exponential(one: Interval) -> Interval:
    return np.exp(one[0]), np.exp(one[1])


def logarithm(one: Interval) -> Interval:
    return (np.log(one[0]), np.log(one[1])) if one[0] > 0 else (np.nan, np.nan)


def root(one: Interval) -> Interval:
    return np.sqrt(one[0]), np.sqrt(one[1])
