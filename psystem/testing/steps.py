"""Configurations of a model, and one step from one to the next."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from psystem.api import Model, Params
from psystem.base.arrays import MAX_COUNT, Array, Arrays, Ints
from psystem.base.errors import UsageError, listing, suggest
from psystem.compile.definitions import switch_memory
from psystem.compile.plan import Plan
from psystem.engine.formulas import Context
from psystem.engine.recorder import Recorder, courses
from psystem.engine.simulate import Batch, CompiledModel, Extras
from psystem.engine.start import OFF
from psystem.explain.flow import check_objects
from psystem.ir.individuals import ID
from psystem.ir.model import CHARGES
from psystem.loading import Setup, set_up, whole_number
from psystem.results import store
from psystem.results.log import Log
from psystem.testing.records import ENVIRONMENT, Records, check_kind, living, with_individuals

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN = 20  # individuals of one kind, in the report of a counterexample


class Compiled:
    """A compiled model, and the names of its places."""

    def __init__(self, model: Model, params: Params) -> None:
        self.plan = plan = Plan(set_up(model._system, Setup.of(params, None)))
        self.engine = CompiledModel(plan)
        self.is_declared = plan.catalogue.is_declared(plan.codes)
        regions, names = plan.catalogue.regions, plan.catalogue.spell(plan.codes)
        self.places = [(regions[code % len(regions)], name) for code, name in zip(plan.codes, names, strict=False)]

    def start(self, seed: int) -> Configuration:
        state, individuals = self.engine.start(seed, range(1, 2)), {}
        if self.plan.system.species:
            individuals = _individuals_of(Batch(self.engine, state, 0, extras=Extras(seed)))
        return Configuration(self, state.counts[..., 0], state.charges[..., 0], individuals)


class Configuration:
    """The objects, charges and individuals of a model at one moment.

    `fired` counts each rule's firings in the step before.
    """

    def __init__(
        self,
        compiled: Compiled,
        counts: Ints,
        charges: Array,
        individuals: Arrays,
        steps: int = 0,
        fired: Mapping[str, int] | None = None,
    ) -> None:
        self._model, self._counts, self._charges, self._steps = compiled, counts, charges, steps
        self._individuals, system = individuals, compiled.plan.system
        labels = [each.label for rules in (system.rules, system.acts, system.events) for each in rules]
        self.fired = {label: (fired or {}).get(label, 0) for label in labels}

    def __repr__(self) -> str:
        charges = {key: charge for key, charge in self.charges.items() if charge != "0"}
        kinds = []
        for kind in self._model.plan.system.species:
            table = self.individuals(kind)
            more = f" and {len(table) - _SHOWN:,} more" * (len(table) > _SHOWN)
            kinds.append(f"{kind!r}: {table.head(_SHOWN).to_dict('records')}{more}")
        individuals = f", individuals={{{', '.join(kinds)}}}" * bool(kinds)
        return f"Configuration(counts={self.counts}, charges={charges}{individuals})"

    def _batch(self, seed: int) -> Batch:
        """One run that starts here. Its first row of results is of this configuration."""
        engine, plan = self._model.engine, self._model.plan
        state = engine.start(seed, range(1, 2))
        state.counts[..., 0], state.charges[..., 0], state.rows[0] = self._counts, self._charges, {}
        batch = Batch(engine, state, 0, extras=Extras(seed, is_restored=True), listing=True)
        if population := batch.population:
            state.step = self._steps  # for `now`
            blank = {name: each for name, each in population.snapshot().items() if not name.startswith("herd/")}
            population.restore(blank | self._individuals)
            state.step = 0
        recorder = Recorder(plan, Context.of(engine.formulas, state, batch.findings), batch.lanes, population)
        with np.errstate(all="ignore"):
            recorder.record({switch_memory(name, before=True): OFF for name in engine.formulas.switches})
        return batch

    @cached_property
    def counts(self) -> dict[tuple[str, str, str], int]:
        """By environment, membrane and object, without zeros. The environment's own bag has the membrane ""."""
        places, environments = self._model.places, self._model.plan.environments.texts
        cells = np.argwhere(self._counts * self._model.is_declared[:, None])
        return {(environments[lane], *places[at]): int(self._counts[at, lane]) for at, lane in cells}

    @cached_property
    def charges(self) -> dict[tuple[str, str], str]:
        """By environment and membrane."""
        plan = self._model.plan
        cells = np.ndenumerate(self._charges)
        return {
            (plan.environments.texts[e], plan.catalogue.regions[m]): CHARGES[bit >> 1] for (m, e), bit in cells if m
        }

    def individuals(self, kind: str) -> DataFrame:
        """A row for each, with its `environment`, its `id` and its attributes. A reference is an id, or None."""
        check_kind(plan := self._model.plan, kind)
        table, attributes = self._table, plan.system.species[kind].attributes
        columns = [ENVIRONMENT, ID, *(name for name in table if name in attributes and name != ID)]
        return table.loc[table["individual"] == kind, columns].reset_index(drop=True).infer_objects()

    @cached_property
    def _table(self) -> DataFrame:
        log, batch = Log(self._model.plan, individuals=True), self._batch(0)
        return store.frame(lambda: log.individuals([log.look(batch, 0) | {"runs": batch.state.runs}]))

    def count(self, name: str) -> int:
        """All objects called `X`, all that are `X{1,2}`, or all individuals of a kind."""
        if name in self._model.plan.system.species:
            return len(living(self._model.plan, self._individuals)[name][ID])
        check_objects([name.partition("{")[0]], self._model.plan.system)
        return sum(n for (*_, each), n in self.counts.items() if name in (each, each.partition("{")[0]))

    def observe(self, name: str) -> Any:
        """An observable, summed over the environments, as if a run started here."""
        series = courses(self._model.plan, self._batch(0).state)
        if name not in series:
            raise UsageError(
                f"there is no observable `{name}`\nhint: {suggest(name, series, f'they are {listing(series)}')}"
            )
        return series[name][0, 0].astype(object).sum(axis=0)


