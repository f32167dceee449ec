"""Steps the executor and reads its state, charges and firings included, as plain data."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from psystem.base.errors import Source
from psystem.compile.plan import Plan
from psystem.engine.simulate import Batch, CompiledModel
from psystem.resolve.declarations import resolve


@dataclass
class Snapshot:
    """One run; each field has an entry for each environment."""

    bags: list
    charges: list
    fired: list


class Stepper:
    def __init__(self, text, runs=1, seed=1):
        self._plan = Plan(resolve(Source("random.pdp", text)))
        model = CompiledModel(self._plan)
        self._batch = Batch(model, model.start(seed, range(1, runs + 1)), 0, series=(), listing=True)
        self._lanes = self._batch.lanes
        self._fired = np.zeros((0, 3), np.int64)

    def step(self):
        self._fired = self._batch.step(1).copy()
        return self

    def firings(self, labels):
        """By run, environment and rule."""
        plan = self._plan
        table = np.zeros((len(self._lanes.position), len(labels)), np.int64)
        column = np.array([labels.index(ground.statement.label) for ground in plan.rules.grounds])
        rule, lane, times = self._fired.T
        np.add.at(table, (lane, column[plan.rules.statement[rule]]), times)
        return table.reshape(len(plan.environments), -1, len(labels)).swapaxes(0, 1)

    def snapshot(self):
        """The first run."""
        plan, state = self._plan, self._batch.state
        regions = [int(region.label or 0) for region in plan.system.regions]
        places = list(
            zip(np.take(regions, plan.codes % len(regions)).tolist(), plan.catalogue.spell(plan.codes), strict=True)
        )
        labels, lanes = [rule.label for rule in plan.system.rules], range(len(plan.environments))
        return Snapshot(
            [Counter(dict(zip(places, state.counts[:, lane, 0].tolist(), strict=True))) for lane in lanes],
            [tuple("0+-"[int(bit) >> 1] for bit in state.charges[np.argsort(regions)[1:], lane, 0]) for lane in lanes],
            [dict(zip(labels, row, strict=True)) for row in self.firings(labels)[0].tolist()],
        )
