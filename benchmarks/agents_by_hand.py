"""The agent models of `models/` as plain NumPy or Numba programs.

Each function writes the files that its model reads, and returns the program: it gives the answer at the end of a run.
"""

# ruff: noqa: NPY002  (Numba's own generator is faster than one that is passed in)

from __future__ import annotations

import math
from collections.abc import Callable

import networkx as nx
import numpy as np
import pandas as pd
from numba import njit
from numpy.random import Generator

from psystem.base.arrays import Ints

Program = Callable[[], float]


def schelling(random: Generator) -> Program:
    @njit
    def unhappy_at_the_end(cells: Ints) -> int:
        grid, at, free = np.zeros((100, 100), np.int8), cells[:8000].copy(), cells[8000:].copy()
        for agent in range(8000):
            grid[at[agent] // 100, at[agent] % 100] = 1 + agent % 2
        for _ in range(20):
            old, taken, unhappy = grid.copy(), np.zeros(2000, np.bool_), 0
            for agent in np.random.permutation(8000):
                y, x, group, alike = at[agent] // 100, at[agent] % 100, 1 + agent % 2, -1
                for row in range(max(0, y - 2), min(100, y + 3)):
                    for column in range(max(0, x - 2), min(100, x + 3)):
                        alike += old[row, column] == group
                unhappy += alike < 8
                goal = np.random.randint(2000) if alike < 8 else -1
                if goal >= 0 and not taken[goal]:
                    taken[goal], grid[y, x] = True, 0
                    at[agent], free[goal] = free[goal], at[agent]
                    grid[at[agent] // 100, at[agent] % 100] = group
        return unhappy

    return lambda: unhappy_at_the_end(random.permutation(10_000))


def write_network(nodes: int, name: str) -> nx.Graph:
    graph = nx.barabasi_albert_graph(nodes, 3, seed=1)
    np.savetxt(name, np.array(graph.edges) + 1, "%d", ",", header="source,target", comments="")
    return graph


def network(_: Generator) -> Program:
    links = nx.to_scipy_sparse_array(write_network(50_000, "edges.csv"), nodelist=range(50_000), format="csr")

    @njit
    def ever_ill(first: Ints, neighbours: Ints) -> int:
        state = np.zeros(50_000, np.int8)
        state[-10:] = 1
        for _ in range(100):
            for node in np.nonzero(state == 1)[0]:
                for other in neighbours[first[node] : first[node + 1]]:
                    if state[other] == 0 and np.random.random() < 0.05:
                        state[other] = 1
                state[node] += np.random.random() < 0.1
            ever = np.count_nonzero(state)
        return ever

    return lambda: ever_ill(links.indptr, links.indices)


def layers(random: Generator) -> Program:
    def ever_ill(n: int = 100_000) -> int:
        home, group, spread = np.arange(n) // 4, random.integers(0, n // 20, n), math.log(1 + 1 / 9)
        latency, period = random.lognormal(math.log(4.5) - spread / 2, spread**0.5, n), random.gamma(4, 2, n)
        state, due = np.zeros(n, np.int8), period.copy()
        state[random.choice(n, 50, replace=False)] = 2
        for day in range(1, 101):
            ill, well = np.flatnonzero(state == 2), np.flatnonzero(state == 0)
            hazard = np.bincount(home[ill], minlength=n // 4)[home[well]] * -math.log(1 - 0.048) + 0.096 * len(ill) / n
            hazard += np.bincount(group[ill], minlength=n // 20)[group[well]] * -math.log(1 - 0.0096)
            new = well[random.standard_exponential(len(well)) < hazard]
            onset = np.flatnonzero((state == 1) & (due <= day))
            state[ill[due[ill] <= day]], state[onset], state[new] = 3, 2, 1
            due[onset], due[new] = day + period[onset], day + latency[new]
        return np.count_nonzero(state)

    return ever_ill


def write_moves(random: Generator, herds: int, name: str) -> Ints:
    """On each day of a year one herd in 32 sends up to four cows to another. By day and move: source, goal, cows."""
    daily = herds // 32
    ends = np.array([random.permutation(herds)[: 2 * daily].reshape(-1, 2) for _ in range(365)])
    moves = np.dstack([ends, random.integers(1, 5, (365, daily))])
    table = pd.DataFrame(moves.reshape(-1, 3) + np.array([1, 1, 0]), columns=["source", "dest", "n"])
    table.assign(date=pd.date_range("2021-01-01", periods=365).repeat(daily)).to_csv(name, index=False)
    return moves


def herds(random: Generator) -> Program:
    moves = write_moves(random, 1600, "moves.csv")

    def ill_at_the_end() -> int:
        herd = np.arange(160_000) // 100
        ill = (herd < 10) & (np.arange(160_000) % 10 == 9)
        for today in moves:
            share = np.bincount(herd, ill, 1600) / np.maximum(1, np.bincount(herd, minlength=1600))
            draw = random.random(160_000)
            ill = np.where(ill, draw >= 1 - math.exp(-0.077), draw < (1 - np.exp(-0.16 * share))[herd])
            cows = np.flatnonzero(np.isin(np.arange(1600), today[:, 0])[herd])
            for source, goal, count in today:
                herd[random.permutation(cows[herd[cows] == source])[:count]] = goal
        return ill.sum()

    return ill_at_the_end


def pairs(random: Generator) -> Program:
    def total_wealth() -> int:
        wealth = np.ones(100_000, np.int64)
        for _ in range(100):
            payer, payee = random.permutation(100_000).reshape(2, -1)
            pays = wealth[payer] > 0
            wealth[payer] -= pays
            wealth[payee] += pays
        return wealth.sum()

    return total_wealth


def life(random: Generator) -> Program:
    def living() -> int:
        alive = (random.random((300, 300)) < 0.3).view(np.uint8)
        for _ in range(300):
            near = alive + np.roll(alive, 1, 0) + np.roll(alive, -1, 0)
            near = near + np.roll(near, 1, 1) + np.roll(near, -1, 1) - alive
            alive = ((near == 3) | (alive == 1) & (near == 2)).view(np.uint8)
        return alive.sum()

    return living
