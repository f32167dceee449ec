"""Hypothesis strategies for configurations. Hypothesis is imported only when one is asked for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from psystem.api import Model, Params
from psystem.base.arrays import Arrays
from psystem.base.errors import UsageError, listing, suggest
from psystem.compile.plan import Plan
from psystem.explain.flow import check_objects
from psystem.ir.individuals import HERE, ID, REALS, Attribute, Species
from psystem.testing.records import ENVIRONMENT, Record, is_fixed, living, shown, with_individuals
from psystem.testing.steps import Compiled, Configuration, step

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_MAX_INDIVIDUALS = 20  # of one kind; more would only slow the search for a small counterexample


def configurations(
    model: Model,
    objects: Sequence[str] = (),
    *,
    max_count: int = 1000,
    attributes: Mapping[str, SearchStrategy[Any]] | None = None,
    params: Params = None,
) -> SearchStrategy[Configuration]:
    """The initial configuration, with any counts of the objects and any individuals of these names, or of all.

    `attributes` has the strategies for some attributes, by names like `Person.age`.
    """
    from hypothesis import strategies as st

    compiled = Compiled(model, params)
    plan, initial = compiled.plan, compiled.start(0)
    check_objects(objects, plan.system)
    rows = [
        at
        for at, (_, name) in enumerate(compiled.places)
        if compiled.is_declared[at] and (not objects or name.partition("{")[0] in objects)
    ]
    kinds = [kind for kind in plan.system.species if not objects or kind in objects]
    crowds = _crowds(plan, initial._individuals, kinds, max_count, attributes or {})

    @st.composite
    def build(draw: st.DrawFn) -> Configuration:
        counts, individuals = initial._counts.copy(), initial._individuals
        if rows:
            counts[rows] = 0
            cells = st.tuples(st.sampled_from(rows), st.integers(0, len(plan.environments) - 1))
            for cell, count in draw(st.dictionaries(cells, st.integers(0, max_count), max_size=30)).items():
                counts[cell] = count
        if kinds:
            individuals = with_individuals(plan, individuals, draw(crowds))
        return Configuration(compiled, counts, initial._charges, individuals)

    return build()


def reachable(model: Model, *, max_steps: int = 30, params: Params = None) -> SearchStrategy[Configuration]:
    """What a run reaches within so many steps."""
    from hypothesis import strategies as st

    compiled = Compiled(model, params)

    @st.composite
    def build(draw: st.DrawFn) -> Configuration:
        reached = compiled.start(seed := draw(st.integers(0, 2**32)))
        for _ in range(draw(st.integers(0, max_steps))):
            reached = step(reached, seed=seed)
        return reached

    return build()


def _crowds(
    plan: Plan, snapshot: Arrays, kinds: Sequence[str], most: int, chosen: Mapping[str, SearchStrategy[Any]]
) -> SearchStrategy[dict[str, list[Record]]]:
    """Records for these kinds. How many there are is drawn first, so that references can be to any of them."""
    from hypothesis import strategies as st

    everyone, initial = plan.system.species, living(plan, snapshot)
    free = {
        kind: [each for each in everyone[kind].attributes.values() if _is_free(everyone[kind], each)] for kind in kinds
    }
    known = [f"{kind}.{each.name}" for kind in kinds for each in free[kind]]
    for name in sorted(chosen.keys() - known):
        raise UsageError(f"`{name}` is not drawn\nhint: {suggest(name, known, f'these are: {listing(known, 30)}')}")
    targets = {each.target for species in everyone.values() for each in species.attributes.values()}
    initial_ids = {kind: shown(plan, kind, table[ID]) for kind, table in initial.items()}
    largest = min(most, _MAX_INDIVIDUALS)

    def value(kind: str, attribute: Attribute, ids: Mapping[str, Sequence[Any]]) -> SearchStrategy[Any]:
        species, before = everyone[kind], initial[kind][attribute.name]
        if (name := f"{kind}.{attribute.name}") in chosen:
            return chosen[name]
        if attribute.target:
            others = st.sampled_from(ids[attribute.target]) if ids[attribute.target] else st.none()
            return others if before.all() else others | st.none()
        if attribute.words or attribute.domain:
            return st.sampled_from(plan.values.index(attribute.domain).texts if attribute.domain else attribute.words)
        if attribute.storage not in REALS:
            return st.booleans() if attribute.storage == "flag" else st.integers(0, min(most, 2**31 - 1))
        if species.wrap and attribute.name in species.position:
            size = plan.values.number(species.wrap[species.position.index(attribute.name)])
            return st.floats(0, size, exclude_max=True)
        return st.floats(0, most)

    @st.composite
    def build(draw: st.DrawFn) -> dict[str, list[Record]]:
        ids, described = dict(initial_ids), {}
        for kind in kinds:
            if not is_fixed(plan, kind):
                own = plan.ids.get(kind)
                limit = min(largest, own.listed) if own and own.are_names else largest
                count = draw(st.integers(min(int(kind in targets), limit), limit))
                ids[kind] = described[kind] = shown(plan, kind, np.arange(1, count + 1))
            elif ids[kind]:
                described[kind] = draw(st.lists(st.sampled_from(ids[kind]), max_size=largest, unique=True))
        crowds: dict[str, list[Record]] = {}
        for kind, numbers in described.items():
            values = {ENVIRONMENT if each.name == HERE else each.name: value(kind, each, ids) for each in free[kind]}
            crowds[kind] = [draw(st.fixed_dictionaries(values)) | {ID: number} for number in numbers]
        return crowds

    return build()


def _is_free(species: Species, attribute: Attribute) -> bool:
    """Whether it can have any value."""
    follows = (ID, HERE, *species.position) if species.grid or species.on else (ID,)
    return not attribute.members and attribute.name not in follows
