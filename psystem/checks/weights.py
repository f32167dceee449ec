"""What a firing of individuals does to an invariant."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from psystem.base.arrays import Floats
from psystem.checks.symbolic import TooHard
from psystem.checks.unknowns import Unknowns
from psystem.compile.finding import possible
from psystem.compile.plan import Plan
from psystem.compile.scope import Scope
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.expr import results
from psystem.ir.individuals import Act, Census, Change, Get, Personal, Who, Word
from psystem.ir.model import Term

NOISE = 1e-14  # of the weights that cancel, which 64 bits may leave


def present(plan: Plan, expr: ir.Expr | None) -> Floats | None:
    """A formula's value in each environment on day 1, if that is known before a run."""
    if (
        expr is None
        or plan.values.dependence.varies(expr) & Varies.RUN
        or any(isinstance(p, Personal) for p in ir.walk(expr))
    ):
        return None
    return plan.values.evaluate(expr, Scope.everywhere(len(plan.environments))).astype(np.float64)


@dataclass(frozen=True)
class Weights:
    """What an invariant counts: each place by environment, each cell of the tallies, and each census."""

    places: Floats
    cells: Floats
    censuses: dict[Census, float]


def check_censuses(plan: Plan, weights: Weights) -> None:
    """Each may change only when a rule changes one of those whom it counts."""
    for census in weights.censuses:
        who, parts = census.survey.among.who, list(ir.walk((census.survey.body, census.survey.among)))
        is_plain = (
            part == who or isinstance(part, Word) or (isinstance(part, Get) and not part.refers)
            for part in parts
            if isinstance(part, Personal)
        )
        if not all(is_plain) or plan.values.dependence.varies(census.survey) & Varies.UNFIXED:
            raise TooHard


def overlaps(plan: Plan, weights: Weights) -> Iterator[tuple[Act, Act]]:
    """Each rule may keep the balance, and yet one may remove an individual whose weight the other changes.

    In turn, each firing sees what the one before it did.
    """
    at_once = (phase for phase in plan.schedule.phases if not phase[0].acts[0].in_turn)
    for one, other in (pair for phase in at_once for pair in permutations(phase, 2)):
        for removal, act in product(one.acts, other.acts):
            for who, change in product(removal.removes, act.changes):
                may_meet = (
                    change.who
                    and who.species == change.species
                    and not plan.schedule.are_apart(removal, who, act, change.who)
                )
                if may_meet and any(_of_change(plan, act, change, weights)):
                    yield removal, act


def imbalance(plan: Plan, unknowns: Unknowns, act: Act, weights: Weights) -> float:
    """A change of the invariant that one firing can make, or 0."""
    if weights.places.shape[1] > 1:
        raise TooHard
    change = sum(_of_term(plan, unknowns, term, weights) for term in act.makes)
    change -= _of_term(plan, unknowns, act.takes, weights) if act.takes else 0
    for what, tally in plan.tallies.of.items():
        change += weights.cells[tally.first, 0] if isinstance(what, ir.Firings) and act.label in what.labels else 0
    totals = {change}
    for each in (*act.changes, *(Change(act.span, who, who.species, ()) for who in act.removes)):
        parts = _of_change(plan, act, each, weights)
        copies = _fixed(plan, unknowns, each.count) if each.count and any(parts) else 1
        totals = {total + part * copies for total in totals for part in parts}
    sizes = [*map(abs, weights.censuses.values()), np.abs(weights.cells).max(initial=0)]
    largest = float(max(totals, key=abs, default=0))
    return largest if abs(largest) > NOISE * min(filter(None, sizes), default=0) else 0


def _of_term(plan: Plan, unknowns: Unknowns, term: Term, weights: Weights) -> float:
    family = weights.places[plan.family_places(term)]
    if not family.any():
        return 0
    if np.ptp(family):
        raise TooHard
    return float(family[0, 0]) * _fixed(plan, unknowns, term.count)


def _fixed(plan: Plan, unknowns: Unknowns, count: ir.Expr) -> float:
    values = present(plan, count)
    if values is None or unknowns.are_in(count) or np.ptp(values):
        raise TooHard
    return float(values[0])


def _of_change(plan: Plan, act: Act, change: Change, weights: Weights) -> set[float]:
    """Censuses may tell individuals apart by one state."""
    censuses = {
        census: factor
        for census, factor in weights.censuses.items()
        if census.survey.among.who.species == change.species
    }
    names = {part.name for part in ir.walk(tuple(censuses)) if isinstance(part, Get)}
    state = min(names, default="")
    codes = len(plan.system.species[change.species].attributes[state].words) if state else 1
    weight = np.zeros(codes)
    for census, factor in censuses.items():
        among, span = census.survey.among, census.span
        read = Get(span, among.who, change.species, state)
        counted = possible(among.conditions, read, codes)
        fails = possible([ir.Operation(span, "not", (ir.Operation(span, "and", among.conditions),))], read, codes)
        if (
            len(names) > 1
            or not codes
            or counted & fails
            or among.radius
            or among.limit
            or (census.survey.operator, census.survey.body) != ("sum", ir.Number(span, 1))
        ):
            raise TooHard
        weight[list(counted)] += factor

    def old(who: Who) -> Floats:
        return weight[list(possible(act.conditions, Get(who.span, who, change.species, state), codes))]

    if change.who and change.who in act.removes:
        return set(-old(change.who))
    value = dict(change.values).get(state)
    if change.who and value is None:
        return {0}
    new = [weight[[each.code]] if isinstance(each, Word) else weight for each in (results(value) if value else [None])]
    differences = {
        after - before for after in np.concatenate(new) for before in (old(change.who) if change.who else [0])
    }
    if len(differences) > 1:
        raise TooHard
    return differences
