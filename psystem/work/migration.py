"""What it takes to go on from a checkpoint of an earlier version: 1 is that of psystem 0.1, and 2 that of 0.2."""

from __future__ import annotations

import math
import re
import zipfile
from pathlib import Path

import numpy as np

from psystem.base.arrays import Array, under, within
from psystem.compile.definitions import switch_memory
from psystem.compile.finding import link
from psystem.compile.graph import CLOCK
from psystem.compile.plan import Plan
from psystem.compile.schedule import Phase
from psystem.engine import snapshot
from psystem.engine.recorder import shapes
from psystem.engine.state import State
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies, names_in
from psystem.ir.individuals import REALS, Get, Survey
from psystem.results.packing import Part
from psystem.results.record import text_hash


def earlier_hash(plan: Plan) -> str:
    """That of the model as 0.1 had it, whose `real` is today's `real32`."""
    return text_hash(re.sub(r"\breal32\b", "real", source.text) for source in plan.system.sources)


def earlier_rules() -> dict[str, str]:
    """The bundled files of 0.1 by name, with `real32` where it is due. Those checkpoints do not hold their text."""
    with zipfile.ZipFile(Path(__file__).with_name("rules-0.1.zip")) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def correction(plan: Plan) -> str | None:
    """What 0.1 computed otherwise for this model, and kept in another form, so that its runs must be made again."""
    system, values = plan.system, plan.values
    if values.with_wholes:
        return "figures for the whole system"
    for name in names_in(tuple(system.definitions[name].body for name in system.names_of("observable"))):
        if system.definitions[name].kind not in ("observable", "switch") and _reads_a_count(plan, name):
            return "an observable that reads a `let`"
    for acts in (block.acts for phase in plan.schedule.phases for block in phase if len(block.acts) > 1):
        if (
            any(act.is_sure for act in acts)
            or len({(a.conditions, a.point, a.radius, a.takes, a.priority) for a in acts}) > 1
        ):
            return "a block of rules of individuals"
    swept = {column for phase in plan.schedule.phases for column in _swept(plan, phase)}
    for survey in ir.find((*plan.schedule.acts, *plan.schedule.censuses), Survey):
        among = survey.among
        read = {(each.species, each.name) for each in ir.find(survey, Get) if each.of == among.who}
        if not among.radius and link(among.conditions, among.who) and read & swept:
            return "a sum over those who share a reference"
    return None


def _swept(plan: Plan, phase: Phase) -> set[tuple[str, str]]:
    """What 0.1 wrote behind the back of its indexes: real numbers that a phase only recomputed from their owners."""
    acts = tuple(act for block in phase for act in block.acts)
    written = {(change.species, name) for act in acts for change in act.changes for name, _ in change.values}
    are_real = all(plan.system.species[kind].attributes[name].storage in REALS for kind, name in written)
    are_plain = all(act.is_sure and not (act.partner or act.takes or act.removes or act.makes) for act in acts)
    return written if are_real and are_plain and not any(ir.find(acts, Survey)) else set()


def _reads_a_count(plan: Plan, name: str) -> bool:
    definition = plan.system.definitions[name]
    if definition.kind == "switch" or not plan.values.dependence.of(name) & Varies.RUN:
        return False
    return definition.kind == "observable" or any(_reads_a_count(plan, each) for each in names_in(definition.body))


def is_by_offsets(saved: Part) -> bool:
    """Whether a snapshot is of version 1 or 2, whose arrays are laid out as their plan was."""
    return "state/counts" in saved


def named(saved: Part, plan: Plan, runs: int) -> Part:
    """Such a snapshot as one of today. Those plans had the places of all ground rules, also of those with no chance."""
    old, places = within(saved, "state"), len(plan.environments)
    layout = plan if len(old["counts"]) == len(plan.codes) else Plan(plan.system, sparse=False)

    def by_run(lanes: Array) -> Array:
        """From rows whose columns went through the environments of each run."""
        return lanes.reshape(len(lanes), runs, places).swapaxes(1, 2)

    numbers = np.arange(runs)
    state = State(int(old["step"]), numbers, numbers.astype(np.uint64), by_run(old["counts"]), by_run(old["charges"]))
    while row := within(old, f"values/{len(state.rows)}"):
        inputs = {name: _values(plan, name, values, runs) for name, values in within(row, "value").items()}
        tallied = by_run(row["tallied"])
        inputs |= {t.name: tallied[t.first : t.first + t.size].reshape(-1, runs) for t in plan.tallies.of.values()}
        inputs |= {name: row[f"census/{at}"].reshape(-1, 1) for at, name in enumerate(plan.values.censuses.values())}
        for name in plan.system.names_of("switch"):
            inputs[switch_memory(name, before=True)] = np.zeros((1, 1), np.int64)
            if name in inputs:  # the streak is known only for the last row, and needed for no other
                inputs[switch_memory(name)] = inputs[name] + 2 * _values(plan, name, old[f"values/streak/{name}"], runs)
        state.rows[len(state.rows)] = inputs | {CLOCK: row["clock"].reshape(1, 1)}
    state.rows = {int(inputs[CLOCK].item()): inputs for inputs in state.rows.values()}
    for at, (name, shape) in enumerate(shapes(plan).items()):
        if (series := old.get(f"series/{at}")) is not None:
            series = series[:, :, : shape[0]] if name in plan.system.definitions else series
            state.series[name] = np.moveaxis(series.reshape(*series.shape[:2], -1), 0, -1)
    arrays = snapshot.save(layout, state) | under("individuals", individuals := within(old, "individuals"))
    arrays |= {"individuals/rules": np.array([act.label for act in plan.schedule.acts], str)} if individuals else {}
    return under("state", arrays) | under("kept", within(saved, "kept"))


def _values(plan: Plan, name: str, values: Array, runs: int) -> Array:
    """Each observable had a value for each run and environment, and so had what was computed from one."""
    is_whole = name not in plan.system.definitions
    definition = plan.system.definitions[name.rpartition(" ")[0] if is_whole else name]
    cells, varies = math.prod(map(len, plan.values.axes(definition))), plan.values.dependence.of(definition.name)
    values = values.reshape(runs if is_whole or definition.kind == "observable" else 1, -1)
    return (values if Varies.PLACE in varies and not is_whole else values[:, :cells]).T
