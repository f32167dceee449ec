"""The objects that are left when runs end."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from psystem.base.arrays import Ints
from psystem.compile.plan import Plan
from psystem.engine.configuration import Configuration

COLUMNS = ("run", "environment", "membrane", "object", "count")


class Final:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._batches: list[tuple[int, Ints, Ints]] = []  # the first run, the places in use, counts by lane and place

    def add(self, state: Configuration) -> None:
        places = np.flatnonzero(state.occupied & self._plan.catalogue.is_object(self._plan.codes))
        self._batches.append((state.runs[0], places, state.counts[places].T))

    def rows(self) -> Iterator[tuple[int, str, str, str, int]]:
        """One row of `COLUMNS` for each count above 0."""
        catalogue, environments = self._plan.catalogue, self._plan.environments.texts
        for first, places, counts in self._batches:
            codes = self._plan.codes[places]
            names, regions = catalogue.spell(codes), codes % len(catalogue.regions)
            order = np.argsort(regions, kind="stable")
            for lane, bag in enumerate(counts):
                run, position = divmod(lane, len(environments))
                for at in order[bag[order] > 0].tolist():
                    yield first + run, environments[position], catalogue.regions[regions[at]], names[at], int(bag[at])
