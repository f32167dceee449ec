"""About how many individuals of each kind a run starts with, as far as that can be told before it."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress

from psystem.base.errors import ModelError
from psystem.compile.plan import Plan
from psystem.compile.scope import Scope
from psystem.ir.dependence import Varies

_DRAWN = 5000  # stands for a number that each run draws


def headcount(plan: Plan) -> Counter[str]:
    values, found = plan.values, Counter[str]()
    for act in plan.system.cohorts:
        assert act.amount
        with suppress(ModelError, ValueError, OverflowError):  # which the run will report
            if act.roll or values.dependence.varies(act.amount) & Varies.RUN:
                count = plan.rolls[act.label].size if act.roll else _DRAWN
            else:
                everywhere = Scope.everywhere(len(plan.environments))
                scope = Scope() if act.subject else values.expand(everywhere, act.loops, act.conditions)[0]
                count = max(0, int(values.evaluate(act.amount, scope).sum()))
            for change in (change for change in act.changes if not change.who):
                found[change.species] += count
    return found
