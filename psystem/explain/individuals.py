"""The rules of individuals in a trace."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from psystem.base.arrays import Ints
from psystem.base.errors import counted
from psystem.codegen import layout as at
from psystem.compile.plan import Plan
from psystem.engine.individuals.population import Population


class Watch:
    """Compares the counters of a population before and after a step."""

    def __init__(self, plan: Plan, population: Population) -> None:
        self._plan, self._population = plan, population
        self.begin()

    def begin(self) -> None:
        self._fired, self._matched = (self._population.counters(name).copy() for name in ("fired", "matched"))
        self._population.forget_events()

    def firings(
        self, shown: Collection[str], lanes: Ints, *, in_detail: bool
    ) -> Iterator[tuple[int, str, dict[str, int], int]]:
        """Rows of environment, label, ids and number of firings, in the order of the phases."""
        events = self._population.events
        for number, act in enumerate(self._plan.schedule.acts):
            if act.label in shown and in_detail:
                for event in events[
                    (events[:, at.E_RULE] == number) & np.isin(events[:, at.E_ENVIRONMENT], lanes)
                ].tolist():
                    roles = ("id", act.subject, event[at.E_SUBJECT]), ("partner", act.partner, event[at.E_PARTNER])
                    ids = {role: self._shown(who.species, n) for role, who, n in roles if who and n}
                    yield event[at.E_ENVIRONMENT], act.label, ids, 1
            elif act.label in shown:
                times = self._population.counters("fired")[number] - self._fired[number]
                yield from ((int(lane), act.label, {}, int(times[lane])) for lane in lanes if times[lane])

    def _shown(self, species: str, number: int) -> Any:
        """The id that its file gave it."""
        own = self._plan.ids.get(species)
        return own.shown(np.array([number])).tolist()[0] if own else number

    def why_not(self, label: str, lanes: Ints) -> str | None:
        """None if the rule did fire."""
        counters, numbers = self._population.counters, self._population.program.number
        number = numbers[label]
        block = next(b for phase in self._plan.schedule.phases for b in phase if any(a.label == label for a in b.acts))
        act, fired = self._plan.schedule.acts[number], counters("fired")[number] - self._fired[number]
        if fired[lanes].any():
            return None
        if fired.any():
            return "it fired in other environments only"
        if not counters("due")[numbers[block.acts[0].label]]:
            return "this is not one of its steps, or a condition that is the same for all does not hold"
        if matched := counters("matched")[number, 0] - self._matched[number, 0]:
            return (
                f"{counted(int(matched), 'firing')} could have been, but other rules got the objects or the individuals"
            )
        if block.roster:
            species, name = block.roster.column
            herd = self._population.herds[species]
            if not np.isin(herd.columns[name][herd.living], list(block.roster.codes)).any():
                words = herd.species.attributes[name].words
                wanted = f" {' or '.join(words[code] for code in sorted(block.roster.codes))}" if words else " set"
                return f"no {species} has {name}{wanted}"
        parts = ["met its conditions", *["had a partner"] * bool(act.partner), *["found its objects"] * bool(act.takes)]
        parts += ["won the draw"] * (not act.is_sure)
        return (
            f"no {act.subject.species} {' and '.join(parts)}"
            if act.subject
            else "its objects were not there, or lost the draw"
        )
