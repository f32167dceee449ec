"""Finds the runs of a batch that fail. One run's fault stops its whole batch, and does not say which others would."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from psystem.base.arrays import Bools
from psystem.base.errors import ModelError
from psystem.engine.simulate import Batch, CompiledModel
from psystem.engine.state import State


def failing_runs(model: CompiledModel, state: State, steps: int, wanted: Bools) -> Iterator[tuple[int, ModelError]]:
    """The position of each, and the error that it has alone. Runs are given up when the caller clears `wanted`.

    A day with a fault is made again in halves, from a copy of the state before it. So a failure costs a few days of
    small batches, however long the runs are.
    """

    def go_on(state: State, batch: Batch | None = None) -> Batch:
        if batch is None:
            is_new, batch = not state.rows, Batch(model, state, steps, series=())
            if is_new:  # row 0 counts as a day
                return batch
        batch.step(steps - state.step)
        return batch

    positions, batch = np.arange(len(state.runs)), None
    while not state.rows or state.step < steps:
        before = state.copy()
        try:
            batch = go_on(state, batch)
            continue
        except ModelError:
            waiting, passed = [np.arange(len(positions))], []
        while waiting:
            some = waiting.pop()
            if not len(some := some[wanted[positions[some]]]):
                continue
            try:
                passed.append((go_on(before.take(some)).state, positions[some]))
            except ModelError as error:
                if len(some) == 1:
                    yield int(positions[some[0]]), error
                else:
                    waiting += np.array_split(some, 2)[::-1]
        if not passed:
            return
        state, batch = State.join([each for each, _ in passed]), None
        positions = np.concatenate([each for _, each in passed])
