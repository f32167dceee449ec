"""Fires bundles that compete for pools of objects until none can fire (see `contest` for the words).

Drawing one firing at a time, every combination of objects equally likely, is the jump chain of a Markov process in
which a bundle's rate is its weight times the number of combinations. Rates only ever fall, so an old rate bounds the
present one: a firing is proposed by the old rates and accepted with the ratio of the two, which is exact.

A bundle that could fire fewer than `FEW` times always fires in that way. The others leap, when it pays: they make
Poisson numbers of firings over a time in which no rate falls by more than the share `_LEAP`. A leap has two halves,
as in D. F. Anderson and J. C. Mattingly, "A weak trapezoidal method for a class of stochastic differential
equations" (2011), which makes the spread right to second order, and each half's mean is a Runge-Kutta step.
"""

from __future__ import annotations

import math

import numpy as np

from psystem.base.arrays import MAX_COUNT, Floats, Ints
from psystem.engine.draws import Stream, log_factorial_change, poisson, uniform
from psystem.engine.kernel import inner, kernel, tiny
from psystem.engine.objects import contest as at
from psystem.engine.pointers import ZERO, Pointer, pointer, row

FEW = 100
_LEAP = 0.2
_MAX_ORDER = 12  # a rate over more objects than this may not fit a double, and is computed through its logarithm
_PLAIN = -1.0  # the `shift` of rates that need no logarithms; any other is the logarithm that they are divided by

Sides = tuple[Pointer, Pointer, Pointer, Pointer, int, int]  # first, pool, need, weight; how many bundles and pools
SCRATCH = 8  # rows of reals


@kernel
def race(work: Ints, contests: int, real: Floats) -> None:
    """Finds how often each bundle fires, in the contests that have several."""
    first_pool, first_bundle, streams = row(work, at.FIRST_POOL), row(work, at.FIRST_BUNDLE), row(work, at.STREAM)
    stock, spare, capacity = row(work, at.SPARE), row(work, at.RANK), row(work, at.ROWS)  # which are free by now
    for contest in range(contests):
        start, bundles = first_bundle[contest], first_bundle[contest + 1] - first_bundle[contest]
        if bundles > 1:
            pools = first_pool[contest + 1] - first_pool[contest]
            for p in range(pools):
                stock[p] = row(work, at.TOTAL)[first_pool[contest] + p]
            first, weight = pointer(row(work, at.FIRST_ENTRY), start), pointer(row(work, at.WEIGHT), start)
            sides = first, row(work, at.POOL), row(work, at.NEED), weight, bundles, pools
            times = pointer(row(work, at.TIMES), start)
            streams[contest] = _run(stock, spare, times, capacity, sides, pointer(real), np.uint64(streams[contest]))


@inner
def _run(
    stock: Pointer, spare: Pointer, times: Pointer, capacity: Pointer, sides: Sides, real: Pointer, stream: Stream
) -> Stream:
    first, pool, need, _, bundles, pools = sides
    rate, bound, loss = real, pointer(real, bundles), pointer(real, 2 * bundles)
    for b in range(bundles):
        times[b] = 0
    while True:
        # Once there is enough for all that can still fire, the order no longer matters.
        enough = True
        for p in range(pools):
            spare[p], loss[p] = stock[p], 0
        for b in range(bundles):
            capacity[b] = _capacity(b, stock, sides)
            for entry in range(first[b], first[b + 1]):
                spare[pool[entry]] = max(-1, spare[pool[entry]] - capacity[b] * need[entry])
                enough &= spare[pool[entry]] >= 0
        if enough:
            for b in range(bundles):
                times[b] += capacity[b]
            return stream

        shift = _shift(stock, capacity, sides)
        many = few = steepest = 0.0
        for b in range(bundles):
            rate[b] = _rate(b, stock, sides, shift) if capacity[b] else 0.0
            if capacity[b] < FEW:
                few += rate[b]
                continue
            many += rate[b]
            for entry in range(first[b], first[b + 1]):
                loss[pool[entry]] += rate[b] * need[entry]
        for b in range(bundles):
            if capacity[b] >= FEW:
                fall = 0.0
                for entry in range(first[b], first[b + 1]):
                    fall += need[entry] * loss[pool[entry]] / (stock[pool[entry]] - need[entry] + 1)
                steepest = max(steepest, fall)

        leaps = many > (10 + 3 * bundles) * max(steepest / _LEAP, few)
        proposals = 30 + bundles
        if leaps:
            u, stream = uniform(stream)
            wait = -math.log(u) / few if few > 0 else math.inf
            duration = min(wait, _LEAP / steepest)
            stream = _leap(duration, stock, times, capacity, sides, shift, pointer(loss, pools), stream)
            proposals = int(wait == duration)

        running = 0.0
        for b in range(bundles):
            if not leaps or capacity[b] < FEW:
                running += rate[b]
            bound[b] = running
        for _ in range(proposals):
            u, stream = uniform(stream)
            b = _first_reaching(bound, bundles, u * running)
            u, stream = uniform(stream)
            if u * rate[b] < _rate(b, stock, sides, shift):
                _fire(b, ZERO + 1, stock, times, sides)


