"""A time such as 8/24 of a day is rounded. Formulas of times are compared and rounded with a slack that covers that."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

from psystem.ir import expr as ir
from psystem.ir.individuals import Get, Now, Species

FORMS = {  # with the slack last
    **{sign: f"({{0}} {sign} {{1}} - {{2}})" for sign in ("<", ">=")},
    **{sign: f"({{0}} {sign} {{1}} + {{2}})" for sign in (">", "<=")},
    **{"==": "({1} - {2} <= {0} <= {1} + {2})", "!=": "(not {1} - {2} <= {0} <= {1} + {2})"},
    **{"floor": "np.floor({0} + {1})", "ceil": "np.ceil({0} - {1})", "round": "np.floor({0} + 0.5 + {1})"},
    "%": "np.maximum(0.0, ({0} + {2}) % {1} - {2}) if {1} > 0 else remainder({0}, {1})",
}
_TICK = 2.0**-32  # of a day: twice what `now` may be off by


def slack(exprs: Iterable[ir.Expr], species: Mapping[str, Species], constant: Callable[[ir.Expr], str]) -> str:
    """Its code, which is empty if they read no time. `constant` gives the code of a factor that is the same for all."""

    def terms(expr: ir.Expr) -> Iterator[str]:
        match expr:
            case Now():
                yield repr(_TICK)
            case Get() if species[expr.species].attributes[expr.name].storage == "time":
                yield repr(_TICK)
            case ir.Operation(operator="+" | "neg" | "abs" | "min" | "max"):
                yield from (term for operand in expr.operands for term in terms(operand))
            case ir.Operation(operator="%"):
                yield from terms(expr.operands[0])
            case ir.Operation(operator="*" | "/", operands=(one, other)):
                for timed, factor in ((one, other), (other, one))[: 1 + (expr.operator == "*")]:
                    for term in terms(timed):
                        size = f"min(max(abs(np.float64({constant(factor) or 1})), 1e-9), 1e9)"
                        yield f"{term} {expr.operator} {size}"
            case ir.Choice():
                yield from (term for result in ir.results(expr) for term in terms(result))

    found = [term for expr in exprs for term in terms(expr)]
    return f"({' + '.join(found)})" if found else ""
