"""One run, step by step."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psystem.base.arrays import Array, Arrays, Bools, Ints, gather, spread
from psystem.base.errors import Findings, UsageError, listing, printable, suggest
from psystem.compile.day import of_run
from psystem.compile.plan import Plan
from psystem.compile.rules import PLACE
from psystem.engine.objects.split import LANE, RULE, TIMES
from psystem.engine.simulate import Batch, CompiledModel, Extras
from psystem.explain import events
from psystem.explain.flow import check_objects, mentions
from psystem.explain.why import Moment, why_not
from psystem.ir.model import CHARGES
from psystem.ir.operators import sum_by
from psystem.results.draws import describe_draws
from psystem.sheets.index import spelt
from psystem.syntax.lines import after_label, on_one_line


class Firing(NamedTuple):
    environment: str
    rule: str
    variables: dict[str, int]
    times: int


@dataclass(frozen=True)
class Step:
    """`charges` has each environment's and membrane's charge before and after. `str(step)` is what `trace` prints."""

    number: int
    day: int | None
    charges: dict[tuple[str, str], tuple[str, str]]
    firings: list[Firing]
    reasons: dict[str, str]  # for each rule that was asked about, why it did not fire
    drawn: dict[str, float]  # the parameters that the run has drawn since the step before that is shown
    _texts: dict[str, str]
    _in_detail: bool
    _labels: Mapping[str, Mapping[str, Sequence[str]]]  # by rule and variable
    _unit: str

    def __str__(self) -> str:
        lines = [f"step {self.number}" + (f" ({self._unit} {self.day})" if self.day else ""), *self._charge_lines()]
        lines += [f"  drawn: {listing((f'{n} = {v:.6g}' for n, v in self.drawn.items()), 12)}"] if self.drawn else []
        several = len({environment for environment, _ in self.charges} | {f.environment for f in self.firings}) > 1
        totals: Counter[tuple[str, str]] = Counter()
        for firing in self.firings:
            labels = self._labels.get(firing.rule, {})
            case = [f"{name} = {spelt(value, labels.get(name))}" for name, value in firing.variables.items()]
            case += [f"in {firing.environment}"] * several
            totals[firing.rule, ", ".join(case) if self._in_detail else ""] += firing.times
        rows = [(label, f"{times:,}", case, self._texts[label]) for (label, case), times in totals.items()]
        a, b, c = (max((len(row[at]) for row in rows), default=0) for at in range(3))
        lines += [f"  {label:{a}}  {times:>{b}} x  {case:{c and c + 2}}{text}" for label, times, case, text in rows]
        lines += [] if rows else ["  no firing to show"]
        lines += [f"  {label} did not fire: {reason}" for label, reason in self.reasons.items()]
        return "\n".join(map(printable, lines))

    def _charge_lines(self) -> list[str]:
        of: dict[str, list[str]] = {}
        for (environment, membrane), (before, after) in self.charges.items():
            text = f"[]_{membrane} {before}" + (f" -> {after}" if after != before else "")
            of.setdefault(environment, []).extend([text] if (before, after) != ("0", "0") else [])
        alike: dict[str, list[str]] = {}
        for environment, texts in of.items():
            alike.setdefault(", ".join(texts) or "all 0", []).append(environment)
        return [
            f"  charges{f' in {listing(where)}' if len(alike) > 1 else ''}: {text}" for text, where in alike.items()
        ]


@dataclass(frozen=True)
class Filter:
    """Empty means all."""

    environments: Sequence[str] = ()
    rules: Sequence[str] = ()
    objects: Sequence[str] = ()
    why: Sequence[str] = ()
    first_step: int = 1
    begin: Callable[..., Batch] = Batch  # or what makes the run from a saved state


def trace(plan: Plan, steps: int, seed: int, wanted: Filter, findings: Findings) -> Iterator[Step]:
    """The first run of this seed. A wrong filter is refused at once, and steps are made as they are read."""
    labels = {rule.label: at for at, rule in enumerate((*plan.system.rules, *plan.system.acts))}  # type: ignore[attr-defined]
    labels |= {event.label: -1 for event in plan.system.events}
    lanes = sorted({_find("environment", str(name), plan.environments.by_text) for name in wanted.environments})
    for label in (*wanted.rules, *wanted.why):
        _find("rule", label, labels)
    shown = {*wanted.rules, *wanted.why} if wanted.rules or (wanted.why and not wanted.objects) else set(labels)
    return _Tracer(plan, np.array(lanes or range(len(plan.environments))), shown, wanted).steps(steps, seed, findings)


class _Tracer:
    def __init__(self, plan: Plan, lanes: Ints, shown: set[str], wanted: Filter) -> None:
        self._plan, self._lanes, self._wanted = plan, lanes, wanted
        system, grounds = plan.system, plan.rules.grounds
        self._draws = describe_draws(plan)
        self._in_detail = bool(wanted.rules or wanted.objects)
        self._statement = {ground.statement.label: at for at, ground in enumerate(grounds)}
        self._shown = _touching(plan, wanted.objects)
        self._shown &= np.isin(plan.rules.statement, [at for label, at in self._statement.items() if label in shown])
        self._acts = [act.label for act in system.acts if act.label in shown]
        if wanted.objects:
            names = {text.partition("{")[0].strip() for text in wanted.objects}
            self._acts = [act.label for act in system.acts if act.label in shown and names & mentions(system, act)]
        spans = {rule.label: rule.span for rule in system.rules} | {act.label: act.span for act in system.acts}
        names = {text.partition("{")[0].strip() for text in wanted.objects}
        self._events = [e.label for e in system.events if e.label in shown and (not names or names & {*e.names})]
        self._texts = {label: on_one_line(span).removeprefix(label).lstrip(" :") for label, span in spans.items()}
        self._texts |= {event.label: after_label(event.span) for event in system.events}
        written = {label: at for at, label in enumerate(spans)}
        self._rank = np.array([written.get(ground.statement.label, 0) for ground in grounds], np.int64)

    def steps(self, steps: int, seed: int, findings: Findings) -> Iterator[Step]:
        plan, lanes, wanted = self._plan, self._lanes, self._wanted
        extras = Extras(seed, logged=self._acts if self._in_detail else ())
        model = CompiledModel(plan)
        run = wanted.begin(
            model, model.start(seed, range(1, 2)), steps, series=(), extras=extras, findings=findings, listing=True
        )
        state, now, watch, shown = run.state, run.lanes, None, Arrays()
        if run.population:
            from psystem.explain.individuals import Watch

            watch = Watch(plan, run.population)
        while state.step < steps:
            counts, charges = now.counts.copy() if wanted.why else now.counts, now.charges.copy()
            if watch:
                watch.begin()
            fired = run.step(1)
            if state.step < wanted.first_step:
                continue
            fired = _merged(fired[np.isin(fired[:, LANE], lanes)])
            moment = Moment(counts, charges, fired, lanes, run.today.tables.day)
            firings, reasons = self._firings(fired), {}
            firings[:0] = (Firing(*each) for each in events.applied(plan, run.events, self._events, lanes))
            for lane, label, ids, times in watch.firings(self._acts, lanes, in_detail=self._in_detail) if watch else ():
                firings.append(Firing(plan.environments.texts[lane], label, ids, times))
            for label in wanted.why:
                if any(event.label == label for event in plan.system.events):
                    reasons[label] = events.why_not(plan, run.events, label, lanes)
                elif watch and label not in self._statement:
                    reasons[label] = watch.why_not(label, lanes)
                elif self._statement[label] not in plan.rules.statement[fired[:, RULE]]:
                    reasons[label] = why_not(plan, self._statement[label], moment)
            day = (state.step - 1) // plan.steps_per_row + 1 if plan.system.steps_per_unit else None
            changes, given = _charges(plan, charges, now.charges, lanes), {k: v for k, v in reasons.items() if v}
            labels = {each.statement.label: each.scope.labels for each in plan.rules.grounds}
            unit, labels = plan.system.time_unit, labels | events.labels_of(plan)
            drawn = dict(self._drawn(run, shown))
            yield Step(state.step, day, changes, firings, given, drawn, self._texts, self._in_detail, labels, unit)

    def _drawn(self, run: Batch, shown: Arrays) -> Iterator[tuple[str, float]]:
        """Those that are not the ones last `shown`."""
        places = self._plan.environments.texts
        for name, about in self._draws.items():
            values = run.state.parameters[name] if name in run.state.parameters else run.in_force[name]
            if values.size and values is not shown.get(name):
                shown[name], by_place = values, values.reshape(-1, len(about["columns"]))
                for lane in self._lanes if about["by_environment"] else [0]:
                    where = f" in {places[lane]}" * (len(by_place) > 1)
                    yield from zip(
                        (column + where for column in about["columns"]), by_place[lane].tolist(), strict=True
                    )

    def _firings(self, fired: Ints) -> list[Firing]:
        rules, places = self._plan.rules, self._plan.environments.texts
        listed = fired[self._shown[fired[:, RULE]]]
        listed = listed[np.lexsort((listed[:, RULE], listed[:, LANE], self._rank[rules.statement[listed[:, RULE]]]))]
        return [
            Firing(places[row[LANE]], rules.source(row[RULE]).label, rules.variables(row[RULE]), row[TIMES])
            for row in listed.tolist()
        ]


def _merged(fired: Ints) -> Ints:
    """With one row for each rule and lane."""
    pairs, pair = np.unique(fired[:, [RULE, LANE]], axis=0, return_inverse=True)
    return np.column_stack([pairs, sum_by(fired[:, TIMES], pair.ravel(), len(pairs))])


def _charges(plan: Plan, before: Array, after: Array, lanes: Ints) -> dict[tuple[str, str], tuple[str, str]]:
    return {
        (plan.environments.texts[lane], region.label): (CHARGES[before[at, lane] >> 1], CHARGES[after[at, lane] >> 1])
        for lane in lanes
        for at, region in enumerate(plan.system.regions[1:], 1)
    }


def _find(kind: str, name: str, known: dict[str, int]) -> int:
    if name not in known:
        raise UsageError(f"there is no {kind} `{name}`\nhint: {suggest(name, known, f'they are {listing(known, 40)}')}")
    return known[name]


def _parts(text: str) -> list[str]:
    """An object's name and its indices."""
    return [part.strip().strip('"') for part in re.findall(r'\s*"[^"]*"|[^{},]*[^{},\s]', text)]


