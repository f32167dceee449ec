"""The particle model of Lecco at its defaults, written and tuned by hand: the baseline for lecco.pdp.

It moves everyone once in ten steps, in 32 bits, keeps only those near the contagious in a grid, and between
snapshots touches only the ill. `python -m benchmarks.lecco_by_hand SEED` prints the peak of the ill and the deaths.
"""

from __future__ import annotations

import math
import sys

import numba
import numpy as np
from numpy import float32, ndarray, uint32

S, E, ILL, R, D, TQ, TI, FI, SI = range(9)
SIDE = 1024  # no source, nor anyone it infects, gets further than one cell between two snapshots
HALF = float32(SIDE / 2 - 0.01)
BUCKETS = 1 << 16
compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")


@compiled
def _noise(key: int) -> float:
    """Within 0.5 of 0, from a 32-bit hash that vectorises."""
    z = uint32(key)
    z = uint32(uint32(z ^ (z >> uint32(16))) * uint32(0x7FEB352D))
    z = uint32(uint32(z ^ (z >> uint32(15))) * uint32(0x846CA68B))
    return float32(np.int32(z ^ (z >> uint32(16)))) * float32(2.0**-32)


@compiled
def _move(x: ndarray, v: ndarray, time: float) -> None:
    for i in range(len(x)):
        moved = x[i] + v[i] * float32(time)
        x[i] = float32(-1) if moved > 1 else float32(1) if moved < -1 else moved


@compiled
def _kick(v: ndarray, state: ndarray, v_max: float, key: int) -> None:
    for i in range(len(v)):
        key = uint32(key + 0x9E3779B9)
        kicked = v[i] + float32(v_max / 10) * _noise(key)
        v[i] = kicked if (abs(kicked) <= float32(v_max)) & (state[i] < D) else float32(0)


@compiled
def _cell(coordinate: float) -> int:
    return min(max(np.int32(float32(coordinate) * HALF + HALF), np.int32(0)), np.int32(SIDE - 1))


@compiled
def _index(x: ndarray, y: ndarray, ill: ndarray, hot: ndarray, cells: ndarray, heads: ndarray, near: ndarray) -> None:
    """Chains, in `heads` and `near`, everyone within a cell of the ill."""
    hot[:], heads[:] = 0, -1
    for i in ill:
        for row in range(max(0, _cell(y[i]) - 1), min(SIDE, _cell(y[i]) + 2)):
            for column in range(max(0, _cell(x[i]) - 1), min(SIDE, _cell(x[i]) + 2)):
                hot[(row * SIDE + column) >> 5] |= 1 << (column & 31)
    found = 0
    for first in range(0, len(x), len(cells)):
        some_x, some_y = x[first : first + len(cells)], y[first : first + len(cells)]
        for k in range(len(some_x)):
            cells[k] = np.int32(some_y[k] * HALF + HALF) * SIDE + np.int32(some_x[k] * HALF + HALF)
        for k in range(len(some_x)):
            near[uint32(found), 0] = first + k
            found += (hot[cells[k] >> uint32(5)] >> (cells[k] & uint32(31))) & 1
    for at in range(found):
        bucket = (_cell(y[near[at, 0]]) * 1031 + _cell(x[near[at, 0]])) & (BUCKETS - 1)
        near[at, 1], heads[bucket] = heads[bucket], at


@compiled
def simulate(n: int, days: int, theta: float, seed: int) -> tuple[int, int]:
    np.random.seed(seed)  # noqa: NPY002
    random = np.random.random
    r0 = 1 / (20 * math.sqrt(n))
    per_day = round(0.02 / r0)
    dt, tested = 1 / per_day, theta / 1000 / per_day
    x, y = (2 * random(n) - 1).astype(float32), (2 * random(n) - 1).astype(float32)
    vx, vy = (0.02 * random(n) - 0.01).astype(float32), (0.02 * random(n) - 0.01).astype(float32)
    state, positive = np.zeros(n, np.uint8), np.zeros(n, np.bool_)
    ill, since, count = np.arange(n, dtype=np.int32), np.zeros(n, np.int32), 10  # `since` goes by rank among the ill
    state[:count] = E
    hot, cells = np.zeros(SIDE * SIDE // 32, np.uint32), np.zeros(2048, np.uint32)
    heads, near = np.empty(BUCKETS, np.int32), np.empty((n + 8, 2), np.int32)
    peak = dead = 0
    for step in range(1, days * per_day + 1):
        day = (step - 1) // per_day
        v_max = (
            0.02
            if day < 55 or day >= 154
            else 0.012
            if day < 71
            else 0.006
            if day < 82
            else 0.004
            if day < 122
            else 0.002
        )
        r, elapsed = r0 * (0.8 if day >= 154 else 1), (step - 1) % 10 * dt
        if step % 10 == 1:
            _move(x, vx, 10 * dt)
            _move(y, vy, 10 * dt)
            if step % 20 == 1:
                _kick(vx, state, v_max, int(random() * 2**32))
                _kick(vy, state, v_max, int(random() * 2**32))
            _index(x, y, ill[:count], hot, cells, heads, near)
        key, infected = int(random() * 2**32), 0
        for rank in range(count - 1, -1, -1):
            i = ill[rank]
            was = state[i]
            if was == ILL or (was != FI and _noise(key + i * 0x9E3779B9) + 0.5 < (0.7 if was == E else 0.3)):
                cx, cy = x[i] + vx[i] * elapsed, y[i] + vy[i] * elapsed
                for row in range(_cell(cy - r), _cell(cy + r) + 1):
                    for column in range(_cell(cx - r), _cell(cx + r) + 1):
                        at = heads[(row * 1031 + column) & (BUCKETS - 1)]
                        while at >= 0:
                            j, at = near[at, 0], near[at, 1]
                            if abs(x[j] - cx) + abs(y[j] - cy) <= r and state[j] == S:
                                state[j], ill[count], since[count] = E, j, step
                                count += 1
            now, age = was, step - since[rank]
            if was in (E, TQ):
                if age >= 5 * per_day:
                    now, since[rank] = ILL if was == E else TI, step
            elif age >= 14 * per_day:
                now = S if was == FI else D if was == SI and random() < 0.15 else R
            luck = _noise(~key + i * 0x9E3779B9) + 0.5
            if now in (ILL, TI) and luck < 0.02 * dt:
                now = SI
            elif now in (E, ILL) and luck > 1 - 0.95 * tested and not positive[i]:
                now = TQ if now == E else TI
            infected += now == ILL
            if now != was:
                state[i], dead = now, dead + (now == D)
                if now >= D:
                    vx[i] = vy[i] = 0
                if now in (S, R, D):
                    count -= 1
                    ill[rank], since[rank] = ill[count], since[count]
        for _ in range(np.random.poisson(n * tested * 0.01)):  # noqa: NPY002
            i = int(random() * n)
            if state[i] == S and not positive[i]:
                state[i], positive[i], vx[i], vy[i], ill[count], since[count] = FI, True, 0, 0, i, step
                count += 1
        peak = max(peak, infected)
    return peak, dead


if __name__ == "__main__":
    print(*simulate(337_000, 200, 0.5, int(sys.argv[1])))
