"""Makes a batch that goes on from saved runs. Workers have all that this needs, and never open the file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from psystem.base.arrays import Arrays, Ints, under, within
from psystem.base.errors import ModelError, Span
from psystem.codegen import layout as at
from psystem.compile.plan import Plan
from psystem.engine import snapshot
from psystem.engine.simulate import Batch, CompiledModel, Extras
from psystem.engine.state import State
from psystem.ir.model import SOURCE
from psystem.results.packing import Packed, Unpacked
from psystem.work.states.file import Header
from psystem.work.states.outline import differences, outline
from psystem.work.states.past import Past


def sources(numbers: Sequence[int], runs: Sequence[int]) -> Ints:
    """The saved run from which each goes on. After the last of the `numbers` comes the first again."""
    return np.array([numbers[(run - 1) % len(numbers)] for run in runs], np.int64)


@dataclass(frozen=True, eq=False)
class SavedRuns:
    """The archives of a state that some runs go on from. `numbers` are as for `sources`."""

    archives: tuple[Packed, ...]
    numbers: Sequence[int]

    @cached_property
    def _states(self) -> list[Arrays]:
        """Without the individuals."""
        names = [
            [name for name in Unpacked(each) if not name.startswith("state/individuals/")] for each in self.archives
        ]
        return [
            {name.removeprefix("state/"): Unpacked(each)[name] for name in own if name.startswith("state/")}
            for each, own in zip(self.archives, names, strict=True)
        ]

    def pieces(self, runs: Ints) -> Iterator[tuple[Ints, Arrays]]:
        """For each archive: the positions of the runs that it serves, and their snapshot."""
        wanted = sources(self.numbers, runs.tolist())
        for archive, state in zip(self.archives, self._states, strict=True):
            first, last = archive["runs"][[0, -1]]
            if (positions := np.flatnonzero((wanted >= first) & (wanted <= last))).size:
                yield positions, snapshot.take(state, wanted[positions] - first)

    def of_individuals(self, run: int, folder: str) -> Arrays:
        """Such a run has an archive to itself."""
        (wanted,) = sources(self.numbers, [run])
        return within(Unpacked(next(each for each in self.archives if each["runs"][0] == wanted)), folder)

    def kept(self, plan: Plan, run: int, interval: bool | int) -> Arrays:
        """The earlier copies of a run's individuals, at the times that are asked for now."""
        if isinstance(interval, bool):
            return {}
        copies, stride = self.of_individuals(run, "kept/individuals"), interval * plan.steps_per_row
        return under("individuals", {n: each for n, each in copies.items() if int(n.partition("/")[0]) % stride == 0})


@dataclass(frozen=True, eq=False)
class Origin:
    """`places` name the objects and counters that some saved run has."""

    path: Path
    header: Header
    places: Packed

    def held(self, plan: Plan) -> Ints:
        """The codes that a plan must have room for, though no rule may mention them. Refuses another shape."""
        for reason in differences(self.header["shape"], outline(plan)):
            hint = "go on with the model and the settings that shaped it; `psystem run` without a state begins anew"
            raise ModelError("bad-file", Span.of_file(self.path), f"this state has another shape: {reason}", hint)
        self.past(plan)  # which refuses counters with other cells
        return snapshot.codes_in(plan, self.places)

    def past(self, plan: Plan) -> Past:
        """Refuses what needs more of it than was saved."""
        return Past(plan.original, self.header)

    def batch(
        self, model: CompiledModel, past: Past, starts: Sequence[tuple[State, SavedRuns]], steps: int, **options: Any
    ) -> Batch:
        """Each start is that of new runs, and comes with the saved ones that they go on from."""
        options["extras"] = replace(options.get("extras", Extras()), is_restored=True)
        batch = Batch(model, State.join([_state(model, past, *each) for each in starts]), steps, **options)
        if batch.population:
            ((start, saved),) = starts
            arrays = saved.of_individuals(int(start.runs[0]), "state/individuals")
            batch.population.restore(arrays | {"events": self._events(model.plan, arrays, batch)})
        past.complete(batch)
        return batch

    def _events(self, plan: Plan, arrays: Arrays, batch: Batch) -> Ints:
        """Those of the rules that are still logged, and that set the same attributes."""
        assert batch.population
        logged, events, width = self.header["logged"], arrays["events"], batch.population.events.shape[1]
        acts = (act for act in plan.system.acts if act.label in batch.population.program.logged)
        labels = [act.label for act in acts if logged.get(act.label) == list(act.of_subject)]
        events = events[np.isin(arrays["rules"], labels)[events[:, at.E_RULE]], :width]
        return np.pad(events, ((0, 0), (0, width - events.shape[1])))


def _state(model: CompiledModel, past: Past, start: State, saved: SavedRuns) -> State:
    """Where saved runs become starting ones. Their numbers, keys and constants are those of `start`."""
    pieces = list(saved.pieces(start.runs))
    states = [model.load(arrays, start.take(positions)) for positions, arrays in pieces]
    for state in states:
        past.adapt(state)
    order = np.argsort(np.concatenate([positions for positions, _ in pieces]))
    state = states[0] if len(states) == 1 else State.join(states).take(order)
    if shelf := model.plan.catalogue.shelves.get(SOURCE):  # arrivals that only the new rules have need their stock
        stock = state.counts[rows := model.plan.catalogue.rows_of(shelf, model.plan.codes)]
        np.copyto(stock, start.counts[rows], where=stock == 0)
    return state
