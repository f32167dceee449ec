"""A state as arrays under the model's own names, so that it outlives the layout of a plan. See docs/formats.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from psystem.base.arrays import Arrays, Ints, under, within
from psystem.compile.plan import Plan
from psystem.engine.state import State
from psystem.ir.expr import Firings
from psystem.ir.model import family_key


def save(plan: Plan, state: State) -> Arrays:
    """Between two days. The runs' parameters and keys are not in it: they follow from the settings and the seed."""
    catalogue, arrays = plan.catalogue, {"step": np.array(state.step)}
    places = np.flatnonzero(state.counts.any(axis=(1, 2)))
    objects, regions = np.divmod(plan.codes[places], len(catalogue.regions))
    for shelf, rows, indices in catalogue.families(plan.codes[places]):
        columns = {"membrane": np.array(catalogue.regions)[regions[rows]], "count": state.counts[places[rows]]}
        columns |= {f"index {at}": values for at, values in enumerate(indices, 1)}
        arrays |= under(f"objects/{family_key(shelf.name, len(shelf.axes))}", columns)
    for tally in (tally for what, tally in plan.tallies.of.items() if isinstance(what, Firings)):
        cells = objects - catalogue.size - tally.first
        own = (cells >= 0) & (cells < tally.size)
        arrays |= under(f"counters/{tally.name}", {"cell": cells[own], "count": state.counts[places[own]]})
    arrays |= {f"charges/{label}": state.charges[at] >> 1 for at, label in enumerate(catalogue.regions) if at}
    for row, inputs in state.rows.items():
        arrays |= under(f"rows/{row}", inputs)
    made = state.step // plan.steps_per_row + 1
    return arrays | {f"series/{name}": series[:made] for name, series in state.series.items()}


def load(plan: Plan, arrays: Arrays, start: State) -> State:
    """The state of the runs that began with `start`."""
    catalogue, counts, charges = plan.catalogue, np.zeros_like(start.counts), start.charges.copy()

    def fill(codes: Ints, values: Ints) -> None:
        places = plan.codes.searchsorted(codes)
        assert (plan.codes[places] == codes).all(), "what a run has made, some rule mentions"
        counts[places] = values

    for key, shelf in catalogue.shelves.items():
        if columns := within(arrays, f"objects/{key}"):
            cell = np.zeros(len(columns["count"]), np.int64)
            for at, axis in enumerate(shelf.axes, 1):
                cell = cell * len(axis) + axis.positions(columns[f"index {at}"])
            regions = np.array([catalogue.regions.index(label) for label in columns["membrane"].tolist()])
            fill((shelf.first + cell) * len(catalogue.regions) + regions, columns["count"])
    for tally in plan.tallies.of.values():
        if columns := within(arrays, f"counters/{tally.name}"):
            fill(catalogue.counter(tally.first + columns["cell"]), columns["count"])
    for label, charge in within(arrays, "charges").items():
        charges[catalogue.regions.index(label)] = 1 << charge
    rows: dict[int, Arrays] = {}
    for path, values in within(arrays, "rows").items():
        row, _, name = path.partition("/")
        rows.setdefault(int(row), {})[name] = values
    series = within(arrays, "series")
    return replace(start, step=int(arrays["step"]), counts=counts, charges=charges, rows=rows, series=series)
