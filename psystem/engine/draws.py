"""Random draws that are exact in distribution for any 64-bit count.

A stream is one 64-bit state of SplitMix64. Each draw takes the state and returns the next one, and a draw with only
one possible result uses none of the stream.

The samplers work with the distance from the mode, and with ratios of factorials rather than the factorials
themselves. That keeps every quantity small enough for a double, where the textbook forms fail from about 10^9.
"""

from __future__ import annotations

import math

import numpy as np

from psystem.base import arrays
from psystem.base.arrays import MAX_COUNT, Ints
from psystem.engine.kernel import inner, kernel
from psystem.engine.pointers import Pointer

Stream = np.uint64

mix = inner(arrays.mix)

INVERSION = 10.0  # below this mean, walking up from 0 is the faster method. BTRS needs at least this.
# log(k!) less Stirling's formula, for the k at which the series is not yet accurate.
_CORRECTION = np.array(
    [math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + (k + 1) - 0.5 * math.log(2 * math.pi) for k in range(64)]
)


@inner
def uniform(stream: Stream) -> tuple[float, Stream]:
    """Strictly between 0 and 1."""
    stream += np.uint64(0x9E3779B97F4A7C15)
    bits = mix(stream) >> np.uint64(12) | np.uint64(0x3FF0000000000000)  # of a double from 1 to 2
    return np.uint64(bits).view(np.float64) - (1 - 2.0**-53), stream


@inner
def shuffle(items: Pointer, count: int, stream: Stream) -> Stream:
    for last in range(count - 1, 0, -1):
        u, stream = uniform(stream)
        other = int(u * (last + 1))
        items[last], items[other] = items[other], items[last]
    return stream


@inner
def _correction(k: int) -> float:
    if k < 64:
        return float(_CORRECTION[k])
    x = 1 / (k + 1.0)
    return (1 / 12 - (1 / 360 - x * x / 1260) * x * x) * x


@inner
def log_factorial_change(k: int, change: int) -> float:
    """log((k + change)! / k!) - change * log(k + 1)"""
    end = k + change
    ratio = math.log1p(change / (k + 1.0)) if end >= k >> 1 else math.log((end + 1.0) / (k + 1.0))
    return (end + 0.5) * ratio - change + _correction(end) - _correction(k)


@inner
def _estimate(reciprocal: float, change: float) -> tuple[float, float]:
    """`log_factorial_change` from 1 / (k + 1), by three terms of the series for log(1 + x), and an error bound."""
    x = change * reciprocal
    first = 0.5 * (change - 1) * x
    error = (abs(change) + 4) * (x * x) * (x * x) * 0.125 if x > -0.6 else math.inf
    return first * (1 - (2 * x - reciprocal) * (1 / 6) + first * reciprocal * (1 / 3)), error


@inner
def binomial(trials: int, p: float, stream: Stream) -> tuple[int, Stream]:
    rare = min(p, 1 - p)
    if trials == 0 or rare <= 0:
        drawn = 0
    elif trials * rare < INVERSION:
        drawn, stream = _binomial_by_inversion(trials, rare, stream)
    else:
        drawn, stream = _binomial_by_rejection(trials, rare, stream)
    return (trials - drawn if p > 0.5 else drawn), stream


@inner
def _binomial_by_inversion(n: int, p: float, stream: Stream) -> tuple[int, Stream]:
    while True:
        u, stream = uniform(stream)
        if u < 1 - n * p:  # a lower bound on the chance of 0
            return 0, stream
        mass, odds, k = math.exp(n * math.log1p(-p)), p / (1 - p), 0
        while u > mass > 0:
            u -= mass
            k += 1
            mass *= odds * (n - k + 1) / k
        if mass > 0:
            return k, stream


@inner
def _binomial_by_rejection(n: int, p: float, stream: Stream) -> tuple[int, Stream]:
    """BTRS, from W. Hoermann, "The generation of binomial random variates" (1993)."""
    deviation, mode = math.sqrt(n * p * (1 - p)), int(n * p + p)
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        edge = 0.5 - abs(u - 0.5)
        steep = 1 / edge
        x = (2 * a * steep + b) * (u - 0.5) + (n * p - mode + 0.5)
        change = math.floor(x if abs(x) < 2.0**40 else -(2.0**63))
        if change < -mode or change > n - mode:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return mode + change, stream
        below, above = 1 / (mode + 1.0), 1 / (n - mode + 1.0)
        height = v * (2.83 + 5.1 / b) * deviation / (a * steep * steep + b)
        room = change * math.log(p * below / ((1 - p) * above)) - math.log(height)
        (one, error), (other, more) = _estimate(below, float(change)), _estimate(above, -float(change))
        changes = one + other
        if abs(room - changes) <= error + more:
            changes = log_factorial_change(mode, change) + log_factorial_change(n - mode, -change)
        if room >= changes:
            return mode + change, stream


