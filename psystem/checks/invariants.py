"""That an invariant holds: it gives each object a weight, and every rule must make as much weight as it takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from psystem.base.arrays import Floats, Ints, combine
from psystem.base.errors import Diagnostic, warning
from psystem.checks.prover import Counterexample, examine
from psystem.checks.symbolic import Decide, Sym, Symbolic, TooHard, exact
from psystem.checks.unknowns import Unknowns
from psystem.checks.weights import Weights, imbalance
from psystem.compile.ground import Ground, Items
from psystem.compile.indices import Scope
from psystem.compile.plan import Plan
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import Act, Census
from psystem.ir.model import Rule

_MAX_CASES = 2000
Weighed = tuple[Items, Floats]  # a term, and what one copy of its object adds in each row of its scope


def check_invariant(plan: Plan, unknowns: Unknowns, invariant: ir.Reference) -> Iterator[Diagnostic]:
    broken: set[str] = set()
    symbolic = Symbolic(plan.values, unknowns)

    def breach(rule: Rule | Act, name: str, change: Counterexample) -> Diagnostic:
        broken.add(rule.label)
        message = f"{name} changes `{invariant.name}` by {change.residue:+g}{change}"
        hint = f"let it make as many as it takes, or count the missing object in `{invariant.name}`"
        return Diagnostic("invariant", rule.span, message, hint, ((invariant.span, "declared here"),))

    try:
        for weights in _weights(plan, unknowns, invariant.name):
            for ground, start in zip(plan.rules.grounds, plan.rules.of_statement, strict=False):
                rule = ground.statement
                is_idle = rule.label in broken or rule.probability == ir.Number(invariant.span, 0)
                if not is_idle and (found := _imbalance(plan, unknowns, symbolic, ground, weights.places)):
                    yield breach(rule, plan.rules.name(start + found[0]), found[1])
            for act in plan.system.acts:
                if act.label not in broken and (change := imbalance(plan, unknowns, act, weights)):
                    yield breach(act, act.label, Counterexample({}, change))
    except TooHard:
        hint = "a proof needs a weighted sum of counts, and rules whose weights are plain; a run checks it each day"
        yield warning("unproved", invariant.span, f"`{invariant.name}` was not proved to be constant", hint)


def _weights(plan: Plan, unknowns: Unknowns, name: str) -> Iterator[Weights]:
    """For each cell of the observable, the weights by place and environment; one column if all are alike."""

    def refuse(test: Sym) -> bool:
        if test not in (sympy.true, sympy.false):
            raise TooHard
        return bool(test)

    symbolic, definition = Symbolic(plan.values, unknowns), plan.system.definitions[name]
    symbolic.counting = True
    assert isinstance(definition.body, ir.Expr)
    cells = plan.values.expand(Scope(), definition.axes)[0]
    for row in range(cells.size):
        by_cell = np.zeros((plan.summation.cells, len(plan.environments)))
        censuses: list[dict[Census, float]] = []
        for position in range(len(plan.environments)):
            censuses.append({})
            formula = symbolic.of(
                definition.body, replace(cells.take(np.array([row])), lane=np.array([position])), refuse
            )
            for term, factor in sympy.expand(formula).as_coefficients_dict().items():
                if term in symbolic.cells:
                    by_cell[symbolic.cells[term], position] = float(factor)
                elif term in symbolic.censuses:
                    census = symbolic.censuses[term]
                    censuses[-1][census] = censuses[-1].get(census, 0) + float(factor)
                elif term.free_symbols:
                    raise TooHard
        by_cell = by_cell[:, :1] if (by_cell == by_cell[:, :1]).all() else by_cell
        weights = np.zeros((len(plan.codes), by_cell.shape[1]))
        np.add.at(weights, plan.summation.place, by_cell[plan.summation.cell])
        if any(each != censuses[0] for each in censuses):
            raise TooHard
        yield Weights(weights, by_cell, censuses[0])


def _imbalance(
    plan: Plan, unknowns: Unknowns, symbolic: Symbolic, ground: Ground[Rule], weights: Floats
) -> tuple[int, Counterexample] | None:
    """An instance that changes the sum, and by how much."""
    for position in range(weights.shape[1] if ground.scope.lane is None else 1):
        home = np.where(ground.environment < 0, position, ground.environment) % weights.shape[1]
        terms = [(items, -_weigh(plan, items, home, weights)) for items in ground.takes]
        terms += [(items, _weigh(plan, items, home, weights)) for items in ground.makes]
        change, open_terms = np.zeros(ground.scope.size), []
        for items, weight in terms:
            if weight.any() and unknowns.are_in(items.term.count):
                open_terms.append((items, weight))
            elif weight.any():
                change += np.bincount(
                    items.owner, weight * plan.values.evaluate(items.term.count, items.scope), len(change)
                )
        for rows, codes in plan.tallies.counters(ground):
            change[rows] += weights[np.searchsorted(plan.codes, codes), home[rows]]
        change[np.abs(change) < 1e-9] = 0
        if not open_terms and change.any():
            row = int(np.flatnonzero(change)[0])
            return row, Counterexample({}, change[row])
        for row in _distinct(ground, change, open_terms) if open_terms else ():
            verdict = examine(partial(_change, symbolic, ground, row, change[row], open_terms), symbolic)
            if isinstance(verdict, Counterexample):
                return row, verdict
            if not verdict:
                raise TooHard
    return None


def _weigh(plan: Plan, items: Items, home: Ints, weights: Floats) -> Floats:
    term, values, where = items.term, plan.values, home[items.owner]
    if term.target and weights.shape[1] > 1:
        if values.dependence.varies(term.target) & Varies.TIME:
            raise TooHard
        where = values.locate([term.target], [plan.environments], items.scope, "an environment's name")
    if items.codes is not None:
        return np.asarray(weights[np.searchsorted(plan.codes, items.codes), where])
    family = weights[plan.family_places(term)]
    if (family != family[:1]).any():
        raise TooHard
    return np.asarray(family[0, where])


def _distinct(ground: Ground[Rule], change: Floats, terms: Sequence[Weighed]) -> list[int]:
    """One instance for each case that the formulas can tell apart."""
    keys = combine(change.view(np.uint64), ground.environment)
    read = ir.free_variables((ground.guards, *(items.term.count for items, _ in terms)))
    for name in sorted(read & ground.scope.variables.keys()):
        keys = combine(keys, ground.scope.variables[name])
    for items, weight in terms:
        keys = combine(keys, np.bincount(items.owner, weight, len(keys)).view(np.uint64))
    rows = sorted(np.unique(keys, return_index=True)[1].tolist())
    if len(rows) > _MAX_CASES:
        raise TooHard
    return rows


def _change(
    symbolic: Symbolic, ground: Ground[Rule], row: int, known: float, terms: Sequence[Weighed], decide: Decide
) -> tuple[Sym, Sequence[Sym]]:
    if not all(symbolic.holds(guard, ground.scope.take(np.array([row])), decide) for guard in ground.guards):
        return sympy.S.Zero, []
    change = exact(float(known))
    for items, weight in terms:
        for at in np.flatnonzero(items.owner == row):
            change += exact(float(weight[at])) * symbolic.of(items.term.count, items.scope.take(np.array([at])), decide)
    return change, []
