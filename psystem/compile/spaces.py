"""Checks the sizes of grids and of spaces that wrap, once the parameters are known."""

from __future__ import annotations

import math
from collections.abc import Mapping

from psystem.base.errors import ModelError, counted
from psystem.compile.scope import Scope
from psystem.compile.values import Values
from psystem.ir.expr import Expr


def check_spaces(values: Values, rows: Mapping[str, int]) -> None:
    """`rows` has the length of each file of individuals, by the label of its statement."""

    def size(formula: Expr) -> float:
        return float(values.evaluate(formula, Scope())[0])

    system = values.system
    for species in system.species.values():
        for side in species.grid:
            if not (size(side) >= 1 and size(side).is_integer()):
                message = f"a grid cannot have {size(side):.17g} cells on a side"
                raise ModelError("bad-number", side.span, message, "it is a whole number from 1; `round` makes one")
        for side in species.wrap:
            if not 0 < size(side) < math.inf:
                message = f"a space cannot wrap at {size(side):g}"
                raise ModelError("bad-number", side.span, message, "its size is above 0, and finite")
    for act in system.cohorts:
        if act.roll and (grid := system.species[act.changes[0].species].grid):
            cells = int(math.prod(map(size, grid))) * len(values.environments)
            if rows[act.label] != cells:
                message = f"this file has {counted(rows[act.label], 'row')}, and there are {counted(cells, 'cell')}"
                hint = "give every cell a row; a table `t[x, y]` with a `default` may leave some out"
                raise ModelError("bad-table", act.roll.span, message, hint)