@inner
def poisson(mean: float, stream: Stream) -> tuple[int, Stream]:
    """As the limit of the binomial; its variance is short by the share mean / 2^63."""
    return binomial(MAX_COUNT, mean / MAX_COUNT, stream)


@inner
def hypergeometric(marked: int, total: int, sample: int, stream: Stream) -> tuple[int, Stream]:
    """How many marked objects there are in a sample drawn from `total` without replacement."""
    # Count in the smaller of the sample and the rest, and the rarer of marked and unmarked.
    few, part = min(marked, total - marked), min(sample, total - sample)
    small, large = min(few, part), max(few, part)
    if small == 0:
        drawn = 0
    elif float(small) * large < INVERSION * total:
        drawn, stream = _hypergeometric_by_inversion(small, large, total, stream)
    else:
        drawn, stream = _hypergeometric_by_rejection(small, large, total, stream)
    if few < marked:
        drawn = part - drawn
    return (marked - drawn if part < sample else drawn), stream


@inner
def _hypergeometric_by_inversion(small: int, large: int, total: int, stream: Stream) -> tuple[int, Stream]:
    while True:
        u, stream = uniform(stream)
        if u < 1 - small * (large / total):  # a lower bound on the chance of 0
            return 0, stream
        if small <= 16:
            above = below = 1.0
            for k in range(small):
                above *= total - large - k
                below *= total - k
            mass = above / below
        else:
            one, _ = _estimate(1 / (total + 1.0), -float(small))
            other, error = _estimate(1 / (total - large + 1.0), -float(small))
            changes = one - other
            if error > 1e-15:
                changes = log_factorial_change(total, -small) - log_factorial_change(total - large, -small)
            mass = math.exp(changes + small * math.log1p(-large / (total + 1.0)))
        k = 0
        while u > mass > 0:
            u -= mass
            mass *= float(small - k) * (large - k) / ((k + 1.0) * (total - large - small + k + 1))
            k += 1
        if mass > 0:
            return k, stream


@inner
def _hypergeometric_by_rejection(small: int, large: int, total: int, stream: Stream) -> tuple[int, Stream]:
    """From E. Stadlober, "The ratio of uniforms approach for generating discrete random variates" (1990)."""
    p = large / total
    variance = small * p * (1 - p) * (total - small) / (total - 1)
    width = math.sqrt(8 / math.e * (variance + 0.5)) + 3 - math.sqrt(12 / math.e)
    mode = int((small + 1.0) * (large + 1.0) / (total + 2.0))
    centre = small * p - mode + 0.5
    # The chance of k is proportional to 1 / (k! (small - k)! (large - k)! (total - large - small + k)!).
    second, third, fourth = small - mode, large - mode, total - large - small + mode
    r1, r2, r3, r4 = 1 / (mode + 1.0), 1 / (second + 1.0), 1 / (third + 1.0), 1 / (fourth + 1.0)
    slope = math.log(r1 * r4 / (r2 * r3))
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        x = centre + width * (v - 0.5) / u
        change = math.floor(x if abs(x) < 2.0**40 else -(2.0**63))
        if change < -mode or change > second:
            continue
        (a, error_a), (b, error_b) = _estimate(r1, float(change)), _estimate(r2, -float(change))
        (c, error_c), (d, error_d) = _estimate(r3, -float(change)), _estimate(r4, float(change))
        room, changes = change * slope - 2 * math.log(u), a + b + c + d
        if abs(room - changes) <= error_a + error_b + error_c + error_d:
            changes = log_factorial_change(mode, change) + log_factorial_change(fourth, change)
            changes += log_factorial_change(second, -change) + log_factorial_change(third, -change)
        if room >= changes:
            return mode + change, stream


@kernel
def pick(stock: Ints, total: int, amount: int, stream: Stream, picked: Ints) -> None:
    """How many of `amount` objects, picked one by one at random from the `total`, come from each stock."""
    for at in range(len(stock)):
        picked[at], stream = hypergeometric(stock[at], total, amount, stream)
        amount -= picked[at]
        total -= stock[at]


@kernel
def share_evenly(amount: int, stream: Stream, picked: Ints) -> None:
    """Each of `amount` objects goes to any place."""
    for at in range(len(picked)):
        picked[at], stream = binomial(amount, 1 / (len(picked) - at), stream)
        amount -= picked[at]
