"""What a run keeps of its individuals: their attributes at chosen times, and the firings of chosen rules."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from psystem.base.arrays import Array, Arrays, Ints, under, within
from psystem.base.errors import UsageError, listing, suggest
from psystem.codegen import layout as at
from psystem.compile.plan import Plan
from psystem.engine.simulate import Batch
from psystem.ir.expr import walk
from psystem.ir.individuals import HERE, ID, REALS, Act, Attribute, Survey, Who
from psystem.loading import whole_number
from psystem.results.packing import Part

_CHUNK = 50_000


class Log:
    """`individuals` is True for the end of each run, or an interval. `events` is True for the usual rules."""

    def __init__(self, plan: Plan, individuals: bool | int = False, events: bool | Sequence[str] = False) -> None:
        self._plan, acts = plan, {act.label: act for act in plan.system.acts}
        if (individuals is not False or events) and not plan.system.species:
            raise UsageError("this model has no individuals\nhint: `trace` shows the firings of counted objects")
        self.keeps = individuals is not False
        self._interval = 0 if isinstance(individuals, bool) else whole_number("the interval", individuals, 1)
        self.rules = [] if isinstance(events, bool) else [label for name in events for label in _rules(name, acts)]
        if events is True:
            self.rules = [label for label, act in acts.items() if _involves_another(act)] or list(acts)

    def look(self, batch: Batch, steps: int) -> Arrays:
        """What is to be kept of a run now. Among the individuals' columns a reference is an id, and 0 for none."""
        population, step, kept = batch.population, batch.state.step, {}
        if population is None:
            return {}
        time, is_last = step // self._plan.steps_per_row, step == steps
        if self.rules and is_last:
            kept["events"] = population.events
        if not self.keeps or not (is_last or (self._interval and time % self._interval == 0)):
            return kept
        for name, herd in population.herds.items():
            slots = herd.living
            slots = slots[np.argsort(herd.columns[ID][slots])]
            columns = {a.name: herd.columns[a.name][slots] for a in herd.species.attributes.values() if not a.members}
            for attribute in (each for each in herd.species.attributes.values() if each.target):
                referred = columns[attribute.name]
                columns[attribute.name] = np.where(
                    referred < 0, 0, population.herds[attribute.target].columns[ID][referred]
                )
            if self._interval and not step:
                from psystem.base.machine import check_memory

                times = 1 + steps // self._plan.steps_per_row // self._interval
                size = 3 * times * sum(column.nbytes for column in columns.values())  # they are packed, and copied
                check_memory(size, herd.species.span, f"{times:,} copies of all {name}", "choose a longer interval")
            kept |= under(f"individuals/{step}/{name}", columns)
        return kept

    def individuals(self, parts: Iterable[Part]) -> Iterator[Arrays]:
        """Chunks of one table. An attribute that a species lacks is empty."""
        plan, everyone = self._plan, self._plan.system.species
        listed = (a for species in everyone.values() for a in species.attributes.values() if not a.members)
        names = dict.fromkeys(each.name for each in listed if each.name not in (ID, HERE))
        for part in parts:
            steps = sorted({int(key.split("/")[1]) for key in part if key.startswith("individuals/")})
            for step, (kind, species) in product(steps, everyone.items()):
                whole = within(part, f"individuals/{step}/{kind}")
                for first in range(0, max(1, len(whole[ID])), _CHUNK):
                    columns = {name: column[first : first + _CHUNK] for name, column in whole.items()}
                    size = len(columns[ID])
                    chunk = {"run": np.full(size, part["runs"][0])}
                    chunk |= {plan.system.time_unit: np.full(size, step // plan.steps_per_row)}
                    chunk |= {"environment": _labels(plan.environments.texts)[columns[HERE]]}
                    chunk |= {"individual": np.full(size, kind, object), ID: self._own(kind, columns[ID])}
                    shown = {n: self._shown(species.attributes[n], columns[n]) for n in names if n in columns}
                    yield chunk | {name: shown.get(name, np.full(size, None)) for name in names}

    def _own(self, kind: str, numbers: Array) -> Array:
        """The ids that the files give these individuals."""
        return self._plan.ids[kind].shown(numbers) if kind in self._plan.ids else numbers.astype(np.int64)

    def _ids(self, kind: str, numbers: Array) -> Array:
        """The same, where 0 stands for none."""
        ids = np.full(len(numbers), None)
        ids[numbers != 0] = self._own(kind, numbers[numbers != 0])
        return ids

    def _shown(self, attribute: Attribute, values: Array) -> Array:
        if attribute.target:
            return self._ids(attribute.target, values)
        if attribute.words:
            return np.array(attribute.words, object)[values.astype(np.int64)]
        if attribute.storage in REALS:
            return values.astype(np.float32 if attribute.storage == "real32" else np.float64)
        if attribute.name == HERE:
            return _labels(self._plan.environments.texts)[values.astype(np.int64)]
        labels = self._plan.values.index(attribute.domain).labels if attribute.domain else ()
        is_wide = attribute.domain and np.abs(self._plan.values.index(attribute.domain).values).max(initial=0) >= 2**31
        if len(labels) > len(values):
            return _labels([labels[each - 1] for each in values.astype(np.int64).tolist()])
        return (
            _labels(labels)[values.astype(np.int64) - 1] if labels else values.astype(np.int64 if is_wide else np.int32)
        )

    def events(self, parts: Iterable[Part]) -> Iterator[Arrays]:
        plan, acts = self._plan, self._plan.schedule.acts

        def species(roles: Sequence[Who | None]) -> Array:
            return np.array([who and who.species for who in roles], object)

        def ids(roles: Sequence[Who | None], rules: Ints, numbers: Ints) -> Array:
            shown = self._ids("", numbers)
            for kind in plan.ids:
                rows = np.isin(rules, [at for at, who in enumerate(roles) if who and who.species == kind])
                shown[rows] = self._ids(kind, numbers[rows])
            return shown

        logs = ((part["runs"][0], part["events"]) for part in parts)
        chunks = ((run, whole[n : n + _CHUNK]) for run, whole in logs for n in range(0, max(1, len(whole)), _CHUNK))
        for run, events in chunks:
            step, rule = events[:, at.E_STEP], events[:, at.E_RULE]
            part = {"run": np.full(len(events), run)}
            part |= {plan.system.time_unit: (step - 1) // plan.steps_per_row + 1} if plan.system.steps_per_unit else {}
            yield part | {
                "step": step,
                "environment": _labels(plan.environments.texts)[events[:, at.E_ENVIRONMENT]],
                "rule": np.array([act.label for act in acts], object)[rule],
                "individual": species([act.subject for act in acts])[rule],
                ID: ids([act.subject for act in acts], rule, events[:, at.E_SUBJECT]),
                "partner": species([act.partner for act in acts])[rule],
                "partner_id": ids([act.partner for act in acts], rule, events[:, at.E_PARTNER]),
                **self._new_values(events),
            }

    def _new_values(self, events: Ints) -> Arrays:
        """What each firing gave its subject. An attribute that a rule does not set is empty."""
        columns: Arrays = {}
        for number, act in enumerate(self._plan.schedule.acts):
            if act.label in self.rules and act.subject:
                rows, species = events[:, at.E_RULE] == number, self._plan.system.species[act.subject.species]
                for name, values in zip(act.of_subject, events[rows, at.EVENT_SIZE :].view(np.float64).T, strict=False):
                    shown = self._shown(species.attributes[name], values)
                    shown = shown.astype(str).astype(np.float64) if shown.dtype == np.float32 else shown
                    columns.setdefault(f"new_{name}", np.full(len(events), None))[rows] = shown
        return columns


def _rules(name: str, acts: Mapping[str, Act]) -> list[str]:
    """The rule with this label, or else those that set this attribute."""
    if found := [name] if name in acts else [label for label, act in acts.items() if name in act.of_subject]:
        return found
    hint = suggest(name, acts, f"give an attribute that rules set, or one of {listing(acts, 40)}")
    raise UsageError(f"there is no rule of individuals `{name}`\nhint: {hint}")


def _involves_another(act: Act) -> bool:
    return bool(act.partner) or any(isinstance(part, Survey) and part.operator == "least" for part in walk(act.changes))


def _labels(texts: Sequence[str]) -> Array:
    return np.array(texts, object)
