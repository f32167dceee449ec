"""The particle model of Lecco at its defaults, written and tuned by hand: the baseline for lecco.pdp.

It moves everyone once in ten steps, in 32 bits. It then lists the pairs of a source and someone near its path, so that
the steps between two snapshots go through those pairs alone. The next event of each case is drawn ahead.
`python -m benchmarks.lecco_by_hand SEED` prints the peak of the ill and the deaths.
"""

from __future__ import annotations

import math
import sys

import numba
import numpy as np
from numpy import float32, int32, ndarray, uint32

S, E, ILL, R, D, TQ, TI, SI, FI = range(9)  # from D on, they stand still
SOURCE = np.array([0, 0.7, 1, 0, 0, 0.3, 0.3, 0.3, 0])  # the chance to be one, in a step
STAGE = np.array([0, 5, 14, 0, 0, 5, 14, 14, 14])  # in days
LOCKDOWN, SPEED_LIMIT = np.array([55, 71, 82, 122, 154]), np.array([0.02, 0.012, 0.006, 0.004, 0.002, 0.02])
STRIDE = 10  # steps between two snapshots
SIDE = 1024  # cells of the grid
CHUNK = 4096
compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")


@compiled
def _noise(key: int) -> float:
    """Within 0.5 of 0, from a 32-bit hash that vectorises."""
    z = uint32(key)
    z = uint32(uint32(z ^ (z >> uint32(16))) * uint32(0x7FEB352D))
    z = uint32(uint32(z ^ (z >> uint32(15))) * uint32(0x846CA68B))
    return float32(int32(z ^ (z >> uint32(16)))) * float32(2.0**-32)


@compiled
def _wrapped(x: float) -> float:
    return float32(-1) if x > float32(1) else float32(1) if x < float32(-1) else x


@compiled
def _move(x: ndarray, v: ndarray, time: float) -> None:
    for i in range(len(x)):
        x[i] = _wrapped(x[i] + v[i] * float32(time))


@compiled
def _move_and_kick(x: ndarray, v: ndarray, time: float, state: ndarray, v_max: float) -> None:
    key = uint32(np.random.random() * 2**32)  # noqa: NPY002
    for i in range(len(x)):
        x[i] = _wrapped(x[i] + v[i] * float32(time))
        kicked = v[i] + float32(v_max / 10) * _noise(uint32(uint32(i) * uint32(0x9E3779B9)) + key)
        v[i] = kicked if (abs(kicked) <= float32(v_max)) & (state[i] < D) else float32(0)


@compiled
def _cell(coordinate: float) -> int:
    return min(max(int32((float32(coordinate) + float32(1)) * float32(SIDE / 2)), int32(0)), int32(SIDE - 1))


@compiled
def _reach(x: float, v: float, r: float, dt: float) -> tuple[float, float]:
    """Along one axis: the middle and the half width of what a source can touch before the next snapshot."""
    half = v * (STRIDE - 1) * dt / 2
    return float32(x + half), float32(abs(half) + 1.01 * r)


@compiled
def _is_in(x: float, y: float, box: tuple[float, float, float, float]) -> bool:
    return (abs(x - box[0]) <= box[1]) & (abs(y - box[2]) <= box[3])


@compiled
def _pair_all(x: ndarray, y: ndarray, ill: ndarray, boxes: ndarray, grid: tuple, pairs: ndarray) -> int:
    """Lists the pairs of all sources. The grid chains their boxes, and has a bit for each cell that a box touches."""
    bits, heads, nodes, cells, marked = grid
    used = found = count = 0
    for rank in range(len(ill)):
        cx, wx, cy, wy = boxes[rank]
        for row in range(_cell(cy - wy), _cell(cy + wy) + 1):
            for cell in range(row * SIDE + _cell(cx - wx), row * SIDE + _cell(cx + wx) + 1):
                nodes[used], heads[cell] = (rank, cell, np.int64(heads[cell])), used
                bits[cell >> 5] |= 1 << (cell & 31)
                used += 1
    for j in range(len(x)):
        cells[j] = _cell(y[j]) * int32(SIDE) + _cell(x[j])
    for j in range(len(x)):
        if (bits[cells[j] >> uint32(5)] >> (cells[j] & uint32(31))) & uint32(1):
            marked[found] = j
            found += 1
    for j in marked[:found]:
        node = heads[cells[j]]
        while node >= 0:
            rank, node = nodes[node, 0], nodes[node, 2]
            box = boxes[rank, 0], boxes[rank, 1], boxes[rank, 2], boxes[rank, 3]
            if j != ill[rank] and _is_in(x[j], y[j], box):
                pairs[count] = ill[rank], j
                count += 1
    for cell in nodes[:used, 1]:
        heads[cell], bits[cell >> 5] = -1, 0
    return count


