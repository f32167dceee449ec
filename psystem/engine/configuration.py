"""The state of a batch of runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from psystem.base.arrays import MAX_COUNT, Bools, Ints, Keys, combine, key_of
from psystem.compile.plan import Plan
from psystem.compile.start import Lottery
from psystem.engine.draws import pick


class Configuration:
    """A lane is one environment of one run. Each random stream is named by seed, run, environment, step and block."""

    def __init__(self, plan: Plan, seed: int, runs: Sequence[int]) -> None:
        environments = len(plan.environments)
        keys = np.array([key_of(f"seed {seed} run {run}") for run in runs])
        self.runs, self.step = runs, 0
        self.position: Ints = np.tile(np.arange(environments), len(runs))  # of each lane's environment
        self._keys = combine(np.repeat(keys, environments), self.position)
        self.counts = np.tile(plan.initial, len(runs))  # [place, lane]
        for at in range(len(runs)) if plan.lotteries else ():
            counts = plan.initial.flatten()
            for lottery, stream in zip(plan.lotteries, combine(keys[at], ~np.arange(len(plan.lotteries))), strict=True):
                _place(lottery, counts, stream)
            self.counts[:, at * environments : (at + 1) * environments] = counts.reshape(plan.initial.shape)
        self.occupied: Bools = np.asarray(self.counts.any(axis=1))  # whether a place has objects in any lane
        charges = np.array([1 << region.charge for region in plan.system.regions], np.uint8)
        self.charges = np.repeat(charges[:, None], len(self.position), axis=1)  # [region, lane], as one bit of three

    def streams(self) -> Keys:
        """Each lane's key for the present step."""
        return self._keys ^ key_of(f"step {self.step}")


def _place(lottery: Lottery, counts: Ints, stream: np.uint64) -> None:
    picked = pick(lottery.stock(counts), lottery.amount, lottery.takes is None, stream)
    if lottery.takes is not None:
        counts[lottery.takes] -= picked
    makes = lottery.makes
    for row in np.flatnonzero(picked[makes.owner]):
        count = int(counts[makes.cell[row]]) + int(picked[makes.owner[row]]) * int(makes.count[row])
        if count > MAX_COUNT:
            raise lottery.overflow()
        counts[makes.cell[row]] = count
