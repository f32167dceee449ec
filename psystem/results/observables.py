"""What a result needs to know of each observable: its columns, and how environments combine."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

from psystem.compile.plan import Plan
from psystem.ir import expr as ir
from psystem.ir.dependence import Varies
from psystem.ir.individuals import Census


@dataclass(frozen=True)
class Observable:
    name: str
    axes: tuple[tuple[str, ...], ...]  # the labels along each
    additive: bool  # a head count is summed over environments; a share or a total is averaged

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{','.join(labels)}]" for labels in product(*self.axes)] if self.axes else [self.name]


def describe(plan: Plan) -> dict[str, Observable]:
    definitions = plan.system.definitions
    additive: dict[str, bool] = {}

    def is_additive(expr: object) -> bool:
        match expr:
            case ir.Count():
                return True
            case Census():
                return expr.survey.operator == "sum"
            case ir.Reference():
                return additive.get(expr.name, False)
            case ir.Past() | ir.Fold(operator="sum"):
                return is_additive(expr.body)
            case ir.Choice():
                return any(is_additive(value) for value in (*(value for _, value in expr.cases), expr.otherwise))
            case ir.Operation(operator="+" | "neg" | "min" | "max" | "floor" | "ceil" | "round" | "abs"):
                return any(map(is_additive, expr.operands))
            case ir.Operation(operator="*"):
                return sum(map(is_additive, expr.operands)) == 1
            case ir.Operation(operator="/", operands=(above, below)):
                return (
                    is_additive(above)
                    and not plan.values.dependence.varies(below) & Varies.PLACE
                    and not _counts(below)
                )
        return False

    for name in plan.values.dependence.order:
        additive[name] = is_additive(definitions[name].body)
    return {
        name: Observable(name, tuple(axis.texts for axis in plan.values.axes(definitions[name])), additive[name])
        for name in plan.system.names_of("observable")
    }


def _counts(expr: ir.Expr) -> bool:
    """Whether `expr` counts the objects of its own environment."""
    if isinstance(expr, ir.Total):
        return False
    return any(isinstance(part, ir.Count | Census) for part in ir.walk(expr))