@tiny
def _first_reaching(ascending: Pointer, count: int, value: float) -> int:
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) >> 1
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@tiny
def _capacity(b: int, stock: Pointer, sides: Sides) -> int:
    first, pool, need, _, _, _ = sides
    most = MAX_COUNT
    for entry in range(first[b], first[b + 1]):
        most = min(most, stock[pool[entry]] if need[entry] == 1 else stock[pool[entry]] // need[entry])
    return most


@tiny
def _fire(b: int, number: int, stock: Pointer, times: Pointer, sides: Sides) -> None:
    first, pool, need, _, _, _ = sides
    times[b] += number
    for entry in range(first[b], first[b + 1]):
        stock[pool[entry]] -= number * need[entry]


@inner
def _shift(stock: Pointer, capacity: Pointer, sides: Sides) -> float:
    first, _, need, _, bundles, _ = sides
    plain = True
    for b in range(bundles):
        order = 0.0
        for entry in range(first[b], first[b + 1]):
            order += need[entry]
        plain &= order <= _MAX_ORDER or capacity[b] == 0
    shift = _PLAIN
    for b in range(0 if plain else bundles):
        shift = max(shift, _log_rate(b, stock, sides))
    return shift


@inner
def _log_rate(b: int, stock: Pointer, sides: Sides) -> float:
    first, pool, need, weight, _, _ = sides
    result = math.log(weight[b])
    for entry in range(first[b], first[b + 1]):
        n, k = stock[pool[entry]], need[entry]
        if n < k:
            return -math.inf
        result += k * math.log(n + 1.0) - log_factorial_change(max(k, int(min(n, 9e18))), -k) - math.lgamma(k + 1.0)
    return result


@tiny
def _rate(b: int, stock: Pointer, sides: Sides, shift: float) -> float:
    """The weight times the number of ways to choose the objects."""
    if shift != _PLAIN:
        return math.exp(_log_rate(b, stock, sides) - shift)
    first, pool, need, weight, _, _ = sides
    rate = float(weight[b])
    for entry in range(first[b], first[b + 1]):
        n = float(stock[pool[entry]])
        rate *= n
        taken = 1
        while taken < need[entry]:
            rate, taken = rate * (max(0.0, n - taken) / (taken + 1)), taken + 1
    return rate


@inner
def _leap(
    duration: float,
    stock: Pointer,
    times: Pointer,
    capacity: Pointer,
    sides: Sides,
    shift: float,
    real: Pointer,
    stream: Stream,
) -> Stream:
    """Lets the bundles with many firings left run for `duration`. `real` is scratch space."""
    bundles, pools = sides[4], sides[5]
    slope, mean, feedback = real, pointer(real, bundles), pointer(real, 2 * bundles)
    level, trial = pointer(real, 3 * bundles), pointer(real, 3 * bundles + pools)
    half = duration / 2
    for second in range(2):
        for p in range(pools):
            level[p] = stock[p]
        for b in range(bundles):
            mean[b] = slope[b] = 0
        for stage in range(4):
            _move(level, slope, half if stage == 3 else half / 2, trial, sides)
            for b in range(bundles):
                if capacity[b] >= FEW:
                    slope[b] = _rate(b, trial, sides, shift)
                    mean[b] += slope[b] * half / (6 if stage in (0, 3) else 3)
                    if second and stage == 0:
                        # The first half's noise arose all through it, but has had no effect on the rates yet.
                        mean[b] += (slope[b] - feedback[b]) * half
        _move(level, mean, np.float64(1), trial, sides)
        for b in range(bundles):
            if capacity[b] >= FEW:
                feedback[b] = _rate(b, trial, sides, shift)
                drawn, stream = poisson(mean[b], stream)
                _fire(b, min(drawn, _capacity(b, stock, sides)), stock, times, sides)
    return stream


@tiny
def _move(level: Pointer, rate: Pointer, duration: float, out: Pointer, sides: Sides) -> None:
    """The stocks after the bundles have fired at these rates for so long."""
    first, pool, need, _, bundles, pools = sides
    for p in range(pools):
        out[p] = level[p]
    for b in range(bundles):
        for entry in range(first[b], first[b + 1]):
            out[pool[entry]] -= duration * rate[b] * need[entry]