def _touching(plan: Plan, objects: Sequence[str]) -> Bools:
    """The ground rules that take or make one of these objects, each a name or spelt like `X{1,_}`."""
    rules, blocks = plan.rules, plan.blocks
    if not objects:
        return np.ones(len(rules.statement), np.bool_)
    patterns = [["_" if part == "*" else part for part in _parts(text)] or [""] for text in objects]
    check_objects([pattern[0] for pattern in patterns], plan.system)
    wanted = np.zeros(len(plan.codes), np.bool_)
    for at, texts in enumerate(
        zip(*(plan.catalogue.spell(plan.codes, labelled=b) for b in (False, True)), strict=True)
    ):
        parts = list(zip(*map(_parts, texts), strict=True))
        wanted[at] = any(
            len(p) in (1, len(parts)) and all(a in ("_", *b) for a, b in zip(p, parts, strict=False)) for p in patterns
        )
    if not wanted.any() and not any(pattern[0] in plan.system.species for pattern in patterns):
        raise UsageError(f"no rule has {listing(objects)}\nhint: write an object's name, or one like X{{1,_}}")
    taker, entries = gather(blocks.first, blocks.of_rule)
    takes = np.bincount(taker, wanted[blocks.place[entries]], len(rules.statement))
    makes = np.bincount(
        spread(np.diff(rules.first))[0], wanted[of_run(plan.first_day.products)[:, PLACE]], len(rules.statement)
    )
    return takes + makes > 0