@compiled
def _pair_one(x: ndarray, y: ndarray, i: int, box: tuple, pairs: ndarray, count: int) -> int:
    """Adds the pairs of a new source. A vectorised count passes over the chunks that have none."""
    for first in range(0, len(x), CHUNK):
        some_x, some_y, inside = x[first : first + CHUNK], y[first : first + CHUNK], int32(0)
        for k in range(len(some_x)):
            inside = int32(inside + int32(_is_in(some_x[k], some_y[k], box)))
        for k in range(len(some_x) if inside else 0):
            if _is_in(some_x[k], some_y[k], box):
                pairs[count] = i, int32(first + k)
                count += 1
    return count


@compiled
def simulate(n: int, days: int, theta: float, seed: int) -> tuple[int, int]:
    np.random.seed(seed)  # noqa: NPY002
    random = np.random.random
    r0 = 1 / (20 * math.sqrt(n))
    per_day = round(0.02 / r0)
    dt, tested = 1 / per_day, theta / 1000 / per_day
    x, y = (2 * random(n) - 1).astype(float32), (2 * random(n) - 1).astype(float32)
    vx, vy = (0.02 * random(n) - 0.01).astype(float32), (0.02 * random(n) - 0.01).astype(float32)
    state, positive, ends = np.zeros(n, np.uint8), np.zeros(n, np.bool_), np.zeros(n, int32)
    cases, due, boxes = np.empty(n, int32), np.empty(n, int32), np.empty((n, 4), float32)  # by rank among the cases
    bits, heads = np.zeros(SIDE * SIDE // 32, uint32), np.full(SIDE * SIDE, -1, int32)
    grid = bits, heads, np.empty((9 * n, 3), int32), np.empty(n, uint32), np.empty(n, int32)
    pairs, totals = np.empty((8 * n, 2), int32), np.zeros(len(STAGE), np.int64)

    def chances(i: int) -> tuple[float, float]:
        """To become severely ill, and to be found, in a step."""
        can_be_found = state[i] in (E, ILL) and not positive[i]
        return 0.02 * dt * (state[i] in (ILL, TI)), 0.95 * tested * can_be_found

    def enter(i: int, now: int, step: int, is_new_stage: bool) -> int:
        """Changes a state, and returns the step of the next event."""
        totals[state[i]] -= 1
        totals[now] += 1
        state[i] = now
        if now >= D:
            vx[i] = vy[i] = 0
        if is_new_stage:
            ends[i] = step + STAGE[now] * per_day
        worsens, found = chances(i)
        wait = math.log(1 - random()) / math.log1p(-worsens - found) if worsens + found else 1e9
        return min(ends[i], step + 1 + int(min(wait, 1e9)))

    count, paired, peak = 10, 0, 0
    for i in range(count):
        cases[i], due[i] = i, enter(i, E, 0, True)
    for step in range(1, days * per_day + 1):
        day, since_snapshot = (step - 1) // per_day, (step - 1) % STRIDE
        r = r0 * (0.8 if day >= 154 else 1)
        if not since_snapshot:
            for position, velocity in ((x, vx), (y, vy)):
                if step % 20 == 1:
                    v_max = SPEED_LIMIT[np.searchsorted(LOCKDOWN, day, "right")]
                    _move_and_kick(position, velocity, STRIDE * dt, state, v_max)
                else:
                    _move(position, velocity, STRIDE * dt)
            for rank, i in enumerate(cases[:count]):
                boxes[rank] = _reach(x[i], vx[i], r, dt) + _reach(y[i], vy[i], r, dt)
            paired = _pair_all(x, y, cases[:count], boxes, grid, pairs)

        key, elapsed = int(random() * 2**32), since_snapshot * dt
        for at in range(paired):
            i, j = pairs[at, 0], pairs[at, 1]
            is_near = abs(x[i] + vx[i] * elapsed - x[j]) + abs(y[i] + vy[i] * elapsed - y[j]) <= r
            if is_near and state[j] == S and _noise(key + i * 0x9E3779B9) + 0.5 < SOURCE[state[i]]:
                cases[count], due[count] = j, enter(j, E, step, True)
                count += 1
                paired = _pair_one(x, y, j, _reach(x[j], vx[j], r, dt) + _reach(y[j], vy[j], r, dt), pairs, paired)

        for rank in range(count - 1, -1, -1):
            if due[uint32(rank)] > step:
                continue
            i = cases[rank]
            was, (worsens, found) = state[i], chances(i)
            if step < ends[i]:
                now = SI if random() * (worsens + found) < worsens else TQ if was == E else TI
            elif was in (E, TQ):
                now = ILL if was == E else TI
            else:
                now = S if was == FI else D if was == SI and random() < 0.15 else R
            due[rank] = enter(i, now, step, step >= ends[i])
            if now in (S, R, D):
                count -= 1
                cases[rank], due[rank] = cases[count], due[count]

        for _ in range(np.random.poisson(n * tested * 0.01)):  # noqa: NPY002
            i = int(random() * n)
            if state[i] == S and not positive[i]:
                positive[i] = True
                cases[count], due[count] = i, enter(i, FI, step, True)
                count += 1
        peak = max(peak, totals[ILL])
    return peak, totals[D]


if __name__ == "__main__":
    print(*simulate(337_000, 200, 0.5, int(sys.argv[1])))
