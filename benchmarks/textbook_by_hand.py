"""The models of `models/` as plain Numba programs. Each gives the recovered at the end of each run."""

from __future__ import annotations

import math

import numpy as np
from numba import njit
from numpy.random import Generator

from psystem.base.arrays import Floats, Ints


@njit
def sir(random: Generator, runs: int, days: int) -> Ints:
    courses, recovery = np.zeros((runs, days + 1, 3), np.int64), 1 - math.exp(-0.1)
    for run in range(runs):
        well, ill, recovered = 99_980, 20, 0
        for day in range(1, days + 1):
            infected, cured = random.binomial(well, 1 - math.exp(-0.3 * ill / 100_000)), random.binomial(ill, recovery)
            well, ill, recovered = well - infected, ill + infected - cured, recovered + cured
            courses[run, day] = well, ill, recovered
    return courses[:, -1, 2]


@njit
def patches(random: Generator, runs: int, days: int, contacts: Floats, coupling: Floats, people: Ints) -> Ints:
    recovered, onset, recovery = np.zeros(runs, np.int64), 1 - math.exp(-0.25), 1 - math.exp(-0.2)
    for run in range(runs):
        well, exposed, ill = people.copy(), np.zeros_like(people), np.zeros_like(people)
        ill[0, 3] = 20
        for _ in range(days):
            force = 0.35 * (coupling @ ((ill / people) @ contacts.T))
            for cell in np.ndindex(people.shape):
                infected = random.binomial(well[cell], 1 - math.exp(-force[cell]))
                sickened, cured = random.binomial(exposed[cell], onset), random.binomial(ill[cell], recovery)
                well[cell] -= infected
                exposed[cell] += infected - sickened
                ill[cell] += sickened - cured
                recovered[run] += cured
    return recovered


@njit
def routes(random: Generator, runs: int, days: int, goals: Ints) -> Ints:
    """All routes have one rate, which spares this a multinomial draw."""
    (nodes, ways), recovered, recovery = goals.shape, np.zeros(runs, np.int64), 1 - math.exp(-0.1)
    for run in range(runs):
        courses = np.zeros((days + 1, nodes, 3), np.int64)
        courses[0, :, 0], courses[0, ::10, 1] = 100, 5
        for day in range(days):
            for node in range(nodes):
                well, ill, immune = courses[day, node]
                infected = random.binomial(well, 1 - math.exp(-0.3 * ill / max(1, well + ill + immune)))
                cured = random.binomial(ill, recovery)
                for kind, count in enumerate((well - infected, ill + infected - cured, immune + cured)):
                    leaving = random.binomial(count, 0.002 * ways)
                    courses[day + 1, node, kind] += count - leaving
                    for _ in range(leaving):
                        courses[day + 1, goals[node, int(random.random() * ways)], kind] += 1
        recovered[run] = courses[-1, :, 2].sum()
    return recovered
