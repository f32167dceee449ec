"""How many individuals each statement of the start makes or places."""

from __future__ import annotations

import numpy as np

from psystem.base.arrays import Floats, Ints
from psystem.base.errors import ModelError
from psystem.compile import graph
from psystem.compile.graph import Frame
from psystem.compile.plan import Plan
from psystem.compile.scope import Scope
from psystem.engine.formulas import Formulas
from psystem.ir.individuals import HERE, Act, columns_read

BATCH = 8192  # individuals that are made at once


class Statement:
    """It has a case for each value of its variables, in each environment. `rows` has those, after an empty column."""

    def __init__(self, plan: Plan, formulas: Formulas, act: Act) -> None:
        assert act.amount
        self.act, values, scope, what = act, plan.values, Scope(), "the number to place"
        if not act.subject:
            scope = values.expand(Scope.everywhere(len(plan.environments)), act.loops, act.conditions)[0]
            what = "the number of individuals"
        if act.roll and scope.size > 1 and HERE not in columns_read(act):
            hint = 'read `here` from a column, or choose one with `where here == "north"`'
            raise ModelError("misuse", act.span, "these individuals could be in several environments", hint)
        self.rows: Floats = np.zeros((scope.size, 2 + len(scope.variables)))
        for number, values_ in enumerate(() if act.subject else (scope.environments, *scope.variables.values()), 1):
            self.rows[:, number] = values_
        evaluator = formulas if formulas.watches(act.amount) else values
        self._amounts = evaluator.compile_counts(act.amount, scope, what)
        if act.roll:
            self.rows, self._amounts = self.rows[:1], np.array([[plan.rolls[act.label].size]])

    def amounts(self, start: Frame, runs: int) -> Ints:
        """By run and case."""
        values = graph.at(self._amounts, start)
        return np.broadcast_to(values if values.ndim == 2 else values.reshape(-1, 1), (len(self.rows), runs)).T


def in_batches(rows: Floats, amounts: Ints) -> Floats:
    """The rows with their numbers, and the large ones cut up."""
    if len(rows) == 1 and amounts[0] <= BATCH:
        batches = rows.copy()
        batches[:, 0] = amounts
        return batches
    pieces = -(-amounts // BATCH)
    batches = np.repeat(rows, pieces, axis=0)
    batches[:, 0] = BATCH
    batches[pieces.cumsum()[pieces > 0] - 1, 0] = (amounts[pieces > 0] - 1) % BATCH + 1
    return batches