def step(before: Configuration, *, seed: int = 0) -> Configuration:
    """One maximally parallel step. Rules that watch an observable see its value in `before`."""
    compiled, plan = before._model, before._model.plan
    batch = before._batch(seed)
    (state := batch.state).step = before._steps
    batch.begin_day(before._steps // plan.steps_per_row + 1)
    fired: Counter[str] = Counter()
    batch.events.apply()
    for row, done in zip(batch.events.rows, batch.events.done.tolist(), strict=True):
        fired[plan.timetable.filed(row).event.label] += done
    for rule, _, times in compiled.engine.executor.step(batch.lanes, batch.today.tables).tolist():
        fired[plan.rules.source(rule).label] += times
    if population := batch.population:
        population.step(state.step, state.step)
        after = population.snapshot()
        for act in plan.system.acts:
            fired[act.label] = int(after["fired"][after["rules"] == act.label].sum())
    return Configuration(
        compiled, state.counts[..., 0], state.charges[..., 0], _individuals_of(batch), state.step, fired
    )


def _individuals_of(batch: Batch) -> Arrays:
    """Their columns, indexes and lists, without the counts of firings."""
    if not (population := batch.population):
        return {}
    return {name: each for name, each in population.snapshot().items() if name.startswith("herd/")} | population.lists()


def configuration(
    model: Model,
    counts: Mapping[tuple[str, str], int] | None = None,
    charges: Mapping[str, str] | None = None,
    *,
    individuals: Mapping[str, Records] | None = None,
    params: Params = None,
) -> Configuration:
    """The initial one; or just `counts`, by membrane and object, and `charges` in each environment.

    `individuals` has records or a DataFrame for some kinds, in place of their initial individuals.
    """
    compiled = Compiled(model, params)
    made = compiled.start(0)
    if individuals:
        made._individuals = with_individuals(compiled.plan, made._individuals, individuals)
    if counts is not None:
        made._counts[compiled.is_declared] = 0
    for place, count in (counts or {}).items():
        if place not in compiled.places:
            raise UsageError(f"no rule has {place}\nhint: a key is a membrane and an object, like {compiled.places[0]}")
        made._counts[compiled.places.index(place)] = whole_number("a count", count, 0, MAX_COUNT)
    for membrane, charge in (charges or {}).items():
        if membrane not in (regions := compiled.plan.catalogue.regions)[1:] or charge not in tuple(CHARGES):
            raise UsageError(
                f"membrane {membrane!r} cannot have charge {charge!r}\nhint: they are {listing(regions[1:])}"
            )
        made._charges[regions.index(membrane)] = 1 << CHARGES.index(charge)
    return made
