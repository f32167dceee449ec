"""Many binomial draws at once, each with the very result that `draws.binomial` has from the same stream.

One draw after another waits for each logarithm, and mispredicts most of its branches. Here the draws go through loops
without branches, which the compiler turns into vector instructions. Those compute in 32 bits, with series for `exp`
and `log`, and with a bound on the error. The few draws that the error could change are then made in the plain way.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from psystem.engine.draws import INVERSION, binomial, uniform
from psystem.engine.kernel import inlined, inner
from psystem.engine.pointers import ZERO, Pointer, pointer

BATCH = 512
WHOLE, REAL, SHORT = 4 * BATCH, 4 * BATCH, 6 * BATCH  # how much scratch space it needs, of int64, float64 and float32
_MARGIN = 1e-4  # five times the largest error in the distribution function
_NEAR = 1000.0  # marks a draw that lies within the margin
_UNSURE, _REJECTED = -1.0, -2.0
_ROOT_OF_A_HALF = 0x3F3504F3  # its bits
f: Any = np.float32


@inlined
def _mass_at_zero(mean: float, p: float) -> Any:
    q = f(1) - p
    z = p / (f(1) + q)
    w = z * z
    x = f(1) + w * (f(1 / 3) + w * (f(1 / 5) + w * (f(1 / 7) + w * (f(1 / 9) + w * f(1 / 11)))))
    x *= mean / (f(1) + q) * f(-1 / 8)  # a 16th of n log(1 - p)
    y = f(1 / 24) + x * (f(1 / 120) + x * (f(1 / 720) + x * (f(1 / 5040) + x * (f(1 / 40320) + x * f(1 / 362880)))))
    mass = f(1) + x * (f(1) + x * (f(1 / 2) + x * (f(1 / 6) + x * y)))
    mass *= mass
    mass *= mass
    return (mass * mass) * (mass * mass)


@inner
def _deviance(mean: float, change: float) -> tuple[Any, Any]:
    """k log(k / mean) - change for k = mean + change, and a bound on the excess, or the lack while k < 3 * mean.

    From C. Loader, "Fast and accurate computation of binomial probabilities" (2000).
    """
    z = change / (mean + mean + change)
    w = z * z
    series = f(2 / 3) + w * (f(2 / 5) + w * (f(2 / 7) + w * f(2 / 9)))
    return z * (change + (mean + change) * w * series), mean * abs(z) * w * (w * w) * (w * w)


@inlined
def _verdict(yes: float, no: float, change: float, mode: float, height: float) -> Any:
    """0 if a proposal is taken. `change` and `mode` are counted from `yes`, the mean number of successes."""
    hits, misses, at_mode = yes + change, no - change, (yes + mode) * (no - mode)
    (one, error), (other, more) = _deviance(yes, change), _deviance(no, -change)
    spread, inverse = (yes + no) / at_mode, f(1) / (hits * misses)
    bits = np.int32(f(at_mode * inverse / (height * height)).view(np.int32) - np.int32(_ROOT_OF_A_HALF))
    m = np.int32((bits & np.int32(2**23 - 1)) + np.int32(_ROOT_OF_A_HALF)).view(np.float32)
    z = (m - f(1)) / (m + f(1))
    half_log = f(np.int32(bits >> 23)) * f(0.34657359) + z * (f(1) + z * z * (f(1 / 3) + z * z * f(1 / 5)))
    steep = (yes + no) * inverse
    room = half_log - one - other + f(1 / 2) * mode * mode * spread + f(1 / 12) * (spread - steep)
    error += more + f(3e-5) + f(3e-6) * (one + other) + f(0.4) * spread * spread + f(0.003) * steep * steep * steep
    is_taken = (room > error) & (change < yes + yes) & (-change < no + no)
    verdict = f(0) if is_taken else f(_REJECTED) if room < -error else f(_UNSURE)
    is_plain = (hits > f(0.5)) & (misses > f(0.5)) & (height > f(1e-12))
    return verdict if is_plain else f(_UNSURE) if height else f(_REJECTED)


@inner
def binomials(
    count: int,
    trials: Pointer,
    chance: Pointer,
    streams: Pointer,
    drawn: Pointer,
    whole: Pointer,
    real: Pointer,
    short: Pointer,
) -> None:
    """Up to `BATCH` draws, with chances up to a half. The last three are scratch space.

    There the draws with a small mean stand from the start, and those with a large one from `BATCH` on.
    """
    draws, states, ns, ps = whole, pointer(whole, 2 * BATCH), real, pointer(real, 2 * BATCH)
    small, large, most = ZERO, ZERO + BATCH, 0.0
    for draw in range(count):
        mean = trials[draw] * chance[draw]
        is_small = mean < INVERSION
        most = max(most, mean * is_small)
        at = small if is_small else large
        draws[at], states[at], ns[at], ps[at] = draw, streams[draw], trials[draw], chance[draw]
        small, large = small + is_small, large + (not is_small)

    unsure = _by_inversion(small, most, draws, states, ns, ps, short, streams, drawn)
    more = pointer(draws, BATCH), pointer(states, BATCH), pointer(ns, BATCH), pointer(ps, BATCH)
    unsure += _by_rejection(large - BATCH, more, short, trials, streams, drawn, pointer(draws, unsure))
    for at in range(unsure):
        draw = draws[at]
        drawn[draw], streams[draw] = binomial(trials[draw], chance[draw], streams[draw])


@inner
def _by_inversion(
    small: int,
    most: float,
    draws: Pointer,
    states: Pointer,
    ns: Pointer,
    ps: Pointer,
    short: Pointer,
    streams: Pointer,
    drawn: Pointer,
) -> int:
    """Through as many terms as all but a few need if the mean is `most`. Leaves the unsure first among the `draws`."""
    left, mass, found = short, pointer(short, BATCH), pointer(short, 2 * BATCH)
    top, odds = pointer(short, 3 * BATCH), pointer(short, 4 * BATCH)
    vectors = (small + 7) & -8  # what lies beyond the draws is computed too, which spares the loops their slow ends
    for at in range(vectors):
        left[at], states[at] = uniform(np.uint64(states[at]))
        top[at], odds[at] = ns[at] * ps[at], ps[at] + 1e-15
    for at in range(vectors):
        mass[at], found[at], q = _mass_at_zero(top[at], odds[at]), 0, f(1) - odds[at]
        top[at], odds[at] = (top[at] + odds[at]) / q + f(1e-7), odds[at] / q
    for k in range(1, int(most + 3 * math.sqrt(most) + 3) if small else 0):
        share = f(1 / k)
        for at in range(vectors):
            rest = left[at] = left[at] - mass[at]
            found[at] += f(1) if rest > f(_MARGIN) else f(_NEAR) if rest > f(-_MARGIN) else f(0)
            mass[at] = mass[at] * (top[at] * share - odds[at]) + f(1e-20)  # subnormal numbers are slow
    unsure = ZERO
    for at in range(small):
        draw = draws[at]
        if (found[at] < _NEAR) & (left[at] < 0):
            drawn[draw], streams[draw] = np.int32(found[at]), states[at]
        else:
            draws[unsure], unsure = draw, unsure + 1

    return unsure


@inner
def _by_rejection(
    large: int,
    lists: tuple[Pointer, ...],
    short: Pointer,
    trials: Pointer,
    streams: Pointer,
    drawn: Pointer,
    doubts: Pointer,
) -> int:
    """BTRS, in rounds until each draw is taken or unsure. Lists the latter in `doubts`."""
    (draws, states, ns, ps), unsure = lists, ZERO
    while large:
        vectors = (large + 7) & -8
        for at in range(vectors):
            u, stream = uniform(np.uint64(states[at]))
            v, states[at] = uniform(stream)
            n, p, edge = ns[at], ps[at], 0.5 - abs(u - 0.5)
            deviation, mode, steep = math.sqrt(n * p * (1 - p)), np.floor(n * p + p), 1 / edge
            b = 1.15 + 2.53 * deviation
            a = -0.0873 + 0.0248 * b + 0.01 * p
            k = ns[at] = mode + np.floor((2 * a * steep + b) * (u - 0.5) + (n * p - mode + 0.5))
            height = v * (2.83 * b + 5.1) * deviation / (b * (a * steep * steep + b)) + 1e-20
            short[at], short[BATCH + at], short[2 * BATCH + at] = n * p, n - n * p, k - n * p
            short[3 * BATCH + at] = mode - n * p
            short[4 * BATCH + at] = 1e-20 if n > 1e12 else height if (k >= 0) & (k <= n) else 0.0
        for at in range(vectors):
            yes, no, change, mode_less = short[at], short[BATCH + at], short[2 * BATCH + at], short[3 * BATCH + at]
            short[at] = _verdict(yes, no, change, mode_less, short[4 * BATCH + at])
        tried, large = large, ZERO
        for at in range(tried):
            draw, verdict = draws[at], short[at]
            if verdict == _UNSURE:
                doubts[unsure], unsure = draw, unsure + 1
            else:
                drawn[draw], streams[draw] = ns[at], states[at]
                draws[large], states[large], ns[large], ps[large] = draw, states[at], trials[draw], ps[at]
                large += verdict == _REJECTED
    return unsure
