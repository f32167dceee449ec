"""That each block's probabilities sum to 1, whatever the parameters. The plan has checked their present values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import sympy

from psystem.base.arrays import Ints, Keys, combine, spread
from psystem.base.errors import Diagnostic, Severity, listing
from psystem.checks.prover import Counterexample, examine
from psystem.checks.symbolic import Decide, Sym, Symbolic
from psystem.checks.unknowns import Unknowns
from psystem.compile.ground import Ground
from psystem.compile.loose import ZERO
from psystem.compile.plan import Plan
from psystem.ir.dependence import Varies, free_variables
from psystem.ir.model import Rule


def check_sums(plan: Plan, unknowns: Unknowns) -> Iterator[Diagnostic]:
    rules, outcomes, symbolic = plan.rules, plan.outcomes, Symbolic(plan.values, unknowns)
    settled = {finding.span for finding in plan.findings if finding.code == "block-sum"}
    for table in _distinct_tables(plan, unknowns):
        entries = np.arange(outcomes.of_table[table], outcomes.of_table[table + 1])
        members = outcomes.rule[entries]
        if plan.system.loose:  # without the rules that were dropped as repeats
            members = members[
                (plan.first_day.chance[entries, 0] > 0) | (plan.first_day.probability[members, 0] <= ZERO)
            ]
        sources = [rules.grounds[statement].statement for statement in np.unique(rules.statement[members])]
        if settled.intersection(spans := [(source.probability or source).span for source in sources]):
            continue
        verdict = examine(partial(_excess, plan, symbolic, members), symbolic)
        if verdict is True:
            continue
        settled.add(spans[0])
        block = int(plan.blocks.of_rule[members[0]])
        where = plan.values.in_environment(table - outcomes.first[block] if outcomes.local[block] else None)
        subject = f"the probabilities of the block `{plan.blocks.spell(block)}` ({listing(s.label for s in sources)})"
        notes = tuple((source.span, "this rule is in the same block") for source in sources[1:5])
        if isinstance(verdict, Counterexample):
            severity: Severity = "warning" if plan.system.loose else "error"
            message = f"{subject} sum to {1 + verdict.residue:.8g}{verdict}{where}"
            hint = "write one of them as the rest of the others, so that they sum to 1 for all values"
            yield Diagnostic("block-sum", spans[0], message, hint, notes, severity)
        else:
            message = f"{subject} were not proved to sum to 1{where}"
            yield Diagnostic("unproved", spans[0], message, "a run checks the values that it meets", notes, "warning")


def _excess(plan: Plan, symbolic: Symbolic, members: Ints, decide: Decide) -> tuple[Sequence[Sym], Sequence[Sym]]:
    chances = []
    for rule in members:
        statement = plan.rules.statement[rule]
        ground = plan.rules.grounds[statement]
        scope = ground.scope.take(np.array([rule - plan.rules.of_statement[statement]]))
        if all(symbolic.holds(guard, scope, decide) for guard in ground.guards):
            if ground.statement.probability is None:
                return [], []
            chances.append(symbolic.of(ground.statement.probability, scope, decide))
    return [*chances, sympy.S.NegativeOne] if chances else [], chances


def _distinct_tables(plan: Plan, unknowns: Unknowns) -> list[int]:
    """The outcome tables that read an unknown and lack an `else`: one for each set of formulas and variables."""
    rules, outcomes = plan.rules, plan.outcomes
    is_open = np.array([unknowns.are_in((each.statement.probability, each.guards)) for each in rules.grounds])
    keys = np.concatenate([_formula_keys(plan, each) for each in rules.grounds])
    table = spread(np.diff(outcomes.of_table))[0]
    sums = np.zeros(outcomes.first[-1], np.uint64)
    np.add.at(sums, table, combine(keys, rules.statement)[outcomes.rule])
    has_guards, statement = np.array([bool(each.guards) for each in rules.grounds]), rules.statement[outcomes.rule]
    has_else = np.bincount(table, rules.takes_the_rest[outcomes.rule] & ~has_guards[statement]) > 0
    wanted = np.flatnonzero(np.bincount(table, is_open[statement]) * ~has_else)
    return sorted(wanted[np.unique(sums[wanted], return_index=True)[1]].tolist())


def _formula_keys(plan: Plan, ground: Ground[Rule]) -> Keys:
    formulas = ground.statement.probability, ground.guards
    keys = np.zeros(ground.scope.size, np.uint64)
    for name in sorted(free_variables(formulas)):
        keys = combine(keys, ground.scope.variables[name])
    return combine(keys, ground.environment) if plan.values.dependence.varies(formulas) & Varies.PLACE else keys
